"""One fold's scale: how large the blend's errors are at x, learnt from those out of fold."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from . import student
from .members import CrossFit
from .ridge import Plane, fit_ridge
from .trees import Trees, grow_forest

_LARGEST_RATIO = 4.0  # of an error to its first scale; a larger one would own a leaf of the forest
_SMALLEST_RATIO = 0.05  # keeps the logarithm finite where a leaf's events have no error at all
_LEAF = 0.5  # events in a leaf, over the root of their number
_FOREST_VALUES = 400_000  # events times columns times targets, which bounds the time
_FITTED_ROWS = 20_000  # for the four coefficients
_LARGEST_COEFFICIENT = 2.0  # a term that is right needs 1; one that was shrunk needs more
_LEAST_LOG_SCALE = -20.0  # in units of the target's spread, for an exact relation
# A regression joins only if it gains about this many nats in all, as noise alone seldom does. The
# penalty on its coefficient is the slope of the loss that would give that gain.
_LEAST_GAIN = 0.5


class Spread(Record, stored_as="Spread"):
    """log s(x) = c0 + c1 (network's log s) + c2 log forest(x) + c3 plane(x), for one target.

    The forest and the plane predict the size of an error, relative to the network's scale.
    """

    forest: Trees | None
    plane: Plane
    coefficients: Array
    limits: Array  # the range of log s among the simulated events

    def predict(self, normal: Array, location: Array, log_scale: Array) -> Array:
        """Return log s from the normal columns, and a blend's two outputs (n,)."""
        terms = _terms(self.forest, self.plane, np.c_[normal, location, log_scale])
        return (terms @ self.coefficients).clip(*self.limits)


def log_scales_of(
    spreads: Sequence[Spread], normal: Array, locations: Array, first_scales: Array
) -> Array:
    """Return log s of all targets (n, t), from one fold's spreads and its blend's outputs."""
    each = zip(spreads, locations.T, first_scales.T, strict=True)
    return np.column_stack([spread.predict(normal, *outputs) for spread, *outputs in each])


def fit_spreads(
    data: CrossFit, locations: Array, first_scales: Array
) -> tuple[tuple[tuple[Spread, ...], ...], Array]:
    """Return each fold's spreads, and the events' log s out of fold, from their blends' outputs."""
    each = enumerate(zip(locations.T, first_scales.T, strict=True))
    by_fold = tuple(zip(*(_fit_target(data, j, *outputs) for j, outputs in each), strict=True))
    inputs = data.columns.normal, locations, first_scales
    own = data.out_of_fold(lambda f, rows: log_scales_of(by_fold[f], *(a[rows] for a in inputs)))
    return by_fold, own


def _fit_target(data: CrossFit, j: int, location: Array, log_scale: Array) -> list[Spread]:
    """Return each fold's spread of target j, given the blends' outputs out of fold, (N,)."""
    errors, table = data.targets[:, j] - location, np.c_[data.columns.normal, location, log_scale]
    first_terms = np.c_[np.ones(len(errors)), log_scale]
    rows, weights = data.training_rows(data.n_folds, _FITTED_ROWS)  # of all folds
    first = first_terms @ _most_likely(first_terms[rows], errors[rows], weights)
    ratios = np.minimum(np.abs(errors) * np.exp(-first), _LARGEST_RATIO)

    regressions = data.in_each_fold(partial(_regressions, table, ratios), "scales")
    forests, planes = zip(*regressions, strict=True)
    terms = data.out_of_fold(lambda fold, rows: _terms(forests[fold], planes[fold], table[rows]))
    spreads = []
    for fold, (forest, plane) in enumerate(regressions):
        rows, weights = data.training_rows(fold, _FITTED_ROWS)
        coefficients = _most_likely(terms[rows], errors[rows], weights)
        seen = terms @ coefficients
        limits = np.array([seen.min(), seen.max()])
        spreads.append(Spread(forest if coefficients[2] else None, plane, coefficients, limits))
    return spreads


def _regressions(table: Array, ratios: Array, data: CrossFit, fold: int) -> tuple[Trees, Plane]:
    most = _FOREST_VALUES / table.shape[1] / data.targets.shape[1]
    rows, weights = data.training_rows(fold, most)
    leaf = int(np.ceil(_LEAF * np.sqrt(len(rows))))
    forest = grow_forest(table[rows], ratios[rows], weights, leaf, data.seed + fold)
    return forest, fit_ridge(table[rows], ratios[rows, None], weights)


def _terms(forest: Trees | None, plane: Plane, table: Array) -> Array:
    """Return the four terms of log s, (n, 4). The table's last column is the network's."""
    ones = np.ones(len(table))
    by_forest = ones if forest is None else forest.evaluate(table) + _SMALLEST_RATIO
    return np.c_[ones, table[:, -1], np.log(by_forest), plane.evaluate(table)]


def _most_likely(terms: Array, errors: Array, weights: Array) -> Array:
    """Return the coefficients of log s. Only the first, the constant's, may be negative."""
    weights = weights / weights.sum()
    means = np.r_[0, weights @ terms[:, 1:]]
    centred = terms - means
    # The loss has a curvature of about 2 var(term) in each coefficient, and n = 1 / sum(w^2).
    penalties = np.sqrt(4 * _LEAST_GAIN * (weights @ weights) * (weights @ centred**2))
    penalties[0] = 0.0

    def cost(coefficients: Array) -> tuple[float, Array]:
        log_scales = (centred @ coefficients).clip(2 * _LEAST_LOG_SCALE)
        residuals = errors * np.exp(-log_scales)
        slopes = 1 - student.robustness(residuals) * residuals**2
        value = weights @ student.loss(errors, log_scales) + penalties @ coefficients
        return value, (weights * slopes) @ centred + penalties

    start = np.zeros(len(means))
    start[0] = np.log(weights @ np.abs(errors) + np.exp(_LEAST_LOG_SCALE))
    bounds = [(_LEAST_LOG_SCALE, None)] + [(0, _LARGEST_COEFFICIENT)] * (len(means) - 1)
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    found[0] -= means @ found
    return found
