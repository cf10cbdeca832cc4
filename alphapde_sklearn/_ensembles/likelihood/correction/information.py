"""Check the information that the regression finds against that of the observed events.

Under a wide prior, one event may say a thousand times more in one corner of a window than in
another, as it does where a width tends to zero. No parabola follows that. The regression is then
led by the most informative events, and overstates the information at the point. The variance of the
observed scores measures the same information at the point itself, with no regression.

The observed variance can also be low by chance, or because the events are not from the simulator.
So it counts only as far as it is beyond its noise, and as far as the window is uneven enough to
explain it. The information is then cut to what the events confirm. In a very uneven window the
regression of the bias fails too, which no wider error covers. It takes a narrower window.

The regression can also understate the information, as it does where only rare events say anything.
Narrow windows hold too few of those to contradict a wide one, but the observed events do.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...._shared.typing import Array
from .asimov import log_information, positive

_NORMAL_KURTOSIS = 3.0  # the least that is assumed, since few events understate their own
# Events count as this many times fewer. A variance of 10 normal ones then passes down to 0.3 of its
# value, and of 1,000 down to 0.91, which is two standard deviations.
_CAUTION = 2.0
# A parabola follows an information whose logarithm has a standard deviation of up to the first of
# these. Beyond that, the log information may be overstated by the second times the excess.
_FOLLOWED, _REACH = 0.5, 4.0
# A window is too uneven from this standard deviation of the log information on, unless the events
# show at least this share of the information. The narrowest windows of the benchmarks with exact
# answers pass, and those of wide priors whose results are many errors off do not.
_TOO_UNEVEN, _LEAST_SHOWN = 1.0, 0.5
_MOST_SHOWN = 1 / _LEAST_SHOWN  # times the claimed information; more asks for a narrower window


class ObservedScores(NamedTuple):
    """The scores of the observed events in u."""

    values: Array  # (k, m)
    weights: Array  # (m,), which add up to one
    size: float  # the effective number of events
    signal_size: float  # the same of the signal alone, since only that says anything of u


class Confirmation(NamedTuple):
    """What the observed events make of the information V that the regression claims."""

    cut: Array  # (k, k): the information that stands is cut V cut'
    too_uneven: bool  # whether the window cannot stand for this point at all
    understates: bool  # whether the events show clearly more information than it claims


def confirm_information(
    claimed: Array, vague: Array, observed: ObservedScores, simulated: Array, terms: Array
) -> Confirmation:
    """Compare the information in u that the regression claims with that of the observed events.

    `claimed` is V of one event (k, k), and a `vague` information is too small to matter. The events
    of the window have the scores `simulated` (k, m), and the regression's `terms` (T, m).
    """
    centred = observed.values - (observed.values @ observed.weights)[:, None]
    variance = positive((centred * observed.weights) @ centred.T)
    # Along each of these directions the claimed information is one, and the observed one its ratio.
    ratios, directions = eigh(variance + vague, claimed + vague)
    by_chance = _least_by_chance(directions.T @ centred, observed)
    beyond_chance = ratios / np.maximum(by_chance, ratios)
    unevenness = _unevenness(directions.T @ simulated, terms)
    # The share of the claimed information that is kept. The second term is empirical: it keeps
    # all of it where the window is even enough for the regression, and falls smoothly from there.
    shares = np.maximum(beyond_chance, np.exp(-_REACH * (unevenness - _FOLLOWED).clip(0)))
    cut = np.linalg.solve(directions.T, np.sqrt(shares)[:, None] * directions.T)
    most_uneven = max(unevenness.max(), _unevenness(simulated, terms).max())
    too_uneven = shares.min() < _LEAST_SHOWN and most_uneven > _TOO_UNEVEN
    # Chance can raise a variance by about as much as it can lower it, so that much is taken off.
    understates = (ratios * by_chance).max() > _MOST_SHOWN
    return Confirmation(cut, bool(too_uneven), bool(understates))


def _least_by_chance(scores: Array, observed: ObservedScores) -> Array:
    """Return the share of its true value to which chance can lower each variance of scores (k, m).

    The least eigenvalue of the covariance of k standard normals, from n events, is seldom below
    (1 - sqrt(k / n))^2 (Marchenko and Pastur 1967). With too few events that is zero, and nothing
    can be told; no bias has added up over so few either.
    """
    sizes = np.abs(observed.weights) / np.abs(observed.weights).sum()
    kurtosis = scores**4 @ sizes / ((scores**2 @ sizes) ** 2 + 1e-300)
    # A variance from n events is as noisy as one from 2 n / (kurtosis - 1) normal ones.
    n = 2 * observed.size / (np.maximum(kurtosis, _NORMAL_KURTOSIS) - 1)
    n = np.minimum(n, observed.signal_size) / _CAUTION
    return (1 - np.sqrt(len(scores) / (n + 1e-300))).clip(0) ** 2


def _unevenness(scores: Array, terms: Array) -> Array:
    """Return the standard deviation of the log information across a window, for scores (k, m).

    That is the part of log score^2 that a regression on the terms (T, m) of u explains.
    """
    logs = log_information(scores)
    coefficients = np.linalg.lstsq(terms @ terms.T, terms @ logs.T, rcond=None)[0]
    return (coefficients.T @ terms).std(1)
