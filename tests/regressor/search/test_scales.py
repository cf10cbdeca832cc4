import numpy as np
import pytest
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV
from alphapde_sklearn._regressor.search.scales import scales_to_try
from alphapde_sklearn._shared.inputs.events import check_events


def rivals(X, y, given="auto", low=-np.inf):
    events = check_events(AlphaPDERegressor(), X.reshape(len(X), -1), y, None)
    k = len(events.names)
    return scales_to_try(events, [given] * k, np.full(k, low))


def test_only_a_promising_logarithm_is_tried():
    rng = np.random.default_rng(0)
    rate, flat = rng.lognormal(0, 2, 2000), rng.uniform(0, 10, 2000)
    fractions, seen = rng.dirichlet(np.ones(3), 2000), rate * rng.lognormal(0, 0.3, 2000)
    assert rivals(seen, rate) == [["linear"], ["log"]]
    assert rivals(seen, rate, "linear") == rivals(seen, rate, low=-1) == [["linear"]]
    assert rivals(rng.normal(flat), flat) == rivals(rng.normal(rate, 0.01), rate) == [["linear"]]
    X, y = np.c_[seen, fractions * rng.lognormal(0, 0.3, (2000, 3))], np.c_[rate, fractions]
    assert rivals(X, y)[1] == ["log", "linear", "linear", "linear"]  # logarithms would bend the tie


def test_the_logarithm_is_found_wherever_its_observable_stands():
    rng = np.random.default_rng(0)
    y = 100 ** rng.uniform(0, 1, 1000)
    X = np.c_[rng.normal(size=(1000, 120)), rng.normal(np.log(y), 0.1)]
    assert rivals(X, y) == rivals(X[:, ::-1], y) == [["linear"], ["log"]]


def test_a_grid_of_values_takes_the_scale_on_which_it_is_even():
    steps = np.arange(900) % 9 + 1.0
    assert rivals(steps, 10**steps) == [["log"]]
    assert rivals(steps, steps) == [["linear"]]


def test_the_search_finds_the_logarithm():
    rng = np.random.default_rng(0)
    t, share = rng.normal(0, 2, 1190), 4 / 4.16
    X, y = rng.normal(t, 0.4)[:, None], np.exp(t)
    search = AlphaPDERegressorCV(cv=2, random_state=0).fit(X[:190], y[:190])
    assert search.best_params_["parameter_scale"] == search.best_estimator_.parameter_scale == "log"
    assert search.cv_results_["params"][search.best_index_] == search.best_params_
    assert set(search.cv_results_["param_parameter_scale"]) == {"linear", "log"}
    exact = stats.norm.logpdf(t, share * X[:, 0], 0.4 * np.sqrt(share)) - t
    assert np.mean(exact[190:] - search.predict_posterior(X[190:]).logpdf(y[190:])) < 0.05


def test_an_exact_tie_does_not_narrow_the_kernels():
    rng = np.random.default_rng(0)
    first = rng.normal(size=190)
    search = AlphaPDERegressorCV(cv=2, random_state=0)
    search.fit(rng.normal(first)[:, None], np.c_[first, 1 - first, 2 * first])
    widths = search.predict_posterior([[-1], [0], [1]]).std()[:, 0]
    assert widths.mean() == pytest.approx(np.sqrt(0.5), rel=0.12)
