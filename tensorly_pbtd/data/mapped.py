"""A tensor whose tiles are computed from those of another."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .sources import Kernel, Pieces, Source, fold_tiles
from .tiles import Tile

Transform = Callable[[Tile], Tile]

# A sweep reads its pseudo-observations while it makes the next ones, through two stages.
_KEPT = 4


def _composed(transform: Transform, kernel: Kernel, tile: Tile) -> list[np.ndarray]:
    return kernel(transform(tile))


class MappedSource(Source):
    """On workers the tiles are computed in each pass. In memory the latest few sources keep them.

    Older ones compute them again when asked, so a search can hold many states.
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
        if self._tiles is not None:
            self._recent.remove(self)
        elif (tiles := self.base.in_memory()) is not None:
            self._tiles = list(map(self.transform, tiles))
        else:
            return None
        self._recent.append(self)
        if len(self._recent) > _KEPT:
            self._recent.popleft()._tiles = None
        return self._tiles

    def fold(self, kernel: Kernel, kept: tuple[int, ...], small_tiles: bool) -> Pieces:
        if (tiles := self.in_memory()) is not None:
            return fold_tiles(tiles, kernel, kept)
        return self.base.fold(partial(_composed, self.transform, kernel), kept, True)
