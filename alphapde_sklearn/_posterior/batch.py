"""Split a question about many queries into tasks of nearby rows, and join the answers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._parallel import Runner
from .._sums.ball_tree import TILE_ROWS
from .._sums.tiles import nearby_groups
from .._typing import Array
from .source import Source

# A task this long (in ns) hides its dispatch, yet lets Ctrl-C and the progress bar through.
_TASK_TIME, _SHORTEST_TASK_TIME = 4e8, 2e7
_MOST_ROWS, _MOST_VALUES = 16_384, 2e6


def _answer(
    method: Callable[..., Array], options: dict[str, Any], rows: tuple[Array, ...]
) -> Array:
    return method(*rows, **options)


def ask_in_tasks(
    source: Source,
    name: str,
    runner: Runner,
    u: Array,
    *per_row: np.ndarray,
    effort: float = 1.0,
    width: int = 1,
    **options: Any,
) -> Array:
    """Return `source.<name>(u, *per_row, **options)`.

    One row costs about `effort` densities and returns about `width` values. The tasks do not
    depend on `n_jobs`, so neither do the digits of the result.
    """
    n = len(u)
    cost = source.cost(n) * effort
    time = np.clip(cost * n / 16, _SHORTEST_TASK_TIME, _TASK_TIME)
    fewest = TILE_ROWS if cost * TILE_ROWS < 10 * _TASK_TIME else 16
    size = max(min(max(time / cost, fewest), _MOST_ROWS, _MOST_VALUES / width), 1)
    groups = nearby_groups(u, int(size))
    tasks = [tuple(array[rows] for array in (u, *per_row)) for rows in groups]
    function = partial(_answer, getattr(source, name), {**options, "load": n})
    answers = runner.map(function, tasks, name)
    result = np.empty((n, *answers[0].shape[1:]), answers[0].dtype)
    while groups:
        result[groups.pop()] = answers.pop()
    return result


def ask_on_grid(source: Source, name: str, runner: Runner, u: Array, grid: Array) -> Array:
    """Return `source.<name>(u, grid)`, a table (n, G)."""
    effort = 3 + len(grid) / 10
    return ask_in_tasks(source, name, runner, u, effort=effort, width=len(grid), grid=grid)
