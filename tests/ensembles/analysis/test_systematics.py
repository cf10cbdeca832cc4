"""Nuisances, several backgrounds, negative weights and combinations, against exact fits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDEWarning,
    EnsembleAnalysis,
    Variation,
    pseudo_experiments,
)

from ...oracles import normal_scores

LINEAR = AlphaPDERegressor(summary=LinearRegression())


def analysis_of(**options):
    return EnsembleAnalysis(LINEAR, random_state=0, **options)


def simulate(mass, seed, scale=0.0, shift=0.0):
    means = np.c_[mass + 0.6 * shift, np.full(len(mass), 80)]
    return np.random.default_rng(seed).normal(means, [12, 8]) * (1 + 0.01 * scale)


def variations(X, mass):
    weights = [
        stats.norm.pdf(X[:, 0], mass + d, 12) / stats.norm.pdf(X[:, 0], mass, 12)
        for d in (-0.6, 0.6)
    ]
    return {
        "scale": (Variation(X=0.99 * X), Variation(X=1.01 * X)),
        "shift": tuple(Variation(sample_weight=w) for w in weights),
    }


def exact_fit(cost, start):
    """Return the minimum of -log L, and the errors there."""
    best = optimize.minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-6}).x
    steps = 1e-3 * np.eye(len(best))
    hessian = [
        [
            cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-6)))


MASS = np.random.default_rng(0).uniform(160, 185, 20_000)
X = simulate(MASS, 1)
OBSERVED = simulate(np.full(1000, 172), 2, scale=1.3, shift=-0.5)


@pytest.fixture(scope="module")
def analysis():
    other = Variation(X=simulate(MASS[::2], 3), y=MASS[::2])
    return analysis_of().fit(X, MASS, systematics={**variations(X, MASS), "other": other})


@pytest.mark.slow
def test_errors_and_nuisances_are_those_of_the_exact_fit(analysis):
    def cost(point):
        mass, scale, shift = point
        law = stats.norm(
            np.array([mass + 0.6 * shift, 80]) * (1 + 0.01 * scale),
            np.array([12, 8]) * (1 + 0.01 * scale),
        )
        return -law.logpdf(OBSERVED).sum() + (scale**2 + shift**2) / 2

    (best, errors), result = exact_fit(cost, [172, 0.1, 0.1]), analysis.measure(OBSERVED)
    assert result.estimate == pytest.approx(best[0], abs=0.5)
    assert result.std == pytest.approx(errors[0], rel=0.15)
    assert result.nuisances["scale"][0] == pytest.approx(best[1], abs=0.7 * errors[1])
    assert result.nuisances["scale"][1] == pytest.approx(errors[1], rel=0.15)
    assert result.uncertainties["shift"] == pytest.approx(0.6, abs=0.05)
    assert np.linalg.norm(list(result.uncertainties.values())) == pytest.approx(result.std)
    assert np.diff(result.interval(0.6827))[0] / 2 == pytest.approx(result.std, rel=0.02)
    assert result.p_value > 0.01
    assert result.problems == ()
    assert "shift" in repr(result)


def test_another_sample_of_the_same_simulation_constrains_nothing(analysis):
    assert_allclose(analysis.measure(OBSERVED).nuisances["other"], (0, 1), atol=0.05)


def test_the_goodness_of_fit_allows_for_a_fitted_nuisance(analysis):
    pulled = simulate(np.full(3000, 172), 2, scale=2.5)
    assert analysis.measure(pulled).p_value > 0.003
    assert analysis.measure(pulled * [1, 1.2] - [0, 16]).p_value < 1e-4


@pytest.mark.slow
def test_pseudo_experiments_draw_the_nuisances(analysis):
    mass = np.full(30_000, 172.0)
    pool = simulate(mass, 4)
    wide = {"shift": Variation(X=pool + np.array([3, 0]))}
    options = {"n_events": 400, "n_experiments": 20, "random_state": 0}
    fair, unfair = (
        pseudo_experiments(analysis, pool, mass, systematics=each, **options)
        for each in (variations(pool, mass), wide)
    )
    assert 0.7 < fair.pull_width[0] < 1.35
    assert unfair.rmse[0] == pytest.approx(np.hypot(3, 0.95), rel=0.3)


def test_minimisers_take_the_likelihood_as_it_is(analysis):
    likelihood, result = analysis.likelihood(OBSERVED), analysis.measure(OBSERVED)
    assert likelihood.parameter_names == ("alpha", "scale", "shift", "other")
    found = optimize.minimize(likelihood, [175, 0, 0, 0])
    assert found.x[0] == pytest.approx(result.estimate, abs=0.05 * result.std)
    profile = likelihood.profile("alpha", result.estimate + result.std * np.array([2, -1, 0]))
    assert_allclose(profile, [4, 1, 0], atol=0.15)
    assert pickle.loads(pickle.dumps(likelihood))(*found.x) == likelihood(*found.x)
    assert likelihood(1e3, 0, 0, 0) > likelihood(185, 0, 0, 0) > found.fun
    minuit = pytest.importorskip("iminuit").Minuit(likelihood, *likelihood.start).migrad().hesse()
    assert minuit.values["alpha"] == pytest.approx(result.estimate, abs=0.05 * result.std)
    assert minuit.errors["alpha"] == pytest.approx(result.std, rel=0.05)


@pytest.mark.slow
def test_a_shared_source_counts_once_in_a_combination(analysis):
    one, other = (analysis.likelihood(simulate(np.full(500, 172), seed)) for seed in (5, 6))
    alone, both = one.measure(), (one + other).measure()
    assert both.uncertainties["shift"] == pytest.approx(0.6, abs=0.05)
    assert both.uncertainties["statistical"] == pytest.approx(
        alone.uncertainties["statistical"] / np.sqrt(2), rel=0.08
    )
    with pytest.raises(ValueError, match="same events"):
        one + one


def line(size, noise, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 10, size)
    return rng.normal(y, noise)[:, None], y


def test_channels_combine_by_their_inverse_variances_and_keep_their_backgrounds():
    rng, channels = np.random.default_rng(1), []
    for noise in (0.5, 1.0):
        model = analysis_of(background_fraction=stats.beta(3, 7))
        model.fit(*line(3000, noise), X_background=rng.normal(5, 4, (1000, 1)))
        channels.append(
            model.likelihood(np.r_[rng.normal(6, noise, 140), rng.normal(5, 4, 60)][:, None])
        )
    both, (values, errors) = (
        sum(channels).measure(),
        np.transpose([(r.estimate, r.std) for r in (c.measure() for c in channels)]),
    )
    assert both.std == pytest.approx((errors**-2).sum() ** -0.5, rel=0.04)
    assert both.estimate == pytest.approx(np.average(values, weights=errors**-2), abs=both.std / 4)
    assert list(both.nuisances) == ["background_1", "background_2"]


@pytest.mark.parametrize("noise", [1.0, 0.003])
@pytest.mark.slow
def test_a_source_that_mimics_the_parameter_adds_its_whole_shift(noise):
    x, y = line(3000, noise)
    source = {"gain": (Variation(X=0.98 * x), Variation(X=1.03 * x))}
    observed = 6 + noise * normal_scores(100)[:, None]
    likelihood = analysis_of().fit(x, y, systematics=source).likelihood(observed)
    result = likelihood.measure()
    # The gain widens the noise too, which tells the data a little about it.
    variance = 1 / (1 + 200 * 0.025**2)
    assert result.uncertainties["gain"] == pytest.approx(0.15 * variance, rel=0.1)
    assert result.std == pytest.approx(np.hypot(0.15 * variance**0.5, noise / 10), rel=0.08)
    if noise < 1:
        ends = 6 / (1 + variance**0.5 * np.array([0.03, -0.02]))
        assert_allclose(likelihood.profile("alpha", ends), 1, atol=0.15)


def test_a_source_that_changes_only_the_sum_of_the_weights_adds_no_error():
    x, y = line(2000, 1.0)
    with pytest.warns(AlphaPDEWarning, match="'isr'.*changes nothing"):
        model = analysis_of().fit(x, y, systematics={"isr": Variation(sample_weight=0 * y + 2)})
    assert model.measure(x[abs(y - 5) < 0.2]).uncertainties["isr"] == pytest.approx(0, abs=1e-9)


def test_two_sides_that_move_the_same_way_add_an_error_on_one_side():
    x, y = line(2000, 1.0)
    model = analysis_of().fit(x, y, systematics={"a": (Variation(X=x + 0.2), Variation(X=x + 0.3))})
    events = 5 + normal_scores(100)[:, None]
    likelihood = model.likelihood(events)
    variance, best = likelihood.fix({"a": 0}).covariance[0, 0], likelihood.start[0]
    # Far below, the larger side explains the events, with its width of 0.3. Above, neither can.
    exact = [0.6**2 / (variance + 0.3**2), 0.2**2 / variance]
    assert_allclose(likelihood.profile("alpha", [best - 0.6, best + 0.2]), exact, rtol=0.15)
    result = likelihood.measure()
    assert result.uncertainties["a"] ** 2 == pytest.approx(result.std**2 - variance, rel=0.25)


@pytest.mark.slow
def test_a_summary_keeps_the_column_that_fixes_a_nuisance():
    rng = np.random.default_rng(0)
    y = np.r_[rng.uniform(0, 10, 8000), [5] * 400]
    table = rng.normal(np.c_[np.tile(y, (5, 1)).T, 0 * y], [6] * 5 + [1])
    shift = np.array([1] * 5 + [0.3])
    model = analysis_of().fit(
        table[:8000], y[:8000], systematics={"s": Variation(X=table[:8000] + shift)}
    )
    result = model.measure(table[8000:] + shift)
    # The last column measures the nuisance to 1 / (0.3 root 400) = 0.17.
    assert_allclose(result.nuisances["s"], (1, 0.2), atol=0.45)
    assert result.nuisances["s"][1] < 0.25
    assert result.estimate == pytest.approx(5, abs=3 * result.std)


@pytest.mark.slow
def test_named_backgrounds_have_their_own_fractions_and_variations():
    rng, laws = np.random.default_rng(0), {"low": stats.norm(2, 2), "high": stats.norm(8, 1.5)}
    samples = {name: law.rvs((3000, 1), rng) for name, law in laws.items()}
    priors = {"low": stats.beta(4, 16), "high": stats.beta(4, 16)}
    moved = {"place": Variation(X_background={"high": samples["high"] + 0.3})}
    model = analysis_of(background_fraction=priors).fit(
        *line(8000, 0.7), X_background=samples, systematics=moved
    )
    x = np.r_[rng.normal(5.5, 0.7, 300), laws["low"].rvs(50, rng), laws["high"].rvs(150, rng) + 0.3]

    def cost(point):
        alpha, place, low, high = point
        density = (1 - low - high) * stats.norm.pdf(x, alpha, 0.7) + low * laws["low"].pdf(x)
        prior = priors["low"].logpdf([low, high]).sum() - place**2 / 2
        return -np.log(density + high * laws["high"].pdf(x - 0.3 * place)).sum() - prior

    (best, errors), result = exact_fit(cost, [5.5, 0.5, 0.12, 0.28]), model.measure(x[:, None])
    found = np.array([(result.estimate, result.std), *result.nuisances.values()])
    assert (np.abs(found[:, 0] - best) < errors).all()
    assert_allclose(found[:, 1], errors, rtol=0.3)
    assert result.background_posterior.mean()[0] == pytest.approx(best[2:].sum(), abs=0.02)
    study = pseudo_experiments(
        model,
        x[:300, None],
        [5.5] * 300,
        n_events=50,
        n_experiments=2,
        X_background=samples,
        random_state=0,
    )
    assert abs(study.bias[0]) < 0.5


def with_negative_weights(size, seed, share=0.18):
    """A unit normal, as a wider sample less its excess."""
    rng = np.random.default_rng(seed)
    negative, ratio = rng.random(size) < share, share / (1 - share)
    shifted = negative | (rng.random(size) < ratio)
    return rng.normal(1.5 * shifted, 1 + 0.5 * shifted), 1 - 2.0 * negative


@pytest.mark.slow
def test_negative_weights_cancel_and_widen_the_simulations_error():
    y, (noise, weights) = line(12_000, 1)[1], with_negative_weights(12_000, 1)
    background, signs = with_negative_weights(4000, 2)
    rng = np.random.default_rng(3)
    x = np.r_[rng.normal(6, 1, 800), rng.normal(3, 2, 200)]
    signed, plain = (
        analysis_of(background_fraction=0.2)
        .fit((y + e)[:, None], y, w, 3 + 2 * b[:, None], v)
        .measure(x[:, None])
        for e, w, b, v in (
            (noise, weights, background, signs),
            (rng.normal(size=12_000), None, rng.normal(size=4000), None),
        )
    )
    best, errors = exact_fit(
        lambda a: -np.log(0.8 * stats.norm.pdf(x, a) + 0.2 * stats.norm.pdf(x, 3, 2)).sum(), [6.0]
    )
    assert signed.estimate == pytest.approx(best[0], abs=2.5 * signed.uncertainties["simulation"])
    assert signed.uncertainties["statistical"] == pytest.approx(errors[0], rel=0.15)
    assert signed.uncertainties["simulation"] > 1.4 * plain.uncertainties["simulation"]


def test_a_negative_density_is_named():
    x, y = line(3000, 1.0)
    with pytest.warns(AlphaPDEWarning) as caught:
        model = analysis_of().fit(x, y, np.where((x[:, 0] > 4) & (x[:, 0] < 4.5), -1, 1))
    assert "signal negative where observable 0 is from 4." in model.problems_[0]
    assert str(caught[0].message) == model.problems_[0]


def test_variations_pass_through_a_pipeline_and_skip_events_of_no_weight():
    x, y = line(1500, 1.0)
    model = EnsembleAnalysis(make_pipeline(StandardScaler(), AlphaPDERegressor()), random_state=0)
    model.fit(x, y, np.arange(1500) % 3, systematics={"s": Variation(X=x + 0.5)})
    assert model.measure(x[abs(y - 5) < 0.2]).uncertainties["s"] == pytest.approx(0.5, rel=0.1)


x, y = line(200, 1.0)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"systematics": {"jes": Variation(X=x[1:])}}, r"\['jes'\]: X has 199 rows"),
        ({}, {"systematics": {"jes": Variation(X=np.c_[x, x])}}, r"\['jes'\]: X has 2 features"),
        ({}, {"systematics": {"isr": Variation(sample_weight=y[1:])}}, r"\['isr'\].*one weight"),
        ({}, {"systematics": {"gen": Variation(X=x, y=172)}}, "'gen'.*simulated range"),
        ({}, {"systematics": {"jes": x}}, "'jes'.*must be a Variation"),
        ({}, {"systematics": {"alpha": Variation(X=x + 1)}}, "'alpha'.*used twice"),
        ({}, {"systematics": {"statistical": Variation(X=x + 1)}}, "used twice"),
        ({}, {"systematics": {"b": Variation(X_background=x)}}, "'b'.*no .*background"),
        ({}, {"systematics": dict.fromkeys(map(str, range(201)))}, "limit of 200"),
        ({}, {"sample_weight": 4 - y}, "zero or less"),
        ({"calibrate": False}, {"sample_weight": 9 - y}, "negative"),
        ({"calibrate": False}, {"systematics": {"s": Variation(X=x + 1)}}, "calibrate=True"),
        ({"background_fraction": {"a": 0.6, "b": stats.beta(9, 9)}}, {}, r"1\.1 over \['a', 'b'\]"),
        ({"background_fraction": {"a": 0.1, "b": 0.1}}, {"X_background": {"a": x}}, "no b events"),
        ({"background_fraction": {"a": 0.1}}, {"X_background": x}, r"dict with the names \['a'\]"),
    ],
)
def test_bad_input_names_its_source(options, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        analysis_of(**options).fit(x, y, **arguments)


@pytest.mark.slow
def test_backgrounds_as_large_as_the_signal_are_independent_of_it():
    rng = np.random.default_rng(0)
    y, noise = rng.uniform(-3, 3, 10_000), rng.normal(size=(3, 10_000, 1))
    analysis = analysis_of(background_fraction=dict.fromkeys("ab", stats.uniform(0, 0.4)))
    analysis.fit(y[:, None] + noise[0], y, X_background={"a": noise[1] + 2, "b": noise[2] - 2})
    observed = np.r_[1 + normal_scores(1200), 2 + normal_scores(400), normal_scores(400) - 2]
    result = analysis.measure(observed[:, None])
    assert abs(result.estimate - 1) < 0.08
    assert abs(result.nuisances["a"][0] - 0.2) < 0.04


def test_another_background_sample_of_the_same_size_has_its_own_weights():
    rng = np.random.default_rng(0)
    y, wide = rng.uniform(-3, 3, 5000), rng.normal(0, 2, 5000)
    analysis = analysis_of(background_fraction=0.3).fit(
        rng.normal(y)[:, None],
        y,
        X_background=wide[:, None],
        background_weight=stats.norm.pdf(wide, 1) / stats.norm.pdf(wide, 0, 2),
        systematics={"same law": Variation(X_background=rng.normal(1, 1, (5000, 1)))},
    )
    result = analysis.measure(np.r_[normal_scores(700), 1 + normal_scores(300)][:, None])
    assert result.nuisances["same law"][1] > 0.9


@pytest.mark.slow
def test_two_parameters_that_share_a_large_source():
    rng = np.random.default_rng(0)
    y = rng.uniform(-3, 3, (10_000, 2))
    X = rng.normal(y)
    analysis = analysis_of().fit(X, y, systematics={"s": Variation(X=X + np.array([0.2, -0.1]))})
    result = analysis.measure(np.c_[normal_scores(1000), rng.permutation(normal_scores(1000))])
    assert_allclose(result.std, np.hypot([0.2, 0.1], 1000**-0.5), rtol=0.12)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_weights_that_cancel_in_a_tail_leave_the_error_alone(seed):
    rng = np.random.default_rng(seed)
    y, share = rng.uniform(160, 185, 50_000), rng.random(50_000)
    X = rng.normal(y + 10 * (share < 0.36), 12 + 6 * (share < 0.36))[:, None]
    analysis = analysis_of().fit(X, y, np.where(share < 0.18, -1.0, 1.0))
    result = analysis.measure(172 + 12 * normal_scores(1000)[:, None])
    assert result.uncertainties["statistical"] == pytest.approx(12 / 1000**0.5, rel=0.15)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_a_control_region_measures_its_source_and_says_nothing_of_the_parameter(seed):
    rng = np.random.default_rng(seed)
    y, X = rng.uniform(0, 10, 10_000), rng.normal(8, 1, (10_000, 1))
    sources = {"scale": (Variation(X=0.98 * X), Variation(X=1.02 * X))}
    result = (
        analysis_of().fit(X, y, systematics=sources).measure(8.16 + normal_scores(500)[:, None])
    )
    precision = 500 * 0.16**2
    value, error = result.nuisances["scale"]
    assert value == pytest.approx(precision / (1 + precision), abs=0.2)
    assert 0.95 < error * np.sqrt(1 + precision) < 1.3
    assert result.std == pytest.approx(10 / np.sqrt(12), rel=0.03)


@pytest.mark.slow
def test_a_source_that_carries_events_out_of_the_range_adds_its_whole_error():
    rng = np.random.default_rng(0)
    y = rng.uniform(0.5, 5, 8000)
    t = rng.exponential(y)[:, None]
    sources = {"scale": (Variation(X=0.8 * t), Variation(X=1.2 * t))}
    observed = stats.expon(scale=2).ppf(stats.norm.cdf(normal_scores(1000)))[:, None]
    likelihood = analysis_of().fit(t, y, systematics=sources).likelihood(observed)
    # The events fix only the product of lifetime and scale.
    best = likelihood.measure().estimate
    assert best == pytest.approx(2, rel=0.05)
    assert_allclose(likelihood.profile("alpha", best / np.array([1.2, 0.8])), 1, atol=0.3)


@pytest.mark.slow
def test_the_goodness_of_fit_allows_for_a_wider_skewed_noise():
    rng, law = np.random.default_rng(0), stats.gamma(3, -1.5, 0.5)
    y = rng.uniform(0, 10, 10_000)
    noise = law.rvs(len(y), rng)
    down, X, up = ((y + width * noise)[:, None] for width in (0.8, 1, 1.2))
    model = analysis_of().fit(X, y, systematics={"width": (Variation(X=down), Variation(X=up))})
    assert model.measure(3 + 1.2 * law.rvs((2000, 1), rng)).p_value > 0.003


@pytest.mark.slow
def test_channels_from_one_simulation_share_its_error(analysis):
    halves = analysis.likelihood(OBSERVED[:500]) + analysis.likelihood(OBSERVED[500:])
    assert halves.measure().uncertainties["simulation"] == pytest.approx(
        analysis.measure(OBSERVED).uncertainties["simulation"], rel=0.05
    )


def test_sides_that_agree_only_in_part_of_the_range_add_an_error_there():
    x, y = line(4000, 0.5)
    down = Variation(X=x + 0.3 * np.tanh(y - 7)[:, None])
    model = analysis_of().fit(x, y, systematics={"a": (down, Variation(X=x + 0.3))})
    for value in (3, 8.7):
        likelihood = model.likelihood(value + 0.5 * normal_scores(300)[:, None])
        (lower,) = likelihood.profile("alpha", [likelihood.start[0] - 0.6])
        assert 0.6 / lower**0.5 == pytest.approx(0.3, rel=0.2)


def test_heavy_background_events_beside_light_ones_count_in_full():
    rng = np.random.default_rng(0)
    background = np.r_[rng.normal(8, 1, 100_000), rng.normal(4, 1, 1000)][:, None]
    model = analysis_of(background_fraction=0.5).fit(
        *line(5000, 1.0),
        X_background=background,
        background_weight=np.repeat([1.0, 100.0], [100_000, 1000]),
    )
    observed = np.r_[5 + normal_scores(1000), 8 + normal_scores(500), 4 + normal_scores(500)]
    assert model.measure(observed[:, None]).estimate == pytest.approx(5, abs=0.08)


def test_a_study_refuses_other_events_at_the_same_values(analysis):
    mass = np.full(2000, 172.0)
    other = {"shift": Variation(X=simulate(mass, 8, shift=1))}
    with pytest.raises(ValueError, match=r"'shift'.*another sample"):
        pseudo_experiments(analysis, simulate(mass, 7), mass, n_events=50, systematics=other)


def test_a_source_simulated_at_one_value_is_not_constrained_by_that():
    x, y = line(5000, 1.0)
    single = Variation(X=np.random.default_rng(1).normal(5.3, 1, (5000, 1)), y=5.0)
    result = analysis_of().fit(x, y, systematics={"a": single}).measure(x[abs(y - 4) < 0.1])
    assert result.nuisances["a"][1] > 0.95
    assert result.uncertainties["a"] == pytest.approx(0.3, abs=0.08)


@pytest.mark.parametrize("noise", [1.0, 0.3])
@pytest.mark.slow
def test_the_posterior_of_two_parameters_is_the_profile_of_a_lopsided_source(noise):
    rng = np.random.default_rng(0)
    y = rng.uniform(-3, 3, (4000, 2))
    X = rng.normal(y, noise)
    sides = [Variation(X=X + np.array(shift)) for shift in ([-0.1, 0.06], [0.13, -0.04])]
    likelihood = (
        analysis_of().fit(X, y, systematics={"s": sides}).likelihood(rng.normal(0, noise, (300, 2)))
    )
    result = likelihood.measure()
    points = np.vstack([result.estimate, result.posterior.sample(8, random_state=0)[0]])
    profile = [optimize.minimize_scalar(lambda s, a=a: likelihood(*a, s)).fun for a in points]
    assert np.ptp(result.posterior.logpdf_grid(points)[0] + np.array(profile) / 2) < 0.15
    assert result.problems == ()


@pytest.mark.parametrize(
    ("response", "prior"),
    [
        (lambda a: np.tanh(1.5 * a) / 1.5, None),
        (lambda a: 0.2 * np.arcsinh(a / 0.2), None),
        (lambda a: a, stats.cauchy(0, 0.01)),
    ],
    ids=["saturating", "steep middle", "long tails"],
)
@pytest.mark.slow
def test_a_large_shift_under_a_curved_response_or_a_peaked_prior(response, prior):
    rng, grid = np.random.default_rng(2), np.linspace(-1, 1, 20_001)
    y = rng.uniform(-1, 1, 30_000)
    x = rng.normal(response(y), 0.2)[:, None]
    model = EnsembleAnalysis(AlphaPDERegressor(prior=prior), random_state=2)
    model.fit(x, y, systematics={"s": Variation(X=x + 0.15)})
    result = model.measure(0.2 * normal_scores(300)[:, None])
    exact = stats.norm.pdf(response(grid), 0, np.hypot(0.15, 0.2 / 300**0.5))
    exact *= prior.pdf(grid) if prior else 1
    assert result.std == pytest.approx(np.average(grid**2, weights=exact) ** 0.5, rel=0.15)
    assert result.nuisances["s"][1] > (0.1 if prior else 0.9)
