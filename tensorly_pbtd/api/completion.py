"""``complete``: fill a tensor's holes."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, Unpack

from ..models.blocks.result import CPResult
from ..results.completion import Completion
from ..runtime.progress import is_watched
from ..runtime.types import TensorLike
from ..search.ranks import read_limits
from ..structure.checks import as_count, as_level
from ..tasks.completion.filling import fill_holes
from .options import CompletionKeywords, Options
from .requests import read_input, read_request


def complete(
    tensor: TensorLike,
    level: float = 0.95,
    *,
    rank: int | Literal["auto"] = "auto",
    **options: Unpack[CompletionKeywords],
) -> Completion[CPResult]:
    """Fill a tensor's holes with the best prediction that can be found, with intervals.

    Some observed entries are held out, in the pattern of the holes. On them it weighs CP models of
    rising rank, corrects them by their residuals, and calibrates the intervals.

    Parameters
    ----------
    tensor : array
        As for :func:`pbtd`; NaN is missing. It must fit in memory.
    level : float
        The probability that an interval holds an observation of its entry.
    rank : int or "auto"
        By default the rank doubles while that lowers the error, up to any ``max_rank``.
    **options
        ``mask``, ``sigma``, ``exposure``, ``max_rank``, ``likelihood``, ``noise``, ``smooth``,
        ``constraints``, ``core_prior``, ``priors``, ``random_state`` and ``verbose``, as for
        :func:`pcp`. Here ``likelihood`` and ``smooth`` are ``"auto"`` by default, and progress is
        shown in a terminal or a notebook.

    Returns
    -------
    Completion
        With ``filled``, ``low``, ``high`` and ``fit``. If no observed value is negative, none of
        the first three is.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import complete
    >>> X = np.einsum("i,j,k->ijk", *[np.arange(1.0, 7.0)] * 3)
    >>> X[1, 2, 3] = np.nan
    >>> round(float(complete(X, random_state=0).filled[1, 2, 3]), 2)
    24.0
    """
    automatic = {"likelihood": "auto", "smooth": "auto", "verbose": is_watched()}
    checked = Options.of_keywords({**automatic, **options}, CompletionKeywords, "complete")
    is_open = isinstance(rank, str) and rank == "auto"
    level = as_level(level)
    number = None if is_open else as_count(rank, "rank, unless it is 'auto',")
    given = read_input(tensor, checked).require_full("complete")
    request = read_request("cp", given, 1, replace(checked, max_rank=None))
    read_limits(rank, None, checked.max_rank, given.shape, "cp")  # refuses a bad one
    return fill_holes(request, tensor, level, number, checked.max_rank)
