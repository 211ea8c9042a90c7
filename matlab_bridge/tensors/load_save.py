"""List, load and save data tensors."""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..matfile.arrays import to_numpy
from ..matfile.errors import FilePath, Refusal, about, naming
from ..matfile.files import open_mat
from ..matfile.write import write
from .finding import choose


class Variable(NamedTuple):
    """A variable of a MAT-file, as MATLAB's ``whos`` shows it.

    Attributes
    ----------
    name : str
    matlab_class : str
        Such as ``"double"``, ``"cell"`` or ``"sptensor"``.
    size : tuple of int
        MATLAB's ``size``. An old-style object such as a ``tensor`` is 1x1. The tuple is empty for
        strings, tables, function handles and classdef objects, whose headers do not hold it.
    """

    name: str
    matlab_class: str
    size: tuple[int, ...]


class TensorInfo(NamedTuple):
    """What `load_tensor` would return, and whether ``lazy=True`` can return it."""

    variable: str
    shape: tuple[int, ...]
    dtype: np.dtype
    n_bytes: int
    version: str
    can_be_lazy: bool


def list_variables(path: FilePath) -> list[Variable]:
    """List the variables of a MAT-file without reading their data.

    Parameters
    ----------
    path : str or path-like
        A MAT-file of version 4, 6, 7 or 7.3.

    Returns
    -------
    list of Variable
        The name, MATLAB class and size of each variable.

    Raises
    ------
    MatFileError
        If the file is damaged or is not a MAT-file.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import matlab_bridge as mb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mb.save_tensor(f"{folder}/data.mat", np.ones((4, 3, 2), "float32"))
    ...     mb.list_variables(f"{folder}/data.mat")
    [Variable(name='X', matlab_class='single', size=(4, 3, 2))]
    """
    with open_mat(path) as file:
        return [
            Variable(name, node.matlab_class, node.shape) for name, node in file.variables.items()
        ]


def load_tensor(path: FilePath, variable: str | None = None, lazy: bool = False) -> Any:
    """Read a tensor from a MAT-file, with the values, class and axis order that MATLAB shows.

    It reads full and sparse arrays, Tensor Toolbox ``tensor`` and ``sptensor`` objects, the
    included part of a PLS_Toolbox ``dataset``, and an unfolded ``X`` beside its ``DimX``.

    Parameters
    ----------
    path : str or path-like
        A MAT-file of version 4, 6, 7 or 7.3.
    variable : str, optional
        A name, or a path such as ``"data.X"``, ``"runs{2}.X"`` or ``"s(2).a"``, with indices from
        one. By default the file is searched for one clear candidate, as is a cell or struct that
        is named.
    lazy : bool, default False
        Leave the data on disk and return a Dask array. It needs a v7.3 file.

    Returns
    -------
    tensor
        An array of the active TensorLy backend, or a Dask array if ``lazy``.

    Raises
    ------
    MatFileError
        If the file is damaged or is not a MAT-file, if it has no clear candidate, or if the
        tensor does not fit in memory.

    Warns
    -----
    UserWarning
        If a ``dataset`` excludes part of its data, or ``DimX`` does not match ``X``.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import matlab_bridge as mb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mb.save_tensor(f"{folder}/data.mat", np.arange(24.0).reshape(4, 3, 2))
    ...     X = mb.load_tensor(f"{folder}/data.mat")
    >>> tuple(X.shape), float(X[3, 0, 1])
    ((4, 3, 2), 19.0)
    """
    with open_mat(path) as file:
        if lazy and file.version != "7.3":
            raise Refusal(
                f"lazy=True needs a v7.3 file, and this one is v{file.version}. Leave it out, or "
                "save the array in MATLAB with save(file, name, '-v7.3')."
            )
        source = choose(file, variable)
        if lazy:
            source.require_written()
        array = source.load(lazy)
    if source.warning:
        warnings.warn(about(path, source.warning), stacklevel=2)
    return array if lazy else _to_backend(array)


def _to_backend(array: np.ndarray) -> Any:
    """An array of the active backend with the same dtype, sharing memory where it can."""
    if tl.get_backend() == "numpy":
        return array
    if tl.get_backend() == "pytorch":
        import torch

        return torch.as_tensor(array)
    return tl.tensor(array, dtype=array.dtype)


def tensor_info(path: FilePath, variable: str | None = None) -> TensorInfo:
    """Describe the tensor that `load_tensor` would pick, without reading it."""
    with open_mat(path) as file:
        source = choose(file, variable)
        source.require_written()
    n_bytes = math.prod(source.shape) * source.dtype.itemsize
    can_be_lazy = source.can_be_lazy and file.version == "7.3"
    return TensorInfo(
        source.variable, source.shape, source.dtype, n_bytes, file.version, can_be_lazy
    )


def save_tensor(path: FilePath, X: Any, variable: str = "X", *, version: str = "auto") -> None:
    """Write a tensor as the one variable of a MAT-file.

    Any file at ``path`` is replaced atomically: a failure or a kill leaves it whole.

    Parameters
    ----------
    path : str or path-like
        The file to write. No extension is added.
    X : array
        A NumPy, PyTorch or JAX array, a table, or a list of them, which is stacked as for a fit.
        Its dtype gives the MATLAB class, and masked entries become NaN. As in MATLAB, a vector is
        a row, and trailing axes of length one are dropped.
    variable : str, default "X"
        Its name in MATLAB.
    version : {"auto", "7", "7.3"}, default "auto"
        ``"auto"`` is v7, or v7.3 for a tensor of 2 GB or more. Only v7.3 can be read lazily.

    Raises
    ------
    MatFileError
        If the tensor is too large for ``version="7"``.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import matlab_bridge as mb
    >>> counts = np.ma.masked_less(np.arange(24).reshape(4, 3, 2), 1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mb.save_tensor(f"{folder}/data.mat", counts, "counts", version="7.3")
    ...     float(mb.load_tensor(f"{folder}/data.mat", "counts")[0, 0, 0])
    nan
    """
    with naming(path):
        array = to_numpy(X)
    write(path, {variable: array}, version)
