"""The rank that can be interpreted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ..data.notices import warn
from ..data.reading import Input, read
from ..data.threads import single_thread
from ..data.types import TensorLike
from ..results.result import Result
from ..results.selection import (
    Evidence,
    RankSelection,
    choose,
    is_eligible,
    is_outgained,
    objection,
)
from ..structure.checks import as_count, as_generator, as_mode
from .driver import fitted
from .evidence import Study
from .options import Options
from .progress import progress_bar
from .ranks import DEFAULT_MAX_RANK

# One or two ranks below the right one often fail, because they blend its components.
_FAILURES_IN_A_ROW = 4
_LEAST_SPLIT = 4  # a half with one slice is a matrix, whose components can be rotated
_RANK_FOR_LIKELIHOOD = 6  # likelihood="auto" is settled once, so that the ranks compare


def _read_ranks(ranks: Any, options: Options) -> list[int]:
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


def _read_split(split: Any, given: Input) -> int | None:
    if split is None:
        return None
    mode = as_mode(split, len(given.shape), "split", given.labels.names if given.labels else ())
    if given.shape[mode] < _LEAST_SPLIT:
        raise ValueError(
            f"split names a mode of length {given.shape[mode]}, and two halves need at least "
            f"{_LEAST_SPLIT} slices. Choose another."
        )
    return mode


def _check(options: Options) -> None:
    pinned = options.priors is not None and options.priors.concentration is not None
    if not isinstance(options.init, str) or options.fixed_modes is not None or pinned:
        raise ValueError(
            "A decomposition as init, fixed_modes and Priors.concentration each fix the rank, so "
            "they do not combine with choosing it."
        )


def _with_likelihood(study: Study, rank: int) -> Study:
    if study.options.likelihood != "auto":
        return study
    fit: Any = study.fit(study.given, rank)
    noise = list(fit._fit.posterior.noise.modes) or None
    return replace(study, options=replace(study.options, likelihood=fit.likelihood, noise=noise))


def _is_hopeless(rows: Sequence[Evidence]) -> bool:
    exhausted = len(rows) > 1 and all(row.in_use < row.rank for row in rows[-2:])
    recent = rows[-_FAILURES_IN_A_ROW:]
    return exhausted or (len(recent) == _FAILURES_IN_A_ROW and all(map(objection, recent)))


def _revisit(study: Study, rows: list[Evidence], fits: dict[int, Result]) -> None:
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


def select(
    tensor: TensorLike,
    options: Options,
    ranks: Iterable[int] | None = None,
    block_rank: Any = None,
    split: int | str | None = None,
) -> tuple[RankSelection, Any]:
    """The selection, and what the fitting function returns for its rank."""
    _check(options)
    numbers = _read_ranks(ranks, options)
    given = read(tensor, options.mask, sigma=options.sigma, exposure=options.exposure)
    given.require_full("A stable rank")
    if len(given.shape) < 3:
        raise ValueError(
            "A matrix's components can be rotated freely, so none is stable. Use rank='auto'."
        )
    rng, mode = as_generator(options.random_state), _read_split(split, given)
    study = Study(given, block_rank, replace(options, max_rank=None), rng, mode)
    study.limits(numbers[-1], given.shape)  # refuses a bad one before any time is spent
    rows: list[Evidence] = []
    fits: dict[int, Result] = {}
    with progress_bar(len(numbers), "ranks", options.verbose) as bar, single_thread():
        study = _with_likelihood(study, min(numbers[-1], _RANK_FOR_LIKELIHOOD))
        for rank in numbers:
            decisive = bool(rows) and is_eligible(rows[-1])
            row, fits[rank] = study.evidence(rank, study.starts(rank), decisive)
            rows.append(row)
            _revisit(study, rows, fits)
            bar.update()
            if ranks is None and _is_hopeless(rows):
                bar.total = bar.n
                break
    rank, reason, found = choose(rows)
    if not found:
        warn(reason)
    last = replace(study.options, init=fits[rank], random_state=study.rng, n_init=None)
    outcome = fitted(study.kind, given, study.limits(rank, given.shape), last)
    best = outcome[0] if options.return_errors else outcome
    return RankSelection(rank, best, reason, tuple(rows), study.split_mode), outcome
