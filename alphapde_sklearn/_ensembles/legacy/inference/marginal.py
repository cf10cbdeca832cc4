"""Appendix C: the posterior of alpha and of one background's share, tabulated together."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._densities.posterior.tables.knots import prior_knots
from ...._densities.posterior.tables.table import Table
from ...._densities.posterior.tables.tabulate import tabulate
from ...._densities.sums.grid import grid_points
from ...._shared.inputs.priors import Prior
from ...._shared.typing import Array
from ..priors import log_prior_on
from .channel import EventGroup, Point

# Up to this much extra variance, the knots found without it still serve.
_SAME_KNOTS = 1.5
_FRACTION_KNOTS = 5
_OWN_WIDENING = 1.2  # b gets a table of its own if its variance must grow this much more


class Solution(NamedTuple):
    """What a way of integrating over the nuisances finds."""

    table: Table  # of the parameters
    background: Table | None  # of the total fraction
    shares: dict[str, Array]  # of each parameter's variance, by cause
    nuisances: dict[str, tuple[float, float]]
    problems: tuple[str, ...] = ()


def marginalised(part: EventGroup) -> Solution:
    """Return the solution of a lone part with no systematic sources, and at most one free share."""
    inference, axes = part.inference, part.first_axes()
    k, fraction, (medians, precisions) = len(axes), inference.fraction, inference.moments
    if isinstance(fraction, Prior):
        axes += prior_knots(fraction, np.zeros(1), np.ones(1), _FRACTION_KNOTS)

    def log_prior(axes: Sequence[Array]) -> Array:
        values = log_prior_on(inference.prior, axes[:k])
        if isinstance(fraction, Prior):
            return values[..., None] + fraction.on_axes(list(axes[k:]))
        return values

    def log_density(inflation: float, axes: list[Array]) -> Array:
        observed, grid = part.observed, grid_points(axes[:k])
        fractions = axes[k] if isinstance(fraction, Prior) else np.array([fraction])
        values = observed.log_likelihood(grid, fractions)
        if observed.tilt and isinstance(fraction, Prior):
            values += np.outer(observed.tilt(grid), fractions - medians[0])
        return values.reshape(1, *map(len, axes)) / inflation + log_prior(axes)

    def widened(inflation: float) -> Table:
        prior = log_prior(table.axes)
        if inflation > _SAME_KNOTS or not np.isfinite(prior).all():
            return tabulate(partial(log_density, inflation), axes)
        return Table(table.axes, prior + (table.values - prior) / inflation)

    table = tabulate(partial(log_density, 1.0), axes)
    best = highest_knot(table)
    point = Point(best[:k], best[:0], best[k:] if len(best) > k else medians)
    total, own = part.inflations(point, len(part.X))
    inflation = float(total[:k].max())
    joint, data = widened(inflation), own[total[:k].argmax()] / inflation
    parameters = joint.keep(tuple(range(k)))
    if not isinstance(fraction, Prior):
        return Solution(parameters, None, variance_shares(np.ones(k), data, {}), {})
    background = (widened(total[-1]) if total[-1] > _OWN_WIDENING * inflation else joint).keep((k,))
    (name,), covariance = inference.fractions, _rough_covariance(joint)
    # The prior's part of the error is what it would add if the data could not tell b.
    share = (
        covariance[k, :k] ** 2 / np.diag(covariance)[:k] * min(precisions[0], 1 / covariance[k, k])
    )
    found = {name: (float(background.mode()[0, 0]), float(np.sqrt(background.cov()[0, 0, 0])))}
    return Solution(parameters, background, variance_shares(1 - share, data, {name: share}), found)


def variance_shares(
    from_data: Array, own: Array | float, others: dict[str, Array]
) -> dict[str, Array]:
    """Split the data's share of the variance into the events' `own` part and the simulation's."""
    return {"statistical": from_data * own, "simulation": from_data * (1 - own), **others}


def highest_knot(table: Table) -> Array:
    peak = np.unravel_index(table.values.argmax(), table.values.shape)[1:]
    return np.array([axis[i] for axis, i in zip(table.axes, peak, strict=True)])


def _rough_covariance(table: Table) -> Array:
    volumes = grid_points([np.gradient(axis) for axis in table.axes]).prod(1)
    masses = np.exp(np.maximum(table.values.ravel() - table.values.max(), -600.0)) * volumes
    covariance = np.cov(grid_points(table.axes).T, aweights=masses, bias=True)
    return covariance + 1e-300 * np.eye(len(covariance))
