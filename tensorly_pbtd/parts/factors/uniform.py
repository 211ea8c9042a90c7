"""Factors between zero and one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..state import Factor
from .nonnegative import NonNegative


@dataclass(frozen=True, eq=False)
class Uniform(NonNegative):
    """This family gives each entry a uniform prior between zero and one."""

    name = "uniform"
    power = 0.0
    priors = ("constant",)
    upper = 1.0
    scalable = False

    def lengths(self, factor: np.ndarray) -> np.ndarray:
        """Return each column's largest entry, since dividing by that keeps it within one."""
        return factor.max(0)

    def energy(self, factor: Factor) -> np.ndarray:
        return np.zeros_like(factor.mean)

    def log_constant(self, length: int) -> float:
        return 0.0

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 0 * precision, 0 * precision
