import pickle
import pickletools

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from alphapde_sklearn import AlphaPDERegressor, EnsembleAnalysis
from alphapde_sklearn._shared.runtime.storage import FORMAT_VERSION

from ...make_stored_kinds import answers, details, queries
from ...make_stored_models import FOLDER, answer, schema
from ...oracles import toy


@pytest.mark.parametrize("version", [int(path.stem[6:]) for path in FOLDER.glob("format*.txt")])
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_every_released_format_opens_whole(version, mmap_mode):
    content = joblib.load(FOLDER / f"format{version}.joblib", mmap_mode=mmap_mode)
    for name, (model, expected) in content["models"].items():
        # Gaps that a model was not stored for are calibrated anew, by the installed release.
        anew = name == "ensemble with gaps"
        slack = np.ptp(expected) / 4 if anew else 0
        assert_allclose(answer(model, content["X"]), expected, rtol=1e-5, atol=slack)
        assert type(clone(model)) is type(model)
    assert_allclose(content["measurement"].interval(0.68), content["models"]["cells"][1], rtol=1e-5)
    X, paper = content["X"], content["models"]["paper"][0]
    for scorer, expected in content["scorers"]:
        assert scorer(paper, X, X[:, 0]) == pytest.approx(expected, rel=1e-4)
    assert_allclose(content["posterior"].interval(0.68), content["models"]["local"][1], rtol=1e-5)
    assert "coverage" in repr(content["study"])
    if version > 1:
        for likelihood, expected in (content["likelihood"], content["strata"]):
            assert likelihood(likelihood.start) == pytest.approx(expected, abs=1e-3)
        assert_allclose(content["variation"].X, X)


KINDS = {path.stem: joblib.load(path) for path in sorted(FOLDER.glob("format*_kinds.joblib"))}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize(
    ("file", "name"), [(file, name) for file, kinds in KINDS.items() for name in kinds["objects"]]
)
def test_every_released_kind_of_object_answers_the_same(file, name):
    stored = KINDS[file]["objects"][name]
    if stored["as_frame"]:
        pytest.importorskip("pandas")
    try:
        pickle.loads(stored["supplied"])
    except Exception as error:
        pytest.skip(f"another library cannot load its own object: {error!r}")
    thing = pickle.loads(stored["pickle"])
    X = queries(stored.get("X", KINDS[file]["X"]), stored["as_frame"])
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
    opcodes = pickletools.genops(pickle.dumps(model, protocol=3))
    named = {argument for opcode, argument, _ in opcodes if opcode.name == "GLOBAL"}
    others = {name for name in named if not name.startswith(("numpy", "builtins"))}
    assert others == {"alphapde_sklearn._regressor.estimator AlphaPDERegressor"}


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("alphapde_sklearn._shared.runtime.storage.FORMAT_VERSION", FORMAT_VERSION + 1)
        stored = pickle.dumps(AlphaPDERegressor().fit(*toy()))
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(stored)
