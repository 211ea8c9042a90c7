"""Save and load decompositions."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from tensorly_pbtd.interchange import Compound, Contents, compound_of, container_of, contents_of

from ..matfile.errors import FilePath, Refusal, about, naming
from ..matfile.files import open_mat
from ..matfile.values import MatObject, matlab_shape
from ..matfile.write import write
from .compound import compound_struct, compound_variables, is_compound, read_compound
from .finding import Candidate, beside, choose
from .foreign import read_parts
from .layouts import LAYOUTS, layout_variables, mean_names, mean_variables
from .struct_read import Saved, read_struct
from .struct_write import STRUCT_NAME, struct_of


def save_decomposition(
    path: FilePath, fit: Any, layout: str = "toolbox", version: str = "auto"
) -> None:
    """Write a decomposition to a MAT-file that MATLAB opens with plain ``load``.

    The file holds the layout's variables, and a struct ``pbtd`` with the whole posterior. Any file
    at ``path`` is replaced atomically.

    Parameters
    ----------
    path : str or path-like
        The file to write. No extension is added.
    fit : decomposition
        A result of ``pbtd``, ``pcp``, ``ptucker`` or ``btd``, a TensorLy ``CPTensor`` or
        ``TuckerTensor``, or a ``(weights, factors)`` or ``(core, factors)`` pair, of any backend.
        Results of ``pcoupled`` and ``pparafac2`` have a layout of their own.
    layout : {"toolbox", "tensor_toolbox", "tensorlab"}, default "toolbox"
        The Probabilistic Tensor Toolbox's variables, a Tensor Toolbox ``ktensor`` or ``ttensor``
        named ``M``, or a Tensorlab cell named ``U``.
    version : {"auto", "7", "7.3"}, default "auto"
        ``"auto"`` is v7, or v7.3 if a variable has 2 GB or more.

    Raises
    ------
    MatFileError
        If a variable is too large for ``version="7"``, or the dense core for memory.

    Warns
    -----
    UserWarning
        If the result was changed in place. It is then saved without its posterior.

    Examples
    --------
    >>> import tempfile
    >>> import matlab_bridge as mb
    >>> from tensorly_pbtd import pbtd, random_btd
    >>> X, truth = random_btd((8, 7, 6), 2, snr_db=20, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mb.save_decomposition(f"{folder}/fit.mat", pbtd(X, rank=2, random_state=0))
    ...     [variable.name for variable in mb.list_variables(f"{folder}/fit.mat")]
    ['E_G', 'E_U', 'ELBO', 'D', 'pbtd']
    """
    if layout not in LAYOUTS:
        raise ValueError(f"layout must be one of {', '.join(map(repr, LAYOUTS))}, got {layout!r}")
    if (compound := compound_of(fit)) is not None:
        if layout != "toolbox":
            raise ValueError(f"A {type(fit).__name__} has one layout of its own. Leave layout out.")
        variables = compound_variables(compound.record)
        write(path, variables | {STRUCT_NAME: compound_struct(compound)}, version)
        return
    contents = contents_of(fit)
    with naming(path):
        variables = layout_variables(contents, layout)
    write(path, variables | {STRUCT_NAME: struct_of(contents, layout)}, version)


def load_decomposition(path: FilePath, variable: str | None = None) -> Any:
    """Read a decomposition from a MAT-file into the active backend.

    A file of `save_decomposition` gives back what was saved, posterior included. It also reads the
    Probabilistic Tensor Toolbox's outputs, a ``ktensor``, a ``ttensor``, Tensorlab's cells and a
    bare cell of factors. Any of these can be the ``init`` of a fit.

    Parameters
    ----------
    path : str or path-like
        A MAT-file of version 6, 7 or 7.3.
    variable : str, optional
        The name or path of the decomposition, of its factors or core, or of a struct that holds
        it. By default the file is searched for one clear candidate.

    Returns
    -------
    CPTensor or TuckerTensor
        With ``block_ranks`` and ``blocks``. One from another toolbox has no ``posterior``, and its
        ``elbo`` and ``elbo_history`` are None unless the file has a trace.

    Raises
    ------
    MatFileError
        If the file is damaged, has a newer format version, or has no clear candidate.

    Warns
    -----
    UserWarning
        If the factors or the core were edited after the save. The edited decomposition is then
        returned, without the posterior.

    Examples
    --------
    >>> import tempfile
    >>> import matlab_bridge as mb
    >>> from tensorly_pbtd import pcp, random_btd
    >>> X, truth = random_btd((8, 7, 6), 1, n_blocks=2, snr_db=20, random_state=0)
    >>> fit = pcp(X, rank=2, random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mb.save_decomposition(f"{folder}/fit.mat", fit)
    ...     loaded = mb.load_decomposition(f"{folder}/fit.mat")
    >>> loaded.rank, loaded.noise_std == fit.noise_std
    (2, True)
    """
    with open_mat(path) as file:
        found = choose(file, variable)
        contents: Contents | Compound
        if found.parts is not None:
            contents, warning = _read_foreign(found)
        elif is_compound(found.node):
            contents, warning = _read_compound(found)
        elif variable is not None and file.find(variable) is found.node:
            contents = read_struct(found.path, found.node).contents
            warning = None
        else:
            contents, warning = _read_ours(found)
    if warning:
        warnings.warn(about(path, warning), stacklevel=2)
    return container_of(contents)


def _read_foreign(found: Candidate) -> tuple[Contents, str | None]:
    assert found.parts is not None
    if found.doubt:
        raise Refusal(found.doubt)
    return read_parts(found.path, found.parts)


def _read_compound(found: Candidate) -> tuple[Compound, str | None]:
    """The struct's result, and a warning if the means beside it have been edited."""
    compound = read_compound(found.path, found.node)
    members = found.scope.members
    expected = compound_variables(compound.record)
    names = [name for name in ("scores", "A", "H", "C") if name in members and name in expected]
    edited = " and ".join(name for name in names if not _same(members[name].read(), expected[name]))
    return (
        compound,
        edited and f"{edited} changed after the save. The result is returned as it was saved.",
    )


def _read_ours(found: Candidate) -> tuple[Contents, str | None]:
    """The struct's decomposition, unless the variables beside it now hold another."""
    saved = read_struct(found.path, found.node)
    names = mean_names(saved.contents.model, saved.layout)
    if not (edited := _edited(found, saved, names)):
        return saved.contents, None
    cause = f"{' and '.join(edited)} changed after the save and no longer match {found.path}"
    remedy = f"Pass variable='{found.path}' for the result as it was saved."
    current = beside(found, names[-1])
    if current is None or current.parts is None or not set(names) <= set(found.scope.members):
        raise Refusal(f"{cause}, and what is left is not a decomposition. {remedy}")
    contents, _ = _read_foreign(current)
    return contents, f"{cause}, so the edited values are returned without a posterior. {remedy}"


def _edited(found: Candidate, saved: Saved, names: tuple[str, ...]) -> list[str]:
    members = found.scope.members
    if not (present := [name for name in names if name in members]):
        return []
    expected = mean_variables(saved.contents, saved.layout, saved.weight_mode)
    return [name for name in present if not _same(members[name].read(), expected[name])]


def _same(read: Any, written: Any) -> bool:
    """Whether the numbers are the same. Octave may have turned objects into structs."""
    if isinstance(written, MatObject):
        fields = read.fields if isinstance(read, MatObject) else read
        return isinstance(fields, dict) and all(
            _same(fields.get(name), value) for name, value in written.fields.items()
        )
    if not isinstance(read, np.ndarray):
        return False
    if isinstance(written, list) or written.dtype == object:
        items = written if isinstance(written, list) else list(written.flat)
        return (
            read.dtype == object and read.size == len(items) and all(map(_same, read.flat, items))
        )
    numeric = read.dtype.kind in "biuf"
    return numeric and np.array_equal(read, written.reshape(matlab_shape(written.shape)))
