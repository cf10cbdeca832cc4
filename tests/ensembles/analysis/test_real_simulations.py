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


def quantiles(law, n):
    """Return events that do not fluctuate."""
    return law.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.slow
def test_heavy_weights_raise_no_false_alarms():
    # Only the simulation fluctuates here. The data would add a variance of about their share.
    squares, events = [], quantiles(stats.expon, 5000)[:, None]
    for rng in map(np.random.default_rng, range(40)):
        signal, background = rng.normal(3, 0.5, 1000), rng.exponential(size=8000)
        analysis = search(signal, background, 50, 5000, rng.lognormal(0, 1.5, 8000))
        squares.append(analysis.likelihood(events).significance(n_toys=0) ** 2)
    # Z is the positive part of a normal, whose mean square is half its variance. That is the
    # simulation's share of the whole variance.
    noise = 5000 / 8000 * np.exp(1.5**2)
    assert np.mean(squares) < noise / (1 + noise) / 2


@pytest.mark.parametrize("kind", ["pair", "mirrored", "another sample"])
def test_a_background_whose_peak_moves_fakes_no_signal(kind):
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 10_000, 1))
    down, up = (Variation(X_background={"b": x + shift}) for shift in (-0.5, 0.5))
    kinds = {"pair": (down, up), "mirrored": up}
    source = kinds.get(kind, Variation(X_background={"b": other + 0.5}))
    analysis = search(rng.normal(2, 1, 2000), x[:, 0], 50, 1000, systematics={"shift": source})
    for t in (-2, 0.5, 2):
        events = 0.5 * t + normal_scores(1000)[:, None]
        assert analysis.likelihood(events).significance(n_toys=0) < 1


@pytest.mark.parametrize("kind", ["the same events", "other samples", "other samples, in order"])
@pytest.mark.parametrize("share", [0.1, 0.4])
def test_a_peak_that_moves_over_a_continuum_fakes_no_signal(kind, share):
    rng, peak, continuum = np.random.default_rng(0), stats.norm(3, 0.25), stats.expon(0, 3)
    in_peak = np.arange(40_000) < 40_000 * share
    samples = np.where(in_peak, peak.rvs((3, 40_000), rng), continuum.rvs((3, 40_000), rng))
    varied = samples[[0, 0] if kind == "the same events" else [1, 2]] + [[-0.2], [0.2]] * in_peak
    if kind == "other samples":
        varied = rng.permuted(varied, axis=1)
    sources = {"shift": [Variation(X_background={"b": x[:, None]}) for x in varied]}
    analysis = search(rng.normal(3.6, 0.25, 3000), samples[0], 200, 5000, systematics=sources)
    rest = quantiles(continuum, round(5000 * (1 - share)))
    for t in (-2.5, -1.5, 1.5, 2.5):
        events = np.r_[rest, quantiles(peak, round(5000 * share)) + 0.2 * t]
        assert analysis.likelihood(events[:, None]).significance(n_toys=0) < 1.5


@pytest.mark.parametrize("paired", [True, False])
def test_a_mirrored_source_moves_a_peak_the_other_way(paired):
    rng = np.random.default_rng(0)
    x, other = rng.normal(4, 0.25, (2, 4000))
    source = Variation(X=(x if paired else other)[:, None] + 0.5)
    analysis = search(x, rng.exponential(2, 10_000), 100, 1000, systematics={"scale": source})
    for t in (-1, 0.5):
        events = np.r_[quantiles(stats.expon(0, 2), 1000), 4 + 0.5 * t + 0.25 * normal_scores(100)]
        assert analysis.likelihood(events[:, None]).start == pytest.approx([1, t], abs=0.1)


def test_the_mirror_of_a_smearing_is_a_sharper_peak():
    rng = np.random.default_rng(0)
    x = rng.normal(4, 0.4, 10_000)
    source = Variation(X=rng.normal(x, 0.3)[:, None])  # to a width of 0.5
    analysis = search(x, rng.exponential(2, 20_000), 3000, 1000, systematics={"blur": source})
    events = np.r_[quantiles(stats.expon(0, 2), 1000), 4 + 0.3 * normal_scores(3000)]
    assert analysis.likelihood(events[:, None]).start == pytest.approx([1, -1], abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulated background, moved by")
def test_a_second_sample_as_a_source_leaves_mu_unbiased():
    # The model of cabinetry's example, in which the other generator is the true one.
    def selected(x):
        return x[(x > 200) & (x < 600)]

    laws = stats.ncx2(5, 10, 350, 12), stats.ncx2(5, 10, 0, 25), stats.ncx2(5, 12, 0, 30)
    events, found = selected(np.r_[quantiles(laws[0], 62), quantiles(laws[2], 500)]), []
    for rng in map(np.random.default_rng, range(16)):
        signal, background, other = (selected(law.rvs(2500, rng)) for law in laws)
        sources = {
            "luminosity": Variation(sample_weight=1.05, background_weight={"b": 1.05}),
            "generator": Variation(X_background={"b": other[:, None]}),
            "weights": [Variation(background_weight={"b": w}) for w in (0.7, background / 292)],
        }
        s, b = len(signal) * 62 / 2500, len(background) / 5
        analysis = search(signal, background, s, b, systematics=sources)
        found.append(analysis.likelihood(events[:, None]).start[0])
    assert np.mean(found) == pytest.approx(1, abs=0.4)


def test_a_source_that_the_data_constrain_does_not_hide_the_statistical_error():
    rng, x = np.random.default_rng(0), quantiles(stats.expon, 20_000)
    sides = [Variation(background_weight={"b": np.exp(slope * x)}) for slope in (-0.1, -0.6)]
    analysis = search(rng.normal(2, 0.5, 3000), x, 200, 20_000, systematics={"slope": sides})
    events = np.r_[x, 2 + 0.5 * normal_scores(200)]
    likelihood = analysis.likelihood(events[:, None])
    without = likelihood.fix({"slope": 0}).measure().uncertainties["statistical"]
    assert likelihood.measure().uncertainties["statistical"] > 0.9 * without


def with_a_small_second_sample(rng, scale):
    x, weights = quantiles(stats.expon(0, scale), 200), np.full(200, 25.0)
    other = Variation(X_background={"b": x[:, None]}, background_weight={"b": weights})
    signal, background = rng.normal(1.5, 0.5, 2000), quantiles(stats.expon, 5000)
    return search(signal, background, 200, 1000, systematics={"generator": other})


def test_a_measurement_and_a_test_have_the_same_noise_of_a_second_sample():
    analysis = with_a_small_second_sample(np.random.default_rng(0), scale=1.1)
    events = np.r_[quantiles(stats.expon(0, 1.1), 1000), 1.5 + 0.5 * normal_scores(200)]
    likelihood = analysis.likelihood(events[:, None])
    q0 = likelihood.profile("mu", [0.0]).item()
    assert likelihood.significance(n_toys=0) == pytest.approx(np.sqrt(q0), abs=0.02)


@pytest.mark.slow
def test_the_noise_of_a_second_sample_does_not_absorb_the_scatter_of_the_data():
    rng = np.random.default_rng(0)
    analysis, found = with_a_small_second_sample(rng, scale=1.0), []
    for _ in range(60):
        events = np.r_[rng.exponential(size=1000), rng.normal(1.5, 0.5, 200)]
        found.append(analysis.likelihood(events[:, None]).fix({"generator": 1}).start[0])
    assert np.mean(found) == pytest.approx(1, abs=3 * stats.sem(found))


def at_six_masses(observable):
    rng = np.random.default_rng(0)
    mass = np.repeat([100.0, 150, 200, 250, 300, 600], 1500)
    signal = observable(mass) * rng.normal(1, 0.02, len(mass))
    return search(signal, 50 + rng.exponential(200, 20_000), 20, 2000, y={"mass": mass})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulated values are too far apart")
def test_a_narrow_peak_between_simulated_masses_is_in_its_place():
    events = np.r_[quantiles(stats.expon(50, 200), 2000), 520 * (1 + 0.02 * normal_scores(20))]
    likelihood = at_six_masses(lambda mass: mass).likelihood(events[:, None])
    rng = np.random.default_rng(1)
    known = search(rng.normal(520, 10.4, 3000), 50 + rng.exponential(200, 20_000), 20, 2000)
    limit = likelihood.upper_limit(at={"mass": 520}, n_toys=0)
    exact = known.likelihood(events[:, None]).upper_limit(n_toys=0)
    assert limit.expected[2] == pytest.approx(exact.expected[2], rel=0.06)
    assert limit.observed == pytest.approx(exact.observed, rel=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulated values are too far apart")
def test_a_peak_whose_place_the_simulated_masses_leave_open_is_refused():
    analysis = at_six_masses(lambda mass: np.minimum(mass, 280))
    likelihood = analysis.likelihood(quantiles(stats.expon(50, 200), 2000)[:, None])
    with pytest.raises(ValueError, match=r"simulated at 300 and 600.*Simulate values in between"):
        likelihood.upper_limit(at={"mass": 430})
    assert likelihood.upper_limit(at={"mass": 300}, n_toys=0).observed > 0


@pytest.mark.slow
def test_a_narrow_peak_in_a_wide_scan_keeps_its_significance():
    rng = np.random.default_rng(0)
    mass = rng.uniform(100, 3000, 8000)
    widths = 0.02 * mass
    signal, background = rng.normal(mass, widths), 50 + rng.exponential(500, 8000)
    analysis = search(signal, background, 30, 1000, y={"mass": mass})
    events = np.r_[quantiles(stats.expon(50, 500), 1000), 111.5 * (1 + 0.02 * normal_scores(35))]
    likelihood = analysis.likelihood(events[:, None])
    local = likelihood.significance({"mass": 111.5}, n_toys=0)
    # Rice's formula, for a field whose correlation is exp(-(d / width)^2 / 4)
    upcrossings = 2900 * np.mean(1 / widths) / (2 * np.pi * np.sqrt(2)) * np.exp(-(local**2) / 2)
    assert likelihood.significance(n_toys=0) == pytest.approx(stats.norm.isf(upcrossings), abs=0.3)


def test_a_scan_steps_by_the_local_width_of_the_peak():
    rng = np.random.default_rng(0)
    mass = rng.uniform(100, 3000, 20_000)
    signal, background = rng.normal(mass, 0.02 * mass), 50 + rng.exponential(500, 5000)
    analysis = search(signal, background, 30, 1000, y={"mass": mass})
    channels = analysis.likelihood(background[:10, None])._fitted.channels
    steps = np.diff(np.log([point["mass"] for point in scan_points(channels)])) / 0.02
    assert 0.3 < np.median(steps) < steps.max() < 1


@pytest.mark.slow
def test_a_scan_that_would_step_over_peaks_is_refused():
    rng = np.random.default_rng(0)
    mass = rng.uniform(0, 10, 2000)
    analysis = search(rng.normal(mass, 0.002), rng.uniform(0, 10, 2000), 30, 1000, y={"mass": mass})
    with pytest.raises(ValueError, match=r"needs \d+ points not to step over"):
        analysis.likelihood(mass[:1000, None]).significance()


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


@pytest.mark.slow
@pytest.mark.parametrize("pull", [-1.5, 2])
def test_a_signal_is_found_where_a_source_has_moved_its_peak(pull):
    rng = np.random.default_rng(0)
    peak, flat = rng.normal(5, 0.1, (4000, 1)), rng.uniform(0, 10, (30_000, 1))
    sources = {"scale": (Variation(X=peak - 0.3), Variation(X=peak + 0.3))}
    analysis = EnsembleAnalysis(yields={"signal": 100, "b": 2000}, random_state=0)
    analysis.fit(peak, X_background={"b": flat}, systematics=sources)
    signal = stats.norm(5 + 0.3 * pull, 0.1)
    seen = np.r_[np.linspace(0, 10, 2000), signal.ppf((np.arange(100) + 0.5) / 100)]
    # The unbinned likelihood ratio, less what the pull costs. Cells can only lose against it.
    q0 = 2 * (np.log1p(100 * signal.pdf(seen) / 200).sum() - 100) - pull**2
    likelihood = analysis.likelihood(seen[:, None])
    assert 0.8 < likelihood.significance() / np.sqrt(q0) < 1
    assert 1.1 < likelihood.upper_limit().observed < 1.4


@pytest.mark.slow
def test_a_significance_allows_for_the_places_to_which_a_source_moves_the_signal():
    rng = np.random.default_rng(0)
    peak = rng.normal(5, 0.1, 4000)
    sources = {"scale": [Variation(X=peak[:, None] + shift) for shift in (-0.3, 0.3)]}
    analysis = search(peak, rng.uniform(0, 10, 30_000), 50, 2000, systematics=sources)
    events = np.r_[np.linspace(0, 10, 2000), 5 + 0.1 * normal_scores(22)]
    likelihood = analysis.likelihood(events[:, None])
    # The local significances at the source's values t are normals with this correlation.
    t = np.linspace(-3, 3, 61)
    correlations = np.exp(-((3 * (t - t[:, None])) ** 2) / 4)
    local = rng.multivariate_normal(0 * t, correlations, 50_000, method="eigh")
    q0 = (local.clip(0) ** 2 - t**2).max(1)
    chance = np.mean(q0 > likelihood.significance(n_toys=0) ** 2)
    assert likelihood.significance() == pytest.approx(stats.norm.isf(chance), abs=0.1)
