"""Candidate starting points, polished by least squares on the compressed core."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from ..data.tensor import Data
from ..model.model import Model
from ..model.state import State
from ..structure.algebra import multi_mode_dot
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .algebraic import exchanges, splits
from .blocks import Goal, conformed, truncated
from .compression import Compression, degrees_of_freedom
from .least_squares import polish, race, ranked

_FIRST_SWEEPS = 20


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
    """Makes starts for a goal from one compression.

    A ``rough`` compression had its holes filled without a fit, so even the truth leaves more of it
    than noise would.
    """

    compression: Compression
    goal: Goal
    rng: np.random.Generator
    rough: bool = False

    def _within_reach(self, ranks: Sequence[int]) -> np.ndarray:
        """The leading part of the core, no wider than the model."""
        ranks = list(map(min, ranks, self.goal.widths))
        return self.compression.leading([min(r, math.prod(ranks) // r) for r in ranks])

    @cached_property
    def _signal(self) -> np.ndarray:
        return self._within_reach(self.compression.supported)

    @cached_property
    def _may_hide_more(self) -> bool:
        """Whether the signal fades into the noise before it has filled the structure asked for."""
        room = np.less(self._signal.shape, self._within_reach(self.compression.core.shape).shape)
        return self.goal.ranks is not None and bool(room.any()) and self.compression.fades

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        """The part of the core on which least squares runs."""
        return self.compression.core.shape if self._may_hide_more else self.compression.supported

    @cached_property
    def _data(self) -> Data:
        return self.compression.as_data(self._sizes)

    @cached_property
    def _model(self) -> Model:
        return Model.least_squares(len(self.goal.shape))

    def _dealt(self, core: np.ndarray) -> list[Block]:
        """The leading directions, dealt out to the blocks in turn; then random ones."""
        blocks, used = [], np.zeros(core.ndim, dtype=int)
        for rank in self._ranks_to_try()[-1]:
            factors = []
            for start, width, length in zip(used, rank, core.shape, strict=True):
                factor = np.eye(length, min(width, length), -start)
                if start + width > length:
                    factor = np.linalg.qr(self.rng.standard_normal(factor.shape))[0]
                factors.append(factor)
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

    def _polished(self, blocks: Sequence[Block], n_sweeps: int = _FIRST_SWEEPS) -> State:
        terms = Terms.from_blocks(blocks)
        rows = zip(terms.factors, self._sizes, strict=True)
        terms = terms.with_factors(np.pad(u, ((0, size - len(u)), (0, 0))) for u, size in rows)
        return polish(terms, self._data, self._model, n_sweeps)

    def _random(self, ranks: Ranks) -> State:
        return self._polished(random_terms(self._sizes, ranks, self.rng).blocks())

    def _leaves_only_noise(self, state: State) -> bool:
        """Whether the fit leaves no more of the supported subspaces than noise would."""
        compression = self.compression
        supported, shape = compression.supported, compression.shape
        assert state.residual is not None
        beyond = compression.energy_beyond(supported)
        spare = degrees_of_freedom(shape, (supported,))
        spare = max(spare - degrees_of_freedom(shape, state.structure.ranks), 1)
        allowed = (1.1 * spare + 4 * math.sqrt(2 * spare)) * compression.variance
        if self.rough:
            return bool(state.residual - beyond <= 3 * allowed)
        return not self._may_hide_more and bool(state.residual - beyond <= allowed)

    def is_explained_by(self, blocks: Sequence[Block]) -> bool:
        """Whether these blocks of the tensor leave so little that no start could do better."""
        terms = self.compression.lowered(Terms.from_blocks(blocks))
        terms = terms.with_factors(u[:n] for u, n in zip(terms.factors, self._sizes, strict=True))
        return self._leaves_only_noise(polish(terms, self._data, self._model, 2))

    def _finished(self, states: Sequence[State]) -> list[list[Block]]:
        return [[truncated(b) for b in self.compression.lifted(s.terms).blocks()] for s in states]

    def unguided(self, method: str, n_init: int | None) -> list[list[Block]]:
        """The ``"svd"`` or ``"random"`` starts. After the first, ``"svd"`` ones are random too."""
        core = self.compression.core
        starts = [Terms.from_blocks(self._dealt(core))] if method == "svd" else []
        while len(starts) < (n_init or 1):
            starts.append(random_terms(core.shape, self._ranks_to_try()[-1], self.rng))
        data = self.compression.as_data(core.shape)
        return self._finished([polish(terms, data, self._model, 100) for terms in starts])

    def _field(self, n_init: int | None) -> Iterator[State]:
        """Polished starts for a given structure, the likeliest first."""
        cores = [self._signal]
        if self._may_hide_more:
            cores.append(self._within_reach(self._sizes))
        for core in cores:
            yield from map(
                self._polished, splits(core, self.goal, self.compression.variance, self.rng)
            )
        if sum(length > 1 for length in self._signal.shape) < 3:  # for a matrix, the SVD is best
            yield self._polished(self._dealt(self.compression.leading(self._sizes)))
        structures = self._ranks_to_try()
        for number in range(n_init or int(np.clip(2**17 // math.prod(self._sizes), 2, 8))):
            yield self._random(structures[min(number // 2, len(structures) - 1)])

    def _exchanged(self, state: State) -> State:
        """Split pairs of blocks afresh while that helps, within a budget."""
        core, budget = self.compression.leading(self._sizes), min(2**17 // self._data.size, 12)
        while budget > 0 and not self._leaves_only_noise(state):
            for blocks in islice(exchanges(state.terms, core, self.rng), min(budget, 6)):
                budget -= 1
                if (trial := self._polished(blocks)).elbo > state.elbo + 2:
                    state = trial
                    break
            else:
                break
        return state

    def _structures(self, n_init: int | None) -> list[State]:
        """The most promising of fits with different structures, allowing for their sizes."""
        signal, goal = self._signal, self.goal

        def score(state: State) -> float:
            freedom = degrees_of_freedom(goal.shape, state.structure.ranks)
            return round(state.elbo - 2.5 * freedom - 5 * state.structure.size, 3)

        best: dict[Ranks, State] = {}
        for blocks in (self._whole(), *splits(signal, goal, self.compression.variance, self.rng)):
            ranks = tuple(sorted(block.core.shape for block in blocks))
            if ranks not in best or not self._leaves_only_noise(best[ranks]):
                best[ranks] = ranked(
                    [*([best[ranks]] if ranks in best else []), self._polished(blocks, 6)]
                )[0]
        states = list(best.values())
        if n_init is not None or not any(map(self._leaves_only_noise, states[1:])):
            trials = [self._random(self._ranks_to_try()[0]) for _ in range(n_init or 1)]
            states += ranked(trials)
        states.sort(key=lambda state: -score(state))
        close = max(
            100, 0.02 * self.compression.n_entries * (not self._leaves_only_noise(states[0]))
        )
        return [state for state in states[:3] if score(state) > score(states[0]) - close]

    def _whole(self) -> list[Block]:
        """The signal as one block."""
        return self.goal.clipped([Block(self._signal, [np.eye(n) for n in self._signal.shape])])

    def automatic(self, n_init: int | None) -> list[list[Block]]:
        """The few best of the algebraic and the random starts."""
        if self.goal.max_blocks == 1 or self._signal.size == 1:
            whole = self._polished(self._whole())
            trials = [self._random(self._ranks_to_try()[0]) for _ in range(n_init or 0)]
            return self._finished(ranked([whole, *trials])[:2])
        if self.goal.ranks is None and not self.goal.is_cp:
            return self._finished(self._structures(n_init))
        states = []
        for state in self._field(n_init):
            if n_init is None and self._leaves_only_noise(state):
                return self._finished([state])
            states.append(state)
        best, *others = race(states, self._data, self._model, _FIRST_SWEEPS)
        return self._finished([self._exchanged(best), *others])
