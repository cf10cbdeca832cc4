"""Under a prior, judge a candidate by its likelihood at values that it was not trained on.

A simulation at a few values of a parameter will be asked about those in between (Appendix B). So
whole values are held out, and the score is the posterior under a flat prior.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

from ..._densities.posterior.source import DensitySource
from ..._shared.inputs.events import Events
from ..._shared.statistics import spacings
from ..._shared.typing import Array, Index

_MOST_VALUES = 30  # of a parameter. A finer grid is held out by values anyway, as related events.
_HELD_OUT = 1000  # events in all; each is asked about every rival
_RIVALS = 64  # values of the parameters, whose mean likelihood stands for the evidence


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


def flat_log_posteriors(source: DensitySource, u: Array, y: Array, simulated: Array) -> Array:
    """Return log p(x | y) - log of its integral over the `simulated` range (2, k), (n,)."""
    low, high = source.inner(simulated)
    rivals = low + (high - low) * qmc.Sobol(len(low), seed=0).random(_RIVALS)
    own = source.log_likelihood(u, y, len(u))
    # The true value counts among them, so a peak between the rivals cannot score without limit.
    table = np.column_stack([own, source.inner_likelihood_grid(u, rivals, len(u))])
    log_volume = np.log(np.where(high > low, high - low, 1.0)).sum()
    jacobians = source.boundary.log_jacobian(source.inner(y))
    return own - logsumexp(table, axis=1, b=1 / table.shape[1]) - log_volume + jacobians
