"""Random problems that mix the awkward kinds of data, for a test and for a benchmark."""

from typing import NamedTuple

import numpy as np

from alphapde_sklearn import AlphaPDERegressorCV

KINDS = "copies", "weights", "zeros", "whole", "non-detections", "gaps", "tails", "decades"
N_TEST = 600


class Problem(NamedTuple):
    description: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    bounds: tuple[float, float] | None
    X_test: np.ndarray
    y_test: np.ndarray


def random_problem(seed):
    """Return a problem of 30 to 3,000 rows, 1 to 30 columns and 1 to 3 parameters."""
    rng = np.random.default_rng(seed)
    n, d, k = round(30 * 100 ** rng.random()), round(30 ** rng.random()), int(rng.integers(1, 4))
    kinds = [kind for kind in KINDS if rng.random() < 0.2]
    y = rng.uniform(0, 10, (n + N_TEST, k))
    if "whole" in kinds:
        y[:, -1] = rng.integers(0, 11, len(y))
    if "zeros" in kinds:
        y[:, 0] *= rng.random(len(y)) > rng.uniform(0.1, 0.5)
    bounded = rng.random() < (0.8 if {"zeros", "whole"} & set(kinds) else 0.4)

    # Each column is a line or a wave in the parameters, or says nothing.
    lines = (y - 5) @ rng.normal(size=(k, d)) / 3
    X = np.where(rng.random(d) < 0.3, np.sin(lines), lines) * (rng.random(d) < 0.7)
    noise = rng.standard_t(3, X.shape) if "tails" in kinds else rng.normal(size=X.shape)
    X += 10 ** rng.uniform(-1.3, 0) * noise * np.exp(rng.uniform(0, 0.2) * (y[:, :1] - 5))
    if "decades" in kinds:
        X[:, ::2] = np.exp(2 * X[:, ::2].clip(-10, 10))
    if "non-detections" in kinds:
        X[X[:, 0] < np.quantile(X[:, 0], 0.3), 0] = np.nan
    if "gaps" in kinds:
        X[:, -2:] = np.where(rng.random(X[:, -2:].shape) < 0.15, np.nan, X[:, -2:])

    rows, jitter = np.arange(n), 0.0
    if "copies" in kinds and n >= 120:
        rows, jitter = rows // 4, 0.003
    X_train = X[rows] * rng.normal(1, jitter, (n, d))
    y_train = np.where(y[rows] % 1 == 0, y[rows], rng.normal(y[rows], jitter).clip(0, 10))
    weights = np.exp(rng.uniform(1, 3) * rng.normal(size=n)) if "weights" in kinds else None
    description = f"{n} x {d}, k = {k}: " + ", ".join(kinds + ["bounds"] * bounded)
    bounds = (0, 10) if bounded else None
    return Problem(description, X_train, y_train, weights, bounds, X[n:], y[n:])


def coverage_of_search(problem):
    """Return the share of the test events' parameters that closed 90% intervals hold."""
    search = AlphaPDERegressorCV(bounds=problem.bounds, random_state=0)
    search.fit(problem.X, problem.y, problem.weights)
    low, high = np.moveaxis(search.predict_posterior(problem.X_test).interval(0.9), -1, 0)
    return float(np.mean((low <= problem.y_test) & (problem.y_test <= high)))
