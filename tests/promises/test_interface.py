"""Released names, arguments, members and flags stay as they are. Additions are allowed."""

import json
import pkgutil
import re
from pathlib import Path

import pytest
import tensorly.decomposition

import tensorly_pbtd as tp
from matlab_bridge.cli.arguments import make_parser
from tests.promises.interface import RECORDS, arguments, flags, members, public_names

TESTS = Path(__file__).parents[1]
RELEASED = json.loads((TESTS / "fixtures" / "release_7eb401c" / "interface.json").read_text())


def assert_same_calls_work(now, released, name):
    assert {key: now.get(key) for key in released} == released, name
    assert not [key for key in now.keys() - released if now[key].endswith("required")], name


@pytest.mark.parametrize("name", RELEASED["arguments"])
def test_names_and_arguments(name):
    assert name in public_names()
    assert_same_calls_work(arguments(pkgutil.resolve_name(name)), RELEASED["arguments"][name], name)


@pytest.mark.parametrize("holder", RELEASED["members"])
def test_members(unpickled, holder):
    now = members(unpickled(holder))
    for name, released in RELEASED["members"][holder].items():
        assert name in now
        assert (now[name] is None) == (released is None), name
        if released is not None:
            assert_same_calls_work(now[name], released, name)


@pytest.mark.parametrize("name", RELEASED["options"])
def test_options_of_the_classes(name):
    now, released = getattr(tp, name)().get_params(), RELEASED["options"][name]
    assert {key: repr(now[key]) for key in released} == released


def test_names_on_tensorly():
    for name in ("btd", "pbtd", "pcp", "ptucker", "PBTD", "PCP", "PTucker"):
        assert getattr(tensorly.decomposition, name) is getattr(tp, name)


def test_flags_and_choices():
    now = flags(make_parser())
    for flag, released in RELEASED["flags"].items():
        assert flag in now
        for key in ("nargs", "required", "default"):
            assert now[flag][key] == released[key], flag
        if now[flag]["choices"] is not None:
            assert released["choices"] and set(released["choices"]) <= set(now[flag]["choices"])
    commands = {flag.rpartition(" ")[0] for flag in RELEASED["flags"]}
    added = [flag for flag in now.keys() - RELEASED["flags"] if flag.rpartition(" ")[0] in commands]
    assert added and not [flag for flag in added if now[flag]["required"]]


def test_records_import_from_their_documented_paths():
    manual = (TESTS.parent / "docs" / "api.md").read_text(encoding="utf-8")
    documented = re.findall(r"autoclass:: (tensorly_pbtd\.[\w.]+)", manual)
    assert set(RECORDS) <= set(documented)
    for path in documented:
        assert isinstance(pkgutil.resolve_name(path), type)
