"""An ensemble's likelihood, for minimisers and combinations."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import find
from .._inputs.parameters import Parameters, check_grid, read_parameters
from .._inputs.units import NO_UNIT
from .._runtime.parallel import single_threaded_blas
from .._runtime.quoting import quote_range
from .._runtime.storage import Record, Stored
from .._typing import Array
from .inference.channel import Channel
from .inference.joint import Joint, Optimum, inverse
from .inference.measuring import measure
from .inference.profiling import best_fit, profile
from .measurement import Measurement


class Fitted(Record):
    """Channels, with their joint likelihood and its peak once those are asked for."""

    channels: tuple[Channel, ...]

    @cached_property
    def found(self) -> tuple[Joint, Optimum]:
        with single_threaded_blas():
            joint = Joint(self.channels)
            return joint, best_fit(joint)[0]


class EnsembleLikelihood(Stored):
    """-2 log(likelihood x priors) of observed events, as a function of all the parameters.

    Get one from `EnsembleAnalysis.likelihood`; the constructor is private. Call it with one value
    for each of `parameter_names`, or with one array of them, as iminuit and ``scipy.optimize`` do.
    It includes what the finite simulation leaves uncertain, and rises steeply outside the allowed
    ranges.

    ``+`` combines independent channels. Parameters and systematic sources of the same name are
    shared, and their priors count once. Background fractions stay with their channel, and get its
    number as a suffix where their names clash. Channels that were fitted on the same simulated
    events share that simulation's error; otherwise their simulations are taken to be independent.

    Examples
    --------
    >>> from alphapde_sklearn import EnsembleAnalysis, datasets
    >>> X, mass = datasets.load_top_grid(return_X_y=True)
    >>> analysis = EnsembleAnalysis(random_state=0).fit(X[:, :1], mass)
    >>> one, other = (analysis.likelihood(X[mass == 170][i::10, :1]) for i in (0, 1))
    >>> round((one + other).measure().std / one.measure().std, 1)
    0.7
    """

    errordef = 1.0

    def __init__(self, channels: tuple[Channel, ...]) -> None:
        self._fitted = Fitted(channels)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, then the systematic sources, then the backgrounds with a prior."""
        return self._fitted.found[0].names

    @property
    def start(self) -> tuple[float, ...]:
        """Values to start a fit from: the best that we found."""
        return tuple(self._fitted.found[1].point.tolist())

    @property
    def _parameters(self) -> dict[str, tuple[float, float]]:
        # iminuit reads the names and limits here.
        joint = self._fitted.found[0]
        return dict(zip(joint.names, zip(joint.low, joint.high, strict=True), strict=True))

    def __call__(self, *values: Any) -> float:
        point = read_parameters(values[0] if len(values) == 1 else values, self._about(), "values")
        if point.shape != (1, len(self.parameter_names)):
            raise ValueError(
                f"There are {point.size} values. Pass one for each of {self.parameter_names}."
            )
        with single_threaded_blas():
            return float(-2 * self._fitted.found[0].penalised(point)[0])

    def __add__(self, other: "EnsembleLikelihood") -> "EnsembleLikelihood":
        if not isinstance(other, EnsembleLikelihood):
            return NotImplemented
        mine, theirs = self._fitted.channels, other._fitted.channels
        if any(np.array_equal(a.X, b.X, equal_nan=True) for a in mine for b in theirs):
            raise ValueError("Two channels hold the same events. Combine only independent ones.")
        Joint(mine + theirs)  # refuses what cannot be combined
        return EnsembleLikelihood(mine + theirs)

    def __radd__(self, other: int) -> "EnsembleLikelihood":
        return self if other == 0 else NotImplemented  # as `sum` starts

    def __repr__(self) -> str:
        sizes = " + ".join(str(channel.n_events) for channel in self._fitted.channels)
        return f"EnsembleLikelihood of {', '.join(self.parameter_names)} for {sizes} events"

    def profile(self, name: str, values: ArrayLike) -> Array:
        """Return the minimum over all other parameters at each value of one, less the lowest."""
        return scan(self, name, values, nuisances=True)

    def measure(self) -> Measurement:
        """Return the `Measurement`. A combination numbers its events through the channels."""
        with single_threaded_blas():
            return measure(self._fitted.channels)[0]

    def _about(self) -> Parameters:
        joint = self._fitted.found[0]
        units = joint.units and joint.units + (NO_UNIT,) * (len(joint.names) - len(joint.units))
        return Parameters(joint.names, units)


def scan(likelihood: EnsembleLikelihood, name: str, values: ArrayLike, nuisances: bool) -> Array:
    """Return a profile, with the nuisances free or else held at their best values."""
    (joint, best), about = likelihood._fitted.found, likelihood._about()
    j = find(name, joint.names, "parameter")
    points = check_grid(
        values, Parameters(about.names[j : j + 1], about.units[j : j + 1]), 1, 10_000
    )[:, 0]
    inside = np.clip(points, joint.low[j], joint.high[j])
    if (np.abs(points - inside) > 1e-6 * (joint.high[j] - joint.low[j])).any():
        raise ValueError(
            f"{name} is limited to {quote_range(joint.low[j], joint.high[j])}. Stay within that."
        )
    free = nuisances | (np.arange(len(joint.names)) < len(joint.alphas))
    with single_threaded_blas():
        found = profile(joint, best, j, inside, free)
    return 2 * (max(best.value, found.max()) - found).reshape(np.shape(values))


def range_of(likelihood: EnsembleLikelihood, name: str, errors: float) -> tuple[float, float]:
    """Return the values of a parameter within some errors of the best."""
    joint, best = likelihood._fitted.found
    j = find(name, joint.names, "parameter")
    reach = errors * np.sqrt(inverse(best.hessian)[j, j])
    return max(best.point[j] - reach, joint.low[j]), min(best.point[j] + reach, joint.high[j])
