"""Pictures of a confidence belt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._belts.belt import ConfidenceBelt
from .._regressor.base import model_of
from .._regressor.fitting.model import Model
from .._regressor.wrapped import final_input
from .._shared.inputs.parameters import read_parameters
from .._shared.typing import Array
from ._display import (
    ACCENT,
    MAIN,
    Display,
    ObservableAxes,
    axis_scale,
    check_one_parameter,
    listed,
    pyplot,
)

_LINE_POINTS, _PLANE_POINTS = 300, 70


def _model(belt: ConfidenceBelt, X: Any) -> Model:
    """Return the model inside a belt's estimator, which may be a pipeline that X passes through."""
    regressor, _ = final_input(belt.estimator_, X, vars(belt))
    return model_of(regressor)


@dataclass(eq=False, repr=False)
class BeltDisplay(Display):
    """The belt in the plane of one observable and the parameter, and one event's region.

    Attributes
    ----------
    x, alpha : ndarray
    margins : ndarray of shape (len(alpha), len(x))
        The belt's ``decision_function``: not negative inside.
    region : ndarray of shape (pieces, 2), or None
        That of the observed event.

    See Also
    --------
    alphapde_sklearn.ConfidenceBelt : Builds the belt.
    BeltContourDisplay : The belt in the plane of two observables.
    """

    x: Array
    alpha: Array
    margins: Array
    _level: float
    _names: tuple[str, str]
    _observed: float | None = None
    region: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        belt: ConfidenceBelt,
        X: ArrayLike,
        *,
        observable: int | str = 0,
        observed: ArrayLike | None = None,
        ax: Any = None,
    ) -> "BeltDisplay":
        """Show a fitted belt; the arguments are those of `JointDensityDisplay.from_estimator`."""
        columns = ObservableAxes(X)
        j, event = columns.index(observable), columns.event(observed)
        x = columns.span(j, _LINE_POINTS)
        rows = columns.varied(event, {j: x})
        margins = belt.decision_function(rows)
        check_one_parameter(belt.grid_.shape[1], cls)
        order = np.argsort(belt.grid_[:, 0])
        names = columns.names[j], _model(belt, rows).names[0]
        display = cls(x, belt.grid_[order, 0], margins.T[order], belt.confidence_level, names)
        if observed is not None:
            display._observed = event[j]
            display.region = belt.intervals(columns.varied(event, {}))[0]
        return display.plot(ax)

    def _draw(self, ax: Any) -> None:
        margins = np.clip(self.margins, -9, 9)  # so that one filled level holds all of the inside
        ax.contourf(self.x, self.alpha, margins, [0, 10], colors=MAIN, alpha=0.35)
        ax.fill([], [], color=MAIN, alpha=0.35, label=f"{100 * self._level:g}% belt")
        if self.region is not None:
            ax.axvline(self._observed, color=ACCENT, linestyle="--", linewidth=1, label="observed")
            places = [self._observed] * len(self.region)
            ax.vlines(places, *self.region.T, color=ACCENT, linewidth=4, label="region")
        ax.set(xlabel=self._names[0], ylabel=self._names[1], yscale=axis_scale(self.alpha))
        ax.legend()


@dataclass(eq=False, repr=False)
class BeltContourDisplay(Display):
    """The contours of a few values of alpha in the plane of two observables.

    Attributes
    ----------
    x, y : ndarray
    margins : dict of ndarrays of shape (len(y), len(x))
        For each label of the legend, the belt's ``decision_function``: not negative inside.

    See Also
    --------
    alphapde_sklearn.ConfidenceBelt : Builds the belt.
    BeltDisplay : The belt along one observable and the parameter.
    """

    x: Array
    y: Array
    margins: dict[str, Array]
    _names: tuple[str, str]
    _observed: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        belt: ConfidenceBelt,
        X: ArrayLike,
        *,
        observables: Sequence[int | str] = (0, 1),
        values: ArrayLike | None = None,
        observed: ArrayLike | None = None,
        ax: Any = None,
    ) -> "BeltContourDisplay":
        """Show the contours at the grid points nearest to ``values``, or at three of them."""
        columns = ObservableAxes(X)
        i, j = map(columns.index, observables)
        event = columns.event(observed)
        x, y = columns.span(i, _PLANE_POINTS), columns.span(j, _PLANE_POINTS)
        across, up = np.meshgrid(x, y)
        rows = columns.varied(event, {i: across, j: up})
        table = belt.decision_function(rows)
        grid, model = belt.grid_, _model(belt, rows)
        wanted = np.quantile(grid, [0.1, 0.5, 0.9], axis=0) if values is None else values
        wanted = read_parameters(wanted, model, "values").reshape(-1, 1, len(model.names))
        offsets = (wanted - grid) / np.maximum(grid.std(0), 1e-300)
        nearest = np.linalg.norm(offsets, axis=2).argmin(1)
        margins = {}
        for g in nearest:
            named = zip(model.names, grid[g], strict=True)
            label = ", ".join(f"{name} = {value:g}" for name, value in named)
            margins[label] = table[:, g].reshape(up.shape)
        point = None if observed is None else event[[i, j]]
        return cls(x, y, margins, (columns.names[i], columns.names[j]), point).plot(ax)

    def _draw(self, ax: Any) -> None:
        colours = pyplot().cm.viridis(np.linspace(0, 0.85, len(self.margins)))
        for colour, (label, margins) in zip(colours, self.margins.items(), strict=True):
            ax.contour(self.x, self.y, margins, [0], colors=[colour])
            ax.plot([], [], color=colour, label=listed(label))
        if self._observed is not None:
            ax.plot(*self._observed, "*", color=ACCENT, markersize=12, label="observed")
        ax.set(xlabel=self._names[0], ylabel=self._names[1])
        ax.legend()
