"""Calibration lines, and the record of the amounts that they give."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np
from scipy import special

from ..io.known_amounts import KnownAmounts
from .base import HeldResult
from .containers import plotting
from .summary import Table

_DETECTION = 0.95  # IUPAC's default: false positives and false negatives at 5% each
_MOST_ROWS = 40


@dataclass(frozen=True, eq=False)
class Line:
    """The standards' responses against their amounts. Without ``has_intercept`` it starts at 0."""

    amounts: np.ndarray
    responses: np.ndarray
    has_intercept: bool

    @property
    def _centre(self) -> tuple[float, float]:
        if self.has_intercept:
            return (self.amounts.mean(), self.responses.mean())
        return (0.0, 0.0)

    @property
    def _squares(self) -> float:
        return float(np.sum((self.amounts - self._centre[0]) ** 2))

    @property
    def slope(self) -> float:
        x, y = self._centre
        return float((self.amounts - x) @ (self.responses - y) / self._squares) or 1e-300

    @property
    def freedom(self) -> int:
        return len(self.amounts) - 1 - self.has_intercept

    def estimate(self, responses: np.ndarray) -> np.ndarray:
        x, y = self._centre
        return x + (responses - y) / self.slope

    def respond(self, amounts: np.ndarray) -> np.ndarray:
        x, y = self._centre
        return y + (amounts - x) * self.slope

    def _measure_leverage(self, amounts: Any) -> Any:
        return (
            self.has_intercept / len(self.amounts)
            + (amounts - self._centre[0]) ** 2 / self._squares
        )

    @property
    def _errors(self) -> np.ndarray:
        return self.estimate(self.responses) - self.amounts

    @property
    def scatter(self) -> float:
        """The standard deviation about the line, as an amount. It is NaN if nothing shows it."""
        if self.freedom:
            return math.hypot(*self._errors) / math.sqrt(self.freedom)
        return math.nan

    @property
    def relative_error(self) -> float:
        """The standards' leave-one-out error over their spread, or one if none can be left out."""
        kept = 1 - self._measure_leverage(self.amounts)
        if not (usable := kept > 1e-9).any():
            return 1.0
        errors = self._errors[usable] / kept[usable]
        return max(math.hypot(*errors) / math.sqrt(self._squares * usable.mean()), 1e-12)

    def find_margins(self, amounts: np.ndarray, level: float, more: Any = 0.0) -> np.ndarray:
        """Return the intervals' half widths. ``more`` is a response's further variance."""
        variance = self.scatter**2 * (1 + self._measure_leverage(amounts)) + more / self.slope**2
        return special.stdtrit(max(self.freedom, 1), (1 + level) / 2) * np.sqrt(variance)

    @property
    def detection_limit(self) -> float:
        """Twice the critical value for a blank (Currie, IUPAC Recommendations 1995)."""
        return float(2 * self.find_margins(np.zeros(()), 2 * _DETECTION - 1))


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Generic[HeldResult]):
    """What ``calibrate`` found. It prints as a table.

    Attributes
    ----------
    estimate, low, high
        Each sample's amounts and the ends of their intervals, in the form of ``known``. A
        standard's are read back from the line. The ends are NaN if the standards are too few.
    detection_limit
        For each analyte, the least amount that is told from a blank 19 times in 20.
    components : tuple of int
        For each analyte, the component or block of ``fit`` that follows it.
    leave_one_out : array
        For each analyte, the standards' leave-one-out error over their spread.
    level : float
    fit : CPResult or BTDResult
        The decomposition of standards and unknowns together.
    """

    estimate: Any
    low: Any
    high: Any
    detection_limit: Any
    components: tuple[int, ...]
    leave_one_out: np.ndarray
    level: float
    fit: HeldResult
    _known: KnownAmounts = field(kw_only=True)
    _lines: tuple[Line, ...] = field(kw_only=True)
    _table: np.ndarray = field(kw_only=True)  # estimates and ends, by sample and analyte

    def _tabulate(self) -> Table:
        known = self._known
        noun = "component" if self.fit._fit.model == "cp" else "block"
        notes = [
            f"{name}: {noun} {t} of {len(self.fit.block_ranks)}, standards {len(line.amounts)}"
            + f", leave-one-out error {line.relative_error:.1%} of their spread, detection limit "
            f"{line.detection_limit:.3g}" * bool(line.freedom)
            for name, t, line in zip(known.names, self.components, self._lines, strict=True)
        ]
        rows = [
            [known.name_sample(i), known.names[a], *(f"{v:.4g}" for v in self._table[:, i, a])]
            for i, a in np.argwhere(np.isnan(known.values)).tolist()
        ]
        rows = [*rows[:_MOST_ROWS], ["..."] * 5] if len(rows) > _MOST_ROWS else rows
        title = f"Calibration, with {100 * self.level:g}% prediction intervals"
        return Table(title, notes, ["sample", "analyte", "estimate", "low", "high"], rows)

    def summary(self) -> str:
        """Return each line's figures, and the unknowns' amounts."""
        return self._tabulate().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._tabulate().html()

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_calibration`; it needs Matplotlib."""
        return plotting().plot_calibration(self, **options)
