"""False alarms, coverage and sensitivity of random searches on imperfect simulations.

python benchmarks/search_study.py [--searches 32] [--simulations 8]

A search has a peak on a falling or peaked background, simulated plainly, in slices, with heavy
weights, or with few events. It is simulated anew many times. Each simulation meets several data
sets, whose sources and yields are drawn from their priors. The peer is pyhf, in the best of three
sets of ten bins. Its staterror has a normal constraint, and its shapesys a Poisson one like ours.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pyhf
from scipy import stats
from tasks import Array, Rng

from alphapde_sklearn import AlphaPDEWarning, EnsembleAnalysis, Variation

KINDS = ("plain", "slices", "heavy weights", "few events")
NULLS, WITH_SIGNAL = 16, 2  # data sets for each simulation
SIGNAL_EVENTS = 3000
COMPARED = 2  # simulations of each search that pyhf gets too
Sample = tuple[Array, Array]  # values, and weights that add up to about the yield
# The variations of one source, each with the samples that it changes.
Source = list[dict[str, Sample]]


class Search(NamedTuple):
    """The truth. A source of size zero is left out."""

    kind: str
    law: Any  # of the background
    peak: Any
    s: float
    b: float
    rows: int  # of the simulated background
    rate: float  # the log-normal width of b
    scale: float  # a source that stretches the background's events
    shift: float  # one that moves the peak, in its widths
    tilt: float  # one that reweights the background
    generator: float  # one that is another sample of the background, stretched by so much
    mirrored: bool  # whether the first two have one variation

    @classmethod
    def random(cls, seed: int) -> "Search":
        rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        law = (stats.expon(), stats.gamma(3), stats.norm(4, 1))[seed % 3]
        b = 10 ** rng.uniform(*((4, 4.5) if kind == "slices" else (2.7, 3.6)))
        beyond = 10 ** rng.uniform(*((-3, -2) if kind == "slices" else (-1.5, -0.5)))
        peak = stats.norm(law.isf(beyond), law.std() * rng.uniform(0.15, 0.4))
        rows = int(b * rng.uniform(0.4, 1)) if kind == "few events" else rng.integers(4000, 12_000)
        sizes = rng.uniform([0.02, 0.01, 0.1, 0.03, 0.02], [0.15, 0.06, 0.6, 0.15, 0.06])
        sizes *= rng.random(5) < [0.7, 0.6, 0.5, 0.5, 0.4 * (kind != "slices")]
        under = b * np.diff(law.cdf(peak.interval(0.9))).item()
        s = rng.uniform(4.5, 7) * np.sqrt(under * (1 + (kind == "few events")))
        return cls(kind, law, peak, s, b, rows, *sizes, rng.random() < 0.5)

    def tilted(self, x: Array, t: float) -> Array:
        return 1 + t * self.tilt * np.tanh((x - self.law.median()) / self.law.std())

    def background(self, rng: Rng) -> Sample:
        if self.kind == "slices":  # each with equally many events, and a sixth of the last's yield
            tails = np.r_[6.0 ** -np.arange(6), 0]
            which = np.arange(self.rows) % 6
            x = self.law.isf(rng.uniform(tails[which + 1], tails[which]))
            weights = -np.diff(tails)[which]
        else:
            x = self.law.rvs(self.rows, rng)
            weights = rng.lognormal(0, 1.2 * (self.kind == "heavy weights"), self.rows)
        return x, self.b * weights / weights.sum()

    def simulate(self, rng: Rng) -> tuple[dict[str, Sample], dict[str, Source]]:
        """Return the nominal samples, and the sources."""
        x, w = self.background(rng)
        z, v = self.peak.rvs(SIGNAL_EVENTS, rng), np.full(SIGNAL_EVENTS, self.s / SIGNAL_EVENTS)
        other, u = self.background(rng)
        sides = (1,) if self.mirrored else (-1, 1)
        sources = {
            "scale": [{"b": (x * (1 + t * self.scale), w)} for t in sides],
            "shift": [{"signal": (z + t * self.shift * self.peak.std(), v)} for t in sides],
            "tilt": [{"b": (x, w * self.tilted(x, t))} for t in (-1, 1)],
            "generator": [{"b": (other * (1 + self.generator), u)}],
        }
        used = {name: source for name, source in sources.items() if getattr(self, name)}
        return {"signal": (z, v), "b": (x, w)}, used

    def observe(self, mu: float, rng: Rng) -> Array:
        rate, scale, shift, tilt, generator = rng.standard_normal(5)
        x = self.law.rvs(rng.poisson(2 * self.b * np.exp(rate * self.rate)), rng)
        x = x[rng.uniform(0, 2, len(x)) < self.tilted(x, tilt)]
        x *= (1 + scale * self.scale) * (1 + generator * self.generator)
        z = self.peak.rvs(rng.poisson(mu * self.s), rng) + shift * self.shift * self.peak.std()
        return np.r_[x, z][:, None]


def arguments_of(samples: dict[str, Sample]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if "signal" in samples:
        found |= {"X": samples["signal"][0][:, None], "sample_weight": samples["signal"][1]}
    if "b" in samples:
        x, w = samples["b"]
        found |= {"X_background": {"b": x[:, None]}, "background_weight": {"b": w}}
    return found


def fit(search: Search, nominal: dict[str, Sample], sources: dict[str, Source]) -> EnsembleAnalysis:
    b = stats.lognorm(search.rate, scale=search.b) if search.rate else search.b
    analysis = EnsembleAnalysis(yields={"signal": search.s, "b": b}, random_state=0)
    varied = {k: [Variation(**arguments_of(v)) for v in source] for k, source in sources.items()}
    return analysis.fit(**arguments_of(nominal), systematics=varied)


def binnings(search: Search) -> list[Array]:
    """Return ten bins in three ways, with ever more of them in the background."""
    found = []
    for n in (1, 3, 5):
        of_peak = search.peak.ppf(np.linspace(0.04, 0.96, 9 - n))
        of_background = search.law.ppf(np.arange(1, n + 1) / (n + 1) * search.law.cdf(of_peak[0]))
        found.append(np.r_[-np.inf, of_background, of_peak, np.inf])
    return found


def in_bins(
    search: Search, nominal: dict[str, Sample], sources: dict[str, Source], edges: Array, noise: str
) -> pyhf.Model:
    """Return pyhf's model, with a histosys for each source, and this modifier for the `noise`."""

    def counted(sample: Sample, power: int = 1) -> Array:
        return np.histogram(sample[0], edges, weights=sample[1] ** power)[0] + 1e-6

    errors = counted(nominal["b"], 2) ** 0.5
    modifiers: dict[str, list[dict[str, Any]]] = {
        "signal": [{"name": "mu", "type": "normfactor", "data": None}],
        "b": [{"name": "simulation", "type": noise, "data": errors.tolist()}],
    }
    if search.rate:
        factors = {"lo": np.exp(-search.rate), "hi": np.exp(search.rate)}
        modifiers["b"].append({"name": "rate", "type": "normsys", "data": factors})
    for name, source in sources.items():
        (sample,) = source[0]
        up = counted(source[-1][sample])
        down = counted(source[0][sample]) if source[1:] else 2 * counted(nominal[sample]) - up
        ends = {"lo_data": down.tolist(), "hi_data": up.tolist()}
        modifiers[sample].append({"name": name, "type": "histosys", "data": ends})
    samples = [
        {"name": name, "data": counted(sample).tolist(), "modifiers": modifiers[name]}
        for name, sample in nominal.items()
    ]
    return pyhf.Model({"channels": [{"name": "all", "samples": samples}]})


def by_pyhf(model: pyhf.Model, counts: Array | None = None) -> float:
    """Return pyhf's significance of some counts, or the expected one."""
    start, bounds = model.config.suggested_init(), model.config.suggested_bounds()
    data = model.expected_data(start) if counts is None else np.r_[counts, model.config.auxdata]
    fixed = model.config.suggested_fixed()
    return float(pyhf.infer.test_statistics.q0(0, data, model, start, bounds, fixed)) ** 0.5


def is_alarm(analysis: EnsembleAnalysis, X: Array) -> bool:
    """Return whether the default test exceeds two sigma. Far below that, the formula will do."""
    likelihood = analysis.likelihood(X)
    return likelihood.significance(n_toys=0) > 1.7 and likelihood.significance() > 2


def peer(search: Search, simulations: list[Any], nulls: list[list[Array]]) -> Array:
    """Return pyhf's expected significance with each modifier, and staterror's false alarms."""

    def expected(edges: Array, noise: str) -> float:
        return float(
            np.mean([by_pyhf(in_bins(search, *each, edges, noise)) for each in simulations])
        )

    z, edges = max(((expected(e, "staterror"), e) for e in binnings(search)), key=lambda p: p[0])
    alarms = []
    for simulation, data in zip(simulations, nulls, strict=True):
        model = in_bins(search, *simulation, edges, "staterror")
        alarms += [by_pyhf(model, np.histogram(X, edges)[0]) > 2 for X in data]
    return np.array([z, expected(edges, "shapesys"), np.mean(alarms)])


def experiments(seed: int, count: int) -> tuple[Search, list[Any], list[Any], list[Any]]:
    """Return a search, its simulations, and for each its data sets without and with signal."""
    search, rng = Search.random(seed), np.random.default_rng([1, seed])
    simulations, nulls, signals = [], [], []
    for _ in range(count):
        simulations.append(search.simulate(rng))
        nulls.append([search.observe(0, rng) for _ in range(NULLS)])
        signals.append([search.observe(1, rng) for _ in range(WITH_SIGNAL)])
    return search, simulations, nulls, signals


def run(seed: int, count: int) -> Array:
    """Return our false alarms, coverage and significance over pyhf's, and pyhf's alarms."""
    search, simulations, nulls, signals = experiments(seed, count)
    alarms, covered, expected = [], [], []
    for simulation, without, with_signal in zip(simulations, nulls, signals, strict=True):
        analysis = fit(search, *simulation)
        alarms += [is_alarm(analysis, X) for X in without]
        for X in with_signal:
            low, high = np.ravel(analysis.measure(X).interval(0.68))
            covered.append(low <= 1 <= high)
        if len(expected) < COMPARED:
            expected.append(analysis.expected({"mu": 1}).significance())
    z, theirs = np.mean(expected), peer(search, simulations[:COMPARED], nulls[:COMPARED])
    print(
        f"{seed:3} {search.kind:14}{' '.join(simulations[0][1]):28} alarms {np.mean(alarms):.3f},",
        f"coverage {np.mean(covered):.2f}, expected {z:.2f}, pyhf {theirs[:2].round(2)}",
        flush=True,
    )
    return np.r_[np.mean(alarms), np.mean(covered), z / theirs[:2], theirs[2]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--searches", type=int, default=32)
    parser.add_argument("--simulations", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", AlphaPDEWarning)
    seeds = np.arange(options.first, options.first + options.searches)
    results = np.array([run(seed, options.simulations) for seed in seeds.tolist()])
    print("over two sigma, 68% coverage, Z over staterror's and shapesys's, pyhf over two sigma")
    for i in np.unique(seeds % len(KINDS)):
        print(f"{KINDS[i]:14}", results[seeds % len(KINDS) == i].mean(0).round(3))
    print(f"{'all':14}", results.mean(0).round(3))
    print(f"The most false alarms in one search: {results[:, 0].max():.3f}")
    print(f"{time.process_time():.0f} s of CPU time")
