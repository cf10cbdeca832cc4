"""Measurements with nuisances: exact toy problems, and the top mass beside pyhf.

python benchmarks/systematics.py [toy] [samples] [sources] [top]

The last needs pyhf.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy import stats
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tasks import Array, Rng

from alphapde_sklearn import EnsembleAnalysis, Variation, datasets
from alphapde_sklearn.__main__ import _with_scale as with_scale

MASS, SIZE = 172.0, 100_000


def simulate(rng: Rng, mass: Array, scale: float = 0.0, shift: float = 0.0) -> Array:
    return rng.normal(np.c_[mass + 0.6 * shift, 0 * mass + 80], [12, 8]) * (1 + 0.01 * scale)


def report(name: str, rows: list[Array]) -> None:
    """Print the figures of experiments, each an error and the ends of its interval less truth."""
    error, low, high = np.transpose(rows)
    print(
        f"{name:32} rmse {np.sqrt(np.mean(error**2)):.2f},",
        f"half width {np.mean(high - low) / 2:.2f},",
        f"coverage {np.mean((low <= 0) & (high >= 0)):.2f} of {len(rows)}",
        flush=True,
    )


def outcomes(analysis: EnsembleAnalysis, draw: Callable[[], Array], count: int) -> list[Array]:
    results = (analysis.measure(draw()) for _ in range(count))
    return [np.r_[result.estimate, result.interval(0.68)] - MASS for result in results]


def toy(rng: Rng, count: int) -> None:
    """The exact error is 0.88, of which 0.6 is the shift's; the scale's is 0.30."""
    y, other = rng.uniform(160, 185, (2, SIZE))
    X = simulate(rng, y)
    weights = [np.exp(d * (X[:, 0] - y) / 144) for d in (-0.6, 0.6)]
    sources = {
        "scale": (Variation(X=0.99 * X), Variation(X=1.01 * X)),
        "shift": tuple(Variation(sample_weight=w) for w in weights),
        "another sample": Variation(X=simulate(rng, other), y=other),
    }
    analysis = EnsembleAnalysis(random_state=0).fit(X, y, systematics=sources)

    def draw() -> Array:
        return simulate(rng, np.full(1000, MASS), *rng.normal(size=2))

    print(analysis.measure(draw()))
    report("scale and shift", outcomes(analysis, draw, count))


def samples(rng: Rng, count: int) -> None:
    """One observable of width 12. With negative weights the exact error is 0.38."""
    laws = {"low": stats.norm(150, 15), "high": stats.norm(195, 25)}
    priors = {"low": stats.beta(10, 40), "high": stats.beta(5, 45)}
    signed, mixed = [], []

    def draw() -> Array:
        counts = rng.multinomial(1000, [*(p.rvs(random_state=rng) for p in priors.values()), 0])
        each = zip([*laws.values(), stats.norm(MASS, 12)], counts, strict=True)
        return np.vstack([law.rvs((n, 1), rng) for law, n in each])

    for seed in range(4):
        y, negative = rng.uniform(160, 185, SIZE), rng.random(SIZE) < 0.18
        wide = negative | (rng.random(SIZE) < 0.18 / 0.82)  # the two signs cancel there
        X = rng.normal(y + 10 * wide, 12 + 6 * wide)[:, None]
        analysis = EnsembleAnalysis(random_state=seed).fit(X, y, 1 - 2.0 * negative)
        signed += outcomes(analysis, lambda: rng.normal(MASS, 12, (1000, 1)), count // 4)
        backgrounds = {name: law.rvs((20_000, 1), rng) for name, law in laws.items()}
        analysis = EnsembleAnalysis(background_fraction=priors, random_state=seed)
        analysis.fit(rng.normal(y, 12)[:, None], y, X_background=backgrounds)
        mixed += outcomes(analysis, draw, count // 4)
    report("18% negative weights", signed)
    report("two backgrounds", mixed)


def sources(rng: Rng, count: int) -> None:
    y = rng.uniform(160, 185, SIZE)
    X, observed = simulate(rng, y), simulate(rng, np.full(1000, MASS))
    for number in (0, 5, 20):
        gains = rng.normal(0, 0.004, (number, 2))
        given = {
            str(i): (Variation(X=X * (1 - g)), Variation(X=X * (1 + g)))
            for i, g in enumerate(gains)
        }
        times = [time.process_time()]
        analysis = EnsembleAnalysis(random_state=0).fit(X, y, systematics=given)
        times.append(time.process_time())
        analysis.measure(observed)
        fit, measure = np.diff([*times, time.process_time()])
        print(f"{number:2} sources: fit {fit:.1f} s, measure {measure:.2f} s", flush=True)


class Templates:
    """The peer: 12 bins of a network's mass by 4 of the dijet mass, smooth in the top's."""

    def __init__(self, X: Array, mass: Array, background: Array) -> None:
        import pyhf

        network = MLPRegressor(hidden_layer_sizes=(64, 64), early_stopping=True, random_state=0)
        self.network = make_pipeline(StandardScaler(), network).fit(X, (mass - 175) / 15)
        self.edges = np.quantile(self.network.predict(X), np.arange(1, 12) / 12)
        self.dijet_edges = np.quantile(X[:, 1], [0.25, 0.5, 0.75])

        def signal(pull: float, at: float = 172.5) -> list[float]:
            curves = np.polyfit(mass - 172.5, np.eye(48)[self.bins(with_scale(X, pull))], 3)
            return np.maximum(750 * np.vander([at - 172.5], 4)[0] @ curves, 0.01).tolist()

        def other(pull: float) -> list[float]:
            counts = np.bincount(self.bins(with_scale(background, pull)), minlength=48) + 0.1
            return (250 * counts / counts.sum()).tolist()

        def morph(name: str, low: list[float], high: list[float]) -> dict:
            return {"name": name, "type": "histosys", "data": {"lo_data": low, "hi_data": high}}

        total = {"name": "total", "type": "normfactor", "data": None}
        # The spread of beta(19, 57), as a ratio of background to signal.
        share = {"name": "share", "type": "normsys", "data": {"lo": 0.77, "hi": 1.3}}
        top = [
            morph("mass", signal(0, 167.5), signal(0, 177.5)),
            morph("jes", signal(-1), signal(1)),
        ]
        parts = [
            {"name": "top", "data": signal(0), "modifiers": [*top, total]},
            {
                "name": "w",
                "data": other(0),
                "modifiers": [morph("jes", other(-1), other(1)), total, share],
            },
        ]
        # pyhf constrains every morph. The mass must be free, so `fit` takes that term out again.
        self.model = pyhf.Model({"channels": [{"name": "all", "samples": parts}]}, poi_name="mass")

    def bins(self, X: Array) -> Array:
        first = np.searchsorted(self.edges, self.network.predict(X))
        return 4 * first + np.searchsorted(self.dijet_edges, X[:, 1])

    def fit(self, X: Array) -> Array:
        """Return the mass, and the ends of its 68% interval."""
        from iminuit import Minuit

        config = self.model.config
        data = np.r_[np.bincount(self.bins(X), minlength=48), config.auxdata]

        def cost(point: Array) -> float:
            return -2 * self.model.logpdf(point, data)[0] - point[config.poi_index] ** 2

        minuit = Minuit(cost, config.suggested_init())
        minuit.limits = config.suggested_bounds()
        minuit.migrad().hesse()
        value, error = minuit.values[config.poi_index], minuit.errors[config.poi_index]
        return 172.5 + 5 * (value + 0.9945 * error * np.array([0, -1, 1]))


def top(rng: Rng, count: int) -> None:
    X, mass = datasets.load_top_flat(return_X_y=True)
    background, background_pool = np.split(datasets.load_top_background().data, 2)
    X_test, truth = datasets.load_top_fixed(return_X_y=True)
    jes = [Variation(X=with_scale(X, p), X_background=with_scale(background, p)) for p in (-1, 1)]
    prior, templates = stats.beta(19, 57), Templates(X, mass, background)
    analysis = EnsembleAnalysis(background_fraction=prior, random_state=0)
    analysis.fit(X, mass, X_background=background, systematics={"jes": jes})
    ours, theirs = [], []
    for _ in range(count):
        n = rng.binomial(1000, prior.rvs(random_state=rng))
        parts = (
            rng.choice(X_test[truth == 172.5], 1000 - n, False),
            rng.choice(background_pool, n, False),
        )
        events = with_scale(np.vstack(parts), rng.normal())
        result = analysis.measure(events)
        ours.append(np.r_[result.estimate, result.interval(0.68)] - 172.5)
        theirs.append(templates.fit(events) - 172.5)
    print(result)
    report("top mass, alphapde", ours)
    report("top mass, pyhf", theirs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (toy, samples, sources, top)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--experiments", type=int, default=300)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](np.random.default_rng(0), arguments.experiments)
