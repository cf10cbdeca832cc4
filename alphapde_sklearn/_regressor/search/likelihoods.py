"""Where the search deals in likelihoods, and not in the simulation's own posterior.

A simulation at a few values of a parameter will be asked about those in between (Appendix B). So
under a prior whole values are held out, and the score is the posterior under a flat prior.

A simulation that is flat between its bounds has a known prior, which need not be learnt.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import kstwobign, qmc

from ..._densities.posterior.source import DensitySource
from ..._shared.inputs.events import Events
from ..._shared.statistics import effective_size, spacings
from ..._shared.typing import Array, Index
from ..options import Options

_MOST_VALUES = 30  # of a parameter. A finer grid is held out by values anyway, as related events.
_HELD_OUT = 1000  # events in all; each is asked about every rival
_RIVALS = 64  # values of the parameters, whose mean likelihood stands for the evidence
_FALSE_REJECTIONS = 0.01  # the chance that Kolmogorov's test calls a flat simulation uneven


def splits_by_value(
    events: Events, n_folds: int, rng: np.random.Generator
) -> list[tuple[Index, Index]]:
    """Return splits that each hold out an inner value of a coarse parameter, if there is one."""
    choices = []
    for j in np.flatnonzero(spacings(events.y)):
        values = np.unique(events.y[:, j])
        choices += [(j, value) for value in values[1:-1] if len(values) <= _MOST_VALUES]
    chosen = rng.permutation(len(choices))[:n_folds]
    masks = [events.y[:, choices[i][0]] == choices[i][1] for i in chosen]
    tests = [rng.permutation(np.flatnonzero(mask))[: _HELD_OUT // len(masks)] for mask in masks]
    return [(np.flatnonzero(~mask), np.sort(test)) for mask, test in zip(masks, tests, strict=True)]


def flat_range(events: Events, options: Options) -> tuple[float, float] | None:
    """Return the bounds of a single parameter, if its simulated values are flat between them."""
    if events.y.shape[1] > 1 or options.prior or options.edges or spacings(events.y).any():
        return None
    low, high = options.low.item(), options.high.item()
    if np.isinf(high - low) or options.scales.log.any() or options.scales.circles:
        return None
    # The largest gap between the events' distribution function and the flat one.
    order = np.argsort(events.y[:, 0])
    flat_levels = (events.y[order, 0] - low) / (high - low)
    distance = np.abs(np.cumsum(events.weights[order]) - flat_levels).max()
    p_value = kstwobign.sf(distance * np.sqrt(effective_size(events.weights)))
    return (low, high) if p_value > _FALSE_REJECTIONS else None


def flat_log_posteriors(source: DensitySource, u: Array, y: Array, simulated: Array) -> Array:
    """Return log p(x | y) - log of its integral over the `simulated` range (2, k), (n,)."""
    low, high = source.inner(simulated)
    rivals = low + (high - low) * qmc.Sobol(len(low), seed=0).random(_RIVALS)
    at_truth = source.log_likelihood(u, y, len(u))
    # The true value counts among them, so a peak between the rivals cannot score without limit.
    table = np.column_stack([at_truth, source.inner_likelihood_grid(u, rivals, len(u))])
    log_volume = np.log(np.where(high > low, high - low, 1.0)).sum()
    jacobians = source.boundary.log_jacobian(source.inner(y))
    return at_truth - logsumexp(table, axis=1, b=1 / table.shape[1]) - log_volume + jacobians
