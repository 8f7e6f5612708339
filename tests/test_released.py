"""A program written for a release keeps working, with the same numbers. Additions are free."""

import json

import pytest
from numpy.testing import assert_allclose
from released import record

INTERFACE = json.loads((record.FOLDER / "interface.json").read_text())
RESULTS = json.loads((record.FOLDER / "results.json").read_text())
LATER = json.loads((record.FOLDER / "later.json").read_text())
NUMBERS = RESULTS["numbers"] | LATER["numbers"]


@pytest.fixture(scope="module")
def interface():
    return record.interface()


@pytest.fixture(scope="module")
def results():
    return record.results()


@pytest.fixture(scope="module")
def numbers(results):
    return results["numbers"] | record.later()["numbers"]


def assert_accepts_the_same_calls(now, then, name):
    count = len(then["positional"])
    assert now["positional"][:count] == then["positional"], name
    others = now["positional"][count:] + now["keyword"]
    assert set(then["keyword"]) <= set(others), name
    added = set(others) - set(then["keyword"])
    assert all("=" in argument or argument.startswith("**") for argument in added), name


def test_names_remain_and_errors_are_caught_as_before(interface):
    assert set(INTERFACE["names"]) <= set(interface["names"])
    for name, bases in INTERFACE["bases"].items():
        assert set(bases) <= set(interface["bases"][name]), name


def test_functions_keep_their_arguments_and_defaults(interface):
    for name, then in INTERFACE["functions"].items():
        assert_accepts_the_same_calls(interface["functions"][name], then, name)


@pytest.mark.parametrize("kind", INTERFACE["members"])
def test_results_keep_their_members(interface, kind):
    for name, then in INTERFACE["members"][kind].items():
        now = interface["members"][kind][name]
        assert (now is None) == (then is None), name
        if then is not None:
            assert_accepts_the_same_calls(now, then, name)


def test_commands_keep_their_flags_and_choices(interface):
    for command, flags in INTERFACE["flags"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(interface["flags"][command][flag]), flag


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_stay_the_same(numbers, name):
    now, then = numbers[name], NUMBERS[name]
    assert (now["rows"], now["columns"]) == (then["rows"], then["columns"])
    # Two solvers that both stop at tol=1e-8 agree to about 1e-7, and a t statistic divides that by
    # a standard error.
    assert_allclose(now["values"], then["values"], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", RESULTS["texts"])
def test_facts_and_tables_stay_the_same(results, name):
    assert results["texts"][name] == RESULTS["texts"][name]
