"""Measure parameters from an ensemble of events, with background."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ..._regressor.base import model_of
from ..._regressor.estimator import AlphaPDERegressor
from ..._regressor.fitting.model import Model
from ..._regressor.options import Options, resolve_runner
from ..._regressor.wrapped import (
    final_input,
    is_piped,
    prepared_clone,
)
from ..._shared.inputs.arguments import check_choice
from ..._shared.inputs.containers import unpack
from ..._shared.inputs.events import check_weights, replace_fit
from ..._shared.inputs.priors import resolve_fractions
from ..._shared.inputs.tables import check_observables
from ..._shared.runtime.parallel import Runner, single_threaded_blas
from ..._shared.runtime.seeds import draw_seed
from ..._shared.runtime.storage import Stored
from ..._shared.typing import Array, Seed
from ..._shared.warnings import warn
from ..inference.searches import spurious_signal_problems
from ..legacy.bridge import migrated
from ..likelihood.charts import fit_charts
from ..likelihood.counting.yields import Yields
from ..templates.method import Method
from ..variations import Variation
from .arguments import (
    Setting,
    checked_options,
    checked_signal,
    checked_simulation,
    checked_sources,
    counted_samples,
    fitted_if_needed,
    without_empty_rows,
)
from .channels import expected_channel, model_of_channel, observed_channel
from .compact import compacted, restored
from .likelihood import EnsembleLikelihood
from .measurement import Measurement
from .sources import (
    background_names,
    count_of,
    n_rows,
)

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

    See Also
    --------
    AlphaPDERegressor : The posterior of each single event.
    EnsembleLikelihood : Combines channels, and gives significances and limits.
    pseudo_experiments : Checks the bias and the coverage of an analysis.

    References
    ----------
    The method is in :doc:`/calibration`. Its correction follows R. E. Chandler and S. Bate,
    "Inference for clustered data using the independence loglikelihood", Biometrika 94 (2007) 167.

    Examples
    --------
    >>> from alphapde_sklearn import EnsembleAnalysis, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> analysis = EnsembleAnalysis(random_state=0).fit(X[:10_000], mass[:10_000])
    >>> X_test, truth = datasets.load_top_fixed(return_X_y=True)
    >>> result = analysis.measure(X_test[truth == 172.5][:300])
    >>> print(f"{result.estimate:.1f} +/- {result.std:.1f}")
    172.8 +/- 1.6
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

    def __getstate__(self) -> dict[str, Any]:
        stored = object.__new__(type(self))
        stored.__dict__.update(self.__dict__)
        if hasattr(self, "_inference"):
            stored._inference = compacted(self._inference)
        return Stored.__getstate__(stored)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "_inference"):
            self._inference = restored(migrated(self._inference))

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
        runner = resolve_runner(self.n_jobs, self.verbose)
        setting = self._resolve_setting(runner)
        template = AlphaPDERegressor(summary="mlp") if self.estimator is None else self.estimator
        model = prepared_clone(template, draw_seed(self.random_state), self.n_jobs, self.verbose)
        if setting.yields is not None:
            X, X_background = counted_samples(setting.yields, X, y, X_background)
        given = Variation(X, y, sample_weight, X_background, background_weight)

        # First all that can be refused at once, then what must pass through a fitted pipeline.
        events = checked_signal(self, setting, model, given)
        sources = checked_sources(setting, systematics, given, events)
        columns = events.attributes
        estimator, events = fitted_if_needed(setting, model, given, events)
        read = partial(_read, self, model, columns)
        simulation, yields = checked_simulation(setting, sources, given, events, read)
        options = checked_options(setting, model, estimator, simulation)._replace(runner=runner)

        if setting.calibrate:
            learner: Method | Model = _method_of(estimator, options)
        else:
            learner = model_of(estimator).for_likelihood
        with single_threaded_blas():
            inference = fit_charts(without_empty_rows(simulation), options, learner, yields)
            problems = inference.problems() + spurious_signal_problems(inference)
        for problem in problems:
            warn(problem)
        learnt = {"_inference": inference, "_wrapper": model if is_piped(model) else None}
        replace_fit(self, {**columns, **learnt, "problems_": problems})
        return self

    def _resolve_setting(self, runner: Runner) -> Setting:
        """Return the checked options that say which samples there are."""
        calibrate = bool(check_choice(self.calibrate, "calibrate", (True, False)))
        fractions = resolve_fractions(self.background_fraction)
        used = {name: fraction for name, fraction in fractions.items() if fraction != 0}
        if self.yields is None:
            if not (isinstance(self.signal_strength, str) and self.signal_strength == "free"):
                raise ValueError("signal_strength multiplies the signal's yield. Pass yields too.")
            return Setting(calibrate, None, used, background_names(self, counted=False))
        if used:
            raise ValueError("yields replace background_fraction. Pass only one of the two.")
        yields = Yields.of(self.yields, self.signal_strength, runner)
        backgrounds = dict.fromkeys(list(yields.given)[1:], 0.0)
        return Setting(calibrate, yields, backgrounds, background_names(self, counted=True))

    def measure(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> Measurement:
        """Return the `Measurement` from observed events, given as for `likelihood`.

        Raises a ``ValueError`` that names a range to simulate, if the events point beyond the
        simulated one, or to where the simulation is too thin.
        """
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


def _read(analysis: EnsembleAnalysis, model: Any, columns: dict[str, Any], X: Any) -> Array:
    """Return a further table of `fit`, checked against the signal's `columns` and transformed."""
    if is_piped(model):
        return final_input(model, X, columns)[1]
    return check_observables(analysis, X, columns)


def _method_of(estimator: AlphaPDERegressor, options: Options) -> Method:
    """Return a method with a seed, and a summary: the estimator's, or its own posterior mean."""
    if options.summarised:
        return Method(
            options.rank, options.regressor, options.seed, options.runner, keeps_format_3=False
        )
    plain = {"scaling": None, "prior": None, "bounds": None, "n_jobs": 1, "verbose": 0}
    mean = clone(estimator).set_params(estimate="mean", parameter_scale="linear", **plain)
    seed = draw_seed(estimator.random_state)
    return Method(options.rank, mean, seed, options.runner, keeps_format_3=False)
