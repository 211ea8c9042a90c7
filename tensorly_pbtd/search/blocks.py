"""Point estimates, block by block: normal forms, constraints, and fitting into a structure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from ..model.factors.orthonormal import Orthonormal
from ..model.factors.rowwise import Uniform
from ..model.model import Model
from ..structure.algebra import mode_dot, polar, principal_axes, triangle, unfold
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .compression import noise_edge


def rebased(block: Block, mode: int, factor: np.ndarray, matrix: np.ndarray) -> Block:
    """The block with a new factor, and its core multiplied by ``matrix`` in that mode."""
    factors = [factor if n == mode else old for n, old in enumerate(block.factors)]
    return Block(mode_dot(block.core, matrix, mode), factors)


def all_orthogonal(block: Block) -> Block:
    """The same block, turned so that its core's slices are orthogonal in every mode."""
    for mode, factor in enumerate(block.factors):
        axes = np.linalg.svd(triangle(unfold(block.core, mode)))[0]
        block = rebased(block, mode, factor @ axes, axes.T)
    return block


def truncated(
    block: Block, limits: Sequence[int] | None = None, variance: float = 0.0, margin: float = 1.3
) -> Block:
    """The all-orthogonal form of an orthonormal block, less what is beyond limits or in noise."""
    for _ in range(2):  # cutting one mode can lower the rank of another
        shape = block.core.shape
        for mode, factor in enumerate(block.factors):
            axes, energies = principal_axes(unfold(block.core, mode))
            rest = block.core.size / block.core.shape[mode]
            threshold = max(margin * variance * noise_edge(len(factor), rest), 1e-26 * energies[0])
            rank = max(int(np.sum(energies > threshold)), 1)
            axes = axes[:, : rank if limits is None else min(rank, limits[mode])]
            block = rebased(block, mode, factor @ axes, axes.T)
        if block.core.shape == shape:
            break
    return block


def _nonnegative_basis(factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns that are nearly non-negative, and the matrix that takes them to ``factor``."""
    if factor.min() >= 0:
        return factor, np.eye(factor.shape[1])
    if factor.shape[1] == 1:
        sign = np.sign(np.sum(factor * np.abs(factor))) or 1.0
        return np.maximum(sign * factor, 0), np.array([[sign]])
    # The most extreme rows are each taken to have a single non-zero column.
    corners = factor[scipy.linalg.qr(factor.T, mode="r", pivoting=True)[1][: factor.shape[1]]]
    return np.maximum(factor @ np.linalg.pinv(corners), 0), corners


def conformed(block: Block, model: Model | None = None) -> Block:
    """About the same tensor, with factors that the model allows, on its priors' scale."""
    for mode, factor in enumerate(block.factors):
        family = Orthonormal() if model is None else model.families[mode]
        if family.name == "fixed":
            continue
        if family.signed and (family.orthonormal or model is None or model.core.signed):
            block = rebased(block, mode, *polar(factor))
            continue
        factor, matrix = (
            (factor, np.eye(factor.shape[1])) if family.signed else _nonnegative_basis(factor)
        )
        scales = factor.max(0) if isinstance(family, Uniform) else np.linalg.norm(factor, axis=0)
        block = rebased(block, mode, factor / np.maximum(scales, 1e-100), scales[:, None] * matrix)
    if model is not None and not model.core.signed:
        block = Block(np.maximum(block.core, 0), block.factors)
    return block


def kept_columns(terms: Terms, keep: Sequence[np.ndarray]) -> list[Block]:
    """The blocks cut to the marked columns of each mode; those left with none are dropped."""
    blocks = []
    for t, (core, factors) in enumerate(terms.blocks()):
        masks = [
            mask[slices[t]] for mask, slices in zip(keep, terms.structure.columns, strict=True)
        ]
        if all(mask.any() for mask in masks):
            cut = [factor[:, mask] for factor, mask in zip(factors, masks, strict=True)]
            blocks.append(Block(core[np.ix_(*masks)], cut))
    return blocks


def _padded(block: Block, rank: Sequence[int]) -> Block:
    if block.core.shape == rank:
        return block
    core = np.zeros(rank)
    core[tuple(map(slice, block.core.shape))] = block.core
    factors = [np.zeros((len(u), d)) for u, d in zip(block.factors, rank, strict=True)]
    for wide, factor in zip(factors, block.factors, strict=True):
        wide[:, : factor.shape[1]] = factor
    return Block(core, factors)


@dataclass(frozen=True)
class Goal:
    """The structures that may be fitted.

    Attributes
    ----------
    ranks : the structure that was asked for, or None if it is to be found
    largest : the ranks that no block may exceed
    widths : the most columns that each mode may have
    max_blocks : the most blocks
    """

    shape: tuple[int, ...]
    ranks: Ranks | None
    largest: tuple[int, ...]
    widths: tuple[int, ...]
    max_blocks: int

    @classmethod
    def fixed(cls, shape: tuple[int, ...], ranks: Ranks) -> Goal:
        by_mode = list(zip(*ranks, strict=True))
        return cls(shape, ranks, tuple(map(max, by_mode)), tuple(map(sum, by_mode)), len(ranks))

    @property
    def is_cp(self) -> bool:
        return math.prod(self.largest) == 1

    def slots(self, ranks: Sequence[Sequence[int]]) -> list[int] | None:
        """Which block of the structure each of these ranks would fill; None if they do not fit."""
        sizes = np.reshape(ranks, (len(ranks), len(self.shape)))
        if (
            len(ranks) > self.max_blocks
            or (sizes > self.largest).any()
            or (sizes.sum(0) > self.widths).any()
        ):
            return None
        if self.ranks is None or len(set(self.ranks)) == 1:
            return list(range(len(ranks)))
        spare = np.array(self.ranks) - sizes[:, None]
        cost = np.where((spare < 0).any(-1), 1e9, (spare**2).sum(-1))
        rows, slots = linear_sum_assignment(cost)
        return slots.tolist() if cost[rows, slots].sum() < 1e9 else None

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
            [_padded(placed.get(t, empty), r) for t, r in enumerate(self.ranks)]
        )

    def clipped(self, blocks: Sequence[Block]) -> list[Block]:
        """Orthonormal blocks cut down until they fit, at the least loss."""
        if self.slots([block.core.shape for block in blocks]) is not None:
            return list(blocks)
        if self.ranks is None:
            room, kept = np.array(self.widths), []
            for block in sorted(blocks, key=lambda b: -np.sum(b.core**2))[: self.max_blocks]:
                if room.all():
                    kept.append(truncated(block, np.minimum(room, self.largest).tolist()))
                    room -= kept[-1].core.shape
            return kept
        blocks = [truncated(block) for block in blocks]
        energy = [[np.sum(b.core[tuple(map(slice, r))] ** 2) for r in self.ranks] for b in blocks]
        pairs = zip(*linear_sum_assignment(energy, maximize=True), strict=True)
        return [truncated(blocks[block], self.ranks[slot]) for block, slot in pairs]


def aligned_with_priors(terms: Terms, model: Model) -> Terms:
    """The same tensor, its equal blocks ordered and turned to suit the prior concentrations."""
    priors = {
        mode: family.concentration
        for mode, family in enumerate(model.families)
        if isinstance(family, Orthonormal) and family.concentration is not None
    }
    if not priors:
        return terms
    blocks, structure = terms.blocks(), terms.structure

    def overlaps(block: Block, slot: int) -> dict[int, np.ndarray]:
        return {n: block.factors[n].T @ f[:, structure.columns[n][slot]] for n, f in priors.items()}

    agreement = [
        [
            sum(np.linalg.norm(m, "nuc") for m in overlaps(block, slot).values())
            if block.core.shape == rank
            else -np.inf
            for block in blocks
        ]
        for slot, rank in enumerate(structure.ranks)
    ]
    result = []
    for slot, number in enumerate(linear_sum_assignment(agreement, maximize=True)[1]):
        block = blocks[number]
        for mode, overlap in overlaps(block, slot).items():
            turn = polar(overlap + 1e-9 * np.eye(len(overlap)))[0]
            block = rebased(block, mode, block.factors[mode] @ turn, turn.T)
        result.append(block)
    return Terms.from_blocks(result)
