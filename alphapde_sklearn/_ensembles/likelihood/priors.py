"""The prior of an ensemble's parameters where the user gives none: the training distribution."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import interpn
from scipy.ndimage import gaussian_filter1d

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.posterior.bounds.folding import NOWHERE
from ..._densities.posterior.mixtures.source import KernelSource
from ..._densities.posterior.tables.interpolation import resample
from ..._densities.sums.gaussians import LOG_2PI
from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.storage import Record
from ..._shared.statistics import SMOOTH_WIDTH, effective_size, mean_and_std, spacings, unsigned
from ..._shared.typing import Array
from ..templates.density.training import Density as JointDensity
from ..templates.density.training import Examples, Frozen, cross_fit_densities
from ..templates.density.transform import Warp
from ..templates.samples import Sample
from ..templates.scale import RangeMap

_BINS = 64  # finer than the smoothing, for up to a million events
_PRIOR_LOAD = 1000  # about how many points one measurement asks about
_DEPENDENT = 0.02  # the mutual information of parameters, in nats, below which it is ignored
_OUTERMOST = 2.5  # a normal score; a copula is a ratio of tails, and is held constant beyond


class KernelPrior(Record, stored_as="KernelPrior"):
    """The paper's p(alpha): the kernel density integrated over x."""

    density: Density | AdjustedDensity
    boundary: Boundary = NOWHERE

    def logpdf(self, points: Array) -> Array:
        source, z = KernelSource(self.density, self.boundary), self.boundary.place(points)
        return source.log_marginal(z, max(len(z), _PRIOR_LOAD)) + self.boundary.log_jacobian(z)


class SmoothPrior(Record, stored_as="SmoothPrior"):
    """A smoothed histogram, with no sag at its ends and no ridges at discrete values."""

    axes: tuple[Array, ...]
    values: Array

    @classmethod
    def of(cls, column: Array, weights: Array) -> "SmoothPrior":
        """Return that of one parameter, smoothed over 1.5 times the width of Scott's rule."""
        (gap,) = spacings(column[:, None])
        (std,) = mean_and_std(column[:, None], unsigned(weights))[1]
        limits = column.min() - gap / 2, column.max() + gap / 2
        counts, edges = np.histogram(column, _BINS, limits, weights=weights)
        width = 1.5 * max(std * effective_size(weights) ** -0.2, SMOOTH_WIDTH * gap)
        smooth = gaussian_filter1d(counts, max(width / np.ptp(limits) * _BINS, 1.0)).clip(0)
        return cls(((edges[1:] + edges[:-1]) / 2,), np.log(smooth + 1e-6 * smooth.max()))

    def logpdf(self, points: Array) -> Array:
        if len(self.axes) == 1:
            return resample(self.values, 0, self.axes[0], points[:, 0])
        # Formats 1 and 2 stored joint histograms.
        return interpn(self.axes, self.values, points, bounds_error=False, fill_value=None)


class TrainingPrior(Record, stored_as="TrainingPrior"):
    """The density of each u_j, times a copula if the parameters were not drawn independently."""

    scale: RangeMap
    marginals: tuple[SmoothPrior, ...]
    covariance: Array  # of alpha
    scores: tuple[Warp, ...] = ()
    copula: JointDensity | None = None  # the density of the normal scores

    @classmethod
    def fit(cls, signal: Sample, scale: RangeMap) -> "TrainingPrior":
        u, weights = signal.u, signal.weights
        prior = cls(
            scale,
            tuple(SmoothPrior.of(column, weights) for column in u.T),
            np.atleast_2d(np.cov(scale.inverse(u).T, aweights=np.abs(weights))),
        )
        scores = tuple(
            filter(None, (Warp.normal_scores(column, unsigned(weights)) for column in u.T))
        )
        if not 1 < len(scores) == u.shape[1]:
            return prior
        z = np.array([warp(column)[0] for warp, column in zip(scores, u.T, strict=True)])
        examples = Examples(z.clip(-4, 4), np.ones(z.shape, bool), u[:, :0], weights)
        none = np.zeros(len(z), bool)
        frozen = Frozen.of(binary=none, has_gaps=none)
        copula, _ = cross_fit_densities(
            examples, frozen, tries_series=True, halves=signal.folds % 2, seed=0, runner=Runner()
        )
        joint = replace(prior, scores=scores, copula=copula)
        return joint if weights @ joint.log_copula(u) > _DEPENDENT else prior

    def log_copula(self, u: Array) -> Array:
        if self.copula is None:
            return np.zeros(len(u))
        z = np.array([warp(column)[0] for warp, column in zip(self.scores, u.T, strict=True)])
        z = z.clip(-_OUTERMOST, _OUTERMOST)[:, None]
        joint = self.copula.log_density(z, np.ones(z.shape, bool), np.zeros((1, 1, 0)))
        return (joint + (z**2 + LOG_2PI).sum(0) / 2)[0]

    def logpdf(self, points: Array) -> Array:
        u = self.scale(points)
        marginals = sum(each.logpdf(u[:, [j]]) for j, each in enumerate(self.marginals))
        return marginals + self.log_copula(u) + np.log(self.scale.slope(points)).sum(1)
