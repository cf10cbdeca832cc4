"""C2ST of the manual's recipe for an expensive simulator, taken from docs/sequential.rst.

python benchmarks/sequential.py [two_moons slcp] [--simulations 1000 10000]
"""

import argparse
import doctest
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from accuracy import c2st
from joblib import Parallel, delayed
from scipy import stats
from tasks import TASKS, moons_at, reference, slcp_at

SIMULATORS = {"two_moons": moons_at, "slcp": slcp_at}
ROUNDS = 4


def recipe() -> Callable:
    """Run the guide's examples as far as the definition of `narrow`."""
    guide = (Path(__file__).parents[1] / "docs" / "sequential.rst").read_text()
    names: dict = {}
    for example in doctest.DocTestParser().get_examples(guide):
        exec(example.source, names)
        if "narrow" in names:
            break
    return names["narrow"]


def score(task: str, number: int, n_simulations: int, rounds: int) -> tuple[float, float]:
    """Return the C2ST for one observation, and the CPU seconds of the recipe."""
    observed, truth = reference(task, number)
    rng, (low, high) = np.random.default_rng(number), TASKS[task].bounds
    prior = stats.uniform(np.full(truth.shape[1], low), high - low)
    simulate, start = partial(SIMULATORS[task], rng=rng), time.process_time()
    posterior = recipe()(simulate, prior, observed, n_simulations // rounds, rng, rounds)
    seconds = time.process_time() - start
    return c2st(truth, posterior.sample(len(truth), random_state=0)[:, 0]), seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", default=list(SIMULATORS))
    parser.add_argument("--simulations", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--observations", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    arguments = parser.parse_args()
    for task in arguments.tasks:
        for n in arguments.simulations:
            numbers = range(1, arguments.observations + 1)
            runs = (delayed(score)(task, i, n, arguments.rounds) for i in numbers)
            scores, seconds = np.transpose(Parallel(-1)(runs))
            summary = f"{task}, {n}: C2ST {scores.mean():.3f}, {seconds.mean():.0f} s each"
            print(summary, scores.round(2), flush=True)
