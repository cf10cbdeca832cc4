"""The paper's recipe, from checked events to a model.

Numbers of equations and sections are those of Knuteson, Miettinen and Holmström (2002).
docs/method.rst has a table that leads from each equation to the function that computes it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.gaps import complete_rows
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.source import DensitySource
from ..._densities.posterior.tables.sources import PriorSource
from ..._densities.posterior.weighted import WeightedSource
from ..._shared.inputs.events import Events
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.statistics import standardize
from ..._shared.typing import Array, Mask
from ..._shared.warnings import AlphaPDEWarning, muted
from ..features.features import Features, fit_features
from ..features.support import EmpiricalSupport
from ..options import Options
from .adjustment import AdjustedSample
from .boundaries import choose_boundary
from .checks import check_kernels, check_prior_is_simulated, check_ties
from .coverage import choose_bandwidth, limit_to_independent_events
from .edges import with_atoms, with_kernel_bounds
from .fallback import LateKernels
from .model import Model
from .sample import TrainingSample
from .training_prior import average_posterior


class RecipeResult(NamedTuple):
    """What one pass through the recipe gives."""

    sample: TrainingSample  # the events that the kernels stand on
    rows: Mask  # which events those are; a summary takes only the complete ones
    bandwidth: float
    source: DensitySource  # the rule that turns a query into its posterior


def fit_model(
    events: Events, options: Options, fitted: tuple[Features, Array] | None = None
) -> tuple[Model, dict[str, Any]]:
    """Return the model, and the paper's h, T and Sigma under their public names.

    A search has already `fitted` the features, and passes them with the events' observables x.
    """
    events = replace(events, y=options.scales.wrap_sample(events.y))
    check_ties(events, options)
    with single_threaded_blas():
        # On ordinary events, these two steps change nothing.
        events, options, n_independent = limit_to_independent_events(events, options)
        latent_events, latent_options = with_kernel_bounds(events, options)

        # Section 2: the observables x. They are X itself, unless it is scaled or summarised.
        features, x = fitted or fit_features(latent_events, latent_options)

        # Eqs. 1 and 2 (11 and 12 for several parameters): v_i = (x_i, alpha_i) is row i of T.
        # The kernels take its two halves apart, so this copy is only for the user to see.
        training_array = np.hstack([x, events.y])

        result = follow_recipe(x, latent_events, features, latent_options, n_independent)
        source = with_atoms(result.source, options, latent_options)
        model = _assembled(events, features, result.sample, source, options)

        # Latent values and flags of gaps serve the posterior, but they distort p(x | alpha).
        if features.gaps or not np.array_equal(latent_events.y, events.y):
            model = replace(model, plain=_plain_model(x, events, features, options, n_independent))

        attributes = {
            "bandwidth_": result.bandwidth,
            "training_array_": standardize(training_array, events.weights),
            "covariance_": result.sample.covariance(events.y[result.rows]),
        }
    return model, attributes


def follow_recipe(
    x: Array, events: Events, features: Features, options: Options, n_independent: float
) -> RecipeResult:
    """Place a kernel density on observables x (N, d1) and the events' parameters, and slice it."""
    boundary = choose_boundary(options, x, events.y, events.weights)
    rows = complete_rows(x) if features.summary else np.ones(len(x), bool)
    used = events
    if not rows.all():
        x, used = x[rows], events.subset(np.flatnonzero(rows))

    # Eqs. 3 and 4: the mean and the covariance Sigma. `Frame.of` computes them, when the sample's
    # `frame` is first used.
    sample = sample_of(x, used, boundary, options)
    if features.gaps and not features.summary:
        sample = replace(sample, flags=features.gaps.flags(x.shape[1]))

    # Section 3.5: h = N^(-1 / (d + 4)), unless the user gives it or the events are too few for it.
    h = choose_bandwidth(sample, options, n_independent)

    # Eqs. 5 and 6: p(v) = sum_i K(v - v_i) / N, where K is normal with the covariance h^2 Sigma.
    kernels = sample.finished(_kernels_of_unit_bandwidth(sample, options), h)
    check_kernels(kernels, sample, options, events.names)

    if features.summary:
        fallback = _kernels_for_incomplete_rows(features, rows, events, boundary, options)
        kernels = replace(kernels, fallback=fallback)
    density = sample.of_parameters(kernels)
    if isinstance(density, AdjustedDensity):
        training_prior = average_posterior(density, boundary, options.seed)
        density = replace(density, training_prior=training_prior)

    if options.prior:
        # Eq. 18: p(x, alpha) = xi(x, alpha) p(alpha) / integral of xi over x.
        source = _source_under_prior(density, boundary, events, options)
    else:
        # Eq. 9: p(alpha | x) = p(x, alpha) / p(x).
        source = replace(sample.source(density), soft=options.edges and boundary.folds)
    return RecipeResult(sample, rows, h, source)


def sample_of(x: Array, events: Events, boundary: Boundary, options: Options) -> TrainingSample:
    """Return what the kernels are placed on: the parameters, or the residuals of a summary."""
    if options.summary is None:
        return TrainingSample.of(x, events.y, events.weights, boundary)
    return AdjustedSample.around(x, events.y, events.weights, boundary, options)


def _kernels_of_unit_bandwidth(sample: TrainingSample, options: Options) -> Density:
    """Return the density with h = 1, of the kind of kernel that ``covariance`` names."""
    algorithm, rtol, runner = options.algorithm, options.rtol, options.runner
    if options.n_kernels is not None:
        # Fitted kernels. A number of 0 stands for n_kernels="auto".
        by_likelihood = options.weighs_draws and options.summary is None
        size = options.n_kernels or sample.best_size(options.seed, runner, by_likelihood)
        return sample.fitted_density(sample.pool(size, options.seed, runner), algorithm, rtol)
    if options.local:
        n_neighbors, n_refinements, whitened, center_shift = options.local
        shapes = sample.neighbourhoods(n_neighbors, n_refinements, whitened, runner)
        return sample.local_density(shapes, center_shift, algorithm, rtol)
    return sample.global_density(algorithm, rtol)


def _kernels_for_incomplete_rows(
    features: Features, complete: Mask, events: Events, boundary: Boundary, options: Options
) -> LateKernels:
    """Return what answers the rows that lack a value, and so have no summary."""
    x = features.unsummarised_events(events.X)
    return LateKernels(
        complete=complete,
        x=x,
        z=boundary.place(events.y),
        weights=events.weights,
        boundary=boundary,
        algorithm=options.algorithm,
        rtol=options.rtol,
        seed=options.seed,
        flags=features.gaps.flags(x.shape[1]) if features.gaps else None,
    )


def _source_under_prior(
    density: Density | AdjustedDensity, boundary: Boundary, events: Events, options: Options
) -> DensitySource:
    """Return Appendix B's posteriors: from a table for a few parameters, and else from draws."""
    prior, shown = options.prior, tuple(range(events.y.shape[1]))
    assert prior is not None
    source: DensitySource
    if options.weighs_draws:
        source = WeightedSource(density, shown, prior, boundary=boundary)
    else:
        source = PriorSource(density, prior, events.simulated, shown, boundary=boundary)
    check_prior_is_simulated(source, prior, events)
    return source


def _plain_model(
    x: Array, events: Events, features: Features, options: Options, n_independent: float
) -> Model:
    """Return a second model, on the parameters as they were given and without flags of gaps."""
    features = replace(features, gaps=None)
    if not features.summary:
        x = features.unsummarised(events.X)
    with muted(AlphaPDEWarning):  # the first pass has given them
        result = follow_recipe(x, events, features, options, n_independent)
    return _assembled(events, features, result.sample, result.source, options)


def _assembled(
    events: Events,
    features: Features,
    sample: TrainingSample,
    source: DensitySource,
    options: Options,
) -> Model:
    """Return the posteriors together with all else that a query needs."""
    return Model(
        territory=EmpiricalSupport.of(events.X, events.weights),
        features=features,
        source=source,
        simulated=options.scales.covered(events.y),
        rows=events.rows,
        flat=events.flat,
        names=events.names,
        units=events.units,
        scales=options.scales,
        adjustment=sample.adjustment if isinstance(sample, AdjustedSample) else None,
    )
