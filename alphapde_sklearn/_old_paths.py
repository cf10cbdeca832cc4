"""Where files of formats 1 to 3 look for the classes that they hold.

Those files name the private modules of their release. Pickle asks `sys.modules` for each, so the
old paths are entered there, with the classes that they had. Newer files name no private module.
"""

import sys
from types import ModuleType

from ._belts.belt import ConfidenceBelt
from ._densities.posterior.posterior import Posterior
from ._ensembles.analysis.ensemble import EnsembleAnalysis
from ._ensembles.analysis.likelihood import EnsembleLikelihood
from ._ensembles.analysis.limit import UpperLimit
from ._ensembles.analysis.measurement import Measurement
from ._ensembles.analysis.studies.study import Study
from ._ensembles.variations import Variation
from ._regressor.base import LeadingEvents
from ._regressor.estimator import AlphaPDERegressor
from ._regressor.scoring import PosteriorScorer
from ._regressor.search.estimator import AlphaPDERegressorCV

OLD_PATHS: dict[str, type] = {
    "_analysis.belt": ConfidenceBelt,
    "_analysis.ensemble": EnsembleAnalysis,
    "_analysis.likelihood": EnsembleLikelihood,
    "_analysis.limit": UpperLimit,
    "_analysis.measurement": Measurement,
    "_analysis.study": Study,
    "_base": LeadingEvents,
    "_inputs.variations": Variation,
    "_posterior.posterior": Posterior,
    "_regressor": AlphaPDERegressor,
    "_scoring": PosteriorScorer,
    "_search.estimator": AlphaPDERegressorCV,
}


def enter_old_paths() -> None:
    """Make each class importable from its old path."""
    for path, cls in OLD_PATHS.items():
        folder = path.partition(".")[0]  # Python imports a module's folder first
        for name in (f"{__package__}.{folder}", f"{__package__}.{path}"):
            module = sys.modules.setdefault(name, ModuleType(name))
        setattr(module, cls.__name__, cls)
