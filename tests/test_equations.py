"""The manual's table leads from each of the paper's equations to the code that cites it."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "method.rst").read_text(encoding="utf-8")
ROWS = re.findall(r"\* - ([\d, ]+)\n.*\n.*\n +- ``(.+)\.py::(.+)``", PAGE)


def test_the_table_has_every_equation_that_is_computed():
    numbers = {int(number) for row in ROWS for number in row[0].split(",")}
    assert numbers >= {1, 2, 3, 4, 5, 6, 8, 9, 10, 18, 19}


@pytest.mark.parametrize(("numbers", "path", "name"), ROWS)
def test_a_function_cites_its_equations(numbers, path, name):
    function = pkgutil.resolve_name(f"alphapde_sklearn.{path.replace('/', '.')}:{name}")
    for number in numbers.split(", "):
        assert re.search(rf"# Eqs?\. (\d+ and )?{number}\b", inspect.getsource(function))
