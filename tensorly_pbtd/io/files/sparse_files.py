"""Files that list a sparse tensor's entries, and Tensor Toolbox's text."""

from __future__ import annotations

import gzip
import math
import os
import zipfile
from collections.abc import Mapping
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import scipy.sparse

from ...runtime.libraries import import_reader
from ...runtime.memory import require_memory
from ..labels import Labels, unnamed
from ..sparse_input import SparseArray, as_sparse
from ..stacking import Gathered
from .npy import numpy_errors

_TOOLBOX_KINDS = ("tensor", "sptensor", "matrix", "ktensor")
_MOST_LABELS = 10**6  # a longer mode's numbers from one would outweigh its entries


def _open_text(path: str) -> IO[str]:
    if path.lower().endswith(".gz"):
        return gzip.open(path, "rt", encoding="utf-8-sig", errors="replace")
    return open(path, encoding="utf-8-sig", errors="replace")


def _read_rows(path: str, skipped: int) -> np.ndarray:
    try:
        with _open_text(path) as file:
            lines = islice(file, skipped, None)
            first = next((line for line in lines if line.strip()[:1] not in ("", "#", "%")), None)
            if first is None:  # NumPy would warn
                return np.empty((0, 1))
            return np.loadtxt(chain([first], lines), comments=["#", "%"], ndmin=2)
    except (ValueError, EOFError, gzip.BadGzipFile) as error:
        cause = str(error).partition("; use")[0].rstrip(".")
        raise ValueError(
            f"{path} does not list a tensor's entries: {cause}. Each line needs the same number of "
            "indices, and then a value."
        ) from None


def _listed(
    path: str, indices: np.ndarray, values: np.ndarray, shape: Any, first: int
) -> SparseArray:
    """Return the entries, whose ``indices`` have a row for each mode and count from ``first``."""
    sizes = indices.max(1, initial=first) + 1 - first if shape is None else np.asarray(shape)
    bad = (indices % 1 != 0) | (indices < first) | (indices - first >= sizes[:, None])
    if bad.any() or not np.all(sizes < 2**53):
        entry = int(bad.any(0).argmax())
        raise ValueError(
            f"{path}: entry {entry + 1} has the indices {indices[:, entry].tolist()}, which must "
            f"be whole numbers from {first}{'' if shape is None else ' within the shape'}."
        )
    own = tuple((row - first).astype(np.int64) for row in indices)
    return SparseArray(tuple(map(int, sizes)), own, np.ascontiguousarray(values))


def _counted_from_one(array: SparseArray) -> Gathered:
    numbers = (np.arange(1, n + 1) if n <= _MOST_LABELS else None for n in array.shape)
    return Gathered(array, Labels(tuple(map(unnamed, range(array.ndim))), tuple(numbers)))


def _read_toolbox_text(path: str, head: list[list[str]]) -> Gathered:
    """Read what Tensor Toolbox's ``export_data`` writes: kind, order, sizes and values."""
    (kind,), _, sizes, *rest = head
    if kind == "ktensor":
        raise ValueError(f"{path} holds a decomposition, not data. Export its full tensor.")
    shape = tuple(map(int, sizes))
    is_sparse = kind == "sptensor"
    rows = _read_rows(path, 3 + is_sparse)
    wanted = "".join(rest[0]) if is_sparse and rest else str(math.prod(shape))
    if wanted != str(found := len(rows) if is_sparse else rows.size):
        raise ValueError(
            f"{path} declares {wanted[:20]} values, but holds {found}. It is cut short or damaged: "
            "export it again."
        )
    if not is_sparse:
        return Gathered(rows.reshape(shape, order="C" if kind == "matrix" else "F"))
    if len(rows) and rows.shape[1] != len(shape) + 1:
        raise ValueError(f"{path} has {len(shape)} modes, but {rows.shape[1] - 1} indices a line.")
    rows = rows.reshape(-1, len(shape) + 1)
    return _counted_from_one(_listed(path, rows[:, :-1].T, rows[:, -1], shape, 1))


def _read_tensor_text(path: str) -> Gathered | None:
    is_named = path.lower().endswith((".tns", ".tns.gz"))
    if path.lower().endswith(".gz") and not is_named:
        return None
    try:
        with _open_text(path) as file:
            head = [line.split() for line in islice(iter(lambda: file.readline(999), ""), 4)]
    except (EOFError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Copy it again.") from None
    has_kind = len(head) > 2 and len(head[0]) == 1 and head[0][0] in _TOOLBOX_KINDS
    if has_kind and head[1] == [str(len(head[2]))] and all(map(str.isdecimal, head[2])):
        return _read_toolbox_text(path, head)
    if not is_named:
        return None
    if (rows := _read_rows(path, 0)).shape[1] < 3:
        raise ValueError(f"{path} lists no entries. Each line needs indices, and then a value.")
    return _counted_from_one(_listed(path, rows[:, :-1].T, rows[:, -1], None, 1))


def _read_coordinates(path: str, archive: Mapping[str, np.ndarray], values: Any) -> Any:
    """Read an archive with ``coords`` and ``shape``, as pydata's ``sparse.save_npz`` writes."""
    shape = archive["shape"]
    indices = archive["coords"]
    if shape.ndim != 1 or shape.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        return None
    if indices.ndim != 2 or len(shape) not in indices.shape:
        return None
    indices = indices if len(indices) == len(shape) else indices.T
    names = [name for name in archive if name not in ("shape", "coords") and values in (None, name)]
    found = {name: own for name in names if (own := archive[name]).shape == indices.shape[1:]}
    found = {name: own for name, own in found.items() if own.dtype.kind in "biufc"}
    if len(found) > 1:
        raise ValueError(
            f"{path} has the values {list(found)} for its coords. Name one with values=."
        )
    if not found:
        return None
    array = _listed(path, indices, found.popitem()[1], shape, 0)
    fill = float(np.real(archive["fill_value"])) if "fill_value" in archive else 0.0
    return SparseArray(array.shape, array.indices, array.values, fill)


def _read_sparse_archive(path: str, values: Any) -> Gathered | None:
    with numpy_errors(path), zipfile.ZipFile(path) as packed:
        names = {name.removesuffix(".npy") for name in packed.namelist()}
        size = sum(member.file_size for member in packed.infolist())
    if "shape" not in names or not names & {"coords", "format", "compressed_axes"}:
        return None
    require_memory(size, f"The arrays in {path}", "Save a part of the tensor.")
    with numpy_errors(path):
        if {"format", "data"} <= names and "fill_value" not in names:  # only pydata has that
            return Gathered(as_sparse(scipy.sparse.load_npz(path)))
        with np.load(path, allow_pickle=False) as opened:
            archive = {name: opened[name] for name in names if _is_plain(opened, name)}
    if "compressed_axes" in names:
        return Gathered(as_sparse(import_reader("sparse", path, "a sparse tensor").load_npz(path)))
    array = _read_coordinates(path, archive, values) if "coords" in archive else None
    if array is None:
        return None
    return Gathered(array)


def _is_plain(archive: Any, name: str) -> bool:
    with archive.zip.open(f"{name}.npy") as file:
        return b"'|O'" not in file.read(128)


def read_listed_tensor(path: str, values: Any) -> Gathered | None:
    """Return the tensor of a ``.tns`` file or a sparse ``.npz``, or None for any other file."""
    if not os.path.isfile(path):
        return None
    if zipfile.is_zipfile(path):
        return _read_sparse_archive(path, values)
    return _read_tensor_text(path)
