"""ENVI cubes: a header of text, which Spectral Python parses, beside a file of bare numbers."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from ...runtime.libraries import import_reader
from ...runtime.memory import require_memory
from ...runtime.notices import warn
from .grids import Grid, GridAxis

#: The endings that a cube's file of numbers usually has, the likeliest first.
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".hyspex", ".bsq", ".bil", ".bip", ".sli")
#: How pictures and documents begin. Cameras save a preview under the cube's own name.
_PICTURE_MARKS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"II*\0", b"MM\0*", b"BM", b"%PDF")
#: For each interleave, the order in which the file holds the three sizes, the slowest first.
_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}


def _read_start(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(8)


def _is_header(path: str) -> bool:
    return os.path.isfile(path) and _read_start(path).split()[:1] == [b"ENVI"]


def _find_data_file(header: str) -> str | None:
    """Return the file beside a header that has its name, and a usual ending."""
    stem = os.path.splitext(header)[0]
    for suffix in _DATA_SUFFIXES:
        for path in (stem + suffix, stem + suffix.upper()):
            if path != header and os.path.isfile(path):
                return path
    return None


def find_envi_header(path: str) -> str | None:
    """Return the ENVI header that this file is, or whose numbers it holds.

    A file with an unusual ending holds them only if no other could, and it is not a picture.
    """
    stem, suffix = os.path.splitext(path)
    for header in (path, f"{path}.hdr"):
        if _is_header(header):
            return header
    header = f"{stem}.hdr"
    if not _is_header(header):
        return None
    if suffix.lower() in _DATA_SUFFIXES:
        return header
    if _find_data_file(header) is None and not _read_start(path).startswith(_PICTURE_MARKS):
        return header
    return None


def _read_stored(header: dict[str, Any], data_file: str, dtypes: dict[str, Any]) -> np.ndarray:
    """Return the numbers as they are stored, as rows x columns x bands.

    ``dtypes`` has NumPy's type for each of ENVI's. With no byte order, they are little-endian.
    """
    try:
        order = _ORDERS[header["interleave"].strip().lower()]
        shape = [int(header[name]) for name in order]
        offset = int(header.get("header offset", 0))
        byte_order = {0: "<", 1: ">"}[int(header.get("byte order", 0))]
        dtype = np.dtype(dtypes[header["data type"]]).newbyteorder(byte_order)
        if min(shape) < 1 or offset < 0:
            raise ValueError("a size below one, or a negative offset")
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{data_file} cannot be read as an ENVI image: its header has a missing or unknown "
            f"size, type, interleave or byte order ({error}). Correct the header."
        ) from error

    size = offset + math.prod(shape) * dtype.itemsize
    if os.path.getsize(data_file) < size:
        raise ValueError(f"{data_file} is truncated: its header declares {size:,} bytes.")
    require_memory(8 * math.prod(shape), f"The image in {data_file}", "Crop it first.")
    stored = np.fromfile(data_file, dtype, math.prod(shape), offset=offset).reshape(shape)
    cube = stored.transpose([order.index(name) for name in _ORDERS["bip"]])
    return np.ascontiguousarray(cube, dtype.newbyteorder("="))


def _by_band(header: dict[str, Any], name: str, count: int, path: str) -> np.ndarray | None:
    if name not in header:
        return None
    if len(items := np.ravel(header[name])) != count:
        raise ValueError(
            f"{path} has {count} bands, but its {name!r} lists {len(items)}. Correct it."
        )
    if name == "band names":
        return items
    return items.astype(float)


def read_envi(path: str) -> Grid:
    """Return rows x columns x bands, with the header's scales applied and its holes as NaN."""
    envi = import_reader("spectral.io.envi", path, "an ENVI image")
    found = find_envi_header(path)
    assert found is not None
    try:
        header = envi.read_envi_header(found)
        envi.check_compatibility({"byte order": "0"} | header)
    except Exception as error:  # it has a class for each fault
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} cannot be read as an ENVI image: {cause}") from error
    if "spectral library" in str(header.get("file type")).lower():
        raise ValueError(f"{path} cannot be read as an ENVI image: it is a spectral library.")
    data_file = _find_data_file(found) if found == path else path
    if data_file is None:
        raise ValueError(
            f"{path} cannot be read as an ENVI image: no file of its numbers lies beside it. Give "
            "the path of that file."
        )

    cube = _read_stored(header, data_file, envi.envi_to_dtype)
    count = cube.shape[2]
    if "data ignore value" in header:
        cube = np.where(cube == float(header["data ignore value"]), np.nan, cube)
    gain, offset, good, wavelengths, names = (
        _by_band(header, name, count, path)
        for name in ("data gain values", "data offset values", "bbl", "wavelength", "band names")
    )
    cube = cube if gain is None else cube * gain
    cube = cube if offset is None else cube + offset
    scale = float(header.get("reflectance scale factor", 1))
    cube = cube if scale == 1 else cube / scale
    if good is not None and not good.all():
        warn(f"{path} marks {np.sum(good == 0)} of its {count} bands as bad, so they are missing.")
        cube = np.where(good == 0, np.nan, cube)
    bands = GridAxis("band", names) if wavelengths is None else GridAxis("wavelength", wavelengths)
    return Grid(path, cube, (GridAxis("row"), GridAxis("column"), bands))
