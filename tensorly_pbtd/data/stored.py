"""Arrays on disk, as Dask arrays whose chunks any process can read."""

from __future__ import annotations

import math
import mmap
import os
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

CHUNK_ENTRIES = 2**23


def dask_array_module() -> Any:
    """``dask.array``, or an error that says how to get it."""
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            "Data that stay on disk need Dask. Install it with: "
            'pip install "dask[array,distributed]"'
        ) from error
    return dask.array


def is_instance(value: Any, module: str, name: str) -> bool:
    """``isinstance`` for an optional library, without importing it."""
    kind = getattr(sys.modules.get(module), name, None)
    return kind is not None and isinstance(value, kind)


@dataclass(frozen=True)
class _FileArray:
    """Opens its file for each read, so that it pickles and holds no pages in between."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)


@dataclass(frozen=True)
class _Hdf5Array(_FileArray):
    name: str

    def __getitem__(self, key: Any) -> np.ndarray:
        import h5py

        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.name][key], dtype=self.dtype)


@dataclass(frozen=True)
class _MappedArray(_FileArray):
    offset: int

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[key])


def _chunk_shape(shape: tuple[int, ...], stored: tuple[int, ...] | None) -> tuple[int, ...]:
    """Whole stored chunks, joined along the fastest axes first so that reads are long."""
    chunk = list(stored or (1,) * len(shape))
    # A chunk that is thin in the longest mode would give a partial result as large as itself.
    longest = int(np.argmax(shape))
    chunk[longest] *= max(1, min(128 // chunk[longest], CHUNK_ENTRIES // math.prod(chunk)))
    chunk[longest] = max(1, min(chunk[longest], shape[longest]))
    for axis in reversed(range(len(shape))):
        factor = max(1, CHUNK_ENTRIES // math.prod(chunk))
        chunk[axis] = max(1, min(shape[axis], chunk[axis] * factor))
    return tuple(chunk)


def _wrap(source: Any, stored: tuple[int, ...] | None = None) -> Any:
    shape = tuple(source.shape)
    return dask_array_module().from_array(
        source,
        chunks=_chunk_shape(shape, stored),
        name=False,
        inline_array=True,
        meta=np.empty((0,) * len(shape), source.dtype),
    )


def hdf5_as_dask(dataset: Any) -> Any:
    """A Dask array over an ``h5py.Dataset``; it stays readable after the file is closed."""
    path = os.path.abspath(dataset.file.filename)
    if dataset.file.mode != "r" or dataset.file.driver == "core" or not os.path.isfile(path):
        return _wrap(dataset, dataset.chunks)  # cannot be opened a second time
    dtype = dataset.dtype.newbyteorder("=")
    return _wrap(_Hdf5Array(path, dataset.shape, dtype, dataset.name), dataset.chunks)


def as_dask(tensor: Any) -> Any | None:
    """``tensor`` as a Dask array if it lives on disk or on workers, otherwise None."""
    if is_instance(tensor, "dask.array", "Array"):
        return tensor
    if is_instance(tensor, "h5py", "Dataset"):
        return hdf5_as_dask(tensor)
    if is_instance(tensor, "zarr", "Array"):
        return _wrap(tensor, tensor.chunks)
    if isinstance(tensor, np.memmap) and tensor.size > CHUNK_ENTRIES and find_spec("dask"):
        fortran = tensor.flags.f_contiguous
        stored = tensor.T if fortran else tensor
        # A view's offset is its parent's, and copy-on-write edits are not in the file.
        if isinstance(tensor.base, mmap.mmap) and tensor.filename and tensor.mode != "c":
            array = _wrap(
                _MappedArray(str(tensor.filename), stored.shape, stored.dtype, tensor.offset)
            )
        else:
            array = _wrap(_Indexed(stored))
        return array.T if fortran else array
    return None


class _Indexed:
    """Hides an ndarray from Dask, which would otherwise copy all of it."""

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])
