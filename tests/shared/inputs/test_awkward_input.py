"""Input that must give the right answer, however it is summed and whatever the kernel shape."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
)

from ...oracles import VARIANTS, integral, toy, variant_id

pytestmark = pytest.mark.usefixtures("short_training")

X, y = toy()
X = X.astype(np.float32).astype(float)  # so that every type can hold it


def as_frame(values):
    return pytest.importorskip("pandas").DataFrame(values, columns=["a", "b"])


GRID = np.linspace(0, 10, 11)
MORE = [{"scaling": "rank"}, {"summary": "mlp", "random_state": 0}]


@pytest.fixture(params=VARIANTS + MORE, ids=variant_id)
def model(request):
    return AlphaPDERegressor(**request.param)


def table(model, X, y, weights=None, queries=None, grid=GRID):
    return (
        model.fit(X, y, weights)
        .predict_posterior(X[:8] if queries is None else queries)
        .logpdf_grid(grid)
    )


CLEAN = {}


def clean(model):
    """Return the table of the plain data, which is fitted once for each kind of model."""
    if repr(model) not in CLEAN:
        CLEAN[repr(model)] = table(clone(model), X, y)
    return CLEAN[repr(model)]


def assert_same(found, expected):
    assert_allclose(found, expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("distance", [1e4, 1e7])
def test_far_query(model, distance):
    expected = table(model, X, y)
    with pytest.warns(ExtrapolationWarning, match="row 8") as caught:
        posterior = model.predict_posterior(np.vstack([X[:8], [distance, 0]]))
    assert len(caught) == 1
    assert caught[0].filename == __file__
    found = posterior.logpdf_grid(GRID)
    assert np.isfinite(found).all()
    assert_same(found[:8], expected)
    grid = np.linspace(*posterior[8].interval(1 - 1e-7)[0], 2001)
    assert integral(posterior[8].pdf_grid(grid), grid)[0] == pytest.approx(1, abs=1e-4)


def test_a_query_is_far_only_from_every_event():
    cross = np.zeros((2000, 2)) + np.random.default_rng(0).normal(size=(2000, 2))
    cross[-1, 0] = cross[-2, 1] = 15
    model = AlphaPDERegressor().fit(cross, cross[:, 0])
    assert np.isfinite(model.predict([[23, 0], [0, 23]])).all()
    with pytest.warns(ExtrapolationWarning):
        model.predict([[14, 14]])


@pytest.mark.parametrize(
    "extra", [np.full(400, 3.0), X[:, 0], X.sum(1)], ids=["constant", "copy", "sum"]
)
def test_a_column_without_information_changes_nothing(model, extra):
    assert_same(table(model, np.c_[X, extra], y), clean(model))


def test_no_information_at_all_gives_the_training_distribution(model):
    posterior = model.fit(np.ones((400, 2)), y).predict_posterior([[1, 1]])
    assert posterior.mean()[0] == pytest.approx(y.mean(), abs=0.15)


@pytest.mark.parametrize("options", VARIANTS, ids=variant_id)
@pytest.mark.parametrize(
    "target", [2 * X[:, 0], np.full(400, 7.0), np.zeros(400)], ids=["linear", "constant", "zero"]
)
def test_no_noise_gives_that_value(options, target):
    model = AlphaPDERegressor(**options).fit(X[20:], target[20:])
    assert_allclose(model.predict(X[:20]), target[:20], atol=1e-6)
    posterior = model.predict_posterior(X[:20])
    assert_allclose(posterior.interval(0.9), np.c_[target, target][:20], atol=1e-4)
    assert np.isfinite([posterior.logpdf(target[:20]), posterior.logpdf(target[:20] + 1)]).all()


def test_units(model):
    found = table(model, X * [1e-9, 1e9], 1e3 * y, grid=1e3 * GRID) + np.log(1e3)
    assert_allclose(found, clean(model), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, np.float32, np.asfortranarray, as_frame])
def test_types(model, convert):
    assert_same(table(model, convert(X), y), clean(model))


def test_booleans(model):
    assert_same(table(model, X > 0.5, y), table(model, 1.0 * (X > 0.5), y))


def test_the_callers_arrays_are_neither_changed_nor_relied_on(model):
    arrays = X.copy(), y.copy(), np.ones(400), X[:8].copy()
    for array in arrays:
        array.flags.writeable = False
    posterior = model.fit(*arrays[:3]).predict_posterior(arrays[3])
    for array in arrays:
        array.flags.writeable = True
        array[:] = 0
    assert_same(posterior.logpdf_grid(GRID), clean(model))


def test_weights(model):
    weights = np.arange(400) % 4
    kept = weights > 0
    expected = table(model, X[kept], y[kept], weights[kept], X[:8])
    assert_same(table(model, X, y, weights), expected)
    assert_same(table(model, X, y, weights * 1e-12), expected)
    model.set_params(bandwidth=0.9)
    repeated = table(model, np.repeat(X, weights, axis=0), np.repeat(y, weights), queries=X[:8])
    assert_same(table(model, X, y, weights), repeated)


def test_a_sentinel_is_named_but_a_heavy_tail_is_not():
    frame = as_frame(X.copy())
    frame.loc[17, "b"] = -9999
    with pytest.raises(ValueError, match=r"column 1 \('b'\).*-9999 in row 17.*scaling='rank'"):
        AlphaPDERegressor().fit(frame, y)
    AlphaPDERegressor().fit(np.random.default_rng(0).standard_t(2, (50_000, 2)), np.arange(50_000))


@pytest.mark.parametrize("options", VARIANTS, ids=variant_id)
@pytest.mark.filterwarnings("ignore:.*does not use n_neighbors")
def test_two_peaks(options):
    model = AlphaPDERegressor(
        0.15 if "covariance" not in options else 0.6, n_neighbors=30, **options
    )
    for side in (y < 5, y > 5):
        model.fit(((y - 5) ** 2 + X[:, 1])[:, None], y, 1 + 2 * side)
        posterior = model.predict_posterior([[12.25]])
        assert posterior.mode()[0] == pytest.approx(1.5 if side[y.argmin()] else 8.5, abs=0.3)
        assert_allclose(posterior.hpd(0.9)[0].mean(1), [1.5, 8.5], atol=0.3)


def test_eight_threads_share_a_model(model):
    before, queries = threadpool_info(), toy(300, seed=1)[0]
    expected = model.fit(X, y).predict(queries)
    with ThreadPoolExecutor(8) as pool:
        for found in pool.map(model.fit(X, y).predict, [queries] * 8):
            assert_array_equal(found, expected)
    assert threadpool_info() == before


@pytest.mark.parametrize(
    ("estimator", "method"),
    [
        (AlphaPDERegressor(), "predict"),
        (AlphaPDERegressorCV(cv=2), "predict"),
        (ConfidenceBelt(AlphaPDERegressor(), [3, 5]), "predict"),
        (EnsembleAnalysis(random_state=0), "measure"),
        (EnsembleAnalysis(AlphaPDERegressor(), calibrate=False), "measure"),
    ],
)
def test_column_names(estimator, method):
    frame = as_frame(X)
    getattr(estimator.fit(frame, frame.assign(mass=y)["mass"]), method)(frame[:5])
    with pytest.raises(ValueError, match="same order"):
        getattr(estimator, method)(frame[["b", "a"]])
    assert not hasattr(estimator.fit(X, y), "feature_names_in_")
