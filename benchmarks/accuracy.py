"""Accuracy of AlphaPDERegressorCV with nothing set but the bounds, beside its peers.

    python benchmarks/accuracy.py                      # every task, and DC2
    python benchmarks/accuracy.py dc2 sdss.npz --peers # any catalogue, by its path
    python benchmarks/accuracy.py boss.npz bands.npz --hide  # also with observables hidden
    python benchmarks/accuracy.py --regressions uci.npz      # small tables, over their splits

A catalogue holds X_train, y_train, X_test and y_test. The regressions' file holds <name>_X,
<name>_y and <name>_test, the test rows of each split.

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
from typing import Any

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


def judged(model: AlphaPDERegressorCV, X: Array, y: Array) -> dict[str, float]:
    posterior = model.predict_posterior(X)
    covered = np.abs(posterior.cdf(y) - 0.5) < 0.45
    return {"log posterior": posterior.logpdf(y).mean(), "90% coverage": covered.mean()}


def searched(X: Array, y: Array, bounds: Any = None) -> AlphaPDERegressorCV:
    return AlphaPDERegressorCV(bounds=bounds, random_state=0, n_jobs=-1).fit(X, y)


def run_hidden(model: AlphaPDERegressorCV, data: dict[str, Array]) -> None:
    """Hide an observable at random in each query; then a whole column, and training values."""
    X, y, X_test, y_test = (data[key] for key in ("X_train", "y_train", "X_test", "y_test"))
    rng, columns = np.random.default_rng(0), np.arange(X.shape[1])
    chosen = (rng.random(X_test.shape) * np.isfinite(X_test)).argmax(1)[:, None]
    report("one hidden", judged(model, np.where(columns == chosen, np.nan, X_test), y_test))
    sparse = searched(np.where(rng.random(X.shape) < 0.1, np.nan, X), y)
    for j in (0, len(columns) // 2):
        report(f"column {j} hidden", judged(sparse, np.where(columns == j, np.nan, X_test), y_test))
        without = searched(X[:, columns != j], y)
        report("fitted without", judged(without, X_test[:, columns != j], y_test))


def run_regressions(path: str, names: list[str]) -> None:
    with np.load(path) as file:
        for name in names or [key[:-2] for key in file if key.endswith("_X")]:
            X, y, found = file[f"{name}_X"].astype(float), file[f"{name}_y"].astype(float), []
            for test in file[f"{name}_test"].astype(int):
                model = searched(np.delete(X, test, 0), np.delete(y, test))
                found.append(judged(model, X[test], y[test]))
            report(name, {key: np.mean([split[key] for split in found]) for key in found[0]})


def run(name: str, observations: int, peers: bool, hide: bool) -> None:
    if name in TASKS:
        rng, task = np.random.default_rng(0), TASKS[name]
        arrays = (*task.simulate(10_000, rng), *task.simulate(3000, rng))
        data = dict(zip(("X_train", "y_train", "X_test", "y_test"), arrays, strict=True))
    else:
        data = catalogue(name)
    bounds = TASKS[name].bounds if name in TASKS else None
    start = time.perf_counter()
    model = searched(data["X_train"], data["y_train"], bounds)
    figures = {"seconds": time.perf_counter() - start}
    print(Path(name).stem, model.best_params_, flush=True)
    figures.update(judged(model, data["X_test"], data["y_test"]))
    if name in TASKS and observations:
        pairs = [reference(name, number + 1) for number in range(observations)]
        draws = model.predict_posterior(np.vstack([x for x, _ in pairs])).sample(10_000, 0)
        scores = Parallel(-1)(
            delayed(c2st)(truth, draws[:, i]) for i, (_, truth) in enumerate(pairs)
        )
        figures["C2ST"] = np.mean(scores)
    report("alphapde", figures)
    if hide:
        run_hidden(model, data)
    if peers:
        run_peers(data)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("problems", nargs="*", help="tasks, catalogues, or names of regressions")
    parser.add_argument("--observations", type=int, default=10, help="for C2ST, at most 10")
    parser.add_argument("--peers", action="store_true")
    parser.add_argument("--hide", action="store_true")
    parser.add_argument("--regressions", metavar="PATH")
    arguments = parser.parse_args(sys.argv[1:])
    warnings.simplefilter("ignore", ExtrapolationWarning)
    if arguments.regressions:
        run_regressions(arguments.regressions, arguments.problems)
    else:
        for problem in arguments.problems or [*TASKS, "dc2"]:
            run(problem, arguments.observations, arguments.peers, arguments.hide)
