"""scipy's `Normal` survives every copy that involves us, and is otherwise left alone."""

import pickle
import subprocess
import sys

import joblib
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis

from ...oracles import toy

pytestmark = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs scipy 1.15")
X, y = toy(100)

IMPORT = """
import copy, copyreg, pickle
import joblib, sklearn.model_selection
from scipy import stats

def state():
    normal = stats.Normal(mu=2.0, tol=1e-3)
    return pickle.dumps(normal), copy.copy(normal).tol, dict(copyreg.dispatch_table)

before = state()
import alphapde_sklearn
assert state() == before
"""


@pytest.mark.slow
def test_importing_changes_nothing_in_scipy():
    subprocess.run([sys.executable, "-c", IMPORT], check=True)


@pytest.mark.parametrize("copied", [clone, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_keeps_its_distributions_and_their_settings(copied):
    model = AlphaPDERegressor(prior=[stats.Normal(mu=5, sigma=2, tol=1e-3), stats.Normal()])
    fraction = stats.truncate(stats.Normal(mu=0.5, sigma=0.1), 0, 1)
    model.prior[0].pdf(5), fraction.pdf(0.5)  # scipy caches how it computes these
    twin = copied(EnsembleAnalysis(make_pipeline(model), background_fraction={"a": fraction}))
    one, other = twin.estimator[0].prior
    assert (one.mean(), one.standard_deviation(), one.tol, other.mean()) == (5, 2, 1e-3, 0)
    assert one.pdf(5) == pytest.approx(stats.norm(5, 2).pdf(5))
    assert twin.background_fraction["a"].pdf(0.5) == pytest.approx(stats.norm(0, 0.1).pdf(0))
    assert twin.background_fraction["a"].median() == pytest.approx(0.5)


@pytest.mark.slow
def test_priors_survive_a_grid_and_worker_processes():
    expected = AlphaPDERegressor(prior=stats.norm(5, 1)).fit(X, y).predict(toy(600)[0])
    grid = {"prior": [stats.Normal(mu=5, sigma=1)]}
    model = GridSearchCV(AlphaPDERegressor(), grid, cv=2).fit(X, y).best_estimator_
    with joblib.parallel_config(backend="loky"):
        assert_allclose(model.set_params(n_jobs=2).predict(toy(600)[0]), expected, rtol=1e-5)
