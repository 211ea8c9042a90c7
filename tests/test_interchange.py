"""The bridge keeps to its one door. import-linter sees modules; this sees names and attributes."""

import ast
from pathlib import Path

import matlab_bridge
import tensorly_pbtd
from tensorly_pbtd import interchange, random_btd

OFFERED = {
    "tensorly_pbtd": {*tensorly_pbtd.__all__, "__version__"},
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
