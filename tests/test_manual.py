"""The public interface is what the manual shows, so every name that it shows must exist."""

import ast
import doctest
import inspect
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import alphapde_sklearn as ap

from .oracles import toy

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]
# These describe private code, and names that are gone.
PAGES = [page for page in PAGES if page.stem not in ("architecture", "changelog")]
MODULES = ap, ap.datasets, ap.diagnostics, ap.plotting

# Words in code font that are not ours to keep.
OF_OTHERS = """
    BallTree Client GridSearchCV NPE None OPENBLAS_CORETYPE Pipeline TNULL
    TransformedTargetRegressor append_simulations build_posterior calctype corner estimate_error
    histosys hypotest iminuit joblib layout log_prob mle mmap_mode normfactor normsys pd scipy
    scoring staterror stats to_pandas train tune uproot code4 code4p json lumi shapefactor shapesys
    max_categories set_xlabel theta warnings
"""
# Extras, settings, keys of results, what a display gains when drawn, and the prose's variables.
NO_NAMES = """
    ALPHAPDE_COMPILED alphapde_sklearn always beta dask fast jes jet lost m_top_reco mu never
    ax_ figure_ likelihood posterior progress result statistical study top_flat
"""


@cache
def instances():
    """Return an object of each public class whose docstring lists attributes, by the class."""
    (X, y), R = toy(200), ap.AlphaPDERegressor
    named = {"a": X[:, 0], "b": X[:, 1]}
    model, analysis = R().fit(named, y), ap.EnsembleAnalysis(random_state=0).fit(named, y)
    posterior, seen = model.predict_posterior(named), {"a": X[:40, 0], "b": X[:40, 1]}
    search = ap.EnsembleAnalysis(yields={"signal": 30, "b": 100}).fit(None)
    found = [
        *(model, analysis, posterior, model.leading_events(seen), analysis.measure(seen)),
        ap.AlphaPDERegressorCV(cv=2).fit({key: x[:40] for key, x in named.items()}, y[:40]),
        ap.ConfidenceBelt(R(), [3, 5], random_state=0).fit(named, y),
        ap.pseudo_experiments(
            analysis, seen, np.full(40, 5), n_events=3, n_experiments=2, random_state=0
        ),
        search.likelihood(100).upper_limit(),
        ap.diagnostics.coverage(posterior, y),
    ]
    return {type(each): each for each in found}


def public_objects():
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}


def documented_attributes(cls):
    """Return the names under "Attributes" in a docstring."""
    section = re.search(
        r"^Attributes\n-+\n(.*?)(\n\n[\w ]+\n--|\Z)", inspect.getdoc(cls), re.S | re.M
    )
    heads = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section[1], re.M) if section else []
    return [name for head in heads for name in head.split(", ")]


def vocabulary():
    """Return every public name, member, attribute and argument."""
    things = public_objects()
    words = set(things)
    for thing in things.values():
        members = dir(instances().get(thing, thing)) if inspect.isclass(thing) else []
        members = [name for name in members if not name.startswith("_")]
        words.update(members)
        for function in [thing, *(getattr(thing, name, None) for name in members)]:
            if inspect.isfunction(function) or inspect.ismethod(function):
                words.update(inspect.signature(function).parameters)
        if inspect.isclass(thing) and inspect.isfunction(thing.__init__):
            words.update(inspect.signature(thing).parameters)
    return words


def names_defined_by_examples(text):
    """Return the variables, functions, arguments and imports of a page's own examples."""
    examples = doctest.DocTestParser().get_examples(text)
    names = set()
    for node in ast.walk(ast.parse("".join(example.source for example in examples))):
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.FunctionDef | ast.alias):
            names.add(node.name)
    return names


def unknown_names(text):
    """Return the names in code font, such as ``a.b``, ``a=1`` or ``a(1)``, that do not exist."""
    ours = vocabulary() | set(NO_NAMES.split()) | names_defined_by_examples(text)
    text = re.sub(r":(doc|ref|math|term):`[^`]*`", "", text)
    in_code_font = r"(?<![\w`])`{1,2}[.~]?([A-Za-z_][\w.]*\w)(?:[=(][^`]*)?`{1,2}(?![\w`])"
    names = re.findall(in_code_font, text)
    others = OF_OTHERS.split()
    names = [name for name in names if name.split(".")[0] not in (*others, "jet")]
    return {name for name in names if not set(name.split(".")) <= ours}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_name_on_a_page_exists(page):
    assert not unknown_names(page.read_text(encoding="utf-8"))


def test_a_name_that_does_not_exist_is_found():
    text = "``best_params_``, ``best_parameters_``, `.Measurement.estimate`, ``width=3``"
    assert unknown_names(text) == {"best_parameters_", "width"}


def test_a_page_may_speak_of_what_its_examples_define():
    example = ">>> def grow(rate):\n...     return unheard_of\n\n"
    assert unknown_names(example + "``grow``, ``rate``, ``unheard_of``") == {"unheard_of"}


def figures_in(text):
    """Return the numbers of a text as they are written, such as 1.04 and 90,000."""
    return set(re.findall(r"(?<![\w.])\d+(?:[.,]\d+)*", text))


def test_every_headline_figure_of_the_readme_stands_in_the_benchmarks():
    readme = (ROOT / "README.rst").read_text(encoding="utf-8")
    headlines = figures_in(re.search(r"Headline figures\n(.*)\nMain limits", readme, re.S)[1])
    measured = figures_in((ROOT / "docs" / "benchmarks.rst").read_text(encoding="utf-8"))
    assert headlines
    assert not headlines - measured


def test_the_reference_lists_every_public_name_and_no_other():
    text = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8")
    entries = re.findall(r"^\.\. (?:auto\w+|data):: ([\w.]+).*\n(?: +:members: (.*))?", text, re.M)
    for name, members in entries:
        thing = getattr(ap, name.rpartition(".")[2])
        assert all(hasattr(thing, member) for member in members.split(", ") if member), name
    assert {name.rpartition(".")[2] for name, _ in entries} == set(ap.__all__)


def test_every_documented_attribute_exists():
    classes = [thing for thing in public_objects().values() if inspect.isclass(thing)]
    listed = {cls: documented_attributes(cls) for cls in classes if "Display" not in cls.__name__}
    assert "estimate" in listed[ap.Measurement]
    assert "best_params_" in listed[ap.AlphaPDERegressorCV]
    for cls, names in listed.items():
        assert not [name for name in names if not hasattr(instances().get(cls, cls), name)], cls
