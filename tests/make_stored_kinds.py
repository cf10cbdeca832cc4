"""Write every further kind of stored object, with its answers: python -m tests.make_stored_kinds

Run it with a release's own code, under the oldest supported libraries and pandas. Each object is
pickled apart, beside the objects of other libraries that it holds, so that a version of those
libraries that cannot load theirs costs only that object's test.
"""

import pickle
import warnings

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
        parts += getattr(thing, "yields", {}).values()
        if thing.background_posterior is not None:
            parts.append(thing.background_posterior.mean())
    elif isinstance(thing, ap.EnsembleLikelihood):
        parts = [answers(thing.measure(), X), thing.start]
    elif isinstance(thing, ap.Posterior):
        parts = [thing.mean(), thing.std(), thing.interval(0.68)]
    elif isinstance(thing, ap.UpperLimit):
        parts = [thing.observed, thing.expected, thing.level, thing.n_toys]
    elif isinstance(thing, ap.Study):
        parts = [thing.truth, thing.bias, thing.coverage, thing.slope, thing.estimates, thing.stds]
    elif isinstance(thing, tuple):
        parts = thing
    else:
        parts = [answers(ap.predict_posterior(thing, X[:3]), X)]
        parts += [getattr(thing, name, ()) for name in ("bandwidth_", "covariance_", "best_score_")]
    return np.concatenate([np.ravel(part) for part in parts]).astype(float)


def probes(thing):
    """Return points near a likelihood's peak, the last beyond its limits; None for other things."""
    if not isinstance(thing, ap.EnsembleLikelihood):
        return None
    result, start = thing.measure(), np.array(thing.start)
    errors = np.r_[result.std, [error for _, error in result.nuisances.values()]]
    steps = np.random.default_rng(3).uniform(-1, 1, (4, len(start)))
    return np.vstack([start + errors * steps, np.r_[10.5, start[1:]]])


def details(thing, X, points):
    """Return what else a user would read of an ensemble, by name. `points` are its `probes`."""
    if isinstance(thing, ap.EnsembleAnalysis):
        return details(thing.measure(X), X, points)
    if isinstance(thing, ap.EnsembleLikelihood):
        found = {"values": [thing(point) for point in points]}
        for j, name in enumerate(thing.parameter_names):
            if j in (0, points.shape[1] - 1):
                found[f"profile of {name}"] = thing.profile(name, points[:2, j])
        if "mu" in thing.parameter_names:
            at = {"alpha": 5} if "alpha" in thing.parameter_names else None
            found["significances"] = thing.significance(), thing.significance(at)
            found["limit"] = answers(thing.upper_limit(at=at), X)
        return found | details(thing.measure(), X, points)
    if not isinstance(thing, ap.Measurement):
        return {}
    return {
        **{f"uncertainty from {cause}": error for cause, error in thing.uncertainties.items()},
        **{f"nuisance {name}": fitted for name, fitted in thing.nuisances.items()},
        "p_value": np.nan if thing.p_value is None else thing.p_value,
        "problems": len(thing.problems),
    }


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


def ensembles(X_query):
    """Yield a name, the object, what it holds of other libraries, and the events to ask about."""
    R, V, rng = ap.AlphaPDERegressor, ap.Variation, np.random.default_rng(4)
    (X, y), (X_other, y_other), (X2, y2), (X3, y3) = (
        toy(600),
        toy(500, seed=1),
        toy(500, k=2),
        toy(500, k=3),
    )
    background, beta = rng.normal(3, 3, (150, 2)), stats.beta(2, 18)

    def analysis(*estimator, **options):
        return ap.EnsembleAnalysis(*estimator or [R()], random_state=0, **options)

    def hidden(X, rates):
        return np.where(rng.random(X.shape) < rates, np.nan, X)

    def telling(X):
        return hidden(X, np.outer(X[:, 0] > 5, [0, 0.7]))

    def padded(X):
        return np.hstack([X, rng.normal(size=(len(X), 3))])

    def observed(*truth):
        return rng.normal([*truth, 0], 1, (40, len(truth) + 1))

    scale = {"scale": (V(X=X * [0.97, 1]), V(X=X * [1.05, 1.2]))}
    sources = {
        **scale,
        "weight": V(sample_weight=np.exp(0.2 * (X[:, 0] - y))),
        "generator": V(X=X_other + np.array([0.3, 0]), y=y_other),
    }
    plain, varied = analysis().fit(X, y), analysis().fit(X, y, systematics=sources)
    named = analysis(background_fraction={"near": beta, "far": beta, "fixed": 0.05}).fit(
        X,
        y,
        X_background={"near": background, "far": background + 3, "fixed": background - 2},
        systematics={**scale, "shape": V(X_background={"near": 1.1 * background})},
    )
    mixed = analysis(background_fraction=beta).fit(X[:300], y[:300], X_background=background)
    literal = analysis(calibrate=False, background_fraction=beta)
    literal.fit(X[:150], y[:150], X_background=background)
    signed = analysis().fit(X, y, np.where(np.arange(len(X)) % 10, 1.0, -0.5))
    steps = 2 * np.round(y / 2)
    discrete = analysis().fit(X + np.outer(steps - y, [1, 0]), steps)
    gaps, X_gaps = analysis().fit(telling(X), y), telling(observed(5))
    X_pair = X2[:, :2]
    pair = analysis().fit(X_pair, y2, systematics={"scale": V(X=1.03 * X_pair)})
    X_wide, X_many = padded(X), padded(observed(5))
    wide = analysis(R(summary="mlp"), background_fraction=beta).fit(
        X_wide,
        y,
        X_background=padded(background) * 1.5,
        systematics={"width": V(X=X_wide * [1, 1.3, 1, 1, 1])},
    )
    X_weak, y_weak = toy(800, noise=6)
    weak = analysis().fit(X_weak, y_weak, systematics={"scale": V(X=X_weak * [1.1, 1.3])})
    X_sharp, y_sharp = toy(400, noise=0.02)
    sharp = analysis(R(scaling="rank")).fit(X_sharp[:, :1], y_sharp)
    X_six, X_few = rng.normal(y[:, None], 2, (len(y), 6)), rng.normal(5, 2, (40, 6))
    summarised = analysis(R(summary="mlp"), background_fraction=0.1)
    summarised.fit(X_six, y, X_background=rng.normal(3, 4, (150, 6)))
    faint = analysis(background_fraction=beta).fit(X_weak, y_weak, X_background=2 * background)
    X_faint = rng.normal([5, 0], [6, 1], (200, 2))
    scattered = summarised.likelihood(hidden(X_few, 0.2))
    X_new, X_mixed = observed(5), np.vstack([observed(5), background[:4]])
    combined = varied.likelihood(X_new) + named.likelihood(X_mixed)
    with_literal = plain.likelihood(X_new) + literal.likelihood(X_mixed)
    strata = plain.likelihood(np.vstack([hidden(X_new, [0.1, 0.4]), [np.nan, np.nan]]))
    yield from [
        ("analysis with sources", varied, [], X_new),
        ("analysis with named backgrounds", named, [beta], X_mixed),
        ("analysis with negative weights", signed, [], X_new),
        (
            "analysis of three parameters",
            analysis().fit(X3[:, :3], y3),
            [],
            observed(3, 5, 7)[:, :3],
        ),
        ("analysis of two parameters with a source", pair, [], observed(4, 6)[:, :2]),
        ("analysis of discrete values", discrete, [], X_new),
        ("analysis with simulated gaps", gaps, [], X_gaps),
        ("analysis of many observables", wide, [beta], X_many),
        ("analysis of a weak signal", weak, [], X_faint),
        ("analysis of a weak signal with background", faint, [beta], X_faint),
        ("analysis with a summary and background", summarised, [], X_few),
        ("likelihood with scattered gaps", scattered, [], X_query),
        ("analysis of a sharp signal", sharp, [], rng.normal(5, 0.02, (20, 1))),
        ("likelihood", mixed.likelihood(X_mixed), [beta], X_query),
        ("literal likelihood", literal.likelihood(X_mixed), [beta], X_query),
        ("likelihood with sources", varied.likelihood(X_new), [], X_query),
        ("likelihood with strata", strata, [], X_query),
        ("likelihood with simulated gaps", gaps.likelihood(X_gaps), [], X_query),
        ("combined likelihood", combined, [beta], X_query),
        ("combination with a literal likelihood", with_literal, [beta], X_query),
        ("measurement with nuisances", named.measure(X_mixed), [], X_query),
    ]


def searches(X_query):
    """Yield the same for analyses that count their events."""
    rng, (X, y), prior = np.random.default_rng(5), toy(600), stats.lognorm(0.2, scale=60)
    peak, background = rng.normal([5, 0], 1, (400, 2)), {"b": rng.normal(3, 3, (1500, 2))}
    X_new = np.vstack([rng.normal([5, 0], 1, (15, 2)), rng.normal(3, 3, (60, 2))])
    sources = {
        "scale": ap.Variation(X=1.05 * peak),
        "rate": ap.Variation(sample_weight=np.full(len(peak), 1.1)),
    }

    def analysis(signal, **options):
        return ap.EnsembleAnalysis(yields={"signal": signal, "b": prior}, random_state=0, **options)

    point = analysis(15).fit(peak, X_background=background, systematics=sources)
    scanned = analysis(np.poly1d([-1, 20])).fit(X, y, X_background=background)
    fixed = analysis(15, signal_strength=1).fit(X, y, X_background=background)
    both = point.likelihood(X_new) + analysis(0).fit(None).likelihood(55)
    yield from [
        ("search at one point", point, [prior], X_new),
        ("analysis with a fixed strength", fixed, [prior], X_new),
        ("likelihood with a yield that varies", scanned.likelihood(X_new), [prior], X_query),
        ("search with a control region", both, [prior], X_query),
        ("measurement with yields", both.measure(), [], X_query),
        ("upper limit", both.upper_limit(), [], X_query),
    ]


def summaries(X_query):
    """Yield the same for models with a summary."""
    R, rng, (X, y), (X2, y2) = (
        ap.AlphaPDERegressor,
        np.random.default_rng(6),
        toy(300),
        toy(300, k=2),
    )
    network, normal = {"summary": "mlp", "random_state": 0}, stats.norm(5, 1)
    X2, X_gaps = X2[:, :2], np.where(np.arange(40).reshape(20, 2) % 3, X_query, np.nan)
    X_unsigned = np.c_[np.abs(y - 5) + rng.normal(0, 0.2, 300), X[:, 1]]
    X_holes = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    pair = R(bounds=(0, 10), covariance="local", scaling="rank", **network).fit(X2, y2)
    fitted = R(covariance="fitted", n_kernels=2, **network).fit(X_holes, y)
    circle = R(bounds=(0, 10), parameter_scale="periodic", **network).fit(X, y)
    belt = ap.ConfidenceBelt(R(**network), [3, 5], random_state=0).fit(X, y)
    X_wide = rng.normal(y[:, None], 4, (300, 20))
    wide = ap.EnsembleAnalysis(R(**network), background_fraction=0.1, random_state=0)
    wide.fit(X_wide, y, X_background=rng.normal(3, 5, (150, 20)))
    literal = ap.EnsembleAnalysis(R(**network), calibrate=False, background_fraction=0.1)
    literal.fit(X, y, X_background=rng.normal(3, 3, (100, 2)))
    yield from [
        ("summary of a square", R(**network).fit(X_unsigned, y), [], X_query - np.array([3, 0])),
        ("summary of two parameters", pair, [], X_query),
        ("summary with gaps", fitted, [], X_gaps),
        ("marginal of a summary with gaps", pair.predict_posterior(X_gaps).marginal(0), [], X_gaps),
        ("summary under a prior", R(prior=normal, **network).fit(X, y), [normal], X_query),
        ("summary of a logarithm", R(parameter_scale="log", **network).fit(X, y), [], X_query),
        ("summary of an angle", circle, [], X_query),
        ("summary in a belt", belt, [], X_gaps),
        ("compressed analysis", wide, [], rng.normal(5, 4, (40, 20))),
        ("literal analysis with a summary", literal, [], X_query),
    ]


def scales(X_query):
    """Yield the same for scales, ties, many parameters and the remaining kinds of prior."""
    R, rng, (X, y), (X4, y4) = (
        ap.AlphaPDERegressor,
        np.random.default_rng(7),
        toy(400),
        toy(400, k=4),
    )
    angle, normal = {"bounds": (0, 10), "parameter_scale": "periodic"}, stats.norm(9, 2)

    def dial(values):
        phase = values * np.pi / 5
        return rng.normal(np.c_[np.cos(phase), np.sin(phase)], 0.5)

    X_dial, X_seam = dial(y), dial(np.full(40, 9.9))
    turned = ap.EnsembleAnalysis(R(**angle), random_state=0).fit(X_dial, y)
    tied = np.c_[y, (y + rng.normal(0, 0.05, 400)).clip(0, 10)]
    steps = rng.choice([0.0, 10.0], 400)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ap.AlphaPDEWarning)
        doubtful = ap.EnsembleAnalysis(random_state=0).fit(X + np.outer(steps - y, [1, 0]), steps)
    many = R(prior=stats.norm(5, 1), covariance="fitted", n_kernels=2).fit(X4, y4)
    posterior = R().fit(X, y).predict_posterior(X)
    yield from [
        ("logarithm", R(parameter_scale="log", bounds=(0, 10)).fit(X, y), [], X_query),
        ("angle under a prior", R(prior=normal, **angle).fit(X_dial, y), [normal], X_seam),
        ("two tied parameters", R(bounds=(0, 10)).fit(X, tied), [], X_query),
        ("four parameters with priors", many, [stats.norm(5, 1)], X4[:3]),
        ("analysis of an angle", turned, [], X_seam),
        ("measurement of an angle", turned.measure(X_seam), [], X_seam),
        ("analysis with doubts", doubtful, [], X_query + np.array([5, 0])),
        ("point metrics", ap.diagnostics.point_metrics(posterior, y), [], X_query),
    ]
    if hasattr(stats, "Normal"):
        variable = stats.Normal(mu=5, sigma=2)
        yield "random variable as a prior", R(prior=variable).fit(X, y), [variable], X_query


def awkward(X_query):
    """Yield the same for stacks, atoms, edges, informative gaps, rates and fixed parameters."""
    R, rng, (X, y) = ap.AlphaPDERegressor, np.random.default_rng(8), toy(300)
    stack = {"summary": "stack", "covariance": "fitted", "n_kernels": 2, "random_state": 0}
    X_steps = np.c_[np.floor(X[:, 0]), np.sin(y) + 0.3 * X[:, 1]]
    zeros = y * (rng.random(300) > 0.3)
    X_zeros, X_low = X + np.outer(zeros - y, [1, 0]), X_query - np.array([5, 0])
    X_faint, X_unseen = (
        np.where(each < [edge, -9], np.nan, each) for each, edge in [(X, 3), (X_query, 5)]
    )
    flat = ap.AlphaPDERegressorCV(bounds=(0, 10), random_state=0).fit(X, y)
    assert "prior" in flat.best_params_
    circular = stats.vonmises(2, loc=1)
    angles = R(prior=circular, bounds=(-np.pi, np.pi)).fit(X, (y - 5) * np.pi / 5)

    background = {"b": rng.normal(3, 3, (1500, 2))}
    X_new = np.vstack([rng.normal([5, 0], 1, (15, 2)), rng.normal(3, 3, (60, 2))])
    sources = {
        "luminosity": ap.Variation(rate={"signal": 1.03, "b": 1.06}),
        "efficiency": ap.Variation(sample_weight=np.exp(0.02 * y)),
        "shift": ap.Variation(X_background={"b": background["b"] + 0.3}),
    }
    search = ap.EnsembleAnalysis(yields={"signal": 15, "b": 60}, random_state=0)
    search.fit(X, y, X_background=background, systematics=sources)
    yield from [
        ("stack with a column", R(columns=[1], **stack).fit(X_steps, y), [], X_query),
        ("stack with non-detections", R(**stack).fit(X_faint, y), [], X_unseen),
        ("non-detections", R().fit(X_faint, y), [], X_unseen),
        ("exact zeros", R(bounds=(0, 10)).fit(X_zeros, zeros), [], X_low),
        ("sharp edges", R(bounds="auto").fit(X, y), [], X_low),
        ("search with a flat prior", flat, [], X_low),
        ("circular prior on a line", angles, [circular], X_query),
        ("search with rates", search, [], X_new),
        (
            "likelihood with a fixed source",
            search.likelihood(X_new).fix({"shift": 0.5}),
            [],
            X_query,
        ),
    ]


def entry(thing, supplied, X, as_frame=False):
    """Return what is stored of one object."""
    events, points = queries(X, as_frame), probes(thing)
    return {
        "pickle": pickle.dumps(thing),
        "supplied": pickle.dumps(supplied),
        "as_frame": as_frame,
        "X": X,
        "points": points,
        "answers": answers(thing, events),
        "details": details(thing, events, points),
    }


def queries(X, as_frame):
    if not as_frame:
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=COLUMNS)


if __name__ == "__main__":
    X = np.random.default_rng(2).normal([5, 1], 0.5, (20, 2))
    objects = {name: entry(thing, held, X, as_frame) for name, thing, held, as_frame in kinds(X)}
    for more in (ensembles, searches, summaries, scales, awkward):
        objects |= {name: entry(*rest) for name, *rest in more(X)}
    with (FOLDER / f"format{FORMAT_VERSION}_kinds.joblib").open("xb") as file:
        joblib.dump({"X": X, "objects": objects}, file, compress=3)
