"""Measurements whose exact likelihood is known."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from tasks import Array, Rng


class Problem(NamedTuple):
    """Parameters come as columns, (k, n) to `simulate` and (k,) to `log_density`."""

    ranges: list[tuple[float, float]]
    truths: list[Any]
    simulate: Callable[..., Array]
    log_density: Callable[..., Array]
    log_uniform: bool = False
    background: Any = None  # a scipy distribution of whole events
    fraction: float = 0.0

    def training(self, rng: Rng, n: int) -> tuple[Array, Array]:
        low, high = np.transpose(np.log(self.ranges) if self.log_uniform else self.ranges)
        y = rng.uniform(low, high, (n, len(low)))
        y = np.exp(y) if self.log_uniform else y
        return self.simulate(rng, *y.T).reshape(n, -1), y

    def ensemble(self, rng: Rng, truth: Array, n: int) -> Array:
        X = self.simulate(rng, *np.tile(truth, (n, 1)).T).reshape(n, -1).astype(float)
        if count := rng.binomial(n, self.fraction):
            X[:count] = self.background.rvs(count, random_state=rng).reshape(count, -1)
        return X

    def scores(self, X: Array, point: Array) -> Array:
        """Return the gradient of each event's exact log likelihood, (n, k)."""

        def exact(at: Array) -> Array:
            signal = self.log_density(X.squeeze(), *at)
            if not self.fraction:
                return signal
            noise = self.background.logpdf(X.squeeze())
            return np.logaddexp(signal + np.log1p(-self.fraction), noise + np.log(self.fraction))

        steps = 1e-6 * np.eye(len(point))
        return np.column_stack([exact(point + step) - exact(point - step) for step in steps]) / 2e-6

    def exact_fit(self, X: Array, start: Array) -> Array:
        point = start
        for _ in range(5):
            scores = self.scores(X, point)
            point = point + np.linalg.solve(scores.T @ scores, scores.sum(0))
        return point


def family(ranges: list, truths: list, make: Callable[..., Any], **options: Any) -> Problem:
    """Return the problem of one observable with the scipy distribution `make(*parameters)`."""

    def log_density(x: Array, *point: float) -> Array:
        law = make(*point)
        return law.logpmf(x) if hasattr(law, "pmf") else law.logpdf(x)

    def simulate(rng: Rng, *y: Array) -> Array:
        return make(*y).rvs(random_state=rng)

    return Problem(ranges, truths, simulate, log_density, **options)


SLOPE = stats.truncexpon(2.25, 80, 40)


def peak(rng: Rng, mass: Array) -> Array:
    x = SLOPE.rvs(len(mass), random_state=rng)
    inside = rng.random(len(mass)) < 0.2
    x[inside] = rng.normal(mass[inside], 5 / 3)
    return x


def cosines(rng: Rng, a: Array) -> Array:
    # The CDF of 3 (1 + c^2 + a c) / 8 is a cubic, which bisection inverts.
    levels, c = rng.random(len(a)), np.zeros(len(a))
    for step in 0.5 ** np.arange(1, 40):
        c += step * np.sign(levels - (3 * c + c**3 + 4 + 1.5 * a * (c * c - 1)) / 8)
    return c


def correlated(rng: Rng, rho: Array) -> Array:
    a, b, noise = rng.normal(size=(3, len(rho)))
    return np.column_stack([a, rho * a + np.sqrt(1 - rho**2) * b, noise])


def doublet(rng: Rng, split: Array) -> Array:
    lines = rng.normal(split * rng.choice([-1, 1], len(split)), 0.3)
    return np.column_stack([lines, rng.normal(1.5, 1, len(split))])


def doublet_density(X: Array, split: float) -> Array:
    lines = stats.norm.logpdf(X[:, 0], [[split], [-split]], 0.3)
    return np.logaddexp(*lines) - np.log(2) + stats.norm.logpdf(X[:, 1], 1.5)


PROBLEMS = {
    "peak on a slope": Problem(
        [(100, 150)],
        [112, 125, 138],
        peak,
        lambda x, mass: np.log(stats.norm.pdf(x, mass, 5 / 3) / 5 + 0.8 * SLOPE.pdf(x)),
    ),
    "lifetime": family([(0.1, 10)], [0.6, 2, 6], lambda tau: stats.expon(scale=tau)),
    "three decades": family(
        [(0.1, 100)], [0.3, 3, 30], lambda a: stats.norm(np.log(a), 0.3), log_uniform=True
    ),
    "threshold": family(
        [(0, 10)], [2, 5.3, 8], lambda a: stats.norm(a + 2 * np.tanh(4 * a - 20), 0.3)
    ),
    "asymmetry": Problem(
        [(-1.5, 1.5)], [-0.6, 0, 0.6], cosines, lambda c, a: np.log(0.375 * (1 + c * (c + a)))
    ),
    "width in 3-D": Problem(
        [(0.5, 2)],
        [0.8, 1.2, 1.6],
        lambda rng, width: rng.normal(0, width, (3, len(width))).T,
        lambda X, width: stats.norm.logpdf(X, scale=width).sum(1),
    ),
    "counts": family([(0, 6)], [0.7, 2, 4.5], lambda a: stats.poisson(0.2 + a**1.5)),
    "saturating Cauchy": family(
        [(0, 5)], [0.4, 1.5, 3], lambda a: stats.cauchy(4 * a / (1 + a), 0.2)
    ),
    "correlation": Problem(
        [(-0.9, 0.9)],
        [-0.6, 0.1, 0.7],
        correlated,
        lambda X, rho: stats.norm.logpdf(X[:, 1], rho * X[:, 0], np.sqrt(1 - rho**2)),
    ),
    "gamma shape and scale": family(
        [(1, 6), (0.5, 4)], [(2, 1), (3, 2.5), (4, 1.5)], lambda a, b: stats.gamma(a, scale=b)
    ),
    "doublet on background": Problem(
        [(0.5, 5)],
        [1.2, 2.5, 4],
        doublet,
        doublet_density,
        background=stats.multivariate_normal([0, 0], [9, 1]),
        fraction=0.7,
    ),
}
