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

    A column's ranks are expanded in orthonormal polynomials up to `degree`, and so are those of the
    targets. If the two are independent, N times the sum of their squared cross moments is a
    chi-square, with one degree of freedom for each moment. `false_alarms` is the chance that any
    independent column is returned, which the columns share equally (Bonferroni).
    """
    polynomials = np.hstack([_polynomials(target, _TARGET_DEGREE) for target in targets.T])
    weighted_targets = _orthonormal(polynomials, weights).T * weights
    moments = []
    for column in X.T:
        basis = _orthonormal(_polynomials(column, degree), weights)
        moments.append(weighted_targets @ basis)
    statistics = effective_size(weights) * np.array([np.sum(each**2) for each in moments])
    freedoms = np.array([max(each.size, 1) for each in moments])
    critical_values = stats.chi2.isf(false_alarms / X.shape[1], freedoms)
    excess = statistics / critical_values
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
