import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, BandwidthWarning, ExtrapolationWarning, datasets

from ... import oracles
from ...oracles import integral, toy


@pytest.mark.parametrize("covariance", ["global", "local"])
@pytest.mark.slow
def test_a_flat_density_does_not_sag_at_the_edge(covariance):
    X, y = toy(20_000)
    queries = np.linspace(-1, 1, 9)[:, None]
    bounded, free = (
        AlphaPDERegressor(covariance=covariance, bounds=bounds)
        .fit(X[:, 1:], y)
        .predict_posterior(queries)
        for bounds in ((0, 10), None)
    )
    assert_allclose(bounded.pdf_grid([0, 0.05, 0.3, 9.7, 9.95, 10]).mean(0), 0.1, rtol=0.12)
    assert (free.pdf_grid([0, 10]).mean(0) < 0.07).all()
    assert (bounded.pdf_grid([-1e-9, 10.001]) == 0).all()


@pytest.mark.parametrize("options", oracles.VARIANTS, ids=oracles.variant_id)
def test_little_mass_inside_the_bounds(options):
    X, y = toy()
    y[:5] = 0.0
    model = AlphaPDERegressor(bounds=(0, 10), **options).fit(X, y)
    assert np.isfinite(model.predict_posterior(X).logpdf(y)).all()
    posterior, grid = model.predict_posterior([[-8, 0]]), np.linspace(0, 10, 2001)
    assert integral(posterior.pdf_grid(grid), grid)[0] == pytest.approx(1, abs=1e-4)
    draws = posterior.sample(1000, random_state=0)
    assert 0 <= draws.min() < draws.max() <= 10
    assert draws.mean() < 2


@pytest.mark.parametrize("covariance", ["global", "local"])
def test_ten_bounded_parameters(covariance):
    X, y = toy(1000, k=10)
    y[0], y[1] = 0.0, 10.0
    bounds = [(0, 10)] * 6 + [(0, np.inf)] * 2 + [(-np.inf, 10), (-np.inf, np.inf)]
    model = AlphaPDERegressor(covariance=covariance, bounds=bounds).fit(X, y)
    assert np.isfinite(model.predict_posterior(X[:20]).logpdf(y[:20])).all()
    posterior = model.predict_posterior(X[5:6])
    draws = posterior.sample(40_000, random_state=0)[:, 0]
    low, high = np.transpose(bounds)
    assert ((low <= draws) & (draws <= high)).all()
    spread = draws.std(0)
    assert_allclose((posterior.mean()[0] - draws.mean(0)) / spread, 0, atol=0.02)
    assert_allclose((posterior.cov()[0] - np.cov(draws.T)) / np.outer(spread, spread), 0, atol=0.08)
    assert_allclose(posterior.cdf(np.quantile(draws, 0.3, axis=0)), 0.3, atol=0.01)
    # A mapped density may diverge at a bound, so the mode is sought a little way inside.
    inside = draws[(np.minimum(draws - low, high - draws) > 0.01).all(1)][:500]
    assert posterior.logpdf(posterior.mode())[0] > posterior.logpdf_grid(inside).max()
    for j in (0, 6, 8):
        grid = np.linspace(*posterior.interval(0.9)[0, j], 2001)
        assert integral(posterior.marginal(j).pdf_grid(grid), grid)[0] == pytest.approx(
            0.9, abs=1e-3
        )


def test_mapped_joint_density_carries_its_jacobian():
    X, y = toy(k=4)
    z = stats.norm.ppf(y / 10)
    model = AlphaPDERegressor(0.5, bounds=(0, 10)).fit(X[20:], y[20:])
    expected = oracles.log_posterior(X[20:], z[20:], X[:20], z[:20], 0.5) - np.log(
        10 * stats.norm.pdf(z[:20])
    ).sum(1)
    assert_allclose(model.predict_posterior(X[:20]).logpdf(y[:20]), expected, atol=3e-5)


@pytest.mark.parametrize("algorithm", oracles.ALGORITHMS)
@pytest.mark.parametrize(
    "prior",
    [stats.uniform(2, 7), stats.norm(8, 0.02), stats.t(2, 5, 0.3)],
    ids=["flat", "narrow", "t"],
)
def test_posterior_under_a_prior_is_appendix_b(prior, algorithm):
    X, y = toy()
    grid = np.linspace(*np.clip(prior.ppf([1e-12, 1 - 1e-12]), -5, 15), 3001)
    expected = np.exp(oracles.log_likelihood(X, y, X[:2], grid, 0.4)) * prior.pdf(grid)
    evidence = integral(expected, grid)
    model = AlphaPDERegressor(0.4, prior=prior, algorithm=algorithm).fit(X, y)
    assert_allclose(
        model.predict_posterior(X[:2]).pdf_grid(grid), expected / evidence[:, None], rtol=1e-4
    )
    assert_allclose(model.score_samples(X[:2]), np.log(evidence), atol=1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        stats.beta(0.5, 0.5, 0, 10),
        stats.rv_histogram(([1.0, 0.0, 3.0], [1, 4, 5.3, 9]), density=True),
    ],
    ids=["infinite at the ends", "with a hole"],
)
def test_awkward_priors_are_integrated_correctly(prior):
    model = AlphaPDERegressor(prior=prior).fit(*toy())
    points = prior.ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = np.exp(model.log_likelihood([[1, 0], [5, 0]], points))
    assert_allclose(
        model.predict([[1, 0], [5, 0]], True)[1] ** 2,
        [np.cov(points, aweights=w, bias=True) for w in weights],
        rtol=3e-3,
    )


def test_three_parameters_under_a_prior():
    X, y = toy(k=3)
    model = AlphaPDERegressor(prior=stats.norm(5, 1.5)).fit(X, y)
    points = 5 + 1.5 * stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2**14))
    with pytest.warns(ExtrapolationWarning):
        weights = np.exp(model.log_likelihood(X[:1], points))[0]
    assert_allclose(
        model.predict_posterior(X[:1]).mean()[0], weights @ points / weights.sum(), atol=0.02
    )


@pytest.mark.slow
def test_discrete_masses_give_a_smooth_posterior_or_a_warning():
    X, mass = datasets.load_top_grid(return_X_y=True)
    X, grid, prior = X[:, [0, 2]], np.linspace(150, 200, 101), stats.uniform(150, 50)

    def roughness(model):
        density = model.fit(X, mass).predict_posterior([[170, 380]]).pdf_grid(grid)[0]
        return np.abs(np.diff(density, 2)).max() / density.max()

    assert roughness(AlphaPDERegressor(prior=prior)) < 1e-3 < roughness(AlphaPDERegressor())
    assert roughness(AlphaPDERegressor(prior=prior, covariance="local")) < 3e-3
    with pytest.warns(BandwidthWarning, match="10 apart"):
        assert roughness(AlphaPDERegressor(0.1, prior=prior)) > 3e-3


def four_bounded(first, reading, bounds):
    """Return fitted kernels of four parameters, each read with a noise of 0.05."""
    rng = np.random.default_rng(0)
    others = rng.random((len(first), 3))
    X = rng.normal(np.c_[reading, others], 0.05)
    options = {"bounds": [bounds, *[(0, 1)] * 3], "n_kernels": 6, "random_state": 0}
    return AlphaPDERegressor(covariance="fitted", **options).fit(X, np.c_[first, others])


def test_mapped_modes_reach_all_that_was_simulated():
    logs = np.linspace(-8, 0, 1500)[:-1]
    found = four_bounded(10**logs, logs, (0, 1)).predict([[-7, 0.5, 0.5, 0.5]])[0]
    assert_allclose([np.log10(found[0]), *found[1:]], [-7, 0.5, 0.5, 0.5], atol=0.06)


@pytest.mark.parametrize("bounds", [(0, 1e5), (-1e12, 2), (-1e20, 1e20)])
def test_mapped_bounds_may_lie_far_away(bounds):
    y = np.linspace(0.5, 1.5, 1500)
    posterior = four_bounded(y, y, bounds).predict_posterior([[1, 0.5, 0.5, 0.5]])
    assert_allclose([posterior.mode()[0, 0], posterior.std()[0, 0]], [1, 0.05], atol=0.02)


def test_a_mapped_grid_of_values_may_include_its_bounds():
    y = np.arange(1500) % 3
    found = four_bounded(y, y, (0, 2)).predict([[value, 0.5, 0.5, 0.5] for value in range(3)])
    assert_allclose(found[:, 0], range(3), atol=0.3)
