"""Significances and upper limits of observed channels, with the checks that they need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._shared.runtime.parallel import Runner
from ..._shared.typing import Array
from ..._shared.warnings import warn
from ..likelihood.channel import Observation
from ..likelihood.counting.counts import Counts
from ..likelihood.counting.yields import STRENGTH
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.model import ChannelModel
from ..likelihood.parameters import Space
from .elsewhere import (
    Influences,
    allowing_for_moves,
    correlations_of,
    global_significance,
    scan_points,
)
from .hypotheses import BANDS, MU, Fits, LoneCount, asymptotic_cls, crossings
from .problems import TINY, counting_problems, data_problems, yields_at_an_end
from .toys import Toys
from .uncertainties import p_value, variance_shares

# The fewest events, signal included, that an asymptotic test may rest on. The formulae take a count
# for continuous. That overstates a significance by 1 / (3 sqrt(n)), or 0.07 at 25 events. It
# leaves a limit half an event too low, or 4% at 40. A signal that is spread over several cells has
# counts of unequal weights, and their sum has no such steps.
_FEWEST_FOR_SIGNIFICANCE, _FEWEST_FOR_LIMIT, _FEWEST_IN_CELLS = 25, 40, 8
_SPREAD = 0.15  # of those weights, which blurs the sum of eight events by 0.4 of a step
# Of each hypothesis. They give a limit to about 2%, and a significance to 0.03, in any tail.
_DEFAULT_TOYS = 2000
# How near to its goal log CLs must be known. The cubic between the values then errs by under 0.1%
# in the limit, or for toys by 1%. Their curves have steps, so a relative gap also ends a search.
_NEAR, _NEAR_FOR_TOYS, _NARROWEST = 0.03, 0.2, 0.02
_REACH_OF_TOYS = 4.0  # times the formulae's highest limit, which toys exceed by under a half
_COSTLY = 1.0  # a signal that the simulation may fake, over the rest of the error of mu
_NO_SIGNAL = 0.01  # in errors: a mu that a fit cannot tell from zero


class Calculation(NamedTuple):
    """How the distribution of a test statistic was found."""

    method: str  # "asymptotic", "exact" or "toys"
    n_toys: int = 0


ASYMPTOTIC, EXACT = Calculation("asymptotic"), Calculation("exact")


def counts_at(channels: Sequence[Observation], at: Mapping[str, float]) -> JointLikelihood:
    """Return the likelihood of the counts in the cells for one value of alpha."""
    held = []
    for channel in channels:
        free = [name for name in channel.model.names if name not in channel.model.fixed]
        channel = channel.fixing({name: at[name] for name in free})
        assert channel.model.yields is not None
        model = replace(channel.model, yields=channel.model.yields.without_prior_of_mu())
        held.append(replace(channel, model=model))
    # Without the channels' simulations it is small enough to send to workers.
    return replace(JointLikelihood.of(held), channels=())


def fit_at(channels: Sequence[Observation], at: Mapping[str, float]) -> Fits:
    """Return their fit. The simulation's noise is that of the samples as a first fit mixes them."""
    fits = Fits.of(counts_at(channels, at))
    if not any(term.is_mixed for term in fits.terms):
        return fits
    return fits.corrected()


def significance(
    channels: Sequence[Observation], n_toys: int | None, seed: int
) -> tuple[float, Calculation]:
    """Return that of the largest excess, allowing for the free parameters of alpha.

    Asymptotically the local significance is sqrt(q0), by equation 52 of Cowan and others. For
    Asimov data that is near the median even of few events, as they show below their equation 97.
    """
    _repeat_problems(channels)
    scan = _with_signal([fit_at(channels, point) for point in scan_points(channels)])
    if any(len(term.histograms.shares) == 1 for fits in scan for term in _signal_terms(fits)):
        raise ValueError(
            "In a channel without any background, one event is a discovery. Add one to its yields."
        )
    nulls, q0 = map(np.concatenate, zip(*(fits.at_mu(0.0) for fits in scan), strict=True))
    highest = q0.argmax()
    fits, null = scan[highest], nulls[highest]
    _check_fit(channels, fits, null)
    mu = max(fits.best[0, 0], fits.error_of_mu(null))
    # A scan has its own allowance for the places to which a source would move the signal.
    may_allow = n_toys is None and len(scan) == 1
    if n_toys is None and any(map(_is_expected, channels)):
        n_toys = 0
    calculation = _calculation(fits, null, mu, n_toys, _FEWEST_FOR_SIGNIFICANCE)
    if calculation == ASYMPTOTIC:
        local = float(np.sqrt(q0[highest]))
        local = allowing_for_moves(local, fits.likelihood, null) if may_allow else local
    elif n_toys is None and not fits.best[0, 0]:  # q0 is zero, and no toy can have less
        local, calculation = 0.0, EXACT
    elif calculation == EXACT and (count := LoneCount.of(fits)):
        local = count.significance()
    else:
        local = Toys(fits, calculation.n_toys, seed, _runner(channels)).significance()
    if len(scan) == 1:
        return local, calculation
    influences = [Influences.of(f.likelihood, null) for f, null in zip(scan, nulls, strict=True)]
    return global_significance(local, correlations_of(influences)), calculation


def upper_limits(
    channels: Sequence[Observation], level: float, n_toys: int | None, seed: int
) -> tuple[Array, Calculation]:
    """Return the observed limit on mu, then the five that the fitted background leads to expect."""
    _repeat_problems(channels)
    (observed,) = _with_signal([fit_at(channels, {})])
    for term in observed.terms:
        term.check_signal()
    null = observed.at_mu(0.0)[0][0]
    _check_fit(channels, observed, null)
    error = observed.error_of_mu(null)
    # If the measurement is normal, the expected limits lie between one and five errors, and the
    # observed one about two errors above the best value.
    guesses = np.r_[error * (BANDS + 3), observed.best[0, 0] + 2 * error]
    curves = partial(asymptotic_cls, observed, observed.asimov(null))
    limits = crossings(curves, guesses, level, _NEAR, 1e-9)
    finite = limits[np.isfinite(limits)]
    mu = float(min(np.median(limits[1:]), finite.max()))
    calculation = _calculation(observed, null, mu, n_toys, _FEWEST_FOR_LIMIT)
    if calculation == ASYMPTOTIC:
        return limits, calculation
    if calculation == EXACT and (count := LoneCount.of(observed)):
        limits = count.limits(level)
    else:
        toys = Toys(observed, calculation.n_toys, seed, _runner(channels))
        # Toys give higher limits than the formulae, and one guess above those saves a doubling.
        guesses = np.r_[finite, 1.2 * finite.max()]
        limits = crossings(toys.log_cls, guesses, level, _NEAR_FOR_TOYS, _NARROWEST, _REACH_OF_TOYS)
        limits[1:].sort()  # bands that fall on one count differ only by the toys' noise
    if all(map(_is_expected, channels)) and observed.best[0, 0] < _NO_SIGNAL * error:
        limits[0] = np.median(limits[1:])  # the mean of few events is not their median
    return limits, calculation


def _calculation(
    fits: Fits, null: Array, mu: float, n_toys: int | None, fewest: int
) -> Calculation:
    """Return the user's choice, or else the cheapest that holds for a test of mu against zero.

    The formulae need the `fewest` events if any are only counted, or all weigh alike.
    """
    if n_toys is not None:
        return Calculation("toys", n_toys) if n_toys else ASYMPTOTIC
    in_cells = all(term.observed.shape[1] > 1 for term in _signal_terms(fits))
    is_spread = in_cells and fits.spread_of_weights(null, mu) > _SPREAD
    if fits.effective_events(null, mu) >= (_FEWEST_IN_CELLS if is_spread else fewest):
        return ASYMPTOTIC
    return EXACT if LoneCount.of(fits) else Calculation("toys", _DEFAULT_TOYS)


def _is_expected(channel: Observation) -> bool:
    return channel.events.truth is not None


def spurious_signal_problems(model: ChannelModel) -> tuple[str, ...]:
    """Test a model on its own simulated background: how much signal could that fake?

    Its noise and what each source leaves over are both in the error of mu. This only says where
    they cost much sensitivity. A scan is tested in its middle here, and at any point when asked.
    """
    if model.yields is None or not model.some_yields[:, 0].all() or model.calibrated is None:
        return ()
    if any(constraint.is_flat for constraint in model.yields.constraints.values()):
        return ()  # only the data can tell how large a free yield is, so the test waits for them
    free = replace(model, yields=replace(model.yields, strength=None))
    space = Space([free])
    theta = np.where(np.array(space.names) == STRENGTH, 0, space.medians)
    channel = Observation.expected(free, theta[space.places[0]], None)
    fits = fit_at([channel], dict(zip(model.names, theta, strict=False)))
    (term,) = fits.terms
    spurious = dict(zip(model.sources, term.cells.spurious, strict=True)) if term.cells else {}
    found = [
        f"The simulated background, moved by {name!r}, fakes a signal of {size:.1f} errors, which "
        "has been added to the error of mu. Simulate more background events."
        for name, size in spurious.items()
        if size > _COSTLY
    ]
    noise = variance_shares(fits.likelihood, fits.best[0])["simulation"][0]
    if noise > _COSTLY**2 / (1 + _COSTLY**2) and not found:
        found.append(
            f"Without signal, the noise of the simulated background is {noise:.0%} of the variance "
            "of mu. It is allowed for, and limits the sensitivity. Simulate more background events."
        )
    return tuple(found)


def _signal_terms(fits: Fits) -> list[Counts]:
    """Return the terms with any signal that mu multiplies."""
    each = zip(fits.terms, fits.likelihood.places, strict=True)
    return [term for term, places in each if MU in places and term.model.some_yields[0, 0]]


def _with_signal(scan: list[Fits]) -> list[Fits]:
    if not (found := [fits for fits in scan if _signal_terms(fits)]):
        raise ValueError("No signal is expected here. Add a channel whose signal has a yield.")
    return found


def _runner(channels: Sequence[Observation]) -> Runner:
    return next(c.model.yields.runner for c in channels if c.model.yields)


def _check_fit(channels: Sequence[Observation], fits: Fits, null: Array) -> None:
    """Refuse a fit that the end of a flat prior holds, with the signal or without.

    Warn if the counts fit neither here nor with a signal at any other value of alpha.
    """
    for point in (null, fits.best[0]):
        for problem in yields_at_an_end(fits.likelihood, point):
            raise ValueError(problem)
    for problem in counting_problems(fits.likelihood, fits.best[0]):
        warn(problem)

    def misfits(each: Fits) -> bool:
        chance = p_value(each.likelihood, each.best[0])
        return chance is not None and chance < TINY

    anywhere = [replace(c, model=_with_free_alpha(c.model)) for c in channels]
    if not misfits(fits):
        return
    if all(misfits(fit_at(anywhere, at)) for at in scan_points(anywhere, must_resolve=False)):
        warn(
            "The simulation does not describe these events, with or without a signal "
            f"(p < {TINY}), so an excess or a limit may be false. Check the yields, give the "
            "uncertain ones a prior, and compare with plotting.FitDisplay."
        )


def _with_free_alpha(model: ChannelModel) -> ChannelModel:
    return replace(model, fixed={k: v for k, v in model.fixed.items() if k not in model.names})


def _repeat_problems(channels: Sequence[Observation]) -> None:
    """Warn of what a measurement would name, since a number cannot."""
    for channel in channels:
        outliers = data_problems(channel.outliers, True, 0, None)
        for problem in (*channel.patterns.problems, *outliers):
            warn(problem)
