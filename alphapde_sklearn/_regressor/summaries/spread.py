"""One fold's scale s(x): how large the blend's errors are at x, learnt from those out of fold.

The network has a log scale of its own, but that describes the network's errors on its training
events. It is first recalibrated to the blend's errors, which gives the *first scale*. A forest and
a plane then learn the ratio of each error to that, and the likelihood says how much each counts.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from . import student
from .members import CrossFit
from .ridge import Plane, fit_ridge
from .trees import Trees, grow_forest

_LARGEST_RATIO = 4.0  # of an error to its first scale; a larger one would dominate its leaf
_SMALLEST_RATIO = 0.05  # keeps the logarithm finite where a leaf's events have no error at all
_LEAF = 0.5  # events in a leaf, over the root of their number
_FOREST_VALUES = 400_000  # events times columns times targets, which bounds the time
_FITTED_ROWS = 20_000  # for the four coefficients
_LARGEST_COEFFICIENT = 2.0  # a term that is right needs 1; one that was shrunk needs more
_LEAST_LOG_SCALE = -20.0  # in units of the target's spread, for an exact relation
# A regression joins only if it gains about this many nats in all, as noise alone seldom does. The
# penalty on its coefficient is the gradient of the loss that would give that gain.
_LEAST_GAIN = 0.5


class Spread(Record, stored_as="Spread"):
    """log s(x) = c0 + c1 (network's log s) + c2 log forest(x) + c3 plane(x), for one target.

    The forest and the plane predict the size of an error, relative to the first scale.
    """

    forest: Trees | None  # None where c2 is zero
    plane: Plane
    coefficients: Array  # (4,): c0 to c3
    limits: Array  # the range of log s among the simulated events

    def predict(self, normal: Array, location: Array, log_scale: Array) -> Array:
        """Return log s from the normal columns, and a blend's two outputs (n,)."""
        terms = _terms(self.forest, self.plane, np.column_stack([normal, location, log_scale]))
        return (terms @ self.coefficients).clip(*self.limits)


def log_scales_of(
    spreads: Sequence[Spread], normal: Array, locations: Array, network_log_scales: Array
) -> Array:
    """Return log s of all targets (n, t), from one fold's spreads and its blend's outputs."""
    columns = [
        spread.predict(normal, locations[:, j], network_log_scales[:, j])
        for j, spread in enumerate(spreads)
    ]
    return np.column_stack(columns)


def fit_spreads(
    data: CrossFit, locations: Array, network_log_scales: Array
) -> tuple[tuple[tuple[Spread, ...], ...], Array]:
    """Return each fold's spread of each target, and the events' log s out of fold, (N, t).

    The arguments are the two outputs of the blends, out of fold, (N, t) each.
    """
    by_target = [
        _fit_target(data, j, locations[:, j], network_log_scales[:, j])
        for j in range(locations.shape[1])
    ]
    by_fold = tuple(zip(*by_target, strict=True))

    def log_scales(fold: int, rows: Index) -> Array:
        normal = data.columns.normal[rows]
        return log_scales_of(by_fold[fold], normal, locations[rows], network_log_scales[rows])

    return by_fold, data.out_of_fold(log_scales)


def _fit_target(data: CrossFit, j: int, location: Array, log_scale: Array) -> list[Spread]:
    """Return each fold's spread of target j, given the blends' outputs out of fold, (N,)."""
    errors = data.targets[:, j] - location
    table = np.c_[data.columns.normal, location, log_scale]

    # The first scale has only two coefficients, so the events of all folds may fit it together.
    first_terms = np.c_[np.ones(len(errors)), log_scale]
    no_fold = data.n_folds
    rows, weights = data.training_rows(no_fold, _FITTED_ROWS)
    first_log_scales = first_terms @ _most_likely(first_terms[rows], errors[rows], weights)
    ratios = np.minimum(np.abs(errors) * np.exp(-first_log_scales), _LARGEST_RATIO)

    regressions = data.in_each_fold(partial(_regressions, table, ratios), "scales")
    forests, planes = zip(*regressions, strict=True)
    terms = data.out_of_fold(lambda fold, rows: _terms(forests[fold], planes[fold], table[rows]))
    spreads = []
    for fold, (forest, plane) in enumerate(regressions):
        rows, weights = data.training_rows(fold, _FITTED_ROWS)
        coefficients = _most_likely(terms[rows], errors[rows], weights)
        log_scales = terms @ coefficients
        limits = np.array([log_scales.min(), log_scales.max()])
        spreads.append(Spread(forest if coefficients[2] else None, plane, coefficients, limits))
    return spreads


def _regressions(table: Array, ratios: Array, data: CrossFit, fold: int) -> tuple[Trees, Plane]:
    """Return a forest and a plane that predict the `ratios` (N,), fitted outside a fold."""
    most = _FOREST_VALUES / table.shape[1] / data.targets.shape[1]
    rows, weights = data.training_rows(fold, most)
    leaf = int(np.ceil(_LEAF * np.sqrt(len(rows))))
    forest = grow_forest(table[rows], ratios[rows], weights, leaf, data.seed + fold)
    return forest, fit_ridge(table[rows], ratios[rows, None], weights)


def _terms(forest: Trees | None, plane: Plane, table: Array) -> Array:
    """Return the four terms of log s, (n, 4). The table ends in the network's log scale."""
    terms = np.empty((len(table), 4))
    terms[:, 0], terms[:, 1] = 1.0, table[:, -1]
    terms[:, 2] = 0.0 if forest is None else np.log(forest.evaluate(table) + _SMALLEST_RATIO)
    terms[:, 3:] = plane.evaluate(table).reshape(-1, 1)
    return terms


def _most_likely(terms: Array, errors: Array, weights: Array) -> Array:
    """Return the coefficients c for which the errors (n,) are likeliest under log s = terms @ c.

    The errors are taken to follow Student's t. The first of the terms (n, m) is the constant. The
    coefficients of the others cannot be negative, and have an L1 penalty that drops useless ones.
    """
    weights = weights / weights.sum()
    means = np.r_[0, weights @ terms[:, 1:]]
    centred = terms - means
    # The mean loss has a curvature h of about 2 var(term) in each coefficient. A gradient g then
    # gains n g^2 / (2 h) nats from n = 1 / sum(w^2) events, which is solved here for g.
    variances = weights @ centred**2
    penalties = np.sqrt(4 * _LEAST_GAIN * (weights @ weights) * variances)
    penalties[0] = 0.0

    def cost(coefficients: Array) -> tuple[float, Array]:
        log_scales = (centred @ coefficients).clip(2 * _LEAST_LOG_SCALE)
        residuals = errors * np.exp(-log_scales)
        by_log_scale = 1 - student.robustness(residuals) * residuals**2
        value = weights @ student.loss(errors, log_scales) + penalties @ coefficients
        return value, (weights * by_log_scale) @ centred + penalties

    start = np.zeros(len(means))
    start[0] = np.log(weights @ np.abs(errors) + np.exp(_LEAST_LOG_SCALE))
    bounds = [(_LEAST_LOG_SCALE, None)] + [(0, _LARGEST_COEFFICIENT)] * (len(means) - 1)
    found = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    found[0] -= means @ found  # back from the centred terms
    return found
