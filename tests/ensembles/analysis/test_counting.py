"""Channels that only count, whose likelihoods, limits and p-values have closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import xlogy

from alphapde_sklearn import AlphaPDEWarning, EnsembleAnalysis, Variation, pseudo_experiments


def counter(s, b, **options):
    return EnsembleAnalysis(yields={"signal": s, "b": b}, **options).fit(None)


def deviance(n, nu):
    return 2 * (xlogy(n, n / nu) + nu - n)


def exact_cls(s, b, n):
    """Return the 95% limit on mu from Poisson probabilities."""
    cdf = stats.poisson.cdf
    return optimize.brentq(lambda mu: cdf(n, b + mu * s) / cdf(n, b) - 0.05, 0, 100)


@pytest.mark.parametrize(("s", "b", "n"), [(10, 50, 70), (300, 1e4, 10_400), (5, 20, 12)])
def test_significance_is_the_root_of_the_poisson_deviance(s, b, n):
    analysis = counter(s, b)
    observed = np.sqrt(deviance(n, b)) * (n > b)
    assert analysis.likelihood(n).significance() == pytest.approx(observed, abs=1e-3)
    expected = np.sqrt(deviance(s + b, b))  # Cowan et al., equation 97
    assert analysis.expected({"mu": 1}).significance() == pytest.approx(expected, abs=1e-3)


def test_an_uncertain_background_is_profiled():
    s, b, n, width = 10, 50, 75, 0.15
    cost = optimize.minimize_scalar(lambda t: deviance(n, b * np.exp(width * t)) + t**2).fun
    likelihood = counter(s, stats.lognorm(width, scale=b)).likelihood(n)
    assert likelihood.parameter_names == ("mu", "b")
    assert likelihood.significance() == pytest.approx(np.sqrt(cost), rel=1e-3)


def test_a_source_of_rate_acts_as_a_log_normal_yield():
    events = np.zeros((100, 1))
    source = {"rate": Variation(background_weight={"b": np.full(100, 1.15)})}
    analysis = EnsembleAnalysis(yields={"signal": 10, "b": 50})
    analysis.fit(events, X_background={"b": events}, systematics=source)
    cost = optimize.minimize_scalar(lambda t: deviance(75, 50 * 1.15**t) + t**2).fun
    assert analysis.likelihood(75).significance() == pytest.approx(np.sqrt(cost), rel=1e-3)


def test_a_control_region_gives_the_significance_of_li_and_ma():
    on, off, ratio = 40, 100, 4
    flat = stats.uniform(0, 200), stats.uniform(0, 200 * ratio)
    both = counter(10, flat[0]).likelihood(on) + counter(0, flat[1]).likelihood(off)
    b = (on + off) / (1 + ratio)
    assert both.parameter_names == ("mu", "b")
    exact = np.sqrt(deviance(on, b) + deviance(off, ratio * b))
    assert both.significance() == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize("level", [0.9, 0.95])
@pytest.mark.slow
def test_large_counts_give_the_limits_of_a_normal_measurement(level):
    s, b, x = 1e4, 1e8, 0.7  # mu has an error of one, and the data lie x errors high
    limit = counter(s, b).likelihood(int(b + x * s)).upper_limit(level)
    deviations = np.r_[x, -2:3]
    exact = deviations + stats.norm.isf((1 - level) * stats.norm.cdf(deviations))
    assert_allclose(np.r_[limit.observed, limit.expected], exact, rtol=3e-3)
    assert f"{100 * level:g}%" in repr(limit)
    assert "after the fit" in repr(limit)


@pytest.mark.parametrize(("b", "n"), [(0, 0), (3, 0), (1.5, 2), (4, 9)])
def test_toys_give_the_exact_poisson_limit(b, n):
    limit = counter(2, b).likelihood(n).upper_limit(n_toys=2000, random_state=0)
    assert limit.observed == pytest.approx(exact_cls(2, b, n), rel=0.04)
    assert limit.expected[2] == pytest.approx(exact_cls(2, b, stats.poisson.median(b)), rel=0.04)


@pytest.mark.slow
def test_toys_give_the_exact_poisson_p_value_with_any_workers():
    found = [
        counter(2, 1.5, n_jobs=n_jobs).likelihood(5).significance(n_toys=8000, random_state=0)
        for n_jobs in (1, 2)
    ]
    assert found[0] == found[1] == pytest.approx(stats.norm.isf(stats.poisson.sf(4, 1.5)), abs=0.1)


@pytest.mark.parametrize("b", [0, 0.01])
def test_a_clean_channel_takes_toys_beside_a_crowded_one(b):
    limit = (counter(3, b).likelihood(0) + counter(5, 1000).likelihood(1000)).upper_limit()
    assert limit.method == "toys"
    assert 0.9 < limit.observed < 1.02  # a little below the clean channel's own 3 events


def test_the_posterior_of_mu_is_the_gamma_law():
    result = counter(4, 0).measure(9)
    assert_allclose(result.interval(0.9), stats.gamma(10, scale=1 / 4).interval(0.9), rtol=2e-3)
    assert result.yields["signal"][:2] == pytest.approx((4, 9), rel=1e-3)
    assert "expected" in repr(result)


def test_a_prior_of_mu_shapes_the_measurement_and_not_the_test():
    analysis = counter(100, 1e4, signal_strength=stats.norm(3, 1))
    result = analysis.measure(10_100)  # the data alone say 1 +/- 1
    assert (result.estimate, result.std) == pytest.approx((2, 0.5**0.5), rel=0.02)
    assert analysis.likelihood(10_100).significance() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_experiments_draw_poisson_counts_at_the_chosen_mu():
    study = pseudo_experiments(counter(100, 400), None, mu=2, n_experiments=150, random_state=0)
    assert study.parameter_names == ("mu",)
    assert study.n_events == 600
    assert study.estimates.mean() == pytest.approx(2, abs=0.06)
    assert study.estimates.std() == pytest.approx(600**0.5 / 100, rel=0.15)


def test_everything_survives_a_reload():
    likelihood = counter(10, stats.lognorm(0.1, scale=50)).likelihood(60)
    limit = likelihood.upper_limit()
    assert pickle.loads(pickle.dumps(likelihood)).upper_limit().observed == limit.observed
    assert repr(pickle.loads(pickle.dumps(limit))) == repr(limit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"yields": {"signal": -1, "b": 5}}, r"yields\['signal'\]"),
        ({"yields": {"signal": 1, "b": stats.norm(1, 5)}}, "cannot be negative"),
        ({"yields": {"b": 5}}, "'signal'"),
        ({"yields": {"signal": 0, "b": 0}}, "Every yield is zero"),
        ({"yields": {"signal": 1, "mu": 5}}, "mu"),
        ({"yields": {"signal": lambda m: m, "b": 5}}, "no y"),
        ({"yields": {"signal": 1, "b": 5}, "background_fraction": 0.1}, "only one"),
        ({"yields": {"signal": 1, "b": 5}, "calibrate": False}, "calibrate=True"),
        ({"yields": {"signal": 1, "b": 5}, "signal_strength": "fixed"}, "signal_strength"),
        ({"signal_strength": 1.0}, "Pass yields"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        EnsembleAnalysis(**options).fit(None)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda a: a.likelihood(-1), "number of events"),
        (lambda a: a.likelihood(10**9), "above the limit"),
        (lambda a: a.likelihood(2.5), "number of events"),
        (lambda a: a.likelihood(5).upper_limit(1.0), "level"),
        (lambda a: a.likelihood(5).upper_limit(n_toys=10), "mostly chance"),
        (lambda a: a.likelihood(5).significance(n_toys=10**9), "above the limit"),
        (lambda a: a.likelihood(5).significance({"mass": 1}), "mass"),
        (lambda a: a.expected({"mu": 1}).significance(n_toys=100), "observed counts"),
        (lambda a: a.expected({"mu": 1}, n_events=10), "n_events"),
        (lambda a: pseudo_experiments(a, None, n_events=10), "n_events"),
        (lambda a: counter(0, 5).likelihood(5).upper_limit(), "signal"),
        (lambda a: counter(2, 0).likelihood(1).significance(), "background"),
        (lambda a: (a.likelihood(5) + counter(2, 0).likelihood(1)).significance(), "background"),
    ],
)
def test_bad_questions_are_named(ask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ask(counter(3, 5))


@pytest.mark.parametrize("width", [1e4, 1e9])
def test_the_width_of_a_flat_prior_changes_no_limit(width):
    # The background fits to 60 - mu, and to nothing beyond that.
    def limit(width):
        return counter(1, stats.uniform(0, width)).likelihood(60).upper_limit().observed

    def log_cls(mu):
        return stats.norm.logsf(deviance(60, mu) ** 0.5) + np.log(2) - np.log(0.05)

    assert limit(width) == pytest.approx(optimize.brentq(log_cls, 60, 100), rel=0.01)


@pytest.mark.parametrize(("down", "up"), [(1.2, 1.2), (1.2, 1.02), (1.02, 1.2)])
def test_a_source_explains_an_excess_from_either_side(down, up):
    sides = [Variation(background_weight={"b": rate}) for rate in (down, up)]
    analysis = EnsembleAnalysis(yields={"signal": 50, "b": 1000})
    found = analysis.fit(None, systematics={"rate": sides}).likelihood(1200).significance()
    assert 0.85 < found <= 1  # one deviation of the source explains it all


def test_a_signal_that_may_vanish_has_no_limit():
    with pytest.raises(ValueError, match="No signal strength can be excluded"):
        counter(stats.uniform(0, 2), 100).likelihood(100).upper_limit()


def test_a_channel_without_parameters_changes_no_measurement():
    free = counter(1, 100).likelihood(150)
    both = counter(1, 100, signal_strength=2.0).likelihood(102) + free
    assert both.measure().estimate == pytest.approx(50, abs=0.1)


def test_the_unit_of_the_signals_yield_does_not_matter():
    def events(signal):
        analysis = EnsembleAnalysis(yields={"signal": signal, "b": 1000}).fit(None)
        return signal * analysis.measure(1100).estimate

    assert [events(1), events(1e-7)] == pytest.approx([100, 100], abs=1)


@pytest.mark.parametrize("prior", [stats.lognorm(0.2, scale=5), stats.uniform(0, 10)])
def test_a_background_can_be_fixed_at_zero(prior):
    limit = counter(1, prior).likelihood(2).fix({"b": 0}).upper_limit()
    assert limit.observed == pytest.approx(exact_cls(1, 0, 2), rel=1e-3)


def test_a_workspace_leaves_room_for_the_limit_on_a_large_signal():
    likelihood = counter(1, 0.01).likelihood(100)
    (mu,) = likelihood.to_pyhf()["measurements"][0]["config"]["parameters"]
    assert mu["bounds"][0][1] > exact_cls(2, 0.01, 100) * 2


def test_few_events_in_a_control_region_take_toys():
    on, off = counter(1, stats.uniform(0, 1e4)), counter(0, stats.uniform(0, 1e3))
    found = (on.likelihood(140) + off.likelihood(0)).significance()
    assert found.method == "toys"
    assert (
        stats.norm.isf(1.1**-140) < found < 5
    )  # the binomial test errs low; the formula gives 5.17


def test_no_event_excludes_three_on_a_large_background():
    with pytest.warns(AlphaPDEWarning, match="does not describe"):
        assert counter(1, 30).likelihood(0).upper_limit().observed == pytest.approx(-np.log(0.05))


def test_a_flat_prior_of_any_width_lets_its_yield_be_small():
    on, off = counter(10, stats.uniform(0, 1e15)), counter(0, stats.uniform(0, 1e16))
    exact = np.sqrt(deviance(130, 1130 / 11) + deviance(1000, 11300 / 11))
    assert (on.likelihood(130) + off.likelihood(1000)).significance() == pytest.approx(exact, 1e-3)


@pytest.mark.filterwarnings("ignore:The simulation does not describe")
@pytest.mark.parametrize(("b", "n"), [(800, 0), (1e6, 0), (1000, 1)])
def test_a_deficit_whose_chance_underflows_has_its_exact_limit(b, n):
    s = counter(1, b).likelihood(n).upper_limit().observed
    assert np.exp(-s) * (1 + n * (b + s)) / (1 + n * b) == pytest.approx(0.05, rel=1e-6)
