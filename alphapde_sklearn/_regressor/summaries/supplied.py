"""A user's own regressor as a summary. It gets X, names and weights as it would on its own."""

import inspect
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from ..._shared.inputs.containers import Labelled
from ..._shared.inputs.tables import for_pipeline
from ..._shared.runtime.interrupts import interruptible
from ..._shared.runtime.seeds import seeded_clone
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from ..._shared.warnings import ExtrapolationWarning, OutlierWarning, muted
from .inputs import Columns


class SuppliedRegression(Record, stored_as="SuppliedRegression"):
    """The fitted regressor, and the units in which a summary compares its predictions."""

    regressor: Any
    names: tuple[str, ...]  # of the columns of X; empty if they had none
    centres: Array
    spreads: Array

    @muted(ExtrapolationWarning)
    def predict(self, columns: Columns) -> Array:
        """Return the standardised predictions, (n, targets)."""
        values = self.regressor.predict(_table(columns.given, self.names))
        values = np.asarray(values, dtype=float).reshape(len(columns.given), -1)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The summary {type(self.regressor).__name__} predicted NaN or infinity. Choose a "
                "regressor that copes with these observables, such as summary='stack'."
            )
        return (values - self.centres) / self.spreads


# A fold's row numbers mean nothing to the user, whose own rows are checked as a whole.
@muted(OutlierWarning)
def fit_clone(
    regressor: Any, X: Array, names: tuple[str, ...], targets: Array, weights: Array, seed: int
) -> Any:
    """Return a clone that is fitted to targets (n, t), with weights unless they are all equal."""
    model = seeded_clone(regressor, seed)
    y = targets if targets.shape[1] > 1 else targets[:, 0]
    routed = _requests_weights(model)
    options = {}
    if np.ptp(weights) > 1e-9 * weights.max():
        name = "sample_weight" if routed else weight_argument(model)
        options[name] = weights / weights.mean()
    with interruptible(), config_context(enable_metadata_routing=routed):
        return model.fit(_table(X, names), y, **options)


def weight_argument(regressor: Any) -> str:
    """Return the name under which `fit` takes weights without metadata routing, or refuse."""
    if isinstance(regressor, Pipeline):
        name, last = regressor.steps[-1]
        return f"{name}__{weight_argument(last)}"
    # Regressors that wrap others take any keyword, and pass it on.
    arguments = inspect.signature(regressor.fit).parameters.values()
    if not any(a.name == "sample_weight" or a.kind is a.VAR_KEYWORD for a in arguments):
        raise ValueError(
            f"The summary {type(regressor).__name__} does not take sample_weight. Choose one that "
            "does, such as 'stack', or fit without weights."
        )
    return "sample_weight"


def _requests_weights(regressor: Any) -> bool:
    """Return whether metadata routing is on, and some part of the regressor asks for weights."""
    if not get_config()["enable_metadata_routing"]:
        return False
    return bool(get_routing_for_object(regressor).consumes("fit", ["sample_weight"]))


def _table(X: Array, names: tuple[str, ...]) -> Any:
    """Return X as a data frame if its columns have names, and else as it is."""
    return for_pipeline(Labelled(X, names or None))
