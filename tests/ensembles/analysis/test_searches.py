"""A normal peak on an exponential background, beside the exact extended likelihood."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import xlogy

from alphapde_sklearn import (
    AlphaPDEWarning,
    EnsembleAnalysis,
    Variation,
    plotting,
    pseudo_experiments,
)
from alphapde_sklearn._ensembles.inference.elsewhere import global_significance

from ...oracles import normal_scores

S, B, WIDTH, SLOPE = 60, 1000, 0.25, stats.expon(0, 2)
EDGES = np.r_[np.linspace(0, 10, 1000), 100]


def exact_q(mu, true_mu, mass=4.0):
    """Return -2 log of the likelihood ratio on Asimov data."""
    s, b = S * np.diff(stats.norm.cdf(EDGES, mass, WIDTH)), -B * np.diff(SLOPE.sf(EDGES))
    n, nu = true_mu * s + b, mu * s + b
    return 2 * (xlogy(n, n / nu) + nu - n).sum()


def exact_limit(mass=4.0):
    return optimize.brentq(lambda mu: exact_q(mu, 0, mass) - 1.96**2, 0.01, 10)


def typical(n_signal, mass=4.0):
    """Return events at the quantiles of their laws, which do not fluctuate."""
    background = SLOPE.ppf((np.arange(B) + 0.5) / B)
    return np.r_[mass + WIDTH * normal_scores(n_signal), background][:, None]


def simulate(seed=0, size=20_000):
    rng = np.random.default_rng(seed)
    return rng.normal(4, WIDTH, (size // 2, 1)), SLOPE.rvs((2 * size, 1), rng)


def fitted(X, X_background, b=B, **arguments):
    analysis = EnsembleAnalysis(yields={"signal": S, "b": b}, random_state=0)
    return analysis.fit(X, X_background={"b": X_background}, **arguments)


@pytest.fixture(scope="module")
def peak():
    return fitted(*simulate())


@pytest.fixture(scope="module")
def scanned():
    rng = np.random.default_rng(0)
    mass = rng.uniform(2, 6, 10_000)
    analysis = EnsembleAnalysis(yields={"signal": S, "b": B}, random_state=0)
    X = rng.normal(mass, WIDTH)[:, None]
    return analysis.fit(X, {"mass": mass}, X_background={"b": simulate()[1]})


def test_expected_figures_are_the_exact_ones(peak):
    assert peak.expected({"mu": 1}).significance() == pytest.approx(exact_q(0, 1) ** 0.5, rel=0.05)
    limit = peak.expected({"mu": 0}).upper_limit()
    assert limit.observed == pytest.approx(limit.expected[2], rel=1e-3)
    assert limit.observed == pytest.approx(exact_limit(), rel=0.05)


def test_observed_events_give_their_signal_strength(peak):
    likelihood = peak.likelihood(typical(2 * S))
    result = likelihood.measure()
    assert result.estimate == pytest.approx(2, abs=0.1)
    assert result.std == pytest.approx(0.1 / exact_q(2.1, 2) ** 0.5, rel=0.08)
    assert likelihood.significance() == pytest.approx(exact_q(0, 2) ** 0.5, rel=0.06)
    assert result.yields["b"] == (B, B, 0)
    assert not result.problems


def test_no_event_is_valid_and_excludes_three(peak):
    few = EnsembleAnalysis(yields={"signal": 1, "b": 0.5}, random_state=0)
    X, background = simulate(size=2000)
    empty = few.fit(X, X_background={"b": background}).likelihood(np.zeros((0, 1)))
    assert empty.upper_limit(n_toys=1000, random_state=0).observed == pytest.approx(3, rel=0.04)


@pytest.mark.slow
def test_a_ratio_learnt_from_noise_raises_no_false_alarms():
    rng = np.random.default_rng(0)
    X, background = rng.normal(size=(2, 4000, 4))
    X[:, 0] += 1
    alarms = []
    for seed in range(2):
        analysis = EnsembleAnalysis(yields={"signal": 50, "b": 1000}, random_state=seed)
        analysis.fit(X, X_background={"b": rng.normal(size=background.shape)})
        ensembles = (rng.normal(size=(rng.poisson(1000), 4)) for _ in range(100))
        alarms += [analysis.likelihood(each).significance() > 1.645 for each in ensembles]
    assert 0.005 <= np.mean(alarms) <= 0.11


def test_an_excess_of_background_is_named_as_a_misfit(peak):
    events = peak.likelihood(SLOPE.rvs((3 * B // 2, 1), np.random.default_rng(1)))
    with pytest.warns(AlphaPDEWarning, match="does not describe"):
        events.significance()


def test_a_limit_in_events_does_not_depend_on_the_unit_of_mu():
    X, background = simulate(size=4000)
    sources = {"slope": Variation(X_background={"b": 1.05 * background})}
    limits = []
    for s in (0.06, 60_000):
        yields = {"signal": s, "b": stats.lognorm(0.2, scale=B)}
        analysis = EnsembleAnalysis(yields=yields, random_state=0)
        analysis.fit(X, X_background={"b": background}, systematics=sources)
        limits.append(s * analysis.likelihood(typical(0)).upper_limit().observed)
    assert limits[0] == pytest.approx(limits[1], rel=0.005)


def test_a_small_simulation_is_named_and_widens_the_error():
    with pytest.warns(AlphaPDEWarning, match="Simulate more background"):
        analysis = fitted(simulate()[0], simulate(size=150)[1])
    parts = analysis.expected({"mu": 1}).measure().uncertainties
    assert parts["simulation"] > 0.7 * parts["statistical"]


def test_weights_give_shapes_and_a_variation_its_rate():
    X, _ = simulate()
    flat = np.random.default_rng(1).uniform(0, 16, (40_000, 1))
    weights = {"b": 1e-7 * SLOPE.pdf(flat[:, 0])}
    sources = {"luminosity": Variation(sample_weight=np.full(len(X), 1.1))}
    analysis = fitted(X, flat, background_weight=weights, systematics=sources)
    expected = analysis.expected({"mu": 1})
    assert expected.significance() == pytest.approx(exact_q(0, 1) ** 0.5, rel=0.05)
    variance = 0.1**2 / exact_q(1.1, 1) + np.log(1.1) ** 2
    assert expected.covariance[0, 0] == pytest.approx(variance, rel=0.12)


@pytest.mark.slow
def test_experiments_draw_from_weighted_pools(peak):
    rng = np.random.default_rng(1)
    flat, weights = rng.uniform(0, 16, (200_000, 1)), np.linspace(1, 2, 10_000)
    study = pseudo_experiments(
        peak,
        simulate(1)[0],
        mu=1.5,
        n_experiments=60,
        sample_weight=weights,
        X_background={"b": flat},
        background_weight={"b": SLOPE.pdf(flat[:, 0])},
        random_state=0,
    )
    assert study.truth == pytest.approx([1.5])
    assert study.bias == pytest.approx([0], abs=0.12)
    assert study.pull_width == pytest.approx([1], abs=0.25)


def test_a_search_at_a_mass_is_the_exact_one(scanned):
    at = {"mass": 3.0}
    z = scanned.expected(at).significance(at)
    assert z == pytest.approx(exact_q(0, 1, 3.0) ** 0.5, rel=0.06)
    limit = scanned.expected(at | {"mu": 0}).upper_limit(at=at)
    assert limit.expected[2] == pytest.approx(exact_limit(3.0), rel=0.06)


def test_the_mass_is_measured_with_mu(scanned):
    likelihood = scanned.likelihood(typical(3 * S))
    assert likelihood.parameter_names == ("mass", "mu")
    result = likelihood.measure()
    assert_allclose((result.estimate - [4, 3]) / result.std, 0, atol=1)


def test_the_global_p_value_is_that_of_upcrossings(scanned):
    likelihood = scanned.likelihood(typical(35))
    local = likelihood.significance({"mass": 4.0})
    # Rice's formula, for a field whose correlation is exp(-(d / width)^2 / 4)
    upcrossings = 4 / (2 * np.pi * np.sqrt(2) * WIDTH) * np.exp(-(local**2) / 2)
    exact = stats.norm.isf(stats.norm.sf(local) + upcrossings)
    assert likelihood.significance() == pytest.approx(exact, abs=0.15)
    assert exact < local - 0.5


@pytest.mark.parametrize("z", [1.0, 3.0, 8.0])
def test_independent_trials_multiply_and_equal_ones_do_not(z):
    exact = stats.norm.isf(-np.expm1(20 * stats.norm.logcdf(z)))
    assert global_significance(z, np.eye(20)) == pytest.approx(exact, abs=0.15 if z < 2 else 0.01)
    assert global_significance(z, np.ones((20, 20))) == pytest.approx(z, abs=1e-3)


def test_a_yield_that_falls_with_the_mass_measures_it():
    rng = np.random.default_rng(0)
    mass = rng.uniform(2, 6, 5000)
    analysis = EnsembleAnalysis(
        yields={"signal": lambda m: 400 * np.exp(4 - m)}, signal_strength=1.0, random_state=0
    )
    analysis.fit(rng.normal(mass)[:, None], mass)
    result = analysis.measure(4 + normal_scores(400)[:, None])
    assert result.estimate == pytest.approx(4, abs=0.04)
    assert result.std == pytest.approx((400 + 400) ** -0.5, rel=0.12)  # the shape and the count
    with pytest.raises(ValueError, match="fixed"):
        analysis.likelihood(mass[:10, None]).significance()


def test_a_search_survives_a_reload(scanned):
    likelihood, at = scanned.likelihood(typical(S)), {"mass": 4.0}
    for loaded in (
        pickle.loads(pickle.dumps(likelihood)),
        pickle.loads(pickle.dumps(scanned)).likelihood(typical(S)),
    ):
        assert loaded.significance(at) == pytest.approx(likelihood.significance(at))


def test_mistakes_are_named(peak, scanned):
    X, background = simulate(size=500)
    likelihood = scanned.likelihood(typical(0))
    with pytest.raises(ValueError, match="`at`"):
        likelihood.upper_limit()
    with pytest.raises(ValueError, match="mass"):
        likelihood.upper_limit(at={"mass": 9.0})
    with pytest.raises(ValueError, match="sample_weight"):
        peak.likelihood(X, np.ones(len(X)))
    with pytest.raises(ValueError, match="other"):
        EnsembleAnalysis(yields={"signal": 1, "other": 5}).fit(X, X_background={"b": background})
    with pytest.raises(ValueError, match="mu"):
        EnsembleAnalysis(yields={"signal": 1}).fit(X, {"mu": X[:, 0]})
    with pytest.raises(ValueError, match="yields"):
        EnsembleAnalysis().fit(X + background[:250], X[:, 0]).likelihood(X).significance()


def test_displays_show_the_exact_curves(scanned):
    plt = pytest.importorskip("matplotlib.pyplot")
    masses = [3.0, 4.0, 5.0]
    limits = plotting.LimitDisplay.from_likelihood(scanned.likelihood(typical(S)), masses)
    assert_allclose(limits.expected[:, 2], [exact_limit(m) for m in masses], rtol=0.07)
    assert limits.observed[1] > max(1, limits.expected[1, 4])
    assert limits.ax_.get_xlabel() == "mass"
    chances = plotting.PValueDisplay.from_likelihood(scanned.likelihood(typical(S)), masses)
    assert_allclose(stats.norm.isf(chances.p_values), [0, exact_q(0, 1) ** 0.5, 0], atol=0.6)
    fit = plotting.FitDisplay.from_estimator(scanned, typical(3 * S))
    assert fit.expected["b"].sum() == pytest.approx(B, rel=0.05)
    assert fit.expected["signal"].sum() == pytest.approx(3 * S, rel=0.1)
    plt.close("all")


def test_the_far_side_of_a_source_is_no_discovery():
    # The weights would multiply the noise of a random sample, which the events do not have.
    X, X_background = simulate(size=5000)[0], SLOPE.ppf((np.arange(10_000)[:, None] + 0.5) / 10_000)

    def bump(height, at):
        weights = 1 + height * np.exp(-0.5 * ((X_background[:, 0] - at) / WIDTH) ** 2)
        return Variation(background_weight={"b": weights})

    # Its down side adds about 60 events under the signal, and its up side more beside it.
    analysis = fitted(X, X_background, systematics={"r": (bump(1.4, 4), bump(2.0, 3.5))})
    assert analysis.likelihood(typical(S)).significance() < 1.3


def test_runs_of_one_analysis_add_up_to_one_long_run():
    X, X_background = simulate(size=2500)
    rng, runs = np.random.default_rng(1), 8
    events = [np.r_[rng.normal(4, WIDTH, S), SLOPE.rvs(B, rng)][:, None] for _ in range(runs)]
    analysis = fitted(X, X_background)
    first, *others = map(analysis.likelihood, events)
    long = EnsembleAnalysis(yields={"signal": runs * S, "b": runs * B}, random_state=0)
    with pytest.warns(AlphaPDEWarning, match="noise of the simulated background"):
        long.fit(X, X_background={"b": X_background})
    exact = long.likelihood(np.vstack(events)).upper_limit().observed
    assert sum(others, first).upper_limit().observed == pytest.approx(exact, rel=0.01)
    copies = [pickle.loads(pickle.dumps(each)) for each in others]
    assert sum(copies, first).upper_limit().observed == pytest.approx(exact, rel=0.01)


def test_weights_that_cannot_be_mirrored_are_named():
    X, X_background = simulate(size=4000)
    weights = np.exp(6 * (X[:, 0] - 4))
    sources = {"tilt": Variation(sample_weight=weights / weights.mean())}
    analysis = fitted(X, X_background, systematics=sources)
    with pytest.warns(AlphaPDEWarning, match="'tilt' changes a shape too much to be mirrored"):
        analysis.likelihood(typical(S)).upper_limit()


def test_a_sum_of_runs_does_not_depend_on_any_order():
    (X, one), other = simulate(size=2500), simulate(1, size=2500)[1] / 2
    sources = {"p": Variation(rate={"b": 1.05}), "q": Variation(X_background={"c": 1.02 * other})}

    def run(signal, order=1, seed=0):
        yields = {"signal": signal, **dict([("b", B), ("c", 10)][::order])}
        analysis = EnsembleAnalysis(yields=yields, random_state=seed)
        systematics = dict(list(sources.items())[::order])
        return analysis.fit(X, X_background={"b": one, "c": other}, systematics=systematics)

    def limit(likelihoods):
        return sum(likelihoods).upper_limit(n_toys=0).observed

    rng, analyses = np.random.default_rng(0), [run(3), run(20, seed=5), run(20, -1), run(140)]
    runs = [analysis.likelihood(SLOPE.rvs((B, 1), rng)) for analysis in analyses]
    assert limit(runs[::-1]) == pytest.approx(limit(runs), rel=1e-3)
    assert limit([runs[i] for i in (2, 1, 3, 0)]) == pytest.approx(limit(runs), rel=1e-3)
    # Names in another order are still the same simulation, and are counted together.
    mixed, alike = ([a.expected({"mu": 0}) for a in (run(20), b)] for b in (analyses[2], run(20)))
    assert limit(mixed) == pytest.approx(limit(alike), rel=1e-3)
