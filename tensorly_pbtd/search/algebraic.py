"""Starts that come from splitting a core, cut to what the limits allow.

One block of a core C can be scaled in either of two modes. So the pairs with C x1 A = C x2 B form a
space with one dimension for each block, and the eigenvectors of any A in it cluster by block. Over
a short mode, independent vector analysis finds the combinations of slices that have low rank, which
are the (L, L, 1) terms.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..structure.algebra import multi_mode_dot
from ..structure.terms import Block, Terms
from .blocks import conformed, truncated
from .limits import StructureLimits
from .splitting import Commutant, commutant, split, split_rank_one

#: Pairs of blocks that are split afresh: in all, and among as many blocks; and for one fit.
MOST_EXCHANGES = 12
#: Multiplications in one application of the splitting map, beyond which it is not worth it.
_LARGEST_COMMUTANT = 2**23
#: The most blocks that a split looks for, and further matrices that show the jump after them.
_MOST_SPLIT_BLOCKS = 20
SPARE_MATRICES = 4
#: Pairs of modes to split by, numbers of blocks to try for each, and splits to polish in all.
_MODE_PAIRS = 4
_COUNTS_PER_PAIR = 2
_MOST_SPLITS = 6


def _commutants(core: np.ndarray, rng: np.random.Generator) -> Iterator[Commutant]:
    """For the pairs of modes in which the algebra applies and is affordable, largest first."""
    shape = core.shape
    modes = sorted(range(core.ndim), key=lambda mode: -shape[mode])
    pairs = [
        (a, b)
        for a, b in combinations(modes, 2)
        if min(shape[b], core.size // (shape[a] * shape[b])) > 1
        and core.size * (shape[a] + shape[b]) <= _LARGEST_COMMUTANT
    ]
    for a, b in pairs[:_MODE_PAIRS]:
        count = min(shape[a], _MOST_SPLIT_BLOCKS) + SPARE_MATRICES
        yield commutant(core, a, b, count, rng)


def _split_for(
    limits: StructureLimits, space: Commutant, count: int, variance: float, rng: np.random.Generator
) -> list[Block]:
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
    if not core.size >= 2 * shape[first] * shape[second] > 2:
        return None
    return split_rank_one(core.take(range(shape[second]), first), first, second)


def splits(
    core: np.ndarray, limits: StructureLimits, variance: float, rng: np.random.Generator
) -> Iterator[list[Block]]:
    """Into the number of blocks asked for, and into the numbers that the core suggests."""
    shape = core.shape
    if limits.is_cp and (components := split_into_components(core)) is not None:
        yield limits.clipped(components.blocks())
    if limits.is_cp and max(shape) > _MOST_SPLIT_BLOCKS:
        return
    filled = all(np.equal(shape, limits.widths))
    suggested = []
    for space in _commutants(core, rng):
        counts = space.likely_counts(limits.max_blocks)
        asked = max((count for _, count in counts), default=0)
        if asked and limits.ranks is not None and filled:
            yield _split_for(limits, space, asked, variance, rng)
            continue
        for place, (jump, count) in enumerate(counts):
            likely = place < _COUNTS_PER_PAIR and not limits.is_cp
            if likely or (limits.ranks is not None and count == asked):
                suggested.append((round(jump, 6), count, space))
    for _, count, space in sorted(suggested, key=lambda option: -option[0])[:_MOST_SPLITS]:
        yield _split_for(limits, space, count, variance, rng)


def joined(parts: Sequence[Block], residual: Block) -> tuple[Block, np.ndarray]:
    """The parts and the residual as one block on the parts' joint subspaces; and that residual."""
    columns = zip(*(part.factors for part in parts), strict=True)
    spans = [np.linalg.qr(np.hstack(factors))[0] for factors in columns]
    cores = [
        multi_mode_dot(core, [span.T @ u for span, u in zip(spans, factors, strict=True)])
        for core, factors in (residual, *parts)
    ]
    return Block(np.sum(cores, axis=0), spans), cores[0]


def expanded(inner: Block, spans: Sequence[np.ndarray]) -> Block:
    """Return a block of a core, as a block of the tensor that has that core in these spans."""
    return Block(inner.core, [span @ u for span, u in zip(spans, inner.factors, strict=True)])


def exchanges(terms: Terms, core: np.ndarray, rng: np.random.Generator) -> Iterator[list[Block]]:
    """Yield the terms of ``core`` with a pair of blocks split afresh.

    A stalled fit usually has two blocks that hold pieces of each other. The pairs that come first
    are those whose joint subspaces hold most of the residual.
    """
    blocks = terms.blocks()
    residual = Block(core - terms.to_tensor(), [np.eye(length) for length in core.shape])
    pairs = [
        (pair, *joined([blocks[t] for t in pair], residual))
        for pair in combinations(range(min(len(blocks), MOST_EXCHANGES)), 2)
        if max(blocks[t].core.size for t in pair) > 1
    ]
    for pair, joint, _ in sorted(pairs, key=lambda entry: -np.sum(entry[2] ** 2)):
        limits = StructureLimits.fixed(joint.core.shape, tuple(blocks[t].core.shape for t in pair))
        others = [block for t, block in enumerate(blocks) if t not in pair]
        options = [_split_for(limits, space, 2, 0.0, rng) for space in _commutants(joint.core, rng)]
        if options := [parts for parts in options if len(parts) == 2]:
            misfits = [
                np.sum((Terms.from_blocks(p).to_tensor() - joint.core) ** 2) for p in options
            ]
            best = options[int(np.argmax(misfits <= np.min(misfits) * (1 + 1e-6) + 1e-9))]
            yield [*others, *(expanded(part, joint.factors) for part in best)]
