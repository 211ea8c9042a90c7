"""Candidate starting points, polished by least squares on the compressed core."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import State
from ..structure.algebra import multi_mode_dot
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .algebraic import MOST_EXCHANGES, exchanges, split_into_components, splits
from .blocks import conformed, truncated, truncated_matrix
from .compression import Compression, degrees_of_freedom
from .demixing import demixed
from .least_squares import Fitted, polish, polish_all, race, ranked
from .limits import StructureLimits
from .score import element_price, priced_elements

#: Least-squares sweeps that tell a promising start from a poor one, and that rank structures.
_FIRST_SWEEPS = 20
_STRUCTURE_SWEEPS = 6
#: Sweeps for ``init="svd"`` and ``"random"``, which have no rivals.
UNGUIDED_SWEEPS = 100
#: Sweeps that adapt a fit to a new compression.
_ADAPTING_SWEEPS = 2
#: Core entries that random starts, and exchanges, may cover in all: a tenth of a second.
_START_BUDGET = 2**17
LEAST_RANDOM_STARTS = 2
MOST_RANDOM_STARTS = 8
#: CP's starts are polished as a batch, and so can be this many times more.
_BATCH_GROWTH = 2
#: Random starts on the data themselves, and how many that only match the best end them.
#: As many batches are fitted outwards from, since one may not show every component.
AGREEING_STARTS = 2
#: Pairs of blocks that are split afresh: in all, and among as many blocks; and for one fit.
_EXCHANGES_PER_FIT = 6
#: Nats that an exchange must gain to be another optimum, not just further convergence.
_EXCHANGE_GAIN = 2.0
#: A fit leaves only noise if its residual is within this factor of the expected one, plus this
#: many standard deviations. The noise variance is itself estimated.
_NOISE_FACTOR = 1.1
_NOISE_DEVIATIONS = 4.0
#: How much more a compression may leave if its holes were filled without a fit.
_ROUGH_FACTOR = 3.0
#: Nats for each degree of freedom, when least-squares fits of different structures are ranked:
#: about half the log of a parameter's signal-to-noise ratio, plus a half.
_FREEDOM_COST = 2.5
#: That ranking is rough, so this many structures go on, if within these nats of the best; or
#: within these for each entry, when even the best leaves more than noise.
_FINALISTS = 3
FINALIST_GAP = 100.0
FINALIST_GAP_PER_ENTRY = 0.02
#: Its most directions, the random starts beside the plain one, and the turns of each.
_MOST_DEMIXED = 12


class Start(NamedTuple):
    """Blocks to sweep from, and how many of the starts that were made led to them."""

    blocks: list[Block]
    starts: int = 1


class StartSet(NamedTuple):
    """The starts that go on, and how many were made."""

    starts: list[Start]
    made: int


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
    """Makes starts within limits from one compression.

    A ``rough`` compression had its holes filled without a fit, so even the truth leaves more of it
    than noise would.
    """

    compression: Compression
    limits: StructureLimits
    rng: np.random.Generator
    rough: bool = False

    def _within_reach(self, ranks: Sequence[int]) -> np.ndarray:
        """Return the leading part of the core, no wider than the model."""
        ranks = list(map(min, ranks, self.limits.widths))
        return self.compression.leading([min(r, math.prod(ranks) // r) for r in ranks])

    @cached_property
    def _signal(self) -> np.ndarray:
        return self._within_reach(self.compression.supported)

    @cached_property
    def _may_hide_more(self) -> bool:
        """Whether the signal fades into the noise before it has filled the structure asked for."""
        room = np.less(self._signal.shape, self._within_reach(self.compression.core.shape).shape)
        return self.limits.ranks is not None and bool(room.any()) and self.compression.fades

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        """The part of the core on which least squares runs."""
        if self._may_hide_more:
            return self.compression.core.shape
        return self.compression.supported

    @cached_property
    def _data(self) -> Data:
        return self.compression.as_data(self._sizes)

    @cached_property
    def _model(self) -> Model:
        return Model.least_squares(len(self.limits.shape))

    def _dealt(self, core: np.ndarray) -> list[Block]:
        """Return the leading directions, dealt out to the blocks in turn; then random ones."""
        blocks = []
        used = np.zeros(core.ndim, dtype=int)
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
        limits = self.limits
        shape = self._signal.shape
        if limits.max_blocks == 1:
            return [(shape,), *([limits.ranks] if limits.ranks else [])]
        filled = ((1,) * len(shape),) * min(max(shape), limits.max_blocks, *limits.widths)
        if limits.ranks is None:
            return [filled]
        if limits.is_cp and filled != limits.ranks:
            return [filled, limits.ranks]
        return [limits.ranks]

    def _pad(self, blocks: Sequence[Block]) -> Terms:
        terms = Terms.from_blocks(blocks)
        factors = [np.zeros(own) for own in zip(self._sizes, terms.structure.widths, strict=True)]
        for padded, factor in zip(factors, terms.factors, strict=True):
            padded[: len(factor)] = factor
        return terms.with_factors(factors)

    def _polished(self, blocks: Sequence[Block], n_sweeps: int = _FIRST_SWEEPS) -> State:
        return polish(self._pad(blocks), self._data, self._model, n_sweeps)

    def _random(self, ranks: Ranks) -> State:
        return self._polished(random_terms(self._sizes, ranks, self.rng).blocks())

    def _leaves_only_noise(self, state: State) -> bool:
        """Return whether the fit leaves no more of the supported subspaces than noise would."""
        compression = self.compression
        supported = compression.supported
        shape = compression.shape
        assert state.residual is not None
        beyond = compression.energy_beyond(supported)
        spare = degrees_of_freedom(shape, (supported,))
        spare = max(spare - degrees_of_freedom(shape, state.structure.ranks), 1)
        deviations = _NOISE_DEVIATIONS * math.sqrt(2 * spare)
        allowed = (_NOISE_FACTOR * spare + deviations) * compression.variance
        if self.rough:
            return bool(state.residual - beyond <= _ROUGH_FACTOR * allowed)
        return not self._may_hide_more and bool(state.residual - beyond <= allowed)

    def is_explained_by(self, blocks: Sequence[Block]) -> bool:
        """Whether these blocks of the tensor leave so little that no start could do better."""
        terms = self.compression.lowered(Terms.from_blocks(blocks))
        terms = terms.with_factors(u[:n] for u, n in zip(terms.factors, self._sizes, strict=True))
        return self._leaves_only_noise(polish(terms, self._data, self._model, _ADAPTING_SWEEPS))

    def _finished(self, fits: Sequence[Fitted], made: int) -> StartSet:
        lifted = ((self.compression.lifted(state.terms), starts) for state, starts in fits)
        return StartSet([Start(list(map(truncated, t.blocks())), n) for t, n in lifted], made)

    def unguided(self, method: str, n_init: int | None) -> StartSet:
        """The ``"svd"`` or ``"random"`` starts. After the first, ``"svd"`` ones are random too."""
        core = self.compression.core
        starts = [Terms.from_blocks(self._dealt(core))] if method == "svd" else []
        while len(starts) < (n_init or 1):
            starts.append(random_terms(core.shape, self._ranks_to_try()[-1], self.rng))
        data = self.compression.as_data(core.shape)
        fits = [Fitted(polish(t, data, self._model, UNGUIDED_SWEEPS)) for t in starts]
        return self._finished(fits, len(fits))

    def _demixed(self) -> Iterator[list[Block]]:
        """Yield a block for each direction of a mode that has far fewer than the others."""
        limits = self.limits
        compression = self.compression
        shape = self._signal.shape
        if len(shape) != 3 or limits.is_cp:
            return
        mode = int(np.argmin(limits.largest if limits.ranks else shape))
        count = shape[mode]
        others = np.delete(shape, mode)
        suits = limits.largest[mode] == 1 if limits.ranks else count < others.min()
        if suits and 1 < count <= min(limits.max_blocks, _MOST_DEMIXED):
            core = compression.leading(
                [count if n == mode else s for n, s in enumerate(self._sizes)]
            )
            noise = 0.0 if limits.ranks else compression.variance
            pieces = demixed(core, mode, compression.variance, self.rng)
            cut = (truncated_matrix(piece, mode, noise, limits.shape) for piece in pieces)
            yield limits.clipped([conformed(piece) for piece in cut])

    def _algebraic(self) -> Iterator[Sequence[Block]]:
        """Yield the starts that the core's algebra gives for a given structure, likeliest first."""
        yield from self._demixed()
        cores = [self._signal]
        if self._may_hide_more:
            cores.append(self._within_reach(self._sizes))
        for core in cores:
            yield from splits(core, self.limits, self.compression.variance, self.rng)
        if sum(length > 1 for length in self._signal.shape) < 3:  # for a matrix, the SVD is best
            yield self._dealt(self.compression.leading(self._sizes))

    def _drawn(self, n_init: int | None) -> Iterator[Sequence[Block]]:
        structures = self._ranks_to_try()
        affordable = _START_BUDGET // math.prod(self._sizes)
        count = np.clip(affordable, LEAST_RANDOM_STARTS, MOST_RANDOM_STARTS)
        count *= _BATCH_GROWTH if self.limits.is_cp and count > LEAST_RANDOM_STARTS else 1
        for number in range(n_init or int(count)):
            ranks = structures[min(number // 2, len(structures) - 1)]
            yield random_terms(self._sizes, ranks, self.rng).blocks()

    def _polish_together(self, starts: Iterable[Sequence[Block]]) -> list[State]:
        terms = list(map(self._pad, starts))
        return polish_all(terms, self._data, self._model, _FIRST_SWEEPS)

    def _field(self, n_init: int | None) -> Iterator[State]:
        """Yield polished starts. The first may be enough, and CP's others then form batches."""
        algebraic = self._algebraic()
        drawn = self._drawn(n_init)
        if not self.limits.is_cp:
            yield from map(self._polished, chain(algebraic, drawn))
            return
        yield from (states := self._polish_together(islice(algebraic, 1)))
        yield from (more := self._polish_together(drawn))
        if ranked(map(Fitted, states + more))[0].starts <= AGREEING_STARTS:
            yield from self._polish_together(algebraic)

    def make_first_start(self) -> Terms | None:
        """Return the likeliest algebraic start for CP as terms of the tensor, if there is one."""
        if (terms := split_into_components(self._signal)) is None:
            blocks = next(self._algebraic(), None)
            terms = Terms.from_blocks(blocks) if blocks else None
        if terms is None:
            return None
        return self.compression.lifted(terms)

    def _exchanged(self, state: State) -> State:
        """Split pairs of blocks afresh while that helps, within a budget."""
        core = self.compression.leading(self._sizes)
        budget = min(_START_BUDGET // self._data.size, MOST_EXCHANGES)
        while budget > 0 and not self._leaves_only_noise(state):
            count = min(budget, _EXCHANGES_PER_FIT)
            for blocks in islice(exchanges(state.terms, core, self.rng), count):
                budget -= 1
                if (trial := self._polished(blocks)).elbo > state.elbo + _EXCHANGE_GAIN:
                    state = trial
                    break
            else:
                break
        return state

    def _cost(self, ranks: Ranks) -> float:
        limits = self.limits
        cost = _FREEDOM_COST * degrees_of_freedom(limits.shape, ranks)
        return cost + element_price(limits) * sum(priced_elements(limits, rank) for rank in ranks)

    def _promise(self, state: State) -> float:
        """About the score that a least-squares fit will have."""
        return round(state.elbo - self._cost(state.structure.ranks), 3)

    def _structures(self, n_init: int | None) -> StartSet:
        """Return the most promising of fits with different structures, allowing for their sizes."""
        signal = self._signal
        limits = self.limits
        made = 0
        best: dict[Ranks, Fitted] = {}
        algebraic = splits(signal, limits, self.compression.variance, self.rng)
        for blocks in chain([self._whole()], algebraic, self._demixed()):
            ranks = tuple(sorted(block.core.shape for block in blocks))
            if ranks not in best or not self._leaves_only_noise(best[ranks].state):
                rivals = [best[ranks]] if ranks in best else []
                fit = Fitted(self._polished(blocks, _STRUCTURE_SWEEPS))
                made = made + 1
                best[ranks] = ranked([*rivals, fit])[0]
        fits = list(best.values())
        if n_init is not None or not any(self._leaves_only_noise(fit.state) for fit in fits[1:]):
            trials = [Fitted(self._random(self._ranks_to_try()[0])) for _ in range(n_init or 1)]
            fits = fits + ranked(trials)
            made = made + len(trials)
        fits.sort(key=lambda fit: -self._promise(fit.state))
        gap = FINALIST_GAP
        if not self._leaves_only_noise(fits[0].state):
            gap = max(gap, FINALIST_GAP_PER_ENTRY * self.compression.n_entries)
        least = self._promise(fits[0].state) - gap
        finalists = [fit for fit in fits[:_FINALISTS] if self._promise(fit.state) > least]
        return self._finished(finalists, made)

    def lead_of_one_block(self) -> float:
        """About the nats by which the best Tucker model will beat CP."""
        compression = self.compression

        def promise(ranks: tuple[int, ...]) -> float:
            variance = compression.energy_beyond(ranks) / compression.n_entries + compression.floor
            return -compression.n_entries / 2 * math.log(variance) - self._cost((ranks,))

        ranks = self._signal.shape
        best = promise(self._signal.shape)
        while max(ranks) > 1:
            smaller = ((*ranks[:n], r - 1, *ranks[n + 1 :]) for n, r in enumerate(ranks) if r > 1)
            ranks = max(smaller, key=promise)
            best = max(best, promise(ranks))
        return best - self._promise(self._polished(self._dealt(compression.leading(self._sizes))))

    def _whole(self) -> list[Block]:
        """Return the signal as one block."""
        return self.limits.clipped([Block(self._signal, [np.eye(n) for n in self._signal.shape])])

    def automatic(self, n_init: int | None) -> StartSet:
        """Return the few best of the algebraic and the random starts."""
        if self.limits.max_blocks == 1 or self._signal.size == 1:
            whole = self._polished(self._whole())
            trials = [self._random(self._ranks_to_try()[0]) for _ in range(n_init or 0)]
            return self._finished(ranked(map(Fitted, [whole, *trials]))[:2], 1 + len(trials))
        if self.limits.ranks is None and not self.limits.is_cp:
            return self._structures(n_init)
        states = []
        for state in self._field(n_init):
            states.append(state)
            if n_init is None and self._leaves_only_noise(state):
                return self._finished([Fitted(state)], len(states))
        best, *others = race(states, self._data, self._model, _FIRST_SWEEPS)
        if (exchanged := self._exchanged(best.state)) is not best.state:
            best = Fitted(exchanged)
        return self._finished([best, *others], len(states))
