"""Names, units, masks and byte order keep their meaning in every class, or are refused."""

import functools
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    diagnostics,
    log_posterior_scorer,
    plotting,
    predict_posterior,
    pseudo_experiments,
)

from ...oracles import toy

X, y = toy(120)
X2, y2 = toy(300, k=2)
y2 = y2 * [1, 0.1]
GRID = np.linspace(1, 9, 5)
need = pytest.importorskip


def records(values, names, order="="):
    return np.rec.fromarrays(values.T, dtype=[(name, f"{order}f8") for name in names])


@functools.cache
def from_arrays(make):
    return answer(make().fit(X, y[:, None]), X[:9])


def through_fits(table):
    fits, file = need("astropy.io.fits"), io.BytesIO()
    (table if hasattr(table, "header") else fits.table_to_hdu(table)).writeto(file)
    return fits.HDUList.fromstring(file.getvalue())[1].data


TABLES = {
    "records": records,
    "big-endian records": lambda v, n: records(v, n, ">"),
    "dict": lambda v, n: dict(zip(n, v.T, strict=True)),
    "pandas": lambda v, n: need("pandas").DataFrame(v, columns=n),
    "big-endian pandas": lambda v, n: need("pandas").DataFrame(v.astype(">f8"), columns=n),
    "nullable pandas": lambda v, n: need("pandas").DataFrame(v, columns=n, dtype="Float64"),
    "polars": lambda v, n: need("polars").DataFrame(v, schema=n, orient="row"),
    "astropy": lambda v, n: need("astropy.table").Table(v, names=n),
    "fits": lambda v, n: through_fits(need("astropy.table").Table(v, names=n)),
}
LINEAR = AlphaPDERegressor(summary=LinearRegression())
CLASSES = {
    "regressor": lambda: AlphaPDERegressor(),
    "belt": lambda: ConfidenceBelt(AlphaPDERegressor(), GRID, random_state=0),
    "piped belt": lambda: ConfidenceBelt(
        make_pipeline(StandardScaler(), AlphaPDERegressor()), GRID, random_state=0
    ),
    "analysis": lambda: EnsembleAnalysis(LINEAR, random_state=0),
    "searched analysis": lambda: EnsembleAnalysis(
        GridSearchCV(AlphaPDERegressor(), {"bandwidth": [0.4]}, cv=2), calibrate=False
    ),
}
every_class = pytest.mark.parametrize("make", CLASSES.values(), ids=CLASSES)
every_table = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)


def answer(model, X):
    if isinstance(model, EnsembleAnalysis):
        return model.measure(X).interval()
    return getattr(model, "decision_function", model.predict)(X)


@every_class
@every_table
def test_every_table_is_read_like_an_array_with_names(make, table):
    model = make().fit(table(X, ["a", "b"]), table(y[:, None], ["mass"]))
    assert list(model.feature_names_in_) == ["a", "b"]
    assert_allclose(answer(model, table(X[:9], ["a", "b"])), from_arrays(make), rtol=1e-7)
    with pytest.raises(ValueError, match="same order"):
        answer(model, table(X[:9], ["b", "a"]))


def test_the_search_reads_records():
    model = AlphaPDERegressorCV(cv=2, random_state=0)
    expected = model.fit(X[:40], y[:40]).predict(X[:3])
    table = records(X[:40], "ab", ">")
    assert_allclose(model.fit(table, y[:40].astype(">f8")).predict(table[:3]), expected)


def test_a_column_of_vectors_is_several_observables():
    table = np.zeros(len(X), [("flux", float, 2)])
    table["flux"] = X
    found = AlphaPDERegressor().fit(table, y).predict(table[:3])
    assert_allclose(found, AlphaPDERegressor().fit(X, y).predict(X[:3]))


@every_table
def test_parameters_are_matched_by_name(table):
    model = AlphaPDERegressor().fit(X2, table(y2, ["mass", "width"]))
    posterior = model.predict_posterior(X2[:20])
    swapped = table(y2[:20, ::-1].copy(), ["width", "mass"])
    for ask in (
        posterior.logpdf,
        posterior.pdf_grid,
        lambda y: diagnostics.coverage(posterior, y).observed,
        lambda y: diagnostics.crps(posterior[:20], y),
        lambda y: model.log_joint(X2[:20], y),
        lambda y: model.log_likelihood(X2[:2], y),
        lambda y: model.score(X2[:20], y),
        lambda y: log_posterior_scorer(model, X2[:20], y),
    ):
        assert_allclose(ask(swapped), ask(y2[:20]), rtol=1e-12)
    with pytest.raises(ValueError, match="those names"):
        posterior.cdf(table(y2[:20], ["width", "depth"]))
    with pytest.raises(ValueError, match="plain array"):
        posterior.cdf(table(y2[:20], ["m", "w"]))


def test_names_count_in_rows_bounds_belts_and_studies():
    named = need("pandas").DataFrame(y2, columns=["mass", "width"])
    swapped = named[["width", "mass"]]
    posterior = AlphaPDERegressor().fit(X2, named).predict_posterior(X2[:2])
    for row in (swapped.iloc[0], swapped.to_records(index=False)[0], dict(swapped.iloc[0])):
        assert_array_equal(posterior.logpdf(row), posterior.logpdf(y2[0]))
    ends = swapped.agg(["min", "max"])
    for bounds in (ends, ends.T, {"width": ends["width"].tolist(), "mass": ends["mass"].tolist()}):
        found = AlphaPDERegressor(bounds=bounds).fit(X2, named).predict_posterior(X2[:1])
        assert_array_equal(found.ppf([0, 1])[0], np.transpose([y2.min(0), y2.max(0)]))
    assert_array_equal(
        ConfidenceBelt(AlphaPDERegressor(), swapped[:3]).fit(X2, named).grid_, y2[:3]
    )
    analysis = EnsembleAnalysis(LINEAR, random_state=0).fit(X2, named)
    truth = {"width": np.full(300, 0.5), "mass": np.full(300, 5.0)}
    study = pseudo_experiments(analysis, X2, truth, n_events=5, n_experiments=2, random_state=0)
    assert_array_equal(study.truth, [[5, 0.5]])


@every_class
@pytest.mark.slow
def test_observables_are_converted_to_the_training_units(make):
    u, QTable = need("astropy.units"), need("astropy.table").QTable
    expected = answer(make().fit(X, y), X[:9])
    model = make().fit(X * u.GeV, y * u.GeV)
    assert b"astropy" not in pickle.dumps(model)
    assert_allclose(answer(model, X[:9] / 1e3 * u.TeV), expected, rtol=1e-6)
    assert_allclose(answer(model, list(X[:9] * 1e3 * u.MeV)), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="cannot be converted to GeV"):
        answer(model, X * u.s)
    with pytest.raises(ValueError, match="had no unit"):
        answer(make().fit(X, y), X[:9] * u.TeV)
    model = make().fit(
        QTable({"a": X[:, 0] * u.GeV, "b": X[:, 1] * u.s}), QTable({"mass": y * u.GeV})
    )
    expected = answer(make().fit(X, y[:, None]), X[:9])
    other = QTable({"a": X[:9, 0] / 1e3 * u.TeV, "b": X[:9, 1] * 1e3 * u.ms})
    for table in (other, through_fits(other), list(other)):
        assert_allclose(answer(model, table), expected, rtol=1e-6)


def test_parameters_are_converted_to_the_training_units():
    u = need("astropy.units")
    plain = AlphaPDERegressor(bounds=(0, 10)).fit(X, y).predict_posterior(X[:5])
    model = AlphaPDERegressor(bounds=(0 * u.MeV, 0.01 * u.TeV)).fit(X, y * u.GeV)
    posterior, in_tev = model.predict_posterior(X[:5]), GRID / 1e3 * u.TeV
    assert_allclose(posterior[:5].marginal(0).cdf(in_tev), plain.cdf(GRID))
    assert_allclose(posterior.pdf_grid(in_tev), plain.pdf_grid(GRID))
    assert_allclose(posterior.ppf(50 * u.percent), plain.median())
    assert_allclose(ConfidenceBelt(model, in_tev).fit(X, y * u.GeV).grid_[:, 0], GRID)
    measured = EnsembleAnalysis(LINEAR, random_state=0).fit(X, y * u.GeV).measure(X[:3]).posterior
    assert_allclose(measured.pdf_grid(in_tev), measured.pdf_grid(GRID))


def hidden(values):
    missing = np.zeros(values.shape, bool)
    missing[3::10] = True
    return np.where(missing, 0, values), missing


def with_fits_null(values, missing):
    fits = need("astropy.io.fits")
    coded = np.where(missing, -1, values).astype(int).reshape(len(values), -1)
    columns = [fits.Column(f"c{j}", "J", null=-1, array=c) for j, c in enumerate(coded.T)]
    return through_fits(fits.BinTableHDU.from_columns(columns))


MARKERS = {
    "numpy": np.ma.masked_array,
    "list": lambda v, m: list(np.ma.masked_array(v, m)),
    "None": lambda v, m: np.where(m, None, v).tolist(),
    "astropy": lambda v, m: need("astropy.utils.masked").Masked(v, m),
    "column": lambda v, m: need("astropy.table").MaskedColumn(v, mask=m),
    "pandas": lambda v, m: need("pandas").DataFrame(v, dtype="Float64").mask(m.reshape(len(m), -1)),
    "polars": lambda v, m: need("polars").DataFrame(np.where(m, np.nan, v)).fill_nan(None),
    "fits": with_fits_null,
}


@pytest.mark.filterwarnings("ignore:.*feature names")
@pytest.mark.parametrize("marker", MARKERS.values(), ids=MARKERS)
@pytest.mark.slow
def test_what_is_marked_as_missing_is_never_read(marker):
    bad_y = marker(*hidden(y))
    model, analysis = (
        AlphaPDERegressor().fit(X, y),
        EnsembleAnalysis(LINEAR, random_state=0).fit(X, y),
    )
    posterior = model.predict_posterior(X)
    calls = [
        lambda: model.score(X, bad_y),
        lambda: model.score(X, y, bad_y),
        lambda: posterior.cdf(bad_y),
        lambda: posterior.pdf_grid(bad_y),
        lambda: diagnostics.coverage(posterior, y, bad_y),
        lambda: log_posterior_scorer(model, X, y, bad_y),
        lambda: pseudo_experiments(analysis, X, bad_y, n_events=5),
        lambda: ConfidenceBelt(model, bad_y).fit(X, y),
    ]
    for make in (*CLASSES.values(), AlphaPDERegressorCV):
        calls += [lambda m=make, d=d: m().fit(*d) for d in ((X, bad_y), (X, y, bad_y))]
    for call in calls:
        with config_context(assume_finite=True), pytest.raises(ValueError, match="missing"):
            call()
    values, missing = hidden(np.round(10 * X) + 100)  # some markers hold only integers
    gaps, marked = np.where(missing, np.nan, values), marker(values, missing)
    expected = AlphaPDERegressor().fit(gaps, y).predict(gaps[:9])
    assert_allclose(AlphaPDERegressor().fit(marked, y).predict(marked)[:9], expected, rtol=1e-5)
    analysis.fit(values, y)
    assert analysis.measure(marked).estimate == pytest.approx(analysis.measure(gaps).estimate)


def test_a_mask_reaches_a_pipeline_as_nan():
    values, missing = hidden(X)
    pipeline = make_pipeline(SimpleImputer(), AlphaPDERegressor()).fit(X, y)
    found = predict_posterior(pipeline, np.ma.masked_array(values, missing)).mode()
    assert_allclose(found, pipeline.predict(np.where(missing, np.nan, X)))


def test_dates_are_refused():
    with pytest.raises(TypeError, match="dates"):
        AlphaPDERegressor().fit(X, np.arange(len(X)).astype("datetime64[s]"))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda e: ConfidenceBelt(e, GRID, calibrate=False, random_state=0),
        lambda e: EnsembleAnalysis(e, calibrate=False),
    ],
)
def test_a_pipeline_checks_its_own_input(wrap):
    frame = need("pandas").DataFrame({"x": np.where(hidden(y)[1], np.nan, X[:, 0])})
    frame["kind"] = np.where(X[:, 1] > 0, "barrel", "endcap")
    cleaner = make_column_transformer((SimpleImputer(), ["x"]), (OneHotEncoder(), ["kind"]))
    clean = cleaner.fit_transform(frame)
    expected = answer(wrap(AlphaPDERegressor()).fit(clean, y), clean[:9])
    for table in (frame, frame.to_records(index=False)):
        model = wrap(make_pipeline(cleaner, AlphaPDERegressor())).fit(table, y)
        assert_allclose(answer(model, table[:9]), expected)


def test_an_imputer_serves_calibration_and_the_background():
    gaps = np.ma.masked_array(*hidden(X))
    pipeline = make_pipeline(SimpleImputer(), LINEAR)
    analysis = EnsembleAnalysis(pipeline, background_fraction=stats.beta(2, 30), random_state=0)
    result = analysis.fit(gaps, y, X_background=gaps).measure(gaps[np.abs(y - 5) < 1])
    assert result.estimate == pytest.approx(5, abs=1)
    assert ConfidenceBelt(pipeline, GRID, random_state=0).fit(gaps, y).predict(gaps).any()


def test_displays_keep_names_and_units():
    plt, u = need("matplotlib.pyplot"), need("astropy.units")
    QTable = need("astropy.table").QTable
    table, mass = QTable({"a": X[:, 0] * u.GeV, "b": X[:, 1] * u.s}), QTable({"mass": y * u.GeV})
    model = AlphaPDERegressor().fit(table, mass)
    observed = {"b": 500 * u.ms, "a": 0.005 * u.TeV}
    shown = plotting.JointDensityDisplay.from_estimator(model, table, observed=observed)
    expected = AlphaPDERegressor().fit(X, y).predict_posterior([[5, 0.5]]).pdf_grid(shown.alpha)
    assert_allclose(shown.posterior, expected[0])
    assert shown.ax_.get_xlabel() == "a"
    shown = plotting.PosteriorDisplay.from_estimator(model, table[:1], truth=0.004 * u.TeV)
    assert shown.ax_.lines[-1].get_xdata()[0] == pytest.approx(4)
    in_mev = y * 1e3 * u.MeV
    shown = plotting.LeadingEventsDisplay.from_estimator(model, table, in_mev, observed=table[0])
    assert shown.leaders[:, 1].max() < 10
    belt = CLASSES["piped belt"]().fit(table, mass)
    shown = plotting.BeltContourDisplay.from_estimator(belt, table, values=[0.003] * u.TeV)
    assert list(shown.margins) == ["mass = 3"]
    plt.close("all")
