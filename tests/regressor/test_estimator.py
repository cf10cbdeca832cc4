"""The scikit-learn contract, and the estimator's own options."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    log_posterior_scorer,
    predict_posterior,
)

from .. import oracles
from ..oracles import toy


@pytest.mark.filterwarnings("ignore::alphapde_sklearn.AlphaPDEWarning")
@parametrize_with_checks([AlphaPDERegressor(), AlphaPDERegressor(covariance="local")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::alphapde_sklearn.AlphaPDEWarning")
@parametrize_with_checks([AlphaPDERegressorCV(cv=2)])
@pytest.mark.usefixtures("short_training")
def test_scikit_learn_checks_of_the_search(estimator, check):
    check(estimator)


def test_fitted_attributes_are_the_papers():
    X, y = toy()
    model, array = AlphaPDERegressor().fit(X, alpha=y), np.c_[X, y]
    assert model.bandwidth_ == pytest.approx(400 ** (-1 / 7))
    assert_allclose(model.training_array_, stats.zscore(array), atol=1e-12)
    assert_allclose(model.covariance_, np.cov(array.T, bias=True))
    silverman = stats.gaussian_kde(array.T, "silverman").factor
    assert AlphaPDERegressor("silverman").fit(X, y).bandwidth_ == pytest.approx(silverman)


@pytest.mark.parametrize("estimate", ["mode", "mean", "median"])
def test_predict_returns_the_chosen_estimate(estimate):
    X, y = toy()
    model = AlphaPDERegressor(estimate=estimate).fit(X, y)
    posterior = model.predict_posterior(X[:5])
    assert_array_equal(
        model.predict(X[:5], True), [getattr(posterior, estimate)(), posterior.std()]
    )


@pytest.mark.usefixtures("short_training")
def test_grid_search_over_a_pipeline_survives_a_memory_mapped_reload(tmp_path):
    X, y = toy(1000)
    grid = {"alphapderegressor__bandwidth": [1e-3, 0.1, 0.3, 1.0, 3.0]}
    pipeline = make_pipeline(StandardScaler(), AlphaPDERegressor(algorithm="ball_tree"))
    search = GridSearchCV(pipeline, grid, scoring=log_posterior_scorer, n_jobs=2).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert np.isfinite(scores).all()
    assert scores[0] < -10
    assert search.best_index_ == 2
    joblib.dump(search, tmp_path / "search.joblib")
    loaded = joblib.load(tmp_path / "search.joblib", mmap_mode="r")
    assert_array_equal(loaded.predict(X), search.predict(X))
    assert loaded.score(X, y) == search.score(X, y)


def test_scorer_sees_through_nested_wrappers():
    X, y = toy()
    inner = make_pipeline("passthrough", PCA(), AlphaPDERegressor())
    search = GridSearchCV(
        inner, {"alphapderegressor__bandwidth": [0.4]}, scoring=log_posterior_scorer
    )
    model = make_pipeline(StandardScaler(), search).fit(X[50:], y[50:])
    expected = oracles.log_posterior(X[50:], y[50:], X[:50], y[:50], 0.4)
    assert log_posterior_scorer(model, X[:50], y[:50]) == pytest.approx(expected.mean())


def test_scorer_takes_weights_by_metadata_routing():
    X, y = toy()
    w = np.random.default_rng(0).exponential(size=400)
    with config_context(enable_metadata_routing=True):
        model = AlphaPDERegressor(0.4).set_fit_request(sample_weight=True)
        options = {"scoring": log_posterior_scorer, "cv": KFold(2)}
        scores = cross_val_score(model, X, y, params={"sample_weight": w}, **options)
        search = GridSearchCV(model, {"bandwidth": [0.4]}, **options).fit(X, y, sample_weight=w)
    unrouted = GridSearchCV(AlphaPDERegressor(), {"bandwidth": [0.4]}, **options).fit(
        X, y, sample_weight=w
    )
    expected = oracles.log_posterior(X[200:], y[200:], X[:200], y[:200], 0.4, w[200:])
    assert scores[0] == pytest.approx(np.average(expected, weights=w[:200]))
    assert search.best_score_ == pytest.approx(scores.mean()) == unrouted.best_score_


def test_a_transformed_target_is_refused_for_its_jacobian():
    X, y = toy()
    model = TransformedTargetRegressor(AlphaPDERegressor(), func=np.log1p, inverse_func=np.expm1)
    with pytest.raises(TypeError, match="Jacobian"):
        predict_posterior(model.fit(X, y), X)


def test_local_kernels_with_every_neighbour_and_no_shift_are_the_papers():
    X, y = toy(k=2)
    model = AlphaPDERegressor(0.4, covariance="local", n_neighbors=10**6, center_shift=0).fit(X, y)
    expected = oracles.log_posterior(X, y, X[:20] + 0.1, y[:20], 0.4)
    assert_allclose(model.predict_posterior(X[:20] + 0.1).logpdf(y[:20]), expected, atol=3e-5)


@pytest.mark.parametrize(("rounds", "metric"), [(0, "whitened"), (2, "standardized")])
def test_local_kernels_follow_their_definition(rounds, metric):
    X, y = toy()
    array = np.c_[X, y]
    scores, points = stats.zscore(array), array[:10] + 0.1
    if metric == "whitened":
        scores = array @ np.linalg.cholesky(np.linalg.inv(np.cov(array.T)))
    joint, evidence = np.zeros((2, 10))
    for event, score in zip(array, scores, strict=True):
        pool = array[np.argsort(((scores - score) ** 2).sum(1))[:120]]
        cloud = pool[:30]
        for _ in range(rounds):
            precision = np.linalg.inv(np.cov(cloud.T))
            cloud = pool[np.argsort((((pool - event) @ precision) * (pool - event)).sum(1))[:30]]
        centre, shape = (event + cloud.mean(0)) / 2, 1.2**2 * np.cov(cloud.T, bias=True)
        joint += stats.multivariate_normal(centre, shape).pdf(points)
        evidence += stats.multivariate_normal(centre[:2], shape[:2, :2]).pdf(points[:, :2])
    model = AlphaPDERegressor(
        1.2, covariance="local", n_neighbors=30, n_refinements=rounds, neighbor_metric=metric
    ).fit(X, y)
    assert_allclose(
        model.predict_posterior(points[:, :2]).pdf(points[:, 2]), joint / evidence, rtol=1e-3
    )


def test_rank_scaling_is_monotone_and_makes_skewed_columns_normal():
    X, y = toy(3000)
    skewed = np.exp(X)
    model = AlphaPDERegressor(scaling="rank").fit(skewed, y)
    for raw, scaled in zip(skewed.T, model.training_array_.T, strict=False):
        assert (np.diff(scaled[np.argsort(raw)]) > 0).all()
        assert stats.kstest(scaled, "norm").statistic < 0.03


def test_summary_is_cross_fitted():
    """One nearest neighbour has no training error, which the kernels must not learn."""
    (X, y), (X_test, y_test) = toy(1000), toy(500, seed=1)
    model = AlphaPDERegressor(summary=KNeighborsRegressor(1), random_state=0).fit(X, y)
    assert 0.85 < np.mean(np.abs(model.predict_posterior(X_test).cdf(y_test) - 0.5) < 0.45) < 0.98


@pytest.mark.parametrize(
    "summary", ["mlp", GradientBoostingRegressor(n_estimators=30, subsample=0.5)]
)
@pytest.mark.slow
def test_summary_is_reproducible_and_ignores_noise_columns(summary):
    X, y = toy(1300, k=2)
    X = np.c_[X, np.random.default_rng(1).normal(size=(1300, 12))]
    first, second = (
        AlphaPDERegressor(summary=summary, random_state=3, n_jobs=n).fit(X[300:], y[300:])
        for n in (1, 2)
    )
    assert first.training_array_.shape == (1000, 6)  # m, log s and alpha
    assert_array_equal(first.predict(X[:20]), second.predict(X[:20]))
    plain = AlphaPDERegressor("scott").fit(X[300:], y[300:])
    assert (
        log_posterior_scorer(first, X[:300], y[:300])
        > log_posterior_scorer(plain, X[:300], y[:300]) + 0.2
    )


def test_network_summary_keeps_a_parameter_whose_sign_is_hidden():
    X, y = toy(2000)
    X[:, 0] = (y - 5) ** 2 + X[:, 0] - y
    posterior = (
        AlphaPDERegressor(0.1, summary="mlp", random_state=0).fit(X, y).predict_posterior([[16, 0]])
    )
    assert_allclose(posterior.hpd(0.9)[0].mean(1), [1, 9], atol=0.3)


def test_leading_events_are_the_heaviest_terms_of_the_mixture():
    X, y = toy()
    w = np.arange(400) % 3.0
    model = AlphaPDERegressor(0.3).fit(X, y, w)
    shares = w * stats.multivariate_normal([5, 0], 0.09 * np.cov(X.T, aweights=w, bias=True)).pdf(X)
    shares /= shares.sum()
    leading = model.leading_events([[5, 0]], 7)
    assert_array_equal(leading.indices[0], np.argsort(-shares)[:7])
    assert_allclose(leading.weights[0], np.sort(shares)[:-8:-1])
    assert leading.effective_size[0] == pytest.approx(1 / (shares**2).sum())


@pytest.mark.parametrize("algorithm", oracles.ALGORITHMS)
def test_leading_events_are_found_where_one_dominates(algorithm):
    leading = AlphaPDERegressor(1e-3, algorithm=algorithm).fit(*toy()).leading_events([[5, 0]], 300)
    assert len(set(leading.indices[0])) == 300
    assert leading.effective_size[0] == pytest.approx(1)
