"""Choose the tensor in a file, from headers and a few short vectors of sizes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from tensorly_pbtd.io.labels import Labels

from ..matfile.errors import Refusal
from ..matfile.files import MatFile
from ..matfile.nodes import Node, walk
from ..matfile.paths import listing
from ..matfile.values import size_text
from . import recordings, sources
from .labels import dataset_labels, with_neighbours
from .objects import CLASSES
from .sources import Source

# Their factors and cores are not data.
_DECOMPOSITIONS = ("ktensor", "ttensor")
_FACTOR_CELLS = re.compile(r"(.*\.)?(E_U|EU|E_FACT2?|E_Lambda)|pbtd\..*")
#: An array that was passed over is worth a word if it is this many times larger.
_FAR_LARGER = 10
# What a candidate is, from the least likely to be the data to the most.
_VECTOR, _MATRIX, _ASSEMBLED, _TENSOR_MATRIX, _RECORDING, _THREE_WAY = range(0, 12, 2)


class _Candidate(NamedTuple):
    rank: int
    source: Source


def _is_tensor(node: Node) -> bool:
    return node.is_array or (
        node.kind == "object" and node.size == 1 and node.matlab_class in CLASSES
    )


def _rank(shape: tuple[int, ...], node: Node) -> int:
    """Three or more long axes come first. Below that, what was stored as a tensor is ahead."""
    long_axes = sum(size > 1 for size in shape)
    is_tensor = len(shape) > 2 or node.kind == "object"
    if long_axes == 2:
        if is_tensor:
            return _TENSOR_MATRIX
        return _MATRIX
    if long_axes > 2:
        return _THREE_WAY
    return _VECTOR - 2 * (long_axes == 0) + is_tensor


class _Fields(Mapping[str, Node]):
    """Of a single struct. Each is opened when it is asked for, so a bad one blocks no other."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._names = node.fields if node.size == 1 else ()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Node:
        if name not in self._names:
            raise KeyError(name)
        return self._node.field(name)


@dataclass(frozen=True)
class _Search:
    """With ``folds``, a matrix of pixels is taken as the image cube that it stands for."""

    file: MatFile
    folds: bool

    def owner(self, path: str) -> tuple[Node | None, Mapping[str, Node]]:
        """The struct that holds this field, if any, and what was saved together with it."""
        if found := re.fullmatch(r"(.+)\.[^.(){}]+", path):
            return (parent := self.file.find(found[1])), _Fields(parent)
        return None, {} if path.endswith("}") else self.file.variables

    def recording(self, prefix: str, fields: Mapping[str, Node]) -> Source | None:
        if recordings.is_eeglab(fields):
            return recordings.eeglab(prefix, fields, self.file.path)
        if recordings.is_fieldtrip(fields):
            return recordings.fieldtrip(prefix, fields)
        return None

    def _array(self, path: str, node: Node) -> _Candidate:
        if node.kind == "object":
            source = CLASSES[node.matlab_class](path, node)
            return _Candidate(_rank(source.shape, node), source)
        source = sources.plain(path, node)
        is_matrix = len(node.shape) == 2 and min(node.shape) > 1
        is_x = path.rpartition(".")[2] == "X"
        beside = self.owner(path)[1] if is_x or (self.folds and is_matrix) else {}
        if is_x and "DimX" in beside:
            source = sources.unfolded(path, node, beside["DimX"])
        if self.folds and (cube := sources.folded(source, beside)):
            # The shares of a benchmark's materials are folded too, but have no bands.
            bands = "nBand" in beside and sources.read_sizes(beside["nBand"]) == cube.shape[2:]
            return _Candidate(_ASSEMBLED + bands, cube)
        return _Candidate(_rank(source.shape, node), source)

    def at(self, path: str, node: Node) -> _Candidate | None:
        """The tensor that this value is as a whole."""
        if _is_tensor(node):
            return self._array(path, node)
        if node.kind == "struct" and node.size == 1:
            source = self.recording(f"{path}.", _Fields(node))
            if source is None:
                return None
            return _Candidate(_RECORDING, source)
        if (source := sources.stacked(path, node)) is None:
            return None
        is_three_way = _rank(source.stored.shape, source.stored) == _THREE_WAY
        return _Candidate(_THREE_WAY if is_three_way else _ASSEMBLED, source)

    def within(self, roots: list[tuple[str, Node]]) -> Iterator[_Candidate]:
        whole: Node | None = None

        def enter(node: Node) -> bool:
            return node is not whole and node.matlab_class not in _DECOMPOSITIONS

        for path, node in walk(roots, enter):
            is_factors = node.kind == "cell" and _FACTOR_CELLS.fullmatch(path)
            if not is_factors and (found := self.at(path, node)):
                whole = node
                yield found

    def named(self, path: str, node: Node) -> Source | None:
        """A recording's own field stands for all of it."""
        prefix = path[: path.rfind(".") + 1]
        name = path.rpartition(".")[2]
        source = self.recording(prefix, self.owner(path)[1]) if name in ("data", "trial") else None
        if source is not None and source.variable.startswith(path):
            return source
        if found := self.at(path, node):
            return found.source
        return None

    def labels(self, source: Source) -> Labels | None:
        owner, beside = self.owner(source.variable)
        if source.labels is None and owner is not None and owner.matlab_class == "dataset":
            return dataset_labels(owner, source.shape, {})
        field = source.variable.rpartition(".")[2]
        own = (
            source.labels()
            if source.labels
            else recordings.dimord_labels(field, source.shape, beside)
        )
        is_recording = recordings.is_eeglab(beside) or recordings.is_fieldtrip(beside)
        if own and is_recording:
            return own
        return with_neighbours(own, source.shape, beside)


def _cell_of(source: Source) -> str:
    """The path of the cell that holds it directly, or else its own."""
    return re.sub(r"\{[0-9,]+\}$", "", source.variable)


def _tie(best: list[Source]) -> Refusal:
    names = listing(f"{source.variable} ({size_text(source.shape)})" for source in best)
    if len(set(map(_cell_of, best))) == 1 and len({source.shape for source in best}) > 1:
        return Refusal(
            f"the arrays in {_cell_of(best[0])} have unequal lengths, so they cannot be stacked: "
            f"{names}. Cut them to one size, pad them with NaN, or name one with `variable`."
        )
    return Refusal(f"several arrays could be the tensor: {names}. Name one with `variable`.")


def _with_notice(chosen: Source, found: list[_Candidate]) -> Source:
    """A small three-way array may be a model or a set of filters beside the real data."""
    sizes: dict[str, int] = {}
    for rank, source in found:
        if source is not chosen and rank >= _MATRIX:
            sizes[_cell_of(source)] = sizes.get(_cell_of(source), 0) + source.size
    larger = max(sizes, key=sizes.__getitem__, default=None)
    if larger is None or sizes[larger] < _FAR_LARGER * chosen.size:
        return chosen
    notice = (
        f"{chosen.variable} ({size_text(chosen.shape)}) was picked for its modes, but {larger} is "
        f"far larger, with {sizes[larger]:,} values. Pass variable='{larger}' if that is the data."
    )
    return replace(chosen, warning=" ".join(filter(None, (chosen.warning, notice))))


def _best(search: _Search, variable: str | None, shape: Any) -> Source:
    if variable is not None:
        node = search.file.find(variable)
        if source := search.named(variable.strip(), node):
            return source
        roots = [(variable.strip(), node)]
    elif source := search.recording("", search.file.variables):
        return source
    else:
        roots = list(search.file.variables.items())
    found = [candidate for candidate in search.within(roots) if candidate.source.size]
    if shape is not None:
        found = [c for c in found if sources.read_shape(shape, c.source.size)] or found
    if not found:
        raise _nothing(roots, variable)
    top = max(rank for rank, _ in found)
    if len(best := [source for rank, source in found if rank == top]) > 1:
        raise _tie(best)
    return _with_notice(best[0], found)


def choose(file: MatFile, variable: str | None, shape: Any = None, folds: bool = False) -> Source:
    """The tensor at ``variable``, or the one clear candidate in it or in the whole file."""
    search = _Search(file, folds and shape is None)
    source = _best(search, variable, shape)
    if source.refusal:
        raise Refusal(source.refusal)
    if shape is not None:
        if (sizes := sources.read_shape(shape, source.size)) is None:
            raise Refusal(
                f"shape is {size_text(sources.read_shape(shape) or ())}, but {source.variable} is "
                f"{size_text(source.shape)}, with {source.size:,} values. Give sizes with that "
                "product."
            )
        source = sources.reshaped(source, sizes)
    return replace(source, labels=partial(search.labels, source))


def tensor_source(path: str, node: Node) -> Source | None:
    """An array or a Tensor Toolbox tensor, even one that Octave has turned into a struct."""
    if node.is_array:
        return sources.plain(path, node)
    if node.size == 1 and node.matlab_class == "sptensor":
        return CLASSES["sptensor"](path, node)
    if node.size == 1 and set(node.fields) == {"data", "size"} and node.field("data").is_array:
        return sources.plain(path, node.field("data"))
    return None


def _nothing(roots: list[tuple[str, Node]], variable: str | None) -> Refusal:
    remedy = "In MATLAB, save the numbers as a plain array."
    if any(node.matlab_class in _DECOMPOSITIONS for _, node in roots):
        remedy = "Read a ktensor or a ttensor with load_decomposition."
    if variable is not None:
        return Refusal(f"{variable} is a {roots[0][1].describe()}, with no tensor in it. {remedy}")
    held = listing(f"{name} ({node.describe()})" for name, node in roots)
    return Refusal(f"there is no tensor in the file; it holds {held}. {remedy}")
