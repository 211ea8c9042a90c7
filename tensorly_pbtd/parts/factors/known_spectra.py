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
    """Its posterior is its prior: truncated normal entries about ``centre``."""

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

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        natural = self.centre / self.std**2, self.std**-2.0
        mean, variance, _ = truncated.moments(*natural, self.upper)
        return Factor.from_rows(mean, variance, 0.0, Truncation(natural))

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
        return truncated.draw(self.centre / self.std**2, self.std**-2.0, self.upper, rng)
