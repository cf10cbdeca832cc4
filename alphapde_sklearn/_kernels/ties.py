"""Recognise columns that take only a few distinct values."""

import numpy as np

from .._typing import Array

# Kernels this wide, in units of the spacing of simulated values, leave a ripple under 0.2%.
SMOOTH_WIDTH = 0.6
# A column is discrete if it has this many events a value, and most events share theirs.
_EVENTS_PER_VALUE = 4


def spacings(values: Array) -> Array:
    """Return the typical gap between the values of each discrete column, and 0 for the others."""
    result = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        distinct = np.unique(column)
        if 1 < len(distinct) <= len(column) / _EVENTS_PER_VALUE:
            result[j] = np.quantile(np.diff(distinct), 0.5, method="lower")
    return result
