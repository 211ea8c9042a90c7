"""Inner products between the blocks, from the factors' Gram matrices alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from .. import extension
from .algebra import batch_mode_dot
from .layout import Group, Structure

# Up to this many core elements, a matrix over all of them is quicker than block-wise products. In
# NumPy, which makes calls for each shape of block, the limit is for each shape.
_DENSE = 128
# Shapes beyond this many do not raise that limit further.
_MOST_DENSE_SHAPES = 4


@lru_cache(maxsize=64)
def _tabulate_membership(structure: Structure) -> list[np.ndarray]:
    """Return for each mode a matrix (size, R), with a one at each core element's column."""
    return [
        np.eye(width)[columns]
        for width, columns in zip(structure.widths, structure.element_columns, strict=True)
    ]


class GramForm:
    """This is the quadratic form g'Ag that gives a model's sum of squares from its cores g.

    An entry of A is the inner product of two core elements' rank-one tensors. That is the product
    over the modes of the Gram matrices' entries for their columns. Any symmetric matrices may take
    the place of U'U, such as its expectation.

    Attributes
    ----------
    structure : Structure
        That of the model. A has a row and a column for each of its core elements.
    grams : list of ndarray
        Each mode's Gram matrix, (R, R). Change one only through ``set_gram``.
    is_dense : bool
        Whether products form A, rather than working block by block.
    """

    def __init__(self, structure: Structure, grams: Sequence[np.ndarray]) -> None:
        self.structure = structure
        self.grams = list(grams)
        most_dense = _DENSE
        if not structure.runs_compiled:
            most_dense *= min(len(structure.groups), _MOST_DENSE_SHAPES)
        self.is_dense = structure.is_cp or structure.size <= most_dense
        # By mode, the Gram matrix with a row and a column for each core element.
        self._spread_out: dict[int, np.ndarray] = {}
        self._whole: np.ndarray | None = None
        self._runs_compiled = structure.runs_compiled
        self._compiled: Any = None

    def set_gram(self, mode: int, gram: np.ndarray) -> None:
        """Replace one mode's Gram matrix, and forget what was computed from it."""
        self.grams[mode] = gram
        self._whole = None
        self._compiled = None
        self._spread_out.pop(mode, None)

    def _get_compiled(self) -> Any:
        """Return the compiled counterpart, which works on one pair of blocks at a time."""
        if self._compiled is None:
            layout = self.structure.compiled
            self._compiled = extension.get_extension().BlockGrams(layout, self.grams)
        return self._compiled

    def matrix(self, skip: int = -1) -> np.ndarray:
        """Return A itself, (size, size). The mode ``skip`` is left out of the product."""
        modes = [mode for mode in range(self.structure.order) if mode != skip]
        if self.structure.is_cp:
            return reduce(np.multiply, (self.grams[mode] for mode in modes))
        for mode in modes:
            if mode not in self._spread_out:
                columns = self.structure.element_columns[mode]
                self._spread_out[mode] = self.grams[mode].take(columns, 1).take(columns, 0)
        return reduce(np.multiply, (self._spread_out[mode] for mode in modes))

    def part(self, elements: np.ndarray) -> np.ndarray:
        """Return the rows and columns of A for some core elements."""
        pairs = zip(self.grams, self.structure.element_columns[:, elements], strict=True)
        return reduce(np.multiply, (gram[np.ix_(at, at)] for gram, at in pairs))

    def diagonal(self, skip: int = -1) -> np.ndarray:
        """Return the diagonal of ``matrix(skip)``, without forming that."""
        return self.structure.element_products([gram.diagonal() for gram in self.grams], skip)

    def _carry_cores(self, core: np.ndarray, to: Group, of: Group, skip: int) -> np.ndarray:
        """Multiply each core of the group ``of`` by its Gram matrices with each block of ``to``.

        The shape is (blocks of ``to``, blocks of ``of``, ranks of ``to``), except that the mode
        ``skip`` is not multiplied, and keeps its rank.
        """
        # The batch has a copy of a core for every pair of blocks.
        batch = np.tile(of.cores(core), (to.count,) + (1,) * len(of.shape))
        for mode, gram in enumerate(self.grams):
            if mode != skip:
                between = gram[to.columns[mode]][:, of.columns[mode]]
                between = between.reshape(to.count, -1, of.count, of.shape[mode]).swapaxes(1, 2)
                batch = batch_mode_dot(batch, between.reshape(-1, *between.shape[2:]), mode)
        return batch.reshape(to.count, of.count, *batch.shape[1:])

    def apply(self, core: np.ndarray) -> np.ndarray:
        """Return A @ core."""
        if self._runs_compiled:
            return self._get_compiled().apply(np.ascontiguousarray(core, dtype=float))
        if self.is_dense:
            if self._whole is None:
                self._whole = self.matrix()
            return self._whole @ core
        result = np.zeros_like(core)
        for to in self.structure.groups:
            for of in self.structure.groups:
                result[to.elements] += self._carry_cores(core, to, of, skip=-1).sum(1).ravel()
        return result

    def rows(self, mode: int, core: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """Return H, the matrix of the normal equations for a row of ``mode``, (R, R).

        It is the Gram matrix of what the mode's columns multiply, so that E[g'Ag] = tr(H U'U).
        ``core`` and ``variance`` are the moments of the core elements, which are independent.
        """
        structure = self.structure
        if structure.is_cp:
            quadratic = self.matrix(mode) * core * core[:, None]
        elif self._runs_compiled:
            quadratic = self._get_compiled().find_rows(mode, np.ascontiguousarray(core, float))
        elif self.is_dense:
            placed = _tabulate_membership(structure)[mode] * core[:, None]
            quadratic = placed.T @ self.matrix(mode) @ placed
        else:
            quadratic = self._find_rows_by_block(mode, core)
        if variance is not None:
            quadratic += np.diag(structure.column_sums(variance * self.diagonal(mode), mode))
        return quadratic

    def _find_rows_by_block(self, mode: int, core: np.ndarray) -> np.ndarray:
        """Return H for certain cores, one pair of groups at a time, without forming A."""
        width = self.structure.widths[mode]
        quadratic = np.empty((width, width))
        for to in self.structure.groups:
            for of in self.structure.groups:
                carried = self._carry_cores(core, to, of, skip=mode).swapaxes(2, mode + 2)
                carried = carried.reshape(to.count, of.count * of.shape[mode], -1)
                rows = to.column_table[mode]
                columns = of.column_table[mode]
                part = to.unfolded(core, mode) @ carried.swapaxes(1, 2)
                quadratic[rows[:, :, None], columns.ravel()] = part
        return quadratic
