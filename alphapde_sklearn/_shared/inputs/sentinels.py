"""Recognise training values that kernels cannot describe.

- A *sentinel* is any value that stands far apart from the rest of its column.
- A *code* is a sentinel that cannot come from a heavy tail either, such as -9999 for "missing".
- An *atom* is one value of an otherwise continuous parameter that many events share.

Observables are `tamed` if a rank scaling or a summary makes their extreme values harmless.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..statistics import extremes, sentinels_in
from ..typing import Array, Index, Mask
from ..warnings import OutlierWarning, is_muted, warn
from .events import Events
from .limits import MOST_FITTED

_FEWEST_EVENTS = 20  # with fewer, any value may stand apart by chance
_FEWEST_TOGETHER = 30  # events from which the covariance of two columns can be learnt
# An atom has over this share of the weight, and this many times the events of the values nearby.
_ATOM_SHARE, _ATOM_CONTRAST, _NEARBY = 0.1, 10, 3
_RARE_CODES = 3  # events; from more, a scaling or a summary learns what a code means
_TAIL_VALUES, _FEWEST_TAIL_VALUES = 40, 4  # that show how heavy a tail is
_NINES = 10.0 ** np.arange(2, 16) - 1  # 99, 999 and so on
_NINES_BEYOND = 2.0  # ranges of the other values; a real tail seldom leaps so far, onto just a 99
# Nines count as real if over this share of the events have them, in a column of so few other values
# that it may be a list of prices or sizes.
_RARE_NINES, _FEW_VALUES = 0.05, 20
_CODE_CHANCE = 1e-5  # below which a value is no draw from that tail
_LEAST_RANGE = np.sqrt(np.finfo(float).tiny)  # the square of anything smaller underflows


def _label(j: int | np.integer, names: Any) -> str:
    return f"{j}" if names is None else f"{j} ({names[j]!r})"


def _warn_about_extremes(name: str, values: Array, weights: Array, rows: Index, names: Any) -> bool:
    """Warn about values that stand far apart from all others, and return whether any do."""
    if len(values) < _FEWEST_EVENTS:
        return False
    by_column = [np.flatnonzero(sentinels_in(column, np.abs(weights))) for column in values.T]
    remedy = (
        "Drop or correct those events"
        if name == "y"
        else "Replace codes by NaN, or pass scaling='rank'"
    )
    for j, found in enumerate(by_column):
        if len(found):
            warn(
                f"{name} has {len(found)} extreme value(s) in column {_label(j, names)}; the first "
                f"is {values[found[0], j]:g} in row {rows[found[0]]}. Such outliers, often codes "
                f"for missing data, inflate the covariance and widen every kernel. {remedy}.",
                OutlierWarning,
            )
    return any(map(len, by_column))


def warn_about_atoms(events: Events) -> None:
    """Warn about a value of a parameter that is far more frequent than the values next to it."""
    for name, column in zip(events.names, events.y.T, strict=True):
        values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        if len(values) <= _FEWEST_EVENTS:  # on a coarse grid, every value is frequent
            continue
        shares = np.bincount(inverse, events.weights)
        for i in np.flatnonzero(shares > _ATOM_SHARE):
            nearby = np.append(counts[max(i - _NEARBY, 0) : i], counts[i + 1 : i + 1 + _NEARBY])
            if counts[i] > _ATOM_CONTRAST * nearby.max():
                warn(
                    f"{name} is exactly {values[i]:g} in {shares[i]:.0%} of the training events. "
                    "A density cannot hold such an atom, so intervals will cover too little. "
                    "Fit the other events, and tell the two kinds apart with a classifier.",
                    OutlierWarning,
                )


def _check_underflow(X: Array, names: Any) -> None:
    low, high = extremes(X)
    ranges = high - low
    for j in np.flatnonzero((ranges > 0) & (ranges < _LEAST_RANGE)):
        raise ValueError(
            f"Column {_label(j, names)} of X spans only {ranges[j]:.1g}, so its variance "
            "underflows. Multiply it by a large factor, or drop it."
        )


def _distant_nines(column: Array) -> Mask:
    """Return the runs of nines that lie well outside the range of all other values.

    Such a value is suspect by its digits, so it need not be as far out as a sentinel.
    """
    nines = np.isin(np.abs(column), _NINES)
    if not nines.any():
        return nines
    others = column[~nines & ~np.isnan(column)]
    if not len(others) or not np.ptp(others):
        return np.zeros(len(column), bool)
    # Among a few values, such as prices, a common 99 may well be one of them.
    if nines.mean() > _RARE_NINES and len(np.unique(others)) < _FEW_VALUES:
        return np.zeros(len(column), bool)
    beyond = np.abs(column - np.clip(column, others.min(), others.max()))
    return nines & (beyond > _NINES_BEYOND * np.ptp(others))


def _codes_in(column: Array, weights: Array) -> Index:
    """Return the rows whose values stand far apart, and cannot be the tail of the others."""
    column = np.ascontiguousarray(column)
    apart = sentinels_in(column, weights) | _distant_nines(column)
    if not apart.any():
        return np.zeros(0, np.intp)
    rest = column[~apart & ~np.isnan(column)]
    if not len(rest):
        return np.zeros(0, np.intp)
    found = np.zeros(len(column), bool)
    for sign in (1, -1):  # the upper tail, and then the lower one turned round
        beyond = apart & (sign * column > np.median(sign * rest))
        if beyond.any() and _are_codes(sign * column[beyond], sign * rest):
            found |= beyond
    return np.flatnonzero(found)


def _are_codes(outliers: Array, rest: Array) -> bool:
    """Return whether some values far above the rest of their column are codes, and not its tail."""
    values, counts = np.unique(outliers, return_counts=True)
    # Codes are runs of nines, or whole numbers that recur, as those of a tail never do.
    nines = np.isin(np.abs(values), _NINES)
    recurring = (counts > 1) & (values % 1 == 0)
    if (nines | recurring).any():
        return True
    # A code is typed, and has few digits. A value with all the digits of a draw needs more proof.
    is_round = any(value == float(f"{value:.8g}") for value in values)
    threshold = _CODE_CHANCE if is_round else _CODE_CHANCE**3
    return _tail_chance(values, rest) < threshold


def _tail_chance(values: Array, rest: Array) -> float:
    """Return the chance that the rest's upper tail leaves such a gap below m increasing values.

    Let x_i be the i-th largest value. Under a power law, the spacings i log(x_i / x_(i+1)) are
    independent and exponential with one mean (Renyi's representation). The gap is spacing m, so it
    exceeds g times the sum of the next k spacings with a chance of (1 + g)^-k.
    """
    low, high = np.quantile(rest, [0.25, 0.75])
    origin = 2 * low - high  # from where a bounded tail is a very light one
    k = min(_TAIL_VALUES, len(rest) // 3)
    tail = np.unique(rest[rest > origin] - origin)[-k - 1 :]
    if len(tail) <= _FEWEST_TAIL_VALUES:  # too few to tell, so take it to be as heavy as Cauchy's
        return float((np.ptp(rest) or 1.0) / (values[0] - origin))
    gap = len(values) * np.log((values[0] - origin) / tail[-1])
    spacings_sum = np.log(tail[1:] / tail[0]).sum() + len(values) * np.log(tail[-1] / tail[0])
    return float((1 + gap / spacings_sum) ** -(len(tail) - 1))


def has_codes(events: Events) -> bool:
    """Return whether `check_codes` would refuse some observable that is not tamed."""
    found = (len(_codes_in(column, events.weights)) > 0 for column in events.X.T)
    return len(events) >= _FEWEST_EVENTS and any(found)


def without_rare_codes(events: Events) -> Events:
    """Return the events less those with a code in X, if they are too few to learn from."""
    if len(events) < _FEWEST_EVENTS:
        return events
    by_column = [_codes_in(column, events.weights) for column in events.X.T]
    coded = np.unique(np.concatenate(by_column))
    if not 0 < len(coded) <= _RARE_CODES:
        return events
    return events.subset(np.setdiff1d(np.arange(len(events)), coded))


def check_codes(events: Events, tamed: bool, used: Index | None = None) -> None:
    """Refuse codes such as -9999 in the parameters, and in observables that are not `tamed`.

    One of them widens every kernel until it says nothing. A heavy tail is accepted. A caller
    that fits on some of the user's rows mutes `OutlierWarning`, and checks them all itself.
    """
    if is_muted(OutlierWarning):
        return
    columns = events.attributes.get("feature_names_in_")
    _check_underflow(events.X, columns)
    if len(events) < _FEWEST_EVENTS:
        return
    tables: list[tuple[str, Array, Any, str]]
    tables = [("y", events.y, events.names, "Drop or correct those events")]
    if not tamed:
        X = events.X  # of which the kernels may see only the `used` columns
        X = X if used is None else np.where(np.isin(np.arange(X.shape[1]), used), X, 0.0)
        tables.append(("X", X, columns, "Replace codes by NaN, or pass scaling='rank'"))
    for name, values, names, remedy in tables:
        for j, column in enumerate(values.T):
            if len(found := _codes_in(column, events.weights)):
                raise ValueError(
                    f"{name} has {len(found)} extreme value(s) in column {_label(j, names)}; the "
                    f"first is {column[found[0]]:g} in row {events.rows[found[0]]}. They look like "
                    f"codes for missing data, and would widen every kernel. {remedy}."
                )


def warn_about_sentinels(
    events: Events, tamed: bool, backgrounds: Sequence[tuple[Array, Array]] = ()
) -> None:
    """Warn about extreme parameters, and about extreme observables unless they are `tamed`."""
    coded = _warn_about_extremes("y", events.y, events.weights, events.rows, events.names)
    columns = events.attributes.get("feature_names_in_")
    _check_underflow(events.X, columns)
    if not tamed:
        _warn_about_extremes("X", events.X, events.weights, events.rows, columns)
        for X, weights in backgrounds:
            kept = np.flatnonzero(weights)
            _warn_about_extremes("X_background", X[kept], weights[kept], kept, columns)
    if not coded:  # a frequent code is an atom too
        warn_about_atoms(events)


def warn_about_unobserved(events: Events) -> None:
    """Warn about observables that no event has, and pairs of them that hardly any has."""
    names, observed = events.attributes.get("feature_names_in_"), ~np.isnan(events.X)
    if observed.all():
        return
    for j in np.flatnonzero(~observed.any(0)):
        warn(
            f"Column {_label(j, names)} of X is missing in every training event, so it is ignored "
            "in queries too. Drop it, or simulate it."
        )
    columns, together, too_few = seen_together(observed)
    if too_few.any():
        # Name the rarest column if it is too rare by itself, and else the rarest pair.
        alone = too_few.diagonal().any()
        pair = [-1] if alone else sorted(divmod(together.argmin(), len(columns)))
        labels = [f"column {_label(columns[i], names)}" for i in pair]
        warn(
            f"Only {together[pair[0], pair[-1]]:.0f} training events have {' and '.join(labels)} "
            f"of X, so {labels[-1]} is ignored in queries{'' if alone else ' that have both'}. "
            "Simulate more such events."
        )


def seen_together(observed: Mask) -> tuple[Index, Array, Mask]:
    """Count how often the columns that have missing values are observed in the same event.

    `observed` (N, d) marks the values that exist. The results are the c columns that some events
    have and others lack, the most often observed first; the number of events that have each pair
    of them, (c, c); and which of those numbers are too small to learn a covariance from.
    """
    counts = np.asfortranarray(observed).sum(0)
    columns = np.flatnonzero((counts > 0) & (counts < len(observed)))[:MOST_FITTED]
    columns = columns[np.argsort(-counts[columns], kind="stable")]
    seen = observed[:, columns].astype(np.float32)
    together = seen.T @ seen
    return columns, together, together < min(_FEWEST_TOGETHER, len(seen) / 10)
