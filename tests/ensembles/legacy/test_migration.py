"""Calibrated analyses of format 2 answer by today's engine, from the simulation that they hold."""

import pickle

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from alphapde_sklearn import EnsembleAnalysis
from alphapde_sklearn._ensembles.analysis import ensemble
from alphapde_sklearn._ensembles.templates.method import Method

from ...make_stored_models import FOLDER
from ...make_stored_peak import PATH, background

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


@pytest.fixture(scope="module")
def peak():
    return joblib.load(PATH)


@pytest.fixture(scope="module")
def stored():
    return joblib.load(FOLDER / "format2.joblib")


def test_pure_background_gives_no_mass(peak):
    errors = [peak.measure(background(2000, seed)).std for seed in (2, 3, 7)]
    assert np.median(errors) == pytest.approx(20 / 12**0.5, rel=0.15)  # the width of the prior


def test_a_migrated_analysis_answers_as_one_that_was_fitted_in_format_3(peak, monkeypatch):
    monkeypatch.setattr(ensemble, "Method", lambda *options, keeps_format_3: Method(*options))
    rng = np.random.default_rng(0)
    mass = rng.uniform(115, 135, 3000)
    new = EnsembleAnalysis(background_fraction=stats.uniform(0, 1), random_state=0)
    new.fit(rng.normal(mass, 2)[:, None], mass, X_background=background(6000, 1))
    events = np.vstack([background(500, 2), rng.normal(125, 2, (100, 1))])
    found, wanted = peak.measure(events), new.measure(events)
    assert found.estimate == pytest.approx(wanted.estimate, abs=0.1 * wanted.std)
    assert found.std == pytest.approx(wanted.std, rel=0.05)
    again = pickle.loads(pickle.dumps(peak))
    assert again.measure(events).estimate == found.estimate
    assert again.get_params().keys() == new.get_params().keys()


@pytest.mark.parametrize("name", ["nuisances", "literal"])
def test_unit_weights_change_nothing(stored, name):
    (analysis, _), X = stored["models"][name], stored["X"]
    assert_array_equal(
        analysis.measure(X, np.ones(len(X))).interval(), analysis.measure(X).interval()
    )


def test_a_stored_likelihood_can_have_a_parameter_fixed(stored):
    likelihood, _ = stored["likelihood"]
    alpha, scale, b = likelihood.start
    held = likelihood.fix({"scale": scale + 0.3})
    assert held.parameter_names == ("alpha", "b")
    rise = likelihood(alpha + 0.2, scale + 0.3, b) - likelihood(alpha, scale + 0.3, b)
    assert held(alpha + 0.2, b) - held(alpha, b) == pytest.approx(rise, abs=0.01)
