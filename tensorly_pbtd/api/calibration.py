"""``calibrate``: the amounts in unknown samples, from those in standards."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..io.known_amounts import read_known
from ..io.reading import Input
from ..models.blocks.request import CombinationError
from ..models.blocks.result import BTDResult, CPResult
from ..results.calibration import Calibration
from ..runtime.notices import Notice, collect_notices, show_notices
from ..runtime.types import TensorLike
from ..structure.checks import as_level, is_whole
from ..tasks.calibration import Standards
from .functions import decompose
from .options import CalibrationKeywords, Options
from .requests import read_input

#: With any of these, the user has described the noise, and no other description is tried.
_NOISE_OPTIONS = {"noise", "likelihood", "sigma", "exposure", "scale"}


class _Attempt(NamedTuple):
    """A fit that may not be kept, and the warnings that it would have shown."""

    result: Any
    notices: list[Notice]


def _fit_quietly(*arguments: Any) -> _Attempt:
    """Return what ``decompose`` does with these arguments, and show none of its warnings."""
    with collect_notices() as notices:
        return _Attempt(decompose(*arguments), notices)


def _try_other_noise(kind: str, given: Input, start: Any, options: Options) -> Iterator[_Attempt]:
    """Yield refits with a noise level for each variable, and with the best likelihood."""
    rank = start.rank if kind == "cp" else start.block_ranks
    warm = replace(options, init=start, n_blocks=None, max_rank=None, n_init=None)
    for changed in (
        replace(warm, noise=range(1, len(start.shape))),
        replace(warm, likelihood="auto"),
    ):
        with suppress(CombinationError):
            yield _fit_quietly(kind, given, rank, changed)


def calibrate(
    X: TensorLike,
    known: Any,
    rank: Any = "stable",
    level: float = 0.95,
    **options: Unpack[CalibrationKeywords],
) -> Calibration[CPResult | BTDResult]:
    """Find the amounts of analytes in some samples, from their known amounts in others.

    Standards and unknowns are fitted together, so an interferent gets a component of its own. Each
    analyte's component is found from the standards, and a straight line turns scores into amounts.

    Parameters
    ----------
    X : array
        With the samples along its first mode.
    known : array, Series, DataFrame, dict or path
        A value for each sample, or a column for each analyte, with NaN for the unknowns. Names are
        matched with the tensor's labels, and a sample that is not listed is unknown. A path is that
        of a table with a row for each sample, as text or a workbook.
    rank : "stable", "auto", int or block ranks
        As in :func:`pcp`. A rank for each mode, or ``n_blocks``, fits blocks as :func:`pbtd` does.
        Among the plausible stable ranks, the standards' leave-one-out error decides.
    level : float
        The probability inside the intervals, which include the scatter about the line.
    **options
        Further arguments of the fit. Unless they describe the noise, a level for each variable and
        ``likelihood="auto"`` are tried too, and kept if they lower the standards' error.

    Returns
    -------
    Calibration
        With ``estimate``, ``low``, ``high``, ``detection_limit``, ``components``, ``fit`` and
        ``plot()``.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import calibrate
    >>> rng = np.random.default_rng(0)
    >>> amounts = np.array([[1, 0], [2, 0], [3, 0], [4, 0], [2.5, 3]])  # with an interferent
    >>> X = np.einsum("ir,jr,kr->ijk", amounts, rng.random((20, 2)), rng.random((15, 2)))
    >>> X += 0.01 * rng.standard_normal(X.shape)
    >>> print(calibrate(X, [1, 2, 3, 4, np.nan], rank=2, random_state=0).estimate[-1].round(1))
    2.5
    """
    level = as_level(level)
    checked = Options.of_keywords(options, CalibrationKeywords, "calibrate")
    given = read_input(X, checked)
    checked = replace(checked, inference=options.get("inference", "variational"))
    standards = Standards(read_known(known, given.labels, given.shape[0]))
    if checked.center is not None and not all(np.nanstd(standards.known.values, axis=0)):
        raise ValueError("With center, each analyte needs standards of two different amounts.")
    is_cp = checked.n_blocks is None and (isinstance(rank, str) or is_whole(rank))
    kind = "cp" if is_cp else "btd"
    judge = standards.measure_error if standards.can_judge else None

    best = _fit_quietly(kind, given, rank, checked, judge)
    is_noise_open = not _NOISE_OPTIONS & set(options) and not given.is_sparse
    if judge is not None and is_noise_open and best.result.effective_ranks:
        attempts = [best, *_try_other_noise(kind, given, best.result, checked)]
        best = min(attempts, key=lambda attempt: judge(attempt.result._fit))
    show_notices(best.notices)
    return standards.calibrate(best.result, level)
