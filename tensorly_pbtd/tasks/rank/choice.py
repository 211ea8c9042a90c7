"""The choice of a rank, for any model: one that can be interpreted, or the one of best ELBO."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

from ...models.problem import E, Problem
from ...models.samples import Samples
from ...results.degeneracy import blocks_in_use
from ...results.selection import Evidence
from ...runtime.progress import progress_bar
from ...runtime.threads import single_thread
from ..halves import draw_halves
from .evidence import get_elbo
from .ladder import Ladder
from .rule import Verdict, choose, is_settled

#: The nats by which a judge must favour a rank that the evidence does not.
_IMPLAUSIBLE = 5.0
#: The ranks in a row that must lower the ELBO to end the search, since one start may fail.
_LOSING_RANKS = 2


class RankChoice(NamedTuple, Generic[E]):
    """The rule's verdict, with the evidence for each rank that was tried and its rough fit."""

    verdict: Verdict
    rows: tuple[Evidence, ...]
    fits: dict[int, E]

    @property
    def best(self) -> E:
        """The rough fit of the chosen rank."""
        return self.fits[self.verdict.rank]

    def judged_by(self, measure_cost: Callable[[E, int], float]) -> RankChoice[E]:
        """Return the choice of a judge, who gives a cost in nats for a fit and its rank.

        A rank that is not plausible has a handicap.
        """
        costs = {}
        for row in self.rows:
            costs[row.rank] = measure_cost(self.fits[row.rank], row.rank)
            if row.rank not in self.verdict.plausible:
                costs[row.rank] += _IMPLAUSIBLE
        rank = min(costs, key=costs.__getitem__)
        return self._replace(verdict=self.verdict._replace(rank=rank))


def choose_stable_rank(
    problem: Problem[E],
    samples: Samples,
    ranks: Sequence[int],
    may_stop: bool,
    verbose: bool | int,
) -> RankChoice[E]:
    """Return the rank that can be interpreted, among these rising ones.

    ``samples`` are what is halved. With ``may_stop``, ranks far beyond the best are not tried.
    """
    with single_thread(), progress_bar(len(ranks), "ranks", verbose) as bar:
        ladder = Ladder(problem, draw_halves(problem, samples))
        for rank in ranks:
            ladder.add(rank)
            bar.update()
            if may_stop and is_settled(ladder.list_rows(), problem.look_ahead):
                bar.total = bar.n
                break
        rows = tuple(ladder.list_rows())
    return RankChoice(choose(rows), rows, ladder.fits)


def fit_best_rank(problem: Problem[E], highest_rank: int, verbose: bool | int) -> E:
    """Return the rough fit of best ELBO, from ranks that rise until that has stopped improving.

    It is ``rank="auto"`` for a model whose own search cannot add and drop components.
    """
    with single_thread(), progress_bar(highest_rank - 1, "ranks", verbose) as bar:
        best = problem.fit_rank(1)
        best_rank = 1
        for rank in range(2, highest_rank + 1):
            found = problem.fit_rank(rank)
            if len(blocks_in_use(found)) == rank and get_elbo(found) > get_elbo(best):
                best = found
                best_rank = rank
            bar.update()
            if rank - best_rank >= _LOSING_RANKS:
                bar.total = bar.n
                break
    return best
