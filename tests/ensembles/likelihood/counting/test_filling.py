"""The building blocks of a cell's contents, beside closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn._ensembles.likelihood.counting.filling import morphing, shrinkage, spurious
from alphapde_sklearn._ensembles.likelihood.counting.filling.changes import Morph, ShapeResponse
from alphapde_sklearn._ensembles.likelihood.counting.filling.noise import expected_squares
from alphapde_sklearn._ensembles.likelihood.counting.filling.pairing import Column, distance_between
from alphapde_sklearn._ensembles.likelihood.counting.filling.shrinkage import believed, tally
from alphapde_sklearn._ensembles.likelihood.counting.normsys import NormsysSum


def test_a_tally_has_the_multinomial_covariance():
    n, shares = 10_000, np.array([0.5, 0.3, 0.2])
    cells = np.random.default_rng(0).choice(3, n, p=shares)
    found = tally(cells, np.full(n, 1 / n), np.arange(n), 3)
    assert_allclose(found[0], np.bincount(cells) / n)
    assert_allclose(n * found[1:].T @ found[1:], np.diag(shares) - np.outer(shares, shares), 0.25)


@pytest.mark.parametrize(("square", "factor"), [(10.0, 0.9), (2.5, 0.6), (1.9, 0.0), (0.0, 0.0)])
def test_sums_are_shrunk_by_their_share_of_noise(square, factor):
    assert believed(np.array([[square**0.5, 0], [0.6, 0], [0, 0.8]])) == pytest.approx(factor)


def test_sums_without_their_noise_have_the_true_square_on_average():
    rng, truth, noise = np.random.default_rng(0), np.array([3.0, 4.0]), 1.5 * np.eye(2)
    draws = truth + rng.normal(size=(2000, 2)) @ noise
    kept = [shrinkage.size_without_noise(np.vstack([x, noise])) * x for x in draws]
    assert np.mean(np.sum(np.square(kept), axis=1)) == pytest.approx(truth @ truth, rel=0.04)


def test_the_step_between_two_slices_is_no_scatter_of_weights():
    rng = np.random.default_rng(0)
    features = rng.random((2, 4000))
    weights = np.where(features[1] < 0.5, 100.0, 1.0)
    assert_allclose(expected_squares(features, weights), weights**2)
    found = expected_squares(features, weights * rng.lognormal(0, 0.5, 4000))
    assert np.mean(found / weights**2) == pytest.approx(np.exp(0.5), rel=0.15)


def test_only_a_narrow_peak_that_shifts_has_a_distance():
    def column(peak):
        levels = (np.arange(5000) + 0.5) / 5000
        x = np.r_[peak.ppf(levels), 10 * levels]
        x = x[(x > 0) & (x < 10)]
        return Column.of(x, np.ones(len(x)))

    narrow, wide = column(stats.norm(4, 0.3)), column(stats.norm(4, 2.5))
    assert distance_between(narrow, column(stats.norm(4.2, 0.3))) == pytest.approx(0.2, rel=0.1)
    assert distance_between(narrow, column(stats.norm(4, 0.35))) == 0
    assert distance_between(wide, column(stats.norm(5, 2.5))) == 0


def test_a_shift_and_a_stretch_are_recovered_and_a_smearing_is_none():
    rng, weights = np.random.default_rng(0), np.ones(2000)
    X = rng.exponential(size=(2000, 1))
    ends = (morphing.location_and_scale(each, weights) for each in (X, 1.2 * X + 3))
    assert_allclose(morphing.affine_displacements(X, *ends), 0.2 * X + 3)
    assert morphing.is_coherent(X, 0.01 * X)
    assert not morphing.is_coherent(X, rng.normal(size=X.shape))


def test_a_morph_joins_the_roots_of_its_knots():
    knots, t = np.linspace(-3, 3, 7), np.array([-4.0, -0.3, 0.0, 2.5])
    morph = Morph(0, 0, (5 + knots)[:, None])
    assert_allclose(morph.change(t)[:, 0], (5 + t) ** 2 - 25, atol=1e-12)
    assert_allclose(morph.derivative(t)[:, 0], 2 * (5 + t))


@pytest.mark.parametrize(("noise", "events"), [(0.0, 20.0), (8.0, (20**2 - 8**2) ** 0.5), (11, 0)])
def test_a_spurious_signal_is_found_beyond_its_noise_and_enters_the_error(noise, events):
    # The signal lies in the first of two cells, where the model lacks 20 of the simulated events.
    effects, variances = np.array([[1e4, 0.0]]), np.array([100.0, 900.0])
    simulated = np.array([[[20, 0], [noise, 0]]]) / 1000
    responses = [{1: ShapeResponse(np.ones(1), simulated, 0 * simulated)}]
    (found,) = spurious.spurious_signals(responses, np.array([30, 1000]), effects, variances)
    assert found == pytest.approx(events / 10, rel=1e-4)
    added = spurious.covering_variances(found, effects, variances)
    assert_allclose(added, [events**2, 0], rtol=1e-2)


def test_normsys_factors_add_up_to_an_exponential_and_to_no_step():
    t, allowed, none = np.linspace(-3, 3, 61), np.full(61, 0.01), np.zeros((61, 0))
    found = NormsysSum.fit(t, 2 * np.exp(0.05 * t)[:, None], allowed, none)
    assert_allclose(found.log_rates, [[-0.05, 0.05]])
    assert_allclose(found.sizes, [[2]], rtol=1e-6)
    assert NormsysSum.fit(t, np.sign(t - 0.25)[:, None], allowed, none).error > 1
