"""The one rule of shrinkage, against the formulas that it stands for."""

import numpy as np
from numpy.testing import assert_allclose

from alphapde_sklearn._ensembles.templates.shrinkage import shrinkage


def test_it_is_the_garrote_and_the_adaptive_lasso():
    x = np.array([0.0, 1.9, 2, 4, -10])
    assert_allclose(x * shrinkage(x**2, 4), [0, 0, 0, 3, -9.6])
    # Zou (2006): soft thresholding by lambda / |x|^gamma, here with gamma = 3.
    assert_allclose(x * shrinkage(x**2, 4, power=2), [0, 0, 0, 4 - 16 / 4**3, -10 + 16 / 10**3])


def test_a_vector_is_shrunk_nearly_as_well_as_by_its_true_prior():
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 0.5, (2000, 20))
    x = rng.normal(truth)
    shrunk = x * shrinkage((x**2).sum(1, keepdims=True), 20)
    assert 0.2 < np.mean((shrunk - truth) ** 2) < 0.26  # Bayes has 0.2, and x itself 1
