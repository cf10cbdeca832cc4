"""The peaks of a likelihood, and its profiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from ..._densities.sums.tiles import blocks
from ..._shared.typing import Array, Index, Mask
from ..likelihood.counting.counts import Counts
from ..likelihood.counting.yields import STRENGTH
from ..likelihood.density_term import DensityTerm
from ..likelihood.likelihood import JointLikelihood, solve

_MOST_STEPS, _CONVERGED = 200, 1e-8  # the gain in log L that a step still foresees
_START = 1e-3  # the same for a climb that only proposes where another should start
_HARMLESS = 0.01  # such a gain left over, which moves a result by a seventh of its error
_MOST_VALUES = 4_000_000  # in the matrices of the points that climb together
_POINTS_EACH = 24  # of the search for one parameter; single events suggest the narrow peaks
_MOST_STARTS = 12  # climbs; the posterior's own search finds any further peaks
_MOST_CORRECTIONS = 6  # each nearer to the peak than the last; one or two are usual
# Restarts go on while they gain this much in log L. A prior ten decades too wide needs three.
_MOST_RESTARTS, _WORTHWHILE = 20, 1e-4
# A source has two peaks where the even part of its effect, times the data's residual, outweighs its
# prior's 1/2. For residuals of up to five deviations that takes an even part of this many.
_BENT = 0.1
_VISIBLE = 3.0  # errors of mu: the size of the signal with which a source is scanned
_FAR_BENT = 1.0  # the even part of a source that moves such a signal by about its width
# The values of a scanned source, in deviations. Cells follow a peak to three of them, and by up to
# three of its widths for each, so these steps are under one width.
_SCAN = np.linspace(-3, 3, 25)
NEGLIGIBLE = 25.0  # a point this far below the peak, in log L, holds no mass that matters


@dataclass(frozen=True, eq=False)
class Maximum:
    """A corrected likelihood, and where it is high."""

    likelihood: JointLikelihood
    peaks: Array  # (P, p), the highest first
    heights: Array
    landmarks: Array  # other points of the search that are not negligible

    @cached_property
    def expansion(self) -> JointLikelihood:
        """The likelihood with its sums over events made quadratic about the highest peak."""
        return self.likelihood.expanded(self.peaks[0])

    @cached_property
    def information(self) -> Array:
        """About the curvature at that peak, (p, p)."""
        return self.likelihood.information(self.peaks[:1])[0]


def climb(
    likelihood: JointLikelihood,
    starts: Array,
    free: Mask,
    top: float = -np.inf,
    enough: float = _CONVERGED,
) -> tuple[Array, Array]:
    """Return the peak in the `free` parameters near each start (G, p), and log L there.

    A climb ends once it cannot hope to gain `enough`. Points that lie at a depth d below a known
    `top` matter less. They end at 1 + d times that gain, or once they are sure to stay negligible.

    One climb cannot always be trusted. The curvature of counts spans decades, so a learnt one goes
    stale, and a source that turns back can have a peak on each side. Then the points climb anew
    until that gains nothing, from where they ended and from the other side of each such source. A
    source that moves a peak far is also scanned.
    """
    free = free & ~likelihood.space.is_fixed
    points, heights = _climb_once(likelihood, starts, free, top, enough)
    if not free.any():
        return points, heights
    # Sources change the model most where the yields are largest, so they are judged there.
    even_parts = _even_parts(likelihood, points.max(0), free)
    flips = np.diag(free)[even_parts > _BENT]  # (F, p): each turns one source to its other side
    rows = np.arange(len(points))
    if any(isinstance(term, Counts) for term in likelihood.terms):
        for trials in _scanned_starts(likelihood, points, free, even_parts):
            found, values = _climb_once(likelihood, trials, free, top, enough)
            better = values > heights
            points[better], heights[better] = found[better], values[better]
        if not len(flips):  # from a start that it has not left, a climb would end there again
            rows = np.flatnonzero((points != starts).any(1))
        in_place = np.zeros(len(free), bool)  # flips nothing, and only renews the curvature
        flips = np.vstack([in_place, flips])
    for _ in range(_MOST_RESTARTS):
        if not (len(flips) and len(rows)):
            break
        other_sides = np.where(points[rows] > 0, -1.0, 1.0)
        trials = np.where(flips[:, None], other_sides, points[rows])
        each = likelihood.take(np.tile(rows, len(flips)))
        found, values = _climb_once(each, trials.reshape(-1, len(free)), free, top, enough)
        best = values.reshape(len(flips), -1).argmax(0) * len(rows) + np.arange(len(rows))
        gains = values[best] - heights[rows]
        better = gains > 0
        points[rows[better]], heights[rows[better]] = found[best[better]], values[best[better]]
        rows = rows[gains > max(_WORTHWHILE, enough)]
    return points, heights


def _scanned_starts(
    likelihood: JointLikelihood, points: Array, free: Mask, even_parts: Array
) -> Iterator[Array]:
    """Yield further starts (G, p) for each source that moves a peak by more than its width.

    Along such a source the likelihood is flat, but for a narrow peak where the model meets the
    data's. A climb cannot feel that from afar, least of all once it has switched the signal off.
    So the source is scanned, with a signal large enough to show.
    """
    space = likelihood.space
    if not (space.is_source & free).any():
        return
    probes = points.copy()
    if STRENGTH in space.names and free[mu := space.names.index(STRENGTH)]:
        information = likelihood.information(points[:1])[0, mu, mu]
        visible = min(_VISIBLE / np.sqrt(max(information, 1e-300)), space.high[mu])
        probes[:, mu] = np.maximum(points[:, mu], visible)
        even_parts = _even_parts(likelihood, probes.max(0), free)
    for j in np.flatnonzero(even_parts > _FAR_BENT):
        trials = probes.copy()
        heights = []
        for value in _SCAN:
            trials[:, j] = value
            heights.append(likelihood.log_density(trials))
        trials[:, j] = _SCAN[np.argmax(heights, axis=0)]
        yield trials


def turning_back(likelihood: JointLikelihood, theta: Array, free: Mask) -> Mask:
    """Return the `free` sources that may have a peak on each side."""
    return _even_parts(likelihood, theta, free) > _BENT


def _even_parts(likelihood: JointLikelihood, theta: Array, free: Mask) -> Array:
    """Return how far both sides of each `free` source move the model towards the same data, (p,).

    That cannot happen if the sides' changes point in opposite directions, whatever their sizes. The
    even part is what of the smaller change does not oppose the larger, in deviations.
    """
    space = likelihood.space
    products = np.zeros((len(theta), 2, 2))  # of the changes by down and up
    for term, point, places in likelihood.terms_at(np.where(space.is_source, 0, theta)):
        sources = np.flatnonzero((space.is_source & free)[places])
        if not len(sources):
            continue
        steps = np.eye(len(point))[sources]
        z = term.locate(point + np.vstack([0 * point, -steps, steps]))
        changes = np.stack(np.split(z[1:] - z[0], 2), axis=-1)
        if not isinstance(term, Counts):  # in its other coordinates, its even parts are noise
            changes[:, len(space.alphas) :] = 0
        products[places[sources]] += term.information(z[:1], changes)
    smaller, larger = np.sort(np.einsum("pii->pi", products), axis=1).T
    opposed = products[:, 0, 1].clip(max=0) ** 2 / (larger + 1e-300)
    return np.sqrt((smaller - opposed).clip(0))


def _climb_once(
    likelihood: JointLikelihood, starts: Array, free: Mask, top: float, enough: float
) -> tuple[Array, Array]:
    size = _MOST_VALUES / (len(free) * (len(free) + 100))
    parts = blocks(len(starts), size)
    found = [_bfgs(likelihood.take(rows), starts[rows], free, top, enough) for rows in parts]
    return np.vstack([points for points, _ in found]), np.concatenate([each for _, each in found])


def _bfgs(
    likelihood: JointLikelihood, starts: Array, free: Mask, top: float, enough: float
) -> tuple[Array, Array]:
    """Climb from all starts at once, by projected BFGS with Powell's damping.

    A point stops when its next step foresees a gain of less than `enough`.
    """
    low, high = likelihood.space.low, likelihood.space.high
    points = np.clip(starts, low, high)
    values, rows = likelihood.log_density(points), np.arange(len(points))
    if not free.any():
        return points, values
    gradients, metrics = likelihood.gradient(points, free), likelihood.information(points)
    lengths = np.ones(len(points))
    for _ in range(_MOST_STEPS):
        at, slope = points[rows], gradients[rows]
        moving = free & ~((at <= low) & (slope < 0) | (at >= high) & (slope > 0))
        metric = np.where(moving[:, None] & moving[..., None], metrics[rows], np.eye(len(free)))
        steps = lengths[rows, None] * solve(metric, (slope * moving)[..., None])[..., 0]
        gains = (steps * slope).sum(1) / 2
        depths = (top - values[rows]).clip(0) if top > -np.inf else 0.0
        may_matter = values[rows] + 3 * gains / lengths[rows] > top - NEGLIGIBLE
        going = (gains > enough * (1 + depths)) & may_matter
        if not going.any():
            break
        rows, trials = rows[going], np.clip(at + steps, low, high)[going]
        with np.errstate(all="ignore"):  # a step so wild that a yield overflows is simply refused
            found = likelihood.take(rows).log_density(trials)
        # Rounding can show a gain where the step was too short to move the point.
        better = (found > values[rows]) & (trials != points[rows]).any(1)
        lengths[rows] = np.where(better, np.minimum(4 * lengths[rows], 1), lengths[rows] / 4)
        if len(moved := rows[better]):
            new = likelihood.take(moved).gradient(trials[better], free)
            step, change = trials[better] - points[moved], (gradients[moved] - new) * free
            metrics[moved] = _updated(metrics[moved], step, change, free)
            points[moved], values[moved], gradients[moved] = trials[better], found[better], new
    else:
        if gains.max() > _HARMLESS:
            raise ValueError(
                f"A fit has not converged in {_MOST_STEPS} steps, so there is no result. Narrow "
                "the priors, or drop a source or a yield that the data cannot tell from another."
            )
    return points, values


def _updated(metrics: Array, steps: Array, changes: Array, free: Mask) -> Array:
    """Return the BFGS update (Nocedal and Wright, procedure 18.2), which stays positive."""
    foreseen = (metrics @ steps[..., None])[..., 0] * free
    expected, found = ((each * steps).sum(1)[:, None] for each in (foreseen, changes))
    trust = 0.8 * expected / np.maximum(expected - found, 0.8 * expected)
    changes = trust * changes + (1 - trust) * foreseen
    found = (changes * steps).sum(1)[:, None]
    added = changes[..., None] * (changes / found)[:, None]
    return metrics + added - foreseen[..., None] * (foreseen / expected)[:, None]


def profile(
    fit: Maximum, points: Array, free: Mask, top: float = -np.inf, enough: float = _CONVERGED
) -> Array:
    """Return the highest log L over the `free` parameters at each of the points (G, p).

    A large source makes a ridge so narrow that the peak's own nuisances may lie far out on its flat
    sides. So the likelihood's quadratic expansion proposes a start, which is taken if it is the
    better one. `top` and `enough` are as in `climb`.
    """
    likelihood, best = fit.likelihood, fit.peaks[0]
    starts = np.where(free, best, points)
    free = free & ~likelihood.space.is_fixed
    if free.any():
        if_normal = _conditional(fit, starts, free)
        proposed, _ = _climb_once(fit.expansion, if_normal, free, top=-np.inf, enough=_START)
        heights = likelihood.log_density(np.vstack([proposed, starts]))
        at_proposed, at_starts = heights.reshape(2, -1)
        better = at_proposed > at_starts
        starts[better] = proposed[better]
    return climb(likelihood, starts, free, top, enough)[1]


def _conditional(fit: Maximum, points: Array, free: Mask) -> Array:
    """Return points (G, p) whose sources are at their best if the likelihood is normal.

    With J the information at the peak, the `free` parameters f move by -J_ff^-1 J_fo times the
    offset of the others. Only sources do so here, since a straight line can take a yield to zero.
    """
    best, information = fit.peaks[0], fit.information
    offsets = (points - best)[:, ~free]
    moves = np.zeros(points.shape)
    moves[:, free] = -solve(
        information[np.ix_(free, free)], information[np.ix_(free, ~free)] @ offsets.T
    ).T
    return points + moves * fit.likelihood.space.is_source


def maximise(plain: JointLikelihood) -> Maximum:
    """Search the whole range, and correct the likelihood at its highest peak."""
    space, everything = plain.space, np.ones(len(plain.space.names), bool)
    points = _search_points(plain)
    values = plain.log_density(points)
    starts = _summits(points[:, : max(len(space.alphas), 1)], values)[:_MOST_STARTS]
    peaks, heights = _distinct(plain, *climb(plain, points[starts], ~space.is_source))
    likelihood = plain
    # The noise of counts can depend on the sources, which are free only after the first correction.
    is_mixed = any(isinstance(term, Counts) and term.is_mixed for term in plain.terms)
    fewest = 2 if is_mixed and space.is_source.any() else 1
    point = peaks[0]
    for count in range(1, _MOST_CORRECTIONS + 1):
        likelihood = likelihood.corrected(point)
        if likelihood.too_thin:  # such a correction would only lead the peak astray
            break
        peaks, heights = _distinct(likelihood, *climb(likelihood, peaks, everything))
        if count >= fewest and _holds_at(likelihood, point, peaks[0]):
            break
        # A peak that still moves after two corrections may be swinging between two places, each of
        # whose corrections overshoots. Half steps settle between them.
        point = peaks[0] if count == 1 else (point + peaks[0]) / 2
    return Maximum(likelihood, peaks, heights, points[values > values.max() - NEGLIGIBLE / 2])


def _search_points(likelihood: JointLikelihood) -> Array:
    """Return points spread over the priors of alpha, and those that single events suggest."""
    space, k = likelihood.space, len(likelihood.space.alphas)
    if not k:
        return space.centre[None]
    levels = qmc.Halton(k, scramble=False).random(int(_POINTS_EACH * k**1.5) + 1)[1:]
    points = [np.tile(space.centre, (len(levels), 1))]
    points[0][:, :k] = np.transpose([space.quantiles(j, levels[:, j]) for j in range(k)])
    for term, places in zip(likelihood.terms, likelihood.places, strict=True):
        if (guesses := term.guesses()) is not None:
            points.append(np.tile(space.centre, (len(guesses), 1)))
            points[-1][:, places[: guesses.shape[1]]] = guesses
    return np.unique(np.vstack(points).clip(space.low, space.high), axis=0)


def _summits(points: Array, values: Array) -> Index:
    """Return the points that are higher than their nearest neighbours, the highest first."""
    ranges = np.ptp(points, axis=0)
    scaled = points / np.where(ranges > 0, ranges, 1)
    neighbours = KDTree(scaled).query(scaled, min(2 + 2 * points.shape[1], len(points)))[1]
    summits = np.flatnonzero(values >= values[neighbours].reshape(len(values), -1).max(1))
    return summits[np.argsort(-values[summits])]


def _distinct(likelihood: JointLikelihood, peaks: Array, heights: Array) -> tuple[Array, Array]:
    """Return the peaks that matter, the highest first, and of those within one error only one."""
    order = np.argsort(-heights)
    order = order[heights[order] > heights.max() - NEGLIGIBLE]
    kept, metric = [order[0]], likelihood.information(peaks[order[:1]])[0]
    for i in order[1:]:
        gaps = peaks[kept] - peaks[i]
        if ((gaps @ metric) * gaps).sum(1).min() > 1:
            kept.append(i)
    return peaks[kept], heights[kept]


def _holds_at(likelihood: JointLikelihood, corrected_at: Array, peak: Array) -> bool:
    """Return whether every term's correction, made at one point, also holds at another."""
    terms = likelihood.terms_at(np.array([corrected_at, peak]), DensityTerm)
    return all(term.are_close(points) for term, points, _ in terms)
