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

#: A tensor of up to this many entries costs no more to fit in full.
_SMALL = 2**22
#: A tensor with up to this many entries for each listed one costs no more to fit in full.
_ENTRIES_A_LISTED = 8


@dataclass(frozen=True, eq=False)
class SparseArray:
    """A sparse array is a list of entries in any order, whichever library it came from.

    An entry may be listed more than once. Its values then add up, or if they are booleans, it is
    true where any of them is.

    Attributes
    ----------
    shape : of the whole tensor
    indices : for each mode, (n_listed,), each entry's position along it
    values : (n_listed,)
    fill : the value of the entries that are not listed. NaN says that they are missing.
    """

    shape: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    values: np.ndarray
    fill: float = 0.0

    @classmethod
    def of_full(cls, array: Any, mask: Any | None) -> SparseArray:
        """Return a full array's observed entries, or if it has no holes those that are not zero."""
        values = to_host(array).astype(float, copy=False)
        observed = ~np.isnan(values)
        if mask is not None:
            observed = observed & np.asarray(mask)
        if observed.all():
            indices = np.nonzero(values)
            fill = 0.0
        else:
            indices = np.nonzero(observed)
            fill = np.nan
        return cls(values.shape, indices, values[indices], fill)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_small(self) -> bool:
        """Whether the tensor costs no more to fit in full than as a list."""
        return math.prod(self.shape) <= max(_SMALL, _ENTRIES_A_LISTED * len(self.values))

    def with_axis(self, mode: int) -> SparseArray:
        """Return the array with a new mode of length one."""
        shape = list(self.shape)
        indices = list(self.indices)
        shape.insert(mode, 1)
        indices.insert(mode, np.zeros(len(self.values), np.int32))
        return SparseArray(tuple(shape), tuple(indices), self.values, self.fill)

    def _only(self, entries: np.ndarray) -> SparseArray:
        """Return the array with only these of its listed entries."""
        indices = tuple(index[entries] for index in self.indices)
        return SparseArray(self.shape, indices, self.values[entries], self.fill)

    def take(self, slices: np.ndarray, mode: int) -> SparseArray:
        """Return the array with these slices of one mode, which may repeat."""
        # A matrix that marks each slice's entries, so that SciPy's indexing of rows does the work.
        n_listed = len(self.values)
        marks = (np.ones(n_listed, bool), (self.indices[mode], np.arange(n_listed)))
        entries_by_slice = scipy.sparse.csr_array(marks, (self.shape[mode], n_listed))
        rows, entries = entries_by_slice[slices].nonzero()

        shape = list(self.shape)
        indices = [index[entries] for index in self.indices]
        shape[mode] = len(slices)
        indices[mode] = rows
        return SparseArray(tuple(shape), tuple(indices), self.values[entries], self.fill)

    def split(
        self, share: float, rng: np.random.Generator
    ) -> tuple[SparseArray, SparseArray, float]:
        """Return the array less a random share, that share, and its size over the rest's.

        Where the entries that are not listed are missing, the listed ones are dealt to one part or
        the other. Zeros cannot be hidden, so among zeros the values themselves are shared out, and
        counts are thinned binomially.
        """
        is_hidden = rng.random(len(self.values)) < share
        if self.fill != 0:
            return self._only(~is_hidden), self._only(is_hidden), 1.0

        values = self.values.astype(float)
        are_counts = np.all((values >= 0) & (values % 1 == 0) & (values < 2**53))
        if are_counts:
            hidden = rng.binomial(values.astype(np.int64), share)
        else:
            hidden = values * is_hidden
        kept = values - hidden
        return replace(self, values=kept), replace(self, values=hidden), share / (1 - share)

    def full(self) -> np.ndarray:
        """Return the whole tensor as a NumPy array of floats, if the memory allows it."""
        least_dtype = np.float32 if self.dtype.kind == "f" else float
        dtype = np.result_type(self.dtype, least_dtype)
        require_memory(math.prod(self.shape) * dtype.itemsize, "The full tensor", "Keep it sparse.")
        full = np.full(self.shape, self.fill, dtype)
        full[self.indices] = 0
        self._combine.at(full, self.indices, self.values)
        return full

    @property
    def _combine(self) -> np.ufunc:
        """The operation that joins the values of an entry that is listed more than once."""
        if self.dtype == bool:
            return np.maximum
        return np.add

    def _merge_repeats(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each distinct entry is first listed, and its whole value as a float."""
        key = joint_key(self.indices, self.shape)
        order = np.argsort(key, kind="stable")
        firsts = np.flatnonzero(np.diff(key[order], prepend=-1))
        values = self.values[order].astype(float)
        if len(firsts) < len(values):
            values = self._combine.reduceat(values, firsts)
        return order[firsts], values

    def measure(self) -> SparseData:
        """Return the data for the engine: each entry once, less those that equal the fill."""
        complete = self.fill == 0
        if not (complete or np.isnan(self.fill)):
            raise ValueError(
                f"tensor is sparse with the fill value {self.fill}. It must be 0, or NaN for "
                "entries that are missing."
            )
        if complete and np.isnan(self.values).any():
            raise NeedsFullTensor.of("NaN among the zeros of a sparse tensor")

        entries, values = self._merge_repeats()
        if complete:
            is_kept = values != 0
        else:
            is_kept = ~np.isnan(values)
        entries = entries[is_kept]
        values = values[is_kept]

        largest = np.abs(values).max(initial=0)
        is_in_range = largest == 0 or 1e-120 <= largest < 1e120
        if not is_in_range:
            raise ValueError(
                "tensor holds infinite values, or lies outside 1e-120 to 1e120. Leave such entries "
                "out, or multiply it by a constant."
            )
        dtype = np.int32 if max(self.shape) < 2**31 else np.int64
        indices = tuple(index[entries].astype(dtype) for index in self.indices)
        return SparseData.of(Coordinates(self.shape, indices), values, complete)


def _signed(index: np.ndarray) -> np.ndarray:
    """Return indices of any type but uint64, whose sums with signed integers are floats."""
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
    """Return the entries of a sparse array, or None if the tensor is not sparse.

    It may come from SciPy, pydata's ``sparse``, pyttb or PyTorch. The user's arrays are only read.
    """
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
    shape = tuple(map(int, tensor.shape))
    return SparseArray(shape, tuple(map(_signed, indices)), values, fill)
