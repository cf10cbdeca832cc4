"""How often the simulation lacks each observable, and whether that says anything."""

import numpy as np
from scipy.stats import binom, norm

from ...._densities.kernels.gaps import patterns_of
from ...._shared.runtime.storage import Record
from ...._shared.statistics import effective_size, totals
from ...._shared.typing import Array, Index, Mask
from ...variations import Simulation

MOST_PATTERNS = 8  # that are worth a calibration each
_CHANCE = 1e-4  # that gaps at random are taken to say something, or to be of another kind
_BINS, _MOST_VALUES, _FEWEST_JUDGED = 8, 2_000_000, 5000
_NEARLY_ALL = 0.99


class MissingRates(Record, stored_as="Census"):
    """How often each column is missing. The last rate is that of events with any gap."""

    rates: Array  # (3, d + 1): the least and the most that an ensemble should have, and overall
    size: float  # the effective number of events behind them
    telling: Mask  # (d,): the gaps that depend on the event's kind, parameters or other values
    never: Mask  # (d,): the columns that no signal event has
    few_patterns: bool

    @classmethod
    def of(cls, simulation: Simulation) -> "MissingRates | None":
        """Return the rates of a simulation, or None if its nominal events are complete."""
        events = simulation.events
        samples = [(events.X, events.weights), *simulation.backgrounds.values()]
        if not any(np.isnan(X).any() for X, _ in samples):
            return None
        gaps, weights = _gaps(events.X), np.abs(events.weights)
        rates = [_rates(X, w) for X, w in samples]
        sizes = [effective_size(np.abs(w)) for _, w in samples]
        telling = _depend(gaps, np.hstack([events.y, events.X]), weights)
        for rate, size in zip(rates[1:], sizes[1:], strict=True):
            telling |= _differ(rate, size, rates[0], sizes[0])
        never = np.asarray(gaps[:, :-1].all(0))
        telling[:-1] &= ~never
        overall = np.average(rates, axis=0, weights=sizes)
        ends = np.tile(overall, (3, 1))
        if telling[:-1].any():
            for bins in map(_bins, events.y.T):
                mass = totals(bins, weights)
                missing = totals(bins, np.where(gaps, weights[:, None], 0.0))
                rates += list(missing[mass > 0] / mass[mass > 0, None])
            for varied in (varied for sides in simulation.sources.values() for varied in sides):
                rates.append(_rates(varied.X, varied.weights))
            # A bin's mean falls short of the rate at the very end of the range.
            low, high = np.min(rates, axis=0), np.max(rates, axis=0)
            ends[:2, telling] = np.array([1.5 * low - high / 2, 1.5 * high - low / 2])[:, telling]
        shares = sorted(weights[rows].sum() / weights.sum() for rows, _ in patterns_of(events.X))
        few = sum(shares[-MOST_PATTERNS:]) > _NEARLY_ALL
        return cls(ends.clip(0, 1), sizes[0], telling[:-1], never, bool(few))

    @property
    def lacking(self) -> Mask:
        """The columns that some simulated events lack."""
        return np.asarray(self.rates[1, :-1] > 0)

    def unsimulated(self, X: Array) -> Mask:
        """Return the columns whose gaps in an ensemble are not those that were simulated."""
        found = _gaps(X).mean(0)
        differ = _differ(found, len(X), np.clip(found, *self.rates[:2]), self.size)
        differ |= (found > 0) & (self.rates[1] == 0)
        # A column that is never missing was cut on, and one that always is was not measured.
        differ |= (found % 1 == 0) & _differ(found, len(X), self.rates[2], self.size)
        differ[:-1] &= ~self.never
        if differ[-1] and not (differ[:-1].any() or self.telling.any()):  # they fall together
            return ~self.never
        return differ[:-1]


def _gaps(X: Array) -> Mask:
    missing = np.isnan(X)
    return np.column_stack([missing, missing[:, ~missing.all(0)].any(1)])


def _rates(X: Array, weights: Array) -> Array:
    return np.average(_gaps(X), axis=0, weights=np.abs(weights)).clip(0, 1)


def _differ(rates: Array, size: float, others: Array, other_size: float) -> Mask:
    """Return which rates, of two samples of these sizes, are too far apart for chance."""
    counts = np.round(np.array([rates, 1 - rates]) * size)
    both = counts + np.round(np.array([others, 1 - others]) * other_size)
    # Of the events with a gap, and of those without, each sample should hold its share.
    share = size / (size + other_size)
    tails = np.minimum(binom.cdf(counts, both, share), binom.sf(counts - 1, both, share))
    return np.asarray(tails.min(0) < _CHANCE / (2 * len(rates)))


def _bins(column: Array) -> Index:
    return np.searchsorted(np.quantile(column, np.arange(1, _BINS) / _BINS), column)


def _depend(gaps: Mask, values: Array, weights: Array) -> Mask:
    """Return the gaps that are more frequent on one side of some cut on a column of values."""
    most = max(_MOST_VALUES // values.shape[1], _FEWEST_JUDGED)
    rows = np.random.default_rng(0).permutation(len(values))[:most]
    values, weights = values[rows][:, ~np.isnan(values[rows]).all(0)], weights[rows]
    excess = gaps[rows] - np.average(gaps[rows], axis=0, weights=weights)
    seen, scores = ~np.isnan(values) * weights[:, None], np.zeros(gaps.shape[1])
    for cuts in np.nanquantile(values, np.arange(1, _BINS) / _BINS, axis=0):
        sides = seen * ((values > cuts) - (seen * (values > cuts)).sum(0) / seen.sum(0))
        # The larger of two variances, so that a few rare gaps cannot pass for a trend.
        variances = np.maximum(
            (excess**2).T @ sides**2, np.outer((excess**2).mean(0), (sides**2).sum(0))
        )
        found = np.abs(excess.T @ sides) / np.sqrt(variances + 1e-12 * (weights @ weights))
        scores = np.maximum(scores, found.max(1))
    return np.asarray(scores > norm.isf(_CHANCE / (2 * _BINS * values.shape[1] * gaps.shape[1])))
