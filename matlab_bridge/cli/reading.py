"""The command's input: a MAT-file or whatever ``to_tensor`` reads, in memory or left on disk."""

from __future__ import annotations

import os
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

from tensorly_pbtd import to_tensor
from tensorly_pbtd.interchange import (
    NPY_MARK,
    Gathered,
    Labels,
    NoTable,
    as_sparse,
    gather,
    is_instance,
    map_npy,
    should_stay_on_disk,
)

from ..matfile.errors import about
from ..matfile.files import is_mat
from ..matfile.values import size_text
from ..tensors.load_save import TensorInfo, read_tensor, to_backend
from ..tensors.sources import column_major, read_shape


class Input(NamedTuple):
    """``name`` is for messages."""

    data: Gathered
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    def made_full(self) -> Input:
        """For what cannot be done with a sparse tensor."""
        if (sparse := as_sparse(self.data.array)) is None:
            return self
        return Input(Gathered(sparse.full(), self.data.labels), self.name)

    @property
    def is_on_disk(self) -> bool:
        array = self.data.array
        return isinstance(array, np.memmap) or is_instance(array, "dask.array", "Array")


def open_npy(path: str, variable: str | None) -> np.ndarray | None:
    """The array of a .npy file, mapped and unread, or None for another kind of file."""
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


def _renamed(data: Gathered, modes: list[str] | None, path: str) -> Gathered:
    order = len(data.shape)
    if modes is None:
        return data
    if not len(set(modes)) == len(modes) == order:
        raise ValueError(about(path, f"--modes needs {order} distinct names, one for each mode."))
    old = data.labels or Labels((), (None,) * order)
    return Gathered(data.array, Labels(tuple(modes), old.coordinates, old.numbers))


def _read(path: str, variable: str | None, shape: Any, table: dict[str, Any]) -> Input:
    """``table`` has the further arguments of ``to_tensor``."""
    modes, values = table.get("modes"), table.get("values") or variable
    if (array := open_npy(path, values)) is not None:
        if not should_stay_on_disk(array.shape, array.dtype):
            array = np.array(array, dtype=array.dtype.newbyteorder("="))
        return Input(_renamed(_reshaped(Gathered(array), shape, path), modes, path), path)
    if is_mat(path):
        name, data = read_tensor(path, values, _is_large, shape, labelled=True, sparse=True)
        data = Gathered(to_backend(data.array), data.labels)
        return Input(_renamed(data, modes, path), f"{name} in {path}")
    table = table | {"values": values, "modes": None if shape else modes}
    try:
        labelled = to_tensor(path, **table)
    except NoTable as error:
        raise ValueError(f"{error} And it is not a MAT-file.") from None
    data = _reshaped(gather(labelled, path), shape, path)
    return Input(_renamed(data, modes, path) if shape else data, path)


def read_input(arguments: Namespace) -> Input:
    table = {name: getattr(arguments, name) for name in ("modes", "values", "decimal", "encoding")}
    return _read(arguments.file, arguments.variable, arguments.shape, table)


def _read_sigma(arguments: Namespace, shape: tuple[int, ...]) -> Any:
    """From the file that ``--sigma`` names, or from the variable or column of that name."""
    source, path = arguments.sigma, arguments.file
    is_file = os.path.exists(source) or any(n.lower().endswith(".npy") for n in (source, path))
    path, variable = (source, None) if is_file else (path, source)
    is_matlab, table = is_mat(path), {"decimal": arguments.decimal, "encoding": arguments.encoding}
    if not (is_matlab or path.lower().endswith(".npy")):
        table["modes"] = arguments.modes
    data = _read(path, variable, None, table).made_full().data
    if arguments.shape and np.prod(data.shape) == np.prod(shape):
        return _read(path, variable, shape, table).made_full().data.array
    if not is_matlab:
        return data if data.labels else data.array
    # MATLAB drops trailing axes of length one, where NumPy would add leading ones.
    return data.array.reshape(*data.shape, *(1,) * (len(shape) - data.array.ndim))


def model_options(arguments: Namespace, shape: tuple[int, ...]) -> dict[str, Any]:
    """The keywords for the flags that ``fit`` and ``complete`` share, where they were given."""
    given = {
        "max_rank": arguments.max_rank,
        "constraints": arguments.constraints,
        "noise": arguments.noise,
        "likelihood": arguments.likelihood,
        "sigma": arguments.sigma and _read_sigma(arguments, shape),
        "smooth": arguments.smooth,
        "random_state": arguments.seed,
        "verbose": not arguments.quiet,
    }
    return {name: value for name, value in given.items() if value is not None}
