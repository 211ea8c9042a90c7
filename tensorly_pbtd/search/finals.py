"""From a round's starts to its winner: which are followed through the moves, and which agree."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..model.state import Noise, State
from .blocks import blocks_in_use, conformed
from .competition import Competition
from .least_squares import Fitted
from .limits import StructureLimits
from .settings import SETTINGS
from .starts import Start, Starts
from .tally import Tally, ranks_in_use


def same_optimum(n_observed: int) -> float:
    """Nats by which two optima differ, where convergence alone would not part them."""
    return max(SETTINGS.round_gain, SETTINGS.round_gain_per_entry * n_observed)


def _overlaps(state: State) -> bool:
    """Whether the largest block and the others have much the same subspace, in every mode."""
    blocks = sorted(map(conformed, blocks_in_use(state)), key=lambda block: -block.core.size)
    if len(blocks) < 2 or min(blocks[0].core.shape) < 2:
        return False
    for own, *others in zip(*(block.factors for block in blocks), strict=True):
        span = np.linalg.qr(np.hstack(others))[0]
        shared = np.sum((span.T @ own) ** 2) / min(span.shape[1], own.shape[1])
        if shared < max(SETTINGS.alike_subspaces, span.shape[1] / len(span)):  # or than by chance
            return False
    return True


@dataclass(frozen=True, eq=False)
class Finals:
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
        per_entry = SETTINGS.finalist_gap_per_entry * self.competition.data.n_observed
        return max(SETTINGS.finalist_gap, per_entry)

    def _entries(
        self, held: list[Fitted], starts: Sequence[Start], noise: Noise, slack: float
    ) -> list[Fitted]:
        """Those held, and the starts after a trial, which ends if they fall ``slack`` behind."""
        competition, entries = self.competition, list(held)
        for blocks, count in starts:
            lead = max((competition.score(entry.state) for entry in entries), default=-np.inf)
            if (state := competition.trial(blocks, noise, lead - slack)) is not None:
                entries.append(Fitted(state, count))
        return entries

    def _follow(self, state: State) -> State:
        competition = self.competition
        state = competition.refreshed(competition.settle(state))
        return competition.improve(state) if self.moves else state

    def _let_overtake(
        self, best: State, entries: list[Fitted], reach: float, ends: list[Fitted]
    ) -> State:
        """The best, once the first within ``reach`` is followed. ``ends`` takes each outcome."""
        score = self.competition.score
        for state, count in entries:
            if reach and score(state) > score(best) - reach:
                state, reach = self._follow(state), 0
                best = state if score(state) > score(best) + SETTINGS.margin else best
            ends.append(Fitted(state, count))
        return best

    def _regrouped(self, best: State) -> Iterator[Start]:
        """Starts with the winner's columns dealt out evenly to equal blocks.

        Blocks with nearly the same subspaces look like fewer, larger ones, and no move parts them.
        """
        competition, ranks = self.competition, ranks_in_use(best)
        limits, compression = competition.limits, competition.compression
        assert compression is not None
        widths, size = np.sum(ranks, axis=0), sum(map(math.prod, ranks))
        if not 0 < size <= SETTINGS.regrouped_elements or widths.max() > SETTINGS.regrouped_columns:
            return
        # The weakest directions are in the noise, and a poor structure repeats others.
        total = min(widths.max(), max(compression.supported) + SETTINGS.unseen_directions)
        for side in SETTINGS.regrouped_sides:
            rank = tuple(np.rint(side * widths / widths.max()).astype(int).tolist())
            even = (rank,) * round(total / side)
            if min(len(even), *rank) > 1 and even != ranks and limits.slots(even) is not None:
                fixed = StructureLimits.fixed(limits.shape, even)
                yield Starts(compression, fixed, competition.rng).automatic(None).starts[0]

    def _with_runner_up(self, best: State) -> State:
        competition, score = self.competition, self.competition.score
        other = competition.leaders.other_than(best) or competition.neighbour(best)
        if other is None:
            return best
        if score(other) > score(best) - SETTINGS.round_gain:  # its trial may have ended too soon
            other = competition.settle(other)
        if score(other) > score(best) + SETTINGS.margin:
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
        score, reach = self.competition.score, self._reach if rivals else 0.0
        held = [Fitted(incumbent, 0)] if incumbent else []
        entries = self._entries([*held, *(Fitted(s, 1) for s in rivals)], starts, noise, reach)
        lead = max(score(entry.state) for entry in entries)
        # The earlier entry stays ahead unless it clearly loses, so that rounding decides nothing.
        first = next(e for e in entries if score(e.state) >= lead - max(reach, SETTINGS.margin))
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
