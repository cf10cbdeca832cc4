"""Units, kept as text so that a stored model needs no library for them."""

import re
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from ..typing import Array

NO_UNIT = ""  # of plain numbers, which are taken to be in whatever unit is wanted
DIMENSIONLESS = "1"  # of a quantity that is known to be a pure number
# The named units that quantities have come in. astropy parses only those of its default set.
_SEEN: dict[str, Any] = {}


def unit_of(values: Any) -> str:
    """Return the unit of a quantity or of a column's description."""
    for attribute in ("unit", "units"):
        unit = getattr(values, attribute, None)
        if unit is None:
            continue
        if hasattr(unit, "bases"):
            _SEEN.update({base.name: base for base in unit.bases})
        scale = getattr(unit, "scale", 1)
        if float(f"{scale:g}") != scale:  # astropy would print only six digits of it
            factors = map("{}**({})".format, unit.bases, unit.powers)
            return " ".join([repr(float(scale)), *factors])
        return unit.strip() if isinstance(unit, str) else str(unit) or DIMENSIONLESS
    # NumPy's masked arrays keep a quantity inside.
    return unit_of(values.data) if isinstance(values, np.ma.MaskedArray) else NO_UNIT


def in_units(values: Array, given: Any, wanted: Any, name: str) -> Array:
    """Return values in the wanted units. Both broadcast to them; plain numbers stay as they are."""
    given, wanted = np.broadcast_arrays(given, wanted)
    pairs = set(zip(given.ravel().tolist(), wanted.ravel().tolist(), strict=True))
    for old, new in sorted(pairs):
        if old in (new, NO_UNIT) or (old, new) == (DIMENSIONLESS, NO_UNIT):
            continue
        if new == NO_UNIT:
            raise ValueError(
                f"{name} is in {old}, but the training values had no unit to convert it to. Give "
                "units in both places, or in neither."
            )
        where = (given == old) & (wanted == new)
        values = np.where(where, _converted(values, old, new, name), values)
    return values


def _converted(values: Array, old: str, new: str, name: str) -> Array:
    goal = "plain numbers" if new == DIMENSIONLESS else new
    message = f"{name} is in {old}, which cannot be converted to {goal}. Pass it in {goal}."
    astropy = sys.modules.get("astropy.units")  # whoever holds its quantities has imported it
    if astropy is None:
        raise ValueError(message)
    try:
        with np.errstate(all="ignore"):  # other columns' values may be out of this unit's range
            return _parsed(old, astropy).to(_parsed(new, astropy), values)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error


def _parsed(text: str, astropy: Any) -> Any:
    """Return the unit that a text names, which may also be imperial, or the user's own."""
    with suppress(ValueError):
        return astropy.Unit(text)
    known = {**vars(astropy.imperial), **_SEEN}
    words = set(re.findall(r"[^\W\d]\w*", text)) & known.keys()
    with astropy.add_enabled_units([known[word] for word in words]):
        return astropy.Unit(text)
