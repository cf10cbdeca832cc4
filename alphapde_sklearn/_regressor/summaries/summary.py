"""A summary of the observables: each parameter's location m(x) and scale s(x).

Kernels cannot resolve many observables, so regressions first reduce them to these two numbers for
each parameter. The residual (alpha - m(x)) / s(x) then depends little on x (Blum and Francois
2010, "Non-linear regression models for approximate Bayesian computation").

The regressions are *cross-fitted*: the events are dealt into folds, and each fold has regressions
that were trained on the other folds. An event's *out-of-fold* prediction comes from those that
never saw it, so its error is as large as that of a new event.

Shapes count N events, n queries, k parameters and t *targets*. The targets are what the regressions
predict: the parameters, with a cosine and a sine in place of each periodic one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._densities.sums.tiles import MEMORY_TILE, blocks
from ..._shared.inputs.events import Events
from ..._shared.inputs.parameters import Scales
from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.storage import Record
from ..._shared.statistics import distinct_rows, robust_location_scale
from ..._shared.typing import Array, Index
from .angles import vague_angles, with_angles
from .blend import Blend, fit_blends
from .inputs import Standardizer
from .members import CrossFit, built_in_members, supplied_members
from .spread import Spread, fit_spreads, log_scales_of

_FOLDS = 5
# Probes are events that are kept out of all folds, to measure the error of the folds' average.
_PROBE_SHARE, _FEWEST_PROBES, _MOST_PROBES = 0.03, 15, 100
_CLEAR_NARROWING = 0.95  # so few probes leave the ratio of two errors uncertain by about 5%
# Noise on the events' own m, in units of s, and on their log s. Where s is nearly constant, the
# kernels would otherwise tell the folds apart by it, and a query, their average, belongs to none.
_DITHER = 0.04
_PROBE = -1  # in place of a fold's number
_LEAST_WIDTH = 64  # values that the regressions hold for a row, however few columns it has


class LocationScale(Record, stored_as="LocationScale"):
    """The folds' regressions. A query gets their average; an event, the one that never saw it."""

    standardizer: Standardizer
    blends: tuple[Blend, ...]  # m, for each fold
    spreads: tuple[tuple[Spread, ...], ...]  # log s, for each fold and each target
    narrowing: Array  # (k,): the error of the folds' average, over that of one fold
    units: Array  # (2, t): the centre and the spread of each target
    scales: Scales
    vague: tuple[bool, ...]  # for each periodic parameter; see `with_angles`

    @property
    def n_outputs(self) -> int:
        """The number of columns that `transform` returns, 2 k."""
        return 2 * (self.units.shape[1] - len(self.scales.circles))

    def transform(self, X: Array) -> Array:
        """Return m and then log s of complete rows, (n, 2 k), on the parameters' own scales."""
        locations, log_scales = np.empty((2, len(X), self.units.shape[1]))
        for rows in blocks(len(X), MEMORY_TILE / max(X.shape[1], _LEAST_WIDTH)):
            locations[rows], log_scales[rows] = self.by_fold(X[rows]).mean(0)
        return self.of_parameters(locations, log_scales)

    def by_fold(self, X: Array) -> Array:
        """Return each fold's m and log s of the standardised targets, (folds, 2, n, t)."""
        columns = self.standardizer.transform(X)
        found = []
        for blend, spreads in zip(self.blends, self.spreads, strict=True):
            locations, network_log_scales = blend.outputs(columns)
            log_scales = log_scales_of(spreads, columns.normal, locations, network_log_scales)
            found.append((locations, log_scales))
        return np.array(found)

    def of_parameters(self, locations: Array, log_scales: Array) -> Array:
        """Turn m and log s of the standardised targets into those of the parameters, (n, 2 k)."""
        centres, widths = self.units
        locations = centres + widths * locations
        log_scales = np.log(widths) + log_scales
        if self.scales.circles:
            locations, log_scales = with_angles(locations, log_scales, self.scales, self.vague)
        return np.hstack([locations, log_scales])


def fit_location_scale(
    events: Events,
    varying: Index,
    kind: Any,
    scales: Scales,
    groups: Index | None,
    seed: int,
    runner: Runner,
) -> tuple[LocationScale, Array]:
    """Return the summary of complete events, and their m and log s out of fold, (N, 2 k).

    `varying` are the columns of X to use, and `kind` is "mlp", "stack" or a regressor. Copies of
    an event share a fold, and so do the events with the same label in `groups` (N,). Otherwise a
    regression could know an event through its twin.
    """
    rng = np.random.default_rng(seed)

    # 1. Merge the copies of each event, and put the observables and the targets in common units.
    distinct, copies = distinct_rows(events.X, events.y)
    X, targets = events.X[distinct], scales.targets(events.y[distinct])
    weights = np.bincount(copies, events.weights).astype(float)
    standardizer = Standardizer.fit(X, varying, weights, rng)
    centres, widths = units = np.array(robust_location_scale(targets, weights))
    standardised = (targets - centres) / widths

    # 2. Deal the events into folds, and fit every kind of regression once for each fold.
    folds = _deal_folds(np.arange(len(distinct)) if groups is None else groups[distinct], rng)
    probes = folds == _PROBE
    used = ~probes
    columns = standardizer.transform(X[used])
    shares = weights[used] / weights[used].sum()
    data = CrossFit(columns, standardised[used], shares, folds[used], seed, runner)
    if isinstance(kind, str):
        networks, members = built_in_members(data, stacked=kind == "stack")
    else:
        names = tuple(events.attributes.get("feature_names_in_", ()))
        networks, members = [], supplied_members(data, kind, names, targets[used], units)

    # 3. Blend the regressions into m, and learn s from the errors that the blends leave.
    locations, log_scales = np.empty((2, *targets.shape))
    blends, locations[used], network_log_scales = fit_blends(data, networks, members)
    spreads, log_scales[used] = fit_spreads(data, locations[used], network_log_scales)
    vague = vague_angles(centres + widths * locations[used], targets[used], shares, scales)
    summary = LocationScale(
        standardizer, blends, spreads, np.ones(events.y.shape[1]), units, scales, vague
    )

    # 4. Measure on the probes how much better the folds' average is than one fold.
    if probes.any():
        outputs = summary.by_fold(X[probes])
        errors = standardised[probes] - outputs[:, 0]
        ratios = _narrowing(errors, log_scales=outputs[:, 1].mean(0))
        narrowing = summary.narrowing.copy()
        not_periodic = np.flatnonzero(scales.period == 0)  # these come first among the targets
        narrowing[not_periodic] = ratios[: len(not_periodic)]
        summary = replace(summary, narrowing=narrowing)
        # Like every other event, a probe gets the outputs of a single fold.
        locations[probes], log_scales[probes] = outputs[0]

    out_of_fold = summary.of_parameters(locations, log_scales)
    return summary, dithered(out_of_fold, rng)[copies]


def dithered(outputs: Array, rng: np.random.Generator) -> Array:
    """Return events' m and log s, (N, 2 k), with the small noise that `_DITHER` explains."""
    log_scales = np.hsplit(outputs, 2)[1]
    units = np.hstack([np.exp(log_scales), np.ones(log_scales.shape)])
    return outputs + _DITHER * units * rng.standard_normal(outputs.shape)


def _narrowing(errors: Array, log_scales: Array) -> Array:
    """Return the mean error of the folds' average over that of a single fold, (t,).

    `errors` (folds, probes, t) are those of each fold's m, and `log_scales` is (probes, t).

    Kernels learn the errors of single folds, but a query gets the average. The noise of an event
    is the same for all folds, while the regressions' errors partly cancel. Where those dominate, as
    for a nearly exact simulator, posteriors would be too wide without this ratio.
    """
    single = np.abs(errors).mean(0)
    averaged = np.abs(errors.mean(0))
    # Errors count in units of s, and none for more than two of those.
    units = np.maximum(np.exp(log_scales), single / 2)
    total_single = (single / units).sum(0) + 1e-9  # so that no errors at all give a ratio of 1
    total_averaged = (averaged / units).sum(0) + 1e-9
    ratios = total_averaged / total_single
    # Even independent errors would shrink only by the root of the number of folds.
    return np.clip(ratios / _CLEAR_NARROWING, _FOLDS**-0.5, 1)


def _deal_folds(groups: Index, rng: np.random.Generator) -> Index:
    """Return each event's fold, or `_PROBE`, from its group's label. Both are (N,)."""
    # Groups are numbered in the order of their first events, so that their names do not matter.
    _, leaders, labels = np.unique(groups, return_index=True, return_inverse=True)
    labels = np.unique(leaders[labels], return_inverse=True)[1]
    count = int(labels.max()) + 1
    n_folds = min(_FOLDS, count, len(groups) // 2)
    if n_folds < 2:
        raise ValueError(
            f"A summary needs at least 4 distinct events to cross-fit, and there are {count}. "
            "Simulate more, or pass summary=None."
        )
    places = rng.permutation(count)[labels]
    folds = places % n_folds
    n_probes = min(int(_PROBE_SHARE * count), _MOST_PROBES)
    if n_probes >= _FEWEST_PROBES:
        folds[places < n_probes] = _PROBE
    return folds
