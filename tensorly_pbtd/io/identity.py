"""Whether a path still leads to the file that was handed over."""

from __future__ import annotations

import hashlib
import mmap
import os
import socket
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

# Enough to tell other data from a copy, and nothing beside the cost of reading a chunk.
_N_SAMPLES = 64
_SAMPLE_BYTES = 4096
_COMPARED_BYTES = 2**24  # held at once while two mappings are compared
_MAPPINGS = "/proc/self/maps"


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, size, max(size // _N_SAMPLES, _SAMPLE_BYTES)):
        file.seek(start)
        digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()


@dataclass(frozen=True)
class Stamp:
    """The state of a file. ``modified`` is None if that time may move with no change of data."""

    path: str
    host: str
    inode: int
    size: int
    modified: int | None
    digest: bytes

    @classmethod
    def of(cls, file: BinaryIO, timed: bool = True) -> Stamp:
        """Return the stamp of a file that was opened by its absolute path."""
        status = os.fstat(file.fileno())
        return cls(
            file.name,
            socket.gethostname(),
            status.st_ino,
            status.st_size,
            status.st_mtime_ns if timed else None,
            _digest(file, status.st_size),
        )

    def _matches(self, file: BinaryIO) -> bool:
        status = os.fstat(file.fileno())
        if status.st_size != self.size:
            return False
        if socket.gethostname() != self.host:  # a worker there may have its own copy
            return _digest(file, self.size) == self.digest
        return status.st_ino == self.inode and self.modified in (None, status.st_mtime_ns)

    def open(self) -> BinaryIO:
        """Return the file, or an error if the path leads to anything else."""
        remedy = "It must stay in place, unchanged, while its data are in use. Open it again."
        try:
            file = open(self.path, "rb")  # noqa: SIM115
        except FileNotFoundError:
            raise FileNotFoundError(
                f"{self.path} was moved or deleted, or cannot be seen from here. {remedy}"
            ) from None
        if not self._matches(file):
            file.close()
            raise OSError(f"{self.path} was replaced or changed after it was opened. {remedy}")
        return file

    def check(self) -> None:
        self.open().close()


def _mapped_file(array: np.ndarray) -> tuple[bytes, bytes] | None:
    """Return the device and inode behind a mapping, where the system tells."""
    address = array.ctypes.data
    try:
        with open(_MAPPINGS, "rb") as mappings:
            for line in mappings:
                span, _, _, device, inode = line.split()[:5]
                start, stop = (int(end, 16) for end in span.split(b"-"))
                if start <= address < stop:
                    if inode == b"0":
                        return None
                    return (device, inode)
    except (OSError, ValueError):
        pass
    return None


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return np.asarray(array).reshape(-1).view(np.uint8)


def holds_mapping(file: BinaryIO, array: np.memmap) -> bool:
    """Return whether mapping ``file`` gives ``array``, which is C-contiguous."""
    if os.fstat(file.fileno()).st_size < array.offset + array.nbytes:
        return False
    again = np.memmap(file, array.dtype, "r", array.offset, array.shape)
    if (mapped := _mapped_file(array)) is not None:
        return mapped == _mapped_file(again)
    # Python does not show which file a mapping has, so only the contents can tell.
    old = _bytes_of(array)
    new = _bytes_of(again)
    parts = (slice(at, at + _COMPARED_BYTES) for at in range(0, len(old), _COMPARED_BYTES))
    return all(np.array_equal(old[part], new[part]) for part in parts)


def is_whole_mapping(array: np.memmap) -> bool:
    """Return whether it is all of a file: a view or a copy-on-write edit is not."""
    return isinstance(array.base, mmap.mmap) and bool(array.filename) and array.mode != "c"
