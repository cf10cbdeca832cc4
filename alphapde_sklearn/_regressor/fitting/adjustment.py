"""A summary's location and scale in the kernels' coordinate z, and the residuals they leave."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import ndtr

from ..._densities.kernels.adjusted import AdjustedDensity
from ..._densities.kernels.density import Density
from ..._densities.kernels.whitening import Frame
from ..._densities.posterior.bounds.boundary import Boundary
from ..._densities.sums.gaussians import Ellipsoids
from ..._shared.inputs.parameters import Scales
from ..._shared.runtime.storage import Record
from ..._shared.statistics import distinct_rows, effective_size, mean_and_std, spacings, totals
from ..._shared.typing import Array, Mask
from ..options import Options
from ..summaries.angles import is_vague
from .sample import TrainingSample
from .ties import cell_widths

# A summary's scale is that of a posterior inside its bounds, and the unfolded one is wider: not at
# all far from them, and 1.7 times if it is flat. From 1 to 1.4, widths change by 3%.
_UNFOLDED = 1.2
# Of the wide kernels, in deviations of the residuals. Each adds as much variance as one event does.
_TAIL_WIDTHS = np.array([3.0, 10.0, 30.0])
_WIDEST_SHARE = 0.3  # of the range between two bounds; a normal that wide is about flat there
_WIDEST_LOGARITHM = 1.0  # a kernel of width w in a logarithm adds exp(2 w^2) to the second moment
# Parameters, up to which the kernels see both m and log s. On three with error bars that gains 0.2
# nats; on the four of g-and-k it loses 0.05, and on the five of SLCP 0.5.
_MOST_SEEN_TWICE = 3
_LEAST_VARIATION = 0.3  # of m, in units of s; with less it explains under a tenth of the variance
_LEAST_LOG_SPREAD = 0.07  # a log s that varies less is little more than its dither, and is not seen
_CENTRAL = ndtr([-1, 1])[:, None, None]
_FARTHEST = 30.0  # scales beyond a bound, at which a location is held so that tails keep digits
_LEAST_SHARE = 1e-9  # of a parameter's size; a smaller scale would be lost in its rounding
# Parameters are tied if a combination of them has under this share of their variance. It is above
# the trace of noise that a search adds to them.
_TIED = 1e-6


class Adjustment(Record, stored_as="Adjustment"):
    """Turns the m and log s that lead the kernels' observables into a location and a scale of z."""

    boundary: Boundary
    mapped: Mask  # the parameters whose range the boundary stretches to a line
    log: Mask  # those whose z is a logarithm: of the parameter, or of its distance from a bound
    vague: Mask  # the angles that the summary does not locate
    least: Array  # (k,): the scale that no event can undercut
    mean: Array  # (k,) of z
    std: Array
    ties: Array  # (ties, k): orthonormal combinations of the z-scores that are constant

    @classmethod
    def of(
        cls, x: Array, y: Array, weights: Array, boundary: Boundary, scales: Scales
    ) -> "Adjustment":
        """Return the adjustment for events whose x begins with m and log s of the k parameters."""
        k, z = y.shape[1], boundary.place(y)
        mean, std = mean_and_std(z, weights)
        # A discrete value stands for its whole cell, whose deviation is the spacing over root 12.
        least = np.hypot(spacings(z) / np.sqrt(12), _LEAST_SHARE * (np.abs(mean) + std)) + 1e-300
        scores = (z - mean) / np.where(std > 0, std, np.inf)
        correlations = (scores.T * weights) @ scores + np.diag(std == 0)
        variances, axes = np.linalg.eigh(correlations)
        ties = axes.T[variances < _TIED].reshape(-1, k)
        vague = np.zeros(k, bool)
        for j in scales.circles:
            vague[j] = is_vague((z[:, j] - x[:, j]) * 2 * np.pi / scales.period[j], weights)
        mapped = boundary.mapped & ~scales.log
        std = np.where(std > 0, std, 1.0)
        log = scales.log | (mapped & np.isinf(boundary.high - boundary.low))
        return cls(boundary, mapped, log, vague, least, mean, std, ties)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the location and the scale of z, (n, k) each."""
        k = len(self.mean)
        location, scale = self._inside(x[:, :k], np.exp(x[:, k : 2 * k]))
        scale = np.hypot(scale, self.least)
        return self._tied(location, scale) if len(self.ties) else (location, scale)

    def queries(self, frame: Frame, x: Array, narrowing: Array | float = 1.0) -> Array:
        """Return the queries of an `AdjustedDensity`, for complete rows.

        The `narrowing` (k,) acts on s alone. The kernels still see log s as they did in training.
        """
        k, narrowed = len(self.mean), x.copy()
        narrowed[:, k : 2 * k] += np.log(narrowing)
        return np.hstack([frame.observables(x), *self(narrowed)])

    def _inside(self, m: Array, s: Array) -> tuple[Array, Array]:
        """Return a location and a scale of z, from those on the parameters' own scales.

        Most parameters are their own z. For a mapped one, the central 68% of a normal that is
        truncated at the bounds is carried through the map.
        """
        location, scale = np.clip(m, *self.boundary.inner_range()), s.copy()
        for j in np.flatnonzero(self.boundary.periodic).tolist():
            circle = self.boundary.marginal(j)
            location[:, [j]] = circle.place(m[:, [j]])
            if self.vague[j]:
                location[:, j], scale[:, j] = self.mean[j], self.std[j]
        for j in np.flatnonzero(self.mapped).tolist():
            axis, width = self.boundary.marginal(j), s[:, [j]]
            centre = m[:, [j]].clip(axis.low - _FARTHEST * width, axis.high + _FARTHEST * width)
            cuts = (axis.low - centre) / width, (axis.high - centre) / width
            lower, upper = axis.inner(centre + width * stats.truncnorm.ppf(_CENTRAL, *cuts))
            location[:, [j]], scale[:, [j]] = (lower + upper) / 2, (upper - lower) / 2
        return location, scale

    def _tied(self, location: Array, scale: Array) -> tuple[Array, Array]:
        """Put the locations on the ties, and give tied parameters one scale, so r is tied too."""
        scores = (location - self.mean) / self.std
        location = location - (scores @ self.ties.T @ self.ties) * self.std
        tied: Mask = (self.ties**2).sum(0) > _TIED
        shared = np.exp(np.log(scale / self.std)[:, tied].mean(1, keepdims=True))
        return location, np.where(tied, shared * self.std, scale)


@dataclass(frozen=True, eq=False)
class AdjustedSample(TrainingSample):
    """Events whose `z` is the residual r, so that any kind of kernel describes that."""

    adjustment: Adjustment = field(kw_only=True)
    # Under a prior there are no wide kernels. They would level the likelihood far from its peak,
    # and a prior that disagrees with the data would then win.
    has_tails: bool = field(kw_only=True)
    inner: Array = field(kw_only=True)  # the parameters themselves, inside the boundary

    @classmethod
    def around(
        cls, x: Array, y: Array, weights: Array, boundary: Boundary, options: Options
    ) -> "AdjustedSample":
        """Return the sample of the residuals r = (z - location) / scale of these events."""
        z = boundary.place(y)
        adjustment = Adjustment.of(x, y, weights, boundary, options.scales)
        location, scale = adjustment(x)
        first, copies = distinct_rows(x, z)
        # Uniform noise, which copies of an event share: one to spread it, and three to unfold it.
        noise = np.random.default_rng(0).random((4, len(first), z.shape[1]))[:, copies]
        # Shared values are spread over their cells, or the kernels would trace each of them.
        spread = z + (noise[0] - 0.5) * cell_widths(x, z)
        residuals = _unfolded(spread, location, scale, boundary, noise[1:])
        tails = options.prior is None
        return cls(x, residuals, weights, boundary, adjustment=adjustment, has_tails=tails, inner=z)

    @property
    def _parameters(self) -> Array:
        return self.inner

    def queries(self, x: Array) -> Array:
        return self.adjustment.queries(self.frame, x)

    def targets(self, x: Array, y: Array) -> Array:
        location, scale = self.adjustment(x)
        z = _nearest_turn(self.boundary.place(y), location, self.boundary)
        return (z - location) / scale

    def finished(self, density: Density, bandwidth: float) -> Density:
        """Return a density with its h, and with a few wide kernels after its own.

        A regression now and then misses by far more than any simulated event shows. Gaussian tails
        would call that impossible. Kernels of one shape, the paper's, stay as they are.
        """
        density = super().finished(density, bandwidth)
        kernels, d1 = density.kernels, self.frame.n_observables
        if not (self.has_tails and isinstance(kernels, Ellipsoids)):
            return density
        widths = np.ones((len(_TAIL_WIDTHS), kernels.ndim))
        widths[:, d1:] = np.minimum.outer(_TAIL_WIDTHS, self._widest_tails)
        size = effective_size(totals(self._distinct[1], self.weights))
        weights = 1 / (size * _TAIL_WIDTHS**2)
        with_tails = Ellipsoids(
            np.vstack([kernels.centres, np.zeros(widths.shape)]),
            np.append(kernels.log_weights, np.log(weights)) - np.log1p(weights.sum()),
            np.concatenate([kernels.factors, widths[:, None] * np.eye(kernels.ndim)]),
        )
        return replace(density, kernels=with_tails)

    def of_parameters(self, density: Density) -> AdjustedDensity:
        return AdjustedDensity(density, self._parameter_frame, self._events, self.weights)

    @cached_property
    def _widest_tails(self) -> Array:
        """The widths (k,) beyond which a tail would only add mirror images, or ruin the moments."""
        low, high = self.boundary.inner_range()
        every_scale = self.adjustment(self.x[self._distinct[0]])[1]
        scales = np.quantile(every_scale, 0.9, axis=0)
        deviations = scales * np.linalg.norm(self.frame.y_factor, axis=1)
        widest = _WIDEST_SHARE * (high - low) / deviations
        in_logarithm = _WIDEST_LOGARITHM / deviations * scales / every_scale.max(0)
        widest = np.where(self.adjustment.log, np.minimum(widest, in_logarithm), widest)
        return np.maximum(widest, 1)

    @cached_property
    def _parameter_frame(self) -> Frame:
        return Frame.of(self._seen, self.inner, self.weights)

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self._seen, self.z, self.weights)

    @cached_property
    def _seen(self) -> Array:
        """The observables, with zeros for the summary's outputs that the kernels do without.

        Each dimension costs kernels dearly, if they have many parameters or several peaks to
        follow. They then see one output for each parameter: m, or log s where m hardly varies, as
        when the parameter's sign is hidden.
        """
        k, vague = self.z.shape[1], self.adjustment.vague
        spreads = mean_and_std(self.x[:, : 2 * k], self.weights)[1]
        typical_scale = np.exp(self.weights @ self.x[:, k : 2 * k])
        varies = spreads[:k] > _LEAST_VARIATION * typical_scale
        seen = np.ones(self.x.shape[1], bool)
        if k > _MOST_SEEN_TWICE or (k > 1 and not varies.all()):
            seen[: 2 * k] = np.r_[varies | vague, ~varies | vague]
        seen[k : 2 * k] &= spreads[k:] > _LEAST_LOG_SPREAD
        return np.where(seen, self.x, 0.0)

    @cached_property
    def _events(self) -> Array:
        return self.queries(self.x)


def _unfolded(z: Array, location: Array, scale: Array, boundary: Boundary, noise: Array) -> Array:
    """Return the residual of each value or of its mirror image in a bound, chosen at random.

    A posterior is reflected at its bounds, so kernels that were fitted inside them would be
    narrowed twice. Folding undoes any choice of images, and choosing them by their density under
    the summary leaves residuals without an edge. `noise` is uniform, (3, N, k).
    """
    low, high = np.where(boundary.periodic, [[-np.inf], [np.inf]], boundary.inner_range())
    z = _nearest_turn(z, location, boundary)
    residuals = (np.array([z, 2 * low - z, 2 * high - z]) - location) / scale
    # The largest of log density plus Gumbel noise is a draw by density.
    draws = -((residuals / _UNFOLDED) ** 2) / 2 - np.log(-np.log(noise))
    return np.take_along_axis(residuals, draws.argmax(0)[None], 0)[0]


def _nearest_turn(z: Array, location: Array, boundary: Boundary) -> Array:
    """Return z, with each periodic value moved by whole periods to the one nearest its location."""
    periods = np.where(boundary.periodic, boundary.high - boundary.low, 1.0)
    return z - boundary.periodic * periods * np.round((z - location) / periods)
