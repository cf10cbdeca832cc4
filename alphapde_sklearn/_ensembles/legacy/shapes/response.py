"""Where a statistic lies and how far it spreads, as smooth functions of the parameters."""

from functools import cached_property

import numpy as np

from ...._belts.asinh_map import AsinhMap
from ...._regressor.features.scaling import RankScaling
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array
from .terms import Curve


class Ranks(Record, stored_as="Ranks"):
    """The map of each column to a standard normal, which removes hard edges and long tails."""

    scaling: RankScaling

    def __call__(self, x: Array) -> Array:
        return self.scaling.transform(x)

    def inverse(self, z: Array) -> Array:
        values, scores = self._table
        return np.column_stack(
            [np.interp(*each) for each in zip(z.T, scores.T, values.T, strict=True)]
        )

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        columns, beyond = [], np.geomspace(1e-3, 1e12, 300)
        for knots, _ in self.scaling.knots:
            inside = np.interp(np.linspace(0, len(knots) - 1, 2000), np.arange(len(knots)), knots)
            gaps = np.diff(knots)
            columns.append(
                np.r_[knots[0] - gaps[0] * beyond[::-1], inside, knots[-1] + gaps[-1] * beyond]
            )
        return (values := np.transpose(columns)), self(values)

    def log_jacobian(self, x: Array) -> Array:
        steps = np.empty(x.shape)
        for j, (knots, _) in enumerate(self.scaling.knots):
            steps[:, j] = np.interp(x[:, j], knots, np.gradient(knots)) / 100 + 1e-15 * abs(x[:, j])
        return np.log((self(x + steps) - self(x - steps)).clip(1e-300) / (2 * steps)).sum(1)


class Response(Record, stored_as="Response"):
    """z = (stretch(t) - location(u)) / exp(log_scale(u)), with long tails drawn in by an asinh."""

    stretch: AsinhMap | Ranks
    locations: tuple[Curve, ...]
    log_scales: tuple[Curve, ...]
    tails: Array  # (d,): the z at which each column's asinh sets in

    def at(self, u: Array) -> tuple[Array, Array]:
        """Return the locations and the log scales, both (n, d)."""
        location, log_scale = (
            np.hstack([curve(u) for curve in curves])
            for curves in (self.locations, self.log_scales)
        )
        return location, np.clip(log_scale, -25.0, 25.0)

    def scaled(self, x: Array, location: Array, log_scale: Array) -> tuple[Array, Array]:
        """Return z and log |dz / dx|, from arrays that broadcast and have the columns first."""
        z, log_slopes = np.clip((x - location) * np.exp(-log_scale), -1e30, 1e30), -log_scale.sum(0)
        for j in np.flatnonzero(np.isfinite(self.tails)):
            ratio = z[j] / self.tails[j]
            z[j], log_slopes = (
                self.tails[j] * np.arcsinh(ratio),
                log_slopes - np.log1p(ratio**2) / 2,
            )
        return z, log_slopes

    def restored(self, z: Array, point: Array) -> Array:
        """Return the statistics (n, d) that have these z at one u."""
        z, (location, log_scale) = z.copy(), self.at(point[None])
        for j in np.flatnonzero(np.isfinite(self.tails)):
            z[:, j] = self.tails[j] * np.sinh(np.clip(z[:, j] / self.tails[j], -100, 100))
        return self.stretch.inverse(location + z * np.exp(log_scale))

    def leverages(self, point: Array) -> Array:
        """Return the variance of each location at one point, in units of its scale, (d,)."""
        variances = [curve.variance(point)[0, 0] for curve in self.locations]
        return variances * np.exp(-2 * self.at(point[None])[1][0])
