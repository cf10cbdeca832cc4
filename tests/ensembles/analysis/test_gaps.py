"""Calibrated ensembles whose events lack observables, against exact fits of normal readings."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDEWarning,
    EnsembleAnalysis,
    Variation,
    plotting,
    pseudo_experiments,
)

from ...make_stored_models import FOLDER

NOISE = np.array([1.0, 2.0, 2.0, 3.0])
Y = np.random.default_rng(0).uniform(0, 10, 6000)


def readings(y, seed, missing=0.0, d=2):
    rng = np.random.default_rng(seed)
    X = rng.normal(y[:, None], NOISE[:d])
    return np.where(rng.random(X.shape) < missing, np.nan, X)


def ensemble(missing, d=2, n=200):
    return readings(np.full(n, 4.0), 2, missing, d)


def fitted(X, **options):
    estimator = AlphaPDERegressor(summary=LinearRegression())
    return EnsembleAnalysis(estimator, random_state=0).fit(X, Y, **options)


def assert_exact(result, X, slack=1.25):
    weights = np.isfinite(X) / NOISE[: X.shape[1]] ** 2
    error = weights.sum() ** -0.5
    assert 1 < result.std / error < slack
    # Both see the same events, so they differ only by what our variance has in excess.
    excess = np.sqrt(result.std**2 - error**2)
    assert result.estimate == pytest.approx(np.nansum(X * weights) * error**2, abs=3 * excess)
    assert result.p_value > 0.003
    assert result.problems == ()


@pytest.fixture(scope="module")
def analysis():
    return fitted(readings(Y, 1))


@pytest.mark.parametrize("missing", [[1, 0], [0.7, 0], [0.5, 0.5]], ids=str)
def test_each_event_counts_with_the_readings_that_it_has(analysis, missing):
    X = ensemble(missing)
    assert_exact(result := analysis.measure(X), X)
    masked = np.ma.masked_array(np.nan_to_num(X), np.isnan(X))
    assert analysis.measure(masked).estimate == result.estimate


def test_events_with_nothing_observed_leave_the_prior(analysis):
    X, empty = ensemble(0), np.full((50, 2), np.nan)
    assert analysis.measure(np.vstack([empty, X])).estimate == analysis.measure(X).estimate
    assert_allclose(analysis.measure(empty).interval(0.8), [1, 9], atol=0.15)


def test_a_stored_analysis_and_likelihood_answer_the_same(analysis):
    likelihood = analysis.likelihood(X := ensemble([0.7, 0]))
    assert pickle.loads(pickle.dumps(analysis)).likelihood(X)(4.1) == likelihood(4.1)
    assert pickle.loads(pickle.dumps(likelihood))(4.1) == likelihood(4.1)
    with pytest.raises(ValueError, match="same events"):
        likelihood + analysis.likelihood(X)


def test_the_goodness_of_fit_sees_gaps_that_depend_on_the_value(analysis):
    X = ensemble(0, n=600)
    X[X[:, 0] < 3.5, 0] = np.nan
    assert analysis.measure(X).p_value < 1e-4


@pytest.mark.slow
def test_studies_and_displays_take_gaps(analysis):
    pool = ensemble([0.7, 0], n=5000)
    study = pseudo_experiments(
        analysis, pool, np.full(5000, 4), n_events=50, n_experiments=30, random_state=0
    )
    assert study.rmse[0] == pytest.approx((50 * (0.3 + 0.25)) ** -0.5, rel=0.35)
    pytest.importorskip("matplotlib").use("Agg")
    display = plotting.FitDisplay.from_estimator(analysis, pool[:1000], bins=5)
    exact = np.isfinite(pool[:1000, 0]).sum() * np.diff(stats.norm.cdf(display.edges, 4))
    assert_allclose(display.expected["signal"], exact, atol=15)
    pytest.importorskip("matplotlib.pyplot").close(display.figure_)


@pytest.mark.parametrize(("simulated", "observed"), [(0, 0.3), (0.3, 0.3), (0.2, 0)])
@pytest.mark.slow
def test_many_patterns_of_gaps(simulated, observed):
    analysis = EnsembleAnalysis(random_state=0).fit(readings(Y[:3000], 1, simulated, 4), Y[:3000])
    X = ensemble(observed, 4, n=100)
    assert_exact(analysis.measure(X), X, slack=1.4)


@pytest.mark.parametrize("seed", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_simulated_non_detections_carry_their_information(seed):
    def detected(y, seed):
        X = readings(y, seed)[:, 1:]
        return np.where(X < 5, np.nan, X)

    X = detected(np.full(300, 4.0), 2)
    seen = X[np.isfinite(X)]

    def cost(y):
        return ((seen - y) ** 2).sum() / 8 - (300 - len(seen)) * stats.norm.logcdf(5, y, 2)

    best = optimize.minimize_scalar(cost, (3, 5)).x
    error = 0.01 / np.sqrt(cost(best + 0.01) - 2 * cost(best) + cost(best - 0.01))
    result = fitted(detected(Y, seed)).measure(X)
    assert result.estimate == pytest.approx(best, abs=1.5 * error)
    assert 0.9 < result.std / error < 1.4


@pytest.mark.slow
def test_a_source_acts_only_through_the_readings_that_exist():
    X = readings(Y, 1)
    analysis = fitted(X, systematics={"offset": Variation(X=X + np.array([0.2, 0]))})
    parts = (analysis.measure(ensemble(gaps)).uncertainties["offset"] for gaps in np.eye(2))
    assert_allclose(list(parts), [0, 0.2], atol=0.02)


def test_a_column_that_was_never_simulated_is_named_and_ignored():
    with pytest.warns(AlphaPDEWarning, match="Column 1"):
        analysis = fitted(readings(Y, 1, [0, 1]))
    assert_exact(analysis.measure(ensemble(0)), ensemble([0, 1]))


def test_gaps_that_the_simulation_cannot_be_given_are_refused():
    X = readings(Y, 1)
    X[::2, 0] = X[1::2, 1] = np.nan
    with pytest.warns(AlphaPDEWarning, match="column 0 and column 1"):
        analysis = fitted(X)
    with pytest.raises(ValueError, match="have all the observables"):
        analysis.measure(ensemble(0))
    old = joblib.load(FOLDER / "format1.joblib")["models"]["cells"][0]
    with pytest.raises(ValueError, match="Fit it again"):
        old.measure(ensemble(0.3))


@pytest.mark.slow
def test_telling_gaps_at_another_rate_are_not_trusted():
    X = readings(Y, 1, [0.3, 0])
    X[X[:, 1] < 4, 0] = readings(Y, 1)[X[:, 1] < 4, 0]
    analysis, observed = fitted(X), ensemble([0.7, 0], n=1000)
    result = analysis.measure(observed)
    assert result.estimate == pytest.approx(observed[:, 1].mean(), abs=0.15)
    assert result.std > 2 / np.sqrt(1000)
    assert "left out" in result.problems[0]
    assert "selected for having it" in analysis.measure(ensemble(0)).problems[0]


@pytest.mark.slow
def test_a_background_may_lack_a_column_altogether():
    def background(n, seed):
        return np.c_[np.full(n, np.nan), np.random.default_rng(seed).normal(3, 4, n)]

    analysis = EnsembleAnalysis(background_fraction=0.3, random_state=0)
    analysis.fit(readings(Y, 1), Y, X_background=background(3000, 3))
    signal = ensemble(0, n=210)
    assert_exact(analysis.measure(np.vstack([signal, background(90, 4)])), signal)
