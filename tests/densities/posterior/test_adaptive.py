"""Posteriors that lie where no draw from the kernels goes, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._densities.posterior.adaptive import StudentProposal

from ...oracles import log_likelihood


def test_the_proposal_finds_the_far_tail_of_a_normal_in_a_box():
    rng, means, stds = (
        np.random.default_rng(0),
        np.array([-3.0, 0.4, 9.0]),
        np.array([0.1, 1e-3, 1]),
    )
    limits = np.array([[0, 0, -np.inf], [1, 1, 0.0]])
    start = rng.uniform([0, 0, -2], [1, 1, 0], (500, 3))

    def log_density(y):
        return stats.norm.logpdf(y, means, stds).sum(1)

    randoms = rng.random(4000), rng.standard_normal((4000, 3))
    y, log_proposal = StudentProposal.adapted_to(log_density, limits, start, *randoms).draw(
        *randoms
    )
    log_weights = log_density(y) - log_proposal
    exact = stats.truncnorm(*(limits - means) / stds, means, stds)
    assert_allclose((softmax(log_weights) @ y - exact.mean()) / exact.std(), 0, atol=0.06)
    log_mass = stats.norm.logsf(30) + stats.norm.logcdf(-9)
    assert logsumexp(log_weights, b=1 / 4000) == pytest.approx(log_mass, abs=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulation is too thin")
def test_a_row_far_from_a_prior_of_four_parameters_is_integrated():
    rng = np.random.default_rng(0)
    y = rng.uniform(size=(150, 4))
    X, query = y + 0.15 * rng.normal(size=y.shape), [[0.0] * 4]
    model = AlphaPDERegressor(0.6, prior=stats.uniform(0.6, 0.1)).fit(X, y)
    nodes, weights = np.polynomial.legendre.leggauss(9)
    points = np.stack(np.meshgrid(*[0.65 + 0.05 * nodes] * 4), -1).reshape(-1, 4)
    log_weights = np.log(np.meshgrid(*[weights / 2] * 4)).sum(0).ravel()
    log_weights += log_likelihood(X, y, query, points, 0.6)[0]
    mean = softmax(log_weights) @ points
    std = np.sqrt(softmax(log_weights) @ (points - mean) ** 2)
    posterior = model.predict_posterior(query)
    assert_allclose((posterior.mean()[0] - mean) / std, 0, atol=0.05)
    assert_allclose(posterior.std()[0], std, rtol=0.05)
    assert model.score_samples(query)[0] == pytest.approx(logsumexp(log_weights), abs=0.03)
    assert_allclose((posterior.sample(1000, 0)[:, 0].mean(0) - mean) / std, 0, atol=0.15)
