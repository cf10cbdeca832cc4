"""The kinds of awkward input again, for the search and the analyses."""

from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
    OutlierWarning,
)

from ...oracles import toy

X, y = toy()
EVENTS = np.random.default_rng(1).normal([6, 0], 1, (30, 2))
GRID = np.linspace(1, 9, 17)
MODELS = {
    "search": AlphaPDERegressorCV(cv=2),
    "belt": ConfidenceBelt(AlphaPDERegressor(), GRID),
    "ratio belt": ConfidenceBelt(AlphaPDERegressor(), GRID, ordering="likelihood_ratio"),
    "ensemble": EnsembleAnalysis(random_state=0),
    "ensemble of a regressor": EnsembleAnalysis(AlphaPDERegressor(), random_state=0),
    "literal ensemble": EnsembleAnalysis(AlphaPDERegressor(), calibrate=False),
}


def answer(model, events=EVENTS):
    """Return intervals of alpha, (n, 2)."""
    if isinstance(model, EnsembleAnalysis):
        return model.measure(events).interval(0.68).reshape(1, 2)
    if isinstance(model, ConfidenceBelt):
        pieces = model.intervals(events)
        return np.array([(p[0, 0], p[-1, 1]) if len(p) else (0, 0) for p in pieces])
    return model.predict_posterior(events).interval(0.68).reshape(-1, 2)


@pytest.fixture(scope="module", params=MODELS)
def clean(request):
    return clone(MODELS[request.param]).set_params(random_state=0).fit(X, y)


def assert_same(found, clean, scale=1):
    assert_allclose(found / scale, answer(clean), atol=2e-3)


@pytest.mark.slow
def test_columns_without_information_change_nothing(clean):
    def padded(x):
        return np.c_[x, np.full(len(x), 3.0), x[:, 0], x.sum(1)]

    assert_same(answer(clone(clean).fit(padded(X), y), padded(EVENTS)), clean)


def test_units(clean):
    model, units = clone(clean), np.array([1e-9, 1e9])
    if isinstance(model, ConfidenceBelt):
        model.set_params(grid=1e3 * GRID)
    assert_same(answer(model.fit(X * units, 1e3 * y), EVENTS * units), clean, 1e3)


def test_types_shapes_and_weights(clean):
    # Lists, a column for y, tiny weights, and wild events of no weight, all at once.
    wider, labels = np.vstack([X, X[:9] + 1e3]).tolist(), np.r_[y, y[:9]][:, None]
    model = clone(clean).fit(wider, labels, sample_weight=1e-12 * (np.arange(409) < 400))
    assert_same(answer(model, np.asfortranarray(EVENTS)), clean)


def test_the_callers_arrays_are_not_relied_on(clean):
    arrays = X.copy(), y.copy()
    model = clone(clean).fit(*arrays)
    for array in arrays:
        array[:] = 0
    assert_array_equal(answer(model), answer(clean))


def test_a_far_event_leaves_the_others_alone(clean):
    events = np.vstack([EVENTS, [1e4, 0]])
    if isinstance(clean, EnsembleAnalysis):
        result = clean.measure(events)
        assert np.isfinite([result.estimate, result.std]).all()
        assert "row 30" in repr(result)
        return
    with pytest.warns(ExtrapolationWarning, match="row 30") as caught:
        assert_same(answer(clean, events)[:30], clean)
    assert len(caught) == 1


@pytest.mark.usefixtures("short_training")
def test_no_noise_gives_that_value(clean):
    model = clone(clean).fit(np.c_[y / 2, X[:, 1]], y)
    found = answer(model, [[3.0, 0.0]])
    if isinstance(model, ConfidenceBelt):
        assert not model.predict([[3.0, 0.0]])[0, GRID != 6].any()
    else:
        assert_allclose(found, 6, atol=1e-3)


def test_a_sentinel_is_named_or_harmless(clean):
    spoiled = X.copy()
    spoiled[7, 0] = -9999
    model = clone(clean)
    if isinstance(model, AlphaPDERegressorCV) or getattr(model, "estimator", 0) is None:
        error = answer(model.fit(spoiled, y)) - answer(clean)
        assert np.abs(error).mean() < 0.15
    elif not isinstance(model, EnsembleAnalysis):
        with pytest.raises(ValueError, match="-9999 in row 7"):
            model.fit(spoiled, y)
    else:
        with pytest.warns(OutlierWarning, match="-9999 in row 7") as caught:
            model.fit(spoiled, y)
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (EnsembleAnalysis(random_state=0), [0]),
        (AlphaPDERegressor(summary=LinearRegression()), [0, 1]),
        (ConfidenceBelt(make_pipeline(FunctionTransformer(), AlphaPDERegressor()), GRID), [0, 1]),
    ],
    ids=["no summary needed", "linear summary", "pipeline"],
)
def test_a_sentinel_is_named_by_the_users_row_wherever_nothing_tames_it(model, columns):
    spoiled = X[:, columns]
    spoiled[7, 0] = -9999
    named = pytest.warns if isinstance(model, EnsembleAnalysis) else pytest.raises
    with named(OutlierWarning if named is pytest.warns else ValueError, match="-9999 in row 7"):
        clone(model).fit(spoiled, y, sample_weight=np.arange(len(y)) > 2)


@pytest.mark.usefixtures("short_training")
def test_ties_in_the_parameter_and_reused_events(clean):
    model = clone(clean).fit(np.repeat(X, 3, axis=0), np.repeat(y.round(), 3))
    found, expected = (answer(m, [[6.0, 0.0], [5.5, 0.3]]) for m in (model, clean))
    assert_allclose(found, expected, atol=0.5)


@pytest.mark.slow
def test_threads_and_reloads_change_nothing(clean, tmp_path):
    joblib.dump(clean, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(answer, [loaded] * 8):
            assert_array_equal(found, answer(clean))
