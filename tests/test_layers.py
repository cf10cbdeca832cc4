import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

import alphapde_sklearn

ROOT = Path(alphapde_sklearn.__file__).parent
# From the bottom up: each room, and the folders or modules in it. Belts are one layer.
ROOMS = {
    "_shared": ["typing", "warnings", "runtime", "statistics", "adam", "independence", "inputs"],
    "_densities": ["sums", "kernels", "posterior"],
    "_regressor": [
        *(
            "summaries",
            "options",
            "features",
            "fitting",
            "base",
            "estimator",
            "scoring",
            "search",
            "wrapped",
        )
    ],
    "_belts": [],
    "_ensembles": ["variations", "templates", "likelihood", "inference", "legacy", "analysis"],
}
PUBLIC = "_old_paths", "datasets", "diagnostics", "plotting", "__init__", "__main__"
LAYERS = [f"{room}.{name}".rstrip(".") for room, names in ROOMS.items() for name in names or [""]]
LAYERS += PUBLIC


def modules():
    for path in ROOT.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        yield path.relative_to(ROOT).with_suffix("").parts, nodes


def layer_of(parts):
    return LAYERS.index(".".join(parts[:2]) if ROOMS.get(parts[0]) else parts[0])


def imported_names(node):
    """Yield the dotted names that a statement or a call imports."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    if isinstance(node, ast.ImportFrom):
        module = "." * node.level + (f"{node.module}." if node.module else "")
        yield from (module + alias.name for alias in node.names)
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
    if called.endswith(("import_module", "__import__")):
        yield ast.literal_eval(node.args[0])  # a name that is computed could not be checked


def imports(parts, nodes):
    """Yield the package's modules that a module imports, as the parts of their paths."""
    package = ".".join([ROOT.name, *parts[:-1]])
    for name in (name for node in nodes for name in imported_names(node)):
        top, *path = resolve_name(name, package).split(".")
        if top != ROOT.name:
            assert not any(part.startswith("_") for part in (top, *path)), (parts, name)
            continue
        if path and not list(ROOT.glob("/".join(path) + ".py")) + list(ROOT.glob("/".join(path))):
            assert not path.pop().startswith("_"), (parts, name)  # a member of the module
        yield (*path, "__init__") if ROOT.joinpath(*path).is_dir() else tuple(path)


def test_imports_run_one_way_and_touch_nothing_private_elsewhere():
    for parts, nodes in modules():
        for imported in imports(parts, nodes):
            assert layer_of(imported) <= layer_of(parts), (parts, imported)


@pytest.mark.parametrize(
    "source",
    [
        "from ..._belts.belt import ConfidenceBelt",
        "import alphapde_sklearn._belts.belt",
        "importlib.import_module('..._belts.belt', __package__)",
    ],
)
def test_every_way_to_import_is_seen(source):
    nodes = list(ast.walk(ast.parse(source)))
    assert list(imports(("_shared", "runtime", "storage"), nodes)) == [("_belts", "belt")]


def test_private_members_are_used_only_in_the_layer_that_defines_them():
    defined, used = defaultdict(set), defaultdict(set)
    for parts, nodes in modules():
        for node in nodes:
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                used[node.attr].add(layer_of(parts))
            for field in ("name", "attr", "id"):
                if isinstance(node, ast.FunctionDef) or type(getattr(node, "ctx", 0)) is ast.Store:
                    defined[getattr(node, field, None)].add(layer_of(parts))
    of_named_tuples = {"_replace", "_asdict"}
    for name in used.keys() - of_named_tuples:
        if name.startswith("_") and not name.endswith("__"):
            assert used[name] <= defined[name], name


def test_folders_stay_small_enough_to_show_the_design():
    assert len(list(ROOT.glob("_[a-z]*"))) <= 6
    for folder in ROOT.rglob("*/"):
        assert len(list(folder.glob("[!_]*.py"))) <= 12, folder


def test_the_folders_of_the_tests_are_those_of_the_package():
    folders = {
        "/".join(path.parent.relative_to(ROOT).parts).lstrip("_") for path in ROOT.rglob("*.py")
    }
    tests = Path(__file__).parent
    for path in tests.rglob("test_*.py"):
        assert "/".join(path.parent.relative_to(tests).parts) in folders, path


def test_no_module_imports_itself_in_a_circle():
    graph = {parts: set(imports(parts, nodes)) for parts, nodes in modules()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
    assert order.index(("_densities", "sums", "brute")) < order.index(("_regressor", "estimator"))


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for parts, nodes in modules():
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append("/".join(parts))
    assert "Posterior" in homes
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
