"""Amounts from a fit of standards and unknowns together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..io.known_amounts import KnownAmounts
from ..models.blocks.result import BTDResult, CPResult
from ..results.amounts import measure_blocks
from ..results.calibration import Calibration, Line
from ..results.degeneracy import blocks_in_use
from ..results.fit import Fit
from ..runtime.notices import warn

_FOLLOWS = 0.5  # of the standards' spread; a line with a larger error says little of an amount
_SURE = 0.8  # the weight below which the standards leave an analyte's component in doubt
_LEAST_FOR_INTERCEPT = 4  # standards; with three, one degree of freedom would be left
_BEYOND = 0.05  # of the standards' range; estimates stray that far by noise alone
_MOST_NAMED = 5


class Match(NamedTuple):
    """An analyte's block, its line, and the weight of that block among all."""

    block: int
    line: Line
    weight: float


def match_analyte(fit: Fit, amounts: np.ndarray) -> Match:
    """Return the block that follows the standards best.

    Each is weighed by the likelihood of its line, and by its share of the standards' signal. So a
    single standard is matched with its largest block.
    """
    given = ~np.isnan(amounts)
    blocks = blocks_in_use(fit)
    x = amounts[given]
    responses = measure_blocks(fit, 0)[0][given][:, blocks]
    is_centred = fit.preprocessing is not None and bool(fit.preprocessing.centred_modes)
    has_intercept = bool(np.ptp(x)) and (is_centred or len(x) >= _LEAST_FOR_INTERCEPT)
    lines = [Line(x, y, has_intercept) for y in responses.T]
    logs = np.log(np.sum(responses[x != 0] ** 2, axis=0) + 1e-300)
    logs -= [line.freedom * np.log(line.relative_error) for line in lines]
    best = int(np.argmax(logs))
    return Match(int(blocks[best]), lines[best], float(special.softmax(logs)[best]))


@dataclass(frozen=True, eq=False)
class Standards:
    known: KnownAmounts

    def match(self, fit: Fit) -> list[Match]:
        return [match_analyte(fit, amounts) for amounts in self.known.values.T]

    @property
    def can_judge(self) -> bool:
        """Whether there are enough standards to tell a good fit from a lucky one."""
        return bool(np.any(np.sum(~np.isnan(self.known.values), axis=0) >= _LEAST_FOR_INTERCEPT))

    def measure_error(self, fit: Fit) -> float:
        """Return the logarithms of the leave-one-out errors, summed over the spare standards."""
        if not len(blocks_in_use(fit)):
            return np.inf
        lines = [match.line for match in self.match(fit)]
        return float(sum(line.freedom * np.log(line.relative_error) for line in lines))

    def _warn_of_line(self, name: str, match: Match, rivals: list[str]) -> None:
        line = match.line
        if not line.freedom:
            warn(
                f"{name} has too few standards for an interval or a detection limit, so those are "
                "NaN. Add another standard."
            )
        if line.freedom and line.relative_error > _FOLLOWS:
            warn(
                f"No component follows {name}: the standards' leave-one-out error is "
                f"{line.relative_error:.0%} of their spread. Check the known amounts, or try a "
                "higher rank."
            )
        elif rivals:
            warn(f"{name} and {rivals[0]} follow the same component, so they are not told apart.")
        elif match.weight < _SURE:
            warn(f"The standards do not show which component is {name}. Add a pure one.")

    def _warn_of_extrapolation(self, analyte: int, line: Line, estimates: np.ndarray) -> None:
        low = line.amounts.min() if line.has_intercept else 0.0
        high = line.amounts.max()
        slack = max(_BEYOND * (high - low), np.nan_to_num(2 * line.scatter))
        beyond = (estimates < low - slack) | (estimates > high + slack)
        if rows := np.flatnonzero(beyond & np.isnan(self.known.values[:, analyte])).tolist():
            names = ", ".join(map(self.known.name_sample, rows[:_MOST_NAMED]))
            names += ", ..." * (len(rows) > _MOST_NAMED)
            warn(
                f"{self.known.names[analyte]} is extrapolated beyond the standards' range of "
                f"{low:.4g} to {high:.4g}, in the samples {names}."
            )

    def calibrate(self, result: CPResult | BTDResult, level: float) -> Calibration:
        known = self.known
        fit = result._fit
        if not len(blocks_in_use(fit)):
            raise ValueError(
                "Nothing in tensor stands above the noise, so nothing can be calibrated."
            )
        matches = self.match(fit)
        table = np.empty((3, *known.values.shape))
        # A bootstrap's shifts of all scores together cancel in the line.
        responses, stds = measure_blocks(replace(fit, bootstrap=None), 0)
        for a, (block, line, _) in enumerate(matches):
            rivals = [n for n, m in zip(known.names[:a], matches, strict=False) if m.block == block]
            self._warn_of_line(known.names[a], matches[a], rivals)
            estimates = line.estimate(responses[:, block])
            variances = stds[:, block] ** 2
            self._warn_of_extrapolation(a, line, estimates)
            # The scatter already holds the noise of a standard's score.
            more = np.maximum(variances - variances[~np.isnan(known.values[:, a])].mean(), 0)
            margins = line.find_margins(estimates, level, more)
            table[:, :, a] = estimates, estimates - margins, estimates + margins
        lines = tuple(match.line for match in matches)
        estimate, low, high = map(known.restore, table.copy())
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
            _table=table,
        )
