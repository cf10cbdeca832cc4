"""The parameters of some channels: alpha, mu, the systematic sources, then the backgrounds'."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._shared.inputs.limits import MOST_MEASURED
from ..._shared.inputs.parameters import Scales
from ..._shared.inputs.priors import Prior
from ..._shared.inputs.units import NO_UNIT
from ..._shared.typing import Array, Index
from .counting.yields import STRENGTH
from .model import ChannelModel
from .priors import TrainingPrior

_NOTHING = -1e6  # log 0
_END = 1e-12  # the share of a nuisance's prior that is cut off either side
_STEEP = 1e4  # one over the excess of the fractions' sum over 1 that costs a unit of log density
_LEAST_SIGNAL = 0.1  # a share at which the likelihood still points to the signal's parameters
_FREE = 1e4  # times all expected events: the width of a prior that stands for none, in a curvature


class Space:
    """Their names, limits and priors.

    A yield that channels share is that of the first, and the others keep their ratio to it.
    """

    def __init__(self, models: Sequence[ChannelModel]) -> None:
        self.models = models = _sharing_yields(models)
        self.alphas = tuple(dict.fromkeys(name for model in models for name in model.names))
        self.sources = tuple(dict.fromkeys(name for model in models for name in model.sources))
        counted = [model.yields for model in models if model.yields is not None]
        self.yields = tuple(dict.fromkeys(name for each in counted for name in each.priors))
        self.measured = self.alphas + (STRENGTH,) * any(each.has_strength for each in counted)
        free = [
            (c, name, prior)
            for c, model in enumerate(models)
            for name, prior in model.fractions.items()
            if isinstance(prior, Prior)
        ]
        shared = (*self.measured, *self.sources, *self.yields)
        taken = [*shared, *(name for _, name, _ in free)]
        labels = [name if taken.count(name) == 1 else f"{name}_{c + 1}" for c, name, _ in free]
        self.names = (*shared, *labels)
        self.units = self._check()
        self.scales = self._scales()
        self.chart = self.scales.turned(max(model.turn for model in models))
        self.is_source, self.is_yield = (
            np.isin(self.names, each) for each in (self.sources, self.yields)
        )
        self.is_profiled = self.is_source | self.is_yield
        owners = np.array([c for c, *_ in free])
        # Where each channel's fractions stand among all the parameters, and all of its own.
        self.fractions: list[Index] = [
            len(shared) + np.flatnonzero(owners == c) for c in range(len(models))
        ]
        self.places: list[Index] = [
            np.r_[[self.names.index(name) for name in _shared_names(model)], own].astype(np.intp)
            for model, own in zip(models, self.fractions, strict=True)
        ]
        # The user's distributions, by the place of their parameter.
        self.given = self._given() | {
            i: p.distributions[0] for i, (*_, p) in enumerate(free, len(shared))
        }
        self.tilts = {i: _tilt(self.given[i]) for i in np.flatnonzero(self.is_yield).tolist()}
        self.training = self._training()
        self.low, self.high = self._limits()
        self.medians, self.precisions = self._moments()
        self.centre = self._with_signal(self.medians.copy())
        self.information = self._information()

    def log_prior(self, theta: Array) -> Array:
        """Return the log of all priors at points (G, p) within the limits, up to a constant."""
        total = -(theta[:, self.is_source] ** 2).sum(1) / 2
        for i, distribution in self.given.items():
            total += np.clip(distribution.logpdf(theta[:, i]), _NOTHING, -_NOTHING)
        for i, tilt in self.tilts.items():
            total -= tilt * np.log(theta[:, i])
        for group in self.training:  # channels that differ in it get the geometric mean
            logs = [prior.logpdf(theta[:, places]) for prior, places in group]
            total += np.maximum(sum(logs) / len(group), _NOTHING)
        for model, own in zip(self.models, self.fractions, strict=True):
            if len(own) and len(model.fractions) > 1:
                total -= (_STEEP * model.shares(theta[:, own])[:, 0].clip(max=0)) ** 2
        return total

    def shifted(self, theta: Array, shifts: Array | None) -> Array:
        """Return where the constraints are taken if their measurements came out otherwise.

        Such a measurement errs by an amount for a source, and by a factor for a yield.
        """
        if shifts is None:
            return theta
        moved = np.where(self.is_yield, theta * np.exp(shifts * self.is_yield), theta + shifts)
        return moved.clip(self.low, self.high)

    def shifts_to(self, theta: Array, values: Array) -> Array:
        """Return the shifts with which the constraints of a point are taken at `values` (G, p)."""
        shifts = (values - theta) * self.is_source
        shifts[:, self.is_yield] = np.log(values[:, self.is_yield] / theta[self.is_yield])
        return shifts

    @property
    def signal_and_background(self) -> Array:
        """The nominal events in all channels with yields, the signal's on average over alpha."""
        each = [model.some_yields.mean(0) for model in self.models if model.yields]
        return np.array([sum(y[0] for y in each) or 1.0, sum(y[1:].sum() for y in each)])

    def _check(self) -> tuple[str, ...]:
        """Return the units of alpha and mu, or refuse channels that cannot be combined."""
        if len(self.alphas) > MOST_MEASURED:
            raise ValueError(
                f"The channels have the parameters {list(self.alphas)}, above the limit of "
                f"{MOST_MEASURED}. Give a shared parameter the same name in each."
            )
        for name in {name for name in self.names if self.names.count(name) > 1}:
            raise ValueError(
                f"{name!r} names different kinds of thing in these channels. Rename one."
            )
        units: dict[str, str] = {}
        for model in self.models:
            for name, unit in zip(model.names, model.units, strict=False):
                if units.setdefault(name, unit) != unit:
                    raise ValueError(
                        f"{name} is in {units[name]} and in {unit}. Fit all channels in one unit."
                    )
        return tuple(units.get(name, NO_UNIT) for name in self.measured) if units else ()

    def _scales(self) -> Scales:
        """Return those of all the parameters. One is logarithmic if any channel says so."""
        log, ends = np.zeros(len(self.names), bool), np.zeros((2, len(self.names)))
        periods: dict[str, tuple[float, float]] = {}
        for model in self.models:
            for j, name in enumerate(model.names):
                own, i = model.scales.marginal(j), self.names.index(name)
                if periods.setdefault(name, pair := (own.start[0], own.end[0])) != pair:
                    raise ValueError(
                        f"{name} is periodic in one channel, and in another it is not, or has "
                        "other bounds. Give all the same parameter_scale and bounds."
                    )
                log[i], ends[:, i] = log[i] | own.log[0], pair
        return Scales(log, ends[0], ends[1])

    def _given(self) -> dict[int, Any]:
        given: dict[int, Any] = {}
        for name, own in (pair for model in self.models for pair in _distributions(model)):
            first = given.setdefault(self.names.index(name), own)
            mine, theirs = (each.ppf([0.1, 0.5, 0.9]) for each in (own, first))
            if name in self.yields:
                mine, theirs = mine / mine[1], theirs / theirs[1]
            if np.abs(mine - theirs).max() > 1e-6 * np.ptp(mine):
                remedy = "Give the priors to one channel, or the same to all."
                if name in self.yields:
                    remedy = "Give all the same prior of its factor; only the scale may differ."
                raise ValueError(
                    f"The channels have different priors of {name}, and it can have only one. "
                    + remedy
                )
        return given

    def _training(self) -> list[list[tuple[Any, Index]]]:
        """Return groups of training distributions and their places, for no parameter twice.

        A joint distribution cannot be taken in part. So where one overlaps an earlier prior, its
        other parameters are flat over their range.
        """
        groups: dict[tuple[str, ...], list[tuple[Any, Index]]] = {}
        for model, places in zip(self.models, self.places, strict=True):
            group = groups.setdefault(tuple(sorted(model.names)), [])
            group.append((model.prior, places[: len(model.names)]))
        covered, chosen = {self.names[i] for i in self.given}, []
        for names in sorted(groups, key=lambda names: (-len(names), names)):
            if names and covered.isdisjoint(names):
                covered.update(names)
                chosen.append(groups[names])
        return chosen

    def _limits(self) -> tuple[Array, Array]:
        low, high = np.full((2, len(self.names)), [[-np.inf], [np.inf]])
        for model, places, own in zip(self.models, self.places, self.fractions, strict=True):
            alphas = places[: len(model.names)]
            low[alphas] = np.maximum(low[alphas], model.limits[0])
            high[alphas] = np.minimum(high[alphas], model.limits[1])
            for i in own:
                room = model.shares(np.zeros((1, len(own))))[0, 0]  # what fixed fractions leave
                low[i], high[i] = self.given[i].ppf([_END, 1 - _END]).clip(max=room)
        low[len(self.alphas) : len(self.measured)] = 0  # mu
        for i, distribution in self.given.items():
            if self.is_yield[i] or len(self.alphas) <= i < len(self.measured):
                least = _END * distribution.ppf(0.5) * self.is_yield[i]
                low[i], high[i] = distribution.ppf([_END, 1 - _END]).clip(least)
        for i in np.flatnonzero(low >= high):
            raise ValueError(
                f"The channels' ranges of {self.names[i]} do not overlap. Check its units."
            )
        return low, high

    def _moments(self) -> tuple[Array, Array]:
        """Return the medians of the priors, and about their precisions."""
        centre, precisions = np.zeros(len(self.names)), np.ones(len(self.names))
        for i in np.flatnonzero(~self.is_source).tolist():
            if np.isfinite(self.high[i]):
                low, centre[i], high = self.quantiles(i, np.array([0.16, 0.5, 0.84]))
                precisions[i] = 4 / (high - low) ** 2
            else:  # a free mu
                signal, background = self.signal_and_background
                centre[i], precisions[i] = 1, (signal / (_FREE * (1 + signal + background))) ** 2
        return centre, precisions

    def _with_signal(self, centre: Array) -> Array:
        """Return a point to search from, with enough signal to show where alpha lies."""
        if self.measured != self.alphas and (i := len(self.alphas)) not in self.given:
            signal, background = self.signal_and_background
            centre[i] = 2 * np.sqrt(1 + background) / signal
        for model, own in zip(self.models, self.fractions, strict=True):
            if len(own) and model.shares(centre[None, own])[0, 0] < _LEAST_SIGNAL:
                centre[own] = (centre[own] + len(own) * self.low[own]) / (1 + len(own))
        return centre

    def _information(self) -> Array:
        """Return about the curvature of the log priors, (p, p)."""
        information = np.diag(self.precisions)
        for group in self.training:
            for prior, own in group:
                if isinstance(prior, TrainingPrior):
                    spread = prior.covariance + _END * np.diag(np.diag(prior.covariance))
                    change = np.linalg.inv(spread) - np.diag(self.precisions[own])
                    information[np.ix_(own, own)] += change / len(group)
        return information

    def quantiles(self, i: int, levels: Array) -> Array:
        """Return those of a user's prior within the limits; without one, even steps across them."""
        low, high = self.low[i], self.high[i]
        if i in self.given:
            first, last = self.given[i].cdf([low, high])
            if last - first > _END**0.5:
                return np.clip(self.given[i].ppf(first + levels * (last - first)), low, high)
        if self.scales.log[i]:
            return low * (high / low) ** levels
        return low + levels * (high - low)


def _shared_names(model: ChannelModel) -> tuple[str, ...]:
    """Return the names of a channel's parameters in its own order, without its fractions."""
    if model.yields is None:
        return (*model.names, *model.sources)
    strength = [STRENGTH] * model.yields.has_strength
    return (*model.names, *model.sources, *model.yields.priors, *strength)


def _distributions(model: ChannelModel) -> Iterator[tuple[str, Any]]:
    """Yield the user's distribution of each of those that has one."""
    yield from zip(model.names, getattr(model.prior, "distributions", ()), strict=False)
    if model.yields is not None:
        for name, prior in (*model.yields.priors.items(), (STRENGTH, model.yields.strength)):
            if isinstance(prior, Prior):
                yield name, prior.distributions[0]


def _sharing_yields(models: Sequence[ChannelModel]) -> list[ChannelModel]:
    first: dict[str, float] = {}
    found = []
    for model in models:
        if model.yields is not None:
            own = {name: first.setdefault(name, v) for name, v in model.yields.references.items()}
            model = replace(model, yields=replace(model.yields, references=own))
        found.append(model)
    return found


def _tilt(distribution: Any) -> float:
    """Return the power of a yield by which its prior exceeds the likelihood of a measurement.

    A density depends on the variable, and so does its peak: a log-normal's is below its median.
    Without this power it is as high at both quartiles. A normal or flat prior stays as it is, and
    a log-normal becomes a normal in the logarithm, as in HistFactory.
    """
    quartiles = distribution.ppf([0.25, 0.75])
    return float(np.diff(distribution.logpdf(quartiles))[0] / np.diff(np.log(quartiles))[0])
