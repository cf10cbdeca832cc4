"""The statistic that orders events in a confidence belt, and its threshold at each alpha."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._kernels.ties import spacings
from .._kernels.whitening import effective_size, mean_and_std
from .._model import Model
from .._parallel import Runner
from .._posterior.batch import ask_in_tasks
from .._posterior.boundary import Folding
from .._posterior.interpolation import grid_points
from .._posterior.kernel_source import KernelSource
from .._storage import Record
from .._sums.tiles import blocks
from .._typing import Array

_SCAN = {1: 33, 2: 9, 3: 5}  # points on each axis at which the best likelihood is sought
_DRAWS = 10_000  # from the kernel density at each alpha: the level is then good to 0.005
_DRAWS_AT_ONCE = 500_000
# A threshold rests on the nearest _WINDOW * n ** (4 / (k + 4)) held-out events. More of them
# lower its noise; fewer let it follow alpha more closely.
_WINDOW = 2.5


@dataclass(frozen=True, eq=False)
class Ordering(Record):
    """log p(x | alpha), less the best over the simulated range if it is a likelihood ratio."""

    model: Model
    ratio: bool

    def on_grid(self, u: Array, grid: Array, runner: Runner) -> Array:
        """Return the statistic of every event at every point, (n, G)."""
        return self._table(u, grid, runner) - self._best(u, runner)[:, None]

    def at(self, u: Array, y: Array, runner: Runner) -> Array:
        """Return the statistic of event i at y[i], (n,)."""
        return ask_in_tasks(self.model.source, "log_likelihood", runner, u, y) - self._best(
            u, runner
        )

    def _table(self, u: Array, grid: Array, runner: Runner) -> Array:
        options = {"effort": 3 + len(grid) / 10, "width": len(grid), "grid": grid}
        return ask_in_tasks(self.model.source, "log_likelihood_grid", runner, u, **options)  # type: ignore[arg-type]

    def _best(self, u: Array, runner: Runner) -> Array:
        if not self.ratio:
            return np.zeros(len(u))
        source, (low, high) = self.model.source, self.model.simulated
        # The posterior's mode finds a narrow peak; the scan finds one at an edge.
        everywhere = Folding(np.full(len(low), -np.inf), np.full(len(low), np.inf))
        plain = (
            source if isinstance(source, KernelSource) else KernelSource(source.density, everywhere)
        )
        modes = np.clip(ask_in_tasks(plain, "mode", runner, u, effort=10), low, high)
        best = ask_in_tasks(source, "log_likelihood", runner, u, modes)
        if len(low) not in _SCAN:
            return best
        scan = grid_points(list(np.linspace(low, high, _SCAN[len(low)]).T))
        return np.maximum(best, self._table(u, scan, runner).max(1))


def kernel_thresholds(
    ordering: Ordering, grid: Array, level: float, rng: np.random.Generator, runner: Runner
) -> Array:
    """Return the thresholds that enclose `level` of the kernel density's own p(x | alpha), (G,)."""
    source, thresholds = ordering.model.source, np.empty(len(grid))
    inner = source.inner(grid) if isinstance(source, KernelSource) else grid
    for part in blocks(len(grid), _DRAWS_AT_ONCE / _DRAWS):
        u = np.vstack([source.density.simulate(point, _DRAWS, rng) for point in inner[part]])
        values = ordering.at(u, np.repeat(grid[part], _DRAWS, axis=0), runner)
        thresholds[part] = np.quantile(values.reshape(-1, _DRAWS), 1 - level, axis=1)
    return thresholds


def held_out_thresholds(
    values: Array, y: Array, weights: Array, grid: Array, level: float, runner: Runner
) -> Array:
    """Return the quantile of held-out statistics as a locally linear function of alpha, (G,)."""
    order = np.argsort(values)
    scale = mean_and_std(y, weights)[1]
    scale = np.where(scale > 0, scale, np.inf)
    size = effective_size(weights)
    share = min(_WINDOW * size ** (4 / (y.shape[1] + 4)) / size, 1.0)
    least_radius = 1.5 * float(np.linalg.norm(spacings(y) / scale))
    quantiles = partial(
        _local_quantiles,
        values[order],
        y[order] / scale,
        weights[order],
        share,
        least_radius,
        level,
    )
    points = np.clip(grid, y.min(0), y.max(0)) / scale
    tasks = [points[part] for part in blocks(len(grid), 5e6 / len(y))]
    return np.concatenate(runner.map(quantiles, tasks, "thresholds"))


def _local_quantiles(
    values: Array,
    y: Array,
    weights: Array,
    share: float,
    least_radius: float,
    level: float,
    points: Array,
) -> Array:
    result = np.empty(len(points))
    for i, point in enumerate(points):
        distances = np.linalg.norm(y - point, axis=1)
        radius = max(1.01 * np.quantile(distances, share), least_radius, 1e-300)
        near = np.flatnonzero(distances < radius)
        local = weights[near] * (1 - (distances[near] / radius) ** 2)
        terms = np.column_stack([np.ones(len(near)), (y[near] - point) / radius])
        # The weights with which a straight line through any quantity gives its value here.
        smoother = local * (terms @ np.linalg.pinv(terms.T @ (terms * local[:, None]))[0])
        result[i] = values[near[np.argmax(np.cumsum(smoother) >= (1 - level) * smoother.sum())]]
    return result
