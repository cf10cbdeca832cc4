import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alphapde_sklearn import datasets


@pytest.mark.parametrize(
    ("name", "rows", "target"),
    [("flat", 100_000, ()), ("grid", 30_000, ()), ("fixed", 30_000, ()), ("jes", 99_878, (2,))],
)
def test_shapes_and_frames(name, rows, target):
    pytest.importorskip("pandas")
    load = getattr(datasets, f"load_top_{name}")
    bunch, (X, y) = load(), load(return_X_y=True, as_frame=True)
    assert (bunch.data.shape, bunch.target.shape) == ((rows, 6), (rows, *target))
    assert list(X.columns[[0, 2]]) == ["m_top_reco", "H_T"]
    assert_array_equal(y, bunch.target)


def test_masses_and_background():
    assert_array_equal(np.unique(datasets.load_top_fixed().target), [160, 172.5, 185])
    X, y = datasets.load_top_background(return_X_y=True)
    assert (X.shape, y) == ((5000, 6), None)
