"""Write MAT v7.3 with h5py: uncompressed, so that lazy reads are fast, and slab by slab."""

from __future__ import annotations

import itertools
import struct
import time
from collections.abc import Iterator
from typing import Any, BinaryIO

import h5py
import numpy as np

from .values import DTYPES, StructArray

_CLASSES = {dtype: name for name, dtype in DTYPES.items()}
_SLAB_BYTES = 2**25


def write_v73(file: BinaryIO, variables: dict[str, Any]) -> None:
    """Write values that `write` has normalized."""
    with h5py.File(file, "w", userblock_size=512) as root:
        writer = _Writer(root)
        for name, value in variables.items():
            writer.put(root, name, value)
    # Unlike strftime, asctime is ASCII in every locale.
    text = f"MATLAB 7.3 MAT-file, Platform: Python, Created on: {time.asctime()} HDF5 schema 1.00 ."
    file.seek(0)
    file.write(struct.pack("<116s8xH2s", text.ljust(116).encode("ascii"), 0x0200, b"IM"))


class _Writer:
    def __init__(self, root: h5py.File) -> None:
        self._root = root
        self._numbers = itertools.count()

    def put(self, group: h5py.Group, name: str, value: Any) -> Any:
        if isinstance(value, StructArray):
            return self._put_struct(group, name, value)
        if isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le", "surrogatepass"), "<u2")
            matlab_class = "char"
            value = codes.reshape(int(bool(value)), len(codes))
        elif value.dtype.kind == "U":
            matlab_class = "char"
            value = value.view(np.uint32).astype(np.uint16)
        elif value.dtype == object:
            matlab_class = "cell"
        else:
            matlab_class = _CLASSES[value.real.dtype]

        if value.size == 0:
            item = _put_empty(group, name, value.shape)
        elif matlab_class == "cell":
            item = self._put_references(group, name, value)
        else:
            item = _put_numbers(group, name, value)
            if matlab_class in ("logical", "char"):
                item.attrs["MATLAB_int_decode"] = np.int32(1 if matlab_class == "logical" else 2)
        _set_class(item, matlab_class)
        return item

    def _put_references(self, group: h5py.Group, name: str, values: np.ndarray) -> Any:
        store = self._root.require_group("#refs#")
        references = np.empty(values.shape[::-1], h5py.ref_dtype)
        for index, value in np.ndenumerate(values.T):
            references[index] = self.put(store, f"r{next(self._numbers)}", value).ref
        return group.create_dataset(name, data=references)

    def _put_struct(self, group: h5py.Group, name: str, value: StructArray) -> Any:
        first = value.elements.flat[0]
        item = group.create_group(name) if first else _put_empty(group, name, (1, 1))
        for field in first:
            if value.elements.size == 1:
                self.put(item, field, first[field])
                continue
            column = np.empty(value.elements.shape, object)
            for index, record in np.ndenumerate(value.elements):
                column[index] = record[field]
            self._put_references(item, field, column)
        _set_class(item, value.class_name)
        if first:
            _set_fields(item, list(first))
        if value.class_name != "struct":
            item.attrs["MATLAB_object_decode"] = np.int32(2)
        return item


def _put_empty(group: h5py.Group, name: str, shape: tuple[int, ...]) -> Any:
    item = group.create_dataset(name, data=np.array(shape, np.uint64))
    item.attrs["MATLAB_empty"] = np.uint8(1)
    return item


def _put_numbers(group: h5py.Group, name: str, array: np.ndarray) -> Any:
    stored = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    if array.dtype.kind == "c":
        stored = np.dtype([("real", array.real.dtype), ("imag", array.real.dtype)])
    item = group.create_dataset(name, array.shape[::-1], stored)
    for key in _slabs(array.T):
        item[key] = np.ascontiguousarray(array.T[key]).view(stored)
    return item


def _slabs(array: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Keys that cover the array in order, so that reversing its axes needs no whole copy."""
    step = _SLAB_BYTES // (array.nbytes // len(array))
    if step:
        yield from ((slice(start, start + step),) for start in range(0, len(array), step))
    else:
        yield from ((row, *key) for row in range(len(array)) for key in _slabs(array[row]))


def _terminated_text(length: int) -> Any:
    # h5py's own strings are null-padded, and matio then takes every class for unknown.
    kind = h5py.h5t.C_S1.copy()
    kind.set_size(length)
    kind.set_strpad(h5py.h5t.STR_NULLTERM)
    return kind


def _set_class(item: Any, name: str) -> None:
    kind = _terminated_text(len(name))
    scalar = h5py.h5s.create(h5py.h5s.SCALAR)
    attribute = h5py.h5a.create(item.id, b"MATLAB_class", kind, scalar)
    attribute.write(np.array(name.encode("ascii")), mtype=kind)  # a conversion would cut a letter


def _set_fields(item: Any, names: list[str]) -> None:
    """The order of the fields, which an old-style class checks against its constructor's."""
    letters = [np.frombuffer(name.encode("ascii"), "S1") for name in names]
    # HDF5's hvl_t records, written as they are: converting one-letter strings would empty them.
    records = np.array([(len(word), word.ctypes.data) for word in letters], np.uintp)
    kind = h5py.h5t.vlen_create(_terminated_text(1))
    attribute = h5py.h5a.create(
        item.id, b"MATLAB_fields", kind, h5py.h5s.create_simple((len(names),))
    )
    attribute.write(records, mtype=kind)
