"""All that `fit` learns from a simulation: densities, and the events that will correct them."""

import hashlib
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._shared.inputs.pairing import same_events
from ..._shared.runtime.storage import Record
from ..._shared.statistics import effective_size
from ..._shared.typing import Array, Index
from ..templates.blocks import Blocks
from ..templates.densities import Densities, Expansion
from ..templates.density.basis import Dictionary
from ..templates.method import Method
from ..templates.pivots import Pivots
from ..templates.samples import FOLDS, Sample
from ..templates.scale import RangeMap
from ..templates.shifts import Shifts, fit_shift, flow, shift_terms
from ..templates.untested import UntestedRange, untested_ranges
from ..variations import Simulation, Varied
from .literal import KernelLikelihood

_QUICK = 64_000  # varied events, which one by one take less time than the rest of a measurement
_FEWEST_EVENTS = 50  # effective, of the signal; with fewer the correction is all noise


class Evaluated(Record, stored_as="Evaluated"):
    """A sample, with what its scores need at any point."""

    sample: Sample
    at: Array  # the u at which its statistics are taken: its own, moved by any shift
    expansion: Expansion | None = None  # of signal events, about `at`
    columns: Array | None = None  # of background events, which are expanded about the point

    @classmethod
    def of(cls, densities: Densities, sample: Sample, at: Array) -> "Evaluated":
        columns = densities.held_out(sample)
        if not at.shape[1]:
            return cls(sample, at, None, columns)
        return cls(sample, at, densities.expansion(columns, sample.folds, at))


class Variant(Record, stored_as="Variant"):
    """One sample as a variation changes it."""

    which: int  # 0 is the signal
    events: Evaluated
    paired: bool  # whether those are the nominal events, row by row


class SignalChanges(NamedTuple):
    """How the V paired variations of the signal change its statistics, in B blocks of events.

    Each event's statistics are taken at its own u, so these hold for any measurement.
    """

    blocks: Blocks
    variations: Index  # (V,): which those are
    terms: Array  # (V, T, B): of the monomials of u, up to the second degree
    gradients: Array  # (V, k, B): of the scores, if there is no background
    pivots: Array  # (V, q, B): of the statistics that test the fit


class Calibrated(Record, stored_as="Calibrated"):
    """The samples are the signal, then each background."""

    densities: Densities | KernelLikelihood
    nominal: tuple[Evaluated, ...]
    pivots: Pivots | None  # for the goodness of fit
    shifts: Shifts | None = None
    variations: tuple[tuple[Variant, ...], ...] = ()
    doubts: tuple[UntestedRange, ...] = ()
    keeps_format_3: bool = True  # as in `Method`

    @classmethod
    def fit(cls, simulation: Simulation, scale: RangeMap, method: Method) -> "Calibrated":
        """Return the calibration for events like the simulated ones, gaps and all."""
        given = nominal_samples(simulation, scale)
        samples = [Sample.of(*table, method.seed) for table in given]
        _check_sizes(samples, ["signal", *simulation.backgrounds])
        densities = Densities.fit(samples, method)
        nominal = tuple(Evaluated.of(densities, sample, sample.u) for sample in samples)
        varied = [varied for sides in simulation.sources.values() for varied in sides]
        terms = shift_terms(samples[0]) if len(scale.low) else None
        coefficients, variations = [], []
        for each in varied:
            velocity: Array = np.zeros((len(scale.low), len(terms or ())))
            variants = []
            for which, X, u, weights, paired in changed_samples(each, simulation, scale):
                if paired:
                    sample = samples[which].varied(given[which][:2], X, weights)
                else:
                    sample = Sample.of(X, u, weights, method.seed)
                at = sample.u
                if which == 0 and terms:
                    velocity = fit_shift(densities, terms, sample, samples[0])
                    at = flow(terms, velocity, at)
                variants.append(Variant(which, Evaluated.of(densities, sample, at), paired))
            coefficients.append(velocity)
            variations.append(tuple(variants))
        shifts = Shifts(terms, np.array(coefficients)) if terms and variations else None
        signal, doubts = nominal[0].expansion, tuple[UntestedRange, ...]()
        if signal is not None:
            doubts = tuple(untested_ranges(densities, samples[0], signal.gradients, method))
        pivots = Pivots.fit(samples)
        fitted = cls(
            densities, nominal, pivots, shifts, tuple(variations), doubts, method.keeps_format_3
        )
        _ = fitted.signal_changes  # now, so that no measurement waits for them
        return fitted

    @classmethod
    def literal(
        cls, kernels: KernelLikelihood, simulation: Simulation, scale: RangeMap
    ) -> "Calibrated":
        """Return the paper's likelihood, with its events only to test the fit."""
        samples = [Sample.of(*table, 0) for table in nominal_samples(simulation, scale)]
        complete = not any(np.isnan(sample.X).any() for sample in samples)
        nominal = tuple(Evaluated(sample, sample.u) for sample in samples)
        pivots = Pivots.fit(samples) if complete else None
        return cls(kernels, nominal, pivots, keeps_format_3=False)

    @property
    def is_literal(self) -> bool:
        return isinstance(self.densities, KernelLikelihood)

    @property
    def is_flexible(self) -> bool:
        return isinstance(self.densities, Densities) and self.densities.templates[0].flexible

    @cached_property
    def signal_changes(self) -> SignalChanges | None:
        """Those of the paired variations; None if they are quick without, or have no blocks."""
        nominal, pivots = self.nominal[0], self.pivots
        paired = {
            v: variant.events
            for v, variants in enumerate(self.variations)
            for variant in variants
            if variant.which == 0 and variant.paired
        }
        if len(paired) * len(nominal.at) < _QUICK or pivots is None or nominal.expansion is None:
            return None
        if (blocks := Blocks.of(nominal.sample)) is None:
            return None
        monomials = Dictionary.polynomials(nominal.at.shape[1], 2)

        def block_means(events: Evaluated) -> list[Array]:
            assert events.expansion is not None
            tests = pivots(events.sample.X, events.at, point=nominal.at)
            statistics = monomials(events.at), events.expansion.gradients, tests
            return [blocks.means(values, events.sample.weights) for values in statistics]

        before = block_means(nominal)
        after = zip(*map(block_means, paired.values()), strict=True)
        changes = (
            (np.array(new) - old).astype(np.float32) for new, old in zip(after, before, strict=True)
        )
        return SignalChanges(blocks, np.array(list(paired)), *changes)

    @cached_property
    def digests(self) -> Array:
        """Those of the nominal samples, then of those that each variation changes, (1 + V, S)."""
        found = np.zeros((1 + len(self.variations), len(self.nominal)), "U64")
        found[0] = [_digest(events.sample) for events in self.nominal]
        for v, variation in enumerate(self.variations, 1):
            for variant in variation:
                found[v, variant.which] = _digest(variant.events.sample)
        return found

    def expansion(self, events: Evaluated, rows: Index, u: Array) -> Expansion:
        """Return that of some simulated events: about their own u, or a background's about this."""
        if events.expansion is not None:
            return events.expansion.take(rows)
        assert isinstance(self.densities, Densities) and events.columns is not None
        return self.densities.expansion(events.columns[rows], events.sample.folds[rows], u[None])


def _digest(sample: Sample) -> str:
    """Return a digest of a sample, whatever the order of its events and the seed of its fit."""
    table = np.nan_to_num(np.c_[sample.X, sample.u])
    # Single precision forgets how the weights were rounded when they were normalised.
    weighted = np.c_[table * sample.weights[:, None], sample.weights].astype(np.float32)
    return hashlib.sha256(np.sort(weighted, axis=0).tobytes()).hexdigest()


def nominal_samples(simulation: Simulation, scale: RangeMap) -> list[tuple[Array, Array, Array]]:
    """Return X, u and the weights of each nominal sample."""
    events, backgrounds = simulation.events, simulation.backgrounds.values()
    return [
        (events.X, scale(events.y), events.weights),
        *((X, X[:, :0], w) for X, w in backgrounds),
    ]


def changed_samples(
    varied: Varied, simulation: Simulation, scale: RangeMap
) -> list[tuple[int, Array, Array, Array, bool]]:
    """Return the samples that a variation changes: which, X, u, the weights, and whether paired."""
    events, names, found = simulation.events, list(simulation.backgrounds), []
    same = varied.paired and np.array_equal(varied.X, events.X, equal_nan=True)
    if not (same and np.allclose(varied.weights, events.weights, rtol=1e-10, atol=0)):
        paired = varied.paired and same_events(varied.X, events.X)
        rows = np.flatnonzero(paired | (varied.weights != 0))
        found.append((0, varied.X[rows], scale(varied.y[rows]), varied.weights[rows], paired))
    for name, (X, weights, paired) in varied.backgrounds.items():
        found.append((1 + names.index(name), X, X[:, :0], weights, paired))
    return found


def _check_sizes(samples: list[Sample], names: list[str]) -> None:
    for sample, name in zip(samples, names, strict=True):
        fewest = _FEWEST_EVENTS if sample.u.shape[1] else 2 * FOLDS
        size = min(effective_size(sample.weights), sample.groups.max() + 1)
        if size < fewest - 0.5:
            raise ValueError(
                f"Calibration needs at least {fewest} distinct {name} events, and they count as "
                f"{size:.0f}. Simulate more, or pass calibrate=False."
            )
