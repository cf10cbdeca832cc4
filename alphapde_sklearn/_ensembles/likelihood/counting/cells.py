"""Cells of the ratio of signal to background, in which the simulation says what to expect.

Fitted densities only order the events. What a cell holds is counted from simulated events that the
densities did not see (Cranmer, Pavez and Louppe 2015). So a poor ratio costs sensitivity, and
cannot fake a signal. The cells are as fine as the simulated background can vouch for.
"""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from ...._shared.typing import Array, Index
from ..calibration import Calibrated
from ..model import ChannelModel
from .histograms import Histograms, is_vouched, sums_in
from .noise import one_more_event, typical_weights
from .samples import Described, Describer, Source
from .yields import Yields

# Quantiles at which the ratio may be cut, of the signal's rows and of all rows of background. They
# lose under 1% of the information.
_LEVELS = np.r_[np.arange(1, 16) / 16, 1 - 0.5 ** np.arange(5, 14)]
_UNRESOLVED = 0.1  # of the signal in the top slice; with plenty of background it has at most 1/16
_MOST_MEMBERS = 200_000  # of a background, that are kept to correlate the points of a scan
_MOST_HALVINGS, _GAIN = 3, 0.02  # the latter in log det of the information: 1% of one error
_EVIDENCE = 3.0  # the significance of the signal for which cells are chosen
_FREE = 100  # the width of a prior of mu that is as good as flat, in Poisson errors of the total
_NUDGE = 1e-4  # of the ratio's log, or of a feature's spread; keeps cuts clear of tied values
_MOST_REMEMBERED = 1000  # points of one analysis, which is more than a scan has
_REMEMBERED: WeakKeyDictionary[Calibrated, dict[bytes, "Cells"]] = WeakKeyDictionary()


class Partition(NamedTuple):
    """Slices of the first feature. Each cut then halves the cells at their own threshold."""

    edges: Array
    cuts: tuple[tuple[int, Array], ...] = ()  # an infinite threshold leaves a cell whole

    @property
    def size(self) -> int:
        return len(self.edges) + 1 + sum(np.isfinite(each).sum() for _, each in self.cuts)

    def locate(self, features: Array) -> Index:
        """Return each event's cell. Each earlier cell that is halved raises its number by one."""
        cells = np.searchsorted(self.edges, features[0])
        for j, thresholds in self.cuts:
            earlier = np.r_[0, np.cumsum(np.isfinite(thresholds))]
            cells = cells + earlier[cells] + (features[j] > thresholds[cells])
        return cells

    def cut(self, j: int, thresholds: Array) -> "Partition":
        return Partition(self.edges, (*self.cuts, (j, thresholds)))


class Cells(NamedTuple):
    """The cells for a signal at u."""

    u: Array
    yields: Array  # (S,): those that the cells were chosen for
    partition: Partition
    histograms: Histograms
    members: Sequence[tuple[Index, Array]]  # the cells and weights of each background's events
    whole: bool  # whether every simulated event was used
    sides: tuple[int, ...]  # how many variations each source has

    @classmethod
    def of(cls, calibrated: Calibrated, u: Array, model: ChannelModel, n_events: float) -> "Cells":
        """Return the cells for a model's yields at u, which are chosen when first asked for.

        They do not depend on the data, except on their rough number if a background is free.
        """
        assert model.yields is not None
        counts = model.yields.typical(n_events)
        known, key = _REMEMBERED.setdefault(calibrated, {}), np.r_[u, counts].tobytes()
        if (found := known.get(key)) is None:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            found = known[key] = cls._chosen(calibrated, u, model, counts, whole=False)
        return found

    @classmethod
    def _chosen(
        cls, calibrated: Calibrated, u: Array, model: ChannelModel, counts: Array, whole: bool
    ) -> "Cells":
        """Return new cells, from part of a large simulation unless the signal's tail needs all."""
        yields, sides = model.yields, tuple(model.sources.values())
        assert yields is not None
        samples = Describer(calibrated, u, counts[1:], whole).samples(u, sides)
        simulation = _CellInputs(*samples, counts)
        partition = simulation.sliced()
        backgrounds = list(zip(simulation.samples[1:], calibrated.nominal[1:], strict=True))
        has_more = any(len(used.rows) < len(given.sample.X) for used, given in backgrounds)
        if has_more and simulation.signal_at_top(partition) > _UNRESOLVED:
            return cls._chosen(calibrated, u, model, counts, whole=True)

        simulation = simulation.with_faint_signal(partition)
        if yields.priors or any(map(any, simulation.sources)):
            partition = simulation.refined(partition, yields)
        partition = simulation.unless_total_says_more(partition, yields)
        members = []
        for used, given in backgrounds:
            cells = partition.locate(used.features[:, :_MOST_MEMBERS]).astype(np.int16)
            members.append((cells, given.sample.weights[: len(cells)]))  # a view, for all points
        filled = simulation.fill(partition)
        return cls(u, simulation.yields, partition, filled, members, whole, sides)

    def locate(self, calibrated: Calibrated, X: Array) -> Index:
        """Return the cell of each event in each cross-fitted version, (versions, n)."""
        versions = Describer(calibrated, self.u, self.yields[1:]).observed(X)
        return np.array([self.partition.locate(features) for features in versions])

    def filled_at(self, calibrated: Calibrated, at: Array) -> Histograms:
        """Return what these cells hold if the signal is really at another point."""
        if np.allclose(at, self.u, rtol=0, atol=1e-12):
            return self.histograms
        samples = Describer(calibrated, self.u, self.yields[1:], self.whole).samples(at, self.sides)
        return _CellInputs(*samples, self.yields).fill(self.partition)


class _CellInputs(NamedTuple):
    samples: list[Described]
    sources: list[Source]
    yields: Array

    def fill(self, partition: Partition) -> Histograms:
        return Histograms.of(
            self.samples, self.sources, self.yields, partition.locate, partition.size
        )

    def _background(self, partition: Partition) -> Array:
        """Return all background in each cell, and its variance, (2, C)."""
        total = np.zeros((2, partition.size))
        for events, count in zip(self.samples[1:], self.yields[1:], strict=True):
            cells = partition.locate(events.features)
            shares, noise = sums_in(events, cells, partition.size)
            noise += one_more_event(typical_weights(cells, events.weights, partition.size), shares)
            total += [count * shares, count**2 * noise]
        return total

    def sliced(self) -> Partition:
        """Return slices of the ratio, merged from the top down until each is vouched.

        The top slice ends where the signal does, vouched or not. To reach further down for
        simulated background would bury a signal that lies beyond it. The signal alone sets that
        edge, so it is not chosen for a fluctuation.
        """
        signal, *others = (each.features[0] for each in self.samples)
        quantiles = [np.quantile(each, _LEVELS) for each in (signal, np.concatenate(others))]
        edges = np.unique(quantiles) - _NUDGE
        last_of_signal = np.searchsorted(edges, quantiles[0][0])
        slices, kept, held = self._background(Partition(edges)).T, list[int](), np.zeros(2)
        for i in reversed(range(len(slices))):
            held = held + slices[i]
            if is_vouched(*held) or (i == last_of_signal and not kept):
                kept, held = [i, *kept], np.zeros(2)
        return Partition(edges[np.array(kept[1:], np.intp) - 1])

    def signal_at_top(self, partition: Partition) -> float:
        """Return the share of the signal's rows in the top slice."""
        return float(np.mean(partition.locate(self.samples[0].features) == partition.size - 1))

    def unless_total_says_more(self, partition: Partition, yields: Yields) -> Partition:
        """Return the cells, or one cell if that measures mu better.

        The cells' factors are independent, and forget that their shares add up to one. With very
        few simulated events that loses more than the shapes tell.
        """
        lone = Partition(np.zeros(0))
        in_cells, in_total = (
            np.linalg.inv(self._information(each, yields))[0, 0] for each in (partition, lone)
        )
        return lone if np.log(in_cells / in_total) > _GAIN else partition

    def with_faint_signal(self, partition: Partition) -> "_CellInputs":
        """Return it with a signal that is just evident, so that no cell depends on mu's unit."""
        shares, noise, _ = self._replace(sources=[]).fill(partition)
        variances = self.yields[1:] @ shares[1:] + self.yields[1:] ** 2 @ noise[1:]
        information = (shares[0] ** 2 / variances).sum()
        signal = _EVIDENCE / np.sqrt(information) if self.yields[0] else 0.0
        return self._replace(yields=np.r_[signal, self.yields[1:]])

    def refined(self, partition: Partition, yields: Yields) -> Partition:
        """Return the cells halved along those other features that tell most about the nuisances."""
        features = np.hstack([each.features for each in self.samples[1:]])
        merit = self._merit(partition, yields)
        for _ in range(_MOST_HALVINGS):
            trials = [self._halved(partition, features, j) for j in range(1, len(features))]
            merits = [self._merit(trial, yields) for trial in trials]
            if max(merits) < merit + _GAIN:
                break
            partition, merit = trials[int(np.argmax(merits))], max(merits)
        return partition

    def _halved(self, partition: Partition, features: Array, j: int) -> Partition:
        """Return the cells cut at a feature's median over background rows, where both are vouched.

        Missing values fall below every cut. The spread is the median gap between arbitrary pairs
        of unequal values, which neither outliers nor ties upset.
        """
        values = np.nan_to_num(features[j], nan=np.nanmin(features[j], initial=0))
        medians = ndimage.median(values, partition.locate(features), np.arange(partition.size))
        gaps = np.abs(values - values[::-1])
        spread = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
        thresholds = np.nan_to_num(medians) + _NUDGE * spread
        both = is_vouched(*self._background(partition.cut(j, thresholds))).reshape(-1, 2).all(1)
        return partition.cut(j, np.where(both, thresholds, np.inf))

    def _merit(self, partition: Partition, yields: Yields) -> float:
        """Return log det of the information on the yields and the variations (D-optimality)."""
        return float(np.linalg.slogdet(self._information(partition, yields))[1])

    def _information(self, partition: Partition, yields: Yields) -> Array:
        """Return the Fisher information of the counts in some cells, and of the priors.

        Each row of `effects` is the change of the counts by one prior width of a parameter: mu,
        the yields that have a prior, and the variations. So their priors add the identity.
        """
        shares, noise, changes = self.fill(partition)
        counts = self.yields[:, None] * shares
        constraints = yields.constraints.values()
        widths = [1.0 if c.is_flat else c.quantiles[2] / c.median - 1 for c in constraints]
        effects = np.vstack(
            [
                _FREE * np.sqrt(counts.sum()) * shares[0] * counts[0].any(),
                np.reshape(widths, (-1, 1)) * counts[yields.with_prior],
                self.yields @ changes + yields.log_rates @ counts,
            ]
        )
        information = effects / (counts.sum(0) + self.yields**2 @ noise) @ effects.T
        return information + np.eye(len(effects))
