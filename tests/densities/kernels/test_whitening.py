"""The frame of a sample, against numpy's own means and least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from alphapde_sklearn._densities.kernels.whitening import Frame


@pytest.mark.parametrize("own_share", [1.0, 1e-5])
@pytest.mark.parametrize("weight_decades", [0, 12])
def test_regression_is_least_squares_for_nearly_equal_columns_of_any_size(
    own_share, weight_decades
):
    rng = np.random.default_rng(0)
    sources, weights = rng.standard_t(2, (2000, 3)), 10 ** rng.uniform(0, weight_decades, 2000)
    weights /= weights.sum()
    X = (sources[:, :1] + own_share * sources) * [1e-8, 1.0, 1e8]
    y = sources @ rng.normal(size=(3, 2)) + rng.normal(size=(2000, 2))
    given = X.copy()
    frame = Frame.of(X, y, weights)

    # The sources span the same functions as X, and are well conditioned.
    design, roots = np.c_[np.ones(2000), sources], np.sqrt(weights)[:, None]
    expected = design @ np.linalg.lstsq(design * roots, y * roots, rcond=None)[0]
    assert_allclose(frame.regression(frame.observables(X)), expected, atol=1e-6, rtol=0)
    assert (given == X).all()
