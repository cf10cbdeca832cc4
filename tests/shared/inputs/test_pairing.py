"""Samples that are said to pair do, and what would be ignored is named."""

import numpy as np
import pytest

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDEWarning,
    EnsembleAnalysis,
    Variation,
    pseudo_experiments,
)
from alphapde_sklearn._shared.inputs.pairing import judge_rows

rng = np.random.default_rng(0)
y = rng.uniform(0, 10, 4000)
x = rng.normal(y)[:, None]
WEIGHTS = np.exp(0.4 * (x[:, 0] - y))  # these move x by 0.4
OBSERVED = rng.normal(5.4, 1, (300, 1))
ORDER = rng.permutation(len(y))


def fitted(variation, X=x, weights=None, **more):
    model = EnsembleAnalysis(
        AlphaPDERegressor(), random_state=0, background_fraction=0.1 * len(more)
    )
    return model.fit(X, y, weights, systematics={"s": variation}, **more)


def test_the_same_events_keep_their_weights_when_y_is_given_too():
    result = fitted(Variation(X=x + 0.05, y=y), weights=WEIGHTS).measure(OBSERVED)
    assert result.uncertainties["s"] == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize(
    "other",
    [Variation(X=rng.normal(y)[:, None], y=y), Variation(X=x[ORDER] + 0.05, y=y[ORDER])],
    ids=["drawn anew", "shuffled"],
)
def test_another_sample_without_weights_is_flagged_beside_a_weighted_one(other):
    with pytest.raises(AlphaPDEWarning, match="has no sample_weight"):
        fitted(other, weights=WEIGHTS)


def test_another_background_without_weights_is_flagged_beside_a_weighted_one():
    model = EnsembleAnalysis(background_fraction=0.1)
    with pytest.raises(AlphaPDEWarning, match="has no background_weight"):
        model.fit(
            x, y, None, x, np.exp(x[:, 0] / 5), systematics={"s": Variation(X_background=x[ORDER])}
        )


@pytest.mark.parametrize("given", [None, y], ids=["without y", "with y"])
def test_shuffled_rows_are_refused(given):
    with pytest.raises(ValueError, match=r"'s'.*another order"):
        fitted(Variation(X=x[ORDER] + 0.2, y=given))


SIMULATORS = {
    "weak": lambda y, rng: rng.normal(y, 6),
    "spread": lambda y, rng: rng.normal(0, 1 + y),
    "binary": lambda y, rng: 1.0 * (rng.normal(y, 2) > 5),
}


@pytest.mark.parametrize("simulate", SIMULATORS.values(), ids=SIMULATORS)
@pytest.mark.slow
def test_events_simulated_anew_are_told_from_shuffled_ones(simulate):
    rng = np.random.default_rng(1)
    X, anew = (simulate(y, rng)[:, None] for _ in range(2))
    for own in (None, y):
        fitted(Variation(X=anew, y=own), X)
        with pytest.raises(ValueError, match="another order"):
            fitted(Variation(X=anew[ORDER], y=own), X)


def test_sorted_or_repeated_events_set_no_trend_for_new_ones_to_follow():
    rng = np.random.default_rng(2)
    X, anew = rng.normal(size=(2, len(y), 1))
    steps = np.sort(y.round())[:, None]
    assert judge_rows(anew, X[np.lexsort((X[:, 0], steps[:, 0]))], steps) == (False, False)
    repeated = (np.repeat(array[:400], 10, axis=0) for array in (X, y[:, None]))
    assert judge_rows(anew, *repeated) == (False, False)


def test_a_source_that_opens_gaps_is_in_order():
    assert judge_rows(np.where(x < 5, np.nan, x), x, y[:, None]) == (True, False)


def test_one_shuffled_column_is_enough():
    X = np.c_[x, rng.normal(y)]
    with pytest.raises(ValueError, match="another order"):
        fitted(Variation(X=np.c_[x[ORDER], X[:, 1]]), X)


def test_an_index_shows_even_a_few_rows_out_of_order():
    frame = pytest.importorskip("pandas").DataFrame({"x": x[:, 0]})
    with pytest.raises(ValueError, match="another order"):
        fitted(Variation(X=(frame + 0.2).iloc[ORDER]), frame)
    nearly = np.r_[99:-1:-1, 100 : len(y)]
    for variation in (
        Variation(X=(frame + 0.2).iloc[nearly]),
        Variation(sample_weight=np.exp(frame.x / 9).iloc[nearly]),
    ):
        with pytest.raises(AlphaPDEWarning, match="index of X in another order"):
            fitted(variation, frame)


def test_background_events_without_a_fraction_are_named():
    model = EnsembleAnalysis(AlphaPDERegressor(), random_state=0)
    with pytest.warns(AlphaPDEWarning, match="X_background is not used"):
        model.fit(x, y, X_background=x)
    with pytest.warns(AlphaPDEWarning, match="X_background is not used"):
        pseudo_experiments(
            model, OBSERVED, [5] * 300, n_events=5, n_experiments=2, X_background=x, random_state=0
        )
    model.set_params(background_fraction={"a": 0.1, "b": 0})
    with pytest.raises(AlphaPDEWarning, match=r"X_background\['b'\] is not used"):
        model.fit(x, y, X_background={"a": x, "b": x})


@pytest.mark.parametrize("option", [{"n_neighbors": 9}, {"n_kernels": 2}, {"center_shift": 0}])
def test_an_option_of_other_kernels_is_named(option):
    with pytest.warns(UserWarning, match=f"'global' does not use {next(iter(option))}"):
        AlphaPDERegressor(**option).fit(x[:50], y[:50])
