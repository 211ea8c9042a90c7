"""The arguments of a choice of rank."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..models.blocks.forms import FormStudy
from ..models.blocks.problem import EngineStudy
from ..models.blocks.request import Request
from ..models.samples import ENOUGH_SAMPLES, Samples
from ..results.fit import Fit
from ..results.selection import RankSelection
from ..search.ranks import DEFAULT_MAX_RANK
from ..structure.checks import as_count, as_mode
from ..tasks.rank.choice import choose_rank
from .options import Options
from .requests import LEAST_SAMPLES, read_request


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


def select(
    tensor: Any,
    options: Options,
    ranks: Iterable[int] | None = None,
    block_rank: Any = None,
    split: int | str | None = None,
    judge: Callable[[Fit], float] | None = None,
) -> tuple[RankSelection, Any]:
    """Return the selection, and what the fitting function returns for its rank."""
    if isinstance(block_rank, str):
        raise ValueError(
            "To count blocks, give their rank or their form, such as (1, 'auto', 'auto'). It is "
            f"{block_rank!r}."
        )
    has_form = isinstance(block_rank, list | tuple) and any(isinstance(r, str) for r in block_rank)
    numbers = _read_ranks(ranks, replace(options, max_rank=None) if has_form else options)
    options = options if has_form else replace(options, max_rank=None)
    kind, rank = ("cp", 1) if block_rank is None else ("btd", block_rank)
    request = read_request(kind, tensor, rank, options, chooses_rank=True)
    if has_form and not request.limits.form:
        raise ValueError(f"A form gives the rank of some mode, but it is {block_rank!r}.")
    if len(request.given.shape) < 3:
        raise ValueError(
            "A matrix's components can be rotated freely, so none is stable. Use rank='auto'."
        )
    halved = _choose_halved(split, request, options.resample is not None)
    if split is not None and options.resample is None and halved.count >= ENOUGH_SAMPLES:
        request = request.changed(samples=halved)
    study = (FormStudy if has_form else EngineStudy)(
        request.changed(chooses_rank=False), halved, block_rank
    )
    selection, outcome = choose_rank(study, numbers, ranks is None, judge)
    return selection, outcome.for_user(request)
