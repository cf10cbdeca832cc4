import ast

from ...test_layers import modules

# Whatever learns from a simulation takes its events, its options, a learner or random numbers.
OF_TRAINING = {"Events", "Simulation", "Varied", "Options", "Method", "sklearn", "random", "fit"}


def test_the_legacy_engine_names_nothing_that_training_needs():
    found = {parts: nodes for parts, nodes in modules() if "legacy" in parts}
    assert found
    for parts, nodes in found.items():
        names = {
            word
            for node in nodes
            if isinstance(node, ast.alias | ast.ImportFrom | ast.Attribute | ast.FunctionDef)
            for field in ("name", "module", "attr")
            for word in (getattr(node, field, None) or "").split(".")
        }
        assert not names & OF_TRAINING, parts
