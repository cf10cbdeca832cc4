"""The counts of a search as a HistFactory workspace, in pyhf's JSON format.

Each term of counts is a channel, and its cells are the bins. The modifiers are these:

    mu, and a yield with a flat prior       normfactor
    a source                                normsys for its rate, and histosys for its shape
    a source that moves events far          further parts of the sample, as `_morph` says
    a yield with any other prior            a nuisance t, as `_copies` and `_sample` say
    the simulation's noise                  shapesys or shapefactor, as `_channels` says
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._shared.inputs.priors import Prior
from ..._shared.typing import Array, Index
from ..inference.hypotheses import MU, Fits
from ..inference.searches import fit_at
from ..likelihood.channel import Observation
from ..likelihood.counting.constraints import Constraint
from ..likelihood.counting.counts import Counts
from ..likelihood.counting.filling.changes import Morph
from ..likelihood.counting.normsys import NormsysSum
from ..likelihood.counting.yields import SIGNAL, STRENGTH
from ..likelihood.parameters import Role, Space
from ..templates.responses import Rates, Responses

Json = dict[str, Any]

_REACH = 5.0  # pyhf's own bounds of a nuisance; they grow if our fit comes near them
_MARGIN = 2.0  # deviations between our fit and those bounds
_MU_REACH = 20.0  # errors of mu that its bounds leave above its best fit
_LEAST_MU_BOUND = 10.0  # pyhf's own, whose tests need mu = 1 within the bounds
_TOLERANCE = 0.02  # of copies of a sample that stand for its yield's prior, in deviations of that
# Of those that stand for moving events, in errors of the counts: within the margin about a fit, and
# for each squared deviation beyond. If no copies come within so many times that, it is refused.
_MORPH_TOLERANCE, _MORPH_GROWTH, _MORPH_REFUSED = 0.02, 0.2, 15
# The signal's noise over the Poisson variance, summed over the cells, that is worth a parameter in
# each. Less changes q by under a tenth, and a limit by under 1%.
_NOISY = 0.1
# The least share of a cell, and the least relative variance: pyhf is slow with a shapesys of zero.
_TRACE, _LEAST_SHAPESYS = 1e-12, 1e-4


class _Copy(NamedTuple):
    """A part of a yield over its median: a size, times a normsys with these logarithms."""

    size: float
    log_down: float = 0.0
    log_up: float = 0.0


class _Nuisance(NamedTuple):
    """How a yield follows its normal score t."""

    bounds: tuple[float, float]
    copies: list[_Copy]
    width: float | None  # over the median, if the prior is normal


def workspace_of(channels: Sequence[Observation]) -> Json:
    """Return the workspace of channels with yields, whose alpha is fixed."""
    for model in (channel.model for channel in channels):
        if (
            model.yields
            and isinstance(model.yields.strength, Prior)
            and STRENGTH not in model.fixed
        ):
            raise ValueError(
                "A workspace cannot hold the prior of signal_strength. The tests ignore it, so fit "
                "with signal_strength='free', or fix mu."
            )
    fits = fit_at(channels, {})
    for term in fits.terms:
        term.check_signal()
    space = fits.likelihood.space
    tested = STRENGTH in space.measured
    null = fits.at_mu(0.0)[0][0] if tested else fits.best[0]
    scores = space.scores(np.array([null, fits.best[0]]))
    reaches = np.maximum(np.abs(scores).max(0) + _MARGIN, _REACH)
    nuisances = {
        i: _nuisance(space.names[i], constraint, reaches[i])
        for i, constraint in space.constraints.items()
    }
    # A free yield's normfactor is one near its fitted value, since pyhf's minimiser needs numbers
    # of about that size.
    units = np.maximum(null, 1.0)
    # The signal's noise is weighed where it is largest, which is about the upper limit.
    loud = null.copy()
    if tested:
        loud[MU] = fits.best[0, MU] + 2 * fits.error_of_mu(null)
    points = np.array([null, loud, fits.best[0], *([fits.at_mu(loud[MU])[0][0]] if tested else [])])
    found: list[Json] = []
    observations = []
    for c, (term, _, places) in enumerate(fits.likelihood.terms_at(null), 1):
        morphs = [
            (morph, _morph(fits, points, c - 1, morph, reaches[places[term.place_of(morph)]]))
            for morph in term.histograms.morphs
        ]
        samples = [
            list(_sample(space, term, places, s, nuisances, units, morphs))
            for s in range(len(term.histograms.shares))
        ]
        noise = _noise(term, loud[places])
        for name, entries, counts in _channels(f"channel_{c}", samples, term.observed[0], noise):
            found.append({"name": name, "samples": entries})
            observations.append({"name": name, "data": counts.tolist()})
    used = {m["name"] for c in found for sample in c["samples"] for m in sample["modifiers"]}
    parameters = [
        p for p in _parameters(fits, null, nuisances, reaches, units) if p["name"] in used
    ]
    config = {"poi": STRENGTH if STRENGTH in used else "", "parameters": parameters}
    return {
        "channels": found,
        "observations": observations,
        "measurements": [{"name": "search", "config": config}],
        "version": "1.0.0",
    }


def _parameters(
    fits: Fits, null: Array, nuisances: dict[int, _Nuisance], reaches: Array, units: Array
) -> Iterator[Json]:
    """Yield the settings of each parameter."""
    space = fits.likelihood.space
    moving = {
        places[term.place_of(morph)]
        for term, _, places in fits.likelihood.terms_at(null)
        for morph in term.histograms.morphs
    }
    for i, row in enumerate(space.table):
        start, low, high = 0.0, -reaches[i], reaches[i]
        if row.fixed is not None:
            start, low, high = row.fixed, min(low, row.fixed), max(high, row.fixed)
        elif row.role is Role.STRENGTH:
            best, errors = fits.best[0, MU], [fits.error_of_mu(p) for p in (null, fits.best[0])]
            start, low = max(best, errors[0]), 0.0
            high = max(best + _MU_REACH * max(errors), _LEAST_MU_BOUND)
        elif i in nuisances:
            low, high = nuisances[i].bounds
        elif i in moving:  # pyhf climbs once, and must start on the side where the events lie
            start = fits.best[0, i]
        elif row.role is Role.YIELD:
            in_events = np.array([null[i], *space.yields[i].support]).clip(0)
            start, low, high = in_events / units[i]
        settings = {"inits": [float(start)], "bounds": [[float(low), float(high)]]}
        if row.fixed is None or row.role is not Role.YIELD:
            yield {"name": _label(space, i), **settings, "fixed": row.fixed is not None}


def _label(space: Space, i: int) -> str:
    """Return a parameter's name, with its value if other channels have it free or at another."""
    name = space.names[i]
    return (
        f"{name} = {space.low[i]:g}" if space.is_fixed[i] and space.names.count(name) > 1 else name
    )


def _sample(
    space: Space,
    term: Counts,
    places: Index,
    s: int,
    nuisances: dict[int, _Nuisance],
    units: Array,
    morphs: list[tuple[Morph, NormsysSum]],
) -> Iterator[Json]:
    """Yield sample s of a term, as one entry of a channel or as several that add up to it."""
    model, shares, changes = term.model, term.histograms.shares, term.histograms.changes
    assert model.yields is not None
    shares = np.maximum(shares, _TRACE)
    name = list(model.yields.given)[s]
    rows = {space.table[i].name: i for i in places.tolist()}
    total, common = model.yields.nominal(np.zeros((1, 0)))[0, s], []
    if name == SIGNAL and isinstance(model.yields.strength, float):
        total *= model.yields.strength
    elif name == SIGNAL:
        common.append(_modifier(_label(space, rows[STRENGTH]), "normfactor"))
    if not total and len(shares) > 1:
        return

    copies, width, i = [_Copy(1.0)], None, rows.get(name, -1)
    if i in nuisances:
        _, copies, width = nuisances[i]
    elif i in space.yields:
        total *= units[i] / space.yields[i].median
        common.append(_modifier(name, "normfactor"))
    elif name in model.fixed:
        total *= model.fixed[name]
    moved = {model.responses.owners[m.variation]: each for m, each in morphs if m.sample == s}
    # A histosys adds to the others, so it can stand for a normal prior only where it is alone.
    if width is not None and not changes[:, s].any() and not moved:
        down, up = (total * shares[s] * (1 + side * width) for side in (-1, 1))
        common.append(_modifier(name, "histosys", lo_data=down.tolist(), hi_data=up.tolist()))
        copies = [_Copy(1.0)]

    labels = [_label(space, rows[source]) for source in model.sources]
    log_rates = np.transpose(model.responses.ends(model.yields.log_rates[:, s]))
    shapes = np.stack(model.responses.ends(changes[:, s]), axis=1)
    # Each part has its shares, the log rates of all sources (M, 2), and their shapes (M, 2, C).
    parts = [(shares[s], log_rates, shapes)]
    for j, morph in moved.items():
        shapes[j] = morph.of_given
        for rates, sizes in zip(morph.log_rates, morph.sizes, strict=True):
            replaced = np.where(np.arange(len(labels))[:, None] == j, rates, log_rates)
            parts.append((sizes, replaced, 0 * shapes))
    for number, (copy, part) in enumerate(itertools.product(copies, parts), 1):
        size, modifiers = total * copy.size, list(common)
        if copy.log_down or copy.log_up:
            modifiers.append(_normsys(name, copy.log_down, copy.log_up))
        for label, rates, shape in zip(labels, *part[1:], strict=True):
            if np.any(rates):
                modifiers.append(_normsys(label, *rates))
            if np.any(shape):
                down, up = (size * (part[0] + shape)).tolist()
                modifiers.append(_modifier(label, "histosys", lo_data=down, hi_data=up))
        yield {
            "name": f"{name} (part {number})" if len(copies) * len(parts) > 1 else name,
            "data": (size * part[0]).tolist(),
            "modifiers": modifiers,
        }


def _modifier(name: str, kind: str, **data: Any) -> Json:
    return {"name": name, "type": kind, "data": data or None}


def _normsys(name: str, log_down: float, log_up: float) -> Json:
    return _modifier(name, "normsys", lo=float(np.exp(log_down)), hi=float(np.exp(log_up)))


def _noise(term: Counts, loud: Array) -> tuple[Array, Array, Array]:
    """Return the relative errors (C,) of the signal, the background, and both together.

    The first and the last are zero if they are negligible at a point.
    """
    shares, (tau_s, tau_b) = term.histograms.shares, term.relative_noise
    (yields,) = term.model.yields_at(loud[None])
    excess = (tau_s * (yields[0] * shares[0]) ** 2 / (yields @ shares + _TRACE)).sum()
    of_signal = np.sqrt(np.maximum(tau_s, _LEAST_SHAPESYS)) * (excess > _NOISY)
    tau_o = term.noise_of_other_samples
    of_both = np.sqrt(np.maximum(tau_o, _LEAST_SHAPESYS)) * (tau_o @ (yields @ shares) > _NOISY)
    return of_signal, np.sqrt(tau_b), of_both


def _channels(
    name: str, samples: list[list[Json]], observed: Array, noise: tuple[Array, Array, Array]
) -> list[tuple[str, list[Json], Array]]:
    """Return a channel's name, entries and counts, once its samples have their relative errors.

    We have one factor with a Poisson constraint for each cell. pyhf's staterror has a normal one,
    which gives more significance where simulated events are few. Its shapesys has ours, but cannot
    be shared by several entries. Those share a shapefactor instead, and a further channel measures
    it, whose counts are the effective numbers of simulated events.
    """
    signal, backgrounds = samples[0], [entry for sample in samples[1:] for entry in sample]
    of_signal, of_background, of_both = noise
    further = []
    for entries, errors, kind in (
        (signal, of_signal, SIGNAL),
        (backgrounds, of_background, "background"),
        ([*signal, *backgrounds], of_both, "variations"),
    ):
        label = f"{name}_simulated_{kind}"
        if len(entries) == 1 and errors.any() and errors is not of_both:
            data = (errors * entries[0]["data"]).tolist()
            entries[0]["modifiers"].append({"name": label, "type": "shapesys", "data": data})
        elif entries and errors.any():
            factor, sizes = _modifier(label, "shapefactor"), np.where(errors, errors, 1) ** -2.0
            for entry in entries:
                entry["modifiers"].append(factor)
            measured = {"name": kind, "data": sizes.tolist(), "modifiers": [factor]}
            further.append((label, [measured], sizes))
    return [(name, [*signal, *backgrounds], observed), *further]


def _nuisance(name: str, constraint: Constraint, reach: float) -> _Nuisance:
    """Return how a yield follows t within so many deviations, as far as it stays above zero."""
    scores = np.linspace(-reach, reach, 201)
    tails, distribution = ndtr(-np.abs(scores)), constraint.distribution
    factors = np.where(scores < 0, distribution.ppf(tails), distribution.isf(tails))
    factors = factors / constraint.median
    width = float(constraint.quantiles[2] / constraint.median - 1)
    kept = np.isfinite(factors) & (factors > _TOLERANCE * min(width, 1) / 2)
    scores, factors = scores[kept], factors[kept]
    bounds, log_up = (float(scores[0]), float(scores[-1])), float(np.log1p(width))
    if np.allclose(np.log(factors), log_up * scores):
        return _Nuisance((-reach, reach), [_Copy(1.0, -log_up, log_up)], None)
    if (copies := _copies(scores, factors)) is None:
        raise ValueError(
            f"A workspace cannot hold the prior of the yield {name!r}, which is too irregular for "
            "HistFactory's modifiers. Give it a smooth one, such as scipy.stats.lognorm, or fix it."
        )
    return _Nuisance(bounds, copies, width if np.allclose(factors, 1 + width * scores) else None)


def _copies(scores: Array, factors: Array) -> list[_Copy] | None:
    """Return copies of a sample whose sum follows these factors of t, or None if none do."""
    slopes = np.gradient(factors, scores)
    # Where the yield hardly moves with t any more, its error is judged by the prior's own width.
    allowed = _TOLERANCE * np.maximum(slopes, np.interp(0, scores, slopes) / 2)
    found = NormsysSum.fit(scores, factors[:, None], allowed, np.zeros((len(scores), 0)))
    return list(map(_Copy, found.sizes[:, 0], *found.log_rates.T)) if found.error <= 1 else None


def _morph(fits: Fits, points: Array, c: int, morph: Morph, reach: float) -> NormsysSum:
    """Return a morph of term c, times its source's rate, as a histosys and some normsys.

    The sum must be good where the fits at some `points` (F, p) leave the nuisance. Further away the
    likelihood falls, so the error may grow.
    """
    term, places = fits.terms[c], fits.likelihood.places[c]
    assert term.model.yields is not None
    i, source = places[term.place_of(morph)], term.model.responses.owners[morph.variation]
    t = np.linspace(-reach, reach, 201)
    widths = np.sqrt([[fits.likelihood.covariance(point)[i, i]] for point in points])
    distances = np.abs(t - points[:, i, None]) / (widths + 1e-3)
    in_errors = _MORPH_TOLERANCE + _MORPH_GROWTH * (distances - _MARGIN).clip(0) ** 2
    counts = term.model.yields_at(points[:, places])[:, morph.sample, None]
    allowed = (in_errors / (counts + _TRACE)).min(0)

    ends = term.model.responses.ends(term.model.yields.log_rates[:, morph.sample])
    rate = np.exp(
        Rates.of(*np.array(ends)[:, None, [source], None]).log_factors(t[:, None])[0][:, 0]
    )
    errors = np.sqrt(term.variance(term.locate(points[:, places])).max(0))
    histosys = rate * Responses.of([2]).strengths(t[:, None])
    found = NormsysSum.fit(t, rate * morph.change(t) / errors, allowed, histosys)
    if found.error > _MORPH_REFUSED:
        raise ValueError(
            f"A workspace cannot hold the source {fits.likelihood.space.names[i]!r}, which moves a "
            "peak too far for HistFactory's modifiers. Fix it, or give its events smaller moves."
        )
    return found._replace(of_given=found.of_given * errors, sizes=found.sizes * errors)
