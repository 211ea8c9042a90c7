"""Non-negative factors whose means have one peak in each column."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...distributions import truncated
from ...structure.shapes import fit_one_peak
from ..state import Factor
from .nonnegative import NonNegative

# The most Newton steps in the search for a shift. They stop sooner once the means match.
_NEWTON_STEPS = 30


def _find_shift(mean: np.ndarray, precision: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Return the shifts at which truncated normals of this precision have these means.

    Newton's method starts from ``shift``. The slope of a mean in its shift is the variance.
    """
    for _ in range(_NEWTON_STEPS):
        current_mean, variance, _ = truncated.moments(shift, precision, np.inf)
        if np.allclose(current_mean, mean, rtol=1e-10, atol=0):
            break
        shift = shift + (mean - current_mean) / variance
    return shift


def _score_column(
    natural: tuple[np.ndarray, np.ndarray], shift: np.ndarray, precision: np.ndarray
) -> float:
    """Return the ELBO's terms for a column whose posterior has these ``natural`` parameters.

    ``shift`` and ``precision`` are the parameters that would be best without the constraint.
    """
    mean, variance, entropy = truncated.moments(*natural, np.inf)
    return float(np.sum(shift * mean - precision / 2 * (mean**2 + variance) + entropy))


@dataclass(frozen=True, eq=False)
class Unimodal(NonNegative):
    """This family is a non-negative one in which each column's means have a single peak.

    The prior is that of ``NonNegative``. Only the choice of the posterior is constrained.

    Attributes
    ----------
    positions : where each row lies along the mode, or None if the rows are in that order
    """

    name = "unimodal"
    priors = ("constant", "scale", "ard")
    ordered = True
    positions: np.ndarray | None = field(default=None, kw_only=True)

    def placed_at(self, positions: np.ndarray | None) -> Unimodal:
        return replace(self, positions=positions)

    def for_rows(self, rows: np.ndarray | slice) -> Unimodal:
        if self.positions is None:
            return self
        return self.placed_at(self.positions[rows])

    def _fit_peak(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the nearest column that has one peak along the rows' positions."""
        if self.positions is None:
            return fit_one_peak(values[None], weights[None])[0]
        order = np.argsort(self.positions, kind="stable")
        return fit_one_peak(values[None, order], weights[None, order])[0][np.argsort(order)]

    def restrict(
        self, old: Factor, column: int, shift: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters of a column with one peak, near the unconstrained ones."""
        locations = shift / precision
        peaked_shift = precision * self._fit_peak(locations, precision)
        if np.ptp(precision):
            # With unequal precisions, the means need not be in the order of their locations.
            mean, variance, _ = truncated.moments(peaked_shift, precision, np.inf)
            peaked_mean = self._fit_peak(mean, 1 / variance)
            peaked_shift = _find_shift(peaked_mean, precision, peaked_shift)

        # The regression is not exact, so the old column stays if it has the higher ELBO.
        options = [(peaked_shift, precision)]
        if old.own is not None and old.own.natural:
            old_shift, old_precision = old.own.natural
            options.append((old_shift[:, column], old_precision[:, column]))
        return max(options, key=lambda option: _score_column(option, shift, precision))
