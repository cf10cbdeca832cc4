"""The densities of signal and background events."""

from . import format1  # noqa: F401  (its records must be known when a model is loaded)
