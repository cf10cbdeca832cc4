"""Each library's containers mean what that library says, or are refused by name."""

import datetime
import io
import uuid
from collections import deque
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    AlphaPDEWarning,
    ConfidenceBelt,
    EnsembleAnalysis,
    log_posterior_scorer,
)

from ...oracles import toy

X, y = toy(120)
x = X[:, :1]
need = pytest.importorskip
pytestmark = pytest.mark.filterwarnings("ignore:.*feature names")


def arrow(*values, **options):
    return need("pyarrow").array(*values, **options)


def arrow_table(column):
    return need("pyarrow").table({"a": column})


def fits_file(column):
    file = io.BytesIO()
    need("astropy.table").Table({"a": column}).write(file, format="fits")
    return file.getvalue()


def fits_data(content):
    return need("astropy.io.fits").open(io.BytesIO(content))[1].data


def fits_text_table():
    fits, file = need("astropy.io.fits"), io.BytesIO()
    column = fits.Column("a", "I5", null="-99", array=[1, -99, 9])
    fits.TableHDU.from_columns([column]).writeto(file)
    return fits_data(file.getvalue())


NULLS = {
    "arrow dictionary": lambda: arrow_table(arrow([1, None, 9]).dictionary_encode()),
    "arrow runs": lambda: arrow_table(need("pyarrow.compute").run_end_encode(arrow([1, None, 9]))),
    "arrow decimals": lambda: arrow_table([Decimal(1), None, Decimal(9)]),
    "arrow records": lambda: arrow([{"a": 1}, None, {"a": 9}]),
    "arrow vectors": lambda: arrow([[1], None, [9]]),
    "fits uint16": lambda: fits_data(fits_file(np.ma.masked_equal(np.uint16([1, 5, 9]), 5))),
    "fits uint32": lambda: fits_data(fits_file(np.ma.masked_equal(np.uint32([1, 5, 9]), 5))),
    "fits text": fits_text_table,
    "fits text rows": lambda: list(fits_text_table()),
    "masks in a deque": lambda: deque(np.ma.masked_equal([[1], [5], [9]], 5)),
    "NA in a list": lambda: [[1], [need("pandas").NA], [9]],
    "NA in an array": lambda: np.array([[1], [need("pandas").NA], [9]], object),
    "masked in an array": lambda: np.array([[1], [np.ma.masked], [9]], object),
    "pandas categories": lambda: {"a": need("pandas").Categorical([1, None, 9])},
    "polars vectors": lambda: need("polars").DataFrame({"a": [[1], None, [9]]}),
    "awkward options": lambda: need("awkward").Array([{"a": 1}, {"a": None}, {"a": 9}]),
    "awkward records": lambda: need("awkward").Array([{"a": 1}, None, {"a": 9}]),
    "dask mask": lambda: need("dask.array").from_array(np.ma.masked_equal([[1], [5], [9]], 5)),
}


@pytest.mark.parametrize("make", NULLS.values(), ids=NULLS)
def test_a_null_is_missing_in_any_encoding(make):
    model = AlphaPDERegressor(estimate="mean").fit(x, y)
    assert_allclose(model.predict(make(), True), model.predict([[1], [np.nan], [9]], True))
    with pytest.raises(ValueError, match="1 missing"):
        AlphaPDERegressor().fit(x[:3], make())


def test_a_fits_null_hides_no_other_value():
    content = fits_file(np.ma.masked_equal(np.uint16([5 + 2**15, 5, 9]), 5))
    table = need("astropy.table").Table.read(io.BytesIO(content), format="fits")
    model = AlphaPDERegressor().fit(6000 * x, y)
    assert_array_equal(model.predict(fits_data(content)), model.predict(table))


DAYS = [None] + [datetime.timedelta(days=day) for day in y[1:]]
NOT_NUMBERS = {
    "polars durations": lambda: need("polars").Series(DAYS),
    "polars dates": lambda: need("polars").Series(np.arange(120).astype("M8[D]")),
    "arrow durations": lambda: arrow(DAYS),
    "arrow times": lambda: arrow([datetime.time(1, i // 2) for i in range(120)]),
    "awkward durations": lambda: need("awkward").Array(np.arange(120).astype("m8[ns]")),
    "masked durations": lambda: np.ma.masked_array(np.arange(120).astype("m8[ns]"), y > 9),
    "ticks as objects": lambda: np.fromiter(np.arange(120).astype("m8[ns]"), object),
    "periods": lambda: need("pandas").period_range("2020", periods=120, freq="D"),
    "astropy times": lambda: need("astropy.time").TimeDelta(y, format="jd"),
    "text": lambda: ["barrel"] * 120,
}


@pytest.mark.parametrize("make", NOT_NUMBERS.values(), ids=NOT_NUMBERS)
def test_what_is_no_number_is_refused_with_its_column_and_type(make):
    refusal = r" must be real numbers, but holds .*([Tt]ime|date|Period|str).*Convert"
    with pytest.raises(TypeError, match="y" + refusal):
        AlphaPDERegressor().fit(X, make())
    with pytest.raises(TypeError, match="sample_weight" + refusal):
        AlphaPDERegressor().fit(X, y, make())
    with pytest.raises(TypeError, match="Column 'when' of X" + refusal):
        AlphaPDERegressor().fit({"a": y, "when": make()}, y)


def test_numbers_given_as_text_are_read():
    found = AlphaPDERegressor().fit(X.astype(str), y.astype(str).tolist()).predict([["5", "0"]])
    assert_allclose(found, AlphaPDERegressor().fit(X, y).predict([[5, 0]]))


@pytest.mark.parametrize(
    "table",
    [
        dict,
        lambda columns: need("pandas").DataFrame(columns),
        lambda columns: need("polars").DataFrame(columns),
        lambda columns: need("pyarrow").table(columns),
        lambda columns: need("awkward").Array(columns),
    ],
    ids=["dict", "pandas", "polars", "arrow", "awkward"],
)
def test_vectors_are_several_columns_and_ragged_ones_are_refused_by_name(table):
    model = AlphaPDERegressor().fit(table({"flux": X.tolist()}), y)
    assert list(model.feature_names_in_) == ["flux[0]", "flux[1]"]
    assert_allclose(model.predict(X[:3]), AlphaPDERegressor().fit(X, y).predict(X[:3]))
    with pytest.raises(ValueError, match=r"Column 'jets' of X is ragged.*Pad"):
        model.fit(table({"a": y, "jets": [[1.0] * (i % 3) for i in range(120)]}), y)


def test_the_fields_of_awkward_records_are_only_fields():
    ak = need("awkward")
    events = ak.Array({"mask": X[:, 0], "unit": X[:, 1]})
    expected = AlphaPDERegressor().fit(X, y).predict(X[:3])
    assert_allclose(AlphaPDERegressor().fit(events, ak.Array(y)).predict(events[:3]), expected)
    model = AlphaPDERegressor().fit(ak.Array({"jet": events}), y)
    assert list(model.feature_names_in_) == ["jet.mask", "jet.unit"]
    with pytest.raises(ValueError, match="same order"):
        model.predict(ak.Array({"jet": events[["unit", "mask"]]}))


def test_series_with_other_indexes_are_not_joined_by_position():
    frame = need("pandas").DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})
    shuffled = frame.sample(frac=1, random_state=0)
    table = frame[["a", "b"]]
    model = AlphaPDERegressor().fit(table, frame.y)
    assert_array_equal(model.predict({"a": frame.a, "b": shuffled.b}), model.predict(table))
    with pytest.raises(ValueError, match="'b' of X has other labels"):
        model.predict({"a": frame.a, "b": frame.b.set_axis(frame.index + 500)})
    twice = table.set_axis(frame.index // 2)
    with pytest.raises(ValueError, match="labels repeat"):
        model.predict({"a": twice.a, "b": twice.b.iloc[::-1]})
    for call in (
        lambda: AlphaPDERegressor().fit(table, shuffled.y),
        lambda: AlphaPDERegressor().fit(dict(table), y, shuffled.y),
        lambda: AlphaPDERegressorCV(cv=2).fit(table, y, groups=shuffled.y.round()),
        lambda: model.score(table, shuffled.y),
        lambda: model.log_joint(table, shuffled.y),
        lambda: log_posterior_scorer(model, table, y, shuffled.y),
    ):
        with pytest.raises(AlphaPDEWarning, match="index of X in another order"):
            call()


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize(
    "first", [FunctionTransformer(np.asarray), make_column_transformer((StandardScaler(), ["a"]))]
)
def test_a_step_that_takes_any_order_gets_the_columns_by_name(library, first):
    frame = need(library).DataFrame({"a": X[:, 0], "b": X[:, 1]})
    belt = ConfidenceBelt(make_pipeline(first, AlphaPDERegressor()), [3, 5], random_state=0)
    expected = belt.fit(frame, y).decision_function(frame)
    assert_array_equal(belt.decision_function(frame[["b", "a"]]), expected)
    if isinstance(first, FunctionTransformer):
        with pytest.raises(ValueError, match="does not check them"):
            belt.predict(need(library).DataFrame({"c": X[:, 0], "b": X[:, 1]}))


def test_only_a_label_names_a_parameter():
    def names(values):
        return AlphaPDERegressor().fit(X, values).predict_posterior(X[:1]).parameter_names

    assert names(need("dask.array").from_array(y)) == ("alpha",)
    assert names(need("polars").Series("mass", y)) == ("mass",)
    assert names(need("astropy.table").Column(y, "mass")) == ("mass",)
    assert names(need("xarray").DataArray(need("dask.array").from_array(y))) == ("alpha",)


@pytest.mark.parametrize(
    "held",
    [
        lambda ids: {"id": ids},
        lambda ids: [-1 if i == 2**60 else 2**63 + i for i in ids.tolist()],
        lambda ids: [uuid.UUID(int=i) for i in ids.tolist()],
        lambda ids: need("pandas").DataFrame({"id": ids}),
        lambda ids: need("polars").DataFrame({"id": ids}),
        lambda ids: need("pandas").Series(ids.astype("M8[ns]")),
        lambda ids: np.array([1 if i == 2**60 else 2**63 + i for i in ids.tolist()], object),
        lambda ids: need("pandas").Series([(7, i) for i in ids.tolist()]),
        lambda ids: [1 if i == 2**60 else f"run {i}" for i in ids.tolist()],
    ],
    ids=["dict", "list", "uuid", "pandas", "polars", "dates", "objects", "tuples", "mixed"],
)
@pytest.mark.slow
def test_labels_never_pass_through_floats(held):
    groups, search = np.arange(30) % 3, AlphaPDERegressorCV(cv=GroupKFold(3), random_state=0)
    expected = search.fit(x[:30], y[:30], groups=groups).best_score_
    assert search.fit(x[:30], y[:30], groups=held(2**60 + groups)).best_score_ == expected


def test_a_unit_with_a_long_factor_is_converted_exactly():
    u, c = need("astropy.units"), need("astropy.constants").c
    posterior = AlphaPDERegressor().fit(X, y * u.Unit(c)).predict_posterior(X[:5])
    speeds = y[:5] * 299_792.458 * u.km / u.s
    assert_allclose(posterior.cdf(speeds), posterior.cdf(y[:5]), rtol=1e-12)


def test_a_prior_whose_unit_scipy_drops_is_flagged():
    u = need("astropy.units")
    histogram = stats.rv_histogram(np.histogram([1, 2, 3] * u.rad), density=False)
    for prior in (histogram, histogram()):
        with pytest.raises(ValueError, match=r"is in rad.* in deg"):
            AlphaPDERegressor(prior=prior).fit(X, 36 * y * u.deg)
    if hasattr(stats, "Normal"):
        prior = stats.Normal(mu=3 * u.rad, sigma=0.5 * u.rad)
        with pytest.warns(AlphaPDEWarning, match="Check that it is in deg"):
            AlphaPDERegressor(prior=prior).fit(X, 36 * y * u.deg)
    AlphaPDERegressor(prior=stats.norm(172, 5)).fit(X, 36 * y * u.deg)


def test_no_background_is_called_signal():
    with pytest.raises(ValueError, match="reserved name 'signal'"):
        EnsembleAnalysis(background_fraction={"signal": 0.1}).fit(X, y, X_background={"signal": X})


def test_a_unit_survives_inside_a_mask_or_a_deque():
    u = need("astropy.units")
    model, in_tev = AlphaPDERegressor().fit(x * u.GeV, y), x[:3] / 1e3 * u.TeV
    for held in (np.ma.masked_array(in_tev), deque(in_tev)):
        assert_allclose(model.predict(held), model.predict(x[:3]))
    belt = ConfidenceBelt(AlphaPDERegressor(), [3, 5], random_state=0)
    assert_allclose(belt.fit(x, deque(y * u.GeV)).thresholds_, belt.fit(x, y).thresholds_)


def test_a_gap_in_the_first_row_hides_no_unit():
    u = need("astropy.units")
    model = AlphaPDERegressor().fit([[None], *(x[1:] * u.GeV)], y)
    assert_allclose(model.predict(x[:3] / 1e3 * u.TeV), model.predict(x[:3]))


def test_fields_are_accepted_where_a_model_has_numbered_entries():
    """Stored models may know the fields of a record only as `jet[0]` and `jet[1]`."""
    fields = {"jet": {"pt": X[:, 0], "eta": X[:, 1]}}
    truths = np.c_[y, X[:, 1] + np.cos(y)]
    model = AlphaPDERegressor().fit({"jet": X}, {"true": truths})
    named = {"true": {"mass": truths[:, 0], "width": truths[:, 1]}}
    assert_allclose(model.score(fields, named), model.score({"jet": X}, truths))
    with pytest.raises(ValueError, match="unseen at fit time"):
        model.predict({"muon": fields["jet"]})
    belt = ConfidenceBelt(make_pipeline(StandardScaler(), AlphaPDERegressor()), [3, 5])
    expected = belt.fit({"jet": X}, y).decision_function({"jet": X})
    assert_array_equal(belt.decision_function(fields), expected)


def test_a_pipeline_selects_the_fields_of_a_record_by_name():
    need("pandas")
    first = make_column_transformer(("passthrough", ["jet.pt"]))
    fields = {"jet": {"pt": X[:, 0], "eta": X[:, 1]}}
    belt = ConfidenceBelt(make_pipeline(first, AlphaPDERegressor()), [3, 5], calibrate=False)
    plain = ConfidenceBelt(AlphaPDERegressor(), [3, 5], calibrate=False, random_state=0)
    found = belt.set_params(random_state=0).fit(fields, y).decision_function(fields)
    assert_allclose(found, plain.fit(X[:, :1], y).decision_function(X[:, :1]))
    with pytest.raises(ValueError, match="same order"):
        belt.predict({"jet": {"eta": X[:, 1], "pt": X[:, 0]}})


def test_a_calibrated_analysis_says_that_it_has_no_use_for_a_bandwidth():
    with pytest.warns(AlphaPDEWarning, match="does not use the estimator's bandwidth"):
        EnsembleAnalysis(AlphaPDERegressor(0.3), random_state=0).fit(X, y)


def test_a_pipeline_gets_the_cells_of_a_frame_unopened():
    def corrected(frame):
        return np.c_[frame.a + [cell.get("shift", 0) for cell in frame.extra]]

    extra = [{"shift": 1} if i % 2 else {"tag": "b", "run": 3} for i in range(len(y))]
    frame = need("pandas").DataFrame({"a": X[:, 0], "extra": extra})
    pipeline = make_pipeline(FunctionTransformer(corrected), AlphaPDERegressor())
    piped, plain = (
        ConfidenceBelt(model, [3, 5], calibrate=False, random_state=0).fit(table, y)
        for model, table in ((pipeline, frame), (AlphaPDERegressor(), corrected(frame)))
    )
    assert list(piped.feature_names_in_) == ["a", "extra"]
    assert_allclose(piped.decision_function(frame), plain.decision_function(corrected(frame)))


def test_a_pipeline_gets_a_polars_frame_with_dates_and_records():
    columns = {"a": x[:, 0], "day": np.arange(120).astype("M8[D]"), "run": [{"i": 1, "j": 2}] * 120}
    first = FunctionTransformer(lambda frame: frame.select("a").to_numpy())
    piped, plain = (
        ConfidenceBelt(model, [3, 5], calibrate=False, random_state=0).fit(table, y).thresholds_
        for model, table in (
            (make_pipeline(first, AlphaPDERegressor()), need("polars").DataFrame(columns)),
            (AlphaPDERegressor(), x),
        )
    )
    assert_allclose(piped, plain)
