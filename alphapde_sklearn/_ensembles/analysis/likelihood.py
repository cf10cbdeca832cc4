"""An ensemble's likelihood, for minimisers and combinations."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._shared.inputs.arguments import check_count, check_number, find
from ..._shared.inputs.pairing import count_shared
from ..._shared.inputs.parameters import Parameters, check_grid, read_parameters
from ..._shared.inputs.units import NO_UNIT
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.seeds import draw_seed
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array, Seed
from ..inference import searches
from ..likelihood.counting.yields import STRENGTH
from ..likelihood.parameters import Space
from .channels import check_point, check_within, combined, fixed_channels
from .limit import Significance, UpperLimit
from .measurement import Measurement
from .workspace import workspace_of

_MOST_TOYS = 10_000_000  # which take some hours, and gigabytes
_SEARCH_POINTS = 50  # of a picture, which draw a peak of 3% of the range smoothly
_FEWEST_TOYS = 100  # give a limit to about 10%; with fewer, it is mostly chance


class EnsembleLikelihood(Stored):
    """-2 log(likelihood x priors) of observed events, as a function of all the parameters.

    Get one from `EnsembleAnalysis.likelihood`; the constructor is private. Call it with one value
    for each of `parameter_names`, or with one array of them, as iminuit and ``scipy.optimize`` do.
    It includes what the finite simulation leaves uncertain, and rises steeply outside the allowed
    ranges.

    ``+`` combines independent channels. Parameters and systematic sources of the same name are
    shared, and their priors count once. Background fractions stay with their channel, and get its
    number as a suffix where their names clash. With ``yields``, ``mu`` is shared, and so is the
    factor on backgrounds of one name that have a prior. Channels that were fitted on the same
    simulated events share that simulation's error; otherwise their simulations are taken to be
    independent.

    See Also
    --------
    Measurement : What `measure` returns.
    UpperLimit : What `upper_limit` returns.

    References
    ----------
    G. Cowan, K. Cranmer, E. Gross and O. Vitells, "Asymptotic formulae for likelihood-based tests
    of new physics", European Physical Journal C 71 (2011) 1554.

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

    def __init__(self, channels: tuple[Any, ...]) -> None:
        self._fitted = combined(channels)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters, ``mu``, the systematic sources, then the samples with a prior."""
        return self._fitted.names

    @property
    def start(self) -> tuple[float, ...]:
        """Values to start a fit from: the best that we found."""
        return tuple(self._fitted.best.tolist())

    @property
    def covariance(self) -> Array:
        """The inverse of the curvature at `start`, shape (p, p), in the order of `parameter_names`.

        It is the sandwich covariance, with the finite simulation and the priors. For a parameter
        at a limit or with several peaks, trust the posterior instead.
        """
        return np.array(self._fitted.covariance)

    @property
    def _parameters(self) -> dict[str, tuple[float, float] | None]:
        # iminuit reads the names and limits here. Given a sequence of one value it renames the
        # parameter, and then fails on its limits; the steep sides hold it instead.
        fitted = self._fitted
        if len(fitted.names) == 1:
            return {fitted.names[0]: None}
        return dict(zip(fitted.names, zip(fitted.low, fitted.high, strict=True), strict=True))

    def __call__(self, *values: Any) -> float:
        point = read_parameters(values[0] if len(values) == 1 else values, self._about(), "values")
        if point.shape != (1, len(self.parameter_names)):
            raise ValueError(
                f"There are {point.size} values. Pass one for each of {self.parameter_names}."
            )
        return float(-2 * self._fitted.log_density(point)[0])

    def __add__(self, other: "EnsembleLikelihood") -> "EnsembleLikelihood":
        if not isinstance(other, EnsembleLikelihood):
            return NotImplemented
        _check_independent(self._fitted.channels, other._fitted.channels)
        both = EnsembleLikelihood(self._fitted.channels + other._fitted.channels)
        both._fitted.check()
        return both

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
        return Measurement(**self._fitted.measure())

    def fix(self, parameters: Mapping[str, Any]) -> "EnsembleLikelihood":
        """Return the likelihood with some parameters held at a value, and so without them.

        They stay fixed in these channels alone. If the result is added to another likelihood that
        has one of them, that one's is still free. With ``yields`` and all of alpha fixed, the
        events are counted in cells as for a test. The result is then close to a slice of this
        likelihood, but not equal to one.

        Parameters
        ----------
        parameters : dict
            Values by name, of any of `parameter_names`.

        Examples
        --------
        >>> from scipy import stats
        >>> from alphapde_sklearn import EnsembleAnalysis
        >>> yields = {"signal": 20, "fakes": stats.lognorm(0.2, scale=100)}
        >>> likelihood = EnsembleAnalysis(yields=yields).fit(None).likelihood(130)
        >>> held = likelihood.fix({"fakes": 100})
        >>> held.parameter_names
        ('mu',)
        >>> print(f"{likelihood.significance():.2f} and {held.significance():.2f} sigma")
        1.20 and 2.87 sigma
        """
        space = self._space()
        point = check_point(parameters, space, "parameters", (), space.free_names)
        return EnsembleLikelihood(fixed_channels(self._fitted.channels, point))

    def to_pyhf(self, at: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the model that the tests use, as a HistFactory workspace.

        Its bins are the cells in which the events are counted. It needs ``yields``, and not pyhf.
        :doc:`/other_libraries` says which modifier stands for what. One thing differs: the noise
        of the simulated signal has factors of its own, and is left out where it is negligible.

        Parameters
        ----------
        at : dict, default=None
            The value of each parameter by name, if there are any.

        Returns
        -------
        dict
            For ``pyhf.Workspace`` or ``json.dump``. Its parameter of interest is ``mu``, and it has
            none if that is fixed or no channel expects a signal.
        """
        channels = self._counted("to_pyhf", at, "A workspace")
        with single_threaded_blas():
            return workspace_of(channels)

    def significance(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        n_toys: int | None = None,
        random_state: Seed = None,
    ) -> float:
        """Return how strongly the events reject background alone, in standard deviations.

        The test is that of q0, in Cowan, Cranmer, Gross and Vitells (2011). It needs ``yields``,
        and ignores any prior of ``mu``. On `EnsembleAnalysis.expected` data it is the median to
        expect before the fit.

        Parameters
        ----------
        at : dict, default=None
            Values of parameters by name. Any others are scanned, and the significance is then
            global: it allows for the look-elsewhere effect, and is negative where its p-value is
            above one half. A local significance is zero for a deficit.
        n_toys : int, default=None
            None takes the asymptotic formula where that holds. On few events the test is then exact
            for one count without nuisances, and otherwise by toys. A number forces so many toys of
            each hypothesis, and zero the formula. In a scan this concerns the local p-value at the
            largest excess; the trials are asymptotic. With None, the formula also allows for the
            places to which a source can move the signal.
        random_state : int, RandomState, Generator or None, default=None
            Of the toys. If ``n_toys`` is None too, they are the same in every call.

        Returns
        -------
        float
            With the attributes ``method`` and ``n_toys``, as in `UpperLimit`.
        """
        channels, n_toys, seed = self._test("significance", at, None, n_toys, random_state)
        if n_toys and any(channel.events.truth is not None for channel in channels):
            raise ValueError(
                "A significance by toys needs observed counts, and expected ones are not whole "
                "numbers. Leave n_toys out."
            )
        with single_threaded_blas():
            value, calculation = searches.significance(channels, n_toys, seed)
        return Significance(value, *calculation)

    def upper_limit(
        self,
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
        *,
        n_toys: int | None = None,
        random_state: Seed = None,
    ) -> UpperLimit:
        """Return the `UpperLimit` on ``mu``, by CLs with the statistic q-tilde.

        It needs ``yields``, and ignores any prior of ``mu``.

        Parameters
        ----------
        level : float, default=0.95
        at : dict, default=None
            The value of each parameter by name, if there are any.
        n_toys : int, default=None
            Toys for each hypothesis and each ``mu`` tried. Zero and None are as in `significance`.
        random_state : int, RandomState, Generator or None, default=None
        """
        level = check_number(level, "level", 0, 1)
        channels, n_toys, seed = self._test("upper_limit", at, "A limit", n_toys, random_state)
        if n_toys and n_toys < _FEWEST_TOYS:
            raise ValueError(
                f"A limit from {n_toys} toys would be mostly chance. Pass {_FEWEST_TOYS} or more."
            )
        with single_threaded_blas():
            found, calculation = searches.upper_limits(channels, level, n_toys, seed)
        exact = calculation == searches.EXACT
        return UpperLimit(float(found[0]), found[1:], level, calculation.n_toys, exact)

    def _space(self) -> Space:
        return Space([channel.model for channel in self._fitted.channels])

    def _counted(self, method: str, at: Any, result: str | None) -> tuple[Any, ...]:
        """Return the channels with alpha fixed `at` a point, after checking that they count events.

        A result that cannot scan needs a value of every alpha. Then `result` names it, for the
        message. Otherwise that is None, and `at` may leave parameters out.
        """
        channels = self._fitted.channels
        if any(channel.model.yields is None for channel in channels):
            raise ValueError(
                f"{method} needs the expected numbers of events. Give every channel's "
                "EnsembleAnalysis its yields."
            )
        space = self._space()
        needed = space.alphas if result else ()
        if at is None and needed:
            raise ValueError(
                f"{result} holds at one value of {needed}. Pass it as a dict, in `at`."
            )
        point = check_point({} if at is None else at, space, "at", needed, space.alphas)
        return fixed_channels(channels, point)

    def _test(
        self, method: str, at: Any, result: str | None, n_toys: Any, random_state: Seed
    ) -> tuple[tuple[Any, ...], int | None, int]:
        """Return the channels of a test of mu, the checked `n_toys`, and their seed."""
        channels = self._counted(method, at, result)
        if STRENGTH not in self.parameter_names:
            raise ValueError(
                f"{method} tests mu, which is fixed. Leave it, and signal_strength, free."
            )
        if n_toys is None:
            return channels, None, draw_seed(0 if random_state is None else random_state)
        if (n_toys := check_count(n_toys, "n_toys", 0)) > _MOST_TOYS:
            raise ValueError(f"n_toys is above the limit of {_MOST_TOYS}. Pass fewer, or 0.")
        return channels, n_toys, draw_seed(random_state)

    def _about(self) -> Parameters:
        fitted = self._fitted
        units = fitted.units and fitted.units + (NO_UNIT,) * (len(fitted.names) - len(fitted.units))
        return Parameters(fitted.names, units)


def _check_independent(*sides: tuple[Any, ...]) -> None:
    tables = (
        [c.events.X for c in channels if c.events.truth is None and c.events.X.size]
        for channels in sides
    )
    for one, other in itertools.product(*tables):
        if np.array_equal(one, other, equal_nan=True):
            raise ValueError("Two channels hold the same events. Combine only independent ones.")
        if shared := count_shared(one, other):
            raise ValueError(
                f"Two channels hold about {shared} of the same events, which would count twice. "
                "Give each event to one channel only."
            )


def scan(likelihood: EnsembleLikelihood, name: str, values: ArrayLike, nuisances: bool) -> Array:
    """Return a profile, with the nuisances free or else held at their best values."""
    fitted, about = likelihood._fitted, likelihood._about()
    j = find(name, fitted.names, "parameter")
    scanned = Parameters(about.names[j : j + 1], about.units[j : j + 1])
    points = check_grid(values, scanned, 1, 10_000)[:, 0]
    inside = check_within(points, fitted.low[j], fitted.high[j], name)
    (given,) = values.values() if isinstance(values, Mapping) else (values,)
    return fitted.scan(j, inside, nuisances).reshape(np.shape(given))


def range_of(likelihood: EnsembleLikelihood, name: str, errors: float) -> tuple[float, float]:
    """Return the values of a parameter within some errors of the best."""
    fitted = likelihood._fitted
    j = find(name, fitted.names, "parameter")
    reach = errors * np.sqrt(fitted.covariance[j, j])
    return max(fitted.best[j] - reach, fitted.low[j]), min(fitted.best[j] + reach, fitted.high[j])


def search_points(
    likelihood: EnsembleLikelihood, parameter: int | str, values: ArrayLike | None, at: Any
) -> tuple[str, Array, list[dict[str, float]]]:
    """Return a parameter's name, its rising values, and the `at` of a search at each."""
    space = Space([channel.model for channel in likelihood._fitted.channels])
    if not space.alphas:
        raise ValueError("There is no parameter to scan. Fit with y, or print `upper_limit()`.")
    name = space.alphas[j := find(parameter, space.alphas, "parameter")]
    others = tuple(other for other in space.alphas if other != name)
    fixed = check_point({} if at is None else at, space, "at", others, others)
    grid: Array = np.linspace(space.low[j], space.high[j], _SEARCH_POINTS + 2)[1:-1]
    if values is not None:
        scanned = Parameters((name,), space.units[j : j + 1])
        grid = np.sort(check_grid(values, scanned, 1, 1000)[:, 0])
    return name, grid, [fixed | {name: value} for value in grid.tolist()]
