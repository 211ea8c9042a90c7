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


def padded(block: Block, rank: Sequence[int]) -> Block:
    if block.core.shape == rank:
        return block
    core = np.zeros(rank)
    core[tuple(map(slice, block.core.shape))] = block.core
    factors = [np.zeros((len(u), d)) for u, d in zip(block.factors, rank, strict=True)]
    for wide, factor in zip(factors, block.factors, strict=True):
        wide[:, : factor.shape[1]] = factor
    return Block(core, factors)


@dataclass(frozen=True)
class StructureLimits:
    """The structures that may be fitted.

    Attributes
    ----------
    ranks : the structure that was asked for, or None if it is to be found
    largest : the ranks that no block may exceed
    widths : the most columns that each mode may have
    max_blocks : the most blocks
    max_elements : the most core elements
    form : with ranks that are to be found, any that every block has in a mode; None for the others
    slack : how many times the usual tolerance is enough, as for a fit that is only compared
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
        by_mode = list(zip(*ranks, strict=True))
        return cls(shape, ranks, tuple(map(max, by_mode)), tuple(map(sum, by_mode)), len(ranks))

    @property
    def is_cp(self) -> bool:
        return math.prod(self.largest) == 1

    def ration(self, effort: int) -> int:
        """Return a number of sweeps or starts, cut to about a third at a slack of a hundred."""
        return math.ceil(effort / self.slack**0.25)

    def slots(self, ranks: Sequence[Sequence[int]]) -> list[int] | None:
        """Which block of the structure each of these ranks would fill; None if they do not fit."""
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
        spare = np.array(self.ranks) - sizes[:, None]
        cost = np.where((spare < 0).any(-1), 1e9, (spare**2).sum(-1))
        rows, slots = linear_sum_assignment(cost)
        if cost[rows, slots].sum() < 1e9:
            return slots.tolist()
        return None

    def embed(self, blocks: Sequence[Block]) -> Terms | None:
        """The blocks within the structure, the rest of it switched off; None if they do not fit."""
        slots = self.slots([block.core.shape for block in blocks])
        if slots is None:
            return None
        empty = Terms.zero(self.shape).blocks()[0]
        if self.ranks is None:
            return Terms.from_blocks(blocks or [empty])
        placed = dict(zip(slots, blocks, strict=True))
        return Terms.from_blocks(
            [padded(placed.get(t, empty), r) for t, r in enumerate(self.ranks)]
        )

    def clipped(self, blocks: Sequence[Block]) -> list[Block]:
        """Orthonormal blocks cut down until they fit, at the least loss."""
        if self.slots([block.core.shape for block in blocks]) is not None:
            return list(blocks)
        if self.ranks is None:
            room = np.array(self.widths)
            kept = list[Block]()
            for block in sorted(blocks, key=lambda b: -np.sum(b.core**2))[: self.max_blocks]:
                elements = self.max_elements - sum(other.core.size for other in kept)
                if room.all() and elements:
                    most = np.minimum(room, self.largest)
                    while np.minimum(most, block.core.shape).prod() > elements:
                        most[most.argmax()] -= 1
                    kept.append(truncated(block, most.tolist()))
                    room -= kept[-1].core.shape
            return kept
        blocks = [truncated(block) for block in blocks]
        energy = [[np.sum(b.core[tuple(map(slice, r))] ** 2) for r in self.ranks] for b in blocks]
        pairs = zip(*linear_sum_assignment(energy, maximize=True), strict=True)
        return [truncated(blocks[block], self.ranks[slot]) for block, slot in pairs]
