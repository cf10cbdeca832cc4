import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning, ConfidenceBelt, datasets
from alphapde_sklearn._belts.held_out import HeldOut

from ..oracles import toy

ORDERINGS = ["density", "likelihood_ratio"]


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_belts_cover_on_top_events(ordering):
    # A summary's density is nearly flat on top, so its contours feel every wiggle of the kernels.
    X, mass = datasets.load_top_flat(return_X_y=True)
    X_test, truth = datasets.load_top_fixed(return_X_y=True)
    grid = np.linspace(150, 200, 101)
    estimator = AlphaPDERegressor(summary="mlp")
    belt = ConfidenceBelt(estimator, grid, ordering=ordering, random_state=0)
    inside = belt.fit(X[:50_000], mass[:50_000]).predict(X_test)
    found = [inside[truth == m][:, grid == m].mean() for m in np.unique(truth)]
    assert_allclose(found, 0.68, atol=0.025)


SIMULATORS = {
    "sharp": (lambda y, rng: rng.normal(y, 0.01), 0.04),
    "moderate": (lambda y, rng: rng.normal(y, 0.5), 0.04),
    "scale only": (lambda y, rng: rng.normal(0, 1 + y), 0.04),
    # One kernel shape fits a parabola badly, so the thresholds change quickly with alpha.
    "two peaks": (lambda y, rng: rng.normal((y - 5) ** 2, 1.0), 0.08),
}


@pytest.mark.parametrize(("simulate", "error"), SIMULATORS.values(), ids=SIMULATORS)
@pytest.mark.slow
def test_belts_cover_whatever_one_event_says(simulate, error):
    rng = np.random.default_rng(0)
    y, grid = rng.uniform(0, 10, 20_000), np.arange(1.0, 10)
    belt = ConfidenceBelt(AlphaPDERegressor(), grid, random_state=0)
    belt.fit(simulate(y, rng)[:, None], y)
    truth = np.repeat(grid, 2000)
    inside = belt.predict(simulate(truth, rng)[:, None])[truth[:, None] == grid]
    assert_allclose(inside.reshape(len(grid), -1).mean(1), 0.68, atol=error)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.slow
def test_gaussian_belt_is_one_sigma_wide_only_if_calibrated(ordering, calibrate):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 4, 20_000 if calibrate else 6000)
    X = (y + rng.normal(size=len(y)))[:, None]
    belt = ConfidenceBelt(
        AlphaPDERegressor(0.7),
        [-1.25, -0.95, 0.95, 1.25],
        ordering=ordering,
        calibrate=calibrate,
        random_state=0,
    )
    (pieces,) = belt.fit(X, y).intervals([[0.0]])
    # Smoothing multiplies the variance by 1 + h^2, and the paper's contours inherit that.
    half = stats.norm.ppf(0.84) * (1 if calibrate else np.sqrt(1 + 0.7**2))
    assert_allclose(pieces, [[-half, half]], atol=0.06)


def test_too_few_events_for_the_level_are_refused():
    X, y = toy()
    belt = ConfidenceBelt(AlphaPDERegressor(), [5.0], confidence_level=0.999)
    with pytest.raises(ValueError, match="less than one held-out event"):
        belt.fit(X, y)
    with pytest.raises(ValueError, match="there are 5"):
        belt.fit(X, y, sample_weight=np.where(np.arange(400) < 5, 1.0, 1e-6))


def test_regions_may_be_empty_or_in_pieces():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 4000)
    X = ((y - 5) ** 2 + rng.normal(size=len(y)))[:, None]
    grid = rng.permutation(np.linspace(0, 10, 101))
    belt = ConfidenceBelt(AlphaPDERegressor(covariance="local"), grid, random_state=0).fit(X, y)
    two, none = belt.intervals([[9.0], [-8.0]])
    assert_allclose(two.mean(1), [2, 8], atol=0.15)
    assert none.shape == (0, 2)
    inside = ((grid[:, None] >= two[:, 0]) & (grid[:, None] <= two[:, 1])).any(1)
    assert_array_equal(belt.predict([[9.0]])[0], inside)


@pytest.mark.parametrize("ordering", ORDERINGS)
@pytest.mark.slow
def test_two_parameters_cover(ordering):
    belt = ConfidenceBelt(
        AlphaPDERegressor(),
        [[5, 5], [3, 7]],
        ordering=ordering,
        confidence_level=0.9,
        random_state=0,
    )
    X, y = toy(1500, k=2)
    events = np.random.default_rng(1).normal([5, 5], 1, (1000, 2))
    assert belt.fit(X[:, :2], y).predict(events)[:, 0].mean() == pytest.approx(0.9, abs=0.04)
    with pytest.raises(ValueError, match="one parameter"):
        belt.intervals(events)


def test_a_prior_changes_no_region_and_is_named():
    X, y = toy(200)
    belt = ConfidenceBelt(AlphaPDERegressor(), [3, 5], random_state=0)
    expected = belt.fit(X, y).decision_function(X)
    with pytest.warns(AlphaPDEWarning, match="prior does not shape them"):
        belt.set_params(estimator__prior=stats.norm(5, 1)).fit(X, y)
    assert_allclose(belt.decision_function(X), expected)


def test_a_belt_covers_next_to_a_seam_where_the_simulator_jumps():
    rng, grid = np.random.default_rng(0), np.array([0.0, 3, 8, -8, -3])
    estimator = AlphaPDERegressor(parameter_scale="periodic", bounds=(0, 360))
    truth, coverages = np.repeat(grid, 500), []
    for _ in range(4):
        y = rng.uniform(-360, 360, 4000)
        belt = ConfidenceBelt(estimator, grid, random_state=0)
        belt.fit(rng.normal(y % 360, 20)[:, None], y)
        inside = belt.predict(rng.normal(truth % 360, 20)[:, None])[truth[:, None] == grid]
        coverages.append(inside.reshape(len(grid), -1).mean(1))
    assert_allclose(np.mean(coverages, axis=0), 0.68, atol=0.05)
    belt.fit(rng.normal(np.cos(np.radians(y)), 0.1)[:, None], y)
    assert belt.estimator_.parameter_scale == "periodic"


def test_values_that_cannot_be_tested_are_never_ruled_out():
    rng = np.random.default_rng(0)
    y = rng.choice([0.0, 1, 2], 3000)
    belt = ConfidenceBelt(AlphaPDERegressor(), [0, 1.5], random_state=0)
    with pytest.warns(AlphaPDEWarning, match="every region includes them"):
        belt.fit(rng.normal(np.exp(2 * y))[:, None], y)
    assert belt.predict(rng.normal(np.exp(3), 1, (100, 1)))[:, 1].all()


def test_intervals_never_hold_a_large_table_whole():
    X, y = toy(200)
    belt = ConfidenceBelt(AlphaPDERegressor(), np.linspace(1, 9, 500), random_state=0).fit(X, y)
    rows = np.tile(X, (30, 1))
    tracemalloc.start()
    regions = belt.intervals(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * len(rows) * 500 * 8
    assert_allclose(np.vstack(regions[-200:]), np.vstack(belt.intervals(X)), atol=1e-3)


@pytest.mark.slow
def test_a_belt_of_costly_sums_judges_no_more_events_than_it_needs(monkeypatch):
    rng, sizes, held_out_of = np.random.default_rng(0), [], HeldOut.of

    def counting(ordering, events):
        sizes.append(len(events))
        return held_out_of(ordering, events)

    def simulate(y):
        return rng.normal(y[:, None], 3, (len(y), 6))

    monkeypatch.setattr(HeldOut, "of", counting)
    y, grid = rng.uniform(0, 10, 24_000), np.array([3.0, 5, 7])
    belt = ConfidenceBelt(AlphaPDERegressor(), grid, random_state=0).fit(simulate(y), y)
    assert sizes[0] < 6000
    truth = np.repeat(grid, 1500)
    inside = belt.predict(simulate(truth))[truth[:, None] == grid]
    assert_allclose(inside.reshape(3, -1).mean(1), 0.68, atol=0.04)
