"""Read the decompositions that other toolboxes save, once their parts have been found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tensorly_pbtd.interchange import Block, Contents, Ranks, Terms, structure_of

from ..matfile.errors import Refusal
from ..matfile.nodes import Node
from ..matfile.values import matlab_shape, size_text
from ..tensors.finding import tensor_source


@dataclass(frozen=True, eq=False)
class Parts:
    """The unread parts of one decomposition.

    ``factors`` has one list of matrices, or one for each of Tensorlab's terms. ``cores`` has a
    core for each list; for CP it has the weights, or nothing.
    """

    model: str
    factors: Sequence[Sequence[Node]]
    cores: Sequence[Node] = ()
    ranks: Node | None = None
    trace: Node | None = None


def widths_of(factors: Sequence[Node]) -> tuple[int, ...]:
    return tuple(factor.shape[1] for factor in factors)


def core_shape(node: Node) -> tuple[int, ...] | None:
    """The size of an array, or of a Tensor Toolbox tensor, as MATLAB shows an array's."""
    source = tensor_source("the core", node)
    if source is None:
        return None
    return matlab_shape(source.shape)


def _real(values: np.ndarray, path: str) -> np.ndarray:
    if values.dtype.kind == "c" or not np.isfinite(values).all():
        raise Refusal(
            f"the decomposition {path} holds complex numbers, NaN or Inf. Only finite, real "
            "decompositions are read; load_tensor reads each of its arrays."
        )
    return values


def _core(node: Node, shape: tuple[int, ...], path: str) -> np.ndarray:
    source = tensor_source(f"the core of {path}", node)
    unfolded = (shape[0], math.prod(shape[1:]))
    if source is None or matlab_shape(source.shape) not in (matlab_shape(shape), unfolded):
        found = node.describe() if source is None else size_text(source.shape)
        raise Refusal(
            f"the core or weights of {path} are {found}, but its factors need "
            f"{size_text(shape)}. Save both from the same fit."
        )
    return _real(source.load(False), path).reshape(shape, order="F")


def ranks_from_zeros(core: np.ndarray) -> Ranks:
    """The most blocks along the diagonal that hold every non-zero element."""
    at = np.argwhere(core)
    # In C order, a block ends where all elements so far lie before all the rest, in every mode.
    ends = np.maximum.accumulate(at)[:-1] + 1
    starts = np.minimum.accumulate(at[::-1])[::-1][1:]
    cuts = np.vstack([np.zeros(core.ndim, int), ends[(ends <= starts).all(1)], core.shape])
    return tuple(map(tuple, np.diff(cuts, axis=0).tolist()))


def _stated_ranks(node: Node, core: np.ndarray) -> Ranks | None:
    """The blocks that ``D`` lists, if they describe this core."""
    if not node.is_array or node.dtype.kind == "c" or node.shape[1:] != (core.ndim,):
        return None
    table = node.read().astype(float)
    whole = np.isfinite(table).all() and (table >= 1).all() and not (table % 1).any()
    if not whole or tuple(table.sum(0)) != core.shape:
        return None
    ranks = tuple(map(tuple, table.astype(int).tolist()))
    inside = core[tuple(structure_of(ranks).element_columns)]
    if np.count_nonzero(inside) == np.count_nonzero(core):
        return ranks
    return None


def read_parts(path: str, parts: Parts) -> tuple[Contents, str | None]:
    """The decomposition, and a warning about it or None."""
    factors = [[_real(node.read(), path) for node in nodes] for nodes in parts.factors]
    widths = [widths_of(nodes) for nodes in parts.factors]
    warning = None
    cores = []
    if parts.model == "cp":
        if len(set(widths[0])) > 1:
            raise Refusal(
                f"the factors of {path} have {size_text(widths[0])} columns and no core of that "
                "size beside them. Save the core too, or give each the same number of columns."
            )
        rank = widths[0][0]
        for node in parts.cores:
            cores.append(_core(node, (1, rank) if node.shape[:1] == (1,) else (rank, 1), path))
        structure = structure_of(((1,) * len(widths[0]),) * rank)
        terms = Terms(structure, cores[0].ravel() if cores else np.ones(rank), tuple(factors[0]))
    else:
        cores = [_core(node, shape, path) for node, shape in zip(parts.cores, widths, strict=True)]
        terms = Terms.from_blocks(list(map(Block, cores, factors)))
    model = parts.model
    if model == "block diagonal":
        ranks = None if parts.ranks is None else _stated_ranks(parts.ranks, cores[0])
        if ranks is None and parts.ranks is not None:
            warning = f"D does not describe the core of {path}, so blocks are read off its zeros."
        model = "btd"
        structure = structure_of(ranks or ranks_from_zeros(cores[0]))
        terms = Terms(structure, cores[0][tuple(structure.element_columns)], terms.factors)
    single = all(array.dtype == np.float32 for array in (*cores, *terms.factors))
    matrices = tuple(np.ascontiguousarray(factor, float) for factor in terms.factors)
    terms = Terms(terms.structure, terms.core.astype(float), matrices)
    history = None if parts.trace is None else parts.trace.read().astype(float).ravel()
    return Contents(model, terms, "float32" if single else "float64", history), warning
