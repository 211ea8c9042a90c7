"""MAT v7.3: HDF5 with reversed axes, and attributes that give MATLAB's classes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from tensorly_pbtd.io.stored import hdf5_as_dask, open_hdf5
from tensorly_pbtd.io.unwritten import unwritten_hdf5
from tensorly_pbtd.runtime.libraries import dask_array_module
from tensorly_pbtd.runtime.memory import TooLargeError, require_memory

from .errors import MAX_AXES, MAX_SKIPPED, Refusal, check_items, damaged
from .hdf5_checks import check_structure, hdf5_refusal, readable
from .nodes import Listed, Node, checked_shape
from .values import DTYPES

_OLD_STYLE_OBJECT = 2
_LAZY_TRIAL_BYTES = 2**27


@contextmanager
def _hdf5_errors() -> Iterator[None]:
    """h5py reports damage under many exception types."""
    try:
        yield
    except (TooLargeError, PermissionError):
        raise
    except BlockingIOError as error:
        raise Refusal("another program is writing the file. Wait until it is done.") from error
    except (OSError, LookupError, RuntimeError, TypeError, ValueError, OverflowError) as error:
        raise hdf5_refusal(str(error)) from error


@contextmanager
def open_variables(path: str) -> Iterator[Mapping[str, Node]]:
    check_structure(path)
    with _hdf5_errors():
        file = open_hdf5(path)
    with file:
        with _hdf5_errors():
            variables = _Variables(file)
        yield variables


class _Variables(Mapping[str, Node]):
    """Opens a variable when it is asked for, so that a bad one does not block the others."""

    def __init__(self, file: h5py.File) -> None:
        self.file = file
        self._names = dict.fromkeys(name for name in _members(file) if not name.startswith("#"))
        self._nodes: dict[int, Node] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Node:
        if name not in self._names:
            raise KeyError(name)
        with _hdf5_errors():
            return self.node(_member(self.file, name))

    def node(self, item: Any) -> Node:
        """One node for each HDF5 object, so that shared references reach the limits quickly."""
        key = h5py.h5o.get_info(item.id).addr
        if key not in self._nodes:
            self._nodes[key] = _Item(self, item)
        return self._nodes[key]


def _elsewhere(how: str) -> Refusal:
    return Refusal(
        f"it holds an HDF5 {how}, which can lead to another file and is not followed. "
        "Save the data themselves in the file."
    )


def _members(group: h5py.Group) -> list[str]:
    check_items(len(group))
    names: list[bytes] = []
    group.id.links.iterate(names.append)
    if any(b"/" in name for name in names):  # it would be opened as a path, through any links
        raise damaged("a name holds a slash")
    return [name.decode() for name in names]


def _member(group: h5py.Group, name: str) -> Any:
    link = group.id.links.get_info(name.encode()).type
    if link != h5py.h5l.TYPE_HARD:
        raise _elsewhere("soft link" if link == h5py.h5l.TYPE_SOFT else "external link")
    return _self_contained(group[name])


def _self_contained(item: Any) -> Any:
    """Checked before all else: even asking a virtual dataset its shape can open other files."""
    if isinstance(item, h5py.Dataset):
        layout = item.id.get_create_plist()
        if layout.get_layout() == h5py.h5d.VIRTUAL:
            raise _elsewhere("virtual dataset")
        if layout.get_external_count():
            raise _elsewhere("dataset with external storage")
    elif not isinstance(item, h5py.Group):
        raise damaged("a value is neither a dataset nor a group")
    return item


def _attribute(item: Any, name: str) -> Any:
    """One number or text, or None."""
    if name not in item.attrs:
        return None
    attribute = item.attrs.get_id(name)
    if math.prod(attribute.shape) != 1 or not (
        attribute.dtype.kind in "iuS" or h5py.check_string_dtype(attribute.dtype)
    ):
        raise damaged(f"the attribute {name} is not one number or text")
    value = np.asarray(item.attrs[name]).item()
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    return value


def _is_complex(dataset: h5py.Dataset) -> bool:
    """Whether the numbers are complex, after checking that they are numbers."""
    dtype = dataset.dtype
    parts = [dtype["real"], dtype["imag"]] if dtype.names == ("real", "imag") else [dtype]
    if any(part.kind not in "biuf" or part.itemsize > 8 for part in parts):
        raise damaged("a numeric array does not hold numbers")
    return len(parts) == 2


def _holds_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is h5py.Reference


def _as_class(stored: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if stored.dtype.names is None:
        return stored.astype(dtype, copy=False)
    part = np.finfo(dtype).dtype
    pairs = stored.astype([("real", part), ("imag", part)], order="C", copy=False)
    return pairs.view(dtype)


def _numbers(dataset: h5py.Dataset, most: float = math.inf) -> np.ndarray:
    """A dataset that is part of a value, in the order stored."""
    _is_complex(dataset)
    if dataset.size > most:
        raise damaged("a list of sizes is impossibly long")
    require_memory(48 * dataset.size, "a sparse matrix", "Save a smaller part.")
    return np.ravel(readable(dataset)[()])


class _Item(Node):
    def __init__(self, variables: _Variables, item: Any) -> None:
        # An open dataset holds a chunk cache, so only its reference is kept.
        self._variables = variables
        self._reference = item.ref
        self._children: dict[tuple[int, str | None], Node] = {}
        self._references: dict[str | None, np.ndarray] = {}
        self._is_struct_array = False
        name = _attribute(item, "MATLAB_class")
        self.matlab_class = "double" if name == "canonical empty" else str(name or "unknown")
        decode = _attribute(item, "MATLAB_object_decode")
        if decode and decode != _OLD_STYLE_OBJECT:
            return
        if isinstance(item, h5py.Dataset):
            self._describe_dataset(item)
        elif (rows := _attribute(item, "MATLAB_sparse")) is not None:
            self._describe_sparse(item, int(rows))
        elif decode or name == "struct":
            self._describe_struct(item)

    def _describe_dataset(self, dataset: h5py.Dataset) -> None:
        name = self.matlab_class
        empty = _attribute(dataset, "MATLAB_empty")
        if name not in (*DTYPES, "char", "cell", "struct"):
            return
        # An empty array's data are its sizes, in MATLAB's order.
        self.shape = checked_shape(
            _numbers(dataset, MAX_AXES) if empty else (*dataset.shape[::-1], 1, 1)
        )
        if name in DTYPES:
            self._set_numeric("numeric", name, not empty and _is_complex(dataset))
            valid = empty or self.dtype.kind in "bc" or np.can_cast(dataset.dtype, self.dtype)
        elif name == "char":
            self.kind = "char"
            valid = empty or dataset.dtype.kind == "u"
        elif name == "cell":
            self.kind = "cell"
            valid = empty or _holds_references(dataset)
        else:
            self.kind = "struct"
            valid = empty
        if not valid or (empty and self.size and name != "struct"):
            raise damaged(f"the data of a {self.describe()} array do not match its class or size")

    def _describe_sparse(self, group: h5py.Group, rows: int) -> None:
        self.shape = checked_shape((rows, _dataset(group, "jc").size - 1))
        is_complex = "data" in _members(group) and _is_complex(_dataset(group, "data"))
        self._set_numeric("sparse", self.matlab_class, is_complex)

    def _describe_struct(self, group: h5py.Group) -> None:
        self.kind = "struct" if self.matlab_class == "struct" else "object"
        # MATLAB_fields would add only the order, and HDF5 can hang on a damaged copy of it.
        self.fields = tuple(_members(group))
        self.shape = (1, 1)
        if self.fields:
            first = _member(group, self.fields[0])
            if _holds_references(first) and "MATLAB_class" not in first.attrs:
                self._is_struct_array = True
                self.shape = checked_shape((*first.shape[::-1], 1, 1))

    def _open(self) -> Any:
        return self._variables.file[self._reference]

    def child(self, index: int, field: str | None = None) -> Node:
        if (index, field) not in self._children:
            with _hdf5_errors():
                if field is None or self._is_struct_array:
                    item = _self_contained(self._variables.file[self._targets(field)[index]])
                else:
                    item = _member(self._open(), field)
                self._children[index, field] = self._variables.node(item)
        return self._children[index, field]

    def _targets(self, field: str | None) -> np.ndarray:
        if field not in self._references:
            check_items(self.size, MAX_SKIPPED)
            dataset = self._open() if field is None else _member(self._open(), field)
            if not _holds_references(dataset) or dataset.size != self.size:
                raise damaged("the fields of a struct array differ in size")
            self._references[field] = np.ravel(readable(dataset)[()])
        return self._references[field]

    def _read_numeric(self) -> np.ndarray:
        with _hdf5_errors():
            stored = np.atleast_1d(readable(self._open())[()])
            return _as_class(stored, self.dtype).T.reshape(self.shape)

    def _read_text(self) -> str:
        with _hdf5_errors():
            codes = np.ravel(readable(self._open())[()])
        width = 4 if codes.itemsize > 2 else 2
        return codes.astype(f"<u{width}").tobytes().decode(f"utf-{8 * width}-le", "replace")

    def _read_sparse(self) -> Listed:
        with _hdf5_errors():
            group = self._open()
            starts = _numbers(_dataset(group, "jc"))
            if "data" not in _members(group):  # all zeros
                return self._from_columns(starts, starts[:0], starts[:0])
            values = _as_class(_numbers(_dataset(group, "data")), self.dtype)
            return self._from_columns(starts, _numbers(_dataset(group, "ir")), values)

    def unwritten(self) -> str | None:
        if self.kind != "numeric":
            return None
        with _hdf5_errors():
            return unwritten_hdf5(self._open())

    def lazy(self) -> Any:
        if self.kind != "numeric":
            return super().lazy()
        dask_array = dask_array_module()
        if self.size == 0:
            return dask_array.from_array(self.read())
        with _hdf5_errors():
            dataset = readable(self._open(), _LAZY_TRIAL_BYTES)
            if dataset.name is None:
                raise damaged("an array is in no group")
            array = hdf5_as_dask(dataset)
        if array.dtype != self.dtype:
            meta = np.empty((0,) * array.ndim, self.dtype)
            array = array.map_blocks(_as_class, self.dtype, meta=meta)
        return array.T.reshape(self.shape)


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    item = _member(group, name)
    if not isinstance(item, h5py.Dataset):
        raise damaged("a sparse matrix has an impossible layout")
    return item
