"""A pool of fitted kernels: the average of several mixtures, each from a random start.

One mixture ends in a local optimum, and has errors of its own. Their average has smaller ones.
"""

import numpy as np

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index
from ...sums.gaussians import Ellipsoids
from ...sums.tiles import log_sum_exp
from ..gaps import Cloud
from .expectations import Members

# A pool has as many mixtures as keep it within this many kernels, which is what a query costs.
_POOL_KERNELS, _MOST_MIXTURES = 2048, 16
_MOST_TRIED = 256  # in one mixture; more would leave a pool too few mixtures
_TRIAL_MIXTURES = 4  # the fewest; these are enough to foresee the score of more
_MOST_GAIN = 0.5  # that is credited to an event, or one outlier could promise any gain
_EVENTS_PER_NUMBER = 1.5  # with fewer for each number that a mixture fits, it is not tried


def n_mixtures_for(n_kernels: int, trial: bool = False) -> int:
    """Return how many mixtures of this size make a pool, or a trial of one."""
    most = _TRIAL_MIXTURES if trial else _MOST_MIXTURES
    wanted = np.clip(_POOL_KERNELS // n_kernels, _TRIAL_MIXTURES, most)
    return int(wanted) if n_kernels > 1 else 1


def sizes(n_events: float, ndim: int) -> list[int]:
    """Return the numbers of kernels that so many events can support, in increasing order."""
    numbers_per_kernel = (ndim + 1) * (ndim + 2) / 2  # a weight, a centre and a covariance
    most = n_events / (_EVENTS_PER_NUMBER * numbers_per_kernel)
    most = np.clip(min(most, 2 * np.sqrt(n_events)), 1, _MOST_TRIED)
    return [2**power for power in range(int(np.log2(most)) + 1)]


class Pool(Record, stored_as="Pool"):
    """Mixtures of equally many kernels, and the events that they were fitted to."""

    kernels: Ellipsoids
    n_members: int  # how many mixtures
    cloud: Cloud  # the distinct events
    weights: Array  # of all events
    labels: Index  # the row of each in the cloud

    def extrapolated_scores(
        self, cloud: Cloud, d1: int, bandwidth: float = 1.0
    ) -> tuple[Array, Array]:
        """Return new events' log p(v | u), up to a constant, and what a full pool would add.

        The loss from having only S mixtures falls as 1 / S, so the halves of a pool show it.
        """
        kernels, count = self.kernels.widened(bandwidth), self.n_members
        joint = Members(kernels, count).log_likelihoods(cloud)
        observed = Members(kernels.project(np.eye(d1, kernels.ndim)), count)
        evidence = observed.log_likelihoods(cloud.leading(d1))

        def score(part: slice) -> Array:
            return log_sum_exp(joint[part].T.copy()) - log_sum_exp(evidence[part].T.copy())

        whole = score(slice(None))
        lacking = 1 - count / n_mixtures_for(
            len(kernels) // count
        )  # the share of a full pool's mixtures
        if not lacking:
            return whole, np.zeros(len(whole))
        halves = (score(slice(0, None, 2)) + score(slice(1, None, 2))) / 2
        return whole, lacking * np.clip(whole - halves, -_MOST_GAIN, _MOST_GAIN)

    def spread_over_events(self, kernel_weights: Array) -> Array:
        """Return each event's part (q, N) in mixtures of the kernels with these weights (q, K)."""
        members = Members(self.kernels, self.n_members)
        masses = np.bincount(self.labels, self.weights)
        totals = sum(shares @ masses[rows] for rows, shares in members.shares(self.cloud))
        result, scaled = np.empty((len(kernel_weights), len(masses))), kernel_weights / totals
        for rows, shares in members.shares(self.cloud):
            result[:, rows] = scaled @ shares
        return result[:, self.labels] * self.weights
