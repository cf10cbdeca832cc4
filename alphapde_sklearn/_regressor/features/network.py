"""A small neural regression, kept as plain arrays."""

from collections.abc import Sequence

import numpy as np

from ..._densities.kernels.whitening import Frame
from ..._densities.sums.tiles import blocks, raise_to
from ..._shared.runtime.storage import Record
from ..._shared.statistics import mean_and_std, robust_location_scale
from ..._shared.typing import Array
from .perceptron import Perceptron

_SOFT_LIMIT = 4.0  # robust deviations beyond which an input grows only as its logarithm
_UNITS, _WIDE_UNITS = 64, 128
# A round is this many steps. When rounds stop helping the batch grows, which acts as a smaller
# learning rate.
_STEPS_A_ROUND, _MOST_ROUNDS, _PATIENCE = 60, 150, 4
# Rounds that are kept for the last batch size, and the fall in loss over half of them that shows
# the limit to have come too soon, unless less than this share of the variance is left anyway.
_LAST_ROUNDS, _STILL_FALLING, _NEGLIGIBLE = 25, 0.05, 0.01
_BATCHES = (128, 512)
_MOST_HELD_OUT = 20_000
_WORTHWHILE = 5e-4  # a relative gain in held-out loss below this does not count as progress


class Network(Record, stored_as="Network"):
    """Linear regression, plus a ReLU network for what that leaves."""

    location: Array
    scale: Array
    frame: Frame
    output_scale: Array
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    cut_short: bool = False  # it was still learning fast when its rounds ran out

    def predict(self, X: Array) -> Array:
        u = self.frame.observables(_tamed(X, self.location, self.scale))
        correction = np.empty((len(X), len(self.output_scale)))
        for rows in blocks(len(X), 4096):
            correction[rows] = _forward(u[rows], self.weights, self.biases)
        return self.frame.regression(u) + correction * self.output_scale


def train_network(
    X: Array, targets: Array, weights: Array, train: np.ndarray, held_out: np.ndarray, seed: int
) -> Network:
    """Fit on the `train` rows, and stop when the `held_out` rows gain no more."""
    location, scale = robust_location_scale(X[train], weights[train])
    tamed = _tamed(X, location, scale)
    frame = Frame.of(tamed[train], targets[train], weights[train] / weights[train].sum())
    u = frame.observables(tamed)
    residuals = targets - frame.regression(u)
    _, output_scale = mean_and_std(residuals[train], weights[train] / weights[train].sum())
    varies = output_scale > 0
    u = u.astype(np.float32)
    residuals = (residuals / np.where(varies, output_scale, 1.0)).astype(np.float32)
    weights = (weights / weights.mean()).astype(np.float32)

    def loss(layers: list[Array]) -> float:
        errors = _forward(u[held_out], *_weights_and_biases(layers)) - residuals[held_out]
        # The geometric mean rewards a better fit of each target alike, however good it is.
        return float(np.exp((np.log(weights[held_out] @ errors**2 + 1e-30) * varies).mean()))

    units = _WIDE_UNITS if targets.shape[1] > 3 else _UNITS
    model = Perceptron((u.shape[1], units, units, targets.shape[1]), seed)
    rng = np.random.default_rng(seed)
    if len(held_out) > _MOST_HELD_OUT:  # the events come sorted
        held_out = rng.choice(held_out, _MOST_HELD_OUT, replace=False)
    # A network of zeros leaves the plain linear regression, which is the one to beat.
    best = average = [np.zeros_like(layer) for layer in model.layers]
    lowest = loss(best)
    rounds, history = 0, [lowest]
    for batch, most in zip(_BATCHES, (_MOST_ROUNDS - _LAST_ROUNDS, _MOST_ROUNDS), strict=True):
        n_rows = min(_STEPS_A_ROUND * batch, 8 * len(train))
        waited = 0
        while waited < _PATIENCE and rounds < most:
            rows = np.resize(rng.permutation(train), n_rows)
            model.train(u[rows], residuals[rows], weights[rows], min(batch, len(train)))
            # Averaging the weights of recent rounds removes most of the noise of the last steps.
            memory = min(rounds / (rounds + 3), 0.75)
            average = [
                memory * old + (1 - memory) * new
                for old, new in zip(average, model.layers, strict=True)
            ]
            current, rounds = loss(average), rounds + 1
            waited = 0 if current < lowest * (1 - _WORTHWHILE) else waited + 1
            if current < lowest:
                best, lowest = average, current
            history.append(lowest)
    cut_short = rounds == _MOST_ROUNDS and bool(
        _NEGLIGIBLE * history[0] < lowest < (1 - _STILL_FALLING) * history[-_LAST_ROUNDS // 2 :][0]
    )
    return Network(location, scale, frame, output_scale, *_weights_and_biases(best), cut_short)


def _weights_and_biases(layers: list[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return tuple(layer[:-1] for layer in layers), tuple(layer[-1] for layer in layers)


def _tamed(X: Array, location: Array, scale: Array) -> Array:
    z = (X - location) / scale
    inside = np.clip(z, -_SOFT_LIMIT, _SOFT_LIMIT)
    return inside + np.arcsinh(np.arcsinh(z - inside))


def _forward(u: Array, weights: Sequence[Array], biases: Sequence[Array]) -> Array:
    for matrix, bias in zip(weights[:-1], biases[:-1], strict=True):
        u = raise_to(u @ matrix + bias, 0)
    return u @ weights[-1] + biases[-1]
