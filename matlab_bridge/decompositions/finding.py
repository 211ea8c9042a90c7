"""Find the decompositions in a file, by their names and sizes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ..matfile.errors import MAX_AXES, Refusal
from ..matfile.files import MatFile
from ..matfile.nodes import Node, walk
from ..matfile.paths import listing
from ..matfile.values import matlab_shape
from ..tensors.recordings import is_fieldtrip
from .foreign import Parts, core_shape, widths_of
from .struct_read import is_our_struct

# The toolbox's factors, each with the name of its core.
_TOOLBOX = {"E_U": "E_G", "EU": "EG", "E_FACT": "E_CORE"}
_CORES = ("E_G", "EG", "E_CORE", "core", "Core", "G", "S")
_NOT_FACTORS = ("E_FACT2", "AtA", "E_Lambda", "lambda", "model_range")
_TRACES = ("ELBO", "Lowerbound", "elbo", "lowerbound", "cost")
_OURS = 3
_NAMED = 2
_GUESSED = 1
UNLIKELY = 0
_FACTOR_NAMES = re.compile(r"(?i)[aufm](hat|_?est|_?true)?[0-9]*|.*(fac|load|model|cp).*")
_DATA_NAMES = re.compile(r"(?i)[xy][0-9]*|.*(data|trial|epoch|slice|sample|eem|image|frame).*")
# More matrices than this are seldom the factors of one tensor, and fewer if they have one size.
_MOST_MODES = 8
_MOST_EQUAL_MODES = 4


@dataclass(frozen=True)
class Scope:
    """Values that were saved together: a file's variables, a struct's fields or a cell's row."""

    prefix: str
    members: Mapping[str, Node]
    ranks: Node | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """``parts`` is None for our struct. ``doubt`` says why it cannot be read as it stands.

    One that ``looks_raw`` is read only if it is named.
    """

    path: str
    node: Node
    priority: int
    scope: Scope = field(repr=False)
    parts: Parts | None = None
    doubt: str | None = None
    looks_raw: bool = False


def _items(node: Node, most: int = MAX_AXES + 1) -> list[Node]:
    """What a row or a column cell holds."""
    if node.kind != "cell" or not 0 < node.size <= most or node.size != max(node.shape):
        return []
    return [node.child(index) for index in range(node.size)]


def _are_factors(nodes: list[Node]) -> bool:
    return len(nodes) >= 2 and all(n.is_array and len(n.shape) == 2 and n.size for n in nodes)


def _is_term(nodes: list[Node]) -> bool:
    """Tensorlab's ``{U1, ..., UN, S}``."""
    return _are_factors(nodes[:-1]) and core_shape(nodes[-1]) == matlab_shape(widths_of(nodes[:-1]))


def _tensorlab(node: Node) -> Parts | None:
    terms = [_items(item) for item in _items(node, 10_000)]
    if not terms or not all(map(_is_term, terms)):
        return None
    if len({tuple(factor.shape[0] for factor in term[:-1]) for term in terms}) > 1:
        return None
    return Parts("btd", [term[:-1] for term in terms], [term[-1] for term in terms])


def _tensor_toolbox(node: Node) -> Parts | None:
    """A ``ktensor`` or a ``ttensor``, or the struct that Octave makes of one."""
    names = {name.lower(): name for name in node.fields}
    if node.size != 1 or (node.kind == "struct" and len(names) != 2) or "u" not in names:
        return None
    if _are_factors(factors := _items(node.field(names["u"]))):
        for name, model in (("lambda", "cp"), ("core", "block diagonal")):
            if name in names and (core := node.field(names[name])).kind != "cell":
                return Parts(model, [factors], [core])
    return None


def _cores_for(name: str, factors: list[Node], members: Mapping[str, Node]) -> list[str]:
    if _TOOLBOX.get(name) in members:
        return [_TOOLBOX[name]]
    if name == "E_FACT":
        return []
    widths = widths_of(factors)
    fitting = [key for key, node in members.items() if core_shape(node) == matlab_shape(widths)]
    if named := [key for key in fitting if key in _CORES]:
        return named
    # Beside factors that could be CP's, a scalar, a square matrix or the data may fit by chance.
    could_be_cp = len(set(widths)) == 1 and name not in _TOOLBOX
    by_chance = len(matlab_shape(widths)) == 2 or widths == tuple(f.shape[0] for f in factors)
    if could_be_cp and by_chance and not name.startswith("{"):
        return []
    return fitting


def _weights_for(name: str, factors: list[Node], members: Mapping[str, Node]) -> list[Node]:
    """``lambda`` is weights beside Tensor Toolbox's ``U``, but precisions beside the toolbox's."""
    if name.startswith("{"):
        keys = list(members)
    else:
        keys = ["weights", "lambda"] if name in ("U", "u") else ["weights"]
    rank = factors[0].shape[1]
    nodes = [members[key] for key in keys if key in members]
    return [n for n in nodes if n.is_array and n.shape in ((1, rank), (rank, 1))][:1]


def _looks_raw(name: str, factors: list[Node], members: Mapping[str, Node]) -> bool:
    """Whether a cell of matrices with equal widths is more like trials or samples than like CP."""
    if is_fieldtrip(members) and name in ("trial", "time"):
        return True
    if name in _TOOLBOX or _FACTOR_NAMES.fullmatch(name) or set(_TRACES) & set(members):
        return False
    if len({node.shape for node in factors}) > 1:
        return len(factors) > _MOST_MODES
    rows, width = factors[0].shape
    is_thin = 2 * width <= rows and len(factors) <= _MOST_EQUAL_MODES
    return not is_thin or bool(_DATA_NAMES.fullmatch(name))


def _with_factors(name: str, node: Node, scope: Scope) -> Iterator[Candidate]:
    factors = _items(node)
    members = scope.members
    priority = _NAMED if name in _TOOLBOX else UNLIKELY if name in _NOT_FACTORS else _GUESSED
    found = Candidate(scope.prefix + name, node, priority, scope)
    cores = [] if is_fieldtrip(members) else _cores_for(name, factors, members)
    for core in cores:
        model = "tucker" if core == "E_CORE" else "block diagonal"
        parts = Parts(model, [factors], [members[core]], members.get("D", scope.ranks))
        path = found.path if len(cores) == 1 else f"{found.path} with {scope.prefix}{core}"
        yield replace(found, path=path, parts=parts)
    if cores:
        return
    weights = _weights_for(name, factors, members)
    found = replace(found, parts=Parts("cp", [factors], weights))
    if name in ("E_U", "EU"):
        found = replace(found, doubt=f"{found.path} has no core. Save {_TOOLBOX[name]} with it.")
    elif len(set(widths_of(factors))) > 1 and name != "E_FACT":
        found = replace(found, priority=UNLIKELY)
    elif not weights and _looks_raw(name, factors, members):
        found = replace(found, priority=UNLIKELY, looks_raw=True)
    yield found


def _describes(other: Candidate, found: Candidate) -> bool:
    """Whether ``found`` has the sizes of the second moments or the precisions of ``other``."""
    if other.parts is None or found.parts is None or other.node is found.node:
        return False
    ours = found.parts.factors[0]
    theirs = other.parts.factors[0]
    return len(ours) == len(theirs) and all(
        node.shape != factor.shape and set(node.shape) <= {1, factor.shape[1]}
        for node, factor in zip(ours, theirs, strict=True)
    )


def _in_member(name: str, node: Node, scope: Scope) -> Iterator[Candidate]:
    path = scope.prefix + name
    items = _items(node)
    if is_our_struct(name, node):
        yield Candidate(path, node, _OURS, scope)
    elif parts := _tensor_toolbox(node) or _tensorlab(node):
        yield Candidate(path, node, _NAMED, scope, parts)
    elif _is_term(items) and not (_are_factors(items) and len(set(widths_of(items))) == 1):
        yield Candidate(path, node, _GUESSED, scope, Parts("btd", [items[:-1]], items[-1:]))
    elif _are_factors(items):
        yield from _with_factors(name, node, scope)


def _in_scope(scope: Scope) -> list[Candidate]:
    found = [c for name, node in scope.members.items() for c in _in_member(name, node, scope)]
    found = [
        replace(c, priority=UNLIKELY)
        if c.priority == _GUESSED and any(_describes(other, c) for other in found[:100])
        else c
        for c in found
    ]
    traces = (scope.members[name] for name in _TRACES if name in scope.members)
    real = (node for node in traces if node.is_array and node.dtype.kind != "c")
    trace = next((node for node in real if 0 < node.size == max(node.shape)), None)
    # A trace is given to a decomposition only if no other could own it.
    top = max((c.priority for c in found if c.parts), default=0)
    owners = [c for c in found if c.parts and c.priority == top]
    return [
        replace(c, parts=replace(c.parts, trace=trace)) if c.parts and owners == [c] else c
        for c in found
    ]


def _scopes(path: str, node: Node, listed_ranks: list[Node]) -> Iterator[Scope]:
    """The scopes directly inside a container."""
    if node.kind == "struct":
        for index in range(node.size if node.fields else 0):
            prefix = f"{path}." if node.size == 1 else f"{path}({index + 1})."
            yield Scope(prefix, {name: node.child(index, name) for name in node.fields})
    elif node.kind == "cell":
        children = list(node.children())
        if node.size == 2:
            yield Scope(path, dict(children))
        elif node.shape[1:] == (2,):  # rows of {core, factors}
            for row in range(rows := node.shape[0]):
                ranks = listed_ranks[row] if len(listed_ranks) == rows else None
                yield Scope(path, dict(children[row::rows]), ranks)
        else:
            yield from (Scope(path, {name: child}) for name, child in children)


def _search(top: Scope, roots: list[tuple[str, Node]]) -> list[Candidate]:
    found = _in_scope(top)
    taken = {id(c.node) for c in found}
    ranks = _items(top.members["model_range"], 10_000) if "model_range" in top.members else []

    def enter(node: Node) -> bool:
        return node.kind in ("cell", "struct") and id(node) not in taken

    for path, node in walk(roots, enter):
        for scope in _scopes(path, node, ranks) if enter(node) else ():
            inside = _in_scope(scope)
            taken.update(id(c.node) for c in inside)
            found += inside
    return found


def _named(file: MatFile, variable: str) -> list[Candidate]:
    """The decompositions inside the value named, or of which it is a part."""
    target = file.find(variable)
    root = re.split(r"[.({]", variable)[0]
    found = _search(Scope("", file.variables), [(root, file.variables[root])])
    if exact := [c for c in found if target is c.node or (c.parts and target in c.parts.cores[:1])]:
        likely = max(c.priority for c in exact)
        return [replace(c, priority=_NAMED, looks_raw=False) for c in exact if c.priority == likely]
    return _search(Scope("", {variable: target}), [(variable, target)])


def candidates(file: MatFile, variable: str | None = None) -> list[Candidate]:
    """The likeliest decompositions at ``variable``, or in the whole file."""
    if variable is None:
        found = _search(Scope("", file.variables), list(file.variables.items()))
    else:
        file.find(variable)  # refuses what is not a path
        found = _named(file, variable.strip())
    top = max((c.priority for c in found), default=0)
    return [c for c in found if c.priority == top]


def choose(file: MatFile, variable: str | None) -> Candidate:
    best = candidates(file, variable)
    if raw := [c for c in best if c.looks_raw]:
        raise Refusal(
            f"there is no decomposition: {raw[0].path} seems to hold data, which load_tensor "
            f"reads. Pass variable='{raw[0].path}' if its matrices are the factors of a CP model."
        )
    if len(best) > 1:
        names = listing(c.path for c in best)
        raise Refusal(f"there are several decompositions: {names}. Name one with `variable`.")
    if best:
        return best[0]
    remedy = "Save a cell of factor matrices, with its core if it has one; load_tensor reads data."
    if variable is not None:
        what = file.find(variable).describe()
        raise Refusal(f"{variable} is a {what}, with no decomposition in it. {remedy}")
    held = listing(f"{name} ({node.describe()})" for name, node in file.variables.items())
    raise Refusal(f"there is no decomposition in the file; it holds {held}. {remedy}")


def beside(struct: Candidate, name: str) -> Candidate | None:
    """The decomposition in the variable ``name``, next to our struct."""
    node = struct.scope.members.get(name)
    found = [] if node is None else list(_in_member(name, node, struct.scope))
    if len(found) == 1:
        return found[0]
    return None
