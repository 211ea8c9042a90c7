"""When holes come in blocks, these functions find the slices that were measured together.

Two slices of different modes *meet* if they share an observed entry.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .entries import Entries
from .tensor import Data
from .tiles import Tile, WeightedTile, Weights

# If more than this share of the pairs of slices meet, the holes do not come in blocks.
_NEARLY_ALL = 0.9
# A table of more pairs of slices than this could outgrow the memory of a chunked fit.
_MOST_PAIRS = 2**24


class Batch(NamedTuple):
    """A batch is some slices of one mode and some of another, which were measured together.

    Attributes
    ----------
    modes : pair of int
        The two modes.
    slices : pair of ndarray
        The indices of the batch's slices in each.
    """

    modes: tuple[int, int]
    slices: tuple[np.ndarray, np.ndarray]

    def indicators(self, shape: tuple[int, ...]) -> list[np.ndarray | None]:
        """Return each mode's weights: one at the batch's slices, and zero at the others.

        A mode that the batch does not restrict gets None.
        """
        indicators: list[np.ndarray | None] = [None] * len(shape)
        for mode, slices in zip(self.modes, self.slices, strict=True):
            indicators[mode] = 1.0 * np.isin(np.arange(shape[mode]), slices)
        return indicators


def _find_incomplete_pairs(
    data: Data, skipped: Collection[int]
) -> Iterator[tuple[tuple[int, int], sparse.csr_array]]:
    """Yield each pair of modes in which some slices never meet, with a table of those that do.

    Empty slices, which meet none, do not count.
    """
    if data.complete:
        return
    modes = [mode for mode, length in enumerate(data.shape) if length > 1 and mode not in skipped]
    for pair in combinations(modes, 2):
        n_pairs = math.prod(data.shape[mode] for mode in pair)
        if min(n_pairs, data.n_values) > _MOST_PAIRS:
            continue
        met = data.meetings(pair)
        n_possible = math.prod(np.count_nonzero(data.counts(mode)) for mode in pair)
        if met.nnz < n_possible:
            yield pair, met


def find_separate_batches(data: Data, skipped: Collection[int] = ()) -> list[Batch]:
    """Return batches that no observed entry links, from the first pair of modes that has several.

    A component can be scaled up in one mode of such a batch and down in the other, with no change
    in the fit. Pairs with a ``skipped`` mode are not looked at.
    """
    for pair, met in _find_incomplete_pairs(data, skipped):
        # The slices of both modes are the nodes of a graph, and their meetings are its edges.
        graph = sparse.block_array([[None, met], [met.T, None]])
        _, labels = connected_components(graph, directed=False)
        row_labels, column_labels = np.split(labels, [met.shape[0]])
        shared = np.intersect1d(row_labels, column_labels)  # an empty slice is in no batch
        if len(shared) > 1:
            rows = _group_indices(row_labels, shared)
            columns = _group_indices(column_labels, shared)
            return [Batch(pair, slices) for slices in zip(rows, columns, strict=True)]
    return []


def _group_indices(labels: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    """Return, for each wanted label, the indices that have it."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], wanted, "left")
    stops = np.searchsorted(labels[order], wanted, "right")
    return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def find_full_batches(data: Data) -> list[Batch]:
    """Return the batches in which all slices meet, largest first.

    Each has two or more slices of one mode that meet exactly the same slices of the other, and
    those, of which there are also two or more.
    """
    batches = []
    for pair, met in _find_incomplete_pairs(data, ()):
        if met.nnz > _NEARLY_ALL * math.prod(met.shape):
            continue
        patterns, labels, counts = np.unique(
            met.toarray() > 0, axis=0, return_inverse=True, return_counts=True
        )
        for number in np.flatnonzero((counts > 1) & (patterns.sum(1) > 1)):
            rows = np.flatnonzero(labels == number)
            columns = np.flatnonzero(patterns[number])
            batches.append(Batch(pair, (rows, columns)))

    def share(batch: Batch) -> float:
        pairs = zip(batch.modes, batch.slices, strict=True)
        return math.prod(len(slices) / data.shape[mode] for mode, slices in pairs)

    return sorted(batches, key=share, reverse=True)


def _restrict_tile(indicators: Weights, tile: Tile) -> WeightedTile:
    """Return a tile of pseudo-observations whose weights are zero where an indicator is."""
    inside = tile.weight(indicators)
    if isinstance(tile, WeightedTile):
        return replace(tile, values=tile.values * inside, weights=tile.weights * inside)
    assert isinstance(tile, Entries)
    return tile.weighted(tile.observed * inside, tile.values * inside)


def restrict_to(batch: Batch, data: Data) -> Data:
    """Return the data with no weight on the entries outside the batch."""
    entries = data if data.weighted else data.mapped(data.moments())
    return entries.pseudo_observations(partial(_restrict_tile, batch.indicators(data.shape)))
