"""MAT v5, which MATLAB writes for ``-v6`` and, compressed, for ``-v7``.

SciPy's reader, which mat-io shares, reads whole variables only, and trusts type codes and
nesting enough to crash the interpreter on a damaged file. This one goes from header to header
and checks each against the element around it.
"""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np

from tensorly_pbtd.runtime.memory import require_memory

from .errors import MAX_DEPTH, MAX_ITEMS, MAX_SKIPPED, check_items, damaged, truncated
from .nodes import Listed, Node, checked_shape
from .streams import CompressedStream, Stream

HEADER_BYTES = 128

# Codes of data elements.
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED |= {12: "i8", 13: "u8"}
_TEXT_WIDTH = {1: 8, 2: 8, 16: 8, 4: 16, 17: 16, 18: 32}
_MATRIX = 14
_COMPRESSED = 15

# Codes of array classes, and flags beside them.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_FUNCTION = 16
_OPAQUE = 17
_NUMERIC = {6: "double", 7: "single", 8: "int8", 9: "uint8", 10: "int16", 11: "uint16"}
_NUMERIC |= {12: "int32", 13: "uint32", 14: "int64", 15: "uint64"}
_LOGICAL = 0x200
_COMPLEX = 0x800


def read_variables(file: BinaryIO, length: int, order: str) -> tuple[str, dict[str, Node]]:
    """The version, "6" or "7", and the variables."""
    version = "6"
    variables = dict[str, Node]()
    file.seek(0)
    origin = _Origin(MAX_ITEMS if b"Octave" in file.read(HEADER_BYTES) else 0)
    start = HEADER_BYTES
    count = 0
    while start < length:
        count += 1
        check_items(count)
        if start + 8 > length:
            raise truncated()
        file.seek(start)
        code, n_bytes = struct.unpack(order + "II", file.read(8))
        if code not in (_MATRIX, _COMPRESSED) or n_bytes == 0:
            raise damaged("a variable has no header")
        end = start + 8 + n_bytes
        if end > length and (code == _COMPRESSED or not origin.lengths_to_check):
            raise truncated()
        stream = Stream(file, start, 8 + n_bytes, order)
        if code == _COMPRESSED:
            version = "7"
            stream = CompressedStream(file, start + 8, n_bytes, order)
        node = _Matrix(stream, _element(stream, 0, 2**32 + 8), origin)
        stream.release()
        if node.name:  # the nameless one holds the insides of classdef objects
            variables[node.name] = node
        if code == _MATRIX and origin.lengths_to_check:
            end = start + node.true_end()
        if end > length:
            raise truncated()
        start = end
    return version, variables


@dataclass
class _Origin:
    """Octave 7 declares four bytes too many for a char matrix of three or four letters, and for
    all that holds one. In its files arrays are measured, for as long as this allowance lasts.
    """

    lengths_to_check: int


class _Element(NamedTuple):
    code: int
    start: int
    n_bytes: int
    following: int
    packed: bytes | None = None  # up to four bytes share the eight of their tag


def _element(stream: Stream, offset: int, end: int) -> _Element:
    if offset + 8 > end:
        raise damaged("an array lacks some of its parts")
    tag = stream.read(offset, 8)
    code, n_bytes = struct.unpack(stream.order + "II", tag)
    if 0 < (packed := code >> 16) <= 4:
        return _Element(code & 0xFFFF, offset + 4, packed, offset + 8, tag[4 : 4 + packed])
    if packed or offset + 8 + n_bytes > end:
        raise damaged("a value is longer than the array that holds it")
    return _Element(code, offset + 8, n_bytes, offset + 8 + n_bytes + -n_bytes % 8)


class _Matrix(Node):
    def __init__(
        self, stream: Stream, element: _Element, origin: _Origin, outer_end: int = 0
    ) -> None:
        if element.code != _MATRIX or element.packed is not None:
            raise damaged("an array has no header")
        self._stream = stream
        self._origin = origin
        self._cursor = element.start
        self._end = element.start + element.n_bytes
        self._variable_end = outer_end or self._end
        self._children: dict[int, _Matrix] = {}
        self.name = ""
        if element.n_bytes:
            self._read_header()
        else:  # an unset cell or field
            self.shape = (0, 0)
            self._set_numeric("numeric", "double", False)
        self._offsets = [self._cursor]  # of the contents, as far as they have been found

    def _read_header(self) -> None:
        flags = self._integers()[0]
        code = flags & 0xFF
        if code == _OPAQUE:
            self.name, _, self.matlab_class = self._name(), self._name(), self._name()
            return
        sizes = self._integers()
        self.name = self._name()
        if code == _FUNCTION:
            self.matlab_class = "function_handle"
            return
        self.shape = checked_shape(sizes)
        if code in _NUMERIC or code == _SPARSE:
            name = "logical" if flags & _LOGICAL else _NUMERIC.get(code, "double")
            is_complex = bool(flags & _COMPLEX)
            self._set_numeric("sparse" if code == _SPARSE else "numeric", name, is_complex)
        elif code == _CHAR:
            self.kind = self.matlab_class = "char"
        elif code == _CELL:
            self.kind = self.matlab_class = "cell"
        elif code == _STRUCT:
            self.kind = self.matlab_class = "struct"
            self._read_field_names()
        elif code == _OBJECT:
            self.kind, self.matlab_class = "object", self._name()
            self._read_field_names()
        else:
            self.shape = ()

    def _read_field_names(self) -> None:
        width = self._integers()[0]
        names = self._bytes(self._next(), 2**23)
        if names and (width < 1 or len(names) % width):
            raise damaged("a struct's field names do not fit their length")
        starts = range(0, len(names), max(width, 1))
        check_items(len(starts))
        self.fields = tuple(_decode_name(names[start : start + width]) for start in starts)
        self._positions = {name: position for position, name in enumerate(self.fields)}

    def _next(self) -> _Element:
        element = _element(self._stream, self._cursor, self._end)
        self._cursor = element.following
        return element

    def _bytes(self, element: _Element, most: int) -> bytes:
        if element.n_bytes > most:
            raise damaged("a name, size or text is impossibly long")
        return element.packed or self._stream.read(element.start, element.n_bytes)

    def _name(self) -> str:
        return _decode_name(self._bytes(self._next(), 4096))

    def _integers(self) -> tuple[int, ...]:
        element = self._next()
        if element.code not in (5, 6) or element.n_bytes % 4 or not element.n_bytes:
            raise damaged("an array's header is not made of integers")
        layout = f"{self._stream.order}{element.n_bytes // 4}i"
        return struct.unpack(layout, self._bytes(element, 4096))

    def child(self, index: int, field: str | None = None) -> Node:
        if field is not None:
            index = index * len(self.fields) + self._positions[field]
        check_items(index, MAX_SKIPPED)
        return self._item(index)

    def _item(self, index: int, depth: int = 0) -> _Matrix:
        if index not in self._children:
            while len(self._offsets) <= index:
                self._offsets.append(self._after(len(self._offsets) - 1, depth))
            element = _element(self._stream, self._offsets[index], self._end)
            self._children[index] = _Matrix(self._stream, element, self._origin, self._variable_end)
        return self._children[index]

    def _after(self, index: int, depth: int) -> int:
        if self._origin.lengths_to_check > 0 and depth < MAX_DEPTH:
            self._origin.lengths_to_check -= 1
            return self._item(index, depth).true_end(depth + 1)
        if index in self._children:  # going back to its tag would inflate from the start
            return self._children[index]._end + -self._children[index]._end % 8
        return _element(self._stream, self._offsets[index], self._end).following

    def true_end(self, depth: int = 0) -> int:
        """Where the array ends, whatever Octave declared."""
        count = self.size * (1 if self.kind == "cell" else len(self.fields))
        if not 0 < count <= self._origin.lengths_to_check:
            return self._end - self._end % 8
        while len(self._offsets) <= count:
            self._offsets.append(self._after(len(self._offsets) - 1, depth))
        return self._offsets[count]

    def verify(self) -> None:
        self._stream.verify(self._variable_end)

    def _stored(self, element: _Element) -> np.dtype:
        if element.code not in _STORED:
            raise damaged(f"numbers are of the unknown type {element.code}")
        return np.dtype(self._stream.order + _STORED[element.code])

    def _fill(self, target: np.ndarray, element: _Element) -> None:
        stored = self._stored(element)
        if element.n_bytes != len(target) * stored.itemsize:
            raise damaged(f"the data of a {self.describe()} array do not match its size")
        if element.packed:
            with np.errstate(all="ignore"):
                target[:] = np.frombuffer(element.packed, stored)
        else:
            self._stream.fill(target, element.start, stored)

    def _read_numeric(self) -> np.ndarray:
        self._cursor = self._offsets[0]
        element = self._next()
        if self.dtype == bool and element.code == 5 and self._cursor < self._end:
            return self._full()  # Octave 7 marks a sparse logical matrix as full
        values = np.empty(self.size, self.dtype)
        self._fill(values.real, element)
        if self.dtype.kind == "c":
            self._fill(values.imag, self._next())
        if self._cursor < self._end:
            raise damaged("an array holds more than its header says")
        return values.reshape(self.shape, order="F")

    def _vector(self, element: _Element, dtype: np.dtype | None = None) -> np.ndarray:
        stored = self._stored(element)
        count = element.n_bytes // stored.itemsize
        require_memory(48 * count, "a sparse matrix", "Save a smaller part.")
        values = np.empty(count, stored if dtype is None else dtype)
        self._fill(values.real, element)
        return values

    def _read_sparse(self) -> Listed:
        self._cursor = self._offsets[0]
        rows = self._vector(self._next())
        starts = self._vector(self._next())
        element = self._next()
        if self.dtype == bool and len(starts) and element.n_bytes < 8 * int(starts[-1]):
            element = element._replace(code=2)  # MATLAB writes bytes, and tags them as doubles
        values = self._vector(element, self.dtype)
        if self.dtype.kind == "c":
            self._fill(values.imag, self._next())
        return self._from_columns(starts, rows, values)

    def _read_text(self) -> str:
        self._cursor = self._offsets[0]
        element = self._next()
        if element.code not in _TEXT_WIDTH:
            raise damaged(f"text is of the unknown type {element.code}")
        data = self._bytes(element, 4 * self.size)
        width = _TEXT_WIDTH[element.code]
        if width == 8:
            return data.decode("utf-8" if element.code == 16 else "latin-1", "replace")
        return data.decode(f"utf-{width}-{'le' if self._stream.order == '<' else 'be'}", "replace")


def _decode_name(data: bytes) -> str:
    return data.split(b"\0")[0].decode("utf-8", "replace")
