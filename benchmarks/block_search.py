"""What each part of the search for block terms is needed for: the cases, with that part off."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from _block_cases import CASES, BlockCase
from _common import Rows, list_cases, list_seeds

from tensorly_pbtd import pbtd
from tensorly_pbtd.inference import gauss_newton_step
from tensorly_pbtd.models.blocks.forms import FormFinder
from tensorly_pbtd.search import competition, starts
from tensorly_pbtd.search.moves import Moves
from tensorly_pbtd.search.regrouping import Regrouping
from tensorly_pbtd.search.rounds import Search
from tensorly_pbtd.search.start_comparison import same_optimum


class Outcome(NamedTuple):
    """What one fit found, and its processor time. ``margin`` is the nats within one optimum."""

    elbo: float
    is_exact: bool
    seconds: float
    margin: float


def _silence(owner: Any, name: str) -> AbstractContextManager[Any]:
    """Return a patch under which a generator of starts or moves yields none."""

    def yield_none(*_: Any) -> Iterator[Any]:
        return iter(())

    yield_none.__name__ = name
    return patch.object(owner, name, yield_none)


SWITCHES: dict[str, Callable[[], AbstractContextManager[Any]]] = {
    "merges": lambda: _silence(Moves, "merges"),
    "growth": lambda: _silence(Moves, "growths"),
    "exchanges": lambda: _silence(starts, "exchanges"),
    "the CP rival": lambda: patch.object(Search, "_fit_rivals", lambda *_: []),
    "tied components": lambda: patch.object(FormFinder, "_has_tied_search", False),
    "algebraic starts": lambda: _silence(starts, "splits"),
    "demixing": lambda: _silence(starts.Starts, "_demix_short_mode"),
    "regrouping": lambda: _silence(Regrouping, "_list_structures"),
    "the detour": lambda: patch.object(competition, "can_relax", lambda *_: False),
    "Gauss-Newton steps": lambda: patch.object(
        gauss_newton_step.NewtonSweep, "_measure_crawl", lambda *_: None
    ),
}


def _fit_case(case: BlockCase, seed: int) -> Outcome:
    tensor, truth = case.draw(seed)
    started = time.process_time()
    fit = pbtd(tensor, case.rank, random_state=seed, **(case.options or {}))
    seconds = time.process_time() - started
    is_exact = truth is not None and sorted(fit.effective_ranks) == sorted(truth.block_ranks)
    return Outcome(fit.elbo, is_exact, seconds, same_optimum(np.isfinite(tensor).sum()))


def _fit_cases() -> dict[tuple[str, int], Outcome]:
    cases = list_cases(CASES.items())
    return {(name, seed): _fit_case(case, seed) for name, case in cases for seed in list_seeds(5)}


def parts() -> Rows:
    """A fit is worse or better if its ELBO differs by more than is usual within one optimum."""
    yield "Switched off", "Exact", "Worse", "Better", "Largest loss, nats", "In", "Time"
    whole = _fit_cases()
    seconds = sum(outcome.seconds for outcome in whole.values())
    yield "nothing", sum(outcome.is_exact for outcome in whole.values()), 0, 0, 0, "", "1.0"
    for name, switch_off in SWITCHES.items():
        with switch_off():
            outcomes = _fit_cases()
        losses = {key: whole[key].elbo - outcome.elbo for key, outcome in outcomes.items()}
        worst = max(losses, key=losses.__getitem__)
        yield (
            name,
            sum(outcome.is_exact for outcome in outcomes.values()),
            sum(loss > whole[key].margin for key, loss in losses.items()),
            sum(loss < -whole[key].margin for key, loss in losses.items()),
            f"{losses[worst]:,.0f}",
            worst[0],
            f"{sum(outcome.seconds for outcome in outcomes.values()) / seconds:.1f}",
        )


TABLES = (parts,)
