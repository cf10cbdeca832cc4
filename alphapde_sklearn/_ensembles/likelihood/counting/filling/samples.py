"""The simulated events at one point u, described by the features that cells are cut on.

The first feature is the log ratio of signal to background, which by Neyman and Pearson's lemma
tells the two apart best. The others help to measure the nuisances: the ratio of each background to
all of them, and the observables themselves.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ....._shared.statistics import effective_size
from ....._shared.typing import Array, Index
from ....templates.densities import Densities
from ....templates.samples import Sample
from ....templates.scale import RangeMap
from ...calibration import Calibrated, Evaluated, Variant
from ...correction.windows import Windows
from .between import Between
from .morphing import affine_displacements, displaced, is_coherent, location_and_scale
from .noise import expected_squares
from .pairing import Column, partial_moves

# Effective events of a sample that are used at first: this many, or so many for each expected
# background event if that is more. The rest would change a variance by under 1%.
_MOST_EVENTS, _MOST_FOR_EACH = 200_000, 100
_MOST_NEAR = 30_000  # signal events about a point, which give each cell's share to 3%
_MOST_OBSERVABLES = 12  # that cells may be cut on; each costs a trial


class Described(NamedTuple):
    """Simulated events, whose weights add up to one."""

    features: Array  # (q, n)
    weights: Array
    groups: Index  # the same for events that are not independent
    rows: Index
    n_ratios: int  # the features that come before the observables
    X: Array
    movable: Index  # the columns of X whose values are continuous
    features_of: Callable[[Array], Array]  # the same events with other values of X
    squares: Array | None = None  # what a background's squared weights are on average

    def moved(self, moves: Array) -> "Described":
        """Return the events with their movable columns displaced."""
        X = displaced(self.X, self.movable, moves)
        return self._replace(X=X, features=self.features_of(X))

    def location_and_scale(self) -> Array:
        """Return those of the movable columns."""
        return location_and_scale(self.X[:, self.movable], self.weights)


class Change(NamedTuple):
    """One sample before and after a variation."""

    which: int
    before: Described
    after: Described
    paired: bool

    @property
    def moves(self) -> bool:
        """Whether it has other events, or the same ones elsewhere, and not only other weights."""
        return self.after.features is not self.before.features

    def displacements(self, nominal: Described, in_part: bool = False) -> tuple[Array, bool]:
        """Return how far it moves the nominal events' movable columns (n, d), and if that is known.

        Other events, and smeared ones, only suggest a guess. That is a shift and a stretch of all
        events, or `in_part` a shift of some of them.
        """
        before, after, X = self.before, self.after, nominal.X[:, nominal.movable]
        if self.paired:
            moves = np.nan_to_num(after.X[:, nominal.movable] - X)
            if is_coherent(X, moves):
                return moves, True
            after = after._replace(weights=before.weights)
        if not in_part:
            ends = before.location_and_scale(), after.location_and_scale()
            return affine_displacements(X, *ends), False
        # One draw serves all columns and both sides, so that it is the same events that move.
        draws, moves = np.random.default_rng(0).random(len(X)), np.zeros(X.shape)
        for i, j in enumerate(nominal.movable):
            columns = (Column.of(each.X[:, j], each.weights) for each in (before, after))
            moves[:, i] = partial_moves(X[:, i], draws, *columns)
        return moves, False


Source = list[list[Change]]  # the changes of its one variation, or of its two, down and up


class Describer(NamedTuple):
    """The features for a signal at u, and for backgrounds with these yields."""

    calibrated: Calibrated
    scale: RangeMap  # from alpha to u
    u: Array
    yields: Array  # (B,)
    whole: bool = False  # whether to use every simulated event, as a signal in a far tail needs

    @property
    def densities(self) -> Densities:
        assert isinstance(self.calibrated.densities, Densities)
        return self.calibrated.densities

    def features(self, X: Array, columns: Array, folds: Index) -> Array:
        """Return the features of events (q, n), each by the densities that did not see its fold."""
        signal = self.densities.log_signal(columns, folds)(self.u[None, None])
        backgrounds = self.densities.log_backgrounds(columns, folds)
        total = logsumexp(backgrounds + np.log(self.yields / self.yields.sum())[:, None], axis=0)
        ratios = np.vstack([signal, backgrounds]) if len(backgrounds) > 1 else signal
        observables = X[:, self.densities.encoding.columns[:_MOST_OBSERVABLES]]
        return np.vstack([ratios - total, observables.T])

    def observed(self, X: Array) -> list[Array]:
        """Return the features of observed events in each cross-fitted version."""
        versions = range(self.densities.n_versions)
        return [
            self.features(X, self.densities.columns(X, v), np.full(len(X), v)) for v in versions
        ]

    def samples(self, at: Array, sides: Sequence[int]) -> tuple[list[Described], list[Source]]:
        """Return the samples with the signal simulated `at`, and sources with so many sides."""
        nominal = [self._sample(events, at, at) for events in self.calibrated.nominal]
        nominal[1:] = [
            b._replace(squares=expected_squares(b.features, b.weights)) for b in nominal[1:]
        ]
        changes = (
            [self._change(variant, nominal[variant.which], at) for variant in variation]
            for variation in self.calibrated.variations
        )
        return nominal, [list(islice(changes, count)) for count in sides]

    def _sample(self, events: Evaluated, at: Array, near: Array) -> Described:
        """Return a sample. A signal's events `near` a point are carried to `at`.

        They keep their residuals, and a local regression takes out what change is left.
        """
        sample = events.sample
        if not sample.u.shape[1]:
            wanted = max(_MOST_EVENTS, _MOST_FOR_EACH * self.yields.sum())
            share = 1.0 if self.whole else min(wanted / effective_size(sample.weights), 1.0)
            rows = np.arange(round(share * len(sample.X)))
            (X, features), weights = self._carried(events, rows, at), sample.weights[rows]
        else:
            windows = Windows(sample, near, _MOST_NEAR)
            rows = windows.rows
            X, features = self._carried(events, rows, at, aligned=np.array_equal(near, at))
            weights = windows.weights_for(features[0])
            kept = np.flatnonzero(weights)
            rows, X, features, weights = rows[kept], X[kept], features[:, kept], weights[kept]
        n_ratios = 1 + len(self.yields) if len(self.yields) > 1 else 1
        features_of = partial(self._held_out_features, sample.take(rows))
        weights, groups = weights / weights.sum(), sample.groups[rows]
        return Described(features, weights, groups, rows, n_ratios, X, self._movable, features_of)

    @property
    def _movable(self) -> Index:
        encoding = self.densities.encoding
        return encoding.columns[encoding.spacings[: len(encoding.columns)] == 0]

    def between(self, events: Evaluated, at: Array) -> Between | None:
        """Return a signal at a point between a few simulated values, if that is what it has."""
        return Between.of(events.sample, at, self.scale, self._movable)

    def _held_out_features(self, sample: Sample, X: Array) -> Array:
        return self.features(X, self.densities.held_out(replace(sample, X=X)), sample.folds)

    def _carried(
        self, events: Evaluated, rows: Index, at: Array, aligned: bool = True
    ) -> tuple[Array, Array]:
        """Return X and the features of some rows, with any that depend on u moved to the point."""
        sample, pivots = events.sample.take(rows), self.calibrated.pivots
        if events.columns is not None:
            return sample.X, self.features(sample.X, events.columns[rows], sample.folds)
        assert pivots is not None
        X = pivots.transported(sample.X, sample.u, at)
        if aligned and (between := self.between(events, at)):
            X = between.aligned(X, sample)
        return X, self._held_out_features(sample, X)

    def _change(self, variant: Variant, before: Described, at: Array) -> Change:
        varied, nominal = variant.events, self.calibrated.nominal[variant.which]
        if variant.paired:  # the same events in the same window, where their noise cancels
            rows = before.rows
            weights = before.weights * varied.sample.weights[rows] / nominal.sample.weights[rows]
            after = before._replace(weights=weights / weights.sum())
            if not np.array_equal(varied.sample.X, nominal.sample.X, equal_nan=True):
                X, features = self._carried(varied, rows, at)
                after = after._replace(X=X, features=features)
            return Change(variant.which, before, after, True)
        # Another sample is compared where it was simulated, which may be at a single value.
        u = varied.sample.u
        near = np.clip(at[: u.shape[1]], u.min(0), u.max(0))
        if not np.array_equal(near, at):
            before = self._sample(nominal, at, near)
        return Change(variant.which, before, self._sample(varied, at, near), False)
