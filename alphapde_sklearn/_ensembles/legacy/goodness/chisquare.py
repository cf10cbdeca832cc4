"""Whether observed events are distributed like simulated ones: a chi-square of many histograms.

The histograms of all columns, and the quadrants of some pairs, are tested together under their
covariance. That includes the noise of the simulation.
"""

import itertools

import numpy as np
from scipy import stats

from ...._shared.statistics import effective_size, weighted_quantiles
from ...._shared.typing import Array
from .reference import Weighted

MOST_COLUMNS = 30
_MOST_BINS, _MOST_COUNTS, _MOST_PAIRS = 20, 72, 15
_EVENTS_PER_BIN, _EVENTS_PER_COUNT = 10, 6
_RARE = 3.0  # a combination of counts with less variance than this is not nearly normal


def p_value(observed: Array, simulated: list[Weighted], n_fitted: float) -> float:
    """Return the chance of a worse match, for versions (folds, n, d) of the observed events."""
    X, weights, plain = map(np.concatenate, zip(*simulated, strict=True))
    n, size = observed.shape[1], effective_size(plain)
    budget = int(np.clip(min(n, size) / _EVENTS_PER_COUNT, 1, _MOST_COUNTS))
    d = min(X.shape[1], budget)
    n_bins = int(np.clip(min(budget // d + 1, n / _EVENTS_PER_BIN), 2, _MOST_BINS))
    few, levels = slice(None, None, len(X) // 3000 + 1), np.arange(1, n_bins) / n_bins
    edges = [weighted_quantiles(column, np.abs(plain[few]), levels)[0] for column in X[few, :d].T]
    # A cut at the highest value of a discrete column would cut nothing off.
    edges = [
        np.where(e < c.max(), e, np.nextafter(e, -np.inf)) for e, c in zip(edges, X.T, strict=False)
    ]
    pairs = list(itertools.combinations(range(d), 2))[: min(_MOST_PAIRS, budget // 4)]

    def counts(events: Array) -> Array:
        above = [column > cuts[:, None] for column, cuts in zip(events.T, edges, strict=False)]
        halves = [each[(len(each) - 1) // 2] for each in above]
        return np.vstack([*above, *(halves[i] ^ halves[j] for i, j in pairs)]).astype(np.float32)

    table = counts(X)
    expected = table @ weights
    excess = np.mean([counts(version).mean(1, float) for version in observed], axis=0) - expected
    table -= (table @ plain)[:, None].astype(np.float32)
    covariance = (table * (plain * n + (weights * n) ** 2).astype(np.float32)) @ table.T
    values, vectors = np.linalg.eigh(covariance.astype(float))
    variances = np.maximum(values, _RARE)
    statistic = float(((n * excess @ vectors) ** 2 / variances).sum())
    freedom = max(float((values / variances).sum()) - n_fitted, 1.0)
    # Hotelling's form, because the covariance is an estimate too.
    spare = max(size - freedom + 1, 2.0)
    return float(stats.f.sf(statistic * spare / (size * freedom), freedom, spare))
