"""The results of tests: an upper limit, and a significance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ..._shared.runtime.reports import Block, Report
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array


@dataclass(frozen=True, eq=False, repr=False)
class UpperLimit(Stored, Report):
    """What `EnsembleLikelihood.upper_limit` returns. The constructor is private.

    Attributes
    ----------
    observed : float
        The CLs limit on ``mu``. For expected data without signal, it is the median expected one.
    expected : ndarray of shape (5,)
        The limits that background alone would give, from -2 to +2 standard deviations. They are
        expected *after the fit*, as pyhf's are: sources and yields are those that fit the data best
        without signal. For limits before the fit, take that of ``analysis.expected({"mu": 0})``.
    level : float
    method : {"asymptotic", "exact", "toys"}
        How the distribution of the test statistic was found.
    n_toys : int
        The toys of each hypothesis, or zero if there were none.
    """

    observed: float
    expected: Array
    level: float
    n_toys: int
    _exact: bool = False

    @property
    def method(self) -> str:
        return "exact" if self._exact else "toys" if self.n_toys else "asymptotic"

    def _blocks(self) -> Iterator[Block]:
        method = _described(self.method, self.n_toys)
        yield f"Upper limit on mu at {100 * self.level:g}% (CLs, {method})"
        yield {"observed": f"{self.observed:#.3g}"}
        yield [
            ["", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma"],
            ["expected after the fit", *(f"{value:#.3g}" for value in self.expected)],
        ]


class Significance(float):
    """A number of standard deviations, with the `method` and `n_toys` of an `UpperLimit`.

    It prints, and is stored, as a plain number.
    """

    method: str
    n_toys: int

    def __new__(cls, value: float, method: str, n_toys: int) -> "Significance":
        self = super().__new__(cls, value)
        self.method, self.n_toys = method, n_toys
        return self

    def __repr__(self) -> str:
        return f"{self} ({_described(self.method, self.n_toys)})"

    def __str__(self) -> str:
        return str(float(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return float, (float(self),)


def _described(method: str, n_toys: int) -> str:
    return f"{n_toys} toys" if n_toys else method
