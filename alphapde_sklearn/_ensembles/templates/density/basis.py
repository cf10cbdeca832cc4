"""Functions of the scaled parameters u, and least squares that keeps only those that matter."""

import itertools
import math

import numpy as np
from scipy.optimize import least_squares
from scipy.special import comb

from ...._shared.runtime.storage import Record
from ...._shared.typing import Array, Index

_HIGHEST_DEGREE = 4  # higher powers swing outside the simulated range; steps give finer detail
_FINEST_LEVEL = 5  # 32 steps across a range resolve a feature of about 2% of it
_SHARPEST = 5.5  # the log of a step's slope: 0.4% of the range, which a few events still see
_TUNING_STEPS = 12  # of least squares; most of the gain comes in the first few
_DEPENDENT = 1e-10  # a term with less of its square left by the chosen ones is rounding error


class Dictionary(Record, stored_as="Dictionary"):
    """Monomials of u, the constant first, then steps tanh(sharpness (u_j - centre))."""

    powers: Index  # (P, k)
    axes: Index  # (S,): the j of each step
    centres: Array
    sharpness: Array

    @classmethod
    def polynomials(cls, k: int, degree: int) -> "Dictionary":
        """Return all the monomials of k parameters, up to a total degree."""
        products = itertools.chain.from_iterable(
            itertools.combinations_with_replacement(range(k), d) for d in range(degree + 1)
        )
        powers = [np.bincount(np.array(factors, np.intp), minlength=k) for factors in products]
        return cls(np.array(powers), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))

    @classmethod
    def supported_by(cls, u: Array, most: int, most_steps: int) -> "Dictionary":
        """Return up to `most` monomials and `most_steps` steps, none finer than the values of u."""
        k, counts = u.shape[1], np.array([len(np.unique(column)) for column in u.T], np.intp)
        degrees = [d for d in range(_HIGHEST_DEGREE + 1) if math.comb(k + d, d) <= max(most, k + 1)]
        powers = cls.polynomials(k, max(degrees)).powers
        found = [
            (j, (2 * i + 1) / 2**level - 1, 2**level / 1.5)  # neighbouring steps overlap
            for level in range(1, _FINEST_LEVEL + 1)
            for j in range(k)
            for i in range(2**level)
            if k * 2 ** (level + 1) <= most_steps and 2 ** (level + 1) <= counts[j]
        ]
        axes, centres, sharpness = np.reshape(found, (-1, 3)).T
        return cls(powers[(powers < counts).all(1)], axes.astype(np.intp), centres, sharpness)

    def __len__(self) -> int:
        return len(self.powers) + len(self.axes)

    def __call__(self, u: Array) -> Array:
        """Return the terms at points (..., k), (T, ...)."""
        u = u.transpose(-1, *range(u.ndim - 1))
        terms = np.ones((len(self), *u.shape[1:]))
        for i, j in zip(*np.nonzero(self.powers), strict=True):
            for _ in range(self.powers[i, j]):
                terms[i] *= u[j]
        each = (-1, *[1] * (u.ndim - 1))
        distances = u[self.axes] - self.centres.reshape(each)
        np.tanh(self.sharpness.reshape(each) * distances, out=terms[len(self.powers) :])
        return terms

    def translation(self, offset: Array) -> Array:
        """Return the matrix (T, T) that turns all monomials of u into those of u + offset.

        This is the binomial theorem, in each parameter.
        """
        high, low = self.powers[:, None], self.powers[None]
        return np.asarray((comb(high, low) * offset ** (high - low).clip(0)).prod(2))

    def subset(self, kept: Index) -> "Dictionary":
        """Return the terms with these increasing indices."""
        count = len(self.powers)
        steps = kept[kept >= count] - count
        return Dictionary(
            self.powers[kept[kept < count]],
            self.axes[steps],
            self.centres[steps],
            self.sharpness[steps],
        )

    def joined(self, other: "Dictionary") -> "Dictionary":
        """Return these terms, and then the steps of another dictionary."""
        names = ("axes", "centres", "sharpness")
        return Dictionary(self.powers, *(np.r_[vars(self)[n], vars(other)[n]] for n in names))

    def tuned(
        self, coefficients: Array, u: Array, values: Array, precisions: Array
    ) -> "Dictionary":
        """Return these terms with their steps moved and sharpened to fit values at u (n, k) best.

        A few free steps follow a threshold or a logarithm that many fixed ones would only approach.
        """
        count, roots = len(self), np.sqrt(precisions)

        def terms_at(point: Array) -> "Dictionary":
            centres, logs = np.split(point[count:], 2)
            return Dictionary(self.powers, self.axes, centres, np.exp(logs.clip(0, _SHARPEST)))

        def jacobian(point: Array) -> Array:
            terms, first = terms_at(point), len(self.powers)
            table = terms(u)
            slopes = (point[first:count] * terms.sharpness)[:, None] * (1 - table[first:] ** 2)
            offsets = u.T[self.axes] - terms.centres[:, None]
            return (np.vstack([table, -slopes, slopes * offsets]) * roots).T

        found = least_squares(
            lambda point: (point[:count] @ terms_at(point)(u) - values) * roots,
            np.r_[coefficients, self.centres, np.log(self.sharpness)],
            jacobian,
            x_scale="jac",
            max_nfev=_TUNING_STEPS,
        )
        return terms_at(found.x)


def stepwise(terms: Array, values: Array, precisions: Array, penalty: float) -> Array:
    """Return the coefficients (T,) of a weighted regression by forward selection.

    The first term is always used. Then the one that lowers chi-square most is added, as long as
    that is by more than `penalty`; the logarithm of the number of events gives the BIC. A term
    whose gain is within the penalty of the best is preferred if it comes earlier.
    """
    weighted = terms * precisions
    gram, moments = weighted @ terms.T, weighted @ values
    left, unexplained, chosen = gram.copy(), moments.copy(), [0]
    while True:
        pivot = left[chosen[-1]] / left[chosen[-1], chosen[-1]]
        unexplained -= pivot * unexplained[chosen[-1]]
        left -= np.outer(pivot, left[chosen[-1]])
        usable = np.diag(left) > _DEPENDENT * np.abs(np.diag(gram))
        gains = unexplained**2 / np.where(usable, np.diag(left), np.inf)
        if gains.max() <= penalty:
            break
        chosen.append(int(np.argmax(gains > max(gains.max() - penalty, penalty))))
    coefficients = np.zeros(len(terms))
    coefficients[chosen] = np.linalg.solve(gram[np.ix_(chosen, chosen)], moments[chosen])
    return coefficients
