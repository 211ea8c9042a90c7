"""Spectra that were found before the fit, and keep the uncertainty that they were found with."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ...distributions import truncated
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Precision
from .nonnegative import NonNegative, Truncation


@dataclass(frozen=True, eq=False)
class KnownSpectra(NonNegative):
    """This family holds the factor at known spectra, and keeps their uncertainty.

    The data have no say, so the posterior is the prior: a truncated normal for each entry.

    Attributes
    ----------
    centre, std : ndarray of shape (I, R)
        Each entry's mean and standard deviation, before the truncation at zero.
    """

    learnt = False
    scalable = False
    has_units = True
    power = 0.0

    centre: np.ndarray = field(kw_only=True)
    std: np.ndarray = field(kw_only=True)

    @property
    def pinned(self) -> bool:
        return True

    def with_columns(self, keep: np.ndarray) -> KnownSpectra:
        return replace(self, centre=self.centre[:, keep], std=self.std[:, keep])

    def _natural_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's shift and precision."""
        return self.centre / self.std**2, self.std**-2.0

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        shift, precision = self._natural_parameters()
        mean, variance, _ = truncated.moments(shift, precision, self.upper)
        # The entropy cancels the expected log prior, so both are left out.
        return Factor.from_rows(mean, variance, 0.0, Truncation((shift, precision)))

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return self.start(factor.mean, context)

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        return new

    def log_prior(self, factor: Factor, precision: Precision) -> float:
        return 0.0

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        shift, precision = self._natural_parameters()
        return truncated.draw(shift, precision, self.upper, rng)
