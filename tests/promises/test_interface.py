"""Released names, arguments, members and flags stay as they are. Additions are allowed."""

import pkgutil
import re
from pathlib import Path

import tensorly.decomposition

import tensorly_pbtd as tp
from tensorly_pbtd.cli.arguments import make_parser
from tests.promises.interface import RECORDS, arguments, flags, members, public_names

TESTS = Path(__file__).parents[1]


def assert_same_calls_work(now, released, name):
    assert {key: now.get(key) for key in released} == released, name
    assert not [key for key in now.keys() - released if now[key].endswith("required")], name


def test_names_and_arguments(released):
    for name, then in released["arguments"].items():
        assert name in public_names()
        assert_same_calls_work(arguments(pkgutil.resolve_name(name)), then, name)


def test_members(unpickled, released):
    for holder, its_members in released["members"].items():
        now = members(unpickled(holder))
        for name, then in its_members.items():
            assert name in now, holder
            assert (now[name] is None) == (then is None), name
            if then is not None:
                assert_same_calls_work(now[name], then, name)


def test_options_of_the_classes(released):
    for name, then in released["options"].items():
        now = getattr(tp, name)().get_params()
        assert {key: repr(now[key]) for key in then} == then


def test_names_on_tensorly():
    for name in ("btd", "pbtd", "pcp", "ptucker", "PBTD", "PCP", "PTucker"):
        assert getattr(tensorly.decomposition, name) is getattr(tp, name)


def test_flags_and_choices(release, released):
    now = flags(make_parser())
    for flag, then in released["flags"].items():
        assert flag in now
        for key in ("nargs", "required", "default"):
            assert now[flag][key] == then[key], flag
        if now[flag]["choices"] is not None:
            assert then["choices"] and set(then["choices"]) <= set(now[flag]["choices"])
    commands = {flag.rpartition(" ")[0] for flag in released["flags"]}
    added = [flag for flag in now.keys() - released["flags"] if flag.rpartition(" ")[0] in commands]
    assert added or release.name == "release_59cf24b"  # the latest has all of today's flags
    assert not [flag for flag in added if now[flag]["required"]]


def test_records_import_from_their_documented_paths():
    manual = (TESTS.parent / "docs" / "api.md").read_text(encoding="utf-8")
    documented = re.findall(r"autoclass:: (tensorly_pbtd\.[\w.]+)", manual)
    assert set(RECORDS) <= set(documented)
    for path in documented:
        assert isinstance(pkgutil.resolve_name(path), type)
