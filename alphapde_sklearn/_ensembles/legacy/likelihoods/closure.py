"""What the test of a shape on simulated events found, and the corrections that follow.

At the true parameters, the score s = d log p / du of a right likelihood has mean zero and a
variance V equal to its mean curvature J. A mean m biases a large ensemble by m / J, so the shape is
asked about u + warp(u), with the warp that cancels it. An estimate's variance is V / J^2, whatever
the shape, plus the warp's own.
"""

import numpy as np

from ...._belts.discrepancies import Discrepancies
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array
from ..shapes.cells import QuantilePartition
from ..shapes.terms import Curve

_NO_MISFITS = Discrepancies(np.empty((0, 2, 1)), np.empty(0))


class Closure(Record, stored_as="Closure"):
    """The corrections, and the scores' moments in R regions of u for B shares of background.

    With background, the p parameters are u and b.
    """

    warp: Curve
    tilt: Curve | None  # the mean score of b
    polynomials: Curve  # its variance is the least leverage
    regions: QuantilePartition
    fractions: Array  # (B,)
    bends: Array  # (B, R, p, p): the mean curvature J
    variances: Array  # V
    noises: Array  # what stands for V where the simulated events' weights count
    background_noises: Array  # the variance of m from the finite background
    reuse: float  # the factor by which events that share their observables raise the noise
    misfits: Discrepancies  # the bias that is left, in one event's errors
    doubts: Discrepancies = _NO_MISFITS  # the same between simulated values

    def inflation(self, u: Array, b: float, n: float, precision: float, leverage: float) -> Array:
        """Return the true variance of each parameter over the likelihood's own, (2, p).

        The second row leaves out the finite simulation. `precision` is that of b's prior, and
        `leverage` the shape's.
        """
        k = len(u)
        where = np.abs(self.fractions - b).argmin(), self.regions.cells(u[None])[0]
        J, V, U = self.bends[where], self.variances[where], self.noises[where]
        information = J[:k, :k] @ np.linalg.solve(U[:k, :k], J[:k, :k])
        from_warp = np.trace(self.warp.variance(u) @ information) / k
        leverage = self.reuse * max(leverage, from_warp, self.polynomials.variance(u)[0, 0])
        # A bias moves the estimate, so the truth may lie in a misfit that far away.
        reach = self.misfits.sizes.max(initial=0.0) / np.sqrt(np.diag(V)[:k])
        bias = max(self.misfits.at(u - reach, u + reach), self.doubts.at(u - 1e-9, u + 1e-9))
        simulation = leverage * U + self.background_noises[where] + bias**2 * V
        # Sandwich variances H^-1 S H^-1, where H is the Hessian of n events and of b's prior.
        prior_precisions = np.r_[np.zeros(k), precision][: len(J)]
        inverse = np.linalg.inv(n * J + np.diag(prior_precisions))
        total, statistical, claimed = (
            np.diag(inverse @ S @ inverse) for S in (V + n * simulation, V, J)
        )
        return np.array([total, statistical]) / claimed
