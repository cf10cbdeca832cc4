"""Check an estimator's options, and resolve them into objects."""

import enum
import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, is_regressor

from .._densities.sums.choice import Algorithm
from .._shared.inputs.arguments import check_choice, check_count, check_number
from .._shared.inputs.events import Events
from .._shared.inputs.limits import MOST_PERIODIC, MOST_TABULATED
from .._shared.inputs.parameters import LINEAR, SCALES, Scales, read_bounds, read_scales
from .._shared.inputs.priors import Prior, resolve_prior
from .._shared.runtime.parallel import Runner
from .._shared.runtime.quoting import quote_range
from .._shared.runtime.seeds import draw_seed
from .._shared.typing import Array, Index
from .summaries.supplied import weight_argument

SUMMARIES = ("mlp", "stack")
METRICS = ("whitened", "standardized")
_ALGORITHMS = {algorithm.name.lower(): int(algorithm) for algorithm in Algorithm}
# Far beyond any use, but their squares and inverse squares still leave room in a float.
_SMALLEST_BANDWIDTH, _LARGEST_BANDWIDTH = 1e-12, 1e6
_BOUND_SLACK = 1e-4  # of a parameter's range: the most that counts as a bound's rounding


class Rule(enum.Enum):
    """How a bandwidth follows from the events."""

    AUTO = "auto"
    SCOTT = "scott"
    SILVERMAN = "silverman"


class Local(NamedTuple):
    """The options of kernels with one shape for each event."""

    n_neighbors: int
    n_refinements: int
    whitened: bool  # whether neighbours are sought in whitened coordinates, or in z-scores
    center_shift: float


class Options(NamedTuple):
    """The options of an `AlphaPDERegressor`, resolved against its events."""

    bandwidth: float | Rule
    local: Local | None  # None unless covariance="local"
    rank: bool  # whether scaling="rank"
    summary: Any  # None, one of `SUMMARIES`, or the user's regressor
    low: Array  # (k,): the bounds of the parameters, which are infinite where there are none
    high: Array
    prior: Prior | None
    algorithm: int  # the value of an `Algorithm`
    rtol: float
    runner: Runner
    seed: int  # drawn only if something needs it
    n_kernels: int | None = None  # of each start of fitted kernels; 0 lets held-out events choose
    scales: Scales = LINEAR
    columns: Index | None = None  # that the kernels see themselves, in increasing order
    edges: bool = False  # whether sharp edges of the simulation are to be bounds
    mirrors: bool = False  # whether bounds must reflect even a ridge

    @property
    def is_global(self) -> bool:
        """Whether the kernels have one shape, as in the paper."""
        return self.local is None and self.n_kernels is None

    @property
    def summarised(self) -> bool:
        return self.summary is not None

    @property
    def regressor(self) -> Any:
        """The user's own regressor, if that is the summary."""
        return None if isinstance(self.summary, str) else self.summary

    @property
    def weighs_draws(self) -> bool:
        """Whether there is a prior, of too many parameters for a table."""
        return self.prior is not None and len(self.low) > MOST_TABULATED


def resolve_options(estimator: Any, events: Events, summary: bool = True) -> Options:
    """Check every option of an `AlphaPDERegressor` against its events, and return them resolved.

    With `summary=False`, the estimator's summary is ignored, for a caller that will not use it.
    """
    summarised = summary and estimator.summary is not None
    bandwidth = estimator.bandwidth
    if isinstance(bandwidth, str):
        bandwidth = Rule(check_choice(bandwidth, "bandwidth", [rule.value for rule in Rule]))
    else:
        bandwidth = check_number(bandwidth, "bandwidth", _SMALLEST_BANDWIDTH, _LARGEST_BANDWIDTH)
    covariance = check_choice(estimator.covariance, "covariance", ("global", "local", "fitted"))
    if isinstance(estimator.n_kernels, str):
        check_choice(estimator.n_kernels, "n_kernels", ("auto",))
        n_kernels = 0
    else:
        n_kernels = check_count(estimator.n_kernels, "n_kernels", 1)
    fitted = covariance == "fitted"
    seeded = summarised or (fitted and estimator.random_state is not None)
    local = Local(
        check_count(estimator.n_neighbors, "n_neighbors", 2),
        check_count(estimator.n_refinements, "n_refinements", 0),
        check_choice(estimator.neighbor_metric, "neighbor_metric", METRICS) == "whitened",
        check_number(estimator.center_shift, "center_shift", 0, 1, closed=True),
    )
    resolve_estimate(estimator.estimate)  # only `predict` needs it, but `fit` should refuse it
    low, high = _read_ends(estimator.bounds, events)
    scales = _checked_scales(estimator.parameter_scale, events, low, high, SCALES)
    _check_inside(events, low, high, scales)
    return Options(
        bandwidth=bandwidth,
        local=local if covariance == "local" else None,
        rank=check_choice(estimator.scaling, "scaling", (None, "rank")) == "rank",
        summary=_resolve_summary(estimator.summary, events.weights) if summarised else None,
        low=low,
        high=high,
        prior=resolve_prior(estimator.prior, events, low, high, scales),
        algorithm=_ALGORITHMS[check_choice(estimator.algorithm, "algorithm", _ALGORITHMS)],
        rtol=check_number(estimator.rtol, "rtol", 0, 1),
        runner=resolve_runner(estimator.n_jobs, estimator.verbose),
        seed=draw_seed(estimator.random_state) if seeded else 0,
        n_kernels=n_kernels if fitted else None,
        scales=scales,
        columns=_resolve_columns(estimator.columns, events),
        edges=_is_auto(estimator.bounds),
    )


def resolve_estimate(estimate: Any) -> str | float:
    """Return the name of a point estimate, or the level of a quantile."""
    if isinstance(estimate, numbers.Real):
        return check_number(estimate, "estimate", 0, 1)
    return check_choice(estimate, "estimate", ("mode", "mean", "median"))


def _resolve_columns(given: Any, events: Events) -> Index | None:
    """Return the positions of columns that were given by position, by name or as a mask."""
    if given is None:
        return None
    n_columns = events.X.shape[1]
    names = list(events.attributes.get("feature_names_in_", ()))
    entries = np.ravel(np.array(given, object)).tolist()
    if len(entries) == n_columns and all(isinstance(e, bool | np.bool_) for e in entries):
        return np.flatnonzero(entries)
    positions = []
    for entry in entries:
        if isinstance(entry, str) and entry in names:
            positions.append(names.index(entry))
        elif np.issubdtype(type(entry), np.integer) and -n_columns <= entry < n_columns:
            positions.append(int(entry) % n_columns)
        else:
            known = f", or their names {names}" if names else "; X has no column names"
            raise ValueError(
                f"columns holds {entry!r}, which is no column of X. Pass a list of positions from "
                f"0 to {n_columns - 1}{known}."
            )
    return np.unique(np.array(positions, np.intp))


def resolve_scales(
    estimator: Any, events: Events, choices: tuple[str, ...]
) -> tuple[Scales, Events]:
    """Return the scales of an estimator's parameters, and the events with periodic ones wrapped."""
    low, high = _read_ends(estimator.bounds, events)
    scales = _checked_scales(estimator.parameter_scale, events, low, high, choices)
    return scales, replace(events, y=scales.wrap_sample(events.y))


def _checked_scales(
    given: Any, events: Events, low: Array, high: Array, choices: tuple[str, ...]
) -> Scales:
    """Return the scales, or refuse a log of values that are not positive, or an endless period."""
    kinds = np.array(read_scales(given, events.names, choices), object)
    log, periodic = kinds == "log", kinds == "periodic"
    for i, j in np.argwhere(log & (events.y <= 0)):
        raise ValueError(
            f"parameter_scale is 'log' for {events.names[j]}, but {(events.y[:, j] <= 0).sum()} of "
            f"its values are not positive; the first is {events.y[i, j]:g} in row "
            f"{events.rows[i]}. Drop those events, or pass 'linear'."
        )
    ends = np.where(periodic, [low, high], 0.0)
    for j in np.flatnonzero(np.isinf(ends).any(0)):
        raise ValueError(
            f"parameter_scale is 'periodic' for {events.names[j]}, but it has no finite bounds to "
            "give its period. Pass them, such as bounds=(0, 360)."
        )
    if periodic.sum() > MOST_PERIODIC:
        raise ValueError(
            f"parameter_scale has {periodic.sum()} periodic parameters, above the limit of "
            f"{MOST_PERIODIC}. Fit them in groups."
        )
    return Scales(log, *ends)


def resolve_runner(n_jobs: Any, verbose: Any) -> Runner:
    """Return how tasks will be run."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}. Pass None, a number of workers, or -1 for all.")
    if not isinstance(verbose, numbers.Integral) or int(verbose) < 0:
        raise ValueError(f"verbose is {verbose!r}. Pass 0 for silence or 1 for progress.")
    return Runner(None if n_jobs is None else int(n_jobs), bool(verbose))


def _resolve_summary(summary: Any, weights: Array) -> Any:
    """Return the summary as it is, if it is known and can take the events' weights."""
    if summary is None or isinstance(summary, str):
        check_choice(summary, "summary", (None, *SUMMARIES))
        return summary
    if not (isinstance(summary, BaseEstimator) and is_regressor(summary)):
        raise TypeError(
            f"summary is {summary!r}. Pass None, 'mlp', 'stack' or a scikit-learn regressor."
        )
    if np.ptp(weights) > 0:
        weight_argument(summary)  # refuses a regressor that takes no weights
    return summary


def _is_auto(bounds: Any) -> bool:
    return isinstance(bounds, str) and bounds == "auto"


def _read_ends(bounds: Any, events: Events) -> Array:
    """Return the lower and upper bounds, (2, k)."""
    unbounded = bounds is None or _is_auto(bounds)
    ends = np.array(read_bounds((-np.inf, np.inf) if unbounded else bounds, events).T)
    if (ends[0] >= ends[1]).any():
        raise ValueError(f"bounds is {bounds!r}. Each pair must be (low, high), with low < high.")
    return ends


def _check_inside(events: Events, low: Array, high: Array, scales: Scales) -> None:
    """Refuse training parameters outside their bounds. Periodic ones will be wrapped instead."""
    # A bound and a value may have been equal until one of them was stored as float32. If that was
    # the value, it is off by half a step of float32 at most. If it may have been the bound, the
    # slack is also kept small against the range, since precise values can lie that close together.
    step = np.finfo(np.float32).eps * np.abs(events.y)
    with np.errstate(over="ignore"):
        was_float32 = (events.y.astype(np.float32) == events.y).all(0)
    small = _BOUND_SLACK * np.ptp(events.y, axis=0)
    slack = np.where(was_float32, step / 2, np.minimum(step, small))
    outside = (events.y + slack < low) | (events.y - slack > high)
    rows, columns = np.nonzero(outside & (scales.period == 0))
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(
            f"y has {len(rows)} value(s) outside bounds; the first is {events.y[i, j]:.15g} in row "
            f"{events.rows[i]}, outside {quote_range(low[j], high[j])}. Widen the bounds or drop "
            "those events."
        )


def tames(estimator: Any, summary: bool = True) -> bool:
    """Return whether an `AlphaPDERegressor` makes extreme observables, such as -9999, harmless.

    A rank scaling does, and so does a built-in summary, unless `summary` says that it is not used.
    """
    return estimator.scaling is not None or (summary and isinstance(estimator.summary, str))
