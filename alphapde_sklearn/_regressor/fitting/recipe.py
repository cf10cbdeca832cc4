"""The paper's recipe, from checked events to a model."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.gaps import complete_rows
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.bounds.censoring import Censoring
from ..._densities.posterior.bounds.folding import MOST_IMAGES
from ..._densities.posterior.source import DensitySource
from ..._densities.posterior.tables.sources import PriorSource
from ..._densities.posterior.weighted import WeightedSource, prior_normal
from ..._densities.sums.choice import Algorithm, lattice_applies
from ..._shared.inputs.events import Events
from ..._shared.inputs.priors import Prior
from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.statistics import (
    SMOOTH_WIDTH,
    effective_size,
    independent_columns,
    spacings,
    standardize,
)
from ..._shared.typing import Array, Mask
from ..._shared.warnings import AlphaPDEWarning, BandwidthWarning, ExtrapolationWarning, muted, warn
from ..features.features import Features, fit_features
from ..features.support import EmpiricalSupport
from ..options import Options, Rule
from .adjustment import AdjustedSample
from .boundaries import choose_boundary
from .fallback import LateKernels
from .model import Model
from .sample import TrainingSample
from .sparsity import covering_bandwidth, independent, is_plentiful, supported_columns
from .training_prior import average_posterior
from .walls import with_walls

# A simulation is thin where fewer events than this would fill the prior's volume. Up to this share
# of the prior may lie there, as judged by so many draws.
_THIN_EVENTS, _THIN_SHARE, _THIN_DRAWS = 5.0, 0.2, 256
_FEW_COPIES = 0.6  # while this share of the events is independent, the paper's h is within a tenth


def fit_model(
    given: Events, asked: Options, fitted: tuple[Features, Array] | None = None
) -> tuple[Model, dict[str, Any]]:
    """Return the model, and the paper's h, T and Sigma under their public names."""
    given = replace(given, y=asked.scales.wrap_sample(given.y))
    with single_threaded_blas():
        counted, asked, size = _counted(given, asked)
        events, options = with_walls(counted, asked)
        features, x = fitted or fit_features(events, options)  # section 2: the observables
        model, attributes = _on_features(given, events, features, x, options, asked, size)
        if features.gaps or not np.array_equal(events.y, counted.y):
            features = replace(features, gaps=None)
            x = x if features.summary else features.unsummarised(events.X)
            with muted(AlphaPDEWarning):  # they have been given
                plain, _ = _on_features(given, counted, features, x, asked, asked, size)
            model = replace(model, plain=plain)
    if options.scales.log.any():
        _check_ties(given.y, options.scales.straight(given.y), given.weights)
    return model, attributes


def _on_features(
    given: Events,
    events: Events,
    features: Features,
    x: Array,
    options: Options,
    asked: Options,
    size: float,
) -> tuple[Model, dict[str, Any]]:
    """Return the same for the events and options that the kernels see, with observables x.

    `given` and `asked` are the user's own, and `size` counts the independent events.
    """
    boundary = choose_boundary(options, x, events.y, events.weights)
    complete = complete_rows(x) if features.summary else np.ones(len(x), bool)
    used = events if complete.all() else events.subset(np.flatnonzero(complete))
    sample = sample_of(x[complete], used, boundary, options)  # 3.3, 3.4: covariance
    if features.gaps and not features.summary:
        sample = replace(sample, flags=features.gaps.flags(x.shape[1]))
    h = _bandwidth(sample, options, size)  # 3.5: a kernel of width h on each of them
    kernels = sample.widened(_unit_density(sample, options), h)
    _check_density(kernels, sample, options, events.names)
    if features.summary:
        fallback = _late_kernels(features, complete, events, boundary, options)
        kernels = replace(kernels, fallback=fallback)
    density = sample.of_parameters(kernels)
    if isinstance(density, AdjustedDensity):
        training_prior = average_posterior(density, boundary, options.seed)
        density = replace(density, training_prior=training_prior)
    source = _source(sample, density, events, options, asked)  # 3.6: its slices

    territory = EmpiricalSupport.of(given.X, events.weights)
    covered = options.scales.covered(given.y)
    about = covered, events.rows, events.flat, events.names, events.units, options.scales
    adjustment = sample.adjustment if isinstance(sample, AdjustedSample) else None
    array = standardize(np.hstack([x, given.y]), events.weights)
    covariance = sample.covariance(given.y[complete])
    attributes = {"bandwidth_": h, "training_array_": array, "covariance_": covariance}
    return Model(territory, features, source, *about, adjustment), attributes


def sample_of(x: Array, events: Events, boundary: Boundary, options: Options) -> TrainingSample:
    """Return what the kernels are placed on: the parameters, or the residuals of a summary."""
    if options.summary is None:
        return TrainingSample.of(x, events.y, events.weights, boundary)
    return AdjustedSample.around(x, events.y, events.weights, boundary, options)


def _counted(events: Events, options: Options) -> tuple[Events, Options, float]:
    """Return the events and the options that their independent number allows, and that number."""
    by_the_book = options.bandwidth in (Rule.SCOTT, Rule.SILVERMAN)
    is_paper = options.is_global and options.summary is None
    if by_the_book or (is_paper and is_plentiful(events)):
        return events, options, effective_size(events.weights)
    events, size = independent(events)
    if options.bandwidth is Rule.AUTO and options.summary is None and options.columns is None:
        options = options._replace(columns=supported_columns(events, size))
    return events, options, size


def _bandwidth(sample: TrainingSample, options: Options, size: float) -> float:
    if not isinstance(options.bandwidth, Rule):
        return options.bandwidth
    if options.bandwidth is not Rule.AUTO:
        return sample.rule_of_thumb(silverman=options.bandwidth is Rule.SILVERMAN)
    has_copies = size < _FEW_COPIES * effective_size(sample.weights)
    h = sample.rule_of_thumb(size=size if has_copies else None) if options.is_global else 1.0
    if options.is_global and options.prior:
        h = max(h, sample.smooth_bandwidth())
    return covering_bandwidth(h, size, len(sample.frame.columns), options.is_global)


def _late_kernels(
    features: Features, complete: Mask, events: Events, boundary: Boundary, options: Options
) -> LateKernels:
    """Return what answers the rows that lack a value, and so have no summary."""
    x, z = features.unsummarised_events(events.X), boundary.place(events.y)
    flags = features.gaps.flags(x.shape[1]) if features.gaps else None
    how = options.algorithm, options.rtol, options.seed
    return LateKernels(complete, x, z, events.weights, boundary, *how, flags)


def _source(
    sample: TrainingSample,
    density: Density | AdjustedDensity,
    events: Events,
    options: Options,
    asked: Options,
) -> DensitySource:
    """Return the posteriors, under the user's prior and within the bounds that were `asked` for."""
    boundary, shown = sample.boundary, tuple(range(events.y.shape[1]))
    source: DensitySource
    if prior := options.prior:  # Appendix B
        if options.weighs_draws:
            source = WeightedSource(density, shown, prior, boundary=boundary)
        else:
            source = PriorSource(density, prior, events.simulated, shown, boundary=boundary)
        _check_thinness(source, prior, events)
        return source
    source = replace(sample.source(density), soft=options.edges and boundary.folds)
    if (asked.low > options.low).any() or (asked.high < options.high).any():
        low, high = np.maximum(asked.low, boundary.low), np.minimum(asked.high, boundary.high)
        source = replace(source, boundary=Censoring(low, high, boundary))
    return source


def _unit_density(sample: TrainingSample, options: Options) -> Density:
    if options.n_kernels is not None:
        by_likelihood = options.weighs_draws and options.summary is None
        size = options.n_kernels or sample.best_size(options.seed, options.runner, by_likelihood)
        pool = sample.pool(size, options.seed, options.runner)
        return sample.fitted_density(pool, options.algorithm, options.rtol)
    if not (local := options.local):
        return sample.global_density(options.algorithm, options.rtol)
    shapes = sample.neighbourhoods(
        local.n_neighbors, local.n_refinements, local.whitened, options.runner
    )
    return sample.local_density(shapes, local.center_shift, options.algorithm, options.rtol)


def _check_density(
    density: Density, sample: TrainingSample, options: Options, names: tuple[str, ...]
) -> None:
    if options.algorithm == Algorithm.LATTICE and not lattice_applies(density.kernels):
        warn(
            "algorithm='lattice' needs global kernels, complete events and at most four dimensions "
            "in all, so the BallTree is used instead. Pass algorithm='auto' to silence this."
        )
    if options.prior:
        widths, gaps = np.median(density.parameter_widths(), axis=0), spacings(sample.z)
        for j in np.flatnonzero(widths < 0.8 * SMOOTH_WIDTH * gaps):
            warn(
                f"The kernels are {widths[j]:.3g} wide in {names[j]}, but its simulated values "
                f"lie {gaps[j]:.3g} apart, so posteriors will show steps between them. Raise "
                "the bandwidth, or pass bandwidth='auto'.",
                BandwidthWarning,
            )
    if sample.boundary.bounded.any():
        # The mirror images of kernels far wider than the bounds would never end.
        folds = sample.folds(sample.of_parameters(density))
        if folds.max() > 100 or np.prod(folds + 1) > MOST_IMAGES:
            raise ValueError(
                f"The kernels are {folds.max() / 10:.3g} times as wide as the bounds, which leaves "
                "a flat posterior. Lower the bandwidth."
            )


def _check_ties(y: Array, straight: Array, weights: Array) -> None:
    """Warn if parameters obey a linear relation that their logarithms do not."""
    if len(independent_columns(y, weights)) < len(independent_columns(straight, weights)):
        warn(
            "Some parameters are tied by a linear relation, as fractions that add up to one are. "
            "A logarithmic scale bends that tie, so posteriors will not keep to it. Put them on "
            "the linear scale, or leave out the one that the others fix."
        )


def _check_thinness(source: DensitySource, prior: Prior, events: Events) -> None:
    """Warn if much of the prior lies inside the simulated ranges, and yet far from the events."""
    levels = qmc.Sobol(len(events.names), seed=0).random(_THIN_DRAWS)
    z = source.inner(prior.quantiles(levels, *events.simulated))
    # No prior asks for more detail than a kernel has. A normal fills sqrt(2 pi e) of its widths.
    kernel_widths = np.median(source.density.slice_widths(), axis=0)
    widths = np.hypot(prior_normal(prior, source.boundary)[1], kernel_widths)
    log_volume = np.log(np.sqrt(2 * np.pi * np.e) * widths).sum()
    least = np.log(_THIN_EVENTS / effective_size(events.weights)) - log_volume
    if (share := np.mean(source.log_marginal(z, len(z)) < least)) > _THIN_SHARE:
        warn(
            f"The simulation is too thin under {share:.0%} of the prior: hardly any events have "
            "such a combination of parameters, so the likelihood is extrapolated. Simulate more "
            "events where the prior lies.",
            ExtrapolationWarning,
        )
