"""How far a simulated value of a parameter stands for its neighbours."""

import numpy as np

from ..._shared.statistics import distinct_rows, robust_location_scale, spacings
from ..._shared.typing import Array

# A spike is a value of a continuous parameter that many events share, such as a cap or an exact
# zero: at least this many, and this share of all. (One on a bound is an atom; see edges.py.)
_SPIKE_EVENTS, _SPIKE_SHARE = 5, 0.01
_SPIKE_WIDTH = 0.03  # of the parameter's spread, which is about what a plot of its range resolves


def cell_widths(X: Array, z: Array) -> Array:
    """Return the width of the cell of each value (N, k), which is zero unless events share it.

    At a shared value, ever narrower kernels have an ever higher density. Spread over its cell, the
    value has a density that they can be fitted to and scored by.
    """
    widths, first = np.tile(spacings(z), (len(z), 1)), distinct_rows(X, z)[0]
    for j in np.flatnonzero(widths[0] == 0):
        values, counts = np.unique(z[first, j], return_counts=True)
        spikes = values[counts >= max(_SPIKE_EVENTS, _SPIKE_SHARE * len(first))]
        if len(spikes) and len(values) > 1:
            spread = robust_location_scale(z[:, [j]], np.ones(len(z)))[1]
            widths[np.isin(z[:, j], spikes), j] = _SPIKE_WIDTH * spread
    return widths
