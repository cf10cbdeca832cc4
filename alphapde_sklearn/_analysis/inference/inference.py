"""Appendix C: from an ensemble's likelihood to the posterior of alpha and b."""

from functools import partial

import numpy as np

from ..._features.territory import FAR, Territory
from ..._inputs.priors import Prior
from ..._posterior.posterior import Posterior
from ..._posterior.tables.sources import TableSource
from ..._posterior.tables.table import Table
from ..._posterior.tables.tabulate import prior_knots, tabulate
from ..._runtime.parallel import Runner
from ..._runtime.storage import Record
from ..._sums.grid import grid_points
from ..._typing import Array, Index
from ..likelihoods.observed import Likelihood, Observed
from ..measurement import Measurement
from .priors import KernelPrior, SmoothPrior

# Up to this much extra variance, the knots found without it still serve.
_SAME_KNOTS = 1.5
_EDGE = 1.0  # standard deviations between a peak and the end of the range, below which we complain
_FRACTION_KNOTS = 5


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

    def measure(self, X: Array) -> Measurement:
        outliers: Index = np.arange(len(X))
        for territory in self.territories:
            outliers = outliers[territory.far_rows(X[outliers])]
        if self.drops_outliers and len(outliers) == len(X):
            raise ValueError(
                f"Every event is over {FAR:g} standard deviations from all simulated ones. Check "
                "the units and the order of the columns."
            )
        observed = self.likelihood.observe(np.delete(X, outliers, 0) if self.drops_outliers else X)
        table, inflation = self._tabulate(observed)
        k = len(self.names)
        posterior = _posterior(table.keep(tuple(range(k))), self.flat, self.names, self.units)
        fraction = None
        if isinstance(self.fraction, Prior):
            fraction = _posterior(table.keep((k,)), True, ("background fraction",))
        result = Measurement(posterior, fraction, len(X), outliers)
        result.problems = self._problems(result, inflation)
        return result

    def _tabulate(self, observed: Observed) -> tuple[Table, float]:
        """Return the posterior, widened by what the finite simulation leaves uncertain."""
        k, axes = len(self.names), list(self.first_knots)
        if isinstance(self.fraction, Prior):
            axes += prior_knots(self.fraction, np.zeros(1), np.ones(1), _FRACTION_KNOTS)
        table = tabulate(partial(self._log_density, observed, 1.0), axes)
        peak = np.unravel_index(table.values.argmax(), table.values.shape)[1:]
        best = np.array([axis[i] for axis, i in zip(table.axes, peak, strict=True)])
        b = best[k] if isinstance(self.fraction, Prior) else self.fraction
        inflation = observed.inflation(best[:k], b)
        log_prior = self._log_prior(list(table.axes))
        if inflation > _SAME_KNOTS or not np.isfinite(log_prior).all():
            return tabulate(partial(self._log_density, observed, inflation), axes), inflation
        return Table(table.axes, log_prior + (table.values - log_prior) / inflation), inflation

    def _log_prior(self, axes: list[Array]) -> Array:
        k = len(self.names)
        values = self.prior.on_axes(axes[:k])
        if isinstance(self.fraction, Prior):
            return values[..., None] + self.fraction.on_axes(axes[k:])
        return values

    def _log_density(self, observed: Observed, inflation: float, axes: list[Array]) -> Array:
        k = len(self.names)
        fractions = axes[k] if isinstance(self.fraction, Prior) else np.array([self.fraction])
        values = observed.log_likelihood(grid_points(axes[:k]), fractions)
        return values.reshape(1, *map(len, axes)) / inflation + self._log_prior(axes)

    def _problems(self, result: Measurement, inflation: float) -> tuple[str, ...]:
        problems = []
        low, high = self.simulated
        room = np.minimum(result.estimate - low, high - result.estimate)
        problems += [
            f"The peak of {self.names[j]} is at the edge of the simulated range, {low[j]:g} to "
            f"{high[j]:g}, so its error is not reliable. Simulate a wider range."
            for j in np.flatnonzero(room < _EDGE * np.atleast_1d(result.std))
        ]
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
        return tuple(problems)


def _posterior(
    table: Table, flat: bool, names: tuple[str, ...], units: tuple[str, ...] = ()
) -> Posterior:
    return Posterior(TableSource(table), np.zeros((1, 1)), flat, names, Runner(), units)
