"""Pseudo-experiments: repeat a measurement where the truth is known."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._densities.posterior.posterior import scales_of
from ...._densities.sums.tiles import blocks
from ...._regressor.options import resolve_runner
from ...._shared.inputs.arguments import check_count, check_number
from ...._shared.inputs.events import check_weights
from ...._shared.inputs.limits import check_size
from ...._shared.inputs.pairing import check_order, index_of
from ...._shared.inputs.parameters import check_truths
from ...._shared.runtime.seeds import draw_seed
from ...._shared.statistics import distinct_rows, effective_size
from ...._shared.typing import Array, Index, Mask, Seed
from ...._shared.warnings import warn
from ...inference.problems import BeyondSimulationError
from ...likelihood.counting.yields import SIGNAL, STRENGTH
from ...likelihood.model import ChannelModel
from ...likelihood.parameters import Space
from ...variations import Variation, check_backgrounds, check_simulated, check_sources
from ..arguments import counted_samples
from ..channels import combined, like_channel, model_of_channel, observed_channel
from ..ensemble import EnsembleAnalysis, inference_of, inputs_of
from ..measurement import Measurement
from ..sources import background_names, check_variations, log_rates
from .pools import Pools
from .sizes import FixedTotal, PoissonCounts
from .study import Study, figures_of

_EXPERIMENTS_PER_TASK = 25
_SMALLEST_POOL = 20
_LARGEST_SHARE = 0.5  # of a pool, that an ensemble takes without replacement
_UNEQUAL_SHARES = 0.25  # of the signal's and the background's pools, whose effects we cannot part

Sizes = FixedTotal | PoissonCounts


def pseudo_experiments(
    analysis: EnsembleAnalysis,
    X: ArrayLike | None,
    y: ArrayLike | None = None,
    *,
    n_events: int | None = None,
    mu: float | None = None,
    n_experiments: int = 1000,
    sample_weight: ArrayLike | None = None,
    X_background: ArrayLike | Mapping[str, Any] | None = None,
    background_weight: ArrayLike | Mapping[str, Any] | None = None,
    systematics: Mapping[str, Any] | None = None,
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
        Test events. Those with the same y form a pool. Either is None where it was in `fit`.
    n_events : int, default=None
        Events in each ensemble, background included. They are drawn without replacement, unless
        that would take over half of a pool, which gives a warning. An analysis with ``yields``
        takes none: each ensemble draws the yields from their priors, and then Poisson counts.
    mu : float, default=None
        With ``yields``, the true signal strength. None means the analysis's fixed one, or else 1.
    n_experiments : int, default=1000
        Ensembles from each pool.
    sample_weight : array-like of shape (N,), default=None
        The chance that each test event is drawn is proportional to its weight.
    X_background : array-like of shape (N_b, n_features), default=None
    background_weight : array-like of shape (N_b,), default=None
        The background pools and their weights, given as in `EnsembleAnalysis.fit`. Each ensemble
        takes its fractions from ``analysis.background_fraction``, or from their priors.
    systematics : dict, default=None
        Variations of these test events, shifted or reweighted, as in `EnsembleAnalysis.fit`. Each
        ensemble draws these sources from their priors. The others stay at their nominal values.
    confidence_level : float, default=0.68
    n_jobs : int, default=None
        Worker processes. The result does not depend on it.
    verbose : int, default=0
    random_state : int, RandomState, Generator or None, default=None

    Returns
    -------
    Study

    See Also
    --------
    EnsembleAnalysis.expected : The errors to expect, without any experiment.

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
    model, runner = model_of_channel(inference_of(analysis)), resolve_runner(n_jobs, verbose)
    n_experiments = check_count(n_experiments, "n_experiments", 2)
    level = check_number(confidence_level, "confidence_level", 0, 1)
    sizes, strength = _check_sizes(model, n_events, mu)
    if model.yields is not None:
        X, X_background = counted_samples(model.yields, X, y, X_background)
    given = Variation(X, y, sample_weight, X_background, background_weight)
    alphas, pools = _check_pools(analysis, model, given, systematics)
    truths = np.hstack([alphas, np.tile(strength, (len(alphas), 1))])
    typical = np.array([sizes.typical(alpha) for alpha in alphas])
    n_events = round(typical.sum(1).mean())
    check_size(5 * truths.size * n_experiments, "The study", "Run fewer experiments")
    check_size(n_events * pools.signals[0].X.shape[1], "An ensemble", "Use fewer events")
    reuse, overlap, repeats = _shares(pools, typical * bool(model.territories))

    # All ensembles share one calibration for the gaps of their pools.
    everything = np.vstack([pool.X for pool in (*pools.signals, *pools.backgrounds)])
    pooled = observed_channel(inference_of(analysis), everything, None)
    run = partial(_run, pooled, alphas, pools, sizes, repeats, level, draw_seed(random_state))
    parts = list(blocks(n_experiments, _EXPERIMENTS_PER_TASK))
    tasks = [(pool, part) for pool in range(len(truths)) for part in parts]
    results = runner.map(run, tasks, "pseudo-experiments", "processes")
    table = np.concatenate(results).reshape(len(truths), n_experiments, 5, -1)
    figures = figures_of(truths, table, reuse, overlap)
    if truths.shape[1] == 1 and (model.flat or not model.names):
        figures = {name: v if v is None else v[..., 0][()] for name, v in figures.items()}
    names = (*model.names, *[STRENGTH] * len(strength))
    return Study(**figures, n_events=n_events, confidence_level=level, parameter_names=names)


def _check_sizes(model: ChannelModel, n_events: Any, mu: Any) -> tuple[Sizes, list[float]]:
    """Return what sets the numbers of events, and the true mu if that is measured."""
    if (yields := model.yields) is None:
        if mu is not None:
            raise ValueError("mu multiplies the signal's yield. Give the analysis yields.")
        return FixedTotal(model, check_count(n_events, "n_events", 1)), []
    if n_events is not None:
        raise ValueError("The yields set the number of events. Pass mu, and no n_events.")
    if mu is None:
        mu = 1.0 if yields.has_strength else yields.strength
    mu = check_number(mu, "mu", 0, 1e100, closed=True)
    return PoissonCounts(replace(yields, strength=mu)), [mu] * yields.has_strength


def _check_pools(
    analysis: EnsembleAnalysis, model: ChannelModel, given: Variation, systematics: Any
) -> tuple[Array, Pools]:
    """Return each pool's parameters, and the pools."""
    read, counted = partial(inputs_of, analysis), model.yields is not None
    events = read(given.X)
    if (given.y is None) == bool(model.names):
        raise ValueError("Pass y if the analysis was fitted with one, and only then.")
    values = check_truths(given.y, model, len(events)) if model.names else events[:, :0]
    weights = check_weights(given.sample_weight, len(events), "sample_weight", False)
    check_order(index_of(given.X), {"y": given.y, "sample_weight": given.sample_weight})
    names = background_names(analysis, counted)
    option = "yields" if counted else "background_fraction"
    check_simulated(given.X_background, names, model.fractions, option)
    backgrounds = check_backgrounds(given.X_background, given.background_weight, names, read, False)
    backgrounds = {name: backgrounds[name] for name in model.fractions}
    sources = check_sources(systematics, ())
    for name, side in ((name, side) for name, sides in sources.items() for side in sides):
        parts = {f"{key} of {name!r}": vars(side)[key] for key in ("X", "sample_weight")}
        check_order(index_of(given.X), parts)
    signal = events, values, weights
    varied = check_variations(sources, model, signal, backgrounds, names, read, counted)
    rates: Array = np.zeros((sum(map(len, sources.values())), 1 + len(backgrounds)))
    if counted:
        rates = log_rates(sources, given, [SIGNAL, *backgrounds])
    alphas, members = _members(values[weights != 0])
    backgrounds = {name: (X[w != 0], w[w != 0]) for name, (X, w) in backgrounds.items()}
    kept = weights != 0
    return alphas, Pools.of(events[kept], weights[kept], members, backgrounds, varied, rates)


def _members(values: Array) -> tuple[Array, list[Index]]:
    first, labels = distinct_rows(np.c_[values, np.zeros(len(values))])  # y may have no column
    truths, sizes = values[first], np.bincount(labels)
    if sizes.min() < _SMALLEST_POOL:
        raise ValueError(
            f"y has {len(truths)} distinct values, and the smallest pool holds {sizes.min()} "
            "event(s). Pass test events simulated at a few fixed values."
        )
    return truths, [np.flatnonzero(labels == i) for i in range(len(truths))]


def _shares(pools: Pools, typical: Array) -> tuple[Array, Array, Mask]:
    """Return the share of its pools that an ensemble takes, and the part without replacement.

    It `typical`ly holds so many events of each sample, (P, 1 + B).
    Both are (P, 1). The third result says which pools must repeat events, the backgrounds' last.
    """
    sizes = np.array([effective_size(p.weights) for p in (*pools.signals, *pools.backgrounds)])
    shares, count = np.r_[typical[:, 0], typical[0, 1:]] / sizes, len(pools.signals)
    b = typical[0, 1:] / (typical[0].sum() or 1.0)
    repeats = shares > _LARGEST_SHARE
    if repeats.any() or (np.abs(shares[:count, None] - shares[count:]) > _UNEQUAL_SHARES).any():
        i = shares.argmax()
        warn(
            f"An ensemble takes {shares[i]:.0%} of {'the background' if i >= count else 'a'} "
            f"pool of {sizes[i]:.0f} events, so all experiments share its fluctuation, and the "
            "bias and coverage say little. Simulate larger pools."
        )
    reuse, overlap = (
        (1 - b.sum()) * s[:count, None] + b @ s[count:] for s in (shares, shares * ~repeats)
    )
    return reuse, overlap, repeats


def _run(
    pooled: Any,
    alphas: Array,
    pools: Pools,
    sizes: Sizes,
    repeats: Mask,
    level: float,
    seed: int,
    task: tuple[int, slice],
) -> Array:
    """Return estimate, std, the interval's ends and the pools' share of the scatter, (E, 5, k).

    `pooled` is the channel of all test events, and the task some experiments from one pool.
    An experiment that is refused gives NaN.
    """
    pool, part = task
    results, again = [], [repeats[pool], *repeats[len(pools.signals) :]]
    for experiment in range(part.start, part.stop):
        rng = np.random.default_rng([seed, pool, experiment])
        strengths, rates = pools.effects(pool, rng)
        X = pools.draw(pool, sizes.draw(alphas[pool], rates, rng), again, strengths, rng)
        combination = combined((like_channel(pooled, X),))
        try:
            result = Measurement(**combination.measure(test_fit=False))
        except BeyondSimulationError:
            results.append(np.full((5, len(Space([pooled.model]).measured)), np.nan))
            continue
        # Only the events' own part of the scatter is held back by a finite pool.
        parts = {cause: np.square(error) for cause, error in result.uncertainties.items()}
        drawn = sum(parts.get(cause, 0.0) for cause in (*pools.names, *pooled.model.fractions))
        share = parts["statistical"] / (parts["statistical"] + drawn)
        # A periodic estimate counts from the truth, by the shorter way round.
        scales, truth = scales_of(result.posterior), np.zeros(np.size(result.estimate))
        truth[: alphas.shape[1]] = alphas[pool]
        estimate = scales.near(result.estimate, truth)
        ends = scales.near(result.interval(level).reshape(-1, 2).T, estimate)
        figures = [estimate, result.std, *ends, share]
        results.append(np.vstack([np.ravel(figure) for figure in figures]))
    return np.array(results)
