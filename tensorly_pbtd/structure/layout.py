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

from .. import extension
from .algebra import batch_mode_dot, polar

#: For each block, the shape of its core: its number of columns in each mode.
Ranks = tuple[tuple[int, ...], ...]
Index = slice | np.ndarray

# With more rows, NumPy's SVD by way of the Gram matrix is quicker than the compiled one.
_MOST_DECOMPOSED_ROWS = 2000


def _join(slices: Sequence[slice]) -> Index:
    """Return one index for several rising slices: a slice if they touch, since that gives views."""
    covered = sum(part.stop - part.start for part in slices)
    if covered == slices[-1].stop - slices[0].start:
        return slice(slices[0].start, slices[-1].stop)
    return np.concatenate([np.arange(part.start, part.stop) for part in slices])


def _consecutive(sizes: Iterable[int]) -> list[slice]:
    """Return slices of these sizes that lie end to end, starting at zero."""
    slices = []
    start = 0
    for size in sizes:
        slices.append(slice(start, start + size))
        start += size
    return slices


@dataclass(frozen=True, eq=False)
class Group:
    """A group is all the blocks of one shape, which are processed together as a batch.

    Attributes
    ----------
    shape : tuple of int
        That of each block's core, (D_1, ..., D_N).
    blocks : ndarray of shape (count,)
        The blocks' numbers in the structure.
    count : int
        The number of blocks.
    columns : tuple
        For each mode, an index of the blocks' columns in its factor.
    column_table : tuple of ndarray
        For each mode, the numbers of those columns with a row for each block, (count, D).
    elements : slice or ndarray
        An index of the blocks' elements in the vector of all cores.
    """

    shape: tuple[int, ...]
    blocks: np.ndarray
    count: int
    columns: tuple[Index, ...]
    column_table: tuple[np.ndarray, ...]
    elements: Index

    def cores(self, core: np.ndarray) -> np.ndarray:
        """Pick this group's cores out of the vector of all, as a batch (count, D_1, ..., D_N)."""
        return core[self.elements].reshape(self.count, *self.shape)

    def unfolded(self, core: np.ndarray, mode: int) -> np.ndarray:
        """Return this group's cores unfolded along ``mode``, as a batch (count, D, the rest)."""
        return self.cores(core).swapaxes(1, mode + 1).reshape(self.count, self.shape[mode], -1)

    def factors(self, factor: np.ndarray, mode: int) -> np.ndarray:
        """Pick this group's columns out of a mode's factor, as a batch (count, I, D)."""
        return factor[:, self.columns[mode]].reshape(len(factor), self.count, -1).swapaxes(0, 1)

    def set_factors(self, factor: np.ndarray, mode: int, batch: np.ndarray) -> None:
        """Write a batch (count, I, D) into this group's columns of a mode's factor."""
        factor[:, self.columns[mode]] = batch.swapaxes(0, 1).reshape(len(factor), -1)

    def diagonal(self, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an index that picks this group's diagonal blocks, (count, D, D), from (R, R)."""
        table = self.column_table[mode]
        return table[:, :, None], table[:, None, :]


class Structure:
    """A structure says where each block's columns and core elements lie.

    Get one from ``structure_of``, which shares its tables between all who ask for the same ranks.

    Attributes
    ----------
    ranks : Ranks
        The shape of each block's core.
    order : int
        The number of modes.
    columns : list of list of slice
        ``columns[mode][block]`` picks the block's columns from the mode's factor.
    elements : list of slice
        For each block, where its core lies in the vector of all cores.
    widths : tuple of int
        The number of columns R of each mode's factor.
    size : int
        The number of core elements in all.
    is_cp : bool
        Whether every block has rank one in every mode.
    """

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self.order = len(ranks[0])
        self.columns = [_consecutive(sizes) for sizes in zip(*ranks, strict=True)]
        self.elements = _consecutive(math.prod(rank) for rank in ranks)
        self.widths = tuple(slices[-1].stop for slices in self.columns)
        self.size: int = self.elements[-1].stop
        self.is_cp = self.size == len(ranks)
        self._transposed: dict[tuple[int, ...], tuple[Structure, np.ndarray]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return structure_of, (self.ranks,)

    @cached_property
    def compiled(self) -> Any:
        """The same layout, as the compiled routines take it."""
        return extension.get_extension().BlockLayout(self.ranks)

    @property
    def runs_compiled(self) -> bool:
        """Whether compiled loops over the blocks are to be used. CP needs no such loops."""
        return not self.is_cp and extension.is_available()

    def transposed(self, axes: tuple[int, ...]) -> tuple[Structure, np.ndarray]:
        """Return the structure with its modes in this order, and an index of its core elements."""
        if axes not in self._transposed:
            cores = [core.transpose(axes) for core in self.cores(np.arange(self.size))]
            index = np.concatenate([core.ravel() for core in cores])
            self._transposed[axes] = Structure(tuple(core.shape for core in cores)), index
        return self._transposed[axes]

    @cached_property
    def groups(self) -> list[Group]:
        """The blocks, grouped by their shape, in the order in which the shapes first occur."""
        members: dict[tuple[int, ...], list[int]] = {}
        for block, rank in enumerate(self.ranks):
            members.setdefault(rank, []).append(block)
        return [self._make_group(shape, blocks) for shape, blocks in members.items()]

    def _make_group(self, shape: tuple[int, ...], blocks: list[int]) -> Group:
        columns = tuple(_join([slices[block] for block in blocks]) for slices in self.columns)
        table = tuple(
            np.arange(width)[index].reshape(len(blocks), -1)
            for width, index in zip(self.widths, columns, strict=True)
        )
        elements = _join([self.elements[block] for block in blocks])
        return Group(shape, np.array(blocks), len(blocks), columns, table, elements)

    @cached_property
    def element_columns(self) -> np.ndarray:
        """The column of each mode that each core element multiplies, (order, size)."""
        parts = []
        for block, rank in enumerate(self.ranks):
            within_block = np.indices(rank).reshape(self.order, -1)
            first_columns = [[slices[block].start] for slices in self.columns]
            parts.append(within_block + first_columns)
        return np.concatenate(parts, axis=1)

    @cached_property
    def column_blocks(self) -> list[np.ndarray]:
        """For each mode, the block that owns each column."""
        blocks = np.arange(len(self.ranks))
        return [np.repeat(blocks, sizes) for sizes in zip(*self.ranks, strict=True)]

    @cached_property
    def element_blocks(self) -> np.ndarray:
        """The block that owns each core element, (size,)."""
        return self.column_blocks[0][self.element_columns[0]]

    @cached_property
    def same_block(self) -> list[np.ndarray]:
        """For each mode, booleans (R, R) that mark the pairs of columns within one block."""
        return [owner[:, None] == owner for owner in self.column_blocks]

    def column_sums(self, values: np.ndarray, mode: int) -> np.ndarray:
        """Return, for each column of ``mode``, the sum of the values of its core elements."""
        return np.bincount(self.element_columns[mode], values, self.widths[mode])

    def element_products(self, values: Sequence[Any], skip: int = -1) -> np.ndarray:
        """Return, for each core element, the product of its columns' values over the modes.

        ``values`` has a vector (R,) for each mode. The mode ``skip`` is left out.
        """
        product = np.ones(self.size)
        for mode, columns in enumerate(self.element_columns):
            if mode != skip:
                product *= values[mode][columns]
        return product

    def cores(self, core: np.ndarray) -> list[np.ndarray]:
        """Split the vector of all core elements into each block's core, in its own shape."""
        return [core[at].reshape(rank) for at, rank in zip(self.elements, self.ranks, strict=True)]

    def selection(self, columns: Sequence[np.ndarray]) -> tuple[Structure, np.ndarray]:
        """Return the structure that has only some columns, and the core elements that it keeps.

        ``columns`` has each mode's column numbers in their new order, with each block's together.
        The elements come as an index into the present vector of cores.
        """
        if self.is_cp and all(np.array_equal(chosen, columns[0]) for chosen in columns[1:]):
            return structure_of(self.ranks[:1] * len(columns[0])), np.asarray(columns[0])
        numbers = self.cores(np.arange(self.size))
        blocks_in_order = dict.fromkeys(self.column_blocks[0][columns[0]].tolist())
        parts = []
        for block in blocks_in_order:
            within_block = [
                chosen[self.column_blocks[mode][chosen] == block] - self.columns[mode][block].start
                for mode, chosen in enumerate(columns)
            ]
            parts.append(numbers[block][np.ix_(*within_block)])
        layout = structure_of(tuple(part.shape for part in parts))
        return layout, np.concatenate([part.ravel() for part in parts])

    def transform_core(self, core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
        """Multiply each core along ``mode`` by its diagonal block of ``matrix``."""
        if self.is_cp:
            return core * matrix.diagonal()
        if self.runs_compiled:
            return extension.get_extension().transform_cores(self.compiled, core, matrix, mode)
        result = np.empty_like(core)
        for group in self.groups:
            batch = batch_mode_dot(group.cores(core), matrix[group.diagonal(mode)], mode)
            result[group.elements] = batch.ravel()
        return result

    def multiply_slices(self, left: np.ndarray, right: np.ndarray, mode: int) -> np.ndarray:
        """Return the inner products of two sets of cores' slices along ``mode``, (R, R).

        Only slices of the same block meet, so the matrix is block diagonal.
        """
        if self.is_cp:
            return np.diag(left * right)
        if self.runs_compiled:
            return extension.get_extension().multiply_slices(self.compiled, left, right, mode)
        matrix = np.zeros((self.widths[mode],) * 2)
        for group in self.groups:
            columns = group.unfolded(right, mode).swapaxes(1, 2)
            matrix[group.diagonal(mode)] = group.unfolded(left, mode) @ columns
        return matrix

    def has_compiled_frames(self, factor: np.ndarray, mode: int) -> bool:
        """Return whether the blocks of this factor are to be decomposed by the compiled SVD."""
        is_tall = len(factor) >= max(rank[mode] for rank in self.ranks)
        return is_tall and len(factor) <= _MOST_DECOMPOSED_ROWS and extension.is_available()

    def split_polar(self, factor: np.ndarray, mode: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a factor with each block made orthonormal, and the matrix that takes it back."""
        if self.has_compiled_frames(factor, mode):
            contiguous = np.ascontiguousarray(factor)
            return extension.get_extension().split_polar(self.compiled, mode, contiguous)
        frames = np.empty_like(factor)
        stretches = np.zeros((self.widths[mode],) * 2)
        for group in self.groups:
            batch, stretches[group.diagonal(mode)] = polar(group.factors(factor, mode))
            group.set_factors(frames, mode, batch)
        return frames, stretches


@lru_cache(maxsize=256)
def structure_of(ranks: Ranks) -> Structure:
    """Return the structure of these ranks. Recent ones are kept, along with their tables."""
    return Structure(ranks)
