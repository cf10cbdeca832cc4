"""Time per posterior density beside other kernel codes, with the error and the peak memory.

    python benchmarks/speed.py [peers] [scaling] [tiles] [--plot docs/scaling.png]

Needs numba, statsmodels and conditional_kde, and matplotlib for the plot. Our times include the
fit, but not loading compiled loops. Those on one thread are CPU times.
Each measurement runs in a process of its own; slow codes are timed on a few hundred queries.

To see how a processor with AVX-512 would do with AVX2 alone, set these variables:

    NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma OPENBLAS_CORETYPE=Haswell
    NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR"
"""

import argparse
import multiprocessing
import os
import resource
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity
from tasks import Array
from threadpoolctl import threadpool_limits

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning, compiled_loops, datasets

CHECKED = 300  # queries that are compared with brute force, and that the peers are timed on


def top_events(n_observables: int, n_queries: int) -> tuple[Array, Array, Array, Array]:
    columns = [0, 2] if n_observables == 2 else slice(None)
    X, mass = datasets.load_top_flat(return_X_y=True)
    X_test, truth = datasets.load_top_fixed(return_X_y=True)
    rows = np.arange(n_queries) % len(truth)
    noise = np.random.default_rng(0).normal(size=(n_queries, 6))  # so that no query repeats
    return X[:, columns], mass, (X_test[rows] + noise)[:, columns], truth[rows]


def heavy_tailed(n: int, seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    y = rng.normal(size=n)
    return y[:, None] + rng.standard_t(3, (n, 2)), y


def whitened(train: Array, queries: Array) -> tuple[Array, Array, float]:
    whitener = np.linalg.cholesky(np.linalg.inv(np.atleast_2d(np.cov(train.T, bias=True))))
    return train @ whitener, queries @ whitener, np.log(np.diag(whitener)).sum()


def by_scipy(X: Array, y: Array, h: float) -> Callable[[Array, Array], Array]:
    joint, marginal = (gaussian_kde(a.T, h * np.sqrt(1 - 1 / len(y))) for a in (np.c_[X, y], X))
    return lambda x, alpha: np.log(joint(np.c_[x, alpha].T) / marginal(x.T))


def by_sklearn(X: Array, y: Array, h: float) -> Callable[[Array, Array], Array]:
    def density(train: Array) -> Callable[[Array], Array]:
        kde = KernelDensity(bandwidth=h, rtol=1e-5).fit(whitened(train, train[:1])[0])
        return lambda q: kde.score_samples(whitened(train, q)[1]) + whitened(train, q)[2]

    joint, marginal = density(np.c_[X, y]), density(X)
    return lambda x, alpha: joint(np.c_[x, alpha]) - marginal(x)


def by_statsmodels(X: Array, y: Array, h: float) -> Callable[[Array, Array], Array]:
    from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

    kde = KDEMultivariateConditional([y], X, "c", "c" * X.shape[1], h * np.c_[y, X].std(0))
    return lambda x, alpha: np.log(kde.pdf(alpha, x))


def by_conditional_kde(X: Array, y: Array, h: float) -> Callable[[Array, Array], Array]:
    from conditional_kde import ConditionalGaussianKernelDensity

    names = list(range(X.shape[1] + 1))
    kde = ConditionalGaussianKernelDensity("ZCA", h).fit(np.c_[X, y], features=names)
    return lambda x, alpha: kde.score_samples(np.c_[x, alpha], conditional_features=names[:-1])


def peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def use_loops(compiled: bool) -> None:
    os.environ["ALPHAPDE_COMPILED"] = "auto" if compiled else "never"
    if compiled and not compiled_loops():
        raise SystemExit("This benchmark needs the fast extra.")


def time_densities(
    code: Any, n_observables: int, n_queries: int, threads: int, compiled: bool
) -> tuple[float, float, float]:
    """Return milliseconds a query, the largest error in log density, and peak MiB."""
    X, y, x, alpha = top_events(n_observables, n_queries if isinstance(code, str) else CHECKED)
    exact = AlphaPDERegressor(algorithm="brute").fit(X, y)
    clock = time.process_time if threads == 1 else time.perf_counter
    use_loops(compiled)
    if not isinstance(code, str):
        evaluate = code(X, y, exact.bandwidth_)
    else:

        def evaluate(x: Array, alpha: Array) -> Array:
            model = AlphaPDERegressor(algorithm=code, n_jobs=threads).fit(X, y)
            return model.predict_posterior(x).logpdf(alpha)

    with threadpool_limits(threads):
        seconds = np.inf
        for _ in range(3 if code is by_scipy or isinstance(code, str) else 1):
            start = clock()
            found = evaluate(x, alpha)
            seconds = min(seconds, clock() - start)
    peak = peak_mib()
    rows = np.union1d(np.arange(CHECKED), np.argsort(found)[:50])  # the far tails too
    error = np.abs(found[rows] - exact.predict_posterior(x[rows]).logpdf(alpha[rows])).max()
    return 1e3 * seconds / len(x), error, peak


def time_modes(n: int) -> tuple[float, float, float]:
    """Return the seconds of fit and predict, the largest error in log density, and peak MiB."""
    (X, y), (x, alpha) = heavy_tailed(n, 0), heavy_tailed(n, 1)
    start = time.perf_counter()
    model = AlphaPDERegressor(n_jobs=2).fit(X, y)
    model.predict(x)
    seconds, peak = time.perf_counter() - start, peak_mib()
    found = model.predict_posterior(x).logpdf(alpha)
    rows = np.union1d(np.arange(CHECKED), np.argsort(-np.abs(x).max(1))[:50])
    exact = AlphaPDERegressor(algorithm="brute", n_jobs=2).fit(X, y).predict_posterior(x[rows])
    return seconds, np.abs(found[rows] - exact.logpdf(alpha[rows])).max(), peak


def time_local() -> tuple[float, float]:
    start = time.perf_counter()
    X, y, x, _ = top_events(6, 500)
    AlphaPDERegressor(covariance="local", n_jobs=2).fit(X, y).predict(x)
    return time.perf_counter() - start, peak_mib()


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peers() -> None:
    for n_observables, n_queries, algorithm in (
        (2, 10_000, "ball_tree"),
        (2, 90_000, "auto"),
        (6, 5000, "auto"),
    ):
        print(f"\n{n_observables} observables, {n_queries} queries")
        print(f"{'':20} threads  ms/query  x scipy    error  peak MiB")
        others = [by_sklearn, by_statsmodels, by_conditional_kde] if algorithm == "auto" else []
        reference = None
        ours = [(algorithm, threads, compiled) for compiled in (False, True) for threads in (1, 2)]
        for code, *how in [(by_scipy, 1, False), *ours, *((c, 2, False) for c in others)]:
            cost, error, peak = apart(time_densities, code, n_observables, n_queries, *how)
            threads, compiled = how
            reference = reference or cost
            name = (
                f"{code}, {'compiled' if compiled else 'numpy'}"
                if isinstance(code, str)
                else code.__name__[3:]
            )
            print(
                f"{name:20} {threads:7} {cost:9.4f} {reference / cost:8.2f}",
                f"{error:8.0e} {peak:9.0f}",
                flush=True,
            )


def scaling(plot: str | None) -> None:
    print(
        "\nfit and predict, two heavy-tailed observables\nN = queries  seconds    error  peak MiB"
    )
    sizes, times = [10_000, 30_000, 100_000, 300_000, 1_000_000], []
    for n in sizes:
        seconds, error, peak = apart(time_modes, n)
        times.append(seconds)
        print(f"{n:11} {seconds:8.2f} {error:8.0e} {peak:9.0f}", flush=True)
    print(f"1,000,000 takes {times[-1] / times[2]:.1f} times as long as 100,000")
    if plot:
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(5, 3.5), layout="constrained")
        ax.loglog(sizes, times, "o-", label="fit and predict")
        for power, style, label in ((1, "--", "linear"), (2, ":", "quadratic")):
            ax.loglog(
                sizes, times[0] * (np.array(sizes) / sizes[0]) ** power, "k" + style, label=label
            )
        ax.set(xlabel="training events = queries", ylabel="seconds")
        ax.legend()
        figure.savefig(plot, dpi=110)


def least_seconds(work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5, timer=time.process_time))


def tiles() -> None:
    """Compare a kernel pair's cost with its multiply-adds at the pace of a large matrix product."""
    X, y, x, _ = top_events(6, 16_384)
    square = np.ones((1024, 1024))
    print("\nsix observables, one thread; ns for each pair of query and event")
    for covariance, n_features in (("global", 6), ("local", 27)):
        model = AlphaPDERegressor(covariance=covariance).fit(X[:30_000], y[:30_000])
        with threadpool_limits(1):
            for compiled in (False, True):
                use_loops(compiled)
                pair = least_seconds(partial(model.score_samples, x)) / (len(x) * 30_000)
                print(f"{covariance:7} {'compiled' if compiled else 'numpy':9} {1e9 * pair:.2f}")
            # An exp is eight multiply-adds in float32, which count as four.
            peak = least_seconds(lambda: square @ square) / len(square) ** 3 * (n_features + 4)
        print(f"{covariance:7} {'peak':9} {1e9 * peak:.2f}", flush=True)
    print(
        "local kernels, 100,000 events in 7 dimensions: {:.0f} s, {:.0f} MiB".format(
            *apart(time_local)
        )
    )


warnings.simplefilter("ignore", AlphaPDEWarning)
warnings.simplefilter("ignore", FutureWarning)
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["peers", "scaling", "tiles"])
    parser.add_argument("--plot", help="where to save the scaling plot")
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"peers": peers, "scaling": lambda: scaling(arguments.plot), "tiles": tiles}[part]()
