"""A fitted model: everything that answers queries, and all that is stored."""

from .._features.features import Features
from .._features.territory import Territory
from .._posterior.mixtures.source import KernelSource
from .._posterior.tables.sources import PriorSource
from .._runtime.parallel import single_threaded_blas
from .._runtime.storage import Record
from .._typing import Array, Index
from .._warnings import ExtrapolationWarning, warn


class Model(Record):
    """The path from the user's observables to posteriors."""

    territory: Territory
    features: Features
    source: KernelSource | PriorSource
    simulated: Array  # (2, k): the range of the training parameters
    rows: Index  # where each event stood in the user's arrays
    flat: bool
    names: tuple[str, ...]
    units: tuple[str, ...] = ()

    def whiten(self, X: Array) -> Array:
        """Return the queries u."""
        with single_threaded_blas():  # else the last digit would depend on other threads
            return self.source.density.frame.observables(self.features.transform(X))

    def queries(self, X: Array) -> Array:
        """Return the queries u, with a warning about rows unlike any simulated event."""
        far = self.territory.far_rows(X)
        if len(far):
            warn(
                f"{len(far)} row(s) of X lie over {self.territory.reach:.3g} training standard "
                f"deviations from every simulated event (the first is row {far[0]}), so their "
                "results are extrapolated. Check their units, or simulate events like them.",
                ExtrapolationWarning,
            )
        return self.whiten(X)
