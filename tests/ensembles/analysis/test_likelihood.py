"""Many parameters, weak signals, weights and expected results, against closed forms."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import softmax

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDEWarning,
    EnsembleAnalysis,
    Variation,
    pseudo_experiments,
)

from ...make_stored_models import FOLDER
from ...oracles import normal_scores

FREE = stats.uniform()


def line(size, noise, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 10, size)
    return rng.normal(y, noise)[:, None], y


def fitted(*data, fraction=0.0, estimator=None, **options):
    analysis = EnsembleAnalysis(estimator, background_fraction=fraction, random_state=0)
    return analysis.fit(*data, **options)


def even(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


@pytest.fixture(scope="module")
def shifted():
    x, y = line(20_000, 1.0)
    return fitted(x, y, systematics={"offset": Variation(X=x + 0.1)})


@pytest.mark.slow
def test_six_parameters_under_priors_have_the_exact_covariance():
    rng = np.random.default_rng(0)
    mixing, y = np.eye(6) + np.eye(6, k=1) / 2, rng.uniform(-3, 3, (20_000, 6))
    analysis = fitted(
        rng.normal(y @ mixing.T), y, estimator=AlphaPDERegressor(prior=stats.norm(0, 0.2))
    )
    X = rng.normal(0.1, 1, (50, 6))
    covariance = np.linalg.inv(50 * mixing.T @ mixing + 25 * np.eye(6))
    likelihood = analysis.likelihood(X)
    result, errors = likelihood.measure(), np.sqrt(np.diag(covariance))
    assert_allclose(result.estimate, covariance @ mixing.T @ X.sum(0), atol=0.4 * errors.min())
    for found in (likelihood.covariance, result.posterior.cov()[0]):
        assert_allclose(found, covariance, atol=0.12 * errors.max() ** 2)
    assert result.problems == ()


@pytest.mark.slow
def test_one_event_keeps_all_four_peaks_of_three_parameters():
    rng = np.random.default_rng(0)
    y = rng.uniform(-2, 2, (6000, 3))
    analysis = fitted(rng.normal(np.c_[y[:, :2] ** 2, y[:, 2]], 0.2), y)
    result = analysis.measure([[1.5, 2.0, 0.5]])
    draws = result.posterior.sample(4000, random_state=0)[:, 0]
    assert_allclose(np.bincount((draws[:, :2] > 0) @ [1, 2]) / 4000, 0.25, atol=0.04)
    assert_allclose(np.abs(draws).mean(0), [1.5**0.5, 2**0.5, 0.5], atol=0.04)
    assert_allclose(np.abs(draws).std(0), [0.1 / 1.5**0.5, 0.1 / 2**0.5, 0.2], rtol=0.2)
    assert "several peaks" in result.problems[0]


@pytest.mark.slow
def test_expected_errors_are_those_of_the_closed_form(shifted):
    likelihood = shifted.expected({"alpha": 4.0}, n_events=400)
    assert_allclose(likelihood.start, [4, 0], atol=0.01)
    assert_allclose(likelihood.covariance, [[1 / 400 + 0.01, -0.1], [-0.1, 1]], rtol=0.06)
    result = likelihood.measure()
    assert result.uncertainties["statistical"] == pytest.approx(0.05, rel=0.06)
    assert (result.p_value, result.problems) == (None, ())
    # The data cannot tell the source from the parameter, so its prior pulls it back to zero.
    assert_allclose(shifted.expected({"alpha": 4, "offset": 2}, 400).start, [4.2, 0], atol=0.02)
    twice = (likelihood + likelihood).measure()
    assert twice.uncertainties["statistical"] == pytest.approx(0.05 / np.sqrt(2), rel=0.06)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({}, "value for each"), ({"alpha": 4, "x": 1}, "no names but"), ({"alpha": 11}, "limited to")],
)
def test_expected_refuses_what_it_cannot_place(shifted, parameters, message):
    with pytest.raises(ValueError, match=message):
        shifted.expected(parameters, 100)


def test_observed_weights_give_the_weighted_mean_and_its_error(shifted):
    rng = np.random.default_rng(1)
    x = rng.normal(5.4, 1.3, 1000)
    weights = stats.norm.pdf(x, 5) / stats.norm.pdf(x, 5.4, 1.3)
    mean = np.average(x, weights=weights)
    result, scaled = (shifted.measure(x[:, None], factor * weights) for factor in (1, 1e3))
    assert result.estimate == pytest.approx(mean, abs=0.025)
    error = np.linalg.norm(weights * (x - mean)) / weights.sum()
    assert result.uncertainties["statistical"] == pytest.approx(error, rel=0.1)
    assert result.p_value > 0.01
    assert scaled.std == pytest.approx(result.std)


def test_a_subtracted_sideband_leaves_the_signal(shifted):
    rng = np.random.default_rng(2)
    x = np.r_[rng.normal(5, 1, 600), rng.normal(7, 1.5, 600)]
    weights = np.repeat([1.0, 1, -1], [600, 300, 300])
    result, mean = shifted.measure(x[:, None], weights), np.average(x, weights=weights)
    assert result.estimate == pytest.approx(mean, abs=0.04)
    error = np.linalg.norm(x - mean) / 600
    assert result.uncertainties["statistical"] == pytest.approx(error, rel=0.12)


def test_the_papers_likelihood_refuses_weights_and_expected_results():
    literal = EnsembleAnalysis(AlphaPDERegressor(), calibrate=False).fit(*line(200, 1.0))
    with pytest.raises(ValueError, match="calibrate=True"):
        literal.measure([[4.0], [5.0]], [1, 2])
    with pytest.raises(ValueError, match="calibrate=True"):
        literal.expected({"alpha": 5}, 10)


def peak(**options):
    rng = np.random.default_rng(0)
    y = rng.uniform(115, 135, 10_000)
    X, background = rng.normal(y, 2)[:, None], rng.uniform(100, 150, (20_000, 1))
    sources = {name: Variation(X=X + shift) for name, shift in options.items()}
    return fitted(X, y, None, background, fraction=FREE, systematics=sources)


@pytest.fixture(scope="module")
def bump():
    return peak()


@pytest.mark.slow
def test_without_signal_the_likelihood_is_flat_and_that_is_named(bump):
    likelihood = bump.likelihood(even(100, 150, 2000)[:, None])
    # What is left is the noise of the training distribution, which is the prior.
    assert np.ptp([likelihood(mass, 1.0) for mass in range(116, 135)]) < 0.15
    result = likelihood.measure()
    assert result.std == pytest.approx(20 / np.sqrt(12), rel=0.1)
    assert "no signal" in result.problems[0]


@pytest.mark.parametrize("count", [0, 10, 100])
@pytest.mark.slow
def test_a_weak_signal_has_the_exact_posterior(bump, count):
    rng, masses, rows = np.random.default_rng(count), even(115, 135, 200), []
    for _ in range(18):  # the ratio of widths scatters by 0.1 from one ensemble to the next
        x = np.r_[rng.normal(124, 2, count), rng.uniform(100, 150, 1000 - count)]
        ratios = 50 * stats.norm.pdf(x, masses[:, None], 2) - 1
        exact = softmax([np.log1p(share * ratios).sum(1) for share in even(0, 0.2, 100)]).sum(0)
        std, result = np.cov(masses, aweights=exact, ddof=0) ** 0.5, bump.measure(x[:, None])
        rows.append([result.std / std, abs(result.posterior.mean()[0] - exact @ masses) / std])
    width, offset = np.mean(rows, axis=0)
    assert width == pytest.approx(1, abs=0.15)
    assert offset < 0.4


@pytest.mark.slow
def test_a_negligible_source_changes_nothing(bump):
    rng = np.random.default_rng(3)
    x = np.r_[rng.normal(124, 2, 20), rng.uniform(100, 150, 80)][:, None]
    plain, varied = bump.measure(x), peak(tiny=1e-4).measure(x)
    assert_allclose([varied.estimate, varied.std], [plain.estimate, plain.std], atol=0.01)


@pytest.mark.parametrize("top", [0.9, 1.0])
@pytest.mark.slow
def test_wide_priors_of_two_backgrounds_bias_nothing(top):
    rng = np.random.default_rng(0)
    samples = {"flat": rng.uniform(0, 10, (10_000, 1)), "peak": rng.normal(7, 0.5, (10_000, 1))}
    priors = dict.fromkeys(samples, stats.uniform(0, top))
    analysis = fitted(*line(10_000, 0.8), None, samples, fraction=priors)
    x = np.r_[5 + 0.8 * normal_scores(700), even(0, 10, 200), 7 + normal_scores(100) / 2]
    result = analysis.measure(x[:, None])
    assert result.estimate == pytest.approx(5, abs=0.04)
    assert result.std == pytest.approx(0.04, rel=0.2)
    assert_allclose([value for value, _ in result.nuisances.values()], [0.2, 0.1], atol=0.015)


@pytest.mark.slow
def test_a_fraction_at_its_bound_has_the_error_of_its_posterior():
    (x, y), background = line(10_000, 0.5), np.random.default_rng(1).uniform(0, 10, (5000, 1))
    analysis = fitted(
        x, y, None, background, fraction=FREE, systematics={"s": Variation(X=x + 0.01)}
    )
    observed, b = 5 + 0.5 * normal_scores(1000), even(0, 0.02, 2000)
    ratios = 0.1 / stats.norm.pdf(observed, 5, 0.5) - 1
    exact = np.cov(b, aweights=softmax(np.log1p(b[:, None] * ratios).sum(1)), ddof=0) ** 0.5
    found = analysis.measure(observed[:, None]).nuisances["background"][1]
    assert found == pytest.approx(exact, rel=0.25)


@pytest.mark.slow
def test_channels_on_the_same_events_in_other_orders_share_their_noise():
    (x, y), rng = line(3000, 1.0), np.random.default_rng(1)
    observed = rng.normal(5, 1, (3, 600, 1))
    analyses = [fitted(x[order], y[order]) for order in (rng.permutation(3000) for _ in observed)]
    together = sum(each.likelihood(X) for each, X in zip(analyses, observed, strict=True))
    pooled = analyses[0].measure(np.vstack(observed))
    assert together.measure().std == pytest.approx(pooled.std, rel=0.05)


def test_the_order_of_channels_does_not_matter():
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 10, 3000), stats.truncexpon(2, 0, 5).rvs(3000, rng)
    a, b = (
        fitted(rng.normal(y, 5)[:, None], y).likelihood(rng.normal(5, 5, (5, 1))) for y in values
    )
    assert (a + b).measure().estimate == pytest.approx((b + a).measure().estimate, abs=1e-6)


def test_parameters_that_were_drawn_together_keep_that_prior():
    rng = np.random.default_rng(0)
    y = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 6000)
    result = fitted(rng.normal(y[:, :1], 1), y).measure(1 + normal_scores(100)[:, None])
    assert result.posterior.mean()[0, 1] == pytest.approx(0.8, abs=0.1)
    assert result.std[1] == pytest.approx(0.6, rel=0.15)


def test_minimisers_succeed_from_the_start():
    likelihood = fitted(*line(2000, 1.0)).likelihood(5 + normal_scores(100)[:, None])
    assert optimize.minimize(likelihood, likelihood.start).success
    minuit = pytest.importorskip("iminuit").Minuit(likelihood, likelihood.start).migrad()
    assert minuit.errors[0] == pytest.approx(likelihood.covariance[0, 0] ** 0.5, rel=0.03)


def test_a_study_names_a_source_that_opens_gaps(shifted):
    x = np.random.default_rng(0).normal(5, 1, (200, 1))
    gaps = {"offset": Variation(X=np.where(x > 4, x + 0.1, np.nan))}
    with pytest.raises(AlphaPDEWarning, match="which values are missing"):
        pseudo_experiments(shifted, x, [5] * 200, n_events=10, systematics=gaps)


def test_a_stored_analysis_combines_with_a_new_one_and_gives_expected_results():
    stored = joblib.load(FOLDER / "format2.joblib")
    old, X = stored["models"]["cells"][0], stored["X"]
    one = old.likelihood(X)
    other = fitted(*line(3000, 1.0)).likelihood(5.3 + normal_scores(30)[:, None])
    values, errors = np.transpose([(r.estimate, r.std) for r in (one.measure(), other.measure())])
    both = pickle.loads(pickle.dumps(one + other)).measure()
    assert both.std == pytest.approx((errors**-2).sum() ** -0.5, rel=0.1)
    assert both.estimate == pytest.approx(np.average(values, weights=errors**-2), abs=0.05)
    assert old.expected({"alpha": 5}, len(X)).measure().std == pytest.approx(errors[0], rel=0.35)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_source_in_a_range_narrower_than_the_noise(seed):
    rng = np.random.default_rng(seed)
    y = rng.uniform(-0.6, 0.6, 4000)
    x = rng.normal(y)[:, None]
    result = fitted(x, y, systematics={"s": Variation(X=x + 0.1)}).measure(
        normal_scores(1000)[:, None]
    )
    assert result.uncertainties["s"] == pytest.approx(0.1, rel=0.2)
    assert result.uncertainties["statistical"] == pytest.approx(1000**-0.5, rel=0.2)


@pytest.mark.slow
def test_the_goodness_of_fit_is_fair_with_a_displaced_background():
    rng = np.random.default_rng(0)
    y = rng.uniform(-3, 3, 10_000)
    analysis = fitted(rng.normal(y)[:, None], y, None, rng.normal(3, 1, (10_000, 1)), fraction=0.3)
    means = (3 * (rng.random((2000, 1)) < 0.3) for _ in range(8))
    assert min(analysis.measure(rng.normal(mean)).p_value for mean in means) > 0.002


def test_independent_simulations_in_single_precision_do_not_share_their_noise():
    rng, channels = np.random.default_rng(0), []
    for _ in range(2):
        y = rng.uniform(171, 173, 4000)
        analysis = fitted(rng.normal(y, 0.5).astype(np.float32)[:, None], y)
        channels.append(analysis.expected({"alpha": 172}, 4000))
    alone, both = (
        each.measure().uncertainties["simulation"] for each in (channels[0], sum(channels))
    )
    assert both == pytest.approx(alone / np.sqrt(2), rel=0.15)
