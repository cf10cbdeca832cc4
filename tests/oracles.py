"""The paper's equations, written out literally, and the toy data that most tests use."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

ALGORITHMS = ["brute", "ball_tree", "lattice", "auto"]
# Every way to sum every kernel shape.
VARIANTS = (
    [{"algorithm": name} for name in ALGORITHMS[:3]]
    + [{"algorithm": name, "covariance": "local"} for name in ALGORITHMS[:2]]
    + [{"covariance": "fitted", "n_kernels": 3}]
)


def variant_id(options):
    return "-".join(map(str, options.values()))


def toy(n=400, k=1, seed=0, noise=1.0):
    """Return X = [y + noise, noise], with y uniform on 0 to 10 and flat if k is 1."""
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 10, (n, k))
    X = np.hstack([y + noise * rng.normal(size=(n, k)), rng.normal(size=(n, 1))])
    return X, y[:, 0] if k == 1 else y


def log_kernel_density(training, points, h, weights=None):
    """Return the log of the paper's p(v) at each of the points."""
    T = np.reshape(training, (len(training), -1))  # Eq. 2: one row v_i for each event
    points = np.reshape(points, (len(points), -1))
    N, d = T.shape
    shares = np.full(N, 1 / N) if weights is None else weights / weights.sum()
    mean = shares @ T  # Eq. 3
    Sigma = (T - mean).T * shares @ (T - mean)  # Eq. 4
    inverse = np.linalg.inv(Sigma)
    log_norm = d * np.log(np.sqrt(2 * np.pi) * h) + np.linalg.slogdet(Sigma)[1] / 2

    result = []
    n_parts = min(N * len(points) // 100_000 + 1, len(points))  # to save memory
    for some in np.array_split(points, n_parts):
        v = some[:, None] - T
        log_K = -np.einsum("pni,pni->pn", v @ inverse, v) / (2 * h**2) - log_norm  # Eq. 5
        result.append(logsumexp(log_K, b=shares, axis=1))  # Eq. 6
    return np.concatenate(result)


def log_posterior(X, y, X_query, y_query, h, weights=None):
    """Return the log of the paper's p(alpha | x), at one alpha for each query."""
    T, v = np.column_stack([X, y]), np.column_stack([X_query, y_query])  # Eq. 1
    log_evidence = log_kernel_density(X, X_query, h, weights)  # Eq. 8, in closed form
    return log_kernel_density(T, v, h, weights) - log_evidence  # Eq. 9


def log_likelihood(X, y, X_query, grid, h):
    """Return Appendix B's xi(x, alpha) over its integral in x, (n, G)."""
    training = np.column_stack([X, y])
    rows = [np.column_stack([np.tile(x, (len(grid), 1)), grid]) for x in X_query]
    joint = np.array([log_kernel_density(training, points, h) for points in rows])
    return joint - log_kernel_density(y, grid, h)


def integral(values, grid):
    """Return the trapezoid rule along the last axis."""
    return ((values[..., 1:] + values[..., :-1]) * np.diff(grid)).sum(-1) / 2


def normal_scores(n):
    """Return a standard normal sample without noise."""
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


CIRCLE = {"parameter_scale": "periodic", "bounds": (0, 360)}


def direction(degrees, rng, noise=0.3):
    """Return the cosine and sine of angles, with noise. Each then fixes its angle to about 17."""
    return rng.normal(np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], noise)


def turn_between(a, b):
    """Return a - b in degrees, by the shorter way round."""
    return (np.subtract(a, b) + 180) % 360 - 180
