"""The bytes of one variable, stored or compressed, without holding them in memory."""

from __future__ import annotations

import zlib
from typing import BinaryIO

import numpy as np

from .errors import damaged, truncated

BLOCK = 2**20


class Stream:
    """A stretch of a file, whose numbers have the byte order ``order``."""

    def __init__(self, file: BinaryIO, start: int, length: int, order: str) -> None:
        self.file = file
        self.start = start
        self.length = length
        self.order = order

    def read(self, offset: int, count: int) -> bytes:
        if offset + count > self.length:
            raise damaged("a value runs past the end of its variable")
        self.file.seek(self.start + offset)
        data = self.file.read(count)
        if len(data) < count:
            raise truncated()
        return data

    def read_into(self, target: memoryview, offset: int) -> None:
        if offset + len(target) > self.length:
            raise damaged("a value runs past the end of its variable")
        self.file.seek(self.start + offset)
        if self.file.readinto(target) < len(target):  # type: ignore[attr-defined]
            raise truncated()

    def fill(self, target: np.ndarray, offset: int, stored: np.dtype) -> None:
        """Read numbers into a vector, in place or a block at a time, with no second copy."""
        if stored == target.dtype and target.flags.c_contiguous and len(target):
            self.read_into(target.data.cast("B"), offset)
            return
        exact = target.dtype == bool or np.can_cast(stored, target.dtype)
        for first in range(0, len(target), BLOCK):
            part = target[first : first + BLOCK]
            data = self.read(offset + first * stored.itemsize, len(part) * stored.itemsize)
            values = np.frombuffer(data, stored)
            with np.errstate(all="ignore"):
                part[:] = values
                if not exact and not np.array_equal(part, values, equal_nan=True):
                    raise damaged("an array holds values that its class cannot")

    def verify(self, end: int) -> None:
        """Check the checksum, if there is one, of a variable that ends at ``end``."""

    def release(self) -> None:
        """Give up any buffers; later reads still work."""


class CompressedStream(Stream):
    """A zlib stream. Reading forwards is cheap, and going back inflates from the start."""

    def __init__(self, file: BinaryIO, start: int, length: int, order: str) -> None:
        super().__init__(file, start, length, order)
        self._verified = False
        self.release()

    def release(self) -> None:
        self._inflater: zlib._Decompress | None = None
        self._consumed = self._position = 0

    def read(self, offset: int, count: int) -> bytes:
        if offset < self._position:
            self.release()
        parts = []
        while self._position < offset + count:
            wanted = self._position >= offset
            data = self._inflate(offset + (count if wanted else 0) - self._position)
            if not data:
                raise damaged("a compressed variable is shorter than it declares")
            if wanted:
                parts.append(data)
        return b"".join(parts)

    def read_into(self, target: memoryview, offset: int) -> None:
        for first in range(0, len(target), BLOCK):
            part = target[first : first + BLOCK]
            part[:] = self.read(offset + first, len(part))

    def verify(self, end: int) -> None:
        if self._verified:
            return
        while self._inflate(BLOCK):
            if self._position > end + 8:
                raise damaged("a compressed variable is longer than it declares")
        if self._inflater is None or not self._inflater.eof:
            raise damaged("a compressed variable has no checksum")
        self._verified = True

    def _inflate(self, most: int) -> bytes:
        """Up to ``most`` further bytes, and none only at the end."""
        inflater = self._inflater = self._inflater or zlib.decompressobj()
        while not inflater.eof:
            source = inflater.unconsumed_tail
            if not source:
                # zlib copies what it leaves over, so small requests get small inputs.
                count = min(max(most, 512), 2**16, self.length - self._consumed)
                source = super().read(self._consumed, count)
                self._consumed += count
            try:
                data = inflater.decompress(source, min(most, BLOCK))
            except zlib.error as error:
                raise damaged("compressed data do not pass their checks") from error
            if data or not source:
                self._position += len(data)
                return data
        return b""
