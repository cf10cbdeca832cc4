"""How the total weight of the signal's events changes with alpha.

With yields, that of the nominal events means nothing: the yield already says how many there are at
each alpha. That of a variation, over the nominal one, is its rate at each alpha.
"""

from dataclasses import replace

import numpy as np
from scipy.stats import ks_2samp

from ...._shared.runtime.storage import Record
from ...._shared.statistics import distinct_rows
from ...._shared.typing import Array
from ...templates.density.basis import Dictionary, stepwise
from ...templates.scale import RangeMap
from ...variations import Simulation, Varied

_MOST_EVENTS = 20_000  # give a trend to about 1% of the scatter of the weights' ratios
_MOST_TERMS, _MOST_STEPS = 30, 16  # monomials and steps, as fine as those of a source's shift
_MOST_ROUNDS = 50  # each changes the logarithm by up to one, so they span twenty decades
_PRECISE = 1e-4  # the relative error of a trend that is not worth a further term or round
_SAME_SPREAD = 1e-3  # the p-value below which two samples were simulated at other values of alpha
_ROWS_PER_VALUE = 20  # with so many, each simulated value of alpha gives its own total


class RateTrends(Record, stored_as="RateTrends"):
    """The logarithm of each variation's rate of the signal at u, less that of its overall rate."""

    terms: Dictionary
    coefficients: Array  # (V, T)

    @classmethod
    def fit(cls, simulation: Simulation, scale: RangeMap) -> "RateTrends | None":
        """Return the trends, or None if there are none."""
        events = simulation.events
        u = scale(events.y)
        terms = Dictionary.supported_by(u, _MOST_TERMS, _MOST_STEPS)
        coefficients = np.array(
            [
                _trend(terms, u, events.weights, scale(varied.y), varied)
                for sides in simulation.sources.values()
                for varied in sides
            ]
        )
        return cls(terms, coefficients) if coefficients.any() else None

    def __call__(self, u: Array) -> Array:
        """Return them at points (G, k), (G, V)."""
        return (self.coefficients @ self.terms(u.clip(-1, 1))).T


def _trend(terms: Dictionary, u: Array, weights: Array, varied_u: Array, varied: Varied) -> Array:
    """Return the coefficients of one variation's trend, given the nominal u and weights.

    Another sample shows one only if it is spread over alpha as the nominal one is. Otherwise its
    totals tell where somebody chose to simulate it.
    """
    if varied.paired:
        return _log_ratio(terms, u, varied.weights, weights)
    if any(
        ks_2samp(a, b, method="asymp").pvalue < _SAME_SPREAD
        for a, b in zip(u.T, varied_u.T, strict=True)
    ):
        return np.zeros(len(terms))
    own, nominal = (
        _log_ratio(terms, at, each, np.full(len(at), 1 / len(at)))
        for at, each in ((varied_u, varied.weights), (u, weights))
    )
    return own - nominal


def with_level_weights(simulation: Simulation, scale: RangeMap) -> Simulation:
    """Return the simulation with the signal's weights scaled to the same mean at every alpha."""
    events = simulation.events
    levels = _mean_weights(scale(events.y), events.weights)

    def levelled(varied: Varied) -> Varied:
        own = levels if varied.paired else _mean_weights(scale(varied.y), varied.weights)
        return varied._replace(weights=_divided(varied.weights, own))

    return simulation._replace(
        events=replace(events, weights=_divided(events.weights, levels)),
        sources={name: list(map(levelled, sides)) for name, sides in simulation.sources.items()},
    )


def _divided(weights: Array, levels: Array) -> Array:
    return weights / levels / (weights / levels).sum() if np.ptp(levels) else weights


def _mean_weights(u: Array, weights: Array) -> Array:
    """Return the mean size of the weights at each event's u, up to a factor."""
    sizes = np.abs(weights) / np.abs(weights).sum()
    if not np.ptp(sizes):
        return np.ones(len(u))
    first, labels = distinct_rows(u)
    if len(u) >= _ROWS_PER_VALUE * len(first):
        return (np.bincount(labels, sizes) / np.bincount(labels))[labels]
    terms = Dictionary.supported_by(u, _MOST_TERMS, _MOST_STEPS)
    return np.exp(_log_ratio(terms, u, sizes, np.full(len(u), 1 / len(u))) @ terms(u))


def _log_ratio(terms: Dictionary, u: Array, weights: Array, nominal: Array) -> Array:
    """Return the coefficients (T,) of log E[weights | u] / E[nominal | u]. Each adds up to one.

    This is a quasi-Poisson regression with a logarithmic link, by iteratively reweighted least
    squares (McCullagh and Nelder 1989). The BIC chooses its terms.
    """
    coefficients = np.zeros(len(terms))
    if np.allclose(weights, nominal, rtol=1e-10, atol=0):
        return coefficients
    rows = np.random.default_rng(0).permutation(len(u))[:_MOST_EVENTS]
    table, weights, nominal = terms(u[rows]), weights[rows], nominal[rows]
    for _ in range(_MOST_ROUNDS):
        logs = coefficients @ table
        expected = nominal * np.exp(logs)
        residuals = weights - expected
        dispersion = (residuals**2).sum() / np.abs(expected).sum()
        penalty = max(np.log(len(rows)) * dispersion, _PRECISE**2)
        step = stepwise(table, logs + residuals / expected, expected, penalty) - coefficients
        change = np.abs(step @ table).max()
        coefficients += step / max(change, 1)
        if change < _PRECISE:
            break
    return coefficients * (np.abs(coefficients[1:]).max(initial=0) > _PRECISE)
