"""The alphaPDE method as a scikit-learn regressor."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike

from .._shared.inputs.events import Events, check_events, replace_fit, resolve_target
from .._shared.inputs.sentinels import check_codes, warn_about_unobserved, without_rare_codes
from .._shared.typing import Array, Seed
from .._shared.warnings import warn
from .base import PosteriorRegressor
from .features.features import Features
from .fitting.recipe import fit_model
from .fitting.sizes import check_fit_size
from .options import resolve_options, tames

_KERNEL_OPTIONS = {
    "fitted": ("n_kernels",),
    "local": ("n_neighbors", "n_refinements", "neighbor_metric", "center_shift"),
}


class AlphaPDERegressor(PosteriorRegressor):
    """Estimate parameters by slicing a kernel density of simulated (x, alpha) at the observed x.

    With its defaults, on ordinary events, this is the recipe of Knuteson, Miettinen and Holmström
    exactly. Where few events are independent, it widens the kernels so that intervals still cover.
    `AlphaPDERegressorCV` chooses the options for you, and is usually more accurate.

    Parameters
    ----------
    bandwidth : float, "auto", "scott" or "silverman", default="auto"
        The smoothing parameter h. "scott" is the paper's ``N ** (-1 / (d + 4))``, where d counts
        independent observables and parameters and N is Kish's effective size; "silverman" is
        scipy's rule. "auto" is 1 for local and fitted kernels; for global ones it is the paper's
        rule. It is raised as far as few independent events need for intervals to cover, and under
        a ``prior`` as far as discrete training values need.
    covariance : {"global", "local", "fitted"}, default="global"
        The paper's one kernel shape; one shape for each event, from its neighbours; or a pool of
        far fewer kernels, placed and shaped by likelihood.
    n_kernels : int or "auto", default="auto"
        Fitted kernels in each of the pool's 4 to 16 mixtures; at most N are used. "auto" doubles
        or halves it while held-out events gain.
    n_neighbors : int, default=100
        Distinct events behind each local shape; at least d + 1 and at most N are used.
    n_refinements : int, default=2
        How often those neighbours are selected again under the shape that they gave.
    neighbor_metric : {"whitened", "standardized"}, default="whitened"
        Whether the first neighbours are the nearest under the training covariance, or with each
        column merely z-scored.
    center_shift : float, default=0.5
        How far a local kernel moves to its neighbours' mean, from 0 to 1.
    scaling : {None, "rank"}, default=None
        "rank" maps each observable that the kernels see smoothly to a normal distribution.
    summary : None, "stack", "mlp" or regressor, default=None
        Cross-fitted regressions that give each parameter a location m(x) and a scale s(x). The
        kernels then describe ``(alpha - m) / s``, given m and log s. "stack" blends a network, a
        plane, a Gaussian process and boosted trees; on large tables the last two step back. "mlp"
        is the first two, and fits faster. A regressor of your own gets X as you gave it.
    columns : list of int or str, default=None
        The observables that the kernels see themselves, by position or name. None means all of
        them without a summary, and none with one. But with nearly as many columns as events, and
        ``bandwidth="auto"``, it means a selection of those that follow the parameters.
    prior : scipy distribution or list of them, default=None
        Replaces the distribution of the training parameters (the paper's Appendix B).
    bounds : (low, high), list of such pairs or "auto", default=None
        The range of each parameter. Ends may be infinite. An end that training events lie on holds
        probability. "auto" takes the simulation's sharp edges, for up to three parameters, and
        leaves a faint density beyond them. Under a ``prior``, "auto" sets no bounds.
    parameter_scale : {"linear", "log", "periodic"}, list or dict of them, default="linear"
        Where the kernels live: in the parameter, in its logarithm, or on a circle whose period
        ``bounds`` give. A dict goes by the names of the columns of ``y``, and leaves the others
        linear. Every answer is in the units of ``y``.
    estimate : {"mode", "mean", "median"} or float, default="mode"
        What `predict` returns. A number between 0 and 1 gives that quantile.
    algorithm : {"auto", "brute", "ball_tree", "lattice"}, default="auto"
        How kernels are summed. The lattice needs global kernels and at most four dimensions.
    rtol : float, default=1e-5
        The relative error allowed in every kernel sum, tails included.
    n_jobs : int, default=None
        Workers, by joblib's conventions. They are threads unless another backend is active.
    verbose : int, default=0
        Whether to show progress, with the time left.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the summary and the starts of fitted kernels; without it, those starts are fixed.

    Attributes
    ----------
    bandwidth_ : float
        The h in use.
    training_array_ : ndarray of shape (N, d)
        The paper's T: observables (after any scaling and summary) and parameters of the events
        of positive weight, each column z-scored. What was missing stays NaN, unless its gap
        says something about the parameters; such a column is filled, and gets one of flags.
    covariance_ : ndarray of shape (d, d)
        The paper's Sigma: the covariance of T before z-scoring, divided by N.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    See Also
    --------
    AlphaPDERegressorCV : Chooses these options by held-out log posterior.
    Posterior : What `predict_posterior` returns.
    ConfidenceBelt : Regions for one event that cover at every value of the parameters.
    EnsembleAnalysis : One value of the parameters for many events together.
    sklearn.neighbors.KernelDensity : A kernel density without parameters to slice for.

    References
    ----------
    B. Knuteson, H. E. Miettinen and L. Holmström, "alphaPDE: A new multivariate technique for
    parameter estimation", Computer Physics Communications 145, 351 (2002).

    M. G. B. Blum and O. François, "Non-linear regression models for approximate Bayesian
    computation", Statistics and Computing 20, 63 (2010), for the ``summary``.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressor().fit(X[:, [0, 2]], mass)
    >>> round(model.bandwidth_, 2)
    0.19
    >>> model.predict([[170.0, 350.0]]).round(1)
    array([178.1])
    """

    _added: ClassVar = {
        "_units": (),
        "n_kernels": "auto",
        "parameter_scale": "linear",
        "columns": None,
    }
    bandwidth_: float
    training_array_: Array
    covariance_: Array

    def __init__(
        self,
        bandwidth: float | str = "auto",
        *,
        covariance: str = "global",
        n_kernels: int | str = "auto",
        n_neighbors: int = 100,
        n_refinements: int = 2,
        neighbor_metric: str = "whitened",
        center_shift: float = 0.5,
        scaling: str | None = None,
        summary: Any = None,
        columns: Any = None,
        prior: Any = None,
        bounds: Any = None,
        parameter_scale: Any = "linear",
        estimate: str | float = "mode",
        algorithm: str = "auto",
        rtol: float = 1e-5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.covariance = covariance
        self.n_kernels = n_kernels
        self.n_neighbors = n_neighbors
        self.n_refinements = n_refinements
        self.neighbor_metric = neighbor_metric
        self.center_shift = center_shift
        self.scaling = scaling
        self.summary = summary
        self.columns = columns
        self.prior = prior
        self.bounds = bounds
        self.parameter_scale = parameter_scale
        self.estimate = estimate
        self.algorithm = algorithm
        self.rtol = rtol
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        alpha: ArrayLike | None = None,
    ) -> "AlphaPDERegressor":
        """Build the kernel density of simulated events.

        Parameters
        ----------
        X : array-like of shape (N, n_features)
            The observables. NaN, or a mask, marks one that is missing; it is integrated out.
        y : array-like of shape (N,) or (N, k)
            The parameters that each event was simulated with.
        sample_weight : array-like of shape (N,), default=None
            Non-negative weights. Their scale does not matter. If a few carry nearly everything,
            those are cut down, unless ``bandwidth`` is "scott" or "silverman".
        alpha : array-like, default=None
            The paper's name for ``y``; pass one of the two.

        Returns
        -------
        self
        """
        return fit_events(self, check_events(self, X, resolve_target(y, alpha), sample_weight))


def fit_events(
    estimator: AlphaPDERegressor, events: Events, features: tuple[Features, Array] | None = None
) -> AlphaPDERegressor:
    """Fit an estimator on checked events, with the features that a search has fitted, if any."""
    options = resolve_options(estimator, events)
    check_fit_size(events, options)
    _warn_about_unused(estimator)
    check_codes(events, tames(estimator), options.columns)
    if tames(estimator) or options.columns is not None:
        events = without_rare_codes(events)
    warn_about_unobserved(events)
    model, attributes = fit_model(events, options, features)
    replace_fit(estimator, {**events.attributes, **attributes, "_model": model})
    return estimator


def _warn_about_unused(estimator: AlphaPDERegressor) -> None:
    """Warn about options of other kernels. As in scikit-learn, a grid may well cross them."""
    defaults = AlphaPDERegressor()
    for covariance, names in _KERNEL_OPTIONS.items():
        changed = [name for name in names if getattr(estimator, name) != getattr(defaults, name)]
        if changed and estimator.covariance != covariance:
            warn(
                f"covariance={estimator.covariance!r} does not use {' or '.join(changed)}. Pass "
                f"covariance={covariance!r}, or keep the default."
            )
