"""Ensembles and belts of logarithmic and periodic parameters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import (
    AlphaPDERegressor,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
    Variation,
    pseudo_experiments,
)

from ...densities.posterior.test_consistency import check_circle
from ...oracles import CIRCLE, direction, toy, turn_between

ERROR = np.degrees(0.3) / 10  # of an angle, from 100 events


def observed(truth, n=100):
    """Return events, and the exact maximum of their likelihood."""
    X = direction(np.full(n, truth), np.random.default_rng(1))
    return X, np.degrees(np.arctan2(X[:, 1].sum(), X[:, 0].sum()))


def fitted(y, estimator=None, **options):
    analysis = EnsembleAnalysis(estimator or AlphaPDERegressor(**CIRCLE), random_state=0, **options)
    return analysis.fit(direction(y, np.random.default_rng(0)), y)


@pytest.fixture(scope="module")
def circle():
    return fitted(np.random.default_rng(2).uniform(0, 360, 5000))


@pytest.mark.parametrize("truth", [0, 1.5, 90, 180, 359])
def test_an_angle_is_measured_all_round_the_circle(circle, truth):
    X, exact = observed(truth)
    result = circle.measure(X)
    assert 0 <= result.estimate <= 360
    assert abs(turn_between(result.estimate, exact)) < ERROR
    assert result.std == pytest.approx(1.07 * ERROR, rel=0.12)
    assert not result.problems


def test_a_measurement_across_the_seam_is_one_distribution(circle):
    result = pickle.loads(pickle.dumps(circle.measure(observed(0, 4)[0])))
    low, high = result.interval(0.99)
    assert low > high
    check_circle(result.posterior, 3e-4)


def test_the_likelihood_of_an_angle_is_periodic(circle):
    X = observed(0, 200)[0]
    likelihood = circle.likelihood(X[:100]) + circle.likelihood(X[100:])
    (best,), error = likelihood.start, np.sqrt(likelihood.covariance[0, 0])
    assert likelihood(-1) == pytest.approx(likelihood(359))
    assert_allclose(likelihood.profile("alpha", best + error * np.array([-2, 2])), 4, rtol=0.1)
    expected = circle.expected({"alpha": -0.5}, n_events=100).measure()
    assert expected.estimate == pytest.approx(359.5, abs=0.2)


@pytest.mark.slow
def test_pseudo_experiments_at_the_seam_have_no_bias(circle):
    X = observed(0, 4000)[0]
    study = pseudo_experiments(
        circle, X, np.zeros(4000), n_events=25, n_experiments=30, random_state=0
    )
    assert abs(study.bias) < 3 * study.bias_error < 2 * ERROR
    assert study.coverage == pytest.approx(0.68, abs=0.25)


@pytest.mark.parametrize(
    "y", [np.linspace(-30, 30, 3000), np.arange(3000) % 12 * 30.0], ids=["an arc", "a grid"]
)
@pytest.mark.slow
def test_the_simulation_need_not_fill_the_circle(y):
    X, exact = observed(-5)
    result = fitted(y).measure(X)
    assert abs(turn_between(result.estimate, exact)) < ERROR
    assert not result.problems


@pytest.mark.slow
def test_a_prior_and_a_source_act_across_the_seam():
    y, (X, exact) = np.random.default_rng(2).uniform(0, 360, 4000), observed(3)
    nominal, turned = (direction(y + shift, np.random.default_rng(0)) for shift in (0, 2))
    analysis = EnsembleAnalysis(
        AlphaPDERegressor(prior=stats.norm(-3, 2), **CIRCLE), random_state=0
    )
    result = analysis.fit(nominal, y, systematics={"twist": Variation(X=turned)}).measure(X)
    precisions = 1 / np.array([4, 4 + ERROR**2])
    assert abs(turn_between(result.estimate, np.average([-3, exact], weights=precisions))) < 0.7
    assert result.std == pytest.approx(precisions.sum() ** -0.5, rel=0.1)


@pytest.mark.parametrize("prior", [None, stats.uniform(0, 1e7)], ids=["simulated", "flat"])
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.slow
def test_a_rate_in_the_lowest_of_sixteen_decades_is_measured(prior, k):
    rng = np.random.default_rng(0)
    t = rng.uniform([-8, 0, 0][:k], [8, 1, 1][:k], (3000, k)) * np.log(10)
    priors = prior and [prior, *[stats.uniform(1, 9)] * (k - 1)]
    analysis = EnsembleAnalysis(
        AlphaPDERegressor(parameter_scale="log", prior=priors), random_state=0
    )
    observed = rng.normal([-15, 1, 1][:k], 0.4, (25, k))
    result = analysis.fit(rng.normal(t, 0.4), np.exp(t)).measure(observed)
    exact = np.exp(observed.mean(0))
    assert_allclose(result.estimate, exact, rtol=0.05)
    assert_allclose(result.std, exact * 0.4 / 5, rtol=0.2)


def test_a_yield_is_asked_only_inside_the_bounds():
    def signal(angle):
        assert 0 <= angle <= 360
        return 100 + 20 * np.cos(np.radians(angle))

    y = np.random.default_rng(2).uniform(0, 360, 2000)
    result = fitted(y, yields={"signal": signal}).measure(observed(0, 120)[0])
    assert result.estimate[1] == pytest.approx(1, abs=0.02)


def test_channels_must_agree_on_a_period(circle):
    y = np.linspace(0, 360, 1000)
    line = fitted(y, AlphaPDERegressor()).likelihood(observed(90, 50)[0] + 0.01)
    with pytest.raises(ValueError, match="periodic in one channel"):
        circle.likelihood(observed(90)[0]) + line


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.slow
def test_a_rate_and_an_angle_are_measured_together(calibrate):
    rng = np.random.default_rng(0)

    def simulate(y):
        return np.c_[rng.normal(np.log(y[:, 0]), 0.3), direction(y[:, 1], rng)]

    y = np.c_[10 ** rng.uniform(-6, 6, 4000), rng.uniform(0, 360, 4000)]
    options = {"parameter_scale": ["log", "periodic"], "bounds": [(0, np.inf), (0, 360)]}
    options |= {} if calibrate else {"covariance": "fitted", "n_kernels": 8}
    estimator = AlphaPDERegressor(**options)
    analysis = EnsembleAnalysis(estimator, calibrate=calibrate, random_state=0).fit(simulate(y), y)
    result = analysis.measure(simulate(np.tile([1e-5, 0], (25, 1))))
    assert_allclose(result.std, [6e-7, 2 * ERROR], rtol=0.25)
    assert (np.abs(turn_between(result.estimate, [1e-5, 0])) < 3 * result.std).all()


def test_the_papers_likelihood_follows_the_map_of_many_bounded_parameters():
    X, y = toy(3000, k=4)
    estimator = AlphaPDERegressor(covariance="fitted", n_kernels=4, bounds=(0, 10), random_state=0)
    analysis = EnsembleAnalysis(estimator, calibrate=False).fit(X, y)
    # For one event, the likelihood times the training prior is the estimator's own posterior.
    expected = -2 * estimator.fit(X, y).predict_posterior(X[:1]).logpdf_grid(y[:4])[0]
    found = list(map(analysis.likelihood(X[:1]), y[:4]))
    assert_allclose(np.diff(found), np.diff(expected), atol=1e-3)


@pytest.mark.parametrize("ordering", ["density", "likelihood_ratio"])
@pytest.mark.slow
def test_a_belt_covers_at_the_seam(ordering):
    rng = np.random.default_rng(0)
    y, grid = rng.uniform(0, 360, 4000), np.arange(-60, 61, 5.0)
    estimator = AlphaPDERegressor(covariance="fitted", n_kernels=8, **CIRCLE)
    belt = ConfidenceBelt(estimator, grid, ordering=ordering, random_state=0)
    belt.fit(direction(y, rng), y)
    for i in (11, 12, 13):
        covered = belt.predict(direction(np.full(1000, grid[i]), rng))[:, i]
        assert covered.mean() == pytest.approx(0.68, abs=0.06)
    ((low, high),) = belt.intervals([[1, 0]])[0]
    assert low < -10 < 10 < high


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.slow
def test_a_belt_over_eight_decades_has_the_exact_intervals(calibrate):
    rng = np.random.default_rng(0)
    y, grid = 10 ** rng.uniform(-4, 4, 4000), np.geomspace(2e-4, 5e3, 161)
    estimator = AlphaPDERegressor(parameter_scale="log", covariance="fitted", n_kernels=1)
    belt = ConfidenceBelt(estimator, grid, calibrate=calibrate, random_state=0)
    belt.fit(rng.normal(np.log(y), 0.3)[:, None], y)
    x = np.array([[-7.0], [0], [7]])
    assert_allclose(np.log(np.vstack(belt.intervals(x))) - x, [[-0.3, 0.3]] * 3, atol=0.05)


def test_a_grid_may_reach_the_seam_only_if_the_simulation_goes_round():
    rng, grid = np.random.default_rng(0), [0.0, 355.0]
    y = np.repeat(np.arange(0, 360, 30.0), 30)
    X = direction(y, rng)
    AlphaPDERegressor(**CIRCLE).fit(X, y).log_likelihood(X[:1], grid)  # a warning would raise
    ConfidenceBelt(AlphaPDERegressor(**CIRCLE), grid, calibrate=False).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="grid point"):
        AlphaPDERegressor(**CIRCLE).fit(X[y < 180], y[y < 180]).log_likelihood(X[:1], grid)
