"""Observed events, and their log densities as functions of u."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from ..templates.densities import Densities, Expansion
from ..templates.scale import RangeMap
from .calibration import Calibrated

_KERNEL_STEP = 1e-4  # in u: far below any bandwidth, and far above the error of a truncated sum
_NEIGHBOURS = 4000  # simulated events among which an observed one finds its first guess
_GUESS_STEPS = 4  # each halves the distance to a normal peak, or better


class Ensemble(Record, stored_as="Ensemble"):
    """Observed events, or Asimov data: simulated events that stand for the average ensemble."""

    X: Array
    weights: Array
    offsets: Array | None = None  # of Asimov data, (n, k): each event's own u, less the ensemble's
    truth: Array | None = None  # their parameters theta
    effective: Array | None = None  # the u and the free shares that those amount to

    @property
    def squares(self) -> Array:
        """What each event adds to the variance of the count. An Asimov weight is itself a count."""
        return self.weights**2 if self.truth is None else self.weights

    @property
    def size(self) -> float:
        """The effective number of events."""
        return float(self.weights.sum() ** 2 / self.squares.sum())


class CrossFittedEvents(NamedTuple):
    """m rows: each event once in every cross-fitted version, with its share of the weight."""

    log_signal: Callable[[Array], Array]  # from points (G, k) to (G, m)
    log_backgrounds: Array  # (B, m)
    weights: Array
    step: float

    @classmethod
    def of(cls, calibrated: Calibrated, scale: RangeMap, events: Ensemble) -> "CrossFittedEvents":
        densities, X, weights = calibrated.densities, events.X, events.weights
        if not isinstance(densities, Densities):
            kernels, background = densities.densities(X)
            backgrounds = np.empty((0, len(X))) if background is None else background[None]
            rows = cls(lambda u: kernels(scale.inverse(u)).T, backgrounds, weights, _KERNEL_STEP)
            if len(scale.low) != 1:
                return rows
            reach = 1 + 2 * _KERNEL_STEP  # differences are taken at the ends too
            return rows._replace(log_signal=densities.splined(rows.log_signal, len(X), reach))
        count = densities.n_versions
        table = np.vstack([densities.columns(X, fold) for fold in range(count)])
        folds = np.repeat(np.arange(count), len(X))
        moves = 0.0 if events.offsets is None else np.tile(events.offsets, (count, 1))
        log_signal = densities.log_signal(table, folds)
        return cls(
            lambda u: log_signal(u[:, None] + moves),
            densities.log_backgrounds(table, folds),
            np.tile(weights, count) / count,
            densities.step,
        )

    def expansion(self, u: Array) -> Expansion:
        """Return the expansion of the rows about one point."""
        return Expansion.of(
            lambda e: self.log_signal(u + e), self.log_backgrounds, len(u), self.step
        )


def guesses(calibrated: Calibrated, X: Array, most: int) -> Array:
    """Return values of u (G, k) that suit single events, where a narrow peak may lie.

    Each starts at the most similar simulated event, and climbs until it is as likely as that one,
    by Polyak's steps. There are no more of them than places that one event can tell apart.
    """
    densities, signal = calibrated.densities, calibrated.nominal[0]
    if not isinstance(densities, Densities) or signal.expansion is None:
        return signal.at[:most]
    some, k = signal.sample.take(slice(_NEIGHBOURS)), signal.at.shape[1]
    sharpness = np.quantile(np.abs(signal.expansion.gradients[:, :_NEIGHBOURS]), 0.95, axis=1)
    count = int(min(np.prod(1 + 2 * sharpness), most, len(X)))
    table = densities.columns(X[np.linspace(0, len(X) - 1, count).astype(int)], 0)
    warped = [
        np.nan_to_num(densities.templates[0].transform.warped(each)[0].T)
        for each in (table, densities.held_out(some))
    ]
    nearest = cdist(*warped).argmin(1)
    u, goal = some.u[nearest], signal.expansion.log_densities[0, nearest]
    for _ in range(_GUESS_STEPS):
        found = densities.expansion(table, np.zeros(count, np.intp), u)
        lengths = (goal - found.log_densities[0]).clip(0) / ((found.gradients**2).sum(0) + k)
        u = np.clip(u + (2 * lengths * found.gradients).T, -1, 1)
    return u
