"""A likelihood free of smoothing bias, from the training sample alone.

Each event is reduced to a few cross-fitted statistics, and their distribution given alpha is
modelled directly. A poor statistic then costs precision, but not coverage.
"""

from typing import Any

import numpy as np

from ..._features.features import Features
from ..._features.summary import Summary, cross_fit, dealt, fit_summary
from ..._inputs.events import Events
from ..._inputs.options import Options
from ..._runtime.parallel import Runner
from ..._statistics import effective_size, standardize
from ..._typing import Array
from .cell_model import CellModel, fit_cell_model
from .observed import Likelihood, Observed
from .response_model import ResponseModel, fit_response_model

_FEWEST_EVENTS = 50
# Cells assume less, so the response model must say this much more (in nats) to be preferred.
# For a sharp statistic it is the other way round, because cells interpolate poorly in alpha.
_MARGIN, _SHARP = 0.04, 1.0
_SIGNAL_PER_BACKGROUND = 4  # signal events that the discriminant trains on


class CalibratedLikelihood(Likelihood):
    """Statistics of the events, and a model of their distribution."""

    features: Features
    summary: Summary | None  # None if there are no more observables than parameters
    discriminant: Summary | None
    model: CellModel | ResponseModel

    def observe(self, X: Array) -> Observed:
        x = self.features.scaled(X)
        parts = [x[None] if self.summary is None else self.summary.versions(x)]
        if self.discriminant is not None and isinstance(self.model, CellModel):
            parts.append(self.discriminant.versions(x))
        folds = np.arange(max(map(len, parts)))
        return self.model.observe(np.concatenate([p[folds % len(p)] for p in parts], axis=2))


def needs_no_summary(x: Array, y: Array) -> bool:
    """Return whether the observables serve as the statistics, one for each parameter."""
    return bool(x.shape[1] == y.shape[1])


def fit_calibrated(
    events: Events, background: tuple[Array, Array] | None, options: Options
) -> CalibratedLikelihood:
    """Return the likelihood that the options' scaling and summary lead to."""
    y, weights, seed, runner = events.y, events.weights, options.seed, options.runner
    if effective_size(weights) < _FEWEST_EVENTS:
        raise ValueError(
            f"Calibration needs at least {_FEWEST_EVENTS} effective training events, and there are "
            f"{effective_size(weights):.0f}. Simulate more, or pass calibrate=False."
        )
    features = Features.fit_scaling(events.X, weights, options.rank)
    x = features.scaled(events.X)
    summary, t = None, x
    if not needs_no_summary(x, y):
        summary, t = _fit_statistics(options.regressor, x, y, weights, seed, runner)
    discriminant = None
    if background is not None:
        x_background, shares = features.scaled(background[0]), background[1]
        discriminant, d, d_background = _fit_discriminant(
            x, weights, x_background, shares, seed, runner
        )
        t_background = x_background if summary is None else dealt(summary.versions(x_background))
        t, background = np.hstack([t, d]), (np.hstack([t_background, d_background]), shares)

    model = _fit_distribution(t, y, weights, background, seed)
    return CalibratedLikelihood(features, summary, discriminant, model)


def _fit_distribution(
    t: Array, y: Array, weights: Array, background: tuple[Array, Array] | None, seed: int
) -> CellModel | ResponseModel:
    cells = fit_cell_model(t, y, weights, background)
    if cells.information < 10 * _MARGIN:  # nothing would gain a whole margin on this
        return cells
    k = y.shape[1]
    response = fit_response_model(t, y, weights, background, seed)
    rng = np.random.default_rng(seed)
    gain = response.information(t[:, :k], y, weights, rng) - cells.information
    sharp = cells.information > min(_SHARP * k, 0.7 * np.log(len(np.unique(y, axis=0))))
    return response if gain > (-_MARGIN if sharp else _MARGIN) else cells


def _fit_statistics(
    regressor: Any, x: Array, y: Array, weights: Array, seed: int, runner: Runner
) -> tuple[Summary, Array]:
    if regressor is not None or y.shape[1] > 1:
        return fit_summary(regressor, x, y, weights, seed, runner)
    # The mean alone is the best statistic at one alpha only; the second moment adds the rest.
    return cross_fit(None, x, np.hstack([y, standardize(y, weights) ** 2]), weights, seed, runner)


def _fit_discriminant(
    x: Array, weights: Array, x_background: Array, shares: Array, seed: int, runner: Runner
) -> tuple[Summary, Array, Array]:
    """Return a network's probability of background, and its out-of-fold values for both samples."""
    used = np.random.default_rng(seed).permutation(len(x))[: _SIGNAL_PER_BACKGROUND * len(shares)]
    labels = np.repeat([[0.0], [1.0]], [len(used), len(shares)], axis=0)
    both = np.concatenate([weights[used] / weights[used].sum() * 3, shares]) / 4
    discriminant, values = cross_fit(
        None, np.vstack([x[used], x_background]), labels, both, seed, runner
    )
    signal = dealt(discriminant.versions(x))
    signal[used] = values[: len(used)]
    return discriminant, signal, values[len(used) :]
