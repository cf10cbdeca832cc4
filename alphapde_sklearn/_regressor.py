"""The alphaPDE method as a scikit-learn regressor."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._base import PosteriorRegressor
from ._features import Features, Territory
from ._kernels.density import Density
from ._kernels.ties import SMOOTH_WIDTH, spacings
from ._kernels.whitening import standardize
from ._model import Model
from ._options import (
    ALGORITHMS,
    check_options,
    resolve_bounds,
    resolve_prior,
    resolve_runner,
    resolve_summary,
)
from ._parallel import Runner, single_threaded_blas
from ._posterior.boundary import Boundary
from ._posterior.folding import Folding
from ._posterior.kernel_source import KernelSource
from ._posterior.table_sources import PriorSource
from ._recipe import Sample, choose_boundary
from ._seeds import draw_seed
from ._sentinels import warn_about_sentinels
from ._sums.choice import lattice_applies
from ._typing import Array, Seed
from ._validation import Events, check_events, replace_fit, resolve_target
from ._warnings import BandwidthWarning, warn

_MOST_IMAGES = 5000  # mirror images of one point, when kernels are wider than the bounds


class AlphaPDERegressor(PosteriorRegressor):
    """Estimate parameters by slicing a kernel density of simulated (x, alpha) at the observed x.

    With its defaults this is the recipe of Knuteson, Miettinen and Holmström exactly.
    `AlphaPDERegressorCV` chooses the options for you, and is usually more accurate.

    Parameters
    ----------
    bandwidth : float, "auto", "scott" or "silverman", default="auto"
        The smoothing parameter h. "scott" is the paper's ``N ** (-1 / (d + 4))``, where d counts
        independent observables and parameters and N is Kish's effective size; "silverman" is
        scipy's rule. "auto" is 1 for local kernels and the paper's rule for global ones, raised
        under a ``prior`` as far as discrete training values need.
    covariance : {"global", "local"}, default="global"
        The paper's one kernel shape, or one shape for each event, from its neighbours.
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
        "rank" maps each observable smoothly and monotonically to a normal distribution.
    summary : None, "mlp" or regressor, default=None
        Replace x by a cross-fitted prediction of alpha before the kernels.
    prior : frozen scipy distribution or list of them, default=None
        Replaces the distribution of the training parameters (the paper's Appendix B), for up
        to three parameters.
    bounds : (low, high) or list of such pairs, default=None
        The range of each parameter. Ends may be infinite.
    estimate : {"mode", "mean", "median"}, default="mode"
        What `predict` returns.
    algorithm : {"auto", "brute", "ball_tree", "lattice"}, default="auto"
        How kernels are summed. The lattice needs global kernels and at most four dimensions.
    rtol : float, default=1e-5
        The relative error allowed in every kernel sum, tails included.
    n_jobs : int, default=None
        Workers, by joblib's conventions. They are threads unless another backend is active.
    verbose : int, default=0
        Whether to show progress, with the time left.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the summary; nothing else is random.

    Attributes
    ----------
    bandwidth_ : float
        The h in use.
    training_array_ : ndarray of shape (N, d)
        The paper's T: observables (after any scaling and summary) and parameters of the events
        of positive weight, each column z-scored.
    covariance_ : ndarray of shape (d, d)
        The paper's Sigma: the covariance of T before z-scoring, divided by N.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    Examples
    --------
    >>> from alphapde_sklearn import AlphaPDERegressor, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> model = AlphaPDERegressor().fit(X[:, [0, 2]], mass)
    >>> round(model.bandwidth_, 2)
    0.19
    >>> model.predict([[170.0, 350.0]]).shape
    (1,)
    """

    bandwidth_: float
    training_array_: Array
    covariance_: Array

    def __init__(
        self,
        bandwidth: float | str = "auto",
        *,
        covariance: str = "global",
        n_neighbors: int = 100,
        n_refinements: int = 2,
        neighbor_metric: str = "whitened",
        center_shift: float = 0.5,
        scaling: str | None = None,
        summary: Any = None,
        prior: Any = None,
        bounds: Any = None,
        estimate: str = "mode",
        algorithm: str = "auto",
        rtol: float = 1e-5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.covariance = covariance
        self.n_neighbors = n_neighbors
        self.n_refinements = n_refinements
        self.neighbor_metric = neighbor_metric
        self.center_shift = center_shift
        self.scaling = scaling
        self.summary = summary
        self.prior = prior
        self.bounds = bounds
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
            The observables.
        y : array-like of shape (N,) or (N, k)
            The parameters that each event was simulated with.
        sample_weight : array-like of shape (N,), default=None
            Non-negative weights. Only their ratios matter.
        alpha : array-like, default=None
            The paper's name for ``y``; pass one of the two.

        Returns
        -------
        self
        """
        check_options(self)
        return self._fit_events(check_events(self, X, resolve_target(y, alpha), sample_weight))

    def _fit_events(
        self, events: Events, features: tuple[Features, Array] | None = None
    ) -> "AlphaPDERegressor":
        """Fit on checked events, with features that a search has fitted already if given."""
        runner = resolve_runner(self.n_jobs, self.verbose)
        low, high = resolve_bounds(self.bounds, events)
        prior = resolve_prior(self.prior, events, low, high)
        warn_about_sentinels(events, self.scaling, self.summary)
        # Under a prior the likelihood is a ratio, which does not sag; bounds only cut the prior.
        boundary = Folding.nowhere(len(low)) if prior else choose_boundary(low, high, events.y)
        with single_threaded_blas():
            transformer, x = features or self._fit_features(events, runner)
            sample = Sample.of(x, events.y, events.weights, boundary)
            bandwidth = self._choose_bandwidth(sample)
            density = self._unit_density(sample, runner).widened(bandwidth)
        self._check_density(density, sample, events.names)

        simulated = events.simulated
        source: KernelSource | PriorSource = KernelSource(density, boundary)
        if prior:
            source = PriorSource(density, prior, simulated, tuple(range(len(low))))
        territory = Territory.of(events.X, events.weights)
        array = np.hstack([x, events.y])
        centred = array - events.weights @ array
        fitted = {
            "_model": Model(
                territory, transformer, source, simulated, events.rows, events.flat, events.names
            ),
            "bandwidth_": bandwidth,
            "training_array_": standardize(array, events.weights),
            "covariance_": centred.T @ (centred * events.weights[:, None]),
        }
        replace_fit(self, {**events.attributes, **fitted})
        return self

    def _fit_features(self, events: Events, runner: Runner) -> tuple[Features, Array]:
        features = Features.fit_scaling(events.X, events.weights, self.scaling == "rank")
        if self.summary is None:
            return features, features.transform(events.X)
        regressor, seed = (
            resolve_summary(self.summary, events.weights),
            draw_seed(self.random_state),
        )
        return features.fit_summary(regressor, events.X, events.y, events.weights, seed, runner)

    def _choose_bandwidth(self, sample: Sample) -> float:
        if not isinstance(self.bandwidth, str):
            return float(self.bandwidth)
        if self.bandwidth == "auto" and self.covariance == "local":
            return 1.0
        rule = sample.rule_of_thumb(silverman=self.bandwidth == "silverman")
        if self.bandwidth == "auto" and self.prior is not None:
            return max(rule, sample.smooth_bandwidth())
        return rule

    def _unit_density(self, sample: Sample, runner: Runner) -> Density:
        algorithm, rtol = ALGORITHMS[self.algorithm], float(self.rtol)
        if self.covariance == "global":
            return sample.global_density(algorithm, rtol)
        setting, whitened = (
            (self.n_neighbors, self.n_refinements),
            self.neighbor_metric == "whitened",
        )
        (shapes,) = sample.neighbourhoods([setting], whitened, runner)
        return sample.local_density(shapes, float(self.center_shift), algorithm, rtol)

    def _check_density(self, density: Density, sample: Sample, names: tuple[str, ...]) -> None:
        if self.algorithm == "lattice" and not lattice_applies(density.kernels):
            warn(
                "algorithm='lattice' needs global kernels and at most four dimensions in all, so "
                "the BallTree is used instead. Pass algorithm='auto' to silence this."
            )
        if self.prior is not None:
            widths, gaps = np.median(density.parameter_widths(), axis=0), spacings(sample.z)
            for j in np.flatnonzero(widths < 0.8 * SMOOTH_WIDTH * gaps):
                warn(
                    f"The kernels are {widths[j]:.3g} wide in {names[j]}, but its simulated values "
                    f"lie {gaps[j]:.3g} apart, so posteriors will show steps between them. Raise "
                    "the bandwidth, or pass bandwidth='auto'.",
                    BandwidthWarning,
                )
        elif sample.boundary.bounded.any():
            _check_folds(density, sample.boundary)


def _check_folds(density: Density, boundary: Boundary) -> None:
    """Refuse kernels so much wider than the bounds that their mirror images never end."""
    folds = 10 * density.parameter_widths().max(0) / (boundary.high - boundary.low)
    if isinstance(boundary, Folding) and (folds.max() > 100 or np.prod(folds + 1) > _MOST_IMAGES):
        raise ValueError(
            f"The kernels are {folds.max() / 10:.3g} times as wide as the bounds, which leaves a "
            "flat posterior. Lower the bandwidth."
        )
