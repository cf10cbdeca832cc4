"""Pictures of the kernel density, and of the events in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._regressor.base import model_of
from .._regressor.scoring import unwrap
from .._shared.inputs.arguments import find
from .._shared.inputs.parameters import check_truths
from .._shared.typing import Array
from ._display import ACCENT, Display, ObservableAxes, axis_scale, check_one_parameter

_POINTS = 120
_BACKDROP = 4000  # training events drawn in grey


@dataclass(eq=False, repr=False)
class JointDensityDisplay(Display):
    """The density p(x, alpha) along one observable, and the slice that is the posterior.

    Attributes
    ----------
    x, alpha : ndarray
    density : ndarray of shape (len(alpha), len(x))
    posterior : ndarray like alpha, or None
        That of the observed event.

    See Also
    --------
    alphapde_sklearn.AlphaPDERegressor.log_joint : The density that is drawn.
    PosteriorDisplay : The posterior alone, with its regions.
    """

    x: Array
    alpha: Array
    density: Array
    _names: tuple[str, str]
    _observed: float | None = None
    posterior: Array | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        *,
        observable: int | str = 0,
        observed: ArrayLike | None = None,
        ax: Any = None,
    ) -> "JointDensityDisplay":
        """Show a fitted model of one parameter.

        Parameters
        ----------
        estimator : estimator
        X : array-like of shape (n, n_features)
            Events that set the range and the labels.
        observable : int or str, default=0
        observed : array-like of shape (n_features,), default=None
            An event to slice at. The other observables are held at its values, or else at
            their medians.
        ax : matplotlib axes, default=None
        """
        columns = ObservableAxes(X)
        j, event = columns.index(observable), columns.event(observed)
        inner, query = unwrap(estimator, columns.varied(event, {}))
        posterior = inner.predict_posterior(query)
        check_one_parameter(len(posterior.parameter_names), cls)
        scales = model_of(inner).scales
        low, high = scales.straight(model_of(inner).simulated)[:, 0]
        x = columns.span(j, _POINTS)
        room = 0.12 * (high - low)
        alpha = scales.natural(np.linspace(low - room, high + room, _POINTS))
        across, up = np.meshgrid(x, alpha)
        _, rows = unwrap(estimator, columns.varied(event, {j: across}))
        density = np.exp(inner.log_joint(rows, up.ravel())).reshape(up.shape)
        display = cls(x, alpha, density, (columns.names[j], posterior.parameter_names[0]))
        if observed is not None:
            display._observed, display.posterior = event[j], posterior.pdf_grid(alpha)[0]
        return display.plot(ax)

    def _draw(self, ax: Any) -> None:
        scale = axis_scale(self.alpha)
        ax.set_yscale(scale)
        # On a logarithmic axis, a density is drawn per unit of the logarithm.
        widths = self.alpha if scale == "log" else np.ones(len(self.alpha))
        filled = ax.contourf(self.x, self.alpha, self.density * widths[:, None], 16, cmap="Blues")
        ax.figure.colorbar(filled, ax=ax, label="joint density", ticks=[])
        if self._observed is not None and self.posterior is not None:
            # The posterior stands on the slice, and leans to the side with more room.
            reach = 0.22 * np.ptp(self.x) * (1 if self._observed < self.x.mean() else -1)
            curve = self._observed + reach * self.posterior / self.posterior.max()
            ax.axvline(self._observed, color=ACCENT, linestyle="--", linewidth=1, label="observed")
            ax.plot(curve, self.alpha, color=ACCENT, label="posterior")
            ax.fill_betweenx(self.alpha, self._observed, curve, color=ACCENT, alpha=0.15)
            ax.legend()
        ax.set(xlabel=self._names[0], ylabel=self._names[1])


@dataclass(eq=False, repr=False)
class LeadingEventsDisplay(Display):
    """The training events that contribute most to one posterior, sized by their weight.

    Attributes
    ----------
    leaders : ndarray of shape (n_events, 2)
        Their observable and parameter, heaviest first.
    weights : ndarray of shape (n_events,)
    effective_size : float

    See Also
    --------
    alphapde_sklearn.AlphaPDERegressor.leading_events : The numbers that are drawn.
    """

    _backdrop: Array
    leaders: Array
    weights: Array
    effective_size: float
    _observed: float
    _names: tuple[str, str]
    _log: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        observed: ArrayLike,
        observable: int | str = 0,
        parameter: int | str = 0,
        n_events: int = 100,
        ax: Any = None,
    ) -> "LeadingEventsDisplay":
        """Show the events behind the posterior of ``observed``; ``X`` and ``y`` are the fit's."""
        columns = ObservableAxes(X)
        j, event = columns.index(observable), columns.event(observed)
        inner, query = unwrap(estimator, columns.varied(event, {}))
        leading, model = inner.leading_events(query, n_events), model_of(inner)
        if model.rows.max() >= len(columns.values):
            raise ValueError(
                "X has fewer rows than the model was fitted on. Pass the training events."
            )
        i = find(parameter, model.names, "parameter")
        truths = check_truths(y, model, len(columns.values))
        points = np.column_stack([columns.values[:, j], truths[:, i]])
        shown = np.random.default_rng(0).permutation(len(points))[:_BACKDROP]
        backdrop, leaders = points[shown], points[leading.indices[0]]
        size = float(leading.effective_size[0])
        names = columns.names[j], model.names[i]
        log = bool(model.scales.marginal(i).log[0])
        return cls(backdrop, leaders, leading.weights[0], size, event[j], names, log).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.scatter(*self._backdrop.T, s=3, color="0.8", linewidths=0, label="training events")
        label = f"leading {len(self.weights)} ({self.weights.sum():.0%} of the weight)"
        ax.scatter(
            *self.leaders.T, s=5 + 60 * self.weights / self.weights[0], alpha=0.6, label=label
        )
        ax.axvline(self._observed, color=ACCENT, linestyle="--", linewidth=1, label="observed")
        title = f"{self.effective_size:,.0f} effective events"
        ax.set(xlabel=self._names[0], ylabel=self._names[1], title=title)
        ax.set_yscale("log" if self._log else "linear")
        low, high = ax.get_ylim()  # the events fill these, and the legend needs room
        ax.set_ylim(low, high * (high / low) ** 0.3 if self._log else high + 0.3 * (high - low))
        ax.legend(loc="upper right", fontsize="small", frameon=False)
