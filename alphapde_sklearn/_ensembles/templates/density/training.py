"""Train densities of growing flexibility on half the events, and judge them on the rest."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit

from ...._densities.sums.gaussians import LOG_2PI
from ...._densities.sums.tiles import blocks
from ...._shared.runtime.parallel import Runner
from ...._shared.statistics import effective_size
from ...._shared.typing import Array, Index, Mask
from .mixture import Kernels, MixtureNetwork
from .series import Series

Density = MixtureNetwork | Series
_KERNELS = 8  # come within a few percent of the exact error on the benchmarks' shapes
_UNITS = 32  # of each of two hidden layers
_SHARPEST = 3.0  # the slope in u that a unit may start with; sharper ones leave wiggles behind
_BATCH, _RATE = 512, 1e-2  # of Adam; at this rate a batch's noise lets kernels change places
_MOST_STEPS, _FEWEST_STEPS, _EPOCHS = 2000, 200, 60  # held-out events gain little beyond these
_CHECKS, _MOST_JUDGES = 10, 8000  # looks at the held-out events, and how many of them
_CLEAR = 2.0  # standard errors; with fewer, noise would often pass for a dependence on u
_DECAY = 0.05  # of the weights that depend on u, which keeps the response smooth
FEWEST_VALUES = 12  # of a parameter, below which a network is unchecked between them
_STRAY = 1e-3  # the share of a wide normal in training, which bounds the pull of any one event


class Examples(NamedTuple):
    """Transformed events, with zeros where they are not `seen`."""

    z: Array  # (d, n)
    seen: Array  # (d, n)
    u: Array  # (n, k)
    weights: Array

    def take(self, rows: Index | slice) -> "Examples":
        return Examples(self.z[:, rows], self.seen[:, rows], self.u[rows], self.weights[rows])

    def log_strays(self) -> Array:
        """Return the log density of the wide normal, times its share."""
        return np.log(_STRAY) - ((self.z**2 / 4 + LOG_2PI + np.log(4)) * self.seen).sum(0) / 2

    def log_densities(self, network: Density) -> Array:
        parts = (self.take(rows) for rows in blocks(len(self.u), 2 * _BATCH))
        found = [network.log_density(p.z[:, None], p.seen[:, None], p.u[None])[0] for p in parts]
        return np.logaddexp(np.concatenate(found), self.log_strays())


class Frozen(NamedTuple):
    """The network's outputs that training must leave alone, each (outputs,)."""

    constant: Mask  # those that u must not move
    zero: Mask  # the entries of L that are held at zero

    @classmethod
    def of(cls, binary: Mask, has_gaps: Mask) -> "Frozen":
        """Return them for columns (d,), of which some have two values and some have gaps.

        A two-valued column speaks through the kernels' shares alone. It may be the flag of a gap,
        so it must not be regressed on a column with gaps: that would read the flag off the gap
        itself, and so never learn how the chance of a gap depends on u.
        """
        d = len(binary)
        constant, zero = np.zeros((2, d * (d + 3) // 2 + _KERNELS * (2 * d + 1)), bool)
        kernels, (rows, columns) = Kernels.split(constant, d), np.tril_indices(d, -1)
        for part in (kernels.mu, kernels.log_diagonal, kernels.means, kernels.log_precisions):
            part[binary] = True
        kernels.lower[:] = binary[rows]
        Kernels.split(zero, d).lower[:] = binary[rows] & has_gaps[columns]
        return cls(constant, zero)


def cross_fit_densities(
    examples: Examples, frozen: Frozen, tries_series: bool, halves: Index, seed: int, runner: Runner
) -> tuple[Density, Density]:
    """Return for each half of the events a density that was trained on the other.

    Of the kinds in `_candidates` it is the simplest whose held-out log likelihood is not clearly
    below the best.
    """
    single = Examples(*(array.astype(np.float32) for array in examples))
    parts = [single.take(np.flatnonzero(halves == half)) for half in (0, 1)]
    tasks = [(parts[1 - half], parts[half], seed + half) for half in (0, 1)]
    trained = runner.map(
        partial(_candidates, single, frozen, tries_series), tasks, "density", "processes"
    )
    weights = np.concatenate([part.weights for part in parts]).astype(float)
    values = np.hstack(
        [[p.log_densities(n) for n in each] for p, each in zip(parts, trained, strict=True)]
    )
    losses = values[np.argmax(values @ weights)] - values
    errors = np.sqrt((losses - (losses @ weights / weights.sum())[:, None]) ** 2 @ weights**2)
    chosen = int(np.argmax(losses @ weights <= _CLEAR * errors))
    return trained[0][chosen], trained[1][chosen]


def _candidates(
    whole: Examples, frozen: Frozen, tries_series: bool, task: tuple[Examples, Examples, int]
) -> list[Density]:
    """Return one normal, a series, and mixtures that are constant, linear in u, and a network."""
    training, held_out, seed = task
    rng, k = np.random.default_rng(seed), training.u.shape[1]
    steps = np.clip(_EPOCHS * effective_size(training.weights) / _BATCH, _FEWEST_STEPS, _MOST_STEPS)
    steps *= np.clip((1 + k) / 2, 1, 2)  # more parameters take longer to learn
    train = partial(_train, training, held_out.take(slice(_MOST_JUDGES)), frozen, rng)
    found: list[Density] = [MixtureNetwork((_start(training, 1, frozen, rng),))]
    if tries_series:
        found.append(Series.fit(training.z, training.u, training.weights, rng))
    start = _start(training, _KERNELS, frozen, rng)
    # The simpler mixtures have far fewer weights, and settle sooner.
    found.append(train([start.copy()], int(steps / 6)))
    if k:
        found.append(train([np.pad(start, [(0, 0), (0, k)])], int(steps / 2.5)))
    if k and min(len(np.unique(column)) for column in whole.u.T) >= FEWEST_VALUES:
        # The first layer starts as steps across the range, some gentle and some sharp.
        slopes = (
            rng.normal(size=(_UNITS, k)) * np.geomspace(0.5, _SHARPEST ** (1 / k), _UNITS)[:, None]
        )
        slopes /= np.sqrt(k)
        first = np.c_[(slopes * rng.uniform(-1, 1, slopes.shape)).sum(1), slopes]
        second = rng.normal(size=(_UNITS, 1 + k + _UNITS)) / np.sqrt(_UNITS)
        found.append(train([first, second, np.pad(start, [(0, 0), (0, k + _UNITS)])], int(steps)))
    return found


def _start(training: Examples, count: int, frozen: Frozen, rng: np.random.Generator) -> Array:
    """Return the biases (outputs, 1) of the best normal, split into kernels at random events."""
    z, sizes = training.z.astype(float), np.abs(training.weights)
    # A background may never have a column. The floor's square is still a single-precision number.
    d, shares = len(z), np.maximum(training.seen @ sizes, 1e-15)
    biases = np.zeros(d * (d + 3) // 2 + count * (2 * d + 1))
    kernels = Kernels.split(biases, d)
    kernels.mu[:] = z @ sizes / shares
    centred = (z - kernels.mu[:, None]) * training.seen
    covariance = (centred * sizes) @ centred.T / np.sqrt(np.outer(shares, shares))
    factor = np.linalg.cholesky(covariance + 1e-6 * np.eye(d))
    whitener = solve_triangular(factor, np.eye(d), lower=True)
    kernels.log_diagonal[:] = np.log(np.diag(whitener))
    kernels.lower[:] = whitener[np.tril_indices(d, -1)]
    if count > 1:
        # The events' spread is shared evenly between the kernels' places and their widths.
        kernels.means[:] = whitener @ centred[:, rng.integers(z.shape[1], size=count)] / np.sqrt(2)
        kernels.log_precisions[:] = np.log(2) / 2
    biases[frozen.zero[: len(biases)]] = 0  # L comes first, however many kernels follow
    return biases[:, None]


def _train(
    training: Examples,
    held_out: Examples,
    frozen: Frozen,
    rng: np.random.Generator,
    start: list[Array],
    steps: int,
) -> MixtureNetwork:
    """Return the network that held-out events like best, along the path of `_adam`."""
    path = list(_adam([layer.astype(np.float32) for layer in start], frozen, training, steps, rng))
    return max(path, key=lambda network: held_out.log_densities(network) @ held_out.weights)


def _adam(
    layers: list[Array], frozen: Frozen, training: Examples, steps: int, rng: np.random.Generator
) -> Iterator[MixtureNetwork]:
    """Yield the mean of the layers over each of `_CHECKS` stretches of training.

    This is Adam with decoupled weight decay (Loshchilov and Hutter 2019), a warm-up and a cosine
    schedule. Events are drawn by the size of their weights, and count with its sign.
    """
    network, sizes = MixtureNetwork(tuple(layers)), np.abs(training.weights).astype(float)
    batches = rng.choice(len(sizes), (steps, _BATCH), p=sizes / sizes.sum())
    strays, signs = training.log_strays().astype(np.float32), np.sign(training.weights) / _BATCH
    first, second, sums = ([np.zeros_like(layer) for layer in layers] for _ in range(3))
    stretch = steps // _CHECKS
    for t, rows in enumerate(batches, 1):
        z, seen, u, _ = training.take(rows)
        slopes = network.gradient(z, seen, u, partial(_influence, strays[rows], signs[rows]))
        slopes[-1][frozen.constant, 1:] = slopes[-1][frozen.zero] = 0
        clipping = 1 / max(1.0, float(np.sqrt(sum(np.vdot(slope, slope) for slope in slopes))))
        rate = _RATE * min(_CHECKS * t / steps, float(1 + np.cos(np.pi * t / steps)) / 2)
        for layer, slope, m, v, total in zip(layers, slopes, first, second, sums, strict=True):
            m += 0.1 * (clipping * slope - m)
            v += 0.005 * ((clipping * slope) ** 2 - v)
            layer += rate * m / (np.sqrt(v / (1 - 0.995**t)) + 1e-8)
            layer[:, 1:] *= 1 - rate * _DECAY
            total += layer
        if t % stretch == 0:
            yield MixtureNetwork(tuple(total / stretch for total in sums))
            sums = [np.zeros_like(layer) for layer in layers]


def _influence(log_strays: Array, signs: Array, log_p: Array) -> Array:
    return signs * expit(log_p - log_strays)
