"""Map one observable to about a standard normal, whatever the parameters: z = (g(x) - m) / s.

g is linear or gives normal scores. The location m(u) and the scale s(u) are regressions in double
precision, so they follow a response that is far sharper than any network could.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from ...._shared.runtime.storage import Record
from ...._shared.statistics import effective_size, robust_location_scale
from ...._shared.typing import Array, Mask
from .basis import Dictionary, stepwise

_MOST_EVENTS = 12_000  # fix a few dozen coefficients to 1% of the scale; the mixture does the rest
_MOST_TERMS, _EVENTS_PER_TERM = 64, 30
_STEPS_EACH, _MOST_STEPS = 32, 160  # a scale that vanishes needs many; the cost is their square
_KNOT_SPACING = 0.5  # in normal scores; closer knots would copy the sample's noise into the density
_EVENTS_BEYOND = 5  # the outermost knots, so that no single event sets a slope
_SUBDIVISIONS = 32  # straight pieces between knots, which then err by under 0.1%
_TAIL = 4.0  # deviations beyond which z grows as a logarithm, so that no event has a wild score
_FREEDOM = 5  # of Student's t in the regression: 95% efficient for normal noise, and robust
_ROUNDS = 6  # of reweighting; each gains about a digit
_TUNING_ROUNDS = (3, 5)  # by then the scales are about right
_WEAK = 0.02  # nats; so small a change is as likely one of shape, and is left to the density
_NO_NOISE = 1e-7  # the least scale, against the column's spread, that leaves digits for derivatives
_STEP = 3e-4  # of the least scale; second differences then keep about six digits


def tamed(z: Array) -> tuple[Array, Array]:
    """Return z with its far tails drawn in, and the logarithm of that map's slope."""
    far, log_slopes = np.abs(z) > _TAIL, np.zeros(z.shape)
    if far.any():
        z, inside = z.copy(), np.copysign(_TAIL, z[far])
        excess = z[far] - inside
        z[far], log_slopes[far] = inside + np.arcsinh(excess), -np.log(np.hypot(1, excess))
    return z, log_slopes


class Warp(Record, stored_as="Warp"):
    """An increasing, piecewise linear map, which goes on straight beyond its knots."""

    x: Array
    z: Array

    @classmethod
    def linear(cls, column: Array, weights: Array) -> "Warp":
        (location,), (scale,) = robust_location_scale(column[:, None], weights)
        return cls(np.array([location, location + scale]), np.array([0.0, 1.0]))

    @classmethod
    def normal_scores(cls, column: Array, weights: Array) -> "Warp | None":
        """Return the map to a standard normal, or None if values are tied or too few.

        log(dx/dz) is a spline between quantiles. That is exact for uniform and normal columns.
        """
        reach = -ndtri(min(_EVENTS_BEYOND / effective_size(weights), 0.1))
        scores = np.linspace(-reach, reach, 2 * int(np.ceil(reach / _KNOT_SPACING)) + 1)
        order = np.argsort(column)
        levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        knots = np.interp(ndtr(scores), levels, column[order])
        widths = np.diff(knots)
        rounding = np.spacing(np.maximum(np.abs(knots[:-1]), np.abs(knots[1:])))
        if not (widths > 1e3 * _SUBDIVISIONS * rounding).all():
            return None
        z = np.linspace(-reach, reach, _SUBDIVISIONS * len(widths) + 1)
        spline = CubicSpline((scores[1:] + scores[:-1]) / 2, np.log(widths), bc_type="natural")
        pieces = np.exp(spline((z[1:] + z[:-1]) / 2)).reshape(len(widths), -1)
        pieces *= (widths / pieces.sum(1))[:, None]
        # Each piece counts from its own knot, whose digits a running sum over decades would lose.
        x = np.r_[knots[0], (knots[:-1, None] + np.cumsum(pieces, axis=1)).ravel()]
        return cls(x, z) if (np.diff(x) > 0).all() else None

    def __call__(self, column: Array) -> tuple[Array, Array]:
        """Return g(x) and log g'(x)."""
        piece = np.clip(np.searchsorted(self.x, column) - 1, 0, len(self.x) - 2)
        slopes = (np.diff(self.z) / np.diff(self.x))[piece]
        return self.z[piece] + slopes * (column - self.x[piece]), np.log(slopes)

    def inverse(self, z: Array) -> Array:
        return Warp(self.z, self.x)(z)[0]


class Transform(Record, stored_as="Transform"):
    """The warp, location and scale of each of d columns. Missing values stay missing."""

    warps: tuple[Warp, ...]
    terms: Dictionary
    coefficients: Array  # (2, d, T): of the locations, and of the logarithms of the scales
    step: float  # in u, for finite differences: far below what one event resolves

    @classmethod
    def fit(cls, X: Array, u: Array, weights: Array, fixed: Mask) -> "Transform":
        """Return the most likely transform of events in random order.

        The `fixed` columns, whose few values cannot move, are only standardized.
        """
        most, steps = len(u) // _EVENTS_PER_TERM, min(_STEPS_EACH * (1 + u.shape[1]), _MOST_STEPS)
        terms = Dictionary.supported_by(u, min(most, _MOST_TERMS), min(most, steps))
        warps, fits = [], []
        for column, stays in zip(X.T, fixed, strict=True):
            rows = np.flatnonzero(~np.isnan(column))
            x, sizes, some = column[rows], np.abs(weights[rows]), slice(_MOST_EVENTS)
            choices = [Warp.linear(x, sizes) if len(x) else Warp(np.arange(2.0), np.arange(2.0))]
            found = [_Regression(terms, np.zeros((2, len(terms))), 0.0)]
            if len(x) >= _EVENTS_PER_TERM and not stays:
                choices += filter(None, [Warp.normal_scores(x, sizes)])
                found = [_regress(g, terms, x[some], u[rows[some]], sizes[some]) for g in choices]
            best = int(np.argmax([fit.merit for fit in found]))
            warps.append(choices[best])
            fits.append(found[best].coefficients)
            terms = found[best].terms  # the next column may use these tuned steps too
        coefficients = np.stack(
            [np.pad(c, [(0, 0), (0, len(terms) - c.shape[1])]) for c in fits], 1
        )
        used = np.union1d(0, np.flatnonzero(coefficients.any((0, 1))))
        terms, coefficients = terms.subset(used), coefficients[..., used]
        finest = np.exp(np.median(coefficients[1] @ terms(u[:_MOST_EVENTS]), axis=1).min(initial=0))
        return cls(tuple(warps), terms, coefficients, _STEP * max(float(finest), _NO_NOISE))

    def warped(self, X: Array) -> tuple[Array, Array]:
        """Return g(x) of events (n, d), (d, n), and the log Jacobian of each event."""
        g, log_slopes = np.stack([w(x) for w, x in zip(self.warps, X.T, strict=True)], axis=1)
        return g, np.sum(log_slopes, axis=0, where=~np.isnan(g))

    def location_scale(self, u: Array) -> tuple[Array, Array]:
        """Return m and log s at points (..., k), (d, ...) each."""
        location, log_scale = np.tensordot(self.coefficients, self.terms(u), 1)
        return location, np.clip(log_scale, np.log(_NO_NOISE), -np.log(_NO_NOISE))

    def residuals(self, g: Array, u: Array) -> tuple[Array, Array]:
        """Return z (d, G, n) and its log Jacobian (G, n), at points u (G, 1 or n, k)."""
        location, log_scale = self.location_scale(u)
        z: Array = (g[:, None] - location) * np.exp(-log_scale)
        gaps = np.isnan(g[:, None])
        if gaps.any():
            z, log_scale = np.where(gaps, 0.0, z), log_scale * ~gaps
        z, log_slopes = tamed(z)
        return z, log_slopes.sum(0) - log_scale.sum(0)

    def transported(self, X: Array, u: Array, point: Array) -> Array:
        """Return events at u (n, k) moved to points (1 or n, k), with the same residuals."""
        location, log_scale = self.location_scale(u)
        new_location, new_log_scale = self.location_scale(point)
        g = new_location + (self.warped(X)[0] - location) * np.exp(new_log_scale - log_scale)
        return np.transpose([w.inverse(each) for w, each in zip(self.warps, g, strict=True)])


class _Regression(NamedTuple):
    terms: Dictionary
    coefficients: Array  # (2, T): of m and of log s
    merit: float  # the log likelihood of a normal z, less the penalty of the BIC


def _regress(
    warp: Warp, dictionary: Dictionary, column: Array, u: Array, weights: Array
) -> _Regression:
    """Return the location and scale of a warped column.

    This is Fisher scoring for Student's t with a linear model of both (Lange, Little and Taylor).
    """
    g, log_slopes = warp(column)
    size = effective_size(weights)
    counts, penalty = weights * size / weights.sum(), np.log(size) + 2  # 2 for the many terms
    scale_information = 2 * _FREEDOM / (_FREEDOM + 3)
    terms = dictionary(u)
    location: Array = np.zeros(len(terms))
    log_scale: Array = np.zeros(len(terms))
    for turn in range(_ROUNDS):
        residuals, scales = g - location @ terms, np.exp(log_scale @ terms)
        # The median sets the overall scale at once, where scoring would take many steps.
        factor = max(np.median(np.abs(residuals / scales)) / ndtri(0.75), _NO_NOISE / scales.min())
        scales *= factor
        squares = (residuals / scales) ** 2
        trust = (_FREEDOM + 1) / (_FREEDOM + squares)
        precisions = counts * trust / scales**2
        if turn in _TUNING_ROUNDS and location[len(dictionary.powers) :].any():
            used = np.union1d(0, np.flatnonzero(location))
            tuned = dictionary.subset(used).tuned(location[used], u, g, precisions)
            dictionary = dictionary.joined(tuned)
            terms = dictionary(u)
        location = stepwise(terms, g, precisions, penalty)
        step = trust * squares - 1
        step = (step - np.average(step, weights=counts)) / scale_information
        log_scale = stepwise(terms, np.log(scales) + step, counts * scale_information, penalty)
    if np.var(location @ terms / scales) / 2 + np.var(log_scale @ terms) < _WEAK:
        for each in (location, log_scale):
            each[:] = np.mean(each @ terms) * (np.arange(len(each)) == 0)
    log_scales = np.maximum(log_scale @ terms, np.log(_NO_NOISE))
    z, tail = tamed((g - location @ terms) / np.exp(log_scales))
    spread = max(float(counts @ z**2) / size, _NO_NOISE)
    merit = counts @ (log_slopes + tail - log_scales) - size * np.log(spread) / 2
    count = np.count_nonzero([location, log_scale]) + len(warp.x) // _SUBDIVISIONS
    return _Regression(
        dictionary, np.array([location, log_scale]), merit - count * np.log(size) / 2
    )
