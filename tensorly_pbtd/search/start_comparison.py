"""From a round's starts to its winner: which are followed through the moves, and which agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..parts.state import Noise, State
from .blocks import extract_supported_blocks, reweighted
from .competition import ROUND_GAIN, SCORE_MARGIN, Competition
from .least_squares import Fitted
from .regrouping import Regrouping, may_hide_blocks
from .starts import FINALIST_GAP, FINALIST_GAP_PER_ENTRY, Start, Starts
from .tally import Tally, ranks_in_use

#: Nats for each entry by which two optima must differ, where that is more than ``ROUND_GAIN``.
_ROUND_GAIN_PER_ENTRY = 1e-3
#: Nats by which the winner must lead the next structure. Three are odds of twenty to one.
_DECISIVE_GAP = 3.0


def same_optimum(n_observed: int) -> float:
    """Return the nats within which two fits count as one optimum, apart from convergence."""
    return max(ROUND_GAIN, _ROUND_GAIN_PER_ENTRY * n_observed)


@dataclass(frozen=True, eq=False)
class StartComparison:
    """A comparison is a round's last stage, which picks the best start and counts its equals.

    Every start gets a short trial. Only the most promising are *followed*: swept until they settle,
    and improved by moves.

    Attributes
    ----------
    competition : sweeps and scores the starts
    tally : takes the counts of starts, and the runner-up
    moves : whether the structure in use may be changed
    shares_filling : whether all starts saw one guess at the holes, and so count as one
    """

    competition: Competition
    tally: Tally
    moves: bool
    shares_filling: bool = False

    @property
    def _reach(self) -> float:
        """The nats that moves may make up."""
        for_all_entries = FINALIST_GAP_PER_ENTRY * self.competition.data.n_observed
        return max(FINALIST_GAP, for_all_entries)

    def _try_starts(
        self, held: list[Fitted], starts: Sequence[Start], noise: Noise, slack: float
    ) -> list[Fitted]:
        """Return the fits already ``held``, followed by each start after a few sweeps.

        A start's sweeps end once it cannot come within ``slack`` nats of the best so far.
        """
        competition = self.competition
        entries = list(held)
        for blocks, count in starts:
            lead = max((competition.score(entry.state) for entry in entries), default=-np.inf)
            state = competition.trial(blocks, noise, lead - slack)
            if state is not None:
                entries.append(Fitted(state, count))
        return entries

    def _follow(self, state: State) -> State:
        """Return the state once it has settled, and has taken any moves that are allowed."""
        competition = self.competition
        state = competition.refreshed(competition.settle(state))
        if self.moves:
            return competition.improve(state)
        return state

    def _let_overtake(
        self, best: State, entries: list[Fitted], reach: float, outcomes: list[Fitted]
    ) -> State:
        """Follow the first entry within ``reach`` nats of ``best``, and return the better one.

        Every entry is appended to ``outcomes``, as it ended.
        """
        score = self.competition.score
        may_follow = reach != 0
        for state, count in entries:
            if may_follow and score(state) > score(best) - reach:
                state = self._follow(state)
                may_follow = False
                if score(state) > score(best) + SCORE_MARGIN:
                    best = state
            outcomes.append(Fitted(state, count))
        return best

    def _note_runner_up(self, best: State) -> State:
        """Tally the second best structure and its gap, and return the better of the two states."""
        competition = self.competition
        score = competition.score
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

    def _is_settled(self, best: State) -> bool:
        """Return whether other seeds are likely to end in the winner's blocks.

        They are not if another structure scores about as well. Nor are they if the blocks leave
        more than noise, in data that have no sharp rank or that may hide other blocks.
        """
        compression = self.competition.compression
        weights = self.competition.weights
        blocks = extract_supported_blocks(best)
        if len(blocks) < 2 or compression is None or weights is None:
            return True
        if self.tally.gap is not None and self.tally.gap < _DECISIVE_GAP:
            return False
        if compression.is_sharp and not may_hide_blocks(best, compression):
            return True
        maker = Starts(compression, self.competition.limits, self.competition.rng)
        return maker.is_explained_by(reweighted(blocks, weights, 0.5))

    def _count_agreement(
        self, best: State, incumbent: State | None, outcomes: list[Fitted], made: int
    ) -> None:
        """Tally the starts that were ``made``, and those with the winner's structure and score."""
        score = self.competition.score
        least_score = score(best) - same_optimum(self.competition.data.n_observed)
        agreed = 0
        for state, count in outcomes:
            if score(state) > least_score and ranks_in_use(state) == ranks_in_use(best):
                agreed += count
        overtook = incumbent is None or score(incumbent) < least_score
        if not self.shares_filling:
            self.tally.count(made, agreed, overtook)
        elif overtook:  # otherwise the incumbent filled the holes, and agrees only with itself
            self.tally.count(1, 1, overtook)

    def winner(
        self,
        incumbent: State | None,
        rivals: Sequence[State],
        starts: Sequence[Start],
        made: int,
        noise: Noise,
    ) -> State:
        """Return the best state that the incumbent, the rivals and the starts lead to.

        The leader after the trials is followed. With rivals, the data are hard, so it is the
        earliest entry that could still win. A search for blocks follows one more, if that could.

        Parameters
        ----------
        incumbent : the winner of the earlier rounds, if any
        rivals : the winners of other searches
        starts : this round's finalists
        made : how many starts those were chosen from
        noise : what the starts begin with
        """
        competition = self.competition
        score = competition.score
        is_open = competition.limits.ranks is None
        reach = self._reach if rivals else 0.0
        second_reach = max(reach, FINALIST_GAP if competition.limits.seeks_blocks else 0.0)
        held = [Fitted(rival, 1) for rival in rivals]
        if incumbent is not None:
            held.insert(0, Fitted(incumbent, 0))
        entries = self._try_starts(held, starts, noise, second_reach)

        # The earlier entry stays ahead unless it clearly loses, so that rounding decides nothing.
        lead = max(score(entry.state) for entry in entries)
        least_score = lead - max(reach, SCORE_MARGIN)
        first = next(entry for entry in entries if score(entry.state) >= least_score)
        entries.sort(key=lambda entry: (entry is not first, -round(score(entry.state), 1)))
        best = self._follow(first.state)
        outcomes = [Fitted(best, first.starts)]
        best = self._let_overtake(best, entries[1:], second_reach, outcomes)

        compression = competition.compression
        assert compression is not None
        if is_open and may_hide_blocks(best, compression):
            regrouping = Regrouping(compression, competition.limits, competition.rng)
            regrouped = regrouping.make_starts(best)
            entries = self._try_starts([Fitted(best, 0)], regrouped, noise, reach)[1:]
            entries.sort(key=lambda entry: -round(score(entry.state), 1))
            best = self._let_overtake(best, entries, self._reach, outcomes)
            made += len(regrouped)
        if is_open:
            for state, _ in outcomes:
                competition.leaders.add(state, score(state))
            best = self._note_runner_up(best)
        if competition.limits.seeks_blocks:
            self.tally.is_settled = self._is_settled(best)

        self._count_agreement(best, incumbent, outcomes, made + len(rivals))
        return best
