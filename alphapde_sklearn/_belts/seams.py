"""Open a periodic parameter into a line, if the simulator jumps where its ends meet.

Kernels on a circle would mix the events of both ends. The likelihood next to the seam then changes
too fast for any threshold to follow, and the belt covers too little there.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._regressor.wrapped import innermost
from .._shared.inputs.containers import unpack
from .._shared.inputs.events import Events
from .._shared.inputs.parameters import SEARCHED_SCALES, Scales, read_scales
from .._shared.typing import Array

# A seam is compared with so many cuts round the circle, by so many events on either side. It is a
# jump if its step is this many times any other's. A false alarm only makes the belt noisier there.
_CUTS, _SIDE, _JUMP = 16, 100, 1.5


def open_seams(model: Any, y: Any, events: Events, scales: Scales) -> Any:
    """Put such parameters on the linear scale in an unfitted model, and return the y to fit on."""
    jumping = [j for j in scales.circles if _jumps(events.X, events.y[:, j])]
    if not jumping:
        return y
    regressor, _ = innermost(model)
    given = read_scales(regressor.get_params()["parameter_scale"], events.names, SEARCHED_SCALES)
    opened = ["linear" if j in jumping else scale for j, scale in enumerate(given)]
    regressor.set_params(parameter_scale=opened)
    table = unpack(y, "y")
    values = np.zeros((len(table.values), len(given)))
    values[events.rows] = events.y  # these are wrapped, and the other rows have no weight
    values = values.reshape(table.values.shape)
    if not (table.names or events.units):
        return values
    return replace(table, values=values, units=np.array(events.units or ""))


def _jumps(X: Array, angle: Array) -> bool:
    """Return whether the observables differ more over the seam than over any other cut."""
    side = min(_SIDE, len(X) // (2 * _CUTS))
    if not side:
        return False
    ranks = rankdata(np.where(np.isnan(X), np.inf, X), axis=0)[np.argsort(angle)]
    # A jump may lie in a column's level or in its spread. The first cut is the seam.
    features = np.hstack([ranks, 2 * np.abs(ranks - len(X) / 2)])
    cuts = np.arange(_CUTS)[:, None] * len(X) // _CUTS
    after, before = features[cuts + np.arange(side)], features[cuts - 1 - np.arange(side)]
    steps = np.abs(after.mean(1) - before.mean(1)).max(1)
    return bool(steps[0] > _JUMP * steps[1:].max())
