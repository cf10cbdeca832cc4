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
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import gammaincc, gammainccinv, log_ndtr, logsumexp, ndtr, ndtri_exp
from scipy.stats import poisson

from ..._shared.typing import Array
from ..likelihood.counting.counts import Counts
from ..likelihood.likelihood import JointLikelihood
from .optimisation import climb

MU = 0  # its place among the parameters, which have no alpha here
BANDS = np.arange(-2.0, 3.0)  # the deviations of the background at which limits are expected
_MOST_ROUNDS = 60  # of doubling or halving, which span 18 decades
_CUBIC_ROUNDS = 2  # a smooth curve needs one or two after the guesses
_SUBDIVISIONS = 65  # of an interval, between which a cubic is as good as straight
_LEAST_LOG = -1e3  # stands for the log of a CLs of zero
_POISSON_TERMS = 200  # of a tail, which is over thirty deviations of a count of few events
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
        one = replace(likelihood, auxiliary=np.zeros((1, len(space.names))))
        return cls(one, *climb(one, space.centre[None], np.ones(len(space.names), bool)))

    def refit(self, terms: Sequence[Counts], auxiliary: Array, start: Array) -> "Fits":
        """Fit other data sets: each term's counts, and the auxiliary measurements (G, p)."""
        likelihood = replace(self.likelihood, terms=terms, auxiliary=auxiliary)
        starts = np.broadcast_to(start, auxiliary.shape)
        return Fits(likelihood, *climb(likelihood, starts, np.ones(auxiliary.shape[1], bool)))

    def corrected(self) -> "Fits":
        """Fit one data set again, with the simulation's noise as this fit mixes the samples."""
        likelihood = self.likelihood.corrected(self.best[0])
        return Fits(likelihood, *climb(likelihood, self.best, np.ones(self.best.shape[1], bool)))

    @property
    def terms(self) -> list[Counts]:
        return [term for term in self.likelihood.terms if isinstance(term, Counts)]

    def at_mu(self, mu: Array | float) -> tuple[Array, Array]:
        """Return the fits with mu fixed, and twice their loss in log L. A set may take many mu."""
        rows, mu = np.broadcast_arrays(np.arange(len(self.best)), mu)
        starts, nuisances = np.c_[mu, self.best[rows, 1:]], np.arange(self.best.shape[1]) > 0
        points, heights = climb(self.likelihood.take(rows), starts, nuisances)
        return points, 2 * (self.heights[rows] - heights).clip(0)

    def q0(self) -> Array:
        """Return 2 log L(mu^) / L(0) of each data set (equation 12)."""
        return self.at_mu(0.0)[1]

    def q_tilde(self, mu: Array | float) -> Array:
        """Return 2 log L(mu^) / L(mu) where mu^ < mu, and otherwise zero (equation 16)."""
        return self.at_mu(mu)[1] * (self.best[:, 0] < mu)

    def asimov(self, theta: Array) -> "Fits":
        """Return the Asimov data of a point, at which its constraints are centred too."""
        terms = [term.asimov(own) for term, own, _ in self.likelihood.terms_at(theta)]
        return self.refit(terms, self.likelihood.space.scores(theta[None]), theta)

    def error_of_mu(self, null: Array) -> float:
        """Return about the least mu that could be noticed: its error, plus half an event."""
        signal = self.likelihood.space.signal_and_background[0]
        return float(np.sqrt(self.likelihood.covariance(null)[0, 0]) + 0.5 / signal)

    def effective_events(self, null: Array, mu: float) -> float:
        """Return the number of events on which a test between mu and zero rests.

        The log likelihood ratio is the sum of the counts, weighted by w = log(nu / nu_0). It is as
        skewed as one Poisson count with the mean (sum nu w^2)^3 / (sum nu |w|^3)^2. The absolute
        value keeps skews of opposite signs from cancelling, as in the Berry-Esseen bound.

        The nuisances are held, and then fitted to mu, and the fewer events count. The latter gives
        a control region its weight. If fewer events were seen than even the background predicts,
        the test is decided further down, and the number falls in proportion.
        """
        observed, found = np.hstack([term.observed[0] for term in self.terms]), []
        for point in (np.r_[mu, null[1:]], self.at_mu(mu)[0][0]):
            without, nu, weights = self._weighted_counts(null, point)
            if weights.any():
                seen = min((observed @ weights**2) / (without @ weights**2), 1)
                nu = np.maximum(nu, (nu + without) / 2)  # a count that falls to zero still scatters
                found.append(seen * (nu @ weights**2) ** 3 / (nu @ weights**3) ** 2)
        return float(min(found))

    def spread_of_weights(self, null: Array, mu: float) -> float:
        """Return the relative deviation of those weights, each by its part in the variance.

        If it is near zero, the test rests on what amounts to one count, however many cells it has.
        """
        point = np.r_[mu, null[1:]]
        _, nu, weights = self._weighted_counts(null, point)
        deviations = weights / self.typical_weight(null, point) - 1
        return float(np.sqrt(np.average(deviations**2, weights=nu * weights**2)))

    def typical_weight(self, null: Array, point: Array) -> float:
        """Return the mean of those weights, each by its part in the variance, or one if none."""
        _, nu, weights = self._weighted_counts(null, point)
        return float(np.average(weights, weights=nu * weights**2)) if weights.any() else 1.0

    def _weighted_counts(self, null: Array, point: Array) -> tuple[Array, Array, Array]:
        """Return nu of all cells without the signal and at a point with it, and |w|."""
        points = np.array([null, point])
        without, nu = np.hstack(
            [term.means(own) for term, own, _ in self.likelihood.terms_at(points)]
        )
        return without, nu, np.abs(np.log(nu / without))


class LoneCount(NamedTuple):
    """A test that rests on one Poisson count with a known background, and is exact.

    Both q0 and q~ are then monotone in the count, so their tails are Poisson sums.
    """

    n: float
    signal: float  # at mu = 1
    background: float

    @classmethod
    def of(cls, fits: Fits) -> "LoneCount | None":
        """Return the count, or None if there are nuisances, or several counts with signal.

        A cell among others does not qualify, since the simulation leaves its background uncertain.
        """
        likelihood = fits.likelihood
        if len(likelihood.space.free_names) > 1:
            return None
        null = np.r_[0, fits.best[0, 1:]]
        found = []
        for term, own, places in likelihood.terms_at(null[None]):
            n_cells = term.observed.shape[1]
            slopes = term.jacobian(own)[0, :n_cells]
            signal = float(slopes[:, places == MU].sum())
            if signal and n_cells > 1:
                return None
            if signal:
                found.append(cls(term.observed.item(), signal, term.means(own).item()))
        return found[0] if len(found) == 1 else None

    def significance(self) -> float:
        """Return that of P(N >= n | b), or zero for a deficit."""
        # The terms of the sum fall by b / n or faster, and the log of its first cannot underflow.
        counts = self.n + np.arange(_POISSON_TERMS)
        log_p = logsumexp(poisson.logpmf(counts, self.background))
        return max(-float(ndtri_exp(min(log_p, 0))), 0.0) if self.n > self.background else 0.0

    def limits(self, level: float) -> Array:
        """Return the mu at which CLs = P(N <= n | mu s + b) / P(N <= n | b) is 1 - level.

        That is for the observed n, and then for the background's quantiles at the `BANDS`.
        """
        counts = np.r_[self.n, poisson.ppf(ndtr(BANDS), self.background)]
        # P(N <= n | nu) is the regularised upper incomplete gamma function Q(n + 1, nu).
        tails = (1 - level) * gammaincc(counts + 1, self.background)
        events = gammainccinv(counts + 1, tails) - self.background
        if tails[0] < np.finfo(float).tiny:
            events[0] = self._limit_in_a_deep_deficit(level)
        return events / self.signal

    def _limit_in_a_deep_deficit(self, level: float) -> float:
        """Return the observed limit in events, from logarithms of tails that would underflow."""
        counts = self.n - np.arange(_POISSON_TERMS)  # the terms fall by n / b or faster

        def log_tail(events: float) -> float:
            return float(logsumexp(poisson.logpmf(counts, self.background + events)))

        fall = -np.log1p(-level)
        goal = log_tail(0.0) - fall
        # Each event of signal lowers the log by at least 1 - n / b.
        enough = 2 * fall / (1 - self.n / self.background)
        return float(brentq(lambda events: log_tail(events) - goal, 0, enough))


def asymptotic_cls(observed: Fits, background: Fits, mu: Array) -> Array:
    """Return log CLs at each mu: the observed one, then those expected at the `BANDS`, (6, G).

    By equation 65, q~ is a function of a standard normal deviation x of the background alone. The
    Asimov data of the `background` give the distance to the signal, a = sqrt(q~ of those data):

        q~ = (a - x)^2 for 0 <= x <= a,    and a^2 - 2 a x for a deficit, x < 0.

    Solved for x, that gives CLs = Phi(x - a) / Phi(x).
    """
    q, distance = observed.q_tilde(mu), np.sqrt(background.q_tilde(mu)) + 1e-300
    x = np.where(q <= distance**2, distance - np.sqrt(q), (distance - q / distance) / 2)
    deviations = np.vstack([x, np.repeat(BANDS[:, None], len(mu), axis=1)])
    return log_ndtr(deviations - distance) - log_ndtr(deviations)


def crossings(
    log_cls: Callable[[Array], Array],
    guesses: Array,
    level: float,
    tolerance: float,
    narrowest: float,
    reach: float = _BOUNDLESS,
) -> Array:
    """Return the mu at which each of the curves (6, G) first falls to 1 - level.

    A monotone cubic through the values so far says where to look next. That ends once a curve is
    known within `tolerance` of its goal, or between two mu whose relative gap is below `narrowest`.
    An expected limit beyond `reach` times the guesses is infinite.
    """
    goal, mu, values = np.log1p(-level), np.zeros(1), np.zeros((1 + len(BANDS), 1))
    wanted, rows = np.unique(guesses), np.arange(len(values))
    for attempt in range(_MOST_ROUNDS):
        mu, order = np.unique(np.r_[mu, wanted], return_index=True)
        values = np.hstack([values, log_cls(wanted)])[:, order]
        crossed = (values < goal).any(1)
        if not crossed.all() and mu[-1] < reach * guesses.max():
            wanted = 2 * mu[-1:]
            continue
        if not crossed[0]:
            break
        after = (values < goal).argmax(1)
        low, high = mu[after - 1], mu[after]
        above, below = values[rows, after - 1], values[rows, after]
        found = np.full(len(values), np.inf)
        for i in np.flatnonzero(crossed):
            between = np.linspace(low[i], high[i], _SUBDIVISIONS)
            curve = PchipInterpolator(mu, values[i].clip(_LEAST_LOG))(between)
            found[i] = np.interp(-goal, -curve, between)
        is_far = np.minimum(above - goal, goal - below) > tolerance
        coarse = crossed & is_far & (high - low > narrowest * high)
        if not coarse.any():
            return found
        # A curve with steps could be approached from one side for ever, so later rounds halve.
        wanted = np.unique((found if attempt < _CUBIC_ROUNDS else (low + high) / 2)[coarse])
    raise ValueError(
        "No signal strength can be excluded, because a nuisance can mimic or remove any signal. "
        "Narrow its prior, or add a control region."
    )
