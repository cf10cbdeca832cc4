"""A ReLU network in float32, and steps of Adam on its squared error.

The start and the steps are those of scikit-learn's ``MLPRegressor``. On networks this small its
checks and temporary arrays cost twice as much as the arithmetic.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...._densities.sums.tiles import blocks, raise_to
from ...._shared.adam import Adam
from ...._shared.typing import Array

_LEARNING_RATE, _PENALTY = 3e-3, 1e-2
_MEMORY, _SQUARE_MEMORY, _EPSILON = 0.9, 0.999, 1e-8  # Kingma and Ba (2015)


class Perceptron:
    """All parameters lie in one array, of which `layers` are views (inputs + 1, outputs)."""

    def __init__(self, widths: Sequence[int], seed: int) -> None:
        rng, shapes = np.random.RandomState(seed), [(a + 1, b) for a, b in pairwise(widths)]
        starts = [rng.uniform(-1, 1, (a, b)) * np.sqrt(6 / (a - 1 + b)) for a, b in shapes]
        self._values = np.concatenate([start.ravel() for start in starts], dtype=np.float32)
        self._gradient, self._penalties = np.zeros((2, len(self._values)), np.float32)
        ends = np.cumsum([start.size for start in starts])[:-1]
        self.layers, self._slopes, penalties = (
            [part.reshape(shape) for part, shape in zip(np.split(flat, ends), shapes, strict=True)]
            for flat in (self._values, self._gradient, self._penalties)
        )
        for penalty in penalties:
            penalty[:-1] = _PENALTY  # biases go free
        self._adam = Adam(self._values.shape, _MEMORY, _SQUARE_MEMORY, _EPSILON)

    def train(self, u: Array, targets: Array, weights: Array, batch: int) -> None:
        """Take one step for each batch of rows, in their order."""
        # A layer's inputs end in a row of ones, for the biases.
        room = [np.ones((len(layer), batch), np.float32) for layer in self.layers]
        for rows in blocks(len(u), batch):
            inputs = [values[:, : rows.stop - rows.start] for values in room]
            inputs[0][:-1] = u[rows].T
            self._differentiate(inputs, targets[rows].T, weights[rows])
            self._values -= self._adam.step(self._gradient, _LEARNING_RATE)

    def _differentiate(self, inputs: list[Array], targets: Array, weights: Array) -> None:
        """Find the gradient of (sum of w error^2 + penalty |matrices|^2) / (2 sum of w)."""
        for layer, below, above in zip(self.layers, inputs, inputs[1:], strict=False):
            raise_to(np.matmul(layer.T, below, out=above[:-1]), 0)
        errors = (np.dot(self.layers[-1].T, inputs[-1]) - targets) * weights
        for i in range(len(inputs) - 1, 0, -1):
            np.dot(inputs[i], errors.T, out=self._slopes[i])
            errors = np.dot(self.layers[i][:-1], errors)
            errors *= inputs[i][:-1] > 0
        np.dot(inputs[0], errors.T, out=self._slopes[0])
        self._gradient += self._penalties * self._values
        self._gradient *= 1 / max(float(weights.sum()), 1e-30)
