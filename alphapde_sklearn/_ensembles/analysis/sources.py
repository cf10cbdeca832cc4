"""Check the variations of an analysis or a study, and what they do to the yields."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._shared.inputs.arguments import as_numbers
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
    """Return each source's checked variations. If events are `counted`, a rate alone is one."""
    nominal = about, signal, backgrounds, names, read, counted
    return {
        name: [check_variation(name, variation, *nominal) for variation in sides]
        for name, sides in sources.items()
    }


def log_rates(
    sources: Mapping[str, Sequence[Variation]],
    varied: Mapping[str, Sequence[Varied]],
    nominal: Variation,
    samples: Sequence[str],
) -> Array:
    """Return the logarithm of each variation's total weight over the nominal one, (V, S)."""
    found = []
    for name, sides in sources.items():
        for variation, checked in zip(sides, varied[name], strict=True):
            rates = [_rate(name, s, _given(variation, s), _given(nominal, s)) for s in samples]
            if not checked.changes_shape and np.allclose(rates, 1, rtol=1e-10, atol=0):
                raise ValueError(
                    f"systematics[{name!r}] has a variation that changes nothing. Pass the varied "
                    "events or weights; for a one-sided source, only that side."
                )
            found.append(np.log(rates))
    return np.reshape(found, (-1, len(samples)))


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
