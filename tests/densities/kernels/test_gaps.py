"""Missing observables are integrated out, in queries and in the training events."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    AlphaPDEWarning,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
)

from ... import oracles
from ...oracles import integral, toy, variant_id

NAN = np.nan
SHAPES = [{}, {"covariance": "local"}, {"covariance": "fitted", "n_kernels": 3}]


def readings(n, seed=0, missing=0.0, y=None):
    """Return three readings of a standard normal parameter, each with unit noise."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n) if y is None else np.full(n, y)
    X = y[:, None] + rng.normal(size=(n, 3))
    return np.where(rng.random(X.shape) < missing, NAN, X), y


def exact(X):
    precision = 1 + np.isfinite(X).sum(1)
    return np.nansum(X, axis=1) / precision, precision**-0.5


QUERIES = np.array([[0.5, 1, 0], [1, NAN, 0.5], [NAN, NAN, -1], [NAN, NAN, NAN]])


@pytest.mark.parametrize("algorithm", oracles.ALGORITHMS)
def test_the_papers_kernel_loses_a_column_as_if_it_had_never_had_it(algorithm):
    X, y = toy(k=2)
    model = AlphaPDERegressor(0.4, algorithm=algorithm).fit(X[:, :2], y)
    found = model.predict_posterior(np.c_[np.full(9, NAN), X[:9, 1]]).logpdf(y[:9])
    assert_allclose(found, oracles.log_posterior(X[:, 1:2], y, X[:9, 1:2], y[:9], 0.4), atol=3e-5)


@pytest.mark.parametrize("options", SHAPES, ids=variant_id)
def test_a_missing_column_is_the_integral_over_it(options):
    model = AlphaPDERegressor(**options).fit(*toy())
    values = np.linspace(-12, 22, 1500)
    joint = np.exp(model.log_joint(np.c_[values, np.full(1500, 0.3)], 4.0))
    assert_allclose(np.exp(model.log_joint([[NAN, 0.3]], 4.0)), integral(joint, values), rtol=1e-4)
    assert_allclose(model.log_likelihood([[NAN, NAN]], [2.0, 7.0]), 0, atol=1e-4)
    assert_allclose(model.score_samples([[NAN, NAN]]), 0, atol=1e-4)


@pytest.mark.parametrize(
    "options", [*SHAPES, {"summary": LinearRegression(), "scaling": "rank"}], ids=variant_id
)
@pytest.mark.slow
def test_incomplete_training_events_give_the_exact_posterior(options):
    X, y = readings(2500, missing=0.3)
    model = pickle.loads(pickle.dumps(AlphaPDERegressor(**options, random_state=0).fit(X, y)))
    posterior = model.predict_posterior(QUERIES)
    mean, std = exact(QUERIES)
    assert_allclose(posterior.mean(), mean, atol=0.1)
    assert_allclose(posterior.std(), std, rtol=0.15)
    assert_allclose(model.predict(QUERIES[2:3]), posterior.mode()[2:3], atol=1e-4)
    assert_allclose(model.leading_events(QUERIES, 2500).weights.sum(1), 1)
    if "summary" not in options:
        assert_allclose(model.covariance_, np.diag([1, 1, 1, 0]) + 1, atol=0.15)
        assert_array_equal(np.isnan(model.training_array_[:, :3]), np.isnan(X))


def test_no_event_need_be_complete_and_gaps_may_depend_on_what_was_seen():
    X, y = readings(4000)
    X[np.arange(4000), np.where(y > 0, 0, np.arange(4000) % 2 + 1)] = NAN
    model = AlphaPDERegressor(covariance="fitted", n_kernels=1).fit(X, y)
    posterior = model.predict_posterior(QUERIES)
    assert_allclose([posterior.mean(), posterior.std()], exact(QUERIES), atol=0.08)


def test_a_row_with_nothing_observed_gets_the_prior_and_marginals_follow():
    model = AlphaPDERegressor(prior=stats.norm(5, 0.7)).fit(*toy())
    interval = model.predict_posterior([[NAN, NAN]]).interval(0.9)
    assert_allclose(interval[0], stats.norm(5, 0.7).interval(0.9), atol=1e-3)
    X, y = toy(1000, k=2)
    posterior = (
        AlphaPDERegressor(summary=LinearRegression(), random_state=0)
        .fit(X, y)
        .predict_posterior([[NAN, 2, 0]])
    )
    assert_allclose([posterior.marginal(j).mean()[0] for j in (0, 1)], [5, 2.2], atol=0.5)


def test_a_dependent_column_stands_in_for_a_missing_one():
    X, y = toy()
    model = AlphaPDERegressor().fit(np.c_[X, X.sum(1), np.ones(400)], y)
    found = model.predict([[NAN, 1, 5, 1], [4, 1, NAN, NAN]])
    assert_allclose(found, AlphaPDERegressor().fit(X, y).predict([[4, 1]])[0], atol=1e-5)


@pytest.mark.parametrize("options", [*SHAPES, {"scaling": "rank"}], ids=variant_id)
def test_a_column_that_is_never_observed_is_named_and_ignored(options):
    X, y = toy()
    with pytest.warns(AlphaPDEWarning, match="Column 1 .*'u'"):
        model = AlphaPDERegressor(**options).fit({"g": X[:, 0], "u": y * NAN, "r": X[:, 1]}, y)
    found = model.predict({"g": [3.0, 3.0], "u": [NAN, 8.0], "r": [0.0, 0.0]})
    assert_allclose(found, AlphaPDERegressor(**options).fit(X, y).predict([[3, 0]])[0], atol=1e-4)


def test_far_rows_are_judged_by_what_they_have():
    model = AlphaPDERegressor().fit(*toy())
    with pytest.warns(ExtrapolationWarning, match="1 row.*row 1"):
        model.predict([[NAN, 0], [NAN, 50]])


def test_the_search_takes_incomplete_events():
    model = AlphaPDERegressorCV(cv=2, random_state=0).fit(*readings(1000, missing=0.2))
    posterior = model.predict_posterior(QUERIES)
    assert_allclose([posterior.mean(), posterior.std()], exact(QUERIES), atol=0.1)


@pytest.mark.parametrize("calibrate", [True, False])
def test_a_belt_covers_for_each_set_of_observables(calibrate):
    estimator = AlphaPDERegressor(covariance="fitted", n_kernels=1)
    belt = ConfidenceBelt(estimator, [0.0, 0.5], calibrate=calibrate, random_state=0)
    belt.fit(*readings(30_000, missing=0.1))
    X, _ = readings(3000, seed=1, y=0.5)
    for hidden in ([], [0], [1, 2]):
        assert belt.predict(np.where(np.isin([0, 1, 2], hidden), NAN, X))[:, 1].mean() == (
            pytest.approx(0.68, abs=0.04)
        )
    assert belt.predict([[NAN] * 3]).all()


@pytest.mark.parametrize(
    "options", [{"n_kernels": 1}, {"n_kernels": 1, "summary": LinearRegression()}]
)
def test_an_ensemble_counts_the_readings_that_it_has(options):
    X, y = readings(3000, missing=0.1)
    observed, _ = readings(40, seed=1, missing=0.4, y=0.3)
    far = readings(300, seed=2, missing=0.1, y=8.0)[0]
    estimator = AlphaPDERegressor(covariance="fitted", **options)
    analysis = EnsembleAnalysis(estimator, calibrate=False, background_fraction=0.1, random_state=0)
    result = analysis.fit(X, y, X_background=far).measure(np.vstack([observed, far[:5]]))
    mean, std = exact(observed.reshape(1, -1))
    assert result.estimate == pytest.approx(mean[0], abs=0.06)
    assert result.std == pytest.approx(std[0], rel=0.12)


def coverage(model):
    X, y = readings(1000, seed=9)
    return (np.abs(2 * model.predict_posterior(X).cdf(y) - 1) < 0.9).mean()


@pytest.mark.parametrize("shape", SHAPES, ids=variant_id)
def test_kernels_stay_wide_where_a_column_is_never_seen(shape):
    X, y = readings(1500)
    X[X[:, 2] > 0, 0] = NAN
    assert coverage(AlphaPDERegressor(random_state=0, **shape).fit(X, y)) > 0.86


@pytest.mark.parametrize("shape", SHAPES, ids=variant_id)
@pytest.mark.slow
def test_columns_that_never_meet_are_named_and_taken_as_independent(shape):
    X, y = readings(1500)
    X[::2, 0] = X[1::2, 1] = NAN
    with pytest.warns(AlphaPDEWarning, match="Only 0 training events have column 0 and column 1"):
        assert coverage(AlphaPDERegressor(random_state=0, **shape).fit(X, y)) > 0.86
