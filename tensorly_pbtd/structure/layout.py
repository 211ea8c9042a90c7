"""Index bookkeeping for block structures.

A mode's factor holds the blocks' columns side by side. The cores lie end to end in one vector,
each in C order. Blocks of one shape form a group, which is processed as a batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from .algebra import batch_mode_dot

Ranks = tuple[tuple[int, ...], ...]
Index = slice | np.ndarray


def _join(slices: Sequence[slice]) -> Index:
    """One index for several slices: a slice if they touch, so that indexing gives a view."""
    if sum(part.stop - part.start for part in slices) == slices[-1].stop - slices[0].start:
        return slice(slices[0].start, slices[-1].stop)
    return np.concatenate([np.arange(part.start, part.stop) for part in slices])


def _consecutive(sizes: Iterable[int]) -> list[slice]:
    slices = []
    start = 0
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


@dataclass(frozen=True, eq=False)
class Group:
    """The blocks of one shape. ``column_table[n]`` has a row of column numbers for each."""

    shape: tuple[int, ...]
    blocks: np.ndarray
    count: int
    columns: tuple[Index, ...]
    column_table: tuple[np.ndarray, ...]
    elements: Index

    def cores(self, core: np.ndarray) -> np.ndarray:
        """Shape (count, D_1, ..., D_N)."""
        return core[self.elements].reshape(self.count, *self.shape)

    def unfolded(self, core: np.ndarray, mode: int) -> np.ndarray:
        """Shape (count, D_mode, the rest)."""
        return self.cores(core).swapaxes(1, mode + 1).reshape(self.count, self.shape[mode], -1)

    def factors(self, factor: np.ndarray, mode: int) -> np.ndarray:
        """Shape (count, I, D_mode)."""
        return factor[:, self.columns[mode]].reshape(len(factor), self.count, -1).swapaxes(0, 1)

    def set_factors(self, factor: np.ndarray, mode: int, batch: np.ndarray) -> None:
        factor[:, self.columns[mode]] = batch.swapaxes(0, 1).reshape(len(factor), -1)

    def diagonal(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Index of this group's diagonal blocks, (count, D, D), in a matrix over the columns."""
        table = self.column_table[mode]
        return table[:, :, None], table[:, None, :]


class Structure:
    """Where each block's columns and core elements lie. Get one from ``structure_of``."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.order = len(ranks[0])
        self.columns = [_consecutive(sizes) for sizes in zip(*ranks, strict=True)]
        self.elements = _consecutive(math.prod(rank) for rank in ranks)
        self.widths = tuple(slices[-1].stop for slices in self.columns)
        self.size: int = self.elements[-1].stop
        self.is_cp = self.size == len(ranks)

    def __reduce__(self) -> tuple[Any, ...]:
        return structure_of, (self.ranks,)

    @cached_property
    def groups(self) -> list[Group]:
        members: dict[tuple[int, ...], list[int]] = {}
        for block, rank in enumerate(self.ranks):
            members.setdefault(rank, []).append(block)
        groups = []
        for shape, blocks in members.items():
            columns = tuple(_join([slices[t] for t in blocks]) for slices in self.columns)
            table = tuple(
                np.arange(width)[index].reshape(len(blocks), -1)
                for width, index in zip(self.widths, columns, strict=True)
            )
            elements = _join([self.elements[t] for t in blocks])
            groups.append(Group(shape, np.array(blocks), len(blocks), columns, table, elements))
        return groups

    @cached_property
    def element_columns(self) -> np.ndarray:
        """Shape (order, size): the column of each mode that a core element multiplies."""
        parts = [
            np.indices(rank).reshape(self.order, -1) + [[s[t].start] for s in self.columns]
            for t, rank in enumerate(self.ranks)
        ]
        return np.concatenate(parts, axis=1)

    @cached_property
    def column_blocks(self) -> list[np.ndarray]:
        """For each mode, the block that owns each column."""
        blocks = np.arange(len(self.ranks))
        return [np.repeat(blocks, sizes) for sizes in zip(*self.ranks, strict=True)]

    @cached_property
    def element_blocks(self) -> np.ndarray:
        return self.column_blocks[0][self.element_columns[0]]

    @cached_property
    def same_block(self) -> list[np.ndarray]:
        """For each mode, which pairs of columns belong to one block."""
        return [owner[:, None] == owner for owner in self.column_blocks]

    def column_sums(self, values: np.ndarray, mode: int) -> np.ndarray:
        """Sum a value of each core element over the slice that each column multiplies."""
        return np.bincount(self.element_columns[mode], values, self.widths[mode])

    def element_products(self, values: Sequence[Any], skip: int = -1) -> np.ndarray:
        """For each core element, the product over modes of a value of its column."""
        product = np.ones(self.size)
        for mode, columns in enumerate(self.element_columns):
            if mode != skip:
                product *= values[mode][columns]
        return product

    def cores(self, core: np.ndarray) -> list[np.ndarray]:
        return [core[at].reshape(rank) for at, rank in zip(self.elements, self.ranks, strict=True)]

    def selection(self, columns: Sequence[np.ndarray]) -> tuple[Structure, np.ndarray]:
        """The structure of these columns, each block's together, and the elements that it keeps."""
        if self.is_cp and all(np.array_equal(own, columns[0]) for own in columns[1:]):
            return structure_of(self.ranks[:1] * len(columns[0])), np.asarray(columns[0])
        numbers = self.cores(np.arange(self.size))
        parts = []
        for t in dict.fromkeys(self.column_blocks[0][columns[0]].tolist()):
            local = [
                chosen[self.column_blocks[mode][chosen] == t] - self.columns[mode][t].start
                for mode, chosen in enumerate(columns)
            ]
            parts.append(numbers[t][np.ix_(*local)])
        layout = structure_of(tuple(part.shape for part in parts))
        return layout, np.concatenate([part.ravel() for part in parts])

    def transform_core(self, core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
        """Multiply each core along ``mode`` by its diagonal block of ``matrix``."""
        if self.is_cp:
            return core * matrix.diagonal()
        result = np.empty_like(core)
        for group in self.groups:
            batch = batch_mode_dot(group.cores(core), matrix[group.diagonal(mode)], mode)
            result[group.elements] = batch.ravel()
        return result


@lru_cache(maxsize=256)
def structure_of(ranks: Ranks) -> Structure:
    return Structure(ranks)
