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

Kernel = Callable[[Tile], list[np.ndarray]]
#: A pass's results, by the (start, stop) that they cover in each mode that is kept.
Pieces = dict[tuple[tuple[int, int], ...], list[np.ndarray]]


def merge(parts: Iterable[Pieces]) -> Pieces:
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
    return merge(
        {tuple((tile.window[n].start, tile.window[n].stop) for n in kept): kernel(tile)}
        for tile in tiles
    )


class Source(ABC):
    """A tensor that can be passed over.

    Attributes
    ----------
    axes : the modes from slowest to fastest in storage
    extent : the shape of a typical piece
    dtype : the precision of the tiles
    """

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    extent: tuple[int, ...]
    dtype: str

    @abstractmethod
    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        """Sum a kernel over the tiles. Ask for small ones if it makes arrays as large as a tile."""

    def fold_listed(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        """Return the same, for a kernel that uses only a tile's methods, and so can take a list."""
        return self.fold(kernel, kept, small_tiles)

    def with_holes(self) -> Source:
        """Return the same tensor in float64, with NaN and the mask marking entries as missing."""
        return self

    def in_memory(self) -> Iterable[Tile] | None:
        """Small tiles, if this process has them."""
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
    """An array in memory. It is never copied whole unless it has holes.

    The mask holds booleans, or each entry's relative precision with zero for missing.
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
        self._origin = origin or (0,) * len(self.shape)
        self._stored = backends.permute(array, self.axes)
        ready = backends.is_contiguous(self._stored) and backends.dtype_name(array) == dtype
        self._whole = None
        if math.prod(self.shape) <= TILE_ENTRIES or (ready and not holes):
            self._whole = self._tile(tuple(slice(0, length) for length in self.shape))
        self._kept: list[Tile] | None = None

    def _tile(self, window: Window, dtype: str | None = None) -> Tile:
        whole = all(at.stop - at.start == n for at, n in zip(window, self.shape, strict=True))
        values = self._stored if whole else self._stored[tuple(window[n] for n in self.axes)]
        values = backends.convert(values, dtype or self.dtype)
        observed = None
        precision = None
        if self.holes:
            xp = backends.namespace(values)
            observed = ~xp.isnan(values)
            if self.mask is not None:
                mask = backends.permute(self.mask[window], self.axes)
                observed = observed & backends.beside(mask, values, "bool")
                precision = None if mask.dtype == bool else mask
            values = xp.where(observed, values, 0.0)
        placed = (
            slice(o + at.start, o + at.stop) for o, at in zip(self._origin, window, strict=True)
        )
        return Tile(values, observed, self.axes, tuple(placed), precision)

    def tiles(self, small: bool) -> Iterator[Tile]:
        if self._whole is not None and (not small or math.prod(self.shape) <= TILE_ENTRIES):
            yield self._whole
        elif self._kept is not None:
            for tile in self._kept:
                yield replace(tile, values=backends.convert(tile.values, self.dtype))
        else:
            # These are copies, so they must stay a small part of the whole.
            limit = min(max(math.prod(self.shape) // 16, 2**16), TILE_ENTRIES)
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
            pieces = windows(self.shape, self.axes, TILE_ENTRIES)
            source._kept = [source._tile(window, self.dtype) for window in pieces]
        return source


@dataclass(frozen=True)
class _Job:
    """One pass, as sent to the workers once."""

    kernel: Kernel
    kept: tuple[int, ...]
    small_tiles: bool
    dtype: str
    holes: bool


def _run(job: _Job, chunk: Any, mask: Any, origin: tuple[int, ...]) -> Pieces:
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
    """A mask in the chunks of a Dask array, but of length one along the modes that it repeats."""
    mask = mask[(None,) * (array.ndim - mask.ndim)]
    in_memory = isinstance(mask, np.ndarray)
    if in_memory:  # a broadcast view would be copied at its full size
        mask = mask[tuple(slice(None) if stride else slice(1) for stride in mask.strides)]
    chunks = tuple(own if n > 1 else (1,) for n, own in zip(mask.shape, array.chunks, strict=True))
    if not in_memory:
        return mask.rechunk(chunks)
    # Otherwise it travels in the graph of every pass. Unlike scattered data, it survives a worker.
    return dask_array_module().from_array(mask, chunks=chunks, name=False).persist()


class DaskSource(Source):
    """A Dask array. Each pass is one graph, in which each chunk is used where it lies.

    The mask comes from ``chunked_mask``.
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
        self._masks = None if mask is None else np.broadcast_to(mask.to_delayed(), array.numblocks)
        self._starts = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks]

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        from dask import delayed

        job = delayed(_Job(kernel, kept, small_tiles, self.dtype, self.holes), traverse=False)
        rows: dict[tuple[int, ...], list[Any]] = {}
        for index in np.ndindex(self._chunks.shape):
            origin = tuple(starts[i] for starts, i in zip(self._starts, index, strict=True))
            mask = None if self._masks is None else self._masks[index]
            task = delayed(_run)(job, self._chunks[index], mask, origin)
            rows.setdefault(tuple(index[n] for n in kept), []).append(task)
        tasks = [task for row in rows.values() for task in row]
        while len(tasks) > 1:
            tasks = [delayed(merge)(tasks[i : i + 4]) for i in range(0, len(tasks), 4)]
        return tasks[0].compute()

    def with_holes(self) -> Source:
        return DaskSource(self.array, "float64", self.mask, holes=True)
