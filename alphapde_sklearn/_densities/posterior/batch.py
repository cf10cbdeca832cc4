"""Split a question about many queries into tasks of nearby rows, and join the answers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._shared.inputs.limits import check_size
from ..._shared.runtime.parallel import Runner, single_threaded_blas
from ..._shared.typing import Array, Index
from ..sums.products import TILE_ROWS
from ..sums.tiles import blocks, nearby_groups
from ..sums.twins import job
from .source import Source

# A task this long (in ns) hides its dispatch, yet lets Ctrl-C and the progress bar through.
_TASK_TIME, _SHORTEST_TASK_TIME = 4e8, 2e7
_MOST_ROWS, _MOST_VALUES = 16_384, 2e6
# A task passes through a few copies of its answer. So it gets a small share of a large result, and
# the whole job needs little more memory than that result.
_SHARE_OF_RESULT, _FEWEST_VALUES = 1 / 20, 1e5
_PART_VALUES = 8e6  # of an intermediate result: enough tasks for several workers, in 64 MB
# Spelling a distribution out costs about this many evaluations of its density.
TILE_EFFORT = 10.0
Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Batch:
    """Queries, and the source that answers about them.

    A question is a method of the source. One row's answer has `shape`, and costs about `effort`
    densities. The tasks do not depend on `n_jobs`, so neither do the digits of the result.
    """

    source: Source
    u: Array
    runner: Runner

    def ask(
        self,
        question: Callable[..., Array],
        shape: Shape,
        effort: float = TILE_EFFORT,
        *,
        per_row: tuple = (),
        shared: tuple = (),
        dtype: type = float,
    ) -> Array:
        """Return `question(u, *per_row, *shared, load)`."""
        return self.run(question, per_row, shared, effort, self.empty(question, shape, dtype))

    def ask_on_grid(self, question: Callable[..., Array], grid: Array, *shared: float) -> Array:
        """Return `question(u, grid, *shared, load)`, a table (n, G)."""
        result = self.empty(question, (len(grid),))
        for part in self.pieces(len(grid), grid.shape[1]):
            points = grid[part]
            self.run(question, (), (points, *shared), 3 + len(points) / 10, result[:, part])
        return result

    def parts(self, width: float) -> Iterator[tuple[slice, "Batch"]]:
        """Yield runs of rows that are short enough to hold `width` passing values for each."""
        for rows in blocks(len(self.u), _PART_VALUES / width):
            yield rows, replace(self, u=self.u[rows])

    @staticmethod
    def pieces(count: int, width: int) -> Iterator[slice]:
        """Yield runs of one row's points or draws, of `width` values each, that fit in a task."""
        return blocks(count, _MOST_VALUES / width)

    def empty(self, question: Any, shape: Shape, dtype: type = float) -> Array:
        """Return room for the answers, unless that is past the limit."""
        size = len(self.u) * math.prod(map(float, shape))
        check_size(size, f"The result of {question.__name__}", "Use fewer rows or values at a time")
        return np.empty((len(self.u), *shape), dtype)

    def run(self, question: Any, per_row: tuple, shared: tuple, effort: float, out: Array) -> Array:
        """Fill `out` with `question(u, *per_row, *shared, load)`, from each row's own source."""
        if not out.size:
            return out
        name, width = question.__name__, out[:1].size

        def keep(places: list[Index], task: int, answer: Array) -> None:
            out[places[task]] = answer

        with single_threaded_blas():
            for rows, source, u in self.source.split(self.u):
                cost = source.cost(len(u)) * effort
                groups = nearby_groups(u, _task_rows(cost, len(u), width))
                places = [rows[group] for group in groups]
                tasks = [(u[group], *(array[rows[group]] for array in per_row)) for group in groups]
                ask = partial(_answer, getattr(source, name), (*shared, len(u)), cost * len(u))
                # Each pattern of missing observables is a job of its own; a small one shows no bar.
                runner = self.runner if len(tasks) > 1 or len(u) == len(out) else Runner()
                runner.feed(ask, tasks, partial(keep, places), name)
        return out


def _task_rows(cost: float, n_rows: int, width: int) -> int:
    """Return how many rows make a task, if each takes `cost` ns and gives `width` values."""
    time = min(max(cost * n_rows / 16, _SHORTEST_TASK_TIME), _TASK_TIME)
    fewest = TILE_ROWS if cost * TILE_ROWS < 10 * _TASK_TIME else 16
    values = min(max(_SHARE_OF_RESULT * n_rows * width, _FEWEST_VALUES), _MOST_VALUES)
    most = min(_MOST_ROWS, values / width)
    return max(int(min(max(time / cost, fewest), most)), 1)


def _answer(question: Callable[..., Array], shared: tuple, cost: float, rows: tuple) -> Array:
    with job(cost):
        return question(*rows, *shared)
