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

from ...._shared.typing import Array, Index, Mask
from ..calibration import Calibrated
from .histograms import Histograms
from .samples import Change, Described, Describer
from .yields import Yields

# Simulated background events that a cell needs, effectively. Its count is then known to 20%, which
# is allowed for; with fewer, cells would be chosen for their downward fluctuations.
_VOUCHING = 25
# Quantiles at which the ratio may be cut, of the signal's rows and of all rows of background. They
# lose under 1% of the information.
_LEVELS = np.r_[np.arange(1, 16) / 16, 1 - 0.5 ** np.arange(5, 14)]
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

    @classmethod
    def of(cls, calibrated: Calibrated, u: Array, yields: Yields, n_events: float) -> "Cells":
        """Return the cells for the yields at u, which are chosen when they are first asked for.

        They do not depend on the data, except on their rough number if a background is free.
        """
        counts = yields.typical(n_events)
        known, key = _REMEMBERED.setdefault(calibrated, {}), np.r_[u, counts].tobytes()
        if (found := known.get(key)) is None:
            simulation = _Simulation(*Describer(calibrated, u, counts[1:]).samples(u), counts)
            partition = simulation.sliced()
            simulation = simulation.with_faint_signal(partition)
            if yields.priors or any(simulation.variations):
                partition = simulation.refined(partition, yields)
            members = [  # the weights are views, which all points share
                (partition.locate(b.features).astype(np.int16), all_b.sample.weights[: len(b.rows)])
                for b, all_b in zip(simulation.samples[1:], calibrated.nominal[1:], strict=True)
            ]
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            found = cls(u, simulation.yields, partition, simulation.fill(partition), members)
            known[key] = found
        return found

    def locate(self, calibrated: Calibrated, X: Array) -> Index:
        """Return the cell of each event in each cross-fitted version, (versions, n)."""
        versions = Describer(calibrated, self.u, self.yields[1:]).observed(X)
        return np.array([self.partition.locate(features) for features in versions])

    def filled_at(self, calibrated: Calibrated, at: Array) -> Histograms:
        """Return what these cells hold if the signal is really at another point."""
        if np.allclose(at, self.u, rtol=0, atol=1e-12):
            return self.histograms
        samples = Describer(calibrated, self.u, self.yields[1:]).samples(at)
        return _Simulation(*samples, self.yields).fill(self.partition)


def _vouched(background: Array) -> Mask:
    return np.asarray(background[0] ** 2 >= _VOUCHING * background[1])


class _Simulation(NamedTuple):
    samples: list[Described]
    variations: list[list[Change]]
    yields: Array

    def fill(self, partition: Partition) -> Histograms:
        return Histograms.of(
            self.samples, self.variations, self.yields, partition.locate, partition.size
        )

    def _background(self, partition: Partition) -> Array:
        """Return all background in each cell, and its variance, (2, C)."""
        shares, noise, _ = self._replace(variations=[]).fill(partition)
        return np.array([self.yields[1:] @ shares[1:], self.yields[1:] ** 2 @ noise[1:]])

    def sliced(self) -> Partition:
        """Return slices of the ratio, merged from the top down until each is vouched."""
        signal, *others = (each.features[0] for each in self.samples)
        quantiles = [np.quantile(each, _LEVELS) for each in (signal, np.concatenate(others))]
        edges = np.unique(quantiles) - _NUDGE
        slices, kept, held = self._background(Partition(edges)).T, list[int](), np.zeros(2)
        for i in reversed(range(len(slices))):
            if _vouched(held := held + slices[i]):
                kept, held = [i, *kept], np.zeros(2)
        return Partition(edges[np.array(kept[1:], np.intp) - 1])

    def with_faint_signal(self, partition: Partition) -> "_Simulation":
        """Return it with a signal that is just evident, so that no cell depends on mu's unit."""
        shares = self._replace(variations=[]).fill(partition).shares[0]
        variances = self._background(partition).sum(0)  # of the counts, and of the simulation
        information = (shares**2 / variances).sum()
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
        both = _vouched(self._background(partition.cut(j, thresholds))).reshape(-1, 2).all(1)
        return partition.cut(j, np.where(both, thresholds, np.inf))

    def _merit(self, partition: Partition, yields: Yields) -> float:
        """Return log det of the information on the yields and the variations (D-optimality).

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
                np.reshape(widths, (-1, 1)) * counts[yields.free],
                self.yields @ changes + yields.log_rates @ counts,
            ]
        )
        information = effects / (counts.sum(0) + self.yields**2 @ noise) @ effects.T
        return float(np.linalg.slogdet(information + np.eye(len(effects)))[1])
