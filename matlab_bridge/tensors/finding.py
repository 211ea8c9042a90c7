"""Choose the tensor in a file, from headers and a few short vectors of sizes."""

from __future__ import annotations

import math
import re

from ..matfile.errors import Refusal
from ..matfile.files import MatFile
from ..matfile.nodes import Node, walk
from ..matfile.paths import listing
from ..matfile.values import size_text
from . import sources
from .sources import Source

# Their factors and cores are not data.
_DECOMPOSITIONS = ("ktensor", "ttensor")


def choose(file: MatFile, variable: str | None) -> Source:
    """The tensor at ``variable``, or the one clear candidate in it or in the whole file."""
    if variable is None:
        roots = list(file.variables.items())
    else:
        node = file.find(variable)
        if _is_tensor(node):
            return _source(file, variable.strip(), node)
        roots = [(variable.strip(), node)]

    found = [
        (_source(file, path, node), node) for path, node in walk(roots, _enter) if _is_tensor(node)
    ]
    ranked = [(_rank(source, node), source) for source, node in found if math.prod(source.shape)]
    if not ranked:
        raise _nothing(roots, variable)
    top = max(rank for rank, _ in ranked)
    best = [source for rank, source in ranked if rank == top]
    if len(best) > 1:
        names = listing(f"{source.variable} ({size_text(source.shape)})" for source in best)
        raise Refusal(f"several arrays could be the tensor: {names}. Name one with `variable`.")
    return best[0]


def tensor_source(path: str, node: Node) -> Source | None:
    """An array or a Tensor Toolbox tensor, even one that Octave has turned into a struct."""
    if node.is_array:
        return sources.plain(path, node)
    if node.size == 1 and node.matlab_class == "sptensor":
        return sources.CLASSES["sptensor"](path, node)
    if node.size == 1 and set(node.fields) == {"data", "size"} and node.field("data").is_array:
        return sources.plain(path, node.field("data"))
    return None


def _is_tensor(node: Node) -> bool:
    return node.is_array or (
        node.kind == "object" and node.size == 1 and node.matlab_class in sources.CLASSES
    )


def _enter(node: Node) -> bool:
    return not _is_tensor(node) and node.matlab_class not in _DECOMPOSITIONS


def _rank(source: Source, node: Node) -> tuple[int, bool]:
    """Three or more long axes come first. Below that, what was stored as a tensor is ahead."""
    long_axes = sum(size > 1 for size in source.shape)
    return min(long_axes, 3), len(source.shape) > 2 or node.kind == "object"


def _source(file: MatFile, path: str, node: Node) -> Source:
    if node.kind == "object":
        return sources.CLASSES[node.matlab_class](path, node)
    if path == "X" and "DimX" in file.variables:
        return sources.unfolded(path, node, file.variables["DimX"])
    if owner := re.fullmatch(r"(.+)\.X", path):
        parent = file.find(owner[1])
        if "DimX" in parent.fields:
            return sources.unfolded(path, node, parent.field("DimX"))
    return sources.plain(path, node)


def _nothing(roots: list[tuple[str, Node]], variable: str | None) -> Refusal:
    remedy = "In MATLAB, save the numbers as a plain array."
    if any(node.matlab_class in _DECOMPOSITIONS for _, node in roots):
        remedy = "Read a ktensor or a ttensor with load_decomposition."
    if variable is not None:
        return Refusal(f"{variable} is a {roots[0][1].describe()}, with no tensor in it. {remedy}")
    held = listing(f"{name} ({node.describe()})" for name, node in roots)
    return Refusal(f"there is no tensor in the file; it holds {held}. {remedy}")
