"""Arrays on disk, as Dask arrays whose chunks any process can read."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..runtime.libraries import dask_array_module, is_instance
from .identity import Stamp, holds_mapping, is_whole_mapping
from .unwritten import unwritten_hdf5, unwritten_zarr

#: The entries up to which stored chunks are joined into one Dask chunk.
CHUNK_ENTRIES = 2**23
#: The length that a chunk is first given along the longest mode, where there is room. A thin one
#: would give a partial result as large as itself.
_LEAST_THICKNESS = 128


def open_hdf5(path: str, locking: bool | None = None) -> Any:
    """Open an HDF5 file for reading, with the locking of any handle that this process has on it.

    HDF5 refuses a second handle with another setting. So ``locking`` is tried first, and then each
    of the others.
    """
    import h5py

    for setting in (locking, False, True):
        try:
            return h5py.File(path, "r", locking=setting)
        except OSError as error:
            if "locking" not in str(error) or "match" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


@dataclass(frozen=True)
class _FileArray:
    """A file array is an array on disk that opens its file anew for each read.

    So it can be pickled, and holds no pages between reads.

    Attributes
    ----------
    stamp : the state of the file, which is checked before and after each read
    shape, dtype : those of the array
    """

    stamp: Stamp
    shape: tuple[int, ...]
    dtype: np.dtype

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "path" in state:  # pickled by the first release, which knew a file by its path alone
            with open(state.pop("path"), "rb") as file:
                state |= {"stamp": Stamp.of(file), "locking": None}
        self.__dict__.update(state)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def _read(self, key: Any) -> np.ndarray:
        """Return the part of the array that ``key`` indexes."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> np.ndarray:
        self.stamp.check()
        try:
            return self._read(key)
        finally:
            self.stamp.check()  # the file may have been swapped during the read


@dataclass(frozen=True)
class _Hdf5Array(_FileArray):
    """This is a dataset in an HDF5 file.

    Attributes
    ----------
    name : the dataset's path within the file
    locking : the setting with which the file is opened first
    """

    name: str
    locking: bool | None

    def _read(self, key: Any) -> np.ndarray:
        with open_hdf5(self.stamp.path, self.locking) as file:
            return np.asarray(file[self.name][key], dtype=self.dtype)


@dataclass(frozen=True)
class _MappedArray(_FileArray):
    """This is a C-contiguous array in a file, which is mapped into memory for each read.

    Attributes
    ----------
    offset : the bytes in the file before the first entry
    """

    offset: int

    def _read(self, key: Any) -> np.ndarray:
        mapping = np.memmap(self.stamp.path, self.dtype, "r", self.offset, self.shape)
        return np.asarray(mapping[key])


@dataclass(frozen=True)
class _ZarrArray(_FileArray):
    """This is a Zarr array in a local folder.

    Its stamp is that of the metadata. Without a check, deleted chunks would read as zeros.

    Attributes
    ----------
    array : the Zarr array, opened by its absolute path
    """

    array: Any

    def _read(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])


class _Indexed:
    """This wrapper hides an ndarray from Dask, which would otherwise copy all of it."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.asarray(self.array[key])


class _OpenDataset(_Indexed):
    """This is an h5py dataset that is read through the user's own handle.

    It refuses to be pickled, since Dask's workers would open whatever file has its name.
    """

    def __reduce__(self) -> Any:
        raise TypeError(
            "This h5py dataset cannot be sent to workers: its file is open for writing, is not "
            "on disk, or is no longer at its path. Open it again, read-only."
        )


def _chunk_shape(shape: tuple[int, ...], stored: tuple[int, ...] | None) -> tuple[int, ...]:
    """Return the shape of a Dask chunk, which joins whole chunks of the ``stored`` shape.

    They are joined along the longest mode until the chunk is thick enough, and then along the
    fastest axes first, up to ``CHUNK_ENTRIES``.
    """
    chunk = list(stored or (1,) * len(shape))
    longest = int(np.argmax(shape))
    wanted = _LEAST_THICKNESS // chunk[longest]
    room = CHUNK_ENTRIES // math.prod(chunk)
    chunk[longest] *= max(1, min(wanted, room))
    chunk[longest] = max(1, min(chunk[longest], shape[longest]))

    for axis in reversed(range(len(shape))):
        factor = max(1, CHUNK_ENTRIES // math.prod(chunk))
        chunk[axis] = max(1, min(shape[axis], chunk[axis] * factor))
    return tuple(chunk)


def _wrap(source: Any, stored: tuple[int, ...] | None = None) -> Any:
    """Return a Dask array over anything that can be indexed. ``stored`` is its chunks' shape."""
    shape = tuple(source.shape)
    return dask_array_module().from_array(
        source,
        chunks=_chunk_shape(shape, stored),
        name=False,
        inline_array=True,
        meta=np.empty((0,) * len(shape), source.dtype),
    )


def _reopenable(dataset: Any) -> _Hdf5Array | None:
    """Return the dataset as an array that is read by its path, or None if that is not safe.

    The file must be open only for reading, and its path must lead to the very file that is open.
    """
    handle = dataset.file
    if handle.mode != "r" or handle.swmr_mode or handle.driver not in ("sec2", "windows"):
        return None
    path = os.path.realpath(handle.filename)
    is_locking = handle.id.get_access_plist().get_file_locking()[0]
    locking = None if is_locking else False
    try:
        if not os.path.samestat(os.stat(path), os.fstat(handle.id.get_vfd_handle())):
            return None
        with open(path, "rb") as file:
            stamp = Stamp.of(file)
        with open_hdf5(path, locking) as again:
            if dataset.name is None or again.get(dataset.name) != dataset:
                return None
    except OSError:
        return None
    native_dtype = dataset.dtype.newbyteorder("=")
    return _Hdf5Array(stamp, dataset.shape, native_dtype, dataset.name, locking)


def hdf5_as_dask(dataset: Any) -> Any:
    """Return a Dask array over an ``h5py.Dataset``. Where it can, it outlives the open file."""
    if not dataset:
        raise ValueError("The h5py dataset's file is closed. Keep it open while it is in use.")
    if cause := unwritten_hdf5(dataset):
        raise ValueError(f"The dataset {dataset.name} in {dataset.file.filename} {cause}")
    return _wrap(_reopenable(dataset) or _OpenDataset(dataset), dataset.chunks)


def _zarr_as_dask(array: Any) -> Any:
    """Return the Dask array, pinned to its absolute path, since Zarr keeps a relative one."""
    if not is_instance(array.store, "zarr.storage", "LocalStore"):
        return _wrap(array, array.chunks)
    import zarr

    folder = os.path.realpath(os.path.join(array.store.root, array.path))
    version = array.metadata.zarr_format
    metadata_name = ".zarray" if version == 2 else "zarr.json"
    remedy = "It was moved, or the working directory has changed. Open it again."
    try:
        with open(os.path.join(folder, metadata_name), "rb") as file:
            stamp = Stamp.of(file)
    except FileNotFoundError:
        raise FileNotFoundError(f"The Zarr array is not at {folder}. {remedy}") from None
    pinned = zarr.open_array(folder, mode="r", zarr_format=version)
    if (pinned.shape, pinned.dtype, pinned.chunks) != (array.shape, array.dtype, array.chunks):
        raise OSError(f"The Zarr array at {folder} is not the one that was opened. {remedy}")
    if cause := unwritten_zarr(pinned, folder):
        raise ValueError(f"The Zarr array at {folder} {cause}")
    return _wrap(_ZarrArray(stamp, array.shape, array.dtype, pinned), array.chunks)


def _remappable(array: np.memmap) -> _MappedArray | None:
    """Return a C-contiguous mapping as an array that is read by its path.

    The result is None unless that path still leads to the mapping's data.
    """
    try:
        with open(os.path.realpath(str(array.filename)), "rb") as file:
            # Earlier writes to a mapping can reach the file, and its time, at any moment.
            stamp = Stamp.of(file, timed=array.mode == "r")
            if holds_mapping(file, array):
                return _MappedArray(stamp, array.shape, array.dtype, array.offset)
    except OSError:
        pass
    return None


def _memmap_as_dask(tensor: np.memmap) -> Any:
    """Return a Dask array over a memory map, which is read by its path where that is safe."""
    is_fortran = tensor.flags.f_contiguous
    stored: Any = tensor.T if is_fortran else tensor  # so that chunks follow the file's order
    by_path = _remappable(stored) if is_whole_mapping(tensor) else None
    array = _wrap(by_path or _Indexed(stored))
    if is_fortran:
        return array.T
    return array


def as_dask(tensor: Any) -> Any | None:
    """Return ``tensor`` as a Dask array if it lives on disk or on workers, otherwise None.

    A memory map counts only if it is larger than one chunk, and Dask is installed.
    """
    if is_instance(tensor, "dask.array", "Array"):
        return tensor
    if is_instance(tensor, "h5py", "Dataset"):
        return hdf5_as_dask(tensor)
    if is_instance(tensor, "zarr", "Array"):
        return _zarr_as_dask(tensor)
    if isinstance(tensor, np.memmap) and tensor.size > CHUNK_ENTRIES and find_spec("dask"):
        return _memmap_as_dask(tensor)
    return None
