"""Distributions of a few parameters, given by their log density on a product of knots."""

import itertools
from functools import cached_property

import numpy as np

from ...._shared.runtime.storage import Record
from ...._shared.statistics import along, pick_components
from ...._shared.typing import Array, Index
from ...sums.gaussians import transposed
from ...sums.grid import grid_points
from ...sums.tiles import log_sum_exp
from ..curves import Curves
from .interpolation import ceiling, intervals_of, neighbours, quadrature, resample, stencils

# Quadrature nodes of one distribution, by the number of its parameters.
NODE_BUDGET = {1: 400, 2: 60_000, 3: 600_000, 4: 3_000_000}
_LOWEST_ORDER = {1: 4, 2: 3, 3: 2, 4: 2}
_CURVE_KNOTS = 4000
_CURVE_ERROR = 1e-5  # the mass that straight lines between a curve's knots may misplace
_ZOOMS = 12


class Table(Record, stored_as="Table"):
    """q distributions. The log density is cubic between knots, and need not be normalised."""

    axes: tuple[Array, ...]
    values: Array  # (q, G_1, ..., G_k), finite

    @property
    def support(self) -> tuple[Array, Array]:
        """The first and the last knot of each axis."""
        return np.array([axis[0] for axis in self.axes]), np.array([axis[-1] for axis in self.axes])

    def rows(self, rows: Index | slice) -> "Table":
        return Table(self.axes, self.values[rows])

    @cached_property
    def _order(self) -> int:
        cells = np.prod([len(axis) - 1.0 for axis in self.axes])
        k = len(self.axes)
        return int(np.clip((NODE_BUDGET[k] / cells) ** (1 / k), _LOWEST_ORDER[k], 8))

    @cached_property
    def _nodes(self) -> tuple[list[Array], Array, Array]:
        """Return the quadrature nodes of each axis, the log density there, and the log masses."""
        rules = [quadrature(axis, self._order) for axis in self.axes]
        values = self._on([nodes for nodes, _ in rules])
        log_masses = values + sum(
            along(np.log(weights), j + 1, values.ndim) for j, (_, weights) in enumerate(rules)
        )
        return [nodes for nodes, _ in rules], values, log_masses

    @cached_property
    def log_norms(self) -> Array:
        """The log of each row's integral, (q,)."""
        return log_sum_exp(self._nodes[2].reshape(len(self.values), -1).copy())

    @cached_property
    def _masses(self) -> Array:
        log_masses = self._nodes[2] - along(self.log_norms, 0, self.values.ndim)
        masses = np.exp(np.maximum(log_masses, -700.0))
        return masses / masses.sum(tuple(range(1, masses.ndim)), keepdims=True)

    def keep(self, kept: tuple[int, ...]) -> "Table":
        """Return the table with the other parameters integrated out."""
        values = self.values
        for j in reversed(range(len(self.axes))):
            if j not in kept:
                nodes, weights = quadrature(self.axes[j], 3)
                fine = np.moveaxis(resample(values, j + 1, self.axes[j], nodes), j + 1, -1)
                values = log_sum_exp(fine + np.log(weights))
        return Table(tuple(self.axes[j] for j in kept), values)

    def logpdf(self, points: Array) -> Array:
        """Return the normalised log density at points (q or 1, S, k), (q, S)."""
        shape, flat = points.shape[:2], points.reshape(-1, len(self.axes))
        low, high = self.support
        around = [
            stencils(*pair) for pair in zip(self.axes, np.clip(flat, low, high).T, strict=True)
        ]
        rows = np.arange(len(self.values))[:, None]
        result = np.zeros((len(rows), shape[1]))
        for corner in itertools.product(range(4), repeat=len(around)):
            index = [at[:, i].reshape(shape) for (at, _), i in zip(around, corner, strict=True)]
            weight = np.prod([w[:, i] for (_, w), i in zip(around, corner, strict=True)], axis=0)
            result += self.values[(rows, *index)] * weight.reshape(shape)
        highest = np.full(result.shape, -np.inf)
        cells = [intervals_of(*pair).reshape(shape) for pair in zip(self.axes, flat.T, strict=True)]
        for corner in itertools.product(range(2), repeat=len(cells)):
            highest = np.maximum(highest, self.values[(rows, *map(np.add, cells, corner))])
        result = np.minimum(result, ceiling(highest, len(cells)))
        inside = ((points >= low) & (points <= high)).all(2)
        return np.where(inside, result - self.log_norms[:, None], -np.inf)

    def mean(self) -> Array:
        every, means = range(1, self.values.ndim), []
        for j, nodes in enumerate(self._nodes[0], 1):
            masses = self._masses.sum(tuple(i for i in every if i != j))
            origins = nodes[masses.argmax(1)]  # near each mean, so that no digits cancel
            means.append(origins + (masses * (nodes - origins[:, None])).sum(1))
        return np.column_stack(means)

    def cov(self) -> Array:
        centred = grid_points(self._nodes[0]) - self.mean()[:, None]
        return transposed(centred * self._masses.reshape(len(self.values), -1, 1)) @ centred

    def mode(self) -> Array:
        nodes, values, _ = self._nodes
        q, k = len(values), len(self.axes)
        peak = np.unravel_index(values.reshape(q, -1).argmax(1), values.shape[1:])
        points = np.column_stack([axis[i] for axis, i in zip(nodes, peak, strict=True)])
        reach = np.column_stack(
            [np.diff(axis)[i // self._order] for axis, i in zip(self.axes, peak, strict=True)]
        )
        pattern = grid_points([np.linspace(-1, 1, {1: 33, 2: 9}.get(k, 5))] * k)
        for _ in range(4 if k == 1 else _ZOOMS):
            trials = np.clip(points[:, None] + reach[:, None] * pattern, *self.support)
            points = trials[np.arange(q), self.logpdf(trials).argmax(1)]
            reach = reach / (16 if k == 1 else 2)
        return points

    def curves(self, tail: float = 1.0) -> Curves:
        (axis,) = self.axes
        # With n parts, a change c in log density misplaces (c / n)^2 / 12 of an interval's mass.
        masses = self._masses.reshape(len(self.values), -1, self._order).sum(2)
        inner = np.ptp(self._nodes[1].reshape(*masses.shape, -1), axis=2)
        change = np.minimum(np.abs(np.subtract(*neighbours(self.values, 1))) + 2 * inner, 30.0)
        roots = np.cbrt(masses * change**2 / 12)
        needed = (roots * np.sqrt(roots.sum(1, keepdims=True) / _CURVE_ERROR)).max(0)
        parts = np.maximum(np.ceil(needed), max(_CURVE_KNOTS // len(axis), 2)).astype(int)
        knots = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), axis)
        heights = np.exp(np.maximum(self._on([knots]) - self.log_norms[:, None], -700.0))
        return Curves(np.broadcast_to(knots, heights.shape), heights)

    def cdf(self, y: Array) -> Array:
        return np.hstack([curves.cdf(y[:, [j]]) for j, curves in enumerate(self._marginals)])

    def ppf(self, levels: Array) -> Array:
        return np.stack([curves.ppf(levels) for curves in self._marginals], axis=1)

    def credibility(self, y: Array) -> Array:
        at_y = self.logpdf(y[:, None])[:, 0]
        if len(self.axes) == 1:
            return self.curves().mass_above(np.exp(at_y))
        higher = self._nodes[1] > along(at_y + self.log_norms, 0, self.values.ndim)
        return np.minimum((self._masses * higher).reshape(len(y), -1).sum(1), 1.0)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        q = len(self.values)
        if len(self.axes) == 1:
            return self.curves().ppf(rng.random((q, size)))[..., None]
        flat = pick_components(self._masses.reshape(q, -1), rng.random((q, size)))
        columns = []
        for axis, i in zip(self.axes, np.unravel_index(flat, self._masses.shape[1:]), strict=True):
            # A node stands for a cell as wide as its quadrature weight.
            widths = quadrature(axis, self._order)[1]
            cells = axis[0] + np.cumsum(widths)[i] - widths[i] * rng.random(i.shape)
            columns.append(np.clip(cells, axis[0], axis[-1]))
        return np.stack(columns, axis=-1)

    @cached_property
    def _marginals(self) -> list[Curves]:
        return [self.keep((j,)).curves() for j in range(len(self.axes))]

    def _on(self, axes: list[Array]) -> Array:
        values = self.values
        for j, points in enumerate(axes):
            values = resample(values, j + 1, self.axes[j], points)
        return values
