"""The causes of an error, and the goodness of fit."""

import numpy as np
from scipy.stats import chi2

from ..._shared.typing import Array
from ..likelihood.counting.counts import Counts
from ..likelihood.density_term import DensityTerm
from ..likelihood.likelihood import JointLikelihood
from ..likelihood.parameters import Space
from .optimisation import turning_back

# The share of a variance that is left when the prior sets over two thirds of it.
_MOSTLY_PRIOR = 0.3
_EVEN_VARIANCE = 0.4  # of h(t), the even part of a source's response, for a standard normal t


def variance_shares(likelihood: JointLikelihood, best: Array) -> dict[str, Array]:
    """Return the share of each cause in the variances of alpha and mu, at the best fit.

    The covariance is C = C (J + P) C, with J from the data and P from the priors. So the prior of
    nuisance j adds C_aj^2 P_j to the variance of alpha, and J parts into events and simulation.
    """
    space, k = likelihood.space, len(likelihood.space.measured)
    covariance = likelihood.covariance(best)
    rows = covariance[:k] / np.sqrt(np.diag(covariance))[:k, None]
    nuisances = (rows**2 * space.precisions_at(best))[:, k : len(space.free_names)]
    # A source that turns back has no slope where it turns, and moves the estimate all the same.
    # It does so within its own error, since the data rule out what lies far beyond that.
    for j in np.flatnonzero(turning_back(likelihood, best, space.is_source)):
        points = np.tile(best, (3, 1))
        points[:, j] += np.sqrt(covariance[j, j]) * np.array([-1, 0, 1])
        down, middle, up = likelihood.expanded(best).gradient(points, np.zeros(len(best), bool))
        even = np.delete(rows, j, 1) @ np.delete((down + up) / 2 - middle, j)
        nuisances[:, j - k] += _EVEN_VARIANCE * even**2
    data, simulation = np.full(k, 1e-300), np.zeros(k)
    for term, point, places in likelihood.terms_at(best[None]):
        moves = rows[:, places]
        total, noise = term.sandwich(term.locate(point), term.jacobian(point))
        data += (moves @ total[0] * moves).sum(1)
        simulation += (moves @ noise[0] * moves).sum(1)
    # The prior of alpha shortens all parts alike, unless the error is mostly its own.
    nuisances /= np.maximum(nuisances.sum(1) + data, _MOSTLY_PRIOR)[:, None]
    rest, ratio = 1 - nuisances.sum(1), simulation / data
    shares = {"statistical": rest * (1 - ratio), "simulation": rest * ratio}
    return shares | dict(zip(space.free_names[k:], nuisances.T, strict=True))


def fitted_yields(
    space: Space, best: Array, covariance: Array
) -> dict[str, tuple[float, float, float]]:
    """Return each sample's nominal and fitted number of events, and the error of the latter."""
    found: dict[str, tuple[float, float, float]] = {}
    nominal = np.where(np.arange(len(best)) < len(space.alphas), best, space.medians)
    for c, (model, places) in enumerate(zip(space.models, space.places, strict=True)):
        if model.yields is not None:
            points = np.array([nominal[places], best[places]])
            slopes = model.yields_and_derivatives(points[1:])[1][0]
            errors = np.sqrt((slopes @ covariance[np.ix_(places, places)] * slopes).sum(1))
            suffix = f"_{c + 1}" * (len(space.models) > 1)
            rows = np.vstack([model.yields_at(points), errors]).T.tolist()
            found |= {
                name + suffix: tuple(row)
                for name, row in zip(model.yields.given, rows, strict=True)
            }
    return found


def p_value(likelihood: JointLikelihood, best: Array) -> float | None:
    """Return the chance of a worse fit, or None if some events cannot be tested.

    The statistic is the sum of the terms' chi^2 and of the constraints'. Its distribution is taken
    for a scaled chi-square with the same mean and variance (Satterthwaite 1946). A constrained
    nuisance adds one degree of freedom by its prior, and takes one by being fitted.
    """
    space = likelihood.space
    statistic = (space.scores(best[None]) ** 2).sum()
    counted, mean, variance = np.zeros((len(best), len(best))), 0.0, 0.0
    for term, point, places in likelihood.terms_at(best[None]):
        if isinstance(term, Counts):
            found = term.pearson(point[0])
            information = term.information(term.locate(point), term.jacobian(point))
            counted[np.ix_(places, places)] += information[0]
        elif (
            isinstance(term, DensityTerm)
            and (test := term.constraint or term.goodness()) is not None
        ):
            residuals = test.residuals - test.effects @ term.model.strengths(point)[0]
            found = (residuals**2).sum(), test.mean, test.variance
        else:
            return None
        statistic, mean, variance = statistic + found[0], mean + found[1], variance + found[2]
    # A parameter without a constraint only takes one, as far as the counts fix it.
    free = ~space.is_constrained & (best > space.low)
    left = mean - np.diag(likelihood.covariance(best) @ counted)[free].sum()
    mean, variance = left, variance * left / (mean or 1.0)
    if mean < 0.5:  # the parameters have used up all that the observables can say
        return 1.0
    return float(chi2.sf(statistic * 2 * mean / variance, 2 * mean**2 / variance))
