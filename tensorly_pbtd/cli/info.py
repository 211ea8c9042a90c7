"""``pbtd info``: what a file holds."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from matlab_bridge.decompositions.finding import UNLIKELY, Candidate, candidates
from matlab_bridge.decompositions.load_save import load_decomposition
from matlab_bridge.matfile.errors import MatFileError, Refusal, about
from matlab_bridge.matfile.files import is_mat, open_mat
from matlab_bridge.matfile.paths import listing
from matlab_bridge.matfile.values import size_text
from matlab_bridge.tensors.load_save import tensor_info

from .. import BTDResult, CoupledResult, CPResult, Parafac2Result
from ..io.labels import Labels
from ..results.summary import describe_ranks
from .reading import open_npy, read_input
from .spreadsheets import as_cells


def _table(rows: list[tuple[str, str, str]]) -> Iterator[str]:
    name_width, size_width = (max((len(row[i]) for row in rows), default=0) for i in (0, 1))
    for name, size, kind in rows:
        line = f"  {name:<{name_width}}  {size:<{size_width}}  {kind}"
        yield "".join(letter if letter.isprintable() else " " for letter in line)


def _summary(fit: Any) -> str:
    if isinstance(fit, BTDResult | CPResult | CoupledResult | Parafac2Result):
        return fit.summary()
    lines = [
        f"Decomposition of a {' x '.join(map(str, fit.shape))} tensor, with no posterior",
        f"  blocks: {describe_ranks(fit.block_ranks)}",
    ]
    if history := getattr(fit, "elbo_history", None):
        lines.append(f"  ELBO {history[-1]:,.1f} after {len(history)} sweeps")
    return "\n".join(lines)


def _guesses(path: str, variable: str | None, found: list[Candidate]) -> Iterator[str]:
    """Yield what the other commands would take from the file. Where they would fail, nothing."""
    fit = None
    with suppress(MatFileError):
        fit = load_decomposition(path, variable) if len(found) == 1 else None
    with suppress(MatFileError):
        info = tensor_info(path, variable)
        is_cell = len(found) == 1 and found[0].path == info.variable  # it could be either
        if not found or is_cell or (fit is not None and info.shape == fit.shape):  # not its core
            yield f"pbtd fit would read {info.variable} ({size_text(info.shape)})"
    if len(found) > 1:
        yield f"Decompositions, to name with --variable: {listing(c.path for c in found)}"
    elif fit is not None:
        yield _summary(fit)


def _describe_tables(arguments: Namespace) -> None:
    data = read_input(arguments).data
    order = data.array.ndim
    labels = data.labels or Labels.blank(order)
    rows = []
    for name, length, values in zip(labels.names, data.shape, labels.coordinates, strict=True):
        ends = "no labels" if values is None else "{} ... {}".format(*as_cells(values[[0, -1]]))
        rows.append((name, str(length), ends))
    holes = float(np.isnan(data.array).mean()) if isinstance(data.array, np.ndarray) else 0.0
    missing = f", {holes:.1%} missing" if holes else ""
    title = about(arguments.file, f"{size_text(data.shape)} tensor{missing}")
    print("\n".join([title, *_table(rows)]))


def run(arguments: Namespace) -> None:
    path = arguments.file
    variable = arguments.variable
    if (array := open_npy(path, variable)) is not None:
        print(about(path, f"NumPy array, {size_text(array.shape) or 'scalar'} {array.dtype.name}"))
        return
    if not is_mat(path):
        _describe_tables(arguments)
        return
    with open_mat(path) as file:
        nodes = dict(file.variables) if variable is None else {variable: file.find(variable)}
        if variable is not None and nodes[variable].size == 1:
            nodes |= {variable + step: node for step, node in nodes[variable].children()}
        rows = [(name, size_text(node.shape), node.matlab_class) for name, node in nodes.items()]
        lines = [about(path, f"MAT-file, version {file.version}"), *_table(rows)]
        lines += [f"{name!r} {why}" for name, node in nodes.items() if (why := node.unwritten())]
        found: list[Candidate] = []
        with suppress(Refusal):  # a file too tangled to search can still be listed
            found = [c for c in candidates(file, variable) if c.priority > UNLIKELY]
    if len(found) == 1 and found[0].parts is None:
        lines.append(_summary(load_decomposition(path, variable)))
    else:
        lines += _guesses(path, variable, found)
    print("\n".join(lines))
