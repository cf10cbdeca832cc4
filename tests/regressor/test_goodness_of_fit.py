"""Near is measured in the neighbours' own shape: by the goodness of fit, and by the warning."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning, ExtrapolationWarning
from alphapde_sklearn._regressor.features.patches import Patches
from alphapde_sklearn._regressor.features.support import EmpiricalSupport
from alphapde_sklearn.diagnostics import goodness_of_fit

from ..make_stored_models import FOLDER


def level(rng, n):
    return rng.uniform(0, 10, (n, 1))


def gauges(rng, n, count=2, noise=0.05):
    return rng.normal(level(rng, n), noise, (n, count))


def ring(rng, n):
    angle = rng.uniform(0, 2 * np.pi, n)
    return rng.normal(np.c_[np.cos(angle), np.sin(angle)], 0.02)


def faint_is_missing(rng, n):
    X = gauges(rng, n, 3, 0.3)
    X[X[:, 0] < 3, 0] = np.nan
    return X


TABLES = {
    "one column": lambda rng, n: gauges(rng, n, 1, 1),
    "gauges": gauges,
    "ring": ring,
    "wide": lambda rng, n: gauges(rng, n, 100, 1),
    "heavy tails": lambda rng, n: level(rng, n) + rng.standard_cauchy((n, 3)),
    "counts": lambda rng, n: rng.poisson(level(rng, n) / 2, (n, 4)) * 1.0,
    "one-hot": lambda rng, n: np.c_[gauges(rng, n), rng.multinomial(1, [0.6, 0.39, 0.01], n)],
    "zeros": lambda rng, n: np.maximum(gauges(rng, n, 3, 1) - 5, 0),
    "a sum": lambda rng, n: gauges(rng, n, 2, 1) @ [[1, 0, 1], [0, 1, 1]],
    "gaps": lambda rng, n: np.where(rng.random((n, 4)) < 0.2, np.nan, gauges(rng, n, 4)),
    "non-detections": faint_is_missing,
}


def territory_of(X, weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    return EmpiricalSupport.of(X, weights / weights.sum())


def fitted(X, weights=None):
    return AlphaPDERegressor().fit(X, np.nan_to_num(X[:, 0]), weights)


@pytest.mark.parametrize("simulate", TABLES.values(), ids=TABLES)
def test_simulated_rows_have_uniform_p_values_and_raise_no_alarm(simulate):
    rng = np.random.default_rng(0)
    territory, rows = territory_of(simulate(rng, 3000)), simulate(rng, 1000)
    p_values = territory.goodness_of_fit(rows)[0]
    assert 0.03 <= np.mean(p_values < 0.05) <= 0.08
    assert np.mean(p_values < 0.3) == pytest.approx(0.3, abs=0.06)
    assert_array_equal(territory.unlike_rows(rows), territory.far_rows(rows))


@pytest.mark.parametrize("size", [2, 10, 100])
@pytest.mark.parametrize("simulate", TABLES.values(), ids=TABLES)
def test_a_small_simulation_is_cautious(simulate, size):
    rng = np.random.default_rng(1)
    territory, rows = territory_of(simulate(rng, size)), simulate(rng, 100)
    assert_array_equal(territory.unlike_rows(rows), territory.far_rows(rows))
    p_values = territory.goodness_of_fit(rows)[0]
    assert np.all((p_values >= 0) & (p_values <= 1))
    assert size < 100 or np.mean(p_values < 0.05) < 0.15


def test_two_gauges_that_disagree_are_impossible():
    model = fitted(gauges(np.random.default_rng(0), 400))
    with pytest.warns(ExtrapolationWarning, match="1 row.*row 1"):
        model.predict([[5, 5.05], [2, 8]])
    p_value, residuals = goodness_of_fit(model, [[5, 5.05], [2, 8], [5, 6]])
    assert p_value[0] > 0.1
    assert p_value[1] < 1e-4
    assert_allclose(residuals[2], np.array([-1, 1]) / np.hypot(0.05, 0.05), rtol=0.25)


def test_the_middle_of_a_ring_and_the_gap_between_clusters_are_empty():
    rng = np.random.default_rng(0)
    with pytest.warns(ExtrapolationWarning):
        fitted(ring(rng, 2000)).predict([[0, 0]])
    clusters = rng.normal(rng.choice([0, 10], (2000, 1)), 0.2)
    assert goodness_of_fit(fitted(clusters), [[5]]).p_value < 1e-3


def test_residuals_are_those_of_the_true_regression_on_the_other_columns():
    rng, covariance = np.random.default_rng(0), 0.8 ** np.abs(np.subtract.outer(*[range(4)] * 2))
    X = rng.multivariate_normal(np.zeros(4), covariance, 10_300)
    precision = np.linalg.inv(covariance)
    expected = X[:300] @ precision / np.sqrt(np.diag(precision))
    found = goodness_of_fit(fitted(X[300:]), X[:300]).residuals
    assert np.sqrt(np.mean((found - expected) ** 2)) < 0.3


@pytest.mark.parametrize(("count", "size"), [(5, 2000), (100, 100)])
def test_the_column_at_fault_is_named(count, size):
    rng = np.random.default_rng(0)
    model, rows = fitted(gauges(rng, size, count, 0.1)), gauges(rng, count, count, 0.1)
    p_value, residuals = goodness_of_fit(model, rows + 3 * np.eye(count))
    assert np.median(p_value) < 0.02
    assert np.mean(np.abs(residuals).argmax(1) == np.arange(count)) > 0.95


def test_a_row_is_judged_by_the_columns_that_it_has():
    model = fitted(gauges(np.random.default_rng(0), 1000, 3))
    rows = [[5, np.nan, 5], [2, np.nan, 8], [np.nan] * 3]
    p_value, residuals = goodness_of_fit(model, rows)
    assert_array_equal(np.isnan(residuals), np.isnan(rows))
    assert (p_value[0] > 0.05, p_value[1] < 1e-4, p_value[2]) == (True, True, 1)
    with pytest.warns(ExtrapolationWarning, match="1 row.*row 1"):
        model.predict(rows)


def test_a_patch_integrates_gaps_out():
    covariance, row = np.array([[2, 1, 0.5], [1, 3, 1], [0.5, 1, 1]]), np.array([1, np.nan, -2])
    patches = Patches(np.zeros((1, 3)), np.zeros((1, 3)), np.linalg.inv(covariance)[None])
    expected = row[::2] @ np.linalg.solve(covariance[::2, ::2], row[::2])
    assert patches.distances(row[None]) ** 2 == pytest.approx(expected)


def test_weights_say_what_is_simulated():
    rng = np.random.default_rng(0)
    X, rows = rng.normal(0, 3, (8000, 2)), rng.normal(1, 1, (1000, 2))
    weights = np.exp(stats.norm(1, 1).logpdf(X) - stats.norm(0, 3).logpdf(X)).prod(1)
    p_value, residuals = goodness_of_fit(fitted(X, weights), np.r_[[[-5, -5]], rows])
    assert p_value[0] < 0.002 < 0.02 < goodness_of_fit(fitted(X), [[-5, -5]]).p_value
    assert 0.03 <= np.mean(p_value[1:] < 0.05) <= 0.08
    assert_allclose(residuals[1:].mean(0), 0, atol=0.2)


def test_near_copies_do_not_make_new_rows_look_odd():
    rng = np.random.default_rng(0)
    X = rng.normal(np.repeat(gauges(rng, 300, 40, 1), 4, axis=0), 0.01)
    assert np.mean(territory_of(X).goodness_of_fit(gauges(rng, 500, 40, 1))[0] < 0.05) < 0.1


def test_a_constant_column_can_have_no_other_value():
    model = fitted(np.c_[gauges(np.random.default_rng(0), 400), np.full(400, 0.1)])
    p_value, residuals = goodness_of_fit(model, [[5, 5, 0.1], [5, 5, 0.2]])
    assert p_value[0] > 0.05
    assert p_value[1] == 0
    assert_array_equal(residuals[:, 2], [0, np.inf])


def test_wrappers_storage_and_batches_change_nothing():
    rng = np.random.default_rng(0)
    X, rows = gauges(rng, 400, 3), gauges(rng, 9, 3, 0.1)
    expected = goodness_of_fit(fitted(X), rows)
    pipeline = make_pipeline(StandardScaler(), AlphaPDERegressor())
    search = GridSearchCV(pipeline, {"alphapderegressor__bandwidth": [0.3]}, cv=2).fit(X, X[:, 0])
    for model in (search, pickle.loads(pickle.dumps(fitted(X)))):
        found = goodness_of_fit(model, rows[:4])
        assert_allclose(found.p_value, expected.p_value[:4], rtol=0.01)
        assert_allclose(found.residuals, expected.residuals[:4], atol=0.01)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_of_every_released_format_are_judged(version):
    found = things_in(joblib.load(FOLDER / f"format{version}.joblib"))
    models = [thing for thing in found if isinstance(thing, AlphaPDERegressor)]
    assert models
    for model in models:
        territory = model._model.territory
        row = territory.mean + territory.events[0] * np.nan_to_num(territory.std, posinf=0)
        names = getattr(model, "feature_names_in_", None)
        X = np.array([row, row + 30 * np.nan_to_num(territory.std, posinf=0)])
        p_value = goodness_of_fit(
            model, X if names is None else dict(zip(names, X.T, strict=True))
        ).p_value
        assert p_value[1] < 0.01 < p_value[0]


def things_in(content):
    if isinstance(content, dict | list | tuple):
        items = content.values() if isinstance(content, dict) else content
        return [thing for item in items for thing in things_in(item)]
    return [content]


def test_a_territory_of_an_older_format_finds_its_gaps():
    rng = np.random.default_rng(0)
    new, rows = territory_of(TABLES["gaps"](rng, 500)), TABLES["gaps"](rng, 20)
    old = EmpiricalSupport(new.mean, new.std, new.events)
    assert_array_equal(old.goodness_of_fit(rows)[0], new.goodness_of_fit(rows)[0])


@pytest.mark.parametrize("fill", [1e20, -1e99])
@pytest.mark.parametrize("unit", [1, 1e-70])
@pytest.mark.parametrize("options", [{}, {"covariance": "fitted", "bounds": (0, 10)}], ids=str)
@pytest.mark.usefixtures("loops")
def test_a_fill_value_gets_an_answer_and_leaves_the_other_rows_alone(options, unit, fill):
    rng = np.random.default_rng(0)
    y = level(rng, 400)
    X = unit * rng.normal(y, 1, (400, 2))
    model = AlphaPDERegressor(random_state=0, **options).fit(X, y[:, 0])
    with pytest.warns(ExtrapolationWarning, match="row 3"):
        spoiled = model.predict_posterior(np.r_[X[:3], [[fill, 0]]])
    for ask in (lambda p: p.mode(), lambda p: p.interval(0.9), lambda p: p.pdf_grid([4, 5], 1e-5)):
        assert np.isfinite(ask(spoiled)).all()
        assert_allclose(ask(spoiled)[:3], ask(model.predict_posterior(X[:3])), atol=1e-4)


def test_columns_that_never_meet_do_not_narrow_each_other():
    # They share their noise, which the simulation cannot show. Both say no more than one.
    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, 1200)
    X = np.repeat(rng.normal(y, 1)[:, None], 2, axis=1)
    training = X[400:].copy()
    training[::2, 0] = training[1::2, 1] = np.nan
    with pytest.warns(AlphaPDEWarning, match="column 1 is ignored in queries that have both"):
        model = AlphaPDERegressor(covariance="fitted", n_kernels=1).fit(training, y[400:])
    low, high = model.predict_posterior(X[:400]).interval(0.9).T
    assert np.mean((low < y[:400]) & (y[:400] < high)) == pytest.approx(0.9, abs=0.04)
