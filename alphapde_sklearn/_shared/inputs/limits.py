"""The sizes beyond which work is refused."""

from operator import length_hint
from typing import Any, NamedTuple

MOST_OBSERVABLES = 2000
MOST_PARAMETERS = 100
MOST_FITTED = 200  # observables and parameters of fitted kernels, or of events with gaps
MOST_TABULATED = 3  # parameters under a prior whose posterior is a table; more get draws
MOST_PERIODIC = 6  # parameters; a density adds up 3 ** k images of them
MOST_MEASURED = 10  # parameters of an ensemble
MOST_SOURCES = 200  # of systematic error, and backgrounds
MOST_GRID_POINTS = 10_000_000
MOST_VALUES = 250_000_000  # in one result, or in the local kernel shapes: 2 GB
LARGEST_VALUE = 1e100  # squares of anything larger could overflow


def check_size(n_values: float, what: str, remedy: str) -> None:
    """Refuse an array past the limit, before it is allocated."""
    if n_values > MOST_VALUES:
        raise ValueError(
            f"{what} would hold {n_values:,.0f} values, above the limit of {MOST_VALUES:,}. "
            f"{remedy}."
        )


class Extent(NamedTuple):
    """A limit on the rows (axis 0) or the columns (axis 1) of an argument."""

    axis: int
    most: int
    kind: str
    remedy: str

    def check(self, data: Any, name: str) -> None:
        """Refuse an array, a frame or a list that is past it, before it is copied."""
        shape = data.shape if hasattr(type(data), "shape") else (length_hint(data),)
        if isinstance(data, list | tuple) and data and not isinstance(data[0], str | bytes):
            shape = len(data), length_hint(data[0])
        size = shape[self.axis] if len(shape) > self.axis else 0
        if isinstance(size, int) and size > self.most:  # a lazy table may not know it
            raise ValueError(
                f"{name} has {size:,} {self.kind}, above the limit of {self.most:,}. {self.remedy}."
            )
