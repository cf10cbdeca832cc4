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
_MOST_KEPT = 4_000_000  # values at the nodes, which is 32 MB


class Lattice:
    """A function of points (G, 1) with values (G, m), of which the sum with `weights` matters.

    It keeps its values at the nodes, since the steps of a climb keep coming back to the same ones.
    """

    def __init__(self, function: Callable[[Array], Array], spacing: float, weights: Array) -> None:
        self.function, self.spacing, self.weights = function, spacing, weights
        self._kept: dict[float, Array] = {}

    def __call__(self, u: Array) -> Array:
        """Return the values. They are exact if that is cheaper, or if the function is rough."""
        nearest = np.rint(u / self.spacing)
        nodes, places = np.unique(nearest + _NODES, return_inverse=True)
        if len(nodes) >= len(u):
            return self.function(u)
        values, places = self._at_nodes(nodes), places.reshape(len(u), len(_NODES))

        offsets = (u / self.spacing - nearest)[:, 0]
        factors = np.vander(offsets, len(_NODES)) @ _LAGRANGE
        row_starts = np.arange(0, places.size + 1, len(_NODES))
        found = csr_matrix((factors.ravel(), places.ravel(), row_starts)) @ values

        # Of these runs of five nodes only the points' own are read, whose nodes are adjacent.
        errors = _QUARTIC * np.abs(np.diff(values, 4, axis=0)) @ np.abs(self.weights)
        if (rough := ~(errors[places[:, 0]] < _TOLERANCE)).any():
            found[rough] = self.function(u[rough])
        return np.asarray(found)

    def _at_nodes(self, nodes: Array) -> Array:
        if len(self._kept) * len(self.weights) > _MOST_KEPT:
            self._kept = {}
        kept = self._kept
        if new := [node for node in nodes if node not in kept]:
            values = self.function(self.spacing * np.array(new)[:, None])
            kept.update(zip(new, values, strict=True))
        return np.array([kept[node] for node in nodes])
