import os

import pytest
from threadpoolctl import threadpool_limits

from alphapde_sklearn._ensembles.templates.moments import training
from alphapde_sklearn._regressor.summaries import network


@pytest.fixture(scope="session", autouse=True)
def one_thread_a_worker():
    """Keep the idle BLAS threads of parallel test workers from spinning on each other's cores."""
    with threadpool_limits(1 if "PYTEST_XDIST_WORKER" in os.environ else None):
        yield


@pytest.fixture
def short_training(monkeypatch):
    """Stop networks early, for a test whose subject is not how well they learn."""
    monkeypatch.setattr(network, "_STEPS", 100)
    monkeypatch.setattr(training, "_PATIENCE", 1)
    monkeypatch.setattr(training, "_WORTHWHILE", 0.1)


@pytest.fixture(params=["never", "always"], ids=["numpy", "compiled"])
def loops(request, monkeypatch):
    """Run a test on numpy's loops, and on the compiled ones however small its jobs are."""
    if request.param == "always":
        pytest.importorskip("numba")
    monkeypatch.setenv("ALPHAPDE_COMPILED", request.param)
    return request.param
