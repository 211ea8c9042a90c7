"""NIfTI volumes and ENVI cubes, through nibabel and Spectral Python."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray

from ...runtime.libraries import import_reader
from ...runtime.memory import require_memory
from ...runtime.notices import warn
from .grids import Grid, GridAxis

_NIFTI_MODES = ("x", "y", "z", "time")


def read_nifti(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    """Return the voxels in the order of the file, scaled as its header says."""
    nibabel = import_reader("nibabel", path, "a NIfTI image")
    try:
        image = nibabel.load(path, mmap=False)
        require_memory(8 * math.prod(image.shape), f"The image in {path}", "Crop or mask it first.")
        voxels = np.asanyarray(image.dataobj)
    except MemoryError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own
        cause = " ".join(str(error).split())
        raise ValueError(
            f"{path} is damaged, or no NIfTI image ({cause}). Copy it again."
        ) from error
    if voxels.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds colours, not numbers. Save each channel as a volume.")
    if not isinstance(image, nibabel.spatialimages.SpatialImage):  # such as CIFTI's surfaces
        return Grid(path, np.squeeze(voxels), (GridAxis(),) * np.squeeze(voxels).ndim).named(modes)
    axes = [GridAxis(name) for name in (*_NIFTI_MODES, None, None, None)[: voxels.ndim]]
    return Grid(path, voxels.astype(voxels.dtype.newbyteorder("=")), tuple(axes)).named(modes)


def find_envi_header(path: str) -> str | None:
    """Return the ENVI header that this file is, or that lies beside it."""
    for header in (path, f"{path}.hdr", f"{os.path.splitext(path)[0]}.hdr"):
        if os.path.isfile(header):
            with open(header, "rb") as file:
                if file.read(8).split()[:1] == [b"ENVI"]:
                    return header
    return None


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


def read_envi(path: str, modes: Sequence[str] | None, values: Any) -> xarray.DataArray:
    """Return rows x columns x bands, with the header's scales applied and its holes as NaN."""
    envi = import_reader("spectral.io.envi", path, "an ENVI image")
    found = find_envi_header(path)
    try:
        image = envi.open(found, None if found == path else path)
        header = image.metadata
        count = image.nbands
        image.fid.close()
    except Exception as error:  # it has a class for each fault, and fails on a spectral library
        cause = " ".join(str(error).split())
        raise ValueError(f"{path} cannot be read as an ENVI image: {cause}") from error
    size = image.offset + math.prod(image.shape) * image.sample_size
    if os.path.getsize(image.filename) < size:
        raise ValueError(f"{image.filename} is truncated: its header declares {size:,} bytes.")
    require_memory(8 * math.prod(image.shape), f"The image in {path}", "Crop it first.")
    stored = image.open_memmap(interleave="bip")
    cube = np.array(stored, stored.dtype.newbyteorder("="))
    if "data ignore value" in header:
        cube = np.where(cube == float(header["data ignore value"]), np.nan, cube)
    gain, offset, good, wavelengths, names = (
        _by_band(header, name, count, path)
        for name in ("data gain values", "data offset values", "bbl", "wavelength", "band names")
    )
    cube = cube if gain is None else cube * gain
    cube = cube if offset is None else cube + offset
    cube = cube if image.scale_factor == 1 else cube / image.scale_factor
    if good is not None and not good.all():
        warn(f"{path} marks {np.sum(good == 0)} of its {count} bands as bad, so they are missing.")
        cube = np.where(good == 0, np.nan, cube)
    bands = GridAxis("band", names) if wavelengths is None else GridAxis("wavelength", wavelengths)
    return Grid(path, cube, (GridAxis("row"), GridAxis("column"), bands)).named(modes)
