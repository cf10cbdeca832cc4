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
