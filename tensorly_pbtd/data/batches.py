"""Holes that come in blocks: which slices of two modes were measured together."""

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

_NEARLY_ALL = 0.9  # of the pairs of slices: where so many meet, the holes do not come in blocks
_MOST_PAIRS = 2**24  # of slices; beyond, their table could outgrow the memory of a chunked fit


class Batch(NamedTuple):
    """Some slices of two modes, as indices."""

    modes: tuple[int, int]
    slices: tuple[np.ndarray, np.ndarray]

    def indicators(self, shape: tuple[int, ...]) -> list[np.ndarray | None]:
        """Return, for each mode, one at the batch's slices and zero elsewhere; None for all."""
        indicators: list[np.ndarray | None] = [None] * len(shape)
        for mode, slices in zip(self.modes, self.slices, strict=True):
            indicators[mode] = 1.0 * np.isin(np.arange(shape[mode]), slices)
        return indicators


def _meetings(
    data: Data, skipped: Collection[int]
) -> Iterator[tuple[tuple[int, int], sparse.csr_array]]:
    """Yield each pair of modes in which some slices never meet, and which of them do."""
    modes = [mode for mode, length in enumerate(data.shape) if length > 1 and mode not in skipped]
    for pair in () if data.complete else combinations(modes, 2):
        if min(math.prod(data.shape[mode] for mode in pair), data.n_values) > _MOST_PAIRS:
            continue
        met = data.meetings(pair)
        if met.nnz < math.prod(np.count_nonzero(data.counts(mode)) for mode in pair):
            yield pair, met


def find_separate_batches(data: Data, skipped: Collection[int] = ()) -> list[Batch]:
    """Return the batches of the first pair of modes that no observed entry links, if any.

    A component can be scaled up in one mode of such a batch and down in the other, with no change
    in the fit. Pairs with a ``skipped`` mode are not looked at.
    """
    for pair, met in _meetings(data, skipped):
        graph = sparse.block_array([[None, met], [met.T, None]])
        rows, columns = np.split(connected_components(graph, directed=False)[1], [met.shape[0]])
        if len(numbers := np.intersect1d(rows, columns)) > 1:  # an empty slice is in no batch
            members = (_group_indices(labels, numbers) for labels in (rows, columns))
            return [Batch(pair, slices) for slices in zip(*members, strict=True)]
    return []


def _group_indices(labels: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(labels, kind="stable")
    starts, stops = (np.searchsorted(labels[order], wanted, side) for side in ("left", "right"))
    return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def find_full_batches(data: Data) -> list[Batch]:
    """Return the batches in which all slices meet, largest first.

    Each is the slices of one mode that meet the same slices of the other, and two or more of them.
    """
    batches = []
    for pair, met in _meetings(data, ()):
        if met.nnz > _NEARLY_ALL * math.prod(met.shape):
            continue
        patterns, labels, counts = np.unique(
            met.toarray() > 0, axis=0, return_inverse=True, return_counts=True
        )
        for number in np.flatnonzero((counts > 1) & (patterns.sum(1) > 1)):
            slices = np.flatnonzero(labels == number), np.flatnonzero(patterns[number])
            batches.append(Batch(pair, slices))

    def share(batch: Batch) -> float:
        pairs = zip(batch.modes, batch.slices, strict=True)
        return math.prod(len(slices) / data.shape[mode] for mode, slices in pairs)

    return sorted(batches, key=share, reverse=True)


def _within(indicators: Weights, tile: Tile) -> WeightedTile:
    inside = tile.weight(indicators)
    if isinstance(tile, WeightedTile):
        return replace(tile, values=tile.values * inside, weights=tile.weights * inside)
    assert isinstance(tile, Entries)
    return tile.weighted(tile.observed * inside, tile.values * inside)


def restrict_to(batch: Batch, data: Data) -> Data:
    """Return the data with no weight on the entries outside the batch."""
    entries = data if data.weighted else data.mapped(data.moments())
    return entries.pseudo_observations(partial(_within, batch.indicators(data.shape)))
