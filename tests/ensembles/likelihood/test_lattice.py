import numpy as np
import pytest
from numpy.testing import assert_allclose

from alphapde_sklearn._ensembles.likelihood.lattice import Lattice

X, POINTS = np.linspace(-1, 1, 50), np.linspace(-0.3, 0.3, 1000)[:, None]


@pytest.mark.parametrize(
    ("log_density", "most_calls"),
    [(lambda u: -np.log1p((X - u) ** 2), 40), (lambda u: -np.abs(X / 100 - u), 250)],
    ids=["smooth", "kinked"],
)
def test_sums_keep_their_tolerance_with_few_evaluations(log_density, most_calls):
    calls = []

    def counted(u):
        calls.append(len(u))
        return log_density(u)

    lattice = Lattice(counted, 0.02, np.ones(len(X)))
    found = np.vstack([lattice(POINTS[::2]), lattice(POINTS[1::2])])
    exact = log_density(np.vstack([POINTS[::2], POINTS[1::2]]))
    assert_allclose(found.sum(1), exact.sum(1), rtol=0, atol=1e-4)
    assert sum(calls) <= most_calls
