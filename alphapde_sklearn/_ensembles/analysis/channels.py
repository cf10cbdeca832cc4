"""From what an analysis has learnt to channels and their likelihood, whichever release stored it.

An analysis of format 1, an uncalibrated one of format 2, and a likelihood of either kept no
simulation, and answer by their own code.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._shared.inputs.arguments import check_count
from ..._shared.inputs.parameters import Parameters, read_parameters
from ..._shared.inputs.units import NO_UNIT
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.quoting import quote_range
from ..._shared.typing import Array
from ..inference.combination import Combination
from ..legacy.fitted import Channel, Fitted
from ..likelihood.channel import Observation
from ..likelihood.model import ChannelModel
from ..likelihood.parameters import Space


def model_of_channel(inference: Any) -> ChannelModel:
    """Return the parameters and priors of what an analysis has learnt."""
    return inference if isinstance(inference, ChannelModel) else inference.model


def observed_channel(inference: Any, X: Array, weights: Array | None) -> Any:
    """Return the channel of checked events."""
    model = model_of_channel(inference)
    weights = np.ones(len(X)) if weights is None else weights
    if (weights != weights[:1]).any():
        _check_calibrated(model)
    if not isinstance(inference, ChannelModel):
        return Channel.of(inference, X)
    # They now add up to the effective size.
    weights = weights * weights.sum() / (weights @ weights or 1)
    with single_threaded_blas():
        return Observation.of(model, X, weights)


def like_channel(pool: Any, X: Array) -> Any:
    """Return the channel of events that were drawn from those of another."""
    if isinstance(pool, Observation):
        return Observation.of(pool.model, X, np.ones(len(X)), pool)
    return Channel.of(pool.inference, X)


def expected_channel(inference: Any, parameters: Any, n_events: Any) -> Observation:
    """Return the channel of Asimov data."""
    space = Space([model := model_of_channel(inference)])
    if model.yields is None:
        n_events = check_count(n_events, "n_events", 1)
    elif n_events is not None:
        raise ValueError("The yields set the number of events. Pass no n_events.")
    given = check_point(parameters, space, "parameters", space.alphas, space.names)
    theta = np.array(list((dict(zip(space.names, space.medians, strict=True)) | given).values()))
    if len(own := space.fractions[0]) and model.shares(theta[None, own]).min() < 0:
        raise ValueError("The background fractions add up to over 1. Pass smaller ones.")
    _check_calibrated(model)
    with single_threaded_blas():
        return Observation.expected(model, theta[space.places[0]], n_events)


def fixed_channels(channels: tuple[Any, ...], point: dict[str, float]) -> tuple[Any, ...]:
    """Return channels with some free parameters of their combination held at checked values."""
    if not point:
        return channels
    space, found = Space([channel.model for channel in channels]), []
    for c, channel in enumerate(channels):
        values, yields = space.own_values(c, point), space.models[c].yields
        references = yields.references if yields else {}
        values = {name: value / references.get(name, 1.0) for name, value in values.items()}
        found.append(channel.fixing(values))
    space = Space([channel.model for channel in found])
    for model, own in zip(space.models, space.fractions, strict=True):
        if len(own) and model.shares(space.low[None, own]).min() < 0:
            raise ValueError("The background fractions add up to over 1. Pass smaller ones.")
    return tuple(found)


def check_point(
    point: Any, space: Space, argument: str, needed: Sequence[str], allowed: Sequence[str]
) -> dict[str, float]:
    """Return values of some parameters by name, in their units and within their limits."""
    if not isinstance(point, Mapping) or not set(needed) <= set(point) <= set(allowed):
        raise ValueError(
            f"{argument} is {point!r}. Pass a dict"
            + f" with a value for each of {needed}, and" * bool(needed)
            + f" with no names but {allowed}."
        )
    if not point:
        return {}
    names, places = tuple(point), [space.names.index(name) for name in point]
    units = space.units and tuple((*space.units, *[NO_UNIT] * len(space.names))[i] for i in places)
    values = read_parameters(dict(point), Parameters(names, units), argument)
    if values.shape != (1, len(names)):
        raise ValueError(f"{argument} has several values of some name. Pass one number for each.")
    wrapped = space.scales.keep(places).wrap(values[0])
    for j, i in enumerate(places):
        if wrapped[j] == 0 and i in space.yields and space.yields[i].support[0] <= 0:
            wrapped[j] = space.low[i]  # which only a margin of rounding keeps above zero
    each = zip(names, wrapped, space.low[places], space.high[places], strict=True)
    return {name: float(check_within(value, low, high, name)) for name, value, low, high in each}


def check_within(values: Array, low: float, high: float, name: str) -> Array:
    """Return values of a parameter that only rounding has put outside its limits, clipped."""
    inside = np.clip(values, low, high)
    if (np.abs(values - inside) > np.nan_to_num(1e-6 * (high - low), posinf=0)).any():
        raise ValueError(f"{name} is limited to {quote_range(low, high)}. Stay within that.")
    return inside


def combined(channels: tuple[Any, ...]) -> Any:
    """Return the likelihood of some channels."""
    if any(isinstance(channel, Observation) or channel.fixed for channel in channels):
        return Combination(channels)
    return Fitted(channels)


def _check_calibrated(model: ChannelModel) -> None:
    """Refuse the paper's own likelihood, and a stored one whose simulation is gone."""
    if model.archive is None and model.yields is None:
        raise ValueError(
            "Observed weights and expected results need calibrate=True, and an analysis that was "
            "not stored by version 0.1. Fit it again."
        )
