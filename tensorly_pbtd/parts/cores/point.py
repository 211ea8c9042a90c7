"""Least-squares cores."""

from __future__ import annotations

from dataclasses import dataclass

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily
from .gaussian import solve


@dataclass(frozen=True)
class PointCore(CoreFamily):
    """The least-squares core."""

    nonnegative: bool = False

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        damping = 1e-11 * statistics.diagonal + 1e-100
        if not self.nonnegative:
            mean = solve(statistics, damping, statistics.linear + damping * core.mean, core.mean)
            return Core(mean, core.variance)
        mean = core.mean.copy()
        matrix = statistics.matrix()
        for element, row in enumerate(matrix):
            step = (statistics.linear[element] - row @ mean) / (row[element] + 1e-100)
            mean[element] = max(mean[element] + step, 1e-12)
        return Core(mean, core.variance)


@dataclass(frozen=True)
class HeldDiagonal(PointCore):
    """Diagonal cores that stay as they are, while the factors take up any change of scale."""

    signed = False
    diagonal = True

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        return core
