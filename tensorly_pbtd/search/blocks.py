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

#: A start's directions are cut below this multiple of the strongest noise.
_START_MARGIN = 1.3
#: A column is proposed for a block only above this multiple of the strongest noise.
COLUMN_MARGIN = 1.1
#: Sweeps of coordinate descent for a map's non-negative factors.
_MAP_SWEEPS = 500


def rebased(block: Block, mode: int, factor: np.ndarray, matrix: np.ndarray) -> Block:
    """Return the block with a new factor, and its core multiplied by ``matrix`` in that mode.

    ``matrix`` has the shape (new width, old width). The tensor stays the same if
    ``factor @ matrix`` is the old factor.
    """
    factors = list(block.factors)
    factors[mode] = factor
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
    """Return an orthonormal block in its all-orthogonal form, without its weak directions.

    Every mode keeps at least one direction. By default, only those lost in rounding are cut.

    Parameters
    ----------
    most : the most directions that each mode keeps
    variance : the noise variance of an entry
    margin : a direction is kept if it has this many times the energy of the strongest noise
    """
    if block.core.size == 1:
        return block
    for _ in range(2):  # cutting one mode can lower the rank of another
        shape = block.core.shape
        for mode, factor in enumerate(block.factors):
            axes, energies = principal_axes(unfold(block.core, mode))
            slice_size = block.core.size / block.core.shape[mode]
            noise = margin * variance * noise_edge(len(factor), slice_size)
            rounding = 1e-26 * energies[0]
            rank = max(int(np.sum(energies > max(noise, rounding))), 1)
            if most is not None:
                rank = min(rank, most[mode])
            axes = axes[:, :rank]
            block = rebased(block, mode, factor @ axes, axes.T)
        if block.core.shape == shape:
            break
    return block


def truncated_matrix(block: Block, mode: int, variance: float, shape: Sequence[int]) -> Block:
    """Return a block of rank one in ``mode``, cut to what stands above the noise.

    That noise is of a whole slice of the tensor, which has this ``shape`` and noise ``variance``.
    """
    next_mode = (mode + 1) % block.core.ndim
    energies = principal_axes(unfold(block.core, next_mode))[1]
    edge = variance * noise_edge(*np.delete(shape, mode))
    rank = max(int(np.sum(energies > COLUMN_MARGIN * edge)), 1)
    return truncated(block, [rank] * block.core.ndim)


def _update_rows(rows: np.ndarray, other: np.ndarray, target: np.ndarray, least: float) -> None:
    """Update ``rows`` in place, one by one, so that ``other.T @ rows`` comes nearer to ``target``.

    No entry falls below ``least``.
    """
    gram = other @ other.T
    linear = other @ target
    for number, products in enumerate(gram):
        step = (linear[number] - products @ rows) / (products[number] + 1e-300)
        rows[number] = np.maximum(rows[number] + step, least)


def nonnegative_pair(image: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return non-negative A and B of ``rank`` columns, with ``A @ B.T`` near the matrix ``image``.

    They are found by coordinate descent, from the absolute values of its singular vectors.
    """
    left_axes, values, right_axes = np.linalg.svd(image, full_matrices=False)
    scales = np.sqrt(values[:rank, None])
    left = np.abs(left_axes.T[:rank]) * scales
    right = np.abs(right_axes[:rank]) * scales
    least = 1e-9 * np.sqrt(values[0]) + 1e-100  # so that no column is lost for good
    for _ in range(_MAP_SWEEPS):
        _update_rows(left, right, image.T, least)
        _update_rows(right, left, image, least)
    return left.T, right.T


def _diagonalise(block: Block) -> Block:
    """Return a block whose core is a matrix, as non-negative factors about an identity core."""
    narrower, wider = np.argsort(block.core.shape, kind="stable")[-2:].tolist()
    for mode in set(range(block.core.ndim)) - {narrower, wider}:
        factor, scale = NonNegative().conform(block.factors[mode], False)
        block = rebased(block, mode, factor, scale)
    matrix = np.moveaxis(block.core, (narrower, wider), (0, 1))
    matrix = matrix.reshape(block.core.shape[narrower], -1)
    left = block.factors[narrower]
    right = block.factors[wider] @ matrix.T
    if min(left.min(), right.min()) < 0:
        left, right = nonnegative_pair(np.maximum(left @ right.T, 0), len(matrix))
    factors = list(block.factors)
    factors[narrower] = left
    factors[wider] = right
    identity = np.eye(left.shape[1]).reshape([factor.shape[1] for factor in factors])
    return Block(identity, factors)


def conformed(block: Block, model: Model | None = None) -> Block:
    """Return about the same tensor, as a block that meets the model's constraints.

    With no model, it is exactly the same tensor, with orthonormal factors.
    """
    is_core_signed = model is None or model.core.signed
    if model is not None and model.core.diagonal and model.learnt:
        block = _diagonalise(block)
    for mode, factor in enumerate(block.factors):
        family = Orthonormal() if model is None else model.families[mode]
        allowed, mixing = family.conform(factor, mixable=is_core_signed)
        block = rebased(block, mode, allowed, mixing)
    if is_core_signed:
        return block
    return Block(np.maximum(block.core, 0), block.factors)


def kept_columns(terms: Terms, keep: Sequence[np.ndarray]) -> list[Block]:
    """Return the blocks cut to the marked columns, without those left with none in some mode.

    ``keep`` has a boolean mask for each mode, over the columns of all blocks.
    """
    blocks = []
    for number, (core, factors) in enumerate(terms.blocks()):
        modes = zip(keep, terms.structure.columns, strict=True)
        masks = [mask[slices[number]] for mask, slices in modes]
        if core.size == 1 and all(masks):
            blocks.append(Block(core, factors))
        elif core.size > 1 and all(mask.any() for mask in masks):
            cut = [factor[:, mask] for factor, mask in zip(factors, masks, strict=True)]
            blocks.append(Block(core[np.ix_(*masks)], cut))
    return blocks


def extract_supported_blocks(state: State) -> list[Block]:
    """Return the posterior means as blocks, with only the columns that the data support."""
    return kept_columns(state.terms, state.supported_columns())


def reweighted(
    blocks: Iterable[Block], weights: Sequence[np.ndarray | None], power: float
) -> list[Block]:
    """Return the blocks with each slice times a power of its weight.

    ``weights`` has None or a vector of the mode's length for each mode. Where they are noise
    precisions, the power 0.5 gives blocks of the whitened tensor, and -0.5 takes those back.
    """
    result = []
    for core, factors in blocks:
        scaled = []
        for factor, weight in zip(factors, weights, strict=True):
            if weight is not None:
                factor = factor * weight[:, None] ** power
            scaled.append(factor)
        result.append(Block(core, scaled))
    return result


def aligned_with_priors(terms: Terms, model: Model) -> Terms:
    """Return the same tensor, with its blocks ordered and turned to suit the factors' priors.

    Only priors that favour some directions matter, and only blocks of equal rank change places.
    """
    priors = {}
    for mode, family in enumerate(model.families):
        directions = family.prior_directions()
        if directions is not None:
            priors[mode] = directions
    if not priors:
        return terms
    blocks = terms.blocks()
    structure = terms.structure

    def find_overlaps(block: Block, slot: int) -> dict[int, np.ndarray]:
        """Return, by mode, the products of the block's columns with the prior's for this place."""
        return {
            mode: block.factors[mode].T @ directions[:, structure.columns[mode][slot]]
            for mode, directions in priors.items()
        }

    def measure_agreement(block: Block, slot: int) -> float:
        """Return the most that turning the block could make of those products' traces."""
        if block.core.shape != structure.ranks[slot]:
            return -np.inf
        overlaps = find_overlaps(block, slot).values()
        return float(sum(np.linalg.norm(overlap, "nuc") for overlap in overlaps))

    slots = range(len(blocks))
    agreement = [[measure_agreement(block, slot) for block in blocks] for slot in slots]
    order = linear_sum_assignment(agreement, maximize=True)[1]
    aligned = []
    for slot, number in enumerate(order):
        block = blocks[number]
        for mode, overlap in find_overlaps(block, slot).items():
            turn = polar(overlap + 1e-9 * np.eye(len(overlap)))[0]
            block = rebased(block, mode, block.factors[mode] @ turn, turn.T)
        aligned.append(block)
    return Terms.from_blocks(aligned)
