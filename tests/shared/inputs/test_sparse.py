"""A sparse table is the dense one, within the limits on size."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV, ConfidenceBelt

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


def test_one_hot_columns_reach_a_search_and_a_belt():
    categories = (y[:, None] // 2.5).astype(int)
    encoder = make_column_transformer((OneHotEncoder(), [0]))
    assert sparse.issparse(encoder.fit_transform(categories))
    model = make_pipeline(encoder, AlphaPDERegressorCV(cv=2, random_state=0)).fit(categories, y)
    assert_array_equal(model.predict([[0], [3]]) // 2.5, [0, 3])
    belt = ConfidenceBelt(AlphaPDERegressor(), [3, 5, 7], random_state=0)
    assert_array_equal(belt.fit(sparse.csr_matrix(X), y).thresholds_, belt.fit(X, y).thresholds_)
