import pickle
import pickletools
import subprocess
import sys

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn import config_context
from sklearn.base import clone

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis, diagnostics, log_posterior_scorer
from alphapde_sklearn._shared.runtime.storage import FORMAT_VERSION, Record

from ...make_stored_kinds import answers, details, queries
from ...make_stored_models import FOLDER, answer, schema
from ...oracles import toy

VERSIONS = sorted(int(path.stem[6:]) for path in FOLDER.glob("format?.joblib"))

# Format 3 interpolated a source's two sides by a parabola, and tilted the prior of a yield.
# Among background, it also let the data constrain a source that only mimics the parameter.
CORRECTED = {
    "analysis of many observables",
    *("analysis with sources", "analysis with named backgrounds", "likelihood with sources"),
    *("combined likelihood", "search at one point", "analysis with a fixed strength"),
    *("likelihood with a yield that varies", "search with a control region"),
}
# How far their global and local significances may move, if by over 0.01. Format 3 scanned other
# points, and shrank the effect of a source that moves events by an overstated noise.
MOVED = {"likelihood with a yield that varies": [0.12, 0.01], "search with a control region": 0.05}


def migrates(version, thing):
    return version == 2 and isinstance(thing, EnsembleAnalysis) and thing.calibrate


def assert_measures_alike(thing, X, stored, errors, factor):
    """Check that estimates agree within some errors, and the errors within a factor."""
    result = thing.measure(X) if isinstance(thing, EnsembleAnalysis) else thing.measure()
    estimate, std = stored["answers"][: 2 * np.size(result.std)].reshape(2, -1)
    assert_allclose((result.estimate - estimate) / std, 0, atol=errors)
    assert_allclose(np.log(result.std / std), 0, atol=np.log(factor))
    found = details(thing, X, stored["points"])
    assert list(found) == list(stored["details"])
    return found


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_every_released_format_opens_whole(version, mmap_mode, loops):
    content = joblib.load(FOLDER / f"format{version}.joblib", mmap_mode=mmap_mode)
    for name, (model, expected) in content["models"].items():
        # These events are far narrower than any simulated, which a source of scale tries to fit.
        errors = 1.5 if name == "nuisances" else 0.75
        slack = errors * np.ptp(expected) / 2 if migrates(version, model) else 0
        if (version, name) == (3, "nuisances"):  # its source is no longer falsely constrained
            slack = 0.01 * np.ptp(expected) / 2
        assert_allclose(answer(model, content["X"]), expected, rtol=1e-5, atol=slack)
        assert type(clone(model)) is type(model)
    assert_allclose(content["measurement"].interval(0.68), content["models"]["cells"][1], rtol=1e-5)
    X, paper = content["X"], content["models"]["paper"][0]
    for scorer, expected in content["scorers"]:
        assert scorer(paper, X, X[:, 0]) == pytest.approx(expected, rel=1e-4)
    assert_allclose(content["posterior"].interval(0.68), content["models"]["local"][1], rtol=1e-5)
    assert "coverage" in repr(content["study"])
    if version > 1:
        for name in ("likelihood", "strata"):
            likelihood, expected = content[name]
            # That of "nuisances" holds the chi^2 of the constraint, which has been mended.
            slack = 0.15 if (version, name) == (3, "likelihood") else 1e-3
            assert likelihood(likelihood.start) == pytest.approx(expected, abs=slack)
        assert_allclose(content["variation"].X, X)


def named_globals(stored):
    return {name for opcode, name, _ in pickletools.genops(stored) if opcode.name == "GLOBAL"}


def private_names(stored):
    ours = {name for name in named_globals(stored) if name.startswith("alphapde_sklearn")}
    return {name for name in ours if "._" in name or " _" in name}


KINDS = {path.stem: joblib.load(path) for path in sorted(FOLDER.glob("format*_kinds.joblib"))}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file, kinds in KINDS.items() for name in kinds["objects"]]
)
@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.slow
def test_every_released_kind_of_object_answers_the_same(file, name, mapped, tmp_path):
    stored = KINDS[file]["objects"][name]
    if stored["as_frame"]:
        pytest.importorskip("pandas")
    try:
        pickle.loads(stored["supplied"])
    except Exception as error:
        pytest.skip(f"another library cannot load its own object: {error!r}")
    thing = pickle.loads(stored["pickle"])
    if mapped:  # this also stores it again, in today's format
        assert not private_names(pickle.dumps(thing, protocol=3))
        joblib.dump(thing, tmp_path / "again")
        thing = joblib.load(tmp_path / "again", mmap_mode="r")
    X = queries(stored.get("X", KINDS[file]["X"]), stored["as_frame"])
    if migrates(int(file[6]), thing):  # small simulations, of 150 to 800 events
        assert_measures_alike(thing, X, stored, errors=0.55, factor=1.6)
        return
    if file == "format3_kinds" and name in CORRECTED:
        found = assert_measures_alike(thing, X, stored, errors=0.05, factor=1.03)
        if "limit" in found:
            moves = np.subtract(found["significances"], stored["details"]["significances"])
            assert (np.abs(moves) <= MOVED.get(name, 0.01)).all()
            assert found["limit"][0] == pytest.approx(stored["details"]["limit"][0], rel=0.005)
            assert_allclose(found["limit"], stored["details"]["limit"], rtol=0.07)
        return
    # The manual promises quadrature to 1e-4, and to a few 1e-3 in more than one dimension.
    joint = any(word in name for word in ("two", "with priors"))
    tolerances = {"rtol": 1e-4, "atol": 1e-3 if joint else 1e-5}
    assert_allclose(answers(thing, X), stored["answers"], **tolerances)
    if "details" in stored:  # format 1 had none of them
        found = details(thing, X, stored["points"])
        assert list(found) == list(stored["details"])
        for label, expected in stored["details"].items():
            assert_allclose(found[label], expected, **tolerances, err_msg=label)


def test_records_change_only_with_the_format_version():
    today = dict(line.split(":") for line in schema().splitlines())
    for path in FOLDER.glob("format*.txt"):
        if path.stem == f"format{FORMAT_VERSION}":
            assert schema() == path.read_text()
        for name, fields in (line.split(":") for line in path.read_text().splitlines()):
            assert set(fields.split()) <= set(today[name].split())


def test_priors_survive_a_reload(tmp_path):
    X, y = toy()
    estimator = AlphaPDERegressor(prior=stats.norm(5, 1)).fit(X, y)
    analysis = EnsembleAnalysis(estimator, background_fraction=stats.beta(2, 9), random_state=0)
    for model in (estimator, analysis.fit(X, y, X_background=X[:50] + 1)):
        joblib.dump(model, tmp_path / type(model).__name__)
        loaded = joblib.load(tmp_path / type(model).__name__, mmap_mode="r")
        assert_array_equal(answer(loaded, X[:5]), answer(model, X[:5]))


def test_a_stored_model_names_only_its_public_class():
    model = AlphaPDERegressor(covariance="local", summary="mlp", scaling="rank").fit(*toy(100))
    model.predict([[5, 0]])
    named = named_globals(pickle.dumps(model, protocol=3))
    others = {name for name in named if not name.startswith(("numpy", "builtins"))}
    assert others == {"alphapde_sklearn AlphaPDERegressor"}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("alphapde_sklearn._shared.runtime.storage.FORMAT_VERSION", FORMAT_VERSION + 1)
        stored = pickle.dumps(AlphaPDERegressor().fit(*toy()))
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(stored)


@pytest.mark.parametrize("scorer", [log_posterior_scorer, diagnostics.crps_scorer])
def test_a_scorer_is_stored_by_its_public_name_and_keeps_its_request(scorer):
    (X, y), request = toy(50), "weight"
    with config_context(enable_metadata_routing=True):
        asking = scorer.set_score_request(sample_weight=request)
    stored = pickle.dumps([scorer, asking], protocol=3)
    assert not private_names(stored)
    same, loaded = pickle.loads(stored)
    assert same is scorer
    assert loaded.get_metadata_routing().score.requests == {"sample_weight": request}
    assert scorer.get_metadata_routing().score.requests == {"sample_weight": True}
    model = AlphaPDERegressor().fit(X, y)
    assert loaded(model, X, y) == scorer(model, X, y)


def test_an_old_path_is_found_before_the_package_is_imported():
    program = r"import pickle; print(pickle.loads(b'calphapde_sklearn._analysis.study\nStudy\n.'))"
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "alphapde_sklearn.Study" in output


def test_two_records_cannot_share_a_stored_name():
    with pytest.raises(TypeError, match="Impostor and Model are both stored as 'Model'"):

        class Impostor(Record, stored_as="Model"):
            pass
