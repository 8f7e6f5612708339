"""What the package imports is what it declares."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import hdfe_iols as hi

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = [*PROJECT["dependencies"], *EXTRAS["plot"], *EXTRAS["dask"]]


def normalised(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported_modules():
    for path in (ROOT / "hdfe_iols").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module


def test_every_direct_import_is_declared():
    declared, providers = set(map(normalised, FOR_USERS)), packages_distributions()
    tops = {name.partition(".")[0] for name in imported_modules()}
    others = tops - sys.stdlib_module_names - {"hdfe_iols"}
    assert {top for top in others if not declared & set(map(normalised, providers[top]))} == set()


def test_every_dependency_has_a_lowest_version_for_nox_to_pin():
    assert [requirement for requirement in FOR_USERS if ">=" not in requirement] == []


def test_the_version_is_the_same_everywhere():
    assert PROJECT["version"] == hi.__version__
    assert f"\nversion: {hi.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
