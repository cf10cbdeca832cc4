"""Posteriors of a summary, against exact ones whose width changes tenfold from row to row."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from alphapde_sklearn import AlphaPDERegressor, ConfidenceBelt
from alphapde_sklearn._regressor.summaries import network

EVENTS, QUERIES = 3000, 200
SIMULATED, PRIOR = stats.norm(0, 2), stats.norm(1, 0.8)


@pytest.fixture(scope="module", autouse=True)
def shorter_training():
    """These problems are easy for a network, so a third of its steps will do."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network, "_STEPS", network._STEPS // 3)
        yield


def measure(truth, rng):
    """Return measurements of the truth, (n,) or (n, k), and then a column of their error bars."""
    errors = stats.loguniform(0.1, 1).rvs(len(truth), rng)
    return np.c_[rng.normal(truth.T, errors).T, errors]


def conjugate(values, errors, prior=SIMULATED):
    """Return the mean and the deviation of a normal prior times a normal likelihood."""
    precision = errors**-2.0 + 1 / prior.var()
    return (values / errors**2 + prior.mean() / prior.var()) / precision, precision**-0.5


def fitted(X, y, sample_weight=None, **options):
    options = {"summary": "mlp", "covariance": "fitted", "n_kernels": 2, **options}
    return AlphaPDERegressor(random_state=0, **options).fit(X, y, sample_weight)


# Each case returns a posterior, and the exact distributions of its rows.


def plain(rng, **options):
    y, queries = SIMULATED.rvs(EVENTS, rng), measure(SIMULATED.rvs(QUERIES, rng), rng)
    posterior = fitted(measure(y, rng), y, **options).predict_posterior(queries)
    return posterior, stats.norm(*conjugate(*queries.T))


def stack(rng):
    return plain(rng, summary="stack", columns=[1])


def local_kernels(rng):
    return plain(rng, covariance="local", n_kernels="auto", n_neighbors=500)


def bounds(rng):
    y, queries = rng.uniform(-2, 2, EVENTS), measure(rng.uniform(-2, 2, QUERIES), rng)
    posterior = fitted(measure(y, rng), y, bounds=(-2, 2), n_kernels=4).predict_posterior(queries)
    values, errors = queries.T
    return posterior, stats.truncnorm((-2 - values) / errors, (2 - values) / errors, values, errors)


def log_scale(rng):
    logs, queries = SIMULATED.rvs(EVENTS, rng), measure(SIMULATED.rvs(QUERIES, rng), rng)
    model = fitted(measure(logs, rng), np.exp(logs), parameter_scale="log")
    mean, deviation = conjugate(*queries.T)
    return model.predict_posterior(queries), stats.lognorm(deviation, scale=np.exp(mean))


def prior(rng):
    y, queries = SIMULATED.rvs(EVENTS, rng), measure(PRIOR.rvs(QUERIES, rng), rng)
    posterior = fitted(measure(y, rng), y, prior=PRIOR).predict_posterior(queries)
    return posterior, stats.norm(*conjugate(*queries.T, PRIOR))


def weights(rng):
    y, queries = SIMULATED.rvs(2 * EVENTS, rng), measure(PRIOR.rvs(QUERIES, rng), rng)
    model = fitted(measure(y, rng), y, PRIOR.pdf(y) / SIMULATED.pdf(y))
    return model.predict_posterior(queries), stats.norm(*conjugate(*queries.T, PRIOR))


def missing_values(rng):
    """A second measurement has an error of 1. Some rows lack the first, and its error bar."""

    def observe(truth):
        X = np.c_[measure(truth, rng), rng.normal(truth)]
        X[rng.random(len(X)) < 0.2, :2] = np.nan
        return X

    y, queries = SIMULATED.rvs(EVENTS, rng), observe(SIMULATED.rvs(QUERIES, rng))
    after_second = stats.norm(*conjugate(queries[:, 2], 1.0))
    values, errors = np.nan_to_num(queries[:, :2], nan=1e9).T
    exact = stats.norm(*conjugate(values, errors, after_second))
    return fitted(observe(y), y).predict_posterior(queries), exact


def tied_parameters(rng):
    y, queries = SIMULATED.rvs(EVENTS, rng), measure(SIMULATED.rvs(QUERIES, rng), rng)
    posterior = fitted(measure(y, rng), np.c_[1 - 2 * y, y]).predict_posterior(queries)
    assert_allclose(posterior.sample(20, 0) @ [1, 2], 1, atol=1e-3)
    return posterior.marginal(1), stats.norm(*conjugate(*queries.T))


@cache
def ten_parameters():
    rng = np.random.default_rng(0)
    y, queries = (
        SIMULATED.rvs((2 * EVENTS, 10), rng),
        measure(SIMULATED.rvs((QUERIES, 10), rng), rng),
    )
    posterior = fitted(measure(y, rng), y, n_kernels=1).predict_posterior(queries)
    return posterior, *conjugate(queries[:, :10], queries[:, 10:])


def one_of_ten(rng):
    posterior, means, deviations = ten_parameters()
    return posterior.marginal(7), stats.norm(means[:, 7], deviations[:, 0])


QUICK = [plain, bounds, log_scale, prior, missing_values, tied_parameters]
SLOW = [stack, local_kernels, weights, one_of_ten]


@pytest.fixture(
    scope="module", params=[*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)]
)
def case(request):
    return request.param(np.random.default_rng(0))


@pytest.mark.slow
def test_the_density_is_near_the_exact_one(case):
    posterior, exact = case
    draws = exact.rvs((20, QUERIES), np.random.default_rng(1))
    divergence = np.mean([exact.logpdf(y) - posterior.logpdf(y) for y in draws])
    assert -0.01 < divergence < 0.04  # one width for all rows would lose 0.2 or more


def test_intervals_hold_their_level_in_narrow_and_in_wide_rows(case):
    posterior, exact = case
    low, high = posterior.interval(0.9).T
    held = exact.cdf(high) - exact.cdf(low)
    by_width = np.array_split(held[np.argsort(exact.std() / exact.median().clip(1))], 4)
    assert_allclose([part.mean() for part in by_width], 0.9, atol=0.03)


def test_densities_quantiles_and_modes_agree(case):
    posterior = case[0][:6]
    levels = np.array([0.001, 0.2, 0.5, 0.9, 0.999])
    quantiles = posterior.ppf(levels)
    assert_allclose(np.transpose([posterior.cdf(q) for q in quantiles.T]) - levels, 0, atol=2e-4)
    for i, ends in enumerate(posterior.ppf([1e-6, 1 - 1e-6])):
        row = posterior[[i]]
        grid = np.union1d(np.linspace(*ends, 1500), np.linspace(*quantiles[i, [0, -1]], 1500))
        density = row.pdf_grid(grid)[0]
        cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
        assert_allclose(np.interp(quantiles[i], grid, cumulative), levels, atol=1e-3)
        assert_allclose(density[::500], [row.pdf([y])[0] for y in grid[::500]], rtol=1e-3)
        assert density.max() <= row.pdf(row.mode())[0] * 1.001


def test_the_mean_is_that_of_the_density(case):
    posterior = case[0][:6]
    # The mean is the integral of the quantile function.
    quantiles = posterior.ppf((np.arange(2000) + 0.5) / 2000)
    errors = (posterior.mean() - quantiles.mean(1)) / quantiles.std(1)
    assert_allclose(errors, 0, atol=0.02)
    assert_allclose(posterior.std(), quantiles.std(1), rtol=0.15)


def test_a_grid_keeps_its_absolute_tolerance(case):
    posterior, exact = case
    grid = np.linspace(*np.quantile(exact.median(), [0.02, 0.98]), 150)
    assert_allclose(posterior.pdf_grid(grid, atol=1e-4), posterior.pdf_grid(grid), 1e-4, 1e-4)


def test_draws_follow_the_cdf_and_fill_the_highest_density_regions(case):
    posterior = case[0][:6]
    draws = posterior.sample(4000, random_state=0)
    below = (draws[..., None] < posterior.ppf([0.05, 0.5, 0.95])).mean(0)
    assert_allclose(below - [0.05, 0.5, 0.95], 0, atol=0.03)
    for i, pieces in enumerate(posterior.hpd(0.8)):
        inside = (pieces[:, :1] <= draws[:, i]) & (draws[:, i] <= pieces[:, 1:])
        assert_allclose(inside.any(0).mean(), 0.8, atol=0.025)
        assert np.ptp(pieces, axis=1).sum() <= np.ptp(posterior.interval(0.8)[i]) * 1.002


@pytest.mark.slow
def test_ten_parameters_have_the_exact_joint_density_and_covariance():
    posterior, means, deviations = ten_parameters()
    y = np.random.default_rng(1).normal(means, deviations)
    exact = stats.norm.logpdf(y, means, deviations).sum(1)
    assert abs(np.mean(exact - posterior.logpdf(y))) < 0.3
    standardised = posterior.cov() / deviations[..., None] ** 2
    assert_allclose(np.median(standardised, axis=0), np.eye(10), atol=0.15)
    scores = (posterior.sample(100, random_state=0) - posterior.mean()) / posterior.std()
    assert_allclose(np.cov(scores.reshape(-1, 10).T), np.eye(10), atol=0.1)


@pytest.mark.slow
def test_an_angle_has_its_exact_posterior_across_the_seam():
    rng = np.random.default_rng(0)

    def observe(angles):
        errors = stats.loguniform(0.1, 0.7).rvs(len(angles), rng)
        seen = rng.vonmises(angles, errors**-2)
        return np.c_[np.cos(seen), np.sin(seen), errors], stats.vonmises(errors**-2, seen)

    y, truth = rng.uniform(0, 2 * np.pi, EVENTS), rng.normal(0, 0.5, 1000) % (2 * np.pi)
    model = fitted(observe(y)[0], y, bounds=(0, 2 * np.pi), parameter_scale="periodic")
    queries, exact = observe(truth)
    posterior = model.predict_posterior(queries)
    assert abs(np.mean(exact.logpdf(truth) - posterior.logpdf(truth))) < 0.05
    assert_allclose(np.mean(posterior[:300].credibility(truth[:300]) < 0.9), 0.9, atol=0.05)

    some, grid = posterior[:6], np.linspace(0, 2 * np.pi, 1001)
    densities = some.pdf_grid(grid, atol=1e-7)
    assert_allclose(densities[:, 0], densities[:, -1], rtol=1e-3, atol=1e-6)
    assert_allclose(integrate.trapezoid(densities, grid), 1, atol=1e-3)
    resultants = integrate.trapezoid(densities * np.exp(1j * grid), grid)
    assert_allclose(np.angle(resultants / np.exp(1j * some.mean())), 0, atol=1e-3)
    assert_allclose(np.exp(1j * some.sample(4000, 0)).mean(0), resultants, atol=0.03)


@pytest.mark.slow
def test_parameters_on_a_grid_give_a_smooth_posterior_between_their_values():
    rng = np.random.default_rng(0)
    y, truth = rng.choice(np.linspace(-4, 4, 41), EVENTS), rng.uniform(-2, 2, 1000)
    queries = measure(truth, rng)
    posterior = fitted(measure(y, rng), y, n_kernels=8).predict_posterior(queries)
    assert abs(np.mean(stats.norm.logpdf(truth, *queries.T) - posterior.logpdf(truth))) < 0.06


@pytest.mark.slow
def test_a_belt_covers_and_follows_the_error_bars():
    rng, grid = np.random.default_rng(0), np.linspace(-4, 4, 161)
    y = rng.uniform(-5, 5, 2 * EVENTS)
    estimator = AlphaPDERegressor(summary="mlp", covariance="fitted", n_kernels=4, random_state=0)
    belt = ConfidenceBelt(estimator, grid, ordering="likelihood_ratio", random_state=0)
    belt.fit(measure(y, rng), y)
    for j in (20, 80, 130):
        inside = belt.predict(measure(np.full(600, grid[j]), rng))[:, j]
        assert_allclose(inside.mean(), 0.68, atol=0.06)
    regions = belt.intervals([[0, 0.2], [0, 0.8]])
    assert_allclose([np.ptp(pieces) / 2 for pieces in regions], [0.2, 0.8], rtol=0.25)
