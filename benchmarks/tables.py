"""The search on ordinary tables, beside a quantile forest and the best published results.

    python benchmarks/tables.py tables.npz                     # every table, at each size
    python benchmarks/tables.py tables.npz kin8nm --size large --splits 1

The tables and the protocol are those of Izbicki and Rodrigues (arXiv:2603.26611). The file holds
<name>_X, <name>_y and <name>_published. A row of the last is the number of rows to use, the log
likelihood and the CRPS of the best foundation model, and those of the best other method.

Needs quantile-forest.
"""

import argparse
import time
import warnings

import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from scipy import stats
from sklearn.model_selection import train_test_split
from tasks import Array

from alphapde_sklearn import AlphaPDERegressorCV, AlphaPDEWarning

GRID_POINTS, MARGIN, LEAST_DENSITY = 200, 0.05, 1e-10
LARGE = 5000  # rows
SPLITS = {"small": 4, "large": 2}


# Each method returns the densities of the queries on the grid, and the CPU seconds of its fit.


def search(X: Array, y: Array, queries: Array, grid: Array) -> tuple[Array, float]:
    start = time.process_time()
    model = AlphaPDERegressorCV(random_state=0).fit(X, y)
    seconds = time.process_time() - start
    return model.predict_posterior(queries).pdf_grid(grid, atol=LEAST_DENSITY), seconds


def forest(X: Array, y: Array, queries: Array, grid: Array) -> tuple[Array, float]:
    """A forest gives quantiles and no density, so only its CRPS and coverage are reported."""
    start = time.process_time()
    model = RandomForestQuantileRegressor(min_samples_leaf=5, max_samples_leaf=None, random_state=0)
    model.fit(X, y)
    seconds = time.process_time() - start
    quantiles = model.predict(queries, quantiles=list(np.linspace(0.0025, 0.9975, 200)))
    edges = np.append(grid, grid[-1] + grid[1] - grid[0]) - (grid[1] - grid[0]) / 2
    return np.array([np.histogram(row, edges)[0] for row in quantiles]), seconds


def judge(densities: Array, grid: Array, y: Array) -> tuple[float, float, float]:
    """Return the mean log likelihood, the mean CRPS and the coverage of 90% intervals."""
    step = grid[1] - grid[0]
    densities = densities / (step * densities.sum(1, keepdims=True)).clip(1e-300)
    at_truth = [np.interp(value, grid, row) for value, row in zip(y, densities, strict=True)]
    cdfs = step * densities.cumsum(1)
    crps = step * ((cdfs - (grid >= y[:, None])) ** 2).sum(1)
    low, high = grid[(cdfs >= 0.05).argmax(1)], grid[(cdfs >= 0.95).argmax(1)]
    log_likelihood = np.log(np.maximum(at_truth, LEAST_DENSITY)).mean()
    return log_likelihood, crps.mean(), np.mean((low <= y) & (y <= high))


def over_splits(X: Array, y: Array, n_splits: int) -> Array:
    """Return the three figures and the seconds of both methods on each split, (splits, 2, 4)."""
    figures = np.empty((n_splits, 2, 4))
    for split in range(n_splits):
        parts = train_test_split(X, y, test_size=0.25, random_state=split)
        X_train, X_test, y_train, y_test = parts
        margin = MARGIN * np.ptp(y_train)
        grid = np.linspace(y_train.min() - margin, y_train.max() + margin, GRID_POINTS)
        for i, method in enumerate([search, forest]):
            densities, seconds = method(X_train, y_train, X_test, grid)
            figures[split, i] = *judge(densities, grid, y_test), seconds
    return figures


def run(file: dict[str, Array], names: list[str], size: str, n_splits: int) -> None:
    print(f"\n{size} tables, {n_splits} splits; CRPS is over the best foundation model's")
    gaps, ratios = [], []
    for name in names:
        for n, best_log, best_crps, other_log, other_crps in file[f"{name}_published"]:
            if (n >= LARGE) != (size == "large"):
                continue
            X, y = (file[f"{name}_{part}"][: int(n)].astype(float) for part in "Xy")
            figures = over_splits(X, y, n_splits)
            (log, crps, coverage, _), (_, forest_crps, forest_coverage, _) = figures.mean(0)
            gaps.append(best_log - log)
            ratios.append(np.array([crps, forest_crps, other_crps]) / best_crps)
            print(
                f"{name:18} {n:4.0f} rows: {gaps[-1]:.3f} nats behind, CRPS {ratios[-1][0]:.3f}, "
                f"coverage {coverage:.3f}, at most {figures[:, 0, 3].max():.1f} CPU s | "
                f"forest: CRPS {ratios[-1][1]:.3f}, coverage {forest_coverage:.3f} | "
                f"best other (published): {best_log - other_log:.3f}, CRPS {ratios[-1][2]:.3f}",
                flush=True,
            )
    if gaps:
        print(f"mean: {np.mean(gaps):.3f} nats behind, CRPS {stats.gmean(ratios).round(3)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("path")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--size", choices=list(SPLITS))
    parser.add_argument("--splits", type=int)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", AlphaPDEWarning)
    with np.load(arguments.path) as archive:
        tables = dict(archive)
    chosen = arguments.names or [key[:-2] for key in tables if key.endswith("_X")]
    for kind in [arguments.size] if arguments.size else SPLITS:
        run(tables, chosen, kind, arguments.splits or SPLITS[kind])
