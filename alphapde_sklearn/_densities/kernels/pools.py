"""Place and shape kernels by likelihood, from several starts, and pool them all."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.storage import Record
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index
from ..sums.gaussians import Ellipsoids, transposed
from ..sums.tiles import blocks, log_sum_exp
from .expectations import Members
from .gaps import Cloud

# A pool has as many starts as keep it within this many kernels, which is what a query costs.
_POOL_KERNELS, _MOST_STARTS = 2048, 16
_MOST_TRIED = 256  # in one mixture; more would leave a pool too few starts
_TRIAL_STARTS = 4  # the fewest; these are enough to foresee the score of more
_MOST_GAIN = 0.5  # that is credited to an event, or one outlier could promise any gain
_EVENTS_PER_NUMBER = 1.5  # with fewer for each number that a mixture fits, it is not tried
_ROUNDS, _ROUND_EVENTS, _EVENTS_PER_KERNEL = 20, 16_384, 100
_MOST_ROUNDS, _SETTLED = 500, 0.02  # for one Gaussian; its last move, in standard errors
_SHRINKAGE = 1.2  # events' worth of the typical shape in every kernel
_THINNEST = 1e-8  # variance, in units of the sample's
# The climb is on log p(x, alpha) - _CONDITIONING log p(x). The rest of p(x) keeps the marginals
# true. Its steps and batches are those for _TYPICAL events, and grow slowly with their number.
_CONDITIONING, _RATE, _STEPS, _BATCH, _TYPICAL = 0.9, 0.035, 80, 1024, 10_000
_TASK_PAIRS, _SMALL = 2e6, 2000  # events times kernels in a task; events that are not worth float32


def n_starts(n_kernels: int, trial: bool = False) -> int:
    """Return how many mixtures of this size make a pool, or a trial of one."""
    most = _TRIAL_STARTS if trial else _MOST_STARTS
    wanted = np.clip(_POOL_KERNELS // n_kernels, _TRIAL_STARTS, most)
    return int(wanted) if n_kernels > 1 else 1


def sizes(n_events: float, ndim: int) -> list[int]:
    """Return the numbers of kernels that so many events can support, in increasing order."""
    most = n_events / (_EVENTS_PER_NUMBER * (ndim + 1) * (ndim + 2) / 2)
    most = np.clip(min(most, 2 * np.sqrt(n_events)), 1, _MOST_TRIED)
    return [2**power for power in range(int(np.log2(most)) + 1)]


class Pool(Record, stored_as="Pool"):
    """Mixtures of equally many kernels, and the events that they were fitted to."""

    kernels: Ellipsoids
    n_members: int
    cloud: Cloud  # the distinct events
    weights: Array  # of all events
    labels: Index  # the row of each in the cloud

    def extrapolated_scores(
        self, cloud: Cloud, d1: int, bandwidth: float = 1.0
    ) -> tuple[Array, Array]:
        """Return new events' log p(v | u), up to a constant, and what a full pool would add.

        The loss from having only S starts falls as 1 / S, so the halves of a pool show it.
        """
        kernels, count = self.kernels.widened(bandwidth), self.n_members
        joint = Members(kernels, count).log_likelihoods(cloud)
        observed = Members(kernels.project(np.eye(d1, kernels.ndim)), count)
        evidence = observed.log_likelihoods(cloud.leading(d1))

        def score(part: slice) -> Array:
            return log_sum_exp(joint[part].T.copy()) - log_sum_exp(evidence[part].T.copy())

        whole, lacking = score(slice(None)), 1 - count / n_starts(len(kernels) // count)
        if not lacking:
            return whole, np.zeros(len(whole))
        halves = (score(slice(0, None, 2)) + score(slice(1, None, 2))) / 2
        return whole, lacking * np.clip(whole - halves, -_MOST_GAIN, _MOST_GAIN)

    def spread_over_events(self, kernel_weights: Array) -> Array:
        """Return each event's part (q, N) in mixtures of the kernels with these weights (q, K)."""
        members = Members(self.kernels, self.n_members)
        masses = np.bincount(self.labels, self.weights)
        totals = sum(shares @ masses[rows] for rows, shares in members.shares(self.cloud))
        result, scaled = np.empty((len(kernel_weights), len(masses))), kernel_weights / totals
        for rows, shares in members.shares(self.cloud):
            result[:, rows] = scaled @ shares
        return result[:, self.labels] * self.weights


@dataclass(frozen=True, eq=False)
class Fitter:
    """Distinct events, and how kernels are fitted to them."""

    cloud: Cloud
    counts: Array  # weights that add up to the effective number of events
    d1: int  # the leading coordinates, on which answers will be conditioned
    blur: Array  # (d, d): a covariance that every event has, to bridge tied values

    @classmethod
    def of(cls, cloud: Cloud, weights: Array, d1: int, ties: Array) -> "Fitter":
        counts = weights * effective_size(weights) / weights.sum()
        return cls(cloud, counts, d1, ties + _THINNEST * np.eye(len(ties)))

    def kernels(
        self, size: int, starts: int, seed: int, runner: Runner, climb: bool = True
    ) -> Ellipsoids:
        """Return `starts` mixtures of `size` kernels, with weights that sum to one in all."""
        pairs = size * min(len(self.cloud), _ROUND_EVENTS)
        tasks = list(blocks(starts, 2 ** np.floor(np.log2(_TASK_PAIRS / pairs))))
        fit = partial(Fitter._fit, self, size, seed, climb)
        parts = runner.map(fit, tasks, "fitted kernels")
        return Ellipsoids(
            np.concatenate([part.centres for part in parts]),
            np.concatenate([part.log_weights for part in parts]) - np.log(starts),
            np.concatenate([part.factors for part in parts]),
        )

    def _fit(self, size: int, seed: int, climb: bool, task: slice) -> Ellipsoids:
        rng, count = np.random.default_rng([seed, task.start]), task.stop - task.start
        n_events, d = self.cloud.points.shape
        chances = self.counts / self.counts.sum() + 1e-300
        first = [rng.choice(n_events, size, size > n_events, chances) for _ in range(count)]
        seeds, width = self.cloud[np.concatenate(first)], size ** (-1 / d) / min(size, 2)
        # A kernel keeps its first shape in any direction that the events near it all lack.
        gaps = seeds.directions[seeds.patterns]
        kernels = Ellipsoids(
            seeds.points * (size > 1),
            np.full(count * size, -np.log(size)),
            np.linalg.cholesky(np.eye(d) + (width**-2 - 1) * transposed(gaps) @ gaps) * width,
        )
        if size == 1:
            return self._converged(kernels)
        for rows in _batches(n_events, max(_ROUND_EVENTS, _EVENTS_PER_KERNEL * size), _ROUNDS, rng):
            kernels, typical = self._maximise(
                self._moments(kernels, count, self.cloud, rows), count
            )
        return self._climb(kernels, typical, count, rng) if climb else kernels

    def _converged(self, kernel: Ellipsoids) -> Ellipsoids:
        """Return the one Gaussian of most likelihood. Without gaps, one round finds it."""
        rows, d = np.arange(len(self.cloud)), kernel.ndim
        for _ in range(_MOST_ROUNDS):
            old, kernel = kernel, self._maximise(self._moments(kernel, 1, self.cloud, rows), 1)[0]
            moves = np.append(
                kernel.factors - old.factors, (kernel.centres - old.centres)[..., None], 2
            )
            change = np.abs(kernel.whiteners @ moves).max() * np.sqrt(self.counts.sum() / d)
            if not self.cloud.counts.any() or change < _SETTLED:
                return kernel
        # What still moves after so many rounds is a covariance that few events show. If they are
        # too few to learn it from, queries ignore one of its columns; see `seen_together`.
        return kernel

    def _moments(self, kernels: Ellipsoids, count: int, cloud: Cloud, rows: Index) -> Array:
        """Return the sums of (z, 1)(z, 1)' that all events would give, from some of them."""
        d, weights = kernels.ndim, self.counts[rows] * self.counts.sum() / self.counts[rows].sum()
        sums = Members(kernels, count, len(cloud) > _SMALL).moments(cloud[rows], weights)
        sums[:, :d, :d] += sums[:, d:, d:] * self.blur[:d, :d]
        return sums

    def _maximise(self, sums: Array, count: int) -> tuple[Ellipsoids, Array]:
        """Return the kernels of a round of EM, and the shapes that they were shrunk to."""
        d, size = sums.shape[1] - 1, len(sums) // count
        n = sums[:, d:, d:] + 1e-9
        centres = sums[:, d:, :d] / n
        scatter = sums[:, :d, :d] - n * transposed(centres) * centres
        # Rounding must not make a thin kernel's scatter negative.
        rounding = 1e-6 * (len(self.cloud) > _SMALL) * (size > 1) + 1e-14
        scatter += np.einsum("kii->k", scatter)[:, None, None] * rounding * np.eye(d)
        pooled = scatter.reshape(count, size, d, d).sum(1) / self.counts.sum()
        pooled = np.repeat(pooled, size, axis=0)
        # The typical shape is the pooled one, resized to the kernel. By volume alone it would
        # thicken a thin kernel that lies across it, so the kernel's precision counts too.
        first = (scatter + _SHRINKAGE * pooled) / (n + _SHRINKAGE)
        volumes = np.exp((np.linalg.slogdet(first)[1] - np.linalg.slogdet(pooled)[1]) / d)
        prior = pooled * volumes[:, None, None] * _SHRINKAGE / (n + _SHRINKAGE)
        own = scatter / n + prior * (n < 2 * d) + _THINNEST * np.eye(d) / 10
        precisions = np.abs(np.einsum("kii->k", np.linalg.solve(own, pooled))) / d
        typical = pooled * np.sqrt(volumes / precisions)[:, None, None]
        factors = _roots((scatter + _SHRINKAGE * typical) / (n + _SHRINKAGE))
        return Ellipsoids(centres[:, 0], _normalised(np.log(n + 0.1), count), factors), typical

    def _climb(
        self, kernels: Ellipsoids, typical: Array, count: int, rng: np.random.Generator
    ) -> Ellipsoids:
        """Take steps of Adam, in each kernel's own units, over all the events."""
        (n_events, d), d1 = self.cloud.points.shape, self.d1
        steps = round(_STEPS * (n_events / _TYPICAL) ** 0.25)
        batch = max(_BATCH * max(n_events / _TYPICAL, 1) ** 0.35, n_events / steps + 1)
        observables, seen = self.cloud.leading(d1), np.append(np.arange(d1), d)
        (mean, square), axes = np.zeros((2, len(kernels), d + 1, d + 1)), np.arange(d)
        for t, rows in enumerate(_batches(n_events, batch, steps, rng), 1):
            marginal, whiteners = kernels.project(np.eye(d1, d)), kernels.whiteners
            sums = self._moments(kernels, count, self.cloud, rows)
            slopes = _slopes(whiteners, kernels.centres, sums)
            sums = self._moments(marginal, count, observables, rows)
            own = _slopes(whiteners[:, :d1, :d1], marginal.centres, sums)
            slopes[:, seen[:, None], seen] -= _CONDITIONING * own
            slopes[:, d, d] -= (1 - _CONDITIONING) * self.counts.sum() * np.exp(kernels.log_weights)
            slopes[:, :d, :d] += _SHRINKAGE * (whiteners @ typical @ transposed(whiteners))
            slopes[:, axes, axes] -= _SHRINKAGE
            mean, square = 0.9 * mean + 0.1 * slopes, 0.99 * square + 0.01 * slopes**2
            rate = _RATE * min(1, 2 * (1 - (t - 1) / steps)) / (1 - 0.9**t)
            step = rate * mean / (np.sqrt(square / (1 - 0.99**t)) + 0.01)
            stretch = np.tril(step[:, :d, :d])
            stretch[:, axes, axes] = np.exp(step[:, axes, axes])
            kernels = Ellipsoids(
                kernels.centres + (kernels.factors @ step[:, :d, d:])[..., 0],
                _normalised(kernels.log_weights + step[:, d, d], count),
                kernels.factors @ stretch,
            )
        return kernels


def _slopes(whiteners: Array, centres: Array, sums: Array) -> Array:
    """Return the slopes in [[shape, centre], [centre, weight]], (K, d + 1, d + 1)."""
    d = centres.shape[1]
    change = np.zeros(sums.shape)
    change[:, :d, :d], change[:, :d, d:] = whiteners, -whiteners @ centres[..., None]
    change[:, d, d] = 1.0
    slopes = change @ sums @ transposed(change)
    slopes[:, :d, :d] -= slopes[:, d:, d:] * np.eye(d)
    return slopes


def _batches(n_events: int, size: float, count: int, rng: np.random.Generator) -> list[Index]:
    """Return `count` batches that go through all the events before any comes again."""
    if size >= n_events:
        return [np.arange(n_events)] * count
    epochs = [rng.permutation(n_events) for _ in range(int(size * count / n_events) + 1)]
    return np.split(np.concatenate(epochs)[: int(size) * count], count)


def _normalised(log_weights: Array, count: int) -> Array:
    rows = log_weights.reshape(count, -1)
    return (rows - log_sum_exp(rows.copy())[:, None]).ravel()


def _roots(covariances: Array) -> Array:
    """Return Cholesky factors, after lifting any direction that rounding has flattened."""
    try:
        return np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariances)
        values = np.maximum(np.abs(values), _THINNEST * np.maximum(values[:, -1:], 1.0))
        return np.linalg.cholesky(vectors * values[:, None] @ transposed(vectors))
