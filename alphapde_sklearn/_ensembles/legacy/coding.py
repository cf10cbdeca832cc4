"""Write incomplete events as complete ones, without guessing a value or losing one."""

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index

MOST_RAW = 4  # observables whose joint distribution can be modelled as it is


class Coding(Record, stored_as="Coding"):
    """The columns that were simulated, with a placeholder in each gap, then flags of the gaps."""

    columns: Index
    placeholders: Array
    flagged: Index  # which of those columns have gaps

    def __call__(self, X: Array) -> Array:
        X = X[:, self.columns]
        missing = np.isnan(X)
        return np.hstack([np.where(missing, self.placeholders, X), missing[:, self.flagged]])
