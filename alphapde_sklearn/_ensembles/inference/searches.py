"""Significances and upper limits of observed channels, with the checks that they need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..._shared.runtime.parallel import Runner
from ..._shared.typing import Array
from ..._shared.warnings import warn
from ..likelihood.channel import Observation
from ..likelihood.counting.counts import Counts
from ..likelihood.counting.yields import STRENGTH
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.model import ChannelModel
from ..likelihood.parameters import Space
from .elsewhere import global_significance, influences, scan_points
from .hypotheses import BANDS, Fits, asymptotic_cls, crossings
from .problems import TINY, counting_problems, data_problems
from .toys import toy_cls, toy_p_value
from .uncertainties import p_value, variance_shares

# Events that a test rests on, with its signal. With fewer, an asymptotic limit is over 10% too low.
_FEWEST_EVENTS = 7.5
# How far log CLs may fall between two values of mu. A straight line then errs by 0.1% in the limit,
# or for toys by 1%. Their curves have steps, so halving also ends at that relative width.
_FALL, _FALL_OF_TOYS, _NARROWEST = 0.3, 1.0, 0.02


def fit_at(channels: Sequence[Observation], at: Mapping[str, float]) -> Fits:
    """Return the fit of the counts in the cells for one value of alpha."""
    # Without the channels' simulations it is small enough to send to workers.
    return Fits.of(replace(JointLikelihood.of(channels, at), channels=()))


def significance(
    channels: Sequence[Observation], at: Mapping[str, float], n_toys: int, seed: int
) -> float:
    """Return that of the largest excess, allowing for the parameters that `at` leaves open."""
    _repeat_problems(channels)
    scan = _with_signal([fit_at(channels, point) for point in scan_points(channels, at)])
    backgrounds = [term.model.fractions for fits in scan for term in _signal_terms(fits)]
    if not all(backgrounds):
        raise ValueError(
            "In a channel without any background, one event is a discovery. Add one to its yields."
        )
    nulls, q0 = map(np.concatenate, zip(*(fits.at_mu(0.0) for fits in scan), strict=True))
    best = q0.argmax()
    _check_fit(channels, scan[best])
    if n_toys:
        local = max(-ndtri(toy_p_value(scan[best], n_toys, seed, _runner(channels))), 0.0)
    else:
        local = np.sqrt(q0[best])
        mu = max(scan[best].best[0, 0], scan[best].error_of_mu(nulls[best]))
        _check_asymptotic(scan[best], nulls[best], mu)
    if len(scan) == 1:
        return float(local)
    vectors = np.array(
        [influences(f.likelihood, null) for f, null in zip(scan, nulls, strict=True)]
    )
    return global_significance(local, (vectors @ vectors.T).astype(float))


def upper_limits(
    channels: Sequence[Observation], at: Mapping[str, float], level: float, n_toys: int, seed: int
) -> Array:
    """Return the observed limit on mu, then the five that the fitted background leads to expect."""
    _repeat_problems(channels)
    (observed,) = _with_signal([fit_at(channels, at)])
    _check_fit(channels, observed)
    null = observed.at_mu(0.0)[0][0]
    error = observed.error_of_mu(null)
    # A normal measurement has its limits about two errors above its value, or above zero.
    guesses = np.r_[error * (BANDS + 3), observed.best[0, 0] + 2 * error]
    curves = partial(asymptotic_cls, observed, observed.asimov(null))
    limits = crossings(curves, guesses, level, _FALL, 1e-9)
    finite = limits[np.isfinite(limits)]
    if not n_toys:
        _check_asymptotic(observed, null, float(min(np.median(limits[1:]), finite.max())))
        return limits
    curves = partial(toy_cls, observed, n_toys, seed, _runner(channels))
    guesses = np.r_[finite, 1.2 * finite.max()]  # toys give higher limits; this saves a doubling
    return crossings(curves, guesses, level, _FALL_OF_TOYS, _NARROWEST)


def background_only_problems(model: ChannelModel) -> tuple[str, ...]:
    """Test a model on its own simulated background: how much signal could its noise fake?"""
    if model.yields is None or not model.some_yields[:, 0].all() or model.calibrated is None:
        return ()
    free = replace(model, yields=replace(model.yields, strength=None))
    space = Space([free])
    theta = np.where(np.array(space.names) == STRENGTH, 0, space.medians)
    channel = Observation.expected(free, theta[space.places[0]], None)
    fits = fit_at([channel], dict(zip(model.names, theta, strict=False)))
    noise = variance_shares(fits.likelihood, fits.best[0])["simulation"][0]
    if noise <= 0.5:
        return ()
    return (
        f"Without signal, the noise of the simulated background is {noise:.0%} of the variance of "
        "mu. It is allowed for, and limits the sensitivity. Simulate more background events.",
    )


def _signal_terms(fits: Fits) -> list[Counts]:
    """Return the terms with any signal that mu multiplies."""
    return [term for term in fits.terms if term.has_strength and term.model.some_yields[0, 0]]


def _with_signal(scan: list[Fits]) -> list[Fits]:
    if not (found := [fits for fits in scan if _signal_terms(fits)]):
        raise ValueError("No signal is expected here. Add a channel whose signal has a yield.")
    return found


def _runner(channels: Sequence[Observation]) -> Runner:
    return next(c.model.yields.runner for c in channels if c.model.yields)


def _check_asymptotic(fits: Fits, null: Array, mu: float) -> None:
    if (count := fits.effective_events(null, mu)) < _FEWEST_EVENTS:
        warn(
            f"The test rests on about {count:.0f} events, which is too few for the asymptotic "
            "formulae: a limit comes out too low, and a significance too high. Pass n_toys."
        )


def _check_fit(channels: Sequence[Observation], fits: Fits) -> None:
    """Warn if the counts fit neither here nor with a signal at any other value of alpha."""
    for problem in counting_problems(fits.likelihood, fits.best[0]):
        warn(problem)

    def misfits(each: Fits) -> bool:
        chance = p_value(each.likelihood, each.best[0])
        return chance is not None and chance < TINY

    if misfits(fits) and all(misfits(fit_at(channels, at)) for at in scan_points(channels, {})):
        warn(
            "The simulation does not describe these events, with or without a signal "
            f"(p < {TINY}), so an excess or a limit may be false. Check the yields, give the "
            "uncertain ones a prior, and compare with plotting.FitDisplay."
        )


def _repeat_problems(channels: Sequence[Observation]) -> None:
    """Warn of what a measurement would name, since a number cannot."""
    for channel in channels:
        outliers = data_problems(channel.outliers, True, 0, None)
        for problem in (*channel.patterns.problems, *outliers):
            warn(problem)
