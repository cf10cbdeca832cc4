"""How far in u a varied signal must be moved to look like the nominal one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from .densities import Densities
from .density.basis import Dictionary
from .samples import Sample

_MOST_EVENTS = 6000  # these find the bulk of a shift; the correction sees to the rest
_MOST_COEFFICIENTS, _EVENTS_PER_TERM = 30, 300  # finer detail is left to the correction too
_RIDGE = 0.01  # the information of one event, in u, below which a shift is left to the correction
_SUBSTEPS = 3  # follow a response whose slope changes fivefold along the way
# In u: so near the range a density still holds, and discrete values keep their events.
_SLACK = 0.05
_STEP = 1e-7  # in u, of a forward difference, whose rounding and curvature then err about alike
_MOST_STEPS, _CONVERGED = 20, 1e-5  # of Fisher scoring, and the gain an event that ends it


class Shifts(Record, stored_as="Shifts"):
    """Velocities c_v(u) of V variations. With strengths s, u flows by du/dt = sum_v s_v c_v(u).

    A flow follows a curved response when it is mirrored or repeated, as a plain shift would not.
    """

    terms: Dictionary
    coefficients: Array  # (V, k, T)

    def velocities(self, u: Array) -> Array:
        """Return c at points (G, k), (G, k, V)."""
        return (self.coefficients @ self.terms(u.clip(-1, 1))).T

    def moved(self, u: Array, strengths: Array) -> Array:
        """Return where points (G, k) are at t = 1 under strengths (G, V), by the midpoint rule."""
        field = np.tensordot(strengths, self.coefficients, 1) / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            u = u + self._velocity(field, u + self._velocity(field, u) / 2)
        return u

    def derivatives(self, u: Array, strengths: Array) -> tuple[Array, Array]:
        """Return those of `moved` in the start, (G, k, k), and in the strengths, (G, k, V).

        They are carried along with the point, by the chain rule through each of its steps.
        """
        count, k = u.shape
        field = np.tensordot(strengths, self.coefficients, 1) / _SUBSTEPS

        def velocity(u: Array, of_point: Array) -> tuple[Array, Array]:
            """Return the velocity at u and its derivatives, given the derivatives of u."""
            points = u[:, None] + _STEP * np.eye(1 + k, k, -1)
            terms = self.terms(points.clip(-1, 1)).transpose(1, 0, 2)  # (G, T, 1 + k)
            values = field @ terms
            by_point = (values[..., 1:] - values[..., :1]) / _STEP
            found = by_point @ of_point
            found[..., k:] += (self.coefficients @ terms[..., 0].T).T / _SUBSTEPS
            return values[..., 0], found

        found = np.tile(np.eye(k, k + strengths.shape[1]), (count, 1, 1))
        for _ in range(_SUBSTEPS):
            step, of_step = velocity(u, found)
            step, of_step = velocity(u + step / 2, found + of_step / 2)
            u, found = u + step, found + of_step
        return found[..., :k], found[..., k:]

    def _velocity(self, field: Array, u: Array) -> Array:
        return np.einsum("gkt,tg->gk", field, self.terms(u.clip(-1, 1)))


def flow(terms: Dictionary, velocity: Array, u: Array) -> Array:
    """Return where one variation, with these coefficients (k, T), takes points (G, k)."""
    return Shifts(terms, velocity[None]).moved(u, np.ones((len(u), 1)))


def shift_terms(nominal: Sample) -> Dictionary:
    """Return the terms in which velocities are written."""
    most = min(_MOST_COEFFICIENTS // nominal.u.shape[1], len(nominal.u) // _EVENTS_PER_TERM)
    return Dictionary.supported_by(nominal.u, most, most // 2)


def fit_shift(densities: Densities, terms: Dictionary, varied: Sample, nominal: Sample) -> Array:
    """Return the coefficients (k, T) that make the varied events most likely, by Fisher scoring.

    The nominal events' own score is subtracted, which cancels the noise that the two share. Events
    that the shift carries out of the simulated range do not count. A straight line comes first,
    since a polynomial that starts far off would fit a part of the range and lose the rest.
    """
    samples = [each.take(slice(_MOST_EVENTS)) for each in (varied, nominal)]
    varied_events, nominal_events = (_ShiftedDensity.of(densities, each, terms) for each in samples)
    k = varied.u.shape[1]
    coefficients: Array = np.zeros((k, len(terms)))
    nominal_scores = nominal_events.scores(coefficients)
    # A variation that was simulated at few values says nothing of how its shift depends on u.
    counts = np.array([len(np.unique(column)) for column in varied.u.T])
    known = np.r_[(terms.powers < counts).all(1), counts[terms.axes] > len(terms)]
    for used in (known & (np.arange(len(terms)) <= k), known):
        free = np.tile(used, k)
        for _ in range(_MOST_STEPS):
            weights = varied_events.weights(coefficients)
            counted = nominal_events.weights(coefficients)
            offset = nominal_scores @ counted
            score = varied_events.scores(coefficients) @ weights - offset
            slope = score - _RIDGE * coefficients.ravel()
            fisher = (nominal_scores[free] * np.abs(counted)) @ nominal_scores[
                free
            ].T + _RIDGE * np.eye(free.sum())
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(fisher, slope[free])
            merit = partial(varied_events.merit, weights, offset.reshape(k, -1))
            coefficients, gain = _line_search(merit, coefficients, step.reshape(k, -1))
            if gain < _CONVERGED:
                break
    return coefficients


class _ShiftedDensity(NamedTuple):
    """A sample's log density as a function of the coefficients of one shift."""

    sample: Sample
    terms: Dictionary
    log_density: Callable[[Array], Array]
    step: float

    @classmethod
    def of(cls, densities: Densities, sample: Sample, terms: Dictionary) -> "_ShiftedDensity":
        log_density = densities.log_signal(densities.held_out(sample), sample.folds)
        return cls(sample, terms, log_density, densities.step)

    def moved(self, coefficients: Array) -> Array:
        return flow(self.terms, coefficients, self.sample.u)

    def weights(self, coefficients: Array) -> Array:
        inside = (np.abs(self.moved(coefficients)) <= 1 + _SLACK).all(1)
        return self.sample.weights * inside / self.sample.weights.sum()

    def scores(self, coefficients: Array) -> Array:
        at, axes = self.moved(coefficients), np.eye(len(coefficients))
        up, down = np.split(self.log_density(at + self.step * np.r_[axes, -axes][:, None]), 2)
        middles = self.terms(((self.sample.u + at) / 2).clip(-1, 1))
        return ((up - down)[:, None] * middles / (2 * self.step)).reshape(-1, len(at))

    def merit(self, weights: Array, offset: Array, coefficients: Array) -> float:
        if np.abs((at := self.moved(coefficients)) - self.sample.u).max() > 2:
            return -np.inf  # a move past the whole range rests on no simulated event
        penalty = ((offset + _RIDGE * coefficients / 2) * coefficients).sum()
        return float(weights @ self.log_density(at[None])[0] - penalty)


def _line_search(merit: Callable[[Array], float], start: Array, step: Array) -> tuple[Array, float]:
    """Return the best point along a step, and the gain. From far tails it is a long way."""
    heights = [merit(start)]
    lengths = [0.0, 0.125]
    while (found := merit(start + lengths[-1] * step)) > heights[-1] and len(heights) < _MOST_STEPS:
        heights.append(found)
        lengths.append(2 * lengths[-1])
    return start + lengths[-2] * step, heights[-1] - heights[0]
