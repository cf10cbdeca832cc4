"""What systematic sources cost `measure`, and how large a stored analysis is.

python benchmarks/everyday_ensembles.py [--simulated 20000]

Times are ratios of CPU time to `measure` on 1,000 events without sources, each the least of three.
"""

import argparse
import pickle
import time

import numpy as np
from tasks import Array, Rng

from alphapde_sklearn import EnsembleAnalysis, Variation

MASS, SIGNAL_SHARE = 172.0, 0.4
# The sources, the observed events, whether mu is measured too, and whether its background moves.
CASES = {
    "no source": (0, 1000, False, False),
    "10 sources": (10, 1000, False, False),
    "20 sources": (20, 1000, False, False),
    "100 sources": (100, 1000, False, False),
    "no source, 10,000 events": (0, 10_000, False, False),
    "20 sources, 10,000 events": (20, 10_000, False, False),
    "mu, no source": (0, 1000, True, False),
    "mu, 20 sources": (20, 1000, True, False),
    "mu, 20 that move the background": (20, 1000, True, True),
}


def signal(rng: Rng, mass: Array) -> Array:
    return rng.normal(np.c_[mass, 0 * mass + 80], [12, 8])


def background(rng: Rng, n: int) -> Array:
    return np.c_[100 + rng.exponential(60, n), rng.normal(80, 20, n)]


def run(simulated: int, sources: int, n: int, with_mu: bool, moves: bool) -> tuple[float, float]:
    """Return the time of `measure`, and the stored size over that of the input."""
    rng = np.random.default_rng(0)
    y = rng.uniform(160, 185, simulated)
    X, B = signal(rng, y), background(rng, simulated)
    observed = signal(rng, np.full(n, MASS))
    factors = 1 + rng.normal(0, 0.002, (sources, 1, 2)) * [[-1], [1]]
    systematics = {
        str(i): [Variation(X * f, X_background={"b": B * f} if moves else None) for f in pair]
        for i, pair in enumerate(factors)
    }
    given = y.nbytes + X.nbytes * (1 + 2 * sources) + B.nbytes * (with_mu + 2 * sources * moves)
    if with_mu:
        count = int(SIGNAL_SHARE * n)
        observed[count:] = background(rng, n - count)
        analysis = EnsembleAnalysis(yields={"signal": count, "b": n - count}, random_state=0)
        analysis.fit(X, y, X_background={"b": B}, systematics=systematics)
    else:
        analysis = EnsembleAnalysis(random_state=0).fit(X, y, systematics=systematics)
    times = [time.process_time()]
    for _ in range(3):
        analysis.measure(observed)
        times.append(time.process_time())
    return np.diff(times).min(), len(pickle.dumps(analysis)) / given


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=20_000, help="events of each sample")
    arguments = parser.parse_args()
    print(f"{'':32} seconds  ratio  stored/input")
    plain = None
    for name, case in CASES.items():
        seconds, size = run(arguments.simulated, *case)
        plain = plain or seconds
        print(f"{name:32} {seconds:7.3f} {seconds / plain:6.1f} {size:13.2f}", flush=True)
