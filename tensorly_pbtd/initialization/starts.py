"""Candidate starting points, polished by least squares on the compressed core."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from .._algebra import multi_mode_dot
from .._structure import Block, Ranks, Terms
from ..model.model import Model
from ..model.state import State
from .blocks import Goal, conformed, truncated
from .compression import Compression, degrees_of_freedom
from .least_squares import polish, race, ranked
from .splitting import Commutant, commutant, split, split_rank_one

_FIRST_SWEEPS = 20
_LARGEST_COMMUTANT = 2**23  # multiplications in one application of the map


def random_terms(
    shape: Sequence[int], ranks: Ranks, rng: np.random.Generator, nonnegative: bool = False
) -> Terms:
    """Random blocks, cut to what the shape can hold."""
    draw = rng.random if nonnegative else rng.standard_normal
    blocks = []
    for rank in ranks:
        held = tuple(map(min, rank, shape))
        block = Block(draw(held), [draw((n, d)) for n, d in zip(shape, held, strict=True)])
        blocks.append(block if nonnegative else conformed(block))
    return Terms.from_blocks(blocks)


@dataclass(frozen=True, eq=False)
class Starts:
    """Makes starts for a goal from one compression."""

    compression: Compression
    goal: Goal
    rng: np.random.Generator

    @cached_property
    def _signal(self) -> np.ndarray:
        """The part of the core that is above the noise and within the model's reach."""
        ranks = list(map(min, self.compression.supported, self.goal.widths))
        return self.compression.leading([min(r, math.prod(ranks) // r) for r in ranks])

    @cached_property
    def _model(self) -> Model:
        return Model.least_squares(len(self.goal.shape))

    def _blocks_of(self, pieces: Sequence[Block], denoise: bool) -> list[Block]:
        variance = self.compression.variance * denoise
        return self.goal.clipped(
            [truncated(conformed(truncated(p, None, variance))) for p in pieces]
        )

    def _spaces(self, count: int) -> list[Commutant]:
        """The pairs of modes' commutants, the most clearly split first."""
        shape = self._signal.shape
        pairs = [
            (a, b) if shape[a] >= shape[b] else (b, a)
            for a, b in combinations(range(len(shape)), 2)
            if min(shape[a], shape[b], self._signal.size // (shape[a] * shape[b])) > 1
            and self._signal.size * (shape[a] + shape[b]) <= _LARGEST_COMMUTANT
        ]
        pairs = sorted(pairs, key=lambda pair: -shape[pair[0]] * shape[pair[1]])[:4]
        return [commutant(self._signal, a, b, count + 4, self.rng) for a, b in pairs]

    def _rank_one_split(self) -> Iterator[list[Block]]:
        shape = self._signal.shape
        first, second = sorted(range(len(shape)), key=lambda mode: -shape[mode])[:2]
        if self._signal.size >= 2 * shape[first] * shape[second] > 2:
            core = self._signal.take(range(shape[second]), first)
            yield self.goal.clipped([conformed(p) for p in split_rank_one(core, first, second)])

    def _algebraic(self) -> Iterator[list[Block]]:
        """Splits into the number of blocks asked for, and into the numbers that the data suggest."""
        goal, shape = self.goal, self._signal.shape
        if goal.is_cp:
            yield from self._rank_one_split()
        if goal.max_blocks == 1 or (goal.is_cp and max(shape) > 20):
            return
        options = []
        for space in self._spaces(min(goal.max_blocks, max(shape))):
            counts = space.likely_counts(goal.max_blocks)
            asked = min(goal.max_blocks, max((count for _, count in counts), default=0))
            for place, (jump, count) in enumerate(counts):
                if (goal.ranks is not None and count == asked) or (place < 2 and not goal.is_cp):
                    options.append((round(jump, 6), count, space))
        for _, count, space in sorted(options, key=lambda option: -option[0])[:6]:
            sizes = [rank[space.mode] for rank in goal.ranks or ()]
            exact = len(sizes) == count and sum(sizes) == shape[space.mode]
            yield self._blocks_of(
                split(space, count, self.rng, sizes if exact else None), not exact
            )

    def svd(self) -> list[Block]:
        """The leading directions, dealt out to the blocks in turn."""
        core = self.compression.core
        ranks = self._ranks_to_try()[-1]
        blocks, used = [], np.zeros(core.ndim, dtype=int)
        for rank in ranks:
            factors = []
            for start, width, length in zip(used, rank, core.shape, strict=True):
                factor = np.eye(length, min(width, length), -start)
                factors.append(
                    factor if start + width <= length else self.rng.normal(size=factor.shape)
                )
            factors = [np.linalg.qr(factor)[0] for factor in factors]
            blocks.append(Block(multi_mode_dot(core, [factor.T for factor in factors]), factors))
            used += rank
        return blocks

    def _ranks_to_try(self) -> list[Ranks]:
        """Structures for unguided starts: what the signal can fill, then what was asked for."""
        goal, shape = self.goal, self._signal.shape
        if goal.max_blocks == 1:
            return [(shape,), *([goal.ranks] if goal.ranks else [])]
        filled = ((1,) * len(shape),) * min(max(shape), goal.max_blocks, *goal.widths)
        if goal.ranks is None:
            return [filled]
        return [filled, goal.ranks] if goal.is_cp and filled != goal.ranks else [goal.ranks]

    def _polished(self, blocks: Sequence[Block], sizes: Sequence[int]) -> State:
        terms = Terms.from_blocks(blocks)
        rows = zip(terms.factors, sizes, strict=True)
        terms = terms.with_factors(np.pad(u, ((0, size - len(u)), (0, 0))) for u, size in rows)
        return polish(terms, self.compression.as_data(sizes), self._model, _FIRST_SWEEPS)

    def _explains_signal(self, state: State) -> bool:
        """Whether the fit leaves no more of the supported subspaces than noise would."""
        compression = self.compression
        supported, shape = compression.supported, compression.shape
        assert state.residual is not None
        beyond = compression.sum_squares - np.sum(compression.leading(supported) ** 2)
        spare = degrees_of_freedom(shape, (supported,)) - degrees_of_freedom(
            shape, state.structure.ranks
        )
        allowed = 1.1 * max(spare, 0) + 4 * math.sqrt(2 * max(spare, 1))
        return bool(state.residual - beyond <= allowed * compression.variance)

    def _default_count(self) -> int:
        return int(np.clip(2**17 // math.prod(self.compression.supported), 2, 10))

    def _finished(self, states: Sequence[State]) -> list[list[Block]]:
        return [[truncated(b) for b in self.compression.lifted(s.terms).blocks()] for s in states]

    def unguided(self, method: str, n_init: int | None) -> list[list[Block]]:
        """The ``"svd"`` or ``"random"`` starts. After the first, ``"svd"`` ones are random too."""
        shape, ranks = self.compression.core.shape, self._ranks_to_try()[-1]
        starts = [self.svd()] if method == "svd" else []
        while len(starts) < (n_init or 1):
            starts.append(random_terms(shape, ranks, self.rng).blocks())
        data = self.compression.as_data(shape)
        return self._finished(
            [polish(Terms.from_blocks(s), data, self._model, 100) for s in starts]
        )

    def automatic(self, n_init: int | None) -> list[list[Block]]:
        """The few best of the algebraic and the random starts."""
        goal, signal = self.goal, self._signal
        whole = [Block(signal, [np.eye(length) for length in signal.shape])]
        if goal.max_blocks == 1 or signal.size == 1:
            return self._finished([self._polished(goal.clipped(whole), self.compression.supported)])
        sizes, states = self.compression.supported, []
        for blocks in self._algebraic():
            states.append(self._polished(blocks, sizes))
            if n_init is None and (goal.ranks or goal.is_cp) and self._explains_signal(states[-1]):
                return self._finished(states[-1:])
        if goal.ranks is None and not goal.is_cp:
            return self._finished(
                self._varied([*states, self._polished(goal.clipped(whole), sizes)])
            )
        if signal.ndim == 2 or min(sorted(signal.shape)[-3:]) == 1:  # a matrix: the SVD is best
            diagonal = [
                Block(b.core, [u[:n] for u, n in zip(b.factors, sizes, strict=True)])
                for b in self.svd()
            ]
            states.append(self._polished(diagonal, sizes))
        structures = self._ranks_to_try()
        for number in range(n_init or self._default_count()):
            if n_init is None and states and self._explains_signal(states[-1]):
                return self._finished(states[-1:])
            ranks = structures[min(number // 2, len(structures) - 1)]
            states.append(self._polished(random_terms(sizes, ranks, self.rng).blocks(), sizes))
        return self._finished(
            race(states, self.compression.as_data(sizes), self._model, _FIRST_SWEEPS)
        )

    def _varied(self, states: list[State]) -> list[State]:
        """The most promising of fits with different structures, allowing for their sizes."""
        sizes = self.compression.supported
        if not any(map(self._explains_signal, states[:-1])):
            ranks = self._ranks_to_try()[0]
            states.append(self._polished(random_terms(sizes, ranks, self.rng).blocks(), sizes))

        def score(state: State) -> float:
            elements = 5 * state.structure.size
            return (
                state.elbo
                - 2.5 * degrees_of_freedom(self.goal.shape, state.structure.ranks)
                - elements
            )

        best: dict[tuple[tuple[int, ...], ...], State] = {}
        for state in ranked(states):
            best.setdefault(tuple(sorted(state.structure.ranks)), state)
        return sorted(best.values(), key=lambda state: -round(score(state), 3))[:3]
