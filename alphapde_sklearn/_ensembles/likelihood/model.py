"""All that an analysis knows of one channel before it sees any data."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._regressor.features.support import EmpiricalSupport
from ..._regressor.fitting.model import Model
from ..._regressor.options import Options
from ..._shared.inputs.parameters import ARC_GAP, LIKE_GAPS, LINEAR, Scales
from ..._shared.inputs.priors import Prior, fraction_at
from ..._shared.runtime.storage import Record
from ..._shared.statistics import distinct_rows, unsigned
from ..._shared.typing import Array, Index
from ..templates.method import Method
from ..templates.responses import Rates, Responses
from ..templates.samples import Sample
from ..templates.scale import RangeMap
from ..templates.untested import negative_density
from ..variations import Simulation
from .calibration import Calibrated
from .counting.trends import RateTrends, with_level_weights
from .counting.yields import SIGNAL, Yields
from .literal import KernelLikelihood
from .missing.archive import Archive
from .priors import KernelPrior, SmoothPrior, TrainingPrior
from .term import jacobian_of

_KERNEL_REACH = 8.0  # kernel widths beyond the simulated range at which the paper's prior ends
_LOG_REACH = 10.0  # the most of that in a logarithm; farther down, `RangeMap` would lose its digits
_TAIL = 1e-14  # the share of a user's prior that may be cut off either side
_STEP = 1e-7  # of a forward difference, whose rounding and curvature then err about alike
_YIELD_POINTS = 64  # find the range of a smooth function to a few percent
_SKETCH = 64  # values that tell whether two simulations share events
_IN_COMMON = 0.2  # of those values; by chance a few percent of single-precision ones agree


class ChannelModel(Record, stored_as="ChannelModel"):
    """Its parameters theta are alpha and the systematic sources, then the fractions with a prior.

    With yields, those of the `Yields` stand in the place of the fractions.
    """

    names: tuple[str, ...]  # of alpha
    units: tuple[str, ...]
    flat: bool  # whether y was one-dimensional
    simulated: Array  # (2, k)
    limits: Array  # (2, k): the range that alpha may take
    prior: Prior | TrainingPrior | KernelPrior | SmoothPrior | None  # None without alpha
    scale: RangeMap
    sources: dict[str, int]  # how many variations each has
    fractions: dict[str, float | Prior]
    territories: tuple[EmpiricalSupport, ...]  # of each sample
    flaws: tuple[str, ...]  # of the simulated samples, wherever the parameters lie
    sketch: Array  # some values of the simulated events that do not depend on their order
    calibrated: Calibrated | None
    archive: Archive | None  # to calibrate for other gaps; None for the paper's own likelihood
    yields: Yields | None = None  # the fractions are then only the backgrounds' names
    scales: Scales = LINEAR
    turn: float = 0.0  # the share of a period by which its seams lie below the user's
    torn: bool = False  # whether a seam cuts through values that cover only an arc
    charts: tuple["ChannelModel", ...] = ()  # the same model with its seams elsewhere
    trends: RateTrends | None = None  # how the sources' rates of the signal change with alpha
    # The parameters that are held at a value. That of a yield is a factor on its median.
    fixed: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        simulation: Simulation,
        options: Options,
        learner: Method | Model,
        yields: Yields | None = None,
        turn: float = 0.0,
    ) -> "ChannelModel":
        """Return the calibrated model of a method, or the paper's own of a kernel density."""
        scales, trends = options.scales, None
        scale = RangeMap.of(simulation.events.y, isinstance(learner, Model), scales.log)
        if yields is not None and simulation.events.names:
            trends = RateTrends.fit(simulation, scale)
            simulation = with_level_weights(simulation, scale)
        events, backgrounds = simulation.events, simulation.backgrounds
        chart = scales.turned(turn)
        limits = chart.covered(events.y)
        prior: Prior | TrainingPrior | KernelPrior | None = options.prior
        calibrated, archive = None, None
        if isinstance(learner, Model):  # kernels reach beyond the simulated range
            kernels = KernelLikelihood.fit(learner, next(iter(backgrounds.values()), None))
            calibrated = Calibrated.literal(kernels, simulation, scale)
            reach = _KERNEL_REACH * learner.source.density.parameter_widths().max(0)
            reach = np.where(scales.log, reach.clip(max=_LOG_REACH), np.inf if prior else reach)
            limits = scales.natural(scales.straight(limits) + np.outer([-1, 1], reach))
            prior = prior or KernelPrior(learner.source.density, learner.source.boundary)
        elif events.names or _has_shapes(simulation):
            calibrated = Calibrated.fit(simulation, scale, learner)
            archive = Archive.of(simulation, learner)
        samples = [each.sample for each in calibrated.nominal] if calibrated else []
        if prior is None and events.names:
            prior = TrainingPrior.fit(samples[0], scale)
        limits = limits.clip(options.low, options.high)
        if isinstance(prior, Prior):
            tails = np.transpose([(d.ppf(_TAIL), d.isf(_TAIL)) for d in prior.distributions])
            wide = np.vstack([tails, events.simulated])
            prior = Prior.within(prior.distributions, *limits.clip(wide.min(0), wide.max(0)))
            limits = np.array([prior.low, prior.high])
        # A control region does not lean on its signal's events, whoever else has them.
        used = samples[1:] if yields and yields.given[SIGNAL] == 0 else samples
        return cls(
            events.names,
            events.units,
            events.flat,
            events.simulated,
            limits,
            prior,
            scale,
            {name: len(sides) for name, sides in simulation.sources.items()},
            simulation.fractions,
            tuple(EmpiricalSupport.of(sample.X, unsigned(sample.weights)) for sample in samples),
            tuple(_flaws(simulation, samples, scale)),
            np.concatenate([[], *(sketch_of(sample.X) for sample in used)]),
            calibrated,
            archive,
            yields,
            scales,
            turn,
            _is_torn(events.y, chart),
            trends=trends,
        )

    def reduced(self) -> "ChannelModel":
        """Return the model of the yields alone if all of alpha is fixed, and else this one."""
        if self.yields is None or not self.names or not set(self.names) <= set(self.fixed):
            return self
        alpha = self.scales.wrap(np.array([self.fixed[name] for name in self.names]))
        yields, none = self.yields.at(alpha, self._log_rates(alpha[None])[0]), np.zeros((2, 0))
        gone: dict[str, Any] = {"simulated": none, "limits": none, "scale": RangeMap.of(none)}
        gone |= {"scales": LINEAR, "charts": (), "trends": None}
        return replace(self, names=(), units=(), prior=None, territories=(), yields=yields, **gone)

    @cached_property
    def free(self) -> Index:
        """The samples whose share of the events may change; the signal is sample 0."""
        moving = [bool(self.yields) or isinstance(each, Prior) for each in self.fractions.values()]
        return 1 + np.flatnonzero(moving)

    @cached_property
    def responses(self) -> Responses:
        return Responses.of(list(self.sources.values()))

    @cached_property
    def medians(self) -> Array:
        """Each background's share, or the median of its prior."""
        return np.array([fraction_at(each, 0.5) for each in self.fractions.values()])

    @cached_property
    def some_yields(self) -> Array:
        """The nominal yields at points all over the range of alpha, (P, 1 + B)."""
        assert self.yields is not None
        levels = np.random.default_rng(0).beta(0.5, 0.5, (_YIELD_POINTS, len(self.names)))
        low, high = self.scales.straight(self.limits)
        points = self.scales.natural(low + levels * (high - low))
        return self.yields.nominal(self.scales.wrap(points))

    def shares(self, free: Array) -> Array:
        """Return the shares of all samples, (G, 1 + B), from the free ones (G, F)."""
        shares = np.tile(np.r_[0, self.medians], (len(free), 1))
        shares[:, self.free] = free
        shares[:, 0] = 1 - shares.sum(1)
        return shares

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return alpha, the sources' nuisances, and the parameters of the yields or fractions."""
        k, first = len(self.names), len(self.names) + len(self.sources)
        return theta[:, :k], theta[:, k:first], theta[:, first:]

    def strengths(self, theta: Array) -> Array:
        """Return how strongly each variation changes the shapes at points (G, p), (G, V)."""
        return self.responses.strengths(self.split(theta)[1])

    def yields_at(self, theta: Array) -> Array:
        """Return each sample's expected number of events at points (G, p), (G, S)."""
        assert self.yields is not None
        return self.yields.expected(self._varied(theta)[0], self.split(theta)[2])

    def yields_and_derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return those, and their derivatives (G, S, p). Only alpha's are finite differences."""
        assert self.yields is not None
        (alpha, _, factors), (varied, log_slopes) = self.split(theta), self._varied(theta)
        yields, k = self.yields.expected(varied, factors), len(self.names)
        slopes = [
            yields[..., None] * log_slopes.transpose(0, 2, 1),
            self.yields.slopes(varied, factors),
        ]
        if k:
            others = np.repeat(theta[:, k:], 1 + k, axis=0)
            steps = self.steps(theta)[:, :k]
            slopes.insert(0, jacobian_of(lambda a: self.yields_at(np.c_[a, others]), alpha, steps))
        return yields, np.concatenate(slopes, axis=2)

    def _varied(self, theta: Array) -> tuple[Array, Array]:
        """Return the nominal yields times all rates (G, S), and each rate's log slope (G, M, S)."""
        assert self.yields is not None
        alpha, nuisances, _ = self.split(theta)
        alpha = self.scales.wrap(alpha.clip(*self.limits)) if self.names else alpha
        nominal = self.yields.nominal(alpha)
        if not (self.yields.log_rates.any() or self.trends):  # the sources change only shapes
            return nominal, np.zeros((len(theta), len(self.sources), nominal.shape[1]))
        rates = self.responses.rates(self._log_rates(alpha)) if self.trends else self._rates
        log_factors, log_slopes = rates.log_factors(nuisances)
        return nominal * np.exp(log_factors.sum(1)), log_slopes

    @cached_property
    def _rates(self) -> Rates:
        """The sources' rates, if those are the same at every alpha."""
        assert self.yields is not None
        return self.responses.rates(self.yields.log_rates[None])

    def _log_rates(self, alpha: Array) -> Array:
        """Return the logarithm of each variation's rate of each sample at points, (G, V, S)."""
        assert self.yields is not None
        log_rates = np.tile(self.yields.log_rates, (len(alpha), 1, 1))
        if self.trends is not None:
            log_rates[..., 0] += self.trends(self.scale(self.scales.turned(self.turn).wrap(alpha)))
        return log_rates

    def coordinates(self, theta: Array) -> Array:
        """Return u and the free shares at points (G, p), (G, k + F)."""
        k = len(self.names)
        free = theta[:, k + len(self.sources) :]
        if self.yields is not None:
            counts = self.yields_at(theta)
            free = counts[:, 1:] / (counts.sum(1, keepdims=True) + 1e-300)
        return np.hstack([self.scale(theta[:, :k]), free])

    def coordinate_derivatives(self, theta: Array) -> Array:
        """Return the derivatives of `coordinates`, (G, k + F, p)."""
        k, first = len(self.names), len(self.names) + len(self.sources)
        found = np.zeros((len(theta), k + len(self.free), theta.shape[1]))
        found[:, range(k), range(k)] = self.scale.slope(theta[:, :k])
        if self.yields is None:
            found[:, k:, first:] = np.eye(len(self.free))
            return found
        # d(nu_s / nu) = (d nu_s - (nu_s / nu) d nu) / nu
        counts, derivatives = self.yields_and_derivatives(theta)
        total = counts.sum(1)[:, None, None] + 1e-300
        of_total = derivatives.sum(1, keepdims=True)
        found[:, k:] = (derivatives[:, 1:] - counts[:, 1:, None] / total * of_total) / total
        return found

    def steps(self, theta: Array) -> Array:
        """Return steps (G, p) for the differences of what is smooth in the parameters."""
        k, sizes = len(self.names), 1 + np.abs(theta)
        sizes[:, :k] = 1 / self.scale.slope(theta[:, :k])
        if self.yields is not None and self.yields.has_strength:
            signal, *backgrounds = self.some_yields.mean(0)
            sizes[:, -1] += (1 + sum(backgrounds)) / (signal or 1.0) - 1
        return np.maximum(_STEP * sizes, 16 * np.spacing(np.abs(theta)))

    def problems(self) -> tuple[str, ...]:
        """Return what is known to be wrong before any measurement."""
        found, charts = list(self.flaws), (self, *self.charts)
        for chart in [chart for chart in charts if not chart.torn] or charts:
            doubts = chart.calibrated.doubts if chart.calibrated else ()
            found += [doubt.message(chart.names, chart.scale) for doubt in doubts if doubt.bias]
        return tuple(dict.fromkeys(found))

    def shares_events_with(self, other: "ChannelModel") -> bool:
        """Return whether the two simulations have many events in common."""
        common = len(np.intersect1d(self.sketch, other.sketch))
        return other is self or common > _IN_COMMON * min(len(self.sketch), len(other.sketch))

    def outliers(self, X: Array) -> Index:
        """Return the rows that are unlike any simulated event.

        A right simulation has none among its own events, so to drop them biases nothing.
        """
        rows: Index = np.arange(len(X) if self.territories else 0)
        for territory in self.territories:
            rows = rows[territory.far_rows(X[rows])]
        return rows


def distance_to_seams(chart: Scales, point: Array) -> float:
    """Return how far a point on a chart lies from the nearest seam, in periods."""
    places = (point - chart.start)[chart.circles] / chart.period[chart.circles]
    return float(np.minimum(places, 1 - places).min(initial=0.5))


def _is_torn(y: Array, chart: Scales) -> bool:
    """Return whether a seam cuts through values that cover only an arc."""
    for j in chart.circles:
        widest = np.diff(np.sort(y[:, j])).max()
        at_seam = chart.period[j] - np.ptp(y[:, j])
        if widest > max(LIKE_GAPS * at_seam, ARC_GAP * chart.period[j]):
            return True
    return False


def _has_shapes(simulation: Simulation) -> bool:
    """Return whether any observable could tell a signal from a background."""
    X = np.vstack([simulation.events.X, *(X for X, _ in simulation.backgrounds.values())])
    return bool(simulation.backgrounds) and len(distinct_rows(X)[0]) > 1


def _flaws(simulation: Simulation, samples: list[Sample], scale: RangeMap) -> Iterator[str]:
    events = simulation.events
    columns = events.attributes.get("feature_names_in_")
    labels = [
        f"observable {j if columns is None else repr(columns[j])}" for j in range(events.X.shape[1])
    ]
    for name, sample in zip(("signal", *simulation.backgrounds), samples, strict=False):
        table = np.hstack([sample.X, scale.inverse(sample.u) if name == "signal" else sample.u])
        yield from negative_density(name, sample, table, labels + list(events.names))


def sketch_of(X: Array) -> Array:
    """Return a few of a sample's values, such that samples with events in common share some.

    This is MinHash (Broder 1997): each column gives its values with the lowest hashes, whatever the
    order of the rows. The last entry is a sum, by which samples of round numbers know their copies.
    """
    found = []
    for column in X.T[:_SKETCH]:
        values, counts = np.unique(column, return_counts=True)
        once = values[(counts == 1) & (values != values.round(3))]  # round numbers recur by chance
        found.append(once[np.argsort(_hashes(once))[:_SKETCH]])
    total = np.nansum(np.sort(X, axis=None)) + np.pi * len(X)
    return np.concatenate([*found, [total]])


def _hashes(values: Array) -> Array:
    """Return a number from 0 to 1 for each value, which has nothing to do with its size.

    These are the late digits of a sine of its mantissa. Any hash would do, but stored models hold
    the values that this one chose, and a new analysis must choose the same to recognise them.
    """
    mantissas = np.frexp(values)[0]
    return np.sin(1e3 * mantissas) * 1e6 % 1
