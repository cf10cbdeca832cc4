"""The paper's recipe, from checked events to a model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._features.features import Features, fit_features
from .._features.territory import Territory
from .._inputs.events import Events
from .._inputs.options import Options, Rule
from .._kernels.density import Density
from .._kernels.gaps import complete_rows
from .._posterior.bounds.folding import Folding
from .._posterior.mixtures.source import KernelSource
from .._posterior.tables.sources import PriorSource
from .._runtime.parallel import single_threaded_blas
from .._statistics import SMOOTH_WIDTH, spacings, standardize
from .._sums.choice import Algorithm, lattice_applies
from .._typing import Array
from .._warnings import BandwidthWarning, warn
from .fallback import LateKernels
from .model import Model
from .sample import Sample, choose_boundary

_MOST_IMAGES = 5000  # mirror images of one point, when kernels are wider than the bounds


def fit_model(
    events: Events, options: Options, fitted: tuple[Features, Array] | None = None
) -> tuple[Model, dict[str, Any]]:
    """Return the model, and the paper's h, T and Sigma under their public names."""
    y, weights, prior = events.y, events.weights, options.prior
    # Under a prior the likelihood is a ratio, which does not sag; bounds only cut the prior.
    boundary = Folding.nowhere(y.shape[1]) if prior else choose_boundary(options, y)
    with single_threaded_blas():
        features, x = fitted or fit_features(events, options)  # section 2: the observables
        complete = complete_rows(x) if features.summary else np.ones(len(x), bool)
        used = events if complete.all() else events.subset(np.flatnonzero(complete))
        sample = Sample.of(
            x[complete], used.y, used.weights, boundary
        )  # 3.3, 3.4: their covariance
        h = _bandwidth(sample, options)  # 3.5: a kernel of width h on each of them
        density = sample.widened(_unit_density(sample, options), h)
        covariance = sample.covariance(used.y)
        if features.summary:
            whole = Sample.of(features.unsummarised(events.X), y, weights, boundary)
            how = options.algorithm, options.rtol, options.seed
            fallback = LateKernels(complete, whole.x, whole.z, weights, boundary, *how)
            density = replace(density, fallback=fallback)
    if features.summary:
        features.summary.warn_if_cut_short()
    _check_density(density, sample, options, events.names)
    source: KernelSource | PriorSource = KernelSource(density, boundary)  # 3.6: its slices
    if prior:  # Appendix B
        source = PriorSource(density, prior, events.simulated, tuple(range(y.shape[1])))
    territory, array = Territory.of(events.X, weights), np.hstack([x, y])
    about = events.simulated, events.rows, events.flat, events.names, events.units
    attributes = {"bandwidth_": h, "training_array_": standardize(array, weights)}
    return Model(territory, features, source, *about), {**attributes, "covariance_": covariance}


def _bandwidth(sample: Sample, options: Options) -> float:
    if not isinstance(options.bandwidth, Rule):
        return options.bandwidth
    if options.bandwidth is Rule.AUTO and (options.local or options.n_kernels is not None):
        return 1.0
    rule = sample.rule_of_thumb(silverman=options.bandwidth is Rule.SILVERMAN)
    if options.bandwidth is Rule.AUTO and options.prior:
        return max(rule, sample.smooth_bandwidth())
    return rule


def _unit_density(sample: Sample, options: Options) -> Density:
    if options.n_kernels is not None:
        size = options.n_kernels or sample.best_size(options.seed, options.runner)
        pool = sample.pool(size, options.seed, options.runner)
        return sample.fitted_density(pool, options.algorithm, options.rtol)
    if not (local := options.local):
        return sample.global_density(options.algorithm, options.rtol)
    (shapes,) = sample.neighbourhoods([local[:2]], local.whitened, options.runner)
    return sample.local_density(shapes, local.center_shift, options.algorithm, options.rtol)


def _check_density(
    density: Density, sample: Sample, options: Options, names: tuple[str, ...]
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
    elif isinstance(sample.boundary, Folding) and sample.boundary.bounded.any():
        # The mirror images of kernels far wider than the bounds would never end.
        folds = 10 * density.parameter_widths().max(0) / (options.high - options.low)
        if folds.max() > 100 or np.prod(folds + 1) > _MOST_IMAGES:
            raise ValueError(
                f"The kernels are {folds.max() / 10:.3g} times as wide as the bounds, which leaves "
                "a flat posterior. Lower the bandwidth."
            )
