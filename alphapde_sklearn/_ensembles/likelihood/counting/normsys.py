"""Any smooth function of a nuisance t as a sum of HistFactory's normsys factors.

HistFactory has no modifier for a general prior, nor for events that move. But a normsys is an
exponential in t on each side, and copies of a sample with different ones can follow any curve.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...._shared.typing import Array
from ...templates.responses import Rates

_LOG_RATES = np.geomspace(0.05, 2.5, 12)  # of a normsys, from nearly straight to a sharp bend
_MOST_TERMS = 20  # each is a sample of the workspace, and slows pyhf down
# Of a singular value. Terms that cancel further would drown pyhf's finite differences in rounding.
_SMALLEST = 1e-6


class NormsysSum(NamedTuple):
    """goal(t) = sum_i given_i(t) a_i + sum_k normsys_k(t) b_k, with a_i and b_k each (C,)."""

    of_given: Array  # (I, C)
    log_rates: Array  # (K, 2): down and up
    sizes: Array  # (K, C)
    error: float  # the largest over t, in units of what was allowed

    @classmethod
    def fit(cls, t: Array, goal: Array, allowed: Array, given: Array) -> "NormsysSum":
        """Follow a goal (T, C) at some t, to within a length `allowed` at each.

        The `given` functions (T, I) cost nothing. Factors are then added one by one, each time the
        one that leaves the least squares.
        """
        rates = np.r_[-_LOG_RATES, 0, _LOG_RATES]
        pairs = np.array([p for p in itertools.product(rates, rates) if 0 in p or p[0] == -p[1]])
        log_factors, _ = Rates.of(*pairs.T[:, None, None]).log_factors(t[:, None])
        table = np.hstack([given, np.exp(log_factors[:, 0])]) / allowed[:, None]
        goal, first = goal / allowed[:, None], given.shape[1]

        def solved(columns: list[int]) -> tuple[Array, Array]:
            sizes = np.linalg.lstsq(table[:, columns], goal, rcond=_SMALLEST)[0]
            return sizes, np.linalg.norm(table[:, columns] @ sizes - goal, axis=1)

        lengths = np.linalg.norm(table, axis=0)
        table, chosen = table / lengths, list(range(first))
        sizes, errors = solved(chosen)
        while errors.max() > 1 and len(chosen) < first + _MOST_TERMS:
            trials = ([*chosen, j] for j in range(len(lengths)) if j not in chosen)
            chosen = min(trials, key=lambda columns: float(np.sum(solved(columns)[1] ** 2)))
            sizes, errors = solved(chosen)
        sizes = sizes / lengths[chosen, None]
        added = np.array(chosen[first:], np.intp) - first
        return cls(sizes[:first], pairs[added], sizes[first:], float(errors.max()))
