"""Arrays on disk that declare a vast size and store next to nothing.

HDF5 and Zarr read what was never written as a fill value, so a pass over one need never end.
"""

from __future__ import annotations

import math
import os
from typing import Any

# Up to this size a pass takes seconds, whatever is stored.
_HARMLESS_BYTES = 2**32
# An array that was allocated first and then filled in part has more of it written than this.
_LEAST_SHARE = 1e-3


def _describe_shortfall(declared: int, written: int) -> str | None:
    """Return the end of a sentence that refuses an array, or None if enough bytes are written."""
    if written >= _LEAST_SHARE * declared:
        return None
    return (
        f"declares {declared / 1e9:,.1f} GB, but only {written / 1e9:,.3f} GB of it were ever "
        "written. The file is damaged or unfinished: save it again, or save just the written part."
    )


def unwritten_hdf5(dataset: Any) -> str | None:
    """Return the end of a sentence that refuses an ``h5py.Dataset``, or None if it is sound."""
    itemsize = dataset.dtype.itemsize
    declared = math.prod(dataset.shape or ()) * itemsize
    if declared <= _HARMLESS_BYTES or dataset.is_virtual or dataset.external:
        return None
    if dataset.chunks:  # counted, since compression says nothing of how much was written
        written = dataset.id.get_num_chunks() * math.prod(dataset.chunks) * itemsize
    else:
        written = min(dataset.id.get_storage_size(), dataset.file.id.get_filesize())
    return _describe_shortfall(declared, written)


def unwritten_zarr(array: Any, folder: str) -> str | None:
    """Return the end of a sentence that refuses a Zarr array, or None if it is sound.

    The files in ``folder`` are counted, since Zarr's own count would visit every possible chunk.
    """
    declared = math.prod(array.shape) * array.dtype.itemsize
    if declared <= _HARMLESS_BYTES:
        return None
    bytes_per_file = math.prod(array.shards or array.chunks) * array.dtype.itemsize
    written = 0
    for _, _, names in os.walk(folder):
        n_data_files = sum(not name.startswith((".", "zarr.json")) for name in names)
        written += bytes_per_file * n_data_files
        if _describe_shortfall(declared, written) is None:
            return None
    return _describe_shortfall(declared, written)
