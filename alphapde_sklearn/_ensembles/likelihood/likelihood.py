"""log L(theta) = the sum of the channels' terms + the log priors + the constraints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._shared.typing import Array, Index, Mask
from .channel import Observation
from .counting.counts import Counts
from .counting.runs import Run, counted
from .density_term import DensityTerm
from .parameters import Space
from .term import Term

_PRIOR_STEP = 1e-6  # of a finite difference, in the prior's width


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """Immutable. Each term is a function of its own channel's parameters."""

    channels: Sequence[Observation]
    space: Space
    terms: Sequence[Term]
    places: Sequence[Index]  # where those of each term stand among all the parameters
    # With a data set for each point, the auxiliary measurements of its constraints, (G, p).
    auxiliary: Array | None = None

    @classmethod
    def of(cls, channels: Sequence[Observation]) -> "JointLikelihood":
        """Return the likelihood of the fitted densities as they are."""
        models = [channel.model for channel in channels]
        space = Space(models)
        runs: list[Run] = []
        found: list[tuple[Term, Index]] = []
        for channel, model, places in zip(channels, space.models, space.places, strict=True):
            # A channel that only counts has no simulated events to share.
            others = models if len(model.sketch) else ()
            sharing = sum(channel.model.shares_events_with(other) for other in others)
            runs += channel.runs(model, places, sharing)
            found += [(term, places) for term in channel.terms(model)]
        found = [*counted(runs), *found]
        return cls(channels, space, [term for term, _ in found], [places for _, places in found])

    def terms_at(self, theta: Array, kind: type = Term) -> list[tuple[Any, Array, Index]]:
        """Return each term of a kind, the columns of theta that it takes, and their places."""
        each = zip(self.terms, self.places, strict=True)
        return [(term, theta[..., at], at) for term, at in each if isinstance(term, kind)]

    def corrected(self, theta: Array) -> "JointLikelihood":
        """Return the likelihood with each term corrected about one point."""
        parts, terms = [term for term in self.terms if isinstance(term, DensityTerm)], []
        for term, point, _ in self.terms_at(theta):
            if isinstance(term, DensityTerm):
                alike = [p for p in parts if p.model.shares_events_with(term.model)]
                sharing = sum(other.events.size for other in alike) / term.events.size
                term = term.corrected(point, sharing)
            elif isinstance(term, Counts):
                term = term.corrected(point)
            terms.append(term)
        return replace(self, terms=terms)

    @property
    def too_thin(self) -> list[tuple[DensityTerm, Index]]:
        """The terms whose simulation could not correct them, each with its places."""
        return [
            (term, places)
            for term, places in zip(self.terms, self.places, strict=True)
            if isinstance(term, DensityTerm) and term.moments and term.moments.too_uneven
        ]

    def expanded(self, theta: Array) -> "JointLikelihood":
        """Return the likelihood with each term replaced by its expansion about one point."""
        return replace(
            self, terms=[term.expanded(point) for term, point, _ in self.terms_at(theta)]
        )

    def take(self, rows: Index | slice) -> "JointLikelihood":
        """Return the likelihood of some of its data sets, if it has one for each point."""
        if self.auxiliary is None:
            return self
        terms = [term.take(rows) for term in self.terms]
        return replace(self, terms=terms, auxiliary=self.auxiliary[rows])

    def constraint_residuals(self, theta: Array) -> Array:
        """Return each constrained nuisance's score less its auxiliary measurement, (G, p)."""
        scores = self.space.scores(theta)
        return scores if self.auxiliary is None else scores - self.auxiliary

    def log_density(self, theta: Array) -> Array:
        """Return log L at points (G, p) within the limits, (G,)."""
        terms = (term.log_likelihood(term.locate(point)) for term, point, _ in self.terms_at(theta))
        return sum(
            terms, self.space.log_prior(theta) - (self.constraint_residuals(theta) ** 2).sum(1) / 2
        )

    def gradient(self, theta: Array, wanted: Mask) -> Array:
        """Return its gradient, (G, p), which is right in the `wanted` parameters."""
        space = self.space
        gradient = -self.constraint_residuals(theta) * space.score_derivatives(theta)
        for i in np.flatnonzero(wanted & ~space.is_profiled):
            if not (space.is_alpha[i] or i in space.given):  # a free mu has no prior
                continue
            size = max(_PRIOR_STEP * space.precisions[i] ** -0.5, 16 * np.spacing(abs(theta[0, i])))
            sizes = _PRIOR_STEP * theta if space.scales.log[i] else size
            step = sizes * (np.arange(theta.shape[1]) == i)
            ends = np.clip([theta + step, theta - step], space.low, space.high)
            up, down = (space.log_prior(end) for end in ends)
            gradient[:, i] = (up - down) / (ends[0, :, i] - ends[1, :, i])
        for term, point, places in self.terms_at(theta):
            in_z = term.gradient(term.locate(point))
            gradient[:, places] += (in_z[:, None] @ term.jacobian(point))[:, 0]
        return gradient

    def information(self, theta: Array) -> Array:
        """Return about its curvature, (G, p, p), which is positive."""
        total = np.tile(self.space.information, (len(theta), 1, 1))
        np.einsum("gii->gi", total)[:] += self.space.score_derivatives(theta) ** 2
        for term, point, places in self.terms_at(theta):
            information = term.information(term.locate(point), term.jacobian(point))
            total[:, places[:, None], places] += information
        return total

    def covariance(self, theta: Array) -> Array:
        """Return the inverse of that curvature at one point, (p, p); zero for what is fixed."""
        count, covariance = len(self.space.free_names), np.zeros((len(theta), len(theta)))
        information = self.information(theta[None])[0, :count, :count]
        covariance[:count, :count] = solve(information, np.eye(count))
        return covariance


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve positive systems (..., p, p) whose diagonals span many decades, for (..., p, r)."""
    unit = np.einsum("...ii->...i", matrices)[..., None] ** -0.5
    scaled = matrices * unit * np.swapaxes(unit, -1, -2) + 1e-14 * np.eye(matrices.shape[-1])
    return unit * np.linalg.solve(scaled, unit * vectors)
