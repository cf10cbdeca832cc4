"""A code for missing data is told from the tail of a distribution."""

import numpy as np
import pytest

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV

from ...oracles import toy


def check(X, y):
    AlphaPDERegressor().fit(X, y)


@pytest.mark.parametrize("size", [30, 400])
@pytest.mark.parametrize("code", [-9999, 1e20, 123456.7])
def test_one_code_is_refused(code, size):
    X, y = toy(size)
    with pytest.raises(ValueError, match=r"column 1.* row 0.*Replace codes by NaN"):
        check(np.r_[[[5, code]], X[1:]], y)
    with pytest.raises(ValueError, match=r"y has 1 extreme.*Drop or correct"):
        check(X, np.r_[code, y[1:]])
    with pytest.raises(ValueError, match="y has 1 extreme"):
        AlphaPDERegressorCV().fit(X, np.r_[code, y[1:]])


def test_heavy_tails_are_accepted_and_a_code_among_them_is_not():
    rng = np.random.default_rng(0)
    for _ in range(100):
        check(rng.standard_cauchy((400, 1)), rng.lognormal(0, 4, 400))
    with pytest.raises(ValueError, match="9999 in row 0"):
        check(np.r_[9999, rng.lognormal(0, 1, 399)][:, None], rng.random(400))


def test_nines_are_a_code_unless_the_other_values_come_near_them():
    X, y = toy()
    with pytest.raises(ValueError, match="99 in row 0"):
        check(np.r_[[[99, 0]], X[1:]], y)
    check(np.r_[[[99, 0]], 6 * X[1:]], y)
    check(np.c_[X, np.resize([9, 19, 29, 99], len(y))], y)
