"""Write every further kind of stored object, with its answers: python -m tests.make_stored_kinds

Run it with a release's own code, under the oldest supported libraries and pandas. Each object is
pickled apart, beside the objects of other libraries that it holds, so that a version of those
libraries that cannot load theirs costs only that object's test.
"""

import pickle

import joblib
import numpy as np
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import alphapde_sklearn as ap

from .make_stored_models import FOLDER, FORMAT_VERSION
from .oracles import toy

COLUMNS = ["energy", "angle"]


def answers(thing, X):
    """Return everything that a user would read from an object, as a flat array."""
    if isinstance(thing, ap.EnsembleAnalysis):
        return answers(thing.measure(X), X)
    if isinstance(thing, ap.ConfidenceBelt):
        parts = [thing.decision_function(X), thing.grid_, thing.thresholds_]
    elif isinstance(thing, ap.Measurement):
        parts = [thing.estimate, thing.std, thing.interval(0.9), thing.n_events, thing.outliers]
        if thing.background_posterior is not None:
            parts.append(thing.background_posterior.mean())
    elif isinstance(thing, ap.Posterior):
        parts = [thing.mean(), thing.std(), thing.interval(0.68)]
    elif isinstance(thing, ap.Study):
        parts = [thing.truth, thing.bias, thing.coverage, thing.slope, thing.estimates, thing.stds]
    elif isinstance(thing, tuple):
        parts = thing
    else:
        parts = [answers(ap.predict_posterior(thing, X[:3]), X)]
        parts += [getattr(thing, name, ()) for name in ("bandwidth_", "covariance_", "best_score_")]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def kinds(X_query):
    """Yield a name, the object, what it holds of other libraries, and whether it wants a frame."""
    import pandas as pd

    R, (X, y), (X2, y2) = ap.AlphaPDERegressor, toy(150), toy(300, k=2)
    X2, weights = X2[:, :2], 1 + np.arange(150) % 3
    frame, named = pd.DataFrame(X, columns=COLUMNS), pd.Series(y, name="mass")
    frame2, named2 = pd.DataFrame(X2, columns=COLUMNS), pd.DataFrame(y2, columns=["mass", "width"])
    background = np.random.default_rng(1).normal(3, 3, (60, 2))
    normal, flat, beta = stats.norm(5, 1), stats.uniform(0, 10), stats.beta(2, 9)
    scaler, line, seed = StandardScaler().fit(X), LinearRegression().fit(X, y), {"random_state": 0}
    pipeline = make_pipeline(StandardScaler(), R())
    grid = {"alphapderegressor__bandwidth": [0.3, 0.6]}
    search = GridSearchCV(pipeline, grid, scoring=ap.log_posterior_scorer, cv=2)

    def analysis(*estimator, **options):
        return ap.EnsembleAnalysis(*estimator, **options, **seed)

    def belt(estimator, grid, **options):
        return ap.ConfidenceBelt(estimator, grid, **options, **seed)

    prior, weighted = R(prior=normal).fit(X, y), R(covariance="local").fit(X, y, weights)
    mixed = analysis(R(prior=normal), background_fraction=beta).fit(X, y, X_background=background)
    joint = analysis().fit(frame2, named2)
    literal = analysis(R(prior=flat), calibrate=False, background_fraction=beta)
    ratio = belt(R(), [[4, 1], [5, 1]], ordering="likelihood_ratio")
    pools = np.vstack([X_query, X_query + 1]), np.repeat([5, 6], len(X_query))
    yield from [
        ("prior", prior, [normal], False),
        ("two priors", R(prior=[normal, flat]).fit(X2, y2), [normal, flat], False),
        ("weights", weighted, [], False),
        ("frames", R(bounds=(0, 10)).fit(frame2, named2), [], True),
        ("regression summary", R(summary=LinearRegression(), **seed).fit(X, y), [line], False),
        ("search", ap.AlphaPDERegressorCV(cv=2, **seed).fit(frame, named, weights), [], True),
        ("pipeline in a search", search.fit(X, y), [scaler], False),
        ("pipeline in a belt", belt(pipeline, [3, 5]).fit(frame, named), [scaler], True),
        ("pipeline in an analysis", analysis(pipeline).fit(frame, named), [scaler], True),
        ("search in an analysis", analysis(search, calibrate=False).fit(X, y), [scaler], False),
        ("literal belt", belt(R(), [3, 5], calibrate=False).fit(X, y, weights), [], False),
        ("ratio belt of two parameters", ratio.fit(X2, y2), [], False),
        ("analysis with priors", mixed, [normal, beta], False),
        ("literal analysis with priors", literal.fit(X, y, weights, background), [flat], False),
        ("analysis of two parameters", joint, [], True),
        ("measurement with background", mixed.measure(X_query), [], False),
        ("joint measurement", joint.measure(pd.DataFrame(X_query, columns=COLUMNS)), [], False),
        ("posterior under a prior", prior.predict_posterior(X_query[:3]), [normal], False),
        ("marginal", R().fit(X2, y2).predict_posterior(X_query).marginal(1), [], False),
        ("leading events", weighted.leading_events(X_query, 3), [], False),
        ("coverage", ap.diagnostics.coverage(weighted.predict_posterior(X), y), [], False),
    ]
    options = {"n_events": 5, "n_experiments": 3, "X_background": background, **seed}
    yield "study", ap.pseudo_experiments(mixed, *pools, **options), [], False


def queries(X, as_frame):
    if not as_frame:
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=COLUMNS)


if __name__ == "__main__":
    X = np.random.default_rng(2).normal([5, 1], 0.5, (20, 2))
    objects = {
        name: {
            "pickle": pickle.dumps(thing),
            "supplied": pickle.dumps(supplied),
            "as_frame": as_frame,
            "answers": answers(thing, queries(X, as_frame)),
        }
        for name, thing, supplied, as_frame in kinds(X)
    }
    with (FOLDER / f"format{FORMAT_VERSION}_kinds.joblib").open("xb") as file:
        joblib.dump({"X": X, "objects": objects}, file, compress=3)
