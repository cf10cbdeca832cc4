"""The posterior with many nuisances: at each alpha they take their best values.

That equals integrating over them where their own posterior keeps its width, as a Gaussian does.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...._densities.posterior.tables.table import Table
from ...._densities.posterior.tables.tabulate import tabulate
from ...._densities.sums.grid import grid_points
from ...._shared.typing import Array, Mask
from ...._shared.warnings import AlphaPDEWarning, muted
from .joint import Joint, Optimum, inverse
from .marginal import Solution, highest_knot, variance_shares
from .valley import MISSED, Valley

_KNOTS = np.array([-6.0, -3.0, -1.5, 0.0, 1.5, 3.0, 6.0])  # in errors about the peak
_MARCH, _NEGLIGIBLE = 4 * (1.2 ** np.arange(1, 26) - 1), 15.0  # the steps of a trace, and its end
_PULLED = 4.0
_RIVAL, _VALLEY = 3.0, 2.0  # in log density: how high a second peak is, and how far apart

Surface = Callable[[list[Array]], Array]  # the log density on a grid of the parameters


def best_fit(joint: Joint) -> tuple[Optimum, Table]:
    """Settle the joint; return its peak, and the posterior with nominal nuisances."""

    def nominal(axes: list[Array]) -> Array:
        grid = grid_points(axes)
        values = joint.log_density(np.hstack([grid, np.tile(joint.nominal, (len(grid), 1))]))
        return values.reshape(1, *map(len, axes))

    with muted(AlphaPDEWarning):  # it only has to find the peak
        table = tabulate(nominal, joint.axes)
    point = np.r_[highest_knot(table), joint.nominal]
    errors = np.r_[np.sqrt(np.diag(table.cov()[0])), joint.prior_precisions**-0.5]
    for _ in range(2):
        joint.settle(point)
        best = joint.climb(point, errors, np.ones(len(point), bool))
        point, errors = best.point, np.diag(best.hessian) ** -0.5
    return best, table


def profiled(joint: Joint, best: Optimum, nominal: Table) -> tuple[Solution, Optimum]:
    """Return the solution about a peak, or about a higher one that turns up, and that peak."""
    k, everything = len(joint.alphas), np.ones(len(best.point), bool)
    rivals = any(has_rival_peak(nominal.keep((j,))) for j in range(k))
    for last in (False, True):
        valley = Valley(joint, best, rivals)
        errors = np.sqrt(np.diag(inverse(best.hessian))[:k])
        knots = best.point[:k] + np.outer(_KNOTS, errors)
        surface: Surface = valley
        followed = valley.missed <= MISSED
        if followed or k > 1:
            break
        path, values = _traced(joint, best, valley.errors[0])
        surface, knots = partial(_along_path, joint, path, valley), np.vstack([knots, path[:, :1]])
        if last or values.max() < best.value + MISSED:
            break
        best = joint.climb(path[values.argmax()], np.diag(best.hessian) ** -0.5, everything)
    knots = np.clip(knots, joint.low[:k], joint.high[:k])
    table = tabulate(surface, [np.union1d(*each) for each in zip(joint.axes, knots.T, strict=True)])

    # The curvature at a prior's peak overstates what a prior with long tails says.
    felt = np.maximum(1 / np.diag(table.cov()[0]) - valley.errors**-2, joint.floors[:k])
    best = best.under(np.minimum(best.precisions[:k], felt))
    covariance = inverse(best.hessian)
    variances, errors = np.diag(covariance)[:k], np.sqrt(np.diag(covariance))
    # The variance is a sum over the channels' data and the priors: S H S, with H their sum.
    data = [np.diag(covariance @ each @ covariance)[:k] / variances for each in best.informations]
    simulation = (1 - joint.inflations[:, 1] / joint.inflations[:, 0]) @ np.array(data)
    impacts = covariance[k:, :k] ** 2 * best.precisions[k:, None] / variances
    from_data = np.maximum(1 - impacts.sum(0), 1e-12)
    shares = variance_shares(
        from_data, 1 - simulation / from_data, dict(zip(joint.names[k:], impacts, strict=True))
    )
    found = {
        name: (float(best.point[i]), float(errors[i]))
        for i, name in enumerate(joint.names)
        if i >= k
    }
    problems = [
        f"The data pull {name} by {value:.1f} of its prior widths, far beyond its variations. "
        "Check that source, and the goodness of fit."
        for name in joint.sources
        if abs(value := found[name][0]) > _PULLED
    ]
    if not best.converged:
        problems.append(
            "The fit of the nuisances did not converge, so the errors are not reliable. Look at "
            "analysis.likelihood(X).profile, or leave out sources that have no effect."
        )
    if not followed and k > 1:
        problems.append(
            "The nuisances' best values bend with the parameters, so the errors are too small. "
            "Take them from analysis.likelihood(X).profile."
        )
    total = _total_fraction(joint, best, covariance)
    return Solution(table, total, shares, found, tuple(problems)), best


def profile(joint: Joint, best: Optimum, j: int, values: Array, free: Mask) -> Array:
    """Return the highest log density at each value of parameter j, over the `free` others."""
    result = np.empty(len(values))
    for side in (values >= best.point[j], values < best.point[j]):
        rows = np.flatnonzero(side)[np.argsort(np.abs(values[side] - best.point[j]))]
        result[rows] = [found.value for found in _marched(joint, best, j, values[rows], free)]
    return result


def _marched(joint: Joint, best: Optimum, j: int, values: Array, free: Mask) -> Iterator[Optimum]:
    """Yield the optimum at each value of parameter j, starting each from the one before."""
    errors, point, own = np.diag(best.hessian) ** -0.5, best.point, np.arange(len(free)) == j
    moving, slope = free | own, np.zeros(len(free))
    slope[moving] = inverse(best.hessian[np.ix_(moving, moving)])[:, moving[:j].sum()]
    for value in values:
        starts = point + np.outer([1, 0], slope / slope[j] * (value - point[j]))
        starts[:, j] = value
        found = joint.climb(starts[joint.penalised(starts).argmax()], errors, free & ~own)
        point = found.point
        yield found


def _traced(joint: Joint, best: Optimum, error: float) -> tuple[Array, Array]:
    """Return points along the true valley of one parameter, in its order, and their values."""
    found, everything = [best], np.ones(len(best.point), bool)
    for sign in (-1, 1):
        values = np.clip(best.point[0] + sign * error * _MARCH, joint.low[0], joint.high[0])
        for each in _marched(joint, best, 0, np.unique(values)[::sign], everything):
            found.append(each)
            if each.value < best.value - _NEGLIGIBLE:
                break
    found.sort(key=lambda each: each.point[0])
    return np.array([each.point for each in found]), np.array([each.value for each in found])


def _along_path(joint: Joint, path: Array, valley: Surface, axes: list[Array]) -> Array:
    points = np.column_stack([axes[0], *(np.interp(axes[0], path[:, 0], c) for c in path.T[1:])])
    return np.maximum(valley(axes), joint.log_density(points))


def _total_fraction(joint: Joint, best: Optimum, covariance: Array) -> Table | None:
    """Return the posterior of a single channel's total background, if that is not fixed."""
    parts = np.arange(len(best.point)) >= len(joint.alphas) + len(joint.sources)
    if len(joint.channels) > 1 or not parts.any():
        return None
    pull, total = covariance @ parts, joint.point_of(0, best.point).fractions.sum()
    fixed, error = total - best.point[parts].sum(), np.sqrt(pull @ parts)
    ends = fixed + joint.low[parts].sum(), min(fixed + joint.high[parts].sum(), 1 - 1e-9)

    def log_density(axes: list[Array]) -> Array:
        points = best.point + np.outer(axes[0] - total, pull / error**2)
        inside = np.clip(points, joint.low, joint.high)
        # What a share cannot take beyond its limit costs as much as it would have there.
        beyond = (points - inside)[:, parts]
        return joint.log_density(inside)[None] - (beyond**2 / np.diag(covariance)[parts]).sum(1) / 2

    return tabulate(
        log_density, [np.union1d(np.linspace(*ends, 9), np.clip(total + error * _KNOTS, *ends))]
    )


def has_rival_peak(table: Table) -> bool:
    """Return whether a deep valley parts the highest peak from one that is nearly as high."""
    values = table.values[0]
    top = values.argmax()
    return any(
        ((side > side[0] - _RIVAL) & (side > np.minimum.accumulate(side) + _VALLEY)).any()
        for side in (values[top::-1], values[top:])
    )
