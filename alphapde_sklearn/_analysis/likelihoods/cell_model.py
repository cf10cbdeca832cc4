"""A likelihood from counting: cells of the statistic, with probabilities smooth in alpha.

Data and simulation are cut into the same cells, so nothing is smoothed in x and nothing is
biased by it. Each cell's log probability is a polynomial in alpha, fitted to all events.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import log_softmax

from ..._runtime.storage import Record
from ..._statistics import effective_size
from ..._sums.gaussians import transposed
from ..._typing import Array
from .observed import Observed
from .partition import Partition
from .polynomials import Basis

# Events are pooled at this many values of each parameter before the fit.
_NODES = {1: 100, 2: 20, 3: 8}
_HIGHEST_DEGREE = {1: 6, 2: 4, 3: 3}
_MOST_CELLS, _EVENTS_PER_CELL = 320, 40
# Cuts on the signal-against-background output: up to this many, at so many background events each.
_BACKGROUND_CUTS, _BACKGROUND_PER_CUT = 5, 500
# With several parameters a spare degree has many terms, whose noise only a large sample can bear.
_EVENTS_PER_SPARE_TERM = 2000
_RIDGE = 1e-3  # keeps the coefficients of a nearly empty cell finite
_MOST_STEPS = 40


class CellModel(Record):
    """p(cell | alpha) = softmax(coefficients @ basis(alpha))."""

    partition: Partition
    basis: Basis
    coefficients: Array  # (C, L)
    covariances: Array  # (C, L, L): what the finite simulation leaves uncertain about them
    information: float  # what an event says about alpha, in nats, less the optimism of the fit
    background: Array | None = None  # (C,) probabilities
    n_background: float = np.inf

    def observe(self, versions: Array) -> Observed:
        """Return the terms of an ensemble, from each fold's statistics (folds, n, columns)."""
        cells = self.partition.cells(versions.reshape(-1, versions.shape[2]))
        seen, counts = np.unique(cells, return_counts=True)
        return Observed(
            counts / len(versions),
            lambda grid: self._log_probabilities(grid)[seen],
            None if self.background is None else np.log(self.background[seen]),
            partial(self._inflation, versions.shape[1]),
        )

    def _log_probabilities(self, grid: Array) -> Array:
        return np.maximum(log_softmax(self.coefficients @ self.basis(grid).T, axis=0), -30.0)

    def _inflation(self, n_events: int, alpha: Array, b: float) -> float:
        signal = np.exp(self._log_probabilities(alpha[None])[:, 0])
        background = np.zeros(len(signal)) if self.background is None else self.background
        terms, slopes = self.basis(alpha[None])[0], self.basis.gradient(alpha)
        mixed, expected = (1 - b) * signal + b * background, (1 - b) * signal
        scores = self.coefficients @ slopes.T
        scores = (scores - signal @ scores) * (expected / mixed)[:, None]
        inverse = np.linalg.pinv(scores.T @ (scores * mixed[:, None]), hermitian=True) / len(alpha)
        leverage = np.einsum("ci,ij,cj->c", scores, inverse, scores)
        # Noise in a cell's probability moves the estimate as a surplus of events in it would.
        noise = expected**2 * np.minimum(self.covariances @ terms @ terms, 1.0)
        noise += b**2 * background / self.n_background
        # Noise in its slope looks like information, and makes the peak too narrow.
        slope_noise = np.einsum("ij,cji->c", inverse, slopes @ self.covariances @ slopes.T)
        spurious = min(float((expected**2 / mixed) @ slope_noise), 0.5)
        return float((1 + n_events * leverage @ noise) / (1 - spurious) ** 2)


def fit_cell_model(
    t: Array, y: Array, weights: Array, background: tuple[Array, Array] | None
) -> CellModel:
    """Choose cells and degree by Akaike's criterion; t's last column may be the background's."""
    k, n_effective = y.shape[1], effective_size(weights)
    span = np.minimum((y - y.min(0)) / np.ptp(y, axis=0) * _NODES[k], _NODES[k] - 1).astype(int)
    _, nodes = np.unique(np.ravel_multi_index(tuple(span.T), (_NODES[k],) * k), return_inverse=True)
    totals = np.bincount(nodes, weights)
    places = np.column_stack([np.bincount(nodes, weights * column) / totals for column in y.T])
    # Scaled like this, the weights at a node add up to its effective number of events.
    counts = weights * (totals / np.bincount(nodes, weights**2))[nodes]
    bases = {degree: Basis.up_to(degree, y) for degree in range(2, _HIGHEST_DEGREE[k] + 1)}
    step = len(t) // 20_000 + 1

    def fit(pieces: tuple[int, ...], degree: int) -> CellModel:
        partition = Partition.of(t[::step], weights[::step], pieces)
        table = np.bincount(
            partition.cells(t) * len(places) + nodes, counts, len(partition) * len(places)
        )
        return _fit_table(
            partition, bases[degree], places, table.reshape(len(partition), -1).astype(float)
        )

    free = t.shape[1] - (background is not None)
    pieces, degree = (3,) * k + (1,) * (free - k), 2
    if background is not None:
        most = min(effective_size(background[1]), n_effective) // _BACKGROUND_PER_CUT
        pieces += (int(np.clip(most, 1, _BACKGROUND_CUTS)),)
    best = fit(pieces, degree)
    while True:
        moves = [
            ((*pieces[:j], int(pieces[j] * 1.5 + 0.5), *pieces[j + 1 :]), degree)
            for j in range(free)
        ]
        moves = [
            m for m in moves if np.prod(m[0]) <= min(_MOST_CELLS, n_effective / _EVENTS_PER_CELL)
        ]
        moves += [(pieces, degree + 1)] * (degree + 1 in bases)
        trials = [fit(*move) for move in moves]
        gains = [trial.information - best.information for trial in trials]
        if max(gains, default=0.0) <= 0:
            break
        best, (pieces, degree) = trials[np.argmax(gains)], moves[np.argmax(gains)]
    # A term too many adds noise, which is accounted for; a term too few adds bias.
    spare = bases.get(degree + 1)
    if spare and (k == 1 or n_effective >= _EVENTS_PER_SPARE_TERM * len(spare)):
        best = replace(fit(pieces, degree + 1), information=best.information)
    if background is None:
        return best
    size = effective_size(background[1])
    seen = np.bincount(
        best.partition.cells(background[0]), background[1] * size, len(best.partition)
    )
    return replace(best, background=(seen + 0.1) / (seen + 0.1).sum(), n_background=size)


def _fit_table(partition: Partition, basis: Basis, places: Array, counts: Array) -> CellModel:
    """Fit counts (cells, nodes) by Newton steps that treat each cell as a Poisson regression."""
    terms, totals = basis(places), counts.sum(0)
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    counts = counts + 1e-3 * totals / totals.sum()  # so that an empty cell has a level too
    overall = np.log(counts.sum(1) / counts.sum())
    coefficients = np.pad(overall[:, None], ((0, 0), (0, len(basis) - 1)))
    ridge = _RIDGE * (np.arange(len(basis)) > 0)
    for _ in range(_MOST_STEPS):
        log_shares = log_softmax(coefficients @ terms.T, axis=0)
        expected = np.exp(log_shares) * counts.sum(0)
        hessians = (expected @ products).reshape(-1, len(basis), len(basis)) + np.diag(ridge)
        gradients = (counts - expected) @ terms - ridge * coefficients
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        if (steps * gradients).sum() < 1e-3:
            break
        # Only a rise can overshoot, and only where the cell is not far too rare to matter.
        rise = ((steps @ terms.T) / np.maximum(-log_shares + overall[:, None], 1.5)).max(1)
        coefficients = coefficients + steps / np.maximum(rise, 1.0)[:, None]
    covariances = np.linalg.inv(hessians)
    freedom = np.einsum("cii->", covariances @ transposed(hessians - np.diag(ridge))) - len(counts)
    gain = (counts * (log_shares - overall[:, None])).sum() - freedom
    return CellModel(partition, basis, coefficients, covariances, float(gain / counts.sum()))
