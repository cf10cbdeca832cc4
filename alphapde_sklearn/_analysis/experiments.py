"""Pseudo-experiments: repeat a measurement where the truth is known."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import check_count, check_number
from .._inputs.limits import check_size
from .._inputs.options import resolve_runner
from .._inputs.parameters import check_truths
from .._inputs.priors import Prior
from .._runtime.seeds import draw_seed
from .._statistics import distinct_rows
from .._sums.tiles import blocks
from .._typing import Array, Mask, Seed
from .._warnings import warn
from .ensemble import EnsembleAnalysis, inference_of, inputs_of
from .inference.inference import Inference
from .study import Study, figures_of

_EXPERIMENTS_PER_TASK = 25
_SMALLEST_POOL = 20
_LARGEST_SHARE = 0.5  # of a pool, that an ensemble takes without replacement
_UNEQUAL_SHARES = 0.25  # of the signal's and the background's pools, whose effects we cannot part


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
        Events in each ensemble, background included. They are drawn without replacement, unless
        that would take over half of a pool, which gives a warning.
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
    inference, runner = inference_of(analysis), resolve_runner(n_jobs, verbose)
    n_events = check_count(n_events, "n_events", 1)
    n_experiments = check_count(n_experiments, "n_experiments", 2)
    level = check_number(confidence_level, "confidence_level", 0, 1)
    events = inputs_of(analysis, X)
    truths, pools = _pools(events, check_truths(y, inference, len(events)))
    check_size(4 * truths.size * n_experiments, "The study", "Run fewer experiments")
    check_size(n_events * pools[0].shape[1], "An ensemble", "Use fewer events")
    if inference.fraction != 0 and X_background is None:
        raise ValueError("The analysis expects background. Pass a pool of it as X_background.")
    background = pools[0][:0] if X_background is None else inputs_of(analysis, X_background)

    reuse, overlap, repeats = _shares(inference, pools, background, n_events)
    experiment = partial(
        _run, inference, pools, background, repeats, n_events, level, draw_seed(random_state)
    )
    parts = list(blocks(n_experiments, _EXPERIMENTS_PER_TASK))
    tasks = [(pool, part) for pool in range(len(pools)) for part in parts]
    results = np.concatenate(runner.map(experiment, tasks, "pseudo-experiments", "processes"))
    results = results.reshape(len(pools), n_experiments, 4, -1)
    figures = figures_of(truths, results, reuse, overlap)
    if inference.flat:
        figures = {name: v if v is None else v[..., 0][()] for name, v in figures.items()}
    return Study(
        **figures, n_events=n_events, confidence_level=level, parameter_names=inference.names
    )


def _pools(X: Array, values: Array) -> tuple[Array, list[Array]]:
    first, labels = distinct_rows(values)
    truths, sizes = values[first], np.bincount(labels)
    if sizes.min() < _SMALLEST_POOL:
        raise ValueError(
            f"y has {len(truths)} distinct values, and the smallest pool holds {sizes.min()} "
            "event(s). Pass test events simulated at a few fixed values."
        )
    return truths, [X[labels == i] for i in range(len(truths))]


def _shares(
    inference: Inference, pools: list[Array], background: Array, n_events: int
) -> tuple[Array, Array, Mask]:
    """Return the share of its pools that an ensemble takes, and that part taken without
    replacement, both (P, 1); and which pools, the background's last, must repeat events."""
    b = inference.fraction
    b = float(b.distributions[0].mean()) if isinstance(b, Prior) else b
    sizes = np.array([*map(len, pools), max(len(background), 1)])
    shares = n_events * np.r_[[1 - b] * len(pools), b] / sizes
    repeats = shares > _LARGEST_SHARE
    if repeats.any() or (b and np.abs(shares[:-1] - shares[-1]).max() > _UNEQUAL_SHARES):
        i = shares.argmax()
        warn(
            f"An ensemble takes {shares[i]:.0%} of {'the background' if i == len(pools) else 'a'} "
            f"pool of {sizes[i]} events, so all experiments share its fluctuation, and the bias "
            "and coverage say little. Simulate larger pools."
        )
    reuse, overlap = ((1 - b) * s[:-1, None] + b * s[-1] for s in (shares, shares * ~repeats))
    return reuse, overlap, repeats


def _run(
    inference: Inference,
    pools: list[Array],
    background: Array,
    repeats: Mask,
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
        parts = (pools[pool], n_events - count, repeats[pool]), (background, count, repeats[-1])
        draws = [X[rng.choice(len(X), size, again or size > len(X))] for X, size, again in parts]
        result = inference.measure(np.vstack(draws), test_fit=False)
        results.append(
            np.reshape([result.estimate, result.std, *result.interval(level).T], (4, -1))
        )
    return np.array(results)
