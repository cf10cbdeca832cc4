"""Turn a user's random state into the seeds of the parts."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import check_random_state

from ..typing import Seed


def draw_seed(random_state: Seed) -> int:
    """Return one integer from anything that scikit-learn or NumPy takes as a random state."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return int(check_random_state(random_state).randint(2**31 - 1))


def seeded_clone(estimator: Any, seed: int) -> Any:
    """Return a clone in which every random state that was unset, at any depth, is the seed."""
    model = clone(estimator)
    unset = [name for name, value in model.get_params().items() if value is None]
    return model.set_params(**{name: seed for name in unset if name.endswith("random_state")})
