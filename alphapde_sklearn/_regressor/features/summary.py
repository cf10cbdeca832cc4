"""Cross-fitted predictions that serve as observables.

Ensembles compress their events to them, and regressors did so before version 0.4.
"""

from typing import Any

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from ..._shared.warnings import ExtrapolationWarning, muted


class Summary(Record, stored_as="Summary"):
    """One regression for each fold, none of which saw that fold's events."""

    models: tuple[Any, ...]
    outputs: Index  # which predictions are used

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    def versions(self, X: Array) -> Array:
        """Return every fold's summary of new events, (folds, n, outputs)."""
        return np.stack([predictions(model, X)[:, self.outputs] for model in self.models])

    def transform(self, X: Array) -> Array:
        """Return the average of the folds' summaries, (n, outputs)."""
        return self.versions(X).mean(0)


@muted(ExtrapolationWarning)
def predictions(model: Any, X: Array) -> Array:
    """Return a fitted regressor's predictions, (n, outputs), unless they are not finite."""
    values = np.asarray(model.predict(X), dtype=float).reshape(len(X), -1)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The summary {type(model).__name__} predicted NaN or infinity. Choose a regressor "
            "that copes with these observables, or pass scaling='rank'."
        )
    return values
