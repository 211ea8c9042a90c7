"""``calibrate``: the amounts in unknown samples, from those in standards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np

from ..io.internal_standards import read_internal_standard
from ..io.known_amounts import read_known
from ..io.labels import Labels, get_own_labels
from ..io.reading import Input
from ..models.blocks.request import CombinationError
from ..models.blocks.result import BTDResult, CPResult
from ..models.parafac2.result import Parafac2Result
from ..results.base import Result
from ..results.calibration import Calibration
from ..results.degeneracy import blocks_in_use
from ..results.fit import Fit
from ..runtime.notices import Notice, collect_notices, show_notices
from ..runtime.types import TensorLike
from ..structure.checks import as_level, is_whole
from ..tasks.calibration.residuals import read_whole
from ..tasks.calibration.responses import Record, measure_responses
from ..tasks.calibration.standards import Standards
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


def _get_record(result: Result[Any], name: str) -> Record:
    """Return the record of a fit whose samples have scores or areas."""
    if not isinstance(result, CPResult | BTDResult | Parafac2Result):
        raise TypeError(
            f"{name} is a {type(result).__name__}, but must be a result of pcp, pbtd or pparafac2."
        )
    return result._intact(up_to_scale=True)


def _measure_internal_standard(result: Result[Any]) -> tuple[Any, Any]:
    """Return the strongest source's responses and their stds, by name if the samples have any."""
    record = _get_record(result, "internal_standard")
    if not len(blocks_in_use(record)):
        raise ValueError("internal_standard is a fit in which nothing stands above the noise.")
    responses = measure_responses(record)
    # It is in every sample, which a large peak in a few of them is not.
    source = np.argmax(np.median(np.abs(responses.values), axis=0))
    values = responses.values[:, source]
    columns = values * np.sign(np.median(values)), np.sqrt(responses.variances[:, source])
    names = get_own_labels(record.fits[0].labels, 0)
    if names is None:
        return columns
    return dict(zip(names, columns[0], strict=True)), dict(zip(names, columns[1], strict=True))


def _read_standards(known: Any, internal: Any, labels: Labels | None, length: int) -> Standards:
    amounts = read_known(known, labels, length)
    if internal is None:
        return Standards(amounts)
    if isinstance(internal, Result):
        internal = _measure_internal_standard(internal)
    return Standards(amounts, read_internal_standard(internal, labels, length))


def _fit_and_calibrate(
    tensor: Any, known: Any, rank: Any, level: float, internal: Any, options: Mapping[str, Any]
) -> Calibration[Any]:
    """Return the calibration of the fit that the standards favour."""
    checked = Options.of_keywords(options, CalibrationKeywords, "calibrate")
    given = read_input(tensor, checked)
    checked = replace(checked, inference=options.get("inference", "variational"))
    standards = _read_standards(known, internal, given.labels, given.shape[0])
    if checked.center is not None and not all(np.nanstd(standards.known.values, axis=0)):
        raise ValueError("With center, each analyte needs standards of two different amounts.")
    standards = replace(standards, values=read_whole(given))
    is_cp = checked.n_blocks is None and (isinstance(rank, str) or is_whole(rank))
    kind = "cp" if is_cp else "btd"
    if len(given.shape) == 2 and isinstance(rank, str) and rank == "stable":
        rank = "auto"  # no component of a matrix is stable

    tried: list[Fit] = []

    def judge(fit: Fit) -> float:
        tried.append(fit)
        return standards.measure_cost(fit)

    best = _fit_quietly(kind, given, rank, checked, judge if standards.can_judge else None)
    is_noise_open = not _NOISE_OPTIONS & set(options) and not given.is_sparse
    if standards.can_judge and is_noise_open and best.result.effective_ranks:
        attempts = [best, *_try_other_noise(kind, given, best.result, checked)]
        best = min(attempts, key=lambda attempt: judge(attempt.result._fit))
    show_notices(best.notices)
    others = [fit for fit in tried if fit is not best.result._fit]
    return standards.calibrate(best.result, level, others)


def calibrate(
    X: TensorLike | CPResult | BTDResult | Parafac2Result,
    known: Any,
    rank: Any = "stable",
    level: float = 0.95,
    *,
    internal_standard: Any = None,
    **options: Unpack[CalibrationKeywords],
) -> Calibration[Any]:
    """Find the amounts of analytes in some samples, from their known amounts in others.

    Standards and unknowns are fitted together, so an interferent gets a component of its own. Each
    analyte's component is found from the standards, and a straight line turns scores into amounts.
    The line is weighted if the standards' scatter grows with the amount. If they show that no one
    component is enough, the amounts come from a regression on several.

    Parameters
    ----------
    X : array or result
        With the samples along its first mode. A finished result of :func:`pcp`, :func:`pbtd` or
        :func:`pparafac2` is taken as it is, with no ``rank`` or options.
    known : array, Series, DataFrame, dict or path
        A value for each sample, or a column for each analyte, with NaN for the unknowns. Names are
        matched with the tensor's labels, and a sample that is not listed is unknown. A path is that
        of a table with a row for each sample, as text or a workbook.
    rank : "stable", "auto", int or block ranks
        As in :func:`pcp`. A rank for each mode, or ``n_blocks``, fits blocks as :func:`pbtd` does.
        Among the plausible stable ranks, the standards' leave-one-out error and the unknowns'
        residuals choose ``fit``. The amounts are pooled over all fits that were tried.
    level : float
        The probability inside the intervals, which include the scatter about the line.
    internal_standard : array, Series, dict, path, pair or result, optional
        A positive number for each sample, which divides its scores or areas. A pair has those and
        their standard deviations. A fit of the internal standard's own peak gives both.
    **options
        Further arguments of the fit. Unless they describe the noise, a level for each variable and
        ``likelihood="auto"`` are tried too, and kept if they lower the standards' error.

    Returns
    -------
    Calibration
        With ``estimate``, ``low``, ``high``, ``detection_limit``, ``sample_detection_limit``,
        ``components``, ``fit`` and ``plot()``.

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
    if not isinstance(X, Result):
        return _fit_and_calibrate(X, known, rank, level, internal_standard, options)
    if options or not (isinstance(rank, str) and rank == "stable"):
        name = next(iter(options), "rank")
        raise TypeError(f"X is a finished fit, so {name} has no say. Give it to the fit instead.")
    fit = _get_record(X, "X").fits[0]
    return _read_standards(known, internal_standard, fit.labels, fit.shape[0]).calibrate(X, level)
