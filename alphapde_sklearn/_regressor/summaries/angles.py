"""A summary predicts the cosine C and the sine S of a periodic parameter. They give its angle."""

import numpy as np

from ..._shared.inputs.parameters import Scales
from ..._shared.typing import Array

_EVEN_ANGLE = np.pi / np.sqrt(3)  # the deviation of an angle that is spread evenly, in radians
_LEAST_RESULTANT = 0.3  # the mean cosine of its errors, below which a location is of no use
_TINY = 1e-300  # keeps the error positive and finite where C = S = 0


def is_vague(errors: Array, weights: Array) -> bool:
    """Return whether errors of an angle, in radians, are spread nearly all round the circle."""
    return bool(weights @ np.cos(errors) < _LEAST_RESULTANT)


def vague_angles(
    locations: Array, targets: Array, weights: Array, scales: Scales
) -> tuple[bool, ...]:
    """Return for each periodic parameter whether its predictions are too poor to locate it.

    `locations` are the predictions of the `targets`; both are (N, t), as from `Scales.targets`.
    """
    errors = _radians(locations, scales) - _radians(targets, scales)
    return tuple(is_vague(column, weights) for column in errors.T)


def with_angles(
    locations: Array, log_scales: Array, scales: Scales, vague: tuple[bool, ...]
) -> tuple[Array, Array]:
    """Return m and log s of the parameters, (n, k) each, from those of the targets, (n, t) each.

    The angle is atan2(S, C). By the delta method, errors dC and dS give it an error of
    hypot(S dC, C dS) / (C^2 + S^2).

    If the events cannot tell opposite directions apart, C and S are both near zero, and the angle
    is `vague`. What the observables say of it then lies in dC and dS. Their logarithms take the
    places of m and log s, and the kernels use them as they would any other observables.
    """
    others, cosines, sines = _split(locations, scales)
    log_others, log_cosine_errors, log_sine_errors = _split(log_scales, scales)
    across = np.hypot(sines * np.exp(log_cosine_errors), cosines * np.exp(log_sine_errors))
    errors = (across + _TINY) / (cosines**2 + sines**2 + _TINY)
    errors = errors.clip(max=_EVEN_ANGLE)

    circle = scales.keep(scales.circles)
    radian = circle.period / (2 * np.pi)  # in the user's units
    angles = circle.wrap(np.arctan2(sines, cosines) * radian)
    angles = np.where(vague, log_cosine_errors, angles)
    log_errors = np.where(vague, log_sine_errors, np.log(errors * radian))

    order = np.argsort([*np.flatnonzero(scales.period == 0), *scales.circles])  # that of y
    return np.hstack([others, angles])[:, order], np.hstack([log_others, log_errors])[:, order]


def _radians(targets: Array, scales: Scales) -> Array:
    """Return the angles that the cosines and sines among the targets give, (n, n_periodic)."""
    _, cosines, sines = _split(targets, scales)
    return np.arctan2(sines, cosines)


def _split(targets: Array, scales: Scales) -> list[Array]:
    """Return the columns of the other parameters, of the cosines and of the sines."""
    count = len(scales.circles)
    first_cosine = targets.shape[1] - 2 * count
    return np.split(targets, [first_cosine, first_cosine + count], axis=1)
