"""Small statistics of weighted events: moments, quantiles, ties and independent columns."""

import numpy as np

from ._typing import Array, Index

# Kernels this wide, in units of the spacing of simulated values, leave a ripple under 0.2%.
SMOOTH_WIDTH = 0.6
# A column is discrete if it has this many events a value, and most events share theirs.
_EVENTS_PER_VALUE = 4
# A column is dependent if the others leave less than this share of its variance. That is above
# the rounding of a sum computed in float32.
_DEPENDENT = 1e-11


def distinct_rows(*tables: Array) -> tuple[Index, Index]:
    """Return where each distinct row of the joined tables first stands, and every row's label.

    Labels follow the sorted rows, so they do not depend on the order of the events.
    """
    _, first, labels = np.unique(np.hstack(tables), axis=0, return_index=True, return_inverse=True)
    return first, labels.ravel()


def spacings(values: Array) -> Array:
    """Return the typical gap between the values of each discrete column, and 0 for the others."""
    result = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        distinct = np.unique(column)
        if 1 < len(distinct) <= len(column) / _EVENTS_PER_VALUE:
            result[j] = np.quantile(np.diff(distinct), 0.5, method="lower")
    return result


def mean_and_std(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted means and standard deviations; the latter is 0 for a constant column."""
    mean = values[0] + weights @ (values - values[0])
    std = np.sqrt(weights @ (values - mean) ** 2)
    varies = np.ptp(values, axis=0) > 8 * np.finfo(float).eps * np.abs(mean)
    return mean, np.where(varies, std, 0.0)


def standardize(values: Array, weights: Array) -> Array:
    """Return the columns z-scored, and zero where they are constant."""
    mean, std = mean_and_std(values, weights)
    return (values - mean) / np.where(std > 0, std, np.inf)


def effective_size(weights: Array) -> float:
    """Return Kish's effective number of events."""
    return float(weights.sum() ** 2 / (weights @ weights))


def independent_columns(values: Array, weights: Array) -> Index:
    """Return the columns that are neither constant nor a linear function of earlier ones."""
    z = standardize(values, weights)
    left = z.T @ (z * weights[:, None])
    kept: list[int] = []
    for j in range(len(left)):
        if left[j, j] > _DEPENDENT and len(kept) < len(values) - 1:
            kept.append(j)
            left -= np.outer(left[j], left[j] / left[j, j])
    return np.array(kept, dtype=np.intp)


def weighted_quantiles(column: Array, weights: Array, levels: Array) -> tuple[Array, Array]:
    """Return the sample's values at the levels, and the middle of each one's share of the CDF."""
    values, inverse = np.unique(column, return_inverse=True)
    masses = np.bincount(inverse, weights) / weights.sum()
    cumulative = np.cumsum(masses)
    # The offset keeps rounding from deciding a level that falls exactly between two values.
    found = np.minimum(np.searchsorted(cumulative, levels + 1e-10), len(values) - 1)
    return values[found], (cumulative - masses / 2)[found]


def robust_location_scale(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return medians, and spreads that match a normal's deviation but ignore the outer 5%."""
    levels = np.array([0.05, 0.5, 0.95])
    low, median, high = np.transpose([weighted_quantiles(c, weights, levels)[0] for c in X.T])
    spread = np.where(high > low, (high - low) / 3.29, np.ptp(X, axis=0))
    return median, np.where(spread > 0, spread, 1.0)


def pick_components(weights: Array, levels: Array) -> Index:
    """Return the components at which each row's cumulative weight reaches the levels, (q, S)."""
    cumulative = weights.cumsum(1)
    targets = levels * cumulative[:, -1:]
    found = [np.searchsorted(*pair) for pair in zip(cumulative, targets, strict=True)]
    return np.minimum(found, weights.shape[1] - 1)
