"""A network of least squares, kept as plain arrays. See `summary.py` for who uses it."""

from collections.abc import Sequence

import numpy as np

from ..._densities.kernels.whitening import Frame
from ..._densities.sums.tiles import blocks, raise_to
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array

_SOFT_LIMIT = 4.0  # robust deviations beyond which an input grows only as its logarithm


class Network(Record, stored_as="Network"):
    """Linear regression, plus a ReLU network for what that leaves."""

    location: Array
    scale: Array
    frame: Frame
    output_scale: Array
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    cut_short: bool = False  # formats 2 and 3 stored it; nothing reads it

    def predict(self, X: Array) -> Array:
        u = self.frame.observables(tamed(X, self.location, self.scale))
        correction = np.empty((len(X), len(self.output_scale)))
        for rows in blocks(len(X), 4096):
            correction[rows] = forward(u[rows], self.weights, self.biases)
        return self.frame.regression(u) + correction * self.output_scale


def tamed(X: Array, location: Array, scale: Array) -> Array:
    z = (X - location) / scale
    inside = np.clip(z, -_SOFT_LIMIT, _SOFT_LIMIT)
    return inside + np.arcsinh(np.arcsinh(z - inside))


def forward(u: Array, weights: Sequence[Array], biases: Sequence[Array]) -> Array:
    for matrix, bias in zip(weights[:-1], biases[:-1], strict=True):
        u = raise_to(u @ matrix + bias, 0)
    return u @ weights[-1] + biases[-1]
