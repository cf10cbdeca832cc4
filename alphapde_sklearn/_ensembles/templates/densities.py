"""The densities of the signal and of each background, and their derivatives in u."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..._shared.runtime.storage import Record
from ..._shared.statistics import systematic_draws
from ..._shared.typing import Array, Index
from .density.template import Template
from .method import Method
from .observables import Compression, Encoding
from .samples import FOLDS, Sample

_MOST_RAW = 16  # observables whose joint density is worth learning; the cost grows as their square
_BLUR = 3.0  # deviations: a spacing whose dequantisation hides how the folds' networks differ
_JUDGES, _RIVALS = 4000, 64  # events that compare two choices, and values of u that each must beat


class Expansion(Record, stored_as="Expansion"):
    """The log densities of n events, with the signal's expanded to second order in u."""

    log_densities: Array  # (1 + B, n), the signal's first
    gradients: Array  # (k, n)
    hessians: Array  # (k, k, n)

    @classmethod
    def of(
        cls, log_signal: Callable[[Array], Array], log_backgrounds: Array, k: int, step: float
    ) -> "Expansion":
        """Take finite differences of a function from offsets in u (G, k) to values (G, n)."""
        axes, pairs = np.eye(k), list(itertools.combinations(range(k), 2))
        offsets = np.vstack([np.zeros(k), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)])
        centre, up, down, across = np.split(log_signal(step * offsets), [1, k + 1, 2 * k + 1])
        hessians = np.empty((k, k, centre.shape[1]), np.float32)
        hessians[range(k), range(k)] = (up + down - 2 * centre) / step**2
        for (i, j), both in zip(pairs, across, strict=True):
            hessians[i, j] = hessians[j, i] = (both - up[i] - up[j] + centre[0]) / step**2
        return cls(np.vstack([centre, log_backgrounds]), (up - down) / (2 * step), hessians)

    def take(self, rows: Index) -> "Expansion":
        # Indexing would transpose the arrays in memory, which makes sums over samples slow.
        return Expansion(*(values.take(rows, axis=-1) for values in self.__getstate__().values()))


class Densities(Record, stored_as="Densities"):
    """A template for each sample, the signal's first, of the same columns of an event."""

    encoding: Encoding
    compression: Compression | None
    summary_encoding: Encoding | None
    templates: tuple[Template, ...]

    @classmethod
    def fit(cls, samples: list[Sample], method: Method) -> "Densities":
        """Return the densities of the observables, or of their summary if that says more."""
        weights = np.concatenate([sample.weights for sample in samples])
        encoding = Encoding.of(np.vstack([sample.X for sample in samples]), weights)
        d, choices = len(encoding.columns), []
        if d <= _MOST_RAW:
            choices.append(cls(encoding, None, None, ()))
        if d > np.clip(2 * samples[0].u.shape[1], 2, _MOST_RAW):  # fewer are hardly compressed
            choices.append(cls._summarised(encoding, samples, weights, method))
        fitted = [choice.trained(samples, method) for choice in choices]
        return max(fitted, key=lambda each: each.information(samples)) if fitted[1:] else fitted[0]

    @classmethod
    def _summarised(
        cls, encoding: Encoding, samples: list[Sample], weights: Array, method: Method
    ) -> "Densities":
        compression = Compression.fit(encoding, samples, method)
        bare = cls(encoding, compression, None, ())
        outputs = np.vstack([bare.held_out(sample) for sample in samples])
        final = Encoding.of(outputs, weights)
        blurred = np.flatnonzero(np.isin(final.columns, compression.blurred))
        of_signal = outputs[: len(samples[0].X), final.columns[blurred]]
        final.spacings[blurred] = _BLUR * of_signal.std(0)
        return replace(bare, summary_encoding=final)

    def trained(self, samples: list[Sample], method: Method) -> "Densities":
        """Return these densities with templates of the samples."""
        steps = (self.summary_encoding or self.encoding).spacings
        options = steps, method.seed, method.runner, method.keeps_format_3
        each = (Template.fit(self.held_out(s), s.u, s.weights, s.folds, *options) for s in samples)
        return replace(self, templates=tuple(each))

    @property
    def n_versions(self) -> int:
        """How many distinct cross-fitted versions there are."""
        return FOLDS if self.compression else 2

    @property
    def step(self) -> float:
        return self.templates[0].transform.step

    def columns(self, X: Array, fold: int) -> Array:
        """Return what the templates take in, in the version that did not see a fold."""
        table = self.encoding(X)
        if self.compression:
            table = self.compression(table, fold)
        return self.summary_encoding(table) if self.summary_encoding else table

    def held_out(self, sample: Sample) -> Array:
        """Return the columns of simulated events, each by the version that did not see it."""
        if not self.compression:
            return self.columns(sample.X, 0)
        folds = np.unique(sample.folds)
        tables = [self.columns(sample.X[sample.folds == fold], fold) for fold in folds]
        return np.vstack(tables)[np.argsort(np.argsort(sample.folds, kind="stable"))]

    def log_signal(self, table: Array, folds: Index) -> Callable[[Array], Array]:
        """Return the signal's log p of columns (n, d), from points u (G, 1 or n, k) to (G, n)."""
        return self.templates[0].function(table, folds)

    def log_backgrounds(self, table: Array, folds: Index) -> Array:
        """Return the log density of each background, (B, n)."""
        nowhere = np.zeros((1, 1, 0))
        found = [template.function(table, folds)(nowhere) for template in self.templates[1:]]
        return np.reshape(found, (len(found), len(table)))

    def expansion(self, table: Array, folds: Index, u: Array) -> Expansion:
        """Return the expansion of columns (n, d) about u (1 or n, k)."""
        signal, backgrounds = self.log_signal(table, folds), self.log_backgrounds(table, folds)
        return Expansion.of(lambda e: signal(u + e[:, None]), backgrounds, u.shape[1], self.step)

    def information(self, samples: list[Sample]) -> float:
        """Return the held-out log posterior of each event's sample and u, up to a constant.

        That is a lower bound on their mutual information with the columns (InfoNCE), so it can
        compare densities of different columns.
        """
        signal, rng, total = samples[0], np.random.default_rng(0), 0.0
        rivals = signal.u[systematic_draws(np.abs(signal.weights), _RIVALS, rng), None]
        for which, sample in enumerate(each.take(slice(_JUDGES)) for each in samples):
            table, folds = self.held_out(sample), sample.folds
            log_signal = self.log_signal(table, folds)
            signals = log_signal(rivals)
            backgrounds = self.log_backgrounds(table, folds)
            if which:
                log_true = backgrounds[which - 1]
            else:
                signals[0] = log_true = log_signal(sample.u[None])[0]
            evidence = logsumexp(np.vstack([signals - np.log(_RIVALS), backgrounds]), axis=0)
            total += np.average(log_true - evidence, weights=sample.weights)
        return total
