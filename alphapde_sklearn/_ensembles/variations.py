"""The further samples of an analysis: its backgrounds, and its systematic variations."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._shared.inputs.events import Events, check_weights
from .._shared.inputs.limits import MOST_MEASURED, MOST_SOURCES
from .._shared.inputs.pairing import check_order, index_of, judge_rows, lacks_weights, same_events
from .._shared.inputs.parameters import HasParameters, check_parameters
from .._shared.inputs.priors import BACKGROUND, Prior
from .._shared.runtime.storage import Stored
from .._shared.typing import Array
from .._shared.warnings import warn

# Takes the user's table of observables, and returns it checked, as the analysis sees it.
Reader = Callable[[Any], Array]
Backgrounds = dict[str, tuple[Array, Array]]  # observables, and weights that add up to one
_RESERVED = ("statistical", "simulation")
_FEWEST_EVENTS = 20


@dataclass(eq=False, repr=False)
class Variation(Stored):
    """The arguments of `EnsembleAnalysis.fit` that differ when one source moves by one deviation.

    Parameters
    ----------
    X : array-like, default=None
        Without ``y``, the same events row by row, shifted or simulated anew at their own y. With
        ``y``, another sample of any size. If the nominal signal has no ``y``, either is recognised.
    y : array-like, default=None
        The parameters of another sample; one value if it was simulated at only one.
    sample_weight : array-like, default=None
        The events' whole weights, not factors. Without them, the nominal events keep theirs, and
        those of another sample are one. With ``yields``, their total over the nominal one
        multiplies the yield, at each value of the parameters if its y is spread as the nominal one.
        Otherwise only their ratios matter.
    X_background, background_weight : array-like or dict of them, default=None
        Likewise. With named backgrounds, a dict of those that change. A background whose rows
        follow the nominal ones is taken for the same events, and keeps their weights.
    rate : dict, default=None
        With ``yields``, factors on some of them by name, on top of what the weights give.

    Examples
    --------
    >>> from alphapde_sklearn import Variation, datasets
    >>> X = datasets.load_top_flat().data
    >>> Variation(X=0.98 * X), Variation(X=1.02 * X)
    (Variation(X=...), Variation(X=...))
    """

    X: Any = None
    y: Any = None
    sample_weight: Any = None
    X_background: Any = None
    background_weight: Any = None
    rate: Mapping[str, float] | None = None

    def __repr__(self) -> str:
        return f"Variation({', '.join(f'{k}=...' for k, v in vars(self).items() if v is not None)})"


class Varied(NamedTuple):
    """A checked variation, with the backgrounds that it changes."""

    X: Array
    y: Array
    weights: Array
    paired: bool  # whether those are the nominal events, row by row
    backgrounds: dict[str, tuple[Array, Array, bool]]  # X, weights and paired
    changes_shape: bool = True


def check_backgrounds(
    X: Any,
    weights: Any,
    names: Sequence[str] | None,
    read: Reader,
    signed: bool,
    nominal: Backgrounds | None = None,
) -> Backgrounds:
    """Return the backgrounds, zero weights included; `names` is None for one without a name.

    A variation takes from the `nominal` ones whatever it leaves out.
    """
    found, nominal = {}, nominal or {}
    tables, factors = (
        _by_name(X, names, "X_background"),
        _by_name(weights, names, "background_weight"),
    )
    for name in [name for name in names or [BACKGROUND] if name in tables or name in factors]:
        label = "" if names is None else f"[{name!r}]"
        if name not in tables and name not in nominal:
            raise ValueError(f"background_weight{label} was given without X_background. Pass both.")
        try:
            checked = read(tables[name]) if name in tables else nominal[name][0]
        except ValueError as error:
            raise ValueError(f"X_background{label} must be like X. {error}") from error
        given, argument = factors.get(name), f"background_weight{label}"
        check_order(index_of(tables.get(name)), {argument: given})
        if given is None and name in nominal:
            if same_events(checked, nominal[name][0]):
                given = nominal[name][1]
            elif lacks_weights(checked, *nominal[name]):
                _warn_if_weighted(nominal[name][1], argument)
        shares = check_weights(given, len(checked), argument, signed)
        if np.count_nonzero(shares) < 2:
            raise ValueError(
                f"X_background{label} has one event of positive weight. Simulate more."
            )
        found[name] = checked, shares
    return found


def _warn_if_weighted(nominal: Array, argument: str) -> None:
    if np.ptp(nominal[nominal != 0]) > 0:
        warn(
            "The nominal events are weighted, but a variation that is another sample has no "
            f"{argument}, so the weighting counts as part of its effect. Pass its weights, or 1."
        )


def check_simulated(X: Any, names: Sequence[str] | None, needed: Collection[str], by: str) -> None:
    """Refuse a background that the option `by` expects without events, and warn of the reverse."""
    given = _by_name(X, names, "X_background")
    for name in set(needed) - set(given):
        raise ValueError(
            f"{by} is above zero, but there are no {name} events. Pass them as X_background."
        )
    if unused := [name for name in given if name not in needed]:
        warn(
            f"X_background{'' if names is None else unused} is not used, because its {by} is 0. "
            "Give the analysis some of it, or leave those events out."
        )


def _by_name(given: Any, names: Sequence[str] | None, argument: str) -> Mapping[str, Any]:
    if given is None or names is None:
        return {} if given is None else {BACKGROUND: given}
    if not isinstance(given, Mapping) or not set(given) <= set(names):
        found = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise ValueError(f"{argument} is {found}. Pass a dict with the names {list(names)}.")
    return {name: value for name, value in given.items() if value is not None}


def check_sources(systematics: Any, taken: Sequence[str]) -> dict[str, tuple[Variation, ...]]:
    """Return each source's (down, up), or its one mirrored variation. Other names are `taken`."""
    systematics = {} if systematics is None else systematics
    if not isinstance(systematics, Mapping):
        raise TypeError("systematics must be a dict from each source's name to its variations.")
    names = [*_RESERVED, *taken, *systematics]
    if (
        len(names) > MOST_SOURCES + MOST_MEASURED + len(_RESERVED)
        or len(systematics) > MOST_SOURCES
    ):
        raise ValueError(
            f"There are {len(systematics)} systematic sources, and with the backgrounds that is "
            f"above the limit of {MOST_SOURCES}. Leave out the smallest, or merge them."
        )
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise ValueError(
                f"The name {name!r} is no string, or is used twice among the parameters, "
                f"backgrounds, systematic sources and {_RESERVED}. Rename one."
            )
    sources = {}
    for name, given in systematics.items():
        sides = tuple(given) if isinstance(given, list | tuple) else (given,)
        if len(sides) not in (1, 2) or not all(isinstance(side, Variation) for side in sides):
            raise TypeError(
                f"systematics[{name!r}] must be a Variation, or a pair (down, up) of them."
            )
        sources[name] = sides
    return sources


def check_variation(
    name: str,
    variation: Variation,
    about: HasParameters,
    signal: tuple[Array, Array, Array],
    backgrounds: Backgrounds,
    names: Sequence[str] | None,
    read: Reader,
) -> Varied:
    """Return one variation of the nominal signal (X, y, weights) and backgrounds, with all rows."""
    try:
        varied, paired = _check_signal(variation, about, signal, read)
        given = variation.X_background, variation.background_weight
        others = check_backgrounds(*given, names, read, True, backgrounds)
        if unknown := set(others) - set(backgrounds):
            raise ValueError(f"The analysis has no {sorted(unknown)} to vary. Give it a fraction.")
    except (TypeError, ValueError) as error:
        raise type(error)(f"systematics[{name!r}]: {error}") from error
    others = {key: other for key, other in others.items() if _differ(other, backgrounds[key])}
    changes_shape = _differ(varied, signal) or bool(others)
    rows = np.flatnonzero(signal[2] if paired else varied[2])
    changed = {}
    for key, (X, weights) in others.items():
        nominal = backgrounds[key][1]
        same = same_events(X, backgrounds[key][0]) and not weights[nominal == 0].any()
        kept = np.flatnonzero(nominal if same else weights)
        changed[key] = X[kept], weights[kept], same
    X, y, weights = (array[rows] for array in varied)
    return Varied(X, y, weights, paired, changed, changes_shape)


def _check_signal(
    variation: Variation, about: HasParameters, nominal: tuple[Array, Array, Array], read: Reader
) -> tuple[tuple[Array, Array, Array], bool]:
    """Return the varied X, y and weights, and whether they pair with the nominal rows."""
    nominal_X, nominal_y, nominal_weights = nominal
    X = nominal_X if variation.X is None else read(variation.X)
    if nominal_y.shape[1]:
        y = _varied_parameters(variation, about, X, nominal_y)
        stands_alone = variation.X is not None and variation.y is not None
        same = variation.X is None or _are_nominal_events(X, y, nominal_X, nominal_y)
    elif variation.y is None:
        y = X[:, :0]
        same = same_events(X, nominal_X)
        stands_alone = not same
    else:
        raise ValueError("It has a y, and the nominal signal has none. Leave it out.")
    given = variation.sample_weight
    index = index_of(variation.X) if stands_alone else getattr(about, "row_labels", None)
    parts = {"X": variation.X, "y": variation.y, "sample_weight": given}
    check_order(index, {f"A variation's {key}": part for key, part in parts.items()})
    if given is None and (same or not stands_alone):
        given = nominal_weights
    elif given is None:
        _warn_if_weighted(nominal_weights, "sample_weight")
    simulated = nominal_y[nominal_weights != 0]
    inside = ((y >= simulated.min(0)) & (y <= simulated.max(0))).all(1)
    weights = check_weights(given, len(X), "sample_weight", True) * inside
    if np.count_nonzero(weights) < _FEWEST_EVENTS:
        raise ValueError(
            f"Fewer than {_FEWEST_EVENTS} of its events have weight and lie in the simulated range "
            "of the parameters. Check y's units, or simulate more."
        )
    paired = np.array_equal(y, nominal_y) and not weights[nominal_weights == 0].any()
    return (X, y, weights / weights.sum()), paired


def _varied_parameters(
    variation: Variation, about: HasParameters, X: Array, nominal_y: Array
) -> Array:
    """Return a variation's own y, or else the nominal one."""
    if variation.y is not None:
        return check_parameters(variation.y, about, len(X))
    if len(X) != len(nominal_y):
        raise ValueError(
            f"X has {len(X)} rows and the nominal sample {len(nominal_y)}. Pass the same events "
            "row by row, or pass y too if it is another sample."
        )
    return nominal_y


def _are_nominal_events(X: Array, y: Array, nominal_X: Array, nominal_y: Array) -> bool:
    """Return whether varied rows are the nominal events. Refuse shuffled ones at the nominal y."""
    if len(X) != len(nominal_X):
        return False
    same, shuffled = judge_rows(X, nominal_X, nominal_y)
    if shuffled and np.array_equal(y, nominal_y):
        raise ValueError(
            "The rows of X do not follow y as the nominal ones do, so they are in another order, "
            "or belong to other values. Put them in the nominal order, or pass their own y."
        )
    return same


def _differ(one: tuple[Array, ...], other: tuple[Array, ...]) -> bool:
    *tables, weights = zip(one, other, strict=True)
    if not all(a.shape == b.shape and np.array_equal(a, b, equal_nan=True) for a, b in tables):
        return True
    return not np.allclose(*weights, rtol=1e-10, atol=0)


class Simulation(NamedTuple):
    """Everything that an analysis learns from. No nominal event has zero weight."""

    events: Events
    backgrounds: Backgrounds
    fractions: dict[str, float | Prior]  # of those backgrounds
    sources: dict[str, list[Varied]]
