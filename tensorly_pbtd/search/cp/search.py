"""The start of a CP fit, found on the compiled kernel and handed to the engine."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from ...data.batches import find_full_batches
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...parts.state import State
from ...structure.layout import Ranks, structure_of
from ...structure.terms import Terms
from ..blocks import conformed
from ..competition import LEAST_MOVES, SCORE_MARGIN
from ..compression import MOST_USED_UP, Compression, compress, degrees_of_freedom
from ..restarts import CROWDED
from ..rounds import SPARE_COLUMNS, Search
from ..starts import AGREEING_STARTS, LEAST_RANDOM_STARTS, Starts
from .coverage import lift_fit, lower_terms, pose_core
from .moves import Moves
from .race import GIVEN_RANK_BONUS, ROUGH, THOROUGH, Race, choose_width
from .starts import StartMaker, fit_outwards

#: Starts in a round, and the most rounds. On hard real studies, one start in ten ends best.
_STARTS_IN_A_ROUND = 8
_MOST_ROUNDS = 4
#: If this share of the starts agree, although they are of several kinds, the search is over.
_NEARLY_ALL = 0.75
#: Otherwise the rounds go on until this many agree, and exchanges follow.
_ENOUGH_AGREEING = 4
#: Multiplications after which no round is begun, and no exchange. They take a few seconds.
_WORK_FOR_ROUNDS = 5e9
_WORK_FOR_EXCHANGES = 1e10


@dataclass(frozen=True, eq=False)
class KernelSearch(Search):
    """The search for a CP start. It makes more starts for as long as there is reason for doubt.

    Attributes
    ----------
    held : the kernel's copy of the tensor; a large one has none, and only its core is searched
    """

    held: CPProblem | None = field(default=None, kw_only=True)

    @property
    def _most_rank(self) -> int:
        return self.limits.max_blocks

    @property
    def _is_open(self) -> bool:
        """Whether the rank is to be found."""
        return self.limits.ranks is None

    @property
    def _is_thorough(self) -> bool:
        """Whether the best optimum matters. With an open rank, real data have countless alike."""
        return self.limits.slack == 1 and not self._is_open

    def run(self, given: State | None = None) -> State:
        """Return the state of the best fit that the kernel finds."""
        race, compression = self._prepare_race()
        best = race.converge(self._find_best(race, compression), self.limits.slack)
        if self._is_open and best.n_in_use:
            best = self._note_runner_up(race.fill_holes(best, best.rank), best)
        state = self._make_state(race.problem, best)
        if self.held is None and compression is not None:
            return replace(state, stand_in=self._find_stand_in(compression))
        return state

    def _find_best(self, race: Race, compression: Compression | None) -> CPFit:
        """Return the best fit. The search ends as soon as there is no sign of a better one."""
        best = self._challenge(race, None, self._list_first_starts(race, compression))
        if best.n_in_use < self._most_rank:
            best = self._improve(race, best, tries_exchanges=False)
        if self.n_init is None and Moves(race, self.rng).stands_clear(best):
            return best
        best = self._run_rounds(race, best)
        return self._improve(race, best, self._is_thorough and not self._is_unanimous())

    def _compress_large(self) -> Compression:
        """Return the compression of a large, complete tensor, in as few passes as it needs."""
        clear = self._compress_if_clear()
        if clear is not None:
            return clear
        widths = self.limits.widths
        return compress(self.data, widths, (1,) * len(widths), self.rng)

    def _prepare_race(self) -> tuple[Race, Compression | None]:
        """Return the rules of the race, and the compression of a complete tensor."""
        heats = THOROUGH if self._is_thorough else ROUGH
        bonus = 0.0 if self._is_open else GIVEN_RANK_BONUS
        if self.held is None:
            compression = self._compress_large()
            problem = pose_core(compression.as_data(), self.model)
            return Race(problem, problem, heats, bonus), compression
        small = self.held.compress(choose_width(self._most_rank))
        race = Race(self.held, small, heats, bonus)
        if not small.is_plain:
            return race, None
        core, bases = small.find_ordered_core()
        return race, Compression(core, bases, self.data.size, small.outside, self.data.floor)

    def _lower(self, race: Race, terms: Terms) -> CPFit:
        """Return terms as a start in the race, within the model's constraints."""
        if self._is_rigid:
            terms = Terms.from_blocks([conformed(block, self.model) for block in terms.blocks()])
        return lower_terms(race.stand_in, terms)

    def _list_first_starts(self, race: Race, compression: Compression | None) -> list[CPFit]:
        """Return the likeliest starts: from the core's algebra, or from batches and at random."""
        if compression is not None:
            terms = Starts(compression, self.limits, self.rng).make_first_start()
            if terms is not None:
                return [self._lower(race, terms)]
        rank = 1 if self._is_open else self._most_rank
        maker = StartMaker(race.stand_in, self.rng)
        return self._fit_batches(race, rank) + maker.draw_random(rank, LEAST_RANDOM_STARTS)

    def _fit_batches(self, race: Race, rank: int) -> list[CPFit]:
        """Return starts that spread from the largest batches, if the holes come in blocks."""
        starts = []
        for batch in find_full_batches(self.data)[:AGREEING_STARTS]:
            outwards = fit_outwards(race.problem, batch, rank, choose_width(rank), self.rng)
            starts.append(self._lower(race, lift_fit(*outwards)))
        return starts

    def _choose_rank_of_starts(self, best: CPFit) -> int:
        """Return the rank of fresh starts. An open one gets room to spare beyond the best fit's."""
        if not self._is_open:
            return self._most_rank
        rank = best.n_in_use + SPARE_COLUMNS
        cost = degrees_of_freedom(self.data.shape, self._list_ranks(1)) / self.data.n_observed
        if self._most_rank * cost > CROWDED:  # much of the signal may pass for noise
            rank = max(rank, int(MOST_USED_UP / cost))
        return min(rank, self._most_rank)

    def _run_rounds(self, race: Race, best: CPFit) -> CPFit:
        """Return the best fit after rounds of varied starts, which end once enough agree."""
        rank = self._choose_rank_of_starts(best)
        race = race.fill_holes(best, rank)
        count = self.n_init or self.limits.ration(_STARTS_IN_A_ROUND)
        starts = self._fit_batches(race, rank) if self._is_open else []
        for _ in range(_MOST_ROUNDS if self._is_thorough and self.n_init is None else 1):
            starts += StartMaker(race.stand_in, self.rng).draw_varied(rank, count)
            best = self._challenge(race, best, starts)
            starts = []
            has_settled = self._is_unanimous() or self.tally.n_agreed >= _ENOUGH_AGREEING
            if has_settled or race.meter.spent > _WORK_FOR_ROUNDS:
                break
        return best

    def _is_unanimous(self) -> bool:
        return self.tally.n_agreed >= _NEARLY_ALL * self.tally.n_starts

    def _challenge(self, race: Race, best: CPFit | None, starts: list[CPFit]) -> CPFit:
        """Return the better of a fit and the winner of these starts, and count those that agree."""
        rival, n_agreed = race.run(starts)
        gain = np.inf if best is None else race.score(rival) - race.score(best)
        n_agreed = n_agreed if gain >= -race.same_optimum else 0
        self.tally.count(len(starts), n_agreed, overtook=gain > race.same_optimum)
        if best is None or gain > SCORE_MARGIN:
            return rival
        return best

    def _improve(self, race: Race, best: CPFit, tries_exchanges: bool) -> CPFit:
        """Return the fit after as many moves as raise its score."""
        for _ in range(LEAST_MOVES + self._most_rank):
            moves = Moves(race.fill_holes(best, best.rank + 1), self.rng)
            rivals = moves.list_resized(best, self._most_rank)
            is_full = best.n_in_use == self._most_rank
            if tries_exchanges and is_full and race.meter.spent < _WORK_FOR_EXCHANGES:
                rivals = chain(rivals, moves.list_exchanged(best))
            best, has_moved = self._take_move(race, best, rivals)
            if not has_moved:
                break
        return best

    def _take_move(self, race: Race, best: CPFit, rivals: Iterator[CPFit]) -> tuple[CPFit, bool]:
        """Return the first rival that is another and better optimum, and whether there was one.

        A rival that has only converged further replaces the best fit too.
        """
        for rival in rivals:
            gain = race.score(rival) - race.score(best)
            if gain <= SCORE_MARGIN:
                continue
            if rival.n_in_use != best.n_in_use:  # the starts led here, by way of this move
                return rival, True
            if gain > race.same_optimum:
                self.tally.count(1, 1, overtook=True)
                return rival, True
            best = rival
        return best, False

    def _note_runner_up(self, race: Race, best: CPFit) -> CPFit:
        """Report how far the next lower rank is behind, and return the better of the two."""
        other = Moves(race, self.rng).shrink(best)
        if race.score(other) > race.score(best) + SCORE_MARGIN:
            best, other = other, best
        if other.n_in_use != best.n_in_use:
            self.tally.runner_up = self._list_ranks(other.n_in_use)
            self.tally.gap = max(race.score(best) - race.score(other), 0.0)
        return best

    def _list_ranks(self, n_components: int) -> Ranks:
        """Return the block ranks of a CP model."""
        return ((1,) * len(self.data.shape),) * n_components

    def _make_state(self, problem: CPProblem, fit: CPFit) -> State:
        """Return the engine's state at a fit, with the rest of a given rank switched off."""
        found = lift_fit(problem, fit)
        rank = fit.rank if self._is_open else self._most_rank
        weights = np.zeros(rank)
        weights[: fit.rank] = found.core * fit.in_use
        factors = tuple(np.zeros((length, rank)) for length in problem.shape)
        for factor, columns in zip(factors, found.factors, strict=True):
            factor[:, : fit.rank] = columns * fit.in_use
        terms = Terms(structure_of(self._list_ranks(rank)), weights, factors)
        return self.model.start(terms, self.model.likelihood.start(self.data, fit.noise_precision))
