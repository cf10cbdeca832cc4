"""Profile the nuisances at the many points of a posterior, from climbs at a few.

Near a peak the profiled log likelihood is smooth: a parabola, if the likelihood is normal. So the
nuisances are climbed to at some anchors, and a polynomial through those serves everywhere else.

The polynomial has far fewer terms than there are anchors, so the anchors also test it. If it misses
any, a higher degree is tried on more anchors. If that misses too, as it does across the kink of a
dominant lopsided source, or if there are several peaks, every point gets a climb of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from ...._shared.typing import Array, Mask
from ...templates.density.basis import Dictionary
from ..optimisation import NEGLIGIBLE, Maximum, profile

_RADIUS = 6.5  # errors from the peak, within which the anchors lie; a normal has fallen by 21
# Of the polynomial, tried in turn, by the number of parameters. More parameters get only a cubic.
_DEGREES = {2: (4, 6), 3: (4, 6)}
_ANCHORS_PER_TERM, _FEWEST_PER_TERM = 3, 2  # the latter must be left apart by the limits
# In log L at the peak; at a depth d below it, 1 + d times this is allowed. The simulation's noise
# leaves ripples of about this size in a profile. Misses of changing sign average out, and move the
# posterior's moments by a few thousandths of its width.
_TOLERANCE = 0.02
_ANCHORED = _TOLERANCE / 10  # the gain in log L that the climb to an anchor may leave
_TABULATED = 1e-5  # the same for a point of the posterior, a tenth of its quadrature's error
_QUICK = 1000  # events times nuisances, below which a climb at every point is quick enough
_OUTERMOST = 0.95  # of `_RADIUS`; the anchors crowd there, and a fifth of them lie beyond
_DEEP = 12.0  # a depth at the outermost anchors that shows the posterior to end within them


def profiled_log_density(fit: Maximum, points: Array, smooth: "SmoothProfile | None") -> Array:
    """Return log L, less its peak, at points (G, d) of the parameters that are not profiled."""
    is_profiled = fit.likelihood.space.is_profiled
    theta = np.tile(fit.peaks[0], (len(points), 1))
    theta[:, ~is_profiled] = points
    found: Array = np.empty(len(points))
    is_unknown: Mask = np.ones(len(points), bool)
    if smooth is not None:
        found, is_unknown = smooth.log_density(theta)
    if is_unknown.any():
        found[is_unknown] = profile(fit, theta[is_unknown], is_profiled, fit.heights[0], _TABULATED)
    return found - fit.heights[0]


@dataclass(frozen=True, eq=False)
class SmoothProfile:
    """The profiled log L of d parameters: their log prior, which may be rough, and a polynomial."""

    fit: Maximum
    whitener: Array  # (d, d): turns offsets from the peak into units of `_RADIUS` errors
    terms: Dictionary
    coefficients: Array  # (T,)
    ends_within: bool  # whether the posterior ends within the anchors

    @classmethod
    def of(cls, fit: Maximum) -> "SmoothProfile | None":
        """Return the profile, or None if no polynomial is needed or none fits."""
        space = fit.likelihood.space
        n_events = sum(len(channel.events.X) for channel in fit.likelihood.channels)
        n_nuisances = (space.is_profiled & ~space.is_fixed).sum()
        if len(fit.peaks) > 1 or n_events * n_nuisances < _QUICK:
            return None
        d = int((~space.is_profiled).sum())
        if d == 1:  # its table has hardly more points than a polynomial needs anchors
            return None
        peak, kept = fit.peaks[0], ~space.is_profiled
        factor = _RADIUS * np.linalg.cholesky(fit.likelihood.covariance(peak)[np.ix_(kept, kept)])
        anchors, heights = peak[None], fit.heights[:1]
        for attempt, degree in enumerate(_DEGREES.get(d, (3,))):
            terms = Dictionary.polynomials(d, degree)
            count = _ANCHORS_PER_TERM * len(terms) - len(anchors) + 1
            more = _anchors(fit, factor, count, seed=attempt)
            anchors = np.vstack([anchors, more])
            if len(anchors) < _FEWEST_PER_TERM * len(terms):
                return None
            climbed = profile(fit, more, space.is_profiled, fit.heights[0], _ANCHORED)
            heights = np.r_[heights, climbed]
            if smooth := cls._fitted(fit, terms, factor, anchors, heights):
                return smooth
        return None

    @classmethod
    def _fitted(
        cls, fit: Maximum, terms: Dictionary, factor: Array, anchors: Array, heights: Array
    ) -> "SmoothProfile | None":
        """Return the profile in these terms, or None if it misses the height of an anchor."""
        space, peak = fit.likelihood.space, fit.peaks[0]
        kept = ~space.is_profiled
        whitener = np.linalg.inv(factor)
        offsets = (anchors - peak)[:, kept] @ whitener.T
        depths = (fit.heights[0] - heights).clip(0)
        # A negligible height is only a lower bound, and hardly counts.
        allowed = np.where(depths < NEGLIGIBLE, _TOLERANCE * (1 + depths), depths)
        design = terms(offsets).T / allowed[:, None]
        values = (heights - space.log_prior(anchors)) / allowed
        coefficients = np.linalg.lstsq(design, values, rcond=None)[0]
        if np.abs(design @ coefficients - values).max() > 1:
            return None

        is_outermost = np.linalg.norm(offsets, axis=1) > _OUTERMOST
        k, reach = len(space.alphas), np.linalg.norm(factor, axis=1)
        holds_landmarks = (np.abs(fit.landmarks - peak)[:, :k] < reach[:k]).all()
        ends_within = holds_landmarks and (depths[is_outermost] > _DEEP).all()
        return cls(fit, whitener, terms, coefficients, bool(ends_within))

    def log_density(self, theta: Array) -> tuple[Array, Mask]:
        """Return the profiled log L at points (G, p), and at which of them it is unknown.

        That is beyond the anchors, unless the posterior has ended. A polynomial would swing there,
        so the likelihood goes on falling as a normal one does.
        """
        space = self.fit.likelihood.space
        offsets = (theta - self.fit.peaks[0])[:, ~space.is_profiled] @ self.whitener.T
        beyond = np.maximum(np.linalg.norm(offsets, axis=1), 1)
        at_peak = self.coefficients[0]
        falls = at_peak - self.coefficients @ self.terms(offsets / beyond[:, None])
        found = at_peak - beyond**2 * falls + space.log_prior(theta)
        has_ended = self.ends_within & (falls > _DEEP)
        return found, (beyond > 1) & ~has_ended


def _anchors(fit: Maximum, factor: Array, count: int, seed: int) -> Array:
    """Return up to `count` points (G, p) on rays from the peak, in opposite pairs.

    A ray ends on the ellipsoid that the `factor` (d, d) makes of a unit ball, or else at a limit.
    The points crowd towards its end as Chebyshev's do, which keeps a polynomial from swinging.
    """
    space, peak = fit.likelihood.space, fit.peaks[0]
    kept, pairs = ~space.is_profiled, count // 2
    directions = ndtri(qmc.Halton(len(factor), seed=seed).random(pairs))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    rays = np.vstack([directions, -directions]) @ factor.T
    room = np.where(rays > 0, (space.high - peak)[kept], (space.low - peak)[kept])
    reach = np.minimum((room / rays).min(1), 1)
    shares = np.tile(np.cos(np.pi / 2 * np.arange(pairs) / pairs), 2)
    anchors = np.tile(peak, (len(rays), 1))
    anchors[:, kept] += (shares * reach)[:, None] * rays
    return anchors[reach > 1 / _RADIUS]  # a ray of under one error tests nothing
