"""One fold's location: a non-negative blend of regressions (Breiman 1996, Stacked regressions)."""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..._shared.runtime.storage import Record
from ..._shared.typing import Array, Index
from . import student
from .inputs import Columns
from .members import CrossFit, Member
from .network import LocationScaleNetwork

_REWEIGHTINGS = 4  # rounds of least squares; so many come close to the robust loss's optimum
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
    intercepts: Array  # (t,)

    def outputs(self, columns: Columns) -> tuple[Array, Array]:
        """Return the locations, and the network's log scales, (n, t) each."""
        locations = self.intercepts[None].repeat(len(columns.given), axis=0)
        log_scales: Array = np.zeros(locations.shape)
        if self.network is not None:
            network_locations, log_scales = self.network.outputs(columns)
            locations += self.network_shares * network_locations
        for model, shares in zip(self.models, self.shares, strict=True):
            locations += shares * model.predict(columns).reshape(len(locations), -1)
        return locations, log_scales


def fit_blends(
    data: CrossFit, networks: list[LocationScaleNetwork], members: list[Member]
) -> tuple[tuple[Blend, ...], Array, Array]:
    """Return each fold's blend, and what `Blend.outputs` gives for the events out of fold.

    `networks` has one for each fold, or none. A fold's shares are fitted to the events of the other
    folds, so that its own errors are as large as those of new events.
    """
    n, t = data.targets.shape
    # Every regression's predictions out of fold. The network is row 0, and zero if there is none.
    predictions = np.zeros((1 + len(members), n, t))
    log_scales: Array = np.zeros((n, t))
    if networks:
        predictions[0], log_scales = _network_out_of_fold(data, networks)
    for table, member in zip(predictions[1:], members, strict=True):
        table[:, member.targets] = _member_out_of_fold(data, member).reshape(n, -1)

    blends, locations = [], np.empty((n, t))
    for fold in range(data.n_folds):
        rows, weights = data.training_rows(fold, _FITTED_ROWS)
        shares, intercepts = np.empty((len(predictions), t)), np.empty(t)
        for j in range(t):
            shares[:, j], intercepts[j] = _robust_shares(
                predictions[:, rows, j].T, data.targets[rows, j], log_scales[rows, j], weights
            )
        network_shares, member_shares = shares[0], shares[1:]
        used = np.flatnonzero(member_shares.any(1))
        models = tuple(members[i].models[fold] for i in used)
        network = networks[fold] if networks else None
        blends.append(Blend(network, network_shares, models, member_shares[used], intercepts))
        in_fold = data.folds == fold
        locations[in_fold] = intercepts + np.einsum("mnt,mt->nt", predictions[:, in_fold], shares)
    return tuple(blends), locations, log_scales


def _network_out_of_fold(data: CrossFit, networks: list[LocationScaleNetwork]) -> list[Array]:
    """Return the networks' locations and log scales out of fold, (N, t) each."""

    def outputs(fold: int, rows: Index) -> Array:
        return np.hstack(networks[fold].outputs(data.columns.take(rows)))

    return np.hsplit(data.out_of_fold(outputs), 2)


def _member_out_of_fold(data: CrossFit, member: Member) -> Array:
    return data.out_of_fold(lambda fold, rows: member.models[fold].predict(data.columns.take(rows)))


def _robust_shares(
    predictions: Array, y: Array, log_scales: Array, weights: Array
) -> tuple[Array, float]:
    """Return the non-negative shares of predictions (n, members) that best give y, and a constant.

    This minimises a pseudo-Huber loss by iteratively reweighted least squares. An event counts by
    its weight and the inverse square of its scale, both (n,), and less if it is an outlier.
    """
    least_log_scale = np.quantile(log_scales, _MOST_PRECISE)
    inverse_scales = np.exp(least_log_scale - log_scales).clip(max=1)
    robustness: Array = np.ones(len(y))
    allowed = np.ptp(predictions, axis=0) > 0  # a regression of another target is all zero here
    for _ in range(_REWEIGHTINGS):
        # Weighted least squares. Centring takes out the intercept, which may have either sign.
        precisions = weights * robustness * inverse_scales**2
        mean_predictions = np.average(predictions, 0, precisions)
        mean_y = np.average(y, 0, precisions)
        roots = np.sqrt(precisions / precisions.sum())
        design = (predictions - mean_predictions) * allowed * roots[:, None]
        shares, _ = nnls(design, (y - mean_y) * roots, maxiter=1000)
        intercept = mean_y - mean_predictions @ shares

        # For the next round, outliers count less, and regressions with a tiny share drop out.
        errors = (y - intercept - predictions @ shares) * inverse_scales
        typical_error = np.average(np.abs(errors), 0, weights * robustness) + _TINY
        robustness = student.huber_robustness(errors / typical_error)
        allowed &= (shares == 0) | (shares > _LEAST_SHARE)
    return shares, float(intercept)
