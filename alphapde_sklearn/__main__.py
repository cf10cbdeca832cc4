"""A demonstration: the top quark's mass from single simulated collisions, and from a thousand."""

import argparse
from typing import Any

import numpy as np
from scipy import stats

from . import AlphaPDERegressor, EnsembleAnalysis, Variation, datasets
from ._shared.typing import Array

_TRUE_MASS = 172.5


def _slice() -> None:
    """Follow the paper's recipe: a kernel density of the simulation, sliced at each event."""
    X, mass = datasets.load_top_flat(return_X_y=True)
    X = X[:, [0, 2]]  # the reconstructed mass and H_T
    n_tests = 1000
    model = AlphaPDERegressor(bounds=(150, 200)).fit(X[n_tests:], mass[n_tests:])
    print(f"The paper's recipe, on {len(X) - n_tests:,} events with h = {model.bandwidth_:.2f}")
    posterior, truth = model.predict_posterior(X[:n_tests]), mass[:n_tests]
    low, high = posterior.interval(0.68).T
    print("  true mass   median  68% interval")
    for i, median in enumerate(posterior[:3].median()):
        print(f"  {truth[i]:9.1f}  {median:7.1f}  {low[i]:.1f} to {high[i]:.1f}")
    held = np.mean((low < truth) & (truth < high))
    print(f"  {held:.0%} of {n_tests:,} such intervals hold the true mass.\n", flush=True)


def _with_scale(X: Array, pull: float) -> Array:
    """Move the jet energy scale by 2% a pull: masses, the jets in H_T, and the leading jet."""
    m_top, m_jj, h_t, lepton, jet, missing = X.T
    jets = np.c_[m_top, m_jj, h_t - lepton - missing, 0 * lepton, jet, 0 * missing]
    return X + 0.02 * pull * jets


def _measure(n_simulated: int = 30_000) -> None:
    """Measure the mass from a thousand events, with a background and a systematic error."""
    X, mass = datasets.load_top_flat(return_X_y=True)
    X, mass = X[:n_simulated], mass[:n_simulated]
    background, background_pool = np.split(datasets.load_top_background().data, 2)
    print(
        f"Fitting {len(X):,} simulated top events and {len(background):,} of background,",
        "with a 2% error on the jet energy scale (jes)...",
        sep="\n",
        flush=True,
    )
    jes = [Variation(X=_with_scale(X, p), X_background=_with_scale(background, p)) for p in (-1, 1)]
    fraction = stats.beta(19, 57)  # 0.25 +/- 0.05
    analysis = EnsembleAnalysis(background_fraction=fraction, random_state=0)
    y: Any = {"mass": mass}
    analysis.fit(X, y, X_background=background, systematics={"jes": jes})
    X_test, truth = datasets.load_top_fixed(return_X_y=True)
    signal_pool = X_test[truth == _TRUE_MASS]
    observed = np.vstack([signal_pool[:750], background_pool[:250]])
    print(analysis.measure(observed))
    print(f"The truth: mass = {_TRUE_MASS} GeV, background fraction = 0.25, jes = 0")


if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m alphapde_sklearn", description=__doc__).parse_args()
    _slice()
    _measure()
