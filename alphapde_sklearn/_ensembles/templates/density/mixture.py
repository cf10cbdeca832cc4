"""A mixture density network (Bishop 1994): normal kernels that the parameters u move.

    v = L(u) (z - mu(u)),    p(z | u) = det L(u) sum_c pi_c(u) prod_j N(v_j; m_cj(u), s_cj(u)^2)

L is lower triangular, so it carries the correlations. All of these are linear in u and in the
last hidden layer of a network of u. A missing z_j is left out of v and of the products.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._densities.sums.gaussians import LOG_2PI
from ...._shared.runtime.storage import Record
from ...._shared.typing import Array

_LOG_RANGE = 9.0  # of widths, either way; it keeps squares finite in single precision


class Kernels(NamedTuple):
    """What the network gives at some points, whose axes come last."""

    mu: Array  # (d, ...)
    log_diagonal: Array  # (d, ...), of L
    lower: Array  # (d (d - 1) / 2, ...), the rest of L, row by row
    logits: Array  # (C, ...)
    means: Array  # (d, C, ...)
    log_precisions: Array  # (d, C, ...): -log s

    @classmethod
    def split(cls, outputs: Array, d: int) -> "Kernels":
        """Return views of the rows of the network's outputs."""
        shared = d * (d + 3) // 2
        count = (len(outputs) - shared) // (2 * d + 1)
        per_kernel = outputs[shared + count :].reshape(2, d, count, *outputs.shape[1:])
        logits = outputs[shared : shared + count]
        return cls(outputs[:d], outputs[d : 2 * d], outputs[2 * d : shared], logits, *per_kernel)


class MixtureNetwork(Record, stored_as="MixtureNetwork"):
    """Each matrix takes a leading one for its biases. The last also takes u, unless it is constant.

    With no hidden layer the kernels are linear in u, and with one column they are constant.
    """

    layers: tuple[Array, ...]

    def log_density(self, z: Array, seen: Array, u: Array) -> Array:
        """Return log p of z (d, G, n), of which `seen` (d, 1, n) exist, at u (G, 1 or n, k)."""
        points = u.reshape(u.shape[0] * u.shape[1], u.shape[2])
        outputs = self.layers[-1] @ self._inputs(points.T)[-1]
        return _Pass(Kernels.split(outputs.reshape(-1, *u.shape[:2]), len(z)), z, seen).log_p

    def gradient(
        self, z: Array, seen: Array, u: Array, weigh: Callable[[Array], Array]
    ) -> list[Array]:
        """Return the gradient in the layers of sum_i w_i log p(z_i | u_i), by backpropagation.

        z and `seen` are (d, n), u is (n, k), and `weigh` turns the values of log p into w.
        """
        inputs = self._inputs(u.T)
        outputs = self.layers[-1] @ inputs[-1]
        forward = _Pass(Kernels.split(outputs, len(z)), z, seen)
        slopes = np.empty_like(outputs)
        forward.backward(Kernels.split(slopes, len(z)))
        slopes *= weigh(forward.log_p)
        found: list[Array] = [slopes @ inputs[-1].T]
        for i in range(len(self.layers) - 1, 0, -1):
            units = len(self.layers[i - 1])
            slopes = (self.layers[i][:, -units:].T @ slopes) * (1 - inputs[i][-units:] ** 2)
            found.append(slopes @ inputs[i - 1].T)
        return found[::-1]

    def _inputs(self, u: Array) -> list[Array]:
        """Return what each layer takes in, for u (k, n)."""
        first = np.vstack([np.ones((1, u.shape[1]), u.dtype), u])
        inputs = [first[: self.layers[0].shape[1]]]
        for layer in self.layers[:-1]:
            inputs.append(np.vstack([first, np.tanh(layer @ inputs[-1])]))
        return inputs


class _Pass:
    """One evaluation of the density, which keeps what its derivatives need."""

    def __init__(self, kernels: Kernels, z: Array, seen: Array) -> None:
        self.kernels, self.seen = kernels, seen
        log_diagonal = kernels.log_diagonal.clip(-_LOG_RANGE, _LOG_RANGE)
        log_precisions = kernels.log_precisions.clip(-_LOG_RANGE, _LOG_RANGE)
        self.diagonal, self.precisions = np.exp(log_diagonal), np.exp(log_precisions)
        self.centred = (z - kernels.mu) * seen
        v = self.diagonal * self.centred
        for j in range(1, len(z)):
            v[j] += (self._row(kernels, j) * self.centred[:j]).sum(0)
        logits = kernels.logits - kernels.logits.max(0)
        self.log_shares = logits - np.log(np.exp(logits).sum(0))
        # log pi_c + sum_j (log_precisions - errors^2 / 2). Plain expressions take a fifth longer,
        # and all columns at once up to four times as long.
        self.errors, terms = [], self.log_shares
        for j in range(len(z)):
            errors = v[j] - kernels.means[j]
            errors *= self.precisions[j]
            self.errors.append(errors)
            term = errors * errors
            term *= -0.5
            term += log_precisions[j]
            if not seen[j].all():
                term *= seen[j]
            terms = np.add(terms, term, out=term)
        top = terms.max(0)
        terms -= top
        # Smaller numbers only cost time.
        self.heights = np.exp(np.maximum(terms, -60, out=terms), out=terms)
        self.total = self.heights.sum(0)
        self.log_p = top + np.log(self.total) + ((log_diagonal - LOG_2PI / 2) * seen).sum(0)

    @staticmethod
    def _row(kernels: Kernels, j: int) -> Array:
        return kernels.lower[j * (j - 1) // 2 :][:j]

    def backward(self, slopes: Kernels) -> None:
        """Fill in the derivatives of log p in the network's outputs."""
        responsibilities, errors = self.heights / self.total, np.array(self.errors)
        slopes.logits[:] = responsibilities - np.exp(self.log_shares)
        counted = responsibilities * self.seen[:, None]
        slopes.means[:] = counted * errors * self.precisions
        slopes.log_precisions[:] = counted * (1 - errors**2)
        pulls = slopes.means.sum(1)  # -d log p / dv
        slopes.mu[:] = pulls * self.diagonal
        slopes.log_diagonal[:] = self.seen - slopes.mu * self.centred
        for j in range(1, len(pulls)):
            self._row(slopes, j)[:] = -pulls[j] * self.centred[:j]
            slopes.mu[:j] += pulls[j] * self._row(self.kernels, j)
        slopes.mu[:] *= self.seen
