"""The package's warning classes."""

import inspect
import warnings


class AlphaPDEWarning(UserWarning):
    """Base class of every warning that this package issues."""


class ExtrapolationWarning(AlphaPDEWarning):
    """A query, prior or grid reaches beyond what was simulated."""


class OutlierWarning(AlphaPDEWarning):
    """A training value is so extreme that it distorts the kernels."""


class BandwidthWarning(AlphaPDEWarning):
    """The kernels are too narrow for the spacing of the simulated parameter values."""


def warn(message: str, category: type[AlphaPDEWarning] = AlphaPDEWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("alphapde_sklearn"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
