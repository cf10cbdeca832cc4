"""Outside numbers test the brute force, and the brute force tests everything faster."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.base import clone

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning
from alphapde_sklearn._densities.sums import twins
from alphapde_sklearn._densities.sums.ball_tree import TreeSum
from alphapde_sklearn._densities.sums.brute import BruteSum
from alphapde_sklearn._densities.sums.choice import Algorithm, KernelSum
from alphapde_sklearn._densities.sums.gaussians import Spheres
from alphapde_sklearn._densities.sums.lattices.lattice import LatticeSum
from alphapde_sklearn._densities.sums.nested import NestedSum
from alphapde_sklearn._densities.sums.products import ProductSum
from alphapde_sklearn._densities.sums.slabs import SlabSum

from ... import oracles
from ...oracles import ALGORITHMS, toy

pytestmark = pytest.mark.filterwarnings("ignore::alphapde_sklearn.ExtrapolationWarning")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.usefixtures("loops")
def test_logpdf_is_the_papers_equation_near_and_far(algorithm, k, weighted):
    X, y = toy(2000, k)
    X = X[:, :2]
    weights = np.random.default_rng(1).exponential(size=len(X)) if weighted else None
    X_query, y_query = toy(60, k, seed=2)
    X_query = X_query[:, :2]
    X_query[0, 0], X_query[1, 1], y_query[2], y_query[3] = 1e4, -30.0, 60.0, -7.0
    model = AlphaPDERegressor(algorithm=algorithm).fit(X, y, weights)
    size = weights.sum() ** 2 / (weights**2).sum() if weighted else len(X)
    h = size ** (-1 / (2 + k + 4))
    expected = oracles.log_posterior(X, y, X_query, y_query, h, weights)
    assert model.bandwidth_ == pytest.approx(h)
    assert_allclose(model.predict_posterior(X_query).logpdf(y_query), expected, rtol=0, atol=3e-5)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_densities_are_those_of_scipy(algorithm):
    X, y = toy(1000)
    X_query, y_query = toy(50, seed=1)
    model = AlphaPDERegressor(0.3, algorithm=algorithm).fit(X, y)
    factor = 0.3 * np.sqrt(999 / 1000)
    joint = stats.gaussian_kde(np.c_[X, y].T, factor).logpdf(np.c_[X_query, y_query].T)
    evidence = stats.gaussian_kde(X.T, factor).logpdf(X_query.T)
    assert_allclose(model.log_joint(X_query, y_query), joint, atol=1e-5, rtol=0)
    assert_allclose(model.score_samples(X_query), evidence, atol=1e-5, rtol=0)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_likelihood_is_appendix_b_in_the_tails_too(algorithm):
    X, y = toy(1000, noise=0.3)
    X_query = np.vstack([toy(6, seed=1)[0], [60.0, 0.0]])
    grid = np.linspace(-20, 30, 41)
    model = AlphaPDERegressor(0.2, algorithm=algorithm).fit(X, y)
    expected = oracles.log_likelihood(X, y, X_query, grid, 0.2)
    assert_allclose(model.log_likelihood(X_query, grid), expected, atol=3e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::alphapde_sklearn.OutlierWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "ball_tree"},
        {"algorithm": "lattice"},
        {"algorithm": "ball_tree", "bandwidth": 0.01},
        {"algorithm": "lattice", "bandwidth": 0.01},
        {"algorithm": "ball_tree", "rtol": 1e-9},
        {"algorithm": "lattice", "rtol": 1e-9},
        {"algorithm": "lattice", "bounds": (0, 10)},
        {"algorithm": "ball_tree", "covariance": "local", "n_neighbors": 20},
    ],
    ids=oracles.variant_id,
)
@pytest.mark.parametrize("shape", [(1, 1), (2, 1), (1, 2)], ids=str)
@pytest.mark.usefixtures("loops")
@pytest.mark.slow
def test_fast_sums_match_brute_force_on_heavy_tails(options, shape):
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, (2030, shape[1]))
    X = y.sum(1, keepdims=True) + rng.standard_t(2, (len(y), shape[0]))
    weights = rng.lognormal(0, 2, 2000)
    fast = AlphaPDERegressor(**options).fit(X[30:], y[30:], weights)
    slow = clone(fast).set_params(algorithm="brute").fit(X[30:], y[30:], weights)
    found, expected = fast.predict_posterior(X[:30]), slow.predict_posterior(X[:30])
    grid = rng.uniform(-5, 15, (15, shape[1]))
    close = {"atol": 3 * fast.rtol, "rtol": 1e-12}
    assert_allclose(found.logpdf(y[:30]), expected.logpdf(y[:30]), **close)
    assert_allclose(found.logpdf_grid(grid), expected.logpdf_grid(grid), **close)
    assert_allclose(
        found.cdf(y[:30]),
        expected.cdf(y[:30]),
        rtol=1e-4,
        atol=1e-7 * ("bounds" in options) + 1e-250,
    )
    for name in ("mean", "std"):
        assert_allclose(getattr(found, name)(), getattr(expected, name)(), atol=2e-4)
    assert_allclose(found.cdf(expected.ppf(0.2)), 0.2, atol=3e-5)
    assert_allclose(expected.logpdf(found.mode()), expected.logpdf(expected.mode()), atol=1e-4)


@pytest.mark.parametrize("algorithm", ["brute", "ball_tree"])
def test_two_parameters_merged_onto_nodes_keep_their_distribution(algorithm):
    X, y = toy(20_000, k=2, noise=6.0)
    X, h = X[:, :2], 0.5
    posterior = AlphaPDERegressor(h, algorithm=algorithm).fit(X, y).predict_posterior(X[:1])
    ((_, tile),) = posterior._source.density.mixtures(posterior._queries, 1e-5, 1)
    assert tile.weights.size < len(X) / 4

    sigma = np.cov(np.c_[X, y].T, bias=True)
    slope = np.linalg.solve(sigma[:2, :2], sigma[:2, 2:])
    means, shape = y + (X[0] - X) @ slope, h**2 * (sigma[2:, 2:] - sigma[2:, :2] @ slope)
    weights = stats.multivariate_normal(X[0], h**2 * sigma[:2, :2]).pdf(X)
    weights /= weights.sum()
    for point in ([4.0, 7.0], [-3.0, -6.0]):
        expected = weights @ stats.norm.cdf(point, means, np.sqrt(np.diag(shape)))
        assert_allclose(posterior.cdf([point])[0], expected, rtol=1e-5)
    assert_allclose(posterior.cov()[0], np.cov(means.T, aweights=weights, ddof=0) + shape, 1e-5)
    peak = optimize.minimize(
        lambda a: -np.log(weights @ stats.multivariate_normal(a, shape).pdf(means)), weights @ means
    )
    assert_allclose(posterior.mode()[0], peak.x, atol=2e-3)


def test_lattice_answers_the_bulk_without_the_tree(monkeypatch):
    X, y = toy(5000)
    model = AlphaPDERegressor(algorithm="lattice").fit(X, y)
    monkeypatch.setattr(TreeSum, "__init__", lambda *_: pytest.fail("the tree was built"))
    posterior = model.predict_posterior([[5.0, 0.0], [3.0, 0.5]])
    assert_allclose(posterior.mode(), [5, 3], atol=0.4)
    assert np.isfinite(posterior.logpdf([5, 3])).all()


def test_tree_leaves_out_most_of_a_large_sample():
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    tree = TreeSum(Spheres(points, np.full(20_000, -np.log(20_000)), 0.03), 1e-5)
    ((_, index, _),) = tree.neighbours(np.zeros((1, 2)), 1e-5)
    assert len(index) < 2000


@pytest.mark.parametrize(
    ("ndim", "width", "load", "engine"),
    [
        (2, 0.2, 5, BruteSum),
        (2, 0.2, 50_000, LatticeSum),
        (5, 0.02, 50_000, TreeSum),
        (9, 0.5, 50_000, ProductSum),
    ],
)
def test_auto_follows_the_size_of_the_job(ndim, width, load, engine):
    points = np.random.default_rng(0).normal(size=(50_000, ndim))
    spheres = Spheres(points, np.full(50_000, -np.log(50_000)), width)
    assert type(KernelSum(spheres, Algorithm.AUTO, 1e-5).engine(load)) is engine


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-10])
def test_sums_without_a_tree_hand_far_tails_on(rtol):
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(3001, 8)), rng.dirichlet(np.full(3001, 0.3))
    queries = rng.normal(size=(300, 8)) * np.geomspace(0.1, 1e3, 300)[:, None]
    total = KernelSum(Spheres(points, np.log(weights), 0.5), Algorithm.AUTO, rtol)
    assert type(total.engine(300)) is ProductSum
    assert 0.1 < np.isnan(total.engine(300).log_sum(queries)).mean() < 0.9
    exponents = stats.norm.logpdf(queries[:, None], points, 0.5).sum(2)
    expected = special.logsumexp(exponents, b=weights, axis=1)
    assert_allclose(total.log_sum(queries, 300), expected, atol=rtol, rtol=1e-14)


def test_lattice_says_when_it_cannot_serve():
    X, y = toy(k=2)
    with pytest.warns(AlphaPDEWarning, match="four dimensions"):
        model = AlphaPDERegressor(algorithm="lattice").fit(X, y)
    expected = oracles.log_posterior(X, y, X[:5], y[:5], model.bandwidth_)
    assert_allclose(model.predict_posterior(X[:5]).logpdf(y[:5]), expected, atol=3e-5)


@pytest.mark.parametrize("algorithm", ["ball_tree", "lattice"])
@pytest.mark.usefixtures("loops")
@pytest.mark.slow
def test_threads_do_not_change_a_digit(algorithm):
    X, y = toy(8000)
    one, two = (
        AlphaPDERegressor(algorithm=algorithm, n_jobs=n).fit(X, y).predict_posterior(X[:3000])
        for n in (1, 2)
    )
    assert_array_equal(one.logpdf(y[:3000]), two.logpdf(y[:3000]))
    assert_array_equal(one.sample(2, 0), two.sample(2, 0))


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("algorithm", ["auto", "ball_tree"])
@pytest.mark.parametrize("n_queries", [2, 7, 300])
def test_many_tied_terms_keep_to_rtol(n_queries, algorithm):
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random(100_000) < 0.3)
    model = AlphaPDERegressor(0.5, algorithm=algorithm).fit(x[:, None], rng.normal(size=len(x)))
    queries, width = np.linspace(0.1, 0.9, n_queries), 0.5 * x.std()
    kernels = np.exp(-(((queries[:, None] - [0, 1]) / width) ** 2) / 2) / np.sqrt(2 * np.pi) / width
    expected = np.log(kernels @ [1 - x.mean(), x.mean()])
    assert_allclose(model.score_samples(queries[:, None]), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("ndim", [3, 4])
def test_a_lattice_in_float32_keeps_to_rtol_where_terms_tie(ndim):
    rng = np.random.default_rng(0)
    places = rng.normal(size=(3, ndim))
    spheres = Spheres(np.repeat(places, 1000, axis=0), np.full(3000, -np.log(3000)), 1.0)
    queries = places[0] + rng.normal(0, 0.5, (100, ndim))
    found = KernelSum(spheres, Algorithm.LATTICE, 1e-5).lattice(100).log_sum(queries)
    expected = special.logsumexp(stats.norm.logpdf(queries[:, None], places).sum(2), 1, b=1 / 3)
    known = ~np.isnan(found)
    assert known.sum() >= 10
    assert_allclose(found[known], expected[known], atol=5e-6, rtol=0)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-10])
@pytest.mark.parametrize(("n_leading", "ndim", "shift"), [(1, 2, 0), (4, 6, 0), (3, 4, 300)])
def test_nested_sums_keep_to_rtol_or_hand_far_tails_on(rtol, n_leading, ndim, shift):
    rng = np.random.default_rng(0)
    points, weights = rng.standard_t(3, (2500, ndim)), rng.dirichlet(np.full(2500, 0.3))
    points[:800] = points[0]
    queries = rng.normal(size=(100, ndim)) * np.geomspace(0.1, 100, 100)[:, None]
    with twins.job(0.0):
        total = NestedSum(Spheres(points + shift, np.log(weights), 0.3), n_leading, rtol)
        found = total.log_sums(queries + shift)
    exponents = stats.norm.logpdf(queries[:, None], points, 0.3).cumsum(2)
    expected = special.logsumexp(exponents[..., [n_leading - 1, -1]].T, 1, b=weights[:, None])
    known = ~np.isnan(found[0])
    assert known[expected[1] > -500].all()
    assert not known.all()
    assert_allclose(found[:, known], expected[:, known], atol=rtol, rtol=0)


@pytest.mark.usefixtures("loops")
@pytest.mark.parametrize("ndim", range(4, 11))
def test_nested_sums_over_many_chunks_keep_to_rtol_in_every_dimension(ndim):
    rng = np.random.default_rng(ndim)
    points, weights = rng.standard_t(3, (9000, ndim)), 10 ** rng.uniform(-12, 0, 9000)
    points[1] = 1e40  # past float32, in one box with ordinary events
    queries = rng.normal(size=(20, ndim)) * np.geomspace(0.1, 3, 20)[:, None]
    with twins.job(0.0):
        found = NestedSum(Spheres(points, np.log(weights), 0.5), ndim - 1, 1e-5).log_sums(queries)
    exponents = stats.norm.logpdf(queries[:, None], points, 0.5).cumsum(2)
    expected = special.logsumexp(exponents[..., -2:].T, 1, b=weights[:, None])
    assert_allclose(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("n_tied", [0, 2000])
@pytest.mark.parametrize(("ndim", "shift"), [(2, 0), (6, 0), (4, 300)])
def test_slabs_keep_to_rtol_or_hand_far_tails_on(ndim, shift, n_tied):
    rng = np.random.default_rng(0)
    points, weights = rng.standard_t(3, (2500, ndim)), rng.dirichlet(np.full(2500, 0.3))
    points[:n_tied], weights[:n_tied] = points[0], weights.max()
    queries = rng.normal(size=(200, ndim)) * np.geomspace(0.1, 100, 200)[:, None]
    queries[:60] = points[0]
    queries[:60, -1] += np.linspace(-3, 3, 60)  # where the series converges ever more slowly
    queries[-1, -1] = 1e200
    total = SlabSum(Spheres(points + shift, np.log(weights), 0.3), 1e-5)
    found = total.log_sums(queries + shift)
    with np.errstate(over="ignore"):
        exponents = stats.norm.logpdf(queries[:, None], points, 0.3).cumsum(2)
    expected = special.logsumexp(exponents[..., -2:].T, 1, b=weights[:, None])
    known = ~np.isnan(found[0])
    assert known[expected[1] > -25].all()
    assert not known.all()
    assert_allclose(found[:, known], expected[:, known], atol=1e-5, rtol=0)


def test_numpy_takes_one_pass_over_many_kernels_of_one_parameter():
    centres = np.random.default_rng(0).normal(size=(20_000, 7))

    def engine(n_kernels=20_000, n_parameters=1, rtol=1e-5):
        spheres = Spheres(centres[:n_kernels], np.zeros(n_kernels), 0.4)
        return KernelSum(spheres, Algorithm.AUTO, rtol, n_parameters).with_marginal(1000)

    assert isinstance(engine(), SlabSum)
    assert engine(n_kernels=2000) is engine(n_parameters=2) is engine(rtol=1e-6) is None


@pytest.mark.usefixtures("loops")
@pytest.mark.filterwarnings("ignore::alphapde_sklearn.OutlierWarning")
def test_one_pass_gives_the_papers_posterior_near_and_far():
    rng = np.random.default_rng(0)
    y = rng.normal(size=16_000)
    X = y[:, None] + rng.normal(size=(16_000, 5))
    queries, truth = X[:200] * np.geomspace(1, 30, 200)[:, None], y[:200]
    model = AlphaPDERegressor(0.4).fit(X, y)
    expected = oracles.log_posterior(X, y, queries, truth, 0.4)
    assert_allclose(model.predict_posterior(queries).logpdf(truth), expected, atol=2e-5, rtol=0)
