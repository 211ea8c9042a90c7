"""Proposals that change the structure in use: prune, grow, merge and split.

Each comes with a rough estimate of its gain in nats. The estimate only decides what is worth
trying, and in which order; the score decides what is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..parts.model import Model
from ..structure.algebra import mode_dot, principal_axes, unfold
from ..structure.gram import GramForm
from ..structure.terms import Block, Terms
from .algebraic import SPARE_MATRICES, expanded, joined
from .blocks import COLUMN_MARGIN, conformed, rebased, truncated
from .compression import Compression, noise_edge
from .limits import StructureLimits
from .score import element_price, priced_elements
from .splitting import commutant, split

#: Proposals of each kind that are tried. Their estimated gains rank them well.
_PROPOSALS_PER_KIND = 3
#: Pairs of blocks, the most overlapping first, that are looked at for a merge.
_MERGE_PAIRS = 15
#: The most blocks in a group that is grown from an overlapping pair.
_LARGEST_GROUP = 10
#: A group's unit columns span a direction if they put this much energy into it.
_SHARED_ENERGY = 0.05
#: Blocks share a vector in a mode if theirs have at least this cosine.
_SHARED_COSINE = 0.9
#: Directions are cut below these multiples of the strongest noise: in a start, when pruning, in
#: the parts of a split, whose noise the split has amplified, and in a merge, leniently first.
_PRUNING_MARGIN = 1.5
_SPLIT_MARGIN = 4.0
_MERGE_MARGINS = (2.0, 20.0)
#: A new block, and a new column, are proposed above these multiples of the strongest noise.
_BLOCK_MARGIN = 0.9
#: Estimates ignore how the other parts adapt. So a pruning is tried if it loses up to this many
#: times what it saves, a merge if it loses up to this share of its cost, and a split counts
#: this share of its misfit.
_PRUNING_LENIENCY = 1.3
_MERGE_LENIENCY = 0.1
_SPLIT_MISFIT_SHARE = 0.25
#: A block's directions are examined if one may be worth less than this many times its cost.
_EXAMINED_BELOW = 2.0
#: Power iterations for the best rank-one term of a residual.
_RANK_ONE_ITERATIONS = 8
#: Keeps leverages finite where blocks repeat each other, in noise variances.
_LEVERAGE_RIDGE = 1e-3


class Proposal(NamedTuple):
    promise: float
    blocks: list[Block]


def _rank_one(tensor: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Return the best rank-one term's unit vectors, as columns, and its weight."""
    vectors = [principal_axes(unfold(tensor, n))[0][:, :1] for n in range(tensor.ndim)]
    is_matrix = sum(length > 1 for length in tensor.shape) <= 2
    for _ in range(1 if is_matrix else 1 + _RANK_ONE_ITERATIONS):
        for mode in range(tensor.ndim):
            image = tensor
            for other in reversed(range(tensor.ndim)):
                if other != mode:
                    image = mode_dot(image, vectors[other].T, other)
            weight = float(np.linalg.norm(image))
            vectors[mode] = image.reshape(-1, 1) / max(weight, 1e-300)
    return vectors, weight


@dataclass(frozen=True, eq=False)
class Moves:
    """Proposals from ``blocks``, whose columns have unit length, under noise of this variance.

    ``lenient`` ones include the prunings and merges that have no hope.
    """

    blocks: list[Block]
    variance: float
    limits: StructureLimits
    model: Model
    compression: Compression | None
    rng: np.random.Generator
    lenient: bool = False

    @cached_property
    def _flexible(self) -> bool:
        return not any(map(self.model.rigid, range(len(self.limits.shape))))

    def _column_cost(self, mode: int, energy: float | np.ndarray) -> float:
        """About the KL of columns that carry this energy."""
        length = self.limits.shape[mode]
        return float(np.sum((length - 1) / 2 * (1 + np.log1p(energy / self.variance / length))))

    def _cost(self, block: Block) -> float:
        cost = element_price(self.limits) * priced_elements(self.limits, block.core.shape)
        for mode, length in enumerate(self.limits.shape):
            energies = np.sum(unfold(block.core, mode) ** 2, axis=1)
            cost += self._column_cost(mode, energies) * (1 - (len(energies) - 1) / (2 * length))
        return cost

    def _replacing(self, numbers: Sequence[int], new: Sequence[Block]) -> list[Block]:
        return [*(block for t, block in enumerate(self.blocks) if t not in numbers), *new]

    def _without_direction(
        self, block: Block, mode: int, leverage: np.ndarray
    ) -> tuple[float, list[Block]]:
        """The loss from dropping the block's least needed direction, and what remains of it."""
        width = len(leverage)
        if self.model.rigid(mode):
            weakest = int(np.argmax(leverage.diagonal()))
            largest = leverage[weakest, weakest]
            rest = np.delete(np.eye(width), weakest, axis=1)
        else:
            values, axes = np.linalg.eigh(leverage)
            largest = values[-1]
            rest = axes[:, :-1]
        if width == 1:
            return 1 / largest, []
        smaller = rebased(block, mode, block.factors[mode] @ rest, rest.T)
        return 1 / largest, [truncated(smaller) if self._flexible else smaller]

    def _leverages(self) -> list[list[np.ndarray]]:
        """For each block and mode, the inverse of what only that block's columns can explain."""
        terms = Terms.from_blocks(self.blocks)
        gram_form = GramForm(terms.structure, [factor.T @ factor for factor in terms.factors])
        by_mode = []
        for mode, slices in enumerate(terms.structure.columns):
            quadratic = gram_form.rows(mode, terms.core)
            ridge = _LEVERAGE_RIDGE * self.variance + 1e-14 * quadratic.diagonal()
            inverse = np.linalg.inv(quadratic + np.diag(ridge))
            by_mode.append([inverse[columns, columns] for columns in slices])
        return [list(matrices) for matrices in zip(*by_mode, strict=True)]

    def _nats(self, energy: float) -> float:
        """Return what explaining this energy adds to the log likelihood."""
        return energy / (2 * self.variance)

    def _prunings_of(self, t: int, leverages: Sequence[np.ndarray]) -> Iterator[Proposal]:
        """Block ``t`` dropped, or less a direction: the least loss for each shape that remains."""
        block = self.blocks[t]
        cost = self._cost(self.blocks[t])
        options: dict[tuple[int, ...], tuple[float, list[Block]]] = {
            (): (float(np.sum(block.core**2)), [])
        }
        for mode, leverage in enumerate(leverages):
            if self.lenient or self._nats(1 / leverage.trace()) < _EXAMINED_BELOW * cost:
                loss, rest = self._without_direction(block, mode, leverage)
                shape = rest[0].core.shape if rest else ()
                if shape not in options or loss <= options[shape][0]:
                    options[shape] = (loss, rest)
        for loss, rest in options.values():
            saved = cost - sum(map(self._cost, rest))
            if self.lenient or self._nats(loss) < _PRUNING_LENIENCY * saved:
                yield Proposal(saved - self._nats(loss), self._replacing([t], rest))

    def prunings(self) -> Iterator[Proposal]:
        """Drop directions or blocks that are faint, or that the others could nearly make up for."""
        if not self.blocks:
            return
        for t, leverages in enumerate(self._leverages()):
            yield from self._prunings_of(t, leverages)

        costs = [self._cost(block) for block in self.blocks]
        faint = [t for t, b in enumerate(self.blocks) if self._nats(np.sum(b.core**2)) < costs[t]]
        if len(faint) > 1:
            yield Proposal(sum(costs[t] for t in faint), self._replacing(faint, []))

        if self._flexible:
            margin = _PRUNING_MARGIN
            cut = [
                block if block.core.size == 1 else truncated(block, None, self.variance, margin)
                for block in self.blocks
            ]
            before, after = (sum(sum(b.core.shape) for b in part) for part in (self.blocks, cut))
            if before - after > 1:
                yield Proposal(sum(costs) - sum(map(self._cost, cut)), cut)

    @cached_property
    def _residual(self) -> Block:
        """What the blocks leave of the compressed tensor."""
        assert self.compression is not None
        core = self.compression.core
        if self.blocks:
            core = core - self.compression.lowered(Terms.from_blocks(self.blocks)).to_tensor()
        return Block(core, self.compression.bases)

    def _fits(self, replaced: Sequence[int], ranks: Sequence[Sequence[int]]) -> bool:
        others = [block.core.shape for t, block in enumerate(self.blocks) if t not in replaced]
        return self.limits.slots([*others, *ranks]) is not None

    def _widened(self, t: int, modes: Sequence[int]) -> Proposal | None:
        """Block ``t`` with one more column in each of ``modes``, along the residual."""
        block = self.blocks[t]
        residual, bases = self._residual
        rank = [d + (mode in modes) for mode, d in enumerate(block.core.shape)]
        if max(rank) ** 2 > math.prod(rank) or not self._fits([t], [rank]):
            return None
        for mode in sorted(range(len(rank)), key=lambda n: n in modes):
            own = bases[mode].T @ block.factors[mode]
            residual = mode_dot(
                residual, np.eye(len(own)) - own @ own.T if mode in modes else own.T, mode
            )
        residual = np.moveaxis(residual, modes, range(len(modes)))
        inner = residual.shape[len(modes) :]
        vectors, weight = _rank_one(residual.reshape(*residual.shape[: len(modes)], -1))
        room = (self.limits.shape[mode] - block.core.shape[mode] for mode in modes)
        edge = noise_edge(*room, math.prod(inner))
        if weight**2 < COLUMN_MARGIN * edge * self.variance:
            return None
        core = np.pad(block.core, [(0, int(n in modes)) for n in range(len(rank))])
        corner = tuple(-1 if n in modes else slice(None) for n in range(len(rank)))
        core[corner] = weight * vectors[-1].reshape(inner)
        factors = list(block.factors)
        for mode, vector in zip(modes, vectors, strict=False):
            factors[mode] = np.hstack([factors[mode], bases[mode] @ vector])
        wider = Block(core, factors)
        promise = self._nats(weight**2) + self._cost(block) - self._cost(wider)
        return Proposal(promise, self._replacing([t], [wider]))

    def growths(self) -> Iterator[Proposal]:
        """Add a rank-one block, or columns to a block, where the residual has structure."""
        order = len(self.limits.shape)
        if self._fits([], [(1,) * order]):
            vectors, weight = _rank_one(self._residual.core)
            if weight**2 > _BLOCK_MARGIN * noise_edge(*self.limits.shape) * self.variance:
                factors = [b @ v for b, v in zip(self._residual.factors, vectors, strict=True)]
                block = Block(np.full((1,) * order, weight), factors)
                yield Proposal(self._nats(weight**2) - self._cost(block), [*self.blocks, block])
        sets = [
            modes for size in sorted({1, 2, order}) for modes in combinations(range(order), size)
        ]
        for t in range(0 if self.limits.is_cp else len(self.blocks)):
            yield from filter(None, (self._widened(t, modes) for modes in sets))

    def _saved_by_splitting(self, whole: Block, parts: Sequence[Block]) -> float:
        return self._cost(whole) - sum(map(self._cost, parts))

    def _cuts(self, parts: Sequence[Block]) -> Iterator[tuple[Sequence[int], float]]:
        """The most ranks and the margin to cut a merged block by: first to any shared vectors."""
        most = list(self.limits.largest)
        for mode, columns in enumerate(zip(*(part.factors for part in parts), strict=True)):
            vectors = np.hstack(columns)
            if (
                vectors.shape[1] == len(parts)
                and np.abs(vectors.T @ vectors).min() > _SHARED_COSINE
            ):
                most[mode] = 1
        if tuple(most) != self.limits.largest:
            yield most, 0.0
        yield from ((self.limits.largest, margin) for margin in _MERGE_MARGINS)

    def _merged(self, numbers: Sequence[int]) -> Proposal | None:
        parts = [self.blocks[t] for t in numbers]
        joint, residual = joined(parts, self._residual)
        for most, margin in self._cuts(parts):
            merged = truncated(joint, most, self.variance, margin)
            gained = np.sum(merged.core**2) - np.sum(joint.core**2) + np.sum(residual**2)
            promise = self._nats(gained) - self._saved_by_splitting(merged, parts)
            hopeful = self.lenient or promise > -_MERGE_LENIENCY * self._cost(merged)
            if hopeful and self._fits(numbers, [merged.core.shape]):
                return Proposal(promise, self._replacing(numbers, [merged]))
        return None

    def _groups(self, pair: Sequence[int]) -> Iterator[list[int]]:
        """The pair, joined by one block after another: the one that their spans hold most of."""
        group = list(pair)
        while len(group) < min(len(self.blocks), _LARGEST_GROUP):
            columns = zip(*(self.blocks[t].factors for t in group), strict=True)
            spans = [principal_axes(np.hstack(factors)) for factors in columns]
            held = {
                t: max(
                    np.sum((axes[:, energies > _SHARED_ENERGY].T @ u) ** 2) / u.shape[1]
                    for (axes, energies), u in zip(spans, block.factors, strict=True)
                )
                for t, block in enumerate(self.blocks)
                if t not in group
            }
            group = [*group, max(held, key=lambda t: round(held[t], 6))]
            yield group

    def merges(self) -> Iterator[Proposal]:
        """Join blocks that share directions, or that the residual couples."""
        if self.limits.is_cp or not self._flexible:
            return

        def overlap(pair: tuple[int, int]) -> float:
            first, second = (self.blocks[t].factors for t in pair)
            return -max(
                np.sum((a.T @ b) ** 2) / min(a.shape[1], b.shape[1])
                for a, b in zip(first, second, strict=True)
            )

        pairs = sorted(combinations(range(len(self.blocks)), 2), key=overlap)
        yield from filter(None, map(self._merged, pairs[:_MERGE_PAIRS]))
        # No two components of a larger block need look like a block themselves.
        groups = {tuple(sorted(g)) for p in pairs[:_PROPOSALS_PER_KIND] for g in self._groups(p)}
        proposals = filter(None, map(self._merged, sorted(groups)))
        yield from sorted(proposals, key=lambda proposal: -round(proposal.promise, 3))[:1]

    def _split(self, t: int, mode: int, other: int) -> Proposal | None:
        block = self.blocks[t]
        space = commutant(block.core, mode, other, SPARE_MATRICES, self.rng)
        parts = [
            conformed(truncated(part, None, self.variance, _SPLIT_MARGIN))
            for part in split(space, 2, self.rng)
        ]
        misfit = np.sum((block.core - Terms.from_blocks(parts).to_tensor()) ** 2)
        parts = [expanded(part, block.factors) for part in parts]
        saved = self._saved_by_splitting(block, parts)
        if saved <= 0 or not self._fits([t], [part.core.shape for part in parts]):
            return None
        lost = _SPLIT_MISFIT_SHARE * self._nats(misfit)
        return Proposal(max(saved - lost, 0), self._replacing([t], parts))

    def splits(self) -> Iterator[Proposal]:
        """Part a block whose core is itself a sum of two."""
        if len(self.blocks) >= self.limits.max_blocks or not self._flexible:
            return
        for t, block in enumerate(self.blocks):
            shape = block.core.shape
            wide = [mode for mode, width in enumerate(shape) if width > 1]
            for a, b in combinations(wide, 2) if len(wide) > 2 else ():
                if proposal := self._split(t, *((a, b) if shape[a] >= shape[b] else (b, a))):
                    yield proposal

    def proposals(self, tidy_first: bool, first: str = "") -> Iterator[tuple[str, list[Block]]]:
        """Yield the best few of each kind, with its name; only prunings with no compression.

        The kind ``first`` leads, and then the cheapest. ``tidy_first`` begins with the blocks as
        they are, which leaves out unsupported columns.
        """
        if tidy_first:
            yield first or "tidying", self.blocks
        kinds = [self.prunings]
        if self.compression is not None:
            kinds += [self.merges, self.splits, self.growths]
        for kind in sorted(kinds, key=lambda kind: kind.__name__ != first):
            best_first = sorted(kind(), key=lambda proposal: -round(proposal.promise, 3))
            for proposal in best_first[:_PROPOSALS_PER_KIND]:
                yield kind.__name__, proposal.blocks
