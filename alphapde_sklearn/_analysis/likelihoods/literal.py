"""The paper's own likelihood of an ensemble."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._fitting.model import Model
from ..._fitting.sample import Sample
from ..._kernels.density import Density
from ..._posterior.bounds.folding import Folding
from ..._statistics import effective_size
from ..._typing import Array
from .observed import Likelihood, Observed

# A measurement asks about its events several times over, and seldom comes alone.
_REUSE = 20
_MOST_REMEMBERED = 10_000_000  # values of the signal's likelihood, in one measurement


class KernelLikelihood(Likelihood):
    """Appendix C as written: both densities are kernel sums over all the simulated events."""

    model: Model
    background: Density | None

    @classmethod
    def fit(cls, model: Model, background: tuple[Array, Array] | None) -> "KernelLikelihood":
        if background is None:
            return cls(model, None)
        X, weights = background
        signal, u = model.source.density, model.whiten(X)
        # The same recipe, for events whose one parameter is a constant.
        sample = Sample(u, np.zeros((len(u), 1)), weights, Folding.nowhere(1))
        if len(sample.frame.columns) < len(signal.frame.columns):
            raise ValueError(
                "X_background is constant or dependent in a column where the signal is not, so it "
                "has no kernel density. Simulate more background events, or drop that column."
            )
        bandwidth = effective_size(weights) ** (-1 / (u.shape[1] + 4))
        return cls(model, sample.global_density(signal.algorithm, signal.rtol).widened(bandwidth))

    def observe(self, X: Array) -> Observed:
        signal, u = self.model.source.density, self.model.whiten(X)
        log_signal: Callable[[Array], Array]
        log_signal = partial(signal.log_likelihood_grid, u, load=_REUSE * len(u))
        log_background = None
        if self.background is not None:
            in_u = self.background.log_evidence(self.background.frame.observables(u), len(u))
            log_background = in_u - signal.frame.log_x_volume
            # Each refinement in b asks about the same values of alpha again.
            log_signal = _remembering(log_signal, _MOST_REMEMBERED // len(u))
        return Observed(np.ones(len(u)), log_signal, log_background)


def _remembering(table: Callable[[Array], Array], most: int) -> Callable[[Array], Array]:
    """Return the function from points (G, k) to columns (m, G), keeping up to `most` columns."""
    known: dict[bytes, Array] = {}

    def recall(grid: Array) -> Array:
        if len(known) > most:
            known.clear()
        keys = [point.tobytes() for point in grid]
        if new := [i for i, key in enumerate(keys) if key not in known]:
            known.update(zip([keys[i] for i in new], table(grid[new]).T, strict=True))
        return np.column_stack([known[key] for key in keys])

    return recall
