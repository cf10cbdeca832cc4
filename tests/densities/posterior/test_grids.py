"""Grids that evaluate each kernel only where it reaches, against every kernel at every point."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from alphapde_sklearn import AlphaPDERegressor

RNG = np.random.default_rng(0)
Y = RNG.uniform(0, 3, 500)
X = np.c_[np.sin(4 * Y), Y > 1] + [0.02, 0.5] * RNG.normal(size=(500, 2))
QUERIES = np.vstack([X[:12], [[1.6, -2.0], [np.nan, 1.0], [-1.5, 3.0]]])
GRIDS = [
    np.linspace(-1, 4, 401),
    RNG.permutation(np.geomspace(1e-3, 300, 90)),  # uneven, unsorted, and far into the tails
    np.linspace(3.4, 3.5, 9),  # in the tails alone
]


@pytest.mark.parametrize("bounds", [None, (0, 3), (0, np.inf)], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"covariance": "fitted", "n_kernels": 12}, {"covariance": "local", "n_neighbors": 15}],
)
@pytest.mark.usefixtures("loops")
@pytest.mark.slow
def test_grids_keep_to_rtol_in_the_tails_or_to_atol_of_the_peak(options, bounds):
    fast, brute = (
        AlphaPDERegressor(**options, bounds=bounds, algorithm=name)
        .fit(X, Y)
        .predict_posterior(QUERIES)
        for name in ("auto", "brute")
    )
    for grid in GRIDS:
        expected = brute.logpdf_grid(grid)
        assert_allclose(fast.logpdf_grid(grid), expected, atol=2e-5, rtol=1e-9)
        density = np.exp(expected)
        for atol in (1e-2, 1e-5, 1e-12):
            allowed = 2e-5 * density + atol * density.max(1, keepdims=True) + 1e-300
            assert (np.abs(fast.pdf_grid(grid, atol=atol) - density) <= allowed).all()


@pytest.mark.usefixtures("loops")
def test_a_grid_a_billion_kernel_widths_away_has_no_density():
    y = np.random.default_rng(0).uniform(0, 1, 500)
    model = AlphaPDERegressor(covariance="local", n_neighbors=20).fit(y[:, None], y)
    x, grid = np.linspace(0.05, 0.95, 1000)[:, None], np.linspace(0, 1, 100)
    density = model.predict_posterior(x).pdf_grid(grid)
    assert (density[np.abs(x - grid) > 1e-3] == 0).all()


@pytest.mark.parametrize("atol", [-1e-5, 2, np.nan, "small"])
def test_a_wrong_atol_is_refused(atol):
    with pytest.raises((TypeError, ValueError), match="atol"):
        AlphaPDERegressor().fit(X, Y).predict_posterior(X[:1]).pdf_grid([1.0], atol=atol)


@pytest.mark.parametrize("covariance", ["global", "fitted"])
@pytest.mark.slow
def test_a_grid_needs_little_more_memory_than_its_table(covariance):
    model = AlphaPDERegressor(covariance=covariance, bounds=(0, np.inf), random_state=0)
    posterior = model.fit(X[:20], Y[:20]).predict_posterior(np.tile(X[:20], (300, 1)))
    posterior[:1].pdf_grid(GRIDS[0])
    tracemalloc.start()
    table = posterior.pdf_grid(np.linspace(0, 3, 500))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * table.nbytes
