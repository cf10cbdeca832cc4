"""Reasons to distrust a measurement, each with a remedy."""

from collections.abc import Iterator

import numpy as np

from ..._densities.posterior.posterior import Posterior
from ..._shared.inputs.parameters import Scales
from ..._shared.runtime.quoting import quote_range
from ..._shared.typing import Array, Index
from ..likelihood.counting.counts import Counts
from ..likelihood.density_term import DensityTerm
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.parameters import Space
from .optimisation import Maximum
from .posterior.integration import upper_ends

_EDGE = 1.0  # standard deviations between a peak and the end of the range, below which we complain
_REACH = 3.0  # errors within which a doubt concerns a measurement, or a signal is no signal
_DOUBTED = 10.0  # errors by which a result from too thin a simulation may be off
_VALLEY = 0.2  # of the peaks on both sides: a density this low parts them
_RIVAL = 0.02  # the share of the posterior below which a peak changes no interval that is quoted
_TOLERABLE = 0.25  # a bias, in errors, that raises the rate of a 5% test to 8%
_NEGATIVE = 0.03  # of a sample; the mirror of a normal peak's shift by half its width has 0.026
TINY = 1e-3  # a p-value


class BeyondSimulationError(ValueError):
    """The events point to where too little was simulated. A study counts these, and goes on."""


def check_dense_enough(fit: Maximum) -> None:
    """Refuse a peak at which the simulation is too thin, and name a range to simulate instead."""
    for term, places in fit.likelihood.too_thin:
        raise BeyondSimulationError(
            "The simulation is spread too widely to measure these events: the simulated ones "
            "nearest to the result differ too much from them, and from each other. Simulate "
            f"again with {_range_to_simulate(fit, term, places)}, or check that the events are "
            "like simulated ones."
        )


def _range_to_simulate(fit: Maximum, term: DensityTerm, places: Index) -> str:
    """Return a range about the peak, in words, for the parameters of a term at these `places`.

    It ends halfway to the simulated ends at the most, since a parameter such as a width is often
    degenerate there.
    """
    best, alphas = fit.peaks[0], places[: len(term.model.names)]
    errors = np.sqrt(np.diag(fit.likelihood.covariance(best)))[alphas]
    halfway = (term.model.simulated + best[alphas]) / 2
    lows, highs = np.clip(best[alphas] + np.outer([-_DOUBTED, _DOUBTED], errors), *halfway)
    return ", ".join(
        f"{name} from {quote_range(low, high)}"
        for name, low, high in zip(term.model.names, lows, highs, strict=True)
    )


def check_within_simulation(fit: Maximum) -> None:
    """Refuse a likelihood that peaks well outside the simulated range.

    The range's end would cut its tail into a narrow peak, far from the truth. One step of Newton's
    method from that end says where the likelihood itself peaks, and its curvature how sharply.
    """
    likelihood, space, best = fit.likelihood, fit.likelihood.space, fit.peaks[0]
    slopes = likelihood.gradient(best[None], np.zeros(len(best), bool))[0]  # without the priors'
    variances = np.diag(likelihood.covariance(best))
    for i, name in enumerate(space.alphas):
        simulated, error = _simulated_range(space, name), np.sqrt(variances[i])
        end, peak = simulated[int(slopes[i] > 0)], best[i] + variances[i] * slopes[i]
        is_cut = abs(best[i] - end) < _EDGE * error and not space.scales.period[i]
        if is_cut and (peak - end) * np.sign(slopes[i]) > _REACH * error:
            needed = peak + np.sign(slopes[i]) * _REACH * error
            wider = min(simulated[0], needed), max(simulated[1], needed)
            raise BeyondSimulationError(
                f"The events put {name} about {abs(peak - end) / error:.0f} errors beyond the "
                f"simulated range, {quote_range(*simulated)}, so it cannot be measured. Simulate "
                f"at least {quote_range(*wider)}, or check that the events are like simulated ones."
            )


def _simulated_range(space: Space, name: str) -> Array:
    """Return the ends of what every channel with a parameter has simulated of it."""
    ranges = [m.simulated[:, m.names.index(name)] for m in space.models if name in m.names]
    return np.array([np.max(ranges, axis=0)[0], np.min(ranges, axis=0)[1]])


def posterior_problems(
    fit: Maximum, joint: Posterior, estimates: Array, stds: Array
) -> Iterator[str]:
    """Yield what the posterior of alpha, mu and the free fractions shows."""
    space = fit.likelihood.space
    information = fit.likelihood.information(fit.peaks[:1])[0] - space.information
    if space.alphas and not any(_has_signal(space, joint, c) for c in range(len(space.models))):
        yield (
            f"There may be no signal: its share is within {_REACH:.0f} errors of zero. The "
            "result then rests on the priors and on fluctuations. Quote the whole posterior."
        )
    if _is_unbounded(fit, joint):
        yield (
            "The data do not bound mu, because the signal's yield may be next to nothing. "
            "Give signal_strength a prior, or keep the yield away from zero."
        )
    yield from yields_at_an_end(fit.likelihood, fit.peaks[0])
    for i, name in enumerate(space.alphas):
        simulated = _simulated_range(space, name)
        ends = np.array([space.low[i], space.high[i]])
        scale = space.scales.marginal(i)
        room, within = (_room(estimates[i], each, scale) for each in (simulated, ends))
        if information[i, i] <= 1e-6 * space.precisions[i]:
            yield (
                f"The simulation shows no clear dependence of these events on {name}, so the "
                "result is its prior. Simulate more events, or a wider range."
            )
        elif _has_rival_peak(joint.marginal(i)):
            yield (
                f"The posterior of {name} has several peaks, so the estimate and its error "
                "describe it badly. Look at posterior.hpd, or rule some out with a prior."
            )
        elif room < _EDGE * stds[i]:
            yield (
                f"The peak of {name} is at the edge of the simulated range, "
                f"{quote_range(*simulated)}, and holds only if the truth lies within that. "
                "Simulate a wider range."
            )
        elif within < _EDGE * stds[i]:
            yield (
                f"The peak of {name} is at the end of its prior or bounds, {quote_range(*ends)}, "
                "which sets its error. Widen that range."
            )


def yields_at_an_end(likelihood: JointLikelihood, best: Array) -> Iterator[str]:
    """Yield the free yields that the data push against an end of their flat prior, except zero."""
    space = likelihood.space
    if not (flat := {i: each for i, each in space.yields.items() if each.is_flat}):
        return
    slopes = likelihood.gradient(best[None], space.is_yield)[0]
    pushes = slopes / np.sqrt(np.diag(likelihood.information(best[None])[0]))  # in deviations
    for i, constraint in flat.items():
        if pushes[i] > _TOLERABLE or (pushes[i] < -_TOLERABLE and constraint.support[0] > 0):
            yield (
                f"The data push the yield {space.names[i]!r} against the end of its flat prior, "
                f"{quote_range(*constraint.support)}, so that end sets the result. Widen the "
                "prior, or give the yield a constraint such as scipy.stats.lognorm."
            )


def _room(value: float, ends: Array, scale: Scales) -> float:
    """Return the distance to the nearer end on the parameter's scale, in its units at the value."""
    distances = (scale.straight(np.array([value])) - scale.straight(ends)) * [1, -1]
    return float(distances.min() * (value if scale.log[0] else 1.0))


def _is_unbounded(fit: Maximum, joint: Posterior) -> bool:
    """Return whether the posterior of a free mu reaches far beyond its peak, to its table's end."""
    space, i = fit.likelihood.space, len(fit.likelihood.space.alphas)
    if space.measured == space.alphas or i in space.given:
        return False
    reach = joint.marginal(i).ppf(1 - TINY).item()
    return bool(reach > upper_ends(fit)[i] / 2 > 2 * fit.peaks[0, i])


def _has_signal(space: Space, joint: Posterior, c: int) -> bool:
    """Return whether a channel's signal is clearly above zero."""
    model, kept, fractions = space.models[c], np.flatnonzero(~space.is_profiled), space.fractions[c]
    places = space.places[c]
    sizes = places[(space.is_strength | space.is_fraction)[places]]
    if not len(sizes):
        return bool(model.names)
    at, mean = np.searchsorted(kept, sizes), space.medians.copy()
    mean[kept] = np.ravel(joint.mean())
    covariance = np.atleast_2d(joint.cov()[0])[np.ix_(at, at)]
    signal = model.shares(mean[None, fractions])[0, 0] if len(fractions) else mean[sizes[0]]
    return bool(signal > _REACH * np.sqrt(covariance.sum()))


def _has_rival_peak(marginal: Posterior) -> bool:
    quantiles = np.ravel(marginal.ppf(np.arange(_RIVAL / 2, 1, _RIVAL)))
    points = np.sort(np.r_[quantiles, (quantiles[1:] + quantiles[:-1]) / 2])
    heights = marginal.pdf_grid(points)[0]
    sides = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    return bool((heights < _VALLEY * np.minimum(*sides)).any())


def simulation_problems(fit: Maximum, estimates: Array, stds: Array) -> Iterator[str]:
    """Yield what is wrong with the simulation near the result."""
    likelihood, ends = fit.likelihood, np.tile(fit.peaks[0], (2, 1))
    ends[:, : len(estimates)] = estimates + np.outer([-_REACH, _REACH], stds)
    yield from (problem for channel in likelihood.channels for problem in channel.problems)
    for counts, _, _ in likelihood.terms_at(fit.peaks[0], Counts):
        counts.check_signal()
    yield from counting_problems(likelihood, fit.peaks[0])
    for term, _, places in likelihood.terms_at(fit.peaks[0], DensityTerm):
        model = term.model
        low, high = model.scale(ends[:, places[: len(model.names)]].clip(*model.simulated))
        for doubt in term.calibrated.doubts:
            if low[doubt.axis] < doubt.high and high[doubt.axis] > doubt.low:
                yield doubt.message(model.names, model.scale)
        if term.moments and term.moments.fails_closure:
            yield (
                "The closure test fails near this result: the densities' bias changes faster "
                "with the parameters than the simulation can follow, and the error allows for "
                f"that. Simulate more events with {_range_to_simulate(fit, term, places)}."
            )


def counting_problems(likelihood: JointLikelihood, best: Array) -> Iterator[str]:
    """Yield where the model of counts in cells does not suffice, and refuse a biased one."""
    space = likelihood.space
    score = np.zeros(len(space.names))
    for term, own, places in likelihood.terms_at(best, Counts):
        if term.cells is None:
            continue
        score[places] += term.spurious_score(own)
        shares, changes = term.histograms.shares, term.histograms.changes
        owners, sides = term.model.responses
        negative = (changes - shares).clip(0).sum(2) / shares.sum(1)
        for source in owners[(sides == 0) & (negative > _NEGATIVE).any(1)]:
            yield (
                f"{list(term.model.sources)[source]!r} changes a shape too much to be mirrored: "
                "its other side would have negative counts. Pass a pair of Variation, down and up."
            )
    covariance = likelihood.covariance(best)
    for i, name in enumerate(space.measured):
        if abs(bias := covariance[i] @ score / np.sqrt(covariance[i, i])) > _TOLERABLE:
            raise BeyondSimulationError(
                f"Several channels or patterns of missing values lean on too few simulated events, "
                f"which would bias {name} by {bias:.1f} errors. Simulate more, or merge them."
            )


def data_problems(
    outliers: Index, dropped: bool, share: float, p_value: float | None
) -> Iterator[str]:
    """Yield what the events show, given the simulation's `share` of the variance."""
    if count := len(outliers):
        rows = ", ".join(map(str, outliers[:10])) + (", ..." if count > 10 else "")
        fate = "were left out" if dropped else "may dominate the result"
        yield f"{count} event(s) are unlike any simulated (row {rows}) and {fate}. Check them."
    if share > 0.5:
        yield (
            f"The size of the training sample dominates the error ({share:.0%} of the variance). "
            "Simulate more events."
        )
    if p_value is not None and p_value < TINY:
        yield (
            f"The simulation does not describe these events (p = {p_value:.1g}), so the "
            "estimate may be biased. Compare them with plotting.FitDisplay."
        )
