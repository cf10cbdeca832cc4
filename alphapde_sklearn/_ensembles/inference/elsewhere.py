"""The look-elsewhere effect: the chance of as large an excess at any value of alpha.

Without signal, the local significances at the points of a scan are correlated standard normals.
Their correlations follow from the simulated background, and the chance that any exceeds Z from
draws of those normals (Ananiev and Read 2023).
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import log_ndtr, ndtri_exp

from ..._shared.typing import Array, Index
from ..likelihood.calibration import Calibrated
from ..likelihood.channel import Observation
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.model import ChannelModel
from ..likelihood.parameters import Space
from .hypotheses import MU

# The step of a scan, times the 90% quantile of the signal events' |d log p / du|. For a normal peak
# the step is half its width, and misses at most 1.5% of its significance.
_SPACING = 0.8
_GRID = 257  # values of u, on which the sharpness is added up
_LEAST_SHARPNESS = 1e-6  # spreads the points evenly where the shape does not change at all
_MOST_STRETCHES, _EVENTS_PER_STRETCH = 32, 200  # with a step of their own, which is good to 6%
_MOST_POINTS = 1000  # of a scan; each takes about a tenth of a second the first time
_COARSEST = 2.0  # times those steps: a whole width, which misses at most 6% of a significance
_BLOCK = 10_000  # simulated events whose influences are held at once, for all points
_DRAWS = 4000  # give the number of trials to about 1%
_LARGEST_P = 0.999  # beyond which so many draws say nothing
# Radians by which one deviation of a source may turn the signal's shape, for the plain formula to
# serve. A peak then moves by 0.7 widths, and a false two sigma has a chance of 3.2% for 2.3%.
_LEAST_TURN = 0.5
_NUDGE = 0.05  # of a source, in a finite difference; a fast peak moves by a sixth of its width


class _ScanGrid(NamedTuple):
    """Rising values of one parameter, and how many steps of a scan lie below each."""

    values: Array
    taken: Array

    @classmethod
    def of(cls, model: ChannelModel, calibrated: Calibrated | None, j: int) -> "_ScanGrid":
        """Return those of a channel's parameter j, from stretches with equally many events."""
        grid = np.linspace(-1, 1, _GRID)
        sharpness = np.full(_GRID, _LEAST_SHARPNESS)
        if calibrated and (signal := calibrated.nominal[0]).expansion:
            u, slopes = signal.sample.u[:, j], np.abs(signal.expansion.gradients[j])
            count = np.clip(len(u) // _EVENTS_PER_STRETCH, 1, _MOST_STRETCHES)
            stretches = np.array_split(np.argsort(u), count)
            middles = [u[rows].mean() for rows in stretches]
            local = [np.quantile(slopes[rows], 0.9) for rows in stretches]
            sharpness += np.interp(grid, middles, local)
        values = model.scale.inverse(grid[:, None])[:, j]
        return cls(values, cumulative_trapezoid(sharpness / _SPACING, grid, initial=0))

    @classmethod
    def finest(cls, each: Sequence["_ScanGrid"], low: float, high: float) -> "_ScanGrid":
        """Return steps between two ends, that are everywhere as fine as those of each."""
        values = np.unique(np.concatenate([[low, high], *(own.values for own in each)]))
        values = values[(values >= low) & (values <= high)]
        between = np.diff([np.interp(values, *own) for own in each]).max(0)
        return cls(values, np.r_[0, np.cumsum(between)])


def scan_points(
    channels: Sequence[Observation], must_resolve: bool = True
) -> list[dict[str, float]]:
    """Return values of alpha that resolve the signal's shape, for its free parameters.

    The steps of a parameter follow the local width of the signal, in the sharpest channel there.
    If that takes far too many points, a scan that `must_resolve` every peak is refused.
    """
    space = Space([channel.model for channel in channels])
    each: dict[str, list[_ScanGrid]] = {name: [] for name in space.alphas}
    for channel, (calibrated, *_) in ((c, kind) for c in channels for kind in c.kinds()):
        for j, name in enumerate(channel.model.names):
            if name not in channel.model.fixed:
                each[name].append(_ScanGrid.of(channel.model, calibrated, j))
    steps = {
        name: _ScanGrid.finest(found, space.low[i], space.high[i])
        for i, (name, found) in enumerate(each.items())
    }
    counts = {name: 2 + own.taken[-1] for name, own in steps.items()}
    excess = np.prod(list(counts.values())) / _MOST_POINTS
    if must_resolve and excess > _COARSEST ** len(counts):
        raise ValueError(
            f"A scan of {list(counts)} needs {excess * _MOST_POINTS:.0f} points not to step over a "
            f"signal, above the limit of {_MOST_POINTS}. Fix some with `at`, or narrow their range."
        )
    axes = {}
    for name, own in steps.items():
        count = max(int(counts[name] / max(excess, 1) ** (1 / len(counts))), 2)
        evenly = np.linspace(0, own.taken[-1], count)
        axes[name] = np.interp(evenly, own.taken, own.values).tolist()
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


class _SimulatedCauses(NamedTuple):
    """The simulated events of one background, as causes of an estimate."""

    per_event: Array  # (C,): how far one more observed event in each cell moves the estimate
    cells: Index
    weights: Array
    per_weight: float  # the count that a unit of weight stands for

    def influences(self, rows: slice) -> Array:
        # An event stands for a count w, with the variance w, and has the variance w^2 itself.
        w = self.per_weight * self.weights[rows]
        return self.per_event[self.cells[rows]] * np.sqrt(np.abs(w) + w**2)


class Influences(NamedTuple):
    """How independent standard normal causes move the estimate of mu at one point of a scan.

    Each simulated background event is one cause, for the data that it stands for and for its own
    noise. The constraint of each nuisance is another, and so is a count without cells. A cell
    without any simulated event has a cause that no other point shares.
    """

    of_others: Array
    of_events: Sequence[_SimulatedCauses] = ()
    unshared: float = 0.0  # the variance from the last kind

    @classmethod
    def of(cls, likelihood: JointLikelihood, null: Array) -> "Influences":
        """Return those at the fit without signal."""
        row = likelihood.covariance(null)[0]
        of_others = [row * likelihood.space.score_derivatives(null[None])[0]]
        of_events, unshared = [], 0.0
        # mu^ - mu = sum over cells of `per_event` (n - nu), to first order.
        for term, theta, places in likelihood.terms_at(null[None]):
            variances = term.variance(term.locate(theta))[0]
            per_event = np.split(term.jacobian(theta)[0] @ row[places], 2)[0] / variances
            if term.cells is None:
                of_others.append(per_event * np.sqrt(variances))
                continue
            # The shares add up to the part of the channel that has this term's missing values.
            counts = term.model.yields_at(theta)[0] * term.histograms.shares.sum(1)
            for count, (cells, weights) in zip(counts[1:], term.cells.members, strict=True):
                of_events.append(_SimulatedCauses(per_event, cells, weights, count / weights.sum()))
            filled = np.concatenate([cells for cells, _ in term.cells.members])
            empty = np.bincount(filled, minlength=len(per_event)) == 0
            unshared += (per_event**2 * variances)[empty].sum()
        return cls(np.concatenate(of_others), of_events, unshared)

    @property
    def sizes(self) -> tuple[int, ...]:
        return len(self.of_others), *(len(events.cells) for events in self.of_events)

    def blocks(self) -> Iterator[Array]:
        """Yield the influences of the shared causes, a few at a time."""
        yield self.of_others
        for events in self.of_events:
            for start in range(0, len(events.cells), _BLOCK):
                yield events.influences(slice(start, start + _BLOCK))


def correlations_of(scan: Sequence[Influences]) -> Array:
    """Return the correlations (G, G) of the points of a scan.

    Runs may be counted together at some points and apart at others. Those points then have other
    causes, and are taken to be independent, which errs towards more trials.
    """
    covariance = np.diag([float(point.unshared) for point in scan])
    for sizes in {point.sizes for point in scan}:
        alike = [i for i, point in enumerate(scan) if point.sizes == sizes]
        for block in zip(*(scan[i].blocks() for i in alike), strict=True):
            table = np.array(block)
            covariance[np.ix_(alike, alike)] += table @ table.T
    errors = np.sqrt(np.diag(covariance))
    return covariance / np.outer(errors, errors)


def global_significance(local: float, correlations: Array) -> float:
    """Return the significance of the highest of G correlated standard normals.

    With S the number of them above Z, the chance of any is G P(one) E[1 / S], for draws in which
    one that was picked at random is above Z (Owen, Maximov and Chertkov 2019). That holds however
    far out Z lies. The result is negative if background alone usually shows more.
    """
    rng, count = np.random.default_rng(0), len(correlations)
    values, vectors = np.linalg.eigh(correlations)
    draws = rng.standard_normal((_DRAWS, count)) @ (vectors * np.sqrt(values.clip(0))).T
    rows, picked = np.arange(_DRAWS), np.arange(_DRAWS) % count
    tails = -ndtri_exp(np.log1p(-rng.random(_DRAWS)) + log_ndtr(-local))
    draws += correlations[picked] * (tails - draws[rows, picked])[:, None]
    trials = count * np.mean(1 / np.maximum((draws > local).sum(1), 1))
    return _after_trials(local, np.log(trials), _LARGEST_P)


def _after_trials(local: float, log_trials: float, largest_p: float) -> float:
    """Return the significance of a local p-value times a number of trials, up to `largest_p`."""
    log_p = min(log_ndtr(-local) + log_trials, np.log(largest_p))
    return float(-ndtri_exp(log_p))


def allowing_for_moves(local: float, likelihood: JointLikelihood, null: Array) -> float:
    """Return a significance Z that allows for the places to which sources can move the signal.

    Without signal the data say nothing of such a source, so Wilks's theorem fails (Davies 1987).
    Let one deviation turn the signal's shape by an angle a. Fitting the source then adds
    x^2 k / (1 + k) to q0, where x is a standard normal and k = (a Z)^2. Far out, a tail falls as
    exp(-q0 / 2), so the mean over x multiplies the p-value by sqrt(1 + k).
    """
    angles = _turning_angles(likelihood, null)
    if not len(angles := angles[angles > _LEAST_TURN]):
        return local
    log_trials = np.log1p((angles * local) ** 2).sum() / 2
    return _after_trials(local, log_trials, largest_p=0.5)  # a local significance is never negative


def _turning_angles(likelihood: JointLikelihood, null: Array) -> Array:
    """Return how fast independent combinations of sources turn the signal's shape, (M,).

    The shape is the unit vector of the signal's counts over the errors of the background's.
    """
    space = likelihood.space
    steps = _NUDGE * np.eye(len(null))[space.is_source & ~space.is_fixed]
    if not len(steps):
        return np.zeros(0)
    points, parts = null + np.vstack([steps, -steps]), []
    for term, own, places in likelihood.terms_at(null[None]):
        errors = np.sqrt(term.variance(term.locate(own)))
        slopes = term.jacobian(points[:, places])[:, : errors.shape[1]]
        parts.append(slopes[..., places == MU].sum(2) / errors)
    signals = np.hstack(parts)
    up, down = np.split(signals / np.linalg.norm(signals, axis=1, keepdims=True), 2)
    return np.linalg.svd((up - down) / (2 * _NUDGE), compute_uv=False)
