"""Pictures of an ensemble's measurement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.ensemble import EnsembleAnalysis, inference_of, input_names, inputs_of
from .._inputs.arguments import check_count, find
from .._statistics import spacings
from .._typing import Array
from ._display import Display, pyplot


@dataclass(eq=False, repr=False)
class FitDisplay(Display):
    """Observed events against the simulation at the measured values, over a panel of residuals.

    Attributes
    ----------
    edges : ndarray of shape (bins + 1,)
    observed : ndarray of shape (bins,)
    expected : dict of ndarrays of shape (bins,)
        The counts of the signal and of any background.
    residuals : ndarray of shape (bins,)
        Observed less expected, over the error of both.
    residual_ax_ : matplotlib axes
    """

    edges: Array
    observed: Array
    expected: dict[str, Array]
    residuals: Array
    _name: str
    _p_value: float | None

    @classmethod
    def from_estimator(
        cls,
        analysis: EnsembleAnalysis,
        X: ArrayLike,
        *,
        observable: int | str = 0,
        bins: int = 20,
        ax: Any = None,
    ) -> "FitDisplay":
        """Measure the events ``X``, and show one observable, or one output of a pipeline."""
        pyplot()
        inference, events = inference_of(analysis), inputs_of(analysis, X)
        names = input_names(analysis, events.shape[1])
        j, result = find(observable, names, "observable"), analysis.measure(X)
        parts, x = inference.expected(result, np.array([j])), events[:, j]
        edges = _edges(x, check_count(bins, "bins", 1))
        counts = [np.histogram(p.X[:, 0], edges, weights=len(x) * p.weights)[0] for p in parts]
        noise = sum(
            np.histogram(p.X[:, 0], edges, weights=(len(x) * p.weights) ** 2)[0] for p in parts
        )
        observed, total = np.histogram(x, edges)[0], np.sum(counts, axis=0)
        residuals = (observed - total) / np.sqrt(np.maximum(total + noise, 1.0))
        expected = dict(zip(("signal", "background"), counts, strict=False))
        return cls(edges, observed, expected, residuals, names[j], result.p_value).plot(ax)

    def _draw(self, ax: Any) -> None:
        middles, below = (self.edges[1:] + self.edges[:-1]) / 2, np.zeros(len(self.observed))
        for i, (label, counts) in reversed(list(enumerate(self.expected.items()))):
            style = {"fill": True, "color": f"C{i}", "alpha": 0.5, "label": label}
            ax.stairs(below + counts, self.edges, baseline=below, **style)
            below = below + counts
        ax.errorbar(middles, self.observed, np.sqrt(self.observed), fmt="k.", label="observed")
        ax.set(ylabel="events", ylim=(0, 1.25 * ax.get_ylim()[1]), title=f"p = {self._p_value:.2g}")
        ax.tick_params(labelbottom=False)
        ax.legend(frameon=False, fontsize="small")
        self.residual_ax_ = panel = ax.inset_axes([0, -0.3, 1, 0.25], sharex=ax)
        panel.axhspan(-2, 2, color="0.92")
        panel.stairs(self.residuals, self.edges, fill=True, color="0.4")
        reach = max(3.5, 1.1 * np.abs(self.residuals).max())
        panel.set(xlabel=self._name, ylabel="residual", ylim=(-reach, reach))


def _edges(x: Array, bins: int) -> Array:
    """Return even bins over nearly all events; for a discrete observable, of whole values."""
    low, high = np.quantile(x, [0.005, 0.995], method="nearest")
    if gap := spacings(x[:, None])[0]:
        step = gap * np.ceil((high - low + gap) / gap / bins - 1e-9)
        return low - gap / 2 + step * np.arange(np.ceil((high - low + gap) / step - 1e-9) + 1)
    return np.histogram_bin_edges(x, bins, (low, high))
