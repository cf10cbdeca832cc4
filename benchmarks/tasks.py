"""The benchmark problems: simulators, reference posteriors and redshift catalogues.

The simulators follow the definitions of Lueckmann et al. (2021). Their observations and reference
draws come from the `sbibm` wheel, and the DC2 catalogue from the `pz-rail-base` wheel; both are
downloaded into a cache outside the repository.
"""

import bz2
import io
import os
import subprocess
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import solve_ivp
from scipy.special import expit

Array = NDArray[np.float64]
Rng = np.random.Generator
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "alphapde-benchmarks"


def two_moons(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.uniform(-1, 1, (n, 2))
    return moons_at(theta, rng), theta


def moons_at(theta: Array, rng: Rng) -> Array:
    n = len(theta)
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(0.1, 0.01, n)
    first = radius * np.cos(angle) + 0.25 - np.abs(theta.sum(1)) / np.sqrt(2)
    second = radius * np.sin(angle) + (theta[:, 1] - theta[:, 0]) / np.sqrt(2)
    return np.column_stack([first, second])


def gaussian_mixture(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.uniform(-10, 10, (n, 2))
    return rng.normal(theta, np.where(rng.random((n, 1)) < 0.5, 1.0, 0.1)), theta


def gaussian_linear(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.normal(0, 0.1**0.5, (n, 10))
    return rng.normal(theta, 0.1**0.5), theta


def gaussian_linear_uniform(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.uniform(-1, 1, (n, 10))
    return rng.normal(theta, 0.1**0.5), theta


def bernoulli_glm(n: int, rng: Rng) -> tuple[Array, Array]:
    stimulus = np.random.RandomState(42).randn(100).astype(np.float32)
    lagged = [np.pad(stimulus, (lag, 0))[:100] for lag in range(9)]
    design = np.column_stack([np.ones(100), *lagged])
    # The filter's prior penalises second differences.
    difference = np.eye(9) - np.eye(9, k=-1)
    root = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    covariance = np.zeros((10, 10))
    covariance[0, 0], covariance[1:, 1:] = 2.0, np.linalg.inv(root.T @ root)
    theta = rng.multivariate_normal(np.zeros(10), covariance, n, method="cholesky")
    return rng.binomial(1, expit(theta @ design.T)) @ design, theta


def slcp(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.uniform(-3, 3, (n, 5))
    return slcp_at(theta, rng), theta


def slcp_at(theta: Array, rng: Rng) -> Array:
    n = len(theta)
    scales = theta[:, 2:4] ** 2
    correlation = np.where(np.eye(2), 1.0, np.tanh(theta[:, 4, None, None]))
    covariance = correlation * scales[:, None] * scales[..., None] + 1e-6 * np.eye(2)
    noise = np.einsum("nij,ndj->ndi", np.linalg.cholesky(covariance), rng.normal(size=(n, 4, 2)))
    return (theta[:, None, :2] + noise).reshape(n, 8)


def slcp_distractors(n: int, rng: Rng) -> tuple[Array, Array]:
    """SLCP, shuffled among 92 useless columns from a mixture of 20 Student distributions."""
    x, theta = slcp(n, rng)
    # The task is defined by these draws of the legacy generator, in this order.
    fixed = np.random.RandomState(42)
    centres, components = 15 * fixed.normal(size=(20, 92)), rng.integers(20, size=n)
    noise = rng.normal(size=(n, 92)) / np.sqrt(rng.chisquare(2, (n, 1)) / 2)
    for i, centre in enumerate(centres):
        root = np.tril(fixed.normal(size=(92, 92))) + np.diag(np.exp(fixed.normal(size=92)))
        noise[components == i] = centre + 3 * noise[components == i] @ root.T
    return np.hstack([x, noise])[:, fixed.permutation(100)], theta


def lotka_volterra(n: int, rng: Rng) -> tuple[Array, Array]:
    theta = rng.lognormal([-0.125, -3, -0.125, -3], 0.5, (n, 4))
    return rng.lognormal(log_populations(theta), 0.1), theta


def log_populations(theta: Array) -> Array:
    """Return the logarithms of the prey at ten times, and then of the predators, (n, 20)."""
    birth, predation, death, growth = theta.T

    def slopes(_: float, logs: Array) -> Array:
        prey, predators = np.exp(logs).reshape(2, -1)
        return np.concatenate([birth - predation * predators, growth * prey - death])

    start, times = np.repeat(np.log([30.0, 1.0]), len(theta)), 2.1 * np.arange(10)
    logs = solve_ivp(slopes, (0, times[-1]), start, t_eval=times, rtol=1e-8, atol=1e-8).y
    return np.hstack(np.split(logs, 2)).clip(np.log(1e-10), np.log(1e4))


class Task(NamedTuple):
    simulate: Callable[[int, Rng], tuple[Array, Array]]
    bounds: tuple[float, float] | None


TASKS = {
    "two_moons": Task(two_moons, (-1, 1)),
    "gaussian_mixture": Task(gaussian_mixture, (-10, 10)),
    "gaussian_linear": Task(gaussian_linear, None),
    "bernoulli_glm": Task(bernoulli_glm, None),
    "slcp": Task(slcp, (-3, 3)),
    "gaussian_linear_uniform": Task(gaussian_linear_uniform, (-1, 1)),
    "lotka_volterra": Task(lotka_volterra, (0, np.inf)),
    "slcp_distractors": Task(slcp_distractors, (-3, 3)),
}


def wheel(name: str, version: str) -> zipfile.ZipFile:
    """Open a wheel, downloading it first if need be."""
    pattern = f"{name.replace('-', '_')}-{version}-*.whl"
    if not any(CACHE.glob(pattern)):
        command = ["download", "-q", "--no-deps", "-d", str(CACHE), f"{name}=={version}"]
        subprocess.run([sys.executable, "-m", "pip", *command], check=True)
    return zipfile.ZipFile(next(CACHE.glob(pattern)))


def reference(task: str, number: int) -> tuple[Array, Array]:
    """Return observation 1 to 10 of a task, and 10,000 draws from its true posterior."""
    name = "observation.csv"
    if task == "slcp_distractors":  # it shares the folder, and the posterior, of SLCP
        task, name = "slcp", "observation_distractors.csv"
    folder = f"sbibm/tasks/{task}/files/num_observation_{number}/"
    with wheel("sbibm", "1.1.0") as archive:
        observation = archive.read(folder + name)
        draws = bz2.decompress(archive.read(folder + "reference_posterior_samples.csv.bz2"))
    x, theta = (
        np.loadtxt(io.BytesIO(text), delimiter=",", skiprows=1, ndmin=2)
        for text in (observation, draws)
    )
    return x, theta


def catalogue(name: str) -> dict[str, Array]:
    """Return X_train, y_train, X_test and y_test of "dc2", or of an .npz file with those arrays."""
    if name != "dc2":
        with np.load(name) as file:
            return {
                key: file[key].astype(float) for key in ("X_train", "y_train", "X_test", "y_test")
            }
    import h5py

    limits = {"u": 27.79, "g": 29.04, "r": 29.06, "i": 28.62, "z": 27.98, "y": 27.05}
    data = {}
    for part, stem in (("train", "training"), ("test", "validation")):
        with wheel("pz-rail-base", "2.0.11") as archive:
            content = archive.read(f"rail/examples_data/testdata/test_dc2_{stem}_9816.hdf5")
        with h5py.File(io.BytesIO(content)) as file:
            table = file["photometry"]
            bands = np.column_stack([table[f"mag_{band}_lsst"][:] for band in limits]).astype(float)
            data[f"y_{part}"] = table["redshift"][:].astype(float)
        bands = np.where(bands < 90, bands, list(limits.values()))  # 99 marks a non-detection
        data[f"X_{part}"] = np.column_stack([bands[:, 3], -np.diff(bands)])
    return data
