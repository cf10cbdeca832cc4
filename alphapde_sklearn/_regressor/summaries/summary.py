"""A summary: each parameter's location m(x) and scale s(x), cross-fitted."""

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
# Probes are events that no fold learns from, so they show how well the folds' average does.
_PROBE_SHARE, _FEWEST_PROBES, _MOST_PROBES = 0.03, 15, 100
_CLEAR_NARROWING = 0.95  # so few probes leave the ratio of two errors uncertain by about 5%
# Noise on the events' own m, in units of s, and on their log s. Where s is nearly constant, the
# kernels would otherwise tell the folds apart by it, and a query, their average, belongs to none.
_DITHER = 0.04


class LocationScale(Record, stored_as="LocationScale"):
    """The folds' regressions. A query gets their average; an event, the one that never saw it."""

    standardizer: Standardizer
    blends: tuple[Blend, ...]
    spreads: tuple[tuple[Spread, ...], ...]  # for each fold, those of the targets
    narrowing: Array  # (k,): the error of the folds' average, over that of one fold
    units: Array  # (2, t): the centre and the spread of each target
    scales: Scales
    vague: tuple[bool, ...]  # for each periodic parameter; see `with_angles`

    @property
    def n_outputs(self) -> int:
        return 2 * (self.units.shape[1] - len(self.scales.circles))

    def transform(self, X: Array) -> Array:
        """Return m and then log s of complete rows, (n, 2 k), on the parameters' own scales."""
        locations, log_scales = np.empty((2, len(X), self.units.shape[1]))
        for rows in blocks(len(X), MEMORY_TILE / max(X.shape[1], 64)):
            locations[rows], log_scales[rows] = self.by_fold(X[rows]).mean(0)
        return self.of_parameters(locations, log_scales)

    def by_fold(self, X: Array) -> Array:
        """Return each fold's m and log s of the standardised targets, (folds, 2, n, t)."""
        columns, found = self.standardizer.transform(X), []
        for blend, spreads in zip(self.blends, self.spreads, strict=True):
            locations, first = blend.outputs(columns)
            found.append((locations, log_scales_of(spreads, columns.normal, locations, first)))
        return np.array(found)

    def of_parameters(self, locations: Array, log_scales: Array) -> Array:
        """Turn m and log s of the standardised targets into those of the parameters."""
        locations = self.units[0] + self.units[1] * locations
        log_scales = np.log(self.units[1]) + log_scales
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
    """Return the summary of complete events, and their own m and log s out of fold, (N, 2 k).

    `kind` is "mlp", "stack" or a regressor. Copies of an event share a fold, and so do the events
    of one of the `groups`.
    """
    rng = np.random.default_rng(seed)
    first, copies = distinct_rows(events.X, events.y)
    X, targets = events.X[first], scales.targets(events.y[first])
    weights = np.bincount(copies, events.weights).astype(float)
    standardizer = Standardizer.fit(X, varying, weights, rng)
    units = np.array(robust_location_scale(targets, weights))
    standardised = (targets - units[0]) / units[1]

    folds = _dealt(np.arange(len(first)) if groups is None else groups[first], rng)
    used, probes = folds >= 0, folds < 0
    columns, shares = standardizer.transform(X[used]), weights[used] / weights[used].sum()
    data = CrossFit(columns, standardised[used], shares, folds[used], seed, runner)
    if isinstance(kind, str):
        networks, members = built_in_members(data, stacked=kind == "stack")
    else:
        names = tuple(events.attributes.get("feature_names_in_", ()))
        networks, members = [], supplied_members(data, kind, names, targets[used], units)

    locations, log_scales = np.empty((2, *targets.shape))
    blends, locations[used], first_scales = fit_blends(data, networks, members)
    spreads, log_scales[used] = fit_spreads(data, locations[used], first_scales)
    vague = vague_angles(units[0] + units[1] * locations[used], targets[used], shares, scales)
    narrowing = np.ones(events.y.shape[1])
    summary = LocationScale(standardizer, blends, spreads, narrowing, units, scales, vague)
    if probes.any():
        outputs = summary.by_fold(X[probes])
        ratios = _narrowing(standardised[probes] - outputs[:, 0], outputs[:, 1].mean(0))
        locations[probes], log_scales[probes] = outputs[0]
        lines = np.flatnonzero(scales.period == 0)  # they lead the targets; angles stay as they are
        narrowing[lines] = ratios[: len(lines)]

    return summary, dithered(summary.of_parameters(locations, log_scales), rng)[copies]


def dithered(outputs: Array, rng: np.random.Generator) -> Array:
    """Return events' m and log s with the trace of noise that kernels on them need."""
    log_scales = np.hsplit(outputs, 2)[1]
    units = np.hstack([np.exp(log_scales), np.ones(log_scales.shape)])
    return outputs + _DITHER * units * rng.standard_normal(outputs.shape)


def _narrowing(errors: Array, log_scales: Array) -> Array:
    """Return how much smaller the average's errors are, from each fold's (folds, probes, t).

    Noise in the events is the same for all folds, but part of their own errors averages out. Where
    those dominate, as for a nearly exact simulator, posteriors would otherwise be too wide.
    """
    single, averaged = np.abs(errors).mean(0), np.abs(errors.mean(0))
    # Errors count in units of s, and none for more than two of those.
    units = np.maximum(np.exp(log_scales), single / 2)
    ratios = ((averaged / units).sum(0) + 1e-9) / ((single / units).sum(0) + 1e-9)
    return np.clip(ratios / _CLEAR_NARROWING, _FOLDS**-0.5, 1)


def _dealt(groups: Index, rng: np.random.Generator) -> Index:
    """Return each event's fold, or -1 for a probe, after dealing the groups out at random."""
    # Groups are numbered in the order of their first events, so that their names do not matter.
    _, leaders, labels = np.unique(groups, return_index=True, return_inverse=True)
    labels = np.unique(leaders[labels], return_inverse=True)[1]
    count = int(labels.max()) + 1
    if (n_folds := min(_FOLDS, count, len(groups) // 2)) < 2:
        raise ValueError(
            f"A summary needs at least 4 distinct events to cross-fit, and there are {count}. "
            "Simulate more, or pass summary=None."
        )
    places = rng.permutation(count)[labels]
    folds, n_probes = places % n_folds, min(int(_PROBE_SHARE * count), _MOST_PROBES)
    if n_probes >= _FEWEST_PROBES:
        folds[places < n_probes] = -1
    return folds
