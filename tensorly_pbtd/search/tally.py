"""What the search saw besides its winner, so that a user can tell how far to trust that."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..parts.state import State
from ..structure.layout import Ranks
from .blocks import extract_supported_blocks


def ranks_in_use(state: State) -> Ranks:
    """Return the supported blocks' ranks, largest first so that equal structures compare equal."""
    ranks = [block.core.shape for block in extract_supported_blocks(state)]
    return tuple(sorted(ranks, reverse=True))


@dataclass(eq=False)
class Tally:
    """A tally is the record of how many starts found the winner, and of the runner-up.

    Attributes
    ----------
    n_starts : the starts that were made
    n_agreed : those that reached the winner's optimum, its own included
    runner_up : the block ranks of the second best structure, if the rank was left open
    gap : the nats by which that structure scored below the winner
    is_settled : false if other seeds are likely to end in other blocks
    """

    n_starts: int = 0
    n_agreed: int = 0
    runner_up: Ranks | None = None
    gap: float | None = None
    is_settled: bool = True

    def count(self, made: int, agreed: int, overtook: bool) -> None:
        """Add a round in which ``made`` starts were made, and ``agreed`` reached the best optimum.

        If the round ``overtook`` the earlier ones, their starts no longer agree.
        """
        self.n_starts += made
        still_agreeing = 0 if overtook else self.n_agreed
        self.n_agreed = min(max(agreed + still_agreeing, 1), self.n_starts)


@dataclass(eq=False)
class Leaders:
    """The leaders are the two best structures seen so far, each with its best state.

    Attributes
    ----------
    _best : from a structure's ranks in use to its best score and state
    """

    _best: dict[Ranks, tuple[float, State]] = field(default_factory=dict)

    def add(self, state: State, score: float) -> None:
        """Keep the state if it is the best of its structure, and that is one of the two best."""
        ranks = ranks_in_use(state)
        if ranks not in self._best or score > self._best[ranks][0]:
            self._best[ranks] = (score, state)
        if len(self._best) > 2:
            worst = min(self._best, key=lambda key: self._best[key][0])
            del self._best[worst]

    def other_than(self, state: State) -> State | None:
        """Return the best state whose structure differs from this one's, if there is any."""
        own_ranks = ranks_in_use(state)
        others = [entry for ranks, entry in self._best.items() if ranks != own_ranks]
        if not others:
            return None
        _, best = max(others, key=lambda entry: entry[0])
        return best
