"""Pseudo-experiments: repeat a measurement where the truth is known."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._checks import as_numbers, check_count, check_number, check_size, draw_seed
from .._kernels.ties import distinct_rows
from .._options import resolve_runner
from .._posterior.posterior import quote
from .._posterior.prior import Prior
from .._storage import Stored
from .._sums.tiles import blocks
from .._typing import Array, Seed
from .._warnings import warn
from .ensemble import EnsembleAnalysis
from .inference import Inference

_EXPERIMENTS_PER_TASK = 25
_SMALLEST_POOL = 20
_POOL_NODES = 7


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stored):
    """What `pseudo_experiments` returns; it prints as a table.

    With P pools and E experiments, the figures have shape (P,) if y was 1-D, else (P, k).

    Attributes
    ----------
    truth : ndarray
        The parameters of each pool.
    bias, bias_error : ndarray
        The mean of estimate minus truth. Its error includes the finite size of the pool.
    rmse : ndarray
        The root-mean-square of estimate minus truth.
    pull_width, pull_width_error : ndarray
        The standard deviation of (estimate - truth) / std; 1 if the errors are right.
    coverage, coverage_error : ndarray
        How often the central interval held the truth. Its error includes the pool's too.
    slope, slope_error : float, ndarray of shape (k,), or None
        Of the mean estimate against the truth; None unless every parameter varies among the pools.
    estimates, stds : ndarray of shape (P, E) or (P, E, k)
    n_events : int
    confidence_level : float
    parameter_names : tuple of str
    """

    truth: Array
    bias: Array
    bias_error: Array
    rmse: Array
    pull_width: Array
    pull_width_error: Array
    coverage: Array
    coverage_error: Array
    slope: Any
    slope_error: Any
    estimates: Array
    stds: Array
    n_events: int
    confidence_level: float
    parameter_names: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"{self.estimates.shape[1]} pseudo-experiments a pool, of {self.n_events} events"]
        names = "truth bias bias_error rmse pull_width pull_width_error coverage coverage_error"
        table = np.array(
            [getattr(self, name).reshape(len(self.truth), -1) for name in names.split()]
        )
        layout = "{:>10}  {:>18}  {:>9}  {:>16}  {:>16}".format
        for j, name in enumerate(self.parameter_names):
            lines.append(
                layout(
                    name, "bias", "rmse", "pull width", f"{100 * self.confidence_level:g}% coverage"
                )
            )
            lines += [
                layout(f"{r[0]:g}", quote(*r[1:3]), f"{r[3]:.3g}", quote(*r[4:6]), quote(*r[6:]))
                for r in table[:, :, j].T
            ]
            if self.slope is not None:
                slope = quote(np.ravel(self.slope)[j], np.ravel(self.slope_error)[j])
                lines.append(f"{'slope':>10}  {slope:>18}")
        return "\n".join(lines)


def pseudo_experiments(
    analysis: EnsembleAnalysis,
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_events: int,
    n_experiments: int = 1000,
    X_background: ArrayLike | None = None,
    confidence_level: float = 0.68,
    n_jobs: int | None = None,
    verbose: int = 0,
    random_state: Seed = None,
) -> Study:
    """Measure many ensembles drawn from test pools, and report bias, pulls and coverage.

    Parameters
    ----------
    analysis : EnsembleAnalysis
        Already fitted, on other events.
    X : array-like of shape (N, n_features)
    y : array-like of shape (N,) or (N, k)
        Test events. Those with the same y form a pool.
    n_events : int
        Events in each ensemble, background included, drawn without replacement.
    n_experiments : int, default=1000
        Ensembles from each pool.
    X_background : array-like of shape (N_b, n_features), default=None
        The background pool, if the analysis expects background. Each ensemble takes its fraction
        from ``analysis.background_fraction``.
    confidence_level : float, default=0.68
    n_jobs : int, default=None
        Worker processes. The result does not depend on it.
    verbose : int, default=0
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    Study

    Examples
    --------
    >>> from alphapde_sklearn import EnsembleAnalysis, datasets, pseudo_experiments
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> analysis = EnsembleAnalysis(random_state=0).fit(X[:, :1], mass)
    >>> X, mass = datasets.load_top_fixed(return_X_y=True)
    >>> pseudo_experiments(analysis, X[:, :1], mass, n_events=100, n_experiments=20).truth
    array([160. , 172.5, 185. ])
    """
    if not isinstance(analysis, EnsembleAnalysis):
        raise TypeError(f"analysis is {analysis!r}. Pass a fitted EnsembleAnalysis.")
    check_is_fitted(analysis)
    inference, runner = analysis._inference, resolve_runner(n_jobs, verbose)
    n_events = check_count(n_events, "n_events", 1)
    n_experiments = check_count(n_experiments, "n_experiments", 2)
    level = check_number(confidence_level, "confidence_level", 0, 1)
    truths, pools = _pools(analysis._inputs(X), y, len(inference.names), n_events)
    check_size(4 * truths.size * n_experiments, "The study", "Run fewer experiments")
    check_size(n_events * pools[0].shape[1], "An ensemble", "Use fewer events")
    if inference.fraction != 0 and X_background is None:
        raise ValueError("The analysis expects background. Pass a pool of it as X_background.")
    background = pools[0][:0] if X_background is None else analysis._inputs(X_background)

    experiment = partial(
        _run, inference, pools, background, n_events, level, draw_seed(random_state)
    )
    parts = list(blocks(n_experiments, _EXPERIMENTS_PER_TASK))
    tasks = [(pool, part) for pool in range(len(pools)) for part in parts]
    results = np.concatenate(runner.map(experiment, tasks, "pseudo-experiments", "processes"))
    results = results.reshape(len(pools), n_experiments, 4, -1)
    reuse = np.array([[n_events / len(pool)] for pool in pools])
    figures = _figures(truths, results, reuse)
    if inference.flat:
        figures = {name: v if v is None else v[..., 0][()] for name, v in figures.items()}
    return Study(
        **figures, n_events=n_events, confidence_level=level, parameter_names=inference.names
    )


def _pools(X: Array, y: ArrayLike, k: int, n_events: int) -> tuple[Array, list[Array]]:
    values = as_numbers(y, "y")
    if values.shape not in ((len(X), k), (len(X),) if k == 1 else None):
        raise ValueError(
            f"y has shape {values.shape}, but there are {len(X)} events and {k} parameter(s). Pass "
            "the true parameters of each event."
        )
    values = values.reshape(-1, k)
    first, labels = distinct_rows(values)
    truths, sizes = values[first], np.bincount(labels)
    if sizes.min() < _SMALLEST_POOL:
        raise ValueError(
            f"y has {len(truths)} distinct values, and the smallest pool holds {sizes.min()} "
            "event(s). Pass test events simulated at a few fixed values."
        )
    if sizes.min() < n_events:
        warn(
            f"A pool of {sizes.min()} events is smaller than an ensemble of {n_events}, so events "
            "repeat and coverage will look too low. Simulate larger pools."
        )
    return truths, [X[labels == i] for i in range(len(truths))]


def _run(
    inference: Inference,
    pools: list[Array],
    background: Array,
    n_events: int,
    level: float,
    seed: int,
    task: tuple[int, slice],
) -> Array:
    """Return estimate, std and the interval's ends for some experiments, (E, 4, k)."""
    pool, part = task
    results = []
    for experiment in range(part.start, part.stop):
        rng, b = np.random.default_rng([seed, pool, experiment]), inference.fraction
        count = rng.binomial(
            n_events,
            np.clip(b.distributions[0].ppf(rng.random()), 0, 1) if isinstance(b, Prior) else b,
        )
        draws = [
            events[rng.choice(len(events), size, replace=size > len(events))]
            for events, size in ((pools[pool], n_events - count), (background, count))
        ]
        result = inference.measure(np.vstack(draws))
        results.append(
            np.reshape([result.estimate, result.std, *result.interval(level).T], (4, -1))
        )
    return np.array(results)


def _figures(truths: Array, results: Array, reuse: Array) -> dict[str, Any]:
    estimates, stds, low, high = np.moveaxis(results, 2, 0)
    n = estimates.shape[1]
    errors = estimates - truths[:, None]
    bias_error = errors.std(1, ddof=1) * np.sqrt(1 / n + reuse)
    pull_width = (errors / stds).std(1, ddof=1)
    coverage, coverage_error = _coverage(
        low - truths[:, None], high - truths[:, None], errors.std(1) * np.sqrt(reuse)
    )
    slope = slope_error = None
    if np.ptp(truths, axis=0).all():
        lever = (truths - truths.mean(0)) / (len(truths) * truths.var(0))
        slope, slope_error = (
            (lever * estimates.mean(1)).sum(0),
            np.linalg.norm(lever * bias_error, axis=0),
        )
    return {
        "truth": truths,
        "bias": errors.mean(1),
        "bias_error": bias_error,
        "rmse": np.sqrt((errors**2).mean(1)),
        "pull_width": pull_width,
        "pull_width_error": pull_width / np.sqrt(2 * (n - 1)),
        "coverage": coverage,
        "coverage_error": coverage_error,
        "slope": slope,
        "slope_error": slope_error,
        "estimates": estimates,
        "stds": stds,
    }


def _coverage(low: Array, high: Array, pool_error: Array) -> tuple[Array, Array]:
    """Return how often intervals (P, E, k) hold zero, and the error of that, both (P, k)."""
    n = low.shape[1]
    # A pool's own fluctuation shifts all its experiments alike, as another truth would.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POOL_NODES)
    shifts = np.multiply.outer(nodes, pool_error)[:, :, None]
    shifted = np.array([((low <= shift) & (shift <= high)).mean(1) for shift in shifts])
    coverage = ((low <= 0) & (high >= 0)).mean(1)
    from_pool = np.average((shifted - coverage) ** 2, axis=0, weights=weights)
    return coverage, np.sqrt(np.maximum(coverage * (1 - coverage), 1 / n) / n + from_pool)
