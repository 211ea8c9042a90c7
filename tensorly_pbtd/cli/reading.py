"""The command's input: a MAT-file or whatever ``to_tensor`` reads, in memory or left on disk."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from matlab_bridge.matfile.errors import about
from matlab_bridge.matfile.files import is_mat
from matlab_bridge.matfile.values import size_text
from matlab_bridge.tensors.load_save import TensorInfo, read_tensor, to_backend
from matlab_bridge.tensors.runs import read_unequal_runs
from matlab_bridge.tensors.sources import column_major, read_shape

from .. import to_tensor
from ..io.clocks import get_clocks
from ..io.files.no_table import NoTable
from ..io.files.npy import NPY_MARK, map_npy
from ..io.files.sparse_files import read_listed_tensor
from ..io.labels import Labels
from ..io.sparse_input import as_sparse
from ..io.stacking import Gathered, gather
from ..runtime.libraries import is_instance
from ..runtime.memory import should_stay_on_disk

#: The flags that are arguments of ``to_tensor``.
TABLE_FLAGS = ("modes", "values", "decimal", "encoding", "duplicates")


class InputFile(NamedTuple):
    """An input file is a tensor as the command has read it.

    Attributes
    ----------
    name : for messages
    axes : the file's mode for each of the tensor's, if they were reordered
    clocks : (n_runs, n_rows), if the samples are runs that each have their own times
    """

    data: Gathered
    name: str
    axes: tuple[int, ...] = ()
    clocks: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def made_full(self) -> InputFile:
        """Return the input as a full tensor, for what cannot be done with a sparse one."""
        if (sparse := as_sparse(self.data.array)) is None:
            return self
        return self._replace(data=Gathered(sparse.full(), self.data.labels))

    @property
    def is_on_disk(self) -> bool:
        array = self.data.array
        return isinstance(array, np.memmap) or is_instance(array, "dask.array", "Array")


def open_npy(path: str, variable: str | None) -> np.ndarray | None:
    """Return the array of a .npy file, mapped and unread, or None for another kind of file."""
    if not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        head = file.read(len(NPY_MARK))
    if head != NPY_MARK:
        if path.lower().endswith(".npy") and head != b"MATLAB":
            raise ValueError(about(path, "it is not a .npy file. Save it again with numpy.save."))
        return None
    if variable is not None:
        raise ValueError(about(path, "a .npy file holds one array. Leave --variable out."))
    return map_npy(path)


def _is_large(info: TensorInfo) -> bool:
    return info.can_be_lazy and should_stay_on_disk(info.shape, info.dtype)


def _reshaped(data: Gathered, shape: Any, path: str) -> Gathered:
    if shape is None:
        return data
    if (sizes := read_shape(shape, data.array.size)) is None:
        sizes_text = f"--shape is {size_text(shape)}, but it holds {size_text(data.shape)}"
        raise ValueError(about(path, f"{sizes_text}. Give sizes with the same product."))
    return Gathered(column_major(data.array, sizes))


def _transposed(array: Any, axes: Sequence[int]) -> Any:
    if hasattr(array, "permute"):
        return array.permute(*axes)
    return array.transpose(axes)


def _reordered(data: Gathered, modes: list[str], name: str) -> InputFile:
    old = data.labels
    assert old is not None
    axes = tuple(map(old.names.index, modes))
    return InputFile(Gathered(_transposed(data.array, axes), old.select_modes(axes)), name, axes)


def _with_modes(data: Gathered, modes: list[str] | None, path: str, name: str) -> InputFile:
    """Return the data transposed if these are its own names, and otherwise renamed."""
    order = len(data.shape)
    old = data.labels or Labels((), (None,) * order)
    if modes is None or tuple(modes) == old.names:
        return InputFile(data, name)
    if not len(set(modes)) == len(modes) == order:
        raise ValueError(about(path, f"--modes needs {order} distinct names, one for each mode."))
    if set(modes) == set(old.names):
        return _reordered(data, modes, name)
    for new, own in zip(modes, old.names, strict=False):
        if new != own and new in old.names:
            known = f"its modes are {','.join(old.names)}, so {new!r} is not the name of {own!r}"
            raise ValueError(
                about(path, f"{known}. Give --modes just those names to reorder them.")
            )
    return InputFile(Gathered(data.array, replace(old, names=tuple(modes))), name)


def _read(path: str, variable: str | None, shape: Any, table: dict[str, Any]) -> InputFile:
    """Return the file's tensor. ``table`` has the further arguments of ``to_tensor``."""
    modes = table.get("modes")
    values = table.get("values") or variable
    if (array := open_npy(path, values)) is not None:
        if not should_stay_on_disk(array.shape, array.dtype):
            array = np.array(array, dtype=array.dtype.newbyteorder("="))
        return _with_modes(_reshaped(Gathered(array), shape, path), modes, path, path)
    if is_mat(path):
        name, data = read_tensor(path, values, _is_large, shape, labelled=True, sparse=True)
        data = Gathered(to_backend(data.array), data.labels)
        return _with_modes(data, modes, path, f"{name} in {path}")
    if (listed := read_listed_tensor(path, values)) is not None:
        data = listed if shape is None else InputFile(listed, path).made_full().data
        return _with_modes(_reshaped(data, shape, path), modes, path, path)
    table = table | {"values": values, "modes": None if shape else modes}
    try:
        labelled = to_tensor(path, **table)
    except NoTable as error:
        raise ValueError(f"{error} And it is not a MAT-file.") from None
    data = _reshaped(gather(labelled, path), shape, path)
    if shape:
        return _with_modes(data, modes, path, path)
    return InputFile(data, path, clocks=get_clocks(labelled))


def read_input(arguments: Namespace) -> InputFile:
    table = {name: getattr(arguments, name) for name in TABLE_FLAGS}
    if getattr(arguments, "model", None) == "parafac2":
        table["ragged"] = True
        if (
            is_mat(arguments.file)
            and (runs := read_unequal_runs(arguments.file, arguments.variable)) is not None
        ):
            return _with_modes(Gathered(runs), arguments.modes, arguments.file, arguments.file)
    return _read(arguments.file, arguments.variable, arguments.shape, table)


def _read_companion(source: str, arguments: Namespace, shape: tuple[int, ...]) -> Any:
    """Return the array in the file ``source``, or in the variable or column of that name."""
    path = arguments.file
    is_file = os.path.exists(source) or any(n.lower().endswith(".npy") for n in (source, path))
    path, variable = (source, None) if is_file else (path, source)
    is_matlab = is_mat(path)
    table = {"decimal": arguments.decimal, "encoding": arguments.encoding}
    if not (is_matlab or path.lower().endswith(".npy")):
        table |= {"modes": arguments.modes, "duplicates": arguments.duplicates}
    data = _read(path, variable, None, table).made_full().data
    if arguments.shape and np.prod(data.shape) == np.prod(shape):
        return _read(path, variable, shape, table).made_full().data.array
    if not is_matlab:
        if data.labels:
            return data
        return data.array
    # MATLAB drops trailing axes of length one, where NumPy would add leading ones.
    return data.array.reshape(*data.shape, *(1,) * (len(shape) - data.array.ndim))


def _companion_for(source: str | None, arguments: Namespace, tensor: InputFile) -> Any:
    """Return a ``sigma`` or an ``exposure``. Without labels, it is in the order of the file."""
    if not source:
        return None
    if not tensor.axes:
        return _read_companion(source, arguments, tensor.shape)
    shape = tuple(tensor.shape[n] for n in np.argsort(tensor.axes))
    if isinstance(array := _read_companion(source, arguments, shape), Gathered):
        return array
    return _transposed(array[(None,) * (len(tensor.axes) - array.ndim)], tensor.axes)


def model_options(arguments: Namespace, tensor: InputFile) -> dict[str, Any]:
    """The keywords for the flags that ``fit`` and ``complete`` share, where they were given."""
    given = {
        "max_rank": arguments.max_rank,
        "constraints": arguments.constraints,
        "noise": arguments.noise,
        "likelihood": arguments.likelihood,
        "sigma": _companion_for(arguments.sigma, arguments, tensor),
        "exposure": _companion_for(arguments.exposure, arguments, tensor),
        "smooth": arguments.smooth,
        "random_state": arguments.seed,
        "verbose": not arguments.quiet,
    }
    return {name: value for name, value in given.items() if value is not None}
