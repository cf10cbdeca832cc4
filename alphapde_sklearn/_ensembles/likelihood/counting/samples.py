"""The simulated events at one point u, described by the features that cells are cut on.

The first feature is the log ratio of signal to background, which by Neyman and Pearson's lemma
tells the two apart best. The others help to measure the nuisances: the ratio of each background to
all of them, and the observables themselves.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.special import logsumexp

from ...._shared.statistics import effective_size
from ...._shared.typing import Array, Index
from ...templates.densities import Densities
from ..calibration import Calibrated, Evaluated, Variant
from ..correction.windows import Windows
from .noise import weight_scatter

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
    n_groups: int  # of the whole sample
    n_ratios: int  # the features that come before the observables
    scatter: Array | None = None  # of a background's weights about each event

    def table(self, cells: Index, size: int) -> csr_matrix:
        """Return the weight of each independent event in each of so many cells."""
        return csr_matrix((self.weights, (self.groups, cells)), (self.n_groups, size))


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


Source = list[list[Change]]  # the changes of its one variation, or of its two, down and up


class Describer(NamedTuple):
    """The features for a signal at u, and for backgrounds with these yields."""

    calibrated: Calibrated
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
            b._replace(scatter=weight_scatter(b.features[0], b.weights)) for b in nominal[1:]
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
            features, weights = self._carried(events, rows, at), sample.weights[rows]
        else:
            windows = Windows(sample, near, _MOST_NEAR)
            rows, features = windows.rows, self._carried(events, windows.rows, at)
            weights = windows.weights_for(features[0])
            kept = np.flatnonzero(weights)
            rows, features, weights = rows[kept], features[:, kept], weights[kept]
        n_groups = int(sample.groups.max()) + 1
        n_ratios = 1 + len(self.yields) if len(self.yields) > 1 else 1
        groups = sample.groups[rows]
        return Described(features, weights / weights.sum(), groups, rows, n_groups, n_ratios)

    def _carried(self, events: Evaluated, rows: Index, at: Array) -> Array:
        """Return the features of some rows, after moving any that depend on u to the point."""
        sample, pivots = events.sample.take(rows), self.calibrated.pivots
        if events.columns is not None:
            return self.features(sample.X, events.columns[rows], sample.folds)
        assert pivots is not None
        sample = replace(sample, X=pivots.transported(sample.X, sample.u, at))
        return self.features(sample.X, self.densities.held_out(sample), sample.folds)

    def _change(self, variant: Variant, before: Described, at: Array) -> Change:
        varied, nominal = variant.events, self.calibrated.nominal[variant.which]
        if variant.paired:  # the same events in the same window, where their noise cancels
            rows = before.rows
            weights = before.weights * varied.sample.weights[rows] / nominal.sample.weights[rows]
            after = before._replace(weights=weights / weights.sum())
            if not np.array_equal(varied.sample.X, nominal.sample.X, equal_nan=True):
                after = after._replace(features=self._carried(varied, rows, at))
            return Change(variant.which, before, after, True)
        # Another sample is compared where it was simulated, which may be at a single value.
        u = varied.sample.u
        near = np.clip(at[: u.shape[1]], u.min(0), u.max(0))
        before, after = (self._sample(each, at, near) for each in (nominal, varied))
        return Change(variant.which, before, after, False)
