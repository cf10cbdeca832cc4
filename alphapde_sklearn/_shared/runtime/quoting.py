"""Print a value with its error."""

import numpy as np

from ..typing import Array


def quote(value: float, error: float) -> str:
    """Return 'value +/- error', rounded to two digits of the error."""
    if not 0 < error < np.inf:
        return f"{value:g} +/- {error:g}"
    rounded_error = float(f"{error:.1e}")  # first, since 0.0996 rounds up to another power of ten
    last = int(np.floor(np.log10(rounded_error))) - 1  # the power of ten of the last digit shown
    if -8 <= last <= 6:  # beyond these, fixed notation is mostly zeros
        decimals = max(-last, 0)
        return " +/- ".join(f"{round(x, -last):.{decimals}f}" for x in (value, error))
    digits = int(np.clip(np.log10(max(abs(value), error)) - last, 1, 16))
    return f"{value:.{digits}e} +/- {error:.1e}"


def quote_range(low: float, high: float) -> str:
    """Return 'low to high', with enough digits to tell them apart."""
    size, width = max(abs(low), abs(high)), abs(high - low)
    # About four digits of the width, at least the six of `:g`, and at most all that a float has.
    digits = int(np.clip(np.log10(size / width) + 4, 6, 17)) if 0 < width < np.inf else 6
    return f"{low:.{digits}g} to {high:.{digits}g}"


def quote_ranges(names: tuple[str, ...], ends: Array) -> str:
    """Return 'name from low to high' for the ends (2, k) of some parameters."""
    return " and ".join(
        f"{n} from {quote_range(*pair)}" for n, pair in zip(names, ends.T, strict=True)
    )
