"""What the factor families with independent rows have in common.

A prior precision is scaled by the mode's length, so that one gives columns of about unit length
and the cores carry the data's units whatever the family.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...distributions.precisions import Wishart
from ..state import Factor
from .family import FactorContext, Family, Precision


def expected(precision: Precision) -> np.ndarray:
    """As ``FactorContext.precision`` wants it."""
    if precision is None:
        return np.ones((1, 1))
    if isinstance(precision, Wishart):
        return precision.value[None]
    return precision.value


@dataclass(frozen=True, eq=False)
class Rowwise(Family):
    """An entry's log prior is ``power * log(precision) - precision * energy + log_constant``."""

    scalable = True
    power: ClassVar[float] = 0.5
    priors: ClassVar[tuple[str, ...]] = ("constant", "scale", "ard", "sparse")
    prior: str = "constant"
    individual: bool = False

    def energy(self, factor: Factor) -> np.ndarray:
        """Its expectation for each entry."""
        return len(factor.mean) / 2 * (factor.mean**2 + factor.variance)

    @abstractmethod
    def log_constant(self, length: int) -> float: ...

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        return Factor.from_rows(mean, np.broadcast_to(~mean.any(0) / len(mean), mean.shape))

    def log_prior(self, factor: Factor, precision: Precision) -> float:
        length = len(factor.mean)
        total = factor.mean.size * self.log_constant(length)
        if isinstance(precision, Wishart):
            spent = np.sum(precision.value * factor.gram)
            return total + length / 2 * (precision.mean_log_determinant - spent)
        mean_log = 0.0 if precision is None else precision.mean_log
        return total + np.sum(self.power * mean_log - expected(precision) * self.energy(factor))

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        width = factor.mean.shape[1]
        members: dict[str, Any] = {"row_covariance": factor.rows} if self.signed else {}
        if isinstance(precision, Wishart):
            return members | {
                "prior_precision": precision.value,
                "prior_shape": np.full((width, width), float(precision.degrees)),
                "prior_rate": precision.scatter,
            }
        ones = np.ones((len(expected(precision)), width))
        members["prior_precision"] = expected(precision) * ones
        if precision is not None:
            members |= {"prior_shape": precision.shape * ones, "prior_rate": precision.rate * ones}
        return members
