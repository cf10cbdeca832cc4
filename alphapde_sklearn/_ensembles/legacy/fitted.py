"""The likelihood of some channels, and all that is asked of it."""

from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._shared.runtime.parallel import single_threaded_blas
from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from ..likelihood.model import ChannelModel
from ..likelihood.term import Term
from .bridge import StoredTerm
from .inference.channel import Inference, Screened
from .inference.joint import Joint, Optimum, inverse
from .inference.measuring import measure
from .inference.profiling import best_fit, profile


class Channel(Screened, stored_as="Channel"):
    """The observed events of a stored analysis, which can join channels of today."""

    fixed: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, inference: Inference, X: Array) -> "Channel":
        """Return the channel of checked events."""
        kept, outliers = inference.screened(X)
        if inference.drops_outliers and np.isnan(kept).any():
            raise ValueError(
                "X has missing values (NaN), and this analysis was stored by version 0.1, "
                "which could not calibrate for them. Fit it again, or drop those rows."
            )
        return cls(inference, kept, len(X), outliers)

    @cached_property
    def model(self) -> ChannelModel:
        return replace(self.inference.model, fixed=self.fixed)

    def fixing(self, values: dict[str, float]) -> "Channel":
        return replace(self, fixed=self.fixed | values)

    def runs(self, *_: object) -> tuple[()]:
        """Return what is counted, which is nothing: these formats had no yields."""
        return ()

    def terms(self, *_: object) -> list[Term]:
        """Return its part in a combination with newer channels."""
        return [Fitted((self,)).term()]


class Fitted(Record, stored_as="Fitted"):
    """Channels, with their joint likelihood and its peak once those are asked for.

    Its p parameters are alpha, the systematic sources, and the backgrounds with a prior.
    """

    channels: tuple[Channel, ...]

    def check(self) -> None:
        """Refuse channels that cannot be combined."""
        Joint(self.channels)

    @property
    def names(self) -> tuple[str, ...]:
        return self._found[0].names

    @property
    def units(self) -> tuple[str, ...]:
        """Those of alpha alone, or none."""
        return self._found[0].units

    @property
    def low(self) -> Array:
        return self._found[0].low

    @property
    def high(self) -> Array:
        return self._found[0].high

    @property
    def best(self) -> Array:
        """The peak, (p,)."""
        return self._found[1].point

    @property
    def covariance(self) -> Array:
        """The inverse of the curvature at the peak, (p, p)."""
        return inverse(self._found[1].hessian)

    def log_density(self, points: Array) -> Array:
        """Return the log of likelihood times priors at points (G, p), falling beyond the limits."""
        with single_threaded_blas():
            return self._found[0].penalised(points)

    def log_likelihood(self, points: Array) -> Array:
        """Return the same without any prior: not those of alpha, the sources or the backgrounds."""
        with single_threaded_blas():
            return self._found[0].penalised(points, priors=False)

    def scan(self, j: int, values: Array, nuisances: bool) -> Array:
        """Return -2 log of the profile at values (G,) of parameter j, less the lowest.

        The values lie within the limits. The nuisances are free, or else held at their best.
        """
        joint, best = self._found
        free = nuisances | (np.arange(len(joint.names)) < len(joint.alphas))
        with single_threaded_blas():
            found = profile(joint, best, j, values, free)
        return 2 * (np.maximum(best.value, found.max()) - found)

    def measure(self, test_fit: bool = True) -> dict[str, Any]:
        """Return the attributes of the measurement; with `test_fit`, the goodness of fit too."""
        with single_threaded_blas():
            return measure(self.channels, test_fit)[0]

    def histogrammed(self, column: int) -> list[tuple[Array, Array]]:
        """Return a column's simulated values and expected counts, at a single channel's best fit.

        The signal comes first, then each background.
        """
        (channel,) = self.channels
        with single_threaded_blas():
            points = measure(self.channels, test_fit=False)[1]
        each = [p.histogrammed(at, column) for p, at in zip(channel.parts, points, strict=True)]
        samples = [np.hstack(sample) for sample in zip(*each, strict=True)]
        return [(values, weights) for values, weights in samples]

    def term(self) -> StoredTerm:
        """Return a single channel as one term of a likelihood of today."""
        joint, best = self._found
        curvature = best.hessian - np.diag(best.precisions)
        alpha, errors = best.point[: len(joint.alphas)], np.diag(best.hessian) ** -0.5
        return StoredTerm(self.log_likelihood, alpha, curvature, errors)

    @cached_property
    def _found(self) -> tuple[Joint, Optimum]:
        """The joint likelihood and its peak."""
        with single_threaded_blas():
            joint = Joint(self.channels)
            return joint, best_fit(joint)[0]
