"""One analyte's amounts: which source follows its standards, and what that says of the unknowns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...results.lines import DETECTION_LEVEL, Line, PredictionLine
from .regression import regress
from .responses import Responses

#: The standards that a line needs for an intercept. Three would leave one degree of freedom.
LEAST_FOR_INTERCEPT = 4
#: Another source follows the standards too if its error is within this many times the best one's.
_AS_GOOD = 3.0
#: It also does if its error is below this share of their spread, however small the best one's is.
_CLOSE = 0.05
#: A line says little of an amount if its error exceeds this share of the standards' spread.
FOLLOWS = 0.5
#: Two sources disagree about a sample if their intervals of this level do not meet.
_AGREEMENT_LEVEL = 0.99


@dataclass(frozen=True, eq=False)
class Reading:
    """A reading is one analyte's amount in every sample, from one line.

    Attributes
    ----------
    line : through the standards
    is_standard : (I,)
    responses : (I,)
    variances, blank_variances : (I,), the model's, as in ``Responses``
    """

    line: Line
    is_standard: np.ndarray
    responses: np.ndarray
    variances: np.ndarray
    blank_variances: np.ndarray

    @cached_property
    def estimates(self) -> np.ndarray:
        return self.line.estimate(self.responses)

    def _exceed_standards(self, variances: np.ndarray) -> np.ndarray:
        """Return the variances beyond a standard's, which the scatter about the line holds."""
        return np.maximum(variances - variances[self.is_standard].mean(), 0)

    def _find_margins(self, amounts: np.ndarray, variances: np.ndarray, level: float) -> np.ndarray:
        """Return the wider of the half widths from the standards' scatter and from the model.

        A few standards can lie closer to their line, by chance, than the model's own doubt allows.
        """
        line = self.line
        of_scatter = line.find_margins(amounts, level, self._exceed_standards(variances))
        of_line = line.propagate(amounts, variances[self.is_standard])
        of_model = special.ndtri((1 + level) / 2) * np.sqrt(variances + of_line) / abs(line.slope)
        return np.maximum(of_scatter, of_model)

    def find_margins(self, level: float) -> np.ndarray:
        """Return the half widths of the intervals, which are NaN if the standards are too few."""
        return self._find_margins(self.estimates, self.variances, level)

    @property
    def detection_limits(self) -> np.ndarray:
        """Twice the critical value for a blank with each sample's background."""
        nothing = np.zeros(len(self.responses))
        return 2 * self._find_margins(nothing, self.blank_variances, DETECTION_LEVEL)

    @property
    def cost(self) -> float:
        """The nats that the error expected of an unknown costs, on the standards' freedom."""
        line = self.line
        further = self._exceed_standards(self.variances)[~self.is_standard]
        of_unknowns = math.sqrt(further.sum() / max(len(further), 1)) / abs(line.slope)
        return line.freedom * math.log(math.hypot(line.relative_error, of_unknowns / line.spread))

    def disagrees_with(self, other: Reading) -> np.ndarray:
        """Return a mask of the unknowns for which another reading has clearly another amount."""
        reach = self.find_margins(_AGREEMENT_LEVEL) + other.find_margins(_AGREEMENT_LEVEL)
        return (np.abs(self.estimates - other.estimates) > reach) & ~self.is_standard


@dataclass(frozen=True, eq=False)
class Match:
    """A match is the source that follows an analyte's standards, and the amounts that it gives.

    Attributes
    ----------
    block : the source's number in the fit
    weight : how surely it is the right one. The weights of all sources sum to one.
    rivals : by block, the readings of others that follow as well, yet disagree about an unknown
    """

    block: int
    reading: Reading
    weight: float
    rivals: dict[int, Reading]

    @property
    def is_regression(self) -> bool:
        """Whether other sources have a say in the amounts too."""
        return isinstance(self.reading.line, PredictionLine)

    def shares_source_with(self, other: Match) -> bool:
        """Return whether two analytes are read from one and the same source."""
        return self.block == other.block and not (self.is_regression or other.is_regression)


def _follows_as_well(line: Line, best: Line) -> bool:
    limit = min(max(_AS_GOOD * best.relative_error, _CLOSE), FOLLOWS)
    return line.relative_error < limit and line.slope * best.slope > 0


def match_analyte(responses: Responses, amounts: np.ndarray) -> Match:
    """Return the source that follows the standards best. ``amounts`` is NaN for the unknowns.

    Each source is weighed by the likelihood of its line, and by its share of the standards' signal.
    So a single standard is matched with its largest source.
    """
    is_standard = ~np.isnan(amounts)
    known = amounts[is_standard]
    of_standards = responses.values[is_standard]
    # Centring moves the response of a blank away from zero, so the line then needs an intercept.
    needs_intercept = responses.is_centred or len(known) >= LEAST_FOR_INTERCEPT
    has_intercept = bool(np.ptp(known)) and needs_intercept
    lines = [Line(known, own, has_intercept) for own in of_standards.T]

    log_weights = np.log(np.sum(of_standards[known != 0] ** 2, axis=0) + 1e-300)
    log_weights -= [line.freedom * np.log(line.relative_error) for line in lines]
    best = int(np.argmax(log_weights))
    weight = float(special.softmax(log_weights)[best])

    def read(source: int) -> Reading:
        line = Line.weighted(known, of_standards[:, source], has_intercept)
        parts = responses.values, responses.variances, responses.blank_variances
        return Reading(line, is_standard, *(part[:, source] for part in parts))

    reading = read(best)
    followers = {
        int(responses.blocks[source]): read(source)
        for source, line in enumerate(lines)
        if source != best and _follows_as_well(line, lines[best])
    }
    rivals = {block: own for block, own in followers.items() if reading.disagrees_with(own).any()}

    # Standards in which two sources rise together cannot tell how to weigh them.
    regression = None if rivals else regress(responses.values, best, amounts)
    if regression is not None:
        per_response = np.ptp(known) / np.ptp(of_standards[:, best])
        variances = (
            per_response**2 * own + regression.variances * ~is_standard
            for own in (reading.variances, reading.blank_variances)
        )
        reading = Reading(regression.line, is_standard, regression.amounts, *variances)
        weight = 1.0
    return Match(int(responses.blocks[best]), reading, weight, rivals)
