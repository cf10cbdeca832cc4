"""The one table of the named parameters of some channels.

Its rows are alpha, mu, the systematic sources, the yields and the fractions with a prior, and last
whatever is fixed. A channel finds its own in it by name, and theta holds a value for every row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ..._shared.inputs.limits import MOST_MEASURED
from ..._shared.inputs.parameters import Scales
from ..._shared.inputs.priors import Prior
from ..._shared.inputs.units import NO_UNIT
from ..._shared.typing import Array, Index, Mask
from .counting.constraints import Constraint
from .counting.yields import STRENGTH
from .model import ChannelModel
from .priors import TrainingPrior

_NOTHING = -1e6  # log 0
_END = 1e-12  # the share of the prior of mu or of a fraction that is cut off either side
_STEEP = 1e4  # one over the excess of the fractions' sum over 1 that costs a unit of log density
_LEAST_SIGNAL = 0.1  # a share at which the likelihood still points to the signal's parameters
_FREE = 1e4  # times all expected events: the width of a prior that stands for none, in a curvature


class Role(IntEnum):
    """What a parameter does. The table is in this order."""

    ALPHA, STRENGTH, SOURCE, YIELD, FRACTION = range(5)


class Parameter(NamedTuple):
    """One row of the table. Channels share a parameter if they agree in all of this."""

    name: str
    role: Role
    fixed: float | None  # its value, unless it is free
    channel: int | None  # for one that is never shared


class Space:
    """The table, with the parameters' limits, priors and constraints as its further columns.

    Alpha, mu and the fractions have a prior density. The sources and the yields are nuisances with
    a constraint, as in `counting/constraints.py`. A yield that channels share is that of the first,
    and the others keep their ratio to it. The limits of a fixed parameter are both at its value.
    """

    def __init__(self, models: Sequence[ChannelModel]) -> None:
        self.models = _sharing_yields([model.reduced() for model in models])
        by_channel = [list(_parameters(model, c)) for c, model in enumerate(self.models)]
        distinct = dict.fromkeys(parameter for each in by_channel for parameter in each)
        self.table = sorted(distinct, key=lambda row: (row.fixed is not None, row.role))
        rows = {parameter: i for i, parameter in enumerate(self.table)}
        # Where each channel's parameters stand in the table, and its fractions alone.
        self.places: list[Index] = [
            np.array([rows[p] for p in each], np.intp) for each in by_channel
        ]
        roles = np.array([row.role for row in self.table], np.intp)
        self.fractions: list[Index] = [at[roles[at] == Role.FRACTION] for at in self.places]

        self.is_fixed: Mask = np.array([row.fixed is not None for row in self.table], bool)
        self.is_alpha, self.is_strength, self.is_source, self.is_yield, self.is_fraction = (
            (roles == role) & ~self.is_fixed for role in Role
        )
        self.is_profiled = self.is_source | self.is_yield | self.is_fixed  # and never integrated
        self.names = self._labels()
        self.free_names = self._named(~self.is_fixed)
        self.alphas = self._named(self.is_alpha)
        self.measured = self._named(self.is_alpha | self.is_strength)
        self.units = self._check()
        self.scales = self._scales()
        self.chart = self.scales.turned(max(model.turn for model in self.models))

        # These three are by the place of their parameter.
        self.given = self._given()
        self.yields = self._yields()
        self.constraints = {i: each for i, each in self.yields.items() if not each.is_flat}
        self.is_constrained = self.is_source | np.isin(np.arange(len(rows)), list(self.constraints))
        self.training = self._training()
        self.low, self.high = self._limits()
        self.medians, self.precisions = self._moments()
        self.centre = self._with_signal(self.medians.copy())
        self.information = self._information()

    def scores(self, theta: Array) -> Array:
        """Return the normal score t of each constrained nuisance at points (G, p), else zero."""
        scores = theta * self.is_source
        for i, constraint in self.constraints.items():
            scores[:, i] = constraint.score(theta[:, i])
        return scores

    def score_derivatives(self, theta: Array) -> Array:
        """Return the derivative of each score in its own parameter, (G, p)."""
        slopes = np.tile(self.is_source.astype(float), (len(theta), 1))
        for i, constraint in self.constraints.items():
            slopes[:, i] = constraint.slope(theta[:, i])
        return slopes

    def precisions_at(self, theta: Array) -> Array:
        """Return about the curvature of each parameter's prior or constraint at one point."""
        return np.where(
            self.is_constrained, self.score_derivatives(theta[None])[0] ** 2, self.precisions
        )

    def log_prior(self, theta: Array) -> Array:
        """Return the log of the prior densities at points (G, p), up to a constant."""
        total = np.zeros(len(theta))
        for i, distribution in self.given.items():
            total += np.clip(distribution.logpdf(theta[:, i]), _NOTHING, -_NOTHING)
        for group in self.training:  # channels that differ in it get the geometric mean
            logs = [prior.logpdf(theta[:, places]) for prior, places in group]
            total += np.maximum(sum(logs) / len(group), _NOTHING)
        for model, at in zip(self.models, self.fractions, strict=True):
            if len(at) and len(model.fractions) > 1:
                total -= (_STEEP * model.shares(theta[:, at])[:, 0].clip(max=0)) ** 2
        return total

    def own_values(self, c: int, values: dict[str, float]) -> dict[str, float]:
        """Return those of some free parameters that channel c has, by its own names for them."""
        wanted = {self.names.index(name): value for name, value in values.items()}
        return {self.table[i].name: wanted[i] for i in self.places[c].tolist() if i in wanted}

    @property
    def signal_and_background(self) -> Array:
        """The nominal events in all channels with yields, the signal's on average over alpha."""
        each = [model.some_yields.mean(0) for model in self.models if model.yields]
        return np.array([sum(y[0] for y in each) or 1.0, sum(y[1:].sum() for y in each)])

    def _labels(self) -> tuple[str, ...]:
        """Return the names, with a channel's number on any fraction whose name is taken."""
        names = [row.name for row in self.table]
        return tuple(
            f"{row.name}_{row.channel + 1}"
            if row.channel is not None and names.count(row.name) > 1
            else row.name
            for row in self.table
        )

    def _named(self, mask: Mask) -> tuple[str, ...]:
        return tuple(self.names[i] for i in np.flatnonzero(mask))

    def _check(self) -> tuple[str, ...]:
        """Return the units of alpha and mu, or refuse channels that cannot be combined."""
        if len(self.alphas) > MOST_MEASURED:
            raise ValueError(
                f"The channels have the parameters {list(self.alphas)}, above the limit of "
                f"{MOST_MEASURED}. Give a shared parameter the same name in each."
            )
        for name in {name for name in self.free_names if self.free_names.count(name) > 1}:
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
        for model, places in zip(self.models, self.places, strict=True):
            for j, name in enumerate(model.names):
                scale, i = model.scales.marginal(j), places[j]
                if periods.setdefault(name, pair := (scale.start[0], scale.end[0])) != pair:
                    raise ValueError(
                        f"{name} is periodic in one channel, and in another it is not, or has "
                        "other bounds. Give all the same parameter_scale and bounds."
                    )
                log[i], ends[:, i] = log[i] | scale.log[0], pair
        return Scales(log, ends[0], ends[1])

    def _free_places(self, c: int) -> dict[str, int]:
        """Return where the free parameters of a channel stand, by its own names for them."""
        return {self.table[i].name: i for i in self.places[c].tolist() if not self.is_fixed[i]}

    def _given(self) -> dict[int, Any]:
        """Return the user's distributions of alpha, mu and the fractions."""
        given: dict[int, Any] = {}
        for c, model in enumerate(self.models):
            places = self._free_places(c)
            for name, prior in _distributions(model):
                if name in places and (first := given.setdefault(places[name], prior)) is not prior:
                    mine, theirs = (each.ppf([0.1, 0.5, 0.9]) for each in (prior, first))
                    remedy = "Give the priors to one channel, or the same to all."
                    _check_same_prior(name, mine, theirs, remedy)
        return given

    def _yields(self) -> dict[int, Constraint]:
        found: dict[int, Constraint] = {}
        for c, model in enumerate(self.models):
            places = self._free_places(c)
            for name, constraint in model.yields.constraints.items() if model.yields else ():
                if name in places:
                    first = found.setdefault(places[name], constraint)
                    mine, theirs = (each.quantiles / each.median for each in (constraint, first))
                    remedy = "Give all the same prior of its factor; only the scale may differ."
                    _check_same_prior(name, mine, theirs, remedy)
        return found

    def _training(self) -> list[list[tuple[Any, Index]]]:
        """Return groups of training distributions and their places, for no parameter twice.

        A joint distribution cannot be taken in part. So where one overlaps an earlier prior, its
        other parameters are flat over their range.
        """
        groups: dict[tuple[str, ...], list[tuple[Any, Index]]] = {}
        for model, places in zip(self.models, self.places, strict=True):
            free = sorted(name for name in model.names if name not in model.fixed)
            groups.setdefault(tuple(free), []).append((model.prior, places[: len(model.names)]))
        covered, chosen = {self.names[i] for i in self.given}, []
        for names in sorted(groups, key=lambda names: (-len(names), names)):
            if names and covered.isdisjoint(names):
                covered.update(names)
                chosen.append(groups[names])
        return chosen

    def _limits(self) -> tuple[Array, Array]:
        low, high = np.full((2, len(self.names)), [[-np.inf], [np.inf]])
        for model, places, at in zip(self.models, self.places, self.fractions, strict=True):
            alphas = places[: len(model.names)]
            low[alphas] = np.maximum(low[alphas], model.limits[0])
            high[alphas] = np.minimum(high[alphas], model.limits[1])
            for i in at[self.is_fraction[at]]:
                held = np.array([[self.table[j].fixed or 0.0 for j in at]])
                room = model.shares(held)[0, 0]  # what fixed fractions leave
                low[i], high[i] = self.given[i].ppf([_END, 1 - _END]).clip(max=room)
        for i in np.flatnonzero(self.is_strength).tolist():
            ends = self.given[i].ppf([_END, 1 - _END]) if i in self.given else [0, np.inf]
            low[i], high[i] = np.maximum(ends, 0)
        for i, constraint in self.yields.items():
            low[i], high[i] = constraint.low, constraint.high
        for i in np.flatnonzero((low >= high) & ~self.is_fixed):
            raise ValueError(
                f"The channels' ranges of {self.names[i]} do not overlap. Check its units."
            )
        held = self.chart.wrap(np.array([row.fixed or 0.0 for row in self.table]))
        return np.where(self.is_fixed, held, low), np.where(self.is_fixed, held, high)

    def _moments(self) -> tuple[Array, Array]:
        """Return the medians of the priors, and about their precisions."""
        medians, precisions = np.where(self.is_fixed, self.low, 0), np.ones(len(self.names))
        for i in np.flatnonzero(~self.is_source & ~self.is_fixed).tolist():
            if self.is_strength[i] and i not in self.given:
                signal, background = self.signal_and_background
                medians[i], precisions[i] = 1, (signal / (_FREE * (1 + signal + background))) ** 2
                continue
            low, medians[i], high = (
                self.yields[i].quantiles
                if self.is_yield[i]
                else self.quantiles(i, np.array([0.16, 0.5, 0.84]))
            )
            precisions[i] = 4 / (high - low) ** 2
        return medians, precisions

    def _with_signal(self, centre: Array) -> Array:
        """Return a point to search from, with enough signal to show where alpha lies."""
        if self.measured != self.alphas and (i := len(self.alphas)) not in self.given:
            signal, background = self.signal_and_background
            centre[i] = 2 * np.sqrt(1 + background) / signal
        for model, at in zip(self.models, self.fractions, strict=True):
            if len(at) and model.shares(centre[None, at])[0, 0] < _LEAST_SIGNAL:
                centre[at] = (centre[at] + len(at) * self.low[at]) / (1 + len(at))
        return centre

    def _information(self) -> Array:
        """Return about the curvature of the log priors, (p, p), without the constraints'."""
        information = np.diag(self.precisions * ~self.is_constrained)
        for group in self.training:
            for prior, at in group:
                if isinstance(prior, TrainingPrior):
                    spread = prior.covariance + _END * np.diag(np.diag(prior.covariance))
                    change = np.linalg.inv(spread) - np.diag(self.precisions[at])
                    information[np.ix_(at, at)] += change / len(group)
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


def _parameters(model: ChannelModel, c: int) -> Iterator[Parameter]:
    """Yield the parameters of channel c, in the order in which its model takes them."""
    roles = dict.fromkeys(model.names, Role.ALPHA) | dict.fromkeys(model.sources, Role.SOURCE)
    if model.yields is None:
        roles |= {
            name: Role.FRACTION for name, v in model.fractions.items() if isinstance(v, Prior)
        }
    else:
        roles |= dict.fromkeys(model.yields.priors, Role.YIELD)
        roles |= {STRENGTH: Role.STRENGTH} if model.yields.has_strength else {}
    for name, role in roles.items():
        yield Parameter(name, role, model.fixed.get(name), c if role is Role.FRACTION else None)


def _distributions(model: ChannelModel) -> Iterator[tuple[str, Any]]:
    """Yield the user's distribution of alpha, mu and each fraction, where they have one."""
    yield from zip(model.names, getattr(model.prior, "distributions", ()), strict=False)
    others = model.fractions if model.yields is None else {STRENGTH: model.yields.strength}
    for name, prior in others.items():
        if isinstance(prior, Prior):
            yield name, prior.distributions[0]


def _check_same_prior(name: str, mine: Array, theirs: Array, remedy: str) -> None:
    """Refuse two priors of one parameter whose quantiles differ."""
    if np.abs(mine - theirs).max() > 1e-6 * np.ptp(mine):
        raise ValueError(
            f"The channels have different priors of {name}, and it can have only one. {remedy}"
        )


def _sharing_yields(models: Sequence[ChannelModel]) -> list[ChannelModel]:
    """Return the models with each free yield measured in the events of the first that has it.

    A fixed yield is a factor on its median.
    """
    first: dict[str, float] = {}
    found = []
    for model in models:
        if model.yields is not None:
            references = {
                name: 1.0 if name in model.fixed else first.setdefault(name, median)
                for name, median in model.yields.references.items()
            }
            if references != model.yields.references:
                model = replace(model, yields=replace(model.yields, references=references))
        found.append(model)
    return found
