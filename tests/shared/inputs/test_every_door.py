"""One table with gaps gives the same answers in every container, through every entry."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    Variation,
    diagnostics,
    log_posterior_scorer,
    plotting,
    predict_posterior,
    pseudo_experiments,
)

from .test_containers import through_fits

need = pytest.importorskip
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*feature names", "ignore::alphapde_sklearn.AlphaPDEWarning"
)
GRID, N = np.array([[30], [50], [70]]), 120


def masked(values):
    """Return integers, with zeros behind the mask."""
    return np.ma.masked_array(np.nan_to_num(values).astype(int), np.isnan(values))


def columns(values):
    return {f"c{j}": column.tolist() for j, column in enumerate(masked(values).T)}


def astropy_table(values):
    return need("astropy.table").Table(masked(values), names=list(columns(values)))


def arrow_dictionaries(values):
    pa = need("pyarrow")
    return pa.table({k: pa.array(c).dictionary_encode() for k, c in columns(values).items()})


def rows(values):
    return masked(values).tolist()


CONTAINERS = {
    "lists": rows,
    "masked array": masked,
    "dict": columns,
    "records": lambda v: [dict(zip(columns(v), row, strict=True)) for row in rows(v)],
    "objects with NA": lambda v: np.where(np.isnan(v), need("pandas").NA, v),
    "pandas": lambda v: need("pandas").DataFrame(columns(v)),
    "pandas categories": lambda v: (
        need("pandas").DataFrame(columns(v), dtype=float).astype("category")
    ),
    "pandas vectors": lambda v: need("pandas").DataFrame({"c0": list(v)}),
    "polars": lambda v: need("polars").DataFrame(columns(v)),
    "polars vectors": lambda v: need("polars").DataFrame({"c0": rows(v)}),
    "polars lazy": lambda v: need("polars").LazyFrame(columns(v)),
    "arrow": lambda v: need("pyarrow").table(columns(v)),
    "arrow dictionaries": arrow_dictionaries,
    "arrow vectors": lambda v: need("pyarrow").table({"c0": rows(v)}),
    "awkward records": lambda v: need("awkward").Array(columns(v)),
    "awkward vectors": lambda v: need("awkward").Array(rows(v)),
    "astropy": astropy_table,
    "fits": lambda v: through_fits(astropy_table(v)),
    "dask": lambda v: need("dask.array").from_array(masked(v)),
}


def regressor(held, X, y, weights):
    model = AlphaPDERegressor().fit(held(X), held(y), weights)
    X, y = held(X[:12]), held(y[:12])
    posterior = predict_posterior(model, X)
    return [
        *model.predict(X, return_std=True),
        model.score(X, y),
        model.score_samples(X),
        model.log_joint(X, y),
        model.log_likelihood(X, held(GRID)),
        model.leading_events(X).weights,
        posterior.logpdf(y),
        posterior.credibility(y),
        posterior.pdf_grid(held(GRID)),
        diagnostics.pit(posterior, y),
        diagnostics.coverage(posterior, y).observed,
        diagnostics.point_metrics(posterior, y),
        log_posterior_scorer(model, X, y),
        diagnostics.crps_scorer(model, X, y),
        diagnostics.cde_scorer(model, X, y),
    ]


def search(held, X, y, _):
    model = AlphaPDERegressorCV(cv=[(np.arange(25), np.arange(25, 40))], random_state=0)
    return [model.fit(held(X[:40]), held(y[:40]), groups=held(np.c_[:40])).predict(held(X[:5]))]


def belts(held, X, y, weights):
    estimators = AlphaPDERegressor(), make_pipeline(SimpleImputer(), AlphaPDERegressor())
    fitted = (ConfidenceBelt(e, held(GRID), random_state=0) for e in estimators)
    return [b.fit(held(X), held(y), weights).decision_function(held(X[:12])) for b in fitted]


def analysis(held, X, y, weights):
    model = EnsembleAnalysis(AlphaPDERegressor(), background_fraction=0.1, random_state=0)
    background, sources = held(X[::2] + 20), {"shift": Variation(X=held(X + 1))}
    model.fit(held(X), held(y), weights, background, systematics=sources)
    options = {"n_events": 5, "n_experiments": 2, "X_background": background, "random_state": 0}
    study = pseudo_experiments(model, held(X), held(np.full((N, 1), 50)), **options)
    return [model.measure(held(X[:12])).interval(), study.bias]


def displays(held, X, y, _):
    plt, model = need("matplotlib.pyplot"), AlphaPDERegressor().fit(held(X), held(y))
    observed = held(X[:1])
    leading = plotting.LeadingEventsDisplay.from_estimator(
        model, held(X), held(y), observed=observed
    )
    joint = plotting.JointDensityDisplay.from_estimator(model, held(X), observed=observed)
    plt.close("all")
    return [leading.leaders, joint.posterior]


def table(seed):
    """Return observables with gaps, parameters and weights. Integers fit every container."""
    rng = np.random.default_rng(seed)
    y = rng.integers(0, 100, (N, 1)).astype(float)
    X = np.round(rng.normal(y * [1, -0.5], 10))
    X[2 :: rng.integers(4, 9), 1] = np.nan
    return X, y, rng.integers(0, 5, N)


@functools.cache
def from_arrays(entry, seed):
    return entry(np.asarray, *table(seed))


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize(
    ("seed", "entry"), list(enumerate([regressor, search, belts, analysis, displays]))
)
@pytest.mark.slow
def test_the_container_changes_no_answer(seed, entry, container):
    found = entry(container, *table(seed))
    for one, expected in zip(found, from_arrays(entry, seed), strict=True):
        assert np.isfinite(expected).any()
        assert_allclose(np.ravel(one), np.ravel(expected), rtol=1e-6)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("entry", [regressor, search, belts, analysis, displays])
def test_a_gap_in_the_parameters_is_refused_by_name(entry, container):
    X, y, weights = table(0)
    y[7] = np.nan
    with pytest.raises(ValueError, match=r"y has 1 missing value.*row 7"):
        entry(container, X, y, weights)
