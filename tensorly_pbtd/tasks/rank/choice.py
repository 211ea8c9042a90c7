"""The rank that can be interpreted."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Protocol

from ...models.blocks.fitting import Outcome, fit_model
from ...models.blocks.kernel_problem import KernelStudy
from ...models.blocks.problem import EngineStudy, F, Study, get_elbo
from ...models.blocks.result import result_of
from ...results.bootstrap import AGREEING
from ...results.degeneracy import blocks_in_use
from ...results.fit import Fit
from ...results.posterior import noise_groups
from ...results.selection import Evidence, RankSelection
from ...runtime.notices import warn
from ...runtime.progress import progress_bar
from ...runtime.threads import single_thread
from ...search.residuals import Choice
from .rule import FIRST_DISCOUNT, STANDING_OUT, Verdict, choose, is_settled

_IMPLAUSIBLE = 5.0  # nats by which a judge must favour a rank that the evidence does not
_RANK_FOR_LIKELIHOOD = 6  # likelihood="auto" is settled once, so that the ranks compare


class RankStudy(Protocol[F]):
    """What the rule asks of a model and its data. ``Study`` documents the members."""

    look_ahead: ClassVar[int]
    always_revisits: ClassVar[bool]

    @property
    def verbose(self) -> bool | int: ...
    @property
    def least_gain(self) -> float: ...
    def fit_whole(self, rank: int) -> F: ...
    def measure_first_gain(self, fit: F) -> float: ...
    def drop_weakest(self, larger: F, rank: int) -> F: ...
    def agree(self, one: F, other: F) -> float: ...
    def gather_evidence(self, rank: int, whole: F) -> tuple[Evidence, F]: ...


@dataclass(eq=False)
class Ladder(Generic[F]):
    """The best fit of each rank so far, and the evidence for those that were asked for."""

    study: RankStudy[F]
    fits: dict[int, F] = field(default_factory=dict)
    evidence: dict[int, Evidence] = field(default_factory=dict)

    def _fit(self, rank: int) -> F:
        if rank not in self.fits:
            self.fits[rank] = self.study.fit_whole(rank)
        return self.fits[rank]

    def _measure_gain(self, rank: int) -> float:
        fit = self._fit(rank)
        if len(blocks_in_use(fit)) < rank:
            return 0.0
        if rank > 1:
            return get_elbo(fit) - get_elbo(self._fit(rank - 1))
        return self.study.measure_first_gain(fit) / FIRST_DISCOUNT

    def _measure_next_gain(self, rank: int) -> float:
        """Return the most that further components gain, each.

        A poor optimum at the next rank would otherwise make this one stand out.
        """
        next_gain = self._measure_gain(rank + 1)
        own = get_elbo(self.fits[rank])
        later = [
            (get_elbo(fit) - own) / (higher - rank)
            for higher, fit in self.fits.items()
            if higher > rank and len(blocks_in_use(fit)) == higher
        ]
        return max([next_gain, *later])

    def _judge(self, rank: int) -> None:
        self.evidence[rank], self.fits[rank] = self.study.gather_evidence(rank, self._fit(rank))

    def _is_worth_revisiting(self, rank: int) -> bool:
        """Return whether this rank may have a poor optimum, on which all its starts agreed.

        The sign of that is that the next rank gains more.
        """
        next_gain = self._measure_gain(rank + 1)
        if self.study.always_revisits:
            return next_gain > 0
        return next_gain > max(self._measure_gain(rank), 0)

    def _revisit(self, rank: int) -> None:
        """Refit this rank and those below it, while the one above leads to a better fit."""
        while rank > 1 and self._is_worth_revisiting(rank):
            found = self.study.drop_weakest(self.fits[rank + 1], rank)
            known = self.fits[rank]
            if get_elbo(found) <= get_elbo(known) or self.study.agree(found, known) >= AGREEING:
                return
            self.fits[rank] = found
            if rank in self.evidence:
                self._judge(rank)
            rank -= 1

    def add(self, rank: int) -> None:
        """Gather the evidence for this rank. Its lead needs fits of the ranks beside it."""
        self._fit(rank)
        self._revisit(rank)
        self._judge(rank)

    def list_rows(self) -> list[Evidence]:
        rows = []
        for rank in self.evidence:  # first, since every lead depends on all higher fits
            self._fit(rank + 1)
        for rank, row in self.evidence.items():
            gain = self._measure_gain(rank)
            next_gain = self._measure_next_gain(rank)
            least = self.study.least_gain
            # Where the next gains nothing, even a component at the noise's edge stands out.
            lead = max(gain, 0) / max(next_gain, least)
            if next_gain <= 0 < gain:
                lead = max(lead, STANDING_OUT)
            rows.append(replace(row, gain=gain, lead=lead))
        return rows


def climb(study: RankStudy[F], numbers: Sequence[int], may_stop: bool) -> tuple[Verdict, Ladder[F]]:
    """Return the choice among these ranks, and the fits behind it."""
    ladder = Ladder(study)
    with progress_bar(len(numbers), "ranks", study.verbose) as bar, single_thread():
        for rank in numbers:
            ladder.add(rank)
            bar.update()
            if may_stop and is_settled(ladder.list_rows(), study.look_ahead):
                bar.total = bar.n
                break
        verdict = choose(ladder.list_rows())
    return verdict, ladder


def _settle_likelihood(study: EngineStudy, rank: int) -> EngineStudy:
    if study.request.choice.name != "auto":
        return study
    fit = study.fit(study.request, min(rank, _RANK_FOR_LIKELIHOOD))
    choice = Choice(fit.likelihood.name, noise_groups(fit.posterior.noise))
    return replace(study, request=study.request.changed(choice=choice))


def prepare_study(study: EngineStudy, highest_rank: int) -> Study[Any]:
    """Return the study with its likelihood settled, and on the kernel if that covers it."""
    with single_thread():
        study = _settle_likelihood(study, highest_rank)
        if study.block_rank is not None:
            return study
        request = study.request.changed(limits=study.limits(1))
        return KernelStudy.pose(request, study.samples) or study


def choose_rank(
    plan: EngineStudy,
    numbers: Sequence[int],
    may_stop: bool,
    judge: Callable[[Fit], float] | None = None,
) -> tuple[RankSelection, Outcome]:
    """Return the selection among these ranks, and its fit.

    ``judge`` gives a cost in nats, by which the plausible ranks are told apart.
    """
    plan.limits(numbers[-1])  # refuses a bad one before any time is spent
    started = time.monotonic()
    with single_thread():
        study = prepare_study(plan, numbers[-1])
        (rank, plausible, reason, is_clear), ladder = climb(study, numbers, may_stop)
        if judge is not None:
            costs = {
                r: judge(study.record(ladder.fits[r], r)) + _IMPLAUSIBLE * (r not in plausible)
                for r in ladder.evidence
            }
            rank = min(costs, key=costs.__getitem__)
        elif not is_clear:
            warn(reason)
        outcome = fit_model(study.continue_from(ladder.fits[rank], rank), started)
        rows = tuple(ladder.list_rows())
    best = result_of(outcome.fit, study.given.context)
    return RankSelection(rank, best, reason, rows, study.samples.mode, plausible), outcome
