"""From the events of channels with yields to their counts in cells, at a fixed alpha.

Runs that rest on one simulation share its noise. So they are counted together, as one long run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array, Index
from ..calibration import Calibrated
from ..events import Ensemble
from ..model import ChannelModel
from .cells import Cells
from .counts import Counts
from .histograms import Histograms
from .yields import Yields

# Runs whose samples are mixed more differently than by this factor stay apart. One of them is then
# a control region, and adding its counts to the other's would lose what it measures.
_ALIKE = 10.0


class Run(NamedTuple):
    """A channel's events of one kind: those with one pattern of missing values."""

    simulated: ChannelModel  # as it was fitted
    model: ChannelModel  # at the fixed alpha, with the references of its combination
    places: Index  # of that model's parameters in the combination
    calibrated: Calibrated | None  # None if the events are only counted
    events: Ensemble
    share: float  # of the channel's events
    sharing: int  # how many channels rest on its simulation

    @property
    def yields(self) -> Yields:
        assert self.model.yields is not None
        return self.model.yields

    @property
    def nominal(self) -> Array:
        """The events that each sample is expected to give, (S,)."""
        return self.share * self.yields.nominal(np.zeros((1, 0)))[0]

    @property
    def u(self) -> Array:
        """Where the signal is tested."""
        model = self.simulated
        alpha = np.array([model.fixed[name] for name in model.names])
        return model.scale(model.scales.turned(model.turn).wrap(alpha))

    def joins(self, other: "Run") -> bool:
        """Return whether two runs differ only in their events and in the size of their yields."""
        if self.calibrated is None or other.calibrated is None:
            return False
        mine, theirs = self.yields, other.yields
        if not (
            np.array_equal(self.places, other.places)
            and np.array_equal(self.u, other.u)
            and list(mine.given) == list(theirs.given)
            and mine.log_rates.shape == theirs.log_rates.shape
            and np.allclose(mine.log_rates, theirs.log_rates)
            and (mine.has_strength or mine.strength == theirs.strength)
        ):
            return False
        one, another = (run.nominal / run.nominal.sum() for run in (self, other))
        alike = ((one <= _ALIKE * another) & (another <= _ALIKE * one)).all()
        return bool(alike) and self.calibrated.is_of_the_same_events(other.calibrated)


def counted(runs: Sequence[Run]) -> list[tuple[Counts, Index]]:
    """Return a term for each group of runs that are counted together, with its places."""
    groups: list[list[Run]] = []
    for run in runs:
        if (group := next((each for each in groups if each[0].joins(run)), None)) is None:
            groups.append([run])
        else:
            group.append(run)
    return [(_counts(group), group[0].places) for group in groups]


def _counts(runs: list[Run]) -> Counts:
    """Return the counts of some runs, in cells that the first one's densities define."""
    first, share = runs[0], sum(run.share for run in runs) / len(runs)
    model, yields = first.model, first.yields
    if len(runs) > 1:
        total = np.sum([run.nominal for run in runs], axis=0)
        exposures = np.divide(total, first.nominal, out=np.ones(len(total)), where=total > 0)
        yields = replace(yields, exposures=exposures * first.share / share)
        model = replace(model, yields=yields)

    cells, filled = None, Histograms.one_cell(*yields.log_rates.shape[::-1])
    if first.calibrated is not None:
        n_events = sum(_size(run) for run in runs) / share
        cells = Cells.of(first.calibrated, first.u, yields, n_events)
        filled = cells.histograms
    each = [_observed(run, first.calibrated, cells, filled) for run in runs]
    observed = np.sum([counts for counts, _ in each], axis=0)
    dispersion = float(np.mean([agreement for _, agreement in each]))
    # Terms that share a simulation are taken to share its noise in full. As independent ones they
    # would average it away, so each variance grows by one over the term's part of all their events.
    inflation = max(first.sharing / (share * len(runs)), 1.0)
    noise = share**2 * inflation * filled.noise
    own = Histograms(share * filled.shares, noise, share * filled.changes)
    return Counts(model, own, observed, cells, dispersion, inflation)


def _size(run: Run) -> float:
    """Return the number of events that a run holds."""
    truth = run.events.truth
    return len(run.events.X) if truth is None else float(run.simulated.yields_at(truth[None]).sum())


def _observed(
    run: Run, calibrated: Calibrated | None, cells: Cells | None, filled: Histograms
) -> tuple[Array, float]:
    """Return a run's counts (1, C), and how often two cross-fitted versions agree on a cell."""
    X, truth, size = run.events.X, run.events.truth, filled.shares.shape[1]
    if truth is not None:
        if cells is not None and calibrated is not None:
            alpha = truth[: len(run.simulated.names)]
            filled = cells.filled_at(calibrated, run.simulated.scale(alpha))
        return Counts(run.simulated, filled, np.zeros((1, size))).means(truth[None]), 1.0
    if cells is None or calibrated is None or not len(X):
        return len(X) * np.eye(1, size), 1.0
    places = cells.locate(calibrated, X)
    counts = np.bincount(places.ravel(), minlength=size)[None] / len(places)
    return counts, float(np.mean(places[:, None] == places))
