"""A tensor whose tiles are computed from those of another."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .sources import Kernel, Pieces, Source, fold_tiles
from .tiles import Tile

#: A function that makes one tile of another, in the same window.
Transform = Callable[[Tile], Tile]

# This many mapped sources keep their tiles. A sweep reads one set of pseudo-observations while it
# makes the next, and each set is made in two stages.
_KEPT = 4


def _apply_to_transformed(transform: Transform, kernel: Kernel, tile: Tile) -> list[np.ndarray]:
    return kernel(transform(tile))


class MappedSource(Source):
    """This source computes its tiles by transforming those of another.

    On workers the tiles are computed in each pass. In memory the few sources that were used last
    keep them. Older ones compute them again when asked, so a search can hold many states.

    Attributes
    ----------
    base : Source
        Where the original tiles come from.
    transform : Transform
        What is done to each.
    """

    dtype = "float64"

    def __init__(self, base: Source, transform: Transform, recent: deque[MappedSource]) -> None:
        self.base = base
        self.transform = transform
        self._recent = recent
        self.shape = base.shape
        self.axes = base.axes
        self.extent = base.extent
        self._tiles: list[Tile] | None = None

    def in_memory(self) -> Iterable[Tile] | None:
        """Return the transformed tiles and keep them, or None if the base is not in memory."""
        if self._tiles is None:
            originals = self.base.in_memory()
            if originals is None:
                return None
            self._tiles = list(map(self.transform, originals))
        else:
            self._recent.remove(self)
        self._recent.append(self)
        if len(self._recent) > _KEPT:
            oldest = self._recent.popleft()
            oldest._tiles = None
        return self._tiles

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        tiles = self.in_memory()
        if tiles is not None:
            return fold_tiles(tiles, kernel, kept)
        composed = partial(_apply_to_transformed, self.transform, kernel)
        return self.base.fold(composed, kept, small_tiles=True)
