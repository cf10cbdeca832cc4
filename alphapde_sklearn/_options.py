"""Check an estimator's options, and resolve them into objects."""

import numbers
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, is_regressor

from ._checks import MOST_TABULATED, as_numbers, check_choice, check_count, check_number
from ._parallel import Runner
from ._posterior.prior import Prior
from ._summary import takes_weights
from ._sums.choice import Algorithm
from ._typing import Array
from ._validation import Events
from ._warnings import ExtrapolationWarning, warn

METRICS = ("whitened", "standardized")
ALGORITHMS = {algorithm.name.lower(): int(algorithm) for algorithm in Algorithm}
_SMALLEST_BANDWIDTH, _LARGEST_BANDWIDTH = 1e-12, 1e6
# A prior with less mass than this in the simulated range misses it; with less than that, it
# overlaps only in part.
_NO_OVERLAP, _FULL_OVERLAP = 1e-6, 0.95


def check_options(estimator: Any) -> None:
    """Refuse the options of an `AlphaPDERegressor` that are wrong whatever the data."""
    if isinstance(estimator.bandwidth, str):
        check_choice(estimator.bandwidth, "bandwidth", ("auto", "scott", "silverman"))
    else:
        check_number(estimator.bandwidth, "bandwidth", _SMALLEST_BANDWIDTH, _LARGEST_BANDWIDTH)
    check_choice(estimator.covariance, "covariance", ("global", "local"))
    check_count(estimator.n_neighbors, "n_neighbors", 2)
    check_count(estimator.n_refinements, "n_refinements", 0)
    check_choice(estimator.neighbor_metric, "neighbor_metric", METRICS)
    check_number(estimator.center_shift, "center_shift", 0, 1, closed=True)
    check_choice(estimator.scaling, "scaling", (None, "rank"))
    check_choice(estimator.estimate, "estimate", ("mode", "mean", "median"))
    check_choice(estimator.algorithm, "algorithm", tuple(ALGORITHMS))
    check_number(estimator.rtol, "rtol", 0, 1)


def resolve_runner(n_jobs: Any, verbose: Any) -> Runner:
    """Return how tasks will be run."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}. Pass None, a number of workers, or -1 for all.")
    if not isinstance(verbose, numbers.Integral) or int(verbose) < 0:
        raise ValueError(f"verbose is {verbose!r}. Pass 0 for silence or 1 for progress.")
    return Runner(None if n_jobs is None else int(n_jobs), bool(verbose))


def resolve_summary(summary: Any, weights: Array) -> Any:
    """Return the regressor of a summary that is not None; the built-in network is None."""
    if isinstance(summary, str):
        check_choice(summary, "summary", (None, "mlp"))
        return None
    if not (isinstance(summary, BaseEstimator) and is_regressor(summary)):
        raise TypeError(f"summary is {summary!r}. Pass None, 'mlp' or a scikit-learn regressor.")
    if np.ptp(weights) > 0 and not takes_weights(summary):
        raise ValueError(
            f"The summary {type(summary).__name__} does not take sample_weight. Choose one that "
            "does, such as 'mlp', or fit without weights."
        )
    return summary


def resolve_bounds(bounds: Any, events: Events) -> tuple[Array, Array]:
    """Return the lower and upper bounds, (k,) each, which must hold the training parameters."""
    k = events.y.shape[1]
    pairs = as_numbers((-np.inf, np.inf) if bounds is None else bounds, "bounds", infinite=True)
    if pairs.shape not in ((2,), (k, 2)):
        raise ValueError(
            f"bounds has shape {pairs.shape}. Pass (low, high), or one such pair for each of the "
            f"{k} parameter(s); an end may be infinite."
        )
    low, high = np.array(np.broadcast_to(pairs, (k, 2)).T)
    if (low >= high).any():
        raise ValueError(f"bounds is {bounds!r}. Each pair must be (low, high), with low < high.")
    # A bound and a value may have been equal until one of them was stored as float32.
    slack = np.finfo(np.float32).eps * np.abs(events.y)
    rows, columns = np.nonzero((events.y + slack < low) | (events.y - slack > high))
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(
            f"y has {len(rows)} value(s) outside bounds; the first is {events.y[i, j]:g} in row "
            f"{events.rows[i]}, outside ({low[j]:g}, {high[j]:g}). Widen the bounds or drop "
            "those events."
        )
    return low, high


def check_distribution(distribution: Any, name: str) -> None:
    """Refuse anything but one frozen, continuous scipy distribution."""
    if isinstance(distribution, stats.rv_histogram):
        return
    if isinstance(distribution, stats.rv_continuous):
        raise TypeError(
            f"{name} is the family scipy.stats.{distribution.name}. Freeze it by giving its "
            "parameters, as in scipy.stats.norm(172, 5)."
        )
    if not isinstance(getattr(distribution, "dist", None), stats.rv_continuous):
        raise TypeError(
            f"{name} is {distribution!r}. Pass a frozen continuous scipy distribution, such as "
            "scipy.stats.uniform(150, 50)."
        )
    ends = np.array(distribution.support(), float)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(
            f"{name} has invalid or array-valued parameters. Freeze it with one valid number each."
        )


def resolve_prior(
    prior: Any, events: Events, low: Array, high: Array, quiet: bool = False
) -> Prior | None:
    """Return the prior inside the bounds, if there is one and it meets the simulated range."""
    if prior is None:
        return None
    k = events.y.shape[1]
    if k > MOST_TABULATED:
        raise ValueError(
            f"A prior takes up to {MOST_TABULATED} parameters, and y has {k}. Draw the training "
            "parameters from the prior, or reweight them with sample_weight."
        )
    distributions = tuple(prior) if isinstance(prior, list | tuple) else (prior,) * k
    for distribution in distributions:
        check_distribution(distribution, "prior")
    if len(distributions) != k:
        raise ValueError(
            f"prior has {len(distributions)} distributions and y has {k} parameter(s). Pass one "
            "for each."
        )
    result = Prior.within(distributions, low, high)
    first, last = events.simulated
    inside = result.masses(first, last) / np.maximum(result.masses(low, high), 1e-300)
    for j in np.flatnonzero(inside < _FULL_OVERLAP):
        simulated = f"the simulated range of {events.names[j]}, {first[j]:g} to {last[j]:g}"
        if inside[j] < _NO_OVERLAP:
            raise ValueError(
                f"The prior does not overlap {simulated}. Check its units, or simulate there."
            )
        if quiet:
            continue
        warn(
            f"The prior has {1 - inside[j]:.0%} of its mass outside {simulated}, where the "
            "likelihood is extrapolated. Simulate a wider range, or pass bounds.",
            ExtrapolationWarning,
        )
    return result


def check_grid_overlap(grid: Array, simulated: Array, names: tuple[str, ...]) -> None:
    """Refuse a grid (G, k) that misses the simulated range (2, k); warn if part of it does."""
    first, last = simulated
    slack = 0.02 * (last - first)
    outside = (grid < first - slack) | (grid > last + slack)
    for j in np.flatnonzero(outside.any(0)):
        text = f"the simulated range of {names[j]}, {first[j]:g} to {last[j]:g}"
        if outside[:, j].all():
            raise ValueError(
                f"The grid does not overlap {text}. Check its units, or simulate there."
            )
        warn(
            f"{outside[:, j].sum()} grid point(s) lie outside {text}, where the likelihood is "
            "extrapolated. Narrow the grid, or simulate a wider range.",
            ExtrapolationWarning,
        )
