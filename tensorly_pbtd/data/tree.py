"""A dimension tree: two passes over the data serve every mode of a sweep, and the cores."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..structure.algebra import batch_mode_dot
from ..structure.layout import Structure
from ..structure.terms import Terms
from .listed import ListedSource
from .sources import Source
from .tiles import Tile

#: Tensors up to this size are worked on in float64 on the host, which is quicker than any dispatch.
SMALL = 2**17


class Partial(NamedTuple):
    """The tensor with some modes contracted: an array (count, ...) for each group of blocks.

    ``layout`` names the mode of each axis after the first. The arrays may be in float32.
    """

    arrays: list[np.ndarray]
    layout: tuple[int, ...]


class Contractible(Protocol):
    """A contractible tensor offers the passes that a tree is built from. ``tensor.Data`` is one."""

    @property
    def source(self) -> Source:
        """Where the tiles come from."""

    @property
    def scale(self) -> float:
        """What the source's values are divided by."""

    @property
    def size(self) -> int:
        """The number of entries that a pass reads."""

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes in the order of a sweep."""

    def inward(self, factor: np.ndarray, mode: int) -> np.ndarray:
        """Carry a factor from the tensor's rows to the source's."""

    def outward(self, rows: np.ndarray, mode: int) -> np.ndarray:
        """Carry a matrix from the source's rows to the tensor's."""

    def contract(
        self, structure: Structure, factors: Mapping[int, np.ndarray], of_mask: bool
    ) -> Partial:
        """Contract some modes with their factors, in one pass."""

    def gather(self, terms: Terms, mode: int, of_mask: bool) -> np.ndarray:
        """Multiply each slice of ``mode`` by the design of ``terms``, in one pass."""


class Contractions(Protocol):
    """What a sweep asks of a tensor, or of its mask, while one factor after another changes."""

    def set_factor(self, mode: int, factor: np.ndarray) -> None: ...

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        """Return each slice of ``mode`` times what each of its columns multiplies: (I, width)."""

    def core(self) -> np.ndarray:
        """Return the projection on each core element's rank-one tensor."""


def lean_split(data: Contractible, structure: Structure, extent: Sequence[int]) -> int:
    """How many modes of a sweep the first pass serves, so that pieces give small partials."""

    def share(contracted: Sequence[int]) -> float:
        kept = sum(g.count * math.prod(g.shape[n] for n in contracted) for g in structure.groups)
        return kept / math.prod(extent[mode] for mode in contracted)

    modes = data.modes
    if data.size <= SMALL:
        return 1
    shares = {k: max(share(modes[:k]), share(modes[k:])) for k in range(2, len(modes))}
    if shares and share(modes[:1]) > max(1 / 8, 1.5 * min(shares.values())):
        return min(shares, key=shares.__getitem__)
    return 1


def _split(data: Contractible, structure: Structure) -> int:
    modes = data.modes
    extent = data.source.extent
    # Products along the slowest axis in memory are the quickest, so contract it if that is free.
    last_is_slowest = data.source.axes[0] == modes[-1] and extent[modes[-1]] >= extent[modes[0]]
    last_is_slowest &= not isinstance(data.source, ListedSource)
    if len(modes) == 3 and last_is_slowest and 8 * structure.widths[modes[0]] <= extent[modes[0]]:
        return 2
    return lean_split(data, structure, extent)


class Tree:
    """Contractions of the data, or of its mask, with factors that change one mode at a time.

    One pass serves the early modes of a sweep, and another the late ones and the cores.
    """

    def __init__(
        self,
        data: Contractible,
        structure: Structure,
        factors: Sequence[np.ndarray],
        of_mask: bool = False,
    ) -> None:
        self._data = data
        self._structure = structure
        self._of_mask = of_mask
        self._factors = [data.inward(factor, mode) for mode, factor in enumerate(factors)]
        self._unit = 1.0 if of_mask else data.scale
        split = _split(data, structure)
        self._early = data.modes[:split]
        self._late = data.modes[split:]
        self._partials: dict[frozenset[int], Partial] = {}

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        self._factors[mode] = self._data.inward(factor, mode)
        self._partials = {done: p for done, p in self._partials.items() if mode not in done}

    def _contracted(self, modes: frozenset[int], root: Sequence[int]) -> Partial:
        usable = [done for done in self._partials if done <= modes]
        if not usable:
            factors = {mode: self._factors[mode] for mode in root}
            usable = [frozenset(root)]
            self._partials = {}  # free the old ones before the pass
            self._partials[usable[0]] = self._data.contract(self._structure, factors, self._of_mask)
        done = max(usable, key=len)
        arrays, layout = self._partials[done]
        for mode in self._data.modes:
            if mode in modes - done:
                # Rounding does not average out over a small partial, so finish it in float64.
                arrays = [a if a.size > 2**16 else a.astype(float, copy=False) for a in arrays]
                arrays = [
                    batch_mode_dot(
                        array,
                        group.factors(self._factors[mode], mode)
                        .swapaxes(1, 2)
                        .astype(array.dtype, order="C"),
                        layout.index(mode),
                    )
                    for group, array in zip(self._structure.groups, arrays, strict=True)
                ]
                done = done | {mode}
                self._partials[done] = Partial(arrays, layout)
        return Partial(arrays, layout)

    def keeping(self, mode: int | None, free: Sequence[int] = ()) -> list[np.ndarray]:
        """For each group, all but ``mode`` and ``free`` contracted, in the source's units."""
        modes = frozenset(self._data.modes) - {mode, *free}
        root = self._late if mode in self._early else self._early
        arrays, layout = self._contracted(modes, [n for n in root if n in modes] or list(modes))
        axes = (0, *(layout.index(n) + 1 for n in range(len(layout))))
        return [array.transpose(axes) for array in arrays]

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        structure = self._structure
        if self._early == (mode,):
            self._partials = {}
            terms = Terms(structure, core, tuple(self._factors))
            rows = self._data.gather(terms, mode, self._of_mask)
            return self._data.outward(np.divide(rows, self._unit, dtype=float), mode)
        rows = np.empty((len(self._factors[mode]), structure.widths[mode]))
        for group, array in zip(structure.groups, self.keeping(mode), strict=True):
            slices = array.swapaxes(1, mode + 1).reshape(group.count, len(rows), -1)
            group.set_factors(rows, mode, slices @ group.unfolded(core, mode).swapaxes(1, 2))
        return self._data.outward(rows / self._unit, mode)

    def core(self) -> np.ndarray:
        projection = np.empty(self._structure.size)
        for group, array in zip(self._structure.groups, self.keeping(None), strict=True):
            projection[group.elements] = array.ravel()
        return projection / self._unit


class ComponentTree:
    """The same contractions for CP on a single tile, with few calls, since those take the time."""

    def __init__(
        self, data: Contractible, tile: Tile, factors: Sequence[np.ndarray], of_mask: bool
    ) -> None:
        self._data = data
        self._tile = tile
        self._of_mask = of_mask
        self._factors = [data.inward(factor, mode) for mode, factor in enumerate(factors)]
        self._unit = 1.0 if of_mask else data.scale
        self._pivot = data.modes[0]
        self._axis, self._others = tile.axes.index(self._pivot), tile.others(self._pivot)
        self._partial: np.ndarray | None = None
        self._last: tuple[int, np.ndarray] | None = None

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        self._factors[mode] = self._data.inward(factor, mode)
        if mode == self._pivot:
            self._partial = None
        if self._last is not None and self._last[0] != mode:
            self._last = None

    def _keeping(self, mode: int) -> np.ndarray:
        """Return all modes but one contracted, with a row for each component."""
        if self._last is not None and self._last[0] == mode:
            return self._last[1]
        if self._partial is None:
            self._partial = self._tile.project(
                self._factors[self._pivot], self._axis, self._of_mask
            )
        array = self._partial
        place = self._others.index(mode)
        rank = len(self._partial)
        for other in self._others[:place]:
            array = self._factors[other].T[:, None] @ array.reshape(
                rank, len(self._factors[other]), -1
            )
        for other in self._others[:place:-1]:
            array = (
                array.reshape(rank, -1, len(self._factors[other]))
                @ self._factors[other].T[..., None]
            )
        self._last = mode, array.reshape(rank, -1)
        return self._last[1]

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        if mode != self._pivot:
            return self._data.outward(self._keeping(mode).T * (core / self._unit), mode)
        design = (core / self._unit)[:, None]
        for other in self._others:
            design = design[..., None] * np.ascontiguousarray(self._factors[other].T)[:, None]
            design = design.reshape(len(core), -1)
        rows = self._tile.gather(design, self._axis, self._of_mask)
        return self._data.outward(np.ascontiguousarray(rows), mode)

    def core(self) -> np.ndarray:
        mode = self._data.modes[-1] if self._last is None else self._last[0]
        return np.einsum("ri,ir->r", self._keeping(mode), self._factors[mode]) / self._unit
