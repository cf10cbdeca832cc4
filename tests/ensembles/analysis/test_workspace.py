"""pyhf is the oracle of every search, by the exported workspace or by one written by hand."""

import json

import numpy as np
import pytest
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis, Variation

from ..random_searches import PRIORS, by_pyhf, random_search
from .test_counting import counter

pyhf = pytest.importorskip("pyhf")


def assert_agrees(likelihood, at=None, lopsided=None):
    limit = likelihood.upper_limit(at=at, n_toys=0)
    workspace = json.loads(json.dumps(likelihood.to_pyhf(at), allow_nan=False))
    z, cls = by_pyhf(workspace, limit.observed, lopsided)
    assert likelihood.significance(at, n_toys=0) == pytest.approx(z, abs=0.05)
    assert cls == pytest.approx(0.05, abs=0.005)


@pytest.mark.parametrize(
    "seed", [4, 5, 7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 6))]
)
def test_pyhf_agrees_on_random_searches(seed):
    assert_agrees(random_search(seed))


def test_pyhf_agrees_on_a_source_with_two_peaks_if_it_tries_both():
    sides = [Variation(rate={"b": factor}) for factor in (1.1, 1.04)]
    analysis = EnsembleAnalysis(yields={"signal": 50, "b": 1000})
    assert_agrees(analysis.fit(None, systematics={"r": sides}).likelihood(1200), lopsided="r")


@pytest.mark.parametrize("kind", PRIORS)
def test_pyhf_agrees_on_every_kind_of_prior(kind):
    signal, control = (counter(s, PRIORS[kind](b, 0.15)) for s, b in ((30, 100), (0, 50)))
    assert_agrees(signal.likelihood(160) + control.likelihood(55))


def test_the_comparison_notices_another_model():
    ours, other = (counter(30, stats.lognorm(width, scale=100)) for width in (0.1, 0.12))
    z, _ = by_pyhf(other.likelihood(160).to_pyhf(), 1.0)
    assert ours.likelihood(160).significance() > z + 0.05


@pytest.mark.parametrize("n", [8000, 9700, 10_200, 11_000])
def test_a_lopsided_rate_is_a_normsys_written_by_hand(n):
    rate = {"name": "rate", "type": "normsys", "data": {"lo": 0.8, "hi": 1.05}}
    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "signal", "data": [500.0], "modifiers": [mu]},
        {"name": "b", "data": [1e4], "modifiers": [rate]},
    ]
    workspace = {
        "channels": [{"name": "all", "samples": samples}],
        "observations": [{"name": "all", "data": [n]}],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        "version": "1.0.0",
    }
    sides = [Variation(rate={"b": factor}) for factor in (0.8, 1.05)]
    analysis = EnsembleAnalysis(yields={"signal": 500, "b": 1e4})
    likelihood = analysis.fit(None, systematics={"rate": sides}).likelihood(n)
    z, cls = by_pyhf(workspace, likelihood.upper_limit().observed)
    assert likelihood.significance() == pytest.approx(z, abs=0.02)
    assert cls == pytest.approx(0.05, abs=0.002)


@pytest.mark.slow
def test_a_scan_is_exported_at_one_point():
    rng = np.random.default_rng(0)
    mass = rng.uniform(2, 6, 3000)
    yields = {"signal": lambda m: 100 / m, "b": stats.lognorm(0.1, scale=300)}
    analysis = EnsembleAnalysis(yields=yields, random_state=0).fit(
        rng.normal(mass, 0.3)[:, None],
        {"mass": mass},
        X_background={"b": rng.exponential(2, (6000, 1))},
        systematics={"theory": Variation(sample_weight=np.exp(0.04 * mass))},
    )
    events = np.r_[rng.normal(4, 0.3, 25), rng.exponential(2, 300)][:, None]
    likelihood, at = analysis.likelihood(events), {"mass": 4.0}
    assert_agrees(likelihood, at)
    assert likelihood.fix(at).to_pyhf() == likelihood.to_pyhf(at)
    with pytest.raises(ValueError, match="mass"):
        likelihood.to_pyhf()


@pytest.mark.slow
@pytest.mark.parametrize("moved", ["signal", "background"])
def test_pyhf_follows_a_peak_that_moves(moved):
    rng = np.random.default_rng(0)
    signal, background = rng.normal(2, 0.5, (3000, 1)), rng.normal(size=(1500, 1))
    if moved == "signal":
        source, shifts = Variation(X=signal + 0.7), (-0.7, 0)
    else:
        source, shifts = Variation(X_background={"b": background + 0.5}), (0, 0.9)
    analysis = EnsembleAnalysis(yields={"signal": 50, "b": 500}, random_state=0)
    analysis.fit(signal, X_background={"b": background}, systematics={"shift": source})
    events = np.r_[rng.normal(2 + shifts[0], 0.5, 50), rng.normal(shifts[1], 1, 500)]
    assert_agrees(analysis.likelihood(events[:, None]))


def test_a_fixed_mu_is_a_fixed_normfactor():
    likelihood = counter(30, stats.lognorm(0.1, scale=100)).likelihood(160).fix({"mu": 2})
    workspace = pyhf.Workspace(likelihood.to_pyhf())
    model = workspace.model()
    best = pyhf.infer.mle.fit(workspace.data(model), model)
    assert best[model.config.poi_index] == 2
    assert model.expected_actualdata(best) == pytest.approx([160], abs=0.1)


def test_what_a_workspace_cannot_hold_is_named():
    with pytest.raises(ValueError, match="signal_strength"):
        counter(5, 50, signal_strength=stats.norm(1, 0.2)).likelihood(60).to_pyhf()
    two_peaks = stats.rv_histogram(([1, 0, 1], [40, 45, 60, 65]), density=False)
    with pytest.raises(ValueError, match="yield 'b'"):
        counter(5, two_peaks).likelihood(62).to_pyhf()
    y = np.linspace(0, 10, 200)
    X = np.random.default_rng(0).normal(y)[:, None]
    with pytest.raises(ValueError, match="yields"):
        EnsembleAnalysis(random_state=0).fit(X, y).likelihood(X[:20]).to_pyhf()


@pytest.mark.parametrize(
    "channels",
    [
        [(400, stats.lognorm(0.1, scale=100), 130)],
        [(1e-3, stats.lognorm(0.1, scale=100), 130)],
        [(10, stats.uniform(0, 1e6), 130), (0, stats.uniform(0, 1e7), 1000)],
    ],
)
def test_pyhf_needs_no_settings_whatever_the_sizes(channels):
    likelihood = sum(counter(s, b).likelihood(n) for s, b, n in channels)
    pyhf.set_backend("numpy", "scipy")
    workspace = pyhf.Workspace(likelihood.to_pyhf())
    model = workspace.model()
    p_value = pyhf.infer.hypotest(0, workspace.data(model), model, test_stat="q0")
    assert stats.norm.isf(p_value) == pytest.approx(likelihood.significance(), abs=0.02)
