"""Measurements from a simulation that has few independent events near the result."""

import re

import numpy as np
import pytest
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis, Variation, pseudo_experiments

pytestmark = pytest.mark.filterwarnings("ignore::alphapde_sklearn.OutlierWarning")


def g_and_k(rng, parameters):
    a, b, g, k = parameters.T
    z = rng.normal(size=len(a))
    return (a + b * (1 + 0.8 * np.tanh(g * z / 2)) * (1 + z**2) ** k * z)[:, None]


def gamma(rng, parameters):
    return rng.gamma(*parameters.T)[:, None]


def trained(simulate, ranges, rng):
    y = rng.uniform(*np.transpose(ranges), (20_000, len(ranges)))
    return EnsembleAnalysis(random_state=0).fit(simulate(rng, y), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "ranges", "truth"),
    [(g_and_k, [(0, 10)] * 4, [3, 1, 2, 0.5]), (gamma, [(0.1, 20)] * 2, [1.5, 1])],
)
def test_a_wide_prior_is_refused_until_the_named_range_is_simulated(simulate, ranges, truth):
    rng = np.random.default_rng(0)
    analysis = trained(simulate, ranges, rng)
    X = simulate(rng, np.tile(truth, (999, 1)))
    with pytest.raises(ValueError, match="spread too widely") as refusal:
        analysis.measure(X)
    named = np.array(re.findall(r"from (\S+) to (\S+),", str(refusal.value)), float)
    result = trained(simulate, named, rng).measure(X)
    assert (np.abs(result.estimate - truth) < 3 * result.std).all()


@pytest.mark.slow
def test_a_study_counts_experiments_with_too_wide_a_prior():
    rng = np.random.default_rng(0)
    analysis, y = trained(gamma, [(0.1, 20)] * 2, rng), np.repeat([[1.5, 1], [12, 12]], 3000, 0)
    study = pseudo_experiments(
        analysis, gamma(rng, y), y, n_events=500, n_experiments=3, random_state=0
    )
    assert np.isnan(study.estimates[..., 0]).sum(1).tolist() == [3, 0]


@pytest.mark.slow
@pytest.mark.parametrize("jitter_of_y", [0.01, 0])
def test_near_copies_say_no_more_than_their_originals(jitter_of_y):
    rng = np.random.default_rng(2)
    y = rng.uniform(0, 10, 200)
    X, observed = rng.normal(y)[:, None], rng.normal(5, 1, (2000, 1))
    copies = rng.normal(X.repeat(20, 0), 0.01), rng.normal(y.repeat(20), jitter_of_y)
    once, often = (
        EnsembleAnalysis(random_state=0).fit(*sample).measure(observed)
        for sample in ((X, y), copies)
    )
    assert often.std == pytest.approx(once.std, rel=0.25)
    assert often.estimate == pytest.approx(once.estimate, abs=once.std / 2)


def test_a_variation_of_near_copies_keeps_its_effect():
    rng = np.random.default_rng(2)
    y = rng.uniform(0, 10, 400)
    X, y = rng.normal(rng.normal(y).repeat(10), 0.003)[:, None], y.repeat(10)
    analysis = EnsembleAnalysis(random_state=0).fit(X, y, systematics={"shift": Variation(X + 0.3)})
    result = analysis.measure(rng.normal(5, 1, (500, 1)))
    assert result.uncertainties["shift"] == pytest.approx(0.3, rel=0.15)


def test_a_sharp_response_at_discrete_values_is_no_set_of_copies():
    rng = np.random.default_rng(0)
    y = np.linspace(0, 10, 40).repeat(50)
    analysis = EnsembleAnalysis(random_state=0).fit(rng.normal(y, 0.002)[:, None], y)
    result = analysis.measure(rng.normal(y[1000], 0.002, (100, 1)))
    assert result.std == pytest.approx(0.002 / np.sqrt(100), rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("background", [stats.uniform(-8, 16), stats.norm(0, 3)])
def test_a_background_does_not_constrain_a_source_that_only_mimics_the_parameter(background):
    rng = np.random.default_rng(0)
    y = rng.uniform(-4, 4, 6000)
    X, shift = rng.normal(y)[:, None], 0.3
    analysis = EnsembleAnalysis(background_fraction=1 / 3, random_state=0).fit(
        X,
        y,
        X_background=background.rvs((5000, 1), rng),
        systematics={"shift": [Variation(X=X - shift), Variation(X=X + shift)]},
    )
    result = analysis.measure(np.r_[rng.normal(0.5, 1, (400, 1)), background.rvs((200, 1), rng)])
    assert result.uncertainties["shift"] == pytest.approx(shift, rel=0.1)
    assert result.nuisances["shift"][1] == pytest.approx(1, abs=0.05)


def test_a_single_event_is_printed_in_the_singular():
    y = np.linspace(-4, 4, 300)
    analysis = EnsembleAnalysis(random_state=0).fit(np.random.default_rng(0).normal(y)[:, None], y)
    assert str(analysis.measure([[0.0]])).startswith("Measurement from 1 event\n")


def quantiles(law, n):
    """Return events without a fluctuation, whose exact fit is the truth."""
    return law.ppf((np.arange(n) + 0.5) / n)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "limits", "truth"),
    [
        (lambda rate: stats.expon(scale=1 / rate), (0.1, 100), 2),
        (lambda square: stats.norm(np.sqrt(square)), (0, 1e4), 100),
        (lambda a: stats.norm(3 * np.arctan(3 * a)), (-20, 20), 0.3),
    ],
)
def test_the_error_covers_in_a_corner_where_events_say_most(law, limits, truth):
    pulls = []
    for rng in map(np.random.default_rng, range(6)):
        y = rng.uniform(*limits, 5000)
        analysis = EnsembleAnalysis(random_state=0).fit(law(y).rvs(random_state=rng)[:, None], y)
        result = analysis.measure(quantiles(law(truth), 200))
        pulls.append((result.estimate - truth) / result.std)
    assert np.sqrt(np.mean(np.square(pulls))) < 1.5


@pytest.mark.slow
def test_a_small_simulation_leaves_no_bias():
    X, errors = quantiles(stats.expon(scale=2.2), 500), []
    for rng in map(np.random.default_rng, range(30)):
        y = rng.uniform(1, 4, 1500)
        analysis = EnsembleAnalysis(random_state=0).fit(rng.exponential(y)[:, None], y)
        errors.append(analysis.measure(X).estimate - X.mean())
    assert abs(np.mean(errors)) < 2 * stats.sem(errors)


@pytest.mark.slow
def test_one_seed_at_every_mass_counts_once():
    y = np.repeat(np.linspace(-3, 3, 13), 500)
    X = y + np.tile(np.random.default_rng(0).normal(size=500), 13)
    result = (
        EnsembleAnalysis(random_state=0).fit(X[:, None], y).measure(quantiles(stats.norm, 2000))
    )
    assert result.std == pytest.approx(np.sqrt(1 / 500 + 1 / 2000), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "limits", "truth", "seeds"),
    [
        (lambda a, rng: np.maximum(rng.normal(a), 5), (0, 10), 3, (0, 4, 7)),
        (lambda a, rng: 1.0 * (rng.random(len(a)) < a), (0.001, 0.999), 0.05, (2, 4, 7, 9)),
    ],
    ids=["clipped", "flag"],
)
def test_the_error_covers_where_only_rare_events_say_anything(simulate, limits, truth, seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        y = rng.uniform(*limits, 10_000)
        analysis = EnsembleAnalysis(random_state=seed).fit(simulate(y, rng)[:, None], y)
        result = analysis.measure(simulate(np.full(1000, truth), rng)[:, None])
        assert abs(result.estimate - truth) < 2.5 * result.std < 0.4 * truth + 0.04


@pytest.mark.slow
def test_channels_that_share_a_simulation_still_name_the_range_to_simulate():
    rng = np.random.default_rng(0)
    y = rng.uniform(-20, 20, 5000)
    analysis = EnsembleAnalysis(random_state=0).fit(rng.normal(3 * np.arctan(3 * y))[:, None], y)
    one, other = (analysis.likelihood(rng.normal(2.2, 1, (100, 1))) for _ in range(2))
    assert any(
        "Simulate more events with alpha from" in p for p in (one + other).measure().problems
    )
