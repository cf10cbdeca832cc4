"""Observations, records, units, priors and wrappers, in the forms that users hold them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.feature_extraction import DictVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, ValidationCurveDisplay
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    diagnostics,
    log_posterior_scorer,
    predict_posterior,
)
from alphapde_sklearn._shared.inputs import units
from alphapde_sklearn._shared.inputs.containers import unpack

from ...oracles import toy

need = pytest.importorskip
X, y = toy()
COLUMNS = {"a": X[:, 0], "b": X[:, 1]}


@pytest.mark.parametrize("kind", ["dict", "series"])
def test_one_observation_is_matched_by_name(kind):
    pandas = need("pandas")
    frame, make = pandas.DataFrame(COLUMNS), dict if kind == "dict" else pandas.Series
    row, model = make({"b": X[0, 1], "a": X[0, 0]}), AlphaPDERegressor().fit(frame, y)
    assert_array_equal(model.predict(row), model.predict(frame[:1]))
    assert_array_equal(model.log_likelihood(row, [4, 5]), model.log_likelihood(frame[:1], [4, 5]))
    with pytest.raises(ValueError, match="unseen at fit time"):
        model.predict(make({"a": 1.0, "c": 2.0}))
    piped = make_pipeline(StandardScaler(), AlphaPDERegressor()).fit(frame, y)
    assert_array_equal(predict_posterior(piped, row).mode(), piped.predict(frame[:1]))
    belt = ConfidenceBelt(piped, [3, 5], random_state=0).fit(frame, y)
    assert_array_equal(belt.decision_function(row), belt.decision_function(frame[:1]))


def test_one_observation_may_have_gaps_vectors_and_units():
    u = need("astropy.units")
    model = AlphaPDERegressor().fit({"a": X[:, 0] * u.m, "v": np.c_[X[:, 1], X[::-1, 1]]}, y)
    expected = model.predict({"a": [5.0], "v": [[1, np.nan]]})
    assert_allclose(model.predict({"v": [1, None], "a": 500 * u.cm}), expected)


def test_one_observation_may_be_nested_or_go_to_a_step_that_reads_dictionaries():
    model = AlphaPDERegressor().fit({"jet": COLUMNS}, y)
    assert model.predict({"jet": {"a": 5, "b": 0}}) == model.predict({"jet": {"a": [5], "b": [0]}})
    rows = [{"a": a, "b": b} for a, b in X]
    piped = make_pipeline(DictVectorizer(sparse=False), AlphaPDERegressor()).fit(rows, y)
    assert predict_posterior(piped, rows[0]).mode() == piped.predict(rows[:1])


RECORDS = [{"jet": [{"pt": i, "eta": -i}, {"pt": 10 * i, "eta": 0.5}]} for i in (1.0, 2.0)]


def test_lists_of_records_are_read_alike_from_every_library():
    tables = need("awkward").Array(RECORDS), need("pyarrow").Table.from_pylist(RECORDS)
    for table in (*tables, need("polars").DataFrame(RECORDS)):
        found = unpack(table, "X")
        assert found.names == ("jet.pt[0]", "jet.pt[1]", "jet.eta[0]", "jet.eta[1]")
        assert_array_equal(found.values, [[1, 10, -1, 0.5], [2, 20, -2, 0.5]])


@pytest.mark.parametrize("name", [None, "event"])
def test_an_index_that_pandas_stored_is_no_observable(name):
    frame = need("pandas").DataFrame(COLUMNS).sample(frac=1, random_state=0).rename_axis(name)
    table = need("pyarrow").Table.from_pandas(frame)
    assert list(AlphaPDERegressor().fit(table, y).feature_names_in_) == ["a", "b"]


def test_a_null_record_is_missing_at_any_depth():
    cells = [None, {"pt": 1, "at": {"x": 2, "z": 3}}, {"pt": 4, "at": None}]
    found = unpack(need("pandas").DataFrame({"jet": cells}), "X")
    assert found.names == ("jet.pt", "jet.at.x", "jet.at.z")
    assert_array_equal(found.values.astype(float), [[np.nan] * 3, [1, 2, 3], [4, np.nan, np.nan]])


def test_dask_series_are_joined_by_label():
    frame, dask = need("pandas").DataFrame(COLUMNS), need("dask.dataframe")
    series = {"a": frame.a, "b": frame.b[::-1]}
    lazy = {name: dask.from_pandas(column, 2, sort=False) for name, column in series.items()}
    assert_array_equal(unpack(lazy, "X").values, X)


def test_units_outside_the_default_set_are_converted():
    u = need("astropy.units")
    for unit, kilometres in (u.imperial.mi, 1.609344), (u.def_unit("league", 5 * u.km), 5):
        model = AlphaPDERegressor().fit(X * unit / u.s, y)
        assert_allclose(model.predict(kilometres * X[:3] * u.km / u.s), model.predict(X[:3]))


def test_a_stored_imperial_unit_is_known_without_a_quantity_in_it(monkeypatch):
    need("astropy.units")
    monkeypatch.setattr(units, "_SEEN", {})
    assert units.in_units(np.array([1.609344]), "km", "mi", "X") == pytest.approx(1)


def test_names_that_shap_has_set_to_none_are_no_names():
    model = AlphaPDERegressor().fit(COLUMNS, y)
    expected, model.feature_names_in_ = model.predict(COLUMNS), None
    assert_array_equal(model.predict(X), expected)


def test_scikit_learns_displays_take_our_scorers():
    pyplot = need("matplotlib.pyplot")
    curve = {"param_name": "bandwidth", "param_range": [0.3, 1], "cv": 2}
    display = ValidationCurveDisplay.from_estimator(
        AlphaPDERegressor(), X, y, scoring=log_posterior_scorer, **curve
    )
    assert display.ax_.get_ylabel() == "Log posterior scorer"
    pyplot.close()


def test_frozen_estimators_have_their_posterior():
    piped = make_pipeline(StandardScaler(), AlphaPDERegressor()).fit(X, y)
    for frozen in (FrozenEstimator(piped), make_pipeline(piped[0], FrozenEstimator(piped[1]))):
        assert_array_equal(predict_posterior(frozen, X[:3]).mode(), piped.predict(X[:3]))
    with pytest.raises(TypeError, match="frozen"):
        ConfidenceBelt(FrozenEstimator(piped), [5]).fit(X, y)


@pytest.mark.parametrize("scorer", [log_posterior_scorer, diagnostics.crps_scorer], ids=repr)
def test_a_search_with_our_scorer_goes_through_skops(scorer):
    skops = need("skops.io")
    search = GridSearchCV(AlphaPDERegressor(), {"bandwidth": [0.3]}, scoring=scorer, cv=2).fit(X, y)
    stored = skops.dumps(search)
    loaded = skops.loads(stored, trusted=skops.get_untrusted_types(data=stored))
    assert loaded.score(X[:20], y[:20]) == search.score(X[:20], y[:20])


@pytest.mark.parametrize("bounds", [None, (-np.pi, np.pi)])
def test_a_von_mises_prior_holds_on_the_linear_scale(bounds):
    rng, prior = np.random.default_rng(0), stats.vonmises(2, loc=1)
    angle = rng.normal(0, 3, 6000)
    angle = angle[np.abs(angle) < np.pi]
    model = AlphaPDERegressor(0.15, prior=prior, bounds=bounds)
    model = pickle.loads(pickle.dumps(model.fit(rng.normal(angle, 0.5)[:, None], angle)))
    grid = np.linspace(-np.pi, np.pi, 2001)
    for x in (-2.5, -1, 1):
        exact = np.average(grid, weights=prior.pdf(grid) * stats.norm.pdf(x, grid, 0.5))
        assert model.predict_posterior([[x]]).mean() == pytest.approx(exact, abs=0.07)


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_priors_in_pieces_on_six_parameters_weigh_each_piece_rightly(correlation):
    rng, k = np.random.default_rng(0), 6
    noise = 0.4**2 * (correlation + (1 - correlation) * np.eye(k))
    truth = rng.normal(2.5, 2, (4000, k))
    prior = stats.rv_histogram(([1, 0, 1], [1, 2, 3, 4]), density=True)
    model = AlphaPDERegressor(covariance="fitted", n_kernels=1, prior=prior)
    model.fit(truth + rng.multivariate_normal(np.zeros(k), noise, 4000), truth)
    # Simple Monte Carlo over the prior, of the model's own likelihood.
    x, draws = np.full((1, k), 2.5), prior.rvs(size=(1_000_000, k), random_state=0)
    likelihood = np.exp(model.log_likelihood(x, draws)[0])
    posterior = model.predict_posterior(x)
    assert_allclose(posterior.cdf(x)[0], likelihood @ (draws < 2.5) / likelihood.sum(), atol=0.05)
    assert_allclose(posterior.cdf(x), 0.5, atol=0.1)
    assert_allclose((posterior.sample(1000, random_state=0) < 2.5).mean(0), 0.5, atol=0.12)


def test_a_splitter_may_give_groups_no_default():
    class Halves:
        def split(self, X, y, groups):
            yield np.arange(0, 60, 2), np.arange(1, 60, 2)

    assert np.isfinite(AlphaPDERegressorCV(cv=Halves()).fit(X[:60], y[:60]).best_score_)


def test_bounds_or_priors_for_only_some_names_are_refused_with_the_remedy():
    X, y = toy(50, k=2)
    named = {"mass": y[:, 0], "width": y[:, 1]}
    with pytest.raises(ValueError, match=r"no pair for \['width'\]"):
        AlphaPDERegressor(bounds={"mass": (0, 10)}).fit(X, named)
    with pytest.raises(TypeError, match="list with one distribution for each"):
        AlphaPDERegressor(prior={"mass": stats.uniform(0, 10)}).fit(X, named)
