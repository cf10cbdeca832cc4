"""A likelihood for events that say much: Gaussian components that move with the parameters.

With z the statistics about their response, p(z | u) = sum_c pi_c(u) prod_j N(z_j; m_cj, s_cj).
log pi and log s are polynomials in u, and m_cj is also linear in the columns before j. A component
can so follow a narrow peak while others stay with the continuum beneath it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, log_softmax

from ...._densities.sums.gaussians import LOG_2PI, invert_lower, transposed
from ...._densities.sums.tiles import CACHE_TILE, blocks
from ...._shared.runtime.storage import Record
from ...._shared.statistics import distinct_rows
from ...._shared.typing import Array, Index, Mask
from .response import Response
from .shape import Shape
from .terms import LegendreTerms

# This share of the events has Cauchy tails, so that no one of them can outweigh an ensemble.
_OUTLIERS = 1e-4
_LOG_WIDTHS = (-14.0, 8.0)
_SLOPE_DEGREE = {1: 3, 2: 2, 3: 1}  # of a column's dependence on those before it


class Blur(Record, stored_as="Blur"):
    """Normal noise on every value of a discrete column, and on the atoms of the others."""

    widths: Array  # (d,)
    discrete: Mask
    atoms: tuple[Array, ...]

    def sizes(self, t: Array) -> Array:
        """Return the width at each value, (n, d)."""
        tied = np.column_stack([np.isin(*pair) for pair in zip(t.T, self.atoms, strict=True)])
        return self.widths * (tied | self.discrete)

    def averaged(self, function: Callable[[Array], Array], t: Array) -> Array:
        """Return the mean of a function of the values over the noise, by Gauss's three points."""
        middle, sizes = function(t), np.sqrt(3) * self.sizes(t)
        result = middle.copy() if sizes.any() else middle
        for j in np.flatnonzero(sizes.any(0)):
            rows = np.flatnonzero(sizes[:, j])
            steps = sizes[rows] * (np.arange(t.shape[1]) == j)
            sides = function(t[rows] + steps) + function(t[rows] - steps)
            result[rows] += (sides - 2 * middle[rows]) / 6
        return result


class Experts(Shape, stored_as="Experts"):
    """Coefficients are (C, 1 + 2 d, P): each component's logit, means and log widths, padded."""

    response: Response
    blur: Blur
    sharpness: Array  # (d,): what an event says about a shift of z; 1 for one normal component

    def on_grid(self, t: Array, grid: Array, changes: Array | None = None) -> Array:
        return self.blur.averaged(lambda values: self._on_grid(values, grid, changes), t)

    def pooled(self, t: Array) -> tuple[Array, Array]:
        first, labels = distinct_rows(t)
        return t[first], np.bincount(labels).astype(float)

    def _on_grid(self, t: Array, grid: Array, changes: Array | None) -> Array:
        x, (location, log_scale) = self.response.stretch(t).T, self.response.at(grid)
        (d, n), n_components = x.shape, len(self.coefficients)
        log_shares, rows, log_widths = _conditionals(self.coefficients, self.terms, grid, changes)
        rows = (rows * np.exp(-log_widths)[..., None] / np.sqrt(2)).transpose(2, 1, 0, 3).copy()
        heights = (log_shares - log_widths.sum(2) - d * LOG_2PI / 2).T[..., None]
        result = np.empty((len(grid), n))
        for part in blocks(len(grid), CACHE_TILE / (n * n_components)):
            curves = location[part].T[..., None], log_scale[part].T[..., None]
            z, log_slopes = self.response.scaled(x[:, None], *curves)
            padded = np.stack([*z, np.ones(z.shape[1:])], axis=1)
            terms = heights[part]
            for row in rows[:, part]:
                residuals = row @ padded
                terms = np.subtract(terms, np.square(residuals, out=residuals), out=residuals)
            np.exp(np.maximum(terms, -600.0, out=terms), out=terms)
            result[part] = np.log(terms.sum(1) + _outlier_density((z * z).sum(0), d)) + log_slopes
        return (result + self.response.stretch.log_jacobian(t)).T

    def placed(self, components: Index, residuals: Array, point: Array) -> Array:
        """Return the z that events with these components and residuals have at one u."""
        _, rows, log_widths = (
            a[:, 0] for a in _conditionals(self.coefficients, self.terms, point[None])
        )
        moved = residuals * np.exp(log_widths[components]) - rows[components, :, -1]
        return np.einsum("nij,nj->ni", invert_lower(rows[..., :-1])[components], moved)

    def leverage(self, point: Array) -> float:
        # Components can undo the noise of a location's polynomials, but not that of its windows.
        local = [curve.terms.local.any() for curve in self.response.locations]
        return float((self.response.leverages(point) * np.where(local, self.sharpness, 1)).max())


def _n_slopes(terms: LegendreTerms) -> int:
    """Return how many of the terms multiply each earlier column."""
    return int((terms.orders <= _SLOPE_DEGREE[terms.degrees.shape[1]]).sum())


def _outlier_density(squares: Array, d: int) -> Array:
    """Return the outliers' part of the density, at squared distances from the response."""
    power = (d + 1) / 2
    return _OUTLIERS * np.exp(gammaln(power)) * (np.pi * (1 + squares)) ** -power


def _conditionals(
    coefficients: Array, terms: LegendreTerms, u: Array, changes: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return log shares (C, n), rows (C, n, d, d + 1) and log widths (C, n, d) at points u.

    A row times (z, 1) is that column's distance from the component's mean.
    """
    basis, d, size, few = terms(u), coefficients.shape[1] // 2, len(terms), _n_slopes(terms)

    def evaluated(start: int, count: int) -> Array:
        part = slice(start, start + count)
        found = transposed(coefficients[..., part] @ basis[:count])
        if changes is not None:
            found += np.einsum("ncil,ln->cni", changes[..., part], basis[:count])
        return found

    values = evaluated(0, size)
    rows = np.zeros((*values.shape[:2], d, d + 1)) + np.eye(d, d + 1)
    rows[..., d] = -values[..., 1 : d + 1]
    for i in range(d - 1):
        rows[..., i] -= evaluated(size + i * few, few)[..., 1 : d + 1]
    return log_softmax(values[..., 0], axis=0), rows, np.clip(values[..., d + 1 :], *_LOG_WIDTHS)
