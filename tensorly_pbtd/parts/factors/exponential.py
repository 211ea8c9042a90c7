"""Non-negative factors with an exponential prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..state import Factor
from .nonnegative import NonNegative


@dataclass(frozen=True, eq=False)
class Exponential(NonNegative):
    """This family gives each entry an exponential prior.

    The prior's rate is sqrt(2 I) times what the other families call the precision.
    """

    name = "nonneg expo"
    power = 1.0

    def energy(self, factor: Factor) -> np.ndarray:
        return np.sqrt(2 * len(factor.mean)) * factor.mean

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(2 * length)

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -np.sqrt(2 * length) * precision, 0 * precision
