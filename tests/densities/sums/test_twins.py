"""Both versions of each inner loop against its formula, and the choice between them."""

import os
import subprocess
import sys
import tracemalloc
from importlib.util import find_spec

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp, softmax

from alphapde_sklearn import AlphaPDERegressor, compiled_loops
from alphapde_sklearn._densities.posterior.curves import level_heights
from alphapde_sklearn._densities.posterior.mixtures.modes import score_sums
from alphapde_sklearn._densities.posterior.mixtures.outline import parabola_sums
from alphapde_sklearn._densities.posterior.mixtures.quantiles import normal_sums
from alphapde_sklearn._densities.sums import twins
from alphapde_sklearn._densities.sums.products import leaf_sums
from alphapde_sklearn._densities.sums.windows import log_sums, notable_terms, window_sums

from ...oracles import toy

needs_numba = pytest.mark.skipif(not find_spec("numba"), reason="needs the fast extra")
# Fewer terms than a vector has lanes, exactly as many, and some left over.
sizes = pytest.mark.parametrize("m", [1, 16, 77])
ROWS = np.repeat([0, 2, 3], [1, 40, 5])


@pytest.fixture
def rng(loops):
    with twins.job(0.0):
        assert bool(leaf_sums.compiled) == (loops == "always")
        yield np.random.default_rng(0)


@sizes
def test_leaf_sums(rng, m):
    features, coefficients = rng.normal(size=(m, 5)), rng.normal(size=(6, 12, 5))
    features[:, -2] = coefficients[..., -1] = 1.0
    coefficients[0, 3:, -2] = -1e30
    chosen = np.array([0, 1, 4])
    expected = np.exp(coefficients[chosen] @ features.T).sum((0, 1))
    assert_allclose(leaf_sums(features, coefficients, chosen), expected, rtol=1e-6)


@sizes
@pytest.mark.parametrize(("single", "floor", "rtol"), [(True, -20, 2e-6), (False, -200, 1e-11)])
def test_window_sums(rng, m, single, floor, rtol):
    heights, means, sharpness = -rng.exponential(3, 46), rng.normal(size=46), rng.uniform(1, 9, 46)
    grid = np.sort(rng.normal(0, 3, m))
    terms = np.exp(heights - ((grid[:, None] - means) * sharpness) ** 2)
    found = window_sums(ROWS, heights, means, sharpness, floor, grid, 5, single)
    assert_allclose(found, (np.c_[:5] == ROWS) @ terms.T, rtol, 46 * np.exp(floor))


@sizes
@pytest.mark.parametrize("n_points", [15, 50])
def test_log_sums_hold_in_the_tails_or_say_that_they_do_not(rng, m, n_points):
    heights, means, sharpness = (
        rng.normal(50, 9, (3, m)),
        rng.normal(size=(3, m)),
        rng.random(m) + 1,
    )
    grid = np.append(np.linspace(-25, 25, n_points - 1), 1e3)
    expected = logsumexp(heights - ((grid[:, None, None] - means) * sharpness) ** 2, axis=2).T
    found = log_sums(heights, means, sharpness, grid, 1e-9)
    known = ~np.isnan(found)
    assert known[expected > -450].all()
    assert_allclose(found[known], expected[known], rtol=1e-12, atol=1e-9)


@sizes
@pytest.mark.parametrize("by_height", [False, True])
def test_notable_terms_leave_out_no_more_than_they_may(rng, m, by_height):
    log_weights, peaks = rng.normal(-1e4, 6, (9, m)), rng.lognormal(0, 2 * by_height, m)
    shares = softmax(log_weights, axis=1)
    rows, columns, weights, units = notable_terms(log_weights, peaks, 1e-4, by_height)
    assert_allclose(weights, shares[rows, columns], rtol=1e-4)
    assert_allclose(units, (shares * peaks).max(1) if by_height else 1, rtol=1e-4)
    shares[rows, columns] = 0
    assert (shares @ peaks <= 1e-4 * units).all()
    assert m == 1 or len(rows) < 0.8 * shares.size


def test_notable_terms_hold_no_memory_for_those_left_out(rng):
    log_weights, peaks = rng.normal(0, 100, (20, 10_000)), np.ones(10_000)
    notable_terms(log_weights.copy(), peaks, 1e-4, False)  # loads the loop
    tracemalloc.start()
    found = notable_terms(log_weights, peaks, 1e-4, False)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found[0]) < 100
    assert held < log_weights.nbytes / 2


@sizes
def test_parabola_sums(rng, m):
    coefficients, t = rng.normal(size=(4, 3, m)) - [[0], [0], [3]], rng.normal(size=46)
    exponents = np.einsum("np,npm->nm", np.vander(t, 3, increasing=True), coefficients[ROWS])
    assert_allclose(parabola_sums(coefficients, ROWS, t), np.exp(exponents).sum(1), rtol=3e-6)


@sizes
@pytest.mark.parametrize("n_shapes", [1, 4])
def test_score_sums(rng, m, n_shapes):
    heights, means = rng.normal(size=(4, m)), rng.normal(size=(n_shapes, m))
    scales, t = rng.uniform(1, 9, (n_shapes, m)), rng.normal(0, 30, 46)
    gaps, precisions = means[ROWS % n_shapes] - t[:, None], scales[ROWS % n_shapes] ** 2
    exponents, slopes = heights[ROWS] - precisions * gaps**2 / 2, precisions * gaps
    averages = [(softmax(exponents, axis=1) * a).sum(1) for a in (slopes, slopes**2, precisions)]
    found = score_sums(heights, means, scales, ROWS, t)
    assert_allclose(found, [logsumexp(exponents, axis=1), *averages], rtol=1e-9)


@sizes
@pytest.mark.parametrize("n_shapes", [1, 4])
def test_normal_sums_keep_their_digits_far_in_the_lower_tail(rng, m, n_shapes):
    weights, means = rng.random((4, m)), rng.normal(size=(4, m))
    scales, t = rng.uniform(0.9, 1, (n_shapes, m)), np.r_[-np.inf, np.linspace(-34, 9, 44), np.inf]
    normal = stats.norm(means[ROWS], 1 / scales[ROWS % n_shapes])
    terms = normal.cdf(t[:, None]), normal.pdf(t[:, None]) * np.sqrt(2 * np.pi)
    found = normal_sums(weights, means, scales, ROWS, t)
    assert_allclose(found, (weights[ROWS] * terms).sum(2), rtol=1e-12, atol=1e-300)


@pytest.mark.usefixtures("rng")
def test_level_heights_of_a_triangle():
    # Above a height h, a triangle of height and area 1 holds 1 - h^2.
    knots, masses = np.r_[np.linspace(-1, 1, 41), 1.0], np.array([1e-3, 0.68, 1 - 1e-4])
    ends = np.sort([1 - np.abs(knots[:-1]), 1 - np.abs(knots[1:])], axis=0)
    segments = (np.tile(a, (3, 1)) for a in (*ends, np.diff(knots)))
    found = level_heights(*segments, masses, np.full(3, 1e-120), np.ones(3), 1e-10)
    assert_allclose(found, np.sqrt(1 - masses), rtol=1e-9)


@needs_numba
@pytest.mark.parametrize("bounds", [None, (0, 10)], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"covariance": "local"}, {"covariance": "fitted", "n_kernels": 8}], ids=str
)
def test_posteriors_are_the_same_with_and_without_compiled_loops(monkeypatch, options, bounds):
    X, y = toy(3000)
    model = AlphaPDERegressor(**options, bounds=bounds, random_state=0)
    posterior, grid = model.fit(X, y).predict_posterior(X[:200]), np.linspace(-3, 13, 70)

    def answers(setting):
        monkeypatch.setenv("ALPHAPDE_COMPILED", setting)
        densities = (
            posterior.logpdf(y[:200]),
            posterior.logpdf_grid(grid),
            posterior.pdf_grid(grid, 1e-5),
        )
        return *densities, posterior.mode(), posterior.interval(0.9), np.vstack(posterior.hpd(0.68))

    for compiled, plain in zip(answers("always"), answers("never"), strict=True):
        assert_allclose(compiled, plain, rtol=0, atol=2e-5)


@needs_numba
def test_users_can_list_the_loops_and_turn_them_off(monkeypatch):
    monkeypatch.setenv("ALPHAPDE_COMPILED", "")
    assert len(compiled_loops()) == len(twins._names)
    monkeypatch.setenv("ALPHAPDE_COMPILED", "never")
    assert compiled_loops() == []
    monkeypatch.setenv("ALPHAPDE_COMPILED", "off")
    with pytest.raises(ValueError, match="'always' or 'never'"):
        compiled_loops()


@needs_numba
def test_a_job_is_compiled_by_its_own_size_alone(monkeypatch):
    monkeypatch.setenv("ALPHAPDE_COMPILED", "")
    with twins.job(1e10):
        assert leaf_sums.compiled
    with twins.job(1e7):
        assert not leaf_sums.compiled


@needs_numba
@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.slow
def test_workers_give_the_same_digits_on_compiled_loops(monkeypatch, backend):
    monkeypatch.setenv("ALPHAPDE_COMPILED", "")
    points = np.random.default_rng(0).normal(size=(30_000, 6))
    model = AlphaPDERegressor().fit(points[:, 1:], points[:, 0])
    alone = model.score_samples(points[:15_000, 1:])
    with parallel_config(backend):
        assert_array_equal(model.set_params(n_jobs=2).score_samples(points[:15_000, 1:]), alone)


SCRIPT = """
import os, pickle, sys
import numpy as np
from alphapde_sklearn import AlphaPDERegressor
from alphapde_sklearn._densities.sums import twins

points = np.random.default_rng(0).normal(size=(500, 2))
model = AlphaPDERegressor(algorithm="ball_tree").fit(points[:, :1], points[:, 1])
plain = model.score_samples(points[:, :1])
assert "numba" not in sys.modules
os.environ["ALPHAPDE_COMPILED"] = "always"
assert np.abs(model.score_samples(points[:, :1]) - plain).max() < 1e-5
assert b"numba" not in pickle.dumps(model)
print(twins._load("leaf_sums") is not None)
"""


def run_script(**variables):
    environment = {**os.environ, "ALPHAPDE_COMPILED": "auto", **variables}
    command = [sys.executable, "-c", SCRIPT]
    run = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip(), run.stderr


@pytest.mark.slow
def test_a_broken_numba_warns_once_and_numpy_answers(tmp_path):
    (tmp_path / "numba.py").write_text("raise SystemError('built for another numpy')")
    compiled, errors = run_script(PYTHONPATH=os.pathsep.join([str(tmp_path), *sys.path]))
    assert compiled == "False"
    assert errors.count("built for another numpy") == 1


@needs_numba
@pytest.mark.slow
def test_loops_compile_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    only = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    assert run_script(NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"), **only) == ("True", "")


@needs_numba
@pytest.mark.slow
@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_is_mended_once(tmp_path, damaged):
    assert run_script(NUMBA_CACHE_DIR=str(tmp_path)) == ("True", "")
    (file,) = tmp_path.rglob(damaged)
    file.write_bytes(file.read_bytes()[:20])
    assert run_script(NUMBA_CACHE_DIR=str(tmp_path)) == ("True", "")
    log, _ = run_script(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log


@needs_numba
@pytest.mark.slow
def test_numpy_answers_under_numbas_own_switch():
    assert run_script(NUMBA_DISABLE_JIT="1") == ("False", "")


INTERRUPTED = """
import signal, sys
from alphapde_sklearn._densities.sums import twins

class CtrlC:
    def find_spec(self, name, *_):
        if name == "numba.core.decorators":
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, CtrlC())
try:
    twins._load("leaf_sums")
except KeyboardInterrupt:
    print(twins._load("leaf_sums") is not None)
"""


@needs_numba
@pytest.mark.slow
def test_loops_load_after_ctrl_c_during_the_import_of_numba():
    run = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    assert (run.stdout.strip(), run.stderr) == ("True", "")


@needs_numba
def test_the_compiled_loop_ends_on_a_row_that_overflowed():
    log_weights = np.array([[-np.inf] * 3, [0] * 3])
    rows, *_ = twins._load("notable_terms")(log_weights, np.ones(3), 1e-5, True)
    assert_array_equal(rows, [1, 1, 1])
