"""The spline that spares the paper's likelihood most of its passes over the kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis
from alphapde_sklearn._densities.kernels.global_kernels import GlobalDensity

from ... import oracles


def analysis_of(X, y, bandwidth):
    estimator = AlphaPDERegressor(bandwidth, prior=stats.uniform(y.min(), np.ptp(y)))
    return EnsembleAnalysis(estimator, calibrate=False).fit(X, y)


def test_a_measurement_passes_over_the_kernels_only_a_few_times(monkeypatch):
    (X, y), passes, plain = oracles.toy(), [], GlobalDensity.log_joint_grid
    analysis = analysis_of(X, y, 0.4)
    monkeypatch.setattr(GlobalDensity, "log_joint_grid", lambda *a: passes.append(1) or plain(*a))
    analysis.measure(X[np.abs(y - 6) < 0.5])
    assert 1 <= len(passes) <= 3


@pytest.mark.parametrize("bandwidth", [0.4, 0.1, 0.02], ids=["smooth", "bumpy", "too rough"])
def test_the_likelihood_is_the_kernel_sum_however_narrow_the_kernels(bandwidth):
    X, y = oracles.toy()
    events = X[:10] + 0.05
    grid = np.linspace(y.min(), y.max(), 101)
    likelihood = analysis_of(X, y, bandwidth).likelihood(events)
    found = np.array([likelihood([alpha]) for alpha in grid]) / -2
    expected = oracles.log_likelihood(X, y, events, grid, bandwidth).sum(0)
    assert_allclose(found - found.max(), expected - expected.max(), atol=2e-4)
