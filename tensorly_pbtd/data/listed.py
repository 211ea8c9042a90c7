"""A tensor with few observed entries, kept as a list of them, so that passes cost in proportion."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..runtime.threads import in_parallel
from ..structure.gram import GramForm
from ..structure.terms import Terms
from .sources import ArraySource, Kernel, Pieces, Source, fold_tiles, merge
from .tiles import TILE_ENTRIES, Filling, Tile, Weights, Window, windows

#: The observed share below which sparse products beat dense ones, once filling is counted in.
MOST_LISTED = 0.15
# Above this share, the model is quicker to form whole than at the listed entries alone.
_WHOLE_MODEL = 0.03


@dataclass(frozen=True, eq=False)
class Pattern:
    """The flat positions of a tile's entries, in rising order."""

    shape: tuple[int, ...]
    positions: np.ndarray
    _unfoldings: dict[int, tuple[Any, ...]] = field(default_factory=dict)

    def indices(self, axis: int) -> np.ndarray:
        return self.positions // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def unfolded(self, values: np.ndarray | None, axis: int) -> csr_array:
        """With a row for each fibre along ``axis``. Without values, the entries are ones."""
        length = self.shape[axis]
        after = math.prod(self.shape[axis + 1 :])
        shape = (math.prod(self.shape) // length, length)
        if axis not in self._unfoldings:
            fibres = self.positions // (length * after) * after + self.positions % after
            numbers = np.arange(len(fibres), dtype=np.int32)
            matrix = csr_array((numbers, (fibres, self.indices(axis))), shape)
            order = matrix.data if after > 1 else None
            self._unfoldings[axis] = (order, matrix.indices, matrix.indptr)
        order, *structure = self._unfoldings[axis]
        if values is None:
            values = np.ones(len(self.positions))
        elif order is not None:
            values = values.take(order)
        return csr_array((values, *structure), shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ListedTile(Tile):
    """``values`` is a vector of the observed entries, and so is all that goes with it."""

    pattern: Pattern

    @classmethod
    def of(cls, values: np.ndarray, observed: np.ndarray, axes: Any, window: Window) -> ListedTile:
        positions = np.flatnonzero(observed)
        listed = values.take(positions).astype(float, copy=False)
        pattern = Pattern(values.shape, positions.astype(np.int32))
        return cls(listed, None, axes, window, pattern=pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def dense(self) -> Tile:
        values = np.zeros(self.shape)
        observed = np.zeros(self.shape, bool)
        positions = self.pattern.positions.astype(np.intp)
        values.ravel()[positions] = self.values
        observed.ravel()[positions] = True
        return Tile(values, observed, self.axes, self.window)

    def project(self, factor: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        product = self.pattern.unfolded(None if of_mask else self.values, axis) @ factor
        return product.T.reshape(-1, *self.shape[:axis], *self.shape[axis + 1 :])

    def gather(self, design: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        matrix = self.pattern.unfolded(None if of_mask else self.values, axis)
        return matrix.T @ design.reshape(len(design), -1).T

    def model(self, terms: Terms) -> np.ndarray:
        local = self.local(terms)
        pattern = self.pattern
        if len(pattern.positions) > _WHOLE_MODEL * math.prod(self.shape):
            return local.to_tensor(self.axes).take(pattern.positions)
        axis = int(np.argmax(self.shape))
        mode = self.axes[axis]
        others = np.delete(np.arange(len(self.shape)), axis)
        design = np.moveaxis(local.design(mode, self.others(mode)), 0, -1)
        at_entries = design[tuple(map(pattern.indices, others.tolist()))]
        return np.einsum("ij,ij->i", at_entries, local.factors[mode][pattern.indices(axis)])

    def weight(self, weights: Weights, skip: int = -1) -> np.ndarray:
        total = np.ones(1)
        for axis, mode in enumerate(self.axes):
            if mode != skip and (weight := weights[mode]) is not None:
                total = total * weight[self.window[mode]][self.pattern.indices(axis)]
        return total

    def slice_sums(self, values: np.ndarray, mode: int) -> np.ndarray:
        axis = self.axes.index(mode)
        return np.bincount(self.pattern.indices(axis), values, self.shape[axis]).astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class FilledTile(ListedTile):
    """A whole tile: a model, plus ``values`` at the listed entries, where it is ``fitted``."""

    terms: Terms
    fitted: np.ndarray

    def dense(self) -> Tile:
        values = Tile.model(self, self.terms) + super().dense().values
        return Tile(values, None, self.axes, self.window)

    def project(self, factor: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        local = self.local(self.terms)
        mode = self.axes[axis]
        design = local.design(mode, self.others(mode))
        return np.tensordot(factor.T @ local.factors[mode], design, 1) + super().project(
            factor, axis, of_mask
        )

    def gather(self, design: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        local = self.local(self.terms)
        mode = self.axes[axis]
        own, given = (
            d.reshape(len(d), -1) for d in (local.design(mode, self.others(mode)), design)
        )
        return local.factors[mode] @ (own @ given.T) + super().gather(design, axis, of_mask)

    def squares(self, terms: Terms | None, weights: Weights, mode: int, scale: float) -> np.ndarray:
        if terms is not None:
            return self.dense().squares(terms, weights, mode, scale)
        local = self.local(self.terms)
        grams = [
            u.T @ (u if w is None else u * w[at, None])
            for u, w, at in zip(local.factors, weights, self.window, strict=True)
        ]
        quadratic = GramForm(local.structure, grams).rows(mode, local.core / scale)
        of_model = (local.factors[mode] @ quadratic * local.factors[mode]).sum(1)
        added = self.values / scale * ((self.values + 2 * self.fitted) / scale)
        return np.maximum(of_model + self.slice_sums(added * self.weight(weights, mode), mode), 0)


def _filled(filling: Filling, tile: ListedTile) -> FilledTile:
    fitted = tile.model(filling.terms)
    terms = filling.terms
    residuals = filling.boost * (tile.values - fitted)
    where = (None, tile.axes, tile.window)
    return FilledTile(residuals, *where, pattern=tile.pattern, terms=terms, fitted=fitted)


class ListedSource(Source):
    dtype = "float64"

    def __init__(self, shape: tuple[int, ...], tiles: Sequence[ListedTile]) -> None:
        self.shape = self.extent = shape
        self.axes = tiles[0].axes
        self.tiles = tiles

    @classmethod
    def of(cls, source: ArraySource) -> ListedSource | None:
        """None unless it is a NumPy array of which little is observed, with no known precisions."""
        array = source.array
        mask = source.mask
        axes = source.axes
        if not isinstance(array, np.ndarray) or (mask is not None and mask.dtype != bool):
            return None
        tiles = []
        room = MOST_LISTED * array.size
        for window in windows(array.shape, axes, TILE_ENTRIES):
            values = np.ascontiguousarray(array[window].transpose(axes))
            observed = values == values
            if mask is not None:
                observed &= mask[window].transpose(axes)
            if (room := room - np.count_nonzero(observed)) < 0:
                return None
            tiles.append(ListedTile.of(values, observed, axes, window))
        return cls(array.shape, tiles)

    def in_memory(self) -> Iterable[Tile]:
        return (tile.dense() for tile in self.tiles)

    def only_tile(self) -> None:
        return None  # its passes are over the list

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        return fold_tiles(self.in_memory(), kernel, kept)

    def fold_listed(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        return merge(in_parallel(lambda tile: fold_tiles([tile], kernel, kept), self.tiles))

    def filled(self, filling: Filling) -> ListedSource:
        return ListedSource(self.shape, in_parallel(partial(_filled, filling), self.tiles))
