"""The result of setting an upper limit."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..._shared.runtime.reports import Block, Report
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class UpperLimit(Stored, Report):
    """What `EnsembleLikelihood.upper_limit` returns. The constructor is private.

    Attributes
    ----------
    observed : float
        The CLs limit on ``mu``.
    expected : ndarray of shape (5,)
        The limits that background alone would give, from -2 to +2 standard deviations. They are
        expected *after the fit*, as pyhf's are: sources and yields are those that fit the data best
        without signal. Unlike in pyhf, the simulation's noise is not fitted for them. For limits
        before the fit, take that of ``analysis.expected({"mu": 0})``.
    level : float
    n_toys : int
        Zero if the asymptotic formulae were used.
    """

    observed: float
    expected: Array
    level: float
    n_toys: int

    def _blocks(self) -> Iterator[Block]:
        method = f"{self.n_toys} toys" if self.n_toys else "asymptotic"
        yield f"Upper limit on mu at {100 * self.level:g}% (CLs, {method})"
        yield {"observed": f"{self.observed:#.3g}"}
        yield [
            ["", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma"],
            ["expected after the fit", *(f"{value:#.3g}" for value in self.expected)],
        ]
