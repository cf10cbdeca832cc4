"""Pictures of one posterior."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter

from .._densities.posterior.posterior import Posterior, scales_of
from .._ensembles.analysis.measurement import Measurement
from .._regressor.scoring import predict_posterior
from .._shared.inputs.arguments import check_number, find
from .._shared.inputs.parameters import LINEAR, Scales
from .._shared.runtime.quoting import quote
from .._shared.typing import Array
from ._display import ACCENT, MAIN, Display, axis_scale, only_row, pyplot, read_truth, span_of

_DRAWS, _BINS = 200_000, 70  # about 40 draws for each bin of a pair, so that contours are smooth
_SHADE = 0.3  # the opacity of each of the nested regions


@dataclass(eq=False, repr=False)
class PosteriorDisplay(Display):
    """One parameter's posterior, with its highest-density regions shaded.

    Attributes
    ----------
    grid, density : ndarray
    regions : dict of ndarrays of shape (pieces, 2)
        For each level.

    See Also
    --------
    alphapde_sklearn.Posterior.hpd : The regions as numbers.
    CornerDisplay : Several parameters at once.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets, plotting
    >>> X, mass = datasets.load_top_flat(return_X_y=True, as_frame=True)
    >>> model = AlphaPDERegressor().fit(X[1:], mass[1:])
    >>> plotting.PosteriorDisplay.from_estimator(model, X[:1], truth=mass[0]).ax_.get_xlabel()
    'mass'
    """

    grid: Array
    density: Array
    regions: dict[float, Array]
    _name: str
    _truth: float | None = None
    _scales: Scales = LINEAR

    @classmethod
    def from_posterior(
        cls,
        posterior: Posterior,
        *,
        parameter: int | str = 0,
        levels: Sequence[float] = (0.68, 0.95),
        truth: float | None = None,
        ax: Any = None,
    ) -> "PosteriorDisplay":
        """Show a `Posterior` of length 1, with regions at ``levels`` and a line at ``truth``."""
        j = find(parameter, only_row(posterior).parameter_names, "parameter")
        marginal = posterior.marginal(j)
        grid, scales = span_of(marginal, 0.999, 0.05, 600), scales_of(marginal)
        regions = {level: marginal.hpd(level)[0] for level in sorted(levels, reverse=True)}
        line = None
        if truth is not None:
            line = float(scales.near(read_truth(truth, marginal), grid.mean(keepdims=True))[0])
        density = marginal.pdf_grid(grid)[0]
        return cls(grid, density, regions, marginal.parameter_names[0], line, scales).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike, **options: Any) -> "PosteriorDisplay":
        """Show the posterior of the one event in ``X``, with the options of `from_posterior`."""
        return cls.from_posterior(predict_posterior(estimator, X), **options)

    @classmethod
    def from_measurement(cls, measurement: Measurement, **options: Any) -> "PosteriorDisplay":
        """Show an ensemble's posterior, with the options of `from_posterior`."""
        display = cls.from_posterior(measurement.posterior, **options)
        j = measurement.posterior.parameter_names.index(display._name)
        value = quote(np.ravel(measurement.estimate)[j], np.ravel(measurement.std)[j])
        events = "event" if measurement.n_events == 1 else "events"
        display.ax_.set_title(f"{value.replace('+/-', '±')} from {measurement.n_events} {events}")
        return display

    def _draw(self, ax: Any) -> None:
        ax.plot(self.grid, self.density, color=MAIN)
        points = self._scales.wrap(self.grid)
        for depth, (level, pieces) in enumerate(self.regions.items(), 1):
            inside = ((points >= pieces[:, :1]) & (points <= pieces[:, 1:])).any(0)
            style = {"color": MAIN, "alpha": min(0.17 * depth, 1), "linewidth": 0}
            ax.fill_between(
                self.grid, self.density, where=inside, label=f"{100 * level:g}%", **style
            )
        if self._truth is not None:
            ax.axvline(self._truth, color=ACCENT, label="truth")
        ax.set_xscale(axis_scale(self.grid))
        ax.set(xlabel=self._name, ylabel="posterior density", ylim=(0, None))
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)


@dataclass(eq=False, repr=False)
class CornerDisplay(Display):
    """Every parameter's marginal, and every pair's joint credible contours.

    ``ax`` and ``ax_`` are (k, k) arrays of axes. The contours come from 200,000 seeded draws.

    Attributes
    ----------
    grids, marginals : ndarray of shape (k, bins)
    pairs : dict of ndarrays of shape (bins, bins)
        For each (i, j) with i > j, the level of the smallest region that holds each bin.

    See Also
    --------
    PosteriorDisplay : One parameter, with its exact regions.
    """

    grids: Array
    marginals: Array
    pairs: dict[tuple[int, int], Array]
    _levels: tuple[float, ...]
    _names: tuple[str, ...]
    _truth: Array | None = None

    @classmethod
    def from_posterior(
        cls,
        posterior: Posterior,
        *,
        levels: Sequence[float] = (0.68, 0.95),
        truth: ArrayLike | None = None,
        ax: Any = None,
    ) -> "CornerDisplay":
        """Show a `Posterior` of length 1, with contours at ``levels`` and a cross at ``truth``."""
        levels = tuple(sorted(check_number(level, "level", 0, 1) for level in levels))
        draws = only_row(posterior).sample(_DRAWS, random_state=0).reshape(_DRAWS, -1)
        scales, centre = scales_of(posterior), np.median(draws, axis=0)
        if scales.circles:  # a periodic axis runs past the seam, rather than break there
            centre = np.ravel(posterior.mean())
        draws = scales.straight(scales.near(draws, centre))
        low, high = np.quantile(draws, [5e-4, 1 - 5e-4], axis=0)
        edges = np.linspace(low, high, _BINS + 1, axis=1)
        grids = scales.natural((edges[:, 1:] + edges[:, :-1]).T / 2).T
        marginals = np.vstack(
            [posterior.marginal(j).pdf_grid(grid) for j, grid in enumerate(grids)]
        )
        widths = np.where(scales.log[:, None], grids, 1.0)
        pairs: dict[tuple[int, int], Array] = {}
        for j, i in itertools.combinations(range(len(grids)), 2):
            counts = np.histogram2d(draws[:, i], draws[:, j], [edges[i], edges[j]])[0]
            areas = np.outer(widths[i], widths[j])  # densities are in the user's units
            pairs[i, j] = _credible_levels(counts, areas)
        point = None if truth is None else scales.near(read_truth(truth, posterior), centre)
        return cls(grids, marginals, pairs, levels, posterior.parameter_names, point).plot(ax)

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike, **options: Any) -> "CornerDisplay":
        """Show the posterior of the one event in ``X``, with the options of `from_posterior`."""
        return cls.from_posterior(predict_posterior(estimator, X), **options)

    def _new_axes(self) -> Any:
        k = len(self._names)
        options = {"figsize": (1.5 + 1.8 * k,) * 2, "layout": "constrained"}
        return pyplot().subplots(k, k, sharex="col", squeeze=False, **options)[1]

    def _draw(self, ax: Any) -> None:
        for (i, j), panel in np.ndenumerate(ax):
            if j > i:
                panel.set_axis_off()
                continue
            panel.set_xscale(axis_scale(self.grids[j]))
            if i == j:
                panel.plot(self.grids[j], self.marginals[j], color=MAIN)
                panel.set(yticks=[], ylim=(0, None))
            else:
                panel.set_yscale(axis_scale(self.grids[i]))
                surface = self.grids[j], self.grids[i], self.pairs[i, j]
                for level in self._levels:
                    panel.contourf(*surface, [0, level], colors=MAIN, alpha=_SHADE)
                panel.contour(*surface, self._levels, colors=MAIN, linewidths=1)
                panel.set_ylabel(self._names[i] if j == 0 else "")
            panel.set_xlabel(self._names[j] if i == len(ax) - 1 else "")
            if self._truth is not None:
                panel.axvline(self._truth[j], color=ACCENT, linewidth=1)
                if i != j:
                    panel.axhline(self._truth[i], color=ACCENT, linewidth=1)
        if len(ax) > 1:
            ax[0][-1].legend(handles=self._keys(), loc="center", frameon=False)

    def _keys(self) -> list[Any]:
        """Return the legend's entries; a region is as dark as all the layers that cover it."""
        plt = pyplot()
        keys = [
            plt.Rectangle(
                (0, 0), 1, 1, color=MAIN, alpha=1 - (1 - _SHADE) ** depth, label=f"{100 * level:g}%"
            )
            for depth, level in enumerate(reversed(self._levels), 1)
        ]
        if self._truth is not None:
            keys.append(plt.Line2D([], [], color=ACCENT, linewidth=1, label="truth"))
        return keys


def _credible_levels(counts: Array, areas: Array) -> Array:
    """Return the share of the draws in each bin and in all denser ones, like `counts`.

    The bins up to any level then make the highest-density region of that probability.
    """
    densities = gaussian_filter(counts, 1.0) / areas  # smoothed, or noise would order the bins
    order = np.argsort(-densities, axis=None)
    enclosed = np.cumsum(counts.ravel()[order]) / _DRAWS
    return enclosed[np.argsort(order)].reshape(counts.shape)
