"""Measure parameters from an ensemble of events, with background."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ..._regressor.base import model_of
from ..._regressor.estimator import AlphaPDERegressor
from ..._regressor.options import Options, resolve_options, resolve_runner, tames
from ..._regressor.wrapped import (
    final_input,
    fit_on_rows,
    is_piped,
    prepared_clone,
    warn_about_kernels,
)
from ..._shared.inputs.arguments import check_choice
from ..._shared.inputs.containers import unpack
from ..._shared.inputs.events import Events, check_events, check_weights, replace_fit
from ..._shared.inputs.limits import MOST_MEASURED
from ..._shared.inputs.parameters import check_truths
from ..._shared.inputs.priors import resolve_fractions
from ..._shared.inputs.sentinels import warn_about_sentinels, warn_about_unobserved
from ..._shared.inputs.tables import check_observables
from ..._shared.runtime.parallel import Runner, single_threaded_blas
from ..._shared.runtime.seeds import draw_seed
from ..._shared.runtime.storage import Stored
from ..._shared.statistics import independent_columns, totals, unsigned
from ..._shared.typing import Array, Seed
from ..._shared.warnings import ExtrapolationWarning, muted, warn
from ..inference.searches import spurious_signal_problems
from ..legacy.bridge import migrated
from ..likelihood.charts import fit_charts
from ..likelihood.counting.yields import SIGNAL, STRENGTH, Yields
from ..templates.method import Method
from ..variations import (
    Simulation,
    Variation,
    check_backgrounds,
    check_simulated,
    check_sources,
)
from .channels import expected_channel, model_of_channel, observed_channel
from .likelihood import EnsembleLikelihood
from .measurement import Measurement
from .sources import (
    background_names,
    check_variations,
    count_of,
    log_rates,
    n_rows,
    warn_about_idle_sources,
)

_COUNTED_ROWS = 100  # stand for the events of a channel that only counts; any number would do
_MOST_COUNTED = 200_000_000  # each still has a weight and a row number, which then take gigabytes


class EnsembleAnalysis(Stored, BaseEstimator):
    """Measure up to ten parameters from many observed events (the paper's Appendix C).

    Parameters
    ----------
    estimator : estimator, default=None
        An `AlphaPDERegressor` or `AlphaPDERegressorCV`, or a pipeline or search that ends in
        one. None means ``AlphaPDERegressor(summary="mlp")``. Its ``prior`` and ``bounds`` count
        once for the whole ensemble, and its ``parameter_scale`` holds for the results too.
    background_fraction : float, scipy distribution or dict of them, default=0.0
        The share of background among the observed events, or its prior p(b). A dict names several
        backgrounds, each with its share of all events.
    yields : dict, default=None
        The expected number of events of ``"signal"`` and of each background, or its prior. They
        replace ``background_fraction``, and the number of observed events then counts too. The
        signal's may be a function, from one value of the parameters to a number.
    signal_strength : "free", float or scipy distribution, default="free"
        With ``yields``, the factor ``mu`` on the signal's. It is measured with the parameters,
        under a flat prior from zero up or under this one, unless a number fixes it.
    calibrate : bool, default=True
        True models the distribution of the observables, or of the estimator's cross-fitted summary,
        and tests and corrects that model, so that intervals cover. False multiplies the kernel
        likelihoods as the paper does; those intervals can be far too optimistic.
    n_jobs : int, default=None
    verbose : int, default=0
    random_state : int, RandomState, Generator or None, default=None
        These three apply to `fit`, the first two to toys, and all to the estimator where it leaves
        them unset.

    Attributes
    ----------
    problems_ : tuple of str
        What `fit` found wrong and could not correct, each with its range. It warns of them too.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    Examples
    --------
    >>> from alphapde_sklearn import EnsembleAnalysis, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> analysis = EnsembleAnalysis(random_state=0).fit(X[:10_000], mass[:10_000])
    >>> X_test, truth = datasets.load_top_fixed(return_X_y=True)
    >>> result = analysis.measure(X_test[truth == 172.5][:300])
    >>> print(f"{result.estimate:.1f} +/- {result.std:.1f}")
    172.4 +/- 1.6
    """

    _added: ClassVar = {"_units": (), "problems_": (), "yields": None, "signal_strength": "free"}
    problems_: tuple[str, ...]
    _inference: Any  # a ChannelModel, or what version 0.1 or 0.2 stored without its simulation
    _wrapper: Any

    def __init__(
        self,
        estimator: Any = None,
        *,
        background_fraction: Any = 0.0,
        yields: Mapping[str, Any] | None = None,
        signal_strength: Any = "free",
        calibrate: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.background_fraction = background_fraction
        self.yields = yields
        self.signal_strength = signal_strength
        self.calibrate = calibrate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "_inference"):
            self._inference = migrated(self._inference)

    def fit(
        self,
        X: ArrayLike | None,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        X_background: ArrayLike | Mapping[str, Any] | None = None,
        background_weight: ArrayLike | Mapping[str, Any] | None = None,
        *,
        systematics: Mapping[str, Any] | None = None,
    ) -> "EnsembleAnalysis":
        """Learn the signal and background densities from simulated events.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
        y : array-like of shape (N,) or (N, k)
        sample_weight : array-like of shape (N,), default=None
            The signal events, their parameters and their weights. If calibrated, weights may be
            negative. With ``yields`` they give only the shape at each value of the parameters. Then
            y is None for a signal that was simulated at one point, and X is None too for a channel
            that only counts.
        X_background : array-like of shape (N_b, n_features), default=None
        background_weight : array-like of shape (N_b,), default=None
            The background events and their weights, unless ``background_fraction`` is 0. If that
            is a dict, or with ``yields``, so are these. Weights give only shapes.
        systematics : dict, default=None
            For each source of systematic error a pair of `Variation`, down and up, or one that is
            mirrored. Each source becomes a nuisance parameter with a standard normal prior.

        Returns
        -------
        self
        """
        calibrate = bool(check_choice(self.calibrate, "calibrate", (True, False)))
        runner = resolve_runner(self.n_jobs, self.verbose)
        yields, fractions = self._resolve_samples(runner)
        counted = yields is not None
        names = background_names(self, counted)
        template = AlphaPDERegressor(summary="mlp") if self.estimator is None else self.estimator
        model = prepared_clone(template, draw_seed(self.random_state), self.n_jobs, self.verbose)
        piped = is_piped(model)
        if yields is not None:
            X, X_background = counted_samples(yields, X, y, X_background)
        if yields is not None and y is None:
            events = _without_parameters(self, model, X, sample_weight)
        else:
            events = check_events(self, X, y, sample_weight, piped=piped, signed=calibrate)
        _check_measurable(events)
        reserved = [SIGNAL, STRENGTH] if yields else []
        sources = check_sources(systematics, [*reserved, *events.names, *fractions])
        if (sources or len(fractions) > 1 or yields) and not calibrate:
            raise ValueError("yields, systematics and several backgrounds need calibrate=True.")
        option = "yields" if counted else "background_fraction"
        check_simulated(X_background, names, fractions, option)

        estimator, columns = model, events.attributes
        # Calibration reads only the options of a plain estimator; any other must be fitted.
        fitted = not (isinstance(model, AlphaPDERegressor) and calibrate)
        if fitted:
            training = replace(events, weights=unsigned(events.weights))
            estimator, events = fit_on_rows(model, X, y, events, training)
        else:
            warn_about_unobserved(events)
            warn_about_kernels(model)

        def read(X: Any) -> Array:
            if piped:
                return final_input(model, X, columns)[1]
            return check_observables(self, X, columns)

        backgrounds = check_backgrounds(X_background, background_weight, names, read, calibrate)
        backgrounds = {name: backgrounds[name] for name in fractions}
        varied = {}
        if sources:
            table = read(X)
            values = check_truths(y, events, len(table)) if events.names else table[:, :0]
            signal = table, values, totals(events.rows, events.weights, len(table))
            varied = check_variations(sources, events, signal, backgrounds, names, read, counted)
        if yields is not None:
            nominal = Variation(X, y, sample_weight, X_background, background_weight)
            rates = log_rates(sources, nominal, list(yields.given))
            yields = replace(yields, log_rates=rates)
        warn_about_idle_sources(varied, yields.log_rates if yields else None)
        summarised = calibrate and not _needs_no_summary(events)
        with muted(*[ExtrapolationWarning] * fitted):  # a fit has said it
            options = resolve_options(estimator, events, summarised)
        warn_about_sentinels(
            events, tames(estimator, summarised or not calibrate), list(backgrounds.values())
        )
        backgrounds = {name: (X[w != 0], w[w != 0]) for name, (X, w) in backgrounds.items()}

        options = options._replace(runner=runner)
        learner = (
            _method_of(estimator, options) if calibrate else model_of(estimator).for_likelihood
        )
        with single_threaded_blas():
            simulation = Simulation(events, backgrounds, fractions, varied)
            inference = fit_charts(simulation, options, learner, yields)
            problems = inference.problems() + spurious_signal_problems(inference)
        for problem in problems:
            warn(problem)
        learnt = {"_inference": inference, "_wrapper": model if piped else None}
        replace_fit(self, {**columns, **learnt, "problems_": problems})
        return self

    def _resolve_samples(self, runner: Runner) -> tuple[Yields | None, dict[str, Any]]:
        """Return any yields, and the backgrounds in use with their fractions."""
        fractions = resolve_fractions(self.background_fraction)
        used = {name: fraction for name, fraction in fractions.items() if fraction != 0}
        if self.yields is None:
            if not (isinstance(self.signal_strength, str) and self.signal_strength == "free"):
                raise ValueError("signal_strength multiplies the signal's yield. Pass yields too.")
            return None, used
        if used:
            raise ValueError("yields replace background_fraction. Pass only one of the two.")
        yields = Yields.of(self.yields, self.signal_strength, runner)
        return yields, dict.fromkeys(list(yields.given)[1:], 0.0)

    def measure(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> Measurement:
        """Return the `Measurement` from observed events, given as for `likelihood`."""
        return self.likelihood(X, sample_weight).measure()

    def likelihood(
        self, X: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> EnsembleLikelihood:
        """Return the `EnsembleLikelihood` of observed events.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            With ``yields`` it may be empty, and for a channel that only counts it may be n itself.
        sample_weight : array-like of shape (n,), default=None
            Weights such as sWeights or inverse efficiencies, which may be negative. The weighted
            events must be distributed like the simulated ones. Errors allow for the weights, so
            only their ratios matter; a row is one event, whatever its weight. Not with ``yields``.
        """
        return EnsembleLikelihood((channel_of(self, X, sample_weight),))

    def expected(
        self, parameters: Mapping[str, Any], n_events: int | None = None
    ) -> EnsembleLikelihood:
        """Return the `EnsembleLikelihood` of Asimov data: an ensemble without fluctuations.

        Its errors are those to expect, before there are any data.

        Parameters
        ----------
        parameters : dict
            The true values by name. Each parameter needs one. Unless they are named too, a free
            ``mu`` is one, systematic sources are zero, and the rest is at the median of its prior.
        n_events : int, default=None
            The size of the ensemble, background included. With ``yields``, those set it.
        """
        return EnsembleLikelihood((expected_channel(inference_of(self), parameters, n_events),))


def channel_of(analysis: EnsembleAnalysis, X: Any, sample_weight: Any = None) -> Any:
    """Return a fitted analysis with its own copy of some observed events."""
    inference = inference_of(analysis)
    if (model := model_of_channel(inference)).yields is None:
        events = np.array(inputs_of(analysis, X))
    elif sample_weight is not None:
        raise ValueError("With yields, events are counted as they are. Pass no sample_weight.")
    elif not model.territories and (count := count_of(X)) is not None:
        if count > _MOST_COUNTED:
            raise ValueError(
                f"{count:,} events are above the limit of {_MOST_COUNTED:,}. Split the count and "
                "its yields among several channels, and add those."
            )
        events = np.zeros((count, 0))
    elif not n_rows(X):
        events = np.zeros((0, len(model.territories[0].mean) if model.territories else 0))
    else:
        events = np.array(inputs_of(analysis, X))[:, : None if model.territories else 0]
    if sample_weight is not None:
        sample_weight = check_weights(sample_weight, len(events), "sample_weight", True)
    return observed_channel(inference, events, sample_weight)


def inference_of(analysis: EnsembleAnalysis) -> Any:
    """Return what a fitted analysis has learnt."""
    check_is_fitted(analysis)
    return analysis._inference


def inputs_of(analysis: EnsembleAnalysis, X: Any) -> Array:
    """Return checked events, after the steps of a pipeline if the estimator is one."""
    if np.shape(unpack(X, "X").values)[:1] == (0,):
        raise ValueError("The ensemble is empty. Pass at least one observed event.")
    if analysis._wrapper is None:
        return check_observables(analysis, X)
    return final_input(analysis._wrapper, X, vars(analysis))[1]


def input_names(analysis: EnsembleAnalysis, count: int) -> tuple[str, ...]:
    """Return the names of the columns of `inputs_of`."""
    if analysis._wrapper is not None:
        return tuple(f"pipeline output {j}" for j in range(count))
    return tuple(getattr(analysis, "feature_names_in_", [f"x{j}" for j in range(count)]))


def counted_samples(yields: Yields, X: Any, y: Any, X_background: Any) -> tuple[Any, Any]:
    """Return the events of the signal and the backgrounds, with stand-ins where none are needed."""
    names = list(yields.given)[1:]
    if y is None and callable(yields.given[SIGNAL]):
        raise ValueError(
            "The signal's yield is a function, but there is no y. Pass a number, or y."
        )
    if X is not None or y is not None:
        return X, X_background
    if X_background is None:
        return (blank := np.zeros((_COUNTED_ROWS, 1))), dict.fromkeys(names, blank)
    if (
        yields.given[SIGNAL] != 0
        or not isinstance(X_background, Mapping)
        or names[0] not in X_background
    ):
        raise ValueError(
            "X is None. Pass the simulated signal, or give it a yield of zero and X_background as "
            "a dict by name, or pass no events at all to count only."
        )
    return X_background[names[0]], X_background


def _without_parameters(analysis: EnsembleAnalysis, model: Any, X: Any, weights: Any) -> Events:
    """Return the checked events of a signal that was simulated at one point."""
    if not isinstance(model, AlphaPDERegressor) or model.prior or model.bounds is not None:
        raise ValueError(
            "With y=None there is no parameter for a pipeline, a search, a prior or bounds. Leave "
            "them out of the estimator, and transform X beforehand."
        )
    events = check_events(analysis, X, np.zeros(n_rows(X)), weights, signed=True)
    return replace(events, y=events.y[:, :0], names=(), units=())


def _check_measurable(events: Events) -> None:
    if len(events.names) > MOST_MEASURED:
        raise ValueError(
            f"An ensemble analysis takes up to {MOST_MEASURED} parameters, and y has "
            f"{len(events.names)}. Leave out those that you do not need; they are then averaged "
            "over, event by event."
        )
    for j in np.flatnonzero(np.ptp(events.y, axis=0) == 0):
        raise ValueError(
            f"{events.names[j]} has one value in the training events, so it cannot be measured. "
            "Simulate a range of it."
        )


def _needs_no_summary(events: Events) -> bool:
    """Return whether there are too few observables for a summary to compress."""
    if np.isnan(events.X).any():
        return False
    return len(independent_columns(events.X, unsigned(events.weights))) <= events.y.shape[1]


def _method_of(estimator: AlphaPDERegressor, options: Options) -> Method:
    """Return a method with a seed, and a summary: the estimator's, or its own posterior mean."""
    if options.summarised:
        return Method(options.rank, options.regressor, options.seed, options.runner)
    plain = {"scaling": None, "prior": None, "bounds": None, "n_jobs": 1, "verbose": 0}
    mean = clone(estimator).set_params(estimate="mean", parameter_scale="linear", **plain)
    return Method(options.rank, mean, draw_seed(estimator.random_state), options.runner)
