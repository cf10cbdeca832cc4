"""The simulation at one value of the parameters, as weighted events, with no model of its shape.

Events simulated nearby are weighted as in a local quadratic regression. A column that moves much
faster than it spreads is first carried along its response, or no event would be near enough.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from ..._runtime.storage import Record
from ..._statistics import totals
from ..._typing import Array, Index
from ..smoothing.blur import Blur
from ..smoothing.nodes import as_counts, shuffled
from ..smoothing.response import Response, observable_stretch, sharp_columns
from ..smoothing.stretch import Stretch
from ..smoothing.windows import Window, Windows

_MOST_VALUES, _FEWEST_KEPT = 4_000_000, 5000
_MOST_CARRIED = 8
# The simulated events that stand for each observed one, and the fewest, if so many are alike.
_PER_OBSERVED, _FEWEST = 10, 4000
_BINS, _OBJECTION = (
    16,
    0.003,
)  # a window stops growing when it differs from a narrower one so rarely


class Weighted(NamedTuple):
    """Events that stand for one distribution."""

    X: Array
    weights: Array  # they add up to 1, and some may be negative
    plain: Array  # the same for a local mean, which has less noise and more bias


class Reference(Record):
    """Simulated events in random order: their observables, then any summary of those."""

    stretch: Stretch
    u: Array
    weights: Array
    X: Array  # the carried columns are standardized
    carried: Index
    response: Response | None
    background: tuple[Array, Array] | None

    @classmethod
    def of(
        cls,
        stretch: Stretch,
        signal: tuple[Array, Array, Array],
        background: tuple[Array, Array] | None,
        rng: np.random.Generator,
    ) -> "Reference":
        """Keep some of the signal (X, y, weights) and of the background (X, weights)."""
        most = max(_MOST_VALUES // signal[0].shape[1], _FEWEST_KEPT)
        rows = shuffled(*signal[:2], rng)[0][:most]
        X, u = signal[0][rows], stretch(signal[1][rows])
        weights = as_counts(u, signal[2][rows])
        carried, response = sharp_columns(X, u, weights), None
        if len(carried):
            carried = carried[Blur.of(X[:, carried]).widths == 0][:_MOST_CARRIED]
        if len(carried):
            x = X[:, carried]
            response = Response.fit(observable_stretch(x, u, weights, Blur.of(x)), x, u, weights)
            location, log_scale = response.at(u)
            X[:, carried] = (response.stretch(x) - location) * np.exp(-log_scale)
        if background is not None:
            rows = shuffled(background[0], background[0][:, :0], rng)[0][:most]
            background = background[0][rows], background[1][rows]
        return cls(stretch, u, weights, X, carried, response, background)

    def at(self, alpha: Array, b: float, n: int, columns: Index) -> list[Weighted]:
        """Return some columns of the signal and any background, to compare n events with."""
        wanted, point = max(_PER_OBSERVED * n, _FEWEST), self.stretch(alpha[None])
        point = point.clip(-1, 1)
        windows = [w for _, w in self._windows.around(point[0], min(wanted / len(self.u), 1.0))]
        window = _widest_agreeing(self.X[windows[-1].rows][:, columns], windows)
        X = self.X[window.rows]
        if self.response is not None and isinstance(self.response.stretch, Stretch):
            location, log_scale = self.response.at(point)
            moved = location + X[:, self.carried] * np.exp(log_scale)
            X[:, self.carried] = self.response.stretch.inverse(moved)
        parts = [Weighted(X[:, columns], (1 - b) * window.central, (1 - b) * window.average)]
        if self.background is not None:
            X, weights = (array[:wanted] for array in self.background)
            parts.append(Weighted(X[:, columns], *[b * weights / weights.sum()] * 2))
        return parts

    @cached_property
    def _windows(self) -> Windows:
        return Windows(self.u, self.weights)


def _widest_agreeing(X: Array, windows: list[Window]) -> Window:
    """Return the last window before one whose histograms contradict a narrower one's.

    X holds the events of the widest.
    """
    edges = np.quantile(X[:: len(X) // 1000 + 1], np.arange(1, _BINS) / _BINS, axis=0).T
    codes = np.array([np.searchsorted(*pair) for pair in zip(edges, X.T, strict=True)])
    codes += _BINS * np.arange(len(codes))[:, None]
    limit, shares = chi2.isf(_OBJECTION / len(codes), _BINS - 1), []
    for i, window in enumerate(windows):
        inside = codes[:, np.searchsorted(windows[-1].rows, window.rows)].ravel()
        weights = np.tile(window.central, len(codes))
        share, noise = (totals(inside, w, len(codes) * _BINS) for w in (weights, weights**2))
        shares.append((share, noise + (weights**2).mean()))
        for other, wider_noise in shares[:-1]:
            excess = (share - other) ** 2 / np.maximum(wider_noise - noise, wider_noise / 3)
            if excess.reshape(-1, _BINS).sum(1).max() > limit:
                return windows[max(i - 2, 0)]
    return windows[-1]
