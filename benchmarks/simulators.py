"""Simulators with flat priors and a known likelihood, and their exact posteriors.

The first four are standard problems of approximate Bayesian computation (ABC). The last three were
made up before any option was tuned, as a check on that tuning.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import optimize, special, stats

Array = np.ndarray


class Simulator(ABC):
    """Parameters are (n, k). `rows` is the size of the training table."""

    bounds: tuple[tuple[float, float], ...]
    rows: int

    @abstractmethod
    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def log_likelihood(self, alpha: Array, x: Array) -> Array: ...

    def table(self, n: int, seed: int) -> tuple[Array, Array]:
        """Return the observables and the parameters of n simulations from the prior."""
        rng, (low, high) = np.random.default_rng(seed), np.transpose(self.bounds)
        alpha = rng.uniform(low, high, (n, len(low)))
        return self.simulate(alpha, rng), alpha

    def exact_draws(self, x: Array, rng: np.random.Generator, n: int = 600) -> Array:
        """Return draws from the posterior, by sequential Monte Carlo (Del Moral et al. 2006)."""
        low, high = np.transpose(self.bounds)
        alpha, left = rng.uniform(low, high, (n, len(low))), 1.0
        logs = self.log_likelihood(alpha, x)
        while left > 0:
            step = _step_that_halves(logs, left)
            rows = rng.choice(n, n, p=special.softmax(step * logs))
            alpha, logs, left = alpha[rows], logs[rows], left - step
            for _ in range(8 if left else 30):  # Metropolis steps, shaped like the particles
                shape = np.linalg.cholesky(np.cov(alpha.T))
                moved = (
                    alpha + rng.uniform(0.1, 1.2, (n, 1)) * rng.normal(size=alpha.shape) @ shape.T
                )
                inside = ((moved > low) & (moved < high)).all(1)
                new = self.log_likelihood(np.where(inside[:, None], moved, alpha), x)
                taken = inside & (rng.exponential(size=n) > (1 - left) * (logs - new))
                alpha[taken], logs[taken] = moved[taken], new[taken]
        return alpha


def _step_that_halves(logs: Array, most: float) -> float:
    """Return the power of the likelihood that leaves half of the particles effective."""

    def surplus(log_step: float) -> float:
        return 1 / np.sum(special.softmax(np.exp(log_step) * logs) ** 2) - len(logs) / 2

    top = np.log(most)
    return most if surplus(top) >= 0 else float(np.exp(optimize.brentq(surplus, -60, top)))


class GAndK(Simulator):
    """Every 50th of 999 sorted draws from the g-and-k distribution, with c = 0.8."""

    bounds, rows = ((0, 10),) * 4, 5000

    @staticmethod
    def _quantiles(alpha: Array, z: Array) -> Array:
        location, scale, skew, kurtosis = (column[:, None] for column in alpha.T)
        return location + scale * z * (1 + 0.8 * np.tanh(skew * z / 2)) * (1 + z**2) ** kurtosis

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        levels = rng.dirichlet(np.full(20, 50), len(alpha)).cumsum(1)[:, :-1]
        return self._quantiles(alpha, special.ndtri(levels))

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        low, high = np.full((2, len(alpha), len(x)), [[[-6.0]], [[6.0]]])
        for _ in range(24):
            z = (low + high) / 2
            below = self._quantiles(alpha, z) < x
            low, high = np.where(below, z, low), np.where(below, high, z)
        slopes = (self._quantiles(alpha, z + 1e-4) - self._quantiles(alpha, z - 1e-4)) / 2e-4
        spacings = np.diff(special.ndtr(z), axis=1, prepend=0, append=1)
        between = 49 * np.log(np.maximum(spacings, 1e-300)).sum(1)
        return between + (stats.norm.logpdf(z) - np.log(slopes)).sum(1)


class Epidemic(Simulator):
    """Poisson counts of the sick on 14 days, from an SIR model of a school of 763."""

    bounds, rows = ((0.5, 4), (0.1, 1.5)), 10_000

    @staticmethod
    def _sick(alpha: Array) -> Array:
        """Integrate the logarithms of S and I, by the midpoint rule."""
        infection, recovery, step = alpha[:, 0] / 763, alpha[:, 1], 1 / 8

        def slopes(logs: Array) -> Array:
            susceptible, sick = np.exp(logs)
            return np.array([-infection * sick, infection * susceptible - recovery])

        logs, days = np.log([[762.0], [1.0]]) + np.zeros(len(alpha)), []
        for _ in range(14):
            for _ in range(8):
                logs = logs + step * slopes(logs + step / 2 * slopes(logs))
            days.append(np.exp(logs[1]))
        return np.column_stack(days)

    def _counts(self, alpha: Array) -> Any:
        return stats.poisson(self._sick(alpha))

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        return self._counts(alpha).rvs(random_state=rng).astype(float)

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        return self._counts(alpha).logpmf(x).sum(1)


class NoisyEpidemic(Epidemic):
    """The same with negative binomial counts, whose overdispersion is the third parameter."""

    bounds, rows = (*Epidemic.bounds, (0.01, 0.5)), 3000

    def _counts(self, alpha: Array) -> Any:
        dispersion = alpha[:, [2]]
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * self._sick(alpha)))


class Star(Simulator):
    """Five magnitudes and a distance from a toy isochrone, followed by their six error bars."""

    bounds, rows = ((0.7, 1.3), (0.5, 10), (5, 10)), 8000

    @staticmethod
    def means(alpha: Array) -> Array:
        mass, age, modulus = np.hsplit(alpha, 3)
        spent = age / (10 * mass**-2.5)  # the share of its life on the main sequence
        log_luminosity = np.polyval([0.05, 0.3, -0.15], spent) + 4 * np.log10(mass)
        cooling = 0.14 * special.expit((spent - 1.1) / 0.12)
        temperature = np.sqrt(mass) * 10 ** (0.02 * spent - cooling)
        colours = (1 / temperature - 1) * [4, 2, 0.3, -1, -2.5]
        return np.hstack([4.74 - 2.5 * log_luminosity + modulus + colours, modulus])

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        errors = stats.loguniform(0.01, 0.2).rvs((len(alpha), 6), rng)
        return np.hstack([rng.normal(self.means(alpha), errors), errors])

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        return stats.norm.logpdf(x[:6], self.means(alpha), x[6:]).sum(1)


class Decay(Simulator):
    """Counts in 16 bins of time, from a source of unknown size and lifetime, on a background."""

    bounds, rows = ((50, 2000), (0.5, 8), (0, 30)), 4000

    @staticmethod
    def _expected(alpha: Array) -> Array:
        size, lifetime, background = np.hsplit(alpha, 3)
        return background - size * np.diff(np.exp(-np.arange(17) / lifetime), axis=1)

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(self._expected(alpha)).astype(float)

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        return stats.poisson.logpmf(x, self._expected(alpha)).sum(1)


class DoseResponse(Simulator):
    """Responders among 40 subjects at each of ten doses, on a four-parameter logistic curve."""

    bounds, rows = ((-2, 2), (0.5, 4), (0, 0.3), (0.6, 1)), 5000

    @staticmethod
    def _chances(alpha: Array) -> Array:
        middle, steepness, floor, ceiling = np.hsplit(alpha, 4)
        rise = special.expit(steepness * (np.linspace(-3, 3, 10) - middle))
        return floor + (ceiling - floor) * rise

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(40, self._chances(alpha)).astype(float)

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        return stats.binom.logpmf(x, 40, self._chances(alpha)).sum(1)


class Oscillator(Simulator):
    """A damped oscillation at 20 times, with noise that has heavy tails."""

    bounds, rows = ((0.5, 3), (0.05, 1)), 3000

    @staticmethod
    def _swing(alpha: Array) -> Array:
        frequency, damping, times = alpha[:, [0]], alpha[:, [1]], np.linspace(0.3, 6, 20)
        return np.exp(-damping * times) * np.cos(frequency * times)

    def simulate(self, alpha: Array, rng: np.random.Generator) -> Array:
        return self._swing(alpha) + 0.08 * rng.standard_t(4, (len(alpha), 20))

    def log_likelihood(self, alpha: Array, x: Array) -> Array:
        return stats.t.logpdf(x, 4, self._swing(alpha), 0.08).sum(1)


SIMULATORS = GAndK(), Epidemic(), NoisyEpidemic(), Star(), Decay(), DoseResponse(), Oscillator()
