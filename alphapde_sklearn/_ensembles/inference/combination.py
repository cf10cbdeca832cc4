"""Observed channels, and all that is asked of their likelihood."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._densities.posterior.bounds.mapping import Mapping
from ..._densities.posterior.posterior import Posterior
from ..._densities.posterior.source import Source
from ..._shared.inputs.parameters import LINEAR, Scales
from ..._shared.runtime.parallel import Runner, single_threaded_blas
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from ..likelihood.channel import Observation
from ..likelihood.charts import clearance, on_each_chart
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.parameters import Space
from .histograms import expected_values
from .optimisation import Maximum, maximise, profile
from .posterior.boxed_mixture import MixtureSource
from .posterior.integration import Joint, integrate
from .posterior.turned import TurnedSource
from .problems import (
    check_dense_enough,
    check_within_simulation,
    data_problems,
    posterior_problems,
    simulation_problems,
)
from .uncertainties import fitted_yields, p_value, variance_shares

_STEEP = 1e3  # one over the share of a range, beyond its end, that costs a unit of log density
_TOTAL_DRAWS = 8000  # of several fractions, which give the error of their sum to 1%


class Combination(Record, stored_as="Combination"):
    """One or more channels. Their likelihood is corrected and maximised when first asked."""

    channels: tuple[Observation, ...]

    def check(self) -> None:
        """Refuse channels that cannot be combined."""
        _ = self._space, on_each_chart(self.channels)

    @cached_property
    def _fit(self) -> Maximum:
        with single_threaded_blas():
            fits = [maximise(JointLikelihood.of(each)) for each in on_each_chart(self.channels)]
        best = max(fits, key=lambda fit: clearance(fit.likelihood.space, fit.peaks[0]))
        check_dense_enough(best)
        return best

    @cached_property
    def _space(self) -> Space:
        return Space([channel.model for channel in self.channels])

    # Outside this class a point has only the free parameters, which come first in the table.
    names = property(lambda self: self._space.free_names)
    units = property(lambda self: self._space.units)
    # A periodic parameter has no limits: any value is wrapped.
    low = property(lambda self: self._limits[0, : len(self.names)])
    high = property(lambda self: self._limits[1, : len(self.names)])
    best = property(lambda self: self._space.scales.wrap(self._fit.peaks[0])[: len(self.names)])

    @property
    def _limits(self) -> Array:
        space = self._space
        return np.where(space.scales.period, [[-np.inf], [np.inf]], [space.low, space.high])

    @property
    def covariance(self) -> Array:
        count = len(self.names)
        return self._fit.likelihood.covariance(self._fit.peaks[0])[:count, :count]

    def log_density(self, points: Array) -> Array:
        """Return log L at any points (G, p); beyond the limits it falls steeply."""
        space, count = self._fit.likelihood.space, len(self.names)
        theta = np.tile(self._fit.peaks[0], (len(points), 1))
        theta[:, :count] = points
        theta = space.chart.wrap(theta)
        inside = np.clip(theta, space.low, space.high)
        spans = (space.high - space.low)[:count]
        spans = np.where(np.isinf(spans), 1 + np.abs(self.best), spans)
        beyond = (_STEEP * (theta - inside)[:, :count] / spans) ** 2
        with single_threaded_blas():
            return self._fit.likelihood.log_density(inside) - beyond.sum(1)

    def scan(self, j: int, values: Array, nuisances: bool) -> Array:
        """Return the profile of -2 log L at values of one parameter, less the lowest.

        Without `nuisances`, those stay where they are at the peak.
        """
        places, fit = np.arange(len(self._space.names)), self._fit
        free = (places != j) & (nuisances | (places < len(self._space.measured)))
        points = np.where(places == j, values[:, None], fit.peaks[0])
        points = fit.likelihood.space.chart.wrap(points)
        with single_threaded_blas():
            found = profile(fit, points, free)
        return 2 * (max(fit.heights[0], found.max()) - found)

    def histogrammed(self, column: int) -> list[tuple[Array, Array]]:
        """Return a column's values in each simulated sample at the peak, and their counts."""
        likelihood = self._fit.likelihood
        (channel,), theta = likelihood.channels, self._fit.peaks[0, likelihood.space.places[0]]
        model, each = channel.model, []
        shares = model.shares(model.coordinates(theta[None])[:, len(model.names) :])[0]
        counts = model.yields_at(theta[None])[0] if model.yields else len(channel.events.X) * shares
        for calibrated, events, share in channel.kinds():
            if calibrated is None:
                continue
            if calibrated.pivots is None or (calibrated.is_literal and np.isnan(events.X).any()):
                raise ValueError("The comparison needs calibrate=True if events lack observables.")
            strengths = model.strengths(theta[None])[0]
            u = model.scale(theta[: len(model.names)])
            each.append(expected_values(calibrated, u, share * counts, strengths, column))
        empty = [[(np.empty(0), np.empty(0))] * len(counts)]
        return [tuple(np.hstack(sample)) for sample in zip(*each or empty, strict=True)]

    def measure(self, test_fit: bool = True) -> dict[str, Any]:
        """Return the arguments of a `Measurement`."""
        with single_threaded_blas():
            return self._measure(self._fit, test_fit)

    def _measure(self, fit: Maximum, test_fit: bool) -> dict[str, Any]:
        likelihood, space, best = fit.likelihood, fit.likelihood.space, fit.peaks[0]
        if not space.measured:
            raise ValueError(
                "There is nothing to measure, with neither a free parameter nor a free mu. Leave "
                "one free, or combine this channel with one that has a parameter."
            )
        check_within_simulation(fit)
        (joint, doubts), k = integrate(fit), len(space.measured)
        kept = np.flatnonzero(~space.is_profiled)
        flat = k == 1 and all(m.flat or m.fixed.keys() & m.names for m in space.models if m.names)
        source: Source = joint.keep(measured := tuple(range(k)))
        scales, chart = space.scales.keep(measured), space.chart.keep(measured)
        if (chart.start != scales.start).any():
            source = TurnedSource(source, scales, chart)
        posterior = _posterior(source, flat, space.measured, space.units, scales)
        estimates, stds = chart.wrap(np.ravel(posterior.mode())), np.ravel(posterior.std())
        shares, covariance = variance_shares(likelihood, best), likelihood.covariance(best)
        errors = {cause: np.sqrt(share.clip(0)) * stds for cause, share in shares.items()}

        fitted = np.array([best, np.sqrt(np.diag(covariance))])
        for j, i in enumerate(kept[k:], k):  # a fraction near its bound is far from normal
            marginal = _posterior(joint.marginal(j), True, ("fraction",))
            fitted[:, i] = marginal.mode()[0], marginal.std()[0]
        pulls = _pulls(space, best, *fitted)
        nuisances = slice(k, len(self.names))

        starts = np.cumsum([0] + [channel.n_events for channel in self.channels])
        outliers = np.concatenate(
            [c.outliers + s for c, s in zip(self.channels, starts, strict=False)]
        )
        real = all(channel.events.truth is None for channel in self.channels)
        chance = p_value(likelihood, best) if test_fit and real else None
        # A known fault inflates the simulation's share, which then says nothing of its size.
        known = list(simulation_problems(fit, estimates, stds))
        share = 0.0 if known else float(shares["simulation"].max())
        dropped = all(channel.drops_outliers for channel in self.channels)
        whole = _posterior(joint, False, tuple(space.names[i] for i in kept))
        problems = [
            *(posterior_problems(fit, whole, estimates, stds) if test_fit else ()),
            *known,
            *doubts,
            *data_problems(outliers, dropped, share, chance),
        ]
        return {
            "posterior": posterior,
            "background_posterior": self._total_background(joint, whole),
            "n_events": int(starts[-1]),
            "outliers": outliers,
            "uncertainties": {cause: float(e[0]) if flat else e for cause, e in errors.items()},
            "nuisances": dict(
                zip(self.names[k:], map(tuple, fitted.T[nuisances].tolist()), strict=True)
            ),
            "pulls": pulls.T[nuisances],
            "yields": fitted_yields(space, best, covariance),
            "p_value": chance,
            "problems": tuple(dict.fromkeys(problems)),
        }

    def _total_background(self, joint: Joint, whole: Posterior) -> Posterior | None:
        """Return the posterior of the sum of a lone channel's fractions, if any is free."""
        space = self._space
        model, places, k = space.models[0], space.fractions[0], len(space.measured)
        if len(self.channels) > 1 or not space.is_fraction.any():
            return None
        source: Source = joint.marginal(k)
        if len(model.fractions) > 1:
            shares = np.tile(space.medians[places], (_TOTAL_DRAWS, 1))
            shares[:, space.is_fraction[places]] = whole.sample(_TOTAL_DRAWS, random_state=0)[
                :, 0, k:
            ]
            totals, box = 1 - model.shares(shares)[:, 0], Mapping(*np.array([[0.0], [1], [1e-9]]))
            totals = totals[totals < 1, None]
            source = MixtureSource.fit(box.inner(totals), np.ones(len(totals)), box)
        return _posterior(source, True, ("background fraction",))


def _posterior(
    source: Source,
    flat: bool,
    names: tuple[str, ...],
    units: tuple[str, ...] = (),
    scales: Scales = LINEAR,
) -> Posterior:
    return Posterior(source, np.zeros((1, 1)), flat, names, Runner(), units, scales)


def _pulls(space: Space, best: Array, values: Array, errors: Array) -> Array:
    """Return each parameter's shift from its prior's median, and its error, in that prior's width.

    A constrained parameter has a normal score at the `best` fit, which is exactly such a shift.
    """
    inverse_widths = np.sqrt(space.precisions_at(best))
    shifts = (values - space.medians) * inverse_widths
    shifts = np.where(space.is_constrained, space.scores(best[None])[0], shifts)
    return np.array([shifts, errors * inverse_widths])
