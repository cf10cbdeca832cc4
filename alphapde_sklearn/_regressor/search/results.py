"""What a search tried, in the layout of scikit-learn's `cv_results_`."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from .plan import Search


def cv_results(searches: list[Search]) -> dict[str, Any]:
    """Return the logs of the search on each scale as one table. The last one holds the winner."""
    log = [entry for search in searches for entry in search.log]
    params = [search.params(entry.candidate) for search in searches for entry in search.log]
    means, scores = np.array([e.score for e in log]), np.array([e.splits for e in log])
    results: dict[str, Any] = {"stage": np.array([e.stage for e in log]), "params": params}
    for name in dict.fromkeys(name for row in params for name in row):
        values = np.fromiter((row.get(name) for row in params), object)
        results[f"param_{name}"] = np.ma.masked_array(values, [name not in row for row in params])
    results.update({f"split{i}_test_score": column for i, column in enumerate(scores.T)})
    results.update(mean_test_score=means, std_test_score=np.nanstd(scores, axis=1))
    # The winner of the last stage ranks first, even if an earlier stage saw a luckier score.
    order = -means
    order[max(i for i, entry in enumerate(log) if entry.candidate == searches[-1].best)] = -np.inf
    results["rank_test_score"] = rankdata(order, method="min").astype(int)
    return results
