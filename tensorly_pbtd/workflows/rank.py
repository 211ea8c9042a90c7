"""The rank that can be interpreted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..results.fit import Fit
from ..results.posterior import mean_terms, noise_groups
from ..results.result import result_of
from ..results.selection import (
    Evidence,
    RankSelection,
    choose,
    is_eligible,
    is_outgained,
    objection,
)
from ..runtime.notices import warn
from ..runtime.progress import progress_bar
from ..runtime.threads import single_thread
from ..search.residuals import Choice
from .evidence import Study
from .fitting import Outcome, fit_model

# One or two ranks below the right one often fail, because they blend its components.
_FAILURES_IN_A_ROW = 4
_RANK_FOR_LIKELIHOOD = 6  # likelihood="auto" is settled once, so that the ranks compare


def _with_likelihood(study: Study, rank: int) -> Study:
    if study.request.choice.name != "auto":
        return study
    fit = study.fit(study.given, rank)
    choice = Choice(fit.likelihood.name, noise_groups(fit.posterior.noise))
    return replace(study, request=study.request.changed(choice=choice))


def _is_hopeless(rows: Sequence[Evidence]) -> bool:
    exhausted = len(rows) > 1 and all(row.in_use < row.rank for row in rows[-2:])
    recent = rows[-_FAILURES_IN_A_ROW:]
    return exhausted or (len(recent) == _FAILURES_IN_A_ROW and all(map(objection, recent)))


def _revisit(study: Study, rows: list[Evidence], fits: dict[int, Fit]) -> None:
    """Replace the rows before the last, for as long as the rank above leads to a better fit.

    Starts can all agree on a poor optimum, whose missing components the next rank then finds.
    """
    for at in reversed(range(1, len(rows) - 1)):
        below, row, above = rows[at - 1 : at + 2]
        if not is_outgained(below, row, above):
            return
        if (better := study.better_from(fits[above.rank], fits[row.rank])) is None:
            return
        found = [better, fits[row.rank]]
        rows[at], fits[row.rank] = study.evidence(row.rank, found, is_eligible(below))


def choose_rank(
    study: Study, numbers: Sequence[int], may_stop: bool
) -> tuple[RankSelection, Outcome]:
    """Return the selection among these ranks, and its fit."""
    study.limits(numbers[-1], study.given.shape)  # refuses a bad one before any time is spent
    rows: list[Evidence] = []
    fits: dict[int, Fit] = {}
    with progress_bar(len(numbers), "ranks", study.request.verbose) as bar, single_thread():
        study = _with_likelihood(study, min(numbers[-1], _RANK_FOR_LIKELIHOOD))
        for rank in numbers:
            decisive = bool(rows) and is_eligible(rows[-1])
            row, fits[rank] = study.evidence(rank, study.starts(rank), decisive)
            rows.append(row)
            _revisit(study, rows, fits)
            bar.update()
            if may_stop and _is_hopeless(rows):
                bar.total = bar.n
                break
    rank, reason, found = choose(rows)
    if not found:
        warn(reason)
    start = {"init": mean_terms(fits[rank].posterior), "warm": True, "n_init": None}
    outcome = fit_model(
        study.request.changed(limits=study.limits(rank, study.given.shape), **start)
    )
    best = result_of(outcome.fit, study.given.context)
    return RankSelection(rank, best, reason, tuple(rows), study.split_mode), outcome
