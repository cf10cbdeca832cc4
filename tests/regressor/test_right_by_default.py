"""Awkward simulations, under default options. The right answers are closed forms or coverages."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import trapezoid

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    EnsembleAnalysis,
    diagnostics,
    log_posterior_scorer,
)

from ..oracles import toy
from ..random_problems import coverage_of_search, random_problem

pytestmark = pytest.mark.filterwarnings("ignore::alphapde_sklearn.ExtrapolationWarning")

search = partial(AlphaPDERegressorCV, random_state=0)
fitted = partial(AlphaPDERegressor, covariance="fitted")
local = partial(AlphaPDERegressor, covariance="local")
summarised = partial(fitted, summary="mlp", n_kernels=2, random_state=0)
SEARCH = pytest.param(search, marks=pytest.mark.slow)
TEST = toy(1500, seed=99)


def coverage(model, X, y):
    low, high = model.predict_posterior(X).interval(0.9).T
    return np.mean((low <= y) & (y <= high))


def moments(model, row):
    posterior = model.predict_posterior([row])
    return posterior.mean().item(), posterior.std().item()


@pytest.mark.parametrize("make", [AlphaPDERegressor, local, fitted, summarised, SEARCH])
def test_near_copies_count_as_one_event(make):
    rng = np.random.default_rng(0)
    X, y = (rng.normal(np.repeat(table, 4, axis=0), 0.01) for table in toy(200))
    assert 0.86 < coverage(make().fit(X, y), *TEST) < 0.94


@pytest.mark.parametrize("make", [AlphaPDERegressor, fitted, SEARCH])
@pytest.mark.parametrize("kind", ["log-normal", "one heavy"])
def test_few_effective_events_still_cover(make, kind):
    weights = np.exp(4 * np.random.default_rng(0).normal(size=2000))
    weights = weights if kind == "log-normal" else np.r_[1e5, np.ones(399)]
    assert 0.85 < coverage(make().fit(*toy(len(weights)), weights), *TEST) < 0.98


@pytest.mark.parametrize(("n", "d"), [(30, 8), (100, 30), (40, 100)])
def test_few_rows_of_many_columns_cover(n, d):
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        y = rng.normal(0, 3, n + 200)
        X = rng.normal(np.c_[y, np.zeros((len(y), d - 1))])
        found.append(coverage(AlphaPDERegressor().fit(X[:n], y[:n]), X[n:], y[n:]))
    assert 0.85 < np.mean(found) < 0.98


@pytest.mark.parametrize(("n", "k"), [(100, 1), (400, 1), (400, 3)])
def test_ordinary_events_keep_the_papers_bandwidth(n, k):
    assert AlphaPDERegressor().fit(*toy(n, k=k)).bandwidth_ == pytest.approx(
        n ** (-1 / (2 * k + 5))
    )


def test_a_wide_table_keeps_the_column_that_matters():
    X = np.random.default_rng(0).normal(size=(260, 50))
    y = X[:, 1] + 0.1 * np.random.default_rng(1).normal(size=260)
    assert AlphaPDERegressor().fit(X[:60], y[:60]).score(X[60:], y[60:]) > 0.95


@pytest.mark.parametrize("make", [AlphaPDERegressor, SEARCH])
def test_the_cells_of_discrete_columns_are_no_near_copies(make):
    rng = np.random.default_rng(0)
    X = rng.integers(0, 2, (1600, 6))
    y = rng.normal(X @ np.arange(1, 7), 0.3)
    assert 0.85 < coverage(make().fit(X[:600], y[:600]), X[600:], y[600:]) < 0.97


def with_zeros(n, rng):
    y = rng.uniform(0, 10, n) * (rng.random(n) > 0.3)
    return rng.normal(y)[:, None], y


def whole_numbers(n, rng):
    y = rng.integers(1, 9, n)
    return rng.normal(y)[:, None], y


@pytest.mark.parametrize("make", [AlphaPDERegressor, local, fitted, summarised, SEARCH])
@pytest.mark.parametrize(("draw", "bounds"), [(with_zeros, (0, 10)), (whole_numbers, (1, 8))])
def test_a_bound_that_events_lie_on_is_covered(make, draw, bounds):
    rng = np.random.default_rng(0)
    model, (X, y) = make(bounds=bounds).fit(*draw(400, rng)), draw(1500, rng)
    assert 0.87 < coverage(model, X, y) < 0.97
    observed = diagnostics.coverage(model.predict_posterior(X), y, [0.9]).observed
    assert observed == pytest.approx(coverage(model, X, y), abs=0.002)


def test_an_atom_has_its_probability_in_every_answer():
    model = fitted(bounds=(0, 10), n_kernels=8).fit(*with_zeros(4000, np.random.default_rng(0)))
    x = np.array([0.0, 1.5, 6.0])
    posterior, grid = model.predict_posterior(x[:, None]), np.linspace(0, 10, 4001)
    on_zero = 0.3 * stats.norm.pdf(x)
    exact = on_zero / (on_zero + 0.07 * (stats.norm.cdf(x) - stats.norm.cdf(x - 10)))
    atom, density = posterior.cdf(0.0), posterior.pdf_grid(grid)
    assert_allclose(atom, exact, atol=0.06)
    assert_allclose(atom + trapezoid(density, grid), 1, atol=1e-4)
    mean = trapezoid(density * grid, grid)
    assert_allclose(posterior.mean(), mean, atol=1e-3)
    assert_allclose(posterior.std() ** 2, trapezoid(density * grid**2, grid) - mean**2, atol=2e-3)
    draws = posterior.sample(20_000, random_state=0)
    assert_allclose(np.mean(draws == 0, axis=0), atom, atol=0.01)
    for row, pieces in zip(draws.T, posterior.hpd(0.95), strict=True):
        inside = (row >= pieces[:, :1]) & (row <= pieces[:, 1:])
        assert inside.any(0).mean() == pytest.approx(0.95, abs=0.006)
    crps = np.abs(draws - 1).mean(0) - np.abs(draws - draws[::-1]).mean(0) / 2
    assert_allclose(diagnostics.crps(posterior, np.ones(3)), crps, atol=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_atom_is_one_point_in_regions_scores_and_the_pit(sign):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(1500, 1)), sign * rng.gamma(2, 500, 1500) * (rng.random(1500) > 1 / 3)
    model = fitted(n_kernels=8, bounds=sorted([0, sign * np.inf])).fit(X, y)
    assert_array_equal(model.predict_posterior([[0]]).hpd(0.2)[0], [[0, 0]])
    assert log_posterior_scorer(model, [[0]], [0]) == pytest.approx(np.log(1 / 3), abs=0.15)
    assert stats.kstest(diagnostics.pit(model.predict_posterior(X), y), "uniform").statistic < 0.05


def test_an_atom_counts_by_its_weight_and_leaves_the_likelihood_alone():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 4000) * (np.arange(4000) >= 60)
    weights = np.where(y == 0, 0.3 / 60, 0.7 / 3940)
    model = AlphaPDERegressor(bounds=(0, 10)).fit(rng.normal(y)[:, None], y, weights)
    assert model.predict_posterior([[0]]).cdf(0) == pytest.approx(0.77, abs=0.12)
    assert np.exp(model.log_likelihood([[2]], [0])) == pytest.approx(stats.norm.pdf(2), abs=0.04)


def test_edges_are_no_mirrors_on_a_ridge():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 1, (1000, 2))
    model = AlphaPDERegressor(bounds="auto").fit(rng.normal(y.sum(1), 0.02)[:, None], y)
    draws = model.predict_posterior([[0.5]]).sample(2000, random_state=0)
    assert draws.sum(2).std() == pytest.approx(0.02, rel=0.25)


@pytest.mark.slow
def test_the_search_takes_a_sharp_edge_for_a_soft_bound():
    model = search().fit(*toy())
    assert model.predict_posterior([[-2, 0]]).cdf(0) < 0.05
    assert np.isfinite(log_posterior_scorer(model, [[0, 0], [10, 0]], [-0.3, 10.3]))
    assert np.all(np.diff(model.log_likelihood([[3, 0]], [-1, -0.5, 5]))[0] > 0.3)
    seed = model.best_estimator_.random_state
    again = AlphaPDERegressor(**model.best_params_, estimate="mean", random_state=seed)
    assert_array_equal(again.fit(*toy()).predict(TEST[0][:5]), model.predict(TEST[0][:5]))


@pytest.mark.slow
def test_the_search_narrows_a_posterior_beyond_a_bound():
    model = search(bounds=(0, 10)).fit(*toy())
    exact = stats.truncnorm(3, 13, -3).ppf(0.95)
    assert model.predict_posterior([[-3, 0]]).ppf(0.95) == pytest.approx(exact, rel=0.15)
    again = AlphaPDERegressor(**model.best_params_, bounds=(0, 10), estimate="mean")
    assert_allclose(again.fit(*toy()).predict(TEST[0][:5]), model.predict(TEST[0][:5]))


@pytest.mark.slow
def test_heavy_tails_leave_a_posterior_beyond_a_bound_wide():
    rng, y = np.random.default_rng(0), toy()[1]
    model = search(bounds=(0, 10)).fit((y + rng.standard_t(2, 400))[:, None], y)
    assert model.predict_posterior([[-3]]).ppf(0.95) > 3  # exactly, 6.8


def test_a_tail_is_no_edge():
    rng = np.random.default_rng(0)
    y = np.c_[rng.normal(size=400), rng.exponential(size=400)]
    posterior = AlphaPDERegressor(bounds="auto").fit(rng.normal(y), y).predict_posterior([[0, 0]])
    assert_allclose(posterior.ppf([0, 1])[0], [[-np.inf, np.inf], [0, np.inf]], atol=0.02)


@pytest.mark.slow
def test_a_logarithm_that_x_ignores_keeps_its_spread():
    rng = np.random.default_rng(0)
    model = search().fit(rng.normal(size=(400, 2)), 10 ** rng.uniform(-3, 3, 400))
    assert 0.5 < moments(model, [0, 0])[1] / stats.loguniform(1e-3, 1e3).std() < 2


@pytest.mark.parametrize("make", [AlphaPDERegressor, fitted, summarised, SEARCH])
def test_a_non_detection_is_an_observation(make):
    (X, y), grid = toy(), np.linspace(0, 10, 1001)
    X[X[:, 0] < 3, 0] = np.nan
    exact = stats.rv_discrete(values=(np.arange(1001), (p := stats.norm.cdf(3 - grid)) / p.sum()))
    expected = exact.mean() / 100, exact.std() / 100
    assert_allclose(moments(make().fit(X, y), [np.nan, 0]), expected, atol=0.25)


@pytest.mark.parametrize("make", [AlphaPDERegressor, partial(fitted, n_kernels=16)])
@pytest.mark.slow
def test_a_non_detection_in_every_column_is_an_observation(make):
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 5000)
    X = rng.normal(y[:, None], 1, (5000, 5))
    X[X < 2] = np.nan
    unseen = y[np.isnan(X).all(1)]
    assert_allclose(
        moments(make().fit(X, y), [np.nan] * 5), (unseen.mean(), unseen.std()), atol=0.5
    )


@pytest.mark.slow
def test_a_ridge_too_thin_for_a_table_is_integrated_by_draws():
    rng, prior = np.random.default_rng(0), stats.beta(2, 2)
    y = rng.uniform(0, 1, (1000, 3))
    model = fitted(prior=prior, n_kernels=2).fit(rng.normal(y.sum(1), 0.003)[:, None], y)
    draws = prior.rvs((1_000_000, 3), random_state=0)
    near = np.abs(draws.sum(1) - 0.9) < 0.01
    posterior = model.predict_posterior([[0.9]])
    assert_allclose(posterior.std()[0], draws[near].std(0), rtol=0.05)
    assert np.exp(model.score_samples([[0.9]])) == pytest.approx(near.mean() / 0.02, rel=0.1)


def test_gaps_that_say_something_leave_densities_of_x_whole():
    X, y = toy()
    X[X[:, 0] < 3, 0] = np.nan
    model, grid = AlphaPDERegressor().fit(X[:, :1], y), np.linspace(-5, 15, 401)
    assert trapezoid(np.exp(model.score_samples(grid[:, None])), grid) == pytest.approx(1, abs=0.01)
    analysis = EnsembleAnalysis(AlphaPDERegressor(), calibrate=False, background_fraction=0.1)
    rng = np.random.default_rng(0)
    analysis.fit(X, y, X_background=rng.normal(5, 3, (300, 2)))
    assert analysis.measure(rng.normal([7, 0], 1, (100, 2))).estimate == pytest.approx(7, abs=0.4)


def test_a_gap_that_the_simulation_cannot_explain_says_nothing():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 2000)
    X = rng.normal(y[:, None], [1, 0.5])
    X[X[:, 0] < 3, 0] = np.nan
    assert_allclose(moments(fitted().fit(X, y), [np.nan, 8]), (8, 0.5), atol=0.12)


@pytest.mark.parametrize("make", [AlphaPDERegressor, fitted, SEARCH])
def test_a_simulation_that_did_not_fail_says_so(make):
    X, y = toy(noise=2)
    X[y > 6] = np.nan
    exact = stats.truncnorm(-3.5, -0.5, 7, 2)
    assert_allclose(moments(make().fit(X, y), [7, 0]), (exact.mean(), exact.std()), atol=0.4)


@pytest.mark.parametrize("make", [partial(AlphaPDERegressor, scaling="rank"), summarised, SEARCH])
def test_a_copy_of_a_column_stands_in_for_it(make):
    X, y = toy()
    model = make().fit(X[:, [0, 0]], y)
    assert_allclose(moments(model, [np.nan, 3]), moments(model, [3, 3]), rtol=1e-5)


@pytest.mark.slow
def test_the_search_interpolates_between_discrete_masses():
    rng = np.random.default_rng(0)
    y = 2.0 * rng.integers(0, 6, 400)
    model = search(prior=stats.uniform(0, 10)).fit(rng.normal(np.c_[y, 0 * y], 0.5), y)
    assert_allclose(moments(model, [4.6, 0]), (4.6, 0.5), atol=0.12)


def test_no_cv_means_five_shuffled_folds():
    X, y = toy(60)
    order = np.argsort(y)
    found = [search(cv=cv).fit(X[order], y[order]).best_score_ for cv in (None, 5)]
    assert found[0] == found[1]


def test_the_density_of_x_has_the_jacobian_of_a_scaling():
    rng = np.random.default_rng(0)
    model = AlphaPDERegressor(scaling="rank").fit(rng.normal(0, 141, (400, 1)), toy()[1])
    grid = np.linspace(-3000, 3000, 6001)
    assert trapezoid(np.exp(model.score_samples(grid[:, None])), grid) == pytest.approx(1, abs=0.02)
    mean = model.score_samples(rng.normal(0, 141, (2000, 1))).mean()
    assert mean == pytest.approx(-stats.norm(0, 141).entropy(), abs=0.06)


def test_a_summary_has_no_density_of_x():
    model = summarised().fit(*toy(100))
    assert not hasattr(model, "score_samples")
    with pytest.raises(ValueError, match="no density of x"):
        model.score_samples([[5, 0]])


def test_a_summary_keeps_the_moments_of_a_logarithm():
    rng = np.random.default_rng(0)
    t = rng.normal(0, 2, 500)
    model = summarised(parameter_scale="log").fit(rng.normal(t, 0.5)[:, None], np.exp(t))
    exact = stats.lognorm(np.sqrt(0.25 * 4 / 4.25))
    assert_allclose(moments(model, [0]), (exact.mean(), exact.std()), rtol=0.25)


def test_a_summary_follows_data_that_disagree_with_the_prior():
    rng = np.random.default_rng(0)
    y = rng.uniform(-5, 5, 1000)
    model = summarised(prior=stats.norm(0, 0.5), n_kernels=1).fit(rng.normal(y, 0.5)[:, None], y)
    assert moments(model, [3.5])[0] == pytest.approx(1.75, abs=0.35)


def test_a_summary_sees_an_angle_that_has_no_direction():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 2 * np.pi, 1400)
    X = rng.normal(np.c_[np.cos(2 * y), np.sin(2 * y)], 0.1)
    model = summarised(parameter_scale="periodic", bounds=(0, 2 * np.pi), n_kernels=16)
    score = log_posterior_scorer(model.fit(X[:400], y[:400]), X[400:], y[400:])
    assert score > 1 - np.log(2 * np.pi)  # a nat above the prior


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2, 3, 11, 12, 15])
def test_the_search_covers_on_random_awkward_problems(seed):
    assert 0.82 < coverage_of_search(random_problem(seed)) < 0.98


def test_whole_numbers_with_uneven_scatter_are_dealt_over_the_folds():
    rng = np.random.default_rng(0)
    y = np.round(99 - rng.exponential(10, 750)).clip(40)
    X = np.c_[rng.normal(y, (101 - y) / 3), rng.normal(size=750)]
    y[:20], X[:20, 1] = 0, rng.normal(8, 0.1, 20)
    assert abs(moments(summarised().fit(X, y), [90, 8])[0]) < 10
