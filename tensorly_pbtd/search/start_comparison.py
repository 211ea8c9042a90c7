"""From a round's starts to its winner: which are followed through the moves, and which agree."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..parts.state import Noise, State
from .blocks import conformed, extract_supported_blocks
from .competition import ROUND_GAIN, SCORE_MARGIN, Competition
from .least_squares import Fitted
from .limits import StructureLimits
from .starts import FINALIST_GAP, FINALIST_GAP_PER_ENTRY, Start, Starts
from .tally import Tally, ranks_in_use

#: A round that gains fewer nats than this, or than this for each entry, is the last.
_ROUND_GAIN_PER_ENTRY = 1e-3
#: A winner is tried as equal blocks of about these sides, if it has at most so many columns
#: and core elements. Beyond, each such search takes as long as the whole first one.
_REGROUPED_SIDES = (2, 3, 4, 6)
_REGROUPED_COLUMNS = 14
_UNSEEN_DIRECTIONS = 1
_REGROUPED_ELEMENTS = 800
#: In data of a sharp rank, only if its blocks' subspaces have this mean squared cosine.
_ALIKE_SUBSPACES = 0.6


def same_optimum(n_observed: int) -> float:
    """Nats by which two optima differ, where convergence alone would not part them."""
    return max(ROUND_GAIN, _ROUND_GAIN_PER_ENTRY * n_observed)


def _overlaps(state: State) -> bool:
    """Whether the largest block and the others have much the same subspace, in every mode."""
    blocks = sorted(
        map(conformed, extract_supported_blocks(state)), key=lambda block: -block.core.size
    )
    if len(blocks) < 2 or min(blocks[0].core.shape) < 2:
        return False
    for own, *others in zip(*(block.factors for block in blocks), strict=True):
        span = np.linalg.qr(np.hstack(others))[0]
        shared = np.sum((span.T @ own) ** 2) / min(span.shape[1], own.shape[1])
        if shared < max(_ALIKE_SUBSPACES, span.shape[1] / len(span)):  # or than by chance
            return False
    return True


@dataclass(frozen=True, eq=False)
class StartComparison:
    """``moves`` says whether the structure in use may be changed.

    ``shares_filling`` says that all starts saw one guess at the holes, and so count as one.
    """

    competition: Competition
    tally: Tally
    moves: bool
    shares_filling: bool = False

    @property
    def _reach(self) -> float:
        """The nats that moves may make up."""
        per_entry = FINALIST_GAP_PER_ENTRY * self.competition.data.n_observed
        return max(FINALIST_GAP, per_entry)

    def _entries(
        self, held: list[Fitted], starts: Sequence[Start], noise: Noise, slack: float
    ) -> list[Fitted]:
        """Those held, and the starts after a trial, which ends if they fall ``slack`` behind."""
        competition = self.competition
        entries = list(held)
        for blocks, count in starts:
            lead = max((competition.score(entry.state) for entry in entries), default=-np.inf)
            if (state := competition.trial(blocks, noise, lead - slack)) is not None:
                entries.append(Fitted(state, count))
        return entries

    def _follow(self, state: State) -> State:
        competition = self.competition
        state = competition.refreshed(competition.settle(state))
        if self.moves:
            return competition.improve(state)
        return state

    def _let_overtake(
        self, best: State, entries: list[Fitted], reach: float, ends: list[Fitted]
    ) -> State:
        """The best, once the first within ``reach`` is followed. ``ends`` takes each outcome."""
        score = self.competition.score
        for state, count in entries:
            if reach and score(state) > score(best) - reach:
                state = self._follow(state)
                reach = 0
                best = state if score(state) > score(best) + SCORE_MARGIN else best
            ends.append(Fitted(state, count))
        return best

    def _regrouped(self, best: State) -> Iterator[Start]:
        """Starts with the winner's columns dealt out evenly to equal blocks.

        Blocks with nearly the same subspaces look like fewer, larger ones, and no move parts them.
        """
        competition = self.competition
        ranks = ranks_in_use(best)
        limits = competition.limits
        compression = competition.compression
        assert compression is not None
        widths = np.sum(ranks, axis=0)
        size = sum(map(math.prod, ranks))
        if not 0 < size <= _REGROUPED_ELEMENTS or widths.max() > _REGROUPED_COLUMNS:
            return
        # The weakest directions are in the noise, and a poor structure repeats others.
        total = min(widths.max(), max(compression.supported) + _UNSEEN_DIRECTIONS)
        for side in _REGROUPED_SIDES:
            rank = tuple(np.rint(side * widths / widths.max()).astype(int).tolist())
            even = (rank,) * round(total / side)
            if min(len(even), *rank) > 1 and even != ranks and limits.slots(even) is not None:
                fixed = StructureLimits.fixed(limits.shape, even)
                yield Starts(compression, fixed, competition.rng).automatic(None).starts[0]

    def _with_runner_up(self, best: State) -> State:
        competition = self.competition
        score = self.competition.score
        other = competition.leaders.other_than(best) or competition.neighbour(best)
        if other is None:
            return best
        if score(other) > score(best) - ROUND_GAIN:  # its trial may have ended too soon
            other = competition.settle(other)
        if score(other) > score(best) + SCORE_MARGIN:
            best, other = other, best
        if ranks_in_use(other) != ranks_in_use(best):
            self.tally.runner_up = ranks_in_use(other)
            self.tally.gap = max(score(best) - score(other), 0.0)
        return best

    def winner(
        self,
        incumbent: State | None,
        rivals: Sequence[State],
        starts: Sequence[Start],
        made: int,
        noise: Noise,
    ) -> State:
        """Of the earlier rounds' state, the winners of other searches, and the best of ``made``.

        With ``rivals`` the data are hard. Then the earliest entry that could still win is followed,
        and one more if it still could. Otherwise only the leader is.
        """
        score = self.competition.score
        reach = self._reach if rivals else 0.0
        held = [Fitted(incumbent, 0)] if incumbent else []
        entries = self._entries([*held, *(Fitted(s, 1) for s in rivals)], starts, noise, reach)
        lead = max(score(entry.state) for entry in entries)
        # The earlier entry stays ahead unless it clearly loses, so that rounding decides nothing.
        first = next(e for e in entries if score(e.state) >= lead - max(reach, SCORE_MARGIN))
        entries.sort(key=lambda entry: (entry is not first, -round(score(entry.state), 1)))
        ends = [Fitted(self._follow(first.state), first.starts)]
        best = self._let_overtake(ends[0].state, entries[1:], reach, ends)
        if rivals or (self.competition.limits.ranks is None and _overlaps(best)):
            starts = list(self._regrouped(best))
            entries = self._entries([Fitted(best, 0)], starts, noise, reach)[1:]
            best = self._let_overtake(best, entries, self._reach, ends)
            made += len(starts)
        if self.competition.limits.ranks is None:
            for state, _ in ends:
                self.competition.leaders.add(state, score(state))
            best = self._with_runner_up(best)

        near = score(best) - same_optimum(self.competition.data.n_observed)
        agreed = [c for s, c in ends if score(s) > near and ranks_in_use(s) == ranks_in_use(best)]
        overtook = not incumbent or score(incumbent) < near
        if not self.shares_filling:
            self.tally.count(made + len(rivals), sum(agreed), overtook)
        elif overtook:  # otherwise the incumbent filled the holes, and agrees only with itself
            self.tally.count(1, 1, overtook)
        return best
