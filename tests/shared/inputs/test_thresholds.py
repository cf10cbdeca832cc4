"""Thresholds follow the data's spread, dimension and order, and not its magnitude."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from alphapde_sklearn import (
    AlphaPDERegressor,
    ConfidenceBelt,
    EnsembleAnalysis,
    ExtrapolationWarning,
    diagnostics,
)

from ...oracles import toy

X, y = toy(2000)
x = X[:, :1]


@pytest.mark.parametrize("share", [0.001, 0.1, 0.2, 0.6])
@pytest.mark.parametrize("column", [x, x.round(), 1.0 * (x > 5)], ids=["real", "integer", "flag"])
def test_a_code_is_named_however_frequent(share, column):
    coded, count = column.copy(), int(share * len(x))
    coded[:count] = -9999
    with pytest.raises(ValueError, match=f"X has {count} extreme"):
        AlphaPDERegressor().fit(coded, y)
    coded[-count // 2 :] = 999
    with pytest.raises(ValueError, match=r"y has .* -9999 in row 0"):
        AlphaPDERegressor().fit(x, coded)


def test_periodic_codes_are_named_in_a_large_sample():
    X, y = toy(50_000)
    X[::3, 1] = -9999
    with pytest.raises(ValueError, match="16667 extreme"):
        AlphaPDERegressor().fit(X, y)


def test_skewed_and_discrete_columns_have_no_codes():
    rng = np.random.default_rng(0)
    columns = [rng.lognormal(0, 2, 2000), rng.poisson(0.05, 2000), rng.random(2000) < 0.03]
    columns += [10.0 ** rng.integers(0, 5, 2000), np.maximum(X[:, 1], 0)]
    AlphaPDERegressor().fit(np.transpose(columns), rng.geometric(0.3, 2000))


@pytest.mark.parametrize("options", [{"scaling": "rank"}, {"summary": "mlp", "random_state": 0}])
@pytest.mark.usefixtures("short_training")
def test_options_that_tame_a_code_tame_a_frequent_one(options):
    coded = np.where(np.arange(2000)[:, None] % 5, x, -9999)
    found = AlphaPDERegressor(estimate="mean", **options).fit(coded, y).predict([[2.0], [7.0]])
    assert_allclose(found, [2.05, 7], atol=0.4)


def test_a_shared_code_does_not_make_columns_dependent():
    rng = np.random.default_rng(0)
    table = 1e-4 * np.column_stack([rng.normal(size=2000), y + 0.3 * rng.normal(size=2000)])
    table[:20] = -9999
    model = AlphaPDERegressor(scaling="rank", estimate="mean").fit(table, y)
    assert np.std(model.predict(table[20:300]) - y[20:300]) < 0.45


def test_negative_weights_are_not_to_be_dropped():
    with pytest.raises(ValueError, match="negative") as error:
        AlphaPDERegressor().fit(x, y, X[:, 1])
    assert "drop" not in str(error.value)


def test_far_allows_for_the_number_of_observables():
    table = np.random.default_rng(0).normal(size=(800, 100))
    model = AlphaPDERegressor(estimate="mean").fit(table[:500], y[:500])
    model.predict(table[500:])
    table[-1, 7] = 30
    with pytest.warns(ExtrapolationWarning, match="1 row.* row 299"):
        model.predict(table[500:])


OFFSET, SCALE = 1e9, 0.01


def test_checks_ignore_an_offset():
    far = OFFSET + SCALE * y
    with pytest.raises(ValueError, match="outside bounds"):
        AlphaPDERegressor(bounds=(OFFSET + 0.02, OFFSET + 0.1)).fit(x, far)
    with pytest.raises(ValueError, match=r"does not overlap .* to 1000000000\.1"):
        AlphaPDERegressor(prior=stats.uniform(OFFSET + 1, 1)).fit(x, far)
    single = np.linspace(0.1, 0.7, 2000).astype(np.float32)
    AlphaPDERegressor(bounds=(0.1, 0.7)).fit(x, single)
    AlphaPDERegressor(bounds=single[[0, -1]]).fit(x, np.linspace(0.1, 0.7, 2000))


@pytest.mark.parametrize("kind", ["bounds", "prior", "local"])
@pytest.mark.filterwarnings("ignore:A belt's regions")
def test_answers_ignore_an_offset(kind):
    def answers(offset, scale):
        options = {
            "bounds": {"bounds": (offset, offset + 10 * scale)},
            "prior": {"prior": stats.uniform(offset, 10 * scale)},
            "local": {"covariance": "local"},
        }[kind]
        model, values = AlphaPDERegressor(**options), offset + scale * y[:300]
        posterior = model.fit(x[:300], values).predict_posterior(x[:4])
        measured = EnsembleAnalysis(model, calibrate=False).fit(x[:300], values).measure(x[:1])
        belt = ConfidenceBelt(model, offset + scale * np.arange(1, 10), random_state=0)
        places = [posterior.mean(), posterior.mode(), posterior.ppf(0.9), posterior.hpd(0.5)[0]]
        places += [measured.estimate, belt.fit(x[:300], values).intervals([[5.0]])[0]]
        widths = [posterior.std(), diagnostics.crps(posterior, values[:4]), measured.std]
        places = np.concatenate([np.ravel(place) - offset for place in places])
        return np.append(places, np.hstack(widths)) / scale

    assert_allclose(answers(OFFSET, SCALE), answers(0, 1), atol=2e-3)
