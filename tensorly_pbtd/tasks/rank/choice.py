"""The choice of a rank, for any model: one that can be interpreted, or the one of best ELBO."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Generic, NamedTuple

from ...models.problem import E, Problem
from ...models.samples import Samples
from ...results.degeneracy import blocks_in_use
from ...results.selection import Evidence
from ...runtime.progress import progress_bar
from ...runtime.threads import single_thread
from ..halves import draw_halves
from .causes import list_causes
from .coefficients import COEFFICIENTS
from .evidence import choose_sample_mode, get_elbo
from .ladder import Ladder
from .rule import Verdict, choose, is_settled

#: The nats by which a judge must favour a rank that the evidence does not.
_IMPLAUSIBLE = 5.0
#: The ranks in a row that must lower the ELBO to end the search, since one start may fail.
_LOSING_RANKS = 2
#: The same where some raise it with twins that cancel, as a rank below the right one can.
_RANKS_WITH_TWINS = 3
#: The most causes of extra components that a summary names.
_MOST_CAUSES = 3


class RankChoice(NamedTuple, Generic[E]):
    """The verdict, with the evidence for each rank that was tried and its rough fit.

    ``sample_mode`` is the mode of the scores.
    """

    verdict: Verdict
    rows: tuple[Evidence, ...]
    fits: dict[int, E]
    sample_mode: int

    @property
    def best(self) -> E:
        """The rough fit of the chosen rank, or of the lowest one if that is zero."""
        return self.fits[self.verdict.rank or min(self.fits)]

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

    def name_causes(self, mode_names: Sequence[str]) -> tuple[str, ...]:
        """Return sentences on what may lie behind an extra component, at or just above the choice.

        They are for the lowest of those ranks at which any cause shows.
        """
        highest = max(self.verdict.plausible[-1], self.verdict.rank + 1)
        for row in self.rows:
            if self.verdict.rank <= row.rank <= highest and row.in_use == row.rank:
                causes = list_causes(self.fits[row.rank], self.sample_mode, mode_names)
                if causes:
                    return tuple(f"At rank {row.rank}, {own}." for own in causes[:_MOST_CAUSES])
        return ()


def choose_stable_rank(
    problem: Problem[E],
    samples: Samples,
    ranks: Sequence[int],
    may_stop: bool,
    verbose: bool | int,
) -> RankChoice[E]:
    """Return the probable number of sources, among zero and these rising ranks.

    ``samples`` are what is halved. With ``may_stop``, ranks far beyond the best are not tried.
    """
    weights = COEFFICIENTS[problem.kind]
    with single_thread(), progress_bar(len(ranks), "ranks", verbose) as bar:
        ladder = Ladder(problem, draw_halves(problem, samples))
        for rank in ranks:
            ladder.add(rank)
            bar.update()
            if may_stop and is_settled(ladder.list_clues(), weights, problem.look_ahead):
                bar.total = bar.n
                break
        clues = ladder.list_clues()

    twins = {rank: problem.count_splits(ladder.fits[rank]) for rank in ladder.findings}
    verdict = choose(clues, problem.kind, 0, twins)
    chances = verdict.probabilities
    rows = tuple(replace(own.evidence, probability=chances[own.evidence.rank]) for own in clues)
    fits = {row.rank: ladder.fits[row.rank] for row in rows}
    return RankChoice(verdict, rows, fits, choose_sample_mode(fits[ranks[0]], samples.mode))


def fit_best_rank(problem: Problem[E], highest_rank: int, verbose: bool | int) -> E:
    """Return the rough fit of best ELBO, from ranks that rise until that has stopped improving.

    It is ``rank="auto"`` for a model whose own search cannot add and drop components. A fit with
    twins does not count. One that splits a source ends the search, since all that is left to find
    is then fainter than the model's own faults.
    """
    with single_thread(), progress_bar(highest_rank - 1, "ranks", verbose) as bar:
        best = problem.fit_rank(1)
        best_rank = 1
        for rank in range(2, highest_rank + 1):
            found = problem.fit_rank(rank)
            is_better = len(blocks_in_use(found)) == rank and get_elbo(found) > get_elbo(best)
            if is_better and problem.count_sources(found) == rank:
                best = found
                best_rank = rank
            bar.update()
            patience = _RANKS_WITH_TWINS if is_better else _LOSING_RANKS
            if rank - best_rank >= patience or (is_better and problem.count_splits(found)):
                bar.total = bar.n
                break
    return best
