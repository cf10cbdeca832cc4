"""Density, CDF, quantiles, moments, mode, regions and draws must describe one distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor

from ...oracles import CIRCLE, direction, integral, toy, turn_between, variant_id

ONE = [
    {"algorithm": "brute"},
    {"algorithm": "lattice"},
    {"covariance": "local", "algorithm": "ball_tree"},
    {"bounds": (0, 10)},
    {"bounds": (0, 10), "bandwidth": 4.0},
    {"bounds": (0, np.inf), "covariance": "local"},
    {"bounds": (-np.inf, 10), "algorithm": "ball_tree"},
    {"covariance": "fitted", "n_kernels": 8, "bounds": (0, 10)},
    {"covariance": "fitted", "n_kernels": 4, "prior": stats.norm(5, 1.5)},
    {"prior": stats.norm(5, 1.5)},
    {"prior": stats.beta(2, 3, 0, 10), "covariance": "local"},
    {"prior": stats.norm(5, 4), "bounds": (0, 10)},
]
TWO = [
    {},
    {"covariance": "local"},
    {"bounds": (0, 10)},
    {"bounds": [(0, 10), (0, np.inf)], "covariance": "local"},
    {"covariance": "fitted", "n_kernels": 4, "bounds": (0, 10)},
    {"prior": [stats.uniform(0, 10), stats.norm(5, 2)]},
]


def name(options):
    return variant_id(
        {
            key: value.dist.name if hasattr(value, "dist") else key if key == "prior" else value
            for key, value in options.items()
        }
    )


@pytest.mark.parametrize("options", ONE, ids=name)
def test_one_parameter(options):
    posterior = (
        AlphaPDERegressor(**options).fit(*toy()).predict_posterior([[0.3, 0], [5, 1], [9.5, -1]])
    )
    low, high = np.clip(options.get("bounds", (-np.inf, np.inf)), -6, 16)
    grid = np.linspace(low, high, 8001)
    density = posterior.pdf_grid(grid)
    mean = integral(density * grid, grid)
    assert_allclose(integral(density, grid), 1, atol=3e-5)
    assert_allclose(posterior.pdf(grid[[4000] * 3]), density[:, 4000], rtol=3e-5)
    assert_allclose(posterior.mean(), mean, atol=1e-4)
    assert_allclose(
        posterior.std() ** 2, integral(density * (grid - mean[:, None]) ** 2, grid), rtol=2e-4
    )
    assert_allclose(posterior.cdf(grid[3000]), integral(density[:, :3001], grid[:3001]), atol=3e-5)
    assert (posterior.pdf(posterior.mode()) >= density.max(1) * (1 - 1e-4)).all()
    levels = [0.9, 1e-3, 0.5]
    for level, quantile in zip(levels, posterior.ppf(levels).T, strict=True):
        assert_allclose(posterior.cdf(quantile), level, rtol=1e-3)
    for i, pieces in enumerate(posterior.hpd(0.8)):
        row = posterior[i]
        assert sum(row.cdf(b)[0] - row.cdf(a)[0] for a, b in pieces) == pytest.approx(0.8, abs=1e-3)
        for end in pieces[(pieces > low + 1e-6) & (pieces < high - 1e-6)]:
            assert row.credibility(end)[0] == pytest.approx(0.8, abs=3e-3)
    draws = posterior.sample(4000, random_state=0)
    cumulative = np.cumsum(density, axis=1) / density.sum(1, keepdims=True)
    for i in range(3):
        assert stats.kstest(np.interp(draws[:, i], grid, cumulative[i]), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("options", TWO, ids=name)
@pytest.mark.slow
def test_two_parameters(options):
    X, y = toy(300, k=2)
    X = np.c_[X[:, 0] + 0.7 * X[:, 1], X[:, 1]]
    posterior = AlphaPDERegressor(**options).fit(X, y).predict_posterior([[1.5, 1.0], [9.0, 5.0]])
    limits = np.clip(np.broadcast_to(options.get("bounds", (-5, 15)), (2, 2)), -5, 15)
    if "prior" in options:
        limits[0] = 0, 10
    edges = [np.linspace(*pair, 161) for pair in limits]
    a, b = ((edge[1:] + edge[:-1]) / 2 for edge in edges)
    grid = np.stack(np.meshgrid(a, b, indexing="ij"), -1).reshape(-1, 2)
    density = posterior.pdf_grid(grid)
    mass = density * (a[1] - a[0]) * (b[1] - b[0])
    assert_allclose(mass.sum(1), 1, atol=2e-3)
    assert_allclose(posterior.mean(), mass @ grid, atol=5e-3)
    for i in range(2):
        assert_allclose(posterior.cov()[i], np.cov(grid.T, aweights=mass[i], bias=True), atol=6e-3)
    marginal = density.reshape(2, 160, 160).sum(1) * (a[1] - a[0])
    assert_allclose(posterior.marginal(1).pdf_grid(b), marginal, atol=2e-3)
    assert_allclose(posterior.marginal(1).interval(0.5), posterior.interval(0.5)[:, 1], atol=1e-4)
    assert (posterior.pdf(posterior.mode()) >= density.max(1) * (1 - 1e-3)).all()
    point = posterior.mean() + 0.7
    higher = (mass * (density > posterior.pdf(point)[:, None])).sum(1)
    assert_allclose(posterior.credibility(point), higher, atol=0.02)
    draws = posterior.sample(20_000, random_state=0)
    assert_allclose(draws.mean(0), posterior.mean(), atol=0.04)
    assert_allclose(np.cov(draws[:, 0].T), posterior.cov()[0], atol=0.05)


FITTED = {"covariance": "fitted", "n_kernels": 4}


def check_marginal(posterior, grid, tolerance):
    """Check all that a line and a circle share, and return the density on the grid."""
    density = posterior.pdf_grid(grid)
    steps = (density[:, 1:] + density[:, :-1]) * np.diff(grid) / 2
    cumulative = np.pad(steps.cumsum(1), ((0, 0), (1, 0)))
    assert_allclose(cumulative[:, -1], 1, atol=tolerance)
    for i in (len(grid) // 50, len(grid) // 2):
        assert_allclose(posterior.cdf(grid[i]), cumulative[:, i], atol=tolerance)
    for level in (0.01, 0.5, 0.9):
        assert_allclose(posterior.cdf(posterior.ppf(level)), level, atol=tolerance)
    assert (posterior.pdf(posterior.mode()) >= density.max(1) * (1 - tolerance)).all()
    draws = posterior.sample(2000, random_state=0)
    for i, pieces in enumerate(posterior.hpd(0.8)):
        held = np.diff(np.interp(pieces, grid, cumulative[i])).sum()
        assert held == pytest.approx(0.8, abs=1e-3 + tolerance)
        assert stats.kstest(np.interp(draws[:, i], grid, cumulative[i]), "uniform").pvalue > 1e-3
    return density


def check_line(posterior, grid, tolerance):
    density = check_marginal(posterior, grid, tolerance)
    mean = integral(density * grid, grid)
    std = np.sqrt(integral(density * (grid - mean[:, None]) ** 2, grid))
    assert_allclose((posterior.mean() - mean) / std, 0, atol=3 * tolerance)
    assert_allclose(posterior.std(), std, rtol=3 * tolerance)


def check_circle(posterior, tolerance):
    grid = np.linspace(0, 360, 7201)
    density = check_marginal(posterior, grid, tolerance)
    resultant = integral(density * np.exp(1j * np.radians(grid)), grid)
    mean, std = np.degrees([np.angle(resultant), np.sqrt(-2 * np.log(np.abs(resultant)))])
    assert_allclose(turn_between(posterior.mean(), mean) / std, 0, atol=3 * tolerance)
    assert_allclose(posterior.std(), std, rtol=3 * tolerance)
    # Quantiles count from the point opposite the mean.
    points = np.c_[posterior.interval(0.6), posterior.median()]
    below = [(posterior.cdf(at) - posterior.cdf(mean + 180)) % 1 for at in points.T]
    assert_allclose(np.transpose(below) - [0.2, 0.8, 0.5], 0, atol=3 * tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "local", "bounds": (0.01, 100)},
        {"bounds": (0, 100), "bandwidth": 3.0},
        {**FITTED, "bounds": (0.01, np.inf)},
        {**FITTED, "prior": stats.lognorm(1.5)},
    ],
    ids=name,
)
def test_a_logarithmic_parameter(options):
    rng = np.random.default_rng(0)
    y = 10 ** rng.uniform(-2, 2, 400)
    model = AlphaPDERegressor(parameter_scale="log", **options)
    posterior = model.fit(rng.normal(np.log(y), 0.4)[:, None], y).predict_posterior([[-4.5], [4.5]])
    low, high = np.clip(options.get("bounds", (0, np.inf)), 1e-6, 1e4)
    check_line(posterior, np.geomspace(low, high, 8001), 3e-4)
    assert (posterior.logpdf_grid([-1, 0]) == -np.inf).all()


@pytest.mark.parametrize(
    "options", [{}, {"covariance": "local"}, FITTED, {"prior": stats.norm(0, 60)}], ids=name
)
def test_a_periodic_parameter(options):
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 360, 400)
    model = AlphaPDERegressor(**CIRCLE, **options).fit(direction(y, rng), y)
    check_circle(model.predict_posterior([[1, 0], [-1, 0.2], [0, -0.5]]), 3e-4)


@pytest.mark.parametrize(
    ("k", "prior", "tolerance"),
    [(2, False, 5e-4), (5, False, 5e-4), (2, True, 5e-3), (4, True, 0.02)],
    ids=["mirrors", "maps", "table", "draws"],
)
@pytest.mark.slow
def test_every_scale_at_once(k, prior, tolerance):
    rng = np.random.default_rng(0)
    y = np.c_[10 ** rng.uniform(-2, 2, 1500), rng.uniform(0, 360, 1500), rng.random((1500, k - 2))]
    X = np.c_[rng.normal(np.log(y[:, 0]), 0.3), direction(y[:, 1], rng), rng.normal(y[:, 2:], 0.2)]
    priors = [stats.lognorm(1), stats.norm(0, 50), stats.beta(2, 2), stats.uniform()][:k]
    model = AlphaPDERegressor(
        parameter_scale=["log", "periodic", *["linear"] * (k - 2)],
        bounds=[(0.01, 100), (0, 360), *[(0, 1)] * (k - 2)],
        prior=priors if prior else None,
        **FITTED,
    )
    posterior = model.fit(X, y).predict_posterior([[1, 1, 0, *[0.5] * (k - 2)]])
    check_line(posterior.marginal(0), np.geomspace(0.01, 100, 4001), 2 * tolerance)
    check_circle(posterior.marginal(1), 2 * tolerance)
    for method in ("mean", "std", "median"):
        alone = [getattr(posterior.marginal(j), method)()[0] for j in range(k)]
        gaps = turn_between(getattr(posterior, method)()[0], alone)
        assert_allclose(gaps / posterior.std()[0], 0, atol=3 * tolerance)
    draws = posterior.sample(4000, random_state=0)[:, 0]
    offsets = turn_between(draws, posterior.mean()) / posterior.std()
    correlation = posterior.cov()[0] / np.outer(posterior.std(), posterior.std())
    assert_allclose(np.cov(offsets.T), correlation, atol=0.1)
    heights = posterior.logpdf_grid(draws[:1000])[0]
    assert posterior.credibility(draws[0])[0] == pytest.approx(
        np.mean(heights > heights[0]), abs=0.05
    )
    if k < 5:  # a mapped density may diverge at a bound
        assert posterior.logpdf(posterior.mode())[0] > heights.max() - 0.02


@pytest.mark.slow
def test_a_ridge_between_bounds():
    rng = np.random.default_rng(0)
    y = rng.random((1000, 2))
    model = AlphaPDERegressor(bounds=(0, 1), **FITTED).fit(rng.normal(y.sum(1), 0.02)[:, None], y)
    posterior, axis = model.predict_posterior([[0.6]]), (np.arange(300) + 0.5) / 300
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    mass = posterior.pdf_grid(grid)[0] / 300**2
    assert mass.sum() == pytest.approx(1, abs=0.01)
    assert_allclose(posterior.mean()[0], mass @ grid, atol=0.005)
    assert_allclose(posterior.cov()[0], np.cov(grid.T, aweights=mass), rtol=0.03)
    assert posterior.pdf(posterior.mode())[0] > 0.98 * mass.max() * 300**2
    check_line(posterior.marginal(0), np.linspace(0, 1, 2001), 0.01)


def test_smoothing_widens_a_gaussian_posterior_by_one_plus_h_squared():
    rng = np.random.default_rng(0)
    y = rng.normal(size=100_000)
    X = (y + rng.normal(size=len(y)))[:, None]
    posterior = AlphaPDERegressor(0.7).fit(X, y).predict_posterior([[-1.0], [0.5]])
    assert_allclose(posterior.mean(), [-0.5, 0.25], atol=0.01)
    assert_allclose(posterior.std() ** 2, 0.5 * (1 + 0.7**2), rtol=0.02)


def test_error_on_gaussian_data_falls_at_appendix_a_rate():
    rng = np.random.default_rng(0)
    x, grid = np.linspace(-1.5, 1.5, 9)[:, None], np.linspace(-3, 3, 61)
    truth = stats.norm(x / 2, np.sqrt(0.5)).pdf(grid)
    sizes, errors = [500, 4000, 32_000], []
    for size in sizes:
        samples = rng.normal(size=(8, 2, size))
        models = (AlphaPDERegressor().fit((y + noise)[:, None], y) for y, noise in samples)
        squares = [(model.predict_posterior(x).pdf_grid(grid) - truth) ** 2 for model in models]
        errors.append(np.sqrt(np.mean(squares)))
    # N ** (-s / (2 s + d)) with s = 2 and d = 2
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-1 / 3, abs=0.06)


@pytest.mark.parametrize("algorithm", ["brute", "ball_tree", "lattice"])
def test_quantiles_keep_their_digits_far_in_the_tail(algorithm):
    posterior = AlphaPDERegressor(algorithm=algorithm).fit(*toy(2000)).predict_posterior([[5, 0]])
    quantile = posterior.ppf(1e-20)
    grid = np.linspace(quantile[0] - 2, quantile[0], 4001)
    assert integral(posterior.pdf_grid(grid), grid)[0] == pytest.approx(1e-20, rel=1e-3, abs=0)
    assert posterior.cdf(quantile)[0] == pytest.approx(1e-20, rel=1e-4, abs=0)


@pytest.mark.parametrize(("shape", "like_y"), [((-1,), ()), ((-1, 1), (1,)), ((-1, 2), (2,))])
@pytest.mark.parametrize("n", [0, 1, 2])
def test_shapes(shape, like_y, n):
    k = max(like_y, default=1)
    X, y = toy(k=k)
    y = y.reshape(shape)
    posterior = AlphaPDERegressor().fit(X, y).predict_posterior(X[:3])[:n]
    for values in (posterior.mean(), posterior.std(), posterior.median(), posterior.mode()):
        assert values.shape == (n, *like_y)
    assert posterior.cdf(y[:n]).shape == (n, *like_y)
    assert posterior.logpdf(y[:n]).shape == posterior.credibility(y[:n]).shape == (n,)
    assert posterior.pdf_grid(y[:7]).shape == (n, 7)
    assert posterior.cov().shape == (n, k, k)
    assert posterior.ppf([0.1, 0.5, 0.7]).shape == (n, *like_y, 3)
    assert posterior.interval(0.5).shape == (n, *like_y, 2)
    assert posterior.sample(5).shape == (5, n, *like_y)
    assert posterior.marginal(-1).mean().shape == (n,)


def test_indexing_gives_the_same_rows():
    X, y = toy()
    posterior = AlphaPDERegressor().fit(X, y).predict_posterior(X[:5])
    for rows in (-1, slice(1, 4), [3, 0], np.arange(5) > 2):
        assert_allclose(posterior[rows].mode(), np.atleast_1d(posterior.mode()[rows]), atol=1e-9)
    assert [len(row) for row in posterior] == [1] * 5
    assert_array_equal(posterior.ppf([0, 1])[0], [-np.inf, np.inf])
    assert f"{posterior.mean()[0]:.1f} +/- " in repr(posterior)
    assert "<th>mean +/- std</th>" in posterior._repr_html_()
