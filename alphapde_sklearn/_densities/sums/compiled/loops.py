"""The compiled twins. Each has the name, the arguments and the meaning of a numpy function.

Those are in `sums/products.py`, `nested.py` and `windows.py`, and in `posterior/curves.py` and
`mixtures/`. Grids are sorted, and a NaN asks the caller to work that value out otherwise.

Nothing checks an index here, so `load` and `store` are only for arrays that were padded for them.
Unsigned indices spare numba its test for negative ones.
"""

import inspect
import sys
import zlib
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from numba.extending import register_jitable
from scipy.special import erfcx

from ...._shared.typing import Array, Index
from ..tiles import LIGHT, TRUSTED
from .lanes import (
    WIDTH,
    bits_above,
    clipped_exp2,
    double,
    exp,
    larger,
    largest,
    load,
    load_until,
    lowest_bit,
    single,
    store,
    total,
)

Vector = Annotated[Array, numba.types.Array(numba.float64, 1, "C", readonly=True)]
Matrix = Annotated[Array, numba.types.Array(numba.float64, 2, "C", readonly=True)]
Stack = Annotated[Array, numba.types.Array(numba.float64, 3, "C", readonly=True)]
Stacks = Annotated[Array, numba.types.Array(numba.float64, 4, "C", readonly=True)]
RoughStack = Annotated[Array, numba.types.Array(numba.float32, 3, "C", readonly=True)]
RoughStacks = Annotated[Array, numba.types.Array(numba.float32, 4, "C", readonly=True)]
Rows = Annotated[Index, numba.types.Array(numba.intp, 1, "C", readonly=True)]

# The normal tail is exp(-z^2 / 2) t P(2 t - 1) for t = _KNEE / (_KNEE + z), where P is smooth from
# z = 0 to infinity. This degree leaves a relative error of 1e-13.
_KNEE, _DEGREE = 5.0, 18
_TAIL = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(
        lambda s: erfcx(_KNEE * (1 - s) / (1 + s) / np.sqrt(2)) / (1 + s), _DEGREE
    )
)
_RUN = 16  # terms that are added in float32
_VISITS_PER_CUT = 4  # after the nearest few chunks, the sums grow too slowly to repay a log at each

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_helper = register_jitable(forceinline=True, **_OPTIONS)


def build(name: str) -> Any:
    """Return a loop, compiled for the types in its annotations or loaded from numba's cache.

    Under numba's own switch, ``NUMBA_DISABLE_JIT``, there is none: Python cannot run lanes.
    """
    if numba.config.DISABLE_JIT:
        return None
    loop = globals()[name]
    hints = get_type_hints(loop, include_extras=True)
    del hints["return"]
    kinds = [
        numba.typeof(h(0)) if h in (int, float, bool) else h.__metadata__[0] for h in hints.values()
    ]
    try:
        # numba renews its cache when this file changes, but not when what it imports does.
        imported = inspect.getsource(sys.modules[larger.__module__]) + repr((LIGHT, TRUSTED))
        loop.__qualname__ = f"{name}_{zlib.crc32(imported.encode()):x}"
        return _cached(loop, tuple(kinds))
    except Exception:  # there is nowhere to write a cache
        return numba.njit([tuple(kinds)], nogil=True, **_OPTIONS)(loop)


def _cached(loop: Any, signature: tuple) -> Any:
    """Return a loop from numba's cache, which is written anew if it cannot be read."""
    dispatcher = numba.njit(cache=True, nogil=True, **_OPTIONS)(loop)
    try:
        dispatcher.compile(signature)
    except Exception:  # unpickling a damaged file fails in many ways
        dispatcher.recompile()  # which empties the index
        dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher


@_helper
def _padded(size: int) -> int:
    return size + -size % WIDTH


def leaf_sums(features: Matrix, coefficients: Stack, chosen: Rows) -> Array:
    """Lanes run over rows. Two terms share each load; more would not fit AVX2's registers."""
    (n_rows, n_features), size = features.shape, coefficients.shape[1]
    constant, shift = n_features - 2, n_features - 1
    groups = np.zeros((_padded(n_rows) // WIDTH, n_features, WIDTH))
    for row in range(n_rows):
        for f in range(n_features):
            groups[row // WIDTH, f, row % WIDTH] = features[row, f]
    sums = np.zeros(_padded(n_rows))
    for leaf in chosen:
        c = coefficients[leaf]
        for group in range(len(groups)):
            start, found = group * n_features * WIDTH, double(0.0)
            for i in range(size // 2):  # `ProductSum` pads its leaves to an even size
                level = load(groups, start + shift * WIDTH)
                first, second = level + c[2 * i, constant], level + c[2 * i + 1, constant]
                for f in range(constant):
                    x = load(groups, start + f * WIDTH)
                    first, second = first + x * c[2 * i, f], second + x * c[2 * i + 1, f]
                found += double(exp(single(first)) + exp(single(second)))
            store(sums, group * WIDTH, load(sums, group * WIDTH) + found)
    return sums[:n_rows]


def nested_sums(
    points: Matrix,
    terms: Stacks,
    boxes: Stack,
    rough_terms: RoughStacks,
    rough_boxes: RoughStack,
    order: Rows,
    n_leading: int,
    tolerance: float,
    rough: bool,
) -> Array:
    """Lanes run over the groups of a chunk to bound them, and then over each half of a group."""
    d = points.shape[1]
    if not rough:
        return _nested_sums(points, terms, boxes, order, tolerance, n_leading, d)
    arguments = points.astype(np.float32), rough_terms, rough_boxes, order, tolerance
    # Each call is inlined, so these constants unroll the loops over the axes, which saves a tenth
    # of the time. They are the usual cases: one parameter, and too many observables for a lattice.
    if (n_leading, d) == (4, 5):
        return _nested_sums(*arguments, 4, 5)
    if (n_leading, d) == (5, 6):
        return _nested_sums(*arguments, 5, 6)
    if (n_leading, d) == (6, 7):
        return _nested_sums(*arguments, 6, 7)
    if (n_leading, d) == (7, 8):
        return _nested_sums(*arguments, 7, 8)
    if (n_leading, d) == (8, 9):
        return _nested_sums(*arguments, 8, 9)
    return _nested_sums(*arguments, n_leading, d)


@_helper
def _nested_sums(
    points: Array,
    terms: Array,
    boxes: Array,
    order: Index,
    tolerance: float,
    n_leading: int,
    d: int,
) -> Array:
    """Take three steps for each chunk and row: bounds, exponents, and their exponentials.

    Each step passes on the groups that still matter, as the bits of an integer. Short loops of
    their own let the processor overlap many groups, which one long chain of operations does not.
    """
    (n_chunks, n_groups), size = terms.shape[:2], 2 * WIDTH
    sums = np.zeros((len(points), 2, WIDTH))  # the lanes are added up only at the end
    leading, whole = np.empty((2, n_groups * size), points.dtype)
    # A group is skipped if each of its terms is below this share of the sums so far. Those only
    # grow, so all that is skipped stays below the tolerance.
    share = tolerance / (n_chunks * n_groups * size)
    cuts = np.empty((len(points), 2), points.dtype)
    for visit, chunk in enumerate(order):
        table, box = terms[chunk], boxes[chunk]
        if visit < _VISITS_PER_CUT or visit % _VISITS_PER_CUT == 0:
            for row in range(len(points)):
                for j in range(2):
                    so_far = total(load(sums, (2 * row + j) * WIDTH))
                    cuts[row, j] = np.log2((so_far + TRUSTED) * share)
        for row in range(len(points)):
            z, leading_cut, whole_cut = points[row], cuts[row, 0], cuts[row, 1]
            near = _groups_in_reach(box, z, n_leading, d, leading_cut, whole_cut)
            leading_groups = whole_groups = 0
            while near:
                group = lowest_bit(near)
                near &= near - 1
                origin = group * (d + 1) * size
                heights = origin + d * size
                halves = load(table, heights), load(table, heights + WIDTH)
                halves = _less_squares(halves, table, origin, z, 0, n_leading)
                leading_groups |= _set_aside(halves, leading, group, leading_cut)
                halves = _less_squares(halves, table, origin, z, n_leading, d)
                whole_groups |= _set_aside(halves, whole, group, whole_cut)
            _add_exponentials(sums, 2 * row * WIDTH, leading, leading_groups)
            _add_exponentials(sums, (2 * row + 1) * WIDTH, whole, whole_groups)
    return sums.sum(2)


@_helper
def _groups_in_reach(
    box: Array, z: Array, n_leading: int, d: int, leading_cut: float, whole_cut: float
) -> int:
    """Return a bit for each group whose highest possible exponent lies above either of the cuts."""
    n_groups, near = box.shape[1], 0
    for first in range(0, n_groups, WIDTH):
        bound = leading_bound = load(box, 2 * d * n_groups + first)
        for j in range(d):
            low, high = load(box, j * n_groups + first), load(box, (d + j) * n_groups + first)
            at = z[np.uintp(j)]
            gap = larger(larger(low, at) - at, at - high)
            bound = bound - gap * gap
            if j + 1 == n_leading:
                leading_bound = bound
        near |= (bits_above(leading_bound, leading_cut) | bits_above(bound, whole_cut)) << first
    return near


@_helper
def _less_squares(halves: Any, table: Array, origin: int, z: Array, start: int, stop: int) -> Any:
    """Return the exponents of a group's two halves, less the squared gaps to z on some axes.

    The group's centres begin at `origin` in the flat table.
    """
    first, second = halves
    for axis in range(np.uintp(start), np.uintp(stop)):
        place = origin + np.intp(axis) * 2 * WIDTH
        first_gap, second_gap = load(table, place) - z[axis], load(table, place + WIDTH) - z[axis]
        first, second = first - first_gap * first_gap, second - second_gap * second_gap
    return first, second


@_helper
def _set_aside(halves: Any, exponents: Array, group: int, cut: float) -> int:
    """Write a group's exponents to their place. Return its bit, or 0 if all are below the cut."""
    store(exponents, group * 2 * WIDTH, halves[0])
    store(exponents, group * 2 * WIDTH + WIDTH, halves[1])
    return (bits_above(larger(halves[0], halves[1]), cut) != 0) << group


@_helper
def _add_exponentials(sums: Array, start: int, exponents: Array, groups: int) -> None:
    """Add the terms of the groups whose bits are set to the lanes of `sums` at `start`."""
    if not groups:
        return
    first = second = load(exponents, 0) < -np.inf  # zeros, in the precision of the exponents
    while groups:
        place = lowest_bit(groups) * 2 * WIDTH
        groups &= groups - 1
        first += clipped_exp2(load(exponents, place))
        second += clipped_exp2(load(exponents, place + WIDTH))
    store(sums, start, load(sums, start) + double(first + second))


@_helper
def _largest_of(values: Array, start: int, stop: int) -> float:
    """Return the largest of `values.ravel()[start:stop]`."""
    lanes = double(-np.inf)
    for i in range(start, stop, WIDTH):
        lanes = larger(lanes, load_until(values, i, stop, -np.inf))
    return largest(lanes)


def window_sums(
    rows: Rows,
    heights: Vector,
    means: Vector,
    sharpness: Vector,
    floor: float,
    grid: Vector,
    n_rows: int,
    rough: bool,
) -> Array:
    """Lanes run over a segment of the grid. Lists grow by writing each entry and counting some."""
    result, room = np.zeros((n_rows, len(grid))), np.empty(WIDTH)
    low, high, near = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), np.uintp)
    for i in range(len(rows)):
        reach = np.sqrt(max(heights[i] - floor, 0.0)) / sharpness[i]
        low[i], high[i] = means[i] - reach, means[i] + reach
    begin = end = 0
    for row in range(n_rows):
        begin, lowest, highest = end, np.inf, -np.inf
        while end < len(rows) and rows[end] == row:
            lowest, highest, end = min(lowest, low[end]), max(highest, high[end]), end + 1
        for start in range(0, len(grid), WIDTH):
            size = min(WIDTH, len(grid) - start)
            first, last, count = grid[start], grid[start + size - 1], 0
            if last < lowest or first > highest:
                continue
            for i in range(np.uintp(begin), np.uintp(end)):
                near[np.uintp(count)] = i
                count += (low[i] <= last) & (high[i] >= first)
            points, sums = load_until(grid, start, len(grid), last), double(0.0)
            for n in range(count):
                i = near[n]
                z = (points - means[i]) * sharpness[i]
                exponents = heights[i] - z * z
                sums += double(exp(single(exponents))) if rough else exp(exponents)
            store(room, 0, sums)
            for j in range(size):
                result[row, start + j] = room[j]
    return result


def log_sums(heights: Matrix, means: Matrix, sharpness: Vector, grid: Vector, rtol: float) -> Array:
    """Lanes run over terms to bound them in a segment, and then over its points to add them."""
    (q, m), room = heights.shape, np.empty(WIDTH)
    result, bounds, chosen = np.empty((q, len(grid))), np.empty(_padded(m)), np.empty(m, np.uintp)
    for row in range(q):
        height, mean = heights[row], means[row]
        for start in range(0, len(grid), WIDTH):
            size = min(WIDTH, len(grid) - start)
            first, last = grid[start], grid[start + size - 1]
            lowest = highest = double(-np.inf)
            for i in range(0, m, WIDTH):
                top, centre = load_until(height, i, m, -np.inf), load_until(mean, i, m, 0.0)
                gap, scale = larger(first - centre, centre - last), load_until(sharpness, i, m, 0.0)
                near, far = larger(gap, 0.0) * scale, (gap + (last - first)) * scale
                store(bounds, i, top - near * near)
                lowest, highest = larger(lowest, top - far * far), larger(highest, load(bounds, i))
            least, level, count = largest(lowest) + np.log(rtol / 2 / m), largest(highest), 0
            for i in range(m):
                chosen[np.uintp(count)] = i
                count += bounds[i] >= least
            points, sums = load_until(grid, start, len(grid), last), double(0.0)
            for n in range(count):
                i = chosen[n]
                z = (points - mean[i]) * sharpness[i]
                sums += exp(height[i] - level - z * z)
            store(room, 0, sums)
            for j in range(size):
                in_range = TRUSTED < room[j] < np.inf
                result[row, start + j] = np.log(room[j]) + level if in_range else np.nan
    return result


def notable_terms(
    log_weights: Matrix, peaks: Vector, tolerance: float, by_height: bool
) -> tuple[Index, Index, Array, Array]:
    """Lanes run over the terms of a row that pass the first cut."""
    q, m = log_weights.shape
    rows, columns, weights = np.empty(q * m, np.intp), np.empty(q * m, np.intp), np.empty(q * m)
    shares, sizes, found = np.empty(_padded(m)), np.empty(_padded(m)), np.empty(m, np.intp)
    units, n_kept, lowest = np.ones(q), 0, np.inf
    for peak in peaks:
        lowest = min(lowest, peak)
    least = np.log(tolerance / 2 / m * lowest / _largest_of(peaks, 0, m))
    for row in range(q):
        top, count = _largest_of(log_weights, row * m, row * m + m), 0
        for i in range(m):
            shares[count], found[count] = log_weights[row, i] - top, i
            count += log_weights[row, i] - top >= least
        for i in range(count, _padded(count)):
            shares[i], sizes[i] = -np.inf, 0.0
        sums = double(0.0)
        for i in range(0, count, WIDTH):
            store(shares, i, exp(load(shares, i)))
            sums += load(shares, i)
        scale = 1 / total(sums)
        for i in range(count):
            sizes[i] = shares[i] * scale * peaks[found[i]]
        if by_height:
            # A row that overflowed has no terms, and a unit of minus infinity would never be met.
            units[row] = max(_largest_of(sizes, 0, count), 0.0)
        cut = units[row] * tolerance / 2 / LIGHT
        while True:
            sums = double(0.0)
            for i in range(0, count, WIDTH):
                sums += load(sizes, i) * (load(sizes, i) < cut)
            if not total(sums) > units[row] * tolerance / 2:
                break
            cut /= 4
        for i in range(count):
            rows[n_kept], columns[n_kept], weights[n_kept] = row, found[i], shares[i] * scale
            n_kept += sizes[i] >= cut
    # Views would keep the room for all q * m terms alive, while the caller gathers many results.
    return rows[:n_kept].copy(), columns[:n_kept].copy(), weights[:n_kept].copy(), units


def parabola_sums(coefficients: Stack, rows: Rows, t: Vector) -> Array:
    """Lanes run over the points of one row."""
    m, start = coefficients.shape[2], 0
    sums = np.empty(len(t) + WIDTH)
    while start < len(t):
        row, count = rows[start], 0
        while count < WIDTH and start + count < len(t) and rows[start + count] == row:
            count += 1
        points, found = load_until(t, start, start + count, t[start]), double(0.0)
        for first in range(0, m, _RUN):
            run = single(double(0.0))
            for i in range(first, min(first + _RUN, m)):
                slope = points * coefficients[row, 2, i] + coefficients[row, 1, i]
                run += exp(single(points * slope + coefficients[row, 0, i]))
            found += double(run)
        store(sums, start, found)
        start += count
    return sums[: len(t)]


def score_sums(
    log_heights: Matrix, means: Matrix, scales: Matrix, rows: Rows, points: Vector
) -> Array:
    """Lanes run over components: first for the largest exponent, then for the sums."""
    m, result = log_heights.shape[1], np.empty((4, len(rows)))
    exponents, scores, precisions = np.empty(_padded(m)), np.empty(_padded(m)), np.empty(_padded(m))
    for n, row in enumerate(rows):
        height, mean, row_scales = (
            log_heights[row],
            means[row % len(means)],
            scales[row % len(scales)],
        )
        top = double(-np.inf)
        for i in range(0, m, WIDTH):
            scale = load_until(row_scales, i, m, 0.0)
            z = (load_until(mean, i, m, 0.0) - points[n]) * scale
            store(exponents, i, load_until(height, i, m, -np.inf) - 0.5 * z * z)
            store(scores, i, z * scale)
            store(precisions, i, scale * scale)
            top = larger(top, load(exponents, i))
        peak = largest(top)
        mass = first = second = metric = double(0.0)
        for i in range(0, m, WIDTH):
            share, score = exp(load(exponents, i) - peak), load(scores, i)
            mass, metric = mass + share, metric + share * load(precisions, i)
            first, second = first + share * score, second + share * score * score
        whole = total(mass)
        result[0, n], result[1, n] = peak + np.log(whole), total(first) / whole
        result[2, n], result[3, n] = total(second) / whole, total(metric) / whole
    return result


def normal_sums(
    weights: Matrix, means: Matrix, scales: Matrix, rows: Rows, points: Vector
) -> Array:
    """Lanes run over components, whose CDF and density share one exp."""
    m, result = weights.shape[1], np.empty((2, len(rows)))
    for n, row in enumerate(rows):
        shares, mean, row_scales = weights[row], means[row], scales[row % len(scales)]
        cdf = density = double(0.0)
        for i in range(0, m, WIDTH):
            weight, scale = load_until(shares, i, m, 0.0), load_until(row_scales, i, m, 1.0)
            z = (points[n] - load_until(mean, i, m, 0.0)) * scale
            bell, t = exp(-0.5 * z * z), _KNEE / (_KNEE + larger(z, 0.0 - z))
            s, ratio = 2.0 * t - 1.0, double(0.0)
            for power in range(_DEGREE + 1):
                ratio = ratio * s + _TAIL[_DEGREE - power]
            above = double(0.0) < z
            cdf += weight * (above + (1.0 - 2.0 * above) * bell * t * ratio)
            density += weight * scale * bell
        result[0, n], result[1, n] = total(cdf), total(density)
    return result


def level_heights(
    lows: Matrix,
    highs: Matrix,
    widths: Matrix,
    masses: Vector,
    low: Vector,
    high: Vector,
    rtol: float,
) -> Array:
    """One row at a time, with a shrinking list of the segments that may be crossed."""
    result, unclear = np.empty(len(low)), np.empty(widths.shape[1], np.intp)
    for row in range(len(low)):
        below, above, lacking, count = low[row], high[row], masses[row], len(unclear)
        for i in range(count):
            unclear[i] = i
        while above > below * (1 + rtol):
            middle, mass, kept = max(np.sqrt(below) * np.sqrt(above), above / 8), 0.0, 0
            for i in unclear[:count]:
                a, b, width = lows[row, i], highs[row, i], widths[row, i]
                if a > above:
                    lacking -= width * (a + b) / 2
                elif b >= below and width > 0:
                    unclear[kept], kept, cut = i, kept + 1, min(max(middle, a), b)
                    share = (b - cut) / (b - a) if b > a else 1.0 * (a > middle)
                    mass += share * width * (b + cut) / 2
            below, above = (middle, above) if mass >= lacking else (below, middle)
            count = kept
        result[row] = below
    return result
