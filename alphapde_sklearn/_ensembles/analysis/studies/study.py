"""The outcome of pseudo-experiments: bias, pulls and coverage, with their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._shared.runtime.quoting import quote
from ...._shared.runtime.reports import Block, Report
from ...._shared.runtime.storage import Stored
from ...._shared.typing import Array

_POOL_NODES = 7


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stored, Report):
    """What `pseudo_experiments` returns; it prints as a table. The constructor is private.

    With P pools and E experiments, the figures have shape (P,) if y was 1-D, else (P, k).

    Attributes
    ----------
    truth : ndarray
        The parameters of each pool.
    bias, bias_error : ndarray
        The mean of estimate minus truth. Its error includes the finite size of the pool.
    rmse : ndarray
        The root-mean-square of estimate minus truth.
    pull_width, pull_width_error : ndarray
        The standard deviation of (estimate - truth) / std; 1 if the errors are right. It is
        corrected for the events that experiments share.
    coverage, coverage_error : ndarray
        How often the central interval held the truth. Its error includes the pool's too.
    slope, slope_error : float, ndarray of shape (k,), or None
        Of the mean estimate against the truth; None unless every parameter varies among the pools.
    estimates, stds : ndarray of shape (P, E) or (P, E, k)
        NaN for an experiment that was refused, because its events point to where too little was
        simulated. The figures leave those out, and the table says how many there are.
    n_events : int
    confidence_level : float
    parameter_names : tuple of str
    """

    truth: Array
    bias: Array
    bias_error: Array
    rmse: Array
    pull_width: Array
    pull_width_error: Array
    coverage: Array
    coverage_error: Array
    slope: Any
    slope_error: Any
    estimates: Array
    stds: Array
    n_events: int
    confidence_level: float
    parameter_names: tuple[str, ...]

    def _blocks(self) -> Iterator[Block]:
        yield f"{self.estimates.shape[1]} pseudo-experiments a pool, of {self.n_events} events"
        refused = np.isnan(self.estimates).reshape(*self.estimates.shape[:2], -1)[..., 0].sum(1)
        if refused.any():
            yield {"refused for lack of simulation, by pool": ", ".join(map(str, refused))}
        figures = [self.truth, self.bias, self.bias_error, self.rmse, self.pull_width]
        figures += [self.pull_width_error, self.coverage, self.coverage_error]
        table = np.reshape(figures, (len(figures), len(self.truth), -1))
        heads = ["bias", "rmse", "pull width", f"{100 * self.confidence_level:g}% coverage"]
        for j, name in enumerate(self.parameter_names):
            each = zip(_labels(table[0, :, j]), table[1:, :, j].T, strict=True)
            rows = [
                [label, quote(*r[:2]), f"{r[2]:.3g}", quote(*r[3:5]), quote(*r[5:])]
                for label, r in each
            ]
            yield [[name, *heads], *rows]
            if self.slope is not None:
                yield {"slope": quote(np.ravel(self.slope)[j], np.ravel(self.slope_error)[j])}


def _labels(truths: Array) -> list[str]:
    """Return true values to six digits, or to as many more as tell them apart."""
    for digits in range(6, 18):
        labels = [f"{truth:.{digits}g}" for truth in truths]
        if len(set(labels)) == len(set(truths)):
            break
    return labels


def figures_of(truths: Array, results: Array, reuse: Array, overlap: Array) -> dict[str, Any]:
    """Return a study's figures, from the experiments' results (P, E, 5, k).

    Those are estimate, std, the interval's ends, and the share of the variance that is the events'.
    `reuse` is the share of its pool that one experiment takes, and `overlap` the part that it
    takes without replacement, both (P, 1). Such experiments scatter less than others.
    """
    estimates, stds, low, high, shares = np.moveaxis(results, 2, 0)
    kept = ~np.isnan(estimates)
    n = np.where(kept.sum(1) > 1, kept.sum(1), np.nan)  # fewer experiments give no figures

    def mean(values: Array) -> Array:
        return np.sum(values, axis=1, where=kept) / n

    def deviation(values: Array) -> Array:
        return np.sqrt(mean((values - mean(values)[:, None]) ** 2) * n / (n - 1))

    reuse, overlap = reuse * mean(shares), overlap * mean(shares)
    errors = estimates - truths[:, None]
    scatter = deviation(errors) / np.sqrt(1 - overlap)
    bias_error = scatter * np.sqrt((1 - overlap) / n + reuse)
    pull_width = deviation(errors / stds) / np.sqrt(1 - overlap)
    coverage, coverage_error = _coverage(
        low - truths[:, None], high - truths[:, None], scatter * np.sqrt(reuse), n
    )
    slope = slope_error = None
    if np.ptp(truths, axis=0).all():
        lever = (truths - truths.mean(0)) / (len(truths) * truths.var(0))
        slope = 1 + (lever * mean(errors)).sum(0)  # errors keep their digits under any offset
        slope_error = np.linalg.norm(lever * bias_error, axis=0)
    return {
        "truth": truths,
        "bias": mean(errors),
        "bias_error": bias_error,
        "rmse": np.sqrt(mean(errors**2)),
        "pull_width": pull_width,
        "pull_width_error": pull_width / np.sqrt(2 * (n - 1)),
        "coverage": coverage,
        "coverage_error": coverage_error,
        "slope": slope,
        "slope_error": slope_error,
        "estimates": estimates,
        "stds": stds,
    }


def _coverage(low: Array, high: Array, pool_error: Array, n: Array) -> tuple[Array, Array]:
    """Return how often intervals (P, E, k) hold zero, and the error of that, both (P, k).

    `n` of them are not NaN.
    """
    # A pool's own fluctuation shifts all its experiments alike, as another truth would.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_POOL_NODES)
    shifts = np.multiply.outer(nodes, pool_error)[:, :, None]
    shifted = np.array([((low <= shift) & (shift <= high)).sum(1) / n for shift in shifts])
    coverage = ((low <= 0) & (high >= 0)).sum(1) / n
    from_pool = np.average((shifted - coverage) ** 2, axis=0, weights=weights)
    return coverage, np.sqrt(np.maximum(coverage * (1 - coverage), 1 / n) / n + from_pool)
