"""Amounts from a fit of standards and unknowns together.

The samples lie along the first mode. Each analyte is matched with the block whose size in the
standards follows their known amounts. The line through those standards then gives the unknowns.
"""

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

#: A line says little of an amount if its error exceeds this share of the standards' spread.
_FOLLOWS = 0.5
#: The weight below which the standards leave an analyte's component in doubt.
_SURE = 0.8
#: The standards that a line needs for an intercept. Three would leave one degree of freedom.
_LEAST_FOR_INTERCEPT = 4
#: Estimates stray beyond the standards' range by this share of it through noise alone.
_BEYOND = 0.05
#: The most samples that a warning names.
_MOST_NAMED = 5


class Match(NamedTuple):
    """A match is the block that follows an analyte's amounts, with its calibration line.

    Attributes
    ----------
    block : the block's number in the fit
    line : its responses in the standards, against their amounts
    weight : how surely it is the right block. The weights of all blocks in use sum to one.
    """

    block: int
    line: Line
    weight: float


def match_analyte(fit: Fit, amounts: np.ndarray) -> Match:
    """Return the block that follows the standards best.

    ``amounts`` has a value for each sample, with NaN for the unknowns. Each block is weighed by the
    likelihood of its line, and by its share of the standards' signal. So a single standard is
    matched with its largest block.
    """
    is_standard = ~np.isnan(amounts)
    known = amounts[is_standard]
    blocks = blocks_in_use(fit)
    all_responses, _ = measure_blocks(fit, 0)
    responses = all_responses[is_standard][:, blocks]

    # Centring moves the response of a blank away from zero, so the line then needs an intercept.
    is_centred = fit.preprocessing is not None and bool(fit.preprocessing.centred_modes)
    amounts_differ = bool(np.ptp(known))
    has_intercept = amounts_differ and (is_centred or len(known) >= _LEAST_FOR_INTERCEPT)
    lines = [Line(known, response, has_intercept) for response in responses.T]

    signal = np.sum(responses[known != 0] ** 2, axis=0)
    log_weights = np.log(signal + 1e-300)
    log_weights -= [line.freedom * np.log(line.relative_error) for line in lines]
    best = int(np.argmax(log_weights))
    return Match(int(blocks[best]), lines[best], float(special.softmax(log_weights)[best]))


@dataclass(frozen=True, eq=False)
class Standards:
    """The standards are the samples of known amounts, by which a fit is judged and calibrated.

    Attributes
    ----------
    known : the amounts, with a row for each sample and a column for each analyte
    """

    known: KnownAmounts

    def match(self, fit: Fit) -> list[Match]:
        """Return the match of each analyte."""
        return [match_analyte(fit, amounts) for amounts in self.known.values.T]

    @property
    def can_judge(self) -> bool:
        """Whether there are enough standards to tell a good fit from a lucky one."""
        n_standards = np.sum(~np.isnan(self.known.values), axis=0)
        return bool(np.any(n_standards >= _LEAST_FOR_INTERCEPT))

    def measure_error(self, fit: Fit) -> float:
        """Return how badly a fit predicts the standards, which is infinite for an empty fit.

        It is the sum, over the analytes, of the logarithm of the line's relative leave-one-out
        error times its degrees of freedom.
        """
        if not len(blocks_in_use(fit)):
            return np.inf
        lines = [match.line for match in self.match(fit)]
        return float(sum(line.freedom * np.log(line.relative_error) for line in lines))

    def _warn_of_line(self, name: str, match: Match, rivals: list[str]) -> None:
        """Warn if an analyte has too few standards, or if its component is in doubt.

        ``rivals`` names the earlier analytes that were matched with the same block.
        """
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
        """Warn of unknowns whose estimates lie clearly outside the range of the standards."""
        low = line.amounts.min() if line.has_intercept else 0.0
        high = line.amounts.max()
        slack = max(_BEYOND * (high - low), np.nan_to_num(2 * line.scatter))
        is_beyond = (estimates < low - slack) | (estimates > high + slack)
        is_unknown = np.isnan(self.known.values[:, analyte])

        rows = np.flatnonzero(is_beyond & is_unknown).tolist()
        if rows:
            names = ", ".join(map(self.known.name_sample, rows[:_MOST_NAMED]))
            if len(rows) > _MOST_NAMED:
                names += ", ..."
            warn(
                f"{self.known.names[analyte]} is extrapolated beyond the standards' range of "
                f"{low:.4g} to {high:.4g}, in the samples {names}."
            )

    def _estimate_amounts(self, fit: Fit, matches: list[Match], level: float) -> np.ndarray:
        """Return the estimates and their lower and upper limits, and warn of doubtful ones.

        The shape is (3, n_samples, n_analytes).
        """
        known = self.known
        table = np.empty((3, *known.values.shape))
        # A bootstrap's shifts of all scores together cancel in the line.
        responses, stds = measure_blocks(replace(fit, bootstrap=None), 0)

        for analyte, match in enumerate(matches):
            rivals = [known.names[n] for n in range(analyte) if matches[n].block == match.block]
            self._warn_of_line(known.names[analyte], match, rivals)
            estimates = match.line.estimate(responses[:, match.block])
            self._warn_of_extrapolation(analyte, match.line, estimates)

            # The scatter about the line already holds the noise of a standard's score.
            variances = stds[:, match.block] ** 2
            is_standard = ~np.isnan(known.values[:, analyte])
            extra_variances = np.maximum(variances - variances[is_standard].mean(), 0)
            margins = match.line.find_margins(estimates, level, extra_variances)
            table[:, :, analyte] = estimates, estimates - margins, estimates + margins
        return table

    def calibrate(self, result: CPResult | BTDResult, level: float) -> Calibration:
        """Return each analyte's amount in each sample, with intervals of probability ``level``."""
        known = self.known
        fit = result._fit
        if not len(blocks_in_use(fit)):
            raise ValueError(
                "Nothing in tensor stands above the noise, so nothing can be calibrated."
            )

        matches = self.match(fit)
        table = self._estimate_amounts(fit, matches, level)
        estimate, low, high = map(known.restore, table.copy())

        blocks = tuple(match.block for match in matches)
        lines = tuple(match.line for match in matches)
        detection_limits = np.array([line.detection_limit for line in lines])
        errors = np.array([line.relative_error if line.freedom else np.nan for line in lines])
        return Calibration(
            estimate,
            low,
            high,
            known.restore_row(detection_limits),
            blocks,
            errors,
            level,
            result,
            _known=known,
            _lines=lines,
            _table=table,
        )
