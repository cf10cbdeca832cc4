"""Small statistics of weighted events: moments, quantiles, ties and independent columns."""

import numpy as np

from .typing import Array, Index, Mask

# Kernels this wide, in units of the spacing of simulated values, leave a ripple under 0.2%.
SMOOTH_WIDTH = 0.6
# A column is discrete if it has this many events a value, and most events share theirs.
_EVENTS_PER_VALUE = 4
# A column is dependent if the others leave less than this share of its variance. That is above
# the rounding of a sum computed in float32.
_DEPENDENT = 1e-11
_NARROW = 1e-6  # a deviation above this share of the mean is no rounding, whatever the weights
# Values are sentinels if the farthest lies this many robust deviations out, and the nearest this
# many times farther than any smaller one. A heavy tail has no such gap.
_SENTINEL_DISTANCE, _SENTINEL_GAP = 50.0, 10.0
# Up to this many values of a column may be codes that are frequent enough to pass for its bulk.
_MOST_CODES, _FREQUENT = 10, 0.02
_ENOUGH = 20_000  # events to find the bulk of a column by
_FEW_CODES = 3  # so few may hold most of a column's weight; more of them must hold under half
_NORMAL_RANGE = 3.29  # a standard normal's 95% quantile less its 5% quantile
_ATOM_RATIO = 30  # a row that repeats this many times as often as the typical one is no copy
_FEWEST_GROUPS = 30  # that related events must leave, to be held out together


def distinct_rows(*tables: Array) -> tuple[Index, Index]:
    """Return where each distinct row of the joined tables first stands, and every row's label.

    Labels follow the sorted rows, so they do not depend on the order of the events.
    """
    table = np.hstack(tables)
    table = np.where(np.isnan(table), np.inf, table)  # so that missing values equal each other
    order = np.argsort(table[:, 0], kind="stable")  # which is enough if that column has no ties
    if (table[order[1:], 0] == table[order[:-1], 0]).any():
        order = np.lexsort(table.T[::-1])
    table, new = table[order], np.ones(len(table), bool)
    new[1:] = (table[1:] != table[:-1]).any(1)
    labels = np.empty(len(table), np.intp)
    labels[order] = np.cumsum(new) - 1
    return order[new], labels


def related_rows(X: Array, y: Array, given: Index | None = None) -> Index:
    """Return a label for each event, (N,), which is the same for those to be held out together.

    Events are related if they are equal, have equal parameters, or share a `given` label; where
    these disagree, the later rule wins. A group of more than a thirtieth of the events is not kept
    together, since too few groups would be left to fill the folds.
    """
    labels = np.arange(len(y))
    for group in (distinct_rows(X, y)[1], distinct_rows(y)[1], given):
        if group is not None:
            small = np.bincount(group)[group] <= max(len(y) / _FEWEST_GROUPS, 1)
            labels = np.where(small, labels.max() + 1 + group, labels)
    return np.unique(labels, return_inverse=True)[1]


def spacings(values: Array) -> Array:
    """Return the typical gap between the values of each discrete column, and 0 for the others."""
    result = np.zeros(values.shape[1])
    for j, column in enumerate(values.T):
        column = column[~np.isnan(column)]
        distinct = np.unique(column)
        if 1 < len(distinct) <= len(column) / _EVENTS_PER_VALUE:
            result[j] = np.quantile(np.diff(distinct), 0.5, method="lower")
    return result


def extremes(values: Array) -> tuple[Array, Array]:
    """Return the least and the greatest value of each column, which are NaN only if all are."""
    columns = np.asfortranarray(values)  # along which numpy finds them several times faster
    return np.fmin.reduce(columns), np.fmax.reduce(columns)


def mean_and_std(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return weighted means and standard deviations; the latter is 0 for a constant column."""
    # The weights sum to one. Means are taken from a value of the column, to keep their digits.
    missing = np.isnan(values)
    if missing.any():  # each column by the events that have it
        seen = np.maximum(weights @ ~missing, 1e-300)
        first = np.nan_to_num(np.fmin.reduce(values))
        mean = first + weights @ np.where(missing, 0.0, values - first) / seen
        return mean, np.sqrt(weights @ np.where(missing, 0.0, values - mean) ** 2 / seen)
    # One array serves both passes, and numpy is several times faster along whole columns.
    offsets = np.subtract(values, values[0], dtype=float, order="F")
    mean = values[0] + weights @ offsets
    np.subtract(values, mean, out=offsets, order="F")
    std = np.sqrt(weights @ np.square(offsets, out=offsets))
    # A column is constant if its range is no more than rounding. Few come anywhere near that.
    narrow = np.flatnonzero(~(std > _NARROW * np.abs(mean)))
    low, high = extremes(values[:, narrow])
    varies = high - low > 8 * np.finfo(float).eps * np.abs(mean[narrow])
    std[narrow[~varies]] = 0.0
    return mean, std


def standardize(values: Array, weights: Array) -> Array:
    """Return the columns z-scored, and zero where they are constant."""
    mean, std = mean_and_std(values, weights)
    z = values - mean
    z /= np.where(std > 0, std, np.inf)
    return z


def soft_clip(z: Array, limit: float) -> Array:
    """Return z up to a size of `limit`, and beyond it values that grow only as log log z.

    The map is increasing with a continuous slope, so unlike a clip it keeps the order of values.
    """
    inside = np.clip(z, -limit, limit)
    return inside + np.arcsinh(np.arcsinh(z - inside))


def effective_size(weights: Array) -> float:
    """Return Kish's effective number of events, (sum w)^2 / sum w^2."""
    # Equal weights become ones, and give exactly their number, which callers compare and round.
    relative = weights / np.abs(weights).max(initial=0)
    return float(relative.sum() ** 2 / (relative @ relative))


def independent_columns(values: Array, weights: Array) -> Index:
    """Return the columns that are neither constant nor a linear function of earlier ones."""
    z = standardize(np.asfortranarray(values), weights)  # whole columns are faster
    # Cholesky's elimination: `left` is the covariance given the columns that were kept so far.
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
    found = _reaching(masses, levels)
    return values[found], (np.cumsum(masses) - masses / 2)[found]


def robust_location_scale(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return medians, and spreads like a normal's deviation that ignore codes and the outer 5%."""
    location, scale = np.transpose([_bulk(column, weights) for column in X.T])
    return location, scale


def sentinels_in(column: Array, weights: Array) -> Mask:
    """Return the values that stand far apart from all others, as codes like -9999 do."""
    rows = np.flatnonzero(~np.isnan(column))
    if not len(rows):
        return np.zeros(len(column), bool)
    if len(rows) > _ENOUGH:
        rows = rows[np.random.default_rng(0).integers(len(rows), size=_ENOUGH)]
    location, scale = _bulk(column[rows], weights[rows])
    farthest = max(np.nanmax(column) - location, location - np.nanmin(column))
    if farthest / scale <= _SENTINEL_DISTANCE:
        return np.zeros(len(column), bool)
    return _far_apart(np.nan_to_num((column - location) / scale))


def _bulk(column: Array, weights: Array) -> tuple[float, float]:
    """Return the location and scale of a column without its frequent codes.

    A rare code does not move the quantiles, but a frequent one does, and then no longer seems far
    out. So the outermost few values are set aside on trial, the largest such set first. They are
    codes if they all stand far apart in the location and scale of the others.
    """
    values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    masses = np.bincount(inverse, weights) / weights.sum()
    if masses.max() <= _FREQUENT / _MOST_CODES or len(values) == len(column):
        return _location_scale(values, masses)
    farthest = np.argsort(-np.abs(values - np.median(values)))
    # `_far_apart` asks whether values repeat, so those that do stand here twice.
    repeated = np.append(values, values[counts > 1])
    for count in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        codes, rest = farthest[:count], np.sort(farthest[count:])
        largest_share = 1 if count <= _FEW_CODES else 0.5
        if not (_FREQUENT < masses[codes].sum() < largest_share and masses[rest].any()):
            continue
        location, scale = _location_scale(values[rest], masses[rest])
        # A few values say little about their spread, so codes must lie farther out.
        nearest = np.abs(values[codes] - location).min() / scale
        clear = len(rest) > _MOST_CODES or nearest > _SENTINEL_DISTANCE
        if clear and _far_apart((repeated - location) / scale)[codes].all():
            return location, scale
    return _location_scale(values, masses)


def _location_scale(values: Array, masses: Array) -> tuple[float, float]:
    """Return the median and the spread of increasing, distinct values."""
    low, median, high = values[_reaching(masses / masses.sum(), np.array([0.05, 0.5, 0.95]))]
    if high > low or len(values) == 1:
        return median, float((high - low) / _NORMAL_RANGE or 1.0)
    # Nearly all events share one value. The nearer of the others are no codes.
    distances = np.abs(values[values != median] - median)
    return median, float(np.quantile(distances, 0.25, method="lower"))


def _reaching(masses: Array, levels: Array) -> Index:
    """Return the first position at which the cumulative mass exceeds each level."""
    # The offset keeps rounding from deciding a level that falls exactly between two values.
    return np.minimum(np.searchsorted(np.cumsum(masses), levels + 1e-10), len(masses) - 1)


def _far_apart(z: Array) -> Mask:
    """Return which values are sentinels, given their robust z-scores (n,)."""
    distances = np.abs(z)
    if distances.max() <= _SENTINEL_DISTANCE:
        return np.zeros(len(z), bool)
    found = distances >= _first_beyond_gap(distances)
    # Values that repeat exactly are no heavy tail, so a gap on their own side is enough.
    for side in (z, -z):
        beyond = side >= _first_beyond_gap(side)
        if len(np.unique(side[beyond])) < beyond.sum():
            found |= beyond
    return found


def _first_beyond_gap(distances: Array) -> float:
    """Return the least distance beyond the first wide gap, or infinity."""
    outer = np.concatenate([[1.0], np.sort(distances[distances > 1])])
    jumps = (outer[1:] > _SENTINEL_GAP * outer[:-1]) & (outer[-1] > _SENTINEL_DISTANCE)
    return float(outer[1:][jumps].min(initial=np.inf))


def systematic_draws(weights: Array, size: int, rng: np.random.Generator) -> Index:
    """Return `size` rows by systematic resampling: evenly spaced levels with one random offset.

    The rows come in order, each as often as its share of the weight asks, to within one.
    """
    levels = (rng.random() + np.arange(size)) * weights.sum() / max(size, 1)
    return np.searchsorted(np.cumsum(weights), levels).clip(max=len(weights) - 1)


def pick_components(weights: Array, levels: Array) -> Index:
    """Return the components at which each row's cumulative weight reaches the levels, (q, S)."""
    cumulative = weights.cumsum(1)
    targets = levels * cumulative[:, -1:]
    if targets.shape[1] == 1:
        return np.asarray((cumulative[:, :-1] < targets).sum(1, keepdims=True))
    found = [row.searchsorted(sought) for row, sought in zip(cumulative, targets, strict=True)]
    return np.minimum(found, weights.shape[1] - 1)


def totals(labels: Index, values: Array, count: int = 0) -> Array:
    """Return the sum of the rows (n, ...) with each label, for at least `count` labels."""
    columns = [np.bincount(labels, column, count) for column in values.reshape(len(values), -1).T]
    return np.transpose(columns).reshape(-1, *values.shape[1:]).astype(float)


def repeats_are_copies(table: Array) -> bool:
    """Return whether some column is so finely spread that no two rows could agree by chance."""
    distinct = table[distinct_rows(table)[0]]
    for column in distinct.T:
        gaps = np.diff(np.unique(column))
        if len(gaps) < max(0.5 * len(distinct), 10):  # many rows share their value in this column
            continue
        # The gaps between continuous draws are exponential, with a median 6.6 times their 10%
        # quantile. Between rounded values, most gaps are one step, and the ratio is near 1.
        if np.median(gaps) > 3 * np.quantile(gaps, 0.1):
            return True
    return False


def copy_labels(table: Array) -> Index:
    """Return a label for each row, (N,), which it shares only with its copies.

    Equal rows are copies if the table is continuous, as after resampling. Rows of counts or
    categories are equal by chance, and each gets a label of its own.
    """
    labels = distinct_rows(table)[1]
    counts = np.bincount(labels)
    if counts.max() == 1:
        return labels
    # A value that far more events take than any other, such as zero, is an atom.
    atoms = counts[labels] > _ATOM_RATIO * np.median(counts)
    by_chance = atoms | (not repeats_are_copies(table))
    unused_labels = len(counts) + np.arange(len(table))
    labels = np.where(by_chance, unused_labels, labels)
    return np.unique(labels, return_inverse=True)[1]


def without_copies(weights: Array, *tables: Array) -> tuple[Index, Array]:
    """Return the rows that are no copy of an earlier one, with their copies' weights added."""
    first, labels = distinct_rows(*tables)
    if len(first) == len(weights):
        return np.arange(len(weights)), weights
    # Rows that are equal in all the tables are merged if any one table shows them to be copies.
    by_table = [copy_labels(table) for table in tables]
    copied = np.any([np.bincount(each)[each] > 1 for each in by_table], axis=0)
    keys = np.where(copied, first[labels], np.arange(len(weights)))
    rows, labels = np.unique(keys, return_inverse=True)
    return rows, totals(labels, weights)


def unsigned(weights: Array) -> Array:
    """Return the sizes of weights that may be negative, scaled to the same sum."""
    sizes = np.abs(weights)
    return weights if weights.min() >= 0 else sizes * abs(weights.sum() / sizes.sum())


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Reshape a vector to broadcast along one axis."""
    return vector.reshape([-1 if i == axis else 1 for i in range(ndim)])
