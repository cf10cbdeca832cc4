"""How many events each sample is expected to give.

    nu_s = nominal_s(alpha) * prod_j f_js(t_j) * (yield_s / median_s),    times mu for the signal

Each factor is one of HistFactory's modifiers: the rate f of a source, a yield's own parameter if it
has a prior, and mu. `Yields.slopes` has their derivatives.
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
from .constraints import Constraint, constraint_of

SIGNAL, STRENGTH = "signal", "mu"
_BELOW_ZERO = 0.05  # the most of a prior's mass that is cut off: a normal 1.6 widths above zero
_LEAST_LEFT = 0.1  # the share of the events for which cells still look for a free background


class Yields(Record, stored_as="Yields"):
    """Its parameters are the yields that have a prior, then mu unless that is fixed."""

    given: dict[str, Any]  # numbers or priors, the signal's first; that may be a function of alpha
    strength: float | Prior | None  # None is free
    runner: Runner  # of toys
    log_rates: Array  # (V, S)
    references: dict[str, float]  # the value of a parameter at which its yield is the median
    exposures: Array | float = 1.0  # a factor on each sample, for runs that are counted together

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
    def constraints(self) -> dict[str, Constraint]:
        return {name: constraint_of(prior) for name, prior in self.priors.items()}

    @cached_property
    def with_prior(self) -> Index:
        """The samples whose yield has a prior."""
        return np.flatnonzero([name in self.references for name in self.given])

    @property
    def has_strength(self) -> bool:
        return not isinstance(self.strength, float)

    @cached_property
    def _medians(self) -> Array:
        medians = self.given | {name: each.median for name, each in self.constraints.items()}
        return np.array([np.nan if callable(value) else value for value in medians.values()])

    @cached_property
    def _references(self) -> Array:
        return np.array(list(self.references.values()))

    def nominal(self, alpha: Array) -> Array:
        """Return the yields (G, S) at points (G, k), with mu at one and priors at their median."""
        counts = self._medians[None].repeat(len(alpha), axis=0)
        if callable(function := self.given[SIGNAL]):
            points, which = np.unique(alpha, axis=0, return_inverse=True)
            counts[:, 0] = np.array([_evaluate(function, point) for point in points])[which.ravel()]
        return counts * self.exposures

    def expected(self, varied: Array, own: Array) -> Array:
        """Return nu (G, S), from the nominal yields times the rates, and its own parameters."""
        by_prior, by_strength = self._factors(own)
        return varied * by_prior * by_strength

    def slopes(self, varied: Array, own: Array) -> Array:
        """Return the derivatives of nu in its own parameters, (G, S, own)."""
        by_prior, by_strength = self._factors(own)
        slopes = np.zeros((*varied.shape, own.shape[1]))
        per_event = (varied * by_strength)[:, self.with_prior] / self._references
        slopes[:, self.with_prior, np.arange(len(self.with_prior))] = per_event
        if self.has_strength:
            slopes[:, 0, -1] = varied[:, 0] * by_prior[:, 0]
        return slopes

    def _factors(self, own: Array) -> tuple[Array, Array]:
        """Return those of the yields' own parameters, and that of mu, each (G, S)."""
        by_prior = np.ones((len(own), len(self.given)))
        by_strength = by_prior.copy()
        by_prior[:, self.with_prior] = own[:, : len(self.with_prior)] / self._references
        by_strength[:, 0] = self.strength if isinstance(self.strength, float) else own[:, -1]
        return by_prior, by_strength

    def at(self, alpha: Array, log_rates: Array) -> "Yields":
        """Return the yields at one value of alpha, where the variations have these rates."""
        signal = self.given[SIGNAL]
        given = self.given | {SIGNAL: _evaluate(signal, alpha) if callable(signal) else signal}
        return replace(self, given=given, log_rates=log_rates)

    def without_prior_of_mu(self) -> "Yields":
        return replace(self, strength=None) if isinstance(self.strength, Prior) else self

    def typical(self, n_events: float) -> Array:
        """Return yields (S,) to choose cells for, at a fixed alpha and with so many events seen.

        A flat prior's median says nothing of its yield. Free backgrounds share what the others
        leave of the events, rounded so that similar ensembles have the same cells.
        """
        counts = self.nominal(np.zeros((1, 0)))[0]
        flat = np.array(
            [name in self.priors and self.constraints[name].is_flat for name in self.given]
        )
        flat[0] = False
        if flat.any():
            left = max(n_events - counts[1:][~flat[1:]].sum(), _LEAST_LEFT * n_events, 1.0)
            counts[flat] = 2 ** np.round(np.log2(left / flat.sum()))
        return counts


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
