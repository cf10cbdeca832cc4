"""Write the stored models of the current format version: python -m tests.make_stored_models

Run it once for each new format version, under the oldest supported libraries. Never overwrite
the file of a released version.
"""

import dataclasses
from pathlib import Path

import joblib
import numpy as np
from scipy import stats

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    Variation,
    diagnostics,
    log_posterior_scorer,
    pseudo_experiments,
)
from alphapde_sklearn._shared.runtime.storage import _KINDS, FORMAT_VERSION

from .oracles import toy

FOLDER = Path(__file__).with_name("stored")


def answer(model, X):
    if hasattr(model, "measure"):
        return model.measure(X).interval(0.68)
    if hasattr(model, "decision_function"):
        return model.decision_function(X)
    return model.predict_posterior(X).interval(0.68)


def schema():
    """Return every record with its fields, a line each; the models below do not hold them all."""
    return "".join(
        f"{name}: {' '.join(field.name for field in dataclasses.fields(kind))}\n"
        for name, kind in sorted(_KINDS.items())
    )


def fitted_models():
    X, y = toy(100)
    background = np.random.default_rng(1).normal(3, 3, (60, 2))
    gaps = np.where(np.arange(200).reshape(100, 2) % 7, X, np.nan)
    mixed = {"background_fraction": 0.1, "random_state": 0}
    large = toy(2000)
    named = {"background_fraction": {"a": 0.1, "b": stats.beta(2, 18)}, "random_state": 0}
    return {
        "nuisances": EnsembleAnalysis(AlphaPDERegressor(), **named).fit(
            *large,
            X_background={"a": background, "b": background + 2},
            systematics={"scale": Variation(X=large[0] * [1.02, 1.2])},
        ),
        "ensemble with gaps": EnsembleAnalysis(random_state=0).fit(
            np.where(np.arange(600).reshape(300, 2) % 7, toy(300)[0], np.nan), toy(300)[1]
        ),
        "paper": AlphaPDERegressor().fit(X, y),
        "local": AlphaPDERegressor(
            covariance="local", n_neighbors=20, scaling="rank", bounds=(0, 10)
        ).fit(X, y),
        "fitted": AlphaPDERegressor(covariance="fitted", n_kernels=2).fit(X, y),
        "gaps": AlphaPDERegressor().fit(gaps, y),
        "fitted with gaps": AlphaPDERegressor(covariance="fitted", n_kernels=2).fit(gaps, y),
        "summary": AlphaPDERegressor(summary="mlp", random_state=0).fit(X, y),
        "mapped": AlphaPDERegressor(bounds=(0, 10)).fit(X, toy(100, k=4)[1]),
        "search": AlphaPDERegressorCV(cv=2, random_state=0).fit(X, y),
        "belt": ConfidenceBelt(AlphaPDERegressor(), [3, 5], random_state=0).fit(X, y),
        "literal": EnsembleAnalysis(AlphaPDERegressor(), calibrate=False, **mixed).fit(
            X, y, X_background=background
        ),
        "cells": EnsembleAnalysis(AlphaPDERegressor(), random_state=0).fit(*toy(200, noise=5)),
        "response": EnsembleAnalysis(AlphaPDERegressor(), **mixed).fit(
            *toy(100, noise=0.1), X_background=background
        ),
    }


if __name__ == "__main__":
    models = fitted_models()
    X = np.random.default_rng(2).normal([5, 0], 0.1, (20, 2))
    content = {
        "X": X,
        "models": {name: (model, answer(model, X)) for name, model in models.items()},
        "measurement": models["cells"].measure(X),
        "scorers": [
            (scorer, scorer(models["paper"], X, X[:, 0]))
            for scorer in (log_posterior_scorer, diagnostics.crps_scorer, diagnostics.cde_scorer)
        ],
        "strata": (parts := models["ensemble with gaps"].likelihood(X), parts(parts.start)),
        "likelihood": (joint := models["nuisances"].likelihood(X), joint(joint.start)),
        "variation": Variation(X=X),
        "posterior": models["local"].predict_posterior(X),
        "study": pseudo_experiments(
            models["cells"], X, np.full(20, 5), n_events=5, n_experiments=2
        ),
    }
    FOLDER.mkdir(exist_ok=True)
    with (FOLDER / f"format{FORMAT_VERSION}.joblib").open("xb") as file:
        joblib.dump(content, file)
    (FOLDER / f"format{FORMAT_VERSION}.txt").write_text(schema())
