import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    EnsembleAnalysis,
    datasets,
    pseudo_experiments,
)

from ... import oracles
from ...oracles import integral, toy


def observe(truth, n, seed=1, noise=1.0):
    truth = np.atleast_1d(truth)
    rng = np.random.default_rng(seed)
    return np.hstack([truth + noise * rng.normal(size=(n, len(truth))), rng.normal(size=(n, 1))])


def background(n, seed=2):
    return np.random.default_rng(seed).normal([3, 1], [3, 1], (n, 2))


@pytest.fixture(scope="module")
def analysis():
    return EnsembleAnalysis(random_state=0).fit(*toy(3000))


@pytest.mark.parametrize("prior", [None, stats.norm(5, 1)], ids=["training", "normal"])
@pytest.mark.parametrize("fraction", [0.0, 0.3, stats.beta(3, 7)], ids=["none", "fixed", "beta"])
def test_uncalibrated_posterior_is_appendix_c(prior, fraction):
    (X, y), X_b = toy(), background(200)
    events = np.vstack([observe(6, 20), background(8, seed=3)])
    analysis = EnsembleAnalysis(
        AlphaPDERegressor(0.4, prior=prior), background_fraction=fraction, calibrate=False
    )
    result = analysis.fit(X, y, X_background=None if fraction == 0 else X_b).measure(events)

    grid, b, log_weights = np.linspace(2, 9, 351), np.array([fraction]), 0.0
    if not isinstance(fraction, float):
        b = (np.arange(400) + 0.5) / 400
        log_weights = fraction.logpdf(b)
    signal = np.exp(oracles.log_likelihood(X, y, events, grid, 0.4))[..., None]
    noise = np.exp(oracles.log_kernel_density(X_b, events, 200 ** (-1 / 6)))[:, None, None]
    log_prior = prior.logpdf(grid) if prior else oracles.log_kernel_density(y, grid, 0.4)
    joint = np.log((1 - b) * signal + b * noise).sum(0) + log_weights + log_prior[:, None]
    expected = np.exp(logsumexp(joint, axis=1) - joint.max())
    expected /= integral(expected, grid)
    assert_allclose(result.posterior.pdf_grid(grid)[0], expected, atol=1e-3 * expected.max())
    assert result.estimate == pytest.approx(grid[expected.argmax()], abs=0.02)
    if isinstance(fraction, float):
        assert result.background_posterior is None
    else:
        expected = np.exp(logsumexp(joint, axis=0) - joint.max())
        expected /= expected.mean()
        assert_allclose(
            result.background_posterior.pdf_grid(b)[0], expected, atol=1e-3 * expected.max()
        )


def test_uncalibrated_posterior_of_two_parameters_is_appendix_c():
    X, y = toy(300, k=2)
    events = observe([4, 6], 10)
    estimator = AlphaPDERegressor(0.5, prior=stats.uniform(0, 10))
    result = EnsembleAnalysis(estimator, calibrate=False).fit(X, y).measure(events)
    grid = np.stack(
        np.meshgrid(np.arange(1.5, 6.5, 0.125), np.arange(3.5, 8.5, 0.125)), -1
    ).reshape(-1, 2)
    expected = np.exp(oracles.log_likelihood(X, y, events, grid, 0.5).sum(0))
    expected /= expected.sum() * 0.125**2
    assert_allclose(result.posterior.pdf_grid(grid)[0], expected, atol=3e-3 * expected.max())


def covers(errors, stds):
    return 0.60 <= np.mean(np.abs(errors) < stds) <= 0.78


@pytest.mark.slow
def test_intervals_cover_on_top_events_and_the_check_rejects_half_their_width():
    X, mass = datasets.load_top_flat(return_X_y=True)
    analysis = EnsembleAnalysis(random_state=0).fit(X[:30_000], mass[:30_000])
    study = pseudo_experiments(
        analysis,
        *datasets.load_top_fixed(return_X_y=True),
        n_events=200,
        n_experiments=120,
        random_state=0,
    )
    errors = study.estimates - study.truth[:, None]
    assert covers(errors, study.stds)
    assert not covers(errors, study.stds / 2)
    assert not covers(errors, study.stds * 2)
    assert study.coverage.mean() == pytest.approx(np.mean(np.abs(errors) < study.stds), abs=0.03)
    assert_allclose(study.rmse, np.sqrt((errors**2).mean(1)))
    assert study.slope == pytest.approx(np.polyfit(study.truth, study.estimates.mean(1), 1)[0])
    assert "68% coverage" in repr(study)


@pytest.mark.slow
def test_mass_and_jet_energy_scale_are_unbiased_within_their_errors():
    X, y = datasets.load_top_jes(return_X_y=True)
    analysis = EnsembleAnalysis(random_state=0).fit(X[:25_000], y[:25_000])
    X, mass = datasets.load_top_fixed(return_X_y=True)
    results = {m: analysis.measure(X[mass == m]) for m in np.unique(mass)}
    pulls = np.array([(r.estimate - [m, 1]) / r.std for m, r in results.items()])
    assert ((pulls**2).sum(0) < stats.chi2(3).ppf(0.95)).all()


@pytest.mark.parametrize(
    ("k", "noise"), [(1, 1e-4), (1, 1.0), (1, 6.0), (2, 0.05), (2, 3.0), (3, 1.0)]
)
@pytest.mark.slow
def test_width_is_that_of_the_true_likelihood_however_narrow(k, noise):
    truth = np.array([4.0, 6.0, 5.0])[:k]
    analysis = EnsembleAnalysis(AlphaPDERegressor(summary=LinearRegression()), random_state=0)
    events = observe(truth, 100, noise=noise)
    result = analysis.fit(*toy(20_000, k, noise=noise)).measure(events)
    assert_allclose(result.std, noise / 10, rtol=0.13)
    assert_allclose(result.estimate, events[:, :k].mean(0), atol=0.7 * noise / 10)
    assert_allclose(np.diff(result.interval(0.6827)).ravel() / 2, result.std, rtol=0.03)
    assert result.problems == ()


@pytest.mark.parametrize("noise", [0.1, 3.0])
@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_background_is_subtracted_and_its_fraction_found(noise):
    linear = AlphaPDERegressor(summary=LinearRegression())
    analysis = EnsembleAnalysis(linear, background_fraction=stats.uniform(), random_state=0)
    analysis.fit(*toy(4000, noise=noise), X_background=background(2000))
    result = analysis.measure(np.vstack([observe(7, 700, noise=noise), background(300, seed=3)]))
    assert abs(result.estimate - 7) < 3 * result.std < 0.3 * noise
    fraction = result.background_posterior
    assert abs(fraction.mean()[0] - 0.3) < 3 * fraction.std()[0] < 0.15
    assert "background fraction = 0." in repr(result)


@pytest.mark.slow
def test_width_falls_as_root_n_until_the_training_sample_dominates(analysis):
    few, more, many = (analysis.measure(observe(5, n)) for n in (10, 40, 10_000))
    assert few.std / more.std == pytest.approx(2, rel=0.1)
    assert 0.01 < many.std < more.std / 2
    assert abs(many.estimate - 5) < 3 * many.std
    assert ["training sample" in problem for problem in many.problems] == [True]


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.slow
def test_a_strong_prior_counts_once(calibrate):
    events = observe(5, 100)
    flat, strong = (
        EnsembleAnalysis(AlphaPDERegressor(prior=prior), calibrate=calibrate, random_state=0)
        .fit(*toy(3000))
        .measure(events)
        for prior in (stats.uniform(0, 10), stats.norm(5.2, 0.05))
    )
    precision = flat.std**-2 + 0.05**-2
    assert strong.std == pytest.approx(precision**-0.5, rel=0.03)
    assert strong.estimate == pytest.approx(
        (flat.estimate / flat.std**2 + 5.2 / 0.05**2) / precision, abs=0.01
    )


def test_one_wild_event_is_named_and_harmless(analysis):
    events = observe(5, 300)
    clean, wild = analysis.measure(events), analysis.measure(np.vstack([events, [1e4, 0]]))
    assert abs(wild.estimate - clean.estimate) < clean.std
    assert_array_equal(wild.outliers, [300])
    assert "row 300" in repr(wild)


def test_a_peak_at_the_edge_is_named(analysis):
    assert "edge of the simulated range" in analysis.measure(observe(10.1, 50)).problems[0]


@pytest.mark.parametrize("noise", [0.2, 4.0])
@pytest.mark.parametrize("kind", ["discrete", "weighted"])
@pytest.mark.slow
def test_discrete_and_weighted_training(kind, noise):
    rng = np.random.default_rng(0)
    y = rng.integers(6, size=20_000) * 2.0 if kind == "discrete" else rng.uniform(0, 10, 20_000)
    residuals, weights = rng.normal(size=len(y)), None
    if kind == "weighted":  # simulated too high and too wide, and weighted back
        residuals = 0.5 + 1.3 * residuals
        weights = stats.norm.pdf(residuals) / stats.norm.pdf(residuals, 0.5, 1.3)
    analysis = EnsembleAnalysis(random_state=0).fit((y + noise * residuals)[:, None], y, weights)
    events = observe(5, 200, noise=noise)[:, :1]
    result = analysis.measure(events)
    assert result.std == pytest.approx(noise / np.sqrt(200), rel=0.1)
    assert result.estimate == pytest.approx(events.mean(), abs=0.6 * result.std)


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.parametrize(
    "estimator",
    [
        AlphaPDERegressor(covariance="local", bounds=(0, 10)),
        AlphaPDERegressorCV(),
        make_pipeline(StandardScaler(), AlphaPDERegressor()),
    ],
    ids=["local", "search", "pipeline"],
)
@pytest.mark.usefixtures("short_training")
@pytest.mark.filterwarnings("ignore:A calibrated analysis fits densities of its own")
@pytest.mark.slow
def test_any_estimator_serves(estimator, calibrate):
    X, y = toy()
    analysis = EnsembleAnalysis(
        estimator, background_fraction=0.1, calibrate=calibrate, random_state=0
    )
    analysis.fit(X, y, 1 + np.arange(400) % 2, X_background=background(100))
    assert analysis.measure(observe(6, 30)).estimate == pytest.approx(6, abs=0.8)


def test_calibration_says_which_options_it_does_not_read():
    with pytest.warns(UserWarning, match="bandwidth or covariance"):
        EnsembleAnalysis(AlphaPDERegressor(bandwidth=0.3), random_state=0).fit(*toy())


@pytest.mark.slow
def test_a_study_knows_how_much_its_pools_move_the_coverage(analysis):
    X, y = observe(5, 20 * 40), 5 + 1e-9 * np.arange(20).repeat(40)
    study = pseudo_experiments(analysis, X, y, n_events=20, n_experiments=30, random_state=0)
    binomial = np.sqrt(0.68 * 0.32 / 30)
    assert study.coverage.std() > 1.5 * binomial
    assert np.mean(study.coverage_error**2) ** 0.5 == pytest.approx(study.coverage.std(), rel=0.35)


@pytest.mark.slow
def test_pseudo_experiments_do_not_depend_on_n_jobs(analysis, capsys):
    X, y = np.vstack([observe(4, 500), observe(6, 500)]), np.repeat([4, 6], 500)
    one, two = (
        pseudo_experiments(
            analysis, X, y, n_events=20, n_experiments=30, n_jobs=n, verbose=n - 1, random_state=0
        )
        for n in (1, 2)
    )
    assert_array_equal(one.estimates, two.estimates)
    assert len(np.unique(one.estimates)) == 60
    assert "left" in capsys.readouterr().err


def test_a_study_keeps_its_slope_and_its_labels_under_a_large_offset():
    rng, day = np.random.default_rng(0), 2_459_000
    y, truth = rng.uniform(0, 1, 1000), np.repeat([0.3, 0.45, 0.7], 300)
    analysis = EnsembleAnalysis(random_state=0).fit(rng.normal(y, 0.1)[:, None], day + y / 100)
    pools = rng.normal(truth, 0.1)[:, None], day + truth / 100
    study = pseudo_experiments(analysis, *pools, n_events=20, n_experiments=3, random_state=0)
    line = stats.linregress(study.truth - day, study.estimates.mean(1) - day)
    assert study.slope == pytest.approx(line.slope, abs=1e-4)
    assert "2459000.003 " in repr(study)
