"""The result of measuring one ensemble."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..._densities.posterior.posterior import Posterior
from ..._shared.runtime.quoting import quote
from ..._shared.runtime.reports import Block, Report, Table
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array, Index
from ..likelihood.counting.yields import STRENGTH

_LOPSIDED = 1.5  # the ratio of the two sides of an error beyond which one number misleads
_POINTS = 2000  # at which a posterior is looked at, which give each side to three digits


class Measurement(Stored, Report):
    """What `EnsembleAnalysis.measure` returns; it prints as a physicist would quote it.

    The constructor is private.

    Attributes
    ----------
    estimate : float or ndarray of shape (k,)
        The posterior's mode. With ``yields``, ``mu`` follows the parameters here and below.
    std : float or ndarray of shape (k,)
        Its standard deviation. If calibrated, this includes all sources and the finite nominal
        simulation. The latter fades out below five observed events for each parameter.
    uncertainties : dict
        The parts of ``std``, each shaped like it, which add up to it in quadrature:
        ``"statistical"``, ``"simulation"``, and one for each systematic source and each background
        with a prior. A source's part is what is left of its effect once the data constrain it.
    nuisances : dict of (float, float)
        The value and error of each of those: a source's in units of its prior width.
    yields : dict of (float, float, float)
        With ``yields``, each sample's expected number of events, its fitted one, and the error of
        that. The signal's is expected at the fitted parameters, for a free ``mu`` of one. In a
        combination, the names have the channel's number as a suffix.
    posterior : Posterior
        Of length 1.
    background_posterior : Posterior or None
        The same for the total background fraction; None if that was fixed, or in a combination.
    n_events : int
    outliers : ndarray of int
        Rows that are unlike any simulated event. A calibrated analysis leaves them out.
    p_value : float or None
        The goodness of fit: uniform if the simulation describes the events, and tiny if not. None
        if events lack observables and ``calibrate=False``, or if version 0.1 stored the
        analysis.
    problems : tuple of str
        Reasons to distrust the result, each with a remedy. Empty if there are none.

    See Also
    --------
    EnsembleLikelihood.profile : The likelihood itself, along one parameter.
    """

    _added: ClassVar = {
        "p_value": None,
        "uncertainties": {},
        "nuisances": {},
        "yields": {},
        "_pulls": np.zeros((0, 2)),
    }

    def __init__(
        self,
        posterior: Posterior,
        background_posterior: Posterior | None,
        n_events: int,
        outliers: Index,
        uncertainties: dict[str, Any],
        nuisances: dict[str, tuple[float, float]],
        pulls: Array,
        yields: dict[str, tuple[float, float, float]],
        p_value: float | None,
        problems: tuple[str, ...],
    ) -> None:
        self.posterior, self.background_posterior = posterior, background_posterior
        self.estimate: Any = posterior.mode()[0]
        self.std: Any = posterior.std()[0]
        if np.ndim(self.estimate) == 0:
            self.estimate, self.std = float(self.estimate), float(self.std)
        self.n_events, self.outliers = n_events, outliers
        self.uncertainties = uncertainties
        self.nuisances = nuisances
        self._pulls = pulls
        self.yields = yields
        self.p_value = p_value
        self.problems = problems

    def interval(self, level: float = 0.68) -> Array:
        """Return the central interval of each parameter, shape (2,) or (k, 2)."""
        return self.posterior.interval(level)[0]

    def _blocks(self) -> Iterator[Block]:
        yield f"Measurement from {self.n_events} {'event' if self.n_events == 1 else 'events'}"
        names = self.posterior.parameter_names
        values = list(map(quote, np.atleast_1d(self.estimate), np.atleast_1d(self.std)))
        if self.yields and names[-1] == STRENGTH:
            mu = self.posterior.marginal(len(names) - 1) if len(names) > 1 else self.posterior
            values[-1] = _quote_near_zero(mu, np.ravel(self.estimate)[-1])
        yield dict(zip(names, values, strict=True))
        if (fraction := self.background_posterior) is not None:
            yield {"background fraction": _quote_near_zero(fraction, fraction.mode()[0])}
        if self.nuisances:
            yield self._uncertainty_table()
        if self.yields:
            yield self._yield_table()
        if self.p_value is not None:
            yield f"goodness of fit: p = {self.p_value:.2g}"
        yield from (f"Problem: {problem}" for problem in self.problems)

    def _uncertainty_table(self) -> Table:
        rows = [["uncertainty", *self.posterior.parameter_names, "fitted value"]]
        for cause, errors in self.uncertainties.items():
            fitted = quote(*self.nuisances[cause]) if cause in self.nuisances else ""
            sizes = (quote(e, std).split()[0] for e, std in np.c_[errors, self.std])
            rows.append([cause, *sizes, fitted])
        return rows

    def _yield_table(self) -> Table:
        rows = [["yield", "expected", "fitted"]]
        for name, (expected, fitted, error) in self.yields.items():
            rows.append([name, f"{expected:.4g}", quote(fitted, error) if error else "fixed"])
        return rows


def _quote_near_zero(posterior: Posterior, estimate: float) -> str:
    """Return the value and error of what cannot be negative, with both sides if they differ.

    The sides end where the log density has fallen by 1/2, as a profile's do. Next to zero the
    standard deviation is far below the upper one.
    """
    std = float(np.ravel(posterior.std())[0])
    grid = np.linspace(max(estimate - 3 * std, 0), estimate + 3 * std, _POINTS)
    heights = posterior.pdf_grid(grid)[0]
    within = grid[heights >= heights.max() * np.exp(-0.5)]
    down, up = max(estimate - within[0], 0.0), max(within[-1] - estimate, 0.0)
    if max(down, up) <= _LOPSIDED * min(down, up):
        return quote(estimate, std)
    value, up, down = (quote(x, std).split()[0] for x in (estimate, up, down))
    return f"{value} +{up} -{down}"


def pulls_of(measurement: Measurement) -> Array:
    """Return each nuisance's shift and error in units of its prior width, (M, 2)."""
    return measurement._pulls
