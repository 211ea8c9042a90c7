"""One estimate and one interval for each sample, from the readings of several fits.

A few standards cannot single out one rank and one kind of noise. The fit that they favour is partly
lucky, and its own intervals are then too narrow.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .analytes import Match

#: The share of a fit's cost that counts against its weight. The precision of its reading of each
#: sample counts besides, and more than this would leave all to the luckiest fit.
_TEMPERING = 0.2


class Amounts(NamedTuple):
    """These are one analyte's figures for every sample, each of shape (I,)."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    detection_limit: np.ndarray


def _span_rivals(match: Match, level: float) -> Amounts:
    """Return the match's own amounts, with intervals that also span those of any rival."""
    readings = [match.reading, *match.rivals.values()]
    estimates = np.array([reading.estimates for reading in readings])
    margins = np.array([reading.find_margins(level) for reading in readings])
    low = np.min(estimates - margins, axis=0)
    high = np.max(estimates + margins, axis=0)
    return Amounts(estimates[0], low, high, match.reading.detection_limits)


def pool_amounts(chosen: Match, others: Sequence[Match], level: float) -> Amounts:
    """Return the amounts from the chosen fit's match and from the other fits' together.

    An interval includes how far the fits differ. One that leaves the analyte in doubt has no say,
    and if that is the chosen one, the others cannot settle it.
    """
    readings = [match.reading for match in (chosen, *others) if not match.rivals]
    if chosen.rivals or len(readings) == 1 or not chosen.reading.line.freedom:
        return _span_rivals(chosen, level)
    estimates = np.array([reading.estimates for reading in readings])
    margins = np.array([reading.find_margins(level) for reading in readings])
    limits = np.array([reading.detection_limits for reading in readings])
    costs = np.array([[reading.cost] for reading in readings])

    log_precisions = -2 * np.log(margins + 1e-300)
    weights = special.softmax(log_precisions - _TEMPERING * costs, axis=0)
    estimate = np.sum(weights * estimates, axis=0)
    differences = special.ndtri((1 + level) / 2) * (estimates - estimate)
    margin = np.hypot.reduce(np.sqrt(weights) * np.hypot(margins, differences), axis=0)
    limit = np.hypot.reduce(np.sqrt(weights) * limits, axis=0)
    return Amounts(estimate, estimate - margin, estimate + margin, limit)
