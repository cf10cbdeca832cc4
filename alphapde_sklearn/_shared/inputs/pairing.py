"""Check that the rows of two arguments belong together.

Rows are always paired by position. A pandas index can show that this is a mistake. For a varied
sample, which is a simulation repeated with one setting changed, the values themselves show whether
its rows are the events of the nominal sample.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import convolve1d
from scipy.stats import rankdata, wasserstein_distance

from ..statistics import distinct_rows
from ..typing import Array, Index, Mask
from ..warnings import warn
from .containers import first_index, is_reordered

_FOLLOWS = 0.3  # a rank correlation that independent samples do not reach
_JUDGED = 5000  # rows, which give a correlation to 0.015
_NEIGHBOURS = 10  # on each side in y, whose mean is the trend
_BEYOND_CHANCE = 5.0  # standard errors


def index_of(data: Any) -> Any:
    """Return the labels of a table's rows, or None."""
    return first_index(data.values() if isinstance(data, dict) else [data])


def check_order(index: Any, others: Mapping[str, Any]) -> None:
    """Warn about arguments that have the rows of X in another order."""
    for name, other in others.items():
        other_index = None if index is None else index_of(other)
        if other_index is not None and is_reordered(other_index, index):
            warn(
                f"{name} has the index of X in another order, but rows are paired by position. "
                "Align them with .loc[X.index], or pass an array if the positions are right."
            )


def same_events(varied: Array, nominal: Array) -> bool:
    """Return whether some column follows the nominal one row by row, as another sample's cannot."""
    if len(varied) != len(nominal):
        return False
    follows = _correlations(varied, nominal) > _FOLLOWS
    return bool(follows.any()) or np.array_equal(varied, nominal, equal_nan=True)


def judge_rows(varied: Array, nominal: Array, y: Array) -> tuple[bool, bool]:
    """Return whether equally many rows are the nominal events, and whether they are out of order.

    Events drawn anew at the same y resemble the nominal ones as much as neighbours in y do each
    other, and the same events resemble them more. Both follow the trend that the nominal events
    have along y, in a column's value or in its spread. Shuffled ones do not.
    """
    # Neighbours must share nothing but y: neither be copies, nor be sorted by X at equal y.
    rows = np.random.default_rng(0).permutation(_without_copies(nominal, y))[:_JUDGED]
    rows = rows[np.lexsort(y[rows].T)]  # adjacent rows are now neighbours in y
    varied, nominal = varied[rows], nominal[rows]
    row_by_row = _correlations(varied, nominal)
    of_neighbours = _correlations(nominal[1:], nominal[:-1])
    # The threshold is half way between what new events would give and the 1 of identical ones.
    same = row_by_row >= (1 + of_neighbours) / 2
    shuffled = _loses_trend(varied, nominal) & ~same
    return bool(same.any()), bool(shuffled.any())


def lacks_weights(varied: Array, nominal: Array, weights: Array) -> bool:
    """Return whether a sample is more like the nominal events without their weights than with."""
    for one, other in zip(np.nan_to_num(varied.T), np.nan_to_num(nominal.T), strict=True):
        weighted = wasserstein_distance(one, other, None, np.maximum(weights, 0))
        if wasserstein_distance(one, other) < weighted / 2:
            return True
    return False


def count_shared(one: Array, other: Array) -> int:
    """Return how many rows two tables share, if that is more than discrete values explain."""
    n, m = len(one), len(other)
    if one.shape[1] != other.shape[1] or min(n, m) < 2:
        return 0
    first, labels = distinct_rows(np.vstack([one, other]))
    # a and b count each distinct row in the two tables, so a @ b is the number of equal pairs.
    a, b = (np.bincount(part, minlength=len(first)) for part in np.split(labels, [n]))
    # Rows of independent samples are equal no more often than two rows of one sample.
    chance = (a @ (a - 1) / (n * (n - 1)) + b @ (b - 1) / (m * (m - 1))) / 2
    excess = a @ b - chance * n * m
    # One more tie than was seen, since seeing none does not rule them out.
    error = (n + m) * np.sqrt((chance + 1 / (n * m)) / 2)
    return min(round(excess), n, m) if excess > _BEYOND_CHANCE * error else 0


def _without_copies(X: Array, y: Array) -> Index:
    """Return one row of each repeated event. Values that recur at other y are only discrete."""
    first, event = distinct_rows(X, y)
    _, value = distinct_rows(X)
    discrete = np.bincount(value)[value] > np.bincount(event)[event]
    return np.union1d(first, np.flatnonzero(discrete))


def _loses_trend(varied: Array, nominal: Array) -> Mask:
    """Return which columns have lost over half of their nominal trend along the rows, (d,).

    The rows of both tables (n, d) are sorted by y. A trend is a correlation from `_trends`, either
    of the ranks or of their distances from the middle rank, which follow the spread.
    """
    both = ~np.isnan(varied + nominal)
    ranks = np.array([_centred_ranks(X, both) for X in (nominal, varied)])
    ranks = np.where(both, ranks, np.nan)
    of_values = _trends(*ranks)
    of_spreads = _trends(*np.abs(ranks))
    # The spread of a column of few values is erratic, so it counts only where it tells far more.
    before, after = np.where(of_spreads[0] > 2 * np.abs(of_values[0]), of_spreads, of_values)
    # Fisher's z = arctanh(r) has a variance of about 1 / n. The 0.99 keeps it finite at r = 1.
    fall = np.arctanh(0.99 * before) - np.arctanh(0.99 * after)
    standard_errors = fall * np.sqrt(both.sum(0) / 2)
    return (after < before / 2) & (standard_errors > _BEYOND_CHANCE)


def _trends(nominal: Array, varied: Array) -> Array:
    """Return each column's rank correlation with the nearby nominal rows, for both tables, (2, d).

    Row i is compared with the sum of the nominal rows on either side of it, without row i itself.
    """
    window = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    around = convolve1d(np.nan_to_num(nominal), window, axis=0, mode="constant")
    return np.array([_correlations(X, around) for X in (nominal, varied)])


def _centred_ranks(X: Array, counted: Mask) -> Array:
    """Return the ranks of each column's counted values less their mean, and 0 for the others."""
    ranks = rankdata(np.where(counted, X, np.inf), axis=0)
    middle = (counted.sum(0) + 1) / 2
    return counted * (ranks - middle)


def _correlations(one: Array, other: Array) -> Array:
    """Return each column's rank correlation in the rows that both have; NaN if one is constant."""
    both = ~np.isnan(one + other)
    a, b = _centred_ranks(one, both), _centred_ranks(other, both)
    with np.errstate(invalid="ignore"):
        return (a * b).sum(0) / np.sqrt((a**2).sum(0) * (b**2).sum(0))
