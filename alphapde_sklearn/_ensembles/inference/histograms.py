"""What the simulation expects of one observable, for comparing it with the data by eye."""

from dataclasses import replace

import numpy as np

from ..._shared.typing import Array
from ..likelihood.calibration import Calibrated
from ..likelihood.correction.windows import Windows


def expected_values(
    calibrated: Calibrated, u: Array, counts: Array, strengths: Array, column: int
) -> list[tuple[Array, Array]]:
    """Return a column of each sample's simulated events, and the count that each event stands for.

    A variation adds its own events and takes away nominal ones, in proportion to its strength.
    """
    pivots, point = calibrated.pivots, u.clip(-1, 1)
    assert pivots is not None
    mixes = [[(1.0, events)] for events in calibrated.nominal]
    if calibrated.shifts is not None:
        point = calibrated.shifts.moved(point[None], strengths[None])[0].clip(-1, 1)
    for strength, variants in zip(strengths, calibrated.variations, strict=True):
        for variant in variants:
            nominal = calibrated.nominal[variant.which]
            mixes[variant.which] += [(strength, variant.events), (-strength, nominal)]

    found = []
    for mix, count in zip(mixes, counts, strict=True):
        parts = []
        for factor, events in mix:
            # As if it had been simulated where its statistics are taken.
            sample = replace(events.sample, u=events.at)
            windows = Windows(sample, point[: sample.u.shape[1]], len(sample.u))
            X, u = sample.X[windows.rows], sample.u[windows.rows]
            x = (pivots.transported(X, u, point) if u.size else X)[:, column]
            weights = factor * count * windows.weights_for(x)
            parts.append(np.array([x, weights])[:, ~np.isnan(x) & (weights != 0)])
        found.append(tuple(np.hstack(parts)))
    return found
