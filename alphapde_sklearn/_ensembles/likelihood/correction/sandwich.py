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

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...._shared.typing import Array, Index
from ...templates.densities import Expansion
from ...templates.shrinkage import shrinkage
from ..calibration import Evaluated
from ..events import Ensemble
from .asimov import Asimov, Moments, positive
from .effects import effects_of
from .goodness import observed_variance
from .information import ObservedScores, confirm_information
from .scores import scores, summed_hessian

_EXACT = 1e-3  # the least V / A, which keeps the error of an exact response above rounding
_CLEAR = 3.0  # squared deviations by which H must differ from V; a tenth of pure noise is left
_MANY = 5  # events for each parameter, from which the sum of their scores is about normal
# How the error of g grows with the log of the information that a window lacks. On seven families
# under priors of two to four decades, 1 leaves errors too small, and 2 makes them twice too wide.
_PER_DULLNESS = 1.5
_VAGUE = 0.1  # information below this share of what the parameters' ranges give sets no error


class ScoreMoments(NamedTuple):
    """What the simulation says of the summed score S of n events, for p parameters."""

    expected: Array  # g, (p,)
    curvature: Array  # A, (p, p)
    sensitivity: Array  # H
    variance: Array  # V
    noise: Array  # N
    effects: Array  # (p, variations): how each variation changes g, beyond its shift
    unfollowed: Array | float = 0.0  # (p, p): the square of the bias in g that no window follows
    fails_closure: bool = False  # whether that bias exceeds the noise of some score
    too_uneven: bool = False  # whether the signal's window cannot stand for events at this point
    understates: bool = False  # whether those events show clearly more information than it does

    @classmethod
    def of(
        cls, asimov: Asimov, free: Index, observed: Ensemble, row_scores: Array, ranges: Array
    ) -> "ScoreMoments":
        """Return the moments for some observed events, whose parameters have these `ranges`.

        `row_scores` (p, versions, n) are the events' scores by each cross-fitted density.
        """
        calibration, shares, k = asimov.calibration, asimov.shares, len(asimov.u)
        n = observed.weights.sum()

        def statistic(events: Evaluated, rows: Index) -> Array:
            return scores(calibration.expansion(events, rows, asimov.u), shares, free)

        expansions = [
            calibration.expansion(events, windows.rows, asimov.u)
            for events, windows in zip(calibration.nominal, asimov.windows, strict=True)
        ]
        simulated_scores = [scores(events, shares, free) for events in expansions]
        moments = asimov.moments(simulated_scores, scores=True)
        hessians = [
            summed_hessian(events, shares, free, estimate.weights)
            for events, estimate in zip(expansions, moments.estimates, strict=True)
        ]
        curvature = -np.tensordot(shares, hessians, 1)
        sensitivity = moments.sensitivity(shares, free, hessians[0][:, :k])
        sensitivity = _shrunk_sensitivity(sensitivity, moments, shares[0], k)
        # Among background an event's score depends on the shares, and cannot be known beforehand.
        known = calibration.signal_changes if len(shares) == 1 else None
        in_blocks = None if known is None else known.gradients
        effects = effects_of(asimov, moments, statistic, in_blocks, np.eye(len(ranges))).means

        cut, too_uneven, understates = np.eye(len(ranges)), False, False
        if observed.truth is None:  # the events of `expected` are simulated, and confirm nothing
            signal, versions = moments.estimates[0], row_scores.shape[1]
            inside = np.flatnonzero(signal.weights)
            cut[:k, :k], too_uneven, understates = confirm_information(
                moments.variance[:k, :k],
                np.diag(_VAGUE / ranges[:k]) / n,
                ObservedScores(
                    row_scores[:k].reshape(k, -1),
                    np.tile(observed.weights, versions) / (n * versions),
                    observed.size,
                    observed.size * shares[0],
                ),
                simulated_scores[0][:k, inside],
                asimov.windows[0].table[:, inside],
            )
        unfollowed = _unfollowed_bias(asimov, moments)
        # A, H and V are three forms of the information, and are cut alike. N is the scatter that
        # the regression really has, whichever events cause it, and stays.
        return cls(
            n * _shrunk_mean(moments, calibration.keeps_format_3),
            n * cut @ curvature @ cut.T,
            n * cut @ sensitivity @ cut.T,
            observed_variance(cut @ moments.variance @ cut.T, row_scores.mean(1), observed),
            n**2 * moments.noise,
            n * effects,
            n**2 * unfollowed,
            bool((np.diag(unfollowed) > np.diag(moments.noise)).any()),
            too_uneven,
            understates,
        )


def confirmed_moments(
    asimov: Asimov, moments_of: Callable[[Asimov], ScoreMoments]
) -> tuple[Asimov, ScoreMoments]:
    """Return the Asimov data with the widest window that the events confirm, and their moments.

    Events that say more than every window allows are not like the simulated ones. A narrow window
    would only add noise then, so the widest that is even enough stays.
    """
    moments = moments_of(asimov)
    while moments.too_uneven and (narrower := asimov.narrowed()):
        asimov, moments = narrower, moments_of(narrower)
    trial, found = asimov, moments
    while found.understates and (narrower := trial.narrowed()):
        trial, found = narrower, moments_of(narrower)
    return (asimov, moments) if found.understates or found.too_uneven else (trial, found)


def _unfollowed_bias(asimov: Asimov, moments: Moments) -> Array:
    """Return the square (p, p) of the bias in one event's g that even the narrowest window leaves.

    A bias that changes just beyond that window shows as its difference from the next one. A bias
    that changes within it shows as the regression's lack of fit. A bias that its events are too
    dull to show is estimated from their dullness.
    """
    signal, n_shares = moments.estimates[0], len(moments.mean) - len(asimov.u)
    # Dullness widens the error of score j by 1 + 1.5 d_j, and only the excess over N is bias.
    factors = 1 + _PER_DULLNESS * np.pad(asimov.dullness(signal.weights), (0, n_shares))
    unseen = moments.noise * np.outer(factors, factors) - moments.noise
    # That part and the next scale the backgrounds' noise too, which errs on the safe side.
    beyond = signal.unresolved**2 * moments.noise
    within = asimov.shares[0] ** 2 * signal.misfit
    return beyond + within + positive(unseen, reflect=False)


def _shrunk_mean(moments: Moments, keeps_format_3: bool) -> Array:
    """Return g of one event, shrunk towards zero as one vector.

    Good densities have less bias than the regression has noise, and it would only add that noise.
    The empirical Bayes threshold is p. Up to a threshold of 2 (p - 2), the shrunk g errs by no more
    than N on average, whatever its true value (James and Stein 1961). So the lesser of the two is
    taken, and the g of one or two parameters stays as it is.
    """
    mean, noise = moments.mean, moments.noise
    p = len(mean)
    threshold = p if keeps_format_3 else min(p, 2 * (p - 2))
    if threshold <= 0:
        return mean
    ridge = np.diag(1e-9 * np.diag(noise) + 1e-300)
    chi2 = float(mean @ np.linalg.solve(noise + ridge, mean))
    return mean * shrinkage(chi2, threshold)


def _shrunk_sensitivity(sensitivity: Array, moments: Moments, share: float, k: int) -> Array:
    """Return H of one event, with each element of H - V shrunk towards zero.

    For exact densities H = V. H comes from the gradient of the signal's regression in its k
    parameters, which in a narrow window is far noisier than a variance. `share` is the signal's.
    """
    variance = moments.variance
    factor = np.linalg.cholesky(variance + np.diag(1e-9 * np.diag(variance) + 1e-30))
    whitener = np.linalg.inv(factor)
    excess = whitener @ (sensitivity - variance) @ whitener.T
    # The gradient is a weighted sum over events, so its noise is sum_i weight_i^2 residual_i^2.
    residuals = whitener @ moments.residuals[0]
    weights = share * whitener[:, :k] @ moments.estimates[0].operator[1 : 1 + k]
    noise = residuals**2 @ (weights**2).T
    excess *= shrinkage(excess**2 / (noise + 1e-100), _CLEAR)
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
        moments: ScoreMoments,
        events: Expansion,
        shares: Array,
        free: Index,
        weights: Array,
        ranges: Array,
    ) -> "Correction":
        """Return the correction of observed events; the parameters' `ranges` are variances."""
        psi, vague = scores(events, shares, free), np.diag(_VAGUE / ranges)
        score = psi @ weights  # S
        curvature = positive(moments.curvature)  # A
        total = moments.variance + moments.noise + _EXACT * curvature  # V + N
        ridge = np.diag(1e-10 * np.diag(total) + 1e-30)
        weighing = np.linalg.solve(total + ridge, moments.sensitivity).T  # H' (V + N)^-1
        sandwich = positive(weighing @ moments.sensitivity)  # J

        # In the basis of these eigenvectors A and J are diagonal, whatever the parameters' units.
        ratios, basis = eigh(curvature + vague, sandwich + vague)
        temperature, back = float(ratios.max()), np.linalg.inv(basis)
        quadratic = basis.T @ (sandwich - curvature / temperature) @ basis
        quadratic = back.T @ positive(quadratic, reflect=False) @ back  # K
        linear = weighing @ (score - moments.expected) - score / temperature  # lambda

        # The moments describe many events near one point. With few the posterior is wide and far
        # from normal, and no bias has added up, so the correction fades out.
        events_each = weights.sum() / len(score)
        strength = float(np.clip((events_each - 1) / (_MANY - 1), 0, 1))
        temperature, quadratic = temperature**strength, strength * quadratic

        # To first order, event i changes its log p by c_i = psi_i' delta. Least squares gives
        # delta = (sum_i w_i psi_i psi_i')^-1 sum_i w_i psi_i c_i. So delta is the change of the
        # parameters nearby, and is the same wherever else the densities are the same.
        sizes = np.abs(weights)
        centred = psi - (psi @ sizes / sizes.sum())[:, None]
        typical_event = moments.variance / weights.sum()  # so that a handful cannot make it wild
        gram = (centred * sizes) @ centred.T + typical_event + vague

        observed_curvature = -summed_hessian(events, shares, free, weights)
        return cls(
            temperature=temperature,
            linear=strength * linear,
            quadratic=quadratic,
            projector=np.linalg.solve(gram, centred * sizes),
            information=positive(observed_curvature) / temperature + quadratic,
            sandwich=sandwich,
            simulation=weighing @ moments.noise @ weighing.T,
            offsets=np.linalg.solve(sandwich + vague, weighing @ moments.effects),
        )

    def apply(self, changes: Array, weights: Array) -> Array:
        """Return the corrected log likelihood from each event's change in log p, (G, n) to (G,)."""
        delta = changes @ self.projector.T
        second_order = (delta @ self.quadratic * delta).sum(1) / 2
        return changes @ weights / self.temperature + delta @ self.linear - second_order
