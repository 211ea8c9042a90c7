"""Calibration lines: the standards' responses against their amounts."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

#: The level of a two-sided interval whose upper end is the critical value. It is IUPAC's default,
#: with false positives and false negatives at 5% each.
DETECTION_LEVEL = 0.9
#: The nats by which the standards must favour a growing scatter. An even one does so once in 40.
_WEIGHTING_GAIN = 2.0
#: The knees that are tried lie this factor apart.
_KNEE_STEP = 3.0
#: The degrees of freedom that it takes to tell how the scatter grows.
_LEAST_FOR_WEIGHTS = 3


def grow_variance(amounts: Any, knee: float) -> Any:
    """Return the variance at these amounts over a blank's, for a scatter with this knee."""
    return 1 + (amounts / knee) ** 2


def choose_knee(amounts: np.ndarray, freedom: int, weigh: Callable[[float], float]) -> float:
    """Return the knee of the scatter, or infinity unless the standards clearly show one.

    ``weigh`` gives the log evidence for a knee. None lies far below the least standard, since
    nothing shows that the errors go on shrinking there.
    """
    if freedom < _LEAST_FOR_WEIGHTS:
        return math.inf
    sizes = np.abs(amounts[amounts != 0])
    n_steps = math.ceil(math.log(sizes.max() / sizes.min(), _KNEE_STEP))
    knees = np.geomspace(sizes.max(), sizes.min() / _KNEE_STEP, n_steps + 2)
    evidence = np.array([weigh(knee) for knee in knees])
    if evidence.max() < weigh(math.inf) + _WEIGHTING_GAIN:
        return math.inf
    # A knee that is too low makes a blank seem surer than it is, so the mean leans to high ones.
    return float(special.softmax(evidence) @ np.sqrt(knees)) ** 2


@dataclass(frozen=True, eq=False)
class Line:
    """A line is the weighted least-squares fit of the standards' responses to their amounts.

    Attributes
    ----------
    amounts, responses : (n_standards,)
    has_intercept : without one, the line starts at zero
    knee : the amount above which the scatter grows in proportion. Below it, it levels off.
    """

    amounts: np.ndarray
    responses: np.ndarray
    has_intercept: bool
    knee: float = math.inf

    @classmethod
    def weighted(cls, amounts: np.ndarray, responses: np.ndarray, has_intercept: bool) -> Line:
        """Return the line with the weights that its own scatter calls for."""
        plain = cls(amounts, responses, has_intercept)

        def weigh(knee: float) -> float:
            return cls(amounts, responses, has_intercept, knee).log_evidence

        return cls(amounts, responses, has_intercept, choose_knee(amounts, plain.freedom, weigh))

    @cached_property
    def _weights(self) -> np.ndarray:
        return 1 / grow_variance(self.amounts, self.knee)

    @cached_property
    def _centre(self) -> tuple[float, float]:
        if not self.has_intercept:
            return (0.0, 0.0)
        shares = self._weights / self._weights.sum()
        return (shares @ self.amounts, shares @ self.responses)

    @cached_property
    def _squares(self) -> float:
        return float(self._weights @ (self.amounts - self._centre[0]) ** 2)

    @cached_property
    def slope(self) -> float:
        x, y = self._centre
        products = (self.amounts - x) * (self.responses - y)
        return float(self._weights @ products / self._squares) or 1e-300

    @property
    def freedom(self) -> int:
        return len(self.amounts) - 1 - self.has_intercept

    def estimate(self, responses: np.ndarray) -> np.ndarray:
        """Return the amounts that have these responses."""
        x, y = self._centre
        return x + (responses - y) / self.slope

    def respond(self, amounts: np.ndarray) -> np.ndarray:
        """Return the responses to these amounts."""
        x, y = self._centre
        return y + (amounts - x) * self.slope

    def _measure_influence(self, amounts: Any) -> np.ndarray:
        """Return the share that each standard's response has in the line at these amounts."""
        x = self._centre[0]
        of_slope = np.multiply.outer(amounts - x, self.amounts - x) / self._squares
        return self._weights * (self.has_intercept / self._weights.sum() + of_slope)

    @property
    def _errors(self) -> np.ndarray:
        return self.estimate(self.responses) - self.amounts

    @property
    def scatter(self) -> float:
        """A blank's standard deviation about the line, as an amount. NaN if nothing shows it."""
        if self.freedom:
            return math.hypot(*self._errors * np.sqrt(self._weights)) / math.sqrt(self.freedom)
        return math.nan

    @property
    def log_evidence(self) -> float:
        """The restricted log likelihood, up to a term that no knee changes."""
        log_scatter = math.log(abs(self.slope * self.scatter) + 1e-300)
        log_determinant = math.log(self._squares * self._weights.sum() ** self.has_intercept)
        log_weights = float(np.log(self._weights).sum())
        return (log_weights - log_determinant) / 2 - self.freedom * log_scatter

    @property
    def spread(self) -> float:
        """The root mean square of the amounts, about their mean if the line has an intercept."""
        deviations = self.amounts - self.has_intercept * self.amounts.mean()
        return math.hypot(*deviations) / math.sqrt(len(deviations))

    def _leave_out(self) -> np.ndarray:
        """Return the error of each standard that the others can predict."""
        kept = 1 - self._measure_influence(self.amounts).diagonal()
        usable = kept > 1e-9
        return self._errors[usable] / kept[usable]

    @cached_property
    def relative_error(self) -> float:
        """The standards' leave-one-out error over their spread, or one if none can be left out."""
        errors = self._leave_out()
        if not len(errors):
            return 1.0
        return max(math.hypot(*errors) / math.sqrt(len(errors)) / self.spread, 1e-12)

    def propagate(self, amounts: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the variance of the line at these amounts, from those of the standards."""
        return self._measure_influence(amounts) ** 2 @ variances

    def _inflate(self, amounts: np.ndarray) -> np.ndarray:
        """Return the variance of an estimate over the square of the scatter."""
        return grow_variance(amounts, self.knee) + self.propagate(amounts, 1 / self._weights)

    def find_margins(self, amounts: np.ndarray, level: float, more: Any = 0.0) -> np.ndarray:
        """Return the intervals' half widths. ``more`` is a response's further variance."""
        variance = self.scatter**2 * self._inflate(amounts) + more / self.slope**2
        # The low standards show one end of a growing scatter, and the high ones the other.
        freedom = self.freedom / (1 + math.isfinite(self.knee))
        return special.stdtrit(max(freedom, 1), (1 + level) / 2) * np.sqrt(variance)

    @property
    def detection_limit(self) -> float:
        """Twice the critical value for a blank (Currie, IUPAC Recommendations 1995)."""
        return float(2 * self.find_margins(np.zeros(()), DETECTION_LEVEL))


@dataclass(frozen=True, eq=False)
class PredictionLine(Line):
    """This is the line of a regression on several components, whose responses are amounts already.

    Each standard's response was predicted from the others, so its error includes the regression's.
    """

    @cached_property
    def _centre(self) -> tuple[float, float]:
        return (self.amounts.mean(), self.amounts.mean())

    @cached_property
    def slope(self) -> float:
        return 1.0

    @property
    def scatter(self) -> float:
        return math.hypot(*self._errors * np.sqrt(self._weights)) / math.sqrt(len(self.amounts))

    def _leave_out(self) -> np.ndarray:
        return self._errors

    def _inflate(self, amounts: np.ndarray) -> np.ndarray:
        return grow_variance(amounts, self.knee)
