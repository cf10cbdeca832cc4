"""The options under which densities are learnt."""

from typing import Any

from ..._shared.runtime.parallel import Runner
from ..._shared.runtime.storage import Record


class Method(Record, stored_as="Method"):
    """What calibration takes from the estimator's options."""

    rank: bool
    regressor: Any  # of the summary; None is the built-in network
    seed: int
    runner: Runner
    # An analysis makes its cells, its corrections and the densities of new gaps for each
    # measurement. So that one of format 3 keeps its answers, it keeps that format's less exact
    # rules: coarser cells, a shrunk mean score, a weaker test of the fit, and cruder densities of
    # flags. Those files lack this field, and so get the default.
    keeps_format_3: bool = True
