"""Missing values that say something, such as a flux too faint to detect or a failed simulation."""

import numpy as np
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

from ..._shared.runtime.storage import Record
from ..._shared.statistics import mean_and_std
from ..._shared.typing import Array, Index
from .dependence import dependent_columns

_FEWEST = 5  # events with a gap, and without it
_FEWEST_COMPLETE = 15  # events without any of the flagged gaps
_FALSE_ALARMS = 0.002  # the chance that gaps at random are taken to say something
# In nats an event, beyond what the other columns say. A flag costs fitted kernels about this much,
# since they no longer learn a column from the events that lack it.
_LEAST_INFORMATION = 0.03
_JUDGES = 4000  # events, which measure that to a tenth
_UNSEEN = 0.01  # added to a chance, so that one surprise does not decide
_MOST_FLAGS = 8  # each is a dimension more for the kernels


class InformativeGaps(Record, stored_as="InformativeGaps"):
    """Columns whose gaps depend on the parameters. Each gets a flag, as one more observable.

    A simulated event has a 1 there for a gap, and a filler in its place. A query with that gap
    lacks both, and `Density.given` weighs each kernel by its flag.
    """

    columns: Index
    fillers: Array

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array) -> "InformativeGaps | None":
        """Return the columns of x whose gaps say something about y, if there are any."""
        missing = np.isnan(x)
        counts = missing.sum(0)
        some = np.flatnonzero(np.minimum(counts, len(x) - counts) >= _FEWEST)
        if not len(some):
            return None
        clearest = some[dependent_columns(1.0 * missing[:, some], y, weights, _FALSE_ALARMS, 1)]
        # Columns that are always missing together make a single dimension.
        kinds: dict[bytes, list[int]] = {}
        for j in clearest.tolist():
            kinds.setdefault(missing[:, j].tobytes(), []).append(j)
        tried = list(kinds.values())[:_MOST_FLAGS]
        telling = [kind for kind in tried if _information(x, y, kind) > _LEAST_INFORMATION]
        columns = np.array(sorted(j for kind in telling for j in kind), np.intp)
        # A query without gaps must have events like it. Else only the gaps' values can be modelled.
        if not len(columns) or np.count_nonzero(~missing[:, columns].any(1)) < _FEWEST_COMPLETE:
            return None
        return cls(columns, mean_and_std(x[:, columns], weights)[0])

    def flags(self, n_columns: int) -> dict[int, int]:
        """Return the place of each column's flag, in a flagged table of this width."""
        first = n_columns - len(self.columns)
        return {column: first + i for i, column in enumerate(self.columns.tolist())}

    def of_events(self, x: Array) -> Array:
        """Return simulated events with their flags."""
        filled, missing = x.copy(), np.isnan(x[:, self.columns])
        filled[:, self.columns] = np.where(missing, self.fillers, x[:, self.columns])
        return np.hstack([filled, missing])

    def of_queries(self, x: Array) -> Array:
        """Return queries with their flags."""
        return np.hstack([x, np.where(np.isnan(x[:, self.columns]), np.nan, 0.0)])


def _information(x: Array, y: Array, columns: list[int]) -> float:
    """Return the mutual information of some columns' gap and y, given the other columns.

    It is how much better a forest predicts the gap out of bag once it also sees y.
    """
    rows = np.arange(0, len(x), len(x) // _JUDGES + 1)
    gap, others = np.isnan(x[rows, columns[0]]), np.delete(x[rows], columns, axis=1)
    others = np.c_[np.zeros(len(rows)), others]  # which leaves a column where there is no other
    others = np.where(
        np.isnan(others), mean_and_std(others, np.ones(len(rows)) / len(rows))[0], others
    )
    others = stats.rankdata(others, axis=0)

    def log_likelihood(table: Array) -> float:
        options = {"min_samples_leaf": 5, "bootstrap": True, "oob_score": True, "random_state": 0}
        chances = ExtraTreesRegressor(40, **options).fit(table, gap).oob_prediction_
        return float(np.log(np.where(gap, chances, 1 - chances) + _UNSEEN).mean())

    with_y = np.c_[others, stats.rankdata(y[rows], axis=0)]
    return log_likelihood(with_y) - log_likelihood(others)
