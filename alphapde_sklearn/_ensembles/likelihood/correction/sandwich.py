"""Make a log likelihood that rests on fitted densities as biased and as sure as it should be.

Near a point, let the observed log likelihood have the score S and on average the curvature A. The
simulation says that S has the mean g + H delta at a distance delta, and the covariance V + N. The
log likelihood that S deserves is therefore

    Q(delta) = delta' H' (V + N)^-1 (S - g) - delta' J delta / 2,    J = H' (V + N)^-1 H

J is the inverse of the sandwich covariance. As Chandler and Bate (2007) do, we keep the shape of
the observed log likelihood L and give it those first two derivatives:

    L / T + lambda' delta - delta' K delta / 2,    K = J - A / T,    lambda = Q'(0) - S / T

T is the least temperature for which K is positive, so that the correction makes no peak of its own.
If the densities are exact and the simulation endless, T is 1, and K and lambda are zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...._shared.typing import Array, Index
from ...templates.densities import Expansion
from ..calibration import Evaluated
from ..events import Ensemble
from .asimov import Asimov, Moments, positive
from .goodness import observed_variance
from .scores import scores, summed_hessian

_EXACT = 1e-3  # the least V / A, which keeps the error of an exact response above rounding
_CLEAR = 3.0  # squared deviations by which H must differ from V; a tenth of pure noise is left
_MANY = 5  # events for each parameter, from which the sum of their scores is about normal
_VAGUE = 0.1  # information below this share of what the parameters' ranges give sets no error


class ScoreMoments(NamedTuple):
    """The sums over Asimov data of n events, for p parameters and V variations."""

    expected: Array  # g, (p,)
    curvature: Array  # A, (p, p)
    sensitivity: Array  # H
    variance: Array  # V
    noise: Array  # N
    effects: Array  # (p, V): how each variation changes g, beyond its shift
    misfit: float  # deviations by which even the narrowest windows disagree

    @classmethod
    def of(
        cls, asimov: Asimov, free: Index, observed: Ensemble, own_scores: Array
    ) -> "ScoreMoments":
        """Return the sums for observed events, which have these scores (p, n)."""
        calibration, shares, k = asimov.calibration, asimov.shares, len(asimov.u)
        n = observed.weights.sum()

        def statistic(events: Evaluated, rows: Index) -> Array:
            return scores(calibration.expansion(events, rows, asimov.u), shares, free)

        each = zip(calibration.nominal, asimov.windows, strict=True)
        expansions = [calibration.expansion(events, own.rows, asimov.u) for events, own in each]
        moments = asimov.moments([scores(e, shares, free) for e in expansions], scores=True)
        each_sample = zip(expansions, moments.estimates, strict=True)
        hessians = [summed_hessian(e, shares, free, own.weights) for e, own in each_sample]
        sensitivity = moments.sensitivity(shares, free, hessians[0][:, :k])
        effects, _ = asimov.effects(statistic, moments)
        return cls(
            n * _shrunk(moments.mean, moments.noise),
            -n * np.tensordot(shares, hessians, 1),
            n * _steadied(sensitivity, moments, shares[0], k),
            observed_variance(moments.variance, own_scores, observed),
            n**2 * moments.noise,
            n * effects,
            moments.estimates[0].misfit,
        )


def _shrunk(mean: Array, noise: Array) -> Array:
    """Return g, shrunk towards zero by the positive-part rule of James and Stein.

    Good densities have less bias than the regression has noise, and it would only add that noise.
    The constant is p, so that one parameter is shrunk too. N stays, as a bound on what is left.
    """
    chi2 = float(mean @ np.linalg.solve(noise + np.diag(1e-9 * np.diag(noise) + 1e-300), mean))
    return mean * (1 - len(mean) / max(chi2, len(mean)))


def _steadied(sensitivity: Array, moments: Moments, share: float, k: int) -> Array:
    """Return H, drawn towards V as far as they differ only by the noise of the regression's slopes.

    For exact densities H = V. In a narrow window a slope is far noisier than a variance, so each
    difference, in units of V, is shrunk by the non-negative garrote (Breiman 1995).
    """
    variance = moments.variance
    factor = np.linalg.cholesky(variance + np.diag(1e-9 * np.diag(variance) + 1e-30))
    whitener = np.linalg.inv(factor)
    residuals = whitener @ moments.residuals[0]
    slopes = share * whitener[:, :k] @ moments.estimates[0].operator[1 : 1 + k]
    noise, excess = residuals**2 @ (slopes**2).T, whitener @ (sensitivity - variance) @ whitener.T
    excess *= (1 - _CLEAR * noise / (excess**2 + 1e-300)).clip(0)
    return variance + factor @ excess @ factor.T


class Correction(NamedTuple):
    """The terms of the corrected log likelihood, and what they say of the errors."""

    temperature: float  # T
    linear: Array  # lambda, (p,)
    quadratic: Array  # K, (p, p)
    projector: Array  # (p, n): from the events' changes in log p to delta
    information: Array  # the observed curvature of the corrected log likelihood
    sandwich: Array  # J
    simulation: Array  # J N' J, with N' the simulation's part of the covariance
    offsets: Array  # (p, V): the change of the parameters that mimics each variation's effect

    @classmethod
    def of(
        cls,
        sums: ScoreMoments,
        events: Expansion,
        shares: Array,
        free: Index,
        weights: Array,
        ranges: Array,
    ) -> "Correction":
        """Return the correction of observed events; the parameters' `ranges` are variances."""
        psi, vague = scores(events, shares, free), np.diag(_VAGUE / ranges)
        observed = -summed_hessian(events, shares, free, weights)
        curvature = positive(sums.curvature)
        total = sums.variance + sums.noise + _EXACT * curvature
        ridge = np.diag(1e-10 * np.diag(total) + 1e-30)
        weighing = np.linalg.solve(total + ridge, sums.sensitivity).T
        sandwich = positive(weighing @ sums.sensitivity)
        # In the basis of these eigenvectors both are diagonal, whatever the parameters' units.
        ratios, basis = eigh(curvature + vague, sandwich + vague)
        temperature, back = float(ratios.max()), np.linalg.inv(basis)
        quadratic = basis.T @ (sandwich - curvature / temperature) @ basis
        quadratic = back.T @ positive(quadratic, reflect=False) @ back
        score = psi @ weights
        linear = weighing @ (score - sums.expected) - score / temperature
        # The sums describe many events near one point. With few the posterior is wide and far from
        # normal, and no bias has added up, so the correction fades out.
        strength = float(np.clip((weights.sum() / len(score) - 1) / (_MANY - 1), 0, 1))
        temperature, quadratic = temperature**strength, strength * quadratic
        # delta is the regression of the events' changes in log p on their scores. It is the change
        # of the parameters nearby, and is the same wherever else the densities are the same.
        # One typical event is added, so that a handful cannot make it wild.
        sizes = np.abs(weights)
        centred = psi - (psi @ sizes / sizes.sum())[:, None]
        gram = (centred * sizes) @ centred.T + sums.variance / weights.sum() + vague
        return cls(
            temperature,
            strength * linear,
            quadratic,
            np.linalg.solve(gram, centred * sizes),
            positive(observed) / temperature + quadratic,
            sandwich,
            weighing @ sums.noise @ weighing.T,
            np.linalg.solve(sandwich + vague, weighing @ sums.effects),
        )

    def apply(self, changes: Array, weights: Array) -> Array:
        """Return the corrected log likelihood from each event's change in log p, (G, n) to (G,)."""
        delta = changes @ self.projector.T
        bend = (delta @ self.quadratic * delta).sum(1) / 2
        return changes @ weights / self.temperature + delta @ self.linear - bend
