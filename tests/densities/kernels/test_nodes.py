"""Spreading events onto nodes, against the sum spelled out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from alphapde_sklearn._densities.kernels.nodes import spread_onto_nodes
from alphapde_sklearn._densities.sums.grid import grid_points


@pytest.mark.parametrize("n_rows", [1, 5, 40])
@pytest.mark.parametrize("k", [1, 2])
def test_each_node_gets_the_sum_over_all_events(n_rows, k):
    rng = np.random.default_rng(0)
    weights, centres = rng.dirichlet(np.ones(1200), n_rows), rng.normal(0, 4, (1200, k))
    axes = [np.arange(-12.0, 12.0), np.arange(-9.0, 10.0)][:k]
    expected = weights @ np.exp(-cdist(centres, grid_points(axes), "sqeuclidean"))
    found = spread_onto_nodes(weights, centres, axes, 5.0)
    assert_allclose(found, expected.reshape(n_rows, *map(len, axes)), rtol=0, atol=np.exp(-25))
