"""How strongly each variation acts at a value of its source's nuisance."""

from collections.abc import Sequence

import numpy as np

from ..._shared.typing import Array, Index


def forms_of(sides: Array) -> Array:
    """Return each variation's part in its nuisance, and in that one's square, (2, S)."""
    return np.where(sides == 0, [[1.0], [0.0]], [sides / 2, np.full(len(sides), 0.5)])


def strengths_of(nuisances: Array, forms: Array) -> Array:
    """Return 1 where a nuisance is at a variation's side, and 0 at the nominal and other side."""
    square = np.where(np.abs(nuisances) < 1, nuisances**2, 2 * np.abs(nuisances) - 1)
    return forms[0] * nuisances + forms[1] * square


def sides_of(counts: Sequence[int]) -> tuple[Index, Array]:
    """Return the source and the side of each variation, from how many each source has."""
    sides = [side for count in counts for side in ((0.0,) if count == 1 else (-1.0, 1.0))]
    return np.repeat(np.arange(len(counts)), np.array(counts, np.intp)), np.array(sides)
