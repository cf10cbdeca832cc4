"""Values of the parameters that come in after a fit: truths and grids."""

from typing import Any

import numpy as np

from .._typing import Array
from .._warnings import ExtrapolationWarning, warn
from .arguments import as_numbers
from .limits import MOST_GRID_POINTS, check_size


def check_parameters(y: Any, names: tuple[str, ...], n: int, infinite: bool = False) -> Array:
    """Return a value of the parameters for each of n rows, (n, k)."""
    values, k = as_numbers(y, "y", infinite=infinite), len(names)
    points = values.reshape(-1, 1) if k == 1 and values.ndim < 2 else values
    if points.shape not in ((n, k), (1, k), (k,)):
        raise ValueError(
            f"y has shape {values.shape}, but there are {n} rows and {k} parameter(s). Pass "
            "one value for each row, or use logpdf_grid for every row at every point."
        )
    return np.broadcast_to(points, (n, k))


def check_grid(
    grid: Any, names: tuple[str, ...], n_rows: int, most: int = MOST_GRID_POINTS
) -> Array:
    """Return a grid as (G, k), if a table of it for `n_rows` rows is within the limits."""
    size = len(grid) if hasattr(grid, "__len__") and getattr(grid, "shape", None) != () else 1
    if size > most:
        raise ValueError(
            f"grid has {size:,} points, above the limit of {most:,}. Use a coarser one."
        )
    check_size(n_rows * size, "The table", "Use fewer rows or grid points at a time")
    points = as_numbers(grid, "grid")
    shape, n_parameters = points.shape, len(names)
    if n_parameters == 1 and points.ndim < 2:
        points = points.reshape(-1, 1)
    if points.ndim != 2 or points.shape[1] != n_parameters or not len(points):
        raise ValueError(
            f"grid has shape {shape}. Pass at least one point, as rows with one column for each "
            f"of the {n_parameters} parameters."
        )
    return points


def check_grid_overlap(grid: Array, simulated: Array, names: tuple[str, ...]) -> None:
    """Refuse a grid (G, k) that misses the simulated range (2, k); warn if part of it does."""
    first, last = simulated
    slack = 0.02 * (last - first)
    outside = (grid < first - slack) | (grid > last + slack)
    for j in np.flatnonzero(outside.any(0)):
        text = f"the simulated range of {names[j]}, {first[j]:g} to {last[j]:g}"
        if outside[:, j].all():
            raise ValueError(
                f"The grid does not overlap {text}. Check its units, or simulate there."
            )
        warn(
            f"{outside[:, j].sum()} grid point(s) lie outside {text}, where the likelihood is "
            "extrapolated. Narrow the grid, or simulate a wider range.",
            ExtrapolationWarning,
        )
