"""What a fit refuses or warns about, because the options do not suit the events."""

import numpy as np
from scipy.stats import qmc

from ..._densities.kernels.density import Density
from ..._densities.posterior.bounds.folding import MOST_IMAGES
from ..._densities.posterior.source import DensitySource
from ..._densities.posterior.weighted import prior_normal
from ..._densities.sums.choice import Algorithm, lattice_applies
from ..._shared.inputs.events import Events
from ..._shared.inputs.priors import Prior
from ..._shared.statistics import SMOOTH_WIDTH, effective_size, independent_columns, spacings
from ..._shared.warnings import BandwidthWarning, ExtrapolationWarning, warn
from ..options import Options
from .sample import TrainingSample

_VISIBLE_STEPS = 0.8  # of the width that bridges discrete values; "auto" never goes under it
_MOST_RANGES = 100  # ranges that a kernel may span; its posterior has long been flat by then
# A simulation is thin where fewer events than this would fill the prior's volume. Up to this share
# of the prior may lie there, as judged by so many draws.
_THIN_EVENTS, _THIN_SHARE, _THIN_DRAWS = 5.0, 0.2, 256


def check_ties(events: Events, options: Options) -> None:
    """Refuse parameters that obey a linear relation which their logarithms do not."""
    if not options.scales.log.any():
        return
    relative = events.y / np.abs(events.y).max(0).clip(1e-300)  # whose variance cannot underflow
    n_free = len(independent_columns(relative, events.weights))
    n_free_in_logs = len(independent_columns(options.scales.straight(events.y), events.weights))
    if n_free < n_free_in_logs:
        raise ValueError(
            "Some parameters are tied by a linear relation, as fractions that add up to one are. "
            "parameter_scale='log' bends that tie, so posteriors could not keep to it. Put them on "
            "the linear scale, or leave out the one that the others fix."
        )


def check_kernels(
    density: Density, sample: TrainingSample, options: Options, names: tuple[str, ...]
) -> None:
    """Check the user's algorithm and bandwidth against the kernels that they have led to."""
    if options.algorithm == Algorithm.LATTICE and not lattice_applies(density.kernels):
        warn(
            "algorithm='lattice' needs global kernels, complete events and at most four dimensions "
            "in all, so the BallTree is used instead. Pass algorithm='auto' to silence this."
        )
    if options.prior:
        widths = np.median(density.parameter_widths(), axis=0)
        steps = spacings(sample.z)
        for j in np.flatnonzero(widths < _VISIBLE_STEPS * SMOOTH_WIDTH * steps):
            warn(
                f"The kernels are {widths[j]:.3g} wide in {names[j]}, but its simulated values "
                f"lie {steps[j]:.3g} apart, so posteriors will show steps between them. Raise "
                "the bandwidth, or pass bandwidth='auto'.",
                BandwidthWarning,
            )
    if sample.boundary.bounded.any():
        # The mirror images of kernels far wider than the bounds would never end.
        spans = sample.ranges_spanned(sample.of_parameters(density))
        if spans.max() > _MOST_RANGES or np.prod(spans + 1) > MOST_IMAGES:
            raise ValueError(
                f"The kernels are {spans.max() / 10:.3g} times as wide as the bounds, which leaves "
                "a flat posterior. Lower the bandwidth."
            )


def check_prior_is_simulated(source: DensitySource, prior: Prior, events: Events) -> None:
    """Warn if much of the prior lies inside the simulated ranges, and yet far from the events."""
    levels = qmc.Sobol(len(events.names), seed=0).random(_THIN_DRAWS)
    draws = source.inner(prior.quantiles(levels, *events.simulated))

    # No prior asks for more detail than a kernel has. A normal fills sqrt(2 pi e) of its widths.
    _, prior_widths = prior_normal(prior, source.boundary)
    kernel_widths = np.median(source.density.slice_widths(), axis=0)
    widths = np.hypot(prior_widths, kernel_widths)
    log_volume = np.log(np.sqrt(2 * np.pi * np.e) * widths).sum()

    # The events in that volume around a draw are N p(alpha) times the volume.
    log_size = np.log(effective_size(events.weights))
    log_counts = log_size + source.log_marginal(draws, len(draws)) + log_volume
    share = np.mean(log_counts < np.log(_THIN_EVENTS))
    if share > _THIN_SHARE:
        warn(
            f"The simulation is too thin under {share:.0%} of the prior: hardly any events have "
            "such a combination of parameters, so the likelihood is extrapolated. Simulate more "
            "events where the prior lies.",
            ExtrapolationWarning,
        )
