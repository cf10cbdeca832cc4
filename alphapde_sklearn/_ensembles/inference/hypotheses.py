"""Tests of mu at a fixed alpha, by the profile likelihood ratio.

Equations are those of Cowan, Cranmer, Gross and Vitells (2011). With mu^ >= 0 the best fit,

    q0 = 2 log L(mu^) / L(0)                                   (12)
    q~ = 2 log L(mu^) / L(mu) if mu^ < mu, and otherwise 0     (16)

Every likelihood here holds a data set for each point, so that many are fitted at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ..._shared.typing import Array
from ..likelihood.counting.counts import Counts
from ..likelihood.likelihood import JointLikelihood
from .optimisation import climb

BANDS = np.arange(-2.0, 3.0)  # the deviations of the background at which limits are expected
_MOST_ROUNDS = 60  # of doubling or halving, which span 18 decades
_BOUNDLESS = 1e6  # times a guess: only the cut-off of a prior that reaches zero sets such a limit


class Fits(NamedTuple):
    """A likelihood's data sets, each at its best fit. The first parameter is mu."""

    likelihood: JointLikelihood
    best: Array  # (G, p)
    heights: Array  # (G,)

    @classmethod
    def of(cls, likelihood: JointLikelihood) -> "Fits":
        """Fit the observed counts."""
        space = likelihood.space
        one = replace(likelihood, shifts=np.zeros((1, len(space.names))))
        return cls(one, *climb(one, space.centre[None], np.ones(len(space.names), bool)))

    def refit(self, counts: Sequence[Array], shifts: Array, start: Array) -> "Fits":
        """Fit other data sets: the counts (G, C) of each term, and the constraints' shifts."""
        terms = [replace(t, observed=n) for t, n in zip(self.terms, counts, strict=True)]
        likelihood = replace(self.likelihood, terms=terms, shifts=shifts)
        starts = np.broadcast_to(start, shifts.shape)
        return Fits(likelihood, *climb(likelihood, starts, np.ones(shifts.shape[1], bool)))

    @property
    def terms(self) -> list[Counts]:
        return [term for term in self.likelihood.terms if isinstance(term, Counts)]

    def at_mu(self, mu: Array | float) -> tuple[Array, Array]:
        """Return the fits with mu fixed, and twice their loss in log L. A set may take many mu."""
        rows, mu = np.broadcast_arrays(np.arange(len(self.best)), mu)
        starts, nuisances = np.c_[mu, self.best[rows, 1:]], np.arange(self.best.shape[1]) > 0
        points, heights = climb(self.likelihood.take(rows), starts, nuisances)
        return points, 2 * (self.heights[rows] - heights).clip(0)

    def q_tilde(self, mu: Array | float) -> Array:
        return self.at_mu(mu)[1] * (self.best[:, 0] < mu)

    def asimov(self, theta: Array) -> "Fits":
        """Return the Asimov data of a point, at which its constraints are centred too.

        The simulation is taken to be right: each of its factors gamma is one.
        """
        counts = [term.means(own) for term, own, _ in self.likelihood.own(theta[None])]
        space = self.likelihood.space
        return self.refit(counts, space.shifts_to(theta, space.medians[None]), theta)

    def error_of_mu(self, null: Array) -> float:
        """Return about the least mu that could be noticed: its error, plus half an event."""
        signal = self.likelihood.space.signal_and_background[0]
        return float(np.sqrt(self.likelihood.covariance(null)[0, 0]) + 0.5 / signal)

    def effective_events(self, null: Array, mu: float) -> float:
        """Return the number of events on which a test between mu and zero rests.

        The log likelihood ratio is the sum of the counts, weighted by w = log(nu / nu_0). It is as
        skewed as one Poisson count with the mean (sum nu w^2)^3 / (sum nu w^3)^2.
        """
        points = np.array([null, np.r_[mu, null[1:]]])
        without, nu = np.hstack([term.means(own) for term, own, _ in self.likelihood.own(points)])
        weights = np.abs(np.log(nu / without))
        return float((nu @ weights**2) ** 3 / (nu @ weights**3) ** 2)


def asymptotic_cls(observed: Fits, background: Fits, mu: Array) -> Array:
    """Return log CLs at each mu: the observed one, then those expected at the `BANDS`, (6, G).

    By equation 65, q~ is a function of a standard normal deviation x of the background alone. The
    Asimov data of the `background` give the distance to the signal.
    """
    q, distance = observed.q_tilde(mu), np.sqrt(background.q_tilde(mu)) + 1e-300
    x = np.where(q <= distance**2, distance - np.sqrt(q), (distance - q / distance) / 2)
    deviations = np.vstack([x, np.repeat(BANDS[:, None], len(mu), axis=1)])
    return log_ndtr(deviations - distance) - log_ndtr(deviations)


def crossings(
    log_cls: Callable[[Array], Array], guesses: Array, level: float, fall: float, narrowest: float
) -> Array:
    """Return the mu at which each of the curves (6, G) first falls to 1 - level.

    An interval is halved until its curve falls by less than `fall`, or its relative width
    is below `narrowest`. An expected limit that does not exist is infinite.
    """
    goal, mu, values = np.log1p(-level), np.zeros(1), np.zeros((1 + len(BANDS), 1))
    wanted, rows = np.unique(guesses), np.arange(len(values))
    for _ in range(_MOST_ROUNDS):
        mu, order = np.unique(np.r_[mu, wanted], return_index=True)
        values = np.hstack([values, log_cls(wanted)])[:, order]
        crossed = (values < goal).any(1)
        if not crossed.all() and mu[-1] < _BOUNDLESS * guesses.max():
            wanted = 2 * mu[-1:]
            continue
        if not crossed[0]:
            break
        after = (values < goal).argmax(1)
        low, high = mu[after - 1], mu[after]
        above, below = values[rows, after - 1], values[rows, after]
        coarse = crossed & (above - below > fall) & (high - low > narrowest * high)
        if not coarse.any():
            share = (above - goal) / np.where(crossed, above - below, 1)
            return np.where(crossed, low + (high - low) * share, np.inf)
        wanted = np.unique((low + high)[coarse] / 2)
    raise ValueError(
        "No signal strength can be excluded, because a nuisance can mimic or remove any signal. "
        "Narrow its prior, or add a control region."
    )
