"""The cores of a model of sparse counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily


@dataclass(frozen=True)
class RateCore(CoreFamily):
    """Point estimates, since Gamma factors learn their scale. Each costs as any element does."""

    signed = False

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        """Return the rates for these counts and exposures, with the error that they leave."""
        mean = statistics.linear / (statistics.diagonal + 1e-300)
        variance = mean**2 / (statistics.linear + self.prior.shape) + 1e-100
        precisions = self.prior.update(structure, mean**2 + variance)
        return Core(mean, variance, precisions, natural=(mean / variance, 1 / variance))

    def bound(self, structure: Structure, core: Core) -> float:
        return float(np.count_nonzero(core.mean) * np.log(self.prior.shape))
