"""One analysis with its observed events."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._runtime.storage import Record
from ..._typing import Array, Index
from ..likelihoods.calibration import ClosedLikelihood
from ..likelihoods.observed import Observed
from .goodness import MOST_COLUMNS, p_value
from .inference import Inference
from .reference import Weighted

_MOST_PEAKS = 3


class Point(NamedTuple):
    """A value of everything that one channel's likelihood depends on."""

    alpha: Array
    nuisances: Array
    fractions: Array


class Channel(Record):
    """The events are those that the analysis does not leave out."""

    inference: Inference
    X: Array
    n_events: int
    outliers: Index

    @classmethod
    def of(cls, inference: Inference, X: Array) -> "Channel":
        kept, outliers = inference.screened(X)
        return cls(inference, kept, len(X), outliers)

    @cached_property
    def observed(self) -> Observed:
        return self.inference.likelihood.observe(self.X)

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

    def inflations(self, point: Point) -> Array:
        """Return by how much variances must grow, with and without the simulation's own."""
        variance = (1 / self.inference.moments[1]).sum() + 1e-30
        return self.observed.inflation(point.alpha, point.fractions.sum(), 1 / variance)

    def effective(self, points: Point) -> Array:
        """Return where the signal's shape is asked at G points, (G, k)."""
        likelihood, morphs = self.inference.likelihood, self.inference.morphs
        if morphs is None or not isinstance(likelihood, ClosedLikelihood):
            return points.alpha[:, :0]
        u = likelihood.stretch(points.alpha)
        return u + morphs.shifts(u, morphs.strengths(points.nuisances))

    def expected(self, point: Point, columns: Index) -> list[Weighted]:
        """Return some columns of the simulated signal and of each background."""
        reference, morphs = self.inference.reference, self.inference.morphs
        if reference is None or np.isnan(self.X).any():
            raise ValueError(
                "The comparison needs complete events, and an analysis that was not stored by the "
                "first release. Drop the rows with missing values, or fit it again."
            )
        u = reference.stretch(point.alpha[None])
        strengths: Array = np.zeros((1, 0))
        if morphs is not None:
            strengths = morphs.strengths(point.nuisances[None])
            u = u + morphs.shifts(u, strengths)
        return reference.at(u[0], point.fractions, strengths[0], self.n_events, columns)

    def p_value(self, point: Point, n_fitted: float) -> float:
        summaries = self.observed.summaries
        summaries = np.empty((1, len(self.X), 0)) if summaries is None else summaries
        versions = np.array([np.hstack([self.X, summary]) for summary in summaries])
        columns = np.roll(np.arange(versions.shape[2]), summaries.shape[2])[:MOST_COLUMNS]
        return p_value(versions[..., columns], self.expected(point, columns), n_fitted)
