"""The kernel density of (x, alpha), and its marginals and slices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index, Mask
from ..sums.brute import Neighbours
from ..sums.choice import KernelSum, leftover_load
from ..sums.gaussians import EVERY, LOG_2PI, Gaussians, transposed
from ..sums.tiles import MEMORY_TILE, blocks, exp_below_peak
from ..sums.windows import Terms
from .gaps import patterns_of
from .mixtures import MixtureTiles
from .whitening import Frame, lower_root

# The chance of a gap for which the simulation has no reason. Where no simulated event near a query
# has its gap, all kernels then count alike, and the gap says nothing.
_UNEXPLAINED_GAP = 0.001


class Fallback(Record, ABC, stored_as="Fallback"):
    """What answers for incomplete rows, where a density's own observables are a summary."""

    complete: Mask  # the training events that the summary could use

    @property
    @abstractmethod
    def density(self) -> "Density":
        """The density of the observables before the summary."""


class MarginalFallback(Fallback, stored_as="MarginalFallback"):
    """The same, for one of the parameters."""

    whole: Fallback
    parameter: int

    @cached_property
    def density(self) -> "Density":
        return self.whole.density.marginal(self.parameter)


class Density(Record, ABC, stored_as="Density"):
    """The paper's p(x, alpha): a weighted sum of Gaussian `kernels`, in a whitened `frame`.

    Queries come as the frame's u. Parameters and densities are in the user's units, so each log sum
    loses the log volume of the frame. `load` is the number of points in the whole job, of which a
    call may be a part; it decides which algorithm is worth building.
    """

    frame: Frame
    kernels: Gaussians
    algorithm: int
    rtol: float
    fallback: Fallback | None = None
    flags: dict[int, int] | None = None  # for some columns of x, the one that is 1 at their gaps
    # Where the kernels are weighted by their chance of some gaps: the density before that.
    unweighted: "Density | None" = None

    has_terms = False  # whether `terms` is offered

    @property
    def n_parameters(self) -> int:
        return len(self.frame.y_mean)

    @cached_property
    def joint_sum(self) -> KernelSum:
        return KernelSum(self.kernels, self.algorithm, self.rtol, self.n_parameters)

    @cached_property
    def observable_sum(self) -> KernelSum:
        # A Gaussian's integral over alpha is its projection onto the coordinates u.
        rows = np.eye(self.frame.n_observables, self.kernels.ndim)
        return KernelSum(self.kernels.project(rows), self.algorithm, self.rtol)

    @cached_property
    def _parameter_sum(self) -> tuple[KernelSum, Array]:
        """The kernels integrated over x, and the factor that whitens alpha for them."""
        matrix = self.frame.to_parameters
        factor = lower_root(matrix.T)
        rows = solve_triangular(factor, matrix, lower=True)
        return KernelSum(self.kernels.project(rows), self.algorithm, self.rtol), factor

    @cached_property
    def _extent(self) -> tuple[Array, Array, Array, float]:
        """The range of the centres' parameters, the widest kernels, and the log of all heights."""
        centres = self.parameter_centres()
        log_total = float(logsumexp(self.kernels.log_heights))
        return centres.min(0), centres.max(0), self.parameter_widths().max(0), log_total

    def widened(self, factor: float) -> "Density":
        """Return the density with its bandwidth multiplied."""
        return replace(self, kernels=self.kernels.widened(factor))

    def marginal(self, j: int) -> "Density":
        """Return the density of x and parameter j alone."""
        frame, rows = self.frame.marginal(j)
        fallback = self.fallback and MarginalFallback(self.fallback.complete, self.fallback, j)
        return replace(self, frame=frame, kernels=self.kernels.project(rows), fallback=fallback)

    def given(self, observed: Mask) -> "Density":
        """Return the density of alpha and some columns of x, with the others integrated out."""
        if self.fallback is not None:
            return self.fallback.density.given(observed)
        if observed[self.frame.columns].all():
            return self
        frame, rows = self.frame.given(observed)
        kernels = self.kernels.project(rows)
        flags = [flag for column, flag in (self.flags or {}).items() if not observed[column]]
        if not len(frame.columns):  # u is a constant 0, whose density is to count as 1
            # Every density is divided by the frame's volume, so let that be the kernels' height.
            height = np.exp(-LOG_2PI / 2) / kernels.factors_of(np.arange(1))[0, :1, :1]
            frame = replace(frame, x_factor=height)
        projected = replace(self, frame=frame, kernels=kernels, flags=None)
        if not flags:
            return projected
        # First suit the shapes to the events with these gaps, and then weigh the kernels by them.
        # A prior divides by the p(alpha) of all events, so the old weights are kept for that.
        log_weights = kernels.log_weights + self._log_chances(flags)
        unweighted = projected.shaped_like(softmax(log_weights))
        weighted = replace(unweighted.kernels, log_weights=log_weights)
        return replace(unweighted, kernels=weighted, unweighted=unweighted)

    def shaped_like(self, weights: Array) -> "Density":
        """Return the density with shapes that suit the kernels of high weight, (N,).

        Kernels with shapes of their own already have such.
        """
        return self

    def _log_chances(self, flags: list[int]) -> Array:
        """Return the log of each kernel's chance of the gaps that these columns of x flag, (N,)."""
        n_columns = max((self.flags or {}).values()) + 1
        lines = self.frame.loadings(n_columns)[flags]
        # A flag's value at a kernel's centre is the share of the kernel's events with that gap.
        centres = self.kernels.centres[:, : self.frame.n_observables]
        chances = lines[:, 0] + centres @ lines[:, 1:].T
        # Gaps mostly come together, as in faint stars, so the chance of all is that of the rarest.
        return np.log(chances.clip(0, 1).min(1) + _UNEXPLAINED_GAP)

    def split(self, queries: Array) -> Iterator[tuple[Index, "Density", Array]]:
        """Yield the rows with the same observables, the density of those, and its queries u."""
        for rows, observed in patterns_of(queries):
            if observed.all():
                yield rows, self, np.ascontiguousarray(queries[rows, : self.frame.n_observables])
            else:
                density = self.given(observed)
                yield rows, density, density.frame.observables(queries[rows])

    def parameter_widths(self) -> Array:
        """Return each kernel's standard deviation along each parameter, (N or 1, k)."""
        return np.linalg.norm(self.frame.to_parameters @ self.kernels.factors_of(EVERY), axis=2)

    def parameter_centres(self) -> Array:
        """Return the parameters at each kernel's centre, (N, k)."""
        return self.frame.y_mean + self.kernels.centres @ self.frame.to_parameters.T

    def slice_widths(self) -> Array:
        """Return the same at a fixed x, (N or 1, k)."""
        d1 = self.frame.n_observables
        factors = self.kernels.factors_of(EVERY)[:, d1:, d1:]
        return np.linalg.norm(self.frame.y_factor @ factors, axis=2)

    def log_joint(self, u: Array, y: Array, load: int, floor: Array | None = None) -> Array:
        """Return log p(x, alpha), within rtol of itself or of exp(floor), (n,)."""
        log_volume = self.frame.log_x_volume + self.frame.log_y_volume
        total, points = self.joint_sum, self.frame.joint(u, y)
        if floor is None or np.isneginf(floor).all():
            # Eq. 6: p(v) = sum_i K(v - v_i) / N. The frame's volume is the root of det Sigma.
            return total.log_sum(points, load) - log_volume
        # Far beyond all centres, not even the widest kernel can reach the floor.
        low, high, widest, log_total = self._extent
        widths_beyond = (y - np.clip(y, low, high)) / widest
        ceiling = log_total - (widths_beyond**2).max(1) / 2
        rows = ceiling > floor + log_volume + np.log(self.rtol / 2)
        result = np.full(len(u), -np.inf)
        result[rows] = total.log_sum(points[rows], load, floor[rows] + log_volume) - log_volume
        return result

    def log_evidence(self, u: Array, load: int) -> Array:
        """Return log p(x), (n,)."""
        # Eq. 8: p(x) is the integral of p(x, alpha) over alpha, which has a closed form.
        return self.observable_sum.log_sum(u, load) - self.frame.log_x_volume

    def log_joint_and_evidence(self, u: Array, y: Array, load: int) -> tuple[Array, Array]:
        """Return log p(x, alpha) and log p(x), in one pass over the kernels where that pays."""
        engine = self.joint_sum.with_marginal(load)
        if engine is None:
            return self.log_joint(u, y, load), self.log_evidence(u, load)
        evidence, joint = engine.log_sums(self.frame.joint(u, y)) - self.frame.log_x_volume
        joint -= self.frame.log_y_volume
        far = np.flatnonzero(np.isnan(joint))
        if len(far):
            far_load = leftover_load(len(far), len(u), load)
            joint[far] = self.log_joint(u[far], y[far], far_load)
            evidence[far] = self.log_evidence(u[far], far_load)
        return joint, evidence

    def log_training_prior(self, y: Array, load: int) -> Array:
        """Return log p(alpha), the joint density integrated over x, (n,)."""
        # Eq. 19: the integral of K over x is normal, with the block of Sigma that belongs to alpha.
        total, factor = (self.unweighted or self)._parameter_sum
        z = solve_triangular(factor, (y - self.frame.y_mean).T, lower=True).T
        return total.log_sum(np.ascontiguousarray(z), load) - np.log(np.diag(factor)).sum()

    def log_joint_grid(self, u: Array, grid: Array, load: int) -> Array:
        """Return log p(x, alpha) for every query at every grid point, (n, G)."""
        result = np.full((len(u), len(grid)), np.nan)
        self._fill_pointwise(result, u, grid, load * len(grid))
        return result

    def kernel_weights(
        self, u: Array, tolerance: float, load: int
    ) -> Iterator[tuple[Index, Index, Array]]:
        """Yield rows, the kernels near them, and those kernels' weights w_i(x), (q, m)."""
        for rows, index, weights in self._neighbours(u, tolerance, load):
            exp_below_peak(weights)
            weights /= weights.sum(1, keepdims=True)
            yield rows, index, weights

    def _neighbours(self, u: Array, tolerance: float, load: int) -> Neighbours:
        return self.observable_sum.direct(load).neighbours(u, tolerance)

    def event_shares(self, u: Array) -> Iterator[tuple[slice, Array]]:
        """Yield rows, and every training event's share of their mixtures, (q, N)."""
        for rows, shares in self._event_shares(u):
            if self.fallback is None:
                yield rows, shares
            else:
                padded = np.zeros((len(shares), len(self.fallback.complete)))
                padded[:, self.fallback.complete] = shares
                yield rows, padded

    def _event_shares(self, u: Array) -> Iterator[tuple[slice, Array]]:
        n_events = len(self.kernels) if self.fallback is None else int(self.fallback.complete.sum())
        for rows in blocks(len(u), MEMORY_TILE / len(self.kernels)):
            yield rows, self._every_weight(u[rows], n_events)

    def _every_weight(self, u: Array, count: int) -> Array:
        """Return the weights w_i(x) among the first kernels, (q, count).

        Those stand for events. Any that follow are the tails of a summary's residuals.
        """
        return softmax(self.observable_sum.gaussians.exponents(u, slice(0, count)), axis=1)

    def simulate(self, y: Array, size: int, rng: np.random.Generator) -> Array:
        """Return draws of u from p(x | alpha) at one value of the parameters, (size, d1)."""
        total, factor = self._parameter_sum
        target = solve_triangular(factor, y - self.frame.y_mean, lower=True)
        weights = softmax(total.gaussians.exponents(target[None], EVERY)[0])
        index = rng.choice(len(weights), size, p=weights)
        # Draw from each whole kernel, then remove the part of the noise that moved alpha.
        roots = self.kernels.factors_of(index)
        rows = solve_triangular(factor, self.frame.to_parameters, lower=True)
        to_alpha, centres = rows @ roots, self.kernels.centres[index]
        noise = rng.standard_normal((size, self.kernels.ndim, 1))
        miss = (target - centres @ rows.T)[..., None] - to_alpha @ noise
        noise += transposed(to_alpha) @ np.linalg.solve(to_alpha @ transposed(to_alpha), miss)
        return (centres + (roots @ noise)[..., 0])[:, : self.frame.n_observables]

    def terms(self, u: Array, share: float) -> Iterator[tuple[Index, Terms, Array]]:
        """Yield the posteriors of one parameter as lists of terms, if the density `has_terms`."""
        raise NotImplementedError

    @abstractmethod
    def mixtures(self, u: Array, tolerance: float, load: int) -> MixtureTiles:
        """Yield the posteriors, each with all but `tolerance` of its mass."""

    @abstractmethod
    def mean(self, u: Array, load: int) -> Array:
        """Return the posterior means, (n, k)."""

    def _fill_pointwise(self, result: Array, u: Array, grid: Array, load: int) -> None:
        """Compute the entries of a (n, G) table of log p(x, alpha) that are still NaN."""
        rows, columns = np.nonzero(np.isnan(result))
        for part in blocks(len(rows), MEMORY_TILE / self.kernels.ndim):
            i, j = rows[part], columns[part]
            result[i, j] = self.log_joint(u[i], grid[j], load)
