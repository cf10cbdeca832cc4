"""Coverage, pulls and error of the default EnsembleAnalysis, against the exact fit.

python benchmarks/closure.py [problem ...]
"""

import argparse
import time

import numpy as np
from exact_problems import PROBLEMS, Problem
from joblib import Parallel, delayed
from tasks import Array

from alphapde_sklearn import EnsembleAnalysis

SIZES = (300, 3000)


def one_sample(problem: Problem, seed: int, counts: list[int]) -> tuple[list[Array], float, int]:
    """Return error, std, whether covered and the exact fit's error, (truths, E, 4, k) a size."""
    rng, start = np.random.default_rng(seed), time.process_time()
    background = None
    if problem.fraction:
        background = problem.background.rvs(30_000, random_state=rng).reshape(30_000, -1)
    analysis = EnsembleAnalysis(background_fraction=problem.fraction, random_state=seed)
    analysis.fit(*problem.training(rng, 30_000), X_background=background)
    seconds = time.process_time() - start

    def experiment(truth: Array, n: int) -> list[Array]:
        X = problem.ensemble(rng, truth, n)
        result = analysis.measure(X)
        low, high = result.interval(0.68).T
        covered = (low <= truth) & (truth <= high)
        return [result.estimate - truth, result.std, covered, problem.exact_fit(X, truth) - truth]

    truths = np.reshape(problem.truths, (3, -1)).astype(float)
    tables = [
        np.array([[experiment(truth, n) for _ in range(count)] for truth in truths])
        for n, count in zip(SIZES, counts, strict=True)
    ]
    return tables, seconds, len(analysis.problems_)


def report(name: str, problem: Problem, arguments: argparse.Namespace) -> None:
    seeds = range(arguments.seed, arguments.seed + arguments.samples)
    runs = Parallel(arguments.jobs)(
        delayed(one_sample)(problem, seed, arguments.experiments) for seed in seeds
    )
    tables, seconds, problems = zip(*runs, strict=True)
    small, large = (np.concatenate(parts, axis=1) for parts in zip(*tables, strict=True))
    pulls = [np.sqrt(((t[:, :, 0] / t[:, :, 1]) ** 2).mean(1)).max() for t in (small, large)]
    ratios = np.sqrt((small[:, :, 0] ** 2).mean(1) / (small[:, :, 3] ** 2).mean(1))
    print(
        f"{name:24} {small[:, :, 2].mean():8.2f} {pulls[0]:9.2f} {pulls[1]:10.2f}",
        f"{ratios.mean():11.2f} {ratios.max():5.2f} {np.mean(seconds):7.1f} {sum(problems):8}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--samples", type=int, default=6, help="training samples")
    parser.add_argument("--experiments", type=int, nargs=2, default=[60, 20], help="at each size")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    print(f"{'':24} coverage pull, 300 pull, 3000 error/exact worst  fit, s problems")
    for name in arguments.problems:
        report(name, PROBLEMS[name], arguments)
