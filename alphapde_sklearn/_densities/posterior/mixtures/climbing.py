"""Newton's method in a trust region, for many climbs on log densities at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index, Mask
from ...sums.gaussians import invert_lower, transposed
from ..bounds.boundary import Tilt

_MOST_STEPS = 200
_FLATTEST = 1e-4  # of a kernel's curvature; it keeps a step on a plateau finite
_SAME_PEAK = 0.5  # kernel widths; two peaks this close have nearly equal heights


class Derivatives(NamedTuple):
    """A mixture's log density at n points in k dimensions, to second order."""

    value: Array  # (n,)
    gradient: Array  # (n, k)
    curvature: Array  # (n, k, k): minus the Hessian
    metric: Array  # (n, k, k): the mean precision of the kernels there, which measures steps


def climb(
    derivatives: Callable[[Index, Array], Derivatives],
    rows: Index,
    starts: Array,
    tilt: Tilt | None,
    precision: float,
    fold: Callable[[Array], Array] = np.asarray,
) -> tuple[Array, Array]:
    """Return the peaks (n, k) that climbs from the starts reach, and the log densities there.

    Climb i is on the density of `rows[i]`, and the rows do not decrease. A climb ends after a step
    shorter than `precision` kernel widths. It is given up, with a value of -inf, when it heads for
    the same place as a higher one. `fold` takes a point to its image inside the bounds.
    """

    def allowed(points: Array) -> Array:
        return fold(points if tilt is None else np.clip(points, tilt.low, tilt.high))

    trials = allowed(starts.copy())
    best, values = trials.copy(), np.full(len(rows), -np.inf)
    steps, radii = np.zeros(starts.shape), np.ones(len(rows))
    rivals, active = _climbs_of_the_same_row(rows), np.arange(len(rows))
    for _ in range(_MOST_STEPS):
        here = derivatives(rows[active], trials[active])
        if tilt is not None:
            here = _tilted(here, trials[active], tilt)
        step, length = newton_step(here, radii[active])

        # A trial that is no lower is accepted. Otherwise a quarter of the last step is tried.
        accepted = here.value >= values[active] - 1e-12 * (1 + np.abs(here.value))
        moved, failed = active[accepted], active[~accepted]
        best[moved], values[moved] = trials[moved], here.value[accepted]
        steps[moved], radii[moved] = step[accepted], np.minimum(2 * radii[moved], 1.0)
        steps[failed], radii[failed] = steps[failed] / 4, radii[failed] / 4
        trials[active] = allowed(best[active] + steps[active])

        arrived = accepted & (length < precision)
        best[active[arrived]] = trials[active[arrived]]
        going = ~arrived & (radii[active] > precision)
        if rivals.shape[1] > 1:
            following = _follows_another(trials, values, active, rivals[active], here.metric)
            values[active[following]] = -np.inf
            going &= ~following
        active = active[going]
        if not len(active):
            break
    return best, values


def newton_step(here: Derivatives, radius: Array) -> tuple[Array, Array]:
    """Return an uphill step of at most `radius` kernel widths, and its length before that cap.

    It is Newton's step with the absolute eigenvalues of the curvature, so it leaves a saddle.
    """
    _, gradient, curvature, metric = here
    if gradient.shape[1] == 1:
        step = gradient[:, 0] / np.maximum(np.abs(curvature), _FLATTEST * metric)[:, 0, 0]
        length = np.abs(step) * np.sqrt(metric[:, 0, 0])
        return (step * radius / np.maximum(length, radius))[:, None], length
    # In this basis the metric is the identity, and the curvature is diagonal.
    jitter = 1 + 1e-13 * np.eye(gradient.shape[1])  # for a metric that is singular to rounding
    whitener = invert_lower(np.linalg.cholesky(metric * jitter))
    eigenvalues, eigenvectors = np.linalg.eigh(whitener @ curvature @ transposed(whitener))
    basis = transposed(whitener) @ eigenvectors
    along = np.einsum("nij,ni->nj", basis, gradient) / np.maximum(np.abs(eigenvalues), _FLATTEST)
    length = np.linalg.norm(along, axis=1)
    along *= (radius / np.maximum(length, radius))[:, None]
    return np.einsum("nij,nj->ni", basis, along), length


def _tilted(here: Derivatives, points: Array, tilt: Tilt) -> Derivatives:
    """Add the tilt, and hold the axes on which a point presses against the tilt's box."""
    gradient = here.gradient + tilt.curvature * points + tilt.slope
    curvature = here.curvature - np.diag(tilt.curvature)
    held = np.where(gradient > 0, points >= tilt.high, points <= tilt.low)
    coupled = ~(held[:, None] | held[..., None]) | np.eye(points.shape[1], dtype=bool)
    value = here.value + tilt(points)
    return Derivatives(value, gradient * ~held, curvature * coupled, here.metric * coupled)


def _climbs_of_the_same_row(rows: Index) -> Index:
    """Return for each climb those of its row, (n, most), with the last one repeated to fill up."""
    first, end = rows.searchsorted(rows), rows.searchsorted(rows, side="right")
    return np.minimum(first[:, None] + np.arange((end - first).max()), end[:, None] - 1)


def _follows_another(
    trials: Array, values: Array, climbs: Index, rivals: Index, metric: Array
) -> Mask:
    """Return which climbs go next to where a higher one of their rivals goes."""
    offsets = trials.take(rivals, axis=0) - trials[climbs, None]
    squares = np.einsum("nck,nck->nc", offsets @ metric, offsets)
    return np.asarray(((squares < _SAME_PEAK**2) & (values[rivals] > values[climbs, None])).any(1))
