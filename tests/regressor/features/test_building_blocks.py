"""The numerical parts of the features, each against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn._regressor.features.dependence import dependent_columns
from alphapde_sklearn._regressor.features.novelty import _filled, _tail_shares
from alphapde_sklearn._regressor.features.scaling import RankScaling


def test_rank_scaling_of_a_log_normal_is_its_logarithm():
    scores = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)[:, None]
    scaling = RankScaling.fit(np.exp(scores), np.full(5000, 1 / 5000))
    z = np.linspace(-2, 2, 41)[:, None]
    assert_allclose(scaling.transform(np.exp(z)), z, atol=0.01)


def test_the_derivative_of_rank_scaling_matches_differences_also_beyond_the_knots():
    X = np.random.default_rng(0).gamma(2, size=(500, 1))
    scaling = RankScaling.fit(X, np.full(500, 1 / 500))
    x, step = np.array([[-30], [-0.1], [0.7], [2], [4], [12], [500]]), 1e-5
    differences = (scaling.transform(x + step) - scaling.transform(x - step)) / (2 * step)
    assert_allclose(np.exp(scaling.log_slopes(x)), differences, rtol=1e-4)


def test_the_test_of_independence_has_its_level():
    rng, weights = np.random.default_rng(0), np.full(200, 1 / 200)
    X, y = rng.normal(size=(200, 500)), rng.normal(size=(200, 1))
    found = dependent_columns(X, y, weights, false_alarms=0.1 * 500, degree=2)  # 0.1 a column
    assert len(found) == pytest.approx(50, abs=20)  # three binomial errors


def test_the_test_of_independence_finds_a_column_that_only_sets_the_spread():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 5))
    y = np.exp(X[:, [3]]) * rng.normal(size=(500, 1))
    assert_array_equal(dependent_columns(X, y, np.full(500, 1 / 500), 0.01, degree=2), [3])


def test_a_conformal_p_value_counts_the_row_among_the_others():
    usual = np.arange(1.0, 10)
    found = _tail_shares(np.array([0.5, 5, 5.5, 9, 18]), usual, np.ones(9))
    assert_allclose(found, [10 / 10, 6 / 10, 5 / 10, 2 / 10, 1 / 10 / 2**2])


def test_filled_gaps_keep_the_covariance_of_a_normal():
    rng, covariance = np.random.default_rng(0), [[1, 0.8], [0.8, 1]]
    u = rng.multivariate_normal([0, 0], covariance, 5000)
    u[:2500, 1] = np.nan  # filling in the regression's mean would leave a variance of 0.82
    assert_allclose(np.cov(_filled(u, rng).T), covariance, atol=0.06)
