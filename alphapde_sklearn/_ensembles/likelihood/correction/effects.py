"""How each variation changes the mean of some statistics, beyond what its shift in u explains.

With m(u) the regression of the nominal statistics t, the effect of a variation is the local mean of
t - m(u) over its events, each taken at the u to which the shift moves it. If those are the nominal
events with other values or weights, the difference is taken pair by pair, where the noise cancels.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._densities.sums.tiles import blocks as blocks_of
from ...._shared.statistics import effective_size, totals
from ...._shared.typing import Array, Index
from ..calibration import Evaluated, Variant
from .asimov import Asimov, Moments
from .windows import best_window

# Takes some rows of a sample, and returns q statistics of those m events, (q, m).
Statistic = Callable[[Evaluated, Index], Array]

_TOGETHER = 8  # variations, whose changes stay in the processor's cache
_FEWEST_BLOCKS = 8  # effective ones of a window, for each term; fewer cannot fix a regression


class Effects(NamedTuple):
    """Those of V variations on q statistics of one event, each (q, V)."""

    means: Array
    noise: Array  # their variances from the finite simulation


class _Units(NamedTuple):
    """The nominal events of a sample's windows, either one by one or as blocks: B units."""

    weights: Array  # (windows, B): of the mean in each window
    operator: Array  # (T, B): of the nominal regression, from values to its coefficients
    residuals: Array  # (q, B): of that regression
    groups: Index | None  # the same for units that are one event


def effects_of(
    asimov: Asimov,
    moments: Moments,
    statistic: Statistic,
    in_blocks: Array | None,
    whitener: Array,
    offsets: Array | None = None,
    sensitivity: Array | None = None,
) -> Effects:
    """Return the effects on statistics with these nominal `moments`, times a `whitener` (q, q).

    `in_blocks` are the statistics' changes in the calibration's `signal_changes`, if it has those.
    The signal may be shifted further by `offsets` (k, V), to which the statistics' mean has this
    `sensitivity` (q, k).
    """
    calibration = asimov.calibration
    means, noise = np.zeros((2, len(whitener), len(calibration.variations)))
    known = calibration.signal_changes if in_blocks is not None else None
    if known is not None and in_blocks is not None:
        found = _in_blocks(asimov, moments, in_blocks, whitener)
        means[:, known.variations] = asimov.shares[0] * found.means
        noise[:, known.variations] = asimov.shares[0] ** 2 * found.noise
        if offsets is not None and sensitivity is not None:
            # What the shift has left is small, and so acts linearly.
            means[:, known.variations] -= whitener @ sensitivity @ offsets[:, known.variations]
    for v, variant in _variants(asimov):
        is_signal, share = variant.which == 0, asimov.shares[variant.which]
        if is_signal and variant.paired and known is not None:
            continue
        if is_signal and offsets is not None:
            events = replace(variant.events, at=variant.events.at + offsets[:, v])
            variant = replace(variant, events=events)
        compare = _pair_by_pair if variant.paired else _of_another_sample
        found = compare(asimov, moments, statistic, variant, whitener)
        means[:, v] += share * found.means[:, 0]
        noise[:, v] += share**2 * found.noise[:, 0]
    return Effects(means, noise)


def _variants(asimov: Asimov) -> Iterator[tuple[int, Variant]]:
    for v, variants in enumerate(asimov.calibration.variations):
        yield from ((v, variant) for variant in variants)


def _in_blocks(asimov: Asimov, moments: Moments, changes: Array, whitener: Array) -> Effects:
    """Return the effects of all paired variations of the signal, from their changes (V, q, B)."""
    known, windows = asimov.calibration.signal_changes, asimov.windows[0]
    assert known is not None
    blocks, estimate = known.blocks, moments.estimates[0]
    weights = asimov.calibration.nominal[0].sample.weights[windows.rows]
    # Blocks 2 i and 2 i + 1 are neighbours, and are used together.
    labels = blocks.labels[windows.rows]
    used = np.union1d(labels, labels ^ 1)
    labels, neighbours = np.searchsorted(used, labels), np.arange(len(used)) ^ 1

    def by_block(operator: Array) -> Array:
        return totals(labels, (operator * np.sign(weights)).T, len(used)).T

    window_weights = by_block(windows.weights)
    is_filled = np.array([effective_size(np.abs(each)) for each in window_weights])
    is_filled = is_filled >= min(_FEWEST_BLOCKS * len(windows.terms), is_filled.max())
    residuals = blocks.means(moments.residuals[0], weights, windows.rows)[:, used]
    units = _Units(window_weights[is_filled], by_block(estimate.operator), residuals, None)
    translation, found = windows.terms.translation(-windows.point), []
    for some in blocks_of(len(changes), _TOGETHER):
        terms = translation @ known.terms[some][..., used]
        residual_changes = changes[some][..., used] - estimate.coefficients.T @ terms
        # A block's mean has so little noise that a trend in u would pass for most of it. The
        # difference between two neighbours is nearly free of that trend.
        errors = (residual_changes - residual_changes[..., neighbours]) / np.sqrt(2)
        found.append(_of_changes(units, residual_changes, terms, whitener, errors))
    return Effects(*(np.hstack(parts) for parts in zip(*found, strict=True)))


def _pair_by_pair(
    asimov: Asimov, moments: Moments, statistic: Statistic, variant: Variant, whitener: Array
) -> Effects:
    """Return the effect (q, 1) of a variation of the nominal events, from the events themselves."""
    events, which = variant.events, variant.which
    nominal, windows = asimov.calibration.nominal[which], asimov.windows[which]
    rows, estimate, residuals = windows.rows, moments.estimates[which], moments.residuals[which]
    ratios = events.sample.weights[rows] / nominal.sample.weights[rows]
    varied = residuals  # those of a background that is only reweighted
    if which == 0 or not np.array_equal(events.sample.X, nominal.sample.X, equal_nan=True):
        varied = windows.residuals(estimate, statistic(events, rows), events.at[rows])
    terms = ratios * windows.terms(events.at[rows] - windows.point) - windows.table
    units = _Units(windows.weights, estimate.operator, residuals, windows.groups)
    return _of_changes(units, (ratios * varied - residuals)[None], terms[None], whitener)


def _of_changes(
    units: _Units, changes: Array, terms: Array, whitener: Array, errors: Array | None = None
) -> Effects:
    """Return the effects of V variations, from how they change each unit.

    `changes` (V, q, B) are those of its weighted residuals, and `terms` (V, T, B) those of the
    regression's weighted terms. The first term is the constant, so it gives the change of weight.
    `errors` are as in `best_window`.
    """
    is_blocked = errors is not None
    chosen = (
        best_window(units.weights, changes, errors=errors)[0] if len(units.weights) > 1 else [0]
    )
    weights = units.weights[chosen][..., None]  # (V, B, 1)
    unnormalised = changes @ weights
    totals_after = 1 + terms[:, :1] @ weights
    means = unnormalised / totals_after
    # A unit adds to the noise by its own change, and by how it moved the nominal regression.
    errors = whitener @ (changes - unnormalised if errors is None else errors)
    by_regression = (terms @ weights).transpose(0, 2, 1) @ units.operator
    contributions = errors * weights.transpose(0, 2, 1) - by_regression * (
        whitener @ units.residuals
    )
    if units.groups is not None:
        contributions = np.array([totals(units.groups, each.T).T for each in contributions])
    noise = np.einsum("vqb,vqb->qv", contributions, contributions)
    if is_blocked:  # a narrow window has few blocks, which may understate their noise by chance
        widest = units.weights[-1] ** 2
        noise = np.maximum(noise, (errors**2 @ widest).T * (weights**2).sum((1, 2)) / widest.sum())
    return Effects(whitener @ means[..., 0].T, noise / totals_after.ravel() ** 2)


def _of_another_sample(
    asimov: Asimov, moments: Moments, statistic: Statistic, variant: Variant, whitener: Array
) -> Effects:
    """Return the effect (q, 1) of a variation that has events of its own.

    It is compared with the nominal events where it was simulated, which may be at a single value.
    """
    varied, which = variant.events, variant.which
    nominal, windows = asimov.calibration.nominal[which], asimov.windows[which]
    estimate = moments.estimates[which]
    point = np.clip(windows.point, varied.sample.u.min(0), varied.sample.u.max(0))
    means, noises, terms = [], [], []
    for events in (varied, nominal):
        near = asimov.windows_of(events, point)
        at = events.at[near.rows]
        residuals = windows.residuals(estimate, statistic(events, near.rows), at)
        found = near.estimate(residuals)
        means.append(found.mean)
        noises.append(near.noise(found.weights * (residuals - found.mean[:, None])))
        terms.append(windows.terms(at - windows.point) @ found.weights)
    by_regression = (terms[0] - terms[1]) @ estimate.operator * moments.residuals[which]
    noise = whitener @ sum(noises, windows.noise(by_regression)) @ whitener.T
    return Effects(whitener @ (means[0] - means[1])[:, None], np.diag(noise)[:, None])
