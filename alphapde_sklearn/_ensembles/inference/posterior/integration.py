"""The posterior of alpha, mu and the free fractions.

Sources and yields are profiled, which for a normal posterior is the same as integrating over them.
One or two dimensions get a table, and more draws.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ...._densities.posterior.bounds.mapping import Mapping
from ...._densities.posterior.tables.knots import prior_knots
from ...._densities.posterior.tables.sources import TableSource
from ...._densities.posterior.tables.table import Table
from ...._densities.posterior.tables.tabulate import TooRoughError, tabulate
from ...._densities.sums.grid import grid_points
from ...._shared.inputs.priors import Prior
from ...._shared.statistics import effective_size
from ...._shared.typing import Array
from ..optimisation import Maximum
from .boxed_mixture import MixtureSource
from .nuisances import SmoothProfile, profiled_log_density

_MOST_TABULATED = 2  # dimensions; a table of three takes ten times as long as draws
_FIRST_KNOTS = 9  # beside the peaks that the search has found; the table adds what it needs
_KNOTS_PER_DECADE = 2  # more, on a logarithmic scale; a cubic cannot follow across much less
# Events times points in a table, which take a second or two; and the fewest and most points.
_TABLE_EVALUATIONS, _TABLE_POINTS = 20_000_000, (6000, 200_000)
_PROFILING = 8  # evaluations that it takes to profile the sources at one point
_SOURCES_COST = 100  # events that take as long as the sources' own algebra
_EMPTY = -60.0  # a log density below the peak, whose mass is nothing beside that of any peak
_DRAWS = 2048, 32_768  # in a round: the fewest give errors to 1%, the most serve single events
_EVALUATIONS = 1_000_000  # events times draws in a round, which takes a few tenths of a second
_TEMPERED = 0.2  # the effective share of the draws that a round keeps, to fit the next mixture to
_ENOUGH = 0.6  # the effective share at which a further round would gain little
_MOST_ROUNDS, _FINAL_ROUNDS = 30, 3  # in all, and with the whole likelihood
_DEFENSIVE, _WIDER = 0.1, 1.3  # a proposal's share of wide draws, and their width over the others'
_FEWEST_EFFECTIVE = 200  # draws; with fewer an error is uncertain by over 5%
_REACH = 12.0  # deviations; with no event observed, the posterior has then fallen by 18 decades
_LEAST_YIELD = 1e-3  # of its mean; where a signal vanishes, a flat prior of mu would never end

Joint = TableSource | MixtureSource


def integrate(fit: Maximum) -> tuple[Joint, tuple[str, ...]]:
    """Return the joint posterior, and any doubt about it."""
    log_density = partial(profiled_log_density, fit, smooth=SmoothProfile.of(fit))
    if (~fit.likelihood.space.is_profiled).sum() <= _MOST_TABULATED:
        with suppress(TooRoughError):
            return TableSource(_tabulated(fit, log_density)), ()
    return _sampled(fit, log_density)


def _cost(fit: Maximum) -> int:
    """Return the work of one point, in evaluations of one event."""
    channels, profiled = fit.likelihood.channels, fit.likelihood.space.is_profiled.any()
    n_events = sum(len(c.events.X) if c.model.names else _SOURCES_COST for c in channels)
    return _PROFILING * (n_events + _SOURCES_COST) if profiled else max(n_events, 1)


def upper_ends(fit: Maximum) -> Array:
    """Return the upper limits. A free mu ends where its signal alone is far too much."""
    space, ends = fit.likelihood.space, fit.likelihood.space.high.copy()
    if np.isinf(ends[(k := len(space.alphas)) : len(space.measured)]).any():
        n_events = sum(c.n_events for c in fit.likelihood.channels if c.model.yields)
        least = sum(model.some_yields[:, 0].min() for model in space.models if model.yields)
        signal = max(least, _LEAST_YIELD * space.signal_and_background[0])
        error = np.sqrt(fit.likelihood.covariance(fit.peaks[0])[k, k])
        ends[k] = max(
            (n_events + _REACH * np.sqrt(n_events + _REACH)) / signal,
            fit.peaks[0, k] + _REACH * error,
        )
    return ends


def _tabulated(fit: Maximum, log_density: Callable[[Array], Array]) -> Table:
    points_left = np.clip(_TABLE_EVALUATIONS / _cost(fit), *_TABLE_POINTS)

    def on_axes(axes: list[Array]) -> Array:
        nonlocal points_left
        if (points_left := points_left - math.prod(map(len, axes))) < 0:
            raise TooRoughError
        points = grid_points(axes)
        values = log_density(points)
        # Following the structure of empty regions would take most of the points. A profile even
        # has jumps there, since its climbs stop once they cannot matter.
        if len(axes) > 1 or fit.likelihood.space.is_profiled.any():
            values = np.logaddexp(values, _empty(fit, points))
        return values.reshape(1, *map(len, axes))

    return tabulate(on_axes, _first_knots(fit))


def _empty(fit: Maximum, points: Array) -> Array:
    """Return a negligible log density. Over decades it falls as a cube, to add no variance."""
    space = fit.likelihood.space
    log = space.scales.log[~space.is_profiled]
    ratios = points[:, log] / fit.peaks[0, ~space.is_profiled][log]
    return _EMPTY - 3 * np.log1p(ratios).sum(1)


def _first_knots(fit: Maximum) -> list[Array]:
    """Return knots that span the priors, and that pass through every peak."""
    space, ends, axes = fit.likelihood.space, upper_ends(fit), []
    for i in np.flatnonzero(~space.is_profiled).tolist():
        low, high, count = space.low[[i]], ends[[i]], _FIRST_KNOTS
        knots = np.linspace(low[0], high[0], count)
        if i in space.given:
            first, last = space.quantiles(i, np.array([[1e-3], [1 - 1e-3]]))
            knots = prior_knots(Prior((space.given[i],), low, high), first, last, count)[0]
        if space.scales.log[i]:
            count += int(_KNOTS_PER_DECADE * np.log10(high[0] / low[0]))
            marks = np.geomspace(low[0], high[0], count)
            knots = _with_marks(knots, marks, True) if i in space.given else marks
        marks = fit.peaks[:, i]
        if i == 0 and len(space.alphas) == 1:
            marks = np.r_[marks, fit.landmarks[:, i]]
        axes.append(_with_marks(knots, marks, bool(space.scales.log[i])))
    return axes


def _with_marks(knots: Array, marks: Array, log: bool) -> Array:
    """Add marks to the knots, except where they would nearly coincide with one."""
    for mark in marks:
        size = mark if log else np.ptp(knots)
        if knots[0] < mark < knots[-1] and np.abs(knots - mark).min() > 1e-7 * size:
            knots = np.insert(knots, np.searchsorted(knots, mark), mark)
    return knots


def _sampled(fit: Maximum, log_density: Callable[[Array], Array]) -> tuple[Joint, tuple[str, ...]]:
    """Draw by population Monte Carlo (Cappe and others 2008), tempered where the draws are poor.

    Each round weights draws from a mixture, and fits the next mixture to them.
    """
    count = int(np.clip(2 ** np.ceil(np.log2(_EVALUATIONS / _cost(fit))), *_DRAWS))
    mixture, finals = _laplace(fit), 0
    box = mixture.boundary
    for seed in range(_MOST_ROUNDS):
        proposal = _defensive(mixture)
        z = proposal.inner_draws(count, seed)
        ratios = log_density(box.outer(z)) - box.log_jacobian(z) - proposal.inner_logpdf(z)
        power = _tempering(ratios := ratios - ratios.max())
        size, finals = effective_size(np.exp(ratios)), finals + (power == 1)
        mixture = MixtureSource.fit(z, np.exp(power * ratios), box, rough=power < 1)
        if size > _ENOUGH * count or finals == _FINAL_ROUNDS:
            break
    mixture = replace(mixture, peak=fit.peaks[0, ~fit.likelihood.space.is_profiled])
    if power == 1 and size > _FEWEST_EFFECTIVE:
        return mixture, ()
    return mixture, (
        f"The posterior is too irregular to be followed by draws ({size:.0f} effective ones), so "
        "it may be too wide. Fix or constrain some parameters, or scan it with `profile`.",
    )


def _laplace(fit: Maximum) -> MixtureSource:
    """Return a normal at each peak, in coordinates that stretch the limits over the whole line."""
    space, kept = fit.likelihood.space, ~fit.likelihood.space.is_profiled
    low, high = space.low[kept], upper_ends(fit)[kept]
    box = Mapping(low, high, 1e-9 * (high - low))
    covariances = np.array([fit.likelihood.covariance(p)[np.ix_(kept, kept)] for p in fit.peaks])
    errors = np.sqrt(np.einsum("pii->pi", covariances))
    margins = np.minimum(errors, (high - low) / 3)  # a peak at a limit is moved inside
    centres = np.clip(fit.peaks[:, kept], low + margins, high - margins)
    slopes = (box.inner(centres + margins / 2) - box.inner(centres - margins / 2)) / margins
    factors = slopes[..., None] * np.linalg.cholesky(covariances)
    weights = np.exp((fit.heights - fit.heights[0]) / 4)  # lower peaks may well be wider
    return MixtureSource(weights / weights.sum(), box.inner(centres), factors, box)


def _defensive(mixture: MixtureSource) -> MixtureSource:
    """Return a mixture with heavier tails, and with a small share spread over the whole box."""
    k, weights = mixture.means.shape[1], mixture.weights
    return MixtureSource(
        np.r_[(1 - 2 * _DEFENSIVE) * weights, 1.5 * _DEFENSIVE * weights, _DEFENSIVE / 2],
        np.vstack([mixture.means, mixture.means, np.zeros(k)]),
        np.vstack([mixture.factors, _WIDER**2 * mixture.factors, np.eye(k)[None]]),
        mixture.boundary,
    )


def _tempering(log_ratios: Array) -> float:
    """Return the highest power of the weights, up to 1, that leaves enough effective draws."""

    def excess(log_power: float) -> float:
        return effective_size(np.exp(np.exp(log_power) * log_ratios)) / len(log_ratios) - _TEMPERED

    return 1.0 if excess(0.0) > 0 else float(np.exp(brentq(excess, -60.0, 0.0)))
