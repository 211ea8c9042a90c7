"""A factor that the user has fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family


@dataclass(frozen=True, eq=False)
class Fixed(Family):
    """This family keeps the factor at its starting value, with no uncertainty."""

    name = "fixed"
    signed = False
    learnt = False
    uncertain = False

    @property
    def pinned(self) -> bool:
        return True

    def conform(self, factor: np.ndarray, mixable: bool) -> tuple[np.ndarray, np.ndarray]:
        return factor, np.eye(factor.shape[1])

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return factor
