"""Work past a limit is refused before it starts, and a large result is held once."""

import tracemalloc

import numpy as np
import pytest

from alphapde_sklearn import AlphaPDERegressor, AlphaPDERegressorCV
from alphapde_sklearn._densities.kernels.whitening import Frame

from ...oracles import toy


@pytest.mark.parametrize(
    ("model", "shape", "missing", "message"),
    [
        (AlphaPDERegressor(), (25_100, 49), 0.1, "above the limit"),
        (AlphaPDERegressor(covariance="local"), (25_100, 49), 0, "above the limit"),
        (AlphaPDERegressor(covariance="fitted", n_kernels=1600), (2000, 49), 0.1, "n_kernels"),
        (AlphaPDERegressor(covariance="fitted"), (1000, 200), 0, "up to 200"),
        (AlphaPDERegressor(), (1000, 200), 0.01, "up to 200"),
        (AlphaPDERegressorCV(), (1000, 200), 0.01, "up to 200"),
    ],
)
def test_a_fit_past_a_limit_does_no_work(model, shape, missing, message, monkeypatch):
    monkeypatch.setattr(Frame, "of", lambda *_: pytest.fail("the fit has begun"))
    rng = np.random.default_rng(0)
    X = np.where(rng.random(shape) < missing, np.nan, rng.normal(size=shape))
    with pytest.raises(ValueError, match=message):
        model.fit(X, rng.normal(size=len(X)))


def test_columns_that_repeat_others_do_not_count_towards_a_limit():
    X, y = toy(300)
    model = AlphaPDERegressor(covariance="fitted", n_kernels=1)
    expected = model.fit(X, y).predict(X[:3])
    assert model.fit(np.tile(X, 150), y).predict(np.tile(X[:3], 150)) == pytest.approx(expected)


GRID, FINE = np.linspace(1, 9, 500), np.linspace(1, 9, 100_000)
QUESTIONS = {
    "pdf_grid": lambda model, X: [model.predict_posterior(X).pdf_grid(GRID)],
    "log_likelihood": lambda model, X: [model.log_likelihood(X, GRID)],
    "ppf": lambda model, X: [model.predict_posterior(np.tile(X, (10, 1))).ppf(GRID[::10] / 10)],
    "sample": lambda model, X: [model.predict_posterior(X).sample(500)],
    "one wide row": lambda model, X: [model.predict_posterior(X[:1]).sample(2_000_000)],
    "a few wide rows": lambda model, X: [model.predict_posterior(X[:20]).pdf_grid(FINE)],
    "leading_events": lambda model, X: model.leading_events(X, 250),
}


@pytest.mark.parametrize("question", QUESTIONS.values(), ids=QUESTIONS)
@pytest.mark.slow
def test_a_large_result_is_filled_in_place(question, monkeypatch):
    # Small tasks make a result of 16 MB as large, beside them, as one of 2 GB is otherwise.
    for name in ("_MOST_VALUES", "_PART_VALUES"):
        monkeypatch.setattr(f"alphapde_sklearn._densities.posterior.batch.{name}", 2e4)
    model, X = AlphaPDERegressor(covariance="fitted", n_kernels=1).fit(*toy(250)), toy(4000)[0]
    tracemalloc.start()
    try:
        size = sum(array.nbytes for array in question(model, X))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * size


def test_the_pieces_of_a_result_join_up(monkeypatch):
    X, y = toy(100, k=2)
    model = AlphaPDERegressor().fit(X, y)
    posterior = model.predict_posterior(X[:7])

    def answers():
        return posterior.pdf_grid(y), posterior.std(), *model.leading_events(X[:7])

    whole = answers()
    for name in ("_MOST_VALUES", "_PART_VALUES"):
        monkeypatch.setattr(f"alphapde_sklearn._densities.posterior.batch.{name}", 12)
    for found, expected in zip(answers(), whole, strict=True):
        assert found == pytest.approx(expected, rel=1e-4)
    assert len(np.unique(posterior.sample(50, random_state=0))) == 50 * 7 * 2
