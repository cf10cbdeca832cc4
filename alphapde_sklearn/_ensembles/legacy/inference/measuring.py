"""From channels to a measurement that names its own problems."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...._densities.posterior.posterior import Posterior
from ...._densities.posterior.tables.sources import TableSource
from ...._densities.posterior.tables.table import Table
from ...._shared.runtime.parallel import Runner
from ...._shared.runtime.quoting import quote_range
from ...._shared.typing import Array, Index
from ...inference.problems import data_problems
from .channel import EventGroup, Point, Screened
from .joint import Joint
from .marginal import Solution, marginalised
from .profiling import best_fit, has_rival_peak, profiled

_EDGE = 1.0  # standard deviations between a peak and the end of the range, below which we complain
_REACH = 3.0  # errors within which a failed closure test concerns a measurement
_FEWEST_TESTED = 20  # events of a part, below which its tests would only blunt the others


def measure(
    channels: Sequence[Screened], test_fit: bool = True
) -> tuple[dict[str, Any], list[Point]]:
    """Return the attributes of the measurement, and each part's best point."""
    parts = [part for channel in channels for part in channel.parts]
    first, alone = parts[0].inference, len(parts) == 1 and channels[0].inference.morphs is None
    names, units, flat = first.names, first.units, first.flat
    if alone:
        solution = marginalised(parts[0])
    else:
        joint = Joint(channels)
        solution, best = profiled(joint, *best_fit(joint))
        names, units, flat = joint.alphas, joint.units, flat and len(joint.alphas) == 1
    total = solution.background
    background = _posterior(total, True, ("background fraction",)) if total else None
    starts = np.cumsum([0] + [channel.n_events for channel in channels])
    outliers = np.concatenate(
        [c.outliers + start for c, start in zip(channels, starts, strict=False)]
    )
    posterior = _posterior(solution.table, flat, names, units)
    estimates, stds = np.atleast_1d(posterior.mode()[0], posterior.std()[0])
    errors = {cause: np.sqrt(share.clip(0)) * stds for cause, share in solution.shares.items()}

    if alone:
        fractions = first.moments[0] if background is None else background.mean()
        points = [Point(estimates, np.zeros(0), fractions)]
        priors = first.moments[:, : len(solution.nuisances)]
    else:
        points = [joint.point_of(c, best.point) for c in range(len(parts))]
        priors = np.array([joint.nominal, joint.prior_precisions])
    values, widths = np.reshape(list(solution.nuisances.values()), (-1, 2)).T
    pulls = np.transpose([values - priors[0], widths]) * np.sqrt(priors[1])[:, None]
    p_value = None
    tested = [part for channel in channels for part in _tested(channel)]
    if test_fit and all(part.testable for part in tested):
        n_fitted = (len(names) + (1 - pulls[:, 1] ** 2).clip(0).sum()) / len(channels)
        least = min(
            part.p_value(points[parts.index(part)], n_fitted * len(part.X) / part.n_channel)
            for part in tested
        )
        p_value = float(-np.expm1(len(tested) * np.log1p(-min(least, 1 - 1e-16))))
    problems = _problems(names, estimates, stds, outliers, p_value, solution, channels)
    return {
        "posterior": posterior,
        "background_posterior": background,
        "n_events": int(starts[-1]),
        "outliers": outliers,
        "uncertainties": {cause: float(e[0]) if flat else e for cause, e in errors.items()},
        "nuisances": solution.nuisances,
        "pulls": pulls,
        "yields": {},
        "p_value": p_value,
        "problems": tuple(dict.fromkeys(problems)),
    }, points


def _tested(channel: Screened) -> list[EventGroup]:
    fewest = min(_FEWEST_TESTED, max(len(part.X) for part in channel.parts))
    return [part for part in channel.parts if len(part.X) >= fewest]


def _problems(
    names: tuple[str, ...],
    estimates: Array,
    stds: Array,
    outliers: Index,
    p_value: float | None,
    solution: Solution,
    channels: Sequence[Screened],
) -> Iterator[str]:
    known: list[str] = []
    for inference in (part.inference for channel in channels for part in _tested(channel)):
        places = [names.index(name) for name in inference.names]
        for j, (name, i) in enumerate(zip(inference.names, places, strict=True)):
            simulated, ends = inference.simulated[:, j], inference.first_knots[j][[0, -1]]
            room, within = (np.min((estimates[i] - e) * [1, -1]) for e in (simulated, ends))
            if has_rival_peak(solution.table.keep((i,))):
                yield (
                    f"The posterior of {name} has several peaks, so the estimate and its error "
                    "describe it badly. Look at posterior.hpd, or rule some out with a prior."
                )
            elif room < _EDGE * stds[i]:
                yield (
                    f"The peak of {name} is at the edge of the simulated range, "
                    f"{quote_range(*simulated)}, so its error is not reliable. Simulate a "
                    "wider range."
                )
            elif within < _EDGE * stds[i]:
                yield (
                    f"The peak of {name} is at the end of its prior or bounds, "
                    f"{quote_range(*ends)}, which sets its error. Widen that range."
                )
        known += inference.problems((estimates + np.outer([-_REACH, _REACH], stds))[:, places])
    yield from known
    yield from (problem for c in channels if c.strata for problem in c.strata.problems)
    yield from solution.problems
    share = 0.0 if known else float(solution.shares["simulation"].max())
    dropped = all(channel.inference.drops_outliers for channel in channels)
    yield from data_problems(outliers, dropped, share, p_value)


def _posterior(
    table: Table, flat: bool, names: tuple[str, ...], units: tuple[str, ...] = ()
) -> Posterior:
    return Posterior(TableSource(table), np.zeros((1, 1)), flat, names, Runner(), units)
