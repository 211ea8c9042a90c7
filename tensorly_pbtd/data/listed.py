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
    """A pattern says which entries of a tile are observed.

    Attributes
    ----------
    shape : tuple of int
        That of the full tile, in the order of its axes.
    positions : ndarray
        The flat position of each observed entry, in rising order.
    """

    shape: tuple[int, ...]
    positions: np.ndarray
    _unfoldings: dict[int, tuple[Any, ...]] = field(default_factory=dict)

    def indices(self, axis: int) -> np.ndarray:
        """Return each observed entry's index along one axis."""
        return self.positions // math.prod(self.shape[axis + 1 :]) % self.shape[axis]

    def unfolded(self, values: np.ndarray | None, axis: int) -> csr_array:
        """Return the tile as a sparse matrix, with a row for each fibre along ``axis``.

        Without ``values`` the entries are ones. The matrix's layout is found once for each axis.
        """
        length = self.shape[axis]
        after = math.prod(self.shape[axis + 1 :])
        shape = (math.prod(self.shape) // length, length)
        if axis not in self._unfoldings:
            fibres = self.positions // (length * after) * after + self.positions % after
            # A matrix of the entries' own numbers shows the order in which SciPy stores them.
            numbers = np.arange(len(fibres), dtype=np.int32)
            matrix = csr_array((numbers, (fibres, self.indices(axis))), shape)
            order = matrix.data if after > 1 else None
            self._unfoldings[axis] = (order, matrix.indices, matrix.indptr)
        order, columns, pointers = self._unfoldings[axis]
        if values is None:
            values = np.ones(len(self.positions))
        elif order is not None:
            values = values.take(order)
        return csr_array((values, columns, pointers), shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class ListedTile(Tile):
    """A listed tile stores only its observed entries.

    ``values`` is a vector of those, and so are the model, the weights and the residuals.

    Attributes
    ----------
    pattern : Pattern
        Where in the tile the entries lie.
    """

    pattern: Pattern

    @classmethod
    def of(cls, values: np.ndarray, observed: np.ndarray, axes: Any, window: Window) -> ListedTile:
        """List the observed entries of a full array, in float64."""
        positions = np.flatnonzero(observed)
        listed = values.take(positions).astype(float, copy=False)
        pattern = Pattern(values.shape, positions.astype(np.int32))
        return cls(listed, None, axes, window, pattern=pattern)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pattern.shape

    def dense(self) -> Tile:
        """Return the same entries as an ordinary tile of full size."""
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
        # Only the design of the longest axis is formed whole, since it is the smallest.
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
    """A filled tile is a complete one, stored as a model plus corrections at the listed entries.

    ``values`` holds the corrections. Each product is the model's, found from its factors, plus
    theirs.

    Attributes
    ----------
    terms : Terms
        The model of the whole tensor, in the source's units.
    fitted : ndarray
        Its value at each listed entry.
    """

    terms: Terms
    fitted: np.ndarray

    def dense(self) -> Tile:
        values = Tile.model(self, self.terms) + super().dense().values
        return Tile(values, None, self.axes, self.window)

    def project(self, factor: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        local = self.local(self.terms)
        mode = self.axes[axis]
        design = local.design(mode, self.others(mode))
        of_model = np.tensordot(factor.T @ local.factors[mode], design, 1)
        return of_model + super().project(factor, axis, of_mask)

    def gather(self, design: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        local = self.local(self.terms)
        mode = self.axes[axis]
        own = local.design(mode, self.others(mode))
        overlap = own.reshape(len(own), -1) @ design.reshape(len(design), -1).T
        of_model = local.factors[mode] @ overlap
        return of_model + super().gather(design, axis, of_mask)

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
        # A correction c to the model m adds (m + c)^2 - m^2 = c (c + 2 m).
        added = self.values / scale * ((self.values + 2 * self.fitted) / scale)
        of_corrections = self.slice_sums(added * self.weight(weights, mode), mode)
        return np.maximum(of_model + of_corrections, 0)


def _fill_tile(filling: Filling, tile: ListedTile) -> FilledTile:
    """Return the tile as the filling's model plus its boosted residuals."""
    terms = filling.terms
    fitted = tile.model(terms)
    residuals = filling.boost * (tile.values - fitted)
    return FilledTile(
        residuals, None, tile.axes, tile.window, pattern=tile.pattern, terms=terms, fitted=fitted
    )


class ListedSource(Source):
    """This source is a tensor in memory whose tiles list only their observed entries.

    ``fold_listed`` works on the lists. ``fold`` expands one tile at a time to its full size.

    Attributes
    ----------
    tiles : sequence of ListedTile
        They cover the tensor.
    """

    dtype = "float64"

    def __init__(self, shape: tuple[int, ...], tiles: Sequence[ListedTile]) -> None:
        self.shape = self.extent = shape
        self.axes = tiles[0].axes
        self.tiles = tiles

    @classmethod
    def of(cls, source: ArraySource) -> ListedSource | None:
        """List the observed entries of an array, or return None if it does not suit.

        It must be a NumPy array with no known precisions, and at most ``MOST_LISTED`` observed.
        """
        array = source.array
        mask = source.mask
        axes = source.axes
        if not isinstance(array, np.ndarray) or (mask is not None and mask.dtype != bool):
            return None
        tiles = []
        room = MOST_LISTED * array.size
        for window in windows(array.shape, axes, TILE_ENTRIES):
            values = np.ascontiguousarray(array[window].transpose(axes))
            observed = values == values  # false only for NaN
            if mask is not None:
                observed &= mask[window].transpose(axes)
            room -= np.count_nonzero(observed)
            if room < 0:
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
        """Return the tensor with the filling's model in its holes. Its noise is not drawn."""
        return ListedSource(self.shape, in_parallel(partial(_fill_tile, filling), self.tiles))
