"""A stored analysis as a channel of today's likelihood, so that the two can be combined."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._shared.typing import Array
from ..likelihood.model import ChannelModel, sketch_of
from ..likelihood.term import EventTerm
from ..templates.scale import RangeMap

_STEP = 1e-3  # of a finite difference, in a parameter's error


def model_of(inference: Any) -> ChannelModel:
    """Return the parameters, priors and simulation of an `Inference`, without its densities."""
    archive, morphs = inference.archive, inference.morphs
    counts = np.bincount(morphs.sources).tolist() if morphs else []
    # The means identify the simulation to stored likelihoods, and the sketches to newer analyses.
    means = [territory.mean.sum() for territory in inference.territories]
    sketches = [sketch_of(kept.X) for kept in archive.nominal.values()] if archive else []
    return ChannelModel(
        inference.names,
        inference.units,
        inference.flat,
        inference.simulated,
        np.transpose([axis[[0, -1]] for axis in inference.first_knots]),
        inference.prior,
        RangeMap.of(archive.nominal[None].y if archive else inference.simulated),
        dict(zip(inference.sources, counts, strict=True)),
        inference.fractions,
        inference.territories,
        inference.flaws,
        np.concatenate([means, *sketches]),
        None,
        archive,
    )


def migrated(inference: Any) -> Any:
    """Return what an analysis has learnt as today's model, if it kept its simulation.

    That model has no calibration yet. It learns one from the simulation when it first needs it.
    """
    is_older = not isinstance(inference, ChannelModel)
    return inference.model if is_older and inference.archive is not None else inference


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
