"""The distributions of q0 and q~ from toys: data sets drawn from the fitted model.

Each toy draws its counts, the simulation's noise, and the measurements behind the constraints. The
nuisances are those that fit the observed data best under the hypothesis. The simulation's
factors gamma are drawn about one, and not about their fitted values.
"""

from functools import partial

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from ..._densities.sums.tiles import blocks
from ..._shared.runtime.parallel import Runner
from ..._shared.typing import Array
from .hypotheses import BANDS, Fits

_TOYS_PER_TASK = 1000  # fitted together, at about the cost of ten alone
_TIED = 1e-4  # values of q this close are the same counts, fitted from other starts


def _drawn(fits: Fits, theta: Array, count: int, rng: np.random.Generator) -> Fits:
    space = fits.likelihood.space
    values = rng.standard_normal((count, len(theta)))
    for i in np.flatnonzero(space.is_yield).tolist():
        values[:, i] = space.quantiles(i, ndtr(values[:, i]))
    counts = [term.draw(own, count, rng) for term, own, _ in fits.likelihood.own(theta)]
    return fits.refit(counts, space.shifts_to(theta, values), theta)


def _log_probability(fits: Fits, theta: Array) -> Array:
    """Return the density with which `_drawn` gives each data set at a point."""
    space, shifts = fits.likelihood.space, fits.likelihood.shifts
    assert shifts is not None
    total = -((theta + shifts)[:, space.is_source] ** 2).sum(1) / 2
    for i in np.flatnonzero(space.is_yield).tolist():
        values = theta[i] * np.exp(shifts[:, i])
        # The shifts are logarithms, whose density has the Jacobian `values`.
        total += np.maximum(space.given[i].logpdf(values), -1e6) + np.log(values)
    return sum((term.log_probability(own) for term, own, _ in fits.likelihood.own(theta)), total)


def _q0(observed: Fits, null: Array, seed: int, part: slice) -> Array:
    rng = np.random.default_rng([seed, part.start])
    return _drawn(observed, null, part.stop - part.start, rng).at_mu(0.0)[1]


def toy_p_value(observed: Fits, n_toys: int, seed: int, runner: Runner) -> float:
    """Return the share of background-only toys that are as signal-like as the data."""
    (null,), (q0,) = observed.at_mu(0.0)
    parts = list(blocks(n_toys, _TOYS_PER_TASK))
    found = runner.map(partial(_q0, observed, null, seed), parts, "toys", "processes")
    if not (count := np.count_nonzero(np.concatenate(found) >= q0 - _TIED)):
        raise ValueError(
            f"None of {n_toys} toys is as signal-like as the data, so the significance is higher "
            f"than they can reach. The asymptotic formula gives {np.sqrt(q0):.2f}, which takes "
            f"about {10 / max(ndtr(-np.sqrt(q0)), 1e-300):.1g} toys. Pass more, or n_toys=0."
        )
    return (count + 1) / (n_toys + 1)


def _q_and_log_ratio(fits: Fits, null: Array, point: Array) -> Array:
    """Return q~ of each data set, and the log of how much likelier it is with the signal."""
    ratios = _log_probability(fits, point) - _log_probability(fits, null)
    return np.array([fits.q_tilde(point[0]), ratios])


def _toys_of_both(observed: Fits, null: Array, seed: int, task: tuple[Array, slice]) -> Array:
    point, part = task
    rng, count = np.random.default_rng([seed, part.start]), part.stop - part.start
    return np.hstack(
        [_q_and_log_ratio(_drawn(observed, at, count, rng), null, point) for at in (null, point)]
    )


def toy_cls(observed: Fits, n_toys: int, seed: int, runner: Runner, mu: Array) -> Array:
    """Return log CLs at each mu: the observed one, then those expected at the `BANDS`, (6, G).

    The toys of both hypotheses serve both tails, weighted by their probabilities (multiple
    importance sampling). With r the log ratio of those, a toy weighs 1 / (1 + exp(r)) for the
    background and 1 / (1 + exp(-r)) for the signal. The data count as one more toy, so that no
    tail is empty.
    """
    null, points = observed.at_mu(0.0)[0][0], observed.at_mu(mu)[0]
    parts = list(blocks(n_toys, _TOYS_PER_TASK))
    tasks = [(point, part) for point in points for part in parts]
    results = runner.map(partial(_toys_of_both, observed, null, seed), tasks, "toys", "processes")
    found = []
    for i, point in enumerate(points):
        own = results[i * len(parts) : (i + 1) * len(parts)]
        q, ratios = np.hstack([_q_and_log_ratio(observed, null, point), *own])
        order = np.argsort(-q)
        tails = np.cumsum(expit(-ratios[order]))
        quantiles = q[order][np.searchsorted(tails, ndtr(BANDS) * tails[-1])]
        beyond = q >= np.r_[q[0], quantiles][:, None] - _TIED
        with_signal, without = (
            logsumexp(-np.logaddexp(0, sign * ratios), 1, beyond) for sign in (-1, 1)
        )
        found.append(with_signal - without)
    return np.transpose(found)
