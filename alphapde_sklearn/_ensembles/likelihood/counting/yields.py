"""How many events each sample is expected to give.

    nu_s = yield_s * prod_v rate_vs ^ strength_v,    times mu for the signal

A rate is a variation's total weight over the nominal one. So a source moves a yield as a
log-normal factor does, and never below zero.
"""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._shared.inputs.arguments import check_number
from ...._shared.inputs.priors import Prior, check_distribution, fraction_at
from ...._shared.runtime.parallel import Runner
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index

SIGNAL, STRENGTH = "signal", "mu"
_BELOW_ZERO = 0.05  # the most of a prior's mass that is cut off: a normal 1.6 widths above zero


class Yields(Record, stored_as="Yields"):
    """Its parameters are the yields that have a prior, then mu unless that is fixed."""

    given: dict[str, Any]  # numbers or priors, the signal's first; that may be a function of alpha
    strength: float | Prior | None  # None is free
    runner: Runner  # of toys
    log_rates: Array  # (V, S)
    references: dict[str, float]  # the value of a parameter at which its yield is the median

    @classmethod
    def of(cls, yields: Any, strength: Any, runner: Runner) -> "Yields":
        """Check a user's options. The rates come later, with the variations."""
        if not isinstance(yields, Mapping) or SIGNAL not in yields:
            raise ValueError(
                f"yields is {yields!r}. Pass a dict of expected numbers of events, with "
                f"{SIGNAL!r} and the name of each background."
            )
        given = {}
        for name in dict.fromkeys([SIGNAL, *yields]):
            value = yields[name]
            function = name == SIGNAL and callable(value) and not hasattr(value, "logpdf")
            given[name] = value if function else _number_or_prior(value, f"yields[{name!r}]")
        if isinstance(strength, str) and strength != "free":
            raise ValueError(f"signal_strength is {strength!r}. Pass 'free', a number or a prior.")
        mu = None if isinstance(strength, str) else _number_or_prior(strength, "signal_strength")
        given = {name: value for name, value in given.items() if name == SIGNAL or value != 0}
        if list(given.values()) == [0]:
            raise ValueError("Every yield is zero. Give some sample a yield above zero.")
        medians = {k: fraction_at(v, 0.5) for k, v in given.items() if isinstance(v, Prior)}
        return cls(given, mu, runner, np.zeros((0, len(given))), medians)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        return {name: self.given[name] for name in self.references}

    @cached_property
    def free(self) -> Index:
        """The samples whose yield has a prior."""
        return np.flatnonzero([name in self.references for name in self.given])

    @property
    def has_strength(self) -> bool:
        return not isinstance(self.strength, float)

    @cached_property
    def _medians(self) -> Array:
        return np.array(
            [np.nan if callable(v) else fraction_at(v, 0.5) for v in self.given.values()]
        )

    def nominal(self, alpha: Array) -> Array:
        """Return the yields (G, S) at points (G, k), with mu at one and priors at their median."""
        counts = np.tile(self._medians, (len(alpha), 1))
        if callable(function := self.given[SIGNAL]):
            points, which = np.unique(alpha, axis=0, return_inverse=True)
            counts[:, 0] = np.array([_evaluate(function, point) for point in points])[which.ravel()]
        return counts

    def expected(self, alpha: Array, strengths: Array, own: Array) -> Array:
        """Return nu (G, S) from alpha, the variations' strengths (G, V) and its own parameters."""
        counts = self.nominal(alpha) * np.exp(strengths @ self.log_rates)
        counts[:, self.free] *= own[:, : len(self.free)] / np.array(list(self.references.values()))
        counts[:, 0] *= self.strength if isinstance(self.strength, float) else own[:, -1]
        return counts

    def at(self, alpha: Array) -> "Yields":
        """Return the yields at one value of alpha, with mu free of any prior."""
        signal = self.given[SIGNAL]
        given = self.given | {SIGNAL: _evaluate(signal, alpha) if callable(signal) else signal}
        return replace(self, given=given, strength=None if self.has_strength else self.strength)


def _number_or_prior(value: Any, name: str) -> float | Prior:
    if isinstance(value, numbers.Number):
        return check_number(value, name, 0, 1e100, closed=True)
    distribution = check_distribution(value, name)
    if (below := distribution.cdf(0)) > _BELOW_ZERO:
        raise ValueError(
            f"{name} has {below:.0%} of its mass below zero, and a yield cannot be negative. Use "
            "a distribution above zero, such as scipy.stats.lognorm or uniform."
        )
    return Prior.within((distribution,), np.zeros(1), np.full(1, np.inf))


def _evaluate(function: Callable[[Any], Any], alpha: Array) -> float:
    """Return the user's yield at one point: a number, or else a vector of the parameters."""
    value = np.asarray(function(alpha[0] if len(alpha) == 1 else alpha), float)
    if value.size != 1 or not 0 <= value.item() < np.inf:
        raise ValueError(
            f"yields[{SIGNAL!r}] gives {value} at {alpha}. It must take one value of the "
            "parameters, and return one number of events that is not negative."
        )
    return value.item()
