"""The steps by which `EnsembleAnalysis.fit` checks its arguments into a `Simulation`.

Its tables and weights travel together as `given`, a `Variation`, which has the same five fields.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._regressor.estimator import AlphaPDERegressor
from ..._regressor.options import Options, resolve_options, tames
from ..._regressor.wrapped import fit_on_rows, is_piped, warn_about_kernels
from ..._shared.inputs.events import Events, check_events
from ..._shared.inputs.limits import MOST_MEASURED
from ..._shared.inputs.parameters import check_truths
from ..._shared.inputs.sentinels import warn_about_sentinels, warn_about_unobserved
from ..._shared.statistics import independent_columns, totals, unsigned
from ..._shared.warnings import ExtrapolationWarning, muted
from ..likelihood.counting.yields import SIGNAL, STRENGTH, Yields
from ..variations import (
    Reader,
    Simulation,
    Variation,
    check_backgrounds,
    check_simulated,
    check_sources,
)
from .sources import check_variations, log_rates, n_rows, warn_about_idle_sources

_COUNTED_ROWS = 100  # stand for the events of a channel that only counts; any number would do

Sources = dict[str, tuple[Variation, ...]]


class Setting(NamedTuple):
    """The checked options of an analysis that say which samples it has."""

    calibrate: bool
    yields: Yields | None
    fractions: dict[str, Any]  # of the backgrounds in use; with yields, only their names count
    names: list[str] | None  # of all its backgrounds; None for one without a name


def checked_signal(analysis: Any, setting: Setting, model: Any, given: Variation) -> Events:
    """Return the simulated signal, as the user's `model` takes it."""
    if setting.yields is not None and given.y is None:
        return _without_parameters(analysis, model, given.X, given.sample_weight)
    events = check_events(
        analysis,
        given.X,
        given.y,
        given.sample_weight,
        piped=is_piped(model),
        signed=setting.calibrate,
    )
    _check_measurable(events)
    return events


def checked_sources(
    setting: Setting, systematics: Any, given: Variation, events: Events
) -> Sources:
    """Return the systematic sources, and refuse samples that do not go with the options."""
    calibrate, yields, fractions, names = setting
    reserved = [SIGNAL, STRENGTH] if yields else []
    sources = check_sources(systematics, [*reserved, *events.names, *fractions])
    if (sources or len(fractions) > 1 or yields) and not calibrate:
        raise ValueError("yields, systematics and several backgrounds need calibrate=True.")
    option = "yields" if yields else "background_fraction"
    check_simulated(given.X_background, names, fractions, option)
    return sources


def fitted_if_needed(
    setting: Setting, model: Any, given: Variation, events: Events
) -> tuple[Any, Events]:
    """Return the regressor at the end of the user's `model`, and the events as they reach it."""
    if _is_only_read(setting, model):
        warn_about_unobserved(events)
        warn_about_kernels(model)
        return model, events
    training = replace(events, weights=unsigned(events.weights))
    return fit_on_rows(model, given.X, given.y, events, training)


def _is_only_read(setting: Setting, model: Any) -> bool:
    """Return whether a model need not be fitted: calibration reads only a plain one's options."""
    return setting.calibrate and isinstance(model, AlphaPDERegressor)


def checked_simulation(
    setting: Setting, sources: Sources, given: Variation, events: Events, read: Reader
) -> tuple[Simulation, Yields | None]:
    """Return all the samples, and the yields with the rates that the variations give them."""
    calibrate, yields, fractions, names = setting
    backgrounds = check_backgrounds(
        given.X_background, given.background_weight, names, read, calibrate
    )
    backgrounds = {name: backgrounds[name] for name in fractions}
    varied = {}
    if sources:  # a variation has every row of the nominal table, also those of no weight
        table = read(given.X)
        values = check_truths(given.y, events, len(table)) if events.names else table[:, :0]
        signal = table, values, totals(events.rows, events.weights, len(table))
        is_counted = yields is not None
        varied = check_variations(sources, events, signal, backgrounds, names, read, is_counted)
    if yields is not None:
        yields = replace(yields, log_rates=log_rates(sources, given, list(yields.given)))
    warn_about_idle_sources(varied, yields.log_rates if yields else None)
    return Simulation(events, backgrounds, fractions, varied), yields


def checked_options(
    setting: Setting, model: Any, estimator: Any, simulation: Simulation
) -> Options:
    """Return the options of the `estimator` at the end of the user's `model`."""
    events, backgrounds = simulation.events, list(simulation.backgrounds.values())
    summarised = setting.calibrate and not _needs_no_summary(events)
    said_by_its_fit = [] if _is_only_read(setting, model) else [ExtrapolationWarning]
    with muted(*said_by_its_fit):
        options = resolve_options(estimator, events, summarised)
    is_tamed = tames(estimator, summarised or not setting.calibrate)
    warn_about_sentinels(events, is_tamed, backgrounds)
    return options


def without_empty_rows(simulation: Simulation) -> Simulation:
    """Return the simulation without the background events of no weight."""
    kept = {name: (X[w != 0], w[w != 0]) for name, (X, w) in simulation.backgrounds.items()}
    return simulation._replace(backgrounds=kept)


def counted_samples(yields: Yields, X: Any, y: Any, X_background: Any) -> tuple[Any, Any]:
    """Return the events of the signal and the backgrounds, with stand-ins where none are needed."""
    names = list(yields.given)[1:]
    if y is None and callable(yields.given[SIGNAL]):
        raise ValueError(
            "The signal's yield is a function, but there is no y. Pass a number, or y."
        )
    if X is not None or y is not None:
        return X, X_background
    if X_background is None:
        return (blank := np.zeros((_COUNTED_ROWS, 1))), dict.fromkeys(names, blank)
    if (
        yields.given[SIGNAL] != 0
        or not isinstance(X_background, Mapping)
        or names[0] not in X_background
    ):
        raise ValueError(
            "X is None. Pass the simulated signal, or give it a yield of zero and X_background as "
            "a dict by name, or pass no events at all to count only."
        )
    return X_background[names[0]], X_background


def _without_parameters(analysis: Any, model: Any, X: Any, weights: Any) -> Events:
    """Return the checked events of a signal that was simulated at one point."""
    if not isinstance(model, AlphaPDERegressor) or model.prior or model.bounds is not None:
        raise ValueError(
            "With y=None there is no parameter for a pipeline, a search, a prior or bounds. Leave "
            "them out of the estimator, and transform X beforehand."
        )
    events = check_events(analysis, X, np.zeros(n_rows(X)), weights, signed=True)
    return replace(events, y=events.y[:, :0], names=(), units=())


def _check_measurable(events: Events) -> None:
    if len(events.names) > MOST_MEASURED:
        raise ValueError(
            f"An ensemble analysis takes up to {MOST_MEASURED} parameters, and y has "
            f"{len(events.names)}. Leave out those that you do not need; they are then averaged "
            "over, event by event."
        )
    for j in np.flatnonzero(np.ptp(events.y, axis=0) == 0):
        raise ValueError(
            f"{events.names[j]} has one value in the training events, so it cannot be measured. "
            "Simulate a range of it."
        )


def _needs_no_summary(events: Events) -> bool:
    """Return whether there are too few observables for a summary to compress."""
    if np.isnan(events.X).any():
        return False
    return len(independent_columns(events.X, unsigned(events.weights))) <= events.y.shape[1]
