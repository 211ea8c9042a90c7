"""The cores of a model of sparse counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from .nonnegative import NonNegativeCore
from .precisions import Precisions


@dataclass(frozen=True)
class RateCore(NonNegativeCore):
    """Point estimates, since Gamma factors learn their scale. Each costs as any element does."""

    shrinks = False

    def of_counts(self, structure: Structure, mean: np.ndarray, counts: np.ndarray) -> Core:
        """With the error of a rate that rests on so many counts."""
        variance = mean**2 / (counts + self.prior.shape) + 1e-100
        precisions = self.prior.update(structure, mean**2 + variance)
        return Core(mean, variance, precisions, natural=(mean / variance, 1 / variance))

    def start(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Core:
        return Core(unshrunk, np.zeros_like(unshrunk))

    def bound(self, structure: Structure, core: Core) -> float:
        return float(np.count_nonzero(core.mean) * np.log(self.prior.shape))
