"""Significances and limits: beside exact likelihoods, and beside pyhf on four-lepton events.

python benchmarks/searches.py [PART ...] [--data FOLDER]

The parts are exact, counting, few, speed, growth, exports, higgs and alarms. The last two read
cms_h4l.npz and atlas_h4l.npz from that folder. `counting`, `exports` and `higgs` need pyhf.
"""

import argparse
import itertools
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.special import xlogy
from tasks import Array, Rng

from alphapde_sklearn import EnsembleAnalysis, EnsembleLikelihood, Variation, datasets

sys.path.append(str(Path(__file__).parents[1]))  # the random searches are those of the tests
from tests.ensembles import random_searches

SIZE, TRAININGS, SPLITS = 50_000, 3, 10
Model = Callable[[float, Array], Array]  # from mu and the nuisances to the counts in fine bins


def exact_figures(model: Model, widths: list[float]) -> Array:
    """Return the expected significance and median limit. Nuisances have normal constraints."""

    def q(mu: float, true_mu: float) -> float:
        n = model(true_mu, np.zeros(len(widths)))

        def cost(theta: Array) -> float:
            nu = model(mu, theta)
            return 2 * (xlogy(n, n / nu) + nu - n).sum() + ((theta / widths) ** 2).sum()

        return optimize.minimize(cost, np.zeros(len(widths))).fun if widths else cost(np.zeros(0))

    return np.array([q(0, 1) ** 0.5, optimize.brentq(lambda mu: q(mu, 0) - 1.96**2, 0.01, 20)])


def compare(name: str, exact: Array, found: list[Array], covered: list[bool]) -> None:
    ratios = np.array(found) / exact
    print(
        f"{name:30} exact {exact.round(3)}; ours over it {ratios.min(0).round(3)} to",
        f"{ratios.max(0).round(3)}; coverage {np.mean(covered):.2f} of {len(covered)}",
        flush=True,
    )


def figures(expected: Callable[[float], EnsembleLikelihood], at: Any = None) -> Array:
    return np.array([expected(1).significance(at), expected(0).upper_limit(at=at).expected[2]])


def covers(likelihood: EnsembleLikelihood) -> bool:
    low, high = np.ravel(likelihood.measure().interval(0.68))[-2:]
    return bool(low <= 1 <= high)


def tilted_peak(rng: Rng, count: int) -> None:
    """Three observables: a correlated peak in two, and one that says nothing."""
    laws = (
        stats.multivariate_normal([1, 0.5], [[0.1, 0.08], [0.08, 0.2]]),
        stats.multivariate_normal([0, 0], 2),
    )
    grid = np.stack(np.meshgrid(*[np.arange(-7, 7, 0.02)] * 2), -1)
    s, b = (n * law.pdf(grid) * 0.02**2 for n, law in zip((30, 500), laws, strict=True))

    def draw(which: int, n: int) -> Array:
        return np.c_[laws[which].rvs(n, rng).reshape(-1, 2), rng.exponential(size=n)]

    found, covered = [], []
    for seed in range(TRAININGS):
        analysis = EnsembleAnalysis(yields={"signal": 30, "b": 500}, random_state=seed)
        analysis.fit(draw(0, SIZE // 2), X_background={"b": draw(1, SIZE)})
        found.append(figures(lambda mu, a=analysis: a.expected({"mu": mu})))
        for _ in range(count // TRAININGS):
            X = np.vstack([draw(0, rng.poisson(30)), draw(1, rng.poisson(500))])
            covered.append(covers(analysis.likelihood(X)))
    compare(
        "a peak in three observables", exact_figures(lambda mu, _: mu * s + b, []), found, covered
    )


def control_region(rng: Rng, count: int) -> None:
    """A wide peak on a slope. Sources move the peak, the slope and a rate; a region fixes b."""
    edges = np.r_[np.linspace(0, 12, 600), 100]

    def parts(mu: float, theta: Array) -> list[tuple[Any, float]]:
        shift, slope, rate, factor = theta
        falling = stats.expon(0, 2 * 1.05**slope)
        peak = stats.norm(5 + 0.2 * shift, 0.8), 60 * mu * 1.1**rate
        return [peak, (falling, 800 * 1.3**factor), (falling, 1600 * 1.3**factor)]

    def model(mu: float, theta: Array) -> Array:
        s, b, control = (n * -np.diff(law.sf(edges)) for law, n in parts(mu, theta))
        return np.r_[s + b, control]

    found, covered = [], []
    for seed in range(TRAININGS):
        X, one, other = rng.normal(5, 0.8, (SIZE, 1)), *rng.exponential(2, (2, 2 * SIZE, 1))
        channels = []
        for signal, n, B in ((60, 800, one), (0, 1600, other)):
            sources: dict[str, Any] = {
                "slope": [Variation(X_background={"b": B * 1.05**d}) for d in (-1, 1)]
            }
            if signal:
                sources["shift"] = [Variation(X=X + d) for d in (-0.2, 0.2)]
                sources["rate"] = Variation(sample_weight=np.full(SIZE, 1.1))
            yields = {"signal": signal, "b": stats.lognorm(np.log(1.3), scale=n)}
            analysis = EnsembleAnalysis(yields=yields, random_state=seed)
            channels.append(analysis.fit(X, X_background={"b": B}, systematics=sources))
        found.append(
            figures(lambda mu, c=channels: c[0].expected({"mu": mu}) + c[1].expected({"mu": mu}))
        )
        for _ in range(count // TRAININGS):
            s, b, control = (
                law.rvs((rng.poisson(n), 1), rng) for law, n in parts(1, rng.normal(size=4))
            )
            covered.append(
                covers(channels[0].likelihood(np.vstack([s, b])) + channels[1].likelihood(control))
            )
    compare("sources and a control region", exact_figures(model, [1] * 4), found, covered)


def scanned_mass(rng: Rng, count: int) -> None:
    """A peak of 3% width anywhere from 2 to 6, on a slope, with a yield that falls."""
    edges, masses = np.r_[np.linspace(0, 10, 4000), 100], (2.5, 4.0, 5.5)
    b = 1000 * -np.diff(stats.expon(0, 2).sf(edges))

    def signal(m: float) -> float:
        return 45 * np.exp(-(m - 2) / 6)

    found, covered, chances = [], [], []
    for seed in range(TRAININGS):
        y = rng.uniform(2, 6, SIZE)
        analysis = EnsembleAnalysis(yields={"signal": signal, "b": 1000}, random_state=seed)
        background = {"b": rng.exponential(2, (2 * SIZE, 1))}
        analysis.fit(rng.normal(y, 0.03 * y)[:, None], {"m": y}, X_background=background)
        found.append(
            [
                figures(lambda mu, m=m, a=analysis: a.expected({"m": m, "mu": mu}), {"m": m})
                for m in masses
            ]
        )
        for _ in range(count // TRAININGS):
            X = rng.exponential(2, (rng.poisson(1000), 1))
            chances.append(stats.norm.sf(analysis.likelihood(X).significance()))
            peak = rng.normal(4, 0.12, (rng.poisson(signal(4)), 1))
            covered.append(covers(analysis.likelihood(np.vstack([X, peak]))))
    for i, m in enumerate(masses):
        s = signal(m) * np.diff(stats.norm(m, 0.03 * m).cdf(edges))
        exact = exact_figures(lambda mu, _, s=s: mu * s + b, [])
        compare(f"a scan, at {m}", exact, [each[i] for each in found], covered)
    shares = [np.mean(np.less(chances, p)).round(3).item() for p in (0.01, 0.05, 0.2, 0.5)]
    print("global p below 0.01, 0.05, 0.2 and 0.5:", shares)
    print("Kolmogorov-Smirnov p of uniformity:", round(stats.kstest(chances, "uniform").pvalue, 2))


def exact(rng: Rng, options: argparse.Namespace) -> None:
    for problem in (tilted_peak, control_region, scanned_mass):
        problem(rng, options.experiments)


def by_pyhf(s: Array, b: Array, n: Array, signal: list[dict], background: list[dict]) -> Array:
    """Return mu, the significance, the limit and the median expected one."""
    import pyhf

    mu = {"name": "mu", "type": "normfactor", "data": None}
    samples = [
        {"name": "s", "data": list(s), "modifiers": [mu, *signal]},
        {"name": "b", "data": list(b), "modifiers": background},
    ]
    model = pyhf.Model({"channels": [{"name": "all", "samples": samples}]})
    data = np.r_[n, model.config.auxdata]
    best = pyhf.infer.mle.fit(data, model)[model.config.poi_index]
    z = stats.norm.isf(pyhf.infer.hypotest(0.0, data, model, test_stat="q0"))
    limits = pyhf.infer.intervals.upper_limits.upper_limit(data, model, np.linspace(0.1, 4, 60))
    return np.array([best, z, limits[0], limits[1][2]])


def by_us(likelihood: EnsembleLikelihood) -> Array:
    """Return the same figures, by the same asymptotic formulae."""
    z, limit = likelihood.significance(n_toys=0), likelihood.upper_limit(n_toys=0)
    return np.array([likelihood.start[0], z, limit.observed, limit.expected[2]])


def normsys(name: str, width: float) -> list[dict]:
    return [{"name": name, "type": "normsys", "data": {"lo": np.exp(-width), "hi": np.exp(width)}}]


def counting(rng: Rng, options: argparse.Namespace) -> None:
    print("mu, significance, limit, median expected limit")
    for s, b, n, width in (
        (10, 50, 60, 0),
        (10, 50, 60, 0.1),
        (8, 5, 14, 0.3),
        (60, 1000, 1050, 0.02),
    ):
        prior = stats.lognorm(width, scale=b) if width else b
        ours = by_us(EnsembleAnalysis(yields={"signal": s, "b": prior}).fit(None).likelihood(n))
        theirs = by_pyhf(*np.c_[[s, b, n]], [], normsys("b", width) if width else [])
        print(f"s={s}, b={b} +/- {width:.0%}, n={n}: {ours.round(3)}, pyhf {theirs.round(3)}")


def few(rng: Rng, options: argparse.Namespace) -> None:
    """Default tests of 0 to 10 events, beside Poisson sums."""
    gaps = []
    for b, n in itertools.product((0.1, 0.2, 0.5, 1, 2, 3, 4, 5), range(11)):
        likelihood = EnsembleAnalysis(yields={"signal": 1, "b": b}).fit(None).likelihood(n)
        start = time.process_time()
        limit, z = likelihood.upper_limit().observed, likelihood.significance()
        seconds, cdf = time.process_time() - start, stats.poisson(b).cdf(n)
        exact = optimize.brentq(
            lambda s, b=b, n=n, p=cdf: stats.poisson.cdf(n, b + s) / p - 0.05, 0, 50
        )
        exact_z = max(stats.norm.isf(stats.poisson.sf(n - 1, b)), 0)
        gaps.append([abs(limit / exact - 1), abs(z - exact_z), seconds])
    print("largest relative gap of a limit, gap of a significance, and seconds:", np.max(gaps, 0))


def exports(rng: Rng, options: argparse.Namespace) -> None:
    """pyhf on the workspaces of random searches."""
    gaps = []
    for seed in range(options.first, options.models):
        likelihood = random_searches.random_search(seed)
        z, limit = likelihood.significance(n_toys=0), likelihood.upper_limit(n_toys=0)
        try:
            workspace = likelihood.to_pyhf()
        except ValueError as refusal:
            print(f"{seed}: {refusal}", flush=True)
            continue
        theirs, cls = random_searches.by_pyhf(workspace, limit.observed)
        print(f"{seed}: {z:.3f} sigma, pyhf {theirs:.3f}; its CLs {cls:.4f}", flush=True)
        gaps.append([abs(z - theirs), abs(cls - 0.05)])
    print("largest gaps of the significance and of CLs:", np.max(gaps, 0).round(4))


def speed(rng: Rng, options: argparse.Namespace) -> None:
    X, B = rng.normal(1, 0.5, (SIZE // 2, 3)), rng.normal(0, 1.5, (SIZE, 3))
    sources = {
        str(i): [Variation(X=X + d * move, X_background={"b": B + d * move}) for d in (-1, 1)]
        for i, move in enumerate(rng.normal(0, 0.03, (10, 3)))
    }
    analysis = EnsembleAnalysis(
        yields={"signal": 20, "b": stats.lognorm(0.1, scale=980)}, random_state=0
    )
    analysis.fit(X, X_background={"b": B}, systematics=sources)
    start, likelihood = time.process_time(), analysis.likelihood(rng.normal(0, 1.5, (1000, 3)))
    likelihood.significance(), likelihood.upper_limit()
    print(f"1,000 events and ten sources: {time.process_time() - start:.2f} s")
    prior = stats.lognorm(0.2, scale=3)
    start, one = time.process_time(), EnsembleAnalysis(yields={"signal": 3, "b": prior}).fit(None)
    one.likelihood(7).significance(n_toys=2000), one.likelihood(7).upper_limit(n_toys=2000)
    print(f"one bin, both by 2,000 toys: {time.process_time() - start:.2f} s")


def growth(rng: Rng, options: argparse.Namespace) -> None:
    """Counting limits with many sources or channels, over a plain measurement."""

    def seconds(ask: Callable[[], Any], repeats: int = 3) -> float:
        return min(timeit.repeat(ask, timer=time.process_time, number=1, repeat=repeats))

    X, mass = datasets.load_top_flat(return_X_y=True)
    plain = EnsembleAnalysis(random_state=0).fit(X[:10_000], mass[:10_000])
    events, truth = datasets.load_top_fixed(return_X_y=True)
    unit = seconds(lambda: plain.measure(events[truth == 172.5][:1000]))
    print(f"measure on 1,000 events: {unit:.3f} s")

    def channels(s: float, b: float, count: int) -> EnsembleLikelihood:
        region = EnsembleAnalysis(yields={"signal": s, "b": stats.lognorm(0.1, scale=b)}).fit(None)
        return sum(map(region.likelihood, rng.poisson(b, count)))

    rates = {
        str(i): [Variation(background_weight={"b": 1 + d}) for d in (-down, up)]
        for i, (down, up) in enumerate(rng.uniform(0, 0.02, (100, 2)))
    }
    many = EnsembleAnalysis(yields={"signal": 50, "b": 1000}).fit(None, systematics=rates)
    for label, likelihood, repeats in (
        ("100 lopsided sources", many.likelihood(1100), 3),
        ("30 channels", channels(5, 100, 30), 3),
        ("60 channels, by toys", channels(0.1, 0.1, 60), 1),
    ):
        taken = seconds(likelihood.upper_limit, repeats)
        print(f"a limit on {label}: {taken:.3f} s, or {taken / unit:.1f} times that", flush=True)


def load(folder: Path, name: str, suffix: str = "") -> list[Array]:
    keys = "data", "signal", "signal_weight", "background", "background_weight"
    with np.load(folder / f"{name}_h4l.npz") as file:
        return [file[key + suffix] for key in keys]


def higgs(rng: Rng, options: argparse.Namespace) -> None:
    print(
        "mu, significance, limit, median expected limit; the significance expected before the fit"
    )
    edges = np.r_[0, np.arange(110, 141, 2), np.inf]
    free = [{"name": "zz", "type": "normfactor", "data": None}]
    for name, kind in (
        ("cms", "fixed"),
        ("cms", "log-normal"),
        ("cms", "free"),
        ("atlas", "fixed"),
    ):
        data, X, w, B, v = load(options.data, name)
        s, b = w.sum(), v.sum()
        signal, zz, modifiers = {
            "fixed": (s, b, ([], [])),
            "log-normal": (
                *(stats.lognorm(0.1, scale=n) for n in (s, b)),
                (normsys("s", 0.1), normsys("b", 0.1)),
            ),
            "free": (s, stats.uniform(0, 2 * b), ([], free)),
        }[kind]
        analysis = EnsembleAnalysis(yields={"signal": signal, "zz": zz}, random_state=0)
        analysis.fit(X, None, w, {"zz": B}, {"zz": v})
        ours = by_us(analysis.likelihood(data)), analysis.expected({"mu": 1}).significance()
        S, Z, n = (
            np.histogram(x[:, 0], edges, weights=u)[0] for x, u in ((X, w), (B, v), (data, None))
        )
        theirs = by_pyhf(S, Z, n, *modifiers), by_pyhf(S, Z, S + Z, *modifiers)[1]
        print(
            f"{name}, {kind}: {np.r_[ours].round(2)}, pyhf on m4l {np.r_[theirs].round(2)}",
            flush=True,
        )
        likelihood, start = analysis.likelihood(data), time.process_time()
        z, limit = likelihood.significance(), likelihood.upper_limit()
        print(
            f"  by default {z:.2f} ({z.method}), {limit.observed:.2f} and {limit.expected[2]:.2f}",
            f"({limit.method}), in {time.process_time() - start:.1f} s",
        )
        theirs = random_searches.by_pyhf(likelihood.to_pyhf(), ours[0][2])
        print("  pyhf on our export: {:.2f} sigma, and CLs = {:.4f} at our limit".format(*theirs))


def alarms(rng: Rng, options: argparse.Namespace) -> None:
    """Fit on half of the simulated background, and draw experiments from the other half.

    All experiments of one split share the fluctuation of both halves, so there are many splits.
    """
    for name, suffix in (("cms", ""), ("atlas", ""), ("cms", "_2e2mu")):
        _, X, w, B, v = load(options.data, name, suffix)
        yields, fired = {"signal": w.sum(), "zz": v.sum()}, []
        for seed in range(SPLITS):
            fit, test = np.array_split(rng.permutation(len(B)), 2)
            analysis = EnsembleAnalysis(yields=yields, random_state=seed)
            analysis.fit(X[:10_000], None, w[:10_000], {"zz": B[fit]}, {"zz": v[fit]})
            for _ in range(options.experiments // SPLITS):
                rows = rng.choice(test, rng.poisson(yields["zz"]), p=v[test] / v[test].sum())
                likelihood = analysis.likelihood(B[rows])
                fired.append([likelihood.significance(n_toys=n) > 1.645 for n in (None, 0)])
        rates = np.reshape(fired, (SPLITS, -1, 2)).mean(1)
        errors = rates.std(0, ddof=1) / SPLITS**0.5
        print(
            f"{name}{suffix}: over 1.645 by default, and by the formula: {rates.mean(0).round(3)}",
            f"+/- {errors.round(3)}",
            flush=True,
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (exact, counting, few, speed, growth, exports, higgs, alarms)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:4])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--experiments", type=int, default=300)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--models", type=int, default=50)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](np.random.default_rng(0), arguments)
