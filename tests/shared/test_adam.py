import numpy as np
from numpy.testing import assert_allclose

from alphapde_sklearn._shared.adam import Adam


def test_a_constant_gradient_gives_steps_of_the_rate_from_the_first_one_on():
    adam, gradient = Adam((3,), 0.9, 0.999, 1e-12), np.array([1e-3, -2, 500], np.float32)
    for _ in range(50):
        assert_allclose(adam.step(gradient, 0.01), [0.01, -0.01, 0.01], rtol=1e-5)


def test_a_step_is_the_ratio_of_two_exponentially_weighted_means():
    gradients = np.random.default_rng(0).normal(size=(30, 4)).astype(np.float32)
    adam = Adam((4,), 0.8, 0.95, 1e-12)
    last = [adam.step(gradient) for gradient in gradients][-1]
    ages = np.arange(30)[::-1]
    mean = np.average(gradients, axis=0, weights=0.8**ages)
    square = np.average(gradients**2, axis=0, weights=0.95**ages)
    assert_allclose(last, mean / np.sqrt(square), rtol=1e-4)


def test_a_parameter_without_a_gradient_stays():
    assert Adam((1,), 0.9, 0.999, 1e-8).step(np.zeros(1, np.float32)) == 0
