"""Candidates are dropped early only when they are beaten."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from alphapde_sklearn import AlphaPDERegressorCV
from alphapde_sklearn._regressor.search import trials
from alphapde_sklearn._regressor.search.race import uncertainty_if_beaten

from ...oracles import toy

WEIGHTS, UNITS = np.full(1000, 1e-3), np.arange(1000)


def dropped(own, leader, weights=WEIGHTS, units=UNITS):
    return uncertainty_if_beaten(own[:200], leader, weights, units) is not None


def test_losers_are_dropped_and_winners_seldom():
    rng = np.random.default_rng(0)
    leader, noise = rng.normal(size=1000), rng.normal(0, 0.3, (500, 1000))
    noise -= noise.mean(1, keepdims=True)
    assert np.mean([dropped(leader + row - 0.1, leader) for row in noise]) > 0.98
    assert np.mean([dropped(leader + row + 0.005, leader) for row in noise]) < 0.04


def test_heavy_events_still_to_come_keep_a_winner_in_the_race():
    rng = np.random.default_rng(0)
    weights = np.r_[np.full(996, 0.6 / 996), np.full(4, 0.1)]
    gaps = rng.normal(-0.05, 0.3, (2000, 1000))
    winners = gaps[gaps @ weights > 0.005]
    assert len(winners) > 200
    assert np.mean([dropped(row, np.zeros(1000), weights) for row in winners]) < 0.04


def test_few_independent_events_decide_nothing():
    leader = np.zeros(1000)
    assert dropped(leader - 1, leader)
    assert not dropped(leader - 1, leader, units=UNITS // 10)
    assert not dropped(leader - 1, leader, weights=np.r_[0.5, WEIGHTS[1:] / 2])


def test_a_leader_that_fails_on_a_later_event_drops_nobody():
    leader = np.zeros(1000)
    own, leader[900] = leader - 0.1, -1e4
    assert not dropped(own, leader)


@pytest.mark.usefixtures("short_training")
@pytest.mark.slow
def test_a_race_saves_splits_and_finds_as_good_a_model(monkeypatch):
    raced = AlphaPDERegressorCV(random_state=0).fit(*toy(500))
    monkeypatch.setattr(trials, "uncertainty_if_beaten", lambda *_: None)
    full = AlphaPDERegressorCV(random_state=0).fit(*toy(500))
    splits = np.array([raced.cv_results_[f"split{i}_test_score"] for i in range(5)])
    finished = ~np.isnan(splits).any(0)
    assert np.isnan(splits).mean() > 0.3
    assert finished[raced.best_index_]
    assert np.isfinite(raced.cv_results_["mean_test_score"]).all()
    assert_allclose(raced.cv_results_["mean_test_score"][finished], splits.mean(0)[finished])
    assert raced.best_score_ > full.best_score_ - 0.01
