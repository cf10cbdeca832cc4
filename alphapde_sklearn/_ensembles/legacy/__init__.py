"""Read and evaluate the ensemble analyses of stored formats 1 and 2. Nothing here trains.

Importing this package registers all of their records.
"""

from .fitted import Fitted
from .inference.channel import Channel, Inference

__all__ = ["Channel", "Fitted", "Inference"]
