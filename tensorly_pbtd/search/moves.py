"""Proposals that change the structure in use: prune, grow, merge and split.

Each comes with a rough estimate of its gain in nats. The estimate only decides what is worth
trying, and in which order; the ELBO decides what is kept.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..model.model import Model
from ..structure.algebra import mode_dot, principal_axes, unfold
from ..structure.coupling import Coupling
from ..structure.terms import Block, Terms
from .algebraic import expanded, joined
from .blocks import Goal, conformed, rebased, truncated
from .compression import Compression, noise_edge
from .splitting import commutant, split

ELEMENT_COST = 7.0  # nats for each core element under the default prior, used or not


class Proposal(NamedTuple):
    promise: float
    blocks: list[Block]
    regrouping: bool = False  # a merge or a split


def _rank_one(tensor: np.ndarray) -> tuple[list[np.ndarray], float]:
    """The best rank-one term's unit vectors, as columns, and its weight."""
    vectors = [principal_axes(unfold(tensor, n))[0][:, :1] for n in range(tensor.ndim)]
    for _ in range(8 * (sum(length > 1 for length in tensor.shape) > 2) + 1):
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
    """Proposals from ``blocks``, whose columns have unit length, under noise of this variance."""

    blocks: list[Block]
    variance: float
    goal: Goal
    model: Model
    compression: Compression | None
    rng: np.random.Generator

    @cached_property
    def _flexible(self) -> bool:
        return not any(map(self.model.rigid, range(len(self.goal.shape))))

    def _column_cost(self, mode: int, energy: float | np.ndarray) -> float:
        """About the KL of columns that carry this energy."""
        length = self.goal.shape[mode]
        return float(np.sum((length - 1) / 2 * (1 + np.log1p(energy / self.variance / length))))

    def _cost(self, block: Block, regrouping: bool = False) -> float:
        cost = ELEMENT_COST * block.core.size * (regrouping or self.goal.ranks is None)
        for mode, length in enumerate(self.goal.shape):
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
            largest, rest = leverage[weakest, weakest], np.delete(np.eye(width), weakest, axis=1)
        else:
            values, axes = np.linalg.eigh(leverage)
            largest, rest = values[-1], axes[:, :-1]
        if width == 1:
            return 1 / largest, []
        smaller = rebased(block, mode, block.factors[mode] @ rest, rest.T)
        return 1 / largest, [truncated(smaller) if self._flexible else smaller]

    def prunings(self) -> Iterator[Proposal]:
        """Drop a direction or a block that the others could nearly make up for."""
        if not self.blocks:
            return
        terms = Terms.from_blocks(self.blocks)
        coupling = Coupling(terms.structure, [factor.T @ factor for factor in terms.factors])
        leverages = []
        for mode, width in enumerate(terms.structure.widths):
            quadratic = coupling.rows(mode, terms.core)
            ridge = 1e-3 * self.variance + 1e-14 * quadratic.trace()
            leverages.append(np.linalg.inv(quadratic + ridge * np.eye(width)))
        idle, costs = [], [self._cost(block) for block in self.blocks]
        for t, (block, cost) in enumerate(zip(self.blocks, costs, strict=True)):
            energy = float(np.sum(block.core**2))
            options: dict[tuple[int, ...], tuple[float, list[Block]]] = {(): (energy, [])}
            for mode, leverage in enumerate(leverages):
                columns = terms.structure.columns[mode][t]
                if 1 / leverage[columns, columns].trace() < 4 * cost * self.variance:
                    loss, rest = self._without_direction(block, mode, leverage[columns, columns])
                    key = rest[0].core.shape if rest else ()
                    options[key] = min(
                        (loss, rest), options.get(key, (np.inf, [])), key=lambda o: o[0]
                    )
            for loss, rest in options.values():
                saved = cost - sum(map(self._cost, rest))
                if loss / (2 * self.variance) < 1.3 * saved:
                    yield Proposal(saved - loss / (2 * self.variance), self._replacing([t], rest))
            if energy < 2 * cost * self.variance:
                idle.append(t)
        if len(idle) > 1:
            yield Proposal(sum(costs[t] for t in idle), self._replacing(idle, []))
        if self._flexible:
            cut = [
                b if b.core.size == 1 else truncated(b, None, self.variance, 1.5)
                for b in self.blocks
            ]
            if (
                sum(
                    sum(b.core.shape) - sum(c.core.shape)
                    for b, c in zip(self.blocks, cut, strict=True)
                )
                > 1
            ):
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
        return self.goal.slots([*others, *ranks]) is not None

    def _widened(self, t: int, modes: Sequence[int]) -> Proposal | None:
        """Block ``t`` with one more column in each of ``modes``, along the residual."""
        block, (residual, bases) = self.blocks[t], self._residual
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
        edge = noise_edge(*(self.goal.shape[mode] for mode in modes), math.prod(inner))
        if weight**2 < 1.1 * edge * self.variance:
            return None
        core, factors = (
            np.pad(block.core, [(0, int(n in modes)) for n in range(len(rank))]),
            list(block.factors),
        )
        core[tuple(-1 if n in modes else slice(None) for n in range(len(rank)))] = weight * vectors[
            -1
        ].reshape(inner)
        for mode, vector in zip(modes, vectors, strict=False):
            factors[mode] = np.hstack([factors[mode], bases[mode] @ vector])
        wider = Block(core, factors)
        promise = weight**2 / (2 * self.variance) + self._cost(block) - self._cost(wider)
        return Proposal(promise, self._replacing([t], [wider]))

    def growths(self) -> Iterator[Proposal]:
        """Add a rank-one block, or columns to a block, where the residual has structure."""
        order = len(self.goal.shape)
        if self._fits([], [(1,) * order]):
            vectors, weight = _rank_one(self._residual.core)
            if weight**2 > 0.9 * noise_edge(*self.goal.shape) * self.variance:
                factors = [b @ v for b, v in zip(self._residual.factors, vectors, strict=True)]
                block = Block(np.full((1,) * order, weight), factors)
                yield Proposal(
                    weight**2 / (2 * self.variance) - self._cost(block), [*self.blocks, block]
                )
        sets = [
            modes for size in sorted({1, 2, order}) for modes in combinations(range(order), size)
        ]
        for t in range(0 if self.goal.is_cp else len(self.blocks)):
            yield from filter(None, (self._widened(t, modes) for modes in sets))

    def _saved_by_splitting(self, whole: Block, parts: Sequence[Block]) -> float:
        return self._cost(whole, True) - sum(self._cost(part, True) for part in parts)

    def merges(self) -> Iterator[Proposal]:
        """Join two blocks that share directions, or that the residual couples."""
        if self.goal.is_cp or not self._flexible:
            return

        def overlap(pair: tuple[int, int]) -> float:
            first, second = (self.blocks[t].factors for t in pair)
            return -max(
                np.sum((a.T @ b) ** 2) / min(a.shape[1], b.shape[1])
                for a, b in zip(first, second, strict=True)
            )

        for pair in sorted(combinations(range(len(self.blocks)), 2), key=overlap)[:15]:
            parts = [self.blocks[t] for t in pair]
            joint, residual = joined(parts, self._residual)
            for margin in (2.0, 20.0):
                merged = truncated(joint, self.goal.largest, self.variance, margin)
                gained = np.sum(merged.core**2) - np.sum(joint.core**2) + np.sum(residual**2)
                promise = gained / (2 * self.variance) - self._saved_by_splitting(merged, parts)
                if promise > -0.1 * self._cost(merged) and self._fits(pair, [merged.core.shape]):
                    yield Proposal(promise, self._replacing(pair, [merged]), True)
                    break

    def splits(self) -> Iterator[Proposal]:
        """Part a block whose core is itself a sum of two."""
        if len(self.blocks) >= self.goal.max_blocks or not self._flexible:
            return
        for t, block in enumerate(self.blocks):
            shape = block.core.shape
            pairs = [
                (a, b) for a, b in combinations(range(len(shape)), 2) if min(shape[a], shape[b]) > 1
            ]
            for a, b in pairs if sum(d > 1 for d in shape) > 2 else ():
                space = commutant(
                    block.core, *((a, b) if shape[a] >= shape[b] else (b, a)), 4, self.rng
                )
                parts = [
                    conformed(truncated(p, None, self.variance, 4.0))
                    for p in split(space, 2, self.rng)
                ]
                lost = np.sum((block.core - Terms.from_blocks(parts).to_tensor()) ** 2)
                parts = [expanded(part, block.factors) for part in parts]
                saved = self._saved_by_splitting(block, parts)
                if saved > 0 and self._fits([t], [part.core.shape for part in parts]):
                    yield Proposal(
                        saved - min(lost / (8 * self.variance), saved),
                        self._replacing([t], parts),
                        True,
                    )

    def proposals(self) -> Iterator[Proposal]:
        """The best few of each kind, cheapest kinds first; only prunings with no compression."""
        kinds = [self.prunings]
        if self.compression is not None:
            kinds += [self.merges, self.splits, self.growths]
        for kind in kinds:
            yield from sorted(kind(), key=lambda p: -round(p.promise, 3))[:3]
