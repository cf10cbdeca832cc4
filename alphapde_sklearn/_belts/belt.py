"""Frequentist confidence regions for single events."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._densities.kernels.gaps import patterns_of
from .._densities.posterior.curves import positive_pieces
from .._densities.sums.tiles import CACHE_TILE, MEMORY_TILE, blocks
from .._regressor.base import model_of
from .._regressor.fitting.model import Model
from .._regressor.options import resolve_runner, resolve_scales, tames
from .._regressor.wrapped import final_input, fit_on_rows, innermost, is_piped, prepared_clone
from .._shared.inputs.arguments import check_choice, check_number
from .._shared.inputs.events import Events, check_events, replace_fit
from .._shared.inputs.limits import check_size
from .._shared.inputs.parameters import (
    LINEAR,
    SEARCHED_SCALES,
    Scales,
    check_grid,
    check_grid_overlap,
)
from .._shared.inputs.sentinels import check_codes
from .._shared.runtime.seeds import draw_seed
from .._shared.runtime.storage import Stored
from .._shared.statistics import distinct_rows, effective_size
from .._shared.typing import Array, Index, Mask, Seed
from .._shared.warnings import warn
from .contours import Contours
from .ordering import Ordering
from .seams import open_seams

_MOST_POINTS = 100_000
_FEWEST_EVENTS, _MOST_HELD_OUT = 20, 100_000
# `intervals` makes a large table in so many runs of rows, of at least so many values. More runs
# would save little memory, and keep the sums from the algorithms that only a large job repays.
_RUNS, _LEAST_RUN = 8, 250_000


class ConfidenceBelt(Stored, BaseEstimator):
    """Neyman's construction on the kernel likelihood (the paper's section 3.7).

    For each alpha on a grid, a contour in x holds ``confidence_level`` of the events. An observed
    event's region is every alpha whose contour holds it; it may be empty, or in pieces.

    Parameters
    ----------
    estimator : estimator
        An `AlphaPDERegressor` or `AlphaPDERegressorCV`, or a pipeline or search that ends in one.
        The regions do not use its ``prior``, so one gives a warning.
    grid : array-like of shape (G,) or (G, k)
        The values of alpha to test.
    confidence_level : float, default=0.68
    ordering : {"density", "likelihood_ratio"}, default="density"
        The paper's contours of least area, or those of Feldman and Cousins.
    calibrate : bool, default=True
        True fits on half of the events and sets the contours by the other half, so that they
        cover. False uses all events and trusts the kernel density, as the paper does. Where
        each likelihood is a sum over many kernels, 5,000 of the held-out events are used for each
        parameter, or more at a high level.
    n_jobs : int, default=None
    verbose : int, default=0
    random_state : int, RandomState, Generator or None, default=None

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone. A periodic parameter at whose seam the observables jump is linear in it.
    grid_ : ndarray of shape (G, k)
    thresholds_ : ndarray of shape (G,)
        The log likelihood, or log likelihood ratio, on each contour of complete events. Those
        of events that lack observables are found when such an event first comes.
    problems_ : tuple of str
        The ranges where a calibrated belt covers more than its level, because no better contour was
        found or none could be tested. It warns of them too.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.

    See Also
    --------
    Posterior.hpd : Bayesian regions, which cover on average over the prior.
    EnsembleAnalysis : One measurement from many events.

    References
    ----------
    Neyman (1937), "Outline of a theory of statistical estimation based on the classical theory of
    probability", Phil. Trans. R. Soc. A 236. Feldman and Cousins (1998), "Unified approach to the
    classical statistical analysis of small signals", Phys. Rev. D 57.

    Examples
    --------
    >>> import numpy as np
    >>> from alphapde_sklearn import AlphaPDERegressor, ConfidenceBelt, datasets
    >>> X, mass = datasets.load_top_flat(return_X_y=True)
    >>> belt = ConfidenceBelt(AlphaPDERegressor(), np.linspace(150, 200, 51), random_state=0)
    >>> belt.fit(X[:, [0, 2]], mass).intervals([[130.0, 270.0]])[0].round()
    array([[150., 199.]])
    """

    _added: ClassVar = {"_units": (), "problems_": (), "_contours": None, "_scales": LINEAR}
    problems_: tuple[str, ...]
    estimator_: Any
    grid_: Array
    thresholds_: Array
    _ratio: bool
    _scales: Scales  # which still wrap the grid where the estimator's seam was opened
    _contours: Contours | None

    def __init__(
        self,
        estimator: Any,
        grid: ArrayLike,
        *,
        confidence_level: float = 0.68,
        ordering: str = "density",
        calibrate: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.grid = grid
        self.confidence_level = confidence_level
        self.ordering = ordering
        self.calibrate = calibrate
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> "ConfidenceBelt":
        """Build the belt from simulated events; see `AlphaPDERegressor.fit`."""
        level = check_number(self.confidence_level, "confidence_level", 0, 1)
        check_choice(self.ordering, "ordering", ("density", "likelihood_ratio"))
        check_choice(self.calibrate, "calibrate", (True, False))
        runner, seed = resolve_runner(self.n_jobs, self.verbose), draw_seed(self.random_state)
        model = prepared_clone(self.estimator, seed, self.n_jobs, self.verbose)
        events = check_events(self, X, y, sample_weight, piped=is_piped(model))
        scales, events = resolve_scales(innermost(model)[0], events, SEARCHED_SCALES)
        grid = check_grid(self.grid, events, 1, _MOST_POINTS)
        check_grid_overlap(scales.wrap(grid), scales.covered(events.y), events.names)
        rng = np.random.default_rng(seed)
        first, second = _halves(events, level, rng) if self.calibrate else (None, None)
        training = events if first is None else events.subset(first)
        y = open_seams(model, y, events, scales)
        inner, inputs = fit_on_rows(model, X, y, events, training)
        check_codes(inputs, tames(inner))
        if innermost(model)[0].prior is not None:  # not one that a search chose itself
            warn(
                "A belt's regions come from the likelihood alone, so its estimator's prior does "
                "not shape them. Pass prior=None, and limit the range of alpha with grid."
            )
        ratio = self.ordering == "likelihood_ratio"
        ordering = Ordering(model_of(inner).for_likelihood, ratio, runner)
        held_out = None
        if second is not None:
            held_out = inputs.X[second], inputs.y[second], inputs.weights[second]
        contours = Contours(level, seed, events.names, held_out)
        complete = np.ones(inputs.X.shape[1], bool)
        thresholds, problems = contours.thresholds(ordering, scales.wrap(grid), complete)
        for problem in problems:
            warn(problem)
        fitted = {"estimator_": model, "grid_": grid, "thresholds_": thresholds, "_ratio": ratio}
        fitted.update(problems_=problems, _contours=contours, _scales=scales)
        replace_fit(self, {**events.attributes, **fitted})
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        """Return how far inside each contour each event lies, in log likelihood, shape (n, G)."""
        model, inputs, queries = self._queries(X)
        return self._margins(model, inputs, queries, slice(0, len(inputs)))

    def _queries(self, X: ArrayLike) -> tuple[Model, Array, Array]:
        """Return the model, the observables that it uses, and its queries."""
        check_is_fitted(self)
        inner, inputs = final_input(self.estimator_, X, vars(self))
        check_size(len(inputs) * len(self.grid_), "The table", "Use fewer rows")
        model = model_of(inner).for_likelihood
        return model, model.territory.supported(inputs), model.queries(inputs)

    def _margins(self, model: Model, inputs: Array, queries: Array, run: slice) -> Array:
        """Return a run of the rows of `decision_function`."""
        inputs, queries = inputs[run], queries[run]
        ordering = Ordering(model, self._ratio, resolve_runner(self.n_jobs, self.verbose))
        grid = model.scales.wrap(self._scales.wrap(self.grid_))
        margins = ordering.on_grid(queries, grid)
        for rows, observed in patterns_of(inputs):
            thresholds = self.thresholds_
            if np.isnan(queries[rows[0]]).any():
                if self._contours is None:
                    raise ValueError(
                        "X has missing values, and this belt was stored by version 0.1, which "
                        "had no contours for them. Fit it again, or drop those rows."
                    )
                thresholds, problems = self._contours.thresholds(ordering, grid, observed)
                for problem in problems:
                    first = run.start + rows[0]
                    warn(f"For events like row {first}, which lack observables: {problem}")
            for part in blocks(len(rows), MEMORY_TILE / len(thresholds)):
                margins[rows[part]] -= thresholds
        return margins

    def predict(self, X: ArrayLike) -> Mask:
        """Return whether grid point j is in event i's region, shape (n, G)."""
        return self.decision_function(X) >= 0

    def intervals(self, X: ArrayLike) -> list[Array]:
        """Return each event's region of one parameter, as n arrays of shape (pieces, 2).

        The ends are interpolated between grid points. An empty region has no pieces, and one that
        reaches over the ends of a periodic parameter's grid has two.
        """
        check_is_fitted(self)
        if self.grid_.shape[1] > 1:
            raise ValueError("intervals needs one parameter. Use predict for joint regions.")
        order = np.argsort(self.grid_[:, 0])
        model, inputs, queries = self._queries(X)
        pieces = []
        for run in blocks(len(inputs), max(len(inputs) / _RUNS, _LEAST_RUN / len(order))):
            margins = self._margins(model, inputs, queries, run)
            for rows in blocks(len(margins), CACHE_TILE / len(order)):
                ordered = margins[rows, order].clip(min=-1e300)
                pieces += positive_pieces(self.grid_[order, 0], ordered)
        return pieces


def _halves(events: Events, level: float, rng: np.random.Generator) -> tuple[Index, Index]:
    """Return which events to fit on, and which to set the thresholds by."""
    # Copies of an event stay on one side, or the held-out half would look too easy.
    first, labels = distinct_rows(events.X, events.y)
    size = round(effective_size(np.bincount(labels, events.weights).astype(float)))
    if size < _FEWEST_EVENTS:
        raise ValueError(
            f"Calibration needs at least {_FEWEST_EVENTS} effective, distinct events, and there "
            f"are {size}. Simulate more, or pass calibrate=False."
        )
    if min(size / 2, _MOST_HELD_OUT) * (1 - level) < 1:
        raise ValueError(
            f"At confidence_level={level:g}, less than one held-out event lies outside a contour, "
            "so no contour can be set that covers. Simulate more, or lower the level."
        )
    apart = rng.permutation(len(first))[labels] < min(len(first) // 2, _MOST_HELD_OUT)
    return np.flatnonzero(~apart), np.flatnonzero(apart)
