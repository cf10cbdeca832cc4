"""Simulations as people have them: in weighted slices, too small, or ending too soon."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import xlogy

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis, Variation, pseudo_experiments
from alphapde_sklearn._ensembles.inference.elsewhere import scan_points

from ...oracles import normal_scores

pytestmark = pytest.mark.filterwarnings("ignore:Without signal, the noise")


def search(signal, background, s, b, weights=None, **arguments):
    """Return an analysis of one observable."""
    analysis = EnsembleAnalysis(yields={"signal": s, "b": b}, random_state=0)
    if weights is not None:
        arguments["background_weight"] = {"b": weights}
    return analysis.fit(signal[:, None], X_background={"b": background[:, None]}, **arguments)


def expected(analysis):
    return analysis.expected({"mu": 1}).significance()


def exact(s, peak, b):
    """Return the expected significance of a peak on exp(-x), by the unbinned likelihood."""
    edges = np.linspace(0, 20, 4001)
    signal, background = s * np.diff(peak.cdf(edges)), -b * np.diff(np.exp(-edges))
    total = signal + background
    return np.sqrt(2 * (xlogy(total, total / background) - signal).sum())


def test_a_background_in_slices_keeps_its_tail():
    rng, peak, starts = np.random.default_rng(0), stats.norm(9, 0.3), 1.5 * np.arange(8)
    ends = np.r_[starts[1:], 50]
    slices = stats.truncexpon(ends - starts, starts).rvs((10_000, 8), rng)
    weights = np.tile(np.exp(-starts) - np.exp(-ends), 10_000)
    analysis = search(peak.rvs(5000, rng), slices.ravel(), 25, 1e5, weights)
    assert expected(analysis) == pytest.approx(exact(25, peak, 1e5), rel=0.03)


@pytest.mark.slow
def test_more_simulation_reaches_further_into_a_tail():
    rng, peak = np.random.default_rng(0), stats.norm(12, 0.3)
    signal, background = peak.rvs(5000, rng), rng.exponential(size=1_000_000)
    less, more = (expected(search(signal, background[:n], 3, 1000)) for n in (200_000, None))
    assert 4 < less < more == pytest.approx(exact(3, peak, 1000), rel=0.1)


def test_a_signal_beyond_the_simulation_is_found():
    rng = np.random.default_rng(0)
    analysis = search(rng.normal(12, 0.3, 2000), rng.exponential(size=2000), 8, 1000)
    events = np.r_[rng.exponential(size=1000), 12 + 0.2 * normal_scores(8)]
    # All 8 events of that region are observed ones, of which each has a chance of a third. The
    # binomial test of that errs low, and the formula of Li and Ma errs high.
    binomial, li_ma = stats.norm.isf(3.0**-8), np.sqrt(2 * 8 * np.log(3))
    assert binomial < analysis.likelihood(events[:, None]).significance() < li_ma


@pytest.mark.parametrize(("peak", "s"), [(stats.norm(2, 1), 100), (stats.norm(4, 0.3), 30)])
def test_less_simulation_gives_no_more_significance(peak, s):
    rng = np.random.default_rng(0)
    signal, background = peak.rvs(2000, rng), rng.exponential(size=1000)
    found = [expected(search(signal, background[:n], s, 1000)) for n in (40, 200, 1000)]
    assert found[0] - 1e-3 <= found[1] < found[2] < exact(s, peak, 1000)


@pytest.mark.slow
def test_heavy_weights_raise_no_false_alarms():
    found = []
    for rng in map(np.random.default_rng, range(80)):
        signal, background = rng.normal(3, 0.5, 1000), rng.exponential(size=8000)
        analysis = search(signal, background, 50, 5000, rng.lognormal(0, 1.5, 8000))
        events = rng.exponential(size=(rng.poisson(5000), 1))
        found.append(analysis.likelihood(events).significance(n_toys=0))
    # Without signal, Z is the positive part of a standard normal, whose mean square is a half.
    assert np.mean(np.square(found)) < 0.7


def test_a_scan_steps_by_the_local_width_of_the_peak():
    rng = np.random.default_rng(0)
    mass = rng.uniform(100, 3000, 20_000)
    signal, background = rng.normal(mass, 0.02 * mass), 50 + rng.exponential(500, 5000)
    analysis = search(signal, background, 30, 1000, y={"mass": mass})
    channels = analysis.likelihood(background[:10, None])._fitted.channels
    steps = np.diff(np.log([point["mass"] for point in scan_points(channels)])) / 0.02
    assert 0.3 < np.median(steps) < steps.max() < 1


@pytest.mark.slow
def test_a_signal_on_a_periodic_seam_is_like_any_other():
    def seen(angles):
        return np.c_[np.cos(angles), np.sin(angles)]

    rng, turn = np.random.default_rng(0), 2 * np.pi
    angles, others = rng.uniform(0, turn, (2, 10_000))
    estimator = AlphaPDERegressor(bounds=(0, turn), parameter_scale="periodic")
    analysis = EnsembleAnalysis(estimator, yields={"signal": 40, "b": 400}, random_state=0)
    analysis.fit(seen(rng.normal(angles, 0.3)), {"phi": angles}, X_background={"b": seen(others)})
    s, b = 40 * np.diff(stats.norm(0, 0.3).cdf(np.linspace(-np.pi, np.pi, 401))), 1.0
    z = np.sqrt(2 * ((s + b) * np.log1p(s / b) - s).sum())
    events = seen(np.r_[0.3 * normal_scores(40), np.arange(0.5, 400) * turn / 400])
    likelihood, at = analysis.likelihood(events), {"phi": 0.0}
    assert analysis.expected(at).significance(at) == pytest.approx(z, rel=0.1)
    assert likelihood.significance(at) == pytest.approx(z, rel=0.1)
    assert likelihood.upper_limit(at=at).observed == pytest.approx(1.48, abs=0.15)


@pytest.mark.filterwarnings("ignore:X has 1 extreme value")
def test_an_observable_over_many_decades_is_as_good_as_its_logarithm():
    rng = np.random.default_rng(0)
    widths = rng.uniform(0.3, 8, 20_000)
    analysis = EnsembleAnalysis(random_state=0).fit(rng.lognormal(0, widths)[:, None], widths)
    result = analysis.measure(np.exp(6 * normal_scores(3000))[:, None])
    assert result.estimate == pytest.approx(6, abs=0.2)
    assert result.std < 1.6 * 6 / np.sqrt(2 * 3000)


@pytest.fixture(scope="module")
def up_to_ten():
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 10, 20_000)
    return EnsembleAnalysis(random_state=0).fit(rng.normal(values)[:, None], values)


@pytest.mark.parametrize(("truth", "wider"), [(10.5, r"\S+ to 1[01]\.\d"), (-1.0, r"-[12]\.\d")])
def test_a_truth_beyond_the_simulation_is_refused(up_to_ten, truth, wider):
    with pytest.raises(ValueError, match=f"about .* beyond .* Simulate at least {wider}"):
        up_to_ten.measure(truth + normal_scores(100)[:, None])


def test_a_truth_at_the_end_of_the_simulation_is_measured(up_to_ten):
    result = up_to_ten.measure(10 + normal_scores(100)[:, None])
    assert abs(result.estimate - 10) < 2 * result.std


def test_a_study_counts_refused_experiments_and_goes_on(up_to_ten):
    truths = np.repeat([5.0, 10.3, 11.0], 2000)
    X = (truths + np.tile(normal_scores(2000), 3))[:, None]
    study = pseudo_experiments(up_to_ten, X, truths, n_events=100, n_experiments=12, random_state=0)
    refused = np.isnan(study.estimates).sum(1)
    assert 0 == refused[0] < refused[1] < refused[2] == 12
    assert study.bias[:2] == pytest.approx(np.nanmean(study.estimates[:2], 1) - [5, 10.3])
    assert np.isnan(study.coverage[2])
    assert f"0, {refused[1]}, 12" in repr(study)


@pytest.mark.slow
def test_a_source_that_moves_a_small_background_keeps_the_error_of_mu():
    pulls = []
    for rng in map(np.random.default_rng, range(16)):
        x, b = rng.exponential(size=6000), stats.lognorm(0.2, scale=10_000)
        sides = [Variation(X_background={"b": factor * x[:, None]}) for factor in (0.9, 1.1)]
        analysis = search(rng.normal(2, 0.5, 3000), x, 600, b, systematics={"scale": sides})
        events = np.r_[rng.exponential(size=10_000), rng.normal(2, 0.5, 600)]
        pulls.append(analysis.likelihood(events[:, None]).profile("mu", [1.0]).item())
    assert np.mean(pulls) < stats.chi2(16).isf(0.02) / 16
