"""From checked events to all that a measurement needs."""

from dataclasses import replace

import numpy as np
from sklearn.base import clone

from ..._base import model_of
from ..._features.territory import Territory
from ..._inputs.events import Events
from ..._inputs.options import Options
from ..._inputs.priors import Prior
from ..._regressor import AlphaPDERegressor
from ..._runtime.seeds import draw_seed
from ..._statistics import without_copies
from ..._typing import Array
from ..likelihoods.calibration import fit_calibrated
from ..likelihoods.literal import KernelLikelihood
from ..likelihoods.observed import Likelihood
from ..smoothing.stretch import Stretch
from .inference import Inference, refuse_gaps
from .priors import prior_and_knots
from .reference import Reference


def fit_inference(
    estimator: AlphaPDERegressor,
    events: Events,
    background: tuple[Array, Array] | None,
    fraction: float | Prior,
    options: Options,
    calibrate: bool,
) -> Inference:
    """Return the inference of an estimator, which is fitted already unless we calibrate."""
    likelihood: Likelihood
    reference: Reference | None
    if calibrate:
        refuse_gaps(events.X, "X")
        if background is not None:
            refuse_gaps(background[0], "X_background")
        # Copies of an event say no more than the event.
        rows, weights = without_copies(events.weights, events.X, events.y)
        events = replace(events.subset(rows), weights=weights)
        if background is not None:
            rows, weights = without_copies(background[1], background[0])
            background = background[0][rows], weights
        options, density = _with_summary(estimator, options), None
        likelihood, reference = fit_calibrated(events, background, fraction, options)
    else:
        likelihood = KernelLikelihood.fit(model_of(estimator), background)
        density, linear = likelihood.model.source.density, np.full(len(events.names), np.inf)
        stretch = Stretch.spanning(events.simulated, events.simulated[0], linear)
        signal, rng = (events.X, events.y, events.weights), np.random.default_rng(0)
        gaps = np.isnan(events.X).any() or (background and np.isnan(background[0]).any())
        reference = None if gaps else Reference.of(stretch, signal, background, rng)
    samples = [(events.X, events.weights), *([background] if background else [])]
    territories = tuple(Territory.of(*sample) for sample in samples)
    prior, knots = prior_and_knots(options, density, events)
    about = events.simulated, events.flat, events.names, events.units, reference
    return Inference(likelihood, prior, knots, fraction, territories, bool(calibrate), *about)


def _with_summary(estimator: AlphaPDERegressor, options: Options) -> Options:
    """Return options with a seed, and a summary: the estimator's, or its own posterior mean."""
    if options.summarised:
        return options
    plain = {"scaling": None, "prior": None, "bounds": None, "n_jobs": 1, "verbose": 0}
    mean = clone(estimator).set_params(estimate="mean", **plain)
    return options._replace(regressor=mean, seed=draw_seed(estimator.random_state))
