"""A likelihood with fixed parameters, beside closed forms and analyses that never had them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis, Variation

from .test_counting import counter, deviance, exact_cls

RNG = np.random.default_rng(0)
Y = RNG.uniform(0, 10, (4000, 2))
X = RNG.normal(np.c_[Y.sum(1), Y[:, 1]])
EVENTS = RNG.normal([9, 4], 1, (100, 2))


def with_rate(b=100):
    analysis = EnsembleAnalysis(yields={"signal": 20, "b": b})
    return analysis.fit(None, systematics={"rate": Variation(rate={"b": 1.1})})


def test_a_fixed_source_acts_at_its_value():
    held = with_rate().likelihood(150).fix({"rate": 2.0})
    assert held.parameter_names == ("mu",)
    assert held.significance() == pytest.approx(deviance(150, 121) ** 0.5, abs=1e-3)
    assert held(1.0) - held(0.0) == pytest.approx(deviance(150, 141) - deviance(150, 121), 1e-3)
    result = pickle.loads(pickle.dumps(held)).measure()
    assert result.estimate == pytest.approx(29 / 20, abs=0.01)
    assert not result.nuisances


def test_few_events_are_exact_once_every_nuisance_is_fixed():
    limit = counter(2, stats.lognorm(0.3, scale=1)).likelihood(3).fix({"b": 2}).upper_limit()
    assert limit.observed == pytest.approx(exact_cls(2, 2, 3), rel=1e-4)


def test_a_shared_yield_is_fixed_in_the_events_of_the_first_channel():
    one, other = (counter(20, stats.lognorm(0.2, scale=b)).likelihood(150) for b in (100, 50))
    exact = counter(20, 120).likelihood(150) + counter(20, 60).likelihood(150)
    assert (one + other).fix({"b": 120}).start == pytest.approx(exact.start, rel=1e-4)


def test_a_parameter_stays_free_in_channels_that_did_not_fix_it():
    one, other = with_rate().likelihood(150), with_rate().likelihood(140)
    both, exact = one.fix({"rate": 0}) + other, counter(20, 100).likelihood(150) + other
    assert both.parameter_names == ("mu", "rate")
    assert both.significance() == pytest.approx(exact.significance(), abs=1e-4)
    sides = one.fix({"rate": -1}) + other.fix({"rate": 1})
    exact = counter(20, 100 / 1.1).likelihood(150) + counter(20, 110).likelihood(140)
    assert sides.significance() == pytest.approx(exact.significance(), abs=1e-4)


def test_one_of_two_parameters_is_measured_given_the_other():
    analysis = EnsembleAnalysis(random_state=0).fit(X, {"a": Y[:, 0], "b": Y[:, 1]})
    held = analysis.likelihood(EVENTS).fix({"b": 4.1})
    result = held.measure()
    assert held.parameter_names == ("a",)
    assert result.estimate == pytest.approx(EVENTS[:, 0].mean() - 4.1, abs=0.08)
    assert result.std == pytest.approx(0.1, rel=0.2)
    ends = result.estimate + np.array([-1, 1]) * result.std
    assert_allclose(held.profile("a", ends), 1, atol=0.1)


def test_a_fixed_fraction_is_one_that_was_given_as_a_number():
    backgrounds = {"near": RNG.normal(3, 3, (1000, 1)), "far": RNG.normal(9, 2, (1000, 1))}
    events = np.vstack(
        [EVENTS[:, 1:], backgrounds["near"][:10] + 0.1, backgrounds["far"][:9] + 0.1]
    )

    def likelihood(near):
        fractions = {"near": near, "far": stats.beta(2, 18)}
        analysis = EnsembleAnalysis(background_fraction=fractions, random_state=0)
        return analysis.fit(X[:, 1:], Y[:, 1], X_background=backgrounds).likelihood(events)

    held, exact = likelihood(stats.uniform(0, 1)).fix({"near": 0.1}), likelihood(0.1)
    assert held.parameter_names == exact.parameter_names
    found, wanted = held.measure(), exact.measure()
    assert (found.estimate, found.std) == pytest.approx((wanted.estimate, wanted.std), abs=0.02)
    totals = (each.background_posterior.mean()[0] for each in (found, wanted))
    assert next(totals) == pytest.approx(next(totals), abs=0.01)


def test_a_periodic_parameter_is_fixed_across_its_seam():
    angle = RNG.uniform(0, 10, 3000)
    dial = RNG.normal(np.c_[np.cos(angle * np.pi / 5), np.sin(angle * np.pi / 5), Y[:3000, 0]], 0.5)
    estimator = AlphaPDERegressor(bounds=(0, 10), parameter_scale=["periodic", "linear"])
    analysis = EnsembleAnalysis(estimator, random_state=0)
    analysis.fit(dial, {"angle": angle, "a": Y[:3000, 0]})
    events = RNG.normal([1, 0, 5], 0.5, (50, 3))
    result = analysis.likelihood(events).fix({"angle": -0.01}).measure()
    assert result.estimate == pytest.approx(events[:, 2].mean(), abs=0.05)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda full: full.fix({"typo": 0}), "typo"),
        (lambda full: full.fix({"mu": -1}), "mu is limited"),
        (lambda full: full.fix({"rate": np.nan}), "NaN"),
        (lambda full: full.fix({"rate": 0}).fix({"rate": 1}), "rate"),
        (lambda full: full.fix({"mu": 1}).significance(), "mu, which is fixed"),
        (lambda full: full.fix({"mu": 1, "rate": 0}).measure(), "nothing to measure"),
    ],
)
def test_bad_values_are_named(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(with_rate().likelihood(150))
