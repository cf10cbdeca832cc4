"""The smooth test of independence (Kallenberg and Ledwina 1999), for many columns at once."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index

_TARGET_DEGREE = 4  # shift, spread, skew and a second peak


def dependent_columns(
    X: Array, targets: Array, weights: Array, false_alarms: float, degree: int
) -> Index:
    """Return the columns of X that the targets (N, k) depend on, the clearest first.

    For orthonormal polynomials of independent ranks, N times the sum of the squared cross moments
    is a chi-square. `false_alarms` is the chance that any independent column is returned.
    """
    shapes = np.hstack([_polynomials(target, _TARGET_DEGREE) for target in targets.T])
    weighted, size = _orthonormal(shapes, weights).T * weights, effective_size(weights)
    moments = [weighted @ _orthonormal(_polynomials(column, degree), weights) for column in X.T]
    statistics = size * np.array([np.sum(each**2) for each in moments])
    freedoms = np.array([max(each.size, 1) for each in moments])
    excess = statistics / stats.chi2.isf(false_alarms / X.shape[1], freedoms)
    order = np.argsort(-excess)
    return order[excess[order] > 1]


def _polynomials(column: Array, degree: int) -> Array:
    """Return Legendre polynomials of the ranks, (N, degree)."""
    ranks = (stats.rankdata(np.nan_to_num(column)) - 0.5) / len(column)
    return legvander(2 * ranks - 1, degree)[:, 1:]


def _orthonormal(values: Array, weights: Array) -> Array:
    """Return uncorrelated combinations of unit variance. A discrete column leaves fewer."""
    centred = values - weights @ values
    variances, axes = np.linalg.eigh((centred.T * weights) @ centred)
    kept = variances > 1e-8
    return centred @ axes[:, kept] / np.sqrt(variances[kept])
