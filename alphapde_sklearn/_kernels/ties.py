"""Recognise repeated events, and columns that take only a few distinct values."""

import numpy as np

from .._typing import Array, Index

# Kernels this wide, in units of the spacing of simulated values, leave a ripple under 0.2%.
SMOOTH_WIDTH = 0.6
# A column is discrete if it has this many events a value, and most events share theirs.
_EVENTS_PER_VALUE = 4


def distinct_rows(*tables: Array) -> tuple[Index, Index]:
    """Return where each distinct row of the joined tables first stands, and every row's label.

    Labels follow the sorted rows, so they do not depend on the order of the events.
    """
    _, first, labels = np.unique(np.hstack(tables), axis=0, return_index=True, return_inverse=True)
    return first, labels.ravel()


def spacings(values: Array) -> Array:
    """Return the typical gap between the values of each discrete column, and 0 for the others."""
    result = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        distinct = np.unique(column)
        if 1 < len(distinct) <= len(column) / _EVENTS_PER_VALUE:
            result[j] = np.quantile(np.diff(distinct), 0.5, method="lower")
    return result
