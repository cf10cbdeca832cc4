"""Values that are missing not at random, such as a flux that was too faint to detect.

A missing value, or *gap*, is normally integrated out. That is right only if the chance of a gap
does not depend on the parameters, given the other columns. Where it does, the gap is itself an
observation, and the kernels are given a flag for it.
"""

from itertools import chain, compress

import numpy as np
from scipy import stats
from sklearn.ensemble import ExtraTreesRegressor

from ..._shared.runtime.storage import Record
from ..._shared.statistics import mean_and_std
from ..._shared.typing import Array, Index, Mask
from .dependence import dependent_columns

_FEWEST = 5  # a column is tested if this many events lack it, and this many have it
_FEWEST_COMPLETE = 15  # events without any of the flagged gaps
_FALSE_ALARMS = 0.002  # the chance that gaps at random pass the first test, of dependence
# A gap must say this much about the parameters beyond what the other columns do, in nats an event.
# A flag costs fitted kernels about as much, since they no longer learn a column from the events
# that lack it.
_LEAST_INFORMATION = 0.03
_SUBSAMPLE = 4000  # events, which measure that information to a tenth
_UNSEEN = 0.01  # added to a chance, so that one surprise does not decide
_MOST_JOINT = 3  # sets of columns that are tested together; a rarer one holds too few events
_MOST_FLAGS = 8  # each is a dimension more for the kernels


class InformativeGaps(Record, stored_as="InformativeGaps"):
    """Columns whose gaps depend on the parameters. Each gets a flag, as one more observable.

    A simulated event has a 1 there for a gap, and a filler in its place. A query with that gap
    lacks both, and `Density.given` weighs each kernel by its flag.
    """

    columns: Index
    fillers: Array  # the mean of each of those columns

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array) -> "InformativeGaps | None":
        """Return the columns of x whose gaps say something about y, if there are any."""
        missing = np.isnan(x)
        counts = missing.sum(0)
        tested = np.flatnonzero(np.minimum(counts, len(x) - counts) >= _FEWEST)
        if not len(tested):
            return None
        # A quick test finds the gaps that depend on y at all, perhaps only through other columns.
        indicators = missing[:, tested].astype(float)
        dependent = tested[dependent_columns(indicators, y, weights, _FALSE_ALARMS, degree=1)]
        if not len(dependent):
            return None
        # Columns that are always missing together make a single dimension.
        by_pattern: dict[bytes, list[int]] = {}
        for j in dependent.tolist():
            by_pattern.setdefault(missing[:, j].tobytes(), []).append(j)
        groups = list(by_pattern.values())[:_MOST_FLAGS]
        # One faint star lacks many bands. Each gap is then foretold by the others, and says nothing
        # new, but together they do.
        groups += _joint_gaps(missing, groups)
        informative = [group for group in groups if _information(x, y, group) > _LEAST_INFORMATION]
        columns = np.array(sorted({j for group in informative for j in group}), np.intp)
        # With flags, a query that has all these columns learns only from events that have them too.
        n_complete = np.count_nonzero(~missing[:, columns].any(1))
        if not len(columns) or n_complete < _FEWEST_COMPLETE:
            return None
        means, _ = mean_and_std(x[:, columns], weights)
        return cls(columns, means)

    def flags(self, n_columns: int) -> dict[int, int]:
        """Return the place of each column's flag, in a flagged table of this width."""
        first = n_columns - len(self.columns)
        return {column: first + i for i, column in enumerate(self.columns.tolist())}

    def of_events(self, x: Array) -> Array:
        """Return simulated events with their gaps filled, and flags that are 1 there and else 0."""
        filled, missing = x.copy(), np.isnan(x[:, self.columns])
        filled[:, self.columns] = np.where(missing, self.fillers, x[:, self.columns])
        return np.hstack([filled, missing])

    def of_queries(self, x: Array) -> Array:
        """Return queries with their gaps kept, and flags that are NaN there and else 0.

        To slice at a flag of 1 would draw a query to the events with that gap, however unlike it
        they are. A NaN leaves it to `Density.given`, whose weights have a floor.
        """
        return np.hstack([x, np.where(np.isnan(x[:, self.columns]), np.nan, 0.0)])


def _joint_gaps(missing: Mask, groups: list[list[int]]) -> list[list[int]]:
    """Return the columns of the commonest sets of several groups that events lack together."""
    lacks = missing[:, [group[0] for group in groups]]
    patterns, counts = np.unique(lacks[lacks.sum(1) > 1], axis=0, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MOST_JOINT]
    return [list(chain(*compress(groups, patterns[i]))) for i in commonest if counts[i] >= _FEWEST]


def _information(x: Array, y: Array, columns: list[int]) -> float:
    """Return the mutual information of some columns' gap and y, given the other columns.

    An event has the gap if it lacks all these `columns` of x (N, d). The estimate, in nats an
    event, is how much better a forest predicts that out of bag once it also sees y (N, k).
    """
    rows = np.arange(0, len(x), len(x) // _SUBSAMPLE + 1)
    gap = np.isnan(x[rows][:, columns]).all(1)
    others = np.delete(x[rows], columns, axis=1)
    others = np.c_[np.zeros(len(rows)), others]  # a forest needs a column, even if x has no other
    means, _ = mean_and_std(others, np.ones(len(rows)) / len(rows))
    others = np.where(np.isnan(others), means, others)
    others = stats.rankdata(others, axis=0)  # the trees cut at random between the extremes

    def log_likelihood(table: Array) -> float:
        options = {"min_samples_leaf": 5, "bootstrap": True, "oob_score": True, "random_state": 0}
        chances = ExtraTreesRegressor(40, **options).fit(table, gap).oob_prediction_
        return float(np.log(np.where(gap, chances, 1 - chances) + _UNSEEN).mean())

    with_y = np.c_[others, stats.rankdata(y[rows], axis=0)]
    return log_likelihood(with_y) - log_likelihood(others)
