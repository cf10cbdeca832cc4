"""The steps from checked events to a kernel density, shared by the estimator and its search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ._checks import check_size
from ._kernels.density import Density
from ._kernels.global_kernels import GlobalDensity
from ._kernels.local_kernels import LocalDensity
from ._kernels.neighbourhoods import Neighbourhoods, find_neighbourhoods
from ._kernels.ties import SMOOTH_WIDTH, spacings
from ._kernels.whitening import Frame, effective_size, independent_columns, mean_and_std
from ._parallel import Runner
from ._posterior.boundary import Boundary, Folding
from ._sums.gaussians import Spheres
from ._typing import Array

# A tied observable's kernels are at least this wide, in units of its spacing.
_TIED_WIDTH = 0.25
# Within this many kernel widths of a bound, a kernel moves less and less to its neighbours'
# mean, which lies inwards and would leave the edge bare.
_EDGE_WIDTHS = 3.0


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
        self, settings: Sequence[tuple[int, int]], runner: Runner
    ) -> list[Neighbourhoods]:
        """Return the local shapes for each (n_neighbors, n_refinements)."""
        frame, (n_events, ndim) = self.frame, self.points.shape
        remedy = "Compress the observables with summary='mlp', or use covariance='global'"
        check_size(4 * n_events * ndim**2, "The local kernels", remedy)
        # One step between tied values, along each column, in the coordinates of the frame.
        x_steps = np.diag(_TIED_WIDTH * spacings(self.x))[frame.columns]
        z_steps = np.diag(SMOOTH_WIDTH * spacings(self.z))
        origin = np.zeros((1, self.x.shape[1])), np.zeros((1, self.z.shape[1]))
        x = np.vstack([origin[0], x_steps, np.repeat(origin[0], len(z_steps), axis=0)])
        z = np.vstack([np.repeat(origin[1], len(x_steps) + 1, axis=0), z_steps])
        moved = frame.joint(frame.observables(x), z)
        steps = moved[1:] - moved[0]
        columns = np.hstack([self.x[:, frame.columns], self.z])
        return find_neighbourhoods(
            self.points, self.weights, columns, steps.T @ steps, settings, runner
        )

    def local_density(
        self, shapes: Neighbourhoods, center_shift: float, algorithm: int, rtol: float
    ) -> Density:
        """Return the density of local kernels with h = 1."""
        shifts = np.full(len(self.z), center_shift, float)
        if isinstance(self.boundary, Folding):
            widths = np.linalg.norm(self.frame.to_parameters @ shapes.factors, axis=2)
            room = np.minimum(self.z - self.boundary.low, self.boundary.high - self.z)
            shifts *= np.minimum((room / (_EDGE_WIDTHS * widths)).min(1), 1.0)
        kernels = shapes.kernels(self.points, self.weights, shifts)
        return LocalDensity(self.frame, kernels, algorithm, rtol)
