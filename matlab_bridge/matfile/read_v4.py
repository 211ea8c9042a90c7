"""MAT v4: matrices one after another, each behind five integers and a name."""

from __future__ import annotations

import struct
from typing import BinaryIO

import numpy as np

from tensorly_pbtd.runtime.memory import require_memory

from .errors import check_items, damaged, truncated
from .nodes import Listed, Node
from .streams import Stream

_STORED = ("f8", "f4", "i4", "i2", "u2", "u1")
_HEADER = 20


def byte_order(header: bytes) -> str | None:
    """The byte order of a v4 header, or None if it is not one. The format has no signature."""
    if len(header) < _HEADER:
        return None
    for machine, order in enumerate("<>"):
        code, rows, columns, imaginary, name_length = struct.unpack_from(order + "5i", header)
        if (
            code // 100 == 10 * machine
            and code // 10 % 10 < len(_STORED)
            and code % 10 <= 2
            and min(rows, columns) >= 0
            and imaginary in (0, 1)
            and 1 < name_length <= 4096
        ):
            return order
    return None


def read_variables(file: BinaryIO, length: int) -> dict[str, Node]:
    variables: dict[str, Node] = {}
    start = count = 0
    while start < length:
        count += 1
        check_items(count)
        file.seek(start)
        header = file.read(_HEADER)
        if (order := byte_order(header)) is None:
            raise truncated() if len(header) < _HEADER else damaged("a variable has no header")
        node = _Matrix(Stream(file, start, length - start, order))
        variables[node.name] = node
        start += node.end
    return variables


class _Matrix(Node):
    def __init__(self, stream: Stream) -> None:
        header = struct.unpack(stream.order + "5i", stream.read(0, _HEADER))
        code, rows, columns, imaginary, name_length = header
        self._stream = stream
        self._start = _HEADER + name_length
        self._rows = rows
        self._stored = np.dtype(stream.order + _STORED[code // 10 % 10])
        self.end = self._start + rows * columns * (1 + imaginary) * self._stored.itemsize
        if self.end > stream.length:
            raise truncated()
        self.name = stream.read(_HEADER, name_length).split(b"\0")[0].decode("latin-1")
        self.shape = (rows, columns)
        if code % 10 == 0:
            self._set_numeric("numeric", "double", imaginary)
        elif code % 10 == 1:
            self.kind = self.matlab_class = "char"
        else:
            # A row (i, j, real[, imaginary]) for each entry; the last row holds the size.
            if rows < 1 or columns not in (3, 4):
                raise damaged("a sparse matrix has an impossible layout")
            self._set_numeric("sparse", "double", columns == 4)
            last = np.concatenate([self._numbers(rows - 1, 1), self._numbers(2 * rows - 1, 1)])
            self.shape = tuple(_whole(last, 0, 2**31).tolist())

    def _numbers(self, first: int, count: int) -> np.ndarray:
        values = np.empty(count)
        self._fill(values, first)
        return values

    def _fill(self, target: np.ndarray, first: int) -> None:
        self._stream.fill(target, self._start + first * self._stored.itemsize, self._stored)

    def _values(self, first: int, count: int) -> np.ndarray:
        values = np.empty(count, self.dtype)
        self._fill(values.real, first)
        if self.dtype.kind == "c":
            self._fill(values.imag, first + count)
        return values

    def _read_numeric(self) -> np.ndarray:
        return self._values(0, self.size).reshape(self.shape, order="F")

    def _read_text(self) -> str:
        codes = _whole(self._numbers(0, self.size), 0, 2**16 - 1)
        return codes.astype("<u2").tobytes().decode("utf-16-le", "surrogatepass")

    def _read_sparse(self) -> Listed:
        count = self._rows
        require_memory(48 * count, "a sparse matrix", "Save a smaller part.")
        rows = _whole(self._numbers(0, count - 1), 1, self.shape[0])
        columns = _whole(self._numbers(count, count - 1), 1, self.shape[1])
        return Listed((rows - 1, columns - 1), self._values(2 * count, count)[:-1])


def _whole(values: np.ndarray, low: int, high: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        if not np.all((values >= low) & (values <= high) & (values == np.floor(values))):
            raise damaged("an index or a letter is out of range")
    return values.astype(np.int64)
