"""The NetCDF conventions for missing values and text that xarray leaves to its caller."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray

from ..labels import as_coordinates

#: The attributes that give stored numbers another meaning.
CODING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
LIMITS = ("valid_range", "valid_min", "valid_max")
#: What NetCDF holds where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS: dict[str, float] = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
_DEFAULT_FILLS |= {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_ROUNDING = 1e-6  # of a value that was unpacked in float32


def _find_invalid(array: xarray.DataArray, is_netcdf: bool) -> Iterator[Any]:
    """Yield masks of the decoded values that are never-written, or outside the valid range."""
    coding = array.encoding
    attributes = array.attrs
    stored = np.dtype(coding.get("dtype", array.dtype))
    if stored.kind not in "iuf" or array.dtype.kind not in "iuf":
        return
    scale = coding.get("scale_factor", 1)
    offset = coding.get("add_offset", 0)
    is_packed = scale != 1 or offset != 0
    raw = (array.astype(float) - offset) / scale if is_packed else array
    raw = raw.round() if is_packed and stored.kind != "f" else raw
    is_unsigned = str(coding.get("_Unsigned")).lower() == "true" and stored.kind == "i"
    fill = _DEFAULT_FILLS.get(f"{stored.kind}{stored.itemsize}")
    if stored.kind == "f" and fill:
        yield abs(raw - fill) <= _ROUNDING * fill
    elif fill and is_netcdf and not is_unsigned and coding.get("_FillValue") is None:
        yield raw == fill
    limits = [attributes.get(name) for name in LIMITS[1:]]
    if np.size(attributes.get("valid_range", ())) == 2:
        limits = list(np.ravel(attributes["valid_range"]))
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        if (
            np.size(limit) != 1
            or (limit := np.ravel(limit)[0]) is None
            or isinstance(limit, str | bytes)
        ):
            continue
        if is_unsigned and limit < 0:
            limit = int(limit) + 256**stored.itemsize
        # Limits are packed like the values, unless they have the type of the unpacked ones.
        is_unpacked = stored.kind != "f" and np.asarray(limit).dtype.kind == "f"
        yield is_beyond(array if is_unpacked else raw, limit)


def mask_invalid(array: xarray.DataArray, is_netcdf: bool) -> xarray.DataArray:
    """Return the array with NaN for what is never-written or invalid, and its labels as text."""
    for invalid in list(_find_invalid(array, is_netcdf)):
        if array.chunks or invalid.any():
            array = array.copy(data=array.where(~invalid).data)
    texts = {
        name: (own.dims, as_coordinates(own.values))
        for name, own in array.coords.items()
        if own.ndim == 1 and own.size and isinstance(own.values[0], bytes)
    }
    return array.assign_coords(texts)


def decode_values(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Return stored numbers as their attributes say that they are meant."""
    kept = {}
    for name in set(CODING + LIMITS) & set(attributes):
        value = np.squeeze(attributes[name])[()]
        kept[name] = value.decode() if isinstance(value, bytes) else value
    stored = xarray.Dataset({"values": xarray.DataArray(values, attrs=kept)})
    return mask_invalid(xarray.decode_cf(stored)["values"], is_netcdf=False).data
