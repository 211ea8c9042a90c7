"""Least-squares cores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .gaussian import GaussianCore, solve
from .precisions import Precisions


@dataclass(frozen=True)
class PointCore(GaussianCore):
    """The least-squares core."""

    shrinks = False
    nonnegative: bool = False

    def variance(self, core: Core) -> np.ndarray | None:
        return None

    def start(
        self,
        structure: Structure,
        unshrunk: np.ndarray,
        evidence: np.ndarray,
        precisions: Precisions = (),
    ) -> Core:
        return Core(unshrunk, np.zeros_like(unshrunk))

    def stiffness(self, structure: Structure, core: Core, mode: int) -> np.ndarray | None:
        return None

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        damping = 1e-11 * statistics.diagonal + 1e-100
        if not self.nonnegative:
            mean = solve(statistics, damping, statistics.linear + damping * core.mean, core.mean)
            return Core(mean, core.variance)
        mean, matrix = core.mean.copy(), statistics.matrix()
        for element, row in enumerate(matrix):
            step = (statistics.linear[element] - row @ mean) / (row[element] + 1e-100)
            mean[element] = max(mean[element] + step, 1e-12)
        return Core(mean, core.variance)

    def bound(self, structure: Structure, core: Core) -> float:
        return 0.0


@dataclass(frozen=True)
class HeldDiagonal(PointCore):
    """Diagonal cores that stay as they are, while the factors take up any change of scale."""

    signed = False
    diagonal = True

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        return core
