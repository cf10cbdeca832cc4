import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV, log_posterior_scorer
from alphapde_sklearn._regressor.search import plan

from ...oracles import toy

TEST = toy(2000, seed=9)


def search(X, y, **options):
    return AlphaPDERegressorCV(random_state=0, **options).fit(X, y)


@pytest.fixture(scope="module")
def clean():
    return search(*toy())


def test_results_describe_the_best_estimator(clean):
    table = pytest.importorskip("pandas").DataFrame(clean.cv_results_)
    assert list(table.stage.unique()[[0, 1, 2, 3, -1]]) == [
        "prior",
        "kernel",
        "scaling",
        "summary",
        "bandwidth",
    ]
    assert set(table.param_covariance) == {"global", "local", "fitted"}
    assert table.params[clean.best_index_] == clean.best_params_
    assert clean.best_score_ == pytest.approx(
        table.mean_test_score[table.stage == "bandwidth"].max()
    )
    assert clean.best_score_ > table.mean_test_score.max() - 0.025  # fitted kernels win a tie
    assert_array_equal(
        clone(clean.best_estimator_).fit(*toy()).predict(TEST[0][:9]), clean.predict(TEST[0][:9])
    )
    assert search(*toy(), n_jobs=2).best_score_ == clean.best_score_


@pytest.mark.slow
def test_shared_work_gives_the_scores_of_plain_cross_validation():
    X, y = toy(180)
    results = search(X, y, cv=KFold(3), bounds=(0, 10)).cv_results_
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        if params["scaling"] is None and params["summary"] is None:
            model = AlphaPDERegressor(**params, bounds=(0, 10))
            expected = cross_val_score(model, X, y, cv=KFold(3), scoring=log_posterior_scorer)
            assert score == pytest.approx(expected.mean(), abs=2e-3)


@pytest.mark.filterwarnings("ignore::alphapde_sklearn.ExtrapolationWarning")
@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_search_comes_near_the_true_posterior_of_skewed_observables(capsys):
    rng = np.random.default_rng(0)
    y = rng.normal(size=3000)
    x = y + 0.3 * rng.normal(size=3000)
    X = np.c_[np.exp(3 * x), rng.standard_cauchy(3000), rng.poisson(2, 3000)]
    model = search(X[1000:], y[1000:], verbose=1)
    truth = stats.norm(x / 1.09, 0.3 / np.sqrt(1.09)).logpdf(y)[:1000].mean()
    assert log_posterior_scorer(model, X[:1000], y[:1000]) > truth - 0.05
    assert "left" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sentinel_costs_little(clean):
    X, y = toy()
    X[7, 0] = -9999
    assert log_posterior_scorer(search(X, y), *TEST) > log_posterior_scorer(clean, *TEST) - 0.05


@pytest.mark.slow
def test_sorted_events_do_as_well_as_shuffled_ones(clean):
    X, y = toy()
    order = np.argsort(y)
    assert search(X[order], y[order]).best_score_ == pytest.approx(clean.best_score_)


@pytest.mark.parametrize("kind", ["rounded", "three values", "reused"])
@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_ties_leave_posteriors_smooth(kind):
    X, y = toy()
    if kind == "rounded":
        y = y.round()
    elif kind == "three values":
        X[:, 1] = np.sign(X[:, 1].round())
    else:
        X, y = np.repeat(X, 3, axis=0), np.repeat(y, 3)
    model = search(X, y)
    assert model.bandwidth_ > min(params["bandwidth"] for params in model.cv_results_["params"])
    density = model.predict_posterior([[5, 0]]).pdf_grid(np.linspace(3, 7, 81))[0]
    assert np.abs(np.diff(density)).sum() < 2.2 * density.max()  # one peak, with no ripples


@pytest.mark.slow
def test_prior_is_applied_only_in_the_final_fit():
    model = search(*toy(), prior=stats.norm(5, 0.1))
    # They differ only by the wide kernels that a summary has without a prior.
    expected = search(*toy(), bounds=(-np.inf, np.inf)).best_score_
    assert model.best_score_ == pytest.approx(expected, abs=0.003)
    assert model.predict_posterior([[7, 0]]).std()[0] == pytest.approx(0.1, rel=0.03)


@pytest.mark.parametrize("n", [190, pytest.param(1200, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_early_stages_on_fewer_events_lose_little(n, monkeypatch):
    whole = log_posterior_scorer(search(*toy(n)), *TEST)
    monkeypatch.setattr(plan, "_EARLY_EVENTS", n // 2)
    assert log_posterior_scorer(search(*toy(n)), *TEST) > whole - 0.05
