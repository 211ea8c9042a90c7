"""The standards, by which a fit is judged and calibrated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...io.internal_standards import InternalStandard
from ...io.known_amounts import KnownAmounts
from ...results.amounts import measure_blocks
from ...results.calibration import Calibration
from ...results.degeneracy import blocks_in_use
from ...results.fit import Fit
from . import cautions
from .analytes import LEAST_FOR_INTERCEPT, Match, match_analyte
from .pooling import pool_amounts
from .residuals import Residuals
from .responses import Record, measure_responses

#: A foreign pattern is worth a warning if it may be this share of a standard's largest response.
_NOTICEABLE = 0.05


class Matched(NamedTuple):
    """This is each analyte's match in one fit, and the foreign sum of squares in each sample."""

    matches: list[Match]
    foreign: np.ndarray


@dataclass(frozen=True, eq=False)
class Standards:
    """The standards are the samples of known amounts, with all else that a calibration rests on.

    Attributes
    ----------
    known : the amounts, with a row for each sample and a column for each analyte
    internal : what each sample's responses are divided by, if anything
    values : the tensor with NaN at its holes, or None if that is not at hand
    """

    known: KnownAmounts
    internal: InternalStandard | None = None
    values: np.ndarray | None = None

    @cached_property
    def _is_standard(self) -> np.ndarray:
        """Which samples have a known amount of any analyte."""
        return ~np.isnan(self.known.values).all(1)

    @property
    def can_judge(self) -> bool:
        """Whether there are enough standards to tell a good fit from a lucky one."""
        n_standards = np.sum(~np.isnan(self.known.values), axis=0)
        return bool(np.any(n_standards >= LEAST_FOR_INTERCEPT))

    def _measure_foreign(self, record: Record) -> np.ndarray:
        if isinstance(record, Fit):
            return Residuals(record, self.values, self._is_standard).measure_foreign()
        return np.zeros(len(self._is_standard))  # PARAFAC2's own error bars allow for it

    @cached_property
    def _matched(self) -> WeakKeyDictionary[Record, Matched]:
        return WeakKeyDictionary()

    def _match(self, record: Record) -> Matched:
        """Return the match of each analyte. It is kept, since a fit is judged before it is used."""
        if record not in self._matched:
            foreign = self._measure_foreign(record)
            responses = measure_responses(record, self._is_standard).widened(foreign)
            if self.internal is not None:
                responses = responses.divided_by(self.internal)
            matches = [match_analyte(responses, amounts) for amounts in self.known.values.T]
            self._matched[record] = Matched(matches, foreign)
        return self._matched[record]

    def measure_cost(self, fit: Fit) -> float:
        """Return how badly a fit is expected to predict the unknowns, in nats.

        That follows from the standards' leave-one-out error, and from what the fit leaves of the
        unknowns. It is infinite for an empty fit.
        """
        if not len(blocks_in_use(fit)):
            return np.inf
        return sum(match.reading.cost for match in self._match(fit).matches)

    def _warn_of_residuals(self, fit: Fit, matches: list[Match], foreign: np.ndarray) -> None:
        """Warn of peaks that shift, and of unknowns that hold what the fit cannot separate."""
        blocks = [match.block for match in matches]
        cautions.warn_of_shifts(Residuals(fit, self.values, self._is_standard), blocks)
        of_standards = measure_blocks(fit, 0)[0][self._is_standard][:, blocks]
        least = np.abs(of_standards).max(0).min()
        cautions.warn_of_foreign(self.known, np.sqrt(foreign) > _NOTICEABLE * least, fit.shape)

    def calibrate(self, result: Any, level: float, others: Sequence[Fit] = ()) -> Calibration[Any]:
        """Return each analyte's amount in each sample, with intervals of probability ``level``.

        ``others`` are the fits that were tried beside the result's.
        """
        known = self.known
        record = result._intact(up_to_scale=True)
        if not len(blocks_in_use(record)):
            raise ValueError(
                "Nothing in tensor stands above the noise, so nothing can be calibrated."
            )

        matches, foreign = self._match(record)
        if isinstance(record, Fit):
            self._warn_of_residuals(record, matches, foreign)
        cautions.warn_of_matches(known, matches)

        of_others = [self._match(fit).matches for fit in others if len(blocks_in_use(fit))]
        by_analyte = zip(matches, *of_others, strict=True)
        figures = np.stack([pool_amounts(own, rest, level) for own, *rest in by_analyte], axis=-1)
        estimate, low, high = map(known.restore, figures[:3].copy())
        lines = tuple(match.reading.line for match in matches)
        return Calibration(
            estimate,
            low,
            high,
            known.restore_row(np.array([line.detection_limit for line in lines])),
            tuple(match.block for match in matches),
            np.array([line.relative_error if line.freedom else np.nan for line in lines]),
            level,
            result,
            _known=known,
            _lines=lines,
            _table=figures[:3],
            _sample_limits=figures[3],
        )
