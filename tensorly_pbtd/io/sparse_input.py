"""The entries of another library's sparse array."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from ..data.coordinates import Coordinates, joint_key
from ..data.sparse import NeedsFullTensor, SparseData
from ..runtime.backends import backend_of, to_host
from ..runtime.libraries import is_instance
from ..runtime.memory import require_memory

#: A full tensor of this many entries, or of this many for each listed one, costs no more to fit.
_SMALL = 2**22
_ENTRIES_A_LISTED = 8


@dataclass(frozen=True, eq=False)
class SparseArray:
    """``fill`` is the value of the entries not listed. Repeated ones add up, unless true."""

    shape: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    values: np.ndarray
    fill: float = 0.0

    @classmethod
    def of_full(cls, array: Any, mask: Any | None) -> SparseArray:
        values = to_host(array).astype(float, copy=False)
        observed = ~np.isnan(values) & (True if mask is None else np.asarray(mask))
        indices = np.nonzero(values if observed.all() else observed)
        return cls(values.shape, indices, values[indices], 0.0 if observed.all() else np.nan)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_small(self) -> bool:
        return math.prod(self.shape) <= max(_SMALL, _ENTRIES_A_LISTED * len(self.values))

    def with_axis(self, mode: int) -> SparseArray:
        """Return the array with a new mode of length one."""
        shape = list(self.shape)
        indices = list(self.indices)
        shape.insert(mode, 1)
        indices.insert(mode, np.zeros(len(self.values), np.int32))
        return SparseArray(tuple(shape), tuple(indices), self.values, self.fill)

    def _only(self, entries: np.ndarray) -> SparseArray:
        indices = tuple(index[entries] for index in self.indices)
        return SparseArray(self.shape, indices, self.values[entries], self.fill)

    def take(self, slices: np.ndarray, mode: int) -> SparseArray:
        """Return the array with these slices of one mode, which may repeat."""
        count = len(self.values)
        owners = (np.ones(count, bool), (self.indices[mode], np.arange(count)))
        rows, entries = scipy.sparse.csr_array(owners, (self.shape[mode], count))[slices].nonzero()
        shape = list(self.shape)
        indices = [index[entries] for index in self.indices]
        shape[mode] = len(slices)
        indices[mode] = rows
        return SparseArray(tuple(shape), tuple(indices), self.values[entries], self.fill)

    def split(
        self, share: float, rng: np.random.Generator
    ) -> tuple[SparseArray, SparseArray, float]:
        """Return what ``Input.split`` does. Zeros cannot be hidden, so values are shared out."""
        hidden = rng.random(len(self.values)) < share
        if self.fill != 0:
            return self._only(~hidden), self._only(hidden), 1.0
        values = self.values.astype(float)
        are_counts = np.all((values >= 0) & (values % 1 == 0) & (values < 2**53))
        part = rng.binomial(values.astype(np.int64), share) if are_counts else values * hidden
        return replace(self, values=values - part), replace(self, values=part), share / (1 - share)

    def full(self) -> np.ndarray:
        dtype = np.result_type(self.dtype, np.float32 if self.dtype.kind == "f" else float)
        require_memory(math.prod(self.shape) * dtype.itemsize, "The full tensor", "Keep it sparse.")
        full = np.full(self.shape, self.fill, dtype)
        full[self.indices] = 0
        self._combine.at(full, self.indices, self.values)
        return full

    @property
    def _combine(self) -> np.ufunc:
        if self.dtype == bool:
            return np.maximum
        return np.add

    def measure(self) -> SparseData:
        complete = self.fill == 0
        if not (complete or np.isnan(self.fill)):
            raise ValueError(
                f"tensor is sparse with the fill value {self.fill}. It must be 0, or NaN for "
                "entries that are missing."
            )
        if complete and np.isnan(self.values).any():
            raise NeedsFullTensor.of("NaN among the zeros of a sparse tensor")
        key = joint_key(self.indices, self.shape)
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(np.diff(key[order], prepend=-1))
        values = self.values[order].astype(float)
        values = self._combine.reduceat(values, firsts) if len(firsts) < len(values) else values
        kept = values != 0 if complete else ~np.isnan(values)
        order = order[firsts[kept]]
        values = values[kept]
        if len(values) and not (
            np.abs(values).max() < 1e120 and not 0 < np.abs(values).max() < 1e-120
        ):
            raise ValueError(
                "tensor holds infinite values, or lies outside 1e-120 to 1e120. Leave such entries "
                "out, or multiply it by a constant."
            )
        dtype = np.int32 if max(self.shape) < 2**31 else np.int64
        indices = tuple(index[order].astype(dtype) for index in self.indices)
        return SparseData.of(Coordinates(self.shape, indices), values, complete)


def _signed(index: np.ndarray) -> np.ndarray:
    """Return indices that stay whole beside others: with uint64, NumPy's sums are floats."""
    if index.dtype == np.uint64:
        return index.astype(np.int64)
    return index


def _flatten_hybrid(indices: np.ndarray, values: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the entries of a tensor that lists a dense block for each of its leading indices."""
    if values.ndim == 1:
        return indices, values
    entry, *inner = np.nonzero(values)
    return [*indices[:, entry], *inner], values[(entry, *inner)]


def as_sparse(tensor: Any) -> SparseArray | None:
    """Return the entries, or None if it is not sparse. The user's arrays are only read."""
    fill = 0.0
    if isinstance(tensor, SparseArray):
        return tensor
    if scipy.sparse.issparse(tensor):
        listed = tensor.tocoo()
        indices = listed.coords
        values = listed.data
    elif is_instance(tensor, "sparse", "SparseArray"):
        listed = tensor.asformat("coo")
        indices = listed.coords
        values = listed.data
        fill = float(np.real(listed.fill_value))
    elif is_instance(tensor, "pyttb", "sptensor"):
        indices = tensor.subs.reshape(-1, tensor.ndims).astype(np.int64, copy=False).T
        values = tensor.vals.ravel()
    elif backend_of(tensor) == "pytorch" and "sparse" in str(tensor.layout):
        listed = tensor.to_sparse_coo().coalesce()
        indices, values = _flatten_hybrid(to_host(listed.indices()), to_host(listed.values()))
    else:
        return None
    return SparseArray(tuple(map(int, tensor.shape)), tuple(map(_signed, indices)), values, fill)
