import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

from alphapde_sklearn._shared.independence import (
    capped_weights,
    near_originals,
    related_events,
    stream_positions,
)

from ..oracles import toy


@pytest.mark.parametrize(
    ("n", "copies", "jitter"), [(200, 4, 0.01), (100, 20, 0.01), (60, 2, 0.03)]
)
def test_near_copies_get_the_label_of_their_original(n, copies, jitter):
    rng, originals = np.random.default_rng(0), np.repeat(np.arange(n), copies)
    X, y = (rng.normal(table[originals], jitter) for table in toy(n))
    assert adjusted_rand_score(originals, related_events(X, y[:, None])) > 0.9


@pytest.mark.parametrize(("n", "copies"), [(200, 20), (1000, 5), (200, 50)])
def test_near_copies_are_counted_where_their_originals_lie_close(n, copies):
    rng, (X, y) = np.random.default_rng(0), toy(n)
    X, y = (rng.normal(np.repeat(table, copies, axis=0), 0.01) for table in (X[:, :1], y))
    assert len(np.unique(related_events(X, y[:, None]))) == pytest.approx(n, rel=0.2)


@pytest.mark.parametrize(("n", "d", "jitter"), [(60, 5, 0.3), (500, 1, 0.05), (200, 10, 0.2)])
def test_rows_with_one_value_of_y_are_copies_only_if_they_scatter_little(n, d, jitter):
    rng, originals = np.random.default_rng(0), np.repeat(np.arange(n), 10)
    y = rng.normal(size=(n, 1))
    copies = rng.normal(rng.normal(y, 1, (n, d))[originals], jitter)
    assert adjusted_rand_score(originals, related_events(copies, y[originals])) == 1
    independent = rng.normal(y[originals], jitter, (10 * n, d))
    assert near_originals(independent, y[originals]) is None


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["plain", "line", "rounded", "six masses", "decades"])
def test_independent_events_are_no_near_copies(kind, seed):
    X, y = toy(300, seed=seed)
    masses = 2 * np.round(y / 2)
    X, y = {
        "plain": (X, y),
        "line": (2 * y[:, None], y),
        "rounded": (X.round(), y),
        "six masses": (masses[:, None] + 0.01 * X[:, 1:], masses),
        "decades": (np.exp(X), np.exp(y)),
    }[kind]
    assert near_originals(X, y[:, None]) is None


def test_a_cap_leaves_light_weights_in_proportion_and_reaches_the_size():
    weights = np.exp(4 * np.random.default_rng(0).normal(size=2000))
    labels, light = np.arange(2000), weights < np.quantile(weights, 0.9)
    capped = capped_weights(labels, weights / weights.sum(), 40)
    assert 1 / (capped @ capped) == pytest.approx(40)
    assert np.ptp(np.log(capped / weights)[light]) < 1e-9
    assert_array_equal(capped_weights(labels, capped, 30), capped)


@pytest.mark.parametrize("shared", [1.0, 0.3])
def test_a_reused_seed_is_found_however_the_values_are_interleaved(shared):
    rng, y = np.random.default_rng(0), np.tile(np.arange(8.0), 300)
    places = np.repeat(np.arange(300), 8)
    noise = np.sqrt([shared, 1 - shared]) @ [rng.normal(size=300)[places], rng.normal(size=2400)]
    X = np.c_[rng.normal(size=2400), np.exp(y + noise)]
    assert_array_equal(stream_positions(X, y[:, None]), places)


@pytest.mark.parametrize("seed", range(10))
def test_independent_events_share_no_stream_even_if_sorted_or_tied(seed):
    rng = np.random.default_rng(seed)
    y = rng.choice(rng.integers(2, 40), 1000) * 1.0
    X = np.c_[rng.normal(y), rng.poisson(0.1 + y / 9), y]
    for rows in (slice(None), np.argsort(X[:, 0]), np.argsort(X[:, 1])):
        assert stream_positions(X[rows], y[rows, None]) is None
