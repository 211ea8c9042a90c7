"""A dimension tree lets two passes over the data serve every mode of a sweep, and the cores.

A sweep's modes are split into early and late ones. While the early factors change, the late ones
stand still, so one contraction with those serves all the early modes. The same holds the other way
round.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .. import extension
from ..structure.algebra import batch_mode_dot
from ..structure.layout import Structure
from ..structure.terms import Terms
from .listed import ListedSource
from .sources import Source
from .tiles import Tile

#: Tensors up to this size are worked on in float64 on the host, which is quicker than any dispatch.
SMALL = 2**17
# A partial result is small enough if it holds no more than this share of the entries.
_SMALL_SHARE = 1 / 8
# A later split is taken only if it makes the partial results this many times smaller.
_LEAST_SAVING = 1.5
# Rounding does not average out over a partial result of so few entries, so it is finished in
# float64.
_MOST_PROMOTED = 2**16


class Partial(NamedTuple):
    """A partial result is the tensor with some of its modes contracted, block by block.

    Attributes
    ----------
    arrays : list of ndarray
        One for each group of blocks, possibly in float32. The first axis runs over the group's
        blocks. A contracted mode has the length of their rank, and any other mode its own length.
    layout : tuple of int
        The mode of each axis after the first.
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
    """These are the products of a tensor, or of its mask, with factors that change one by one.

    They are all that a sweep asks of the data. The results are in the engine's units.
    """

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        """Replace one mode's factor, and forget the partial results that depend on it."""

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        """Return each slice of ``mode`` times what each of its columns multiplies: (I, width).

        This is B of the factor's update: the unfolded tensor times the transposed design.
        """

    def core(self) -> np.ndarray:
        """Return the tensor's projection on each core element's rank-one tensor: (size,)."""


def lean_split(data: Contractible, structure: Structure, extent: Sequence[int]) -> int:
    """Return how many modes of a sweep are early ones, so that the partial results stay small.

    ``extent`` is the shape of a piece of the tensor. The answer is one unless contracting the
    first mode alone leaves much of a piece, and another split leaves clearly less.
    """

    def share_left(contracted: Sequence[int]) -> float:
        """Return the size of a piece with these modes contracted, over its size before."""
        combinations = sum(
            group.count * math.prod(group.shape[mode] for mode in contracted)
            for group in structure.groups
        )
        return combinations / math.prod(extent[mode] for mode in contracted)

    modes = data.modes
    if data.size <= SMALL or len(modes) <= 2:
        return 1
    shares = {
        split: max(share_left(modes[:split]), share_left(modes[split:]))
        for split in range(2, len(modes))
    }
    best = min(shares, key=shares.__getitem__)
    if share_left(modes[:1]) > max(_SMALL_SHARE, _LEAST_SAVING * shares[best]):
        return best
    return 1


def _choose_split(data: Contractible, structure: Structure) -> int:
    """Return how many modes of a sweep are early ones, for speed as well as memory."""
    first = data.modes[0]
    last = data.modes[-1]
    extent = data.source.extent
    # Products along the slowest axis in memory are the quickest, so contract it if that is free.
    last_is_slowest = data.source.axes[0] == last and extent[last] >= extent[first]
    is_dense = not isinstance(data.source, ListedSource)
    leaves_little = structure.widths[first] <= _SMALL_SHARE * extent[first]
    if len(data.modes) == 3 and is_dense and last_is_slowest and leaves_little:
        return 2
    return lean_split(data, structure, extent)


class Tree:
    """A tree holds the ``Contractions`` of any structure with a tensor, or with its mask.

    One pass serves the early modes of a sweep, and another the late ones and the cores. Partial
    results are kept, under the set of their contracted modes, until one of those factors changes.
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
        split = _choose_split(data, structure)
        self._early = data.modes[:split]
        self._late = data.modes[split:]
        self._partials: dict[frozenset[int], Partial] = {}

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        self._factors[mode] = self._data.inward(factor, mode)
        self._partials = {done: kept for done, kept in self._partials.items() if mode not in done}

    def _contract(self, modes: frozenset[int], root: Sequence[int]) -> Partial:
        """Contract these modes, starting from the furthest partial result that can be used.

        If there is none, a pass over the data contracts the modes of ``root`` first.
        """
        usable = [done for done in self._partials if done <= modes]
        if usable:
            done = max(usable, key=len)
        else:
            done = frozenset(root)
            factors = {mode: self._factors[mode] for mode in root}
            self._partials = {}  # free the old ones before the pass
            self._partials[done] = self._data.contract(self._structure, factors, self._of_mask)
        for mode in self._data.modes:
            if mode in modes - done:
                self._partials[done | {mode}] = self._contract_mode(self._partials[done], mode)
                done = done | {mode}
        return self._partials[done]

    def _contract_mode(self, partial: Partial, mode: int) -> Partial:
        """Contract one more mode of a partial result with its factor."""
        arrays = []
        for group, array in zip(self._structure.groups, partial.arrays, strict=True):
            if array.size <= _MOST_PROMOTED:
                array = array.astype(float, copy=False)
            transposed = group.factors(self._factors[mode], mode).swapaxes(1, 2)
            transposed = transposed.astype(array.dtype, order="C")
            arrays.append(batch_mode_dot(array, transposed, partial.layout.index(mode)))
        return Partial(arrays, partial.layout)

    def keeping(self, mode: int | None, free: Sequence[int] = ()) -> list[np.ndarray]:
        """Contract all modes but ``mode`` and those in ``free``, in the source's rows and units.

        There is an array for each group. Its first axis runs over the blocks, and the modes follow
        in their own order.
        """
        modes = frozenset(self._data.modes) - {mode, *free}
        other_side = self._late if mode in self._early else self._early
        root = [n for n in other_side if n in modes] or list(modes)
        arrays, layout = self._contract(modes, root)
        by_mode = (0, *(layout.index(n) + 1 for n in range(len(layout))))
        return [array.transpose(by_mode) for array in arrays]

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        structure = self._structure
        if self._early == (mode,):
            # No other mode would share a partial result, so one product gives the rows.
            self._partials = {}
            terms = Terms(structure, core, tuple(self._factors))
            rows = self._data.gather(terms, mode, self._of_mask)
            return self._data.outward(np.divide(rows, self._unit, dtype=float), mode)
        rows = np.empty((len(self._factors[mode]), structure.widths[mode]))
        for group, array in zip(structure.groups, self.keeping(mode), strict=True):
            slices = array.swapaxes(1, mode + 1).reshape(group.count, len(rows), -1)
            cores = group.unfolded(core, mode).swapaxes(1, 2)
            group.set_factors(rows, mode, slices @ cores)
        return self._data.outward(rows / self._unit, mode)

    def core(self) -> np.ndarray:
        projection = np.empty(self._structure.size)
        for group, array in zip(self._structure.groups, self.keeping(None), strict=True):
            projection[group.elements] = array.ravel()
        return projection / self._unit


class ComponentTree:
    """This holds the ``Contractions`` of a CP model with a tensor that is a single tile.

    At that size the calls take more time than the arithmetic, so it makes as few as it can. The
    *pivot* is the first mode of a sweep, and the only early one.
    """

    def __init__(
        self, data: Contractible, tile: Tile, factors: Sequence[np.ndarray], of_mask: bool
    ) -> None:
        self._data = data
        self._tile = tile
        self._of_mask = of_mask
        self._factors = [data.inward(factor, mode) for mode, factor in enumerate(factors)]
        self._unit = 1.0 if of_mask else data.scale
        self._pivot = data.modes[0]
        self._axis = tile.axes.index(self._pivot)
        self._others = tile.others(self._pivot)
        # The tile with the pivot contracted: (rank, lengths of the other modes).
        self._partial: np.ndarray | None = None
        # The latest mode that ``_keeping`` was asked for, and its answer.
        self._last: tuple[int, np.ndarray] | None = None

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        self._factors[mode] = self._data.inward(factor, mode)
        if mode == self._pivot:
            self._partial = None
        if self._last is not None and self._last[0] != mode:
            self._last = None

    def _keeping(self, mode: int) -> np.ndarray:
        """Contract all modes but one, which is not the pivot. The shape is (rank, its length)."""
        if self._last is not None and self._last[0] == mode:
            return self._last[1]
        if self._partial is None:
            pivot_factor = self._factors[self._pivot]
            self._partial = self._tile.project(pivot_factor, self._axis, self._of_mask)
        array = self._partial
        rank = len(array)
        place = self._others.index(mode)
        # Modes are taken off the front and then off the back, so that no axis has to move.
        for other in self._others[:place]:
            factor = self._factors[other]
            array = factor.T[:, None] @ array.reshape(rank, len(factor), -1)
        for other in reversed(self._others[place + 1 :]):
            factor = self._factors[other]
            array = array.reshape(rank, -1, len(factor)) @ factor.T[..., None]
        array = array.reshape(rank, -1)
        self._last = (mode, array)
        return array

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        weights = core / self._unit
        if mode != self._pivot:
            return self._data.outward(self._keeping(mode).T * weights, mode)
        # The design is the Khatri-Rao product of the other factors, with a row for each component.
        design = weights[:, None]
        for other in self._others:
            columns = np.ascontiguousarray(self._factors[other].T)
            design = (design[..., None] * columns[:, None]).reshape(len(core), -1)
        rows = self._tile.gather(design, self._axis, self._of_mask)
        return self._data.outward(np.ascontiguousarray(rows), mode)

    def core(self) -> np.ndarray:
        # Any mode but the pivot will do, and the latest one is at hand.
        mode = self._data.modes[-1] if self._last is None else self._last[0]
        return np.einsum("ri,ir->r", self._keeping(mode), self._factors[mode]) / self._unit


class BlockTree:
    """This holds the ``Contractions`` of block terms with a small tensor that is a single tile.

    The tile is multiplied along the pivot, as in ``ComponentTree``. Compiled loops over the blocks
    do the rest. They take the pivot first, and the other modes in the tile's order.
    """

    def __init__(
        self,
        data: Contractible,
        tile: Tile,
        structure: Structure,
        factors: Sequence[np.ndarray],
        of_mask: bool,
    ) -> None:
        self._data = data
        self._tile = tile
        self._of_mask = of_mask
        self._unit = 1.0 if of_mask else data.scale
        pivot = data.modes[0]
        self._axis = tile.axes.index(pivot)
        self._modes = (pivot, *tile.others(pivot))
        layout, self._elements = structure.transposed(self._modes)
        self._layout = layout.compiled
        self._factors = [data.inward(factors[mode], mode) for mode in self._modes]
        self._routines = extension.get_extension()
        # The tile with the pivot contracted: (the pivot's columns, all other entries).
        self._partial: np.ndarray | None = None

    def set_factor(self, mode: int, factor: np.ndarray) -> None:
        place = self._modes.index(mode)
        self._factors[place] = np.ascontiguousarray(self._data.inward(factor, mode))
        if place == 0:
            self._partial = None

    def _contract_pivot(self) -> np.ndarray:
        """Return the tile with the pivot contracted, from a pass if its factor has changed."""
        if self._partial is None:
            partial = self._tile.project(self._factors[0], self._axis, self._of_mask)
            self._partial = np.ascontiguousarray(partial).reshape(len(partial), -1)
        return self._partial

    def rows(self, mode: int, core: np.ndarray) -> np.ndarray:
        cores = core[self._elements] / self._unit
        place = self._modes.index(mode)
        if place == 0:
            design = self._routines.make_design(self._layout, cores, self._factors)
            rows = np.ascontiguousarray(self._tile.gather(design, self._axis, self._of_mask))
        else:
            partial = self._contract_pivot()
            rows = self._routines.contract_rows(self._layout, partial, cores, self._factors, place)
        return self._data.outward(rows, mode)

    def core(self) -> np.ndarray:
        partial = self._contract_pivot()
        projection = np.empty(len(self._elements))
        projection[self._elements] = self._routines.project_on_elements(
            self._layout, partial, self._factors
        )
        return projection / self._unit
