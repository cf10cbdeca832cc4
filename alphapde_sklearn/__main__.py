"""A demonstration: measure the top quark's mass in simulated collisions."""

import argparse
from typing import Any

import numpy as np
from scipy import stats
from sklearn.model_selection import GridSearchCV

from . import (
    AlphaPDERegressor,
    EnsembleAnalysis,
    datasets,
    diagnostics,
    log_posterior_scorer,
    predict_posterior,
    pseudo_experiments,
)
from ._typing import Array

_TRUE_MASS = 172.5


def _single_events(X: Array, mass: Array) -> None:
    print("1. Single events, from m_top_reco and H_T")
    X, train, test = X[:, [0, 2]], slice(3000, 18_000), slice(3000)
    grid = {"bandwidth": [0.1, 0.17, 0.25, 0.4, 0.6]}
    search = GridSearchCV(AlphaPDERegressor(n_jobs=2), grid, scoring=log_posterior_scorer, cv=3)
    search.fit(X[train], mass[train])
    print(f"Held-out log posterior chooses h = {search.best_params_['bandwidth']}.")
    posterior = predict_posterior(search, X[test])
    print("  true mass   posterior mode   68% interval (GeV)")
    for truth, mode, (low, high) in zip(
        mass, posterior[:5].mode(), posterior[:5].interval(0.68), strict=False
    ):
        print(f"  {truth:9.1f}   {mode:14.1f}   {low:.1f} to {high:.1f}")
    found = diagnostics.coverage(posterior, mass[test], [0.68, 0.9])
    for level, share in zip(found.levels, found.observed, strict=True):
        print(f"Held-out coverage of {level:.0%} intervals: {share:.1%}")


def _ensembles(X: Array, mass: Array) -> None:
    print(
        "\n2. An ensemble of 225 signal and 75 background events, from six observables", flush=True
    )
    background, background_pool = np.split(datasets.load_top_background().data, 2)
    analysis = EnsembleAnalysis(background_fraction=stats.beta(19, 57), n_jobs=2, random_state=0)
    analysis.fit(X, mass, X_background=background)
    X_test, truth = datasets.load_top_fixed(return_X_y=True)
    result = analysis.measure(np.vstack([X_test[truth == _TRUE_MASS][:225], background_pool[:75]]))
    fraction = result.background_posterior
    print(f"Top mass: {result.estimate:.1f} +/- {result.std:.1f} GeV (true: {_TRUE_MASS} GeV)")
    if fraction is not None:
        print(f"Background: {fraction.mean()[0]:.0%} +/- {fraction.std()[0]:.0%} (true: 25%)")
    print("\n3. Do such intervals cover? Masses in GeV", flush=True)
    options: Any = {"n_events": 300, "n_experiments": 150, "n_jobs": 2, "random_state": 0}
    print(pseudo_experiments(analysis, X_test, truth, X_background=background_pool, **options))


if __name__ == "__main__":
    argparse.ArgumentParser(prog="python -m alphapde_sklearn", description=__doc__).parse_args()
    events = datasets.load_top_flat(return_X_y=True)
    _single_events(*events)
    _ensembles(*events)
