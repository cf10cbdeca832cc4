"""Appendix C: from an ensemble's likelihood to the posterior of alpha and b."""

from functools import cached_property, partial

import numpy as np

from ..._features.territory import Territory
from ..._inputs.priors import Prior
from ..._posterior.posterior import Posterior
from ..._posterior.tables.knots import prior_knots
from ..._posterior.tables.sources import TableSource
from ..._posterior.tables.table import Table
from ..._posterior.tables.tabulate import tabulate
from ..._runtime.parallel import Runner
from ..._runtime.quoting import quote_range
from ..._runtime.storage import Record
from ..._sums.grid import grid_points
from ..._typing import Array, Index
from ..likelihoods.observed import Likelihood, Observed
from ..measurement import Measurement
from .goodness import MOST_COLUMNS, p_value
from .priors import KernelPrior, SmoothPrior
from .reference import Reference, Weighted

# Up to this much extra variance, the knots found without it still serve.
_SAME_KNOTS = 1.5
_EDGE = 1.0  # standard deviations between a peak and the end of the range, below which we complain
_REACH = 3.0  # errors within which a failed closure test concerns a measurement
_RIVAL, _VALLEY = 3.0, 2.0  # in log density: how high a second peak is, and how far apart
_TINY = 1e-3  # a p-value
_FRACTION_KNOTS, _MOST_PEAKS = 5, 3
_OWN_WIDENING = 1.2  # b gets a table of its own if its variance must grow this much more


def refuse_gaps(X: Array, name: str) -> None:
    """Refuse the missing values that a calibrated likelihood cannot take."""
    if len(rows := np.flatnonzero(np.isnan(X).any(1))):
        raise ValueError(
            f"{name} has missing values (NaN) in {len(rows)} row(s), the first in row {rows[0]}. A "
            "calibrated analysis needs complete events: drop those rows, or pass calibrate=False."
        )


class Inference(Record):
    """p(alpha, b | events) is proportional to p(alpha) p(b) times the likelihood."""

    likelihood: Likelihood
    prior: Prior | KernelPrior | SmoothPrior
    first_knots: tuple[Array, ...]
    fraction: float | Prior
    territories: tuple[Territory, ...]  # of the signal, and of the background if there is one
    drops_outliers: bool
    simulated: Array  # (2, k)
    flat: bool
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    reference: Reference | None = None

    def measure(self, X: Array, test_fit: bool = True) -> Measurement:
        if self.drops_outliers:
            refuse_gaps(X, "X")
        kept, outliers = self._screened(X)
        observed = self.likelihood.observe(kept)
        k, axes = len(self.names), self._first_axes(observed)
        table = tabulate(partial(self._log_density, observed, 1.0), axes)
        inflations = self._inflations(observed, table)
        inflation = float(inflations[:k].max())
        widened = self._widened(observed, axes, table, inflation)
        posterior = _posterior(widened.keep(tuple(range(k))), self.flat, self.names, self.units)
        fraction = None
        if isinstance(self.fraction, Prior):
            if inflations[-1] > _OWN_WIDENING * inflation:
                widened = self._widened(observed, axes, table, float(inflations[-1]))
            fraction = _posterior(widened.keep((k,)), True, ("background fraction",))
        result = Measurement(posterior, fraction, len(X), outliers)
        if test_fit and self.reference is not None and not np.isnan(kept).any():
            result.p_value = self._p_value(result, kept, observed.summaries)
        result.problems = self._problems(result, inflation, table)
        return result

    def expected(self, result: Measurement, columns: Index) -> list[Weighted]:
        """Return some columns of simulated signal and background, at a measurement's values."""
        if self.reference is None:
            raise ValueError(
                "This analysis was stored without its events, or they had missing values. Fit it "
                "again, on complete events."
            )
        posterior = result.background_posterior
        b = self._fraction_moments[0] if posterior is None else posterior.mean()[0]
        return self.reference.at(np.atleast_1d(result.estimate), b, result.n_events, columns)

    def _screened(self, X: Array) -> tuple[Array, Index]:
        """Return the events to measure, and the rows that are unlike any simulated."""
        outliers: Index = np.arange(len(X))
        for territory in self.territories:
            outliers = outliers[territory.far_rows(X[outliers])]
        if self.drops_outliers and len(outliers) == len(X):
            raise ValueError(
                f"Every event is over {self.territories[0].reach:.0f} standard deviations from all "
                "simulated ones. Check the units and the order of the columns."
            )
        return np.delete(X, outliers, 0) if self.drops_outliers else X, outliers

    def _p_value(self, result: Measurement, X: Array, summaries: Array | None) -> float:
        summaries = np.empty((1, len(X), 0)) if summaries is None else summaries
        versions = np.array([np.hstack([X, summary]) for summary in summaries])
        columns = np.roll(np.arange(versions.shape[2]), summaries.shape[2])[:MOST_COLUMNS]
        n_fitted = float(len(self.names))
        if (fraction := result.background_posterior) is not None:
            n_fitted += max(1 - fraction.std()[0] ** 2 * self._fraction_moments[1], 0.0)
        return p_value(versions[..., columns], self.expected(result, columns), n_fitted)

    @cached_property
    def _fraction_moments(self) -> tuple[float, float]:
        """The median of b's prior, and about its precision."""
        if not isinstance(self.fraction, Prior):
            return self.fraction, 1e30
        low, middle, high = self.fraction.distributions[0].ppf([0.16, 0.5, 0.84])
        return middle, 4 / (high - low) ** 2

    def _first_axes(self, observed: Observed) -> list[Array]:
        """Return knots that span the priors, and that pass through any narrow peaks."""
        axes = list(self.first_knots)
        if observed.guesses is not None:
            guesses = np.clip(observed.guesses, *np.transpose([axis[[0, -1]] for axis in axes]))
            values = observed.log_likelihood(guesses, np.array(self._fraction_moments[:1]))[:, 0]
            gaps = np.array([np.median(np.diff(axis)) for axis in axes])
            for _ in range(_MOST_PEAKS):
                best = guesses[values.argmax()]
                values[(np.abs(guesses - best) < gaps).all(1)] = -np.inf
                axes = [np.union1d(axis, [at]) for axis, at in zip(axes, best, strict=True)]
        if isinstance(self.fraction, Prior):
            axes += prior_knots(self.fraction, np.zeros(1), np.ones(1), _FRACTION_KNOTS)
        return axes

    def _inflations(self, observed: Observed, table: Table) -> Array:
        """Return by how much each parameter's variance must grow, at the peak."""
        peak = np.unravel_index(table.values.argmax(), table.values.shape)[1:]
        best = np.array([axis[i] for axis, i in zip(table.axes, peak, strict=True)])
        k, (b, precision) = len(self.names), self._fraction_moments
        return np.atleast_1d(observed.inflation(best[:k], np.r_[best, b][k], precision))

    def _widened(
        self, observed: Observed, axes: list[Array], table: Table, inflation: float
    ) -> Table:
        log_prior = self._log_prior(list(table.axes))
        if inflation > _SAME_KNOTS or not np.isfinite(log_prior).all():
            return tabulate(partial(self._log_density, observed, inflation), axes)
        return Table(table.axes, log_prior + (table.values - log_prior) / inflation)

    def _log_prior(self, axes: list[Array]) -> Array:
        k = len(self.names)
        values = self.prior.on_axes(axes[:k])
        if isinstance(self.fraction, Prior):
            return values[..., None] + self.fraction.on_axes(axes[k:])
        return values

    def _log_density(self, observed: Observed, inflation: float, axes: list[Array]) -> Array:
        k = len(self.names)
        fractions = axes[k] if isinstance(self.fraction, Prior) else np.array([self.fraction])
        values = observed.log_likelihood(grid := grid_points(axes[:k]), fractions)
        if observed.tilt and isinstance(self.fraction, Prior):
            values += np.outer(observed.tilt(grid), fractions - self._fraction_moments[0])
        return values.reshape(1, *map(len, axes)) / inflation + self._log_prior(axes)

    def _problems(self, result: Measurement, inflation: float, table: Table) -> tuple[str, ...]:
        problems, estimate, std = [], np.atleast_1d(result.estimate), np.atleast_1d(result.std)
        ends = np.transpose([axis[[0, -1]] for axis in self.first_knots])
        for j, name in enumerate(self.names):
            room, within = (np.min((estimate - e)[:, j] * [1, -1]) for e in (self.simulated, ends))
            if _has_rival_peak(table.keep((j,)), inflation):
                problems.append(
                    f"The posterior of {name} has several peaks, so the estimate and its error "
                    "describe it badly. Look at posterior.hpd, or rule some out with a prior."
                )
            elif room < _EDGE * std[j]:
                problems.append(
                    f"The peak of {name} is at the edge of the simulated range, "
                    f"{quote_range(*self.simulated[:, j])}, so its error is not reliable. Simulate "
                    "a wider range."
                )
            elif within < _EDGE * std[j]:
                problems.append(
                    f"The peak of {name} is at the end of its prior or bounds, "
                    f"{quote_range(*ends[:, j])}, which sets its error. Widen that range."
                )
        problems += self.likelihood.problems(
            self.names, estimate + np.outer([-_REACH, _REACH], std)
        )
        if count := len(result.outliers):
            rows = ", ".join(map(str, result.outliers[:10])) + (", ..." if count > 10 else "")
            fate = "were left out" if self.drops_outliers else "may dominate the result"
            problems.append(
                f"{count} event(s) are unlike any simulated (row {rows}) and {fate}. Check them."
            )
        if inflation > 2:
            problems.append(
                f"The size of the training sample dominates the error ({1 - 1 / inflation:.0%} of "
                "the variance). Simulate more events."
            )
        if result.p_value is not None and result.p_value < _TINY:
            problems.append(
                f"The simulation does not describe these events (p = {result.p_value:.1g}), so the "
                "estimate may be biased. Compare them with plotting.FitDisplay."
            )
        return tuple(problems)


def _has_rival_peak(table: Table, inflation: float) -> bool:
    """Return whether a deep valley parts the highest peak from one that is nearly as high."""
    values = table.values[0] / inflation
    top = values.argmax()
    for side in (values[top::-1], values[top:]):
        if ((side > side[0] - _RIVAL) & (side > np.minimum.accumulate(side) + _VALLEY)).any():
            return True
    return False


def _posterior(
    table: Table, flat: bool, names: tuple[str, ...], units: tuple[str, ...] = ()
) -> Posterior:
    return Posterior(TableSource(table), np.zeros((1, 1)), flat, names, Runner(), units)
