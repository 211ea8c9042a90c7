"""Inner products between the blocks, from the factors' Gram matrices alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from .algebra import batch_mode_dot
from .layout import Group, Structure

#: Up to this many core elements for each shape of block, and four times as many in all, a matrix
#: over all of them is quicker than block-wise products.
_DENSE = 128


@lru_cache(maxsize=64)
def _membership(structure: Structure) -> list[np.ndarray]:
    """For each mode, the 0/1 matrix from core elements to the columns they multiply."""
    return [np.eye(w)[c] for w, c in zip(structure.widths, structure.element_columns, strict=True)]


class GramForm:
    """The quadratic form A with g'Ag = |G x U|^2, for any Gram matrices in place of U'U."""

    def __init__(self, structure: Structure, grams: Sequence[np.ndarray]) -> None:
        self.structure = structure
        self.grams = list(grams)
        self.is_dense = structure.is_cp or structure.size <= _DENSE * min(len(structure.groups), 4)
        self._spread_out: dict[int, np.ndarray] = {}
        self._whole: np.ndarray | None = None

    def set_gram(self, mode: int, gram: np.ndarray) -> None:
        self.grams[mode] = gram
        self._whole = None
        self._spread_out.pop(mode, None)

    def matrix(self, skip: int = -1) -> np.ndarray:
        """Return A itself, leaving out mode ``skip``."""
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
        return self.structure.element_products([gram.diagonal() for gram in self.grams], skip)

    def _carried(self, core: np.ndarray, to: Group, of: Group, skip: int) -> np.ndarray:
        """Return each core of one group in the coordinates of each block of another."""
        batch = np.tile(of.cores(core), (to.count,) + (1,) * len(of.shape))
        for mode, gram in enumerate(self.grams):
            if mode != skip:
                between = gram[to.columns[mode]][:, of.columns[mode]]
                between = between.reshape(to.count, -1, of.count, of.shape[mode]).swapaxes(1, 2)
                batch = batch_mode_dot(batch, between.reshape(-1, *between.shape[2:]), mode)
        return batch.reshape(to.count, of.count, *batch.shape[1:])

    def apply(self, core: np.ndarray) -> np.ndarray:
        """Return A @ core."""
        if self.is_dense:
            if self._whole is None:
                self._whole = self.matrix()
            return self._whole @ core
        result = np.zeros_like(core)
        for to in self.structure.groups:
            for of in self.structure.groups:
                result[to.elements] += self._carried(core, to, of, -1).sum(1).ravel()
        return result

    def rows(self, mode: int, core: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """H with tr(H U'U) = E[g'Ag] as a function of this mode's Gram matrix, (R, R)."""
        structure = self.structure
        if structure.is_cp:
            quadratic = self.matrix(mode) * core * core[:, None]
        elif self.is_dense:
            placed = _membership(structure)[mode] * core[:, None]
            quadratic = placed.T @ self.matrix(mode) @ placed
        else:
            quadratic = np.empty((structure.widths[mode],) * 2)
            for to in structure.groups:
                for of in structure.groups:
                    carried = self._carried(core, to, of, mode).swapaxes(2, mode + 2)
                    carried = carried.reshape(to.count, of.count * of.shape[mode], -1)
                    rows = to.column_table[mode]
                    columns = of.column_table[mode]
                    part = to.unfolded(core, mode) @ carried.swapaxes(1, 2)
                    quadratic[rows[:, :, None], columns.ravel()] = part
        if variance is not None:
            quadratic += np.diag(structure.column_sums(variance * self.diagonal(mode), mode))
        return quadratic
