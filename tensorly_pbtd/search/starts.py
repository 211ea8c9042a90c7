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

#: Least-squares sweeps that tell a promising start from a poor one.
_FIRST_SWEEPS = 20
#: Least-squares sweeps after which starts of different structures are ranked.
_STRUCTURE_SWEEPS = 6
#: Sweeps for ``init="svd"`` and ``"random"``, which have no rivals.
UNGUIDED_SWEEPS = 100
#: Sweeps that adapt a fit to a new compression.
_ADAPTING_SWEEPS = 2
#: Core entries that random starts, and exchanges, may cover in all: a tenth of a second.
_START_BUDGET = 2**17
#: Random starts that are made however large the core is.
LEAST_RANDOM_STARTS = 2
#: Random starts that are enough, however many the budget would pay for.
MOST_RANDOM_STARTS = 8
#: CP's starts are polished as a batch, and so can be this many times more.
_BATCH_GROWTH = 2
#: Further starts that must reach the best optimum before it is trusted. As many batches are fitted
#: outwards from, since one may not show every component.
AGREEING_STARTS = 2
#: Pairs of blocks that are split afresh for one fit. If none helps, the exchanges end.
_EXCHANGES_PER_FIT = 6
#: Nats that an exchange must gain to be another optimum, not just further convergence.
_EXCHANGE_GAIN = 2.0
#: A fit leaves only noise if its residual is within this factor of the expected one. The factor
#: exceeds one because the noise variance is itself estimated.
_NOISE_FACTOR = 1.1
#: Standard deviations of that residual which are allowed besides, for chance.
_NOISE_DEVIATIONS = 4.0
#: How many times more a fit may leave of a compression whose holes were filled without a fit.
_ROUGH_FACTOR = 3.0
#: Nats for each degree of freedom, when least-squares fits of different structures are ranked:
#: about half the log of a parameter's signal-to-noise ratio, plus a half.
FREEDOM_COST = 2.5
#: The most structures that go on, since their ranking by least squares is rough.
_FINALISTS = 3
#: Nats by which a finalist may trail the best.
FINALIST_GAP = 100.0
#: Nats for each entry by which a finalist may trail, when even the best leaves more than noise.
FINALIST_GAP_PER_ENTRY = 0.02
#: The most directions that a mode may have, for its slices to be demixed.
_MOST_DEMIXED = 12


class Start(NamedTuple):
    """A start is a candidate for the variational sweeps to begin from.

    Attributes
    ----------
    blocks : its blocks, with factors of the tensor's lengths
    starts : how many of the starts that were made led to these blocks
    """

    blocks: list[Block]
    starts: int = 1


class StartSet(NamedTuple):
    """A start set is what remains of a round's starts after least squares.

    Attributes
    ----------
    starts : those that go on
    made : how many were made in all
    """

    starts: list[Start]
    made: int


def random_terms(
    shape: Sequence[int], ranks: Ranks, rng: np.random.Generator, nonnegative: bool = False
) -> Terms:
    """Return random blocks of these ranks, each cut to the lengths in ``shape``.

    ``nonnegative`` ones have uniform entries. Others are Gaussian, with orthonormal factors.
    """
    draw = rng.random if nonnegative else rng.standard_normal
    blocks = []
    for rank in ranks:
        core_shape = tuple(map(min, rank, shape))
        core = draw(core_shape)
        factors = [draw((length, width)) for length, width in zip(shape, core_shape, strict=True)]
        block = Block(core, factors)
        if not nonnegative:
            block = conformed(block)
        blocks.append(block)
    return Terms.from_blocks(blocks)


def _estimate_cost(ranks: Ranks, limits: StructureLimits) -> float:
    """Return about the nats that the score charges for a structure's parameters."""
    freedom_cost = FREEDOM_COST * degrees_of_freedom(limits.shape, ranks)
    n_elements = sum(priced_elements(limits, rank) for rank in ranks)
    return freedom_cost + element_price(limits) * n_elements


def estimate_score(state: State, limits: StructureLimits) -> float:
    """Return about the score that a least-squares fit will have, up to a constant."""
    return round(state.elbo - _estimate_cost(state.structure.ranks, limits), 3)


@dataclass(frozen=True, eq=False)
class Starts:
    """This is the maker of starts from one compression, which keeps the best by least squares.

    The private methods work on blocks of the core. The public ones take and return blocks of the
    whole tensor.

    Attributes
    ----------
    compression : of the tensor, with its holes filled and its noise whitened
    limits : the structures that the starts may have
    rng : the source of all random draws
    rough : whether the holes were filled without a fit. Even the truth then leaves more of the
        compression than noise would.
    """

    compression: Compression
    limits: StructureLimits
    rng: np.random.Generator
    rough: bool = False

    def _cut_to_model(self, ranks: Sequence[int]) -> np.ndarray:
        """Return the leading part of the core, within these ranks and the model's widths."""
        ranks = list(map(min, ranks, self.limits.widths))
        # No mode can have a higher rank than the product of the others.
        size = math.prod(ranks)
        return self.compression.leading([min(rank, size // rank) for rank in ranks])

    @cached_property
    def _signal(self) -> np.ndarray:
        """The part of the core that stands above the noise, and is no wider than the model."""
        return self._cut_to_model(self.compression.supported)

    @cached_property
    def _may_hide_more(self) -> bool:
        """Whether the signal fades into the noise before it has filled the structure asked for."""
        widest = self._cut_to_model(self.compression.core.shape)
        has_room = bool(np.less(self._signal.shape, widest.shape).any())
        return self.limits.ranks is not None and has_room and self.compression.fades

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        """The shape of the leading part of the core on which least squares runs."""
        if self._may_hide_more:
            return self.compression.core.shape
        return self.compression.supported

    @cached_property
    def _data(self) -> Data:
        return self.compression.as_data(self._sizes)

    @cached_property
    def _model(self) -> Model:
        return Model.least_squares(len(self.limits.shape))

    def _deal_directions(self, core: np.ndarray) -> list[Block]:
        """Return blocks that take the core's leading directions in turn, as an SVD would.

        A block gets random directions in a mode that has too few left.
        """
        blocks = []
        used = np.zeros(core.ndim, dtype=int)
        for rank in self._ranks_to_try()[-1]:
            factors = []
            for start, width, length in zip(used, rank, core.shape, strict=True):
                factor = np.eye(length, min(width, length), -start)
                if start + width > length:
                    factor = np.linalg.qr(self.rng.standard_normal(factor.shape))[0]
                factors.append(factor)
            projection = multi_mode_dot(core, [factor.T for factor in factors])
            blocks.append(Block(projection, factors))
            used += rank
        return blocks

    def _ranks_to_try(self) -> list[Ranks]:
        """Return one or two structures for the starts that the core's algebra does not shape.

        Of two, the first is what the signal can fill, and the last is what was asked for.
        """
        limits = self.limits
        shape = self._signal.shape
        if limits.max_blocks == 1:
            if limits.ranks:
                return [(shape,), limits.ranks]
            return [(shape,)]
        n_components = min(max(shape), limits.max_blocks, *limits.widths)
        components = ((1,) * len(shape),) * n_components
        if limits.ranks is None:
            return [components]
        if limits.is_cp and components != limits.ranks:
            return [components, limits.ranks]
        return [limits.ranks]

    def _pad(self, blocks: Sequence[Block]) -> Terms:
        """Return the blocks as terms, with rows of zeros up to the least-squares core's shape."""
        terms = Terms.from_blocks(blocks)
        factors = []
        for length, factor in zip(self._sizes, terms.factors, strict=True):
            padded = np.zeros((length, factor.shape[1]))
            padded[: len(factor)] = factor
            factors.append(padded)
        return terms.with_factors(factors)

    def _polished(self, blocks: Sequence[Block], n_sweeps: int = _FIRST_SWEEPS) -> State:
        """Return the least-squares fit of the core that starts from these blocks."""
        return polish(self._pad(blocks), self._data, self._model, n_sweeps)

    def _fit_random(self, count: int) -> list[State]:
        """Return this many least-squares fits from random blocks, of the first structure to try."""
        ranks = self._ranks_to_try()[0]
        states = []
        for _ in range(count):
            terms = random_terms(self._sizes, ranks, self.rng)
            states.append(self._polished(terms.blocks()))
        return states

    def _leaves_only_noise(self, state: State) -> bool:
        """Return whether the fit leaves no more of the supported subspaces than noise would.

        Noise leaves its variance times a chi-squared variable, with the degrees of freedom that
        those subspaces have and the fit lacks.
        """
        compression = self.compression
        supported = compression.supported
        shape = compression.shape
        assert state.residual is not None
        left_inside = state.residual - compression.energy_beyond(supported)
        available = degrees_of_freedom(shape, (supported,))
        used = degrees_of_freedom(shape, state.structure.ranks)
        spare = max(available - used, 1)
        by_chance = _NOISE_DEVIATIONS * math.sqrt(2 * spare)
        allowed = (_NOISE_FACTOR * spare + by_chance) * compression.variance
        if self.rough:
            return bool(left_inside <= _ROUGH_FACTOR * allowed)
        return not self._may_hide_more and bool(left_inside <= allowed)

    def is_explained_by(self, blocks: Sequence[Block]) -> bool:
        """Return whether these blocks of the tensor leave too little for any start to do better."""
        terms = self.compression.lowered(Terms.from_blocks(blocks))
        factors = [factor[:size] for factor, size in zip(terms.factors, self._sizes, strict=True)]
        state = polish(terms.with_factors(factors), self._data, self._model, _ADAPTING_SWEEPS)
        return self._leaves_only_noise(state)

    def _finished(self, fits: Sequence[Fitted], made: int) -> StartSet:
        """Return fits of the core as starts for the tensor, with all-orthogonal blocks."""
        starts = []
        for state, count in fits:
            terms = self.compression.lifted(state.terms)
            blocks = [truncated(block) for block in terms.blocks()]
            starts.append(Start(blocks, count))
        return StartSet(starts, made)

    def unguided(self, method: str, n_init: int | None) -> StartSet:
        """Return the simple starts of ``method``, which is ``"svd"`` or ``"random"``.

        There is only one SVD start, so any further ones are random.
        """
        core = self.compression.core
        starts = []
        if method == "svd":
            starts.append(Terms.from_blocks(self._deal_directions(core)))
        while len(starts) < (n_init or 1):
            starts.append(random_terms(core.shape, self._ranks_to_try()[-1], self.rng))
        data = self.compression.as_data(core.shape)
        fits = [Fitted(polish(start, data, self._model, UNGUIDED_SWEEPS)) for start in starts]
        return self._finished(fits, len(fits))

    def _demix_short_mode(self) -> Iterator[list[Block]]:
        """Yield a start of (L, L, 1) terms, with one for each direction of a short mode.

        There is none unless the core has three modes, one of which suits a rank of one.
        """
        limits = self.limits
        compression = self.compression
        shape = self._signal.shape
        if len(shape) != 3 or limits.is_cp:
            return
        if limits.ranks:
            mode = int(np.argmin(limits.largest))
            suits = limits.largest[mode] == 1
        else:
            mode = int(np.argmin(shape))
            suits = shape[mode] < np.delete(shape, mode).min()
        n_blocks = shape[mode]
        if not (suits and 1 < n_blocks <= min(limits.max_blocks, _MOST_DEMIXED)):
            return

        sizes = list(self._sizes)
        sizes[mode] = n_blocks
        pieces = demixed(compression.leading(sizes), mode, compression.variance, self.rng)
        # Given ranks do the cutting themselves. Open ones are cut at the noise.
        variance = 0.0 if limits.ranks else compression.variance
        cut = [truncated_matrix(piece, mode, variance, limits.shape) for piece in pieces]
        yield limits.clipped([conformed(piece) for piece in cut])

    def _make_algebraic_starts(self) -> Iterator[Sequence[Block]]:
        """Yield the starts that the core's algebra gives for a given structure, likeliest first."""
        yield from self._demix_short_mode()
        cores = [self._signal]
        if self._may_hide_more:
            cores.append(self._cut_to_model(self._sizes))
        for core in cores:
            yield from splits(core, self.limits, self.compression.variance, self.rng)
        is_matrix = sum(length > 1 for length in self._signal.shape) < 3
        if is_matrix:  # for which the SVD is best
            yield self._deal_directions(self.compression.leading(self._sizes))

    def _draw_starts(self, n_init: int | None) -> Iterator[Sequence[Block]]:
        """Yield ``n_init`` random starts, or as many as the budget allows."""
        structures = self._ranks_to_try()
        affordable = _START_BUDGET // math.prod(self._sizes)
        count = int(np.clip(affordable, LEAST_RANDOM_STARTS, MOST_RANDOM_STARTS))
        if self.limits.is_cp and count > LEAST_RANDOM_STARTS:
            count *= _BATCH_GROWTH
        for number in range(n_init or count):
            # Two starts have the first structure, and the rest have the last.
            ranks = structures[min(number // 2, len(structures) - 1)]
            yield random_terms(self._sizes, ranks, self.rng).blocks()

    def _polish_together(self, starts: Iterable[Sequence[Block]]) -> list[State]:
        """Return the least-squares fits from these starts, as one batch."""
        terms = [self._pad(blocks) for blocks in starts]
        return polish_all(terms, self._data, self._model, _FIRST_SWEEPS)

    def _field(self, n_init: int | None) -> Iterator[State]:
        """Yield the polished starts that may enter the race, making each only when it is needed.

        For CP the first algebraic start comes alone, since it may be enough. The random ones follow
        as a batch, and the other algebraic ones only if too few agree.
        """
        algebraic = self._make_algebraic_starts()
        drawn = self._draw_starts(n_init)
        if not self.limits.is_cp:
            yield from map(self._polished, chain(algebraic, drawn))
            return
        first_states = self._polish_together(islice(algebraic, 1))
        yield from first_states
        random_states = self._polish_together(drawn)
        yield from random_states
        best = ranked(map(Fitted, first_states + random_states))[0]
        if best.starts <= AGREEING_STARTS:
            yield from self._polish_together(algebraic)

    def make_first_start(self) -> Terms | None:
        """Return the likeliest algebraic start for CP as terms of the tensor, if there is one."""
        terms = split_into_components(self._signal)
        if terms is None:
            blocks = next(self._make_algebraic_starts(), None)
            if not blocks:
                return None
            terms = Terms.from_blocks(blocks)
        return self.compression.lifted(terms)

    def _exchange_pieces(self, state: State) -> State:
        """Return the fit after splitting pairs of blocks afresh while that helps, within a budget.

        If no exchange helps, it is the very same state.
        """
        core = self.compression.leading(self._sizes)
        budget = min(_START_BUDGET // self._data.size, MOST_EXCHANGES)
        while budget > 0 and not self._leaves_only_noise(state):
            count = min(budget, _EXCHANGES_PER_FIT)
            for blocks in islice(exchanges(state.terms, core, self.rng), count):
                budget -= 1
                trial = self._polished(blocks)
                if trial.elbo > state.elbo + _EXCHANGE_GAIN:
                    state = trial
                    break
            else:  # none helped
                break
        return state

    def _fit_each_structure(self) -> tuple[list[Fitted], int]:
        """Return the best fit of each structure that the algebra suggests, and how many were made.

        The first is the signal as one block.
        """
        made = 0
        best: dict[Ranks, Fitted] = {}
        algebraic = splits(self._signal, self.limits, self.compression.variance, self.rng)
        for blocks in chain([self._make_single_block()], algebraic, self._demix_short_mode()):
            ranks = tuple(sorted(block.core.shape for block in blocks))
            earlier = best.get(ranks)
            if earlier is not None and self._leaves_only_noise(earlier.state):
                continue
            fit = Fitted(self._polished(blocks, _STRUCTURE_SWEEPS))
            made += 1
            if earlier is not None:
                fit = ranked([earlier, fit])[0]
            best[ranks] = fit
        return list(best.values()), made

    def _structures(self, n_init: int | None) -> StartSet:
        """Return the most promising of fits with different structures, allowing for their sizes."""
        fits, made = self._fit_each_structure()
        # One block that holds all of the signal says nothing about how that splits.
        if n_init is not None or not any(self._leaves_only_noise(fit.state) for fit in fits[1:]):
            trials = self._fit_random(n_init or 1)
            fits += ranked(map(Fitted, trials))
            made += len(trials)

        fits.sort(key=lambda fit: -estimate_score(fit.state, self.limits))
        leader = fits[0].state
        gap = FINALIST_GAP
        if not self._leaves_only_noise(leader):
            gap = max(gap, FINALIST_GAP_PER_ENTRY * self.compression.n_entries)
        least = estimate_score(leader, self.limits) - gap
        finalists = [
            fit for fit in fits[:_FINALISTS] if estimate_score(fit.state, self.limits) > least
        ]
        return self._finished(finalists, made)

    def _estimate_tucker_score(self, ranks: tuple[int, ...]) -> float:
        """Return about the score of the core's leading part of this shape, as one block."""
        compression = self.compression
        variance = compression.energy_beyond(ranks) / compression.n_entries + compression.floor
        return -compression.n_entries / 2 * math.log(variance) - _estimate_cost(
            (ranks,), self.limits
        )

    @cached_property
    def _tucker_ranks(self) -> tuple[int, ...]:
        """About the best ranks for a single block, from lowering them greedily, one at a time."""
        ranks = self._signal.shape
        path = [ranks]
        while max(ranks) > 1:
            smaller = [
                (*ranks[:mode], rank - 1, *ranks[mode + 1 :])
                for mode, rank in enumerate(ranks)
                if rank > 1
            ]
            ranks = max(smaller, key=self._estimate_tucker_score)
            path.append(ranks)
        return max(path, key=self._estimate_tucker_score)

    def lead_of_one_block(self) -> float:
        """Return about the nats by which the best Tucker model will beat a short fit of CP."""
        tucker_score = self._estimate_tucker_score(self._tucker_ranks)
        components = self._deal_directions(self.compression.leading(self._sizes))
        return tucker_score - estimate_score(self._polished(components), self.limits)

    def _make_single_block(self) -> list[Block]:
        """Return the signal as one block, cut to the limits.

        If it has to compete with other structures, it is also cut to the ranks that pay.
        """
        core = self._signal
        if self.limits.seeks_blocks:
            core = self._cut_to_model(self._tucker_ranks)
        identities = [np.eye(length) for length in core.shape]
        return self.limits.clipped([Block(core, identities)])

    def automatic(self, n_init: int | None) -> StartSet:
        """Return the few best of the algebraic and the random starts.

        Unless ``n_init`` sets the number of random ones, a start that leaves only noise ends them.
        """
        if self.limits.max_blocks == 1 or self._signal.size == 1:
            states = [self._polished(self._make_single_block())]
            states += self._fit_random(n_init or 0)
            return self._finished(ranked(map(Fitted, states))[:2], len(states))
        if self.limits.ranks is None and not self.limits.is_cp:
            return self._structures(n_init)

        states = []
        for state in self._field(n_init):
            states.append(state)
            if n_init is None and self._leaves_only_noise(state):
                return self._finished([Fitted(state)], len(states))
        best, *others = race(states, self._data, self._model, _FIRST_SWEEPS)
        exchanged = self._exchange_pieces(best.state)
        if exchanged is not best.state:
            best = Fitted(exchanged)
        return self._finished([best, *others], len(states))
