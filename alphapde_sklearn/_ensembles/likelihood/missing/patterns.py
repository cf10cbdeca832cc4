"""Sort an ensemble by the observables that its events have, with a calibration for each kind.

A kind is calibrated on simulated events that were given the same gaps, so its likelihood is the
marginal one. Gaps that the simulation has already stay as they are, and may carry information.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index, Mask
from ..calibration import Calibrated
from ..model import ChannelModel
from .archive import Archive
from .rates import MOST_PATTERNS
from .unsimulated import unsimulated_gaps

_MOST_REMEMBERED = 16  # calibrations of one analysis, each as large as its simulation


class Patterns(Record, stored_as="Patterns"):
    """Calibrations for the patterns of gaps that were not simulated; one for all if many."""

    foreign: Mask  # the columns whose gaps the simulation had to be given
    observed: Mask | None  # (P, unsimulated): which of those each pattern has
    calibrations: tuple[Calibrated | None, ...]  # None for events that have nothing to say
    problems: tuple[str, ...] = ()

    @classmethod
    def calibrate(cls, model: ChannelModel, X: Array) -> "Patterns":
        """Return the calibrations that some events need. A new one costs about as much as `fit`."""
        archive = model.archive
        if archive is None or not X.size:
            return cls(np.zeros(X.shape[1], bool), None, (model.calibrated,))
        unsimulated, patterns, counts, problems = unsimulated_gaps(archive.census, X)
        if len(patterns) > MOST_PATTERNS:
            mixed = _calibration(model, archive, unsimulated, patterns, counts / counts.sum())
            return cls(unsimulated, None, (mixed,), problems)
        each = (_calibration(model, archive, unsimulated, p[None], np.ones(1)) for p in patterns)
        return cls(unsimulated, patterns, tuple(each), problems)

    def split(self, X: Array) -> Iterator[tuple[Calibrated | None, Index]]:
        """Yield the rows of each kind that has any, with their calibration; else one empty kind."""
        used = True if self.observed is None else self.observed.any(0)
        seen = ~np.isnan(X[:, self.foreign]) & used
        for i, calibrated in enumerate(self.calibrations):
            rows = np.arange(len(X))
            if self.observed is not None:
                rows = rows[(seen == self.observed[i]).all(1)]
            if len(rows) or not (len(X) or i):
                yield calibrated, rows


def as_simulated(model: ChannelModel) -> Calibrated | None:
    """Return the calibration for events that have the simulation's own gaps."""
    if model.archive is None:
        return model.calibrated
    nothing = np.zeros(len(model.territories[0].mean), bool)
    return _calibration(model, model.archive, nothing, np.ones((1, 0), bool), np.ones(1))


def _calibration(
    model: ChannelModel, archive: Archive, unsimulated: Mask, patterns: Mask, shares: Array
) -> Calibrated | None:
    """Return the model's own calibration if that serves, or else one learnt from the archive.

    The model of an analysis in format 2 has an archive, and no calibration of its own.
    """
    dropped, census = np.zeros(len(unsimulated), bool), archive.census
    lacking, never = (
        (census.lacking, census.never) if census else np.zeros((2, len(unsimulated)), bool)
    )
    dropped[unsimulated] = ~patterns.any(0)
    if model.calibrated and patterns.all() and not lacking[unsimulated].any():
        return model.calibrated
    if (dropped | never).all():
        return None
    # A column that neither side ever lacks makes no difference, unsimulated or not.
    masks = np.full((len(patterns), len(unsimulated)), 2, np.int8)
    masks[:, unsimulated] = patterns
    key = np.where((masks == 1) & ~lacking, 2, masks).tobytes(), shares.tobytes()
    known = archive.calibrations
    if (found := known.get(key)) is None:
        # The user's regression may expect each column in its place.
        method = replace(archive.method, regressor=None) if dropped.any() else archive.method
        simulation = archive.hiding(unsimulated, patterns, shares, model.fractions)
        try:
            found = Calibrated.fit(simulation, model.scale, method)
        except ValueError as error:
            raise ValueError(
                f"The simulation cannot be given the gaps of these events. {error}"
            ) from error
        if len(known) >= _MOST_REMEMBERED:
            known.clear()
        known[key] = found
    return found
