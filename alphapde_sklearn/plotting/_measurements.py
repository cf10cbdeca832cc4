"""Pictures of an ensemble's measurement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._ensembles.analysis.channels import combined
from .._ensembles.analysis.ensemble import EnsembleAnalysis, channel_of, input_names
from .._ensembles.analysis.likelihood import EnsembleLikelihood, range_of, scan
from .._ensembles.analysis.measurement import Measurement, pulls_of
from .._shared.inputs.arguments import check_count, find
from .._shared.runtime.quoting import quote
from .._shared.statistics import spacings
from .._shared.typing import Array, Index
from ._display import ACCENT, MAIN, Display, listed, name_rows, pyplot


@dataclass(eq=False, repr=False)
class FitDisplay(Display):
    """Observed events against the simulation at the measured values, over a panel of residuals.

    With ``yields``, the legend gives the fitted ones.

    Attributes
    ----------
    edges : ndarray of shape (bins + 1,)
    observed : ndarray of shape (bins,)
    expected : dict of ndarrays of shape (bins,)
        The counts of the signal and of each background.
    residuals : ndarray of shape (bins,)
        Observed less expected, over the error of both.
    residual_ax_ : matplotlib axes

    See Also
    --------
    alphapde_sklearn.EnsembleAnalysis.measure : The measurement, with its goodness of fit.
    GoodnessOfFitDisplay : The fit of a single event.
    """

    edges: Array
    observed: Index
    expected: dict[str, Array]
    residuals: Array
    _name: str
    _p_value: float | None
    _yields: dict[str, tuple[float, float, float]]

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
        channel = channel_of(analysis, X)
        if not channel.events.X.size:
            raise ValueError("There are only counts to show. Print the measurement instead.")
        names = input_names(analysis, channel.events.X.shape[1])
        j = find(observable, names, "observable")
        fitted = combined((channel,))
        samples = fitted.histogrammed(j)  # the values and the weights of each simulated sample
        result = Measurement(**fitted.measure())
        x = channel.events.X[~np.isnan(channel.events.X[:, j]), j]
        if not (len(x) and samples[0][0].size):
            raise ValueError(f"{names[j]} is never observed, or never simulated. Show another.")
        edges = _edges(x, check_count(bins, "bins", 1))
        counts = [np.histogram(values, edges, weights=w)[0] for values, w in samples]
        observed, total = np.histogram(x, edges)[0], np.sum(counts, axis=0)
        # A bin's variance is Poisson's, plus the simulation's own: its sum of squared weights.
        noise = sum(np.histogram(values, edges, weights=w**2)[0] for values, w in samples)
        residuals = (observed - total) / np.sqrt(np.maximum(total + noise, 1.0))
        expected = dict(zip(("signal", *channel.model.fractions), counts, strict=True))
        return cls(
            edges, observed, expected, residuals, names[j], result.p_value, result.yields
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        middles, below = (self.edges[1:] + self.edges[:-1]) / 2, np.zeros(len(self.observed))
        for i, (label, counts) in reversed(list(enumerate(self.expected.items()))):
            if label in self._yields:
                _, fitted, error = self._yields[label]
                label += f": {quote(fitted, error) if error else format(fitted, '.4g')}"
            style = {"fill": True, "color": f"C{i}", "alpha": 0.5, "label": listed(label)}
            ax.stairs(below + counts, self.edges, baseline=below, **style)
            below = below + counts
        ax.errorbar(middles, self.observed, np.sqrt(self.observed), fmt="k.", label="observed")
        ax.set(ylabel="events", ylim=(0, 1.25 * ax.get_ylim()[1]))
        if self._p_value is not None:
            ax.set_title(f"goodness of fit: p = {self._p_value:.2g}")
        ax.tick_params(labelbottom=False)
        ax.legend(frameon=False, fontsize="small")
        self.residual_ax_ = panel = _second_panel(ax, below=True)
        panel.axhspan(-2, 2, color="0.92")
        panel.stairs(self.residuals, self.edges, fill=True, color="0.4")
        reach = max(3.5, 1.1 * np.abs(self.residuals).max())
        panel.set(xlabel=self._name, ylabel="residual", ylim=(-reach, reach))
        panel.locator_params(axis="y", integer=True)


@dataclass(eq=False, repr=False)
class ImpactDisplay(Display):
    """Each nuisance's part of the error, largest first, beside its pull.

    Attributes
    ----------
    names : tuple of str
    impacts : ndarray of shape (M,)
    pulls : ndarray of shape (M, 2)
        Each nuisance's shift and error, in units of its prior width.
    pull_ax_ : matplotlib axes

    See Also
    --------
    alphapde_sklearn.Measurement : Holds the parts of the error, and the nuisances.
    """

    names: tuple[str, ...]
    impacts: Array
    pulls: Array
    _name: str

    @classmethod
    def from_measurement(
        cls, measurement: Measurement, *, parameter: int | str = 0, most: int = 20, ax: Any = None
    ) -> "ImpactDisplay":
        """Show the ``most`` nuisances that matter most to one parameter."""
        parameters, names = measurement.posterior.parameter_names, list(measurement.nuisances)
        if not names:
            raise ValueError("The measurement has no nuisances. Fit with systematics=.")
        j = find(parameter, parameters, "parameter")
        impacts = np.array([np.ravel(measurement.uncertainties[name])[j] for name in names])
        order = np.argsort(-impacts)[: check_count(most, "most", 1)]
        shown = tuple(names[i] for i in order)
        return cls(shown, impacts[order], pulls_of(measurement)[order], parameters[j]).plot(ax)

    def _draw(self, ax: Any) -> None:
        rows = np.arange(len(self.names))
        ax.barh(rows, self.impacts, 0.6, color=MAIN)
        name_rows(ax, self.names)
        ax.set(xlabel=f"part of the error of {self._name}")
        self.pull_ax_ = panel = _second_panel(ax, below=False)
        panel.axvspan(-1, 1, color="0.92")
        panel.errorbar(self.pulls[:, 0], rows, xerr=self.pulls[:, 1], fmt="ko", capsize=3)
        reach = max(2.2, 1.1 * np.abs(self.pulls).sum(1).max())
        panel.set(xlabel="pull, in prior widths", xlim=(-reach, reach))
        panel.tick_params(labelleft=False)


@dataclass(eq=False, repr=False)
class ProfileDisplay(Display):
    """The profile of -2 log L in one parameter, with the nuisances free and held fixed.

    Attributes
    ----------
    values, profile : ndarray
    fixed : ndarray
        The profile with the nuisances held at their best values.

    See Also
    --------
    alphapde_sklearn.EnsembleLikelihood.profile : The profile as numbers.
    """

    values: Array
    profile: Array
    fixed: Array
    _name: str

    @classmethod
    def from_likelihood(
        cls, likelihood: EnsembleLikelihood, *, parameter: int | str = 0, ax: Any = None
    ) -> "ProfileDisplay":
        """Scan three errors either side of the best value."""
        pyplot()
        name = likelihood.parameter_names[find(parameter, likelihood.parameter_names, "parameter")]
        values = np.linspace(*range_of(likelihood, name, 3.0), 49)
        profile, fixed = (scan(likelihood, name, values, free) for free in (True, False))
        return cls(values, profile, fixed, name).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.values, self.profile, color=MAIN, label="nuisances free")
        ax.plot(self.values, self.fixed, "--", color=ACCENT, label="held fixed")
        for level in (1, 4):  # one and two standard deviations
            ax.axhline(level, color="0.7", linewidth=0.8)
        ax.set(
            xlabel=self._name,
            ylabel="\N{MINUS SIGN}2 \N{GREEK CAPITAL LETTER DELTA} log L",
            ylim=(0, 9),
        )
        ax.legend(loc="upper center", fontsize="small", frameon=False)


def _second_panel(ax: Any, below: bool) -> Any:
    """Return new axes below ``ax`` or to its right, which share its place in the figure's grid."""
    shared = {"sharex" if below else "sharey": ax}
    if (place := ax.get_subplotspec()) is None:
        return ax.inset_axes([0, -0.3, 1, 0.25] if below else [1.05, 0, 0.7, 1], **shared)
    if below:
        first, second = place.subgridspec(2, 1, height_ratios=[4, 1], hspace=0.05)
    else:
        first, second = place.subgridspec(1, 2, width_ratios=[4, 3], wspace=0.1)
    ax.set_subplotspec(first)
    return ax.figure.add_subplot(second, **shared)


def _edges(x: Array, bins: int) -> Array:
    """Return even bins over nearly all events; for a discrete observable, of whole values."""
    low, high = np.quantile(x, [0.005, 0.995], method="nearest")
    spacing = spacings(x[:, None])[0]
    if spacing:
        # Each bin holds equally many of the values, and its edges lie half way between two.
        span = high - low + spacing
        width = spacing * np.ceil(span / spacing / bins - 1e-9)
        n_bins = np.ceil(span / width - 1e-9)
        return low - spacing / 2 + width * np.arange(n_bins + 1)
    return np.histogram_bin_edges(x, bins, (low, high))
