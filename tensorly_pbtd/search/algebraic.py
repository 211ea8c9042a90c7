"""Starts that come from splitting a core, cut to what the goal allows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from ..structure.algebra import multi_mode_dot
from ..structure.terms import Block, Terms
from .blocks import Goal, conformed, truncated
from .splitting import Commutant, commutant, split, split_rank_one

_LARGEST_COMMUTANT = 2**23  # multiplications in one application of the map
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
    for a, b in pairs[:4]:
        yield commutant(core, a, b, min(shape[a], 20) + 4, rng)


def _split_for(
    goal: Goal, space: Commutant, count: int, variance: float, rng: np.random.Generator
) -> list[Block]:
    sizes = [rank[space.mode] for rank in goal.ranks or ()]
    if len(sizes) == count and sum(sizes) == space.core.shape[space.mode]:
        pieces = split(space, count, rng, sizes)
    else:
        pieces = [truncated(piece, None, variance) for piece in split(space, count, rng)]
    return goal.clipped([truncated(conformed(piece)) for piece in pieces])


def splits(
    core: np.ndarray, goal: Goal, variance: float, rng: np.random.Generator
) -> Iterator[list[Block]]:
    """Into the number of blocks asked for, and into the numbers that the core suggests."""
    shape = core.shape
    first, second = sorted(range(core.ndim), key=lambda mode: -shape[mode])[:2]
    if goal.is_cp and core.size >= 2 * shape[first] * shape[second] > 2:
        square = core.take(range(shape[second]), first)
        yield goal.clipped([conformed(piece) for piece in split_rank_one(square, first, second)])
    if goal.is_cp and shape[first] > 20:
        return
    filled = all(np.equal(shape, goal.widths))
    suggested = []
    for space in _commutants(core, rng):
        counts = space.likely_counts(goal.max_blocks)
        asked = max((count for _, count in counts), default=0)
        if asked and goal.ranks is not None and filled:
            yield _split_for(goal, space, asked, variance, rng)
            continue
        for place, (jump, count) in enumerate(counts):
            if (goal.ranks is not None and count == asked) or (place < 2 and not goal.is_cp):
                suggested.append((round(jump, 6), count, space))
    for _, count, space in sorted(suggested, key=lambda option: -option[0])[:_MOST_SPLITS]:
        yield _split_for(goal, space, count, variance, rng)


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
    """A block of a core, as a block of the tensor that has that core in these spans."""
    return Block(inner.core, [span @ u for span, u in zip(spans, inner.factors, strict=True)])


def exchanges(terms: Terms, core: np.ndarray, rng: np.random.Generator) -> Iterator[list[Block]]:
    """The terms of ``core`` with a pair of blocks split afresh.

    A stalled fit usually has two blocks that hold pieces of each other. The pairs that come first
    are those whose joint subspaces hold most of the residual.
    """
    blocks = terms.blocks()
    residual = Block(core - terms.to_tensor(), [np.eye(length) for length in core.shape])
    pairs = [
        (pair, *joined([blocks[t] for t in pair], residual))
        for pair in combinations(range(min(len(blocks), 12)), 2)
        if max(blocks[t].core.size for t in pair) > 1
    ]
    for pair, joint, _ in sorted(pairs, key=lambda entry: -np.sum(entry[2] ** 2)):
        goal = Goal.fixed(joint.core.shape, tuple(blocks[t].core.shape for t in pair))
        others = [block for t, block in enumerate(blocks) if t not in pair]
        options = [_split_for(goal, space, 2, 0.0, rng) for space in _commutants(joint.core, rng)]
        if options := [parts for parts in options if len(parts) == 2]:
            misfits = [
                np.sum((Terms.from_blocks(p).to_tensor() - joint.core) ** 2) for p in options
            ]
            best = options[int(np.argmax(misfits <= np.min(misfits) * (1 + 1e-6) + 1e-9))]
            yield [*others, *(expanded(part, joint.factors) for part in best)]
