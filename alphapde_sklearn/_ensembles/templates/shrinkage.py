"""The rule by which a measurement draws a noisy estimate towards zero.

An estimate x with noise sigma has chi^2 = x^2 / sigma^2. Suppose that the true value is normal
about zero, with an unknown variance tau^2. Its posterior mean is then

    x tau^2 / (tau^2 + sigma^2) = x (1 - 1 / E[chi^2])

The rule puts the observed chi^2, over a threshold c, in the place of that expectation:

    x max(0, 1 - (c / chi^2)^q)

With q = 1 and c = 1 this is the empirical Bayes estimate. For a vector of c components it is nearly
that of James and Stein (1961), and for any c it is the non-negative garrote (Breiman 1995). A
larger c lets fewer of many pure noises pass, but also takes the share c / chi^2 off a real effect.
Where that bias would matter, q = 2 makes it fade as the square: the adaptive lasso with gamma = 3
(Zou 2006).
"""

import numpy as np

from ..._shared.typing import Array


def shrinkage(chi2: Array | float, threshold: float, power: int = 1) -> Array:
    """Return the factor from 0 to 1 on estimates with these chi^2, for c and q as above."""
    return 1 - (threshold / np.maximum(chi2, threshold)) ** power
