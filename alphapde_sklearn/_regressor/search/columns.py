"""Which observables say something about the residuals that a summary has left."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from ..._densities.kernels.gaps import complete_rows
from ..._shared.inputs.events import Events
from ..._shared.inputs.parameters import Scales
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index

_RESIDUAL_DEGREE = 4  # shift, spread, skew and a second peak
_COLUMN_DEGREE = 3
_ENOUGH = 20_000  # events; a dependence that these do not show is not worth a dimension
_FALSE_ALARMS = 0.05  # the chance that some useless column is tried; a try costs only time


def informative_columns(events: Events, outputs: Array, scales: Scales) -> Index:
    """Return the columns that the residuals of a summary's `outputs` depend on, clearest first.

    This is the smooth test of independence (Kallenberg and Ledwina 1999). For orthonormal
    polynomials of the ranks, N times the sum of the squared cross moments is a chi-square.
    """
    rows = np.flatnonzero(complete_rows(outputs))
    rows = rows[:: len(rows) // _ENOUGH + 1]
    some, (locations, log_scales) = events.subset(rows), np.hsplit(outputs[rows], 2)
    errors = scales.near(scales.straight(some.y), locations) - locations
    X, residuals, weights = some.X, errors * np.exp(-log_scales), some.weights

    shapes = np.hstack([_polynomials(r, weights, _RESIDUAL_DEGREE) for r in residuals.T])
    weighted, size = shapes.T * weights, effective_size(weights)
    moments = [weighted @ _polynomials(column, weights, _COLUMN_DEGREE) for column in X.T]
    statistics = size * np.array([np.sum(each**2) for each in moments])
    critical = stats.chi2.isf(_FALSE_ALARMS / X.shape[1], shapes.shape[1] * _COLUMN_DEGREE)
    order = np.argsort(-statistics)
    return order[statistics[order] > critical]


def _polynomials(column: Array, weights: Array, degree: int) -> Array:
    """Return Legendre polynomials of the ranks, centred and of unit variance, (N, degree)."""
    ranks = (stats.rankdata(np.nan_to_num(column)) - 0.5) / len(column)
    values = legvander(2 * ranks - 1, degree)[:, 1:]
    values = values - weights @ values
    return values / np.sqrt(weights @ values**2 + 1e-12)
