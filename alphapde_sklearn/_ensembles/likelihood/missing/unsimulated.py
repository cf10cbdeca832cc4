"""Which gaps of an ensemble are not those that the analysis was calibrated for."""

import itertools
from typing import NamedTuple

import numpy as np

from ...._densities.kernels.gaps import patterns_of
from ...._shared.typing import Array, Index, Mask
from .rates import MOST_PATTERNS, MissingRates


class UnsimulatedGaps(NamedTuple):
    columns: Mask
    patterns: Mask  # (P, columns): which of those are observed
    counts: Index  # (P,): the events with each pattern
    problems: tuple[str, ...]


def unsimulated_gaps(census: MissingRates | None, X: Array) -> UnsimulatedGaps:
    """Return the gaps of some events that the simulation does not have as they do.

    Where it has them all, there is one pattern of no columns.
    """
    missing = np.isnan(X)
    unsimulated, problems = np.asarray(missing.any(0)), []
    if census is not None:
        unsimulated = census.unsimulated(X := np.where(census.never, np.nan, X))
        # A calibration for each pattern is exact, where flags cost some precision.
        if missing.all() or (census.few_patterns and not census.telling.any() and _few(X)):
            unsimulated = ~census.never
        rates, unlike = np.isnan(X).mean(0), unsimulated & census.telling
        problems = [_unlike(j, rates[j]) for j in np.flatnonzero(unlike & (rates < 1))]
        # The simulated events that have such a column are no fair sample of all.
        X = np.where(unlike & (rates > 0), np.nan, X)
    rows, patterns = zip(*patterns_of(X[:, unsimulated]), strict=True)
    counts = np.array([len(each) for each in rows])
    return UnsimulatedGaps(unsimulated, np.array(patterns), counts, tuple(problems))


def _unlike(column: np.integer, rate: float) -> str:
    found = f"Column {column} is missing in {rate:.0%} of the events, unlike in the simulation, "
    if rate:
        return found + (
            "where its gaps carry information. The column was left out, which costs precision. "
            "Simulate the gaps as the data have them."
        )
    return found + (
        "where its gaps carry information. The events were taken to be selected for having it, "
        "and the estimate is biased if they were not. Select the simulated events like the "
        "observed ones, or leave the column out."
    )


def _few(X: Array) -> bool:
    return next(itertools.islice(patterns_of(X), MOST_PATTERNS, None), None) is None
