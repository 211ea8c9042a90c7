"""The arguments of a choice of rank."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ..io.reading import Input
from ..results.selection import RankSelection
from ..search.ranks import DEFAULT_MAX_RANK
from ..structure.checks import as_count, as_mode
from ..workflows.evidence import Study
from ..workflows.rank import choose_rank
from .options import Options
from .requests import read_request

_LEAST_SPLIT = 4  # a half with one slice is a matrix, whose components can be rotated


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


def select(
    tensor: Any,
    options: Options,
    ranks: Iterable[int] | None = None,
    block_rank: Any = None,
    split: int | str | None = None,
) -> tuple[RankSelection, Any]:
    """Return the selection, and what the fitting function returns for its rank."""
    numbers, is_cp = _read_ranks(ranks, options), block_rank is None
    options = replace(options, max_rank=None)
    request = read_request(
        "cp" if is_cp else "btd", tensor, 1 if is_cp else block_rank, options, chooses_rank=True
    )
    if len(request.given.shape) < 3:
        raise ValueError(
            "A matrix's components can be rotated freely, so none is stable. Use rank='auto'."
        )
    study = Study(
        request.changed(chooses_rank=False), block_rank, _read_split(split, request.given)
    )
    selection, outcome = choose_rank(study, numbers, may_stop=ranks is None)
    return selection, outcome.for_user(request)
