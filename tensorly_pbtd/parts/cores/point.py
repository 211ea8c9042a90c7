"""Least-squares cores."""

from __future__ import annotations

from dataclasses import dataclass

from ...structure.layout import Structure
from ..state import Core
from ..statistics import CoreStatistics
from .family import CoreFamily
from .gaussian import solve

# The damping towards the present core, as a share of each element's curvature. It keeps the
# directions that the data do not determine where they are.
_DAMPING = 1e-11
# The least value of a non-negative element. At zero, its columns would have no say in the fit.
_LEAST_ELEMENT = 1e-12


@dataclass(frozen=True)
class PointCore(CoreFamily):
    """This family estimates the core by least squares, with no prior and no variance.

    Attributes
    ----------
    nonnegative : bool
        Whether the elements must be positive. They are then updated one at a time.
    """

    nonnegative: bool = False

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        if not self.nonnegative:
            damping = _DAMPING * statistics.diagonal + 1e-100
            linear = statistics.linear + damping * core.mean
            return Core(solve(statistics, damping, linear, core.mean), core.variance)
        mean = core.mean.copy()
        matrix = statistics.matrix()
        for element, row in enumerate(matrix):
            step = (statistics.linear[element] - row @ mean) / (row[element] + 1e-100)
            mean[element] = max(mean[element] + step, _LEAST_ELEMENT)
        return Core(mean, core.variance)


@dataclass(frozen=True)
class HeldDiagonal(PointCore):
    """This family leaves diagonal cores as they are, so the factors carry all of the scale."""

    signed = False
    diagonal = True

    def update(
        self, structure: Structure, core: Core, statistics: CoreStatistics, tau: float, joint: bool
    ) -> Core:
        return core
