"""Ridge regression, which is what wide tables and exact linear relations need."""

import numpy as np
from sklearn.linear_model import RidgeCV

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from .inputs import Columns

# For columns of unit spread: from spectra, whose channels differ by 1e-4, to no signal at all.
_PENALTIES = np.logspace(-8, 5, 27)


class Plane(Record, stored_as="Plane"):
    """A linear function of the linear columns, for each target."""

    slopes: Array  # (columns, targets)
    intercepts: Array

    def predict(self, columns: Columns) -> Array:
        """Return the predictions, (n, targets)."""
        return self.evaluate(columns.linear)

    def evaluate(self, x: Array) -> Array:
        """Return the predictions from a plain table like the one that the plane was fitted to."""
        return x @ self.slopes + self.intercepts


def fit_ridge(x: Array, targets: Array, weights: Array) -> Plane:
    """Return the plane for targets (n, t), each with the penalty of least leave-one-out error."""
    model = RidgeCV(_PENALTIES, alpha_per_target=True).fit(x, targets, weights / weights.mean())
    return Plane(model.coef_.reshape(targets.shape[1], -1).T, np.ravel(model.intercept_))
