"""Files of named arrays: NumPy archives, HDF5, NetCDF and Zarr."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray

from ..data.labels import as_coordinates
from ..data.memory import require_memory, should_stay_on_disk
from ..data.stored import as_dask, dask_array_module, open_hdf5
from ..data.unwritten import unwritten_hdf5
from .axes import matching_axes
from .grids import Axis, Grid, with_modes
from .npy import map_npy, numpy_errors

_MOST_LISTED = 12


def _chosen(path: str, arrays: Mapping[str, Any], values: Any) -> str:
    """The array that is named, or the only one of numbers with the most long axes, up to three."""

    def listing(names: Sequence[str]) -> str:
        parts = [f"{name!r} {tuple(arrays[name].shape)}" for name in names]
        return ", ".join(parts[:_MOST_LISTED]) + ", ..." * (len(parts) > _MOST_LISTED) or "nothing"

    if values is not None:
        if (name := str(values).strip("/")) not in arrays:
            raise ValueError(f"values is {values!r}, but {path} holds {listing(list(arrays))}.")
        return name
    ranks = {
        name: min(sum(length > 1 for length in array.shape), 3)
        for name, array in arrays.items()
        if np.dtype(array.dtype).kind in "biufc" and len(array.shape) > 1
    }
    if not ranks:
        raise ValueError(f"{path} holds no array with two or more modes: {listing(list(arrays))}.")
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    best = [name for name in best if arrays[name].dtype != bool] or best  # not its mask
    if len(best) > 1:
        raise ValueError(f"{path} holds several arrays: {listing(best)}. Name one with values=.")
    return best[0]


def _values(array: Any, path: str, can_wait: bool = True) -> Any:
    """In memory, unless they are large."""
    if can_wait and should_stay_on_disk(array.shape, array.dtype):
        dask_array_module()
        if (lazy := as_dask(array)) is not None:
            return lazy
    n_bytes = math.prod(array.shape) * array.dtype.itemsize
    require_memory(n_bytes, f"The array in {path}", "Save it as .npy, HDF5 or Zarr.")
    values = np.array(array) if isinstance(array, np.memmap) else np.asarray(array[...])
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _labels(vector: Any) -> np.ndarray:
    values = vector[...].tolist() if vector.dtype.kind in "SOT" else vector[...]
    if isinstance(values, list):
        values = [v.decode("utf-8", "replace") if isinstance(v, bytes) else v for v in values]
    return as_coordinates(values)


def _with_axes(
    path: str, arrays: Mapping[str, Any], name: str, values: Any, modes: Sequence[str] | None
) -> Grid:
    """The vectors that ``modes`` names label the modes, or else those that match just one."""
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
    axes = [Axis()] * values.ndim
    for mode, length in enumerate(values.shape):
        wanted = modes[mode] if modes is not None and mode < len(modes) else ""
        if len(vectors.get(wanted, ())) == length:
            axes[mode] = Axis(wanted, vectors[wanted])
        elif found is not None and found.is_named(mode):
            axes[mode] = Axis(found.names[mode], found.coordinates[mode])
    return Grid(path, values, tuple(axes))


def read_npy(path: str) -> Grid:
    values = _values(map_npy(path), path)
    return Grid(path, values, (Axis(),) * values.ndim)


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
        name = _chosen(path, arrays, values)
        tensor = _values(arrays[name], path, can_wait=False)
        return _with_axes(path, arrays, name, tensor, modes).named(modes).rename(name)


def from_dataset(dataset: Any, path: str, modes: Sequence[str] | None, values: Any) -> Any:
    array = dataset[_chosen(path, {str(k): v for k, v in dataset.data_vars.items()}, values)]
    if should_stay_on_disk(array.shape, array.dtype):
        dask_array_module()
        return with_modes(array.chunk("auto"), modes)
    with dataset:
        return with_modes(array.load(), modes)


def read_netcdf(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    group, _, name = ("", "", None) if values is None else str(values).rpartition("/")
    try:
        dataset = xarray.open_dataset(path, **({"group": group} if group else {}))
    except (ValueError, OSError) as error:
        raise ValueError(
            f"{path} cannot be read as NetCDF: {str(error).splitlines()[0]} It may be damaged, or "
            "need: pip install h5netcdf"
        ) from error
    return from_dataset(dataset, path, modes, name)


def _with_scales(grid: Grid, dataset: Any) -> Grid:
    """HDF5's own way to name and label a mode."""
    axes = list(grid.axes)
    for mode, dimension in enumerate(dataset.dims):
        scale = dimension[0] if len(dimension) else None
        if scale is not None and scale.shape == (dataset.shape[mode],):
            axes[mode] = Axis(dimension.label or scale.name.rpartition("/")[2], _labels(scale))
        elif dimension.label:
            axes[mode] = Axis(dimension.label, axes[mode].labels)
    return Grid(grid.source, grid.values, tuple(axes))


def read_hdf5(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    import h5py

    try:
        file = open_hdf5(path)
    except OSError as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from error
    with file:
        if "_NCProperties" not in file.attrs:
            items: dict[str, Any] = {}
            file.visititems(items.__setitem__)
            arrays = {k: v for k, v in items.items() if isinstance(v, h5py.Dataset) and v.shape}
            arrays = {k: v for k, v in arrays.items() if not (v.external or v.is_virtual)}
            name = _chosen(path, arrays, values)
            if cause := unwritten_hdf5(arrays[name]):
                raise ValueError(f"The dataset {name} in {path} {cause}")
            grid = _with_axes(path, arrays, name, _values(arrays[name], path), modes)
            return _with_scales(grid, arrays[name]).named(modes).rename(name)
    return read_netcdf(path, modes, values)


def _zarr_names(array: Any) -> Any:
    return getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")


def read_zarr(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    try:
        import zarr
    except ImportError as error:
        raise ImportError(
            f"{path} is a Zarr store. Install its reader: pip install zarr"
        ) from error
    root: Any = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        names = _zarr_names(root) or [None] * root.ndim
        return Grid(path, _values(root, path), tuple(map(Axis, names))).named(modes)
    arrays = {key: item for key, item in root.members(None) if isinstance(item, zarr.Array)}
    if arrays and all(
        "/" not in key and (_zarr_names(a) or not a.ndim) for key, a in arrays.items()
    ):
        dataset = xarray.open_dataset(path, engine="zarr", consolidated=False)
        return from_dataset(dataset, path, modes, values)
    name = _chosen(path, arrays, values)
    grid = _with_axes(path, arrays, name, _values(arrays[name], path), modes)
    return grid.named(modes).rename(name)
