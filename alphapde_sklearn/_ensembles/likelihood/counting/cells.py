"""Cells of the ratio of signal to background, in which the simulation says what to expect.

Fitted densities only order the events. What a cell holds is counted from simulated events that the
densities did not see (Cranmer, Pavez and Louppe 2015). So a poor ratio costs sensitivity, and
cannot fake a signal. The cells are as fine as the simulated background can vouch for.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import ndimage

from ...._shared.typing import Array, Index, Mask
from ...templates.scale import RangeMap
from ..calibration import Calibrated
from ..model import ChannelModel
from .filling.between import Between
from .filling.changes import ShapeResponse, Smoother
from .filling.histograms import Histograms, is_vouched, sums_in
from .filling.noise import one_more_event, typical_weights
from .filling.samples import Described, Describer, Source
from .filling.spurious import covering_variances, information_of, spurious_signals
from .yields import Yields

# Quantiles at which the ratio may be cut, of the signal's rows and of all rows of background. They
# lose under 1% of the information.
_BULK = np.arange(1, 16) / 16
_LEVELS = np.r_[_BULK, 1 - 0.5 ** np.arange(5, 14)]
# Further cuts of an observable, in widths of the signal from its middle. They measure the
# background next to a peak, and see a peak that a source has moved.
_SIDEBANDS = np.array([2.2, 3, 4, 5, 6, 8])
_COARSE = 25  # effective simulated events of background in a cell of format 3
_UNRESOLVED = 0.1  # of the signal in the top slice; with plenty of background it has at most 1/16
_MOST_MEMBERS = 200_000  # of a background, that are kept to correlate the points of a scan
_MOST_HALVINGS, _GAIN = 3, 0.02  # the latter in log det of the information: 1% of one error
_LUCK = 0.9  # two sets of cells can differ by this factor in information, by the simulation's noise
_EVIDENCE = 3.0  # the significance of the signal for which cells are chosen
_LOUD = 10.0  # times that signal: the largest for which a source's response must be right
_FREE = 100  # the width of a prior of mu that is as good as flat, in Poisson errors of the total
_NUDGE = 1e-4  # of the ratio's log, or of a feature's spread; keeps cuts clear of tied values
_MOST_REMEMBERED = 1000  # points of one analysis, which is more than a scan has
_REMEMBERED: WeakKeyDictionary[Calibrated, dict[bytes, "Cells"]] = WeakKeyDictionary()


class Partition(NamedTuple):
    """Slices of one feature. Each cut then halves the cells at their own threshold."""

    edges: Array
    cuts: tuple[tuple[int, Array], ...] = ()  # an infinite threshold leaves a cell whole
    axis: int = 0  # the feature that is sliced

    @property
    def size(self) -> int:
        return len(self.edges) + 1 + sum(np.isfinite(each).sum() for _, each in self.cuts)

    def locate(self, features: Array) -> Index:
        """Return each event's cell. Each earlier cell that is halved raises its number by one."""
        cells = np.searchsorted(self.edges, features[self.axis])
        for j, thresholds in self.cuts:
            earlier = np.r_[0, np.cumsum(np.isfinite(thresholds))]
            cells = cells + earlier[cells] + (features[j] > thresholds[cells])
        return cells

    def cut(self, j: int, thresholds: Array) -> "Partition":
        return self._replace(cuts=(*self.cuts, (j, thresholds)))


class Cells(NamedTuple):
    """The cells for a signal at u."""

    scale: RangeMap  # from alpha to u
    u: Array
    yields: (
        Array  # (S,): those that the cells were chosen for, with a faint signal and not the user's
    )
    partition: Partition
    histograms: Histograms
    members: Sequence[tuple[Index, Array]]  # the cells and weights of each background's events
    whole: bool  # whether every simulated event was used
    sides: tuple[int, ...]  # how many variations each source has
    spurious: Array  # (M,): the signal that each source fakes, in errors of mu
    between: Between | None  # if u lies between a few simulated values

    @classmethod
    def of(
        cls, calibrated: Calibrated, scale: RangeMap, u: Array, model: ChannelModel, n_events: float
    ) -> "Cells":
        """Return the cells for a model's yields at u, which are chosen when first asked for.

        They do not depend on the data, except on their rough number if a background is free.
        """
        assert model.yields is not None
        counts = model.yields.typical(n_events)
        known, key = _REMEMBERED.setdefault(calibrated, {}), np.r_[u, counts].tobytes()
        if (found := known.get(key)) is None:
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            found = known[key] = cls._chosen(
                Describer(calibrated, scale, u, counts[1:]), model, counts
            )
        return found

    @classmethod
    def _chosen(cls, describer: Describer, model: ChannelModel, counts: Array) -> "Cells":
        """Return new cells, from part of a large simulation unless the signal's tail needs all."""
        yields, sides = model.yields, tuple(model.sources.values())
        assert yields is not None
        calibrated, scale, u, _, whole = describer
        samples = describer.samples(u, sides)
        simulation = _CellInputs(*samples, counts, not calibrated.keeps_format_3)
        partition = simulation.sliced()
        backgrounds = list(zip(simulation.samples[1:], calibrated.nominal[1:], strict=True))
        has_more = any(len(used.rows) < len(given.sample.X) for used, given in backgrounds)
        if has_more and simulation.signal_at_top(partition) > _UNRESOLVED:
            return cls._chosen(describer._replace(whole=True), model, counts)

        simulation = simulation.with_faint_signal(partition)
        partition = simulation.best(partition, yields)
        members = []
        for used, given in backgrounds:
            cells = partition.locate(used.features[:, :_MOST_MEMBERS]).astype(np.int16)
            members.append((cells, given.sample.weights[: len(cells)]))  # a view, for all points
        filled, spurious = simulation.filled_and_tested(partition, yields)
        between = describer.between(calibrated.nominal[0], u)
        chosen = scale, u, simulation.yields, partition
        return cls(*chosen, filled, members, whole, sides, spurious, between)

    def locate(self, calibrated: Calibrated, X: Array) -> Index:
        """Return the cell of each event in each cross-fitted version, (versions, n)."""
        versions = self._describer(calibrated).observed(X)
        return np.array([self.partition.locate(features) for features in versions])

    def filled_at(self, calibrated: Calibrated, at: Array) -> Histograms:
        """Return what these cells hold if the signal is really at another point."""
        if np.allclose(at, self.u, rtol=0, atol=1e-12):
            return self.histograms
        samples = self._describer(calibrated).samples(at, self.sides)
        return _CellInputs(*samples, self.yields).fill(self.partition, follow=True)[0]

    def _describer(self, calibrated: Calibrated) -> Describer:
        return Describer(calibrated, self.scale, self.u, self.yields[1:], self.whole)


class _CellInputs(NamedTuple):
    samples: list[Described]
    sources: list[Source]
    yields: Array
    # Coarse cells are those of format 3. They always slice the ratio, need more simulated events,
    # and add the variance of one more event to every slice that they are merged from.
    is_fine: bool = True

    def fill(
        self, partition: Partition, follow: bool = False
    ) -> tuple[Histograms, list[dict[int, ShapeResponse]]]:
        """Return what some cells hold, and each source's responses by the number of the sample.

        To `follow` moving events beyond the variations takes time, and no choice of cells needs it.
        """
        nominal = Histograms.nominal(self.samples, self.yields, partition.locate, partition.size)
        variances = nominal.variances(self.yields)
        largest = np.r_[_LOUD * self.yields[0], self.yields[1:]]

        @cache
        def smoother(s: int, moved: bool) -> Smoother:
            events = self.samples[s]
            return Smoother.of(events, partition.locate, nominal.shares, variances, s, moved)

        def response(source: Source, s: int) -> ShapeResponse:
            sides = [
                next((change for change in side if change.which == s), None) for side in source
            ]
            finder = smoother(s, any(side and side.moves for side in sides))
            given = finder.given(sides)
            return finder.followed(sides, given, largest[s]) if follow else given

        responses = [
            {s: response(source, s) for s in {change.which for side in source for change in side}}
            for source in self.sources
        ]
        return nominal.varied(self.sources, responses, partition.locate), responses

    def filled_and_tested(self, partition: Partition, yields: Yields) -> tuple[Histograms, Array]:
        """Return the cells' final contents and errors, and the signal that each source fakes.

        The errors include a variance that covers those spurious signals.
        """
        filled, responses = self.fill(partition, follow=True)
        if not self.yields[0]:
            return filled, np.zeros(len(responses))
        effects, variances = self._effects(filled, responses, yields), filled.variances(self.yields)
        spurious = spurious_signals(responses, self.yields, effects, variances)
        added = covering_variances(float(np.linalg.norm(spurious)), effects, variances)
        noise = filled.noise.copy()
        noise[1:] += added / (self.yields[1:] @ self.yields[1:])
        return replace(filled, noise=noise), spurious

    def _background(self, partition: Partition) -> Array:
        """Return all background in each cell, and its variance, (2, C)."""
        total = np.zeros((2, partition.size))
        for events, count in zip(self.samples[1:], self.yields[1:], strict=True):
            cells = partition.locate(events.features)
            shares, noise = sums_in(events, cells, partition.size)
            typical = typical_weights(cells, events.weights, partition.size)
            least = one_more_event(typical, shares)
            noise = np.maximum(noise, least) if self.is_fine else noise + least
            total += [count * shares, count**2 * noise]
        return total

    def _is_vouched(self, background: Array) -> Mask:
        """Return whether cells hold enough background, given that and its variance, (2, ...)."""
        count, variance = background
        return is_vouched(count, variance) if self.is_fine else is_vouched(count, variance, _COARSE)

    def sliced(self, axis: int = 0) -> Partition:
        """Return slices of a feature, merged from the signal's side on until each is vouched.

        The top slice ends where the signal does, vouched or not. To reach further down for
        simulated background would bury a signal that lies beyond it. The signal alone sets that
        edge, so it is not chosen for a fluctuation.
        """
        signal, *others = (each.features[axis] for each in self.samples)
        background = np.concatenate(others)
        # In sign times the feature, the signal lies above the background.
        sign = -1 if axis and np.median(signal) < np.median(background) else 1
        of_signal = np.quantile(sign * signal, _BULK if axis else _LEVELS)
        quantiles = np.r_[of_signal, np.quantile(sign * background, _LEVELS)]
        width = _spread(signal) if axis else 1.0
        sidebands = sign * np.median(signal) + width * np.r_[-_SIDEBANDS, _SIDEBANDS]
        edges = np.unique(np.r_[quantiles, sidebands if axis else []]) - _NUDGE * width
        signal_lower_edge = np.searchsorted(edges, of_signal[0])
        slices = self._background(Partition(np.sort(sign * edges), axis=axis)).T[::sign]
        kept, held = list[int](), np.zeros(2)
        for i in reversed(range(len(slices))):
            held = held + slices[i]
            if self._is_vouched(held) or (i == signal_lower_edge and not kept):
                kept, held = [i, *kept], np.zeros(2)
        return Partition(np.sort(sign * edges[np.array(kept[1:], np.intp) - 1]), axis=axis)

    def signal_at_top(self, partition: Partition) -> float:
        """Return the share of the signal's rows in the top slice."""
        return float(np.mean(partition.locate(self.samples[0].features) == partition.size - 1))

    def best(self, of_ratio: Partition, yields: Yields) -> Partition:
        """Return the cells that measure mu best, given slices of the ratio.

        Slices of a lone observable need no fitted density, and keep both sides of a peak apart, so
        they are preferred. With more observables the ratio's slices are halved for the nuisances.

        One cell wins with very few simulated events. The cells' factors are independent, and
        forget that their shares add up to one, which then loses more than the shapes tell.
        """

        def loss(partition: Partition) -> float:
            return float(np.log(np.linalg.inv(self._information(partition, yields))[0, 0]))

        first, found = self.samples[0].n_ratios, of_ratio
        observables = np.hstack([each.features[first:] for each in self.samples])
        if self.is_fine and len(observables) == 1 and not np.isnan(observables).any():
            plain = self.sliced(first)
            is_good = self._sensitivity(plain) > _LUCK * self._sensitivity(of_ratio)
            found = plain if is_good else of_ratio
        elif yields.priors or any(map(any, self.sources)):
            found = self.refined(of_ratio, yields)
        lone = Partition(np.zeros(0))
        return lone if loss(lone) < loss(found) - _GAIN else found

    def with_faint_signal(self, partition: Partition) -> "_CellInputs":
        """Return it with a signal that is just evident, so that no cell depends on mu's unit."""
        signal = _EVIDENCE / np.sqrt(self._sensitivity(partition)) if self.yields[0] else 0.0
        return self._replace(yields=np.r_[signal, self.yields[1:]])

    def _sensitivity(self, partition: Partition) -> float:
        """Return the information on the number of signal events, if all else is known."""
        filled = Histograms.nominal(self.samples, self.yields, partition.locate, partition.size)
        return float(np.sum(filled.shares[0] ** 2 / filled.variances(np.r_[0, self.yields[1:]])))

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

        Missing values fall below every cut.
        """
        values = np.nan_to_num(features[j], nan=np.nanmin(features[j], initial=0))
        medians = ndimage.median(values, partition.locate(features), np.arange(partition.size))
        thresholds = np.nan_to_num(medians) + _NUDGE * _spread(values)
        halves = self._background(partition.cut(j, thresholds))
        both = self._is_vouched(halves).reshape(-1, 2).all(1)
        return partition.cut(j, np.where(both, thresholds, np.inf))

    def _merit(self, partition: Partition, yields: Yields) -> float:
        """Return log det of the information on the yields and the variations (D-optimality)."""
        return float(np.linalg.slogdet(self._information(partition, yields))[1])

    def _information(self, partition: Partition, yields: Yields) -> Array:
        """Return the Fisher information of the counts in some cells, and of the priors."""
        filled, responses = self.fill(partition)
        effects = self._effects(filled, responses, yields)
        return information_of(effects, filled.variances(self.yields))

    def _effects(
        self, filled: Histograms, responses: list[dict[int, ShapeResponse]], yields: Yields
    ) -> Array:
        """Return the changes of the counts (P, C) by one prior width of each parameter.

        Those are mu, the yields that have a prior, and the variations.
        """
        counts = self.yields[:, None] * filled.shares
        of_mu = _FREE * np.sqrt(counts.sum()) * filled.shares[0] * counts[0].any()
        constraints = yields.constraints.values()
        widths = [1.0 if c.is_flat else c.quantiles[2] / c.median - 1 for c in constraints]
        of_yields = np.reshape(widths, (-1, 1)) * counts[yields.with_prior]
        of_shapes = [
            sum((self.yields[s] * each.at(t) for s, each in found.items()), 0 * of_mu)
            for source, found in zip(self.sources, responses, strict=True)
            for t in (-1, 1)[-len(source) :]
        ]
        of_variations = np.reshape(of_shapes, (-1, len(of_mu))) + yields.log_rates @ counts
        return np.vstack([of_mu, of_yields, of_variations])


def _spread(values: Array) -> float:
    """Return the median gap between arbitrary unequal values, which no outliers or ties upset."""
    gaps = np.abs(values - values[::-1])
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
