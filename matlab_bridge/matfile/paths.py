"""Paths into cells and structs, in MATLAB's notation: ``runs{2}.X``, ``s(1,2).a``."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping

from .errors import Refusal, check_depth
from .nodes import Node

_INDICES = r"\s*[0-9]{1,18}\s*(?:,\s*[0-9]{1,18}\s*)*"
_NAME = r"[^.(){}]+"
_STEP = re.compile(rf"\.(?P<field>{_NAME})|\{{(?P<cell>{_INDICES})\}}|\((?P<element>{_INDICES})\)")


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more or "nothing"


def resolve(variables: Mapping[str, Node], path: str) -> Node:
    """The value at ``path``. Indices start at one, as in MATLAB."""
    if not isinstance(path, str):
        raise TypeError(f"variable must be a name or a path such as 'runs{{2}}.X', got {path!r}")
    first, *steps = _split(path)
    if first["field"] not in variables:
        raise Refusal(
            f"there is no variable {first['field']!r}. Name one of those that it holds: "
            f"{listing(variables)}."
        )
    node = variables[first["field"]]
    for depth, step in enumerate(steps, start=1):
        check_depth(depth)
        node = _descend(node, step, step.string[1 : step.start()])
    return node


def _split(path: str) -> list[re.Match[str]]:
    text = "." + path.strip()
    position = 0
    steps = []
    while position < len(text):
        if (step := _STEP.match(text, position)) is None:
            raise Refusal(
                f"variable={path!r} is not a path. Write one such as 'X', 'data.X', "
                "'runs{2}.X' or 's(2).a'."
            )
        steps.append(step)
        position = step.end()
    return steps


def _descend(node: Node, step: re.Match[str], so_far: str) -> Node:
    what = f"{so_far} is a {node.describe()}"
    if step["cell"] and node.kind == "cell":
        return node.child(_linear_index(step["cell"], node, what))
    if step["element"] and node.has_fields:
        return _Element(node, _linear_index(step["element"], node, what))
    if step["field"] and node.has_fields and node.size == 1:
        if step["field"] not in node.fields:
            raise Refusal(
                f"{so_far} has no field {step['field']!r}. Name one of those that it has: "
                f"{listing(node.fields)}."
            )
        return node.field(step["field"])
    if node.kind == "cell":
        remedy = f"Pick a cell with braces, as in {so_far}{{1}}."
    elif node.has_fields:
        element = "" if node.size == 1 else "(1)"
        remedy = f"Pick a field, as in {so_far}{element}.{(*node.fields, 'name')[0]}."
    elif node.kind == "opaque":
        remedy = "Its contents are not read: in MATLAB, save the numbers as a plain array."
    else:
        remedy = f"End the path at {so_far}."
    raise Refusal(f"{what}, so {step[0]!r} does not apply to it. {remedy}")


def _linear_index(text: str, node: Node, what: str) -> int:
    subscripts = [int(part) for part in text.split(",")]
    # As in MATLAB, the last subscript runs over all the remaining axes.
    last = len(subscripts) - 1
    sizes = [*(*node.shape, *[1] * last)[:last], math.prod(node.shape[last:])]
    if not all(1 <= i <= size for i, size in zip(subscripts, sizes, strict=True)):
        raise Refusal(f"{what}, so the index {text} is out of range. Count from 1, up to its size.")
    return sum((i - 1) * math.prod(sizes[:axis]) for axis, i in enumerate(subscripts))


class _Element(Node):
    """One element of a struct array."""

    def __init__(self, array: Node, index: int) -> None:
        self.kind = array.kind
        self.matlab_class = array.matlab_class
        self.fields = array.fields
        self.shape = (1, 1)
        self._array = array
        self._index = index

    def child(self, index: int, field: str | None = None) -> Node:
        return self._array.child(self._index, field)

    def verify(self) -> None:
        self._array.verify()
