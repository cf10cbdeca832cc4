"""What stands behind a `Posterior`: a rule that turns queries into tiles of distributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np
from scipy.special import softmax

from ..._shared.inputs.parameters import Scales
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index, Mask
from ..kernels.adjusted import AdjustedDensity
from ..kernels.density import Density
from .bounds.boundary import Boundary
from .bounds.folding import NOWHERE
from .circles import circular_crps, circular_summary
from .curves import Curves

# A region's tiles may drop this many times rtol of the mass outside it: by default, 3e-4 of that.
_REGION_TAIL = 30.0
_SMALLEST_TAIL = 1e-9  # a table's mass outside a region is off by 15% at a fifth of this


class Tile(Protocol):
    """A few distributions of k parameters, spelled out."""

    def logpdf(self, points: Array) -> Array: ...  # (q, S), at points (q or 1, S, k)
    def mean(self) -> Array: ...  # (q, k)
    def cov(self) -> Array: ...  # (q, k, k)
    def mode(self) -> Array: ...  # (q, k)
    def cdf(self, y: Array) -> Array: ...  # (q, k)
    def ppf(self, levels: Array) -> Array: ...  # (q, k, Q)
    def sample(self, size: int, rng: np.random.Generator) -> Array: ...  # (q, size, k)
    def credibility(self, y: Array) -> Array: ...  # (q,)
    def curves(self, tail: float = 1.0) -> Curves: ...  # of one parameter, out to this probability


class Source(Record, ABC, stored_as="Source"):
    """Posteriors as a function of queries u. `load` is the number of rows in the whole job."""

    @property
    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """The lowest and highest value of each parameter."""

    @property
    def smallest_tail(self) -> float:
        """The least probability that tiles resolve."""
        return _SMALLEST_TAIL

    @property
    def atoms(self) -> Mask:
        """Which ends of the `support` hold probability, (2, k)."""
        return np.zeros(np.shape(self.support), bool)

    def cost(self, load: int) -> float:
        """Return roughly how many nanoseconds one density takes, to size tasks by."""
        return 1e5

    @abstractmethod
    def marginal(self, j: int) -> "Source":
        """Return the source of parameter j alone."""

    @abstractmethod
    def tiles(self, u: Array, load: int, tail: float = 1.0) -> Iterator[tuple[Index, Tile]]:
        """Yield rows and their distributions, which may leave out `tail` times rtol of the mass."""

    def logpdf(self, u: Array, y: Array, load: int) -> Array:
        """Return the log density of row i at y[i], (n,)."""
        return self.collect(u, load, lambda rows, tile: tile.logpdf(y[rows, None])[:, 0])

    def logpdf_grid(self, u: Array, grid: Array, load: int) -> Array:
        """Return the log density of every row at every point, (n, G)."""
        return self.collect(u, load, lambda _, tile: tile.logpdf(grid[None]))

    def pdf_grid(self, u: Array, grid: Array, atol: float, load: int) -> Array:
        """Return the densities (n, G), which may also err by `atol` of each row's peak."""
        return np.exp(self.logpdf_grid(u, grid, load))

    def split(self, queries: Array) -> Iterator[tuple[Index, "Source", Array]]:
        """Yield the rows with the same observables, the source for those, and its queries u."""
        yield np.arange(len(queries)), self, queries

    def collect(
        self, u: Array, load: int, ask: Callable[[Index, Any], Array], tail: float = 1.0
    ) -> Array:
        """Ask each tile, and return the answers in the order of the rows."""
        rows, answers = zip(*((i, ask(i, t)) for i, t in self.tiles(u, load, tail)), strict=True)
        return np.concatenate(answers)[np.argsort(np.concatenate(rows))]

    def mean(self, u: Array, load: int) -> Array:
        return self.collect(u, load, lambda _, tile: tile.mean())

    def cov(self, u: Array, load: int, tail: float = 1.0) -> Array:
        return self.collect(u, load, lambda _, tile: tile.cov(), tail)

    def mode(self, u: Array, load: int) -> Array:
        # Eq. 10: the best estimate is the alpha at which p(alpha | x) is highest.
        return self.collect(u, load, lambda _, tile: tile.mode())

    def cdf(self, u: Array, y: Array, load: int, tail: float = 1.0) -> Array:
        return self.collect(u, load, lambda rows, tile: tile.cdf(y[rows]), tail)

    def ppf(self, u: Array, levels: Array, load: int) -> Array:
        tail = min(20 * np.minimum(levels, 1 - levels).min(), 1.0)
        return self.collect(u, load, lambda _, tile: tile.ppf(levels), tail)

    def credibility(self, u: Array, y: Array, load: int) -> Array:
        return self.collect(u, load, lambda rows, tile: tile.credibility(y[rows]))

    def sample(self, u: Array, seeds: Index, size: int, load: int) -> Array:
        rng = np.random.default_rng(seeds[0])
        return self.collect(u, load, lambda _, tile: tile.sample(size, rng))

    def crps(self, u: Array, y: Array, scale: Scales, load: int) -> Array:
        if scale.circles:
            return self.collect(u, load, lambda rows, t: circular_crps(t.curves(), scale, y[rows]))
        return self.collect(u, load, lambda rows, tile: tile.curves().crps(y[rows, 0]))

    def circular_summary(self, u: Array, circle: Scales, levels: Array, load: int) -> Array:
        return self.collect(u, load, lambda _, t: circular_summary(t.curves(), circle, levels))

    def squared_norm(self, u: Array, load: int) -> Array:
        return self.collect(u, load, lambda _, tile: tile.curves().squared_norm())

    def hpd(self, u: Array, level: float, load: int) -> Array:
        """Return an object array of each row's pieces."""

        def regions(rows: Index, tile: Tile) -> Array:
            return np.fromiter(tile.curves(1 - level).hpd(level), object, len(rows))

        return self.collect(u, load, regions, _REGION_TAIL * (1 - level))


class DensitySource(Source, stored_as="DensitySource"):
    """Posteriors that come from simulated events."""

    density: Density | AdjustedDensity
    boundary: Boundary = field(default=NOWHERE, kw_only=True)  # from the kernels to alpha
    soft: bool = field(default=False, kw_only=True)  # the bounds are only the simulation's edges

    def split(self, queries: Array) -> Iterator[tuple[Index, "DensitySource", Array]]:
        for rows, density, u in self.density.split(queries):
            yield rows, self if density is self.density else replace(self, density=density), u

    def inner(self, y: Array) -> Array:
        """Return the kernels' coordinates of parameters, or of the nearest inside the bounds."""
        return self.boundary.place(y)

    def log_marginal(self, z: Array, load: int) -> Array:
        """Return the log density of the kernels' own coordinates, integrated over x, (n,)."""
        return self._over_turns(lambda at: self.density.log_training_prior(at, load), z)

    def log_likelihood(self, u: Array, y: Array, load: int) -> Array:
        """Return log p(x | alpha) of row i at y[i], (n,)."""
        z = self._for_likelihood(y)
        joint = self._over_turns(lambda at: self.density.log_joint(u, at, load), z)
        return joint - self.log_marginal(z, load)

    def log_likelihood_grid(self, u: Array, grid: Array, load: int) -> Array:
        """Return log p(x | alpha) of every row at every point, (n, G)."""
        result = self.inner_likelihood_grid(u, self._for_likelihood(grid), load)
        if not self.soft:
            result[:, ~self.boundary.contains(grid)] = -np.inf
        return result

    def _for_likelihood(self, y: Array) -> Array:
        """Return z. A likelihood goes on beyond the simulation's edges, as it does without them."""
        return self.boundary.inner(y) if self.soft else self.inner(y)

    def inner_likelihood_grid(self, u: Array, z: Array, load: int) -> Array:
        """Return the same at points in the kernels' coordinates, where no bound ends it."""
        result = self._over_turns(lambda at: self.density.log_joint_grid(u, at, load), z)
        result -= self.log_marginal(z, max(len(z), load))
        return result

    def simulate(self, y: Array, size: int, rng: np.random.Generator) -> Array:
        """Return draws of u from p(x | alpha) at one value of the parameters, (size, d1)."""
        turns = np.array(self.boundary.turns(self.inner(y)))
        counts = rng.multinomial(size, softmax(self.density.log_training_prior(turns, len(turns))))
        each = zip(turns, counts, strict=True)
        return np.vstack([self.density.simulate(z, count, rng) for z, count in each if count])

    def _over_turns(self, log_density: Callable[[Array], Array], z: Array) -> Array:
        # A ratio needs no mirrors and no Jacobian, but without the turns it would have a seam.
        return reduce(np.logaddexp, map(log_density, self.boundary.turns(z)))

    @abstractmethod
    def log_evidence(self, u: Array, load: int) -> Array: ...  # log p(x), (n,)

    @abstractmethod
    def log_joint(self, u: Array, y: Array, load: int) -> Array: ...  # log p(x, alpha), (n,)

    def leading_events(self, u: Array, count: int, load: int) -> Array:
        """Return the heaviest events, their weights and the effective number, (n, 3, count)."""
        result = np.empty((len(u), 3, count))
        # No truncation, so that there are enough events to name even where one dominates.
        for rows, shares in self.density.event_shares(u):
            top = np.argpartition(-shares, count - 1)[:, :count]
            top = np.take_along_axis(top, np.argsort(-np.take_along_axis(shares, top, 1)), 1)
            result[rows, 0], result[rows, 1] = top, np.take_along_axis(shares, top, 1)
            result[rows, 2] = 1 / (shares**2).sum(1, keepdims=True)
        return result
