"""Pictures of a search along one parameter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._ensembles.analysis.likelihood import EnsembleLikelihood, search_points
from .._shared.typing import Array, Seed
from ._display import Display, pyplot


@dataclass(eq=False, repr=False)
class LimitDisplay(Display):
    """The upper limit on ``mu`` against a parameter, over the bands that background alone gives.

    Attributes
    ----------
    values, observed : ndarray of shape (G,)
    expected : ndarray of shape (G, 5)
        From -2 to +2 standard deviations, after the fit.

    See Also
    --------
    alphapde_sklearn.EnsembleLikelihood.upper_limit : The limit at one point.
    PValueDisplay : The evidence for a signal along the same parameter.

    References
    ----------
    Cowan, Cranmer, Gross and Vitells (2011), "Asymptotic formulae for likelihood-based tests of new
    physics", Eur. Phys. J. C 71, 1554.
    """

    values: Array
    observed: Array
    expected: Array
    _name: str
    _level: float

    @classmethod
    def from_likelihood(
        cls,
        likelihood: EnsembleLikelihood,
        values: ArrayLike | None = None,
        *,
        parameter: int | str = 0,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        n_toys: int | None = None,
        random_state: Seed = None,
        ax: Any = None,
    ) -> "LimitDisplay":
        """Set limits at ``values`` of one parameter, or across its range; ``at`` fixes the rest."""
        pyplot()
        name, grid, points = search_points(likelihood, parameter, values, at)
        limits = [
            likelihood.upper_limit(level, point, n_toys=n_toys, random_state=random_state)
            for point in points
        ]
        observed = np.array([limit.observed for limit in limits])
        expected = np.array([limit.expected for limit in limits])
        return cls(grid, observed, expected, name, level).plot(ax)

    def _draw(self, ax: Any) -> None:
        low2, low1, median, high1, high2 = self.expected.T
        ax.fill_between(self.values, low2, high2, color="gold", label="95% expected")
        ax.fill_between(self.values, low1, high1, color="limegreen", label="68% expected")
        ax.plot(self.values, median, "k--", label="median expected")
        ax.plot(self.values, self.observed, "k", label="observed")
        ax.set(xlabel=self._name, ylabel=f"{100 * self._level:g}% upper limit on mu", yscale="log")
        ax.margins(x=0, y=0.25)
        ax.legend(*(each[::-1] for each in ax.get_legend_handles_labels()), fontsize="small")


@dataclass(eq=False, repr=False)
class PValueDisplay(Display):
    """The local p-value of background alone against a parameter, with lines at whole sigmas.

    Attributes
    ----------
    values, significances, p_values : ndarray of shape (G,)

    See Also
    --------
    alphapde_sklearn.EnsembleLikelihood.significance : The test at one point.
    LimitDisplay : The upper limits along the same parameter.

    References
    ----------
    Cowan, Cranmer, Gross and Vitells (2011), "Asymptotic formulae for likelihood-based tests of new
    physics", Eur. Phys. J. C 71, 1554.
    """

    values: Array
    significances: Array
    p_values: Array
    _name: str

    @classmethod
    def from_likelihood(
        cls,
        likelihood: EnsembleLikelihood,
        values: ArrayLike | None = None,
        *,
        parameter: int | str = 0,
        at: Mapping[str, Any] | None = None,
        n_toys: int | None = None,
        random_state: Seed = None,
        ax: Any = None,
    ) -> "PValueDisplay":
        """Test at ``values`` of one parameter, or across its range; ``at`` fixes the rest."""
        pyplot()
        name, grid, points = search_points(likelihood, parameter, values, at)
        found = np.array(
            [likelihood.significance(p, n_toys=n_toys, random_state=random_state) for p in points]
        )
        return cls(grid, found, ndtr(-found), name).plot(ax)

    def _draw(self, ax: Any) -> None:
        highest = int(np.clip(self.significances.max() + 1, 3, 37))  # beyond which p underflows
        for z in range(1, highest + 1, 1 + highest // 9):
            ax.axhline(ndtr(-z), color="0.7", linewidth=0.8)
            ax.text(
                1.01, ndtr(-z), rf"{z}$\sigma$", transform=ax.get_yaxis_transform(), va="center"
            )
        ax.plot(self.values, self.p_values, "k")
        ax.set(xlabel=self._name, ylabel="local p-value", yscale="log")
        ax.set_ylim(ndtr(-highest) / 3, 1)
        ax.margins(x=0)
