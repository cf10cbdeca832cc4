"""A stored analysis as a channel of today's likelihood, so that the two can be combined."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._shared.typing import Array
from ..likelihood.model import ChannelModel
from ..likelihood.term import EventTerm
from ..templates.scale import Scale

_STEP = 1e-3  # of a finite difference, in a parameter's error


def model_of(inference: Any) -> ChannelModel:
    """Return the parameters, priors and simulation of an `Inference`, without its densities."""
    archive, morphs = inference.archive, inference.morphs
    counts = np.bincount(morphs.sources).tolist() if morphs else []
    return ChannelModel(
        inference.names,
        inference.units,
        inference.flat,
        inference.simulated,
        np.transpose([axis[[0, -1]] for axis in inference.first_knots]),
        inference.prior,
        Scale.of(archive.nominal[None].y if archive else inference.simulated),
        dict(zip(inference.sources, counts, strict=True)),
        inference.fractions,
        inference.territories,
        inference.flaws,
        np.array([territory.mean.sum() for territory in inference.territories]),
        None,
        archive,
    )


@dataclass(frozen=True, eq=False)
class StoredTerm(EventTerm):
    """A likelihood that has been corrected already, in its own parameters."""

    function: Callable[[Array], Array]
    peak: Array  # of alpha
    curvature: Array  # there, of the likelihood alone
    errors: Array  # of each parameter, with the others fixed

    @property
    def steps(self) -> Array:
        return _STEP * self.errors

    def guesses(self) -> Array:
        return self.peak[None]

    def locate(self, theta: Array) -> Array:
        return theta

    def jacobian(self, theta: Array) -> Array:
        return np.tile(np.eye(theta.shape[1]), (len(theta), 1, 1))

    def core(self, z: Array) -> Array:
        return self.function(z)

    def core_information(self, z: Array) -> Array:
        return self.curvature[None]
