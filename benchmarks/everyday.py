"""What everyday calls cost, as ratios within one run: python benchmarks/everyday.py [parts]

Times are CPU times on one thread, the least of a few turns. For modes and single rows, a ratio is
the median over turns of both calls. Memory is the peak that numpy holds.
"""

import argparse
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsRegressor
from tasks import Array
from threadpoolctl import threadpool_limits

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    AlphaPDEWarning,
    ConfidenceBelt,
    compiled_loops,
    datasets,
)

KERNELS = ("global", "local", "fitted")


def box(n: int, k: int, seed: int) -> tuple[Array, Array]:
    """Return events of k parameters in a unit box, each of which is measured to 0.15."""
    rng = np.random.default_rng(seed)
    y = rng.uniform(size=(n, k))
    return y + 0.15 * rng.normal(size=y.shape), y


def regressor(kernels: str, **options: Any) -> Any:
    if kernels == "search":
        return AlphaPDERegressorCV(random_state=0, **options)
    if kernels == "summary":
        return AlphaPDERegressor(summary="stack", random_state=0, **options)
    return AlphaPDERegressor(covariance=kernels, random_state=0, **options)


def seconds(work: Callable[[], Any]) -> float:
    """Return the least time of up to 50 turns, for which about half a second is allowed."""
    first = timeit.timeit(work, number=1, timer=time.process_time)
    turns = min(int(0.5 / first), 50)
    return min([first, *timeit.repeat(work, number=1, repeat=turns, timer=time.process_time)])


def time_ratio(work: Callable[[], Any], reference: Callable[[], Any], number: int = 1) -> float:
    """Return the median ratio of two times, each of `number` calls, in about a second of turns.

    The two take turns, so a spell in which the machine is slow affects both alike.
    """
    work(), reference()  # what is built at the first call does not count
    ratios: list[float] = []
    start = time.process_time()
    while len(ratios) < 3 or time.process_time() < start + 1:
        cost, unit = (
            timeit.timeit(call, number=number, timer=time.process_time)
            for call in (work, reference)
        )
        ratios.append(cost / unit)
    return float(np.median(ratios))


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def modes() -> None:
    print("\nModes of 500 rows from 3,000 events")
    print("kernels  k  seconds  over k=1  with bounds: time  memory")
    for kernels in KERNELS:
        for k in (1, 2, 3):
            (X, y), (x, _) = box(3000, k, 0), box(500, k, 1)
            free, bounded = (
                partial(regressor(kernels, bounds=bounds).fit(X, y).predict, x)
                for bounds in (None, [(0, 1)] * k)
            )
            memory = peak_bytes(bounded) / peak_bytes(free)
            if k == 1:
                one = free
            print(
                f"{kernels:8} {k} {seconds(free):8.3f} {time_ratio(free, one):9.1f}",
                f"{time_ratio(bounded, free):18.1f} {memory:7.1f}",
                flush=True,
            )


def one_row() -> None:
    print("\nOne row from 3,000 events, over the time of KNeighborsRegressor")
    (X, y), (x, _) = box(3000, 2, 0), box(1, 2, 1)
    peer = partial(KNeighborsRegressor().fit(X, y[:, 0]).predict, x)
    for kernels in (*KERNELS, "search", "summary"):
        model = regressor(kernels).fit(X, y[:, 0])
        # Twenty calls in a row let each code run from the processor's caches, as in a user's loop.
        ratio = time_ratio(partial(model.predict, x), peer, number=20)
        print(f"{kernels:8} {ratio:.1f}", flush=True)


def tables() -> None:
    print("\nMemory for 20,000 rows at 500 points, over that of the table")
    grid, x = np.linspace(0, 1, 500), box(20_000, 1, 1)[0]
    size = len(x) * grid.nbytes
    for kernels, n in (*((kernels, 20) for kernels in KERNELS), ("global", 3000), ("search", 1000)):
        X, y = box(n, 1, 0)
        posterior = regressor(kernels).fit(X, y[:, 0]).predict_posterior(x)
        peak = peak_bytes(partial(posterior.pdf_grid, grid))
        print(f"pdf_grid  {kernels:8} {n:5} events {peak / size:.2f}", flush=True)
    belt = ConfidenceBelt(regressor("global"), grid, random_state=0).fit(X, y[:, 0])
    print(f"intervals global   {n:5} events {peak_bytes(partial(belt.intervals, x)) / size:.2f}")


def belts() -> None:
    print("\nA belt's fit on top events: seconds, and the growth at ten times the events")
    X, mass = datasets.load_top_flat(return_X_y=True)
    for name, columns in (("two", [0, 2]), ("six", slice(None))):
        for ordering in ("density", "likelihood_ratio"):
            grid, line = np.linspace(150, 200, 51), f"{name} {ordering:17}"
            belt = ConfidenceBelt(regressor("global"), grid, ordering=ordering, random_state=0)
            for n in (3000, 10_000):
                few, many = (
                    seconds(partial(belt.fit, X[:m, columns], mass[:m])) for m in (n, 10 * n)
                )
                line += f" | {n} events {few:5.2f} {many / few:5.1f}"
            print(line, flush=True)


def growth() -> None:
    print(
        "\nfit and predict on 2,000 events and rows: seconds, and the growth at ten times as many"
    )
    print("kernels  seconds  events   rows   both")
    for kernels in KERNELS:

        def work(n_events: int, n_rows: int, kernels: str = kernels) -> None:
            X, y = box(n_events, 2, 0)
            regressor(kernels).fit(X, y[:, 0]).predict(box(n_rows, 2, 1)[0])

        sizes = (2000, 2000), (20_000, 2000), (2000, 20_000), (20_000, 20_000)
        first, *larger = (seconds(partial(work, *size)) for size in sizes)
        print(
            f"{kernels:8} {first:7.2f} ", *(f"{cost / first:6.1f}" for cost in larger), flush=True
        )


PARTS = {part.__name__: part for part in (modes, one_row, tables, belts, growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    warnings.simplefilter("ignore", AlphaPDEWarning)
    parts = [PARTS[name] for name in parser.parse_args().parts]
    print("Compiled loops:", ", ".join(compiled_loops()) or "none")
    with threadpool_limits(1):
        for part in parts:
            part()
