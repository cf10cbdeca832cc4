"""The one rule for the prior of a yield.

With F the prior's CDF, the normal score t = Phi^-1(F(yield)) is a standard normal nuisance, just as
a systematic source is. It adds -(t - a)^2 / 2 to log L. The auxiliary measurement a is zero for
observed data, and toys and Asimov data move it. For a normal or a log-normal prior this is
HistFactory's model. A flat prior is no constraint, and leaves the yield free between its ends.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from ...._shared.inputs.priors import Prior
from ...._shared.typing import Array

_SCORES = np.linspace(-5, 5, 201)  # of the knots; a cubic then gives t to about 1e-5
_TAIL_STEPS = np.cumsum(1.05 ** np.arange(150))  # of further knots, in units of the last spacing
_FAR = 1e6  # a normal score to which the outermost knots are continued in a straight line
_MARGIN = 1e-12  # the share of a yield's scale by which it stays away from zero and from its ends
_MOST_REMEMBERED = 1000  # priors, which is above the limit on those of one likelihood


class Constraint(NamedTuple):
    """What a prior says about a yield. `curve` is None if the prior is flat."""

    distribution: Any
    quantiles: Array  # at the normal scores -1, 0 and 1
    support: tuple[float, float]
    low: float  # the limits of the yield
    high: float
    curve: Any  # t as a function of `_stretched` yields

    @property
    def is_flat(self) -> bool:
        return self.curve is None

    @property
    def median(self) -> float:
        return float(self.quantiles[1])

    def score(self, yields: Array) -> Array:
        """Return t."""
        return self.curve(_stretched(yields, *self.support))

    def slope(self, yields: Array) -> Array:
        """Return dt / dyield."""
        start, end = self.support
        stretch = 1 / (yields - start) + 1 / (end - yields) if np.isfinite(start) else 1.0
        return self.curve(_stretched(yields, start, end), 1) * stretch


@lru_cache(_MOST_REMEMBERED)
def constraint_of(prior: Prior) -> Constraint:
    """Return the constraint of a yield's prior, which is tabulated when it is first asked for."""
    (distribution,) = prior.distributions
    start, end = map(float, distribution.support())
    knots = distribution.ppf(ndtr(_SCORES))
    quantiles = distribution.ppf(ndtr(np.array([-1.0, 0.0, 1.0])))
    high = end * (1 - _MARGIN)
    evenly = np.isfinite(end - start) and np.allclose(
        (knots - start) / (end - start), ndtr(_SCORES), rtol=0, atol=1e-6
    )
    # The median of a flat prior says nothing of its yield's scale.
    low = max(start, 0) + _MARGIN * (min(quantiles[1], 1.0) if evenly else quantiles[1])
    support = (start, end) if np.isfinite(start) else (-np.inf, np.inf)
    curve = None if evenly else _score_curve(distribution, knots, *support)
    return Constraint(distribution, quantiles, support, low, high, curve)


def _stretched(yields: Array, start: float, end: float) -> Array:
    """Return yields on a scale without ends. A normal's or log-normal's t is straight on it."""
    if np.isinf(start):
        return yields
    return np.log(yields - start) - (np.log(end - yields) if np.isfinite(end) else 0)


def _unstretched(values: Array, start: float, end: float) -> Array:
    if np.isinf(start):
        return values
    return start + (np.exp(values) if np.isinf(end) else (end - start) / (1 + np.exp(-values)))


def _score_curve(distribution: Any, knots: Array, start: float, end: float) -> Any:
    """Return t as a monotone cubic, through these yields and on into both tails.

    The table ends where the tails' probabilities underflow, near t = 38, and continues straight.
    """
    with np.errstate(all="ignore"):  # what overflows or rounds to an end is dropped
        inner = np.unique(_stretched(knots, start, end))
        inner = inner[np.isfinite(inner)]
        below = inner[0] - (inner[1] - inner[0]) * _TAIL_STEPS[::-1]
        above = inner[-1] + (inner[-1] - inner[-2]) * _TAIL_STEPS
        yields = _unstretched(np.r_[below, inner, above], start, end)
        yields = np.unique(yields[(yields > start) & (yields < end)])
        lower, upper = np.split(yields, [np.searchsorted(yields, np.median(knots))])
        scores = np.r_[ndtri(distribution.cdf(lower)), -ndtri(distribution.sf(upper))]
        values = _stretched(yields, start, end)
    values, scores = values[np.abs(scores) < 37], scores[np.abs(scores) < 37]
    rising = np.r_[True, (scores[1:] > np.maximum.accumulate(scores)[:-1]) & (np.diff(values) > 0)]
    values, scores = values[rising], scores[rising]
    first = values[0] - (_FAR + scores[0]) * (values[1] - values[0]) / (scores[1] - scores[0])
    last = values[-1] + (_FAR - scores[-1]) * (values[-1] - values[-2]) / (scores[-1] - scores[-2])
    return PchipInterpolator(np.r_[first, values, last], np.r_[-_FAR, scores, _FAR])
