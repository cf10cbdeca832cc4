"""What the observables' shapes say beyond the parameters: the goodness of fit, and the sources.

With t the sum of smooth statistics over the events, and s the variations' strengths,

    chi^2 = (t - n g - n D s)' C^-1 (t - n g - n D s),    C = n V + n^2 N + n^2 H P^-1 H'

The last term lets the parameters vary over their whole range. So chi^2 holds nothing that the
likelihood has used already, and the two may be added.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...._shared.statistics import effective_size
from ...._shared.typing import Array, Index
from ...templates.pivots import MOST_STATISTICS, Pivots
from ...templates.shrinkage import shrinkage
from ..calibration import Evaluated
from ..events import Ensemble
from .asimov import Asimov, positive
from .effects import effects_of

_PER_OBSERVED, _FEWEST = 5, 8000  # simulated events, whose noise adds up to a quarter to C
_OBSERVED_PER_STATISTIC = 6  # with fewer their sums are not nearly normal
_SIMULATED_PER_STATISTIC = 40  # with fewer the noise of V would inflate chi^2 by over 3%
# A combination of statistics with less variance than this, for the ensemble and for each event,
# rests on rare events. Its chi^2 would have long tails, so it is given this much more.
_RARE, _RARE_EACH = 3.0, 0.03
_DERIVATIVE_EVENTS = 2500  # fix the direction in which the parameters act to a few percent
_CLEAR = 3.5  # deviations that an effect needs; one of 60 pure noises has them in 3% of fits


class Goodness(NamedTuple):
    """chi^2 = |residuals - effects s|^2, with its mean and variance if the simulation is right."""

    residuals: Array  # (r,)
    effects: Array  # (r, V)
    mean: float
    variance: float


def observed_variance(variance: Array, values: Array, events: Ensemble) -> Array:
    """Return the covariance of sum_i w_i t_i, from V of one event and the observed t (q, n).

    Equal weights give V sum w^2. Weights that depend on the events add a sum over those.
    """
    shares, squares = events.weights / events.weights.sum(), events.squares
    centred, excess = values - (values @ shares)[:, None], squares - shares * squares.sum()
    return positive(squares.sum() * variance + (centred * excess) @ centred.T)


def goodness_of(
    pivots: Pivots,
    asimov: Asimov,
    observed: Ensemble,
    free: Index,
    ranges: Array,
    offsets: Array | None,
) -> Goodness:
    """Return the test of observed events, whose parameters range with variances P^-1.

    Each variation is compared with the nominal events that it mimics, `offsets` past its shift.
    """
    n, u, signal = observed.weights.sum(), asimov.u, asimov.calibration.nominal[0]
    most = max(_PER_OBSERVED * observed.size * (1 + len(u)), _FEWEST)
    if not asimov.calibration.variations:  # a test alone needs fewer events than a constraint
        asimov = Asimov(asimov.calibration, u, asimov.shares, most)
    simulated = min(effective_size(windows.weights[-1]) for windows in asimov.windows)
    most = min(observed.size / _OBSERVED_PER_STATISTIC, simulated / _SIMULATED_PER_STATISTIC)
    count = int(np.clip(most, len(ranges) + 2, MOST_STATISTICS))
    # Without the move to the point a test is only weaker, but a source gets a false constraint.
    stays = asimov.calibration.keeps_format_3 and not asimov.calibration.variations
    point = None if stays else u[None]

    def statistic(events: Evaluated, rows: Index, offset: Array | float = 0.0) -> Array:
        if not events.at.shape[1]:  # a background
            return pivots(events.sample.X[rows], u[None], count)
        return pivots(events.sample.X[rows], events.at[rows] + offset, count, point)

    each = zip(asimov.calibration.nominal, asimov.windows, strict=True)
    moments = asimov.moments([statistic(events, windows.rows) for events, windows in each])
    step = pivots.transforms[0].step
    local = moments.estimates[0].weights
    some = np.flatnonzero(local)[:_DERIVATIVE_EVENTS]
    rows, local = asimov.windows[0].rows[some], local[some] / local[some].sum()
    differences = [
        statistic(signal, rows, e) - statistic(signal, rows, -e) for e in step * np.eye(len(u))
    ]
    derivative = (differences @ local).T / (2 * step)
    sensitivity = moments.sensitivity(asimov.shares, free, derivative)

    values = pivots(observed.X, u[None], count)
    covariance = observed_variance(moments.variance, values, observed) + n**2 * moments.noise
    floor = observed.squares.sum() * (_RARE_EACH + _RARE / observed.size)
    wide = covariance + floor * np.eye(len(values)) + n**2 * (sensitivity * ranges) @ sensitivity.T
    whitener = solve_triangular(np.linalg.cholesky(wide), np.eye(len(wide)), lower=True)
    spectrum = whitener @ covariance @ whitener.T

    in_blocks = None
    if (known := asimov.calibration.signal_changes) is not None:
        in_blocks = known.pivots[:, pivots.rows_of(count, known.pivots.shape[1])]
    effects, noise = effects_of(
        asimov, moments, statistic, in_blocks, n * whitener, offsets, sensitivity[:, : len(u)]
    )
    # The noise of a varied sample would pass for a change of shape that the data could rule out.
    # So each effect is dropped unless it is clear. What is taken off a clear one would bias its
    # nuisance, hence the power.
    effects *= shrinkage(effects**2 / (noise + 1e-100), _CLEAR**2, power=2)
    residuals = whitener @ (values @ observed.weights - n * moments.mean)
    return Goodness(residuals, effects, np.trace(spectrum), 2 * (spectrum**2).sum())
