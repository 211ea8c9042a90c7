"""Where the tiles come from: an array in memory, or the chunks of a Dask array."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime import backends
from ..runtime.libraries import dask_array_module
from ..runtime.threads import helping
from .tiles import TILE_ENTRIES, Tile, Window, windows

# Tiles that are copies hold at most one part in so many of the tensor, to stay small beside it.
_LEAST_COPIED_TILES = 16
# That rule does not push the limit on a tile below this many entries.
_LEAST_TILE_LIMIT = 2**16
# The results of Dask's chunks are added up in a tree, with this many branches at each node.
_MERGED_AT_ONCE = 4

#: A function of one tile, whose results on the host add up over the tiles.
Kernel = Callable[[Tile], list[np.ndarray]]
#: A pass's results, by the (start, stop) that they cover in each mode that is kept.
Pieces = dict[tuple[tuple[int, int], ...], list[np.ndarray]]


def merge(parts: Iterable[Pieces]) -> Pieces:
    """Combine the results of several tiles. Those that cover the same span are added in float64."""
    merged: Pieces = {}
    for part in parts:
        for key, arrays in part.items():
            if key in merged:
                arrays = [
                    np.add(a, b, dtype=float) for a, b in zip(merged[key], arrays, strict=True)
                ]
            merged[key] = arrays
    return merged


def fold_tiles(tiles: Iterable[Tile], kernel: Kernel, kept: tuple[int, ...]) -> Pieces:
    """Apply a kernel to each tile, and add up the results over all modes but the ``kept`` ones."""

    def apply_kernel(tile: Tile) -> Pieces:
        spans = tuple((tile.window[mode].start, tile.window[mode].stop) for mode in kept)
        return {spans: kernel(tile)}

    return merge(apply_kernel(tile) for tile in tiles)


class Source(ABC):
    """A source holds a tensor's values, and runs a kernel over them tile by tile.

    Attributes
    ----------
    shape : tuple of int
        The length of each mode.
    axes : tuple of int
        The modes from slowest to fastest in storage.
    extent : tuple of int
        The shape of a typical stored piece: a chunk, or else the whole tensor.
    dtype : str
        The precision of the tiles, "float32" or "float64".
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    extent: tuple[int, ...]
    dtype: str

    @abstractmethod
    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        """Apply a kernel to every tile, and add up the results over all but the ``kept`` modes.

        Ask for ``small_tiles`` if the kernel makes arrays as large as a tile.
        """

    def fold_listed(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        """Do as ``fold`` does, but allow tiles that only list their observed entries.

        The kernel must use a tile's methods, and not take its values for a full array.
        """
        return self.fold(kernel, kept, small_tiles)

    def with_holes(self) -> Source:
        """Return the same tensor in float64, with NaN and the mask marking entries as missing."""
        return self

    def in_memory(self) -> Iterable[Tile] | None:
        """Return the tensor as small tiles, or None if this process does not hold them."""
        return None

    def is_float64_on_host(self) -> bool:
        """Return whether its tiles are NumPy arrays of float64 in this process."""
        return False

    def only_tile(self) -> Tile | None:
        """Return the whole tensor, if it is one small tile in float64 in this process."""
        if self.dtype != "float64" or math.prod(self.shape) > TILE_ENTRIES:
            return None
        tiles = list(self.in_memory() or ())
        if len(tiles) == 1:
            return tiles[0]
        return None


class ArraySource(Source):
    """This source is an array in memory. It is never copied whole unless it is small or has holes.

    Attributes
    ----------
    array : array of any backend
        The values, with their modes in the user's order.
    mask : array or None
        Booleans, or each entry's relative precision with zero for missing.
    holes : bool
        Whether NaN and the mask mark entries as missing. If not, both are ignored.
    """

    def __init__(
        self,
        array: Any,
        dtype: str,
        mask: Any | None = None,
        holes: bool = False,
        origin: tuple[int, ...] | None = None,
    ) -> None:
        self.array = array
        self.dtype = dtype
        self.mask = mask
        self.holes = holes
        self.shape = self.extent = tuple(array.shape)
        self.axes = backends.storage_order(array)
        # A chunk's tiles are placed in the whole tensor by the chunk's first index in each mode.
        self._origin = origin or (0,) * len(self.shape)
        self._stored = backends.permute(array, self.axes)
        ready = backends.is_contiguous(self._stored) and backends.dtype_name(array) == dtype
        # The array as one tile, if that is small or needs no copy.
        self._whole = None
        if math.prod(self.shape) <= TILE_ENTRIES or (ready and not holes):
            self._whole = self._tile(tuple(slice(0, length) for length in self.shape))
        # The tiles of a large array with holes, which ``with_holes`` makes once for all passes.
        self._kept: list[Tile] | None = None

    def _tile(self, window: Window, dtype: str | None = None) -> Tile:
        """Cut out the tile in this window, in the source's precision unless ``dtype`` is given."""
        is_whole = all(at.stop - at.start == n for at, n in zip(window, self.shape, strict=True))
        values = self._stored
        if not is_whole:
            values = values[tuple(window[mode] for mode in self.axes)]
        values = backends.convert(values, dtype or self.dtype)
        observed = None
        precision = None
        if self.holes:
            xp = backends.namespace(values)
            observed = ~xp.isnan(values)
            if self.mask is not None:
                mask = backends.permute(self.mask[window], self.axes)
                observed = observed & backends.beside(mask, values, "bool")
                if mask.dtype != bool:
                    precision = mask
            values = xp.where(observed, values, 0.0)
        placed = tuple(
            slice(origin + at.start, origin + at.stop)
            for origin, at in zip(self._origin, window, strict=True)
        )
        return Tile(values, observed, self.axes, placed, precision)

    def tiles(self, small: bool) -> Iterator[Tile]:
        """Yield the tiles. Unless they must be ``small``, the whole array may come as one."""
        size = math.prod(self.shape)
        if self._whole is not None and (not small or size <= TILE_ENTRIES):
            yield self._whole
        elif self._kept is not None:
            for tile in self._kept:
                yield replace(tile, values=backends.convert(tile.values, self.dtype))
        else:
            limit = min(max(size // _LEAST_COPIED_TILES, _LEAST_TILE_LIMIT), TILE_ENTRIES)
            yield from map(self._tile, windows(self.shape, self.axes, limit))

    def in_memory(self) -> Iterable[Tile] | None:
        return self.tiles(small=True)

    def is_float64_on_host(self) -> bool:
        return self.dtype == "float64" and isinstance(self.array, np.ndarray)

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        return fold_tiles(self.tiles(small_tiles), kernel, kept)

    def with_holes(self) -> Source:
        # Sums over the observed entries cancel too badly for float32.
        source = ArraySource(backends.fit_for_float64(self.array), "float64", self.mask, holes=True)
        if source._whole is None:
            # The copies stay in the original precision, and each pass converts them.
            pieces = windows(self.shape, self.axes, TILE_ENTRIES)
            source._kept = [source._tile(window, self.dtype) for window in pieces]
        return source


@dataclass(frozen=True)
class _Job:
    """A job describes one pass, and is sent to the workers once for all chunks.

    Its fields are the arguments of ``Source.fold``, and the settings of each chunk's
    ``ArraySource``.
    """

    kernel: Kernel
    kept: tuple[int, ...]
    small_tiles: bool
    dtype: str
    holes: bool


def _fold_chunk(job: _Job, chunk: Any, mask: Any, origin: tuple[int, ...]) -> Pieces:
    """Run a pass over one chunk, whose first entry lies at ``origin`` in the tensor."""
    if np.ma.isMaskedArray(chunk):
        chunk = np.ma.filled(chunk.astype(job.dtype), np.nan)
    if chunk.size == 0:
        return {}
    if mask is not None:
        mask = np.broadcast_to(mask, chunk.shape)
    source = ArraySource(np.asarray(chunk), job.dtype, mask, job.holes, origin)
    with helping():
        return source.fold(job.kernel, job.kept, job.small_tiles)


def chunked_mask(mask: Any, array: Any) -> Any:
    """Return a mask as a Dask array with the chunks of ``array``.

    Along the modes in which the mask only repeats itself, it has a length of one.
    """
    mask = mask[(None,) * (array.ndim - mask.ndim)]
    in_memory = isinstance(mask, np.ndarray)
    if in_memory:  # a broadcast view would be copied at its full size
        mask = mask[tuple(slice(None) if stride else slice(1) for stride in mask.strides)]
    chunks = tuple(
        sizes if length > 1 else (1,)
        for length, sizes in zip(mask.shape, array.chunks, strict=True)
    )
    if not in_memory:
        return mask.rechunk(chunks)
    # Persisting keeps the mask out of the graph of every pass. Unlike scattered data, it then
    # survives the loss of a worker.
    return dask_array_module().from_array(mask, chunks=chunks, name=False).persist()


class DaskSource(Source):
    """This source is a Dask array. Each pass is one graph, which uses each chunk where it lies.

    Its attributes are those of ``ArraySource``, but the mask comes from ``chunked_mask``.
    """

    def __init__(self, array: Any, dtype: str, mask: Any | None, holes: bool = False) -> None:
        self.array = array
        self.dtype = dtype
        self.mask = mask
        self.holes = holes
        self.shape = tuple(array.shape)
        self.extent = tuple(array.chunksize)
        self.axes = tuple(range(array.ndim))
        self._chunks = array.to_delayed()
        self._masks = None
        if mask is not None:
            self._masks = np.broadcast_to(mask.to_delayed(), array.numblocks)
        self._starts = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks]

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        from dask import delayed

        job = delayed(_Job(kernel, kept, small_tiles, self.dtype, self.holes), traverse=False)
        # Chunks whose results are to be added are put side by side, so that they merge early.
        by_span: dict[tuple[int, ...], list[Any]] = {}
        for index in np.ndindex(self._chunks.shape):
            origin = tuple(starts[i] for starts, i in zip(self._starts, index, strict=True))
            mask = None if self._masks is None else self._masks[index]
            task = delayed(_fold_chunk)(job, self._chunks[index], mask, origin)
            span = tuple(index[mode] for mode in kept)
            by_span.setdefault(span, []).append(task)
        tasks = [task for together in by_span.values() for task in together]
        while len(tasks) > 1:
            firsts = range(0, len(tasks), _MERGED_AT_ONCE)
            tasks = [delayed(merge)(tasks[first : first + _MERGED_AT_ONCE]) for first in firsts]
        return tasks[0].compute()

    def with_holes(self) -> Source:
        return DaskSource(self.array, "float64", self.mask, holes=True)
