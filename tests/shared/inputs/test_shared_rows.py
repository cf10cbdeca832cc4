import numpy as np
import pytest

from alphapde_sklearn._shared.inputs.pairing import count_shared


def test_shared_rows_are_counted_in_any_order_and_with_gaps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    X[::7, 0] = np.nan
    assert count_shared(X[:900], rng.permutation(X[100:])) == 800
    assert count_shared(X[:510], X[490:]) == 20
    assert count_shared(X[:500], X[500:]) == 0
    assert count_shared(X, X[:, :1]) == 0


@pytest.mark.parametrize("decimals", [0, 2, 4, 6])
@pytest.mark.parametrize("sizes", [(3, 5), (900, 900), (30, 3000)])
def test_rows_that_are_equal_by_chance_are_not_shared(decimals, sizes):
    rng = np.random.default_rng(decimals)
    for _ in range(100):
        assert count_shared(*(rng.normal(size=(n, 1)).round(decimals) for n in sizes)) == 0


def test_shared_rows_show_among_rounded_values():
    X = np.random.default_rng(0).normal(size=(1000, 1)).round(3)
    assert count_shared(X[:900], X[100:]) == pytest.approx(800, abs=60)
