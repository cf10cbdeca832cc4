"""Report a search as scikit-learn does."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._typing import Array
from .trials import Candidate


def cv_results(log: list[tuple[str, Candidate, Array]], best: Candidate) -> dict[str, Any]:
    """Return the log in the layout of scikit-learn's `cv_results_`."""
    params = [candidate.params() for _, candidate, _ in log]
    scores = np.array([row for _, _, row in log])
    results: dict[str, Any] = {"stage": np.array([stage for stage, _, _ in log]), "params": params}
    for name in dict.fromkeys(name for row in params for name in row):
        values = np.array([row.get(name) for row in params], dtype=object)
        results[f"param_{name}"] = np.ma.masked_array(values, [name not in row for row in params])
    results.update({f"split{i}_test_score": column for i, column in enumerate(scores.T)})
    results.update(mean_test_score=scores.mean(1), std_test_score=scores.std(1))
    # The winner of the last stage ranks first, even if an earlier stage saw a luckier score.
    order = -scores.mean(1)
    order[max(i for i, (_, candidate, _) in enumerate(log) if candidate == best)] = -np.inf
    results["rank_test_score"] = rankdata(order, method="min").astype(int)
    return results
