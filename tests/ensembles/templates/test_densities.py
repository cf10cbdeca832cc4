"""Each building block of a density, against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from alphapde_sklearn._ensembles.templates.densities import Expansion
from alphapde_sklearn._ensembles.templates.density.basis import Dictionary, stepwise
from alphapde_sklearn._ensembles.templates.density.mixture import MixtureNetwork
from alphapde_sklearn._ensembles.templates.density.series import Series, legendre_products
from alphapde_sklearn._ensembles.templates.density.template import Template
from alphapde_sklearn._ensembles.templates.density.transform import Warp
from alphapde_sklearn._ensembles.templates.scale import RangeMap
from alphapde_sklearn._ensembles.templates.shifts import Shifts
from alphapde_sklearn._shared.runtime.parallel import Runner

from ...oracles import normal_scores


def test_forward_selection_keeps_only_the_terms_that_are_there():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (2000, 2))
    terms = Dictionary.polynomials(2, 3)
    values = rng.normal(1 + 2 * u[:, 0] * u[:, 1], 0.1)
    found = stepwise(terms(u), values, np.full(2000, 100.0), np.log(2000) + 2)
    assert terms.powers[found != 0].tolist() == [[0, 0], [1, 1]]
    assert_allclose(found[found != 0], [1, 2], atol=0.02)


def test_a_tuned_step_finds_its_place_and_slope():
    u = np.linspace(-1, 1, 500)[:, None]
    start = Dictionary(np.zeros((1, 1), int), np.zeros(1, int), np.array([0.2]), np.array([5.0]))
    found = start.tuned(np.array([0, 1.0]), u, np.tanh(9 * (u[:, 0] - 0.3)), np.ones(500))
    assert_allclose([found.centres, found.sharpness], [[0.3], [9]], rtol=1e-4)


@pytest.mark.parametrize("law", [stats.uniform(), stats.expon(), stats.norm(3, 2)])
def test_normal_scores_are_the_probit_of_the_cdf(law):
    warp = Warp.normal_scores(law.ppf(stats.norm.cdf(normal_scores(20_000))), np.ones(20_000))
    z = np.linspace(-2, 2, 41)
    x = law.ppf(stats.norm.cdf(z))
    assert_allclose(warp(x)[0], z, atol=2e-3)
    assert_allclose(warp(x)[1], law.logpdf(x) - stats.norm.logpdf(z), atol=0.02)


def test_the_scale_of_log_uniform_values_is_their_logarithm():
    y = np.geomspace(0.1, 100, 101)[:, None]
    scale = RangeMap.of(y)
    assert_allclose(scale(y)[:, 0], np.linspace(-1, 1, 101), atol=1e-9)
    assert_allclose(scale.slope(y), 2 / np.log(1000) / y)
    assert_allclose(scale.inverse(scale(y)), y)


def test_one_kernel_is_a_multivariate_normal_and_a_gap_drops_the_last_column():
    mean, covariance = np.array([1.0, -1]), np.array([[2, 0.6], [0.6, 1]])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    biases = np.r_[mean, np.log(np.diag(whitener)), whitener[1, 0], np.zeros(5)]
    network, z = MixtureNetwork((biases[:, None],)), np.random.default_rng(0).normal(size=(2, 1, 9))
    for seen, exact in (
        ([1, 1], stats.multivariate_normal(mean, covariance).logpdf(z[:, 0].T)),
        ([1, 0], stats.norm.logpdf(z[0, 0], 1, np.sqrt(2))),
    ):
        found = network.log_density(z, np.reshape(seen, (2, 1, 1)), np.zeros((1, 1, 0)))
        assert_allclose(found[0], exact)


def test_backpropagation_agrees_with_finite_differences():
    rng = np.random.default_rng(0)
    layers = [rng.normal(0, 0.3, shape) for shape in [(4, 3), (4, 7), (9 + 2 * 7, 7)]]
    z, u, seen = rng.normal(size=(3, 20)), rng.normal(size=(20, 2)), rng.random((3, 20)) < 0.8
    slopes = MixtureNetwork(tuple(layers)).gradient(z, 1.0 * seen, u, np.ones_like)
    steps = [rng.normal(0, 1e-6, layer.shape) for layer in layers]

    def total(sign):
        moved = tuple(layer + sign * step for layer, step in zip(layers, steps, strict=True))
        return MixtureNetwork(moved).log_density(z[:, None], seen[:, None], u[None]).sum()

    assert sum(map(np.vdot, slopes, steps)) == pytest.approx((total(1) - total(-1)) / 2, rel=1e-6)


def test_legendre_products_are_orthonormal():
    nodes, weights = np.polynomial.legendre.leggauss(12)
    z = np.reshape(np.meshgrid(*[stats.norm.ppf((nodes + 1) / 2)] * 2), (2, -1))
    table = legendre_products(z, 40)
    assert_allclose(table * np.outer(weights, weights).ravel() / 4 @ table.T, np.eye(40), atol=1e-9)


def test_a_series_finds_a_weak_asymmetry():
    rng = np.random.default_rng(0)
    u, v = rng.uniform(-1, 1, (2, 200_000))
    kept = 1.2 * rng.random(len(u)) < 1 + 0.2 * u * v
    z = stats.norm.ppf((v[kept] + 1) / 2)[None]
    series, at = Series.fit(z, u[kept, None], np.ones(kept.sum()), rng), np.array([[[-1.0, 0, 1]]])
    found = series.log_density(at, np.ones(at.shape), np.ones((1, 1, 1))) - stats.norm.logpdf(at[0])
    assert_allclose(np.exp(found), 1 + 0.2 * (2 * stats.norm.cdf(at[0]) - 1), atol=0.03)


def test_a_template_is_normalised_and_near_the_true_density():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (8000, 1))
    X, folds = rng.gamma(4 + 2 * u), np.arange(8000) % 4
    template = Template.fit(X, u, np.full(8000, 1 / 8000), folds, np.zeros(1), 0, Runner())
    x = np.linspace(-5, 40, 9001)
    found = np.exp(template.function(x[:, None], np.zeros(len(x), int))(np.array([[[0.5]]]))[0])
    assert integrate.trapezoid(found, x) == pytest.approx(1, abs=2e-3)
    assert integrate.trapezoid(np.abs(found - stats.gamma.pdf(x, 5)), x) < 0.08


def test_an_expansion_has_the_derivatives_of_a_quadratic():
    slope, bend = np.array([1.0, -2, 3]), np.array([[2, 1, 0], [1, 3, -1], [0, -1, 4.0]])
    found = Expansion.of(
        lambda e: (e @ slope + (e @ bend * e).sum(1) / 2)[:, None], np.zeros((0, 1)), 3, 1e-3
    )
    assert_allclose(found.gradients[:, 0], slope)
    assert_allclose(found.hessians[..., 0], bend, atol=1e-5)


def test_a_shift_in_proportion_to_u_flows_exponentially():
    shifts = Shifts(Dictionary.polynomials(1, 1), np.array([[[0, 0.2]]]))
    u, strengths = np.full((3, 1), 0.4), np.array([[-1.0], [0.5], [2]])
    growth = np.exp(0.2 * strengths)
    assert_allclose(shifts.moved(u, strengths), u * growth, rtol=2e-3)
