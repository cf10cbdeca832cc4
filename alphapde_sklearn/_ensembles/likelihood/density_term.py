"""The log likelihood of observed events that share one calibration.

Its coordinates z are u and the free shares at which the nominal densities look like the varied
ones, then the residuals of the goodness of fit. That is all that a systematic source changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._densities.sums.tiles import blocks
from ..._shared.typing import Array
from .calibration import Calibrated
from .correction.asimov import Asimov
from .correction.goodness import Goodness, goodness_of
from .correction.sandwich import Correction, ScoreMoments, confirmed_moments
from .correction.scores import log_mixture, scores, summed_hessian
from .events import CrossFittedEvents, Ensemble, guesses
from .lattice import Lattice
from .model import ChannelModel
from .term import EventTerm, gauss_newton

_MOST_VALUES = 500_000  # rows times points in one evaluation
# The lattice's spacing for one event, in finite-difference steps. Its error grows as the number of
# events times the spacing's fourth power, and at twice this the top quark's events fail its check.
_LATTICE = 200
_SHARE_STEP = 1e-6  # of a finite difference: below the error of a share from a million events
_MOST_GUESSES = {False: 64, True: 1000}  # among background, only a few events point to the signal
# The correction is taken where each free sample has at least this many events. At none, the scores'
# variance rests on tails that no simulation fills.
_FEWEST_EVENTS, _MOST_MOVED = 3, 0.3  # the latter is the share that a tiny ensemble may be moved by
# Simulated events that stand for an observed one, for each parameter and one more, and the fewest.
_PER_OBSERVED, _FEWEST_SIMULATED = 100, 40_000  # their noise then adds about 1% to the variance

# The variance of the change in one event's log density, up to which two points have the same
# moments: the density then moves by a tenth of its width. Few events cannot place a peak so well,
# and may move it by two of their plain errors.
_ALIKE, _TWO_ERRORS = 0.01, 4.0


@dataclass(frozen=True, eq=False)
class DensityTerm(EventTerm):
    """Before `corrected`, it is the plain likelihood of the fitted densities."""

    model: ChannelModel
    calibrated: Calibrated
    events: Ensemble
    rows: CrossFittedEvents
    log_signal: Callable[[Array], Array]  # that of the rows, interpolated where that is possible
    asimov: Asimov | None = None  # the simulation at the point of the correction
    reference: Array | float = 0.0  # the rows' log p there
    correction: Correction | None = None
    moments: ScoreMoments | None = None  # on which the correction rests
    constraint: Goodness | None = None  # if there are sources to constrain

    @classmethod
    def of(cls, model: ChannelModel, calibrated: Calibrated, events: Ensemble) -> "DensityTerm":
        rows = CrossFittedEvents.of(calibrated, model.scale, events)
        log_signal = rows.log_signal
        if len(model.names) == 1 and not calibrated.is_literal:
            spacing = _LATTICE * rows.step / len(events.X) ** 0.25
            log_signal = Lattice(log_signal, spacing, rows.weights)
        return cls(model, calibrated, events, rows, log_signal)

    def guesses(self) -> Array:
        if self.events.truth is not None:
            return self.events.truth[None, : len(self.model.names)]
        most = _MOST_GUESSES[bool(self.model.fractions)]
        return self.model.scale.inverse(guesses(self.calibrated, self.events.X, most))

    @property
    def steps(self) -> Array:
        k, free = len(self.model.names), len(self.model.free)
        return np.r_[[self.rows.step] * k, [_SHARE_STEP] * free]

    @property
    def ranges(self) -> Array:
        """The variances of u and of the free shares, if they are flat over their whole ranges."""
        return np.r_[[1 / 3] * len(self.model.names), [1 / 12] * len(self.model.free)]

    def locate(self, theta: Array) -> Array:
        """Return the coordinates z on which the log likelihood depends, at parameters (G, p).

        They begin with u and the free shares. A source acts on them in three ways: it moves u, it
        adds the offset that this move leaves unexplained, and it changes the statistics of the
        goodness of fit. What the observed statistics then miss follows in z, and counts as a chi^2.
        """
        z, shifts, k = self.model.coordinates(theta), self.calibrated.shifts, len(self.model.names)
        if shifts is None or self.correction is None or self.constraint is None:
            return z
        strengths = self.model.strengths(theta)
        z[:, :k] = shifts.moved(z[:, :k], strengths)
        effects = np.vstack([self.correction.offsets, self.constraint.effects])
        residuals = np.tile(-self.constraint.residuals, (len(z), 1))
        return np.hstack([z, residuals]) + strengths @ effects.T

    def jacobian(self, theta: Array) -> Array:
        model, shifts, k = self.model, self.calibrated.shifts, len(self.model.names)
        jacobian = model.coordinate_derivatives(theta)
        if shifts is None or self.correction is None or self.constraint is None:
            return jacobian
        by_start, by_flow = shifts.derivatives(model.scale(theta[:, :k]), model.strengths(theta))
        jacobian[:, :k] = by_start @ jacobian[:, :k]
        jacobian = np.pad(jacobian, [(0, 0), (0, len(self.constraint.effects)), (0, 0)])
        # dz / dt = sum over a source's variations of (dz / d strength) (d strength / dt)
        rises = model.responses.strength_slopes(model.split(theta)[1])
        effects = np.vstack([self.correction.offsets, self.constraint.effects])
        by_strength = np.tile(effects.T, (len(theta), 1, 1))  # (G, V, r)
        by_strength[..., :k] += by_flow.transpose(0, 2, 1)
        by_source = model.responses.by_source(rises[..., None] * by_strength)
        jacobian[..., k : k + len(model.sources)] += by_source.transpose(0, 2, 1)
        return jacobian

    def sandwich(self, z: Array, jacobian: Array) -> tuple[Array, Array]:
        if self.correction is None:
            return super().sandwich(z, jacobian)
        noise = gauss_newton(self.correction.simulation, jacobian[:, : len(self.steps)])
        return gauss_newton(self.correction.sandwich, jacobian), noise

    def log_densities(self, z: Array) -> Array:
        """Return log p of each row at points (G, q), (G, m)."""
        k, rows = len(self.model.names), self.rows
        u, which = np.unique(z[:, :k], axis=0, return_inverse=True)
        shares = self.model.shares(z[:, k:])
        return log_mixture(self.log_signal(u), which.ravel(), rows.log_backgrounds, shares)

    def core(self, z: Array) -> Array:
        found, weights = np.empty(len(z)), self.rows.weights
        order = np.argsort(z[:, 0])  # so that a block's points share values of u, or nodes
        for block in blocks(len(z), max(_MOST_VALUES / len(weights), 16)):
            points = order[block]
            changes = self.log_densities(z[points]) - self.reference
            found[points] = (
                self.correction.apply(changes, weights) if self.correction else changes @ weights
            )
        return found

    def core_information(self, z: Array) -> Array:
        if self.correction is not None:
            return self.correction.information[None]
        inside = (self._inside(point) for point in z)
        each = (scores(self.rows.expansion(u), f, self.model.free) for u, f in inside)
        return np.array([(psi * np.abs(self.rows.weights)) @ psi.T for psi in each])

    def _settled(self, theta: Array) -> Array:
        """Return z of a peak, with u in the middle of its range as far as the events leave it free.

        A flat likelihood peaks at an end by chance, and there the simulation is at its noisiest.
        """
        z, k = self.locate(theta[None])[0, : len(self.steps)], len(self.model.names)
        if (simulated := self.calibrated.nominal[0].expansion) is not None:
            gradients = simulated.gradients[:, :_FEWEST_SIMULATED]
            information = self.events.size * gradients @ gradients.T / gradients.shape[1]
            # The posterior mean of u, under a normal prior as wide as its range and centred in it.
            prior_precision = np.diag(1 / self.ranges[:k])
            z[:k] = np.linalg.solve(information + prior_precision, information @ z[:k])
        return z

    def _inside(self, z: Array) -> tuple[Array, Array]:
        """Return u and all shares at a point, moved to where the simulation can speak for them."""
        k = len(self.model.names)
        shares, moving = self.model.shares(z[None, k:])[0], np.r_[0, self.model.free]
        least = min(_FEWEST_EVENTS / self.events.size, _MOST_MOVED / len(moving))
        kept = np.maximum(shares[moving], least * shares[moving].sum())
        shares[moving] = kept * shares[moving].sum() / kept.sum()
        return z[:k].clip(-1, 1), shares

    def corrected(self, theta: Array, sharing: float) -> "DensityTerm":
        """Return the term corrected about theta. Its simulation serves `sharing` such terms.

        One point serves the whole posterior. The correction matters for large ensembles, and their
        posteriors are narrow beside the range over which the simulation's moments change.
        """
        true_z = self.events.effective  # only Asimov data have one
        u, shares = self._inside(self._settled(theta) if true_z is None else true_z)
        most = max(_PER_OBSERVED * self.events.size * (1 + len(u)), _FEWEST_SIMULATED)
        asimov = Asimov(self.calibrated, u, shares, most)
        if self.calibrated.is_literal:
            return replace(self, asimov=asimov)

        # What the simulation says of the score here, in a window that the events confirm.
        events, weights, free = self.rows.expansion(u), self.rows.weights, self.model.free
        z, psi = np.r_[u, shares[free]], scores(events, shares, free)
        row_scores = psi.reshape(len(psi), -1, len(self.events.X))
        asimov, moments = confirmed_moments(
            asimov, lambda data: ScoreMoments.of(data, free, self.events, row_scores, self.ranges)
        )
        moments = moments._replace(noise=self._squared_error(moments, u, sharing))
        if true_z is not None:  # a few events stand for Asimov data, so their fluctuation must go
            expected = psi @ weights - moments.sensitivity @ (true_z - z)
            curvature = -summed_hessian(events, shares, free, weights)
            moments = moments._replace(expected=expected, curvature=curvature)

        term = replace(
            self,
            asimov=asimov,
            reference=self.log_densities(z[None])[0],
            correction=Correction.of(moments, events, shares, free, weights, self.ranges),
            moments=moments,
        )
        if self.calibrated.shifts is None:
            return term
        constraint = term.goodness()
        if constraint is not None and self.events.truth is not None:
            strengths = self.model.strengths(self.events.truth[None])[0]
            constraint = constraint._replace(residuals=constraint.effects @ strengths)
        return replace(term, constraint=constraint)

    def are_close(self, theta: Array) -> bool:
        """Return whether two points (2, p) are so close that one correction serves both.

        They must lie within one error. That error is itself the correction's, and can be far too
        wide, so the events' own log densities must hardly differ either.
        """
        z, sizes = self.locate(theta)[:, : len(self.steps)], np.abs(self.rows.weights)
        in_errors = (z[1] - z[0]) @ self.core_information(z[1:])[0] @ (z[1] - z[0])
        changes = np.diff(self.log_densities(z), axis=0)[0]
        variance = np.cov(changes, aweights=sizes, ddof=0)
        return bool(in_errors < 1 and variance < _ALIKE + _TWO_ERRORS / self.events.size)

    def _squared_error(self, moments: ScoreMoments, u: Array, sharing: float) -> Array:
        """Return the mean squared error of the expected score: noise, and each bias squared."""
        # Terms that share a simulation are taken to share its errors in full, which is the most.
        error = sharing * (moments.noise + moments.unfollowed)
        # A bias between simulated values.
        for untested in self.calibrated.doubts:
            bias = moments.sensitivity[:, untested.axis] * untested.bias_at(u[untested.axis])
            error += np.outer(bias, bias)
        return error

    def goodness(self) -> Goodness | None:
        """Return the test of the events against the simulation at the point of the correction."""
        pivots, asimov = self.calibrated.pivots, self.asimov
        other_gaps = self.calibrated.is_literal and np.isnan(self.events.X).any()
        if pivots is None or asimov is None or other_gaps:
            return None
        offsets = self.correction.offsets[: len(asimov.u)] if self.correction else None
        return goodness_of(pivots, asimov, self.events, self.model.free, self.ranges, offsets)
