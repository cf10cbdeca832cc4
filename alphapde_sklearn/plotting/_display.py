"""What all displays share: matplotlib on demand, and axes named after the data's columns."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._densities.posterior.posterior import Posterior, parameters_of, scales_of
from .._shared.inputs.arguments import find
from .._shared.inputs.parameters import Parameters, default_names, read_parameters
from .._shared.inputs.tables import read_table
from .._shared.typing import Array

D = TypeVar("D", bound="Display")
MAIN, ACCENT = "C0", "C3"


def pyplot() -> Any:
    """Return matplotlib's pyplot. Displays call it early, to fail before any long computation."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which is an optional extra: pip install matplotlib"
        ) from error
    return plt


class Display(ABC):
    """Numbers that can draw themselves."""

    ax_: Any
    figure_: Any

    def plot(self: D, ax: Any = None) -> D:
        """Draw on ``ax``, or on a new figure, and return the display."""
        self.ax_ = self._new_axes() if ax is None else ax
        self.figure_ = np.ravel(self.ax_)[0].figure
        # Drawing may add panels, such as a colour bar. The user's other axes are left alone.
        others = set(self.figure_.axes) - set(np.ravel(self.ax_))
        self._draw(self.ax_)
        for panel in set(self.figure_.axes) - others:
            _as_plain_text(panel)
        return self

    def _new_axes(self) -> Any:
        return pyplot().subplots(layout="constrained")[1]

    @abstractmethod
    def _draw(self, ax: Any) -> None: ...


def _as_plain_text(ax: Any) -> None:
    """Keep matplotlib from reading the names that users gave as formulas."""
    texts = [ax.xaxis.label, ax.yaxis.label, ax.title]
    if ax.get_legend():
        texts += ax.get_legend().get_texts()
    for text in texts:
        text.set(parse_math=False, usetex=False)
    for inset in ax.child_axes:
        _as_plain_text(inset)


def listed(label: str) -> str:
    """Return a label that a legend shows. It would leave out one that starts with an underscore."""
    return f"\N{ZERO WIDTH SPACE}{label}" if label.startswith("_") else label


def name_rows(ax: Any, names: Sequence[str]) -> None:
    """Label the rows 0, 1, ... from the top down, in plain text."""
    ax.set_yticks(range(len(names)), names, parse_math=False, usetex=False)
    ax.set_ylim(len(names) - 0.5, -0.5)


class ObservableAxes:
    """A sample of observables, which gives a picture its ranges and its labels."""

    def __init__(self, X: Any) -> None:
        pyplot()
        self._table = table = read_table(X)
        self.values = table.values
        self.names = table.names or tuple(f"x{j}" for j in range(self.values.shape[1]))

    def index(self, observable: int | str) -> int:
        return find(observable, self.names, "observable")

    def span(self, j: int, count: int) -> Array:
        """Return even points across nearly all of a column."""
        low, high = np.nanquantile(self.values[:, j], [0.005, 0.995])
        return np.linspace(low - 0.05 * (high - low), high + 0.05 * (high - low), count)

    def event(self, observed: Any) -> Array:
        """Return one observed event, or else the median one."""
        if observed is None:
            return np.nanmedian(self.values, axis=0)
        k = len(self.names)
        about = Parameters(self._table.names or default_names(k), self._table.column_units(k))
        event = read_parameters(observed, about, "observed", gaps=True).ravel()
        if len(event) != len(self.names):
            raise ValueError(
                f"observed has {len(event)} values. Pass one event of {len(self.names)}."
            )
        return event

    def varied(self, event: Array, columns: dict[int, Array]) -> Any:
        """Return copies of an event with some columns replaced, as a table like the sample."""
        n_rows = max((values.size for values in columns.values()), default=1)
        rows = np.tile(event, (n_rows, 1))
        for j, values in columns.items():
            rows[:, j] = values.ravel()
        return replace(self._table, values=rows)


def only_row(posterior: Posterior) -> Posterior:
    """Return the posterior, or refuse one of several rows."""
    pyplot()
    if len(posterior) != 1:
        raise ValueError(f"The posterior has {len(posterior)} rows. Pick one, as in posterior[0].")
    return posterior


def span_of(marginal: Posterior, level: float, margin: float, count: int) -> Array:
    """Return points across a central interval and a margin, even on the parameter's scale.

    On a circle they run past the seam, rather than break there.
    """
    scales = scales_of(marginal)
    low, high = scales.straight(marginal.interval(level).T)
    if high < low:  # the interval crosses the seam, where a circle's bounds meet
        low = low - scales.period
    room = margin * (high - low)
    if scales.circles:
        room = np.minimum(room, (scales.period - (high - low)) / 2)
    return scales.natural(np.linspace(low - room, high + room, count))[:, 0]


def axis_scale(grid: Array) -> str:
    """Return the scale of an axis: "log" for points that are even in it, and span a decade."""
    if len(grid) < 3 or not 0 < 10 * grid[0] < grid[-1]:
        return "linear"
    steps = np.diff(np.log(grid))
    return "log" if np.allclose(steps, steps[0]) else "linear"


def read_truth(truth: Any, posterior: Posterior) -> Array:
    """Return one value of a posterior's parameters, (k,)."""
    about = parameters_of(posterior)
    values = read_parameters(truth, about, "truth").ravel()
    if len(values) != len(about.names):
        raise ValueError(f"truth has {len(values)} values. Pass one for each of {about.names}.")
    return values


def check_one_parameter(k: int, display: type) -> None:
    if k != 1:
        raise ValueError(
            f"{display.__name__} shows one parameter, and the model has {k}. Use CornerDisplay."
        )
