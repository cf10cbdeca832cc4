"""Periodic parameters of an ensemble, by an atlas of charts.

A chart cuts the circles open at a seam, and is then an ordinary model on a line. With m periodic
parameters there are m + 1 charts, each turned by 1 / (m + 1) of a period from the last. So every
point lies at least half of that from all seams of some chart, which then measures it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._regressor.fitting.model import Model
from ..._regressor.options import Options
from ..._shared.typing import Array
from ..templates.method import Method
from ..variations import Simulation
from .channel import Observation
from .counting.yields import Yields
from .model import ChannelModel, distance_to_seams
from .parameters import Space


def fit_charts(
    simulation: Simulation, options: Options, learner: Method | Model, yields: Yields | None
) -> ChannelModel:
    """Return the model between the user's own bounds, which holds the other charts."""
    count = len(options.scales.circles) + 1
    first, *others = (_chart(simulation, options, learner, yields, c / count) for c in range(count))
    return replace(first, charts=tuple(others))


def _chart(
    simulation: Simulation,
    options: Options,
    learner: Method | Model,
    yields: Yields | None,
    turn: float,
) -> ChannelModel:
    chart = options.scales.turned(turn)
    sources = {
        name: [varied._replace(y=chart.wrap(varied.y)) for varied in sides]
        for name, sides in simulation.sources.items()
    }
    events = replace(simulation.events, y=chart.wrap(simulation.events.y))
    low, high = np.where(chart.period > 0, [chart.start, chart.end], [options.low, options.high])
    prior = options.prior.wound(chart) if turn and options.prior else options.prior
    return ChannelModel.fit(
        simulation._replace(events=events, sources=sources),
        options._replace(low=low, high=high, prior=prior),
        learner,
        yields,
        turn,
    )


def on_each_chart(channels: Sequence[Observation]) -> list[list[Observation]]:
    """Return the channels as each chart has them, the user's own first."""
    counts = {len(channel.charts) for channel in channels if channel.charts}
    if len(counts) > 1:
        raise ValueError(
            "The channels differ in their number of periodic parameters, so they cannot be "
            "combined. Give those that have any the same ones."
        )
    others = [
        [channel.charts[c] if channel.charts else channel for channel in channels]
        for c in range(max(counts, default=0))
    ]
    return [list(channels), *others]


def clearance(space: Space, peak: Array) -> tuple[bool, float]:
    """Return how well a chart suits a peak: whether it is whole, and how far its seams are.

    It is whole unless a seam cuts through simulated values that cover only an arc.
    """
    whole = not any(model.torn for model in space.models)
    return whole, distance_to_seams(space.chart, peak)
