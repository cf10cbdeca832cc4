"""What makes sources cheap and an analysis small, each against the long way round."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis, Variation
from alphapde_sklearn._ensembles.inference.posterior import nuisances
from alphapde_sklearn._ensembles.likelihood import calibration
from alphapde_sklearn._ensembles.likelihood.term import jacobian_of

pytestmark = pytest.mark.slow
SIZE = 4000


def with_mu(sources):
    """Return an analysis of a peak's place and mu, its events, and the bytes that it was given."""
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, SIZE)
    X, B = rng.normal(y)[:, None], rng.normal(5, 4, (SIZE, 1))
    analysis = EnsembleAnalysis(yields={"signal": 600, "b": 400}, random_state=0)
    analysis.fit(X, y, X_background={"b": B}, systematics=sources(X, y, B))
    return analysis, np.r_[rng.normal(5, 1, 600), rng.normal(5, 4, 400)][:, None]


def mixed_sources(X, y, B):
    return {
        "shift": (Variation(X - 0.05, rate={"b": 0.9}), Variation(X + 0.06, rate={"b": 1.1})),
        "width": Variation(y[:, None] + 1.05 * (X - y[:, None])),
        "tilt": Variation(sample_weight=np.exp(0.04 * (X[:, 0] - y))),
        "slope": Variation(background_weight={"b": np.exp(0.02 * (B[:, 0] - 5))}),
        "drift": Variation(X_background={"b": B + 0.1}),
    }


@pytest.fixture(scope="module")
def mixed():
    return with_mu(mixed_sources)


def assert_derivatives_are_differences(likelihood):
    term = likelihood._fitted._fit.likelihood.terms[-1]
    theta = np.array(likelihood.start)[likelihood._fitted._space.places[0]]
    theta = theta + np.random.default_rng(0).normal(0, 0.02, (4, len(theta)))
    sources = slice(1, 1 + len(term.model.sources))
    theta[:, sources] += [[-1.5], [-0.4], [0.3], [2]]
    differences = jacobian_of(term.locate, theta, np.full(theta.shape, 1e-7))
    assert_allclose(term.jacobian(theta), differences, rtol=1e-4, atol=1e-6)


def test_derivatives_with_yields_are_those_of_finite_differences(mixed):
    analysis, observed = mixed
    assert_derivatives_are_differences(analysis.likelihood(observed))


def test_derivatives_with_a_fraction_are_those_of_finite_differences():
    rng = np.random.default_rng(0)
    y = rng.uniform(1, 10, SIZE)
    X, B = rng.normal(y)[:, None], rng.normal(5, 4, (SIZE, 1))
    analysis = EnsembleAnalysis(background_fraction=stats.beta(4, 6), random_state=0)
    analysis.fit(X, y, X_background=B, systematics={"scale": Variation(1.1 * X)})
    observed = np.r_[rng.normal(5, 1, 600), rng.normal(5, 4, 400)][:, None]
    assert_derivatives_are_differences(analysis.likelihood(observed))


@pytest.mark.parametrize("degrees", [(4, 6), (1, 6)], ids=["usual", "after a miss"])
def test_a_smooth_profile_is_that_of_a_climb_at_every_point(mixed, degrees, monkeypatch):
    monkeypatch.setitem(nuisances._DEGREES, 2, degrees)
    likelihood = mixed[0].likelihood(mixed[1])
    assert nuisances.SmoothProfile.of(likelihood._fitted._fit) is not None
    found = likelihood.measure()
    monkeypatch.setattr(nuisances.SmoothProfile, "of", lambda fit: None)
    climbed = likelihood.measure()
    assert_allclose(found.std, climbed.std, rtol=5e-3)
    assert_allclose((found.interval() - climbed.interval()).T / climbed.std, 0, atol=0.01)


def test_a_dominant_lopsided_source_is_climbed_at_every_point():
    analysis, observed = with_mu(lambda X, y, B: {"j": (Variation(X + 0.05), Variation(X + 0.3))})
    assert nuisances.SmoothProfile.of(analysis.likelihood(observed)._fitted._fit) is None


def test_blocks_give_the_effects_of_their_events(mixed, monkeypatch):
    analysis, observed = mixed
    exact = analysis.likelihood(observed)
    errors = np.sqrt(np.diag(exact.covariance))
    monkeypatch.setattr(calibration, "_QUICK", 1)
    blocked = pickle.loads(pickle.dumps(analysis))
    assert blocked._inference.calibrated.signal_changes is not None
    found = blocked.likelihood(observed)
    start = np.array(found.start)
    assert_allclose(np.sqrt(np.diag(found.covariance))[:2], errors[:2], rtol=0.03)
    # The two estimate the noise of an effect differently, and so may keep different marginal ones.
    assert_allclose(((start - exact.start) / errors)[:2], 0, atol=0.15)


def test_a_stored_analysis_is_small_and_answers_to_the_last_digit(mixed):
    analysis, observed = mixed
    stored = pickle.dumps(analysis)
    assert len(stored) < 2.5 * 8 * SIZE * (3 + 6)  # X, y, the background, and six variations
    before, after = (each.likelihood(observed) for each in (analysis, pickle.loads(stored)))
    assert_array_equal(after.start, before.start)
    assert_array_equal(after.covariance, before.covariance)
