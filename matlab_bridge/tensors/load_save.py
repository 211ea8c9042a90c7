"""List, load and save data tensors."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from scipy.sparse import coo_array

from tensorly_pbtd.io.labels import unnamed
from tensorly_pbtd.io.stacking import Gathered
from tensorly_pbtd.runtime.libraries import require_tables

from ..matfile.arrays import to_numpy
from ..matfile.errors import FilePath, Refusal, about, naming
from ..matfile.files import MatFile, open_mat
from ..matfile.write import write
from .finding import choose
from .sources import Source, read_shape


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


def load_tensor(
    path: FilePath,
    variable: str | None = None,
    lazy: bool = False,
    *,
    shape: Sequence[int] | None = None,
    labelled: bool = False,
    sparse: bool = False,
) -> Any:
    """Read a tensor from a MAT-file, with the values, class and axis order that MATLAB shows.

    It reads full and sparse arrays, Tensor Toolbox ``tensor`` and ``sptensor`` objects, the
    included part of a PLS_Toolbox ``dataset``, and an unfolded ``X`` beside its ``DimX``. A cell of
    equal matrices is stacked along a last mode, so FieldTrip's trials, like EEGLAB's, come as
    channels x time x trials.

    Parameters
    ----------
    path : str or path-like
        A MAT-file of version 4, 6, 7 or 7.3.
    variable : str, optional
        A name, or a path such as ``"data.X"``, ``"runs{2}.X"`` or ``"s(2).a"``, with indices from
        one. By default the file is searched for one clear candidate, as is a cell or struct that
        is named.
    lazy : bool, default False
        Leave the data on disk and return a Dask array. It needs a v7.3 file, or an ``.fdt``.
    shape : sequence of int, optional
        Reshape the array as MATLAB's ``reshape`` does, column by column. One size may be -1.
    labelled : bool, default False
        Return an ``xarray.DataArray`` with the file's axes: a dataset's scales and labels, a
        recording's channels and times, or the vectors beside the array that match just one mode.
        A matrix of pixels beside ``nRow`` and ``nCol`` is folded to rows x columns x bands.
    sparse : bool, default False
        Return an ``sptensor`` or a sparse matrix as a SciPy ``coo_array``, not as a full array.

    Returns
    -------
    tensor
        An array of the active TensorLy backend, or a Dask array if ``lazy``. A ``DataArray`` holds
        a NumPy or a Dask array.

    Raises
    ------
    MatFileError
        If the file is damaged or is not a MAT-file, if it has no clear candidate, or if the
        tensor does not fit in memory.

    Warns
    -----
    UserWarning
        If a ``dataset`` excludes part of its data, if ``DimX`` does not match ``X``, or if a
        small three-way array was picked over a far larger matrix or cell.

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
    if labelled and sparse:
        raise ValueError("labelled and sparse do not combine: a DataArray holds no SciPy array.")
    if labelled:
        require_tables("labelled=True", ("xarray",))
    data = read_tensor(path, variable, lambda _: lazy, shape, labelled, sparse).data
    if labelled:
        import xarray

        labels = data.labels
        names = labels.names if labels else tuple(map(unnamed, range(data.array.ndim)))
        return xarray.DataArray(data.array, labels and labels.for_xarray(), names)
    return to_backend(data.array)


class Loaded(NamedTuple):
    variable: str
    data: Gathered


def _can_be_lazy(source: Source, file: MatFile) -> bool:
    return source.can_be_lazy and (file.version == "7.3" or source.stored.kind == "char")


def read_tensor(
    path: FilePath,
    variable: str | None,
    is_lazy: Callable[[TensorInfo], bool],
    shape: Sequence[int] | None,
    labelled: bool,
    sparse: bool,
) -> Loaded:
    """`load_tensor` in NumPy's arrays, with the labels beside them, so that it needs no xarray."""
    if shape is not None:
        read_shape(shape)
    with open_mat(path) as file:
        source = choose(file, variable, shape, labelled)
        if lazy := is_lazy(_info(source, file)):
            if file.version != "7.3" and not _can_be_lazy(source, file):
                raise Refusal(
                    f"lazy=True needs a v7.3 file, and this one is v{file.version}. Leave it out, "
                    "or save the array in MATLAB with save(file, name, '-v7.3')."
                )
            source.require_written()
        if sparse and source.listed is not None and not lazy:
            indices, values = source.listed()
            array = coo_array((values, indices), source.shape)
        else:
            array = source.load(lazy)
        labels = source.labels() if labelled and source.labels else None
    if source.warning:
        warnings.warn(about(path, source.warning), stacklevel=3)
    return Loaded(source.variable, Gathered(array, labels))


def to_backend(array: Any) -> Any:
    """A NumPy array in the active backend, with the same dtype, sharing memory where it can."""
    if tl.get_backend() == "numpy" or not isinstance(array, np.ndarray):
        return array
    if tl.get_backend() == "pytorch":
        import torch

        return torch.as_tensor(array)
    return tl.tensor(array, dtype=array.dtype)


def _info(source: Source, file: MatFile) -> TensorInfo:
    n_bytes = source.size * source.dtype.itemsize
    lazy = _can_be_lazy(source, file)
    return TensorInfo(source.variable, source.shape, source.dtype, n_bytes, file.version, lazy)


def tensor_info(path: FilePath, variable: str | None = None) -> TensorInfo:
    """Describe the tensor that the command would pick, without reading it."""
    with open_mat(path) as file:
        source = choose(file, variable, folds=True)
        source.require_written()
        return _info(source, file)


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
