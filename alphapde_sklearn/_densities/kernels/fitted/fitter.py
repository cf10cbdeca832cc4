"""Place and shape kernels by likelihood: some rounds of EM, and then a climb by Adam.

EM maximises the events' log p(x, alpha), and so spends kernels on the distribution of x, which no
posterior needs. The climb then maximises log p(x, alpha) - 0.9 log p(x), which is nearly the log
posterior. Several mixtures are fitted at once, and laid end to end in one `Ellipsoids`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...._shared.runtime.parallel import Runner
from ...._shared.statistics import effective_size
from ...._shared.typing import Array, Index
from ...sums.gaussians import Ellipsoids, transposed
from ...sums.tiles import blocks, log_sum_exp
from ..gaps import Cloud
from .expectations import Members

_ROUNDS = 20  # of EM, which only has to bring the kernels near for the climb
# A round sees this many events, or so many for each kernel. More would hardly move them.
_ROUND_EVENTS, _EVENTS_PER_KERNEL = 16_384, 100
_MOST_ROUNDS, _SETTLED = 500, 0.02  # for one Gaussian; its last move, in standard errors
_SHRINKAGE = 1.2  # events' worth of the typical shape in every kernel
_THINNEST = 1e-8  # variance, in units of the sample's
_LEAST_COUNT = 0.1  # events' worth of weight in every kernel, so that none dies out
# The share of log p(x) that the climb takes off. The rest keeps the density of x true, which a
# query with missing values and a prior both need.
_CONDITIONING = 0.9
# The climb's steps and batches are these for a typical number of events, and grow slowly with it.
_RATE, _STEPS, _BATCH, _TYPICAL = 0.035, 80, 1024, 10_000
_TASK_PAIRS, _SMALL = 2e6, 2000  # events times kernels in a task; events that are not worth float32


@dataclass(frozen=True, eq=False)
class Fitter:
    """Distinct events, and how kernels are fitted to them."""

    cloud: Cloud
    counts: Array  # weights that add up to the effective number of events
    d1: int  # the leading coordinates, on which answers will be conditioned
    tie_covariance: Array  # (d, d), which every event has, to bridge tied values

    @classmethod
    def of(cls, cloud: Cloud, weights: Array, d1: int, ties: Array) -> "Fitter":
        counts = weights * effective_size(weights) / weights.sum()
        return cls(cloud, counts, d1, ties + _THINNEST * np.eye(len(ties)))

    def kernels(
        self, size: int, n_mixtures: int, seed: int, runner: Runner, climb: bool = True
    ) -> Ellipsoids:
        """Return `n_mixtures` of `size` kernels, with weights that sum to one in all."""
        pairs = size * min(len(self.cloud), _ROUND_EVENTS)
        per_task = 2 ** np.floor(np.log2(_TASK_PAIRS / pairs))
        tasks = list(blocks(n_mixtures, per_task))
        fit = partial(Fitter._fit, self, size, seed, climb)
        parts = runner.map(fit, tasks, "fitted kernels")
        return Ellipsoids(
            np.concatenate([part.centres for part in parts]),
            np.concatenate([part.log_weights for part in parts]) - np.log(n_mixtures),
            np.concatenate([part.factors for part in parts]),
        )

    def _fit(self, size: int, seed: int, climb: bool, task: slice) -> Ellipsoids:
        """Return the mixtures of one task, each with weights that sum to one."""
        rng = np.random.default_rng([seed, task.start])
        n_mixtures = task.stop - task.start
        kernels = self._first_kernels(size, n_mixtures, rng)
        if size == 1:
            return self._converged(kernels)
        batch = max(_ROUND_EVENTS, _EVENTS_PER_KERNEL * size)
        for rows in _batches(len(self.cloud), batch, _ROUNDS, rng):
            sums = self._moments(kernels, n_mixtures, self.cloud, rows)
            kernels, typical = self._maximise(sums, n_mixtures)
        return self._climb(kernels, typical, n_mixtures, rng) if climb else kernels

    def _first_kernels(self, size: int, n_mixtures: int, rng: np.random.Generator) -> Ellipsoids:
        """Return round kernels on random events, which together fill the sample's volume."""
        n_events, d = self.cloud.points.shape
        chances = self.counts / self.counts.sum() + 1e-300
        first = [rng.choice(n_events, size, size > n_events, chances) for _ in range(n_mixtures)]
        seeds = self.cloud[np.concatenate(first)]
        width = size ** (-1 / d) / min(size, 2)
        # A kernel keeps its first shape in any direction that the events near it all lack. So in
        # the directions that its own event lacks, it starts as wide as the sample.
        gaps = seeds.directions[seeds.patterns]
        shapes = np.eye(d) + (width**-2 - 1) * transposed(gaps) @ gaps
        centres = seeds.points * (size > 1)  # a single Gaussian starts at the mean
        log_weights = np.full(n_mixtures * size, -np.log(size))
        return Ellipsoids(centres, log_weights, np.linalg.cholesky(shapes) * width)

    def _converged(self, kernel: Ellipsoids) -> Ellipsoids:
        """Return the one Gaussian of most likelihood. Without gaps, one round finds it."""
        rows, d = np.arange(len(self.cloud)), kernel.ndim
        for _ in range(_MOST_ROUNDS):
            old = kernel
            kernel, _ = self._maximise(self._moments(old, 1, self.cloud, rows), 1)
            shift = (kernel.centres - old.centres)[..., None]
            moves = np.append(kernel.factors - old.factors, shift, 2)
            change = np.abs(kernel.whiteners @ moves).max() * np.sqrt(self.counts.sum() / d)
            if not self.cloud.counts.any() or change < _SETTLED:
                return kernel
        # What still moves after so many rounds is a covariance that few events show. If they are
        # too few to learn it from, queries ignore one of its columns; see `seen_together`.
        return kernel

    def _moments(self, kernels: Ellipsoids, n_mixtures: int, cloud: Cloud, rows: Index) -> Array:
        """The E step: return the sums of (z, 1)(z, 1)' that all events would give, from some."""
        d = kernels.ndim
        weights = self.counts[rows] * self.counts.sum() / self.counts[rows].sum()
        members = Members(kernels, n_mixtures, rough=len(cloud) > _SMALL)
        sums = members.moments(cloud[rows], weights)
        sums[:, :d, :d] += sums[:, d:, d:] * self.tie_covariance[:d, :d]
        return sums

    def _maximise(self, sums: Array, n_mixtures: int) -> tuple[Ellipsoids, Array]:
        """The M step: return the kernels, and the typical shapes that they were shrunk to.

        A kernel of n events has the covariance (scatter + s typical) / (n + s), with s the
        `_SHRINKAGE`. This is the mean under an inverse Wishart prior, and keeps it from collapsing.
        """
        d, size = sums.shape[1] - 1, len(sums) // n_mixtures
        n = sums[:, d:, d:] + 1e-9
        centres = sums[:, d:, :d] / n
        scatter = sums[:, :d, :d] - n * transposed(centres) * centres
        # Rounding must not make a thin kernel's scatter negative.
        was_float32 = len(self.cloud) > _SMALL and size > 1
        rounding = 1e-6 * was_float32 + 1e-14
        scatter += np.einsum("kii->k", scatter)[:, None, None] * rounding * np.eye(d)

        pooled = scatter.reshape(n_mixtures, size, d, d).sum(1) / self.counts.sum()
        typical = _resized(np.repeat(pooled, size, axis=0), scatter, n)
        factors = _roots((scatter + _SHRINKAGE * typical) / (n + _SHRINKAGE))
        log_weights = _normalised(np.log(n + _LEAST_COUNT), n_mixtures)
        return Ellipsoids(centres[:, 0], log_weights, factors), typical

    def _climb(
        self, kernels: Ellipsoids, typical: Array, n_mixtures: int, rng: np.random.Generator
    ) -> Ellipsoids:
        """Take steps of Adam, in each kernel's own units, over all the events."""
        n_events, d = self.cloud.points.shape
        n_steps = round(_STEPS * (n_events / _TYPICAL) ** 0.25)
        batch = _BATCH * max(n_events / _TYPICAL, 1) ** 0.35
        batch = max(batch, n_events / n_steps + 1)  # so that every event is seen
        observables = self.cloud.leading(self.d1)
        mean, square = np.zeros((2, len(kernels), d + 1, d + 1))
        for t, rows in enumerate(_batches(n_events, batch, n_steps, rng), 1):
            gradient = self._gradient(kernels, typical, n_mixtures, observables, rows)
            # Algorithm 1 of Kingma and Ba (2015). The rate falls to zero over the second half.
            # Gradients count events, so the 0.01 keeps a kernel without any from wandering.
            mean = 0.9 * mean + 0.1 * gradient
            square = 0.99 * square + 0.01 * gradient**2
            rate = _RATE * min(1, 2 * (1 - (t - 1) / n_steps)) / (1 - 0.9**t)
            step = rate * mean / (np.sqrt(square / (1 - 0.99**t)) + 0.01)
            kernels = _moved(kernels, step, n_mixtures)
        return kernels

    def _gradient(
        self, kernels: Ellipsoids, typical: Array, n_mixtures: int, observables: Cloud, rows: Index
    ) -> Array:
        """Return the gradient of the climb's objective on some rows, laid out as in `_scores`."""
        d, d1, whiteners = kernels.ndim, self.d1, kernels.whiteners
        # Of log p(x, alpha).
        sums = self._moments(kernels, n_mixtures, self.cloud, rows)
        gradient = _scores(whiteners, kernels.centres, sums)

        # Of log p(x), which depends on the leading rows of each kernel, and on its weight.
        marginal = kernels.project(np.eye(d1, d))
        sums = self._moments(marginal, n_mixtures, observables, rows)
        of_evidence = _scores(whiteners[:, :d1, :d1], marginal.centres, sums)
        leading = np.append(np.arange(d1), d)
        gradient[:, leading[:, None], leading] -= _CONDITIONING * of_evidence

        # Of the constraint that the weights sum to one, and of the prior on the shapes.
        weights = np.exp(kernels.log_weights)
        gradient[:, d, d] -= (1 - _CONDITIONING) * self.counts.sum() * weights
        gradient[:, :d, :d] += _SHRINKAGE * (whiteners @ typical @ transposed(whiteners))
        gradient[:, np.arange(d), np.arange(d)] -= _SHRINKAGE
        return gradient


def _resized(pooled: Array, scatter: Array, n: Array) -> Array:
    """Return each mixture's pooled covariance (K, d, d), at the size of each of its kernels.

    With C a kernel's covariance and P the pooled one, the result is P sqrt(v / t), where
    v = (det C / det P)^(1 / d) and t = trace(C^-1 P) / d. If C is a multiple of P, both v and 1 / t
    are that multiple. But v alone would thicken a thin kernel that lies across P, and t sees that.
    """
    d = pooled.shape[1]
    rough = (scatter + _SHRINKAGE * pooled) / (n + _SHRINKAGE)
    log_ratios = np.linalg.slogdet(rough)[1] - np.linalg.slogdet(pooled)[1]
    volumes = np.exp(log_ratios / d)
    # A kernel of under 2 d events has no precision of its own, so it borrows some of the prior.
    prior = pooled * volumes[:, None, None] * _SHRINKAGE / (n + _SHRINKAGE)
    covariances = scatter / n + prior * (n < 2 * d) + _THINNEST * np.eye(d) / 10
    traces = np.abs(np.einsum("kii->k", np.linalg.solve(covariances, pooled))) / d
    return pooled * np.sqrt(volumes / traces)[:, None, None]


def _scores(whiteners: Array, centres: Array, sums: Array) -> Array:
    """Return the gradient of a mixture's log likelihood in each kernel's own units.

    With e = W (z - c) an event's whitened offset from a kernel, these are the sums of e e' - I for
    the shape, of e for the centre, and of 1 for the log weight. They are laid out as
    [[shape, centre], [centre, weight]], (K, d + 1, d + 1).
    """
    d = centres.shape[1]
    whiten = np.zeros(sums.shape)  # takes (z, 1) to (e, 1)
    whiten[:, :d, :d] = whiteners
    whiten[:, :d, d:] = -whiteners @ centres[..., None]
    whiten[:, d, d] = 1.0
    scores = whiten @ sums @ transposed(whiten)
    scores[:, :d, :d] -= scores[:, d:, d:] * np.eye(d)
    return scores


def _moved(kernels: Ellipsoids, step: Array, n_mixtures: int) -> Ellipsoids:
    """Return the kernels after a step that is laid out as in `_scores`."""
    d, axes = kernels.ndim, np.arange(kernels.ndim)
    # A lower triangle with a positive diagonal keeps each factor a Cholesky factor.
    change = np.tril(step[:, :d, :d])
    change[:, axes, axes] = np.exp(step[:, axes, axes])
    centres = kernels.centres + (kernels.factors @ step[:, :d, d:])[..., 0]
    log_weights = _normalised(kernels.log_weights + step[:, d, d], n_mixtures)
    return Ellipsoids(centres, log_weights, kernels.factors @ change)


def _batches(n_events: int, size: float, count: int, rng: np.random.Generator) -> list[Index]:
    """Return `count` batches that go through all the events before any comes again."""
    if size >= n_events:
        return [np.arange(n_events)] * count
    epochs = [rng.permutation(n_events) for _ in range(int(size * count / n_events) + 1)]
    return np.split(np.concatenate(epochs)[: int(size) * count], count)


def _normalised(log_weights: Array, n_mixtures: int) -> Array:
    """Return log weights that sum to one within each mixture."""
    rows = log_weights.reshape(n_mixtures, -1)
    return (rows - log_sum_exp(rows.copy())[:, None]).ravel()


def _roots(covariances: Array) -> Array:
    """Return Cholesky factors, after lifting any direction that rounding has flattened."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(np.abs(values), _THINNEST * np.maximum(values[:, -1:], 1.0))
        return np.linalg.cholesky(vectors * values[:, None] @ transposed(vectors))
