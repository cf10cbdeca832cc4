"""False alarms, power and cost of the goodness of fit: python benchmarks/goodness_of_fit.py"""

import time
import timeit

import numpy as np
from simulators import SIMULATORS, Epidemic, Simulator, Star

from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._regressor.base import model_of
from alphapde_sklearn.diagnostics import goodness_of_fit

SEEDS, ROWS = (0, 2, 4), 2000
# Boys in bed with influenza at an English boarding school, on 14 days of 1978, as published.
INFLUENZA = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def fitted(problem: Simulator, seed: int) -> AlphaPDERegressor:
    return AlphaPDERegressor(scaling="rank").fit(*problem.table(problem.rows, seed))


def false_alarms() -> None:
    for problem in SIMULATORS:
        found = (goodness_of_fit(fitted(problem, s), problem.table(ROWS, s + 1)[0]) for s in SEEDS)
        shares = [np.mean(each.p_value < 0.05) for each in found]
        print(f"{type(problem).__name__:14} simulated rows under 0.05: {np.round(shares, 3)}")


def power() -> None:
    for seed in SEEDS:
        (influenza,), _ = goodness_of_fit(fitted(Epidemic(), seed), [INFLUENZA])
        stars, rows = Star().table(500, seed + 1)[0], np.arange(500)
        stars[rows, rows % 5] += 3 * (-1) ** rows
        p_values, residuals = goodness_of_fit(fitted(Star(), seed), stars)
        named = np.mean(np.abs(residuals).argmax(1) == rows % 5)
        print(
            f"influenza: p = {influenza:.4f}; stars with a band three magnitudes off: "
            f"{np.mean(p_values < 0.01):.3f} under 0.01, {named:.3f} with that band named"
        )


def added_time(model: AlphaPDERegressor, X: np.ndarray) -> float:
    """Return the CPU time of screening the rows, over that of the rest of `predict`."""
    calls = (lambda: model.predict(X)), (lambda: model_of(model).territory.unlike_rows(X))
    number = 1 + 100 // len(X)
    whole, part = (
        min(timeit.repeat(call, timer=time.process_time, number=number)) for call in calls
    )
    return part / (whole - part)


def cost() -> None:
    rng = np.random.default_rng(0)
    fastest = {"covariance": "fitted", "n_kernels": 4, "estimate": "mean", "random_state": 0}
    for d in (2, 6, 30):
        y = rng.uniform(0, 10, 13_000)
        X = rng.normal(y[:, None], 1, (len(y), d))
        for name, options, most in (("the recipe", {}, 1000), ("four kernels", fastest, 10_000)):
            model = AlphaPDERegressor(**options).fit(X[:3000], y[:3000])
            shares = {n: round(added_time(model, X[-n:]), 2) for n in (1, 100, most)}
            print(f"{d:2} columns, {name:12}: the warning adds, by rows, {shares}")


if __name__ == "__main__":
    false_alarms()
    power()
    cost()
