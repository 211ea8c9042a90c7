"""Index bookkeeping for block structures, and point estimates laid out by them.

A mode's factor holds the blocks' columns side by side. The cores lie end to end in one vector,
each in C order. Blocks of one shape form a group, which is processed as a batch.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ._algebra import batch_mode_dot

Ranks = tuple[tuple[int, ...], ...]
Index = slice | np.ndarray


def _join(slices: Sequence[slice]) -> Index:
    """One index for several slices: a slice if they touch, so that indexing gives a view."""
    if sum(part.stop - part.start for part in slices) == slices[-1].stop - slices[0].start:
        return slice(slices[0].start, slices[-1].stop)
    return np.concatenate([np.arange(part.start, part.stop) for part in slices])


def _consecutive(sizes: Iterable[int]) -> list[slice]:
    slices, start = [], 0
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
        numbers, parts = self.cores(np.arange(self.size)), []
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


class Pairs:
    """The structure of the model's square: one block for each pair of blocks t <= t'.

    Its columns and core elements are products of two of the model's. ``columns[n]`` and
    ``elements`` hold, in two rows, which two.
    """

    def __init__(self, structure: Structure, crossed: bool) -> None:
        ranks, count = structure.ranks, len(structure.ranks)
        pairs = [(s, t) for s in range(count) for t in range(s, count if crossed else s + 1)]

        def shape(pair: tuple[int, int]) -> tuple[int, ...]:
            return tuple(a * b for a, b in zip(ranks[pair[0]], ranks[pair[1]], strict=True))

        pairs.sort(key=shape)
        self._blocks = structure.element_blocks
        self.structure = Structure(tuple(map(shape, pairs)))
        self.columns = [
            np.hstack([np.mgrid[slices[s], slices[t]].reshape(2, -1) for s, t in pairs])
            for slices in structure.columns
        ]
        numbers = structure.cores(np.arange(structure.size))
        ones = structure.cores(np.ones(structure.size, dtype=int))
        self.elements = np.hstack(
            [
                [np.kron(numbers[s], ones[t]).ravel(), np.kron(ones[s], numbers[t]).ravel()]
                for s, t in pairs
            ]
        )

    @cached_property
    def multiplicity(self) -> np.ndarray:
        """How often each core element occurs in the square: twice if its blocks differ."""
        left, right = self._blocks[self.elements]
        return np.where(left == right, 1.0, 2.0)

    def factor(self, mode: int, mean: np.ndarray, covariance: np.ndarray | None) -> np.ndarray:
        """Each row's second moments, from its covariance matrix or its variances."""
        left, right = self.columns[mode]
        squares = mean[:, left] * mean[:, right]
        if covariance is None:
            return squares
        if covariance.ndim == 3:
            return squares + covariance[:, left, right]
        squares[:, left == right] += covariance[:, left[left == right]]
        return squares

    def core(self, mean: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        left, right = self.elements
        squares = mean[left] * mean[right]
        if variance is not None:
            squares[left == right] += variance[left[left == right]]
        return squares


@lru_cache(maxsize=16)
def pairs_of(ranks: Ranks, crossed: bool = True) -> Pairs:
    return Pairs(structure_of(ranks), crossed)


class Block(NamedTuple):
    core: np.ndarray
    factors: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Terms:
    """A sum of block terms, with no uncertainty."""

    structure: Structure
    core: np.ndarray
    factors: tuple[np.ndarray, ...]

    @classmethod
    def from_blocks(cls, blocks: Sequence[Block]) -> Terms:
        return cls(
            structure_of(tuple(block.core.shape for block in blocks)),
            np.concatenate([block.core.ravel() for block in blocks]),
            tuple(np.hstack(part) for part in zip(*(b.factors for b in blocks), strict=True)),
        )

    @classmethod
    def zero(cls, shape: Sequence[int]) -> Terms:
        """The empty model: one rank-one block that is switched off."""
        factors = [np.zeros((length, 1)) for length in shape]
        return cls.from_blocks([Block(np.zeros((1,) * len(shape)), factors)])

    def blocks(self) -> list[Block]:
        columns = self.structure.columns
        return [
            Block(core, [factor[:, columns[n][t]] for n, factor in enumerate(self.factors)])
            for t, core in enumerate(self.structure.cores(self.core))
        ]

    def with_factors(self, factors: Iterable[np.ndarray]) -> Terms:
        return Terms(self.structure, self.core, tuple(factors))

    def design(self, mode: int, others: Sequence[int]) -> np.ndarray:
        """What each column of ``mode`` multiplies: shape (its width, lengths of ``others``)."""
        lengths = [len(self.factors[n]) for n in others]
        parts = []
        for group in self.structure.groups:
            batch = group.cores(self.core).transpose(0, mode + 1, *(n + 1 for n in others))
            for axis in np.argsort(lengths, kind="stable"):
                factors = group.factors(self.factors[others[axis]], others[axis])
                batch = batch_mode_dot(batch, factors, int(axis) + 1)
            parts.append(batch.reshape(-1, *lengths))
        if len(parts) == 1:
            return parts[0]
        design = np.empty((self.structure.widths[mode], *lengths), parts[0].dtype)
        for group, part in zip(self.structure.groups, parts, strict=True):
            design[group.columns[mode]] = part
        return design

    def to_tensor(self, axes: Sequence[int] | None = None) -> np.ndarray:
        """The full tensor, with its modes in the order ``axes``."""
        axes = list(range(self.structure.order) if axes is None else axes)
        first, last = self.factors[axes[0]], self.factors[axes[-1]]
        if len(first) >= len(last):
            return np.tensordot(first, self.design(axes[0], axes[1:]), 1)
        return np.tensordot(self.design(axes[-1], axes[:-1]), last, (0, 1))
