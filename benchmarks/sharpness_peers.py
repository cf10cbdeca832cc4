"""Train sbi's spline NPE on data.npz and write results.npz. sharpness.py runs this for it."""

import time

import numpy as np
import torch
from sbi.inference import NPE
from sbi.utils import BoxUniform

DRAWS, QUERIES_AT_ONCE = 600, 50


def central_intervals(
    flow: torch.nn.Module, prior: BoxUniform, queries: torch.Tensor
) -> np.ndarray:
    """Return 90% intervals, (n, k, 2). Draws outside the prior are rejected, as sbi does."""
    draws = flow.sample((DRAWS,), queries)
    inside = prior.support.check(draws)[..., None]
    return np.moveaxis(np.nanquantile(np.where(inside, draws, np.nan), [0.05, 0.95], 0), 0, -1)


if __name__ == "__main__":
    with np.load("data.npz") as file:
        data = {key: torch.tensor(file[key], dtype=torch.float32) for key in file}
    torch.manual_seed(0)
    torch.set_num_threads(1)
    prior, start = BoxUniform(*data["bounds"].T), time.process_time()
    inference = NPE(prior, density_estimator="nsf", show_progress_bars=False)
    flow = inference.append_simulations(data["alpha"], data["X"]).train()
    seconds = time.process_time() - start
    with torch.no_grad():
        batches = data["queries"].split(QUERIES_AT_ONCE)
        intervals = np.concatenate([central_intervals(flow, prior, batch) for batch in batches])
    np.savez("results.npz", intervals=intervals, seconds=seconds)
