"""Further data that share a model's factors, and perhaps its core."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..structure.layout import Structure
from .state import Core, Factor
from .statistics import CoreStatistics, RowStatistics


class Observation(ABC):
    """A factor's update adds up the statistics of the tensor and of each of these."""

    @abstractmethod
    def rows(
        self,
        structure: Structure,
        factors: Sequence[Factor],
        core: tuple[np.ndarray, np.ndarray | None],
        mode: int,
    ) -> RowStatistics | None:
        """Return its weighted statistics for a factor that it shares, given the core's moments."""

    def core(
        self, structure: Structure, factors: Sequence[Factor]
    ) -> tuple[CoreStatistics, float] | None:
        """Return its statistics for the core and their precision, if it shares the core."""
        return None

    @abstractmethod
    def bound(self, structure: Structure, factors: Sequence[Factor], core: Core) -> float:
        """Return its term of the ELBO."""
