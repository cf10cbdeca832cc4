"""Fitted kernels against posteriors that are known exactly."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    log_posterior_scorer,
)

from ...oracles import toy


def fitted(n_kernels=4, **options):
    return AlphaPDERegressor(covariance="fitted", n_kernels=n_kernels, **options)


def crossing(n, seed):
    """Return events on two noisy lines, y = x and y = -x, and their exact log posterior."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = rng.choice([-1, 1], n) * x + 0.1 * rng.normal(size=n)
    exact = np.log((stats.norm.pdf(y, x, 0.1) + stats.norm.pdf(y, -x, 0.1)) / 2)
    return np.c_[x, rng.normal(size=n)], y, exact.mean()


@pytest.mark.parametrize("h", [1.0, 1.5])
def test_one_kernel_is_least_squares_and_h_multiplies_its_width(h):
    X, y = toy()
    design = np.c_[X, np.ones(len(X))]
    line = design @ np.linalg.lstsq(design, y, rcond=None)[0]
    posterior = fitted(1, bandwidth=h).fit(X, y).predict_posterior(X[:9])
    assert_allclose(posterior.mean(), line[:9], atol=1e-6)
    assert_allclose(posterior.std(), h * np.std(y - line), rtol=1e-6)


def test_auto_finds_two_lines_that_one_gaussian_misses():
    (X, y, _), (*test, exact) = crossing(2500, 0), crossing(2000, 1)
    assert log_posterior_scorer(fitted("auto").fit(X, y), *test) > exact - 0.02
    assert log_posterior_scorer(fitted(1).fit(X, y), *test) < exact - 1


@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_the_search_takes_them_and_its_winner_can_be_fitted_again():
    (X, y, _), (*test, exact) = crossing(1200, 0), crossing(2000, 1)
    search = AlphaPDERegressorCV(cv=2, random_state=0).fit(X, y)
    assert set(search.cv_results_["param_covariance"]) == {"local", "fitted"}
    assert search.best_params_["covariance"] == "fitted"
    assert log_posterior_scorer(search, *test) > exact - 0.03
    again = AlphaPDERegressor(**search.best_estimator_.get_params()).fit(X, y)
    assert_array_equal(again.predict(X[:5]), search.predict(X[:5]))


def test_weights_turn_a_flat_sample_into_a_gaussian_prior():
    X, y = toy(3000)
    model = fitted().fit(X, y, stats.norm.pdf(y, 5, 1))
    posterior = model.predict_posterior([[6.0, 0.0]])
    assert_allclose([posterior.mean(), posterior.std()], [[5.5], [0.5**0.5]], atol=0.05)


@pytest.mark.slow
def test_workers_and_storage_change_no_digit():
    X, y = toy(2100)
    one = fitted(64, random_state=0).fit(X, y)
    two = pickle.loads(pickle.dumps(fitted(64, random_state=0, n_jobs=2).fit(X, y)))
    assert_array_equal(one.predict(X[:50]), two.predict(X[:50]))


def test_leading_events_come_from_the_cluster_of_the_query():
    rng = np.random.default_rng(0)
    side = np.repeat([0, 1], [100, 200])
    X, y = (20.0 * side + rng.normal(size=300))[:, None], 20.0 * side + rng.normal(size=300)
    leading = fitted(4).fit(X, y).leading_events([[0.0], [20.0]], 300)
    assert_allclose(leading.weights.sum(1), 1)
    assert_allclose((leading.weights * side[leading.indices]).sum(1), [0, 1], atol=1e-3)
    assert (leading.effective_size <= [100.1, 200.1]).all()
    assert (leading.effective_size > [60, 120]).all()


def test_grid_search_keeps_the_fitted_width():
    search = GridSearchCV(fitted(2), {"bandwidth": [0.5, 1, 2]}, scoring=log_posterior_scorer, cv=2)
    assert search.fit(*toy()).best_params_ == {"bandwidth": 1}


def test_belts_and_ensembles_recover_unit_noise():
    X, y = toy(1500)
    belt = ConfidenceBelt(fitted(), np.linspace(2, 8, 13), ordering="likelihood_ratio")
    (piece,) = belt.set_params(random_state=0).fit(X, y).intervals([[5.0, 0.0]])[0]
    assert_allclose(piece, [4, 6], atol=0.25)
    observed = np.random.default_rng(1).normal([5, 0], 1, (25, 2))
    result = EnsembleAnalysis(fitted(), calibrate=False).fit(X, y).measure(observed)
    assert_allclose([result.estimate, result.std], [observed[:, 0].mean(), 0.2], atol=0.15)


def test_they_follow_the_skew_that_mapping_a_box_brings():
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, (5000, 4))
    X = rng.normal(y, 0.3)
    exact = stats.truncnorm.logpdf(y, (-1 - X) / 0.3, (1 - X) / 0.3, X, 0.3)[4000:].sum(1).mean()
    one, many = (
        log_posterior_scorer(fitted(n, bounds=(-1, 1)).fit(X[:4000], y[:4000]), X[4000:], y[4000:])
        for n in (1, 10)
    )
    assert exact - many < (exact - one) / 2


@pytest.mark.parametrize("value", [0, 2.5, "many", None])
def test_a_wrong_number_of_kernels_is_refused(value):
    with pytest.raises((TypeError, ValueError), match="n_kernels"):
        fitted(value).fit(*toy())
