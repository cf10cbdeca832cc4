"""Train the peers on data.npz and write results.json. accuracy.py runs this for them."""

import json
import time
from pathlib import Path

import numpy as np
import torch
from ngboost import NGBRegressor
from quantile_forest import RandomForestQuantileRegressor
from sbi.inference import NPE
from tasks import Array


def coverage(low: Array, high: Array, y: Array) -> float:
    return float(np.mean((low <= y) & (y <= high)))


def neural_posterior(X: Array, y: Array, X_test: Array, y_test: Array) -> dict[str, float]:
    def tensor(values: Array) -> torch.Tensor:
        return torch.tensor(values.reshape(len(values), -1), dtype=torch.float32)

    torch.manual_seed(0)
    start = time.perf_counter()
    inference = NPE(density_estimator="nsf", show_progress_bars=False)
    flow = inference.append_simulations(tensor(y), tensor(X)).train()
    figures = {"seconds": time.perf_counter() - start}
    with torch.no_grad():
        figures["log posterior"] = float(flow.log_prob(tensor(y_test)[None], tensor(X_test)).mean())
        if y.ndim == 1:
            step = len(X_test) // 2000 + 1
            draws = flow.sample((400,), tensor(X_test[::step]))[..., 0].numpy()
            figures["90% coverage"] = coverage(*np.quantile(draws, [0.05, 0.95], 0), y_test[::step])
    return figures


def boosting(X: Array, y: Array, X_test: Array, y_test: Array) -> dict[str, float]:
    start = time.perf_counter()
    model = NGBRegressor(verbose=False, random_state=0).fit(X, y)
    seconds, normal = time.perf_counter() - start, model.pred_dist(X_test)
    return {
        "seconds": seconds,
        "log posterior": float(normal.logpdf(y_test).mean()),
        "90% coverage": coverage(normal.ppf(0.05), normal.ppf(0.95), y_test),
    }


def forest(X: Array, y: Array, X_test: Array, y_test: Array) -> dict[str, float]:
    start = time.perf_counter()
    model = RandomForestQuantileRegressor(min_samples_leaf=5, n_jobs=2, random_state=0).fit(X, y)
    seconds, ends = time.perf_counter() - start, model.predict(X_test, quantiles=[0.05, 0.95])
    return {"seconds": seconds, "90% coverage": coverage(*ends.T, y_test)}


if __name__ == "__main__":
    with np.load("data.npz") as file:
        arrays = [file[key] for key in ("X_train", "y_train", "X_test", "y_test")]
    results = {"sbi NPE": neural_posterior(*arrays)}
    if arrays[1].ndim == 1:
        results.update({"NGBoost": boosting(*arrays), "quantile-forest": forest(*arrays)})
    Path("results.json").write_text(json.dumps(results))
