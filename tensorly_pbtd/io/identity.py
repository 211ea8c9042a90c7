"""Whether a path still leads to the file that was handed over."""

from __future__ import annotations

import hashlib
import mmap
import os
import socket
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

#: The pieces of a file that its digest covers. They are enough to tell other data from a copy.
_N_SAMPLES = 64
#: The bytes in each piece. All together are nothing beside the cost of reading a chunk.
_SAMPLE_BYTES = 4096
#: The bytes that are held at once while two mappings are compared.
_COMPARED_BYTES = 2**24
#: Where Linux lists the memory mappings of this process.
_MAPPINGS = "/proc/self/maps"


def _digest(file: BinaryIO, size: int) -> bytes:
    """Return a hash of evenly spaced pieces of a file of ``size`` bytes."""
    digest = hashlib.sha256()
    for start in range(0, size, max(size // _N_SAMPLES, _SAMPLE_BYTES)):
        file.seek(start)
        digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()


@dataclass(frozen=True)
class Stamp:
    """A stamp is the state of a file, by which a later read can tell that it is still the same.

    Attributes
    ----------
    path : the absolute path
    host : the machine on which the stamp was made
    inode : the file's number on that machine
    size : in bytes
    modified : the time of the last change in nanoseconds, or None if that time may move with no
        change of data
    digest : a hash of some of the contents, by which another machine knows a copy
    """

    path: str
    host: str
    inode: int
    size: int
    modified: int | None
    digest: bytes

    @classmethod
    def of(cls, file: BinaryIO, timed: bool = True) -> Stamp:
        """Return the stamp of a file that was opened by its absolute path.

        Unless ``timed``, the stamp ignores the time of the last change.
        """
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
        """Return whether an open file is the stamped one, unchanged, or a copy on another host."""
        status = os.fstat(file.fileno())
        if status.st_size != self.size:
            return False
        if socket.gethostname() != self.host:  # a worker there may have its own copy
            return _digest(file, self.size) == self.digest
        return status.st_ino == self.inode and self.modified in (None, status.st_mtime_ns)

    def open(self) -> BinaryIO:
        """Return the file, open for reading, or raise ``OSError`` if it is gone or changed."""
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
        """Raise ``OSError`` if the file is gone or changed."""
        self.open().close()


def _mapped_file(array: np.ndarray) -> tuple[bytes, bytes] | None:
    """Return the device and inode of the file behind a mapping, or None if they are not known."""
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
    mapped = _mapped_file(array)
    if mapped is not None:
        return mapped == _mapped_file(again)

    # Python does not show which file a mapping has, so only the contents can tell.
    old = _bytes_of(array)
    new = _bytes_of(again)
    starts = range(0, len(old), _COMPARED_BYTES)
    parts = (slice(start, start + _COMPARED_BYTES) for start in starts)
    return all(np.array_equal(old[part], new[part]) for part in parts)


def is_whole_mapping(array: np.memmap) -> bool:
    """Return whether the array is a file's mapping itself, and not a view or copy-on-write."""
    return isinstance(array.base, mmap.mmap) and bool(array.filename) and array.mode != "c"
