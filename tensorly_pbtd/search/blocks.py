"""Point estimates, block by block: normal forms and constraints."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..parts.factors.nonnegative import NonNegative
from ..parts.factors.orthonormal import Orthonormal
from ..parts.model import Model
from ..parts.state import State
from ..structure.algebra import mode_dot, polar, principal_axes, triangle, unfold
from ..structure.terms import Block, Terms
from .compression import noise_edge

#: Directions are cut below these multiples of the strongest noise: in a start, when pruning, in
#: the parts of a split, whose noise the split has amplified, and in a merge, leniently first.
_START_MARGIN = 1.3
#: A new block, and a new column, are proposed above these multiples of the strongest noise.
COLUMN_MARGIN = 1.1
#: Sweeps of coordinate descent for a map's non-negative factors.
_MAP_SWEEPS = 500


def rebased(block: Block, mode: int, factor: np.ndarray, matrix: np.ndarray) -> Block:
    """Return the block with a new factor, and its core multiplied by ``matrix`` in that mode."""
    factors = [factor if n == mode else old for n, old in enumerate(block.factors)]
    if matrix.size == 1:
        return Block(block.core * matrix.item(), factors)
    return Block(mode_dot(block.core, matrix, mode), factors)


def all_orthogonal(block: Block) -> Block:
    """Return the same block, turned so that its core's slices are orthogonal in every mode."""
    for mode, factor in enumerate(block.factors):
        axes = np.linalg.svd(triangle(unfold(block.core, mode)))[0]
        block = rebased(block, mode, factor @ axes, axes.T)
    return block


def truncated(
    block: Block,
    most: Sequence[int] | None = None,
    variance: float = 0.0,
    margin: float = _START_MARGIN,
) -> Block:
    """The all-orthogonal form of an orthonormal block, less what is beyond limits or in noise."""
    if block.core.size == 1:
        return block
    for _ in range(2):  # cutting one mode can lower the rank of another
        shape = block.core.shape
        for mode, factor in enumerate(block.factors):
            axes, energies = principal_axes(unfold(block.core, mode))
            rest = block.core.size / block.core.shape[mode]
            rounding = 1e-26 * energies[0]
            threshold = max(margin * variance * noise_edge(len(factor), rest), rounding)
            rank = max(int(np.sum(energies > threshold)), 1)
            axes = axes[:, : rank if most is None else min(rank, most[mode])]
            block = rebased(block, mode, factor @ axes, axes.T)
        if block.core.shape == shape:
            break
    return block


def truncated_matrix(block: Block, mode: int, variance: float, shape: Sequence[int]) -> Block:
    """A block of rank one in ``mode``, cut to what stands above the noise of a whole slice."""
    energies = principal_axes(unfold(block.core, (mode + 1) % block.core.ndim))[1]
    edge = variance * noise_edge(*np.delete(shape, mode))
    rank = max(int(np.sum(energies > COLUMN_MARGIN * edge)), 1)
    return truncated(block, [rank] * block.core.ndim)


def nonnegative_pair(image: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative A and B with ``image`` near A B', by coordinate descent from its SVD."""
    left, values, right = np.linalg.svd(image, full_matrices=False)
    pair = [np.abs(axes[:rank]) * np.sqrt(values[:rank, None]) for axes in (left.T, right)]
    least = 1e-9 * np.sqrt(values[0]) + 1e-100  # so that no column is lost for good
    for _ in range(_MAP_SWEEPS):
        for own, other, target in ((*pair, image.T), (*pair[::-1], image)):
            gram = other @ other.T
            linear = other @ target
            for r, row in enumerate(gram):
                own[r] = np.maximum(own[r] + (linear[r] - row @ own) / (row[r] + 1e-300), least)
    return pair[0].T, pair[1].T


def _diagonalised(block: Block) -> Block:
    """Return a block whose core is a matrix, as non-negative factors about an identity."""
    order = block.core.ndim
    a, b = np.argsort(block.core.shape, kind="stable")[-2:].tolist()  # b is the wider
    for mode in set(range(order)) - {a, b}:
        block = rebased(block, mode, *NonNegative().conform(block.factors[mode], False))
    matrix = np.moveaxis(block.core, (a, b), (0, 1)).reshape(block.core.shape[a], -1)
    left = block.factors[a]
    right = block.factors[b] @ matrix.T
    if min(left.min(), right.min()) < 0:
        left, right = nonnegative_pair(np.maximum(left @ right.T, 0), len(matrix))
    factors = [{a: left, b: right}.get(n, u) for n, u in enumerate(block.factors)]
    return Block(np.eye(left.shape[1]).reshape([u.shape[1] for u in factors]), factors)


def conformed(block: Block, model: Model | None = None) -> Block:
    """About the same tensor, with factors that the model allows; by default, orthonormal ones."""
    signed = model is None or model.core.signed
    if model is not None and model.core.diagonal and model.learnt:
        block = _diagonalised(block)
    for mode, factor in enumerate(block.factors):
        family = Orthonormal() if model is None else model.families[mode]
        block = rebased(block, mode, *family.conform(factor, mixable=signed))
    if signed:
        return block
    return Block(np.maximum(block.core, 0), block.factors)


def kept_columns(terms: Terms, keep: Sequence[np.ndarray]) -> list[Block]:
    """The blocks cut to the marked columns of each mode; those left with none are dropped."""
    blocks = []
    for t, (core, factors) in enumerate(terms.blocks()):
        masks = [
            mask[slices[t]] for mask, slices in zip(keep, terms.structure.columns, strict=True)
        ]
        if core.size == 1 and all(masks):
            blocks.append(Block(core, factors))
        elif core.size > 1 and all(mask.any() for mask in masks):
            cut = [factor[:, mask] for factor, mask in zip(factors, masks, strict=True)]
            blocks.append(Block(core[np.ix_(*masks)], cut))
    return blocks


def extract_supported_blocks(state: State) -> list[Block]:
    return kept_columns(state.terms, state.supported_columns())


def reweighted(
    blocks: Iterable[Block], weights: Sequence[np.ndarray | None], power: float
) -> list[Block]:
    """Return the blocks with each slice times a power of its weight."""
    return [
        Block(
            core,
            [
                u if w is None else u * w[:, None] ** power
                for u, w in zip(factors, weights, strict=True)
            ],
        )
        for core, factors in blocks
    ]


def aligned_with_priors(terms: Terms, model: Model) -> Terms:
    """The same tensor, its equal blocks ordered and turned to suit the prior concentrations."""
    priors = {
        mode: directions
        for mode, family in enumerate(model.families)
        if (directions := family.prior_directions()) is not None
    }
    if not priors:
        return terms
    blocks = terms.blocks()
    structure = terms.structure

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
