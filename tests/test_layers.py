import ast
import graphlib
from pathlib import Path

import alphapde_sklearn

ROOT = Path(alphapde_sklearn.__file__).parent
LAYERS = {
    **dict.fromkeys(["_checks", "_parallel", "_progress", "_quoting", "_seeds"], 0),
    **dict.fromkeys(["_interrupts", "_storage", "_typing", "_warnings"], 0),
    "_sums": 1,
    "_kernels": 2,
    "_posterior": 3,
    "_analysis": 5,
    **dict.fromkeys(["", "__init__", "__main__", "datasets", "diagnostics", "plotting"], 6),
}
ESTIMATE = 4


def test_imports_run_one_way_and_touch_nothing_private_elsewhere():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom):
                continue
            target = (node.module or "").split(".")
            if node.level == len(parts):
                assert LAYERS.get(target[0], ESTIMATE) <= LAYERS.get(parts[0], ESTIMATE), path
            elif not node.level:
                names = target + [alias.name for alias in node.names]
                assert not any(name.startswith("_") for name in names), path


def test_no_module_imports_itself_in_a_circle():
    graph = {}
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        graph[parts] = {
            (*parts[: len(parts) - node.level], *name.split("."))
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level
            for name in ([node.module] if node.module else [alias.name for alias in node.names])
        }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises on a cycle
    assert order.index(("_sums", "brute")) < order.index(("_regressor",))
