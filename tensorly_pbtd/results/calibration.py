"""The record of the amounts that a calibration gives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from ..io.known_amounts import KnownAmounts
from .base import HeldResult
from .containers import plotting
from .lines import Line, PredictionLine  # release 0.3 pickled Line from here
from .summary import Table

_MOST_ROWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Generic[HeldResult]):
    """What ``calibrate`` found. It prints as a table.

    Attributes
    ----------
    estimate, low, high
        Each sample's amounts and the ends of their intervals, in the form of ``known``. A
        standard's are read back from the line. The ends are NaN if the standards are too few.
    detection_limit
        For each analyte, the least amount that is told from a blank 19 times in 20. It
        holds for samples that are like the standards.
    sample_detection_limit
        The same beside each sample's own background, in the form of ``estimate``. An analyte is
        detected if its estimate exceeds half of this limit.
    components : tuple of int
        For each analyte, the component or block of ``fit`` that follows it best.
    leave_one_out : array
        For each analyte, the standards' leave-one-out error over their spread.
    level : float
    fit : CPResult, BTDResult or Parafac2Result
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
    _sample_limits: np.ndarray | None = field(kw_only=True, default=None)  # None in release 0.3

    @property
    def _limits(self) -> np.ndarray:
        """The detection limits, by sample and analyte."""
        if self._sample_limits is None:
            return np.zeros_like(self._table[0]) + [line.detection_limit for line in self._lines]
        return self._sample_limits

    @property
    def sample_detection_limit(self) -> Any:
        """Each sample's detection limits, beside its own background."""
        return self._known.restore(self._limits.copy())

    def _name_source(self, analyte: int) -> str:
        """Return what an analyte is read from, in words."""
        noun = "component" if self.fit._fit.fits[0].model == "cp" else "block"
        source = f"{noun} {self.components[analyte]}"
        if isinstance(self._lines[analyte], PredictionLine):
            return f"a regression led by {source}"
        return source

    def _describe_line(self, analyte: int) -> str:
        line = self._lines[analyte]
        facts = [
            f"{self._name_source(analyte)} of {len(self.fit.block_ranks)}",
            f"standards {len(line.amounts)}",
        ]
        if np.isfinite(line.knee):
            facts.append(f"weighted for errors that grow above {line.knee:.3g}")
        if line.freedom:
            facts.append(f"leave-one-out error {line.relative_error:.1%} of their spread")
            facts.append(f"detection limit {line.detection_limit:.3g}")
        return f"{self._known.names[analyte]}: {', '.join(facts)}"

    def _tabulate(self) -> Table:
        known = self._known
        notes = [self._describe_line(analyte) for analyte in range(len(known.names))]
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
