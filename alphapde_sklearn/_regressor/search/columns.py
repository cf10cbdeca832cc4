"""Which observables say something about the residuals that a summary has left."""

import numpy as np

from ..._densities.kernels.gaps import complete_rows
from ..._shared.inputs.events import Events
from ..._shared.inputs.parameters import Scales
from ..._shared.typing import Array, Index
from ..features.dependence import dependent_columns

_COLUMN_DEGREE = 3  # a trend, a bend and a turn
_ENOUGH = 20_000  # events; a dependence that these do not show is not worth a dimension
_FALSE_ALARMS = 0.05  # the chance that some useless column is tried


def informative_columns(events: Events, outputs: Array, scales: Scales) -> Index:
    """Return the columns that a summary's residuals depend on, clearest first."""
    rows = np.flatnonzero(complete_rows(outputs))
    rows = rows[:: len(rows) // _ENOUGH + 1]
    some, (locations, log_scales) = events.subset(rows), np.hsplit(outputs[rows], 2)
    errors = scales.near(scales.straight(some.y), locations) - locations
    residuals = errors * np.exp(-log_scales)
    return dependent_columns(some.X, residuals, some.weights, _FALSE_ALARMS, _COLUMN_DEGREE)
