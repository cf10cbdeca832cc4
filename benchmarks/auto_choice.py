"""How far algorithm="auto" is from the best choice: python benchmarks/auto_choice.py"""

import itertools
import time
import warnings

import numpy as np

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning


def seconds(
    names: list[str], n_events: int, n_queries: int, ndim: int, factor: float
) -> dict[str, float]:
    """Return each algorithm's least time for fit and logpdf. Taking turns shares the noise."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=n_events + n_queries)
    X = y[:, None] + rng.normal(size=(len(y), ndim - 1))
    h = factor * n_events ** (-1 / (ndim + 4))
    best, began = dict.fromkeys(names, np.inf), time.perf_counter()
    for turn in range(7):
        for name in names:
            if turn and best[name] > 2 * best["auto"]:
                continue
            start = time.perf_counter()
            model = AlphaPDERegressor(h, algorithm=name, n_jobs=2).fit(X[n_queries:], y[n_queries:])
            model.predict_posterior(X[:n_queries]).logpdf(y[:n_queries])
            best[name] = min(best[name], time.perf_counter() - start)
        if time.perf_counter() - began > (0.6 if turn else 2.0):
            break
    return best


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
        found = seconds([name for name in names if not skipped.get(name)], *case)
        times = [found.get(name, np.nan) for name in names]
        ratios.append(times[-1] / np.nanmin(times[:-1]))
        row = " ".join(f"{t:8.3f}" for t in times)
        print(
            f"{n_events:6} {n_queries:7} {ndim:2} {factor:7}  {row} {ratios[-1]:10.2f}", flush=True
        )
    print(f"auto/best: median {np.median(ratios):.2f}, worst {max(ratios):.2f}")
