"""A likelihood free of smoothing bias, from the training sample alone.

Each event is reduced to a few statistics, and their distribution given alpha is modelled directly,
then tested and corrected. A poor statistic or shape costs precision, but not coverage.
"""

from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from ..._inputs.events import Events
from ..._inputs.options import Options
from ..._inputs.priors import Prior
from ..._runtime.quoting import quote_ranges
from ..._statistics import effective_size, robust_location_scale
from ..._typing import Array, Index
from ..inference.reference import Reference
from ..shapes.experts import Experts
from ..shapes.selection import best_of_pairs, fit_pairs, swap_scores
from ..shapes.shape import Draws, Shape
from ..smoothing.blur import Blur
from ..smoothing.nodes import as_counts, shuffled
from ..smoothing.response import parameter_stretch
from ..smoothing.stretch import Stretch
from .closure import Closure, close
from .observed import Likelihood, Observed
from .scores import Scorer
from .views import Statistics, fit_views

_FEWEST_EVENTS = 50
_FRACTION_LEVELS = (0.5, 0.05, 0.95)  # of p(b), at which the scores' moments are taken
_LANDMARKS, _GUIDES, _PEAKS = 20_000, 200, 3
_NOISE_FREE = 1e-7  # of a statistic's spread: the least noise that it is taken to have


class ClosedLikelihood(Likelihood):
    """Statistics of the events, the shapes of their distributions, and the closure of those."""

    statistics: Statistics
    stretch: Stretch  # from the parameters to u
    signal: Shape
    background: Shape | None
    closure: Closure
    landmarks: Array  # some signal events as (t, u), if the likelihood can have narrow peaks

    def observe(self, X: Array) -> Observed:
        versions, k = self.statistics.versions(X), len(self.stretch.scale)
        # The folds' log likelihoods are averaged, each being like that of a simulated event.
        t, counts = self.signal.pooled(versions.reshape(-1, versions.shape[2]))
        tilt = self.closure.tilt
        return Observed(
            counts / len(versions),
            partial(self._log_signal, t),
            None if self.background is None else self.background.at(t, np.zeros((len(t), k))),
            partial(self._inflation, len(X)),
            tilt and (lambda grid: -len(X) * tilt(self.stretch(grid))[:, 0]),
            self._guesses(versions[0]),
            versions[..., :k] if self.statistics.summary else None,
        )

    def problems(self, names: tuple[str, ...], ends: Array | None = None) -> tuple[str, ...]:
        misfits = self.closure.misfits
        low, high = self.stretch(ends) if ends is not None else (-np.inf, np.inf)
        return tuple(
            f"The closure test fails for {quote_ranges(names, self.stretch.inverse(box))}: the "
            f"likelihood is biased by up to {misfits.at(*box):.2g} of one event's error, which is "
            "added to the error there. Simulate more events in that range, or check it for a jump."
            for box in misfits.ranges()
            if (box[0] <= high).all() and (box[1] >= low).all()
        )

    def _log_signal(self, t: Array, grid: Array) -> Array:
        u = self.stretch(grid)
        return self.signal.on_grid(t, u + self.closure.warp(u))

    def _inflation(self, n: int, alpha: Array, b: float, precision: float) -> Array:
        u = self.stretch(alpha[None])[0]
        return self.closure.inflation(u, b, n, precision, self.signal.leverage(u))

    @cached_property
    def _tree(self) -> tuple[KDTree, Array]:
        t = self.landmarks[:, : -len(self.stretch.scale)]
        scale = robust_location_scale(t, np.ones(len(t)))[1]
        return KDTree(t / scale), scale

    def _guesses(self, t: Array) -> Array | None:
        """Return the parameters of the simulated events most like some observed ones."""
        if not len(self.landmarks):
            return None
        tree, scale = self._tree
        guides = t[np.argsort(t[:, 0])[:: len(t) // _GUIDES + 1]]
        nearest = tree.query(guides / scale, 2 if len(t) > 30 else 20)[1]
        return self.stretch.inverse(self.landmarks[np.unique(nearest), t.shape[1] :])


def fit_calibrated(
    events: Events,
    background: tuple[Array, Array] | None,
    fraction: float | Prior,
    options: Options,
) -> tuple[ClosedLikelihood, Reference]:
    """Return the likelihood that held-out events prefer, and the events to test its fit by."""
    if (size := effective_size(events.weights)) < _FEWEST_EVENTS:
        raise ValueError(
            f"Calibration needs at least {_FEWEST_EVENTS} effective, distinct training events, and "
            f"there are {size:.0f}. Simulate more, or pass calibrate=False."
        )
    if not isinstance(fraction, Prior):
        fractions = [fraction]
    else:
        fractions = np.clip(
            fraction.distributions[0].ppf(_FRACTION_LEVELS), 1e-4, 1 - 1e-4
        ).tolist()
    rng, views = np.random.default_rng(options.seed), fit_views(events, background, options)
    order, groups = shuffled(events.X, events.y, rng)
    y, weights, blur = events.y[order], events.weights[order], Blur.of(views[0].signal)
    stretch = parameter_stretch(blur.applied(views[0].signal[order], rng), y, weights, blur)
    u = stretch(y)
    weights = as_counts(u, weights)
    if background is not None:
        rows, labels = shuffled(background[0], background[0][:, :0], rng)
        origin = np.zeros((len(rows), u.shape[1]))
        shares = as_counts(origin, background[1][rows])

    candidates, scores = [], []
    for view in views:
        statistics, t, t_background = view
        signal, other = _draws(t[order], u, weights, groups, rng), None
        if t_background is not None:
            other = _draws(t_background[rows], origin, shares, labels, rng)
        pairs = fit_pairs(signal, other, statistics.summary is not None, rng)
        candidates += [(view, pair, signal, other) for pair in pairs]
    if len(candidates) > 1:
        scores = [swap_scores(*candidate[1:], fractions[0]) for candidate in candidates]
    (statistics, t, t_background), pair, signal, other = candidates[best_of_pairs(scores)]

    scorer = Scorer(pair, signal, other, fractions[0])
    landmarks = np.hstack([signal.t, u])[: _LANDMARKS * isinstance(pair.signal, Experts)]
    closure, shown = close(scorer, fractions), slice(u.shape[1] * bool(statistics.summary))
    if background is not None and t_background is not None:
        background = np.hstack([background[0], t_background[:, shown]]), background[1]
    simulated = np.hstack([events.X, t[:, shown]]), events.y, events.weights
    likelihood = ClosedLikelihood(statistics, stretch, *scorer.pair, closure, landmarks)
    return likelihood, Reference.of(stretch, simulated, background, rng)


def _draws(t: Array, u: Array, weights: Array, groups: Index, rng: np.random.Generator) -> Draws:
    noise = _NOISE_FREE * robust_location_scale(t[:2000], np.ones(len(t[:2000])))[1]
    blur = Blur.of(t)
    t = t + noise * rng.standard_normal(t.shape) * (blur.sizes(t) == 0)
    return Draws(t, blur.applied(t, rng), u, weights, groups)
