"""Tables on which kernels alone fail, and on which the search must find a summary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.datasets import make_friedman1

from alphapde_sklearn import AlphaPDERegressorCV


def searched(X, y, **options):
    return AlphaPDERegressorCV(random_state=0, **options).fit(X, y)


def coverage(posterior, y):
    return np.mean(np.abs(posterior.cdf(y) - 0.5) < 0.45, axis=0)


def spectra(n, rng):
    """Return 100 channels of three overlapping bands on a sloping baseline, and one band's share.

    The share is known to 1, on a range of 50, and the channels are correlated above 0.99.
    """
    channels = np.linspace(0, 1, 100)
    bands = stats.norm.pdf(channels, [[0.4], [0.55], [0.7]], [[0.1], [0.2], [0.15]])
    amounts = rng.uniform(0, 1, (n, 3))
    baselines = rng.normal(3, 0.5, (n, 1)) + rng.normal(0, 0.1, (n, 1)) * channels
    X = baselines + 0.02 * amounts @ bands + rng.normal(0, 1e-4, (n, 100))
    return X, rng.normal(50 * amounts[:, 0], 1)


@pytest.mark.parametrize("n", [100, 135])
@pytest.mark.slow
def test_intervals_cover_on_spectra_with_about_as_many_channels_as_rows(n):
    X, y = spectra(n + 500, np.random.default_rng(0))
    posterior = searched(X[:n], y[:n]).predict_posterior(X[n:])
    assert coverage(posterior, y[n:]) > 0.8
    assert posterior.logpdf(y[n:]).mean() > -stats.norm.entropy() - 0.3


@pytest.mark.slow
def test_useless_columns_cost_little():
    X, exact = make_friedman1(2750, n_features=50, random_state=0)
    y = np.random.default_rng(0).normal(exact)
    posterior = searched(X[:750], y[:750]).predict_posterior(X[750:])
    assert np.mean(stats.norm.logpdf(y - exact)[750:] - posterior.logpdf(y[750:])) < 0.15


@pytest.mark.parametrize(("n", "d"), [(25, 24), (40, 39), (60, 200)])
@pytest.mark.slow
def test_a_search_on_noise_is_no_worse_than_the_prior(n, d):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(n + 500, d)), rng.normal(size=n + 500)
    search = searched(X[:n], y[:n])
    of_prior = stats.gaussian_kde(y[:n]).logpdf(y[n:]).mean()
    assert search.predict_posterior(X[n:]).logpdf(y[n:]).mean() > of_prior - 0.15
    assert search.best_score_ > stats.norm.logpdf(y[:n]).mean() - 0.25


@pytest.mark.slow
def test_a_curve_of_many_turns_is_followed():
    rng = np.random.default_rng(0)
    x = rng.random((865, 1))
    y = np.sin(24 * np.pi * x[:, 0]) + 0.05 * rng.normal(size=865)
    assert searched(x[:365], y[:365]).score(x[365:], y[365:]) > 0.9


@pytest.mark.slow
def test_rows_whose_error_bars_are_all_large_are_covered():
    rng = np.random.default_rng(0)

    def observe(y, errors):
        first, second = y.T
        means = np.c_[
            first, second, first + second**2, first * second, np.exp(first), first - second
        ]
        return np.c_[rng.normal(means, errors), errors]

    y, truth = rng.uniform(0, 2, (5000, 2)), rng.uniform(0, 2, (1000, 2))
    search = searched(observe(y, stats.loguniform(0.01, 0.2).rvs((5000, 6), rng)), y, bounds=(0, 2))
    noisiest = search.predict_posterior(observe(truth, np.full((1000, 6), 0.18)))
    assert_allclose(coverage(noisiest, truth), 0.9, atol=0.05)
