"""The simulation at one value of the parameters, as weighted events.

Events simulated nearby are weighted as in a local quadratic regression. A column that moves much
faster than it spreads is first carried along its response, or no event would be near enough.
If the likelihood has components that move, each event also moves with its own.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from ...._belts.asinh_map import AsinhMap
from ...._belts.windows import BeltWindows, Window
from ...._shared.runtime.storage import Record
from ...._shared.statistics import totals
from ...._shared.typing import Array, Index
from ..likelihoods.statistics import Probes
from ..shapes.experts import Experts
from ..shapes.response import Response

# The simulated events that stand for each observed one, and the fewest, if so many are alike.
_PER_OBSERVED, _FEWEST = 10, 4000
_BINS = 16
_OBJECTION = 0.003  # a window stops growing when it differs from a narrower one so rarely


class Weighted(NamedTuple):
    """Events that stand for one distribution."""

    X: Array
    weights: Array  # they add up to 1, and some may be negative
    plain: Array  # the same for a local mean, which has less noise and more bias


class Reference(Record, stored_as="Reference"):
    """Simulated events in random order: their observables, then any summary of those."""

    stretch: AsinhMap
    u: Array
    weights: Array
    X: Array  # the carried columns are standardized
    carried: Index
    response: Response | None
    backgrounds: tuple[tuple[Array, Array], ...]
    shape: Experts | None = None  # of the carried columns
    origins: tuple[Index, Array] | None = None  # each event's component of it, and residuals
    probes: tuple[Probes, ...] = ()  # the variations' weights on the signal and each background

    def at(
        self, u: Array, fractions: Array, strengths: Array, n: int, columns: Index
    ) -> list[Weighted]:
        """Return some columns of the signal and of each background, to compare n events with."""
        wanted = max(_PER_OBSERVED * n, _FEWEST)
        windows = [
            w for _, w in self._windows.around(u.clip(-1, 1), min(wanted / len(self.u), 1.0))
        ]
        rows = windows[-1].rows
        moved = self._placed(rows, u)
        if self.response is not None:
            moved[:, self.carried] = self.response.restored(moved[:, self.carried], u)
        window = _widest_agreeing(moved[:, columns], windows)
        parts = [
            Weighted(moved[np.searchsorted(rows, window.rows)], window.central, window.average)
        ]
        parts += [Weighted(X[:wanted], w[:wanted], w[:wanted]) for X, w in self.backgrounds]
        for i, probes in enumerate(self.probes):
            X, weights, plain = parts[i]
            features = probes.features(X if i else self._placed(window.rows, 0 * u))
            effects = features @ (probes.coefficients @ strengths)
            factors = np.maximum(1 + effects - np.average(effects, weights=plain), 0.0)
            parts[i] = Weighted(X, weights * factors, plain * factors)
        return [
            Weighted(X[:, columns], share * weights / weights.sum(), share * plain / plain.sum())
            for (X, weights, plain), share in zip(
                parts, [1 - fractions.sum(), *fractions], strict=True
            )
        ]

    def _placed(self, rows: Index, u: Array) -> Array:
        X = self.X[rows]
        if self.shape is not None and self.origins is not None:
            X[:, self.carried] = self.shape.placed(self.origins[0][rows], self.origins[1][rows], u)
        return X

    @cached_property
    def _windows(self) -> BeltWindows:
        return BeltWindows(self.u, self.weights)


def _widest_agreeing(X: Array, windows: list[Window]) -> Window:
    """Return the last window before one whose histograms contradict a narrower one's.

    X holds the events of the widest.
    """
    edges = np.quantile(X[:: len(X) // 1000 + 1], np.arange(1, _BINS) / _BINS, axis=0).T
    codes = np.array([np.searchsorted(*pair) for pair in zip(edges, X.T, strict=True)])
    codes += _BINS * np.arange(len(codes))[:, None]
    limit, widest = chi2.isf(_OBJECTION / len(codes), _BINS - 1), windows[-1]

    def histograms(weights: Array) -> Array:
        counts = totals(codes.ravel(), np.tile(weights, len(codes)), len(codes) * _BINS)
        return counts.reshape(-1, _BINS)

    # A narrow window has too few events to tell how its own noise is shared among the bins.
    noise = histograms(widest.average**2) / (widest.average**2).sum()
    narrower: list[tuple[Array, Array]] = []
    for i, window in enumerate(windows):
        weights = np.zeros(len(X))
        weights[np.searchsorted(widest.rows, window.rows)] = window.central
        shares = histograms(weights)
        for other_weights, other in narrower:
            squares = (weights - other_weights) ** 2
            variances = noise * squares.sum() + squares.max() + 1e-12
            if ((shares - other) ** 2 / variances).sum(1).max() > limit:
                return windows[max(i - 2, 0)]
        narrower.append((weights, shares))
    return widest
