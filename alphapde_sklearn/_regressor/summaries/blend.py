"""One fold's location: a non-negative blend of regressions (Breiman 1996, Stacked regressions)."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array
from . import student
from .inputs import Columns
from .members import CrossFit, Member
from .network import LocationScaleNetwork

_REWEIGHTINGS = 4  # rounds of least squares, which near the robust loss's optimum
_LEAST_SHARE = 0.02  # a member with less would cost a query's time, and change next to nothing
_FITTED_ROWS = 50_000  # far more than a few shares need
# No event counts for more than the one at this quantile of the scales. The network may give a tiny
# scale to an event unlike all others, which would then decide the blend.
_MOST_PRECISE = 0.1
_TINY = 1e-12  # in units of a target's spread: the error of an exact relation


class Blend(Record, stored_as="Blend"):
    """m(x) = intercept + sum over regressions of share * prediction, for each target."""

    network: LocationScaleNetwork | None  # none beside a user's regressor
    network_shares: Array  # (t,)
    models: tuple[Any, ...]
    shares: Array  # (models, t): zero for the targets that a model does not predict
    intercepts: Array

    def outputs(self, columns: Columns) -> tuple[Array, Array]:
        """Return the locations, and the network's log scales, (n, t) each."""
        locations = np.tile(self.intercepts, (len(columns.given), 1))
        log_scales: Array = np.zeros(locations.shape)
        if self.network is not None:
            own, log_scales = self.network.outputs(columns)
            locations += self.network_shares * own
        for model, shares in zip(self.models, self.shares, strict=True):
            locations += shares * model.predict(columns).reshape(len(locations), -1)
        return locations, log_scales


def fit_blends(
    data: CrossFit, networks: list[LocationScaleNetwork], members: list[Member]
) -> tuple[tuple[Blend, ...], Array, Array]:
    """Return each fold's blend, and what `Blend.outputs` gives for the events out of fold.

    A fold's shares come from the other folds' events, so its own residuals stay honest.
    """
    n, t = data.targets.shape
    predictions = np.zeros((1 + len(members), n, t))
    log_scales: Array = np.zeros((n, t))
    if networks:
        both = data.out_of_fold(lambda f, at: np.hstack(networks[f].outputs(data.columns.take(at))))
        predictions[0], log_scales = np.hsplit(both, 2)
    for table, member in zip(predictions[1:], members, strict=True):
        table[:, member.targets] = _out_of_fold(data, member).reshape(n, -1)

    blends, locations = [], np.empty((n, t))
    for fold in range(data.n_folds):
        rows, weights = data.training_rows(fold, _FITTED_ROWS)
        shares, intercepts = np.empty((len(predictions), t)), np.empty(t)
        for j in range(t):
            seen = predictions[:, rows, j].T, data.targets[rows, j], log_scales[rows, j]
            shares[:, j], intercepts[j] = _robust_shares(*seen, weights)
        used = np.flatnonzero(shares[1:].any(1))
        models = tuple(members[i].models[fold] for i in used)
        network = networks[fold] if networks else None
        blends.append(Blend(network, shares[0], models, shares[1:][used], intercepts))
        own = data.folds == fold
        locations[own] = intercepts + np.einsum("mnt,mt->nt", predictions[:, own], shares)
    return tuple(blends), locations, log_scales


def _out_of_fold(data: CrossFit, member: Member) -> Array:
    return data.out_of_fold(lambda fold, rows: member.models[fold].predict(data.columns.take(rows)))


def _robust_shares(
    predictions: Array, y: Array, log_scales: Array, weights: Array
) -> tuple[Array, float]:
    """Return the shares of predictions (n, members) and the intercept, by reweighted least squares.

    An event counts by the inverse square of its scale, and less if it is an outlier.
    """
    inverse_scales = np.exp(np.quantile(log_scales, _MOST_PRECISE) - log_scales).clip(max=1)
    robustness: Array = np.ones(len(y))
    allowed = np.ptp(predictions, axis=0) > 0
    for _ in range(_REWEIGHTINGS):
        precisions = weights * robustness * inverse_scales**2
        means, mean = np.average(predictions, 0, precisions), np.average(y, 0, precisions)
        roots = np.sqrt(precisions / precisions.sum())
        centred = (predictions - means) * allowed * roots[:, None]
        shares = nnls(centred, (y - mean) * roots, maxiter=1000)[0]
        intercept = mean - means @ shares
        errors = (y - intercept - predictions @ shares) * inverse_scales
        typical = np.average(np.abs(errors), 0, weights * robustness) + _TINY
        robustness = student.huber_robustness(errors / typical)
        allowed &= (shares == 0) | (shares > _LEAST_SHARE)
    return shares, float(intercept)
