"""The paper's own likelihood of an ensemble."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.gaps import complete_rows
from ..._densities.posterior.bounds.folding import Folding
from ..._densities.posterior.source import DensitySource
from ..._regressor.fitting.model import Model
from ..._regressor.fitting.sample import TrainingSample
from ..._shared.runtime.storage import Record
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index, Mask

# A measurement asks about its events several times over, and seldom comes alone.
_REUSE = 20
_MOST_REMEMBERED = 10_000_000  # values of the signal's likelihood, in one measurement
_NODES = 257  # of a spline over the whole range: about ten to the width of a default kernel
_DEGREE = 5  # its error goes as spacing^6, so it falls 64-fold from every other node to all
_LEAST_GAIN = 10  # of those 64, which leaves room for the error of the nodes themselves


class KernelLikelihood(Record, stored_as="KernelLikelihood"):
    """Appendix C as written: both densities are kernel sums over all the simulated events."""

    model: Model
    background: Density | None  # of the signal's u: after a summary, or in the first format
    unsummarised: Density | None = None  # the background again, for all other events

    @classmethod
    def fit(cls, model: Model, background: tuple[Array, Array] | None) -> "KernelLikelihood":
        if background is None:
            return cls(model, None)
        (X, weights), signal = background, model.source.density
        x, n_columns = _unsummarised(model, X), len(signal.frame.columns)
        if model.features.summary is None:
            return cls(model, None, _density_of(x, weights, signal, n_columns))
        rows = complete_rows(model.whiten(X))
        if rows.sum() < 2:
            raise ValueError("A summary needs complete background events. Pass summary=None.")
        summarised = _density_of(model.as_events(X), weights[rows], signal, n_columns)
        return cls(model, summarised, _density_of(x, weights, signal, 0))

    def densities(self, X: Array) -> tuple[Callable[[Array], Array], Array | None]:
        """Return the log densities of n events, as signal and as background.

        The signal's is a function from parameters (G, k) to (n, G). The background's is (n,), or
        None if there is no background.
        """
        signal, queries = self.model.source.density, self.model.whiten(X)
        mixed = self.background is not None or self.unsummarised is not None
        if mixed and self.model.features.summary is None:  # both must see the same columns
            queries = signal.frame.queries(_unsummarised(self.model, X))
        sums = partial(self._log_likelihoods, list(self.model.source.split(queries)), len(X))
        # Climbs, and each refinement in b, ask about the same values of alpha again.
        log_signal = _remembering(sums, _MOST_REMEMBERED // len(X))
        return log_signal, self._log_background(X, queries) if mixed else None

    def splined(
        self, log_signal: Callable[[Array], Array], n: int, reach: float
    ) -> Callable[[Array], Array]:
        """Return a cheaper form of a function from one u (G, 1) to n log densities (G, n).

        A call passes over all kernels however few its points, and a climb makes dozens. So one call
        fixes a spline for |u| <= reach. It serves if it is as exact as the sums, which a spline
        through every other node tells.
        """
        if n * _NODES > _MOST_REMEMBERED:
            return log_signal
        nodes = np.linspace(-reach, reach, _NODES)
        values = log_signal(nodes[:, None])
        if not np.isfinite(values).all():
            return log_signal
        coarse = make_interp_spline(nodes[::2], values[::2], _DEGREE)
        # The mean over events, since n times that bounds the error of the ensemble's log L.
        errors = np.abs(coarse(nodes) - values).mean(1)
        if errors.max() > _LEAST_GAIN * self.model.source.density.rtol:
            return log_signal
        spline = make_interp_spline(nodes, values, _DEGREE)
        return lambda u: spline(u[:, 0]) if np.abs(u).max() <= reach else log_signal(u)

    def _log_likelihoods(
        self, parts: list[tuple[Index, DensitySource, Array]], n: int, grid: Array
    ) -> Array:
        result = np.empty((n, len(grid)))
        z = self.model.source.boundary.inner(self.model.scales.wrap(grid))
        for rows, source, u in parts:
            result[rows] = source.inner_likelihood_grid(u, z, _REUSE * len(u))
        return result

    def _log_background(self, X: Array, queries: Array) -> Array:
        result = np.empty(len(X))
        rest: Mask = np.ones(len(X), bool)
        if self.background is not None:
            rest, frame = ~complete_rows(queries), self.model.source.density.frame
            u = self.background.frame.observables(queries[~rest, : frame.n_observables])
            if len(u):
                result[~rest] = self.background.log_evidence(u, len(u)) - frame.log_x_volume
        if not rest.any():
            return result
        x = _unsummarised(self.model, X[rest])
        needed = np.count_nonzero(~np.isnan(x).all(0))
        if self.unsummarised is None or len(self.unsummarised.frame.columns) < needed:
            raise ValueError(
                "X has missing values, and the background has no density of the other columns: "
                "some are constant or dependent, or version 0.1 stored this analysis. Drop "
                "those rows, or fit again with summary=None."
            )
        for rows, density, u in self.unsummarised.split(self.unsummarised.frame.queries(x)):
            result[np.flatnonzero(rest)[rows]] = density.log_evidence(u, len(u))
        return result


def _unsummarised(model: Model, X: Array) -> Array:
    """Return the observables before any summary, with NaN for those that the signal ignores."""
    x, columns = model.features.unsummarised(X), model.source.density.frame.columns
    if model.features.summary is not None:
        columns = np.arange(x.shape[1]) if model.features.scaling else model.features.columns
    return np.where(np.isin(np.arange(x.shape[1]), columns), x, np.nan)


def _density_of(
    x: Array, weights: Array, signal: Density | AdjustedDensity, n_columns: int
) -> Density:
    """Return the paper's density, for events whose one parameter is a constant."""
    sample = TrainingSample(x, np.zeros((len(x), 1)), weights / weights.sum(), Folding.nowhere(1))
    if len(sample.frame.columns) < n_columns:
        raise ValueError(
            "X_background is constant or dependent in a column where the signal is not, so it "
            "has no kernel density. Simulate more background events, or drop that column."
        )
    bandwidth = effective_size(weights) ** (-1 / (sample.frame.n_observables + 4))
    return sample.finished(sample.global_density(signal.algorithm, signal.rtol), bandwidth)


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
