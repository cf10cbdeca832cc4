"""What the simulation cannot vouch for: values between its own, and negative densities."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._shared.runtime.quoting import quote_range
from ..._shared.runtime.storage import Record
from ..._shared.statistics import spacings, totals
from ..._shared.typing import Array
from .densities import Densities
from .method import Method
from .samples import Sample
from .scale import RangeMap

_MOST_VALUES = 30  # of a parameter, that are left out by turns
_CLEAR = 4.5  # deviations by which a bias or a negative sum must stand out, among many tests
_HALVING = 4.0  # halving the spacing divides the error of a straight line by this, others' by more
_CURVATURE = 1.0  # a square has that much between 1 and 3, and a logarithm slightly more
_GAP, _GAP_OVER_MEAN = 0.1, 20  # in u, and in mean spacings: wider than chance would leave


class UntestedRange(Record, stored_as="Doubt"):
    """A range of one parameter, in u, with the bias foreseen there; zero if none can be tested."""

    axis: int
    low: float
    high: float
    bias: float
    # Where none can be tested: by what share of itself the response's slope may change across it.
    curvature: float = 0.0

    def message(self, names: Sequence[str], scale: RangeMap) -> str:
        ends = scale.inverse(np.array([[self.low], [self.high]]))[:, self.axis]
        where = f"{names[self.axis]} from {quote_range(*ends.round(12) + 0.0)}"
        if self.bias:
            return (
                f"The simulated values are too far apart for {where}, so the error there allows "
                "for a doubtful interpolation. Simulate values in between."
            )
        if not self.curvature:  # as formats up to 3 have it
            return (
                f"Nothing was simulated for {where}, so a result there is a guess. Simulate there."
            )
        return (
            f"Nothing was simulated for {where}, so the error there allows for a response that is "
            "not straight. Simulate there."
        )

    def bias_at(self, u: float) -> float:
        """Return the bias to allow for at a value of this parameter.

        Where none could be tested, it is the error of a straight line through a parabola's ends.
        """
        if not self.low < u < self.high:
            return 0.0
        sagitta = (u - self.low) * (self.high - u) / (2 * (self.high - self.low))
        return self.bias + self.curvature * sagitta


def untested_ranges(
    densities: Densities, signal: Sample, gradients: Array, method: Method
) -> Iterator[UntestedRange]:
    """Yield the ranges between simulated values in which the signal's density is in doubt."""
    for j, column in enumerate(signal.u.T):
        values = np.unique(column)
        if 2 < len(values) <= _MOST_VALUES and spacings(column[:, None])[0]:
            yield from _left_out(densities, signal, j, values, method)
            continue
        gaps, error = np.diff(values), np.mean(gradients[j] ** 2 + 1e-30) ** -0.5
        wide = (gaps > max(_GAP, _GAP_OVER_MEAN * gaps.mean())) | (len(values) == 2)
        # A gap that one event cannot resolve hides nothing.
        yield from (
            UntestedRange(j, values[i], values[i + 1], 0.0, _CURVATURE)
            for i in np.flatnonzero(wide & (gaps > error))
        )


def _left_out(
    densities: Densities, signal: Sample, j: int, values: Array, method: Method
) -> Iterator[UntestedRange]:
    """Fit without every other value, and measure those that were left out."""
    left_out = np.arange(1, len(values) - 1, 2)
    rest = signal.take(np.flatnonzero(~np.isin(signal.u[:, j], values[left_out])))
    coarse, axis = densities.trained([rest], method), np.eye(signal.u.shape[1])[j]
    for i in left_out:
        tested = signal.take(np.flatnonzero(signal.u[:, j] == values[i])[:3000])
        log_density = coarse.log_signal(coarse.held_out(tested), tested.folds)
        weights = tested.weights / np.abs(tested.weights).mean()
        low, high = values[i - 1], values[i + 1 if i + 3 != len(values) else -1]
        best, reach = 0.0, (high - low) / 2
        for _ in range(5):
            shifts = np.r_[0, best + reach * np.linspace(-1, 1, 11)]
            at = tested.u + shifts[:, None, None] * axis
            sums = log_density(at) @ weights
            best, reach = shifts[sums.argmax()], reach / 5
        # The coarse density's own noise may double the variance.
        if sums.max() - sums[0] > _CLEAR**2:
            yield UntestedRange(j, low, high, abs(best) / _HALVING)


def negative_density(name: str, sample: Sample, table: Array, labels: list[str]) -> Iterator[str]:
    """Name the range of a column in which the weights most clearly add up to less than zero."""
    if (weights := sample.weights).min() >= 0:
        return
    ranks = [np.searchsorted(np.sort(c), c) / len(c) for c in (*table.T, *sample.u.T)]
    regions = [0 * sample.groups, *((4 * r).astype(int) for r in ranks[table.shape[1] :])]
    worst, found = -_CLEAR, ""
    for label, column, rank in zip(labels, table.T, ranks, strict=False):
        for count, region in itertools.product((8, 32, 128), regions):
            cells = (rank * count).astype(int) + count * region
            scores = totals(cells, weights) / np.sqrt(totals(cells, weights**2) + 1e-300)
            scores[cells[np.isnan(column)]] = 0
            if scores.min() < worst:
                worst, inside = scores.min(), column[cells == scores.argmin()]
                found = f"{label} is from {quote_range(inside.min(), inside.max())}"
    if found:
        yield (
            f"The weights make the density of the {name} negative where {found}, which no "
            "likelihood can follow. Cut that region out, or check the generator."
        )
