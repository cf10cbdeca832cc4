"""Time per posterior density beside other kernel codes, with the error and the peak memory.

    python benchmarks/speed.py [peers] [scaling] [tiles] [--plot docs/scaling.png]

Needs statsmodels and conditional_kde, and matplotlib for the plot. Fit time is included for us.
Each measurement runs in a process of its own; slow codes are timed on a few hundred queries.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy.stats import gaussian_kde
from sklearn.neighbors import KernelDensity
from tasks import Array
from threadpoolctl import threadpool_limits

from alphapde_sklearn import AlphaPDERegressor, AlphaPDEWarning, datasets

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


def time_densities(
    code: Any, n_observables: int, n_queries: int, threads: int
) -> tuple[float, float, float]:
    """Return milliseconds a query, the largest error in log density, and peak MiB."""
    X, y, x, alpha = top_events(n_observables, n_queries if isinstance(code, str) else CHECKED)
    exact = AlphaPDERegressor(algorithm="brute").fit(X, y)
    with threadpool_limits(threads):
        if isinstance(code, str):
            start = time.perf_counter()
            model = AlphaPDERegressor(algorithm=code, n_jobs=threads).fit(X, y)
            found = model.predict_posterior(x).logpdf(alpha)
        else:
            evaluate = code(X, y, exact.bandwidth_)
            start = time.perf_counter()
            found = evaluate(x, alpha)
        seconds, peak = time.perf_counter() - start, peak_mib()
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
        for code, threads in [(by_scipy, 2), (by_scipy, 1), (algorithm, 1), (algorithm, 2)] + [
            (c, 2) for c in others
        ]:
            cost, error, peak = apart(time_densities, code, n_observables, n_queries, threads)
            reference = min(reference or cost, cost) if code is by_scipy else reference
            name = f"alphapde {code}" if isinstance(code, str) else code.__name__[3:]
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


def tiles() -> None:
    """Compare a kernel pair's cost with that of its matrix product and exp alone, on one thread."""
    X, y, x, _ = top_events(6, 4096)
    print("\nsix observables, one thread; ns for each pair of query and event, truncated or not")
    for covariance, n_features in (("global", 8), ("local", 29)):
        model = AlphaPDERegressor(covariance=covariance, algorithm="ball_tree").fit(
            X[:30_000], y[:30_000]
        )
        model.score_samples(x[:10])
        start = time.perf_counter()
        model.score_samples(x)
        whole = (time.perf_counter() - start) / (len(x) * 30_000)
        a, b = np.full((1024, n_features), -0.1), np.ones((n_features, 256))
        product, terms = np.empty((1024, 256)), np.empty((1024, 256), np.float32)
        with threadpool_limits(1):
            start = time.perf_counter()
            for _ in range(500):
                np.exp(
                    np.matmul(a, b, out=product), out=terms, dtype=np.float32, casting="same_kind"
                )
            bare = (time.perf_counter() - start) / (500 * product.size)
        print(
            f"{covariance:7} {1e9 * whole:.2f}; product and exp alone {1e9 * bare:.2f}", flush=True
        )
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
