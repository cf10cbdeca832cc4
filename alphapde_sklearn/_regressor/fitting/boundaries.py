"""Choose how each parameter keeps to its bounds. The first row that applies to it decides.

=========================================== ===========================================
Parameter                                   Treatment
=========================================== ===========================================
Periodic                                    `Folding` wraps it
No finite bound on its scale, or a prior    None
On a ridge that meets a bound               `Chain` bounces it back along the ridge
At most `MOST_FOLDED` are left             `Folding` mirrors it
Logarithmic, which takes no second map      `Chain` bounces it
Any other                                   `Mapping` stretches its range to a line
=========================================== ===========================================
"""

from dataclasses import replace

import numpy as np

from ..._densities.kernels.whitening import Frame
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.bounds.chain import Chain
from ..._densities.posterior.bounds.folding import Folding
from ..._densities.posterior.bounds.mapping import Mapping
from ..._shared.inputs.parameters import Scales
from ..._shared.typing import Array, Mask
from ..options import Options

# A folded density has 3^k mirror images to add up, so beyond this many parameters we map.
MOST_FOLDED = 3
# A parameter lies on a ridge if, at a given x, the others leave less than this of its variance.
_TIED = 0.04
_REACH = 3.0  # widths of a posterior; a bound this far from every event touches no ridge
_OPEN, _POSITIVE = np.array([[-np.inf], [np.inf]]), np.array([[0.0], [np.inf]])


def choose_boundary(options: Options, x: Array, y: Array, weights: Array) -> Boundary:
    """Return the boundary for events (N, d1) and (N, k)."""
    scales, k = options.scales, y.shape[1]
    log, periodic = scales.log, scales.period > 0
    # Under a prior the likelihood is a ratio, which does not sag; bounds only cut the prior.
    bounds = np.where(periodic | (not options.prior), [options.low, options.high], _OPEN)
    bounds = np.where(log, bounds.clip(0), bounds)
    ends = scales.straight_bounds(bounds)  # the same, on each parameter's scale
    walls = np.isfinite(ends).any(0) & ~periodic

    bounced: Mask = np.zeros(k, bool)
    ridge: Array = np.eye(k)
    # A mirror would turn a ridge, and a map would bend it.
    if k > 1 and walls.any() and not options.mirrors:
        tied, ridge = _ridge(x, scales.straight(y), weights, np.where(walls, ends, _OPEN))
        bounced = walls & tied
    if ((walls & log & ~bounced) | periodic).sum() > MOST_FOLDED:
        bounced |= walls & log
    too_many = ((walls & ~bounced) | periodic).sum() > MOST_FOLDED
    mapped = walls & ~bounced & ~log & too_many

    # Build the simplest boundary that has all the treatments chosen above.
    low, high = np.where(bounced | mapped, _OPEN, ends)
    folding = Folding(low, high, _circular_means(scales, y, weights))
    if not (log | bounced | mapped).any():
        return folding
    low, high = np.where(mapped, bounds, np.where(log, _POSITIVE, _OPEN))
    mapping = Mapping.around(low, high, y)
    if not (log | bounced | periodic).any():
        return mapping
    mapping = replace(mapping, low=np.where(log, 0.0, mapping.low))  # even if zero is far away
    moves = bounced | ~walls  # the others keep to their bounds by themselves
    ridge = ridge * np.outer(moves, moves)
    return Chain(bounds[0], bounds[1], mapping, folding, log, np.where(bounced, ends, _OPEN), ridge)


def on_a_ridge(factor: Array) -> Mask:
    """Return the parameters that the others nearly fix, from a root of their covariance given x."""
    # 1 - R^2 of each on the others is one over the diagonal of the inverse correlation matrix.
    stds = np.linalg.norm(factor, axis=1)
    unexplained = 1 / (np.linalg.inv(factor / stds[:, None]) ** 2).sum(0)
    return unexplained < _TIED


def _ridge(x: Array, z: Array, weights: Array, ends: Array) -> tuple[Mask, Array]:
    """Return the parameters on a ridge that meets a bound, and the covariance of all, given x."""
    factor = Frame.of(x, z, weights).y_factor
    tied, stds = on_a_ridge(factor), np.linalg.norm(factor, axis=1)
    touched = np.minimum(z - ends[0], ends[1] - z).min(0) < _REACH * stds
    # If one tied parameter touches a bound then all bounce, since ridges are not told apart.
    return tied & (tied & touched).any(), factor @ factor.T


def _circular_means(scales: Scales, y: Array, weights: Array) -> dict[int, float]:
    """Kernels stand in the turn about this mean, which has the fewest events at its ends."""
    means = {}
    for j in scales.circles:
        start, period = scales.start[j], scales.period[j]
        phase = np.angle(weights @ np.exp(2j * np.pi * (y[:, j] - start) / period))
        means[j] = float(start + phase / (2 * np.pi) % 1 * period)
    return means
