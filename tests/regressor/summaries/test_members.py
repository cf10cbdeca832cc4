"""The regressions of a stack, each against a reference from outside."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern, WhiteKernel

from alphapde_sklearn._regressor.summaries import gaussian_process, network, student
from alphapde_sklearn._regressor.summaries.gaussian_process import (
    Covariance,
    condition,
    most_likely_covariance,
)
from alphapde_sklearn._regressor.summaries.inputs import Columns, Standardizer
from alphapde_sklearn._regressor.summaries.ridge import fit_ridge
from alphapde_sklearn._regressor.summaries.trees import Trees, boost


def as_columns(x):
    return Columns(x, x, x)


def curved(n, seed=0):
    """Return three columns, of which the last is useless, and a noisy function of them."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    return x, np.sin(2 * x[:, 0]) + 0.3 * x[:, 1] ** 2 + 0.1 * rng.normal(size=n)


def test_stored_trees_predict_as_scikit_learns_forest_even_on_a_threshold():
    x, y = curved(300)
    forest = ExtraTreesRegressor(7, min_samples_leaf=3, random_state=0).fit(x, y)
    trees = Trees.of(forest.estimators_, 1 / 7)
    on_thresholds = np.repeat(trees.thresholds[:, None], 3, axis=1)
    queries = np.vstack([curved(20_000, 1)[0], on_thresholds, np.nextafter(on_thresholds, np.inf)])
    assert_allclose(trees.evaluate(queries), forest.predict(queries), atol=1e-12)


def test_stored_trees_predict_as_scikit_learns_boosting():
    x, y = curved(300)
    model = GradientBoostingRegressor(n_estimators=20, init="zero", random_state=0).fit(x, y)
    trees, queries = Trees.of(model.estimators_.ravel(), model.learning_rate), curved(200, 1)[0]
    assert_allclose(trees.predict(as_columns(queries)), model.predict(queries), atol=1e-12)


def test_boosted_trees_find_a_step_and_follow_the_weights():
    x = np.random.default_rng(0).normal(size=(400, 1))
    trusted = np.arange(400) % 2 == 0
    y = np.where(trusted, 1, -1) * np.sign(x[:, 0])
    trees = boost(x, y, np.where(trusted, 1.0, 1e-6), seed=0)
    assert_allclose(
        trees.evaluate(np.array([[-1.0], [-0.2], [0.2], [1]])), [-1, -1, 1, 1], atol=0.05
    )


def scikit_learns_kernel(covariance):
    lengths = 1 / covariance.inverse_lengths.clip(1e-12)
    # The rough term shares the smooth one's root of 5.
    rough = Matern(lengths / np.sqrt(5), nu=0.5)
    linear = covariance.linear / len(lengths) * DotProduct(0)
    return covariance.smooth * Matern(lengths, nu=2.5) + covariance.rough * rough + linear


def test_a_gaussian_process_predicts_as_scikit_learns():
    (x, y), queries = curved(80), curved(50, 1)[0]
    covariance = Covariance(np.array([0.8, 0.3, 0]), smooth=1.3, rough=0.2, linear=0.6, noise=0.05)
    factors = np.random.default_rng(2).uniform(0.5, 2, len(x))
    kernel = scikit_learns_kernel(covariance)
    reference = GaussianProcessRegressor(kernel, alpha=0.05 * factors, optimizer=None)
    with np.errstate(divide="ignore"):  # it takes the logarithm of the plane's zero offset
        expected = reference.fit(x, y).predict(queries)
    found = condition(covariance, x, y, factors).predict(as_columns(queries))
    assert_allclose(found, expected, atol=1e-9)


def test_length_scales_minimise_the_penalised_marginal_likelihood(monkeypatch):
    (x, y), asked = curved(60), []

    def recording(cost, start, **options):
        asked.append(cost)
        return optimize.minimize(cost, start, **options)

    monkeypatch.setattr(gaussian_process, "minimize", recording)
    most_likely_covariance(x, y)

    def expected(point):
        covariance = Covariance(point[:3], *np.exp(point[3:]))
        matrix = (scikit_learns_kernel(covariance) + WhiteKernel(covariance.noise))(x)
        log_likelihood = stats.multivariate_normal(cov=matrix).logpdf(y) + 30 * np.log(2 * np.pi)
        return gaussian_process._PENALTY * point[:3].sum() - log_likelihood

    point = np.array([0.7, 0.4, 0.1, 0.2, -1.5, -1, -3])
    value, gradient = asked[0](point)
    assert_allclose(value, expected(point), rtol=1e-9)
    assert_allclose(gradient, optimize.approx_fprime(point, expected, 1e-7), atol=1e-3)


def test_a_gaussian_process_finds_the_noise_and_drops_a_useless_column():
    covariance = most_likely_covariance(*curved(250))
    assert covariance.inverse_lengths[2] < 0.05 * covariance.inverse_lengths[:2].min()
    assert_allclose(np.sqrt(covariance.noise), 0.1, rtol=0.3)


def test_the_networks_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    shapes = [(2, 3, 5), (2, 1, 5), (2, 5, 4), (2, 1, 4), (2, 4, 4), (2, 1, 4)]
    layers = [0.4 * rng.normal(size=shape) for shape in shapes]
    inputs, targets = rng.normal(size=(2, 7, 3)), 2 * rng.normal(size=(2, 7, 2))

    def loss(values, i):
        """Return the pseudo-Huber loss of both perceptrons, with other values in layer i."""
        changed = [*layers[:i], values.reshape(shapes[i]), *layers[i + 1 :]]
        hidden = inputs
        for matrix, bias in [changed[:2], changed[2:4]]:
            doubled = 2 * (hidden @ matrix + bias)
            hidden = doubled * stats.logistic.cdf(doubled)  # SiLU
        locations, log_scales = np.split(hidden @ changed[4] + changed[5], 2, axis=-1)
        residuals, knee = (targets - locations) / np.exp(log_scales), student._HUBER_KNEE
        return (knee * np.hypot(knee, residuals) + log_scales).mean((1, 2)).sum()

    for i, gradient in enumerate(network._gradients(layers, inputs, targets)):
        expected = optimize.approx_fprime(layers[i].ravel(), loss, 1e-7, i)
        assert_allclose(gradient.ravel(), expected, rtol=1e-4, atol=1e-5)


def test_the_loss_is_students_and_its_robustness_is_its_slope():
    errors, log_scales = np.linspace(-9, 9, 20), np.linspace(1, -2, 20)
    expected = -stats.t.logpdf(errors, student._FREEDOM, scale=np.exp(log_scales))
    assert np.ptp(student.loss(errors, log_scales) - expected) < 1e-12
    above, below = (stats.t.logpdf(errors + step, student._FREEDOM) for step in (1e-6, -1e-6))
    assert_allclose(student.robustness(errors) * errors, (below - above) / 2e-6, rtol=1e-6)


def test_a_folds_network_learns_nothing_from_its_own_targets(monkeypatch):
    monkeypatch.setattr(network, "_STEPS", 15)  # one check, so there is no step to choose
    (x, y), folds = curved(200), np.arange(200) % 2

    def trained(targets):
        weights, relevance = np.full(200, 1 / 200), np.ones((2, 1, 3))
        networks = network.train_networks(x, targets[:, None], weights, folds, relevance, 0)
        return [each.predict(as_columns(x)) for each in networks]

    before, after = trained(y), trained(np.where(folds == 0, -y, y))
    assert_array_equal(before[0], after[0])
    assert not np.allclose(before[1], after[1])


def test_ridge_regression_fits_an_exact_plane_and_shrinks_noise_in_the_same_call():
    rng = np.random.default_rng(0)
    x, slopes = rng.normal(size=(60, 20)), rng.normal(size=20)
    plane = fit_ridge(x, np.c_[x @ slopes + 2, rng.normal(size=60)], np.ones(60))
    # In older scikit-learn, rounding hides the differences between the smallest penalties.
    assert_allclose(plane.slopes[:, 0], slopes, atol=1e-4)
    assert_allclose(plane.intercepts[0], 2, atol=1e-4)
    assert np.abs(plane.slopes[:, 1]).max() < 0.1  # least squares would scatter them by 0.16


@pytest.mark.parametrize("shape", [stats.lognorm(2), stats.cauchy(), stats.norm(1e6, 1e-3)])
def test_columns_become_nearly_normal_and_keep_their_order(shape):
    rng = np.random.default_rng(0)
    X = np.sort(shape.rvs((2000, 1), rng), axis=0)
    standardizer = Standardizer.fit(X, np.arange(1), np.full(2000, 1 / 2000), rng)
    normal = standardizer.transform(X).normal[:, 0]
    assert np.all(np.diff(normal) > 0)
    assert stats.kstest(stats.zscore(normal), "norm").statistic < 0.06
