"""The frame in which the paper's kernel is a sphere."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from .._runtime.storage import Record
from .._statistics import independent_columns, mean_and_std
from .._typing import Array, Index

# Noise-free parameters get this share of their variance, so that densities stay finite.
_LEAST_NOISE = 1e-12


def lower_root(rows: Array) -> Array:
    """Return the Cholesky factor of `rows.T @ rows` without squaring its condition number."""
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return (upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]).T


class Frame(Record):
    """Coordinates u for x and v for alpha - B x, in which the events have unit covariance.

    x[columns] = x_mean + x_factor u,  alpha = y_mean + slope u + y_factor v
    """

    columns: Index
    x_mean: Array
    x_factor: Array
    y_mean: Array
    slope: Array
    y_factor: Array

    @classmethod
    def of(cls, X: Array, y: Array, weights: Array) -> "Frame":
        """Return the frame of events (N, d1) and (N, k) with weights that sum to one."""
        columns = independent_columns(X, weights)
        root_weights = np.sqrt(weights)[:, None]
        x_mean, _ = mean_and_std(X[:, columns], weights)
        x_factor: Array = np.eye(0)
        if len(columns):
            x_factor = lower_root((X[:, columns] - x_mean) * root_weights)
        y_mean, y_std = mean_and_std(y, weights)
        frame = cls(columns, x_mean, x_factor, y_mean, np.eye(0), np.eye(0))
        u = frame.observables(X)
        slope = np.linalg.lstsq(u * root_weights, (y - y_mean) * root_weights, rcond=None)[0].T
        residuals = (y - y_mean - u @ slope.T) * root_weights
        scale = np.where(y_std > 0, y_std, np.where(y_mean != 0, np.abs(y_mean), 1.0))
        _, values, vectors = np.linalg.svd(
            np.vstack([residuals / scale, np.zeros((len(scale),) * 2)]), full_matrices=False
        )
        floored = np.maximum(values, np.sqrt(_LEAST_NOISE))[:, None] * vectors * scale
        return replace(frame, slope=slope, y_factor=lower_root(floored))

    @property
    def n_observables(self) -> int:
        """The columns of u. Without any informative observable, u is one column of zeros."""
        return max(len(self.columns), 1)

    @property
    def log_x_volume(self) -> float:
        return float(np.log(np.diag(self.x_factor)).sum())

    @property
    def log_y_volume(self) -> float:
        return float(np.log(np.diag(self.y_factor)).sum())

    @property
    def to_parameters(self) -> Array:
        """The matrix (k, d) that gives alpha - y_mean from (u, v)."""
        return np.hstack([self.slope, self.y_factor])

    def observables(self, X: Array) -> Array:
        """Return u, (n, n_observables)."""
        if not len(self.columns):
            return np.zeros((len(X), 1))
        centred = X[:, self.columns] - self.x_mean
        return np.ascontiguousarray(solve_triangular(self.x_factor, centred.T, lower=True).T)

    def regression(self, u: Array) -> Array:
        """Return the linear prediction of alpha, (n, k)."""
        return self.y_mean + u @ self.slope.T

    def in_residual_units(self, differences: Array) -> Array:
        """Return differences of alpha (n, k) as differences of v."""
        return solve_triangular(self.y_factor, differences.T, lower=True).T

    def joint(self, u: Array, y: Array) -> Array:
        """Return (u, v), (n, d)."""
        return np.hstack([u, self.in_residual_units(y - self.regression(u))])

    def marginal(self, j: int) -> tuple["Frame", Array]:
        """Return the frame of parameter j alone, and the orthonormal rows that lead to it."""
        d1, norm = self.n_observables, np.linalg.norm(self.y_factor[j])
        rows = np.eye(d1 + 1, d1 + len(self.y_mean))
        rows[d1, d1:] = self.y_factor[j] / norm
        frame = replace(
            self, y_mean=self.y_mean[[j]], slope=self.slope[[j]], y_factor=np.array([[norm]])
        )
        return frame, rows
