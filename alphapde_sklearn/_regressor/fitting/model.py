"""A fitted model: everything that answers queries, and all that is stored."""

import numpy as np

from ..._densities.kernels.whitening import with_gaps
from ..._densities.posterior.source import DensitySource
from ..._shared.inputs.parameters import LINEAR, Scales
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from ..._shared.warnings import ExtrapolationWarning, warn
from ..features.features import Features
from ..features.territory import Territory


class Model(Record, stored_as="Model"):
    """The path from the user's observables to posteriors."""

    territory: Territory
    features: Features
    source: DensitySource
    simulated: Array  # (2, k): the range of the training parameters
    rows: Index  # where each event stood in the user's arrays
    flat: bool
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    scales: Scales = LINEAR

    def whiten(self, X: Array) -> Array:
        """Return the queries: u, or the observables themselves in rows that lack some."""
        density, features = self.source.density, self.features
        with single_threaded_blas():  # else the last digit would depend on other threads
            x = features.transform(X)
            if features.summary is None or not np.isnan(x).any():
                return density.frame.queries(x)
            if density.fallback is None:
                raise ValueError(
                    "X has missing values, and this model with a summary was stored by version "
                    "0.1, which could not integrate them out. Fit it again, or drop those rows."
                )
            u = density.frame.observables(x)
            u[np.isnan(x).any(1)] = np.nan
            return with_gaps(u, features.unsummarised(X))

    def queries(self, X: Array) -> Array:
        """Return the queries u, with a warning about rows unlike any simulated event."""
        with single_threaded_blas():
            far = self.territory.unlike_rows(X)
            if len(far):
                warn(
                    f"{len(far)} row(s) of X lie over {self.territory.reach:.3g} deviations from "
                    f"the simulated events nearest to them (the first is row {far[0]}), so their "
                    "results are extrapolated. Check their units, or simulate events like them. "
                    "diagnostics.goodness_of_fit shows which column is at fault.",
                    ExtrapolationWarning,
                )
                X = self.territory.drawn_in(X)
            return self.whiten(self.territory.supported(X))
