"""Checks that the HDF5 library leaves out: on some damaged files it crashes or never returns."""

from __future__ import annotations

import functools
import math
import os
import subprocess
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import h5py

from tensorly_pbtd.runtime.memory import require_memory

from .errors import MAX_SKIPPED, Refusal, about, damaged, truncated

STALL_SECONDS = 5.0

_DEFLATE = h5py.h5z.FILTER_DEFLATE
_CHECKSUM = h5py.h5z.FILTER_FLETCHER32
# In the order in which they are applied. Any other would make HDF5 look for a plug-in to load.
_FILTERS = (h5py.h5z.FILTER_SHUFFLE, _DEFLATE, _CHECKSUM)


def hdf5_refusal(message: str) -> Refusal:
    if "truncated file" in message:
        return truncated()
    return damaged(f"HDF5: {message[:200]}")


def check_structure(path: str) -> None:
    """Let another process go through the file first, once for each state of the file."""
    status = os.stat(path)
    _probe(
        os.path.abspath(path),
        (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns),
    )


@functools.lru_cache(maxsize=256)
def _probe(path: str, state: tuple[int, ...]) -> None:
    script = str(Path(__file__).with_name("hdf5_probe.py"))
    lines = []
    # In a frozen application, sys.executable would start the application again.
    if sys.executable and not getattr(sys, "frozen", False):
        search_path = os.pathsep.join(str(entry) for entry in sys.path if entry)
        try:
            lines = subprocess.run(
                [sys.executable, "-P", script, path, str(STALL_SECONDS), str(MAX_SKIPPED)],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                env={**os.environ, "PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            ).stdout.splitlines()
        except OSError:
            lines = []
    if b"started" not in lines:
        message = "no Python process could be started to check the file, so it is read unchecked."
        warnings.warn(about(path, message), stacklevel=2)
    elif lines[-1] == b"started":
        raise damaged("its structure makes HDF5 crash or stall")
    elif lines[-1] != b"sound":
        raise hdf5_refusal(lines[-1].decode("ascii", "replace"))


def readable(dataset: h5py.Dataset, inflate_bytes: float = math.inf) -> h5py.Dataset:
    """``dataset``, once its chunks are known to fit it: HDF5 reads on past a short one.

    Compressed chunks are tried until ``inflate_bytes`` have come out of them.
    """
    if not dataset.chunks:
        return dataset
    layout = dataset.id.get_create_plist()
    filters = [layout.get_filter(i)[0] for i in range(layout.get_nfilters())]
    if filters != [code for code in _FILTERS if code in filters]:
        raise Refusal("it uses a compression that MATLAB does not. Save it with gzip, or none.")
    n_bytes = math.prod(dataset.chunks) * dataset.id.get_type().get_size()
    require_memory(3 * n_bytes, "a stored chunk", "Save the array with smaller chunks.")

    chunks: list[Any] = []
    dataset.id.chunk_iter(chunks.append)
    shape = dataset.shape
    offsets = {chunk.chunk_offset for chunk in chunks}
    if len(offsets) < len(chunks) or any(
        start >= size for offset in offsets for start, size in zip(offset, shape, strict=True)
    ):
        raise damaged("an array's chunks overlap or lie outside it")
    for number, chunk in enumerate(chunks):
        applied = [code for i, code in enumerate(filters) if not chunk.filter_mask >> i & 1]
        if _DEFLATE not in applied:
            fits = chunk.size == n_bytes + 4 * (_CHECKSUM in applied)
        else:
            fits = 8 <= chunk.size <= 2 * n_bytes + 1024 and (
                number * n_bytes >= inflate_bytes
                or _inflates_to(dataset.id.read_direct_chunk(chunk.chunk_offset)[1], n_bytes)
            )
        if not fits:
            raise damaged("a chunk of an array does not hold what it declares")
    return dataset


def _inflates_to(data: bytes, n_bytes: int) -> bool:
    inflater = zlib.decompressobj()
    try:
        return len(inflater.decompress(data, n_bytes + 1)) == n_bytes and inflater.eof
    except zlib.error:
        return False
