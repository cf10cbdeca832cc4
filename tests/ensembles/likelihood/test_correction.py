"""Each building block of the correction, against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn._densities.posterior.bounds.mapping import Mapping
from alphapde_sklearn._ensembles.inference.posterior.boxed_mixture import MixtureSource
from alphapde_sklearn._ensembles.likelihood.correction.information import (
    ObservedScores,
    confirm_information,
)
from alphapde_sklearn._ensembles.likelihood.correction.sandwich import Correction, ScoreMoments
from alphapde_sklearn._ensembles.likelihood.correction.scores import (
    log_mixture,
    scores,
    summed_hessian,
)
from alphapde_sklearn._ensembles.likelihood.correction.windows import Windows, lack_of_fit
from alphapde_sklearn._ensembles.templates.densities import Expansion
from alphapde_sklearn._ensembles.templates.density.basis import Dictionary
from alphapde_sklearn._ensembles.templates.samples import Sample

NONE = np.zeros(0, int)


def sample_at(u):
    return Sample.of(u, u, np.full(len(u), 1 / len(u)), 0)


def test_local_regression_is_exact_for_a_quadratic():
    sample = sample_at(np.random.default_rng(0).uniform(-1, 1, (3000, 2)))
    windows = Windows(sample, np.array([0.9, -0.5]), 3000)
    a, b = sample.u[windows.rows].T
    found = windows.estimate((a * b + 2 * a)[None])
    assert_allclose(found.coefficients[:3, 0], [1.35, 1.5, 0.9], atol=1e-3)


def test_a_window_narrows_where_it_must_and_knows_its_noise():
    rng = np.random.default_rng(0)
    sample = sample_at(rng.uniform(-1, 1, (20_000, 1)))
    windows = Windows(sample, np.array([0.0]), 20_000)
    u = sample.u[windows.rows].T
    flat, bump = (windows.estimate(rng.normal(mean)) for mean in (0 * u, np.exp(-(u**2) / 0.02)))
    assert bump.mean[0] == pytest.approx(1, abs=0.15)
    # A parabola through evenly spread events has 9/4 of their mean's variance at the middle.
    assert flat.weights @ flat.weights == pytest.approx(9 / 4 / 20_000, rel=0.05)


def test_scores_and_hessian_are_those_of_a_mixture_of_normals():
    x = np.random.default_rng(0).normal(0, 2, 50)
    background = stats.norm.logpdf(x, 0, 3)[None]

    def exact(point):
        return np.log(
            (1 - point[1]) * stats.norm.pdf(x, point[0]) + point[1] * np.exp(background[0])
        )

    signal = stats.norm.logpdf(x, 0.5)[None]
    events = Expansion(np.vstack([signal, background]), (x - 0.5)[None], -np.ones((1, 1, 50)))
    shares, free, at, steps = (
        np.array([0.7, 0.3]),
        np.array([1]),
        np.array([0.5, 0.3]),
        1e-4 * np.eye(2),
    )
    assert_allclose(log_mixture(signal, np.array([0]), background, shares[None])[0], exact(at))
    slopes = [(exact(at + e) - exact(at - e)) / 2e-4 for e in steps]
    assert_allclose(scores(events, shares, free), slopes, atol=1e-5)
    bends = [
        [
            (exact(at + e + f) - exact(at + e - f) - exact(at - e + f) + exact(at - e - f)).sum()
            for e in steps
        ]
        for f in steps
    ]
    assert_allclose(
        summed_hessian(events, shares, free, np.ones(50)), np.divide(bends, 4e-8), rtol=1e-4
    )


def test_a_wrong_normal_is_corrected_to_the_sandwich():
    """The density is N(u, 1), and the events are 0.1 + B u with a covariance S."""
    response, spread = np.array([[1.2, 0.3], [0, 0.8]]), np.array([[2, 0.5], [0.5, 1]])
    x, n = np.random.default_rng(0).multivariate_normal([0.1, 0.1], spread, 10_000), 10_000
    noise, weights = 0.5 * np.eye(2), np.ones(n)
    sums = ScoreMoments(
        n * np.full(2, 0.1), n * np.eye(2), n * response, n * spread, n * noise, np.zeros((2, 0)), 0
    )
    events = Expansion(np.zeros((1, n)), x.T, -np.eye(2)[..., None] * weights)
    correction = Correction.of(sums, events, np.ones(1), NONE, weights, np.ones(2))
    u = np.array([[0, 0], [0.02, 0], [0, -0.03], [-0.01, 0.02]])
    exact = stats.multivariate_normal(x.mean(0) - 0.1, (spread + noise) / n).logpdf(u @ response.T)
    found = correction.apply(u @ x.T - (u**2).sum(1, keepdims=True) / 2, weights)
    assert_allclose(found, exact - exact[0], rtol=0.02)


def test_a_mixture_fitted_to_weighted_draws_has_their_density():
    z = np.random.default_rng(0).normal(0, 3, (20_000, 1))
    exact = (stats.norm.pdf(z, -2, 0.5) + 3 * stats.norm.pdf(z, 2, 1))[:, 0] / 4
    line = Mapping(*np.array([[-np.inf], [np.inf], [1e-9]]))
    mixture = MixtureSource.fit(z, exact / stats.norm.pdf(z[:, 0], 0, 3), line)
    assert_allclose(np.exp(mixture.inner_logpdf(z)), exact, atol=0.015)


def test_monomials_are_translated_by_the_binomial_theorem():
    terms, u = Dictionary.polynomials(3, 2), np.random.default_rng(0).normal(size=(5, 3))
    offset = np.array([0.3, 0, -2])
    assert_allclose(terms.translation(offset) @ terms(u), terms(u + offset), atol=1e-12)


def confirmation(simulated_widths, observed_widths, n=4000):
    """Return what observed normal scores make of a claimed variance of one."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (4000, 1))
    simulated = rng.normal(0, simulated_widths(u.T))
    observed = ObservedScores(rng.normal(0, observed_widths, (1, n)), np.full(n, 1 / n), n, n)
    terms = Dictionary.polynomials(1, 2)(u)
    return confirm_information(np.eye(1), np.zeros((1, 1)), observed, simulated, terms)


def test_information_is_cut_to_what_the_events_show_in_an_uneven_window():
    def uneven(u):
        return np.exp(2 * u)

    slightly, much = confirmation(uneven, 0.8), confirmation(uneven, 0.3)
    assert (slightly.cut.item(), slightly.too_uneven) == (pytest.approx(0.8, abs=0.04), False)
    assert (much.cut.item(), much.too_uneven) == (pytest.approx(0.3, abs=0.02), True)
    assert confirmation(uneven, 1.5).cut.item() == pytest.approx(1)
    assert confirmation(uneven, 0.3, n=2).cut.item() == pytest.approx(1)


def test_narrow_scores_are_not_blamed_on_an_even_window():
    found = confirmation(np.ones_like, 0.3)
    assert found.cut.item() == pytest.approx(1)
    assert not found.too_uneven


@pytest.mark.parametrize("k", [1, 2])
def test_neighbours_show_the_variance_of_a_wiggle_and_none_of_noise(k):
    rng = np.random.default_rng(0)
    u, noise = rng.uniform(-1, 1, (4000, k)), rng.normal(size=(2, 4000))
    weights, direction = rng.uniform(0.5, 1, 4000), np.array([1.0, -1.0])
    wiggle = np.outer(direction, np.sin(np.pi * u[:, 0]))  # its variance is 1/2
    expected = np.outer(direction, direction) / 2
    assert_allclose(lack_of_fit(u, weights, noise + wiggle), expected, atol=0.06)
    assert not lack_of_fit(u, weights, noise).any()
