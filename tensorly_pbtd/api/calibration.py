"""``calibrate``: the amounts in unknown samples, from those in standards."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ..io.known_amounts import read_known
from ..io.reading import read
from ..models.blocks.request import CombinationError
from ..results.calibration import Calibration
from ..runtime.types import TensorLike
from ..structure.checks import as_level, is_whole
from ..tasks.calibration import Standards
from .functions import decompose
from .options import CalibrationKeywords, Options

_NOISE_OPTIONS = {"noise", "likelihood", "sigma", "exposure", "scale"}


def _fit_quietly(*arguments: Any) -> tuple[Any, list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True, action="always") as noted:
        return decompose(*arguments), noted


def _try_other_noise(kind: str, tensor: Any, start: Any, options: Options) -> Iterator[Any]:
    """Yield refits with a noise level for each variable, and with the best likelihood."""
    rank = start.rank if kind == "cp" else start.block_ranks
    warm = replace(options, init=start, n_blocks=None, max_rank=None, n_init=None)
    for changed in (
        replace(warm, noise=range(1, len(start.shape))),
        replace(warm, likelihood="auto"),
    ):
        with suppress(CombinationError):
            yield _fit_quietly(kind, tensor, rank, changed)


def calibrate(
    X: TensorLike,
    known: Any,
    rank: Any = "stable",
    level: float = 0.95,
    **options: Unpack[CalibrationKeywords],
) -> Calibration:
    """Find the amounts of analytes in some samples, from their known amounts in others.

    Standards and unknowns are fitted together, so an interferent gets a component of its own. Each
    analyte's component is found from the standards, and a straight line turns scores into amounts.

    Parameters
    ----------
    X : array
        With the samples along its first mode.
    known : array, Series, DataFrame or dict
        A value for each sample, or a column for each analyte, with NaN for the unknowns. Names are
        matched with the tensor's labels, and a sample that is not listed is unknown.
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
    given = read(X)
    checked = replace(checked, inference=options.get("inference", "variational"))
    standards = Standards(read_known(known, given.labels, given.shape[0]))
    if checked.center is not None and not all(np.nanstd(standards.known.values, axis=0)):
        raise ValueError("With center, each analyte needs standards of two different amounts.")
    is_cp = checked.n_blocks is None and (isinstance(rank, str) or is_whole(rank))
    kind = "cp" if is_cp else "btd"
    judge = standards.measure_error if standards.can_judge else None
    result, noted = _fit_quietly(kind, X, rank, checked, judge)
    is_open = not _NOISE_OPTIONS & set(options) and not given.is_sparse
    if judge is not None and is_open and result.effective_ranks:
        outcomes = [(result, noted), *_try_other_noise(kind, X, result, checked)]
        result, noted = min(outcomes, key=lambda outcome: judge(outcome[0]._fit))
    for note in noted:
        warnings.warn(note.message, stacklevel=2)
    return standards.calibrate(result, level)
