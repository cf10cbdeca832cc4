"""Posteriors that are the kernels' own times a ratio, where only draws can integrate that."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp, ndtr, ndtri, softmax
from scipy.stats import qmc

from ..._shared.inputs.priors import Prior
from ..._shared.statistics import (
    effective_size,
    pick_components,
    systematic_draws,
    weighted_quantiles,
)
from ..._shared.typing import Array, Index
from ..kernels.mixtures import Mixtures
from ..sums.gaussians import invert_lower, transposed
from ..sums.tiles import MEMORY_TILE, blocks
from .adaptive import StudentProposal
from .bounds.boundary import Boundary
from .bounds.folding import joined
from .curves import Curves
from .mixtures.source import KernelSource
from .mixtures.tile import MixtureTile, draws_from
from .source import DensitySource
from .stepwise import Steps, prior_steps, stepwise_draws
from .tables.table import Table

# A row gets rtol ** -_DRAWS_POWER effective draws, within limits: 1,800 at the default of 1e-5.
# The power trades time against noise. At that default, the CDF of a posterior with one or two peaks
# or an edge is off by 0.003 to 0.012. A power of 0.55 leaves 1.5 to 1.9 times that error, and one
# of 0.75, with three times the draws, about half.
_DRAWS_POWER, _DRAWS = 0.65, (64, 30_000)
_ATTEMPTS = (2, 8, 32)  # draws, in units of the effective ones that are wanted
_TOO_FEW = 0.25  # of those wanted; then errors are twice the usual
_LEARNING_DRAWS = 2048  # in each round of an adaptive proposal
_PRIOR_TAIL = 1e-4  # a prior may favour kernels that have this little weight without it
_DEFENSIVE = 0.15  # the share of draws that ignore the prior, in case it is far from normal
_REPEATED = 0.02  # the mass of the draws that are heavy enough to be taken twice
_TRIALS = 128  # in each round of the search for a mode
# A marginal's bandwidth over Scott's, which trades noise against blur. The density of one peak errs
# least from 1 to 1.5. With two peaks the CDF is off by 0.004 at 1, 0.010 at 1.5 and 0.020 at 2.
_SMOOTHING = 1.5
_MOST_BINS = 20_000  # of a marginal

Randoms = tuple[Array, Array]  # levels (2, S) that choose a kernel and a bounce, and noise (S, k)
# Turns those into draws of the parameters (q, S, k), and the logs of their weights (q, S).
Proposal = Callable[["WeightedSource", Mixtures, Randoms], tuple[Array, Array]]


def prior_normal(prior: Prior, boundary: Boundary) -> tuple[Array, Array]:
    """Return the centre and the width of a prior in the kernels' coordinates, (k,) each."""
    levels = np.tile(ndtr([[-1.0], [0.0], [1.0]]), len(prior.low))
    low, centre, high = boundary.inner(prior.quantiles(levels, prior.low, prior.high))
    return centre, (high - low) / 2


class WeightedSource(DensitySource, stored_as="WeightedSource"):
    """p(alpha | x) is proportional to the kernels' posterior times r(alpha).

    Under a prior, r is the prior over the kernels' own marginal (Appendix B). Without one, it is 1
    inside the bounds and 0 outside, which leaves a ridge as it is.
    """

    shown: tuple[int, ...]  # the parameters that are not integrated out
    prior: Prior | None = None

    @property
    def limits(self) -> Array:
        """The lowest and highest value of all the parameters, (2, k)."""
        region = self.prior or self.boundary
        return np.array([region.low, region.high])

    @property
    def support(self) -> tuple[Array, Array]:
        return self.limits[0, list(self.shown)], self.limits[1, list(self.shown)]

    @property
    def smallest_tail(self) -> float:
        return 1 / self._wanted  # the mass of one effective draw

    @cached_property
    def lean(self) -> tuple[Array, Array]:
        """The centre and the root precisions of a normal factor that is about the ratio r.

        Its precision is the prior's less the simulation's, and finite even for a prior of no width.
        A folded axis gets none, since a kernel's mirror images would each lean another way.
        """
        centre, widths = prior_normal(self.prior, self.boundary)  # type: ignore[arg-type]
        simulated = (self.density.frame.to_parameters**2).sum(
            1
        )  # the variance of the simulated values
        on_a_line = np.isinf(self.boundary.inner_range()[0])
        return centre, np.sqrt(
            np.maximum(1 / (widths**2 + 1e-24 * simulated) - 1 / simulated, 0)
        ) * on_a_line

    @cached_property
    def steps(self) -> list[Steps]:
        """Histograms of the prior, for posteriors that a normal factor cannot reach."""
        return prior_steps(self.prior, self.boundary)  # type: ignore[arg-type]

    def cost(self, load: int) -> float:
        # Rough ns for each draw, which only size the tasks.
        return self._wanted * (self.density.joint_sum.cost(load) / 10 if self.prior else 50.0)

    def marginal(self, j: int) -> "WeightedSource":
        return replace(self, shown=(self.shown[j],))

    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Any]]:
        for rows, tile in self._weighted(u, load):
            if len(self.shown) > 1:
                yield rows, tile
            else:
                yield from zip(rows[:, None], tile.marginals(self.shown[0]), strict=True)

    def logpdf(self, u: Array, y: Array, load: int) -> Array:
        if len(self.shown) == 1:
            return super().logpdf(u, y, load)
        return self._kernels.logpdf(u, y, load) + self.log_ratio(y) - self._log_norms(u, load)

    def logpdf_grid(self, u: Array, grid: Array, load: int) -> Array:
        if len(self.shown) == 1:
            return super().logpdf_grid(u, grid, load)
        table = self._kernels.logpdf_grid(u, grid, load)
        return table + self.log_ratio(grid) - self._log_norms(u, load)[:, None]

    def log_evidence(self, u: Array, load: int) -> Array:
        return self.density.log_evidence(u, load) + (self._log_norms(u, load) if self.prior else 0)

    def log_joint(self, u: Array, y: Array, load: int) -> Array:
        joint = self._kernels.log_joint(u, y, load) + self.log_ratio(y)
        # A prior changes p(x) by the mean of r. Bounds alone leave p(x) as it is.
        return joint if self.prior else joint - self._log_norms(u, load)

    def log_ratio(self, y: Array) -> Array:
        """Return log r at points (..., k)."""
        inside = self.boundary.contains(y) & ((y >= self.limits[0]) & (y <= self.limits[1])).all(-1)
        result = np.where(inside, 0.0, -np.inf)
        if self.prior and inside.any():
            z = self.inner(y[inside])
            marginal = self.log_marginal(z, len(z)) + self.boundary.log_jacobian(z)
            result[inside] = self.prior.logpdf(y[inside]) - self.prior.log_mass - marginal
        return result

    @property
    def _kernels(self) -> KernelSource:
        return KernelSource(self.density, self.boundary)

    @property
    def _wanted(self) -> float:
        return float(np.clip(self.density.rtol**-_DRAWS_POWER, *_DRAWS))

    def _log_norms(self, u: Array, load: int) -> Array:
        return self.collect(u, load, lambda _, tile: tile.log_norms)

    def _weighted(self, u: Array, load: int) -> Iterator[tuple[Index, "WeightedTile"]]:
        """Yield rows and their draws. A row with too few effective ones is drawn again."""
        k = self.density.n_parameters
        randoms = self._randoms(_ATTEMPTS[0])
        for rows, whole in self._kernels.tiles(u, load, _PRIOR_TAIL if self.prior else 1):
            mixtures = whole.mixtures  # type: ignore[attr-defined]
            size = MEMORY_TILE / k**2 / max(len(randoms[1]), mixtures.weights.shape[1])
            for part in blocks(len(rows), size):
                tile = WeightedTile.of(self, mixtures[part], randoms, _leaning_proposal)
                done = tile.sizes >= self._wanted / 2
                if done.any():
                    yield rows[part][done], tile[done]
                for i in np.flatnonzero(~done):
                    yield rows[part][[i]], self._improved(tile[[i]], u[rows[part][[i]]])

    def _improved(self, tile: "WeightedTile", u: Array) -> "WeightedTile":
        """Return one row's draws by a proposal that suits it, and as many as it needs."""
        randoms = self._randoms(_ATTEMPTS[0])
        # A bounce moves a draw along every axis, so no axis could be drawn for itself.
        if self.prior and not self.boundary.bounces(tile.draws[0, :1]):
            rival = WeightedTile.of(self, tile.mixtures, randoms, _stepwise_proposal)
            tile = max(tile, rival, key=lambda each: each.sizes[0])
        tile = self._with_more_draws(tile)
        if tile.sizes[0] < self._wanted / 2:
            # Such a posterior is made of far tails, so no kernel is too light to count.
            ((_, whole),) = self._kernels.tiles(u, 1, tail=0.0)
            mixtures = whole.mixtures  # type: ignore[attr-defined]
            rival = WeightedTile.of(self, mixtures, randoms, self._adapted_proposal(mixtures))
            tile = max(tile, self._with_more_draws(rival), key=lambda each: each.sizes[0])
        if tile.sizes[0] < _TOO_FEW * self._wanted:
            raise ValueError(
                "The kernels put next to nothing of a row's posterior where the prior and the "
                "bounds allow it, so it cannot be integrated. Simulate more events like that row, "
                "from parameters nearer to the prior, or leave the row out."
            )
        return tile

    def _with_more_draws(self, tile: "WeightedTile") -> "WeightedTile":
        for attempt in _ATTEMPTS[1:]:
            if tile.sizes[0] < self._wanted / 2:
                tile = WeightedTile.of(self, tile.mixtures, self._randoms(attempt), tile.proposal)
        return tile

    def _adapted_proposal(self, mixture: Mixtures) -> Proposal:
        """Return a proposal that has learnt one row's posterior, from a wide start."""
        (levels, _), noise = _quasi_random(_LEARNING_DRAWS, self.density.n_parameters)
        if self.prior:
            start = self.prior.quantiles(ndtr(noise), self.prior.low, self.prior.high)
        else:
            events = draws_from(mixture, levels, noise)[0], self.density.parameter_centres()
            start = np.clip(self.boundary.outer(np.vstack(events)), *self.limits)

        def log_density(y: Array) -> Array:
            return self.log_density(mixture, y[None])[0]

        student = StudentProposal.adapted_to(log_density, self.limits, start, levels, noise)
        return partial(_student_proposal, student)

    def log_density(self, mixtures: Mixtures, y: Array) -> Array:
        """Return the log of the kernels' posteriors times r, at each row's points (q, S, k)."""
        return MixtureTile(mixtures, self.boundary, self.density.rtol).logpdf(y) + self.log_ratio(y)

    def _randoms(self, attempt: int) -> Randoms:
        count = 2 ** int(np.ceil(np.log2(attempt * self._wanted)))
        return _quasi_random(count, self.density.n_parameters)


@cache
def _quasi_random(count: int, k: int) -> Randoms:
    cube = qmc.Sobol(2 + k, seed=0).random(count).clip(1e-12, 1 - 1e-12)
    return cube[:, [0, -1]].T, ndtri(cube[:, 1:-1])


def _leaning(mixtures: Mixtures, centre: Array, roots: Array) -> tuple[Mixtures, Array]:
    """Return mixtures times g(z) = exp(-|roots (z - centre)|^2 / 2), normalised, and log E g."""
    # With z = mean + L t, g asks for B t = e. The best t solves (I + B'B) t = B'e.
    B, e = roots[:, None] * mixtures.factors, (roots * (centre - mixtures.centres))[..., None]
    whiteners = invert_lower(np.linalg.cholesky(np.eye(len(centre)) + transposed(B) @ B))
    t = transposed(whiteners) @ (whiteners @ (transposed(B) @ e))
    logs = np.log(np.einsum("qmii->qmi", whiteners)).sum(2)
    logs = logs - (t**2 + (e - B @ t) ** 2).sum((2, 3)) / 2
    logs += np.log(np.maximum(mixtures.weights, np.finfo(float).tiny))
    totals = logsumexp(logs, axis=1, keepdims=True)
    means = mixtures.means + (mixtures.factors @ t)[..., 0]
    factors = mixtures.factors @ transposed(whiteners)  # roots, though not triangular ones
    return Mixtures(np.exp(logs - totals), mixtures.offsets, means, factors), totals


def _leaning_draws(
    source: WeightedSource, mixtures: Mixtures, choices: Array, noise: Array
) -> tuple[Array, Array]:
    """Return draws of z (q, S, k), and log(mixture / their density).

    Under a prior, most draws lean towards it (Hesterberg's defensive importance sampling).
    """
    proposal = mixtures
    if source.prior:
        leaning, log_means = _leaning(mixtures, *source.lean)
        parts = ((_DEFENSIVE, mixtures), (1 - _DEFENSIVE, leaning))
        proposal = joined([replace(m, weights=share * m.weights) for share, m in parts])
    runs = blocks(len(noise), MEMORY_TILE / noise.shape[1] ** 2)
    z = np.hstack([draws_from(proposal, choices[run], noise[run]) for run in runs])
    if not source.prior:
        return z, np.zeros(1)
    lean = -((source.lean[1] * (z - source.lean[0])) ** 2).sum(2) / 2 - log_means
    return z, -np.logaddexp(np.log(_DEFENSIVE), np.log1p(-_DEFENSIVE) + lean)


def _leaning_proposal(
    source: WeightedSource, mixtures: Mixtures, randoms: Randoms
) -> tuple[Array, Array]:
    (choices, bounces), noise = randoms
    return _weighed(source, *_leaning_draws(source, mixtures, choices, noise), bounces)


def _stepwise_proposal(
    source: WeightedSource, mixture: Mixtures, randoms: Randoms
) -> tuple[Array, Array]:
    (choices, bounces), noise = randoms
    z, log_ratios = stepwise_draws(mixture, source.steps, choices, noise)
    return _weighed(source, z[None], log_ratios, bounces)


def _student_proposal(
    student: StudentProposal, source: WeightedSource, mixture: Mixtures, randoms: Randoms
) -> tuple[Array, Array]:
    (levels, _), noise = randoms
    y, log_proposal = student.draw(levels, noise)
    return y[None], source.log_density(mixture, y[None]) - log_proposal


def _weighed(
    source: WeightedSource, z: Array, log_ratios: Array, bounces: Array
) -> tuple[Array, Array]:
    """Return the parameters and log weights of draws of z, given log(mixture / their density)."""
    z, counts = source.boundary.bounce(z, bounces)
    y = source.boundary.outer(z)
    return y, source.log_ratio(y) + np.log(counts) + log_ratios


@dataclass(frozen=True, eq=False)
class WeightedTile:
    """q distributions, as weighted quasi-random draws."""

    source: WeightedSource
    mixtures: Mixtures
    draws: Array  # (q, S, k)
    log_weights: Array  # (q, S)
    proposal: Proposal  # only the leaning one serves more than one row

    @classmethod
    def of(
        cls, source: WeightedSource, mixtures: Mixtures, randoms: Randoms, proposal: Proposal
    ) -> "WeightedTile":
        y, log_weights = proposal(source, mixtures, randoms)
        log_weights[np.isneginf(log_weights).all(1), 0] = 0.0  # that counts as one effective draw
        return cls(source, mixtures, np.clip(y, *source.limits), log_weights, proposal)

    def __getitem__(self, rows: Any) -> "WeightedTile":
        chosen = self.mixtures[rows], self.draws[rows], self.log_weights[rows]
        return WeightedTile(self.source, *chosen, self.proposal)

    @property
    def sizes(self) -> Array:
        """Each row's effective number of draws, (q,)."""
        return 1 / (self.weights**2).sum(1)

    @property
    def log_norms(self) -> Array:
        """The log of the mean of r under each row's kernel posterior, (q,)."""
        return logsumexp(self.log_weights, axis=1) - np.log(self.draws.shape[1])

    @cached_property
    def weights(self) -> Array:
        return softmax(self.log_weights, axis=1)

    def mean(self) -> Array:
        return (self.weights[:, None] @ self.draws)[:, 0]

    def cov(self) -> Array:
        centred = self.draws - self.mean()[:, None]
        return transposed(centred * self.weights[..., None]) @ centred

    def cdf(self, y: Array) -> Array:
        result = np.empty(y.shape)
        for i, j, curves in self._curves():
            result[i, j] = curves.cdf(y[i, j, None, None]).item()
        return result

    def ppf(self, levels: Array) -> Array:
        result = np.empty((*self.draws[:, 0].shape, len(levels)))
        for i, j, curves in self._curves():
            result[i, j] = curves.ppf(levels)[0]
        return result

    def credibility(self, y: Array) -> Array:
        at_y = self._log_density(y[:, None])
        return (self.weights * (self._log_density(self.draws) > at_y)).sum(1).clip(max=1)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Resample fresh draws, so few at a time that hardly any is taken twice."""
        q, count, k = self.draws.shape
        # A draw of weight w is taken once at most in a batch of 1 / w.
        heavy = max(weighted_quantiles(w, w, np.array([1 - _REPEATED]))[0][0] for w in self.weights)
        result = np.empty((q, size, k))
        for part in blocks(size, max(1 / heavy, count / _ATTEMPTS[-1])):
            for i in range(q):
                randoms = rng.random((2, count)), rng.standard_normal((count, k))
                fresh = self.of(self.source, self.mixtures[i : i + 1], randoms, self.proposal)
                rows = systematic_draws(fresh.weights[0], part.stop - part.start, rng)
                result[i, part] = fresh.draws[0, rng.permutation(rows)]
        return result

    def mode(self) -> Array:
        """Climb from the best draw by random steps, shaped like a kernel, that shrink to 1%."""
        (q, _, k), boundary, rng = self.draws.shape, self.source.boundary, np.random.default_rng(0)
        shapes = (
            _leaning(self.mixtures, *self.source.lean)[0] if self.source.prior else self.mixtures
        )
        roots = transposed(shapes.components(shapes.weights.argmax(1)[:, None]).factors[:, 0])
        rows = np.arange(q)[:, None]
        trials = self.draws[rows, pick_components(self.weights, np.linspace(0.01, 0.99, _TRIALS))]
        # The best of the trials gains a share of the distance that falls as 1 / k.
        for size in np.geomspace(1, 0.01, max(3 * k, 16)):
            best = trials[rows, self._log_density(trials).argmax(1)[:, None]]
            steps = size * rng.standard_normal((_TRIALS, k)) @ roots
            trials = np.hstack([best, boundary.outer(boundary.inner(best) + steps)])
        return best[:, 0]

    def marginals(self, j: int) -> Iterator[Table]:
        """Yield each row's density of one parameter, smoothed in the kernels' coordinate."""
        boundary = self.source.boundary.marginal(j)
        limits = boundary.inner(self.source.limits[:, [j]].clip(-1e300, 1e300))[:, 0]
        period = boundary.high[0] - boundary.low[0]
        for z, weights in zip(boundary.inner(self.draws[..., [j]]), self.weights, strict=True):
            z, weights = z[weights > 0, 0], weights[weights > 0]
            quantiles = weighted_quantiles(z, weights, np.linspace(0, 1, 21))[0]
            # The shortest quarter of a normal is 0.64 wide. It measures one of many peaks.
            width = float((quantiles[5:] - quantiles[:-5]).min()) / 0.64
            width *= _SMOOTHING * effective_size(weights) ** -0.2
            width = max(width, 4 * np.ptp(z) / _MOST_BINS, 1e-12 * (np.abs(z).max() or 1.0))
            low, high = z.min() - 4 * width, z.max() + 4 * width
            low = max(low, limits[0]) if limits[0] <= z.min() else low
            high = min(high, limits[1]) if limits[1] >= z.max() else high
            edge = "wrap" if boundary.periodic[0] and high - low >= period else "reflect"
            bins = int(4 * (high - low) / width) + 4
            counts, edges = np.histogram(z, bins, (low, high), weights=weights)
            narrow, wide = (
                np.log(gaussian_filter1d(counts, h, mode=edge, truncate=8) + 1e-20)
                for h in np.array([1, 2]) * width * bins / (high - low)
            )
            # This mix of two bandwidths cancels the widening (Terrell and Scott 1980).
            values = np.pad((4 * narrow - wide) / 3, 1, "edge")
            knots = np.r_[low, (edges[1:] + edges[:-1]) / 2, high][:, None]
            values += boundary.log_jacobian(knots)
            yield Table((boundary.outer(knots)[:, 0],), values[None])

    def _curves(self) -> Iterator[tuple[int, int, Curves]]:
        """Yield row, parameter, and that marginal density."""
        for j in range(self.draws.shape[2]):
            for i, table in enumerate(self.marginals(j)):
                yield i, j, Curves(table.axes[0][None], np.exp(table.values))

    def _log_density(self, y: Array) -> Array:
        """Return the log density at each row's points (q, S, k), up to the row's constant."""
        return self.source.log_density(self.mixtures, y)
