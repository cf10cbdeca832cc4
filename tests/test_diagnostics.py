"""Each diagnostic against its closed form, on posteriors that are exactly normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, diagnostics

from .oracles import normal_scores, toy


def normal_posteriors(k, n=200, h=1.0):
    """One kernel shape for all, moved to the mean, is linear regression with normal errors."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 1000, 1))
    y = X + 0.5 * rng.normal(size=(n + 1000, k))
    model = AlphaPDERegressor(h, covariance="local", n_neighbors=1000, center_shift=1)
    line = np.polyfit(X[n:, 0], y[n:], 1)
    fit = X * line[0] + line[1]
    covariance = h**2 * np.atleast_2d(np.cov((y - fit)[n:].T, bias=True))
    return model.fit(X[n:], y[n:]), X[:n], y[:n], fit[:n], covariance


@pytest.mark.parametrize("k", [1, 2])
def test_pit_crps_and_cde_loss(k):
    model, X, y, means, covariance = normal_posteriors(k, n=30)
    y[0] += 40
    posterior, stds = model.predict_posterior(X), np.sqrt(np.diag(covariance))
    z = (y - means) / stds
    assert_allclose(diagnostics.pit(posterior, y), stats.norm.cdf(z), atol=1e-5)
    crps = stds * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    assert_allclose(diagnostics.crps(posterior, y), crps, rtol=1e-3)
    assert diagnostics.crps_scorer(model, X, y) == pytest.approx(-crps.mean(), rel=1e-3)
    normal = stats.multivariate_normal
    loss = normal(cov=2 * covariance).pdf(np.zeros(k)) - 2 * normal(cov=covariance).pdf(y - means)
    assert_allclose(diagnostics.cde_loss(posterior, y), loss, atol=1e-4 if k == 1 else 0.05)
    assert diagnostics.cde_scorer(model, X, y) == pytest.approx(-loss.mean(), abs=0.01)


@pytest.mark.parametrize("h", [1.0, 0.5])
def test_coverage_sees_intervals_of_half_the_width(h):
    model, X, y, _, _ = normal_posteriors(1, n=1000, h=h)
    found = diagnostics.coverage(model.predict_posterior(X), y[:, 0], [0.5, 0.9], band=0.95)
    expected = 2 * stats.norm.cdf(h * stats.norm.ppf([0.75, 0.95])) - 1
    assert_allclose(found.observed[:, 0], expected, atol=0.04)
    band = stats.binomtest(round(1000 * found.observed[1, 0]), 1000).proportion_ci(0.95)
    assert_allclose([found.low[1, 0], found.high[1, 0]], band)


def test_joint_coverage_follows_chi_squared():
    model, X, y, means, covariance = normal_posteriors(2, n=60)
    distances = np.einsum("ni,ij,nj->n", y - means, np.linalg.inv(covariance), y - means)
    found = diagnostics.coverage(model.predict_posterior(X), y, region="hpd")
    expected = (stats.chi2(2).cdf(distances)[:, None] <= found.levels).mean(0)
    assert_allclose(found.observed, expected, atol=0.04)


def test_point_metrics_count_planted_errors():
    X, y = toy(201)
    posterior = AlphaPDERegressor().fit(X, y).predict_posterior(X)
    errors = 0.01 + 0.02 * normal_scores(201)
    errors[:10], errors[-10:] = -0.3, 0.2
    expected = [0.01, 0.02, 20 / 201]
    plain = diagnostics.point_metrics(posterior, posterior.mean() - errors, estimate="mean")
    assert_allclose(plain, expected, rtol=0.01)
    z = (posterior.mode() - errors) / (1 + errors)
    assert_allclose(diagnostics.point_metrics(posterior, z, redshift=True), expected, rtol=0.01)
    assert diagnostics.point_metrics(posterior, z, redshift=True, outlier=0.25)[2] == 10 / 201
    with pytest.raises(ValueError, match="1 \\+ y"):
        diagnostics.point_metrics(posterior, z - 99, redshift=True)
