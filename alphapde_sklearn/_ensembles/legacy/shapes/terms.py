"""Polynomials and windows of the stretched parameters u, which run from -1 to 1."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import block_diag

from ...._densities.sums.tiles import CACHE_TILE, blocks
from ...._shared.runtime.storage import Record
from ...._shared.statistics import distinct_rows
from ...._shared.typing import Array, Index, Mask


class LegendreTerms(Record, stored_as="Terms"):
    """L products of a Legendre polynomial and a Gaussian window on each axis; all are (L, k)."""

    degrees: Index
    centres: Array
    widths: Array  # infinite where there is no window

    @classmethod
    def joined(cls, parts: Sequence["LegendreTerms"]) -> "LegendreTerms":
        fields = zip(*((part.degrees, part.centres, part.widths) for part in parts), strict=True)
        return cls(*map(np.vstack, fields))

    def __len__(self) -> int:
        return len(self.degrees)

    def __getitem__(self, index: Index | Mask | slice) -> "LegendreTerms":
        return LegendreTerms(self.degrees[index], self.centres[index], self.widths[index])

    @property
    def orders(self) -> Index:
        """The total degree of each term."""
        return self.degrees.sum(1)

    @property
    def local(self) -> Mask:
        """Which terms are windows."""
        return np.asarray(np.isfinite(self.widths).any(1))

    def __call__(self, u: Array) -> Array:
        """Return the terms at points (n, k), (L, n)."""
        values, local = np.ones((len(self), len(u))), self.local
        for column, degrees in zip(u.T, self.degrees.T, strict=True):
            if highest := degrees.max(initial=0):
                values *= legvander(column, highest).T[degrees]
        if local.any():
            each = zip(u.T, self.centres[local].T, self.widths[local].T, strict=True)
            squares = sum(((x - at[:, None]) / width[:, None]) ** 2 for x, at, width in each)
            values[local] *= np.exp(-0.5 * np.minimum(squares, 120.0))
        return values


class Curve(Record, stored_as="Curve"):
    """A smooth function from u to p values, with its uncertainty."""

    terms: LegendreTerms
    coefficients: Array  # (p, L)
    covariance: Array  # (p, L, p, L)

    def __call__(self, u: Array) -> Array:
        """Return the values at points (n, k), (n, p)."""
        result = np.empty((len(u), len(self.coefficients)))
        for rows in blocks(len(u), 2 * CACHE_TILE / max(len(self.terms), 1)):
            result[rows] = (self.coefficients @ self.terms(u[rows])).T
        return result

    def variance(self, point: Array) -> Array:
        """Return the covariance of the values at one point, (p, p)."""
        terms = self.terms(point[None])[:, 0]
        return np.einsum("ilj,l->ij", self.covariance @ terms, terms)


class Clipped:
    """S curves from u to u, each constant beyond its range, which share the work of their terms."""

    def __init__(self, curves: Sequence[Curve], ranges: Array) -> None:
        self._count, self._groups = len(curves), []
        for ends in np.unique(ranges, axis=0) if curves else ():
            members = np.flatnonzero((ranges == ends).all((1, 2)))
            own = [curves[i] for i in members.tolist()]
            terms = LegendreTerms.joined([curve.terms for curve in own])
            first, labels = distinct_rows(1.0 * terms.degrees, terms.centres, terms.widths)
            coefficients = block_diag(*(curve.coefficients for curve in own))
            curve = Curve(terms[first], coefficients @ np.eye(len(first))[labels], np.empty(0))
            self._groups.append((members, ends, curve))

    def __call__(self, u: Array) -> Array:
        """Return their values at points (n, k), (S, n, k)."""
        result = np.empty((self._count, *u.shape))
        for members, ends, curve in self._groups:
            result[members] = curve(u.clip(*ends)).reshape(len(u), -1, u.shape[1]).swapaxes(0, 1)
        return result
