"""Input that must be refused with its cause, leaving an earlier fit as it was."""

import subprocess
import sys
import warnings

import joblib
import numpy as np
import pytest
from scipy import sparse, stats
from sklearn.neighbors import KNeighborsRegressor

from alphapde_sklearn import (
    AlphaPDERegressor,
    AlphaPDERegressorCV,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
    pseudo_experiments,
)
from alphapde_sklearn._regressor.fitting.sample import TrainingSample

from ...oracles import direction, toy

X, y = toy(100)
REFUSED = (ValueError, TypeError)


def spoiled(array, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[3] = value
    return array


@pytest.fixture(scope="module", params=["regressor", "search", "belt", "ensemble"])
def fitted(request):
    return {
        "regressor": AlphaPDERegressor(),
        "search": AlphaPDERegressorCV(cv=2),
        "belt": ConfidenceBelt(AlphaPDERegressor(), [3, 5]),
        "ensemble": EnsembleAnalysis(random_state=0),
    }[request.param].fit(X, y)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((spoiled(X, np.inf), y), "infinity"),
        ((spoiled(X, 1e200), y), "Rescale"),
        ((spoiled(X, "a"), y), "string"),
        ((X, spoiled(y, np.nan)), "NaN"),
        ((X, spoiled(y, "a")), "string"),
        ((X, sparse.csr_matrix((10**7, 100))), "made dense, would hold"),
        ((X[:0], y[:0]), "0 sample"),
        ((X[:1, :1], y[:1]), "1 sample"),
        ((X[:, :1], y[1:]), "100 rows and y has 99"),
        ((X[:, :1], y, spoiled(y, -1)), "1 negative values .*row 3"),
        ((X, y, spoiled(y, np.nan)), "NaN"),
        ((X, y, 0 * y), "zero"),
        ((X, y, y[1:]), "one weight for each"),
        ((np.zeros((5, 2001)), y[:5]), "limit of 2,000"),
        ((X, np.zeros((100, 101))), "limit of 100"),
    ],
)
def test_bad_data(fitted, data, message):
    if "negative" in message and isinstance(fitted, EnsembleAnalysis):  # the default takes them
        fitted = EnsembleAnalysis(AlphaPDERegressor(), calibrate=False).fit(X, y)
    before = joblib.hash(fitted)
    with pytest.raises(REFUSED, match=message):
        fitted.fit(*data)
    assert joblib.hash(fitted) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": 0}, "bandwidth is 0"),
        ({"bandwidth": np.nan}, "bandwidth is nan"),
        ({"bandwidth": "wide"}, "'scott'"),
        ({"bandwidth": 1e3, "bounds": (0, 10)}, "Lower the bandwidth"),
        ({"covariance": "full"}, "'local'"),
        ({"n_neighbors": 2.5}, "integer"),
        ({"center_shift": 2}, "0 to 1"),
        ({"scaling": "log"}, "'rank'"),
        ({"summary": "tree"}, "'mlp'"),
        ({"summary": object()}, "regressor"),
        ({"summary": KNeighborsRegressor()}, "does not take sample_weight"),
        ({"estimate": "best"}, "'median'"),
        ({"algorithm": "kd_tree"}, "'ball_tree'"),
        ({"rtol": 0}, "rtol"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"bounds": (10, 0)}, "low < high"),
        ({"bounds": [(0, 10)] * 3}, "pair for each"),
        ({"bounds": (1, 10)}, "outside bounds"),
        ({"prior": stats.norm}, "Freeze"),
        ({"prior": stats.poisson(3)}, "continuous"),
        ({"prior": stats.norm(5, -1)}, "invalid"),
        ({"prior": [stats.norm()] * 2}, "one for each"),
        ({"prior": stats.norm(172, 5)}, "does not overlap"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(REFUSED, match=message):
        AlphaPDERegressor(**options).fit(X, y, 1 + y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.interval(68), "pass 0.68"),
        (lambda p: p.hpd(0), "level"),
        (lambda p: p.ppf([0.5, 2]), "0 to 1"),
        (lambda p: p.logpdf([1, 2]), "logpdf_grid"),
        (lambda p: p.cdf(np.nan), "NaN"),
        (lambda p: p.pdf_grid(np.ones((4, 2))), "one column for each"),
        (lambda p: p.marginal(1), "Pass 0 to 0"),
        (lambda p: p.sample(0), "at least 1"),
    ],
)
def test_bad_questions(call, message):
    with pytest.raises(REFUSED, match=message):
        call(AlphaPDERegressor().fit(X, y).predict_posterior(X[:3]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: EnsembleAnalysis(background_fraction=0.2, random_state=0).fit(X, y),
            "X_background",
        ),
        (lambda: EnsembleAnalysis(background_fraction=25).fit(X, y, X_background=X), "pass 0.25"),
        (
            lambda: EnsembleAnalysis(background_fraction=stats.norm(0.2, 0.1)).fit(
                X, y, X_background=X
            ),
            "outside 0 to 1",
        ),
        (
            lambda: EnsembleAnalysis(background_fraction=0.2, random_state=0).fit(
                X, y, X_background=X[:, :1]
            ),
            "like X",
        ),
        (lambda: EnsembleAnalysis(KNeighborsRegressor()).fit(X, y), "AlphaPDERegressor"),
        (lambda: EnsembleAnalysis(random_state=0).fit(*toy(k=11)), "up to 10"),
        (lambda: EnsembleAnalysis(random_state=0).fit(X, 0 * y), "one value"),
        (lambda: EnsembleAnalysis(random_state=0).fit(X, y).measure(X[:0]), "empty"),
        (lambda: EnsembleAnalysis(random_state=0).fit(X, y).measure(X + 1e3), "Every event"),
        (
            lambda: pseudo_experiments(
                EnsembleAnalysis(random_state=0).fit(X, y), X, y, n_events=5
            ),
            "fixed values",
        ),
        (lambda: ConfidenceBelt(AlphaPDERegressor(), [172.0]).fit(X, y), "does not overlap"),
        (lambda: ConfidenceBelt(AlphaPDERegressor(), [5], confidence_level=68).fit(X, y), "0.68"),
        (lambda: ConfidenceBelt(AlphaPDERegressor(), [5], ordering="area").fit(X, y), "'density'"),
        (lambda: AlphaPDERegressor().fit(X, y).log_likelihood(X, [172.0]), "does not overlap"),
        (lambda: AlphaPDERegressor().fit(X, y, alpha=y), "only one"),
        (lambda: AlphaPDERegressorCV(cv=1).fit(X, y), "at least 2"),
    ],
)
def test_bad_analyses(call, message):
    with pytest.raises(REFUSED, match=message):
        call()


def test_partial_overlap_is_a_warning():
    with pytest.warns(ExtrapolationWarning, match="50% of its mass"):
        AlphaPDERegressor(prior=stats.uniform(5, 10)).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="1 grid point"):
        ConfidenceBelt(AlphaPDERegressor(), [5, 12]).fit(X, y)


def test_an_interrupted_fit_leaves_the_earlier_one(fitted, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = joblib.hash(fitted)
    monkeypatch.setattr(TrainingSample, "of", interrupt)
    monkeypatch.setattr(
        "alphapde_sklearn._ensembles.templates.density.template.cross_fit_densities", interrupt
    )
    with pytest.raises(KeyboardInterrupt):
        fitted.fit(X[:, :1], y)
    assert joblib.hash(fitted) == before


UNDER_A_CAP = """
import resource
import numpy as np
from alphapde_sklearn import AlphaPDERegressor, ConfidenceBelt

X = np.random.default_rng(0).normal(size=(5000, 300))
model = AlphaPDERegressor().fit(X[:, :2], X[:, 2])
posterior = model.predict_posterior(X[:, :2])
with open("/proc/self/statm") as file:
    used = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
grid = np.linspace(-1, 1, 10**6)
for call in (
    lambda: posterior.pdf_grid(grid),
    lambda: posterior[0].pdf_grid(np.broadcast_to(0.0, 10**9)),
    lambda: posterior.sample(10**7),
    lambda: posterior.ppf((grid + 1) / 2),
    lambda: model.log_likelihood(X[:, :2], grid),
    lambda: ConfidenceBelt(model, grid).fit(X[:, :2], X[:, 2]),
    lambda: AlphaPDERegressor().fit(np.broadcast_to(0.0, (5000, 10**6)), X[:, 0]),
    lambda: AlphaPDERegressor(covariance="local").fit(X[:, 1:], X[:, 0]),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_oversized_work_is_refused_under_a_cap_on_memory():
    result = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert result.stdout.count("above the limit") == 8, result.stderr


def test_only_an_arc_leaves_part_of_a_circular_prior_outside():
    model = AlphaPDERegressor(
        parameter_scale="periodic", bounds=(0, 360), prior=stats.uniform(0, 360)
    )
    grid = np.repeat(np.arange(0.0, 360, 30), 30)
    seen = direction(grid, np.random.default_rng(0))
    with warnings.catch_warnings():
        warnings.simplefilter("error", ExtrapolationWarning)
        model.fit(seen, grid)
        model.fit(seen, grid - 720)
    with pytest.warns(ExtrapolationWarning, match="50% of its mass"):
        model.fit(seen[grid <= 180], grid[grid <= 180])
    coarse = (grid <= 180) & (grid % 60 == 0)
    with pytest.warns(ExtrapolationWarning, match="50% of its mass"):
        model.fit(seen[coarse], grid[coarse])


def test_an_observable_whose_variance_underflows_is_refused():
    AlphaPDERegressor().fit(1e-150 * X, y)  # a warning would raise
    with pytest.raises(ValueError, match="Column 0 of X spans only"):
        AlphaPDERegressor().fit(np.c_[1e-170 * X[:, 0], X[:, 1]], y)
