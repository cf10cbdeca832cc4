"""Quadrature and knots against dense integration, at the figures that the manual gives."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp
from sklearn.base import clone

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis, diagnostics
from alphapde_sklearn._densities.posterior.tables.tabulate import tabulate

from ...oracles import integral, log_likelihood, toy

X, y = toy(300)
X = X[:, :1]
H = 0.3
newer = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")


def histogram(heights, edges):
    return stats.rv_histogram((np.array(heights, float), np.array(edges, float)), density=True)


GAPS = histogram([1, 0, 1], [2, 3, 6, 7])


def random_prior(seed):
    """Return a histogram with gaps, steps and spikes, from 1e-6 wide."""
    rng = np.random.default_rng(seed)
    edges = rng.uniform(0.2, 9.8, rng.integers(3, 40))
    edges = np.sort(np.append(edges, edges[:3] + 10 ** rng.uniform(-6, -2, 3)))
    masses = rng.lognormal(0, 2, len(edges) - 1) * (rng.random(len(edges) - 1) < 0.7)
    return histogram(masses / np.diff(edges), edges)


def dense(prior, likelihood, size=400_000):
    """Return points at even quantiles of the prior, and their posterior probabilities."""
    points = prior.ppf((np.arange(size) + 0.5) / size)
    grid = np.linspace(points[0], points[-1], 1001)
    weights = np.exp(CubicSpline(grid, likelihood(grid))(points))
    return points, weights / weights.sum(), np.log(weights.mean())


def moments(points, weights):
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)


PRIORS = {
    "gaps": (GAPS, 5),
    "decades": (stats.loguniform(1e-20, 10), 0),
    "poles": (stats.beta(0.3, 0.5, scale=10), 1),
    "kink": (stats.triang(0.37, 1, 8), 4),
    "narrow": (stats.norm(4.321, 1e-7), 6),
    **{f"random {seed}": (random_prior(seed), 1 + seed) for seed in range(8)},
}


@pytest.mark.parametrize(("prior", "x"), PRIORS.values(), ids=PRIORS)
def test_any_prior_is_integrated_to_1e_4(prior, x):
    ends = np.append([0, 10], y[2:])
    model = AlphaPDERegressor(H, prior=prior).fit(X, ends)
    posterior = model.predict_posterior([[x]])
    points, weights, evidence = dense(prior, lambda g: log_likelihood(X, ends, [[x]], g, H)[0])
    mean, std = moments(points, weights)
    assert_allclose([posterior.mean()[0], posterior.std()[0]], [mean, std], atol=1e-4 * std, rtol=0)
    assert model.score_samples([[x]])[0] == pytest.approx(evidence, abs=1e-4)
    levels = np.array([0.05, 0.3, 0.5, 0.95])
    below = np.cumsum(weights)[np.searchsorted(points, posterior.ppf(levels)[0]) - 1]
    assert_allclose(below, levels, atol=1e-4 + weights.max())
    inside = np.searchsorted(posterior.hpd(0.68)[0].ravel(), points) % 2 == 1
    assert weights[inside].sum() == pytest.approx(0.68, abs=1e-3)


@pytest.mark.parametrize("k", [2, 3])
def test_awkward_priors_of_several_parameters(k):
    X, y = toy(150, k)
    y[:2] = [[0], [10]]
    priors = [GAPS, stats.loguniform(1e-9, 10), stats.uniform(0, 10)][:k]
    model = AlphaPDERegressor(0.5, prior=priors).fit(X, y)
    query = [[*[5, 1, 5][:k], 0]]
    nodes, weights = np.polynomial.legendre.leggauss(6)
    edges = [[0, 0.5, 1], [0, 0.6, 0.8, 0.88, 0.92, 0.95, 0.98, 1], np.linspace(0, 1, 6)][:k]
    widths = [np.diff(e)[:, None] for e in edges]
    levels = [np.c_[e[:-1]] + w * (nodes + 1) / 2 for e, w in zip(edges, widths, strict=True)]
    axes = np.meshgrid(*[p.ppf(q) for p, q in zip(priors, levels, strict=True)], indexing="ij")
    points = np.stack(axes, -1).reshape(-1, k)
    mass = np.prod(np.meshgrid(*[w * weights for w in widths], indexing="ij"), 0).ravel()
    mass *= np.exp(log_likelihood(X, y, query, points, 0.5)[0])
    mean, std = moments(points, mass / mass.sum())
    posterior = model.predict_posterior(query)
    assert_allclose((posterior.mean()[0] - mean) / std, 0, atol=3e-3)
    assert_allclose(posterior.std()[0], std, rtol=3e-3)


def test_a_prior_with_gaps_in_an_ensemble():
    observed = [[4.0], [5.0], [4.6]]
    analysis = EnsembleAnalysis(AlphaPDERegressor(H, prior=GAPS), calibrate=False).fit(X, y)
    points, weights, _ = dense(GAPS, lambda g: log_likelihood(X, y, observed, g, H).sum(0))
    result = analysis.measure(observed)
    assert_allclose([result.posterior.mean()[0], result.std], moments(points, weights), rtol=1e-4)


@newer
def test_newer_distributions_answer_like_frozen_ones_even_when_copied():
    model = clone(AlphaPDERegressor(prior=stats.Normal(mu=5, sigma=1))).fit(X, y)
    expected = AlphaPDERegressor(prior=stats.norm(5, 1)).fit(X, y).predict(X[:3], return_std=True)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[:3], True), expected, rtol=1e-5)
    results = [
        clone(EnsembleAnalysis(AlphaPDERegressor(), background_fraction=b, calibrate=False))
        .fit(X, y, X_background=X)
        .measure(X[:5])
        .std
        for b in (stats.Uniform(a=0.1, b=0.3), stats.uniform(0.1, 0.2))
    ]
    assert results[0] == pytest.approx(results[1])
    cut = stats.truncate(stats.Normal(mu=5, sigma=2), 1, 9), stats.truncnorm(-2, 2, 5, 2)
    assert_allclose(
        *(clone(AlphaPDERegressor(prior=p)).fit(X, y).predict(X[:3]) for p in cut), 1e-5
    )
    if hasattr(stats, "Binomial"):
        with pytest.raises(TypeError, match="continuous"):
            AlphaPDERegressor(prior=stats.Binomial(n=9, p=0.5)).fit(X, y)
    with pytest.raises(TypeError, match="Freeze"):
        AlphaPDERegressor(prior=stats.Normal).fit(X, y)


@newer
def test_a_spike_on_a_smooth_prior_is_found():
    parts = [stats.Normal(mu=5, sigma=1), stats.Normal(mu=4.1234, sigma=1e-6)]
    model = AlphaPDERegressor(H, prior=stats.Mixture(parts, weights=[0.98, 0.02])).fit(X, y)
    grid = np.linspace(-1, 11, 1001)
    heights = np.exp(log_likelihood(X, y, [[4.0]], np.append(grid, 4.1234), H)[0])
    evidence = 0.98 * integral(heights[:-1] * stats.norm(5).pdf(grid), grid) + 0.02 * heights[-1]
    assert model.score_samples([[4.0]])[0] == pytest.approx(np.log(evidence), abs=1e-4)


@pytest.mark.parametrize(
    "log_peak",
    [lambda z: -(z**2) / 2, lambda z: -50 * np.log1p(z**2 / 100), lambda z: -np.hypot(z, 1)],
    ids=["normal", "student", "exponential"],
)
@pytest.mark.parametrize("seed", range(4))
def test_every_narrow_peak_is_found(log_peak, seed):
    rng = np.random.default_rng(seed)
    centres = 1 + 8 * (np.arange(2 + seed) + rng.uniform(0.1, 0.9, 2 + seed)) / (2 + seed)
    table = tabulate(
        lambda axes: logsumexp(log_peak((axes[0] - centres[:, None]) / 5e-5), 0)[None],
        [np.linspace(0, 10, 33)],
    )
    found = [table.cdf(np.array([[c + 0.01]]))[0, 0] for c in centres]
    assert_allclose(found, np.arange(1, len(centres) + 1) / len(centres), atol=1e-4)
    assert table.logpdf(np.linspace(0, 10, 10**5)[None, :, None]).max() < -np.log(5e-5)


def test_narrow_peaks_of_two_parameters_are_all_found():
    centres, widths = np.array([[1.1, 7.3], [7.5, 2.2]]), np.array([[1e-4, 0.3], [0.1, 3e-4]])

    def log_density(axes):
        z = (np.stack(np.meshgrid(*axes, indexing="ij"), -1)[..., None, :] - centres) / widths
        return logsumexp(-(z**2).sum(-1) / 2, -1)[None]

    table = tabulate(log_density, [np.linspace(0, 10, 9)] * 2)
    assert_allclose(table.mean()[0], centres.mean(0), atol=5e-3)


def test_quadrature_refuses_what_it_cannot_follow():
    with pytest.raises(ValueError, match="finer structure"):
        tabulate(lambda axes: 3 * np.sin(1e7 * axes[0] ** 2)[None], [np.linspace(0, 10, 33)])
    model = AlphaPDERegressor(prior=stats.beta(1, 0.05, 1, 8)).fit(X, y)
    with pytest.raises(ValueError, match="prior's mass"):
        model.predict([[5.0]])


@pytest.mark.parametrize(("k", "atol"), [(1, 1e-5), (2, 1e-9)])
@pytest.mark.slow
def test_a_row_does_not_depend_on_its_batch(k, atol):
    X, y = toy(500, k, noise=0.1)
    posterior = AlphaPDERegressor(prior=stats.uniform(0, 10)).fit(X, y).predict_posterior(X[:12])
    assert_allclose(
        posterior.mean(), [posterior[i].mean()[0] for i in range(12)], atol=atol, rtol=0
    )


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (0, {}),
        (1, {"bounds": (0, 10)}),
        (2, {"bandwidth": 0.2}),
        (3, {"prior": stats.uniform(0, 10)}),
    ],
)
@pytest.mark.slow
def test_spiky_posteriors_keep_to_1e_3(seed, options):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 10, 2000)
    X = (np.sin(5 * y) + 0.01 * rng.normal(size=2000))[:, None]
    model = AlphaPDERegressor(covariance="local", n_neighbors=15, **options).fit(X, y)
    posterior = model.predict_posterior([[0.3 + seed / 10]])
    grid = np.linspace(*posterior.interval(1 - 1e-6)[0], 40_001)
    spline, grid = (
        CubicSpline(grid, posterior.logpdf_grid(grid)[0]),
        np.linspace(*grid[[0, -1]], 10**6),
    )
    density = np.exp(spline(grid))
    cdf = cumulative_trapezoid(density, grid, initial=0)
    for level in (0.3, 0.68, 0.95):
        held = np.diff(np.interp(posterior.hpd(level)[0], grid, cdf)).sum()
        assert held == pytest.approx(level, abs=1e-3)
    truth = grid[np.searchsorted(cdf, 0.4)]
    crps = integral((cdf - (grid >= truth)) ** 2, grid)
    assert diagnostics.crps(posterior, [truth])[0] == pytest.approx(crps, rel=1e-3)
    own = posterior.pdf([truth])[0]
    norm = diagnostics.cde_loss(posterior, [truth])[0] + 2 * own
    assert norm == pytest.approx(integral(density**2, grid), rel=1e-3)
    higher = density[density > own].sum() / density.sum()
    assert posterior.credibility([truth])[0] == pytest.approx(higher, abs=1e-3)


def test_credibility_is_accurate_beside_the_mode():
    # With one Gaussian of all the events, the posterior is normal.
    options = {"covariance": "local", "n_neighbors": 300, "n_refinements": 0, "center_shift": 1}
    z = np.array([0, 0.003, -0.02, 0.1, 1, -2.5])
    posterior = AlphaPDERegressor(**options).fit(X, y).predict_posterior(np.full((6, 1), 5.0))
    found = posterior.credibility(posterior.mean() + z * posterior.std())
    assert_allclose(found, stats.chi(1).cdf(np.abs(z)), atol=1e-3)


@pytest.mark.parametrize("prior", [None, stats.uniform(0, 10)])
@pytest.mark.slow
def test_joint_credibility_of_many_peaks_keeps_to_1e_2(prior):
    X, y = toy(150, 2)
    posterior = AlphaPDERegressor(0.25, prior=prior).fit(X[:, 2:], y).predict_posterior([[0.0]] * 8)
    axis = np.linspace(-3, 13, 321)[:-1] + 0.025
    density = posterior[0].pdf_grid(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))[0]
    expected = [density[density > own].sum() / density.sum() for own in posterior.pdf(y[:8])]
    assert_allclose(posterior.credibility(y[:8]), expected, atol=1e-2)


def test_a_tail_beside_a_bound_keeps_to_rtol():
    options = {"covariance": "local", "n_neighbors": 300, "n_refinements": 0, "center_shift": 1}
    free = AlphaPDERegressor(**options).fit(X, y).predict_posterior([[1.0]] * 3)
    normal, ends = stats.norm(free.mean(), free.std()), np.array([1e-9, 1e-4, 0.1])
    folded = (
        AlphaPDERegressor(bounds=(0, np.inf), **options).fit(X, y).predict_posterior([[1.0]] * 3)
    )
    assert_allclose(folded.cdf(ends), normal.cdf(ends) - normal.cdf(-ends), atol=1e-5, rtol=0)


def test_a_parameter_without_noise_has_a_millionth_of_its_spread():
    posterior = AlphaPDERegressor(1.0).fit(y[:, None], 2 * y).predict_posterior([[5.0]])
    assert posterior.std()[0] == pytest.approx(2e-6 * y.std(), rel=1e-3)
    assert_allclose(posterior.hpd(0.6827)[0][0] - 10, np.array([-2e-6, 2e-6]) * y.std(), rtol=2e-3)


def test_a_flat_posterior_has_a_region_of_the_right_size():
    model = AlphaPDERegressor(prior=stats.uniform(2, 5)).fit(0 * X, y)
    assert np.diff(model.predict_posterior([[0.0]]).hpd(0.4)[0]).sum() == pytest.approx(2, abs=5e-3)


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_light_but_distant_peak_counts_in_the_std(rtol, scale):
    rng = np.random.default_rng(0)
    far = np.arange(2000) % 2
    X, y = rng.normal(5 * far)[:, None], rng.normal(1 + 100 * far, 0.1)
    options = {"covariance": "local", "parameter_scale": scale}
    exact = AlphaPDERegressor(rtol=1e-12, **options).fit(X, y).predict_posterior([[1.0]])
    grid = np.linspace(0.01, 110, 20_001)
    density = exact.pdf_grid(grid)[0]
    posterior = AlphaPDERegressor(rtol=rtol, **options).fit(X, y).predict_posterior([[1.0]])
    assert posterior.std()[0] == pytest.approx(moments(grid, density / density.sum())[1], rel=1e-2)


@pytest.mark.parametrize("question", ["std", "cov"])
@pytest.mark.filterwarnings("ignore:Some parameters are tied")
def test_a_variance_that_underflows_is_refused(question):
    model = AlphaPDERegressor(parameter_scale="log").fit(X, 1e-170 * y)
    with pytest.raises(ValueError, match="underflows"):
        getattr(model.predict_posterior([[5.0]]), question)()


@pytest.mark.parametrize("sigmas", [4.5, 5, 6])
@pytest.mark.parametrize("prior", [None, stats.norm(5, 0.1)])
def test_a_region_of_a_normal_posterior_reaches_far_into_its_tails(sigmas, prior):
    options = {"covariance": "local", "n_neighbors": 300, "n_refinements": 0, "center_shift": 1}
    posterior = AlphaPDERegressor(prior=prior, **options).fit(X, y).predict_posterior([[5.0]])
    region = posterior.hpd(1 - 2 * stats.norm.sf(sigmas))[0]
    assert_allclose((region - posterior.mean()) / posterior.std(), [[-sigmas, sigmas]], atol=5e-3)


def test_a_high_region_of_many_kernels_leaves_out_the_right_mass():
    posterior = AlphaPDERegressor(H).fit(X, y).predict_posterior([[5.0]])
    ((low, high),) = posterior.hpd(1 - 1e-8)[0]
    exact = AlphaPDERegressor(H, rtol=1e-12).fit(X, y).predict_posterior([[5.0]])
    assert 1 - exact.cdf(high)[0] + exact.cdf(low)[0] == pytest.approx(1e-8, rel=0.02)


def test_a_region_beyond_what_can_be_resolved_is_refused():
    with pytest.raises(ValueError, match="lower level"):
        AlphaPDERegressor().fit(X, y).predict_posterior([[5.0]]).hpd(1 - 1e-14)
    X4, y4 = toy(200, 4)
    drawn = AlphaPDERegressor(prior=stats.uniform(0, 10)).fit(X4, y4).predict_posterior(X4[:1])
    with pytest.raises(ValueError, match="lower level"):
        drawn.marginal(0).hpd(1 - 1e-6)


def test_global_kernels_under_a_prior_of_four_parameters_answer_a_batch_like_its_rows():
    X, y = toy(200, 4)
    posterior = AlphaPDERegressor(prior=stats.uniform(0, 10)).fit(X, y).predict_posterior(X[:2])
    assert_allclose(posterior.mean(), [posterior[i].mean()[0] for i in range(2)], atol=0.1)
