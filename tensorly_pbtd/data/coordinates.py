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

#: The numbers in one piece's products, so that they stay in a core's cache.
_PIECE = 2**17
#: Slices are dealt out in at most this many tasks, each with at least this many entries.
_TASKS = 16
_LEAST_TASK = 2**15


def joint_key(indices: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return a number for each combination of indices, in their order, however large the shape."""
    key = indices[0].astype(np.int64)
    bound = shape[0]
    for index, length in zip(indices[1:], shape[1:], strict=True):
        if bound * length >= 2**63:
            key, bound = np.unique(key, return_inverse=True)[1], len(key)
        key = key * length + index
        bound = bound * length
    return key


class _Sorted(NamedTuple):
    """The entries slice by slice. ``starts`` has the first entry of each slice, and the end."""

    order: np.ndarray | None
    indices: Sequence[np.ndarray]
    starts: np.ndarray


def _products(
    group: Group, tables: dict[int, np.ndarray], indices: Sequence[np.ndarray], at: slice
) -> np.ndarray:
    """For each entry and block, the outer product of its rows in these modes, flattened."""
    rows = (
        table.take(indices[mode][at], 0, mode="clip").reshape(-1, group.count, group.shape[mode])
        for mode, table in tables.items()
    )
    product = next(rows)
    for own in rows:
        if own.shape[2] == 1:
            product *= own
        else:
            product = (product[..., None] * own[:, :, None]).reshape(len(own), group.count, -1)
    return product


def _tables(group: Group, factors: Sequence[np.ndarray], skip: int) -> dict[int, np.ndarray]:
    return {
        mode: np.ascontiguousarray(factor[:, group.columns[mode]])
        for mode, factor in enumerate(factors)
        if mode != skip
    }


def _pieces(start: int, stop: int, width: int) -> Iterator[slice]:
    step = max(_PIECE // width, 64)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A vector of indices for each mode. No position stands twice, and the first mode rises."""

    shape: tuple[int, ...]
    indices: tuple[np.ndarray, ...]
    _sorted: dict[int, _Sorted] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.indices[0])

    def slice_sums(self, values: np.ndarray | None, mode: int) -> np.ndarray:
        return np.bincount(self.indices[mode], values, self.shape[mode]).astype(float)

    def _by_slice(self, mode: int) -> _Sorted:
        if mode not in self._sorted:
            starts = np.append(
                0, np.cumsum(np.bincount(self.indices[mode], None, self.shape[mode]))
            )
            order = None
            indices = list(self.indices)
            if mode:
                order = np.argsort(indices[mode], kind="stable")
                order = order.astype(np.int32 if len(self) < 2**31 else np.int64)
                indices = [index if n == mode else index[order] for n, index in enumerate(indices)]
            self._sorted[mode] = _Sorted(order, indices, starts)
        return self._sorted[mode]

    def _cuts(self) -> np.ndarray:
        count = min(max(len(self) // _LEAST_TASK, 1), _TASKS)
        return np.arange(count + 1) * len(self) // count

    def contracted(
        self, values: np.ndarray | None, group: Group, factors: Sequence[np.ndarray], mode: int
    ) -> np.ndarray:
        """Return each slice times the other modes' columns: (length, blocks, their combinations).

        Without ``values`` the entries are ones.
        """
        order, indices, starts = self._by_slice(mode)
        tables = _tables(group, factors, mode)
        width = group.count * math.prod(group.shape) // group.shape[mode]
        result = np.zeros((self.shape[mode], width))

        def add(bounds: tuple[int, int]) -> None:
            for at in _pieces(*bounds, width):
                count = at.stop - at.start
                first, last = np.searchsorted(starts, (at.start, at.stop - 1), "right") - 1
                own = (
                    np.ones(count) if values is None else values[at if order is None else order[at]]
                )
                pointers = np.clip(starts[first : last + 2] - at.start, 0, count).astype(np.int32)
                matrix = csr_array((own, np.arange(count, dtype=np.int32), pointers))
                products = _products(group, tables, indices, at).reshape(count, width)
                result[first : last + 1] += matrix @ products

        # Tasks end where slices do, so no two write to one row.
        cuts = np.unique(starts[np.searchsorted(starts, self._cuts())]).tolist()
        in_parallel(add, list(pairwise(cuts)))
        return result.reshape(len(result), group.count, -1)

    def model(self, terms: Terms) -> np.ndarray:
        """Its value at each entry."""
        values = np.zeros(len(self))
        cuts = self._cuts().tolist()
        for group in terms.structure.groups:
            tables = _tables(group, terms.factors, 0)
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
        for at in _pieces(*bounds, lead.shape[1]):
            products = _products(group, tables, self.indices, at).reshape(-1, lead.shape[1])
            values[at] += np.einsum("ij,ij->i", products, lead.take(self.indices[0][at], 0))

    def unfolded(self, values: np.ndarray, mode: int) -> csr_array:
        """With a column for each slice of ``mode``, and a row for each fibre that has entries."""
        others = [n for n in range(len(self.shape)) if n != mode]
        key = joint_key([self.indices[n] for n in others], [self.shape[n] for n in others])
        order = np.argsort(key)
        starts = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
        matrix = (values[order], self.indices[mode][order], starts)
        return csr_array(matrix, (len(starts) - 1, self.shape[mode]))
