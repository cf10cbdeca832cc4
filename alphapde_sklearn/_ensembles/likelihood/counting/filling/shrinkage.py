"""Sums over simulated events with their noise, and what to believe of them.

A *tally* is an array (1 + R, C). Its first row holds C sums over events. For the other rows the
independent events are dealt into R random groups, and each row is one group's deviation from its
part of the sums. The products of those rows add up to the covariance of the sums (the method of
random groups; Wolter 2007). A linear combination of tallies is the tally of that combination, so
noise that two sums share cancels by itself.
"""

import numpy as np

from ....._shared.typing import Array, Index

_GROUPS = 256  # give a variance to 9%


def tally(cells: Index, weights: Array, groups: Index, size: int) -> Array:
    """Return that of a sample's shares of so many cells. Its weights add up to one."""
    places = groups % _GROUPS * size + cells
    table = np.bincount(places, weights, _GROUPS * size).reshape(_GROUPS, size)
    shares = table.sum(0)
    return np.vstack([shares, table - np.outer(table.sum(1), shares)])


def believed(tallied: Array) -> float:
    """Return the factor by which to multiply the noisy sums x of a tally.

    Let the true values have a normal prior about zero, with the mean square S, and let the noise
    have the covariance V. Their posterior mean is then x S / (S + tr V). The mean of |x|^2 is
    S + tr V, so the data estimate the factor as

        1 - tr V / |x|^2        (James and Stein's rule, as Efron and Morris 1973 derive it)

    To keep x costs the squared error tr V, and to drop it costs S. So x is dropped if the factor is
    below one half, which is Mallows's criterion. It would then give a fit more noise to follow
    than truth.
    """
    square, noise = np.sum(tallied[0] ** 2), np.sum(tallied[1:] ** 2)
    return float(1 - noise / square) if square > 2 * noise else 0.0


def size_without_noise(tallied: Array) -> float:
    """Return the factor that gives the noisy sums x of a tally the size of their true values.

    A change that no data constrain adds its square to a variance. The mean of |x|^2 is S + tr V, so
    x itself would add noise that the cells' variances hold already, and the posterior mean would
    add too little. The square of x sqrt(1 - tr V / |x|^2) is the unbiased estimate of S, or zero
    where that is negative. This is the constrained Bayes estimate of Louis (1984).
    """
    square, noise = np.sum(tallied[0] ** 2), np.sum(tallied[1:] ** 2)
    return float(np.sqrt(1 - noise / square)) if square > noise else 0.0
