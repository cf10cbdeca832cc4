"""Check the variations of an analysis or a study, and what they do to the yields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._shared.inputs.arguments import as_numbers, check_count, check_number
from ..._shared.inputs.containers import unpack
from ..._shared.typing import Array
from ..._shared.warnings import warn
from ..likelihood.counting.yields import SIGNAL
from ..variations import (
    Backgrounds,
    Reader,
    Variation,
    Varied,
    check_variation,
)

# A rate beyond this factor is more often a slip of normalisation than a source.
_SUSPECT_RATE = 1.9


def n_rows(table: Any) -> int:
    """Return the number of events in any container."""
    return (*np.shape(unpack(table, "X").values), 1)[0]


def count_of(X: Any) -> int | None:
    """Return the number of events in a channel that only counts, or None if X is a table of them.

    Files hold a count as a float, or as a list or column of length one.
    """
    values = unpack(X, "X").values
    if np.ndim(values) > 1 and np.size(values) == 1 and as_numbers(values, "X").item() > 1:
        raise ValueError(
            "X is a table of one value, which could be one event or their number. This channel "
            "only counts, so pass the number of events itself."
        )
    if np.ndim(values) > 1 or not np.size(values):
        return None
    if np.size(values) > 1:
        raise ValueError(
            f"X has {np.size(values)} values, and this channel only counts. Pass the number of "
            "events, as one number."
        )
    (count,) = np.ravel(values).tolist()
    whole = isinstance(count, float) and count.is_integer()
    return check_count(int(count) if whole else count, "The number of events", 0)


def background_names(analysis: Any, counted: bool) -> list[str] | None:
    """Return those in its options, unused ones too; None for one background without a name."""
    named = analysis.yields if counted else analysis.background_fraction
    if not isinstance(named, Mapping):
        return None
    return [name for name in named if not (counted and name == SIGNAL)]


def check_variations(
    sources: Mapping[str, Sequence[Variation]],
    about: Any,
    signal: tuple[Array, Array, Array],
    backgrounds: Backgrounds,
    names: Sequence[str] | None,
    read: Reader,
    counted: bool,
) -> dict[str, list[Varied]]:
    """Return each source's checked variations. They may have a rate if events are `counted`."""
    for name, sides in sources.items():
        for variation in sides:
            _check_rate(name, variation.rate, [SIGNAL, *(names or ())] if counted else None)
    nominal = about, signal, backgrounds, names, read
    return {
        name: [check_variation(name, variation, *nominal) for variation in sides]
        for name, sides in sources.items()
    }


def _check_rate(source: str, rate: Any, samples: Sequence[str] | None) -> None:
    """Refuse a `rate` unless it has positive factors on some `samples`, which need yields."""
    if rate is None:
        return
    if samples is None:
        raise ValueError(
            f"systematics[{source!r}] has a rate, which multiplies a yield. Give the analysis "
            "yields, or put a prior on background_fraction."
        )
    if not isinstance(rate, Mapping) or not set(rate) <= set(samples):
        raise ValueError(
            f"systematics[{source!r}] has the rate {rate!r}. Pass a dict of factors, with no names "
            f"but those of the yields, {list(samples)}."
        )
    for sample, factor in rate.items():
        check_number(factor, f"rate[{sample!r}] of systematics[{source!r}]", 0, np.inf)


def log_rates(
    sources: Mapping[str, Sequence[Variation]], nominal: Variation, samples: Sequence[str]
) -> Array:
    """Return the logarithm of each variation's factor on each yield, (V, S).

    That is its total weight over the nominal one, times its `rate`.
    """
    factors = [
        _rate(name, sample, _given(variation, sample), _given(nominal, sample))
        * (variation.rate or {}).get(sample, 1.0)
        for name, sides in sources.items()
        for variation in sides
        for sample in samples
    ]
    return np.log(np.array(factors, float)).reshape(-1, len(samples))


def warn_about_idle_sources(varied: Mapping[str, Sequence[Varied]], rates: Array | None) -> None:
    """Warn of sources that change no shape, and none of the log `rates` (V, S) if there are any."""
    names = [name for name, sides in varied.items() for _ in sides]
    acts = np.array([side.changes_shape for sides in varied.values() for side in sides], bool)
    if rates is not None:
        acts |= (np.abs(rates) > 1e-10).any(1)
    acting = {name for name, own in zip(names, acts, strict=True) if own}
    if idle := [name for name in varied if name not in acting]:
        warn(
            f"systematics{idle} changes nothing in this analysis"
            + ", or only the sum of the weights" * (rates is None)
            + ", so it has no effect here. If it should, pass the varied events or weights."
        )


def _given(arguments: Variation, sample: str) -> tuple[Any, Any]:
    """Return the events and the weights that some arguments of `fit` hold for one sample."""
    if sample == SIGNAL:
        return arguments.X, arguments.sample_weight
    tables, weights = arguments.X_background or {}, arguments.background_weight or {}
    return tables.get(sample), weights.get(sample)


def _rate(source: str, sample: str, varied: tuple[Any, Any], nominal: tuple[Any, Any]) -> float:
    (X, weights), size = varied, n_rows(nominal[0])
    count = size if X is None else n_rows(X)
    if weights is None and count == size:
        return 1.0
    if weights is None and nominal[1] is not None:
        raise ValueError(
            f"systematics[{source!r}] has other {sample} events without weights, and the nominal "
            "ones are weighted. Pass its weights, whose total sets its yield."
        )
    rate = _total(weights, count) / _total(nominal[1], size)
    if not 1 / _SUSPECT_RATE < rate < _SUSPECT_RATE:
        warn(
            f"systematics[{source!r}] multiplies the yield of the {sample} by {rate:.3g}, its "
            "total weight over the nominal one. If that is not meant, scale its weights."
        )
    return rate


def _total(weights: Any, count: int) -> float:
    values = as_numbers(1 if weights is None else weights, "The weights", relative=True)
    return float(np.broadcast_to(values, count).sum())
