import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    plotting,
    pseudo_experiments,
)

from ..oracles import direction, integral, log_kernel_density, toy


@pytest.fixture
def data():
    matplotlib, pd = pytest.importorskip("matplotlib"), pytest.importorskip("pandas")
    matplotlib.use("Agg")
    X, y = toy(1000)
    yield pd.DataFrame(X, columns=["energy", "angle"]), pd.Series(y, name="mass")
    pytest.importorskip("matplotlib.pyplot").close("all")


def labels(display):
    display.figure_.canvas.draw()
    return display.ax_.get_xlabel(), display.ax_.get_ylabel()


def test_displays_follow_the_scales(data):
    rng = np.random.default_rng(0)
    y = np.c_[10 ** rng.uniform(-3, 3, 1000), rng.uniform(0, 360, 1000)]
    X = np.c_[rng.normal(np.log(y[:, 0])), direction(y[:, 1], rng)]
    options = {"parameter_scale": ["log", "periodic"], "bounds": [(0, np.inf), (0, 360)]}
    posterior = AlphaPDERegressor(**options).fit(X, y).predict_posterior([[0, 1, 0]])
    for j, scale in enumerate(["log", "linear"]):
        display = plotting.PosteriorDisplay.from_posterior(posterior, parameter=j, truth=359)
        assert display.ax_.get_xscale() == scale
        assert integral(display.density, display.grid) == pytest.approx(1, abs=2e-3)
    assert display.grid[0] < -30 < 30 < display.grid[-1]
    assert display.ax_.lines[-1].get_xdata()[0] == -1
    corner = plotting.CornerDisplay.from_posterior(posterior)
    assert_allclose(integral(corner.marginals, corner.grids), 1, atol=0.01)
    rate = AlphaPDERegressor(parameter_scale="log").fit(X, y[:, 0])
    joint = plotting.JointDensityDisplay.from_estimator(rate, X, observed=X[0])
    leading = plotting.LeadingEventsDisplay.from_estimator(rate, X, y[:, 0], observed=X[0])
    assert joint.ax_.get_yscale() == leading.ax_.get_yscale() == "log"


def test_joint_density_and_leading_events(data):
    model = AlphaPDERegressor(0.3).fit(*data)
    display = plotting.JointDensityDisplay.from_estimator(model, data[0], observed=[5, 0.2])
    point = [[display.x[40], 0.2, display.alpha[50]]]
    assert_allclose(
        np.log(display.density[50, 40]), log_kernel_density(np.c_[data], point, 0.3), atol=1e-4
    )
    assert labels(display) == ("energy", "mass")
    display = plotting.LeadingEventsDisplay.from_estimator(
        model, *data, observed=[5, 0.2], observable="angle", n_events=10
    )
    assert_allclose(display.leaders[:, 0], 0.2, atol=0.5)
    assert labels(display) == ("angle", "mass")


def test_posterior_and_calibration(data):
    X, y = data
    model = AlphaPDERegressor().fit(X[300:], y[300:])
    display = plotting.PosteriorDisplay.from_estimator(model, X[:1], truth=y[0])
    assert integral(display.density, display.grid) == pytest.approx(1, abs=2e-3)
    assert labels(display)[0] == "mass"
    calibration = plotting.CalibrationDisplay.from_estimator(
        model, X[:300], y[:300], ax=display.ax_
    )
    assert calibration.ax_ is display.ax_
    assert_allclose(calibration.coverage.observed, calibration.coverage.levels, atol=0.1)
    with pytest.raises(ValueError, match="Pick one"):
        plotting.PosteriorDisplay.from_estimator(model, X[:2])


def test_corner_contours_enclose_the_area_of_a_gaussian(data):
    X, y = toy(500, k=2)
    model = AlphaPDERegressor(covariance="local", n_neighbors=500, center_shift=1).fit(X, y)
    posterior = model.predict_posterior(X[:1])
    display = plotting.CornerDisplay.from_posterior(posterior, truth=y[0])
    area = (display.pairs[1, 0] < 0.68).sum() * np.diff(display.grids)[:, 0].prod()
    assert area == pytest.approx(
        np.pi * stats.chi2(2).ppf(0.68) * np.linalg.det(posterior.cov()[0]) ** 0.5, rel=0.03
    )
    assert (display.ax_[1, 0].get_xlabel(), display.ax_[1, 0].get_ylabel()) == ("alpha0", "alpha1")
    assert not display.ax_[1, 0].texts
    legend = display.ax_[0, 1].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["95%", "68%", "truth"]
    # The inner region lies under two layers that each let 70% through.
    assert [patch.get_alpha() for patch in legend.get_patches()] == pytest.approx([0.3, 0.51])


def test_bandwidth_curve_marks_the_searchs_choice(data):
    search = AlphaPDERegressorCV(cv=2, random_state=0).fit(*toy(100))
    display = plotting.BandwidthDisplay.from_estimator(search)
    assert display.best == pytest.approx((search.bandwidth_, search.best_score_))
    assert labels(display) == ("bandwidth h", "held-out score")


def test_bandwidth_legend_is_in_words_and_clear_of_the_axes(data):
    grid = {"bandwidth": [0.2, 0.5], "scaling": [None, "rank"], "covariance": ["global"]}
    search = GridSearchCV(AlphaPDERegressor(), grid, cv=2).fit(*toy(100))
    display = plotting.BandwidthDisplay.from_estimator(search)
    best, other = "rank scaling", "no scaling"
    if search.best_params_["scaling"] is None:
        best, other = other, best
    assert list(display.curves) == [best, f"with {other}"]
    display.figure_.canvas.draw()
    box = display.ax_.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= display.ax_.xaxis.label.get_window_extent().y0


def test_belts(data):
    belt = ConfidenceBelt(AlphaPDERegressor(), np.linspace(0, 10, 21), random_state=0).fit(*data)
    display = plotting.BeltDisplay.from_estimator(belt, data[0], observed=[5, 0])
    assert display.region.mean() == pytest.approx(5, abs=0.5)
    assert labels(display) == ("energy", "mass")
    display = plotting.BeltContourDisplay.from_estimator(belt, data[0], values=[3, 7])
    assert display.x[(display.margins["mass = 7"] > 0).any(0)].mean() == pytest.approx(7, abs=0.5)
    assert labels(display) == ("energy", "angle")


@pytest.mark.slow
def test_measurement_and_pulls(data):
    analysis = EnsembleAnalysis(random_state=0).fit(data[0][["energy"]], data[1])
    pool = data[0][["energy"]].assign(energy=np.random.default_rng(0).normal(5, 1, 1000))
    assert (
        "from 20 events"
        in plotting.PosteriorDisplay.from_measurement(analysis.measure(pool[:20])).ax_.get_title()
    )
    study = pseudo_experiments(
        analysis, pool, np.full(1000, 5), n_events=10, n_experiments=20, random_state=0
    )
    display = plotting.PullDisplay.from_study(study)
    assert_allclose(display.pulls, (study.estimates - 5) / study.stds)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plotting.PosteriorDisplay.from_estimator(AlphaPDERegressor().fit(*toy()), [[5, 0]])
