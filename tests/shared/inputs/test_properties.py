"""Properties that hold for any data. The examples are the same on every run."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from alphapde_sklearn import AlphaPDERegressor

from ...oracles import VARIANTS, integral

pytestmark = pytest.mark.filterwarnings(
    "ignore::alphapde_sklearn.AlphaPDEWarning", "ignore:.*does not use n_neighbors"
)
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)


@st.composite
def problems(draw):
    """Return options, training data and queries: non-linear, skewed or heavy-tailed."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    n, d = draw(st.integers(12, 300)), draw(st.integers(1, 3))
    y = rng.uniform(-1, 2, n + 4)
    noise = rng.standard_t(draw(st.sampled_from([2, 30])), (n + 4, d))
    X = y[:, None] ** rng.integers(1, 4, d) + draw(st.floats(0.05, 3)) * noise
    weights = rng.lognormal(0, draw(st.floats(0, 2)), n)
    options = {
        **draw(st.sampled_from(VARIANTS)),
        "bandwidth": draw(st.floats(0.1, 2)),
        "n_neighbors": draw(st.integers(8, 60)),
        "bounds": draw(st.sampled_from([None, (-1, 2), (-1, np.inf)])),
    }
    return options, (X[4:], y[4:], weights), (X[:4], y[:4])


def log_density(options, training, queries):
    return (
        AlphaPDERegressor(**options).fit(*training).predict_posterior(queries[0]).logpdf(queries[1])
    )


@quick
@given(problems())
def test_posteriors_integrate_to_one(problem):
    options, training, (X, _) = problem
    posterior = AlphaPDERegressor(**options).fit(*training).predict_posterior(X[:1])
    grid = np.linspace(*posterior.interval(1 - 1e-5)[0], 6001)
    assert integral(posterior.pdf_grid(grid), grid)[0] == pytest.approx(1, abs=2e-4)


@quick
@given(problems(), st.floats(-9, 9), st.floats(-6, 6), st.floats(-100, 100))
def test_results_follow_affine_changes_of_units(problem, x_power, y_power, offset):
    options, (X, y, weights), (X_query, y_query) = problem
    a, b = (-(10.0**x_power)) ** np.arange(1, X.shape[1] + 1), 10.0**y_power
    bounds = options["bounds"] and b * (np.array(options["bounds"]) + offset)
    training, queries = (
        (a * (X + offset), b * (y + offset), weights),
        (a * (X_query + offset), b * (y_query + offset)),
    )
    found = log_density({**options, "bounds": bounds}, training, queries) + np.log(b)
    assert_allclose(found, log_density(*problem), atol=3e-5, rtol=1e-6)


@quick
@given(problems())
def test_results_ignore_the_order_of_rows(problem):
    options, training, queries = problem
    order = np.random.default_rng(0).permutation(len(training[1]))
    found = log_density(options, [a[order] for a in training], [a[::-1] for a in queries])
    assert_allclose(found[::-1], log_density(*problem), atol=3e-5, rtol=1e-9)


@quick
@given(problems())
def test_every_algorithm_agrees_with_brute_force(problem):
    options, *data = problem
    assert_allclose(
        log_density(*problem),
        log_density({**options, "algorithm": "brute"}, *data),
        atol=3e-5,
        rtol=1e-9,
    )


@quick
@given(problems())
def test_a_reload_changes_nothing(problem):
    options, training, (X, _) = problem
    model = AlphaPDERegressor(**options).fit(*training)
    expected = model.predict(X, return_std=True)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X, return_std=True), expected)


@settings(quick, max_examples=12)
@given(problems(), st.booleans())
def test_a_row_ignores_its_batch(problem, with_prior):
    options, training, (X, y) = problem
    prior = stats.triang(0.3, -1, 3) if with_prior else None
    posterior = AlphaPDERegressor(prior=prior, **options).fit(*training).predict_posterior(X)
    together = posterior.cdf(y), posterior.credibility(y)
    assert_allclose(posterior[2].cdf(y[2]), together[0][2], atol=1e-4)
    assert_allclose(posterior[2].credibility(y[2]), together[1][2], atol=1e-3)


@settings(quick, max_examples=12)
@given(problems(), st.sampled_from("<>"), st.randoms())
def test_results_ignore_the_container_and_the_order_of_named_parameters(problem, order, random):
    options, (X, y, weights), (X_query, y_query) = problem
    options = {**options, "bounds": None}
    second = np.cos(np.arange(len(y) + 4.0))
    y, y_query = np.column_stack([y, second[4:]]), np.column_stack([y_query, second[:4]])

    def records(values, shuffled=False):
        columns = random.sample(range(2), 2) if shuffled else range(values.shape[1])
        return np.rec.fromarrays(values.T[columns], [(f"c{j}", f"{order}f8") for j in columns])

    found = log_density(
        options, (records(X), records(y), list(weights)), (records(X_query), records(y_query, True))
    )
    assert_allclose(found, log_density(options, (X, y, weights), (X_query, y_query)), rtol=1e-9)
