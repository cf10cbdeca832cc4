"""A fitted model: everything that answers queries, and all that is stored."""

import numpy as np

from ..._densities.kernels.density import Density
from ..._densities.kernels.gaps import complete_rows
from ..._densities.kernels.whitening import with_gaps
from ..._densities.posterior.source import DensitySource
from ..._shared.inputs.parameters import LINEAR, Scales
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from ..._shared.warnings import ExtrapolationWarning, warn
from ..features.features import Features
from ..features.support import EmpiricalSupport
from ..summaries.summary import LocationScale, dithered
from .adjustment import Adjustment


class Model(Record, stored_as="Model"):
    """The path from the user's observables to posteriors."""

    territory: EmpiricalSupport
    features: Features
    source: DensitySource
    simulated: Array  # (2, k): the range of the training parameters
    rows: Index  # where each event stood in the user's arrays
    flat: bool
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    scales: Scales = LINEAR
    adjustment: Adjustment | None = None
    # Kernels on a latent parameter, or on flags of gaps, serve the posterior but distort
    # p(x | alpha). Such a model has a second one without them.
    plain: "Model | None" = None

    @property
    def for_likelihood(self) -> "Model":
        """The model that gives densities of x."""
        return self.plain or self

    def whiten(self, X: Array) -> Array:
        """Return the queries: u, or the observables themselves in rows that lack some."""
        density, features = self.source.density, self.features
        with single_threaded_blas():  # else the last digit would depend on other threads
            x = features.transform(X)
            if features.summary is None:
                return density.frame.queries(x)
            complete = complete_rows(x)
            if not complete.all() and isinstance(density, Density) and density.fallback is None:
                raise ValueError(
                    "X has missing values, and this model with a summary was stored by version "
                    "0.1, which could not integrate them out. Fit it again, or drop those rows."
                )
            x = np.where(complete[:, None], x, 0.0)
            if self.adjustment is not None and isinstance(features.summary, LocationScale):
                u = self.adjustment.queries(density.frame, x, features.summary.narrowing)
            else:  # a model from before version 0.4 has a location of 0 and a scale of 1
                u = density.frame.observables(x)
            u[~complete] = np.nan
            if complete.all():
                return u
            return with_gaps(u, features.unsummarised(features.completed(X)))

    def log_jacobian(self, X: Array) -> Array:
        """Return what turns a log density of scaled observables into one of X, (n,)."""
        features = self.features
        if features.scaling is None or features.summary is not None:
            return np.zeros(len(X))
        x = features.completed(X)[:, features.columns]
        return np.nansum(features.scaling.log_slopes(x), axis=1)

    def as_events(self, X: Array) -> Array:
        """Return u of the complete rows of another sample, made as that of the simulated events."""
        x = self.features.transform(X)
        x = x[complete_rows(x)]
        if self.adjustment is not None:
            outputs = x[:, : 2 * len(self.names)]
            outputs[:] = dithered(outputs, np.random.default_rng(0))
        return self.source.density.frame.observables(x)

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
