"""Users' distributions: the priors of the parameters and of the background fraction."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from ..runtime.distributions import mended, parts_of
from ..runtime.quoting import quote_range
from ..runtime.storage import Record
from ..statistics import along
from ..typing import Array
from ..warnings import ExtrapolationWarning, warn
from .arguments import check_number
from .events import Events
from .parameters import Scales
from .units import NO_UNIT, unit_of

# A prior with less mass than this in the simulated range misses it; with less than that, it
# overlaps only in part.
_NO_OVERLAP, _FULL_OVERLAP = 1e-6, 0.95
_NARROW = 0.002  # of the simulated range: a prior that may be in units a thousand times too large
_MOST_TURNS = 100  # of a wrapped prior, either side; what lies beyond is spread evenly anyway
BACKGROUND = "background"  # the name of one that was given none
# The methods of scipy's frozen distributions, and what its newer random variables call them.
_NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}
_NEWER_NAMES |= {name: name for name in ("cdf", "logpdf", "support", "mean")}


class Prior(Record, stored_as="Prior"):
    """A product of one distribution for each parameter, cut to the bounds `low` and `high` (k,).

    The distributions are the user's, and are stored as they are. Densities are not normalised
    after the cut; `log_mass` is the constant that would do so.
    """

    distributions: tuple[Any, ...]
    low: Array
    high: Array

    @classmethod
    def within(cls, distributions: tuple[Any, ...], low: Array, high: Array) -> "Prior":
        """Return the prior whose bounds are the tighter of the given ones and of the supports."""
        ends = np.array([distribution.support() for distribution in distributions], float)
        return cls(distributions, np.maximum(low, ends[:, 0]), np.minimum(high, ends[:, 1]))

    def wound(self, scales: Scales) -> "Prior":
        """Return the prior with each periodic parameter's distribution wrapped into its bounds."""
        distributions = list(self.distributions)
        for j in scales.circles:
            line = distributions[j]
            line = line.distribution if isinstance(line, Wrapped) else line
            start, end = line.support()
            fits = start >= scales.start[j] and end <= scales.end[j]
            distributions[j] = line if fits else Wrapped(line, scales.start[j], scales.end[j])
        low, high = np.where(scales.period > 0, [scales.start, scales.end], [self.low, self.high])
        return Prior.within(tuple(distributions), low, high)

    def masses(self, low: Array, high: Array) -> Array:
        """Return each distribution's probability of a range, (k,)."""
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        ranges = zip(self.distributions, low, high, strict=True)
        # Far in the upper tail the difference of the CDFs rounds to zero, and that of sf does not.
        return np.array([max(d.cdf(b) - d.cdf(a), d.sf(a) - d.sf(b), 0.0) for d, a, b in ranges])

    @cached_property
    def log_mass(self) -> float:
        """The log of the probability that the bounds leave."""
        return float(np.log(self.masses(self.low, self.high)).sum())

    def quantiles(self, levels: Array, low: Array, high: Array) -> Array:
        """Return the quantiles (S, k) within a range, at levels (S, k)."""
        low, high = np.maximum(low, self.low), np.minimum(high, self.high)
        each = zip(self.distributions, levels.T, low, high, strict=True)
        found = [d.ppf(d.cdf(a) + q * (d.cdf(b) - d.cdf(a))) for d, q, a, b in each]
        return np.clip(np.transpose(found), low, high)

    def logpdf(self, y: Array) -> Array:
        """Return the log density at points (n, k), (n,)."""
        return np.sum([self._axis_logpdf(j, column) for j, column in enumerate(y.T)], axis=0)

    def on_axes(self, axes: list[Array]) -> Array:
        """Return the log density on a product of axes, (G_1, ..., G_k)."""
        terms = (along(self._axis_logpdf(j, axis), j, len(axes)) for j, axis in enumerate(axes))
        return sum(terms, np.zeros(()))

    def _axis_logpdf(self, j: int, values: Array) -> Array:
        inside = (values >= self.low[j]) & (values <= self.high[j])
        return np.where(inside, self.distributions[j].logpdf(values), -np.inf)


class RandomVariable(Record, stored_as="RandomVariable"):
    """One of scipy's newer distributions, under the names that frozen ones have."""

    variable: Any

    def __getattr__(self, name: str) -> Any:
        if name not in _NEWER_NAMES:
            raise AttributeError(name)
        return getattr(self.variable, _NEWER_NAMES[name])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(mended(state))


class _InterpolatedQuantiles(ABC):
    """Gives `sf`, `ppf` and `isf` to a distribution that has a CDF, but no inverse of it."""

    @abstractmethod
    def cdf(self, x: Array) -> Array: ...

    @property
    @abstractmethod
    def _knots(self) -> Array:
        """Increasing points across the support, between which the CDF is nearly straight."""

    def sf(self, x: Array) -> Array:
        return 1 - self.cdf(x)

    def ppf(self, q: Array) -> Array:
        """Return rough quantiles, which serve to place knots and draws."""
        return np.interp(q, self.cdf(self._knots), self._knots)

    def isf(self, q: Array) -> Array:
        return self.ppf(1 - q)


class Wrapped(_InterpolatedQuantiles, Record, stored_as="Wrapped"):
    """A distribution wound onto a circle: p(alpha) = sum over n of p(alpha + n period)."""

    distribution: Any
    low: float
    high: float

    def support(self) -> tuple[float, float]:
        """Return the arc that the distribution occupies, or the bounds if it crosses the seam."""
        start, end = self.distribution.support()
        period = self.high - self.low
        if end - start < period:
            shift = period * np.floor((start - self.low) / period)
            if end - shift <= self.high:
                return start - shift, end - shift
        return self.low, self.high

    def logpdf(self, x: Array) -> Array:
        # Where both ends of the distribution meet, a point would otherwise count twice.
        beside = np.add(x, 1e-12 * (self.high - self.low))
        terms = self.distribution.logpdf(np.add.outer(beside, self._shifts))
        return logsumexp(terms, axis=-1) - np.log(self._below(self.high))

    def cdf(self, x: Array) -> Array:
        return self._below(np.clip(x, self.low, self.high)) / self._below(self.high)

    @cached_property
    def _marks(self) -> Array:
        """Quantiles of the distribution from -6 to 6 sigma, in periods from `low`."""
        quantiles = self.distribution.ppf(stats.norm.cdf(np.linspace(-6, 6, 49)))
        return (quantiles - self.low) / (self.high - self.low)

    @cached_property
    def _knots(self) -> Array:
        shares = np.union1d(np.linspace(0, 1, 257), self._marks % 1)
        return self.low + shares * (self.high - self.low)

    @cached_property
    def _shifts(self) -> Array:
        """The multiples of the period that the sum over n needs to take in all of the mass."""
        middle = np.median(self._marks)
        ends = self._marks[[0, -1]].clip(middle - _MOST_TURNS, middle + _MOST_TURNS)
        first, last = np.floor(ends)
        return np.arange(first - 1, last + 2) * (self.high - self.low)

    def _below(self, x: Array | float) -> Array:
        """Return the mass between `low` and x, added up over the turns."""
        starts = self.distribution.cdf(self.low + self._shifts)
        ends = self.distribution.cdf(np.add.outer(x, self._shifts))
        return (ends - starts).sum(-1)


class Repeating(_InterpolatedQuantiles, Record, stored_as="Repeating"):
    """scipy's von Mises distribution, whose density repeats along the line, cut to a range.

    Its CDF gains one with every turn, and its quantiles are those of a single turn.
    """

    distribution: Any
    low: float
    high: float

    @classmethod
    def on_line(cls, distribution: Any, bounds: Array, simulated: Array) -> Any:
        """Cut a distribution that repeats at the bounds, and return any other as it is."""
        circular = isinstance(getattr(distribution, "dist", None), type(stats.vonmises))
        if not circular or np.isfinite(distribution.support()).all():
            return distribution
        # Without a bound it spans one turn about the simulated range, or that range if it is wider.
        period = cls(distribution, 0, 0)._period
        half = max(period, float(np.ptp(simulated))) / 2
        default_ends = simulated.mean() + np.array([-half, half])
        ends = np.where(np.isfinite(bounds), bounds, default_ends)
        return cls(distribution, *ends.tolist())

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def logpdf(self, x: Array) -> Array:
        return self.distribution.logpdf(x) - np.log(self._turns[1] - self._turns[0])

    def cdf(self, x: Array) -> Array:
        first, last = self._turns
        return (self.distribution.cdf(np.clip(x, self.low, self.high)) - first) / (last - first)

    @cached_property
    def _turns(self) -> Array:
        """scipy's CDF at both ends. Their difference is the mass in the range."""
        return self.distribution.cdf([self.low, self.high])

    @cached_property
    def _period(self) -> float:
        arguments = dict(zip(("kappa", "loc", "scale"), self.distribution.args, strict=False))
        return 2 * np.pi * (arguments | self.distribution.kwds).get("scale", 1)

    @cached_property
    def _knots(self) -> Array:
        marks = self.distribution.ppf(stats.norm.cdf(np.linspace(-5, 5, 41)))
        median = marks[len(marks) // 2]
        first, last = (np.array([self.low, self.high]) - median) / self._period
        turns = np.arange(np.floor(first), np.ceil(last) + 1)[: 2 * _MOST_TURNS]
        knots = np.add.outer(turns * self._period, marks).clip(self.low, self.high)
        return np.union1d(knots, np.linspace(self.low, self.high, 257))


def check_distribution(distribution: Any, name: str) -> Any:
    """Return one continuous scipy distribution with a frozen one's methods, or refuse it."""
    mended(distribution)  # a search of the user's may have copied it
    if isinstance(distribution, stats.rv_histogram):
        return distribution
    newer = all(hasattr(distribution, method) for method in _NEWER_NAMES.values())
    if isinstance(distribution, stats.rv_continuous) or (newer and isinstance(distribution, type)):
        family = getattr(distribution, "name", None) or distribution.__name__
        raise TypeError(
            f"{name} is the family scipy.stats.{family}. Freeze it by giving its "
            "parameters, as in scipy.stats.norm(172, 5)."
        )
    if newer:  # a discrete one has an infinite density at each of its values
        points = (distribution.icdf(level) for level in (0.3, 0.6))
        continuous = not all(np.any(distribution.logpdf(point) == np.inf) for point in points)
    else:
        continuous = isinstance(getattr(distribution, "dist", None), stats.rv_continuous)
    if not continuous:
        raise TypeError(
            f"{name} is {distribution!r}. Pass a continuous scipy distribution, such as "
            "scipy.stats.uniform(150, 50)."
        )
    if not newer and _units_in((distribution.args, distribution.kwds)):
        raise TypeError(
            f"{name} was given quantities, whose units scipy ignores. Give it plain numbers, in "
            "the unit of y."
        )
    ends = np.array(distribution.support(), float)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(
            f"{name} has invalid or array-valued parameters. Freeze it with one valid number each."
        )
    return RandomVariable(distribution) if newer else distribution


def _units_in(distribution: Any) -> set[str]:
    return {unit_of(part) for part in parts_of(distribution)} - {NO_UNIT}


def _check_unit(distribution: Any, name: str, unit: str, span: float) -> None:
    """Refuse a prior in another unit, and warn where it may be. scipy's newer ones drop theirs."""
    dropped = isinstance(distribution, RandomVariable)
    if unit and (others := _units_in(distribution) - {unit}):
        raise ValueError(
            f"The prior of {name} is in {min(others)}, which scipy ignores. Give it plain numbers, "
            f"in {unit}."
        )
    width = distribution.isf(0.01) - distribution.ppf(0.01)
    narrow_histogram = isinstance(distribution, stats.rv_histogram) and width < _NARROW * span
    if unit and (dropped or narrow_histogram):
        warn(
            f"scipy ignores units, so the prior of {name} is read as plain numbers. Check that it "
            f"is in {unit}; then pass a frozen distribution of plain numbers, or y without a unit."
        )


def resolve_prior(
    prior: Any, events: Events, low: Array, high: Array, scales: Scales
) -> Prior | None:
    """Return the prior inside the bounds, if there is one and it meets the simulated range."""
    if prior is None:
        return None
    k = events.y.shape[1]
    if isinstance(prior, dict):
        raise TypeError(
            f"prior is a dict. Pass a list with one distribution for each of {list(events.names)}, "
            "in that order."
        )
    given = prior if isinstance(prior, list | tuple) else (prior,) * k
    distributions = [check_distribution(distribution, "prior") for distribution in given]
    if len(distributions) != k:
        raise ValueError(
            f"prior has {len(distributions)} distributions and y has {k} parameter(s). Pass one "
            "for each."
        )
    first, last = scales.covered(events.y)
    for j, unit in enumerate(events.units):
        _check_unit(distributions[j], events.names[j], unit, span=last[j] - first[j])
    for j in set(range(k)) - set(scales.circles):
        bounds, covered = np.array([low[j], high[j]]), np.array([first[j], last[j]])
        distributions[j] = Repeating.on_line(distributions[j], bounds, covered)
    result = Prior(tuple(distributions), low, high).wound(scales)
    # The share of each distribution's mass within the bounds that lies in the simulated range.
    inside = result.masses(first, last) / np.maximum(result.masses(low, high), 1e-300)
    for j in np.flatnonzero(inside < _FULL_OVERLAP).tolist():
        simulated = f"the simulated range of {events.names[j]}, {quote_range(first[j], last[j])}"
        if inside[j] < _NO_OVERLAP:
            raise ValueError(
                f"The prior does not overlap {simulated}. Check its units, or simulate there."
            )
        warn(
            f"The prior has {1 - inside[j]:.0%} of its mass outside {simulated}, where the "
            "likelihood is extrapolated. Simulate a wider range, or pass bounds.",
            ExtrapolationWarning,
        )
    low = np.where(scales.log, low.clip(0), low)  # a logarithmic parameter is positive
    return Prior.within(result.distributions, low, high)


def resolve_fractions(given: Any) -> dict[str, float | Prior]:
    """Return the share of each background, or its prior, by name."""
    if not isinstance(given, Mapping):
        fractions = {BACKGROUND: _resolve_fraction(given, "background_fraction")}
    elif "signal" in given:
        raise ValueError("background_fraction uses the reserved name 'signal'. Rename it.")
    else:
        fractions = {
            k: _resolve_fraction(v, f"background_fraction[{k!r}]") for k, v in given.items()
        }
    if (total := sum(map(_claimed, fractions.values()))) >= 1:
        raise ValueError(
            f"background_fraction adds up to {total:g} over {list(fractions)}, which leaves no "
            "signal. Pass shares of all events that add up to less than 1."
        )
    return fractions


def _claimed(fraction: float | Prior) -> float:
    """Return the share of all events that a background surely takes, to check their sum.

    That is its median, or zero if the prior gives 2% to shares under a tenth of the median. Several
    such vague priors, uniform ones for instance, may have medians that add up to more than one.
    """
    median = fraction_at(fraction, 0.5)
    return median if fraction_at(fraction, 0.02) > median / 10 else 0.0


def fraction_at(fraction: float | Prior, level: float) -> float:
    """Return a quantile of a background's share."""
    return float(fraction.distributions[0].ppf(level)) if isinstance(fraction, Prior) else fraction


def _resolve_fraction(fraction: Any, name: str) -> float | Prior:
    if isinstance(fraction, numbers.Number):
        return check_number(fraction, name, 0, 1, closed=True)
    fraction = check_distribution(fraction, name)
    if (outside := fraction.cdf(0) + fraction.sf(1)) > 1e-9:
        raise ValueError(
            f"{name} has {outside:.2g} of its mass outside 0 to 1. Use a distribution on that "
            "range, such as scipy.stats.beta or truncnorm."
        )
    return Prior.within((fraction,), np.zeros(1), np.ones(1))
