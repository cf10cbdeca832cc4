"""How far algorithm="auto" is from the best choice: python benchmarks/auto_choice.py"""

import itertools
import time
import warnings

import numpy as np

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning


def seconds(algorithm: str, n_events: int, n_queries: int, ndim: int, factor: float) -> float:
    """Return the time of fit and logpdf; the least of a few tries where that is quick."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=n_events + n_queries)
    X = y[:, None] + rng.normal(size=(len(y), ndim - 1))
    model = AlphaPDERegressor(factor * n_events ** (-1 / (ndim + 4)), algorithm=algorithm, n_jobs=2)
    times: list[float] = []
    while len(times) < 7 and sum(times) < 0.25:
        start = time.perf_counter()
        model.fit(X[n_queries:], y[n_queries:]).predict_posterior(X[:n_queries]).logpdf(
            y[:n_queries]
        )
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", AlphaPDEWarning)
    print("     N queries  d  h/rule    brute ball_tree  lattice     auto  auto/best")
    ratios = []
    for case in itertools.product(
        (1000, 10_000, 100_000), (30, 1000, 20_000), (2, 3, 4, 7), (0.3, 1.0)
    ):
        n_events, n_queries, ndim, factor = case
        # Left out: brute force on large jobs, and the lattice where it does not apply.
        skipped = {"brute": n_events * n_queries > 5e7, "lattice": ndim > 4}
        names = ("brute", "ball_tree", "lattice", "auto")
        times = [np.nan if skipped.get(name) else seconds(name, *case) for name in names]
        ratios.append(times[-1] / np.nanmin(times[:-1]))
        row = " ".join(f"{t:8.3f}" for t in times)
        print(
            f"{n_events:6} {n_queries:7} {ndim:2} {factor:7}  {row} {ratios[-1]:10.2f}", flush=True
        )
    print(f"auto/best: median {np.median(ratios):.2f}, worst {max(ratios):.2f}")
