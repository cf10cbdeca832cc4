"""The search for modes, and the derivatives that it climbs by, against scipy."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._densities.kernels.mixtures import Mixtures
from alphapde_sklearn._densities.posterior.bounds.boundary import Tilt
from alphapde_sklearn._densities.posterior.bounds.folding import Folding
from alphapde_sklearn._densities.posterior.mixtures.climbing import climb
from alphapde_sklearn._densities.posterior.mixtures.modes import find_modes
from alphapde_sklearn._densities.posterior.mixtures.plane import NodeSurface
from alphapde_sklearn._densities.posterior.mixtures.surfaces import ComponentSurface, FoldedSurface

SQUARE = Folding(np.zeros(2), np.ones(2))
CYLINDER = Folding(np.zeros(2), np.ones(2), {0: 0.5})
ROOT = np.array([[0.1, 0.0], [0.06, 0.08]])


def mixtures_of(m, one_shape, q=2):
    rng = np.random.default_rng(m)
    factors = ROOT * (np.ones((1, 1, 1, 1)) if one_shape else rng.uniform(0.6, 1.4, (q, m, 2, 2)))
    weights, offsets = rng.dirichlet(np.full(m, 0.3), q), rng.uniform(0, 1, (q, 2))
    return Mixtures(weights, offsets, rng.normal(0, 0.2, (1, m, 2)), factors)


def log_density(mixtures, row, points, folding=None):
    """Add up every component at every image within one cell of the unit square."""
    points = np.atleast_2d(points)
    axes = [[y] if folding is None else [y, -y, 2 - y] for y in points.T]
    if folding is CYLINDER:
        axes[0] = [points[:, 0] + turn for turn in (-1, 0, 1)]
    factors = np.broadcast_to(mixtures.factors, (*mixtures.weights.shape, 2, 2))[row]
    inverses, total = np.linalg.inv(factors), 0.0
    for image in itertools.product(*axes):
        z = np.einsum(
            "mij,nmj->nmi", inverses, np.transpose(image)[:, None] - mixtures.centres[row]
        )
        total += np.exp(-(z**2).sum(2) / 2) @ (mixtures.weights[row] * np.linalg.det(inverses))
    return np.log(total)


@pytest.mark.parametrize("folding", [None, SQUARE, CYLINDER], ids=["open", "square", "cylinder"])
@pytest.mark.parametrize("kind", ["own shapes", "one shape", "nodes"])
def test_derivatives_are_the_differences_of_the_density(kind, folding):
    mixtures = mixtures_of(1000, kind != "own shapes")
    surface = ComponentSurface(mixtures, rough=False)
    if kind == "nodes":
        surface = NodeSurface.of(mixtures, 1e-10)
    if folding:
        surface = FoldedSurface(surface, folding, np.tile([[-1.0], [2.0]], (2, 1, 2)))
    points = (mixtures.offsets[1] + [[0, 0], [0.1, -0.2], [-0.15, 0.05]]).clip(0.01, 0.99)
    rows, steps = np.ones(3, int), 1e-4 * np.eye(2)
    found = surface.derivatives(rows, points)

    def f(shift):
        return log_density(mixtures, 1, points + shift, folding)

    gradient = [(f(a) - f(-a)) / 2e-4 for a in steps]
    hessian = [[(f(a + b) - f(a - b) - f(b - a) + f(-a - b)) / 4e-8 for a in steps] for b in steps]
    assert_allclose(np.diff(found.value), np.diff(f(0)), atol=1e-8)
    assert_allclose(np.diff(surface.values(rows, points)), np.diff(f(0)), atol=1e-4)
    assert_allclose(found.gradient, np.transpose(gradient), atol=1e-4)
    assert_allclose(found.curvature, -np.transpose(hessian), atol=1e-2)


@pytest.mark.parametrize("folding", [SQUARE, CYLINDER], ids=["square", "cylinder"])
@pytest.mark.parametrize(("m", "one_shape"), [(12, False), (60, True), (300, True)])
def test_no_point_of_a_grid_is_higher_than_the_mode(m, one_shape, folding):
    mixtures = mixtures_of(m, one_shape, q=3)
    modes = folding.outer(find_modes(mixtures, folding, 1e-6))
    grid = np.array(list(itertools.product(np.linspace(0, 1, 21), repeat=2)))
    for row, mode in enumerate(modes):
        start = grid[log_density(mixtures, row, grid, folding).argmax()]
        best = optimize.minimize(
            lambda y, row=row: -log_density(mixtures, row, y, folding)[0],
            start,
            bounds=[(0, 1)] * 2,
        )
        assert log_density(mixtures, row, mode, folding)[0] > -best.fun - 1e-7


@pytest.mark.parametrize("shape", ["four peaks", "ring"])
def test_no_event_starts_a_climb_that_beats_the_mode_in_an_open_plane(shape):
    rng = np.random.default_rng(0)
    y, weights = rng.uniform(-1, 1, (1500, 2)), rng.exponential(size=1500)
    X = y**2 if shape == "four peaks" else np.hypot(*y.T)[:, None]
    X = X + 0.05 * rng.standard_t(3, X.shape)
    model = AlphaPDERegressor(0.2).fit(X, y, weights)
    queries = X[:100] * np.linspace(0.5, 1.5, 100)[:, None]
    modes = model.predict(queries)

    events = np.c_[X, y]
    whitener = np.linalg.cholesky(np.linalg.inv(np.cov(events.T, aweights=weights, ddof=0))) / 0.2
    for x, mode in zip(queries[::25], modes[::25], strict=True):

        def depth(alpha, x=x):
            squares = (((np.r_[x, alpha] - events) @ whitener) ** 2).sum(1)
            return -special.logsumexp(-squares / 2, b=weights)

        starts = sorted(y[:400], key=depth)[:8]
        assert depth(mode) < min(optimize.minimize(depth, start).fun for start in starts) + 1e-6


def test_four_images_in_a_corner_beat_a_taller_kernel_inside():
    means = np.array([[[0.02, 0.03], [0.5, 0.5]]])
    mixtures = Mixtures(
        np.array([[0.25, 0.75]]), np.zeros((1, 2)), means, 0.08 * np.eye(2)[None, None]
    )
    assert_allclose(SQUARE.outer(find_modes(mixtures, SQUARE, 1e-6)), 0, atol=1e-6)


def test_peaks_a_billion_widths_apart_are_told_apart():
    means = np.array([[[0.0, 0.0], [1.0, 1.0], [1.0, 1.0 + 1e-9]]])
    weights, factors = np.array([[0.4, 0.3, 0.3]]), 1e-9 * np.eye(2)[None, None]
    mode = find_modes(Mixtures(weights, np.zeros((1, 2)), means, factors), Folding.nowhere(2), 1e-6)
    assert_allclose(mode - 1, [[0, 0.5e-9]], atol=1e-13)


def test_a_climb_along_the_edge_of_its_box_ends_at_the_conditional_mean():
    normal = Mixtures(np.ones((1, 1)), np.zeros((1, 2)), np.zeros((1, 1, 2)), ROOT[None, None])
    box = Tilt(np.zeros(2), np.zeros(2), np.array([0.2, -9]), np.array([9, 9]))
    derivatives = ComponentSurface(normal, rough=False).derivatives
    peak, _ = climb(derivatives, np.zeros(1, int), np.array([[0.5, -0.3]]), box, 1e-6)
    assert_allclose(peak, [[0.2, 0.2 * 0.6]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, 3])
def test_bounds_at_most_double_the_memory_of_modes(k):
    y = stats.uniform.rvs(size=(3000, k), random_state=0)
    X, peaks = y + stats.norm(0, 0.15).rvs(y.shape, random_state=1), []
    for bounds in (None, [(0, 1)] * k):
        model = AlphaPDERegressor(bounds=bounds).fit(X, y)
        tracemalloc.start()
        model.predict(X[:100])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
