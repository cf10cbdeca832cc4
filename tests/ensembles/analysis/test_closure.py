"""Ensembles against exact fits, and the checks that guard them, each with a negative control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDEWarning,
    ConfidenceBelt,
    EnsembleAnalysis,
    pseudo_experiments,
)
from alphapde_sklearn._belts import contours
from alphapde_sklearn._ensembles.likelihood.correction import windows
from alphapde_sklearn._ensembles.templates import densities
from alphapde_sklearn._ensembles.templates.density import basis, training


class PeakOnSlope:
    def __init__(self, place):
        self.place = place

    def rvs(self, size, random_state):
        rng = random_state
        return np.where(
            rng.random(size) < 0.2, rng.normal(self.place, 0.2, size), rng.exponential(6, size)
        )

    def logpdf(self, x):
        return np.log(0.2 * stats.norm.pdf(x, self.place, 0.2) + 0.8 * stats.expon.pdf(x, 0, 6))


class OftenZero:
    def __init__(self, mean):
        self.mean = mean

    def rvs(self, size, random_state):
        return random_state.exponential(self.mean, size) * (random_state.random(size) < 0.6)

    def logpdf(self, x):
        return (x > 0) * stats.expon.logpdf(x, 0, self.mean)


# The distribution at alpha, which is simulated from 0.1 to 10, and a true value.
LAWS = {
    "lifetime": (lambda a: stats.expon(0, a), 0.6),
    "logarithm": (lambda a: stats.norm(np.log(a), 0.1), 0.5),
    "threshold": (lambda a: stats.norm(a + 2 * np.tanh(3 * (a - 5)), 0.3), 5.4),
    "peak on a slope": (PeakOnSlope, 4),
    "only the shape": (lambda a: stats.beta(a / 3 + 0.3, a / 3 + 0.3), 3),
    "counts": (lambda a: stats.poisson(a**1.5), 2),
    "heavy tails": (lambda a: stats.t(2, np.sqrt(a), 0.1), 3),
    "an atom": (OftenZero, 2),
}


def simulate(law, alpha, size, seed):
    return law(alpha).rvs(size=size, random_state=np.random.default_rng(seed))[:, None]


def fitted(law, size=12_000, **options):
    y = np.random.default_rng(0).uniform(0.1, 10, size)
    return EnsembleAnalysis(random_state=0, **options).fit(simulate(law, y, size, 1), y)


def exact_fit(law, x, near):
    def cost(a):
        found = law(a)
        return -(found.logpmf(x) if hasattr(found, "pmf") else found.logpdf(x)).sum()

    best, step = optimize.minimize_scalar(cost, bounds=(0.7 * near, 1.3 * near)).x, 1e-3
    return best, step / np.sqrt(cost(best + step) - 2 * cost(best) + cost(best - step))


@pytest.mark.filterwarnings("ignore::alphapde_sklearn.OutlierWarning")
@pytest.mark.parametrize(("law", "truth"), LAWS.values(), ids=LAWS)
@pytest.mark.slow
def test_estimate_and_error_are_near_those_of_the_exact_fit(law, truth):
    analysis = fitted(law)
    X = [simulate(law, truth, 150, seed) for seed in range(2, 8)]
    found = np.array([(r.estimate, r.std) for r in map(analysis.measure, X)])
    exact = np.array([exact_fit(law, x, truth) for x in X])
    assert analysis.problems_ == ()
    assert 0.9 < np.mean(found[:, 1] / exact[:, 1]) < 1.45
    assert np.sqrt(np.mean(((found[:, 0] - exact[:, 0]) / found[:, 1]) ** 2)) < 0.9


def bent(a):
    return stats.norm(a + 0.6 * np.sin(2 * a), 2.0)


@pytest.fixture
def stiff(monkeypatch):
    """Leave only one normal whose mean is a line in alpha."""
    lines = classmethod(lambda cls, u, *_, **__: cls.polynomials(u.shape[1], 1))
    monkeypatch.setattr(basis.Dictionary, "supported_by", lines)
    monkeypatch.setattr(training, "_CLEAR", 1e9)


@pytest.mark.slow
def test_the_closure_corrects_a_stiff_shape(stiff):
    analysis, X = fitted(bent, 60_000), simulate(bent, 3.5, 1000, 2)
    result = analysis.measure(X)
    assert analysis.problems_ == result.problems == ()
    # Left alone, the shape would read 3.5 + 0.6 sin(7) = 3.9.
    assert result.estimate == pytest.approx(exact_fit(bent, X, 3.3)[0], abs=0.12)


@pytest.mark.slow
def test_the_closure_names_what_it_cannot_correct_and_widens_the_error(stiff, monkeypatch):
    def kinked(a):
        return stats.norm(a + 8 * np.exp(-(((a - 7) / 0.03) ** 2)), 2.0)

    analysis = fitted(kinked, 60_000)
    near, far = (analysis.expected({"alpha": a}, 3000).measure() for a in (7, 3))
    assert "closure test fails" in near.problems[0]
    assert far.problems == ()
    monkeypatch.setattr(windows, "_UNRESOLVED", 1e9)
    assert near.std > 3 * analysis.expected({"alpha": 7}, 3000).measure().std


@pytest.fixture(scope="module")
def lifetimes():
    return fitted(LAWS["lifetime"][0], 30_000)


@pytest.mark.slow
def test_p_values_are_uniform_for_good_ensembles_and_tiny_for_spoiled_ones(lifetimes):
    rng = np.random.default_rng(2)
    good = [lifetimes.measure(rng.exponential(a, (300, 1))).p_value for a in rng.uniform(1, 8, 50)]
    assert stats.kstest(good, "uniform").pvalue > 0.01
    late = [rng.exponential(a, (1000, 1)) + 0.15 * a for a in np.linspace(1, 7, 8)]
    assert max(lifetimes.measure(events).p_value for events in late) < 1e-3
    x = rng.exponential(2, 1000)
    for spoiled in (np.r_[x[:900], rng.normal(4, 0.1, 100)], x[x > 0.2]):
        result = lifetimes.measure(spoiled[:, None])
        assert result.p_value < 1e-3
        assert "does not describe" in result.problems[-1]
        assert "goodness of fit: p = " in repr(result)


@pytest.mark.parametrize("calibrate", [True, False])
@pytest.mark.slow
def test_the_p_value_sees_observables_that_the_estimate_ignores(calibrate):
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 4000)
    X = rng.normal(size=(4300, 3))
    X[:, 0] = 0.01 * X[:, 0] + np.r_[y, [5] * 300]
    estimator = AlphaPDERegressor(summary=LinearRegression())
    analysis = EnsembleAnalysis(estimator, calibrate=calibrate, random_state=0).fit(X[:4000], y)
    correlated = X[4000:] @ [[1, 0, 0], [0, 1, 0.8], [0, 0, 0.6]]
    assert analysis.measure(X[4000:]).p_value > 0.01
    assert analysis.measure(X[4000:] * [1, 1, 0.6]).p_value < 1e-3
    assert analysis.measure(correlated).p_value < 1e-3


@pytest.mark.slow
def test_two_equal_peaks_are_both_kept_and_named():
    def parabola(a):
        return stats.norm((a - 4.3) ** 2, 0.003)

    result = fitted(parabola).measure(simulate(parabola, 1.1, 100, 2))
    assert 0.1 < result.posterior.cdf(4.3)[0] < 0.9
    assert_allclose(result.posterior.hpd(0.99)[0].mean(1), [1.1, 7.5], atol=3e-4)
    assert "several peaks" in result.problems[0]


def test_a_needle_is_found_among_background():
    rng = np.random.default_rng(0)
    y = rng.uniform(0, 10, 3000)
    analysis = EnsembleAnalysis(background_fraction=0.8, random_state=0)
    analysis.fit(rng.normal(y, 1e-3)[:, None], y, X_background=rng.normal(5, 4, (3000, 1)))
    signal = rng.normal(6.123, 1e-3, 40)
    result = analysis.measure(np.r_[signal, rng.normal(5, 4, 160)][:, None])
    assert result.estimate == pytest.approx(signal.mean(), abs=1.5e-4)
    assert result.std == pytest.approx(1e-3 / np.sqrt(40), rel=0.25)


def unit_normal(a):
    return stats.norm(a, 1)


def test_repeated_training_events_count_once():
    y = np.random.default_rng(0).uniform(0, 10, 400)
    X, observed = simulate(unit_normal, y, 400, 1), simulate(unit_normal, 5, 100, 2)
    once, often = (
        EnsembleAnalysis(random_state=0).fit(X.repeat(n, 0), y.repeat(n)).measure(observed)
        for n in (1, 10)
    )
    assert_allclose([often.estimate, often.std], [once.estimate, once.std], rtol=1e-4)
    assert once.std > 0.11


def test_events_reweighted_to_many_values_count_once():
    x, y = simulate(unit_normal, 0, 500, 1).repeat(11, 0), np.tile(np.linspace(-0.5, 0.5, 11), 500)
    analysis = EnsembleAnalysis(random_state=0).fit(x, y, np.exp(x[:, 0] * y - y**2 / 2))
    result = analysis.measure(simulate(unit_normal, 0, 2000, 2))
    assert result.std > 0.9 * np.sqrt(1 / 500 + 1 / 2000)


@pytest.mark.usefixtures("short_training")
def test_the_order_of_observed_events_does_not_matter(monkeypatch):
    monkeypatch.setattr(densities, "_MOST_RAW", 1)  # leaves the network's summary
    rng = np.random.default_rng(0)
    y = np.r_[rng.uniform(0, 10, 1000), [5] * 50]
    X = rng.normal(y[:, None], 0.02, (1050, 2))
    analysis = EnsembleAnalysis(random_state=0).fit(X[:1000], y[:1000])
    one, other = (analysis.measure(each) for each in (X[1000:], rng.permutation(X[1000:])))
    assert one.estimate == pytest.approx(other.estimate, abs=1e-3 * one.std)
    assert one.p_value == pytest.approx(other.p_value)


def test_a_peak_at_the_end_of_the_prior_is_named():
    analysis = fitted(unit_normal, 2000, estimator=AlphaPDERegressor(prior=stats.uniform(2, 4)))
    assert "end of its prior" in analysis.measure(simulate(unit_normal, 8, 100, 2)).problems[0]


@pytest.mark.usefixtures("short_training")
def test_a_column_that_tags_the_signal_is_used():
    rng = np.random.default_rng(0)
    y, noise = rng.uniform(0, 10, 2000), stats.multivariate_normal([5, 0], [16, 1])
    analysis = EnsembleAnalysis(background_fraction=0.95, random_state=0)
    analysis.fit(rng.normal(np.c_[y, 0 * y + 3], [0.2, 1]), y, X_background=noise.rvs(2000, rng))
    X = np.vstack([rng.normal([4, 3], [0.2, 1], (15, 2)), noise.rvs(285, rng)])

    class Exact:
        def __init__(self, a):
            self.signal = stats.multivariate_normal([a, 3], [0.04, 1])

        def logpdf(self, X):
            return np.log(0.05 * self.signal.pdf(X) + 0.95 * noise.pdf(X))

    result, (estimate, error) = analysis.measure(X), exact_fit(Exact, X, 4)
    assert result.std == pytest.approx(error, rel=0.15)
    assert result.estimate == pytest.approx(estimate, abs=error / 2)


@pytest.mark.slow
def test_small_pools_are_corrected_or_flagged(lifetimes):
    rng = np.random.default_rng(3)
    pool, options = rng.exponential(2, (200, 1)), {"n_events": 100, "random_state": 0}
    study = pseudo_experiments(lifetimes, pool, [2] * 200, n_experiments=100, **options)
    assert study.pull_width[0] == pytest.approx(pool.std() / pool.mean(), abs=0.17)
    assert study.bias_error[0] == pytest.approx(2 / np.sqrt(200), rel=0.25)
    with pytest.warns(AlphaPDEWarning, match="100% of a pool"):
        study = pseudo_experiments(lifetimes, pool[:100], [2] * 100, n_experiments=30, **options)
    assert study.bias_error[0] == pytest.approx(0.2, rel=0.4)
    y = rng.uniform(0, 10, 300)
    mixed = EnsembleAnalysis(background_fraction=0.5, random_state=0).fit(
        y[:, None] + pool[0], y, None, pool
    )
    with pytest.warns(AlphaPDEWarning, match="of the background pool of 60"):
        pseudo_experiments(
            mixed, pool, [2] * 200, n_experiments=2, X_background=pool[:60], **options
        )


def stiff_belt(monkeypatch):
    """Return a belt of lifetimes that starts from one threshold for all alpha."""
    original = contours.held_out_thresholds
    monkeypatch.setattr(
        contours, "held_out_thresholds", lambda *a: np.full(len(a[1]), original(*a).mean())
    )
    y, law = np.random.default_rng(0).uniform(1, 10, 20_000), LAWS["lifetime"][0]
    model = ConfidenceBelt(AlphaPDERegressor(), np.linspace(1.5, 9.5, 33), random_state=0)
    return model.fit(simulate(law, y, len(y), 1), y)


def test_a_belt_corrects_stiff_thresholds(monkeypatch):
    model = stiff_belt(monkeypatch)
    assert model.problems_ == ()
    for j in (2, 30):
        inside = model.predict(simulate(LAWS["lifetime"][0], model.grid_[j, 0], 2000, 2))
        assert inside[:, j].mean() == pytest.approx(0.68, abs=0.07)


def test_a_belt_names_where_it_fails_to_cover(monkeypatch):
    monkeypatch.setattr("alphapde_sklearn._belts.coverage._CORRECTIONS", 0)
    with pytest.warns(AlphaPDEWarning, match="misses its level for alpha from"):
        assert stiff_belt(monkeypatch).problems_


def test_a_summary_is_no_staircase_between_discrete_values():
    rng = np.random.default_rng(0)
    y, X = rng.choice([0.0, 2, 4, 6], 2000), rng.normal(2.2, 1, (100, 5))
    analysis = EnsembleAnalysis(random_state=0).fit(rng.normal(y[:, None], 1, (2000, 5)), y)
    result = analysis.measure(X)
    assert result.estimate == pytest.approx(X.mean(), abs=0.04)
    assert result.std == pytest.approx(1 / np.sqrt(500), rel=0.2)


def curved(a):
    return stats.norm(np.exp(2 * a), 1)


def test_a_doubtful_interpolation_is_named_and_added_to_the_error():
    y = np.random.default_rng(0).choice([0.0, 1, 2], 3000)
    with pytest.warns(AlphaPDEWarning, match="too far apart for alpha from 0 to 2"):
        analysis = EnsembleAnalysis(random_state=0).fit(simulate(curved, y, 3000, 1), y)
    result = analysis.measure(simulate(curved, 1.5, 100, 2))
    assert abs(result.estimate - 1.5) < 2 * result.std
    assert result.problems == analysis.problems_
    with pytest.warns(AlphaPDEWarning, match="cannot be tested"):
        ConfidenceBelt(AlphaPDERegressor(), [0, 1.5], random_state=0).fit(
            simulate(curved, y, 3000, 1), y
        )


@pytest.mark.parametrize(
    "y", [np.r_[0:3:1000j, 7:10:1000j], np.repeat([3, 7], 1000)], ids=["gap", "two"]
)
def test_a_result_where_nothing_was_simulated_says_so(y):
    analysis = EnsembleAnalysis(random_state=0).fit(simulate(unit_normal, y, 2000, 1), y)
    problems = analysis.measure(simulate(unit_normal, 5, 100, 2)).problems
    assert "Nothing was simulated for alpha from 3 to 7" in problems[0]


def test_the_error_between_two_simulated_values_allows_for_a_curved_response():
    y = np.repeat([3.0, 7.0], 1000)
    analysis = EnsembleAnalysis(random_state=0).fit(simulate(unit_normal, y**1.5, 2000, 1), y)
    between, at_one = (analysis.measure(simulate(unit_normal, a**1.5, 100, 2)) for a in (5, 3))
    assert 0.1 < abs(between.estimate - 5) < between.std
    assert at_one.std < 0.05


@pytest.mark.slow
def test_p_values_are_fair_for_a_needle_that_moves_over_a_continuum():
    rng = np.random.default_rng(1)

    def needles(y):
        return np.where(rng.random(len(y)) < 0.3, rng.normal(y, 0.03), rng.uniform(0, 10, len(y)))[
            :, None
        ]

    y = rng.uniform(1, 9, 8000)
    analysis = EnsembleAnalysis(random_state=0).fit(needles(y), y)
    found = [analysis.measure(needles(np.full(500, a))).p_value for a in np.linspace(2, 8, 25)]
    assert stats.kstest(found, "uniform").pvalue > 0.005


@pytest.mark.parametrize(("mix", "seed"), [([1, 1], 1), ([1, 0], 3)])
@pytest.mark.slow
def test_a_direction_that_events_say_nothing_about_leaves_the_other_alone(mix, seed):
    rng = np.random.default_rng(seed)
    y = rng.uniform(0, 10, (20_000, 2))
    analysis = EnsembleAnalysis(random_state=0).fit(rng.normal(y @ np.c_[mix], 3), y)
    result = analysis.measure(rng.normal(np.dot([4, 7], mix), 3, (300, 1)))
    assert 0.95 < np.sqrt(mix @ result.posterior.cov()[0] @ mix) / (3 / np.sqrt(300)) < 1.4
