"""Splits and groups are taken as GridSearchCV takes them."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, PredefinedSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV, AlphaPDEWarning
from alphapde_sklearn._regressor.search import splits

from ...oracles import toy

X, y = toy(48)
GROUPS = np.repeat(["a", "b"], 24)
FIRST = GROUPS == "a"
ROWS = np.flatnonzero(FIRST), np.flatnonzero(~FIRST)


def search(cv):
    return AlphaPDERegressorCV(cv=cv, random_state=0)


def score(cv, *weights, **params):
    return search(cv).fit(X, y, *weights, **params).best_score_


@pytest.mark.slow
def test_masks_and_negative_indices_pick_the_same_rows():
    weights = 1.0 * (np.arange(48) % 7 > 0)
    expected = score([ROWS], weights)
    assert score([(FIRST, (~FIRST).tolist())], weights) == expected
    assert score([(ROWS[0], ROWS[1] - 48)], weights) == expected
    with pytest.raises(ValueError, match="48 rows"):
        score([(FIRST[1:], FIRST[1:])])


@pytest.mark.slow
def test_groups_reach_the_splitter():
    expected = pytest.approx(score([ROWS, ROWS[::-1]]))
    assert score(GroupKFold(2), groups=GROUPS) == expected
    assert score(2, groups=GROUPS.tolist()) == expected
    with config_context(enable_metadata_routing=True):
        aliased = GroupKFold(2).set_split_request(groups="run")
        for cv, name in ((GroupKFold(2), "groups"), (2, "groups"), (aliased, "run")):
            assert make_pipeline(search(cv)).fit(X, y, **{name: GROUPS})[-1].best_score_ == expected
        weighted = make_pipeline(search(GroupKFold(2)).set_fit_request(sample_weight=True))
        found = weighted.fit(X, y, sample_weight=1 + y, groups=GROUPS)[-1].best_score_
    assert found == pytest.approx(score([ROWS, ROWS[::-1]], 1 + y))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.slow
def test_groups_that_the_splits_ignore_are_named(routing):
    with config_context(enable_metadata_routing=routing):
        with pytest.warns(UserWarning, match="groups parameter is ignored by KFold"):
            score(KFold(2), groups=GROUPS)
        with pytest.warns(AlphaPDEWarning, match="ignore groups"):
            score([ROWS], groups=np.arange(48) % 5)
        with pytest.raises(ValueError, match="one label"):
            score(KFold(2), groups=GROUPS[1:])


@pytest.mark.parametrize("cv", [[ROWS], [(FIRST, ~FIRST)], PredefinedSplit(-1 * FIRST)])
def test_ready_made_splits_follow_the_rows_that_are_kept(cv):
    model = GridSearchCV(make_pipeline(search(cv)), {}, cv=3)
    splits.restrict_splits(model, np.array([0, 5, 23, 24, 47]), 48)
    ((train, test),) = model.estimator[0].cv
    assert (train.tolist(), test.tolist(), model.cv) == ([0, 1, 2], [3, 4], 3)


def test_bad_groups_are_refused():
    with pytest.raises(ValueError, match="one label"):
        score(2, groups=GROUPS[1:])
    with pytest.raises(ValueError, match="missing"):
        score(2, groups=np.ma.masked_array(GROUPS, y > 9))
    with pytest.raises(TypeError, match="unexpected"):
        score(2, group=GROUPS)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.slow
def test_near_copies_teach_neither_a_summary_nor_the_number_of_kernels(shared):
    rng, groups = np.random.default_rng(1), np.tile(np.arange(100), 15)
    truth = rng.normal(size=1100)
    readings = rng.normal(truth[:, None], [0.3, 1])
    copies = rng.normal(readings[groups], 1e-3), rng.normal(truth[groups], 0 if shared else 1e-3)
    if shared:
        options = [{"summary": KNeighborsRegressor()}, {"covariance": "fitted"}]
        models = [AlphaPDERegressor(random_state=0, **o).fit(*copies) for o in options]
    else:
        models = [search(5).fit(*copies, groups=groups)]
    for model in models:
        levels = model.predict_posterior(readings[100:]).cdf(truth[100:])
        assert (np.abs(2 * levels - 1) < 0.9).mean() > 0.8
