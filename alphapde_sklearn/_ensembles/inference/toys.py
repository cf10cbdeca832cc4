"""The distributions of q0 and q~ from toys: data sets drawn from the fitted model.

Each toy draws its counts, the simulation's noise, and the auxiliary measurements of the
constraints. The nuisances are those that fit the observed data best under the hypothesis. The
simulation's factors gamma are drawn about one, and not about their fitted values.

With a background that a few events of a control region measure, such a test keeps its nominal rate
of false alarms. The conditional binomial test gives less significance, because its rate is lower.

Toys are drawn with and without signal, and both serve both hypotheses, weighted by their
probabilities (the balance heuristic of Veach and Guibas 1995). With r the log ratio of those, a toy
weighs 1 / (1 + exp(r)) without the signal, and 1 / (1 + exp(-r)) with it. So a few thousand toys
reach any tail. The data count as one more toy, so that no tail is empty.

An exact test counts the data's own number of events in its tail. Toys with the same counts differ
in q by their auxiliary measurements, however little those matter, and half of them would be lost.
So a toy is also in the tail if its counts favour the signal just as much as the data's do, and its
auxiliary measurements differ by less than one event's worth. A nuisance that is worth many events
leaves no steps in q, and then hardly any toy is such a tie.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp, ndtr, ndtri_exp

from ..._densities.sums.tiles import blocks
from ..._shared.runtime.parallel import Runner
from ..._shared.typing import Array, Index, Mask
from .hypotheses import BANDS, Fits

_TOYS_PER_TASK = 1000  # fitted together, at about the cost of ten alone
_TIED = 1e-4  # values of q this close are the same counts, fitted from other starts
_SAME_COUNTS = 0.02  # of what one event adds to r; counts that differ in an event are further apart
_PATIENCE = 10.0  # seconds that a test may take without showing its progress


class Toys:
    """So many toys of each hypothesis, for one observed data set."""

    def __init__(self, observed: Fits, count: int, seed: int, runner: Runner) -> None:
        self.observed, self.count, self.seed, self.runner = observed, count, seed, runner
        self.null = observed.at_mu(0.0)[0][0]
        self.parts = list(blocks(count, _TOYS_PER_TASK))
        self.start = time.monotonic()
        self.background = self._map(partial(_drawn, observed, self.null, seed), self.parts)

    def significance(self) -> float:
        """Return that of the chance that background alone gives as high a q0, or zero."""
        best = self.observed.best[0]
        ((q, ratios, *in_events),) = self._tested(best[None], discovery=True)
        (beyond,) = _tails(q, in_events, np.zeros(1, np.intp))
        log_p = logsumexp(log_expit(-ratios[beyond])) - logsumexp(log_expit(-ratios))
        return max(-float(ndtri_exp(min(log_p, 0))), 0.0)

    def log_cls(self, mu: Array) -> Array:
        """Return log CLs at each mu: the observed one, then those at the `BANDS`, (6, G).

        CLs = P(q~ >= q | mu) / P(q~ >= q | 0)   (Read 2002)
        """
        found = []
        for q, ratios, *in_events in self._tested(self.observed.at_mu(mu)[0], discovery=False):
            order = np.argsort(-q)
            tails = np.cumsum(np.exp(log_expit(-ratios[order])))
            at_bands = order[np.searchsorted(tails, ndtr(BANDS) * tails[-1])]
            beyond = _tails(q, in_events, np.r_[0, at_bands])
            with_signal, without = (
                logsumexp(log_expit(r), 1, beyond) for r in (ratios[None], -ratios[None])
            )
            found.append(with_signal - without)
        return np.transpose(found)

    def _tested(self, points: Array, discovery: bool) -> list[Array]:
        """Return the `_statistics` of the data and then of all toys, for a signal at each point."""
        tasks = [
            (point, part, background)
            for point in points
            for part, background in zip(self.parts, self.background, strict=True)
        ]
        results = self._map(partial(_both, self.observed, self.null, self.seed, discovery), tasks)
        size, found = len(self.parts), []
        for i, point in enumerate(points):
            data = _statistics(self.observed, self.null, point, discovery)
            found.append(np.hstack([data, *results[i * size : (i + 1) * size]]))
        return found

    def _map(self, function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """Run tasks. The first one tells whether the test takes long enough to show progress."""
        before = time.monotonic()
        first = function(tasks[0])
        foreseen = before - self.start + len(tasks) * (time.monotonic() - before)
        runner = replace(self.runner, verbose=self.runner.verbose or foreseen > _PATIENCE)
        return [first, *(runner.map(function, tasks[1:], "toys", "processes") if tasks[1:] else ())]


def _drawn(observed: Fits, theta: Array, seed: int, part: slice) -> Fits:
    """Return some toys at a point, fitted. Their auxiliary errors are the same at every point."""
    rng, count = np.random.default_rng([seed, part.start]), part.stop - part.start
    space = observed.likelihood.space
    errors = rng.standard_normal((count, len(theta))) * space.is_constrained
    terms = [
        replace(term, observed=term.draw(own, count, rng))
        for term, own, _ in observed.likelihood.terms_at(theta)
    ]
    return observed.refit(terms, space.scores(theta[None]) + errors, theta)


def _log_probabilities(fits: Fits, theta: Array) -> Array:
    """Return the log densities (2, G) with which `_drawn` gives the counts and the auxiliaries."""
    likelihood = fits.likelihood
    counts = sum(term.log_probability(at) for term, at, _ in likelihood.terms_at(theta))
    return np.array([counts, -(likelihood.constraint_residuals(theta[None]) ** 2).sum(1) / 2])


def _statistics(fits: Fits, null: Array, point: Array, discovery: bool) -> Array:
    """Return four rows for the data sets, (4, G).

    They are q0 or q~; r, the log of how much likelier a set is with the signal at a point; and the
    parts of r from the counts and from the auxiliaries, in units of what a typical event adds.
    """
    parts = _log_probabilities(fits, point) - _log_probabilities(fits, null)
    q = fits.q0() if discovery else fits.q_tilde(point[0])
    return np.vstack([q, parts.sum(0), parts / fits.typical_weight(null, point)])


def _tails(q: Array, in_events: Sequence[Array], observed: Index) -> Mask:
    """Return which data sets are as extreme as each of some `observed` ones, (O, n)."""
    counts, auxiliaries = in_events
    is_tied = np.abs(counts - counts[observed, None]) < _SAME_COUNTS
    is_tied &= np.abs(auxiliaries - auxiliaries[observed, None]) < 1
    return np.asarray((q >= q[observed, None] - _TIED) | is_tied)


def _both(
    observed: Fits, null: Array, seed: int, discovery: bool, task: tuple[Array, slice, Fits]
) -> Array:
    """Return those of some toys of background, and of as many with the signal at a point."""
    point, part, background = task
    signal = _drawn(observed, point, seed + 1, part)
    return np.hstack([_statistics(f, null, point, discovery) for f in (background, signal)])
