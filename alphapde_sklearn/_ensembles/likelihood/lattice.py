"""Events' log densities at many close values of one parameter, from those at a few.

An ensemble's posterior is far narrower than the scale on which one event's density changes. So a
quartic through the five nearest nodes of a lattice serves, and its last term tells whether it does.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_matrix

from ..._shared.typing import Array

_NODES = np.arange(-2, 3)
_LAGRANGE = np.linalg.inv(np.vander(_NODES))  # from powers of the offset to the nodes' weights
# In the ensemble's log L. The quartic term is at most 0.024 times the fourth difference, and the
# error is smaller than that term.
_TOLERANCE, _QUARTIC = 1e-4, 0.024


def interpolated(
    function: Callable[[Array], Array], u: Array, spacing: float, weights: Array
) -> Array:
    """Return a function's values (G, m) at points (G, 1), of which the weighted sum matters.

    It is called at the points themselves where that is cheaper, or where it is not smooth enough.
    """
    nearest = np.rint(u / spacing)
    nodes, places = np.unique(nearest + _NODES, return_inverse=True)
    if 2 * len(nodes) > len(u):
        return function(u)
    values, places = function(spacing * nodes[:, None]), places.reshape(len(u), -1)
    factors = np.vander((u / spacing - nearest)[:, 0], len(_NODES)) @ _LAGRANGE
    found = (
        csr_matrix((factors.ravel(), places.ravel(), np.arange(0, places.size + 1, len(_NODES))))
        @ values
    )
    errors = _QUARTIC * np.abs(np.diff(values, 4, axis=0)) @ np.abs(weights)
    if (rough := ~(errors[places[:, 0]] < _TOLERANCE)).any():
        found[rough] = function(u[rough])
    return np.asarray(found)
