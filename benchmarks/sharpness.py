"""How wide the search's 90% intervals are, beside the exact posterior, adjusted ABC and sbi.

    python benchmarks/sharpness.py                     # every simulator of simulators.py
    python benchmarks/sharpness.py GAndK Star --peers  # some of them, and sbi too

A width is a ratio to the exact interval's, as a geometric mean over 40 test rows and over the
parameters. Coverage is counted on 1,000 test rows, for each parameter. Exact intervals and sbi's
are kept in a cache outside the repository. sbi runs in an environment of its own.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from accuracy import peer_python
from joblib import Memory
from scipy import special, stats
from simulators import SIMULATORS, Array, GAndK, Simulator, Star
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import NearestNeighbors
from tasks import CACHE

from alphapde_sklearn import AlphaPDERegressorCV, ExtrapolationWarning

ENDS = [0.05, 0.95]
TEST_ROWS, EXACT_ROWS, HARD_ROWS = 1000, 40, 500
ACCEPTED = 200  # the simulations that ABC keeps for each query
cached = Memory(CACHE / "sharpness", verbose=0).cache


class Case(NamedTuple):
    """Test rows, and the parameters that they were simulated with."""

    name: str
    X: Array
    alpha: Array


def cases_of(simulator: Simulator) -> list[Case]:
    """Return rows from the prior, and for two simulators those at a hard spot too."""
    X, alpha = simulator.table(TEST_ROWS, 1)
    cases, rng = [Case("from the prior", X, alpha)], np.random.default_rng(2)
    if isinstance(simulator, GAndK):  # the textbook's point, where A is far sharper than elsewhere
        point = np.tile([3, 1, 2, 0.5], (HARD_ROWS, 1))
        cases.append(Case("at (3, 1, 2, 0.5)", simulator.simulate(point, rng), point))
    if isinstance(simulator, Star):  # no training row has all six errors so large
        stars, errors = alpha[:HARD_ROWS], np.full((HARD_ROWS, 6), 0.18)
        noisy = np.hstack([rng.normal(simulator.means(stars), errors), errors])
        cases.append(Case("all errors at 0.18", noisy, stars))
    return cases


@cached
def exact_intervals(simulator: Simulator, X: Array) -> Array:
    """Return the central intervals of the exact posteriors, (n, k, 2)."""
    rng = np.random.default_rng(0)
    return np.array([np.quantile(simulator.exact_draws(x, rng), ENDS, axis=0).T for x in X])


# Each method returns the intervals of the queries, (n, k, 2), and the CPU seconds of its training.


def search(X: Array, alpha: Array, bounds: Array, queries: Array) -> tuple[Array, float]:
    start = time.process_time()
    model = AlphaPDERegressorCV(bounds=bounds.tolist(), random_state=0).fit(X, alpha)
    seconds = time.process_time() - start
    print(model.best_params_)
    return model.predict_posterior(queries).interval(0.9), seconds


def adjusted_abc(X: Array, alpha: Array, bounds: Array, queries: Array) -> tuple[Array, float]:
    """Keep the nearest simulations, and move them to the query along a local linear regression.

    This is the method of Beaumont, Zhang and Balding (2002), on the logits of the parameters.
    """
    low, width = bounds[:, :1], np.ptp(bounds, axis=1, keepdims=True)
    logits = special.logit((alpha - low.T) / width.T)
    units = stats.median_abs_deviation(X)
    units = np.where(units > 0, units, X.std(0))
    index = NearestNeighbors(n_neighbors=ACCEPTED + 1).fit(X / units)
    ends = []
    for query, distances, rows in zip(queries, *index.kneighbors(queries / units), strict=True):
        weights = 1 - (distances / distances[-1]) ** 2  # Epanechnikov's kernel
        offsets = (X[rows] - query) / units
        slopes = LinearRegression().fit(offsets, logits[rows], weights).coef_
        moved = logits[rows] - offsets @ slopes.T
        ends.append(np.quantile(moved, ENDS, axis=0, weights=weights, method="inverted_cdf").T)
    return low + width * special.expit(ends), 0.0


@cached
def spline_npe(X: Array, alpha: Array, bounds: Array, queries: Array) -> tuple[Array, float]:
    script = Path(__file__).with_name("sharpness_peers.py").resolve()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", X=X, alpha=alpha, bounds=bounds, queries=queries)
        subprocess.run([peer_python(), script], check=True, cwd=folder, stdout=subprocess.DEVNULL)
        with np.load(Path(folder) / "results.npz") as file:
            return file["intervals"], float(file["seconds"])


METHODS = {"alphaPDE": search, "adjusted ABC": adjusted_abc, "sbi NPE": spline_npe}


def describe(intervals: Array, exact: Array, alpha: Array) -> str:
    widths = np.ptp(intervals, axis=2)
    # An interval of no width, which ABC gives far from its simulations, would own the mean.
    ratios = stats.gmean((widths[: len(exact)] / np.ptp(exact, axis=2)).clip(1e-3))
    covered = (intervals[..., 0] <= alpha) & (alpha <= intervals[..., 1])
    return (
        f"{stats.gmean(ratios):.3f} times as wide {ratios.round(2)}, "
        f"coverage {covered.mean(0).round(3)}, mean widths {widths.mean(0).round(3)}"
    )


def run(simulator: Simulator, methods: list[str]) -> None:
    print(f"\n{type(simulator).__name__}, {simulator.rows} simulations")
    cases = cases_of(simulator)
    exact = [exact_intervals(simulator, case.X[:EXACT_ROWS]) for case in cases]
    for case, own in zip(cases, exact, strict=True):
        print(f"exact, {case.name}: mean widths {np.ptp(own, axis=2).mean(0).round(3)}")
    training, bounds = simulator.table(simulator.rows, 0), np.array(simulator.bounds, float)
    queries, ends = np.vstack([case.X for case in cases]), np.cumsum([len(c.X) for c in cases])
    for method in methods:
        intervals, seconds = METHODS[method](*training, bounds, queries)
        print(f"{method}: trained in {seconds:.0f} CPU seconds")
        for case, found, own in zip(cases, np.split(intervals, ends[:-1]), exact, strict=True):
            print(f"  {case.name}: {describe(found, own, case.alpha)}", flush=True)


if __name__ == "__main__":
    simulators = {type(simulator).__name__: simulator for simulator in SIMULATORS}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("simulators", nargs="*", help=", ".join(simulators))
    parser.add_argument("--peers", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ExtrapolationWarning)
    for name in arguments.simulators or simulators:
        run(simulators[name], list(METHODS)[: 3 if arguments.peers else 2])
