"""The frame in which the paper's kernel is a sphere."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..._shared.runtime.storage import Record
from ..._shared.statistics import independent_columns, mean_and_std, standardize
from ..._shared.typing import Array, Index, Mask

# Noise-free parameters get this share of their variance, so that densities stay finite.
_LEAST_NOISE = 1e-12
_NEW_DIRECTION = 1e-11  # a column with less of its variance unexplained by others adds nothing
# Incomplete events are left out of a frame if this many complete ones a dimension remain.
_COMPLETE_PER_DIMENSION = 10


def lower_root(rows: Array) -> Array:
    """Return the Cholesky factor of `rows.T @ rows` without squaring its condition number."""
    upper = np.asarray(np.linalg.qr(rows, mode="r"))
    return (upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None]).T


def _floored_root(rows: Array, scale: Array) -> Array:
    """Return the same, with at least `_LEAST_NOISE` of the squared `scale` in every direction."""
    k = len(scale)
    padded = np.vstack([rows / scale, np.zeros((k, k))])  # there may be fewer rows than columns
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    floored = np.maximum(values, np.sqrt(_LEAST_NOISE))
    return lower_root(floored[:, None] * vectors * scale)


class Frame(Record, stored_as="Frame"):
    """Whitened coordinates (u, v), in which the events have zero mean and unit covariance.

        x[columns] = x_mean + x_factor u,    alpha = y_mean + slope u + y_factor v

    So u stands for the observables, and v for what a linear regression on them leaves of alpha.
    The paper's kernel, of covariance h^2 Sigma, is a sphere of radius h here. (The paper's own v
    is the whole event.) `columns` are those of x that are not constant, or linear in earlier ones.
    """

    columns: Index
    x_mean: Array
    x_factor: Array
    y_mean: Array
    slope: Array
    y_factor: Array
    lines: Array | None = None  # if columns were left out: all of x = lines @ (1, u)

    @classmethod
    def of(cls, X: Array, y: Array, weights: Array) -> "Frame":
        """Return the frame of events (N, d1) and (N, k) with weights that sum to one."""
        if np.isnan(X).any():
            return cls.of(*_without_gaps(X, y, weights))
        columns = independent_columns(X, weights)
        root_weights = np.sqrt(weights)[:, None]

        # Eq. 3 (13): the mean event vector <v>.
        x = X[:, columns]
        x_mean, _ = mean_and_std(x, weights)
        y_mean, y_std = mean_and_std(y, weights)

        # Eq. 4 (14): Sigma = sum_i (v_i - <v>)(v_i - <v>)' / N. The frame holds its Cholesky factor
        # [[x_factor, 0], [slope, y_factor]], which is found block by block.
        x_factor: Array = np.eye(0)
        if len(columns):
            x -= x_mean
            x *= root_weights
            x_factor = lower_root(x)
        frame = cls(columns, x_mean, x_factor, y_mean, slope=np.eye(0), y_factor=np.eye(0))
        u = frame.observables(X)
        # The normal equations lose no digits here, since the covariance of u is the identity.
        weighted = np.multiply(u.T, weights, order="C")
        slope = np.linalg.lstsq(weighted @ u, weighted @ (y - y_mean), rcond=None)[0].T
        residuals = (y - y_mean - u @ slope.T) * root_weights
        # A constant parameter has no spread, so its size, or else 1, sets its least noise.
        scale = np.where(y_std > 0, y_std, np.where(y_mean != 0, np.abs(y_mean), 1.0))
        y_factor = _floored_root(residuals, scale)

        lines = None
        if 0 < len(columns) < X.shape[1]:
            mean, std = mean_and_std(X, weights)
            loadings = ((X - mean) * (std > 0)).T @ (u * weights[:, None])
            lines = np.column_stack([mean, loadings])
        return replace(frame, slope=slope, y_factor=y_factor, lines=lines)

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
        centred = (X.take(self.columns, axis=1) - self.x_mean).T
        u = solve_triangular(
            self.x_factor, centred, lower=True, overwrite_b=True, check_finite=False
        )
        return np.ascontiguousarray(u.T)

    def queries(self, X: Array) -> Array:
        """Return u; or, if any row lacks a column that it needs, what `with_gaps` returns."""
        return with_gaps(self.observables(X), X)

    def loadings(self, n_columns: int) -> Array:
        """Return the matrix that gives all columns of x from (1, u); unknown rows are zero."""
        if self.lines is not None:
            return self.lines
        lines = np.zeros((n_columns, 1 + self.n_observables))
        lines[self.columns, 0] = self.x_mean
        lines[self.columns, 1 : 1 + len(self.columns)] = self.x_factor
        return lines

    def given(self, observed: Mask) -> tuple["Frame", Array]:
        """Return the frame of some columns of x, and the orthonormal rows that lead to it.

        If they say nothing, u is one column of zeros, and so the first row is zero.
        """
        lines, k = self.loadings(len(observed)), len(self.y_mean)
        columns = self._independent_among(observed, lines)
        x_factor: Array = np.eye(0)
        seen = np.zeros((1, self.n_observables))  # the new u is `seen` times the old one
        if len(columns):
            x_factor = lower_root(lines[columns, 1:].T)
            seen = solve_triangular(x_factor, lines[columns, 1:], lower=True)
        # What the missing columns explained of alpha joins its residual.
        slope = self.slope @ seen.T
        rest = np.hstack([self.slope - slope @ seen, self.y_factor])
        y_factor = lower_root(rest.T)
        rows = np.vstack([np.pad(seen, ((0, 0), (0, k))), np.linalg.solve(y_factor, rest)])
        return Frame(columns, lines[columns, 0], x_factor, self.y_mean, slope, y_factor), rows

    def _independent_among(self, observed: Mask, lines: Array) -> Index:
        """Return the observed `columns`, and any that were left out but now stand in for one."""
        columns = self.columns[observed[self.columns]]
        varies = lines[:, 1:].any(1)
        for j in np.setdiff1d(np.flatnonzero(observed[: len(lines)] & varies), columns):
            if len(columns) < len(self.columns):
                root = lower_root(lines[np.append(columns, j), 1:].T)
                unexplained, variance = root[-1, -1] ** 2, root[-1] @ root[-1]
                if unexplained > _NEW_DIRECTION * variance:
                    columns = np.append(columns, j)
        return columns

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


def with_gaps(u: Array, x: Array) -> Array:
    """Return the queries of rows with whitened observables u, of which some lack a value of x.

    A row that lacks a column has no u, since each pattern of gaps has a frame of its own. Yet a
    `Posterior` slices and stores its rows as one array. So that array has two kinds of row:

    - A row without NaN is u, padded with zeros.
    - A row with NaN is x itself, padded with NaN.

    `Density.split` is the only reader of the second kind. It whitens them in their own frames.
    """
    incomplete = np.isnan(u).any(1)
    if not incomplete.any():
        return u
    queries = np.zeros((len(u), max(u.shape[1], x.shape[1])))
    queries[:, : u.shape[1]] = u
    queries[incomplete] = np.nan
    queries[incomplete, : x.shape[1]] = x[incomplete]
    return queries


def _without_gaps(X: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return complete events of about the same spread. They only set coordinates."""
    missing = np.isnan(X)
    varies = np.fmax.reduce(X) > np.fmin.reduce(X)
    filled = np.where(varies, X, np.nan_to_num(np.fmax.reduce(X)))
    rows = ~missing[:, varies].any(1)
    enough = rows.sum() >= _COMPLETE_PER_DIMENSION * (varies.sum() + y.shape[1])
    if enough and (np.ptp(filled[rows], axis=0) > 0)[varies].all():
        return filled[rows], y[rows], weights[rows] / weights[rows].sum()
    # Columns that are seldom seen together start out as independent, given what is always seen.
    rng = np.random.default_rng(0)
    known = np.hstack([y, X[:, varies & ~missing.any(0)]])
    known = np.c_[np.ones(len(y)), standardize(known, weights)]
    for j in np.flatnonzero(varies & missing.any(0)):
        seen = ~missing[:, j]
        basis = known[:, : max(seen.sum() // _COMPLETE_PER_DIMENSION, 1)]
        trend = basis @ np.linalg.lstsq(basis[seen], X[seen, j], rcond=None)[0]
        filled[~seen, j] = rng.normal(trend[~seen], (X[:, j] - trend)[seen].std())
    return filled, y, weights
