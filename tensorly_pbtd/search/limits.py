"""The structures that a fit may have, and how blocks are fitted into them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .blocks import truncated

#: The cost of a place that is too small for a block. It exceeds that of any assignment that fits.
_IMPOSSIBLE = 1e9


def padded(block: Block, rank: Sequence[int]) -> Block:
    """Return the same tensor as a block of this larger rank, filled up with zeros."""
    if block.core.shape == rank:
        return block
    core = np.zeros(rank)
    core[tuple(map(slice, block.core.shape))] = block.core
    factors = []
    for factor, width in zip(block.factors, rank, strict=True):
        wider = np.zeros((len(factor), width))
        wider[:, : factor.shape[1]] = factor
        factors.append(wider)
    return Block(core, factors)


@dataclass(frozen=True)
class StructureLimits:
    """The limits are the structures that a fit may have: a given one, or any within bounds.

    Attributes
    ----------
    shape : the tensor's shape
    ranks : each block's rank in each mode as they were asked for, or None if they are to be found
    largest : for each mode, the rank that no block may exceed
    widths : for each mode, the most columns of all blocks together
    max_blocks : the most blocks
    max_elements : the most core elements of all blocks together
    slack : how many times the usual tolerance is enough, as for a fit that is only compared
    form : for each mode, the rank that every block has, or None if that is to be found. It is
        empty unless the user fixed some modes and left the others open.
    """

    shape: tuple[int, ...]
    ranks: Ranks | None
    largest: tuple[int, ...]
    widths: tuple[int, ...]
    max_blocks: int
    max_elements: float = math.inf
    slack: float = 1.0
    form: tuple[int | None, ...] = ()

    @classmethod
    def fixed(cls, shape: tuple[int, ...], ranks: Ranks) -> StructureLimits:
        """Return the limits of a structure that is given."""
        by_mode = list(zip(*ranks, strict=True))
        largest = tuple(map(max, by_mode))
        widths = tuple(map(sum, by_mode))
        return cls(shape, ranks, largest, widths, len(ranks))

    @property
    def is_cp(self) -> bool:
        """Whether every block must have rank one."""
        return math.prod(self.largest) == 1

    @property
    def seeks_blocks(self) -> bool:
        """Whether both the number of blocks and their ranks are to be found."""
        return self.ranks is None and not self.is_cp and self.max_blocks > 1

    def ration(self, effort: int) -> int:
        """Return a number of sweeps or starts, cut to about a third at a slack of a hundred."""
        return math.ceil(effort / self.slack**0.25)

    def slots(self, ranks: Sequence[Sequence[int]]) -> list[int] | None:
        """Return the place in the structure of each block of these ranks; None if they do not fit.

        In a given structure, they go where they leave the least room to spare.
        """
        sizes = np.reshape(ranks, (len(ranks), len(self.shape)))
        if (
            len(ranks) > self.max_blocks
            or sizes.prod(1).sum() > self.max_elements
            or (sizes > self.largest).any()
            or (sizes.sum(0) > self.widths).any()
        ):
            return None
        if self.ranks is None or len(set(self.ranks)) == 1:
            return list(range(len(ranks)))
        spare = np.array(self.ranks) - sizes[:, None]  # shape (blocks, places, modes)
        is_too_small = (spare < 0).any(-1)
        cost = np.where(is_too_small, _IMPOSSIBLE, (spare**2).sum(-1))
        rows, slots = linear_sum_assignment(cost)
        if cost[rows, slots].sum() < _IMPOSSIBLE:
            return slots.tolist()
        return None

    def embed(self, blocks: Sequence[Block]) -> Terms | None:
        """Return the blocks as terms within the limits, or None if they do not fit.

        What they leave of a given structure is filled with zeros, and so is switched off.
        """
        slots = self.slots([block.core.shape for block in blocks])
        if slots is None:
            return None
        empty = Terms.zero(self.shape).blocks()[0]
        if self.ranks is None:
            return Terms.from_blocks(blocks or [empty])
        placed = dict(zip(slots, blocks, strict=True))
        filled = [padded(placed.get(slot, empty), rank) for slot, rank in enumerate(self.ranks)]
        return Terms.from_blocks(filled)

    def _clip_to_bounds(self, blocks: Sequence[Block]) -> list[Block]:
        """Return the strongest blocks, each cut to the room that the stronger ones leave."""
        strongest_first = sorted(blocks, key=lambda block: -np.sum(block.core**2))
        columns_left = np.array(self.widths)
        elements_left = self.max_elements
        kept = []
        for block in strongest_first[: self.max_blocks]:
            if not (columns_left.all() and elements_left):
                break
            most = np.minimum(columns_left, self.largest)
            while np.minimum(most, block.core.shape).prod() > elements_left:
                most[most.argmax()] -= 1
            cut = truncated(block, most.tolist())
            kept.append(cut)
            columns_left -= cut.core.shape
            elements_left -= cut.core.size
        return kept

    def clipped(self, blocks: Sequence[Block]) -> list[Block]:
        """Return orthonormal blocks cut down until they fit, keeping their strongest parts."""
        if self.slots([block.core.shape for block in blocks]) is not None:
            return list(blocks)
        if self.ranks is None:
            return self._clip_to_bounds(blocks)
        # In the all-orthogonal form, a place keeps the leading corner of a block's core.
        blocks = [truncated(block) for block in blocks]
        corners = [tuple(map(slice, rank)) for rank in self.ranks]
        kept_energy = [[np.sum(block.core[corner] ** 2) for corner in corners] for block in blocks]
        pairs = zip(*linear_sum_assignment(kept_energy, maximize=True), strict=True)
        return [truncated(blocks[number], self.ranks[slot]) for number, slot in pairs]
