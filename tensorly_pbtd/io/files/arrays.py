"""Files of named arrays: NumPy archives, HDF5 and Zarr."""

from __future__ import annotations

import base64
import math
import os
import struct
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray

from ...runtime.libraries import dask_array_module, import_reader
from ...runtime.memory import require_memory, should_stay_on_disk
from ..labels import as_coordinates
from ..stored import as_dask, open_hdf5
from ..unwritten import unwritten_hdf5
from .axes import matching_axes
from .choice import choose_array
from .conventions import decode_values
from .datasets import read_named_zarr, read_netcdf
from .grids import Grid, GridAxis
from .npy import map_npy, numpy_errors

#: Attributes that only NetCDF-4 gives a file or its arrays. Older files lack the first.
_NETCDF_MARKS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}


def _values(array: Any, path: str, can_wait: bool = True) -> Any:
    """Return the values in memory, unless they are large."""
    if can_wait and should_stay_on_disk(array.shape, array.dtype):
        dask_array_module()
        if (lazy := as_dask(array)) is not None:
            return lazy
    n_bytes = math.prod(array.shape) * array.dtype.itemsize
    require_memory(n_bytes, f"The array in {path}", "Save it as .npy, HDF5 or Zarr.")
    values = np.array(array) if isinstance(array, np.memmap) else np.asarray(array[...])
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _labels(vector: Any) -> np.ndarray:
    return as_coordinates(vector[...].tolist() if vector.dtype.kind in "SOT" else vector[...])


def _with_axes(
    path: str, arrays: Mapping[str, Any], name: str, values: Any, modes: Sequence[str] | None
) -> Grid:
    """Return the grid, labelled by the vectors that ``modes`` names or that match just one."""
    folder = name.rpartition("/")[0]
    vectors = {
        key.rpartition("/")[2]: _labels(array)
        for key, array in arrays.items()
        if key.rpartition("/")[0] == folder
        and len(array.shape) == 1
        and array.shape[0] in values.shape
        and array.dtype.kind in "iufMUSOT"
    }
    found = matching_axes(values.shape, vectors)
    axes = [GridAxis()] * values.ndim
    for mode, length in enumerate(values.shape):
        wanted = modes[mode] if modes is not None and mode < len(modes) else ""
        if len(vectors.get(wanted, ())) == length:
            axes[mode] = GridAxis(wanted, vectors[wanted])
        elif found is not None and found.is_named(mode):
            axes[mode] = GridAxis(found.names[mode], found.coordinates[mode])
    return Grid(path, values, tuple(axes))


def read_npy(path: str) -> Grid:
    values = _values(map_npy(path), path)
    return Grid(path, values, (GridAxis(),) * values.ndim)


@dataclass(frozen=True)
class _Member:
    """An array in an archive, known by its header."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    def __getitem__(self, key: Any) -> np.ndarray:
        return self.read()


def read_npz(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    formats = np.lib.format

    def read(member: str) -> np.ndarray:
        with numpy_errors(path), archive.open(member) as file:
            return formats.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        arrays = {}
        for member in archive.namelist():
            with numpy_errors(path), archive.open(member) as file:
                is_first = formats.read_magic(file) == (1, 0)
                header = (
                    formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
                )
                shape, _, dtype = header(file)
            if not dtype.hasobject:
                arrays[member.removesuffix(".npy")] = _Member(shape, dtype, partial(read, member))
        name = choose_array(path, arrays, values)
        tensor = _values(arrays[name], path, can_wait=False)
        return _with_axes(path, arrays, name, tensor, modes).named(modes).rename(name)


def _with_scales(grid: Grid, dataset: Any) -> Grid:
    """Return the grid with the names and labels of its HDF5 dimension scales."""
    axes = list(grid.axes)
    for mode, dimension in enumerate(dataset.dims):
        scale = dimension[0] if len(dimension) else None
        if scale is not None and scale.shape == (dataset.shape[mode],):
            axes[mode] = GridAxis(dimension.label or scale.name.rpartition("/")[2], _labels(scale))
        elif dimension.label:
            axes[mode] = GridAxis(dimension.label, axes[mode].labels)
    return Grid(grid.source, grid.values, tuple(axes))


def _is_of_netcdf(item: Any) -> bool:
    name = item.attrs.get("NAME") if "NAME" in item.attrs else None
    is_dimension = isinstance(name, bytes) and name.startswith(b"This is a netCDF dimension")
    return is_dimension or not _NETCDF_MARKS.isdisjoint(item.attrs)


def read_hdf5(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    import h5py

    try:
        file = open_hdf5(path)
    except OSError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    with file:
        items: dict[str, Any] = {}
        file.visititems(items.__setitem__)
        if not any(map(_is_of_netcdf, (file, *items.values()))):
            arrays = {k: v for k, v in items.items() if isinstance(v, h5py.Dataset) and v.shape}
            arrays = {k: v for k, v in arrays.items() if not (v.external or v.is_virtual)}
            array = arrays[name := choose_array(path, arrays, values)]
            if cause := unwritten_hdf5(array):
                raise ValueError(f"The dataset {name} in {path} {cause}")
            tensor = decode_values(_values(array, path), array.attrs)
            grid = _with_axes(path, arrays, name, tensor, modes)
            return _with_scales(grid, array).named(modes).rename(name)
    return read_netcdf(path, modes, values)


def _zarr_names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def _zarr_values(array: Any, path: str) -> Any:
    """Return the decoded values of an array that xarray cannot open."""
    attributes = dict(array.attrs)
    if isinstance(fill := attributes.get("_FillValue"), str):  # as xarray writes a float there
        attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    if array.metadata.zarr_format == 2 and _zarr_names(array) and array.fill_value:
        attributes.setdefault("_FillValue", array.fill_value)
    return decode_values(_values(array, path), attributes)


def _find_store(path: str) -> tuple[str, str]:
    """Return the outermost group that holds this folder, and the folder's name in it."""
    store = whole = os.path.abspath(path)
    while (parent := os.path.dirname(store)) != store and any(
        os.path.isfile(os.path.join(parent, name)) for name in ("zarr.json", ".zgroup")
    ):
        store = parent
    if store == whole:
        return (path, "")
    return (store, whole[len(store) + 1 :].replace(os.sep, "/"))


def read_zarr(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    zarr = import_reader("zarr", path, "a Zarr store")
    store, inner = _find_store(path)
    root = zarr.open(store, mode="r")
    if isinstance(root, zarr.Array):
        names = _zarr_names(root) or [None] * root.ndim
        return Grid(path, _zarr_values(root, path), tuple(map(GridAxis, names))).named(modes)
    arrays = {key: item for key, item in root.members(None) if isinstance(item, zarr.Array)}
    name = inner
    if inner not in arrays:
        prefix = f"{inner}/".lstrip("/")
        # As in xarray, an array that another one names among its coordinates is not data.
        labels = {w for a in arrays.values() for w in str(a.attrs.get("coordinates", "")).split()}
        within = {k.removeprefix(prefix): a for k, a in arrays.items() if k.startswith(prefix)}
        within = {k: a for k, a in within.items() if k.rpartition("/")[2] not in labels}
        name = prefix + choose_array(path, within, values)
    folders = [name.rsplit("/", up)[0] for up in range(1, name.count("/") + 1)] + [""]
    family = (a for key, a in arrays.items() if key.rpartition("/")[0] in folders)
    if all(all(_zarr_names(a) or [not a.ndim]) for a in family):
        return read_named_zarr(store, folders, modes, name)
    grid = _with_axes(path, arrays, name, _zarr_values(arrays[name], path), modes)
    axes = list(grid.axes)
    for mode, own in enumerate(_zarr_names(arrays[name]) or ()):
        vector = arrays.get(f"{folders[0]}/{own}".lstrip("/"))
        is_axis = vector is not None and vector.shape == grid.values.shape[mode : mode + 1]
        axes[mode] = GridAxis(own, _labels(vector) if is_axis else None) if own else axes[mode]
    return Grid(path, grid.values, tuple(axes)).named(modes).rename(name)
