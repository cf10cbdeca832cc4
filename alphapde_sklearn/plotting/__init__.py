"""Pictures of densities, posteriors, belts and calibration. Drawing needs matplotlib.

As in scikit-learn, build a display with one of its ``from_...`` methods, which take ``ax=``; the
constructors are private. A display keeps its numbers, has ``ax_`` and ``figure_``, and draws itself
again with ``plot(ax=None)``.
"""

from .._shared.runtime.storage import publish as _publish
from ._belts import BeltContourDisplay, BeltDisplay
from ._densities import JointDensityDisplay, LeadingEventsDisplay
from ._measurements import FitDisplay, ImpactDisplay, ProfileDisplay
from ._posteriors import CornerDisplay, PosteriorDisplay
from ._searches import LimitDisplay, PValueDisplay
from ._validation import BandwidthDisplay, CalibrationDisplay, GoodnessOfFitDisplay, PullDisplay

__all__ = [
    "BandwidthDisplay",
    "BeltContourDisplay",
    "BeltDisplay",
    "CalibrationDisplay",
    "CornerDisplay",
    "FitDisplay",
    "GoodnessOfFitDisplay",
    "ImpactDisplay",
    "JointDensityDisplay",
    "LeadingEventsDisplay",
    "LimitDisplay",
    "PValueDisplay",
    "PosteriorDisplay",
    "ProfileDisplay",
    "PullDisplay",
]

_publish(__name__, __all__)
