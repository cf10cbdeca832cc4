"""Pictures of how well a model does on held-out events."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from .. import diagnostics
from .._densities.posterior.posterior import Posterior
from .._ensembles.analysis.studies.study import Study
from .._regressor.scoring import predict_posterior, unwrap
from .._shared.inputs.arguments import find
from .._shared.inputs.tables import names_in
from .._shared.typing import Array
from ._display import ACCENT, MAIN, Display, listed, name_rows, pyplot

_MOST_BARS = 30  # of a wider table, only the columns that are farthest off are drawn
_SUSPECT = 3.0  # deviations
_CURVES = 5  # of a search over many options, only the best few are drawn
_LABEL_WIDTH = 50  # characters in a line of the legend
# How a legend words each option, and the values that have words of their own.
_WORDS = {
    "covariance": "{} kernels",
    "n_kernels": "mixtures of {}",
    "n_neighbors": "{} neighbours",
    "n_refinements": "{} refinements",
    "neighbor_metric": "{} distances",
    "center_shift": "centres moved {}",
    "scaling": "{} scaling",
    "summary": "{} summary",
    ("n_refinements", "1"): "1 refinement",
    ("scaling", "None"): "no scaling",
    ("summary", "None"): "no summary",
    ("summary", "mlp"): "network summary",
    ("summary", "stack"): "stacked summary",
    ("columns", "None"): "the usual columns",
    ("columns", "[]"): "no columns",
}


@dataclass(eq=False, repr=False)
class BandwidthDisplay(Display):
    """The held-out score against h, with one curve for each setting of the other options.

    The legend lies below the axes. It names the best curve by the options that vary among those
    drawn, and the others by how they differ from it.

    Attributes
    ----------
    curves : dict of ndarrays
        For each label of the legend, rows of (h, score).
    best : (float, float)

    See Also
    --------
    alphapde_sklearn.AlphaPDERegressorCV : The search whose scores are drawn.
    """

    curves: dict[str, Array]
    best: tuple[float, float]

    @classmethod
    def from_estimator(cls, search: Any, *, ax: Any = None) -> "BandwidthDisplay":
        """Show a fitted `AlphaPDERegressorCV`, or a ``GridSearchCV`` over a bandwidth."""
        check_is_fitted(search, "cv_results_")
        results = search.cv_results_
        key = next((name for name in results["params"][0] if name.endswith("bandwidth")), None)
        if key is None or "mean_test_score" not in results:
            raise ValueError(
                "The search must vary a bandwidth under one scorer. Add it to the grid."
            )
        curves = _best_curves(results, key)
        points = np.vstack(list(curves.values()))
        best = tuple(points[np.nanargmax(points[:, 1])])
        # On few events, a search takes a wider h than that of the very best score.
        chosen = int(np.argmin(results["rank_test_score"]))
        h = results["params"][chosen][key]
        if not isinstance(h, str):
            best = h, results["mean_test_score"][chosen]
        return cls(curves, best).plot(ax)

    def _draw(self, ax: Any) -> None:
        from matplotlib.transforms import ScaledTranslation

        for label, points in self.curves.items():
            ax.plot(*points.T, "o-", markersize=4, label=label)
        ax.plot(*self.best, "k*", markersize=12, label=f"best: h = {self.best[0]:.3g}")
        ax.set(xscale="log", xlabel="bandwidth h", ylabel="held-out score")
        ax.xaxis.set_major_locator(pyplot().LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        # A fixed distance down clears the axis's label at any size of figure.
        drop = 3.2 * pyplot().rcParams["font.size"]
        below = ax.transAxes + ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(fontsize="small", frameon=False, **place)


@dataclass(eq=False, repr=False)
class CalibrationDisplay(Display):
    """Coverage against the claimed level, with its error band; above the diagonal is cautious.

    Attributes
    ----------
    coverage : diagnostics.Coverage

    See Also
    --------
    alphapde_sklearn.diagnostics.coverage : The numbers that are drawn.
    """

    coverage: diagnostics.Coverage
    _labels: tuple[str, ...]

    @classmethod
    def from_posterior(
        cls, posterior: Posterior, y: ArrayLike, *, region: str = "central", ax: Any = None
    ) -> "CalibrationDisplay":
        """Show `diagnostics.coverage` for held-out events with the true parameters ``y``."""
        pyplot()
        found = diagnostics.coverage(posterior, y, region=region)
        return cls(found, posterior.parameter_names if region == "central" else ("joint",)).plot(ax)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, y: ArrayLike, **options: Any
    ) -> "CalibrationDisplay":
        """Show the coverage on held-out events, with the options of `from_posterior`."""
        return cls.from_posterior(predict_posterior(estimator, X), y, **options)

    def _draw(self, ax: Any) -> None:
        levels, *figures = self.coverage
        ax.plot([0, 1], [0, 1], color="0.5", linestyle="--", linewidth=1)
        by_parameter = np.reshape(figures, (3, len(levels), -1)).transpose(2, 0, 1)
        for label, (observed, low, high) in zip(self._labels, by_parameter, strict=True):
            (line,) = ax.plot(levels, observed, label=listed(label))
            ax.fill_between(levels, low, high, color=line.get_color(), alpha=0.3, linewidth=0)
        ax.set(xlabel="claimed level", ylabel="observed coverage", xlim=(0, 1), ylim=(0, 1))
        ax.legend(frameon=False)


@dataclass(eq=False, repr=False)
class GoodnessOfFitDisplay(Display):
    """How far each column of one observation lies from what its other columns predict.

    The grey band marks two deviations, and bars beyond three are red. Of more than 30 columns,
    the 30 that lie farthest off are drawn.

    Attributes
    ----------
    p_value : float
    residuals : ndarray of shape (n_features,)
    names : tuple of str

    See Also
    --------
    alphapde_sklearn.diagnostics.goodness_of_fit : The numbers that are drawn.
    """

    p_value: float
    residuals: Array
    names: tuple[str, ...]

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, ax: Any = None
    ) -> "GoodnessOfFitDisplay":
        """Show `diagnostics.goodness_of_fit` of the one observation in ``X``."""
        pyplot()
        inner, X = unwrap(estimator, X)
        p_values, residuals = diagnostics.goodness_of_fit(inner, X)
        if len(p_values) != 1:
            raise ValueError(f"X has {len(p_values)} rows. Pick one, as in X[:1].")
        names = names_in(inner) or tuple(f"x{j}" for j in range(residuals.shape[1]))
        return cls(float(p_values[0]), residuals[0], names).plot(ax)

    def _draw(self, ax: Any) -> None:
        sizes = np.abs(self.residuals)
        shown = np.sort(np.argsort(-sizes)[:_MOST_BARS])
        reach = 1.1 * sizes[np.isfinite(sizes)].max(initial=_SUSPECT)
        colours = np.where(sizes[shown] > _SUSPECT, ACCENT, MAIN)
        ax.axvspan(-2, 2, color="0.9", zorder=0)
        ax.barh(range(len(shown)), self.residuals[shown].clip(-reach, reach), 0.6, color=colours)
        name_rows(ax, [self.names[j] for j in shown])
        ax.set(xlabel="residual, in deviations", xlim=(-reach, reach))
        ax.set_title(f"goodness of fit: p = {self.p_value:.2g}")


@dataclass(eq=False, repr=False)
class PullDisplay(Display):
    """The pulls of pseudo-experiments in each pool, beside the standard normal.

    A pull is an estimate less the truth, over its reported error. If the errors are right and there
    is no bias, the pulls follow the standard normal.

    Attributes
    ----------
    pulls : ndarray of shape (P, E)
    truth : ndarray of shape (P,)

    See Also
    --------
    alphapde_sklearn.pseudo_experiments : Makes the study.
    """

    pulls: Array
    truth: Array
    _name: str

    @classmethod
    def from_study(cls, study: Study, *, parameter: int | str = 0, ax: Any = None) -> "PullDisplay":
        """Show the result of `pseudo_experiments`."""
        j = find(parameter, study.parameter_names, "parameter")
        errors = study.estimates - study.truth[:, None]
        pulls = np.atleast_3d(errors / study.stds)[..., j]
        truth = study.truth.reshape(len(pulls), -1)[:, j]
        return cls(pulls, truth, study.parameter_names[j]).plot(ax)

    def _draw(self, ax: Any) -> None:
        reach = max(4.0, float(np.quantile(np.abs(self.pulls), 0.99)))
        for truth, pulls in zip(self.truth, self.pulls, strict=True):
            label = f"{self._name} = {truth:g}: mean {pulls.mean():.2f}, width {pulls.std():.2f}"
            style = {"density": True, "histtype": "step", "label": listed(label)}
            ax.hist(pulls, 24, range=(-reach, reach), **style)
        z = np.linspace(-reach, reach, 200)
        ax.plot(z, stats.norm.pdf(z), color="0.3", linestyle="--", label="standard normal")
        ax.set(
            xlabel="(estimate - truth) / error", ylabel="density", ylim=(0, 1.55 * ax.get_ylim()[1])
        )
        ax.legend(frameon=False, fontsize="small")


def _best_curves(results: dict[str, Any], key: str) -> dict[str, Array]:
    """Return rows of (h, score) for the best few settings of a search, by their labels.

    `results` is its `cv_results_`, and `key` is the name of the bandwidth there. A setting is one
    choice of all the other options, in words.
    """
    scores: dict[tuple[str, ...], dict[float, float]] = {}
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        setting = tuple(_in_words(name, value) for name, value in params.items() if name != key)
        if not isinstance(params[key], str):  # a rule such as "scott" has no place on the axis
            scores.setdefault(setting, {})[params[key]] = score
    # Settings with a whole curve come before those with one point, and then the best come first.
    ranked = sorted(scores, key=lambda s: (len(scores[s]) < 2, -max(scores[s].values())))
    drawn = ranked[:_CURVES]
    curves: dict[str, Array] = {}
    for setting in drawn:
        if curves:  # named by what differs from the best
            label = "with " + ", ".join(option for option in setting if option not in drawn[0])
        else:  # the best is named by what any other lacks
            varying = (option for option in setting if any(option not in s for s in drawn))
            label = ", ".join(varying)
        label = textwrap.fill(label, _LABEL_WIDTH)
        if label in curves or label == "with":  # that does not tell it apart, so name it in full
            label = textwrap.fill(", ".join(setting), _LABEL_WIDTH) or "the defaults"
        curves[label] = np.array(sorted(scores[setting].items()))
    return curves


def _in_words(option: str, value: Any) -> str:
    """Return how a legend words an option's value, without the prefix of any pipeline."""
    name, text = option.split("__")[-1], str(value)
    template = _WORDS.get((name, text)) or _WORDS.get(name, f"{name} = {{}}")
    return template.format(text)
