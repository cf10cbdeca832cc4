"""The fits, test statistics and toys of a search, beside closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis, Variation
from alphapde_sklearn._ensembles.inference import toys
from alphapde_sklearn._ensembles.inference.elsewhere import Influences, correlations_of
from alphapde_sklearn._ensembles.inference.hypotheses import BANDS, LoneCount, crossings
from alphapde_sklearn._ensembles.inference.optimisation import turning_back
from alphapde_sklearn._ensembles.inference.searches import fit_at
from alphapde_sklearn._shared.runtime.parallel import Runner

from ..analysis.test_counting import counter, deviance
from ..random_searches import random_search


def fits_of(likelihood):
    return fit_at(likelihood._fitted.channels, {})


@pytest.mark.parametrize("n", [30, 70])
def test_the_statistics_are_those_of_cowan_and_others(n):
    fits, mu = fits_of(counter(10, 50).likelihood(n)), np.array([0.5, 1.0, 4.0])
    best = max(n - 50, 0) / 10
    lowest = deviance(n, 50 + 10 * best)
    assert_allclose(fits.q0(), deviance(n, 50) - lowest, atol=1e-3)
    assert_allclose(fits.q_tilde(mu), (deviance(n, 50 + 10 * mu) - lowest) * (mu > best), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_is_the_derivative_of_the_likelihood(seed):
    fits = fits_of(random_search(seed))
    likelihood, free = fits.likelihood, ~fits.likelihood.space.is_fixed
    errors = np.sqrt(np.diag(likelihood.information(fits.best)[0])) ** -1
    theta = fits.best + 0.3 * errors * free
    steps = 1e-4 * np.diag(errors)[free]
    differences = likelihood.log_density(theta + steps) - likelihood.log_density(theta - steps)
    gradient = likelihood.gradient(theta, free)[0] * errors
    assert_allclose(gradient[free], differences / 2e-4, atol=1e-5)


def test_asimov_data_fit_their_own_point():
    fits = fits_of(counter(10, stats.gamma(9, scale=6)).likelihood(70))
    assert_allclose(fits.asimov(np.array([1.5, 80.0])).best, [[1.5, 80.0]], rtol=1e-3)


def test_crossings_are_found_to_their_tolerance():
    scales = 1 + np.arange(1 + len(BANDS))[:, None]
    found = crossings(lambda mu: -((mu / scales) ** 2), np.array([0.01]), 0.95, 0.03, 1e-9)
    assert_allclose(found, scales[:, 0] * np.log(20) ** 0.5, rtol=1e-3)


def test_only_sources_that_turn_back_are_climbed_from_both_sides():
    rates = {"lopsided": (0.7, 1.05), "back": (1.1, 1.2)}
    sources = {name: [Variation(rate={"b": r}) for r in pair] for name, pair in rates.items()}
    analysis = EnsembleAnalysis(yields={"signal": 10, "b": 500}).fit(None, systematics=sources)
    fits = fits_of(analysis.likelihood(500))
    assert turning_back(fits.likelihood, fits.best[0], np.ones(3, bool)).tolist() == [0, 0, 1]


def test_only_one_count_without_nuisances_is_exact():
    one, control = counter(2, 3).likelihood(4), counter(0, 7).likelihood(9)
    assert LoneCount.of(fits_of(one + control)) == pytest.approx((4, 2, 3))
    assert LoneCount.of(fits_of(one + one)) is None
    assert LoneCount.of(fits_of(counter(2, stats.norm(3, 1)).likelihood(4))) is None


@pytest.mark.parametrize(("b", "n"), [(0.1, 1), (1.5, 5), (0.1, 10)])
def test_toys_reach_any_tail(b, n):
    found = toys.Toys(fits_of(counter(2, b).likelihood(n)), 2000, 0, Runner()).significance()
    assert found == pytest.approx(stats.norm.isf(stats.poisson.sf(n - 1, b)), abs=0.06)


def test_toys_move_the_auxiliary_measurements():
    # With so many events, the excess of 60 is a normal one of two deviations, 18 and 24 together.
    fits = fits_of(counter(30, stats.norm(324, 24)).likelihood(384))
    assert toys.Toys(fits, 2000, 0, Runner()).significance() == pytest.approx(2, abs=0.08)


def test_toys_show_progress_only_if_they_take_long(monkeypatch, capsys):
    likelihood = counter(2, stats.lognorm(0.2, scale=1)).likelihood(3)
    likelihood.significance()
    assert not capsys.readouterr().err
    monkeypatch.setattr(toys, "_PATIENCE", 0)
    likelihood.significance()
    assert "toys" in capsys.readouterr().err


def test_toys_keep_their_rate_of_false_alarms_with_a_small_control_region():
    # Every pair of counts in two regions of equal background, and the p-value that toys tend to.
    on, off = np.mgrid[:45, :45]
    mean = np.maximum(on + off, 1e-9) / 2
    q = (deviance(on, mean) + deviance(off, mean)) * (on > off)

    def chances(b):
        return stats.poisson.pmf(on, b) * stats.poisson.pmf(off, b)

    by_total = [chances(total / 2) for total in range(89)]
    each = zip(q.ravel(), (on + off).ravel(), strict=True)
    p = np.reshape([by_total[total][q >= own - 1e-9].sum() for own, total in each], q.shape)
    rates = [chances(b)[p <= stats.norm.sf(3)].sum() for b in np.geomspace(0.5, 15, 20)]
    assert 0.8 < max(rates) / stats.norm.sf(3) < 1.1

    flat = stats.uniform(0, 100)
    likelihood = counter(5, flat).likelihood(13) + counter(0, flat).likelihood(2)
    assert likelihood.significance() == pytest.approx(stats.norm.isf(p[13, 2]), abs=0.08)


def test_the_default_toys_reach_a_limit_at_five_sigma():
    level = stats.norm.cdf(5)
    limit = (counter(1, 0.5).likelihood(0) + counter(1, 1.0).likelihood(0)).upper_limit(level)
    assert limit.n_toys == 2000
    assert limit.observed == pytest.approx(-np.log(1 - level) / 2, rel=0.03)


def test_a_signal_in_one_cell_of_several_takes_toys():
    # Its background is uncertain, and cross-fitted counts need not be whole.
    rng = np.random.default_rng(0)
    analysis = EnsembleAnalysis(yields={"signal": 10, "b": 100}, random_state=0)
    flags = 1.0 * (rng.random((2000, 1)) < 0.05)
    analysis.fit(np.ones((100, 1)), X_background={"b": flags})
    likelihood = analysis.likelihood(np.repeat([[0.0], [1.0]], [95, 12], axis=0))
    assert LoneCount.of(fits_of(likelihood)) is None
    found = likelihood.significance()
    assert found.method == likelihood.upper_limit().method == "toys"
    binomial = stats.binom.sf(11, 12 + flags.sum(), 1 / 21)
    assert found == pytest.approx(stats.norm.isf(binomial), abs=0.1)


@pytest.mark.parametrize(("b", "n"), [(0.5, 0), (3, 0), (0.1, 1), (3, 7)])
def test_a_negligible_nuisance_breaks_no_ties(b, n):
    known, nearly = (counter(1, each).likelihood(n) for each in (b, stats.lognorm(0.01, scale=b)))
    if n:
        assert nearly.significance() == pytest.approx(known.significance(), abs=0.06)
    else:
        assert nearly.upper_limit().observed == pytest.approx(-np.log(0.05), rel=0.03)


def test_an_expected_channel_hides_no_observed_deficit():
    both = counter(1, 3).likelihood(0) + counter(0.01, 5).expected({"mu": 0})
    assert both.upper_limit().observed == pytest.approx(3, rel=0.06)


def test_points_whose_runs_are_grouped_otherwise_count_as_independent():
    vectors = [np.array([1.0, 0]), np.array([0.6, 0.8]), np.array([1.0, 0, 0])]
    assert_allclose(
        correlations_of(list(map(Influences, vectors))), [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]
    )


def test_a_fit_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr("alphapde_sklearn._ensembles.inference.optimisation._MOST_STEPS", 1)
    analysis = EnsembleAnalysis(yields={"signal": 10, "b": stats.lognorm(0.3, scale=100)})
    with pytest.raises(ValueError, match="has not converged"):
        analysis.fit(None).likelihood(300).significance()
