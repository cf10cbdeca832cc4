"""Store each simulated event of an analysis once.

A fitted model holds its simulation twice: as given in its `Archive`, and shuffled and evaluated in
its `Calibrated`. The second copy takes five times the room. So only the order of its events is
stored, and their log densities are evaluated again on loading.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from ..likelihood.calibration import Evaluated, changed_samples, nominal_samples
from ..likelihood.model import ChannelModel
from ..templates.samples import Sample
from ..templates.shifts import flow

Given = tuple[Array, Array, Array]  # X, u and the weights of a sample, as the archive has them


class Shuffle(Record, stored_as="Shuffle"):
    """Stands in a stored model for an `Evaluated` whose events are the archive's, reordered."""

    rows: Index | None  # None for a variation whose events are in the order of the nominal ones


def compacted(model: Any) -> Any:
    """Return what an analysis has learnt, with a `Shuffle` for each sample that allows one."""

    def compact(events: Any, given: Given, like: Any, _: Any) -> Any:
        sample = events.sample
        if len(sample.rows) != len(given[0]):  # copies were merged, or the archive is thinned
            return events
        rebuilt = _shuffled(given, sample.rows, paired=like is not None)
        pairs = zip(vars(rebuilt).values(), vars(sample).values(), strict=True)
        if not all(np.array_equal(one, other, equal_nan=True) for one, other in pairs):
            return events
        return Shuffle(None if like else sample.rows.astype(np.min_scalar_type(len(sample.rows))))

    return _with_each_sample(model, compact)


def restored(model: Any) -> Any:
    """Return the model of which this is the `compacted` one."""

    def restore(events: Any, given: Given, like: Any, evaluate: Any) -> Any:
        if not isinstance(events, Shuffle):
            return events
        rows = like.sample.rows if events.rows is None else events.rows.astype(np.intp)
        return evaluate(_shuffled(given, rows, paired=like is not None))

    return _with_each_sample(model, restore)


def _shuffled(given: Given, rows: Index, paired: bool) -> Sample:
    """Return the sample in this order, to the last digit as `Sample.of` or `varied` made it."""
    X, u, weights = given
    total = weights[rows].sum() if paired else weights.sum()
    return Sample(X[rows], u[rows], weights[rows] / total, np.arange(len(rows)), rows)


def _with_each_sample(model: Any, change: Callable[[Any, Given, Any, Any], Any]) -> Any:
    """Return the model with every sample of every chart replaced.

    `change` takes the sample as it stands, the same as given, the replaced nominal sample if it is
    paired with that, and the function that evaluates it.
    """
    if not isinstance(model, ChannelModel) or model.archive is None or model.calibrated is None:
        return model
    calibrated, simulation = model.calibrated, model.archive.simulation(model.fractions)

    def evaluation(v: int | None = None) -> Callable[[Sample], Evaluated]:
        def evaluate(sample: Sample) -> Evaluated:
            at = sample.u
            if v is not None and calibrated.shifts is not None:
                at = flow(calibrated.shifts.terms, calibrated.shifts.coefficients[v], at)
            return Evaluated.of(calibrated.densities, sample, at)  # type: ignore[arg-type]

        return evaluate

    each = zip(calibrated.nominal, nominal_samples(simulation, model.scale), strict=True)
    nominal = tuple(change(events, given, None, evaluation()) for events, given in each)

    def variants(v: int, varied: Any) -> Iterator[Any]:
        samples = changed_samples(varied, simulation, model.scale)
        given = {which: (X, u, weights) for which, X, u, weights, _ in samples}
        for variant in calibrated.variations[v]:
            if variant.which in given:
                like = nominal[variant.which] if variant.paired else None
                evaluate = evaluation(None if variant.which else v)
                events = change(variant.events, given[variant.which], like, evaluate)
                variant = replace(variant, events=events)
            yield variant

    all_varied = [varied for sides in simulation.sources.values() for varied in sides]
    variations = tuple(tuple(variants(v, varied)) for v, varied in enumerate(all_varied))
    return replace(
        model,
        calibrated=replace(calibrated, nominal=nominal, variations=variations),
        charts=tuple(_with_each_sample(chart, change) for chart in model.charts),
    )
