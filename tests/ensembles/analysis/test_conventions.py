"""Searches whose right answers come from HistFactory, Poisson sums or a plainer input."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from alphapde_sklearn import AlphaPDEWarning, EnsembleAnalysis, Variation, pseudo_experiments

from .test_counting import counter, deviance, exact_cls
from .test_searches import SLOPE, WIDTH, B, S, fitted, simulate


@pytest.mark.parametrize("b", [0.1, 0.5, 3, 5])
@pytest.mark.parametrize("n", [0, 1, 4, 10])
def test_few_events_are_tested_exactly(b, n):
    likelihood = counter(2, b).likelihood(n)
    limit, z = likelihood.upper_limit(), likelihood.significance()
    assert limit.observed == pytest.approx(exact_cls(2, b, n), rel=1e-4)
    assert limit.expected[2] == pytest.approx(exact_cls(2, b, stats.poisson.median(b)), rel=1e-4)
    assert z == pytest.approx(max(stats.norm.isf(stats.poisson.sf(n - 1, b)), 0), abs=1e-4)
    assert limit.method == "exact"
    assert "exact" in repr(limit)


def test_a_result_says_how_it_was_found():
    many, few = (counter(5, stats.lognorm(0.1, scale=b)).likelihood(2 * b) for b in (100, 2))
    assert many.significance().method == many.upper_limit().method == "asymptotic"
    assert few.significance(n_toys=0).method == "asymptotic"
    z = few.significance()
    assert (z.method, z.n_toys) == ("toys", 2000)
    assert repr(z) == f"{z} (2000 toys)"
    assert z == few.significance() == pickle.loads(pickle.dumps(z))


def test_few_events_are_expected_to_give_their_median_limit():
    assert counter(1, 0.5).expected({"mu": 0}).upper_limit().observed == pytest.approx(2.996, 1e-3)


def test_a_lopsided_rate_does_not_turn_back():
    sides = [Variation(background_weight={"b": factor}) for factor in (0.8, 1.05)]
    analysis = EnsembleAnalysis(yields={"signal": 100, "b": 1e4})
    likelihood = analysis.fit(None, systematics={"rate": sides}).likelihood(11_000)
    cost = optimize.minimize_scalar(lambda t: deviance(11_000, 1e4 * 1.05**t) + t**2).fun
    assert likelihood.significance() == pytest.approx(cost**0.5, abs=0.005)
    assert cost**0.5 == pytest.approx(1.92, abs=0.01)


@pytest.mark.parametrize(
    ("prior", "n"),
    [
        (stats.lognorm(1, 100, 10), 300),
        (stats.expon(100, 20), 250),
        (stats.pareto(4, scale=100), 400),
        (stats.gamma(4, scale=25), 300),
        (stats.skewnorm(-4, 120, 20), 180),
        (stats.beta(2, 5, 50, 100), 200),
        (stats.triang(0.2, 80, 60), 180),
    ],
)
def test_a_prior_constrains_the_normal_score_of_its_yield(prior, n):
    scores = np.linspace(0, 6, 6001)
    cost = (deviance(n, prior.isf(stats.norm.sf(scores))) + scores**2).min()
    assert counter(20, prior).likelihood(n).significance() == pytest.approx(cost**0.5, abs=0.005)


@pytest.mark.parametrize(("n", "by_pyhf"), [(150, 2.29), (60, 2.12)])
def test_a_normal_prior_keeps_its_width_wherever_it_is_pulled(n, by_pyhf):
    limit = counter(20, stats.norm(100, 20)).likelihood(n).upper_limit()
    assert limit.expected[2] == pytest.approx(by_pyhf, abs=0.01)


def test_a_prior_has_no_last_deviation():
    z = counter(1, stats.lognorm(0.2, scale=10)).likelihood(10**6).significance()
    assert z == pytest.approx(np.log(1e5) / 0.2, abs=0.05)


@pytest.mark.parametrize(("start", "width", "n"), [(0, 100, 150), (200, 100, 150)])
def test_a_free_yield_at_an_end_is_refused(start, width, n):
    signal, control = (
        counter(s, stats.uniform(size * start, size * width)).likelihood(size * n)
        for s, size in ((10, 1), (0, 10))
    )
    for test in ((signal + control).significance, (signal + control).upper_limit):
        with pytest.raises(ValueError, match="yield 'b' against the end"):
            test()
    assert "yield 'b' against the end" in " ".join((signal + control).measure().problems)


def test_the_width_of_a_flat_prior_changes_no_cell():
    rng = np.random.default_rng(0)
    X = rng.normal([1, 1], 0.6, (3000, 2))
    backgrounds = {"one": rng.normal([1, -1], 1, (5000, 2)), "b": rng.normal([-1, 1], 1, (5000, 2))}

    def expected(width):
        yields = {"signal": 50, "one": 400, "b": stats.uniform(0, width)}
        analysis = EnsembleAnalysis(yields=yields, random_state=0).fit(X, X_background=backgrounds)
        return analysis.expected({"mu": 1, "b": 150}).significance()

    assert expected(1e6) == pytest.approx(expected(300), abs=0.01)


@pytest.fixture(scope="module")
def theory():
    rng = np.random.default_rng(0)
    m = rng.uniform(0, 10, 5000)
    analysis = EnsembleAnalysis(yields={"signal": 600}, random_state=0)
    sources = {"theory": Variation(sample_weight=np.exp(0.05 * m))}
    return analysis.fit(rng.normal(m, 0.3)[:, None], {"m": m}, systematics=sources)


@pytest.mark.parametrize("m", [1, 9])
def test_a_rate_depends_on_alpha(theory, m):
    expected = theory.expected({"m": m})
    exact = np.hypot(600**-0.5, 0.05 * m)
    assert expected.covariance[1, 1] ** 0.5 == pytest.approx(exact, rel=0.02)
    assert expected.fix({"m": m}).covariance[0, 0] ** 0.5 == pytest.approx(exact, rel=0.02)


def test_the_rate_of_another_sample_depends_on_alpha():
    rng = np.random.default_rng(0)
    m, other = rng.uniform(0, 10, (2, 4000))
    variation = Variation(rng.normal(other, 0.3)[:, None], other, np.exp(0.05 * other))
    analysis = EnsembleAnalysis(yields={"signal": 1e4}, random_state=0)
    analysis.fit(rng.normal(m, 0.3)[:, None], m, systematics={"generator": variation})
    errors = [analysis.expected({"alpha": at}).covariance[1, 1] ** 0.5 for at in (2, 8)]
    assert_allclose(errors, [0.1, 0.4], atol=0.01)


@pytest.mark.slow
def test_experiments_take_the_rate_at_their_own_alpha(theory):
    m = np.repeat([1.0, 7.0], 10_000)
    X = np.random.default_rng(1).normal(m, 0.3)[:, None]
    sources = {"theory": Variation(sample_weight=np.exp(0.05 * m))}
    study = pseudo_experiments(
        theory, X, {"m": m}, n_experiments=25, systematics=sources, random_state=0
    )
    scatter = np.log(study.estimates[..., 1]).std(1)
    assert_allclose(scatter, np.hypot(600**-0.5, [0.05, 0.35]), rtol=0.35)


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(1)
    X, X_background = simulate(size=2500)
    sizes = rng.uniform(0.5, 1.5, 6)
    draws = [
        np.r_[rng.normal(4, WIDTH, int(size * S)), SLOPE.rvs(int(size * B), rng)][:, None]
        for size in sizes
    ]
    return X, X_background, sizes, draws


def test_a_sum_of_runs_is_the_same_after_storage(runs):
    X, X_background, _, draws = runs
    analysis = fitted(X, X_background, stats.lognorm(0.2, scale=B))
    total = sum(analysis.likelihood(events[:B]) for events in draws if len(events) > B)
    assert pickle.loads(pickle.dumps(total)).significance() == total.significance()


@pytest.mark.filterwarnings("ignore:Without signal, the noise")
@pytest.mark.parametrize("has_prior", [False, True])
def test_analyses_of_one_simulation_add_up_to_one_long_run(runs, has_prior):
    X, X_background, sizes, draws = runs

    def likelihood(size, events, seed):
        b = stats.lognorm(0.1, scale=size * B) if has_prior else size * B
        analysis = EnsembleAnalysis(yields={"signal": size * S, "b": b}, random_state=seed)
        weights = {"b": np.full(len(X_background), size)}
        return analysis.fit(X, None, None, {"b": X_background}, weights).likelihood(events)

    total = sum(map(likelihood, sizes, draws, range(len(sizes))))
    long = likelihood(sizes.sum(), np.vstack(draws), 0)
    if has_prior:  # which is in the events of the first run
        assert total.significance() == pytest.approx(long.significance(), abs=1e-3)
        total, long = total.fix({"b": sizes[0] * B}), long.fix({"b": sizes.sum() * B})
    assert total.start == pytest.approx(long.start, abs=1e-3)
    assert total.significance() == pytest.approx(long.significance(), abs=1e-3)


@pytest.mark.parametrize("count", [20.0, [20], np.array([20.0]), np.float32(20), np.array(20)])
def test_a_count_is_read_as_files_hold_it(count):
    assert counter(5, 10).measure(count).n_events == 20


@pytest.mark.parametrize("count", [[[20]], [20, 30], [20.5], np.nan])
def test_an_unclear_count_is_refused(count):
    with pytest.raises((ValueError, TypeError), match="number of events"):
        counter(5, 10).likelihood(count)


def test_a_source_may_miss_a_channel():
    X, X_background = simulate(size=2500)
    with pytest.warns(AlphaPDEWarning, match="'idle'.* no effect"):
        idle = fitted(X, X_background, systematics={"idle": Variation(X=X)})
    with_it, without = (a.expected({"mu": 1}) for a in (idle, fitted(X, X_background)))
    assert with_it.parameter_names == ("mu", "idle")
    assert with_it.significance() == pytest.approx(without.significance(), abs=1e-4)


def test_a_source_may_have_one_side():
    sides = Variation(), Variation(rate={"b": 1.1})
    analysis = EnsembleAnalysis(yields={"signal": 50, "b": 1000})
    likelihood = analysis.fit(None, systematics={"rate": sides}).likelihood(1300)
    cost = optimize.minimize_scalar(lambda t: deviance(1300, 1000 * 1.1**t) + t**2).fun
    assert likelihood.significance() == pytest.approx(cost**0.5, abs=0.005)


def test_an_error_near_zero_prints_both_sides():
    result = counter(10, 100).measure(100)
    up = optimize.brentq(lambda mu: deviance(100, 100 + 10 * mu) - 1, 0, 5)
    assert f"mu = 0.00 +{up:.2f} -0.00" in repr(result)
    assert result.std == pytest.approx(0.66, abs=0.01)
    assert "mu = 10.0 +/- 1.4" in repr(counter(10, 100).measure(200))


@pytest.mark.parametrize("values", [np.repeat(np.linspace(1, 9, 9), 300), np.linspace(1, 9, 2700)])
def test_a_cross_section_in_the_weights_does_not_count_twice(values):
    rng = np.random.default_rng(0)
    X, events = rng.normal(values, 3)[:, None], rng.normal(5, 3, (8, 1))

    def measured(weights):
        analysis = EnsembleAnalysis(
            yields={"signal": lambda m: 8 * np.exp((5 - m) / 10)}, signal_strength=1, random_state=0
        )
        return analysis.fit(X, values, weights).measure(events)

    raw, level = measured(np.exp(-values / 2)), measured(None)
    assert (raw.estimate, raw.std) == pytest.approx((level.estimate, level.std), abs=0.02)


def test_a_rate_multiplies_what_the_weights_give():
    def error(variation):
        analysis = EnsembleAnalysis(yields={"signal": 1e6}).fit(None, systematics={"s": variation})
        return analysis.expected({"mu": 1}).covariance[0, 0] ** 0.5

    both = Variation(sample_weight=1.1, rate={"signal": 1.2})
    assert error(both) == pytest.approx(np.log(1.1 * 1.2), rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "message"), [({"typo": 1.1}, "typo"), ({"b": 0}, "rate"), (1.1, "dict of factors")]
)
def test_a_bad_rate_is_named(rate, message):
    with pytest.raises(ValueError, match=message):
        counter(1, 5).fit(None, systematics={"s": Variation(rate=rate)})


def test_a_rate_needs_yields():
    y = np.linspace(0, 10, 200)
    with pytest.raises(ValueError, match="Give the analysis yields"):
        EnsembleAnalysis().fit(y[:, None], y, systematics={"s": Variation(rate={"signal": 1.1})})


def test_a_profile_takes_its_values_by_name():
    likelihood = counter(10, 100).likelihood(120)
    found = likelihood.profile("mu", {"mu": [1.0, 3.0]})
    assert_allclose(found, deviance(120, np.array([110, 130])), rtol=1e-3)
