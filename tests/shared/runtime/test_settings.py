"""Results are the same under every setting of joblib and scikit-learn, and in any thread."""

import subprocess
import sys
import warnings

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context, get_config
from sklearn.svm import SVR

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV
from alphapde_sklearn._shared.runtime.parallel import Runner

from ...oracles import toy

X, y = toy(600, k=2)


def results(n_jobs):
    options = {"estimate": "mean", "n_jobs": n_jobs, "random_state": 0}
    model = AlphaPDERegressor(summary=SVR(), covariance="local", **options)
    found = model.fit(X[:150], y[:150], 1 + y[:150, 0]).predict(X)
    search = AlphaPDERegressorCV(cv=2, **options).fit(X[:30], y[:30, 0])
    roots = Runner(n_jobs).map(np.sqrt, [1, 4], "roots", prefer="processes")
    return np.concatenate([found.ravel(), [search.best_score_], roots])


@pytest.fixture(scope="module")
def expected():
    return results(1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "setting", [{"backend": "multiprocessing"}, {"require": "sharedmem"}], ids=str
)
@pytest.mark.slow
def test_every_joblib_setting_gives_the_same(setting, expected):
    filters = list(warnings.filters)
    with joblib.parallel_config(**setting):
        assert_array_equal(results(2), expected)
    assert warnings.filters == filters


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_routing_changes_nothing(n_jobs, expected):
    with config_context(enable_metadata_routing=True), joblib.parallel_config("threading"):
        assert_array_equal(results(n_jobs), expected)


def test_scikit_learn_settings_reach_the_workers():
    with config_context(working_memory=123):
        assert Runner(2).map(lambda key: get_config()[key], ["working_memory"] * 2, "") == [123] * 2


OUTLIVING = """
import threading
import numpy as np
from alphapde_sklearn import AlphaPDERegressor

def work():
    threading.main_thread().join()
    X = np.random.default_rng(0).normal(size=(3000, 3))
    print(AlphaPDERegressor(n_jobs=2).fit(X[:, 1:], X[:, 0]).predict(X[:, 1:]).shape)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_may_outlive_the_main_one():
    run = subprocess.run([sys.executable, "-c", OUTLIVING], capture_output=True, text=True)
    assert run.stdout.strip() == "(3000,)", run.stderr
