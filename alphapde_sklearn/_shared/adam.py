"""The steps of Adam (Kingma and Ba 2015, "Adam: a method for stochastic optimization")."""

import numpy as np

from .typing import Array


class Adam:
    """Running means of a gradient and of its square, in float32, from which the steps follow.

    `beta1` and `beta2` are the shares of these two means that each step keeps. `epsilon` keeps a
    step finite where the gradient has always been zero.
    """

    def __init__(self, shape: tuple[int, ...], beta1: float, beta2: float, epsilon: float) -> None:
        self._beta1, self._beta2, self._epsilon = beta1, beta2, epsilon
        self._mean = np.zeros(shape, np.float32)
        self._square = np.zeros(shape, np.float32)
        self.n_steps = 0

    def step(self, gradient: Array, rate: float = 1.0) -> Array:
        """Take in the next gradient, and return what to subtract from the parameters."""
        self.n_steps += 1
        self._mean += (1 - self._beta1) * (gradient - self._mean)
        self._square += (1 - self._beta2) * (gradient**2 - self._square)
        # Both means start at zero, and so are too small at first. As at the end of the paper's
        # section 2, the rate makes up for that: rate sqrt(1 - beta2^t) / (1 - beta1^t).
        rate *= (1 - self._beta2**self.n_steps) ** 0.5
        rate /= 1 - self._beta1**self.n_steps
        return rate * self._mean / (np.sqrt(self._square) + self._epsilon)
