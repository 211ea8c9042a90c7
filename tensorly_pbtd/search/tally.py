"""What the search saw besides its winner, so that a user can tell how far to trust that."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..parts.state import State
from ..structure.layout import Ranks
from .blocks import extract_supported_blocks


def ranks_in_use(state: State) -> Ranks:
    """Largest first, so that equal structures compare equal."""
    return tuple(
        sorted((block.core.shape for block in extract_supported_blocks(state)), reverse=True)
    )


@dataclass(eq=False)
class Tally:
    """``gap`` is the nats by which the ``runner_up`` structure scored below the winner."""

    n_starts: int = 0
    n_agreed: int = 0
    runner_up: Ranks | None = None
    gap: float | None = None

    def count(self, made: int, agreed: int, overtook: bool) -> None:
        """A round's starts. If it ``overtook`` the earlier rounds, theirs no longer agree."""
        self.n_starts += made
        self.n_agreed = min(max(agreed + (0 if overtook else self.n_agreed), 1), self.n_starts)


@dataclass(eq=False)
class Leaders:
    """The best states seen of the two best structures, with their scores."""

    _best: dict[Ranks, tuple[float, State]] = field(default_factory=dict)

    def add(self, state: State, score: float) -> None:
        ranks = ranks_in_use(state)
        if ranks not in self._best or score > self._best[ranks][0]:
            self._best[ranks] = (score, state)
        if len(self._best) > 2:
            del self._best[min(self._best, key=lambda key: self._best[key][0])]

    def other_than(self, state: State) -> State | None:
        others = [entry for ranks, entry in self._best.items() if ranks != ranks_in_use(state)]
        if others:
            return max(others, key=lambda entry: entry[0])[1]
        return None
