"""Codes, names, masks and units in forms that are easily misread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    AlphaPDEWarning,
    EnsembleAnalysis,
    OutlierWarning,
)

from ...oracles import toy

X, y = toy(1000)
x = X[:, :1]
X2, y2 = toy(300, k=2)


@pytest.mark.parametrize(
    ("column", "codes", "count"),
    [
        (x, [-9999, -999, -99], 200),
        (x, [-999, -99], 4),
        (x, [-9999, -9998, -9997, -9996], 200),
        (x, [-9999, 9999, -999, 999], 200),
        (1.0 * (x > 10.3), [-9999], 1),
        (np.r_[np.exp(x[:-1] / 2), [[1200]]], [-9999], 200),
    ],
)
def test_codes_are_found_in_any_number_and_any_column(column, codes, count):
    spoiled = column.copy()
    spoiled[:count, 0] = np.resize(codes, count)
    with pytest.raises(ValueError, match=f"X has {count} extreme"):
        AlphaPDERegressor().fit(spoiled, y)


def test_codes_are_found_in_the_background():
    analysis = EnsembleAnalysis(AlphaPDERegressor(), background_fraction=0.5, calibrate=False)
    with pytest.warns(OutlierWarning, match="X_background has 1 extreme.* row 50"):
        analysis.fit(x, y, X_background=np.r_[x[:50], [[-9999]]])


@pytest.mark.parametrize(
    "bounds", [{"a": (0, 10), "b": (-1, 30)}, {"low": (0, -1), "high": (10, 30)}]
)
def test_named_bounds_of_two_parameters_are_not_transposed(bounds):
    posterior = AlphaPDERegressor(bounds=bounds).fit(X2, y2).predict_posterior(X2[:1])
    assert_allclose(posterior.ppf([0, 1])[0], [(0, 10), (-1, 30)])


def test_splits_of_zeros_and_ones_are_masks_and_must_not_overlap():
    mask = np.arange(40) % 3 > 0
    one, other = (
        AlphaPDERegressorCV(cv=[split], random_state=0).fit(x[:40], y[:40]).best_score_
        for split in ((mask, ~mask), (1 * mask, 1 - mask))
    )
    assert one == other
    with pytest.warns(AlphaPDEWarning, match="also trains on"):
        AlphaPDERegressorCV(cv=[(mask, mask)]).fit(x[:40], y[:40])


def test_names_survive_in_rows_levels_and_records():
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    frame = pd.DataFrame(y2, columns=["mass", "width"])
    posterior = AlphaPDERegressor().fit(X2, frame).predict_posterior(X2[:2])
    assert_allclose(
        posterior.marginal(0).logpdf(frame.iloc[0]), posterior.marginal(0).logpdf(y2[0, 0])
    )
    records = pl.DataFrame({"width": y2[:2, 1], "mass": y2[:2, 0]}).to_struct()
    assert_allclose(posterior.logpdf(records), posterior.logpdf(y2[:2]))
    frame.columns = pd.MultiIndex.from_product([["true"], frame.columns])
    levels = AlphaPDERegressor().fit(X2, frame).predict_posterior(X2[:2])
    assert_allclose(levels.logpdf(frame.iloc[:2, ::-1]), posterior.logpdf(y2[:2]))


def test_a_histogram_prior_in_other_units_is_flagged():
    units = pytest.importorskip("astropy.units")
    prior = stats.rv_histogram(np.histogram(y / 2000 + 0.002), density=False)
    with pytest.warns(AlphaPDEWarning, match="Check that it is in GeV"):
        AlphaPDERegressor(prior=prior).fit(x, y * units.GeV)


def test_a_prior_of_a_thousand_steps_and_one_with_a_faint_island():
    heights, data = np.random.default_rng(1000).poisson(3, 1000), toy(300, noise=0.3)
    prior = stats.rv_histogram((heights, np.linspace(0.1, 9.9, 1001)), density=False)
    model, points = (
        AlphaPDERegressor(0.3, prior=prior).fit(*data),
        np.arange(0.1, 9.9, 0.00098) + 0.00049,
    )
    masses = np.exp(model.log_likelihood([[2, 0]], points[:10_000])[0]) * prior.pdf(points[:10_000])
    expected = masses[:1950].sum() / masses.sum()
    assert model.predict_posterior([[2, 0]]).cdf(0.1 + 1950 * 0.00098)[0] == pytest.approx(
        expected, abs=1e-4
    )
    prior = stats.rv_histogram(([1, 0, 1e-10, 0, 1], [0.1, 1, 5.03, 5.04, 9, 9.9]), density=False)
    model = AlphaPDERegressor(0.3, prior=prior, estimate="mean").fit(*data)
    assert model.predict([[5, 0]])[0] == pytest.approx(5.035, abs=1e-3)
