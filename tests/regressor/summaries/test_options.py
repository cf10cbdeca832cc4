"""A user's own regressor as the summary, `columns`, quantiles as estimates, and storage."""

import pickle
import pickletools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV

PLANES = [("plain", LinearRegression()), ("ridge", Ridge())]


def table(n=500, seed=0):
    """Return a constant column, a telling one and noise, and y = 3 x + noise of 0.3."""
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(n), rng.normal(5, 2, n), rng.normal(size=n)]
    return X, rng.normal(3 * X[:, 1], 0.3)


def named(X):
    return pytest.importorskip("pandas").DataFrame(X, columns=["run", "depth", "noise"])


def summarised(summary, **options):
    options = {"covariance": "fitted", "n_kernels": 1, "estimate": "mean", **options}
    return AlphaPDERegressor(summary=summary, random_state=0, **options)


@pytest.mark.parametrize(("column", "container"), [(1, np.asarray), ("depth", named)])
def test_a_summary_gets_the_columns_as_the_user_gave_them(column, container):
    (X, y), queries = table(), table(20, 1)[0]
    picking = make_pipeline(make_column_transformer(("passthrough", [column])), LinearRegression())
    posterior = summarised(picking).fit(container(X), y).predict_posterior(container(queries))
    assert_allclose(posterior.mean(), 3 * queries[:, 1], atol=0.15)
    assert_allclose(np.median(posterior.std()), 0.3, rtol=0.15)


def test_weights_reach_the_regressors_inside_a_summary():
    (X, y), queries = table(), table(20, 1)[0]
    trusted = np.arange(len(y)) % 2 == 0
    y = np.where(trusted, y, 30 * X[:, 2])
    model = summarised(VotingRegressor(PLANES)).fit(X, y, np.where(trusted, 1, 1e-9))
    assert_allclose(model.predict(queries), 3 * queries[:, 1], atol=0.2)


def test_a_regressor_of_one_target_summarises_two_parameters():
    (X, y), queries = table(), table(20, 1)[0]
    both = np.c_[y, np.random.default_rng(2).normal(-2 * X[:, 2], 0.3)]
    model = summarised(StackingRegressor(PLANES, cv=2)).fit(X, both)
    assert_allclose(model.predict(queries), queries[:, 1:] * [3, -2], atol=0.15)


@pytest.mark.parametrize("scaling", [None, "rank"])
def test_columns_without_a_summary_are_as_if_the_others_were_dropped(scaling):
    (X, y), queries = table(), table(20, 1)[0]
    alone = AlphaPDERegressor(scaling=scaling).fit(X[:, [1]], y).predict(queries[:, [1]])
    by_position = AlphaPDERegressor(scaling=scaling, columns=[1]).fit(X, y)
    assert_allclose(by_position.predict(queries), alone)
    by_name = AlphaPDERegressor(scaling=scaling, columns=["depth"]).fit(named(X), y)
    assert_allclose(by_name.predict(named(queries)), alone)


@pytest.mark.parametrize("columns", [["height"], [3], [1.5]])
def test_columns_that_do_not_exist_are_refused(columns):
    X, y = table(50)
    with pytest.raises((ValueError, TypeError), match="columns"):
        AlphaPDERegressor(columns=columns).fit(named(X), y)


def skewed_either_way(n, rng):
    """Return events whose first column turns the skew, which no location or scale can show."""
    X = rng.normal(size=(n, 2))
    return X, X[:, 1] + np.sign(X[:, 0]) * (rng.exponential(size=n) - 1)


def test_a_column_beside_the_summary_gives_the_shape_that_it_misses():
    rng = np.random.default_rng(0)
    (X, y), (queries, truth) = skewed_either_way(2000, rng), skewed_either_way(1000, rng)
    models = [summarised(Ridge(), n_kernels=8, columns=columns) for columns in (None, [0])]
    without, beside = (m.fit(X, y).predict_posterior(queries).logpdf(truth).mean() for m in models)
    assert beside > without + 0.1


def test_a_number_as_the_estimate_predicts_that_quantile():
    (X, y), queries = table(2000), table(20, 1)[0]
    model = summarised(LinearRegression(), estimate=0.9).fit(X, y)
    assert_allclose(model.predict(queries), stats.norm.ppf(0.9, 3 * queries[:, 1], 0.3), atol=0.08)
    assert_array_equal(model.predict(queries), model.predict_posterior(queries).ppf(0.9))


@pytest.mark.parametrize("estimate", [0, 1.0, 90, np.nan, True])
def test_an_estimate_that_is_no_quantile_is_refused(estimate):
    with pytest.raises((ValueError, TypeError), match="estimate"):
        AlphaPDERegressor(estimate=estimate).fit(*table(50))


def test_a_marginal_goes_by_name():
    X, y = table()
    model = summarised(LinearRegression()).fit(X, {"age": X[:, 2] + y, "mass": y})
    posterior = model.predict_posterior(X[:5])
    assert_allclose(posterior.marginal("mass").interval(0.9), posterior.interval(0.9)[:, 1])
    with pytest.raises(ValueError, match=r"age.*mass"):
        posterior.marginal("height")


@pytest.fixture(scope="module")
def search():
    """A search on a curve with a step, among useless columns, which takes a whole stack."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 6))
    y = np.sin(2 * X[:, 0]) + X[:, 1] + 2 * (X[:, 2] > 0) + 0.1 * rng.normal(size=700)
    found = AlphaPDERegressorCV(estimate=0.9, random_state=0).fit(X[:300], y[:300])
    assert found.best_params_["summary"] == "stack"
    return found, X, y


@pytest.mark.slow
def test_the_search_predicts_a_quantile(search):
    found, X, y = search
    assert_allclose(np.mean(y[300:] < found.predict(X[300:])), 0.9, atol=0.06)


@pytest.mark.slow
def test_the_best_parameters_rebuild_the_model(search):
    found, X, y = search
    rebuilt = AlphaPDERegressor(**found.best_params_, random_state=1).fit(X[:300], y[:300])
    ours, theirs = (model.predict_posterior(X[300:]) for model in (rebuilt, found))
    # Another seed deals other folds, so the two agree only within their errors.
    assert np.median(np.abs(ours.mean() - theirs.mean()) / theirs.std()) < 0.4
    assert_allclose(ours.logpdf(y[300:]).mean(), theirs.logpdf(y[300:]).mean(), atol=0.15)


def test_a_stored_stack_names_no_class_of_scikit_learn(search):
    found, X, _ = search
    stored = pickle.dumps(found)
    words = {value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)}
    assert {"Trees", "GaussianProcess", "LocationScaleNetwork", "Plane"} <= words
    assert not [word for word in words if word.startswith(("sklearn", "alphapde_sklearn._"))]
    assert_array_equal(pickle.loads(stored).predict(X[:20]), found.predict(X[:20]))
