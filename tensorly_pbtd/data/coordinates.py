"""The positions of a sparse tensor's entries, and sums over them whose cost is in proportion."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..runtime.threads import in_parallel
from ..structure.layout import Group
from ..structure.terms import Terms

# The products of one piece of the entries hold about this many numbers, to stay in a core's cache.
_PIECE = 2**17
# A piece has room for at least this many entries, however wide their products are.
_LEAST_PIECE = 64
# The entries are dealt out to the threads in at most this many tasks.
_TASKS = 16
# There is no more than one task for every so many entries.
_LEAST_TASK = 2**15


def joint_key(indices: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return one integer for each entry, which sorts the entries as their indices would.

    It is the flat position if that fits in 64 bits. If not, the keys so far are replaced by their
    ranks before the next mode is added.
    """
    key = indices[0].astype(np.int64)
    bound = shape[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        if bound * length >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
            bound = len(key)
        key = key * length + index
        bound = bound * length
    return key


class _Sorted(NamedTuple):
    """These are the entries' positions, sorted by their slice of one mode.

    Attributes
    ----------
    order : ndarray or None
        The permutation that sorts the entries. None for the first mode, which is sorted already.
    indices : sequence of ndarray
        Each mode's indices in that order. Those of the mode itself are left unsorted, since
        ``starts`` takes their place.
    starts : ndarray of shape (length + 1,)
        The first entry of each slice, and then the number of entries.
    """

    order: np.ndarray | None
    indices: Sequence[np.ndarray]
    starts: np.ndarray


def _multiply_rows(
    group: Group, tables: dict[int, np.ndarray], indices: Sequence[np.ndarray], at: slice
) -> np.ndarray:
    """Return, for each entry in ``at``, the outer product of its rows of the tables.

    Each block has its own product, so the shape is (entries, blocks, combinations of columns).
    """
    by_mode = (
        table.take(indices[mode][at], 0, mode="clip").reshape(-1, group.count, group.shape[mode])
        for mode, table in tables.items()
    )
    product = next(by_mode)
    for rows in by_mode:
        if rows.shape[2] == 1:
            product *= rows
        else:
            product = (product[..., None] * rows[:, :, None]).reshape(len(rows), group.count, -1)
    return product


def _make_tables(group: Group, factors: Sequence[np.ndarray], skip: int) -> dict[int, np.ndarray]:
    """Return the group's columns of each factor but ``skip``, with contiguous rows for look-up."""
    return {
        mode: np.ascontiguousarray(factor[:, group.columns[mode]])
        for mode, factor in enumerate(factors)
        if mode != skip
    }


def _cut_pieces(start: int, stop: int, width: int) -> Iterator[slice]:
    """Cut a range of entries into pieces whose products, ``width`` numbers each, fit in cache."""
    step = max(_PIECE // width, _LEAST_PIECE)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Coordinates are the positions of a sparse tensor's listed entries.

    Attributes
    ----------
    shape : tuple of int
        That of the full tensor.
    indices : tuple of ndarray
        For each mode, the index of each entry. No position occurs twice, and the entries are
        sorted by the first mode.
    """

    shape: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    _sorted: dict[int, _Sorted] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.indices[0])

    def slice_sums(self, values: np.ndarray | None, mode: int) -> np.ndarray:
        """Sum a value for each entry over each slice of ``mode``. With None, count the entries."""
        return np.bincount(self.indices[mode], values, self.shape[mode]).astype(float)

    def _sort_by_slice(self, mode: int) -> _Sorted:
        """Return the positions sorted by their slice of ``mode``. Each mode is sorted only once."""
        if mode not in self._sorted:
            counts = np.bincount(self.indices[mode], minlength=self.shape[mode])
            starts = np.append(0, np.cumsum(counts))
            order = None
            indices = list(self.indices)
            if mode != 0:
                index_type = "int32" if len(self) < 2**31 else "int64"
                order = np.argsort(indices[mode], kind="stable").astype(index_type)
                indices = [index if n == mode else index[order] for n, index in enumerate(indices)]
            self._sorted[mode] = _Sorted(order, indices, starts)
        return self._sorted[mode]

    def _cut_tasks(self) -> np.ndarray:
        """Return the bounds that divide the entries evenly into tasks, both ends included."""
        count = min(max(len(self) // _LEAST_TASK, 1), _TASKS)
        return np.arange(count + 1) * len(self) // count

    def contracted(
        self, values: np.ndarray | None, group: Group, factors: Sequence[np.ndarray], mode: int
    ) -> np.ndarray:
        """Contract all modes but one with a group's columns of their factors.

        The shape is (length of ``mode``, blocks, combinations of the other modes' columns). Without
        ``values`` the entries are ones.
        """
        order, indices, starts = self._sort_by_slice(mode)
        tables = _make_tables(group, factors, mode)
        width = group.count * math.prod(group.shape) // group.shape[mode]
        result = np.zeros((self.shape[mode], width))

        def add_entries(bounds: tuple[int, int]) -> None:
            for at in _cut_pieces(*bounds, width):
                count = at.stop - at.start
                if values is None:
                    piece = np.ones(count)
                elif order is None:
                    piece = values[at]
                else:
                    piece = values[order[at]]
                # This matrix has a row for each slice from first to last, and a column for each
                # entry. Multiplying by it weights the entries' products, and sums them by slice.
                first, last = np.searchsorted(starts, (at.start, at.stop - 1), "right") - 1
                pointers = np.clip(starts[first : last + 2] - at.start, 0, count).astype(np.int32)
                matrix = csr_array((piece, np.arange(count, dtype=np.int32), pointers))
                products = _multiply_rows(group, tables, indices, at).reshape(count, width)
                result[first : last + 1] += matrix @ products

        # Tasks end where slices do, so no two write to one row.
        cuts = np.unique(starts[np.searchsorted(starts, self._cut_tasks())]).tolist()
        in_parallel(add_entries, list(pairwise(cuts)))
        return result.reshape(len(result), group.count, -1)

    def model(self, terms: Terms) -> np.ndarray:
        """Return the value of ``terms`` at each listed entry."""
        values = np.zeros(len(self))
        cuts = self._cut_tasks().tolist()
        for group in terms.structure.groups:
            tables = _make_tables(group, terms.factors, 0)
            # The first mode takes up the cores, so that the others need only be multiplied.
            lead = group.factors(terms.factors[0], 0) @ group.unfolded(terms.core, 0)
            lead = np.ascontiguousarray(lead.swapaxes(0, 1)).reshape(self.shape[0], -1)
            in_parallel(partial(self._add_model, values, group, tables, lead), list(pairwise(cuts)))
        return values

    def _add_model(
        self,
        values: np.ndarray,
        group: Group,
        tables: dict[int, np.ndarray],
        lead: np.ndarray,
        bounds: tuple[int, int],
    ) -> None:
        """Add one group's part of the model to the entries of ``values`` within ``bounds``."""
        for at in _cut_pieces(*bounds, lead.shape[1]):
            products = _multiply_rows(group, tables, self.indices, at).reshape(-1, lead.shape[1])
            values[at] += np.einsum("ij,ij->i", products, lead.take(self.indices[0][at], 0))

    def unfolded(self, values: np.ndarray, mode: int) -> csr_array:
        """Return the tensor as a sparse matrix, with a column for each slice of ``mode``.

        It has a row for each fibre along that mode that holds an entry, and none for empty ones.
        """
        others = [n for n in range(len(self.shape)) if n != mode]
        key = joint_key([self.indices[n] for n in others], [self.shape[n] for n in others])
        order = np.argsort(key)
        starts = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
        matrix = (values[order], self.indices[mode][order], starts)
        return csr_array(matrix, (len(starts) - 1, self.shape[mode]))
