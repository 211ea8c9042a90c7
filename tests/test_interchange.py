"""The bridge keeps to its one door. import-linter sees modules; this sees names and attributes."""

import ast
import pkgutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import matlab_bridge
import tensorly_pbtd
from tensorly_pbtd import interchange, random_btd

OFFERED = {
    "tensorly_pbtd": {*tensorly_pbtd.__all__, "__version__", "_imports"},
    "tensorly_pbtd.interchange": set(interchange.__all__),
}


def bridge_nodes(kind):
    for path in Path(matlab_bridge.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, kind):
                yield f"{path.name}:{node.lineno}", node


def test_the_bridge_imports_only_what_is_offered():
    for place, node in bridge_nodes(ast.ImportFrom):
        if node.module in OFFERED:
            assert {name.name for name in node.names} <= OFFERED[node.module], place


def test_the_bridge_touches_no_private_attribute_of_a_result():
    _, truth = random_btd((4, 4, 4), 1, random_state=0)
    names = {"_fit", "_model", *dir(truth), *dir(tensorly_pbtd.BTDResult)}
    private = {name for name in names if name.startswith("_") and not name.endswith("__")}
    for place, node in bridge_nodes(ast.Attribute):
        is_its_own = isinstance(node.value, ast.Name) and node.value.id == "self"
        assert is_its_own or node.attr not in private, place


def test_every_folder_has_its_place_in_the_order_of_imports():
    root = Path(tensorly_pbtd.__file__).parents[1]
    settings = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))
    found = {
        f"{package}.{module.name}"
        for package in ("tensorly_pbtd", "matlab_bridge")
        for module in pkgutil.iter_modules([str(root / package)])
        if not module.name.startswith("_")
    }
    assert found == set(settings["tool"]["importlinter"]["contracts"][0]["layers"])


@pytest.mark.parametrize("first", ["tensorly", "tensorly_pbtd"])
def test_the_names_reach_tensorly_in_either_order(first):
    code = f"import {first}, tensorly_pbtd; from tensorly.decomposition import pcp; "
    subprocess.run([sys.executable, "-c", f"{code}assert pcp is tensorly_pbtd.pcp"], check=True)
