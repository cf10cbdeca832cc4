"""Train a small network of least squares."""

import numpy as np

from ...._densities.kernels.whitening import Frame
from ...._regressor.features.network import Network, forward, tamed
from ...._shared.statistics import mean_and_std, robust_location_scale
from ...._shared.typing import Array
from .perceptron import Perceptron

_UNITS, _WIDE_UNITS = 64, 128
# A round is this many steps. When rounds stop helping the batch grows, which acts as a smaller
# learning rate.
_STEPS_A_ROUND, _MOST_ROUNDS, _PATIENCE = 60, 150, 4
_LAST_ROUNDS = 25  # that are kept for the last batch size
_BATCHES = (128, 512)
_MOST_HELD_OUT = 20_000
_WORTHWHILE = 5e-4  # a relative gain in held-out loss below this does not count as progress


def train_network(
    X: Array, targets: Array, weights: Array, train: np.ndarray, held_out: np.ndarray, seed: int
) -> Network:
    """Fit on the `train` rows, and stop when the `held_out` rows gain no more."""
    location, scale = robust_location_scale(X[train], weights[train])
    inputs = tamed(X, location, scale)
    frame = Frame.of(inputs[train], targets[train], weights[train] / weights[train].sum())
    u = frame.observables(inputs)
    residuals = targets - frame.regression(u)
    _, output_scale = mean_and_std(residuals[train], weights[train] / weights[train].sum())
    varies = output_scale > 0
    u = u.astype(np.float32)
    residuals = (residuals / np.where(varies, output_scale, 1.0)).astype(np.float32)
    weights = (weights / weights.mean()).astype(np.float32)

    def loss(layers: list[Array]) -> float:
        errors = forward(u[held_out], *_weights_and_biases(layers)) - residuals[held_out]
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
    rounds = 0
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
    return Network(location, scale, frame, output_scale, *_weights_and_biases(best))


def _weights_and_biases(layers: list[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    return tuple(layer[:-1] for layer in layers), tuple(layer[-1] for layer in layers)
