"""Accuracy of AlphaPDERegressorCV with nothing set but the bounds, beside its peers.

    python benchmarks/accuracy.py                      # every task, and DC2
    python benchmarks/accuracy.py dc2 sdss.npz --peers # any catalogue, by its path

Needs h5py. With --peers, sbi, NGBoost and quantile-forest run in an environment of their own.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import venv
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import KFold
from sklearn.neural_network import MLPClassifier
from tasks import CACHE, TASKS, Array, catalogue, reference

from alphapde_sklearn import AlphaPDERegressorCV, ExtrapolationWarning

PEERS = ["torch==2.13.0", "sbi==0.28.0", "ngboost==0.6.2", "quantile-forest==1.4.2"]


def c2st(truth: Array, draws: Array) -> float:
    """Return the accuracy, on the first of five folds, of a classifier that tells them apart."""
    points = ((np.vstack([truth, draws]) - truth.mean(0)) / truth.std(0)).astype(np.float32)
    labels = np.repeat([0, 1], [len(truth), len(draws)])
    train, test = next(KFold(5, shuffle=True, random_state=1).split(points))
    units = (10 * truth.shape[1],) * 2
    classifier = MLPClassifier(hidden_layer_sizes=units, max_iter=10_000, random_state=1)
    return classifier.fit(points[train], labels[train]).score(points[test], labels[test])


def peer_python() -> Path:
    """Return the interpreter of the peers' environment, creating it if need be."""
    python, ready = CACHE / "peers" / "bin" / "python", CACHE / "peers" / "ready"
    if not ready.exists():
        venv.create(CACHE / "peers", with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
        ready.touch()
    return python


def run_peers(data: dict[str, Array]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", **data)
        script = Path(__file__).with_name("accuracy_peers.py").resolve()
        subprocess.run([peer_python(), script], check=True, cwd=folder, stdout=subprocess.DEVNULL)
        for name, figures in json.loads((Path(folder) / "results.json").read_text()).items():
            report(name, figures)


def report(name: str, figures: dict[str, float]) -> None:
    print(
        f"  {name:16}",
        ", ".join(f"{key} {value:.4g}" for key, value in figures.items()),
        flush=True,
    )


def run(name: str, observations: int, peers: bool) -> None:
    if name in TASKS:
        rng, task = np.random.default_rng(0), TASKS[name]
        arrays = (*task.simulate(10_000, rng), *task.simulate(3000, rng))
        data = dict(zip(("X_train", "y_train", "X_test", "y_test"), arrays, strict=True))
    else:
        data = catalogue(name)
    bounds = TASKS[name].bounds if name in TASKS else None
    start = time.perf_counter()
    model = AlphaPDERegressorCV(bounds=bounds, random_state=0, n_jobs=2)
    model.fit(data["X_train"], data["y_train"])
    figures = {"seconds": time.perf_counter() - start}
    print(Path(name).stem, model.best_params_, flush=True)
    posterior = model.predict_posterior(data["X_test"])
    figures["log posterior"] = posterior.logpdf(data["y_test"]).mean()
    if name not in TASKS:
        figures["90% coverage"] = np.mean(np.abs(posterior.cdf(data["y_test"]) - 0.5) < 0.45)
    elif observations:
        pairs = [reference(name, number + 1) for number in range(observations)]
        draws = model.predict_posterior(np.vstack([x for x, _ in pairs])).sample(10_000, 0)
        scores = Parallel(2)(
            delayed(c2st)(truth, draws[:, i]) for i, (_, truth) in enumerate(pairs)
        )
        figures["C2ST"] = np.mean(scores)
    report("alphapde", figures)
    if peers:
        run_peers(data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", default=[*TASKS, "dc2"])
    parser.add_argument("--observations", type=int, default=10, help="for C2ST, at most 10")
    parser.add_argument("--peers", action="store_true")
    arguments = parser.parse_args(sys.argv[1:])
    warnings.simplefilter("ignore", ExtrapolationWarning)
    for problem in arguments.problems:
        run(problem, arguments.observations, arguments.peers)
