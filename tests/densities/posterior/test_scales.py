"""Logarithmic, periodic and tied parameters, and many under a prior, against exact answers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ExtrapolationWarning,
    diagnostics,
)

from ... import oracles
from ...oracles import CIRCLE, direction, integral, toy, turn_between

ONE_GAUSSIAN = {"covariance": "fitted", "n_kernels": 1}


def test_a_logarithmic_density_is_the_papers_in_the_logarithm_times_the_jacobian():
    X, t = toy()
    model = AlphaPDERegressor(0.5, parameter_scale="log").fit(X[20:], np.exp(t[20:]))
    expected = oracles.log_posterior(X[20:], t[20:], X[:20], t[:20], 0.5) - t[:20]
    assert_allclose(model.predict_posterior(X[:20]).logpdf(np.exp(t[:20])), expected, atol=3e-5)
    expected = oracles.log_likelihood(X[20:], t[20:], X[:3], t[:5], 0.5)  # which has no Jacobian
    assert_allclose(model.log_likelihood(X[:3], np.exp(t[:5])), expected, atol=3e-5)


def test_a_log_normal_posterior_has_its_closed_forms():
    rng = np.random.default_rng(0)
    t = rng.normal(0, 2, 20_000)
    model = AlphaPDERegressor(parameter_scale="log", **ONE_GAUSSIAN)
    posterior = model.fit(rng.normal(t, 0.4)[:, None], np.exp(t)).predict_posterior([[3.0]])
    width, median = 0.4 * np.sqrt(4 / 4.16), np.exp(3 * 4 / 4.16)
    exact = stats.lognorm(width, scale=median)
    found = [posterior.mean(), posterior.std(), posterior.mode(), *posterior.interval(0.9).T]
    expected = [exact.mean(), exact.std(), median * np.exp(-(width**2)), *exact.interval(0.9)]
    assert_allclose(np.ravel(found), expected, rtol=0.02)


@pytest.fixture(scope="module")
def angles():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 360, 3000)
    X = direction(y, rng)
    return X, y, AlphaPDERegressor(covariance="fitted", n_kernels=8, **CIRCLE).fit(X, y)


@pytest.mark.slow
def test_an_angle_has_a_von_mises_posterior_all_round_the_circle(angles):
    truths = np.arange(0, 360, 30.0)
    posterior = angles[2].predict_posterior(direction(truths, np.random.default_rng(0), 0))
    assert_allclose(turn_between(posterior.mean(), truths), 0, atol=3)
    assert_allclose(posterior.std(), np.degrees(stats.vonmises(1 / 0.09).std()), rtol=0.12)
    low, high = posterior.interval(0.68).T
    assert_array_equal(low > high, truths == 0)
    assert [len(pieces) for pieces in posterior.hpd(0.68)] == [2] + [1] * 11


def test_a_periodic_density_has_no_seam_and_wraps_its_argument(angles):
    X, _, model = angles
    points = [0, 360, 1e-6, -1e-6, 720]
    for table in (
        model.predict_posterior(X[:50]).logpdf_grid(points),
        model.log_likelihood(X[:50], points),
    ):
        near = table[:, 0] > -10
        assert_allclose(table[near] - table[near, :1], 0, atol=1e-4)


def test_results_do_not_depend_on_the_seam_or_on_whole_turns(angles):
    X, y = angles[0][:500], angles[1][:500]
    turns = 360 * np.random.default_rng(1).integers(-3, 4, len(y))
    one = AlphaPDERegressor(**CIRCLE).fit(X, y)
    other = AlphaPDERegressor(parameter_scale="periodic", bounds=(-100, 260)).fit(X, y + turns)
    assert one.score(X, y) == pytest.approx(one.score(X, y + turns))
    one, other = one.predict_posterior(X[:40]), other.predict_posterior(X[:40])
    assert_allclose(one.logpdf(y[:40]), other.logpdf(y[:40]), atol=1e-4)
    assert_allclose(turn_between(one.interval(0.9), other.interval(0.9)), 0, atol=0.05)
    assert_allclose(diagnostics.crps(one, y[:40]), diagnostics.crps(other, y[:40]), rtol=2e-3)


def test_diagnostics_respect_the_circle(angles):
    rng = np.random.default_rng(1)
    y = rng.uniform(-10, 10, 400)
    posterior = angles[2].predict_posterior(X := direction(y, rng))
    assert diagnostics.coverage(posterior, y, [0.68]).observed == pytest.approx(0.68, abs=0.07)
    errors = turn_between(np.degrees(np.arctan2(X[:, 1], X[:, 0])), y)  # of the exact mean
    scatter = diagnostics.point_metrics(posterior, y, estimate="mean").scaled_mad
    assert scatter == pytest.approx(stats.median_abs_deviation(errors, scale="normal"), rel=0.08)
    draws = posterior[:5].sample(20_000, random_state=0)
    distances = (np.abs(turn_between(draws, at)).mean(0) for at in (y[:5], draws[::-1]))
    expected = next(distances) - next(distances) / 2
    assert_allclose(diagnostics.crps(posterior[:5], y[:5]), expected, rtol=0.04)


@pytest.mark.parametrize(
    "prior",
    [stats.norm(0, 20), stats.uniform(-180, 360), stats.uniform(-30, 50), stats.uniform(-30, 20)],
    ids=["normal", "flat", "across the seam", "beyond the seam"],
)
@pytest.mark.slow
def test_a_prior_is_wound_onto_the_circle(angles, prior):
    X, y, grid = angles[0][:500], angles[1][:500], np.arange(-179.99, 180, 0.02)
    model = AlphaPDERegressor(prior=prior, **CIRCLE).fit(X, y)
    expected = np.exp(model.log_likelihood([[1, 0]], grid)) * prior.pdf(grid)
    found = model.predict_posterior([[1, 0]]).pdf_grid(grid)
    assert_allclose(found, expected / integral(expected, grid), rtol=2e-3, atol=1e-12)


def test_a_summary_of_an_angle_has_no_seam(angles):
    model = AlphaPDERegressor(summary=LinearRegression(), random_state=0, **CIRCLE)
    estimates = model.fit(*angles[:2]).predict([[1, 0], [-1, 0]])
    assert_allclose(turn_between(estimates, [0, 180]), 0, atol=8)


@pytest.mark.parametrize("options", [{}, {"covariance": "local"}, ONE_GAUSSIAN], ids=str)
def test_fractions_stay_inside_their_bounds_and_add_up(options):
    rng = np.random.default_rng(0)
    y = rng.dirichlet(np.ones(3), 900)
    X = rng.normal(y, 0.1)
    model = AlphaPDERegressor(bounds=(0, 1), rtol=1e-3, **options).fit(X[:600], y[:600])
    posterior = model.predict_posterior(X[600:])
    draws = model.predict_posterior([*X[:20], [1.5, -0.3, -0.2]]).sample(200, random_state=0)
    assert 0 <= draws.min() < draws.max() <= 1
    assert_allclose(draws.sum(2), 1, atol=1e-4)
    assert_allclose(diagnostics.coverage(posterior, y[600:], [0.9]).observed, 0.9, atol=0.06)


@pytest.mark.parametrize(
    ("prior", "tilt"),
    [
        (stats.uniform(0, 1e29), 1),
        (stats.uniform(1e-29, 1e29), 1),
        (stats.loguniform(1e-30, 1e30), 0),
    ],
)
def test_a_prior_over_sixty_decades_keeps_the_lowest(prior, tilt):
    rng = np.random.default_rng(0)
    t = rng.uniform(-30, 30, 3000) * np.log(10)
    model = AlphaPDERegressor(parameter_scale="log", prior=prior, **ONE_GAUSSIAN)
    posterior = model.fit(rng.normal(t, 0.4)[:, None], np.exp(t)).predict_posterior([[-60.0]])
    exact = stats.lognorm(0.4, scale=np.exp(-60 + tilt * 0.4**2))
    found = [posterior.median(), posterior.mean(), posterior.std()]
    assert_allclose(np.ravel(found), [exact.median(), exact.mean(), exact.std()], rtol=0.08)


def test_a_grid_over_several_turns_is_still_a_grid():
    rng = np.random.default_rng(0)
    steps = rng.integers(0, 60, 1000)
    X = rng.normal(np.c_[np.cos(steps * np.pi / 3), np.sin(steps * np.pi / 3)], 0.3)
    options = {"parameter_scale": "periodic", "bounds": (0, 1), "covariance": "local"}
    found, expected = (
        AlphaPDERegressor(**options)
        .fit(X, y)
        .predict_posterior([[0.0, 1.0]])
        .pdf_grid([1 / 6, 0.25])
        for y in (steps / 6, steps % 6 / 6)
    )
    assert_allclose(found, expected, rtol=0.1)


def test_a_logarithm_that_bends_a_tie_is_refused():
    rng = np.random.default_rng(0)
    y = rng.dirichlet(np.ones(3), 300)
    model, X = AlphaPDERegressor(parameter_scale="log"), rng.normal(y, 0.1)
    with pytest.raises(ValueError, match="bends that tie"):
        model.fit(X, y)
    draws = model.fit(X, y[:, [0, 0]] * [1, 2]).predict_posterior(X[:1]).sample(50, random_state=0)
    assert_allclose(draws[..., 1], 2 * draws[..., 0], rtol=1e-4)  # a ratio stays straight


def test_a_flat_ridge_does_not_sag_at_its_ends():
    rng = np.random.default_rng(0)
    y = rng.random((20_000, 2))
    model = AlphaPDERegressor(bounds=(0, 1)).fit(rng.normal(y.sum(1), 0.01)[:, None], y)
    first = model.predict_posterior([[0.5]]).marginal(0)  # which is flat from 0 to 0.5
    assert_allclose(first.ppf([0.05, 0.5, 0.9])[0], [0.025, 0.25, 0.45], atol=0.015)


@pytest.fixture(scope="module")
def six():
    rng = np.random.default_rng(0)
    y = rng.uniform(-3, 3, (5000, 6))
    return rng.normal(y, 0.7), y


def test_six_parameters_under_normal_priors_have_the_conjugate_posterior(six):
    model = AlphaPDERegressor(covariance="fitted", prior=stats.norm(0, 0.8)).fit(*six)
    X, share = np.random.default_rng(1).normal(size=(5, 6)), 0.64 / 1.13
    posterior, exact = model.predict_posterior(X), stats.norm(share * X, 0.7 * np.sqrt(share))
    assert_allclose(posterior.mean(), exact.mean(), atol=0.15 * 0.53)
    assert_allclose(posterior.std(), exact.std(), rtol=0.08)
    assert_allclose(posterior.interval(0.9), np.dstack(exact.interval(0.9)), atol=0.12)
    assert_allclose(posterior.logpdf(share * X), exact.logpdf(share * X).sum(1), atol=0.2)
    evidence = stats.norm(0, np.sqrt(1.13)).logpdf(X).sum(1)
    assert_allclose(model.score_samples(X), evidence, atol=0.2)
    assert_array_equal(pickle.loads(pickle.dumps(posterior)).mean(), posterior.mean())


def test_a_prior_of_many_parameters_may_be_cut_or_narrow(six):
    priors = [stats.uniform(0, 2), stats.norm(1, 0.01), stats.expon(0, 0.5), *[stats.norm()] * 3]
    model = AlphaPDERegressor(prior=priors, **ONE_GAUSSIAN).fit(*six)
    posterior = model.predict_posterior(np.zeros((1, 6)))
    exact = [
        stats.truncnorm(0, 2 / 0.7, 0, 0.7),
        priors[1],
        stats.truncnorm(1.4, np.inf, -0.98, 0.7),
    ]
    for j, each in enumerate(exact):
        assert posterior.mean()[0, j] == pytest.approx(each.mean(), abs=0.08 * each.std())
        assert posterior.std()[0, j] == pytest.approx(each.std(), rel=0.08)


def test_a_simulation_that_is_thin_under_the_prior_is_named():
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(size=(2000, 1)), 0.1, (2000, 4))  # all four are nearly equal
    priors = [stats.norm(centre, 0.2) for centre in (-1, 1, -1, 1)]
    with pytest.warns(ExtrapolationWarning, match="too thin"):
        AlphaPDERegressor(prior=priors).fit(rng.normal(y), y)


def test_scales_go_by_name():
    pd = pytest.importorskip("pandas")
    X, y = toy(k=2)
    frame = pd.DataFrame(y, columns=["mass", "rate"])
    named = AlphaPDERegressor(parameter_scale={"rate": "log"}).fit(X, frame)
    listed = AlphaPDERegressor(parameter_scale=["linear", "log"]).fit(X, y)
    assert_array_equal(named.predict(X[:3]), listed.predict(X[:3]))


@pytest.mark.parametrize("estimator", [AlphaPDERegressor, AlphaPDERegressorCV])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter_scale": "log"}, "'log' for alpha1, but 1 of .* not positive.* row 7"),
        ({"parameter_scale": "periodic"}, "alpha0, but it has no finite bounds"),
        ({"parameter_scale": "periodic", "bounds": [(0, 9), (0, np.inf)]}, "alpha1, but it has no"),
        ({"parameter_scale": ["log"]}, "1 entries and y has 2"),
        ({"parameter_scale": {"mass": "log"}}, r"names \['mass'\]"),
        ({"parameter_scale": "logit"}, "parameter_scale is 'logit'"),
        ({"parameter_scale": None}, "parameter_scale is None"),
    ],
)
def test_bad_scales_are_refused(estimator, options, message):
    X, y = toy(k=2)
    y[7, 1] = 0
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(**options).fit(X, y)


def test_too_many_circles_are_refused():
    with pytest.raises(ValueError, match="7 periodic parameters"):
        AlphaPDERegressor(**CIRCLE).fit(*toy(k=7))
