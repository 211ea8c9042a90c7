"""The choice of a stable rank for ``select_rank``, ``pcp`` and ``pbtd``, from their arguments."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.reading import Input
from ..models.blocks.forms import FormProblem
from ..models.blocks.kernel_problem import prepare_problem
from ..models.blocks.problem import EngineProblem
from ..models.blocks.refits import switch_off
from ..models.blocks.request import Request
from ..models.samples import ENOUGH_SAMPLES, Samples
from ..results.fit import Fit
from ..results.selection import RankSelection
from ..runtime.notices import warn
from ..runtime.threads import single_thread
from ..search.ranks import DEFAULT_MAX_RANK
from ..structure.checks import as_count, as_mode
from ..tasks.rank.choice import choose_stable_rank
from .fitting import Answer, answer_request
from .options import Options
from .requests import LEAST_SAMPLES, read_request


def _read_ranks(ranks: Any, options: Options) -> list[int]:
    """Return the ranks to try, in rising order."""
    if ranks is None:
        most = DEFAULT_MAX_RANK if options.max_rank is None else options.max_rank
        return list(range(1, as_count(most, "max_rank") + 1))
    if options.max_rank is not None:
        raise ValueError("Give ranks or max_rank, but not both.")
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must be a list of numbers, such as range(1, 9), but is {ranks!r}.")
    if not (numbers := sorted({as_count(rank, "each of ranks") for rank in ranks})):
        raise ValueError("ranks is empty. Give at least one.")
    return numbers


def _choose_halved(split: Any, request: Request, is_named: bool) -> Samples:
    """Return the samples to take halves of. ``is_named`` says that ``resample`` gave them."""
    given = request.given
    samples = request.samples
    if split is None:
        is_wide = given.shape[0] < ENOUGH_SAMPLES * request.limits.largest[0]
        if samples and (is_named or samples.are_runs or not is_wide):
            return samples
        return Samples.along(int(np.argmax(given.shape)), given.shape)
    mode = as_mode(split, len(given.shape), "split", given.names)
    if given.shape[mode] < LEAST_SAMPLES:
        raise ValueError(
            f"split names a mode of length {given.shape[mode]}, and two halves need at least "
            f"{LEAST_SAMPLES} slices. Choose another."
        )
    if samples and is_named and samples.mode == mode:
        return samples
    return Samples.along(mode, given.shape)


def _is_form(block_rank: Any) -> bool:
    """Return whether the rank of the blocks that are counted leaves some sizes open."""
    if isinstance(block_rank, str):
        raise ValueError(
            "To count blocks, give their rank or their form, such as (1, 'auto', 'auto'). It is "
            f"{block_rank!r}."
        )
    return isinstance(block_rank, list | tuple) and any(isinstance(r, str) for r in block_rank)


def read_problem(
    given: Input, options: Options, block_rank: Any, split: int | str | None
) -> tuple[EngineProblem, Samples]:
    """Return the problem whose rank is to be chosen, and the samples to take halves of."""
    if block_rank is None:
        request = read_request("cp", given, 1, options, chooses_rank=True)
    else:
        request = read_request("btd", given, block_rank, options, chooses_rank=True)
    has_form = _is_form(block_rank)
    if has_form and not request.limits.form:
        raise ValueError(f"A form gives the rank of some mode, but it is {block_rank!r}.")
    if len(given.shape) < 3:
        raise ValueError(
            "A matrix's components can be rotated freely, so none is stable. Use rank='auto'."
        )

    halved = _choose_halved(split, request, options.resample is not None)
    if split is not None and options.resample is None and halved.count >= ENOUGH_SAMPLES:
        request = request.changed(samples=halved)  # the bootstrap draws what was split
    kind = FormProblem if has_form else EngineProblem
    return kind(request.changed(chooses_rank=False), block_rank), halved


def select(
    given: Input,
    options: Options,
    ranks: Iterable[int] | None = None,
    block_rank: Any = None,
    split: int | str | None = None,
    judge: Callable[[Fit], float] | None = None,
) -> tuple[RankSelection, Answer]:
    """Return the selection, and the answer for its rank.

    The arguments are those of ``select_rank``. ``judge`` gives a fit's cost in nats, by which the
    plausible ranks are told apart.
    """
    # With a form, max_rank bounds the blocks' sizes. Otherwise it bounds their number.
    if _is_form(block_rank):
        numbers = _read_ranks(ranks, replace(options, max_rank=None))
    else:
        numbers = _read_ranks(ranks, options)
        options = replace(options, max_rank=None)
    on_engine, halved = read_problem(given, options, block_rank, split)
    on_engine.limits(numbers[-1])  # refuses a bad one before any time is spent

    started = time.monotonic()
    with single_thread():
        problem = prepare_problem(on_engine, numbers[-1])
        choice = choose_stable_rank(problem, halved, numbers, ranks is None, options.verbose)
        if judge is not None:
            choice = choice.judged_by(lambda fit, rank: judge(problem.record(fit, rank)))
        elif not choice.verdict.is_clear:
            warn(choice.verdict.reason)
        rank, plausible, reason, probabilities, _ = choice.verdict
        request = problem.continue_from(choice.best, rank or numbers[0])
        answer = answer_request(request if rank else switch_off(request), started, probabilities)
    causes = choice.name_causes(answer.result._fit.mode_names)
    selection = RankSelection(
        rank,
        answer.result,
        reason,
        choice.rows,
        halved.mode,
        plausible,
        dict(probabilities),
        causes,
    )
    return selection, answer
