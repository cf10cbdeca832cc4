"""Estimate parameters from simulations with the alphaPDE method, in scikit-learn's style."""

from . import datasets, diagnostics, plotting
from ._belts.belt import ConfidenceBelt
from ._densities.posterior.posterior import Posterior
from ._densities.sums.twins import compiled_loops
from ._ensembles.analysis.ensemble import EnsembleAnalysis
from ._ensembles.analysis.likelihood import EnsembleLikelihood
from ._ensembles.analysis.limit import UpperLimit
from ._ensembles.analysis.measurement import Measurement
from ._ensembles.analysis.studies.experiments import pseudo_experiments
from ._ensembles.analysis.studies.study import Study
from ._ensembles.variations import Variation
from ._old_paths import enter_old_paths as _enter_old_paths
from ._regressor.base import LeadingEvents
from ._regressor.estimator import AlphaPDERegressor
from ._regressor.scoring import log_posterior_scorer, predict_posterior
from ._regressor.search.estimator import AlphaPDERegressorCV
from ._shared.runtime.storage import publish as _publish
from ._shared.warnings import (
    AlphaPDEWarning,
    BandwidthWarning,
    ExtrapolationWarning,
    OutlierWarning,
)

__version__ = "0.4.0"

__all__ = [
    "AlphaPDERegressor",
    "AlphaPDERegressorCV",
    "AlphaPDEWarning",
    "BandwidthWarning",
    "ConfidenceBelt",
    "EnsembleAnalysis",
    "EnsembleLikelihood",
    "ExtrapolationWarning",
    "LeadingEvents",
    "Measurement",
    "OutlierWarning",
    "Posterior",
    "Study",
    "UpperLimit",
    "Variation",
    "compiled_loops",
    "datasets",
    "diagnostics",
    "log_posterior_scorer",
    "plotting",
    "predict_posterior",
    "pseudo_experiments",
]

_publish(__name__, __all__)
_enter_old_paths()
