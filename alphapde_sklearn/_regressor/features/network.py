"""A neural network that was fitted by least squares, as one of the models of a `Summary`."""

from collections.abc import Sequence

import numpy as np

from ..._densities.kernels.whitening import Frame
from ..._densities.sums.tiles import blocks, raise_to
from ..._shared.runtime.storage import Record
from ..._shared.statistics import soft_clip
from ..._shared.typing import Array

_SOFT_LIMIT = 4.0  # robust deviations beyond which an input hardly grows any more


class Network(Record, stored_as="Network"):
    """Linear regression, plus a ReLU network for what that leaves."""

    location: Array  # (d,): with `scale`, the robust z-scores of X
    scale: Array
    frame: Frame  # whitens those, and holds the linear regression
    output_scale: Array  # (outputs,): the deviation of that regression's residuals
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    cut_short: bool = False  # formats 2 and 3 stored it; nothing reads it

    def predict(self, X: Array) -> Array:
        """Return the predictions for complete rows, (n, outputs)."""
        u = self.frame.observables(tamed(X, self.location, self.scale))
        correction = np.empty((len(X), len(self.output_scale)))
        for rows in blocks(len(X), 4096):
            correction[rows] = forward(u[rows], self.weights, self.biases)
        return self.frame.regression(u) + correction * self.output_scale


def tamed(X: Array, location: Array, scale: Array) -> Array:
    """Return z-scores with their extreme values drawn in."""
    return soft_clip((X - location) / scale, _SOFT_LIMIT)


def forward(u: Array, weights: Sequence[Array], biases: Sequence[Array]) -> Array:
    """Return the outputs of a network with ReLU units, for inputs u (n, d)."""
    for matrix, bias in zip(weights[:-1], biases[:-1], strict=True):
        u = raise_to(u @ matrix + bias, 0)
    return u @ weights[-1] + biases[-1]
