"""A stored analysis, and its observed events sorted by the observables that they have."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._regressor.features.support import EmpiricalSupport
from ...._shared.inputs.priors import BACKGROUND, Prior, fraction_at
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index, Mask
from ...likelihood.events import Ensemble
from ...likelihood.literal import KernelLikelihood
from ...likelihood.missing.archive import Archive
from ...likelihood.model import ChannelModel
from ...likelihood.priors import KernelPrior, SmoothPrior
from ..bridge import model_of
from ..coding import Coding
from ..goodness.chisquare import MOST_COLUMNS, p_value
from ..goodness.reference import Reference, Weighted
from ..likelihoods.calibration import ClosedLikelihood
from ..likelihoods.morphs import Morphs
from ..likelihoods.observed import Likelihood, Observed, Silent

_MOST_PEAKS = 3


class Calibration(Record, stored_as="Calibration"):
    """What is learnt from a simulation with one kind of gaps."""

    likelihood: Likelihood | KernelLikelihood
    reference: Reference | None
    coding: Coding | None


class Inference(Record, stored_as="Inference"):
    """p(alpha, b | events) is proportional to p(alpha) p(b) times the likelihood."""

    likelihood: Likelihood | KernelLikelihood
    prior: Prior | KernelPrior | SmoothPrior
    first_knots: tuple[Array, ...]
    fraction: float | Prior  # of all the background; its nominal value, if it has several parts
    territories: tuple[EmpiricalSupport, ...]  # of the signal, and of any background
    drops_outliers: bool
    simulated: Array  # (2, k)
    flat: bool
    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    reference: Reference | None = None
    named_fractions: dict[str, float | Prior] | None = None
    flaws: tuple[str, ...] = ()  # of the simulated samples, wherever the parameters lie
    coding: Coding | None = None  # of the events that a calibrated likelihood takes
    archive: Archive | None = None  # the simulation, from which such an analysis migrates

    @cached_property
    def model(self) -> ChannelModel:
        return model_of(self)

    def under(self, calibration: Calibration) -> "Inference":
        return replace(self, **vars(calibration))

    @property
    def fractions(self) -> dict[str, float | Prior]:
        """The share of each background, or its prior."""
        return self.named_fractions or ({} if self.fraction == 0 else {BACKGROUND: self.fraction})

    @property
    def morphs(self) -> Morphs | None:
        return self.likelihood.morphs if isinstance(self.likelihood, ClosedLikelihood) else None

    @property
    def sources(self) -> tuple[str, ...]:
        return self.morphs.names if self.morphs else ()

    @cached_property
    def moments(self) -> Array:
        """The median of each fraction's prior, and about its precision, (2, B)."""
        rows = [[fraction_at(f, q) for f in self.fractions.values()] for q in (0.16, 0.5, 0.84)]
        low, middle, high = np.array(rows)
        return np.array([middle, 4 / ((high - low) ** 2 + 1e-30)])

    def problems(self, ends: Array | None = None) -> tuple[str, ...]:
        """Return what is known to be wrong, anywhere or between some ends (2, k)."""
        if isinstance(self.likelihood, KernelLikelihood):
            return self.flaws
        return self.flaws + self.likelihood.problems(self.names, ends)

    def observe(self, X: Array) -> Observed:
        """Return the terms of an ensemble."""
        if isinstance(self.likelihood, KernelLikelihood):
            return Observed(np.ones(len(X)), *self.likelihood.densities(X))
        return self.likelihood.observe(X)

    def screened(self, X: Array) -> tuple[Array, Index]:
        """Return the events to measure, and the rows that are unlike any simulated."""
        outliers: Index = np.arange(len(X))
        for territory in self.territories:
            outliers = outliers[territory.far_rows(X[outliers])]
        if self.drops_outliers and len(outliers) == len(X):
            raise ValueError(
                f"Every event is over {self.territories[0].reach:.0f} standard deviations from all "
                "simulated ones. Check the units and the order of the columns."
            )
        return np.delete(X, outliers, 0) if self.drops_outliers else X, outliers


class Strata(Record, stored_as="Strata"):
    """Calibrations for patterns of the foreign columns; one for all of them if they are many."""

    foreign: Mask  # the columns whose gaps the simulation had to be given
    patterns: Mask | None  # (P, foreign): which of those are observed
    calibrations: tuple[Calibration | None, ...]  # None where the analysis's own serves
    problems: tuple[str, ...] = ()

    def split(self, inference: Inference, X: Array) -> Iterator[tuple[Inference, Array]]:
        """Yield the events of each kind that has any, with their inference."""
        used = True if self.patterns is None else self.patterns.any(0)
        observed = ~np.isnan(X[:, self.foreign]) & used
        for i, calibration in enumerate(self.calibrations):
            own = X if self.patterns is None else X[(observed == self.patterns[i]).all(1)]
            if len(own):
                yield inference if calibration is None else inference.under(calibration), own


class Screened(Record, stored_as="Screened"):
    """The events are those that the analysis does not leave out."""

    inference: Inference
    X: Array
    n_events: int
    outliers: Index
    strata: Strata | None = None

    charts = ()  # these formats had no periodic parameters

    @property
    def events(self) -> Ensemble:
        return Ensemble(self.X, np.ones(len(self.X)))

    @property
    def drops_outliers(self) -> bool:
        return self.inference.drops_outliers

    @property
    def problems(self) -> tuple[str, ...]:
        return self.inference.problems() + (self.strata.problems if self.strata else ())

    @cached_property
    def parts(self) -> "list[EventGroup]":
        """The kinds of event, each with its likelihood; those that say nothing only if alone."""
        kinds = [(self.inference, self.X)]
        if self.strata is not None:
            kinds = list(self.strata.split(self.inference, self.X))
            kinds = [kind for kind in kinds if not isinstance(kind[0].likelihood, Silent)] or kinds
        total = sum(len(X) for _, X in kinds)
        return [EventGroup(each, each.coding(X) if each.coding else X, total) for each, X in kinds]


class Point(NamedTuple):
    """A value of everything that one part's likelihood depends on."""

    alpha: Array
    strengths: Array  # of the variations
    fractions: Array


@dataclass(frozen=True, eq=False)
class EventGroup:
    """A channel's events of one kind, as their likelihood takes them."""

    inference: Inference
    X: Array
    n_channel: int  # the events of all its parts

    @cached_property
    def observed(self) -> Observed:
        return self.inference.observe(self.X)

    @property
    def testable(self) -> bool:
        """Whether there are simulated events to compare these with."""
        return self.inference.reference is not None and not np.isnan(self.X).any()

    def first_axes(self) -> list[Array]:
        """Return knots that span the prior, and that pass through any narrow peaks."""
        axes, observed = list(self.inference.first_knots), self.observed
        if observed.guesses is not None:
            guesses = np.clip(observed.guesses, *np.transpose([axis[[0, -1]] for axis in axes]))
            values = observed.log_likelihood(guesses, self.inference.moments[:1].sum(1))[:, 0]
            gaps = np.array([np.median(np.diff(axis)) for axis in axes])
            for _ in range(_MOST_PEAKS):
                best = guesses[values.argmax()]
                values[(np.abs(guesses - best) < gaps).all(1)] = -np.inf
                axes = [np.union1d(axis, [at]) for axis, at in zip(axes, best, strict=True)]
        return axes

    def forms(self, alpha: Array) -> Array:
        """Return how the variations follow their nuisances in a fit near alpha, (2, S)."""
        likelihood, morphs = self.inference.likelihood, self.inference.morphs
        if morphs is None or not isinstance(likelihood, ClosedLikelihood):
            return np.zeros((2, 0))
        return morphs.forms_at(likelihood.stretch(alpha[None])[0])

    def inflations(self, point: Point, n_sharing: int) -> Array:
        """Return by how much variances must grow, with and without the simulation's own.

        That is shared by all the events whose likelihoods were learnt from one simulation.
        """
        variance = (1 / self.inference.moments[1]).sum() + 1e-30
        fraction = float(point.fractions.sum())
        return self.observed.inflation(n_sharing, point.alpha, fraction, 1 / variance)

    def effective(self, points: Point) -> Array:
        """Return where the signal's shape is asked at G points, (G, k)."""
        likelihood, morphs = self.inference.likelihood, self.inference.morphs
        if morphs is None or not isinstance(likelihood, ClosedLikelihood):
            return points.alpha[:, :0]
        return morphs.moved(likelihood.stretch(points.alpha), points.strengths)

    def expected(self, point: Point, columns: Index) -> list[Weighted]:
        """Return some columns of the simulated signal and of each background."""
        reference, morphs = self.inference.reference, self.inference.morphs
        if reference is None or not self.testable:
            raise ValueError(
                "The comparison needs calibrate=True if events lack observables, and an analysis "
                "that was not stored by version 0.1. Fit it again."
            )
        u = reference.stretch(point.alpha[None])
        if morphs is not None:
            u = morphs.moved(u, point.strengths[None])
        return reference.at(u[0], point.fractions, point.strengths, len(self.X), columns)

    def histogrammed(self, point: Point, column: int) -> list[tuple[Array, Array]]:
        """Return the values of one of the user's columns in each simulated sample, and counts."""
        samples = self.expected(point, np.array([column]))
        return [(X[:, 0], len(self.X) * weights) for X, weights, _ in samples]

    def p_value(self, point: Point, n_fitted: float) -> float:
        summaries = self.observed.summaries
        summaries = np.empty((1, len(self.X), 0)) if summaries is None else summaries
        versions = np.array([np.hstack([self.X, summary]) for summary in summaries])
        columns = np.roll(np.arange(versions.shape[2]), summaries.shape[2])[:MOST_COLUMNS]
        return p_value(versions[..., columns], self.expected(point, columns), n_fitted)
