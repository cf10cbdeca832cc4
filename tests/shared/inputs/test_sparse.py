"""A sparse table is the dense one, within the limits on size."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from alphapde_sklearn import AlphaPDERegressor

from ...oracles import toy

X, y = toy()
X = np.maximum(X, 0)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.dok_matrix])
def test_sparse_queries_are_the_dense_ones(kind):
    model = AlphaPDERegressor().fit(X, y)
    assert_array_equal(model.predict(kind(X[:5])), model.predict(X[:5]))


def test_a_table_too_large_to_be_dense_is_refused():
    with pytest.raises(ValueError, match="made dense, would hold 2,000,000,000 values"):
        AlphaPDERegressor().fit(X, y).predict(sparse.coo_matrix((10**9, 2)))
