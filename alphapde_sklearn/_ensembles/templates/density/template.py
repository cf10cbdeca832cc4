"""The density of one sample's events, given the scaled parameters u."""

from collections.abc import Callable

import numpy as np

from ...._densities.sums.tiles import blocks
from ...._shared.runtime.parallel import Runner
from ...._shared.runtime.storage import Record
from ...._shared.statistics import mean_and_std
from ...._shared.typing import Array, Index
from .mixture import MixtureNetwork
from .training import Density, Examples, Frozen, cross_fit_densities
from .transform import Transform

_TILE = 4096  # events times points, whose kernels stay in the processor's cache
_PROBED = 4096  # events that tell whether a column has only two values
_DEQUANTISATION = 0.3  # noise added to tied values, in their spacing: as wide as a uniform cell
_LEAST_NOISE = 1e-6  # of a column's spread, so that even an exact response has a density
_COARSE = 0.1  # the spacing, in standard deviations, above which a column counts as few-valued


class Template(Record, stored_as="Template"):
    """A transform, and a density for each half of the events, which that half did not train.

    The transform, and the choice of a density and of when to stop, do see both halves. They are a
    few dozen numbers, whose pull on any one event is far below the simulation's noise.
    """

    transform: Transform
    densities: tuple[Density, ...]

    @classmethod
    def fit(
        cls,
        X: Array,
        u: Array,
        weights: Array,
        folds: Index,
        spacings: Array,
        seed: int,
        runner: Runner,
        keeps_format_3: bool = False,
    ) -> "Template":
        """Fit events in random order, whose columns take values so far apart (0 if continuous)."""
        # A gap counts as a value, since only a flag without gaps can set the kernels' shares.
        binary = np.array([len(np.unique(column[:_PROBED])) <= 2 for column in X.T])
        transform, X = fit_transform(X, u, weights, spacings, seed)
        g = transform.warped(X)[0]
        z = transform.residuals(g, u[None])[0][:, 0]
        examples = Examples(z, ~np.isnan(g), u, weights)
        has_gaps = np.count_nonzero(np.isnan(g), axis=1) > 0
        # A series cannot leave a column out. It would also bend the two bumps of a flag, and not
        # only weigh them, which biases the scores in finer detail than a window can follow.
        if keeps_format_3:
            frozen = Frozen.of(binary, has_gaps=np.zeros_like(binary))
            tries_series = not has_gaps.any()
        else:
            frozen = Frozen.of(binary, has_gaps)
            tries_series = not (has_gaps.any() or binary.any())
        densities = cross_fit_densities(examples, frozen, tries_series, folds % 2, seed, runner)
        return cls(transform, densities)

    @property
    def flexible(self) -> bool:
        """Whether it can bend with u in finer detail than a low polynomial."""
        density = self.densities[0]
        moves = isinstance(density, MixtureNetwork) and density.layers[0].shape[1] > 1
        return moves or len(self.transform.terms.axes) > 0

    def function(self, X: Array, folds: Index) -> Callable[[Array], Array]:
        """Return log p of events (n, d) as a function from points u (G, 1 or n, k) to (G, n).

        Each event is judged by the density that did not see its fold.
        """
        g, log_slopes = self.transform.warped(X)
        halves = [np.flatnonzero(folds % 2 == half) for half in (0, 1)]
        tiles = [
            (density, rows[block], g[:, rows[block]])
            for density, rows in zip(self.densities, halves, strict=True)
            for block in blocks(len(rows), _TILE)
        ]

        def log_density(u: Array) -> Array:
            result = np.empty((len(u), len(X)))
            for density, rows, warped in tiles:
                seen = ~np.isnan(warped[:, None])
                for points in blocks(len(u), _TILE / len(rows)):
                    at = u[points, rows] if u.shape[1] > 1 else u[points]
                    z, log_jacobian = self.transform.residuals(warped, at)
                    result[points, rows] = density.log_density(z, seen, at) + log_jacobian
            return result + log_slopes

        return log_density


def fit_transform(
    X: Array, u: Array, weights: Array, spacings: Array, seed: int
) -> tuple[Transform, Array]:
    """Return the transform of events, and the events dequantised: with noise between tied values.

    A density could otherwise gain without limit by narrowing on one value.
    """
    spreads = np.ma.filled(np.ma.median(np.ma.masked_invalid(np.abs(X - X[::-1])), axis=0), 0)
    noise = np.maximum(_DEQUANTISATION * spacings, _LEAST_NOISE * spreads)
    X = X + noise * np.random.default_rng(seed).normal(size=X.shape)
    few_valued = spacings > _COARSE * mean_and_std(X, np.full(len(X), 1 / len(X)))[1]
    return Transform.fit(X, u, weights, few_valued), X
