"""The steps from checked events to a kernel density, shared by the estimator and its search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.fitted.expectations import Members
from ..._densities.kernels.fitted.fitter import Fitter
from ..._densities.kernels.fitted.pools import Pool, n_mixtures_for, sizes
from ..._densities.kernels.fitted_kernels import FittedDensity
from ..._densities.kernels.gaps import Cloud
from ..._densities.kernels.global_kernels import GlobalDensity
from ..._densities.kernels.local_kernels import LocalDensity
from ..._densities.kernels.neighbourhoods import Neighbourhoods, find_neighbourhoods
from ..._densities.kernels.whitening import Frame
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.bounds.chain import Chain
from ..._densities.posterior.mixtures.source import KernelSource
from ..._densities.posterior.weighted import WeightedSource
from ..._densities.sums.choice import Algorithm
from ..._densities.sums.gaussians import Ellipsoids, Spheres, transposed
from ..._densities.sums.tiles import MEMORY_TILE, blocks
from ..._shared.independence import exact_labels, held_out_together, near_originals
from ..._shared.runtime.parallel import Runner
from ..._shared.statistics import (
    SMOOTH_WIDTH,
    distinct_rows,
    effective_size,
    independent_columns,
    mean_and_std,
    spacings,
)
from ..._shared.typing import Array, Index
from .sizes import check_dimensions, check_pool, check_shapes

# A tied observable's kernels are at least this wide, in units of its spacing.
_TIED_WIDTH = 0.25
_GAP_KERNELS = 32  # at most, in each mixture that says where a missing value may lie
_HELD_OUT, _HELD_OUT_SHARE = 4000, 0.2  # events that choose the number of fitted kernels
_FIRST_SIZE = 32  # of the fitted mixtures that are tried, if the events support four times that
_LUCK = 2.0  # nats over all held-out events, which tuning one option on noise alone can gain
_FEW_HELD_OUT = 100  # from there on, kernels that win by luck cost next to nothing
TRIAL_RTOL = 1e-3  # far below the noise of a held-out mean
WORTHWHILE = 1e-3  # a smaller gain in mean log posterior is not pursued


def walk_sizes(allowed: list[int], score: Callable[[int], float], start: int) -> int:
    """Return the best of the `allowed` numbers of kernels, by walking up and then down from one.

    A step up must gain `WORTHWHILE`, and a step down may lose as much, as kernels cost time.
    """
    i = allowed.index(start)
    scores = {i: score(start)}
    for step in (1, -1):
        while 0 <= i + step < len(allowed):
            if i + step not in scores:
                scores[i + step] = score(allowed[i + step])
            if scores[i + step] <= scores[i] + step * WORTHWHILE:
                break
            i += step
    return allowed[i]


@dataclass(frozen=True, eq=False)
class TrainingSample:
    """Events as the kernels see them, and the three kinds of kernel that can be placed on them.

    The recipe makes one of these, and the search one for each fold. What takes time is cached.
    """

    x: Array  # (N, d1): the observables, after any scaling or summary
    z: Array  # (N, k): the parameters, in the boundary's inner coordinate
    weights: Array  # (N,), which sum to one
    boundary: Boundary
    flags: dict[int, int] | None = None  # as in `Density`

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array, boundary: Boundary) -> "TrainingSample":
        return cls(x, boundary.place(y), weights, boundary)

    @cached_property
    def frame(self) -> Frame:
        """The events' mean and covariance, as the coordinates that they whiten."""
        return Frame.of(self.x, self.z, self.weights)

    @cached_property
    def cloud(self) -> Cloud:
        """The events in that frame."""
        return Cloud.of(self.frame, self.x, self.z)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of events, and of the kernels' dimensions."""
        return len(self.z), self.frame.n_observables + self.z.shape[1]

    @property
    def _parameters(self) -> Array:
        """The parameters themselves, where `z` may be their residuals."""
        return self.z

    @property
    def has_gaps(self) -> bool:
        return bool(self.cloud.counts.any())

    @property
    def points(self) -> Array:
        """Where the events lie in the frame, or are expected to."""
        return self._expected[0] if self.has_gaps else self.cloud.points

    @cached_property
    def _expected(self) -> tuple[Array, Array]:
        """The mean and covariance of each event's place, given what was observed of it."""
        check_shapes(*self.shape)
        size = min(self.sizes[max(len(self.sizes) - 2, 0)], _GAP_KERNELS)
        n_mixtures = n_mixtures_for(size, trial=True)
        kernels = self._fitter.kernels(size, n_mixtures, 0, Runner(), climb=False)
        return Members(kernels, n_mixtures).expected(self.cloud)

    @cached_property
    def _gaussian(self) -> Ellipsoids:
        """The one Gaussian that fits best, whatever is missing."""
        fitter = self._fitter
        ties = np.zeros((self.shape[1],) * 2)
        ties[0, 0] = not len(self.frame.columns)  # the stand-in for no observable at all
        return Fitter.of(fitter.cloud, fitter.counts, fitter.d1, ties).kernels(1, 1, 0, Runner())

    def covariance(self, y: Array) -> Array:
        """Return the paper's Sigma: the covariance of x and the parameters."""
        if not self.has_gaps:
            centred = np.empty((len(y), self.x.shape[1] + y.shape[1]), order="F")
            np.concatenate([self.x, y], axis=1, out=centred)
            centred[np.isnan(centred)] = 0.0  # in columns that the frame leaves out
            centred -= self.weights @ centred
            return centred.T @ (centred * self.weights[:, None])
        # With missing values, it is that of the most likely Gaussian, taken out of the frame.
        if not np.array_equal(y, self.z):
            return replace(self, z=y).covariance(y)
        lines = np.pad(self.frame.loadings(self.x.shape[1])[:, 1:], ((0, 0), (0, y.shape[1])))
        root = np.vstack([lines, self.frame.to_parameters]) @ self._gaussian.factors[0]
        return root @ root.T

    def queries(self, x: Array) -> Array:
        """Return other events' observables as the `source` takes them."""
        return self.frame.queries(x)

    def targets(self, x: Array, y: Array) -> Array:
        """Return the `z` of other events."""
        return self.boundary.place(y)

    def of_parameters(self, density: Density) -> Density | AdjustedDensity:
        """Return the density of the parameters, from that of `z`."""
        return density

    def source(self, density: Density | AdjustedDensity) -> KernelSource | WeightedSource:
        """Return the posteriors of a density, under the distribution of the training parameters."""
        if isinstance(self.boundary, Chain) and self.boundary.cuts:
            return WeightedSource(density, tuple(range(self.z.shape[1])), boundary=self.boundary)
        return KernelSource(density, self.boundary)

    def ranges_spanned(self, density: Density | AdjustedDensity) -> Array:
        """Return how many of its own ranges the widest kernel spans along each parameter, (k,)."""
        low, high = self.boundary.inner_range()
        extent = 10 * density.parameter_widths().max(0)  # five deviations either side
        return extent / (high - low)

    def rule_of_thumb(self, silverman: bool = False, size: float | None = None) -> float:
        """Return the paper's h = N ** (-1 / (d + 4)), or Silverman's variant, for N = `size`."""
        d = len(self.frame.columns) + len(independent_columns(self.z, self.weights))
        size = (size or effective_size(self.weights)) * ((d + 2) / 4 if silverman else 1)
        # Section 3.5. Silverman's rule is the same with N (d + 2) / 4 in place of N.
        return float(size ** (-1 / (d + 4)))

    def smooth_bandwidth(self) -> float:
        """Return the least h at which global kernels bridge discrete values of the parameters."""
        _, std = mean_and_std(self.z, self.weights)
        return float(SMOOTH_WIDTH * (spacings(self.z) / np.where(std > 0, std, np.inf)).max())

    def global_density(self, algorithm: int, rtol: float) -> Density:
        """Return the paper's density with h = 1.

        If events have missing values, each kernel gets a shape of its own in `finished`. They then
        need the arithmetic of a `LocalDensity`, though all start from the one Sigma.
        """
        if self.has_gaps:
            factors = np.repeat(self._gaussian.factors, len(self.z), axis=0)
            shapes = Ellipsoids(self.points, np.log(self.weights), factors)
            return LocalDensity(self.frame, shapes, algorithm, rtol)
        # Eq. 5 (15): K has the covariance h^2 Sigma, which in the frame is h^2 times the identity.
        kernels = Spheres(self.points, np.log(self.weights), 1.0)
        return GlobalDensity(self.frame, kernels, algorithm, rtol)

    def neighbourhoods(
        self, size: int, rounds: int, whitened: bool, runner: Runner
    ) -> Neighbourhoods:
        """Return the local shapes of `size` neighbours, after `rounds` of re-selection."""
        check_shapes(*self.shape)
        frame = self.frame
        x = self.x[:, frame.columns]
        if self.has_gaps:
            x = frame.x_mean + self.points[:, : frame.n_observables] @ frame.x_factor.T
        columns = np.hstack([x, self.z])
        ties = self._tie_covariance()
        size = round(size * self._multiplicity)  # near copies would use up the neighbours
        return find_neighbourhoods(
            self.points, self.weights, columns, ties, size, rounds, whitened, runner
        )

    def _tie_covariance(self) -> Array:
        """Return the least covariance that bridges tied values, in the frame's coordinates."""
        frame, d1 = self.frame, self.x.shape[1]
        originals = np.unique(exact_labels(self.x, self.z), return_index=True)[1]
        x, z = self.x[originals], self.z[originals]  # copies do not make a column discrete
        gaps = np.concatenate([_TIED_WIDTH * spacings(x), SMOOTH_WIDTH * spacings(z)])
        # Carry the origin, and one such step along each column, into the frame.
        steps = np.vstack([np.zeros(len(gaps)), np.diag(gaps)])
        moved = frame.joint(frame.observables(steps[:, :d1]), steps[:, d1:])
        covariance = (moved - moved[0]).T @ (moved - moved[0])
        covariance[0, 0] += not len(frame.columns)  # the stand-in for no observable at all
        return covariance

    def local_density(
        self, shapes: Neighbourhoods, center_shift: float, algorithm: int, rtol: float
    ) -> Density:
        """Return the density of local kernels with h = 1."""
        centres = self.points + center_shift * (shapes.means - self.points)
        kernels = Ellipsoids(centres, np.log(self.weights), shapes.factors)
        return LocalDensity(self.frame, kernels, algorithm, rtol)

    def finished(self, density: Density, bandwidth: float) -> Density:
        """Return a density of h = 1 with its bandwidth, and with the flags of informative gaps.

        The kernel of an event with missing values also gets the covariance of where it may lie.
        """
        density = replace(density.widened(bandwidth), flags=self.flags)
        if not self.has_gaps or isinstance(density, FittedDensity):
            return density
        kernels = density.kernels
        factors = np.empty_like(self._expected[1])
        for part in blocks(len(kernels), MEMORY_TILE / kernels.ndim**2):
            roots = kernels.factors_of(part)
            covariances = roots @ transposed(roots) + self._expected[1][part]
            covariances *= 1 + 1e-13 * np.eye(kernels.ndim)  # against rounding, at a tiny h
            factors[part] = np.linalg.cholesky(covariances)
        spread = Ellipsoids(kernels.centres, kernels.log_weights, factors)
        return replace(density, kernels=spread)

    @cached_property
    def _distinct(self) -> tuple[Index, Index]:
        """The first row of each distinct event, and the distinct event of each row."""
        return distinct_rows(self.x[:, self.frame.columns], self.z)

    @cached_property
    def _fitter(self) -> Fitter:
        """Equal events count as one with their summed weight, so that weights act like repeats."""
        check_dimensions(self.shape[1])
        first, labels = self._distinct
        weights = np.bincount(labels, self.weights).astype(float)
        d1 = self.frame.n_observables
        fitter = Fitter.of(self.cloud[first], weights, d1, self._tie_covariance())
        return replace(fitter, counts=fitter.counts / self._multiplicity)

    @cached_property
    def _multiplicity(self) -> float:
        """How many distinct events there are for each independent one, if some are near copies."""
        originals = near_originals(self.x, self._parameters)
        return 1.0 if originals is None else len(self._distinct[0]) / len(np.unique(originals))

    @property
    def sizes(self) -> list[int]:
        """The numbers of fitted kernels that are worth trying."""
        return sizes(round(self._fitter.counts.sum()), self.shape[1])

    @property
    def first_size(self) -> int:
        """The number that is tried first."""
        return int(np.clip(self.sizes[-1] // 4, 1, _FIRST_SIZE))

    def best_size(
        self, seed: int, runner: Runner, likelihood: bool = False, luck: float = _LUCK
    ) -> int:
        """Return the number of fitted kernels whose pool does best on held-out events.

        They are judged by their posterior, or by their `likelihood`. A prior needs only that, and
        kernels that trace the edges of the training distribution add nothing to it but noise.
        """
        fitter, quiet = self._fitter, Runner(runner.n_jobs)
        if len(self.sizes) == 1:
            return 1
        first = self._distinct[0]
        groups = held_out_together(self.x[first], self._parameters[first])
        places = np.random.default_rng(seed).permutation(groups.max() + 1)
        order = np.argsort(places[groups])  # random, with related events side by side
        n_held_out = min(int(_HELD_OUT_SHARE * len(order)), _HELD_OUT)
        test, train = np.split(order, [n_held_out])
        trial = replace(fitter, cloud=fitter.cloud[train], counts=fitter.counts[train])

        tried: dict[int, float] = {}

        def score(size: int) -> float:
            n_mixtures = n_mixtures_for(size, trial=True)
            kernels = trial.kernels(size, n_mixtures, seed, quiet)
            pool = Pool(kernels, n_mixtures, trial.cloud, trial.counts, np.arange(len(train)))
            if likelihood:
                scores = self._log_likelihoods(pool, first[test])
            else:
                scores, gains = pool.extrapolated_scores(fitter.cloud[test], fitter.d1)
                scores = scores + gains
            tried[size] = float(np.average(scores, weights=fitter.counts[test]))
            return tried[size]

        reached = walk_sizes(self.sizes, score, self.first_size)
        # Twice the kernels must gain more than luck does on few held-out events.
        best, held_out = reached, fitter.counts[test].sum()
        if luck and held_out < _FEW_HELD_OUT:
            fewer = [size for size in tried if size <= reached]
            best = max(fewer, key=lambda size: tried[size] - luck * np.log2(size) / held_out)
        return round(best * len(order) / len(train))  # all the events support as many more

    def _log_likelihoods(self, pool: Pool, events: Index) -> Array:
        """Return log p(x | alpha) of some of the events."""
        whole = self.source(self.fitted_density(pool, Algorithm.AUTO, TRIAL_RTOL))
        result, y = np.empty(len(events)), self.boundary.outer(self.z[events])
        for rows, source, u in whole.split(self.frame.queries(self.x[events])):
            result[rows] = source.log_likelihood(u, y[rows], len(u))
        return result

    def pool(self, size: int, seed: int, runner: Runner, trial: bool = False) -> Pool:
        """Return mixtures of `size` fitted kernels; for a `trial`, only a few of them."""
        fitter = self._fitter
        size = min(size, len(fitter.cloud))
        n_mixtures = n_mixtures_for(size, trial)
        check_pool(n_mixtures * size, self.shape[1])
        kernels = fitter.kernels(size, n_mixtures, seed, runner)
        return Pool(kernels, n_mixtures, fitter.cloud, self.weights, self._distinct[1])

    def fitted_density(self, pool: Pool, algorithm: int, rtol: float) -> Density:
        """Return the density of fitted kernels with h = 1."""
        return FittedDensity(self.frame, pool.kernels, algorithm, rtol, pool=pool)
