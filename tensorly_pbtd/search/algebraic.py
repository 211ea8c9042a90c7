"""Starts that come from splitting a core, cut to what the limits allow.

One block of a core C can be scaled in either of two modes. So the pairs with C x1 A = C x2 B form a
space with one dimension for each block, and the eigenvectors of any A in it cluster by block.
``splitting`` has that algebra. This module chooses the modes and the numbers of blocks to try.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..structure.algebra import multi_mode_dot
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .blocks import conformed, truncated
from .limits import StructureLimits
from .splitting import Commutant, commutant, split, split_rank_one

#: The most pairs of blocks that are split afresh in all. They are chosen among as many blocks.
MOST_EXCHANGES = 12
#: Multiplications in one application of the splitting map, beyond which it is not worth it.
_LARGEST_COMMUTANT = 2**23
#: The most blocks that a split looks for.
_MOST_SPLIT_BLOCKS = 20
#: Matrices that are found beyond one for each block, to show the jump in misfit after those.
_SPARE_MATRICES = 4
#: The most pairs of modes that a core is split by.
_MODE_PAIRS = 4
#: The likeliest numbers of blocks that are tried for each pair of modes.
_COUNTS_PER_PAIR = 2
#: The most splits into those numbers that go on to be polished, for all pairs together.
_MOST_SPLITS = 6


def _find_commutants(core: np.ndarray, rng: np.random.Generator) -> Iterator[Commutant]:
    """Yield a commutant for each pair of modes that suits the algebra, the longest modes first."""
    shape = core.shape
    longest_first = sorted(range(core.ndim), key=lambda mode: -shape[mode])
    pairs = []
    for longer, shorter in combinations(longest_first, 2):
        n_slices = core.size // (shape[longer] * shape[shorter])
        applies = shape[shorter] > 1 and n_slices > 1
        is_affordable = core.size * (shape[longer] + shape[shorter]) <= _LARGEST_COMMUTANT
        if applies and is_affordable:
            pairs.append((longer, shorter))
    for longer, shorter in pairs[:_MODE_PAIRS]:
        count = min(shape[longer], _MOST_SPLIT_BLOCKS) + _SPARE_MATRICES
        yield commutant(core, longer, shorter, count, rng)


def _split_within(
    limits: StructureLimits, space: Commutant, count: int, variance: float, rng: np.random.Generator
) -> list[Block]:
    """Return a split of the commutant's core into ``count`` blocks, cut to the limits.

    Given ranks that add up to the split mode's size say how to share it out. Otherwise each piece
    is cut to what stands above noise of this ``variance``.
    """
    sizes = [rank[space.mode] for rank in limits.ranks or ()]
    if len(sizes) == count and sum(sizes) == space.core.shape[space.mode]:
        pieces = split(space, count, rng, sizes)
    else:
        pieces = [truncated(piece, None, variance) for piece in split(space, count, rng)]
    return limits.clipped([truncated(conformed(piece)) for piece in pieces])


def split_into_components(core: np.ndarray) -> Terms | None:
    """Return as many CP components as the core's second longest mode has directions.

    There are none if the core is a matrix, which can be split in any number of ways.
    """
    shape = core.shape
    first, second = sorted(range(core.ndim), key=lambda mode: -shape[mode])[:2]
    slice_size = shape[first] * shape[second]
    has_two_slices = core.size >= 2 * slice_size
    if not (has_two_slices and slice_size > 1):
        return None
    with_square_slices = core.take(range(shape[second]), first)
    return split_rank_one(with_square_slices, first, second)


def splits(
    core: np.ndarray, limits: StructureLimits, variance: float, rng: np.random.Generator
) -> Iterator[list[Block]]:
    """Yield splits of a core into the number of blocks asked for, and into those that it suggests.

    A core that fills a given structure is split only into as many blocks as are allowed. Other
    splits come in the order of their jumps in misfit. ``variance`` is that of the core's noise.
    """
    if limits.is_cp:
        components = split_into_components(core)
        if components is not None:
            yield limits.clipped(components.blocks())
        if max(core.shape) > _MOST_SPLIT_BLOCKS:
            return

    is_given = limits.ranks is not None
    fills_structure = is_given and all(np.equal(core.shape, limits.widths))
    suggested = []
    for space in _find_commutants(core, rng):
        counts = space.likely_counts(limits.max_blocks)
        most_blocks = max((count for _, count in counts), default=0)
        if most_blocks and fills_structure:
            yield _split_within(limits, space, most_blocks, variance, rng)
            continue
        for place, (jump, count) in enumerate(counts):
            is_likely = place < _COUNTS_PER_PAIR and not limits.is_cp
            is_asked_for = is_given and count == most_blocks
            if is_likely or is_asked_for:
                suggested.append((round(jump, 6), count, space))
    suggested.sort(key=lambda option: -option[0])
    for _, count, space in suggested[:_MOST_SPLITS]:
        yield _split_within(limits, space, count, variance, rng)


def joined(parts: Sequence[Block], residual: Block) -> tuple[Block, np.ndarray]:
    """Return the sum of the parts and the residual, as one block on the parts' joint subspaces.

    The second result is the residual's own share of that block's core.
    """
    columns = zip(*(part.factors for part in parts), strict=True)
    spans = [np.linalg.qr(np.hstack(factors))[0] for factors in columns]
    cores = []
    for core, factors in (residual, *parts):
        projections = [span.T @ factor for span, factor in zip(spans, factors, strict=True)]
        cores.append(multi_mode_dot(core, projections))
    return Block(np.sum(cores, axis=0), spans), cores[0]


def expanded(inner: Block, spans: Sequence[np.ndarray]) -> Block:
    """Return a block of a core, as a block of the tensor that has that core in these spans."""
    factors = [span @ factor for span, factor in zip(spans, inner.factors, strict=True)]
    return Block(inner.core, factors)


def _split_in_two(core: np.ndarray, ranks: Ranks, rng: np.random.Generator) -> list[Block] | None:
    """Return the best split of a core into two blocks within these ranks, if there is any."""
    limits = StructureLimits.fixed(core.shape, ranks)
    options = []
    for space in _find_commutants(core, rng):
        parts = _split_within(limits, space, 2, 0.0, rng)
        if len(parts) == 2:
            options.append(parts)
    if not options:
        return None
    misfits = [np.sum((Terms.from_blocks(parts).to_tensor() - core) ** 2) for parts in options]
    # The first of the best is taken, so that rounding decides nothing.
    is_best = misfits <= np.min(misfits) * (1 + 1e-6) + 1e-9
    return options[int(np.argmax(is_best))]


def exchanges(terms: Terms, core: np.ndarray, rng: np.random.Generator) -> Iterator[list[Block]]:
    """Yield the terms of ``core`` with a pair of blocks split afresh.

    A stalled fit usually has two blocks that hold pieces of each other. The pairs that come first
    are those whose joint subspaces hold most of the residual.
    """
    blocks = terms.blocks()
    residual = Block(core - terms.to_tensor(), [np.eye(length) for length in core.shape])
    candidates = []
    for pair in combinations(range(min(len(blocks), MOST_EXCHANGES)), 2):
        if max(blocks[number].core.size for number in pair) > 1:
            joint, own_residual = joined([blocks[number] for number in pair], residual)
            candidates.append((np.sum(own_residual**2), pair, joint))
    candidates.sort(key=lambda candidate: -candidate[0])

    for _, pair, joint in candidates:
        ranks = tuple(blocks[number].core.shape for number in pair)
        parts = _split_in_two(joint.core, ranks, rng)
        if parts is not None:
            others = [block for number, block in enumerate(blocks) if number not in pair]
            yield others + [expanded(part, joint.factors) for part in parts]
