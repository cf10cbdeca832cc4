"""The steps from checked events to a kernel density, shared by the estimator and its search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._inputs.limits import check_size
from .._inputs.options import Options
from .._kernels.density import Density
from .._kernels.global_kernels import GlobalDensity
from .._kernels.local_kernels import LocalDensity
from .._kernels.neighbourhoods import Neighbourhoods, find_neighbourhoods
from .._kernels.whitening import Frame
from .._posterior.bounds.boundary import Boundary
from .._posterior.bounds.folding import Folding
from .._posterior.bounds.mapping import Mapping
from .._runtime.parallel import Runner
from .._statistics import SMOOTH_WIDTH, effective_size, independent_columns, mean_and_std, spacings
from .._sums.gaussians import Ellipsoids, Spheres
from .._typing import Array

# A tied observable's kernels are at least this wide, in units of its spacing.
_TIED_WIDTH = 0.25
# A folded density has 3^k mirror images to add up, so beyond this many parameters we map.
_MOST_FOLDED = 3


def choose_boundary(options: Options, y: Array) -> Boundary:
    """Return the boundary for training parameters (N, k)."""
    low, high = options.low, options.high
    folding = Folding(low, high)
    return folding if folding.bounded.sum() <= _MOST_FOLDED else Mapping.around(low, high, y)


@dataclass(frozen=True, eq=False)
class Sample:
    """Events as the kernels see them: x after scaling and summary, alpha inside the boundary."""

    x: Array
    z: Array
    weights: Array
    boundary: Boundary

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array, boundary: Boundary) -> "Sample":
        return cls(x, boundary.inner(np.clip(y, boundary.low, boundary.high)), weights, boundary)

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.x, self.z, self.weights)

    @cached_property
    def points(self) -> Array:
        return self.frame.joint(self.frame.observables(self.x), self.z)

    def rule_of_thumb(self, silverman: bool = False) -> float:
        """Return the paper's h = N ** (-1 / (d + 4)), or Silverman's variant of it."""
        d = len(self.frame.columns) + len(independent_columns(self.z, self.weights))
        size = effective_size(self.weights) * ((d + 2) / 4 if silverman else 1)
        return float(size ** (-1 / (d + 4)))

    def smooth_bandwidth(self) -> float:
        """Return the least h at which global kernels bridge discrete values of the parameters."""
        _, std = mean_and_std(self.z, self.weights)
        return float(SMOOTH_WIDTH * (spacings(self.z) / np.where(std > 0, std, np.inf)).max())

    def global_density(self, algorithm: int, rtol: float) -> Density:
        """Return the paper's density with h = 1."""
        kernels = Spheres(self.points, np.log(self.weights), 1.0)
        return GlobalDensity(self.frame, kernels, algorithm, rtol)

    def neighbourhoods(
        self, settings: Sequence[tuple[int, int]], whitened: bool, runner: Runner
    ) -> list[Neighbourhoods]:
        """Return the local shapes for each (n_neighbors, n_refinements)."""
        frame, (n_events, ndim) = self.frame, self.points.shape
        remedy = "Compress the observables with summary='mlp', or use covariance='global'"
        check_size(4 * n_events * ndim**2, "The local kernels", remedy)
        columns = np.hstack([self.x[:, frame.columns], self.z])
        ties = self._tie_covariance()
        return find_neighbourhoods(
            self.points, self.weights, columns, ties, settings, whitened, runner
        )

    def _tie_covariance(self) -> Array:
        """Return the least covariance that bridges tied values, in the frame's coordinates."""
        frame, d1 = self.frame, self.x.shape[1]
        gaps = np.concatenate([_TIED_WIDTH * spacings(self.x), SMOOTH_WIDTH * spacings(self.z)])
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
