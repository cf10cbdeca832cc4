"""The small statistics, each against a closed form or numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn._shared import statistics

NORMAL = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)  # a sample without noise


def test_soft_clip_keeps_the_middle_and_the_order_and_draws_in_the_tails():
    z = np.array([-1e9, -100, -4.001, -4, 0.3, 4, 4.001, 100, 1e9])
    clipped = statistics.soft_clip(z, 4.0)
    assert_allclose(clipped[2:7], z[2:7], atol=1e-8)  # so its slope is one at the limit
    assert (np.diff(clipped) > 0).all()
    assert clipped[-1] == -clipped[0] == pytest.approx(4 + np.log(2 * np.log(2e9)), abs=1e-3)


def test_a_column_is_constant_only_if_it_varies_by_rounding_alone():
    steps, weights = np.array([[-1.0], [0.0], [1.0]]), np.full(3, 1 / 3)
    values = 1e8 + steps * [0.0, np.spacing(1e8), 2.0**-16, 1e4]
    _, std = statistics.mean_and_std(values, weights)
    assert_allclose(std, np.sqrt(2 / 3) * np.array([0.0, 0.0, 2.0**-16, 1e4]), rtol=1e-12)


def test_moments_of_a_column_come_from_the_events_that_have_it():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(1e6, 1, (50, 2)), rng.dirichlet(np.ones(50))
    values[:20, 1] = np.nan
    mean, std = statistics.mean_and_std(values, weights)
    for j, rows in enumerate([slice(None), slice(20, None)]):
        assert mean[j] == pytest.approx(np.average(values[rows, j], weights=weights[rows]), 1e-14)
        assert std[j] ** 2 == pytest.approx(np.cov(values[rows, j], aweights=weights[rows], ddof=0))


@pytest.mark.parametrize("n_codes", [0, 3, 500, 5000])
def test_robust_scale_is_a_normals_deviation_however_many_codes_there_are(n_codes):
    column = np.r_[10 + 2 * NORMAL, np.full(n_codes, -9999.0)]
    weights = np.ones(len(column))
    assert_allclose(statistics.robust_location_scale(column[:, None], weights), [[10], [2]], 0.01)
    assert_array_equal(statistics.sentinels_in(column, weights), column == -9999)


def test_a_cauchy_tail_holds_no_sentinels():
    column = stats.cauchy.ppf(stats.norm.cdf(NORMAL))
    assert not statistics.sentinels_in(column, np.ones(len(column))).any()


def test_constant_columns_and_sums_of_earlier_ones_are_not_independent():
    a, b, c = np.random.default_rng(0).normal(size=(3, 40))
    table = np.c_[a, np.ones(40), b, 3 * a - b + 7, a + 1e-3 * c]
    assert_array_equal(statistics.independent_columns(table, np.full(40, 1 / 40)), [0, 2, 4])


def test_systematic_draws_give_each_row_its_share_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=30)
    counts = np.bincount(statistics.systematic_draws(weights, 500, rng), minlength=30)
    assert np.abs(counts - 500 * weights / weights.sum()).max() < 1


def test_equal_rows_are_copies_among_continuous_values_but_not_among_counts():
    rng = np.random.default_rng(0)
    continuous, counts = rng.normal(size=(100, 1)), rng.poisson(3, (100, 1)).astype(float)
    assert_array_equal(np.bincount(statistics.copy_labels(np.tile(continuous, (2, 1)))), 2)
    assert_array_equal(np.bincount(statistics.copy_labels(counts)), 1)


def test_extremes_pass_over_missing_values():
    low, high = statistics.extremes(np.array([[1.0, np.nan, np.nan], [-2.0, 5.0, np.nan]]))
    assert_array_equal(low, [-2, 5, np.nan])
    assert_array_equal(high, [1, 5, np.nan])
