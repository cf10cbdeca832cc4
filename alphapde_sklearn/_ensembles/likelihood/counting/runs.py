"""From the events of channels with yields to their counts in cells, at a fixed alpha.

Runs that rest on one simulation share its noise. So they are counted together, as one long run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._shared.typing import Array, Index
from ..calibration import Calibrated
from ..events import Ensemble
from ..model import ChannelModel
from .cells import Cells
from .counts import Counts
from .filling.histograms import Histograms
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

    @property
    def labels(self) -> tuple[list[str], list[tuple[str, int]]]:
        """The names of its samples, and the source and side of each of its variations."""
        sides = [(name, side) for name, n in self.model.sources.items() for side in range(n)]
        return list(self.yields.given), sides

    def places_in(self, other: "Run") -> tuple[Index, Index]:
        """Return where its samples and its variations stand in a run with the same names."""
        (samples, sides), (their_samples, their_sides) = self.labels, other.labels
        return (
            np.array([their_samples.index(name) for name in samples], np.intp),
            np.array([their_sides.index(side) for side in sides], np.intp),
        )

    @property
    def rank(self) -> tuple[Any, ...]:
        """A key that sorts runs alike, in whatever order they were added."""
        if self.calibrated is None:  # it joins no other
            return ()
        shuffle = self.calibrated.nominal[0].sample.rows[:8].tolist()  # tells the fit's seed
        mix = self.nominal / (self.nominal.sum() or 1.0)
        return sorted(zip(self.labels[0], mix.tolist(), strict=True)), self.labels, shuffle

    def joins(self, other: "Run") -> bool:
        """Return whether two runs differ only in their events and in the size of their yields."""
        if self.calibrated is None or other.calibrated is None:
            return False
        mine, theirs = self.yields, other.yields
        if not (
            set(self.places) == set(other.places)
            and np.array_equal(self.u, other.u)
            and set(mine.given) == set(theirs.given)
            and self.model.sources == other.model.sources
            and (mine.has_strength or mine.strength == theirs.strength)
        ):
            return False
        samples, sides = self.places_in(other)
        if not np.allclose(mine.log_rates, theirs.log_rates[sides][:, samples]):
            return False
        one, another = (each / each.sum() for each in (self.nominal, other.nominal[samples]))
        if not ((one <= _ALIKE * another) & (another <= _ALIKE * one)).all():
            return False
        return other.calibrated is self.calibrated or np.array_equal(
            self.calibrated.digests, other.calibrated.digests[np.r_[0, 1 + sides]][:, samples]
        )


def counted(runs: Sequence[Run]) -> list[tuple[Counts, Index]]:
    """Return a term for each group of runs that are counted together, with its places."""
    groups: list[list[int]] = []
    for i in sorted(range(len(runs)), key=lambda i: runs[i].rank):
        fitting = (group for group in groups if all(runs[i].joins(runs[j]) for j in group))
        if (group := next(fitting, None)) is None:
            groups.append([i])
        else:
            group.append(i)
    groups.sort(key=min)  # as the channels were added
    return [(_counts([runs[i] for i in group]), runs[group[0]].places) for group in groups]


def _counts(runs: list[Run]) -> Counts:
    """Return the counts of some runs, in cells that the first one's densities define."""
    first, share = runs[0], sum(run.share for run in runs) / len(runs)
    model, yields = first.model, first.yields
    if len(runs) > 1:
        total = np.sum([run.nominal[first.places_in(run)[0]] for run in runs], axis=0)
        exposures = np.divide(total, first.nominal, out=np.ones(len(total)), where=total > 0)
        yields = replace(yields, exposures=exposures * first.share / share)
        model = replace(model, yields=yields)

    cells, filled = None, Histograms.one_cell(*yields.log_rates.shape[::-1])
    if first.calibrated is not None:
        n_events = sum(_size(run) for run in runs) / share
        cells = Cells.of(first.calibrated, first.simulated.scale, first.u, model, n_events)
        filled = cells.histograms
    each = [_observed(run, first, cells, filled) for run in runs]
    observed = np.sum([counts for counts, _ in each], axis=0)
    dispersion = float(np.mean([agreement for _, agreement in each]))
    # Terms that share a simulation are taken to share its noise in full. As independent ones they
    # would average it away, so each variance grows by one over the term's part of all their events.
    inflation = max(first.sharing / (share * len(runs)), 1.0)
    scaled = filled.scaled(share, share**2 * inflation)
    return Counts(model, scaled, observed, cells, dispersion, inflation)


def _size(run: Run) -> float:
    """Return the number of events that a run holds."""
    truth = run.events.truth
    return len(run.events.X) if truth is None else float(run.simulated.yields_at(truth[None]).sum())


def _observed(run: Run, first: Run, cells: Cells | None, filled: Histograms) -> tuple[Array, float]:
    """Return a run's counts (1, C), and how often two cross-fitted versions agree on a cell.

    The cells and what they hold are those of the `first` run of its group.
    """
    calibrated = first.calibrated
    X, truth, size = run.events.X, run.events.truth, filled.shares.shape[1]
    if truth is not None:
        if cells is not None and calibrated is not None:
            alpha = truth[: len(run.simulated.names)]
            filled = cells.filled_at(calibrated, run.simulated.scale(alpha))
        reordered = filled.reordered(*run.places_in(first))
        return Counts(run.simulated, reordered, np.zeros((1, size))).means(truth[None]), 1.0
    if cells is None or calibrated is None or not len(X):
        return len(X) * np.eye(1, size), 1.0
    places = cells.locate(calibrated, X)
    counts = np.bincount(places.ravel(), minlength=size)[None] / len(places)
    return counts, float(np.mean(places[:, None] == places))
