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
    # Cells, corrections and tests are not stored, but made for each measurement. So that a stored
    # analysis keeps its answers, it keeps those rules of its format that were only less exact.
    rules: int = 3
