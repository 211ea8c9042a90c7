"""NetCDF files, Zarr stores with named dimensions, and datasets, as xarray decodes them."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

import xarray

from ...runtime.libraries import dask_array_module
from ...runtime.memory import require_memory, should_stay_on_disk
from ...runtime.notices import warn
from .choice import choose_array
from .conventions import mask_invalid
from .grids import Grid, with_modes
from .mass_spectra import is_andi, read_andi

Modes = Sequence[str] | None


def _take(array: xarray.DataArray, path: str, modes: Modes, is_netcdf: bool) -> xarray.DataArray:
    """Return a copy in memory, unless the array is large."""
    if should_stay_on_disk(array.shape, array.dtype):
        dask_array_module()
        array = array.chunk("auto")
    else:
        require_memory(array.nbytes, f"The array in {path}", "Install Dask to leave it on disk.")
        array = array.compute()
    return with_modes(mask_invalid(array, is_netcdf), modes)


def from_dataset(dataset: Any, path: str, modes: Modes, values: Any) -> xarray.DataArray:
    """Return the dataset's tensor. The dataset stays open, and as it is."""
    name = choose_array(path, {str(k): v for k, v in dataset.data_vars.items()}, values)
    array = next(own for key, own in dataset.data_vars.items() if str(key) == name)
    return _take(array, path, modes, is_netcdf="source" in array.encoding)


def _decode(stored: xarray.Dataset) -> xarray.Dataset:
    """Return the decoded dataset. Times in a unit or calendar that is not known stay numbers."""
    try:
        return xarray.decode_cf(stored, decode_timedelta=False)
    except (ValueError, OverflowError, ImportError):
        return xarray.decode_cf(stored, decode_times=False, decode_timedelta=False)


def _from_groups(
    groups: Mapping[str, xarray.Dataset], path: str, modes: Modes, values: Any, is_netcdf: bool
) -> xarray.DataArray:
    """Return the tensor of undecoded groups, each of which also has its ancestors' coordinates."""
    decoded = {name.strip("/"): _decode(group) for name, group in groups.items()}
    arrays = {
        f"{folder}/{name}".lstrip("/"): array
        for folder, group in decoded.items()
        for name, array in group.data_vars.items()
    }
    array = arrays[folder := choose_array(path, arrays, values)]
    while folder:
        known = decoded.get(folder := folder.rpartition("/")[0], xarray.Dataset()).coords
        lacking = (d for d in array.dims if d not in array.coords and d in known)
        array = array.assign_coords(
            {d: known[d] for d in lacking if known[d].size == array.sizes[d]}
        )
    return _take(array, path, modes, is_netcdf)


def _netcdf_engine(path: str) -> str:
    with open(path, "rb") as file:
        mark = file.read(4)
    if mark in (b"CDF\x01", b"CDF\x02"):
        return "scipy"  # it notices a file that was cut short, where netCDF4 reads zeros
    if find_spec("netCDF4"):
        return "netcdf4"
    if mark != b"CDF\x05" and find_spec("h5netcdf"):
        return "h5netcdf"
    raise ImportError(f"{path} is a NetCDF file. Install its reader: pip install netCDF4")


@contextmanager
def _open_netcdf(path: str) -> Iterator[Mapping[str, xarray.Dataset]]:
    """Open a NetCDF file's groups, undecoded, unless it is damaged."""
    options: dict[str, Any] = {"engine": _netcdf_engine(path), "decode_cf": False}
    try:
        if options["engine"] == "scipy":
            groups = {"": xarray.open_dataset(path, **options)}
        else:
            groups = xarray.open_groups(path, **options)
    except (ValueError, OSError, IndexError, TypeError) as error:
        cause = (str(error) or type(error).__name__).splitlines()[0]
        raise ValueError(f"{path} is truncated or damaged ({cause}). Copy it again.") from error
    with ExitStack() as stack:  # xarray opens the file again for an array that stays on disk
        for group in groups.values():
            stack.callback(group.close)
        with open(path, "rb") as file:
            is_uncompressed = file.read(3) == b"CDF"
        variables = (own for group in groups.values() for own in group.variables.values())
        if is_uncompressed and sum(own.nbytes for own in variables) > os.path.getsize(path):
            raise ValueError(f"{path} is truncated: it ends before its data do. Copy it again.")
        yield groups


def read_netcdf(path: str, modes: Modes, values: Any) -> xarray.DataArray:
    with _open_netcdf(path) as groups:
        return _from_groups(groups, path, modes, values, is_netcdf=True)


def read_mass_spectra(path: str) -> Grid | None:
    """Return the run in a NetCDF file of ANDI's layout, or None if it has another."""
    with _open_netcdf(path) as groups:
        for group in filter(is_andi, groups.values()):
            return read_andi(
                xarray.decode_cf(group, decode_times=False, decode_timedelta=False), path
            )
    return None


def read_named_zarr(path: str, folders: Sequence[str], modes: Modes, name: str) -> xarray.DataArray:
    """Return the array ``name``, from groups of a store whose arrays all name their modes."""
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False, "decode_cf": False}
    groups = {
        folder: xarray.open_dataset(path, group=folder or None, **options) for folder in folders
    }
    is_second = os.path.exists(os.path.join(path, ".zgroup"))
    for variable in (own for group in groups.values() for own in group.variables.values()):
        # In Zarr's second format every array has a fill value, and zero is the default one.
        if is_second and math.isclose(_as_float(variable.attrs.get("_FillValue")), 0):
            del variable.attrs["_FillValue"]
            if "scale_factor" in variable.attrs:
                warn(f"{path} has packed values with a fill value of 0, which are kept as data.")
    return _from_groups(groups, path, modes, name, is_netcdf=False)


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
