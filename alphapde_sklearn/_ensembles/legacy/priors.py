"""A stored analysis's prior on the product grids of its tables."""

from collections.abc import Sequence

from ..._densities.posterior.tables.interpolation import resample
from ..._densities.sums.grid import grid_points
from ..._shared.inputs.priors import Prior
from ..._shared.typing import Array
from ..likelihood.priors import KernelPrior, SmoothPrior


def log_prior_on(prior: Prior | KernelPrior | SmoothPrior, axes: Sequence[Array]) -> Array:
    """Return the log density on a product of axes, (G_1, ..., G_k)."""
    if isinstance(prior, Prior):
        return prior.on_axes(list(axes))
    if isinstance(prior, KernelPrior):
        return prior.logpdf(grid_points(list(axes))).reshape(*map(len, axes))
    values = prior.values
    for j, (knots, points) in enumerate(zip(prior.axes, axes, strict=True)):
        values = resample(values, j, knots, points)
    return values
