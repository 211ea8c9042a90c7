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
    """Return the expected precision, in the shape that ``FactorContext.precision`` has.

    A precision that is not learnt is one.
    """
    if precision is None:
        return np.ones((1, 1))
    if isinstance(precision, Wishart):
        return precision.value[None]
    return precision.value


@dataclass(frozen=True, eq=False)
class Rowwise(Family):
    """This is the base of the families whose prior is given row by row, with a precision.

    An entry's log prior is ``power * log(precision) - precision * energy + log_constant``.

    Attributes
    ----------
    prior : str
        How the precision is learnt. "constant" holds it at one. "scale" learns one for the
        factor, "ard" one for each column, "sparse" one for each entry, and "wishart" a matrix.
    individual : bool
        Whether the mode learns its precision alone, and does not share it with other modes.
    """

    scalable = True
    #: The power of the precision in an entry's prior density.
    power: ClassVar[float] = 0.5
    #: The values of ``prior`` that the family allows.
    priors: ClassVar[tuple[str, ...]] = ("constant", "scale", "ard", "sparse")
    prior: str = "constant"
    individual: bool = False

    def energy(self, factor: Factor) -> np.ndarray:
        """Return each entry's expected energy, which the precision multiplies in the log prior."""
        return len(factor.mean) / 2 * (factor.mean**2 + factor.variance)

    @abstractmethod
    def log_constant(self, length: int) -> float:
        """Return the constant in an entry's log prior, for a mode of this length."""

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        # A column that is switched off gets the variances that give it unit length.
        is_off = ~mean.any(0)
        variances = np.broadcast_to(is_off / len(mean), mean.shape)
        return Factor.from_rows(mean, variances)

    def log_prior(self, factor: Factor, precision: Precision) -> float:
        length = len(factor.mean)
        constant = factor.mean.size * self.log_constant(length)
        if isinstance(precision, Wishart):
            trace = np.sum(precision.value * factor.gram)
            return constant + length / 2 * (precision.mean_log_determinant - trace)
        mean_log = 0.0 if precision is None else precision.mean_log
        return constant + np.sum(self.power * mean_log - expected(precision) * self.energy(factor))

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        width = factor.mean.shape[1]
        members: dict[str, Any] = {}
        if self.signed:
            members["row_covariance"] = factor.rows
        if isinstance(precision, Wishart):
            return members | {
                "prior_precision": precision.value,
                "prior_shape": np.full((width, width), float(precision.degrees)),
                "prior_rate": precision.scatter,
            }
        # Results show a value for each column, even where the columns share one.
        ones = np.ones((len(expected(precision)), width))
        members["prior_precision"] = expected(precision) * ones
        if precision is not None:
            members |= {"prior_shape": precision.shape * ones, "prior_rate": precision.rate * ones}
        return members
