"""A summary predicts the cosine C and the sine S of a periodic parameter. They give its angle."""

import numpy as np

from ..._shared.inputs.parameters import Scales
from ..._shared.typing import Array

_EVEN_ANGLE = np.pi / np.sqrt(3)  # the deviation of an angle that is spread evenly, in radians
_LEAST_RESULTANT = 0.3  # the mean cosine of its errors, below which a location is of no use


def is_vague(errors: Array, weights: Array) -> bool:
    """Return whether errors of an angle, in radians, are spread nearly all round the circle."""
    return bool(weights @ np.cos(errors) < _LEAST_RESULTANT)


def vague_angles(
    locations: Array, targets: Array, weights: Array, scales: Scales
) -> tuple[bool, ...]:
    """Return which periodic parameters the predictions of `Scales.targets` fail to locate."""
    both = _split(locations, scales), _split(targets, scales)
    predicted, true = (np.arctan2(sines, cosines) for _, cosines, sines in both)
    return tuple(is_vague(errors, weights) for errors in (predicted - true).T)


def with_angles(
    locations: Array, log_scales: Array, scales: Scales, vague: tuple[bool, ...]
) -> tuple[Array, Array]:
    """Return m and log s of the parameters, from those of `Scales.targets`.

    The angle is atan2(S, C), and its error is hypot(S dC, C dS) / (C^2 + S^2). Where the events
    cannot tell opposite directions apart, C and S are both zero, and their errors say what can be
    known. A `vague` angle gets the logarithms of those in place of m and log s, as observables.
    """
    lines, cosines, sines = _split(locations, scales)
    log_lines, log_cosines, log_sines = _split(log_scales, scales)
    across = np.hypot(sines * np.exp(log_cosines), cosines * np.exp(log_sines))
    errors = ((across + 1e-300) / (cosines**2 + sines**2 + 1e-300)).clip(max=_EVEN_ANGLE)
    circle = scales.keep(scales.circles)
    radian = circle.period / (2 * np.pi)
    angles = np.where(vague, log_cosines, circle.wrap(np.arctan2(sines, cosines) * radian))
    log_errors = np.where(vague, log_sines, np.log(errors * radian))
    order = np.argsort([*np.flatnonzero(scales.period == 0), *scales.circles])
    return np.hstack([lines, angles])[:, order], np.hstack([log_lines, log_errors])[:, order]


def _split(targets: Array, scales: Scales) -> list[Array]:
    """Return the columns of the other parameters, of the cosines and of the sines."""
    count = len(scales.circles)
    return np.split(targets, targets.shape[1] - count * np.array([2, 1]), axis=1)
