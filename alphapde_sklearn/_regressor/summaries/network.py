"""A small neural network for the location and the log scale of each parameter.

The networks of all folds are trained side by side, as stacks of float32 matrices. On layers this
small, numpy's overhead would otherwise cost as much as the arithmetic.

A fold's *network* is the average of one or two *perceptrons*. Each is trained on the loss
pseudo-Huber((target - m) / s) + log s, and judged on held-out events by Student's t.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._densities.sums.gaussians import transposed
from ..._densities.sums.tiles import blocks
from ..._shared.adam import Adam
from ..._shared.runtime.storage import Record
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index
from . import student
from .inputs import Columns

_HIDDEN = (48, 48, 48, 48)  # on the standard ABC problems, deep and narrow beat wide
_UNITS_PER_PARAMETER = 12  # at least, so that many parameters do not crowd a layer
# Steps, and events in each, for this many training events. Both grow slowly with their number.
_STEPS, _BATCH, _TYPICAL = 3000, 128, 4000
_RATE, _DECAY = 6e-3, 0.05  # the learning rate and weight decay of AdamW
_BETA1, _BETA2, _EPSILON = 0.9, 0.99, 1e-9  # see `Adam`
_WARM_UP = 100  # steps over which the rate rises
# The network that is kept is an average over about this share of the steps so far, which removes
# most of their noise (Polyak and Juditsky 1992).
_AVERAGED_SHARE = 0.15
_FIRST_CHECK, _CHECK_GROWTH = 20, 1.15  # the held-out loss is checked ever less often
_PATIENCE = 7  # checks without a gain, which is 2.7 times the steps of the best one
_MOST_HELD_OUT = 4000  # of each fold
# Added to each variance before whitening, so that directions that hold only noise stay small.
_WHITENING_FLOOR = 0.1
_LOG_SCALES = (-12.0, 5.0)  # in units of the target's spread; float32 resolves no less

# A matrix and a bias for each layer in turn, with all perceptrons along axis 0.
Layers = list[Array]


class LocationScaleNetwork(Record, stored_as="LocationScaleNetwork"):
    """The average of a few perceptrons with SiLU units, from the normal columns to (m, log s)."""

    layers: tuple[Array, ...]  # matrices and biases in turn, with the perceptrons along axis 0

    def predict(self, columns: Columns) -> Array:
        """Return the locations, (n, t)."""
        return self.outputs(columns)[0]

    def outputs(self, columns: Columns) -> tuple[Array, Array]:
        """Return the locations and the log scales, (n, t) each."""
        found = np.empty((len(columns.normal), self.layers[-1].shape[-1]))
        for rows in blocks(len(found), 512):
            by_perceptron, _, _ = _forward(self.layers, columns.normal[rows])
            found[rows] = by_perceptron.mean(0)
        t = found.shape[1] // 2
        return found[:, :t], found[:, t:].clip(*_LOG_SCALES)


def train_networks(
    normal: Array, targets: Array, weights: Array, folds: Index, relevance: Array, seed: int
) -> list[LocationScaleNetwork]:
    """Return a network for each fold, trained without it.

    The events have `normal` columns (N, d), standardised `targets` (N, t), `weights` that sum to
    one, and the numbers of their `folds`. `relevance` (folds, perceptrons, d) scales each input of
    each perceptron by a factor from 0 to 1.

    A fold's network stops at the step that is best for the *other* folds, so that its own events
    have no say in their residuals.
    """
    rng = np.random.default_rng(seed)
    n_folds, per_fold, n_columns = relevance.shape
    growth = max(effective_size(weights) / _TYPICAL, 1.0) ** 0.25
    n_steps, batch_size = round(_STEPS * growth), round(_BATCH * growth)

    centred = normal - weights @ normal
    covariance = (centred.T * weights) @ centred
    by_perceptron = relevance.reshape(-1, n_columns)
    whiteners = np.array([_whitener(covariance, each) for each in by_perceptron], np.float32)
    normal, targets = normal.astype(np.float32), targets.astype(np.float32)

    n_targets = targets.shape[1]
    hidden = [max(units, _UNITS_PER_PARAMETER * n_targets) for units in _HIDDEN]
    widths = [n_columns, *hidden, 2 * n_targets]
    optimiser = _AdamW(_random_layers(widths, len(whiteners), rng))

    # Events are drawn by their weights, so that every one in a batch counts alike.
    cumulative_weights = [np.cumsum(weights * (folds != fold)) for fold in range(n_folds)]
    held_out = [
        rng.permutation(np.flatnonzero(folds == fold))[:_MOST_HELD_OUT] for fold in range(n_folds)
    ]

    checkpoints: list[list[LocationScaleNetwork]] = []  # for each check, each fold's network
    losses: list[list[float]] = []  # and its loss on the events of that fold
    while optimiser.steps < n_steps:
        next_check = max(round(optimiser.steps * _CHECK_GROWTH), _FIRST_CHECK)
        run = min(next_check, n_steps) - optimiser.steps
        levels = rng.random((run, per_fold, batch_size))
        drawn = [each.searchsorted(levels * each[-1], "right") for each in cumulative_weights]
        for rows in np.concatenate(drawn, axis=1):  # each is (all perceptrons, batch_size)
            gradients = _gradients(optimiser.layers, normal[rows] @ whiteners, targets[rows])
            optimiser.step(gradients, progress=optimiser.steps / n_steps)

        networks = _networks(optimiser.averages, whiteners, per_fold)
        checkpoints.append(networks)
        each_fold = zip(networks, held_out, strict=True)
        losses.append([_loss(net, normal[at], targets[at], weights[at]) for net, at in each_fold])
        best_check = np.argmin(np.sum(losses, axis=1))
        if len(losses) - best_check > _PATIENCE:
            break

    losses_of_others = np.sum(losses, axis=1, keepdims=True) - losses  # (checks, folds)
    return [checkpoints[check][fold] for fold, check in enumerate(losses_of_others.argmin(0))]


def _whitener(covariance: Array, relevance: Array) -> Array:
    """Return the matrix that decorrelates the relevant columns, (columns, columns)."""
    variances, axes = np.linalg.eigh(covariance * np.outer(relevance, relevance))
    return relevance[:, None] * axes / np.sqrt(variances + _WHITENING_FLOOR)


def _random_layers(widths: list[int], count: int, rng: np.random.Generator) -> Layers:
    """Return the starting layers of `count` perceptrons; `widths` runs from input to output."""
    layers = []
    for below, above in pairwise(widths):
        layers.append(rng.uniform(-0.7, 0.7, (count, below, above)) / np.sqrt(below))
        layers.append(rng.uniform(-0.2, 0.2, (count, 1, above)))
    # The last layer starts near zero, which predicts the targets' own location and scale.
    return [*layers[:-2], layers[-2] / 10, layers[-1] * 0]


def _networks(layers: Layers, whiteners: Array, per_fold: int) -> list[LocationScaleNetwork]:
    """Return a copy of each fold's network, with its whitener taken into the first matrix."""
    whole = [whiteners @ layers[0], *layers[1:]]
    return [
        LocationScaleNetwork(tuple(layer[perceptrons].copy() for layer in whole))
        for perceptrons in blocks(len(whiteners), per_fold)
    ]


def _loss(network: LocationScaleNetwork, normal: Array, targets: Array, weights: Array) -> float:
    locations, log_scales = network.outputs(Columns(normal, normal, normal))
    return float(weights @ student.loss(targets - locations, log_scales).sum(1))


def _forward(layers: Sequence[Array], inputs: Array) -> tuple[Array, list[Array], list[Array]]:
    """Return the outputs (perceptrons, n, 2 t), and what back-propagation needs.

    That is the input of every layer, and the gate 1 + tanh z of every hidden one.
    """
    values, gates = [inputs], []
    for matrix, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
        # SiLU(2 z) = z (1 + tanh z)
        z = values[-1] @ matrix
        z += bias
        gates.append(np.tanh(z) + 1)
        values.append(np.multiply(z, gates[-1], out=z))
    return values[-1] @ layers[-2] + layers[-1], values, gates


def _gradients(layers: Layers, inputs: Array, targets: Array) -> Layers:
    """Return the gradient of the mean loss of a batch, by back-propagation."""
    outputs, values, gates = _forward(layers, inputs)
    locations, log_scales = np.split(outputs, 2, axis=-1)
    inverse_scales = np.exp(-log_scales.clip(*_LOG_SCALES))
    residuals = (targets - locations) * inverse_scales
    # The loss is rho(r) + log s with r = (target - m) / s. Its derivative is -rho'(r) / s in m, and
    # 1 - r rho'(r) in log s. `back` is the derivative in the outputs of the current layer.
    influence = student.huber_robustness(residuals) * residuals  # rho'(r)
    back = np.concatenate([-influence * inverse_scales, 1 - influence * residuals], axis=-1)
    back /= targets[0].size

    gradients: Layers = []
    for i in reversed(range(len(values))):
        by_matrix = transposed(values[i]) @ back
        by_bias = back.sum(1, keepdims=True)
        gradients = [by_matrix, by_bias, *gradients]
        if i:
            # With g = 1 + tanh z, the derivative of z g is g + z g (2 - g).
            back = back @ transposed(layers[2 * i])
            back *= gates[i - 1] + values[i] * (2 - gates[i - 1])
    return gradients


class _AdamW:
    """Adam with decoupled weight decay (Loshchilov and Hutter 2019), on many perceptrons at once.

    Each perceptron's numbers lie in one row of an array. `layers` are views of that, and `averages`
    are views of its running average.
    """

    def __init__(self, layers: Layers) -> None:
        self._shapes = [layer.shape for layer in layers]
        self._values = self._joined(layers)
        self._average = self._values.copy()
        self._adam = Adam(self._values.shape, _BETA1, _BETA2, _EPSILON)
        is_matrix = [np.full(shape, i % 2 == 0) for i, shape in enumerate(self._shapes)]
        self._decays = _DECAY * self._joined(is_matrix)  # biases do not decay
        self.layers, self.averages = self._views(self._values), self._views(self._average)

    @property
    def steps(self) -> int:
        return self._adam.n_steps

    def step(self, gradients: Layers, progress: float) -> None:
        """Take one step. The rate falls to zero as `progress` nears 1."""
        gradient = self._joined(gradients)
        # One event with a tiny scale can have a huge gradient, so its length is capped.
        gradient /= np.maximum(np.linalg.norm(gradient, axis=1, keepdims=True), 1)
        direction = self._adam.step(gradient)
        rate = _RATE * min(self.steps / _WARM_UP, 1 - progress)
        self._values -= rate * (direction + self._decays * self._values)
        share = min(1 / (_AVERAGED_SHARE * self.steps), 1)
        self._average += share * (self._values - self._average)

    @staticmethod
    def _joined(layers: Layers) -> Array:
        rows = [layer.reshape(len(layer), -1) for layer in layers]
        return np.concatenate(rows, axis=1, dtype=np.float32)

    def _views(self, joined: Array) -> Layers:
        ends = np.cumsum([np.prod(shape[1:]) for shape in self._shapes])
        parts = np.split(joined, ends[:-1], axis=1)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]
