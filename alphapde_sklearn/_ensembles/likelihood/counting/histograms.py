"""Each sample's share of each cell, with its noise, and how the variations change it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.sparse import csr_matrix

from ...._shared.typing import Array, Index
from .samples import Change, Described

_CLEAR = 2.0  # deviations by which a change of shape must exceed what its noise would give


class Histograms(NamedTuple):
    """Those of S samples in C cells."""

    shares: Array  # (S, C)
    noise: Array  # (S, C): their variances, from the finite simulation
    changes: Array  # (V, S, C)

    @classmethod
    def one_cell(cls, n_samples: int, n_variations: int) -> "Histograms":
        ones = np.ones((n_samples, 1))
        return cls(ones, 0 * ones, np.zeros((n_variations, n_samples, 1)))

    @classmethod
    def of(
        cls,
        samples: list[Described],
        variations: list[list[Change]],
        yields: Array,
        locate: Callable[[Array], Index],
        size: int,
    ) -> "Histograms":
        """Fill `size` cells, given each sample's yield and a function from features to cells."""

        def table(events: Described) -> csr_matrix:
            places = events.groups, locate(events.features)
            return csr_matrix((events.weights, places), (events.groups.max() + 1, size))

        tables = [table(events) for events in samples]
        shares = np.array([np.ravel(each.sum(0)) for each in tables])
        # Cells get independent factors, so each needs its Poisson variance: multinomial ones would
        # leave the ratio of two large cells too sure. A lone cell holds exactly the yield.
        noise = np.array([np.ravel(each.power(2).sum(0)) for each in tables]) * (size > 1)
        # One typical event's variance in every cell keeps an empty one from being taken as exact.
        for s, events in enumerate(samples[1:], 1):
            typical = events.weights @ events.weights / np.abs(events.weights).sum()
            noise[s] += (typical * (1 - shares[s])) ** 2
        shares = shares.clip(0) / shares.clip(0).sum(1, keepdims=True)
        changes = np.zeros((len(variations), *shares.shape))
        varied = {change.which for variation in variations for change in variation}
        trends = {s: _trends(samples[s], locate(samples[s].features), size) for s in varied}
        for v, variation in enumerate(variations):
            for which, before, after, paired in variation:
                if paired:
                    change, variance = _moments(table(after) - tables[which])
                else:
                    one, other = _moments(table(after)), _moments(table(before))
                    change, variance = one[0] - other[0], one[1] + other[1]
                changes[v, which] = _denoised(
                    change, variance, shares, trends[which], yields @ shares
                )
        return cls(shares, noise, changes)


def _moments(table: csr_matrix) -> Array:
    """Return the sums over independent rows (2, C), and their variances if the total is given.

    For entries x, with the sums a_c and the rows' totals t_r, those are sum_r (x_rc - a_c t_r)^2.
    """
    sums, totals = np.ravel(table.sum(0)), np.ravel(table.sum(1))
    squares = np.ravel(table.power(2).sum(0))
    return np.array([sums, squares - 2 * sums * (table.T @ totals) + sums**2 * (totals @ totals)])


def _trends(events: Described, cells: Index, size: int) -> Array:
    """Return the changes of a sample's shares, (2 q, C), by weights simple in a feature."""
    known = np.nan_to_num(events.features)
    centred = known - known.mean(1, keepdims=True)
    powers = np.vstack([centred, centred**2]) * events.weights
    return np.array([np.bincount(cells, each, size) for each in powers])


def _denoised(change: Array, noise: Array, shares: Array, trends: Array, expected: Array) -> Array:
    """Return a change of shape, without what is likely to be noise.

    Noise would pass for a shape that the data can rule out, and so constrain the source. What looks
    like a change of the yields stays whole. The part along the `trends`, which holds little of the
    noise, and the rest are each shrunk by 1 - threshold / |B x|^2, or to zero, which is the form of
    James and Stein's rule. Here x is the change in Poisson errors of the data, and B projects on
    the part. Noise of the variances v gives |B x|^2 the mean sum B_ii v_i, and the variance
    2 sum B_ij^2 v_i v_j. The threshold is `_CLEAR` deviations above that mean.
    """
    scale = (expected + 1e-12 * expected.sum()) ** -0.5
    mimicked, smooth = (_projector(basis * scale) for basis in (shares, np.r_[shares, trends]))
    kept, v = mimicked @ (change * scale), noise.clip(0) * scale**2
    for block in (smooth - mimicked, np.eye(len(change)) - smooth):
        part = block @ (change * scale)
        threshold = np.diag(block) @ v + _CLEAR * np.sqrt(2 * v @ block**2 @ v)
        kept += part * (1 - min(threshold, part @ part) / (part @ part + 1e-300))
    return kept / scale


def _projector(rows: Array) -> Array:
    basis = orth(rows.T / (np.linalg.norm(rows, axis=1) + 1e-300), rcond=1e-6)
    return basis @ basis.T
