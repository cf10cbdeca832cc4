"""Held-out events that say how a model will do on new ones."""

import numbers
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.model_selection import PredefinedSplit, check_cv

from ..._densities.kernels.gaps import patterns_of
from ..._densities.posterior.bounds.folding import Folding
from ..._shared.independence import held_out_together
from ..._shared.inputs.arguments import check_count, check_labels
from ..._shared.inputs.containers import unpack
from ..._shared.inputs.events import Events
from ..._shared.inputs.tables import for_pipeline
from ..._shared.statistics import SMOOTH_WIDTH
from ..._shared.typing import Array, Index
from ..._shared.warnings import warn
from ..fitting.ties import cell_widths
from ..options import Options
from .likelihoods import splits_by_value

Split = tuple[Index, Index]

# More held-out events than this would not change the choice, only the time that it takes.
_HELD_OUT = 4000
# Each pattern of missing values is a job of its own, so an integer cv holds out only the commonest:
# this many, or as many as it takes to have that many events.
_PATTERNS, _ENOUGH_EVENTS = 12, 300


class Splits(NamedTuple):
    """How events are held out. Labels are integers, one for each event."""

    pairs: list[Split]  # (training, held-out) positions among the events
    groups: Index | None  # the labels of the user's groups
    # The labels of what was dealt into folds at random, if anything was. Only then does one fold
    # say how the others will turn out.
    units: Index | None
    by_value: bool = False  # whether each holds out a whole value of a discrete parameter


def make_splits(
    cv: Any,
    events: Events,
    X: Any,
    y: Any,
    metadata: dict[str, Any],
    rng: np.random.Generator,
    has_prior: bool = False,
) -> Splits:
    """Return the splits that `cv` stands for. `metadata` is for its splitter."""
    groups, units = None, None
    X, y = for_pipeline(X), unpack(y, "y").values
    if metadata.get("groups") is not None:
        metadata = {**metadata, "groups": check_labels(metadata["groups"], len(y), "groups")}
        groups = np.unique(metadata["groups"][events.rows], return_inverse=True)[1]
    if isinstance(cv, numbers.Integral):
        n_folds = check_count(cv, "cv", 2)
        if has_prior and groups is None and (pairs := splits_by_value(events, n_folds, rng)):
            return Splits(pairs, None, None, by_value=True)
        units = held_out_together(events.X, events.y) if groups is None else groups
        pairs = list(_dealt(events.X, units, n_folds, rng))
    else:
        if not get_config()["enable_metadata_routing"]:  # as scikit-learn calls a splitter
            metadata = {"groups": None, **metadata}
        pairs = _on_rows(check_cv(cv).split(X, y, **metadata), events.rows, len(y))
        if any(len(np.intersect1d(*pair)) for pair in pairs):
            warn(
                "cv holds out events that it also trains on, which rewards ever narrower kernels. "
                "Pass splits whose two parts share no row."
            )
        # A splitter that ignores groups says so itself.
        ready_made = not hasattr(cv, "split")
        if (
            ready_made
            and groups is not None
            and any(np.isin(groups[a], groups[b]).any() for a, b in pairs)
        ):
            warn("The splits in cv ignore groups, and cut through some. Pass cv=5 or GroupKFold().")
    pairs = [(train, test) for train, test in pairs if len(train) > 1 and len(test)]
    if not pairs:
        raise ValueError(
            f"cv leaves no split with two training events and a held-out one (n_samples="
            f"{len(events)}). Simulate more events, or use AlphaPDERegressor."
        )
    return Splits(pairs, groups, units)


def _dealt(X: Array, units: Index, n_folds: int, rng: np.random.Generator) -> Iterator[Split]:
    """Deal the units into folds at random, and yield splits until enough events are held out."""
    folds = rng.permutation(units.max() + 1)[units] % n_folds
    held_out = 0
    for fold in np.unique(folds):
        if held_out < 0.95 * _HELD_OUT:
            test = rng.permutation(np.flatnonzero(folds == fold))[:_HELD_OUT]
            held_out += len(test)
            enough = _ENOUGH_EVENTS * len(test) / min(len(X), _HELD_OUT)
            test = test[_common_patterns(X[test], enough)]
            yield np.flatnonzero(folds != fold), np.sort(test)


def restrict_splits(model: Any, rows: Index, n_rows: int) -> None:
    """Renumber a model's ready-made splits of `n_rows` rows, for a fit on only some of them."""
    for name, cv in model.get_params().items():
        given = cv.split() if isinstance(cv, PredefinedSplit) else cv
        listed = isinstance(given, Iterable) and not isinstance(given, str)
        if name.rpartition("__")[2] == "cv" and listed:
            model.set_params(**{name: _on_rows(given, rows, n_rows)})


def held_out_parameters(events: Events, options: Options, rng: np.random.Generator) -> Array:
    """Return y, spread over the gaps wherever many events share a value.

    Scored at exactly the simulated values, ever narrower kernels would do ever better.
    """
    scales, bounds = options.scales, np.array([options.low, options.high])
    z, (low, high) = scales.straight(events.y), scales.straight_bounds(bounds)
    noise = SMOOTH_WIDTH * cell_widths(events.X, z) * rng.standard_normal(z.shape)
    return scales.natural(Folding(low, high).outer(scales.wrap(z + noise))).clip(*bounds)


def _common_patterns(X: Array, enough: float) -> Index:
    groups = sorted((rows for rows, _ in patterns_of(X)), key=len, reverse=True)
    needed = int(np.searchsorted(np.cumsum([len(rows) for rows in groups]), enough)) + 1
    return np.concatenate(groups[: max(needed, _PATTERNS)])


def _on_rows(splits: Iterable[Any], rows: Index, n_rows: int) -> list[Split]:
    """Return splits of `n_rows` rows as positions among some of those rows."""
    positions = np.full(n_rows, -1)
    positions[rows] = np.arange(len(rows))
    return [(_select(positions, train), _select(positions, test)) for train, test in splits]


def _select(positions: Index, part: Any) -> Index:
    """Return the positions that indices or a mask pick, less the events of zero weight."""
    chosen = unpack(part, "cv").values
    if chosen.shape == positions.shape and len(chosen) > 2 and np.isin(chosen, (0, 1)).all():
        chosen = chosen.astype(bool)  # a mask of zeros and ones
    try:
        found = positions[chosen] if chosen.size else positions[:0]
    except IndexError as error:
        raise ValueError(
            f"cv has a split that does not fit the {len(positions)} rows of X ({error}). Pass "
            "pairs of row numbers, or of boolean masks."
        ) from error
    return np.sort(found[found >= 0])
