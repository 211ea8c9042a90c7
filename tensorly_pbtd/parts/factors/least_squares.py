"""Point estimates under flat priors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.algebra import row_products, solve_rows
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family

# The damping towards the present factor, as a share of each column's curvature. It keeps the
# directions that the data do not determine where they are.
_DAMPING = 1e-11
# Further damping, as a share of the largest curvature, for a column that has none of its own.
_SHARED_DAMPING = 1e-20
# How often a non-negative update goes over the columns. Each column is solved with the others
# held, so a further pass comes nearer to their joint solution, from the same statistics.
_PASSES = 2
# The least non-negative entry. A column of zeros would have no say in the other modes' updates.
_LEAST_ENTRY = 1e-12


@dataclass(frozen=True, eq=False)
class LeastSquares(Family):
    """This family is a point estimate, whose update is a step of alternating least squares."""

    name = "least squares"
    uncertain = False

    @property
    def unconstrained(self) -> bool:
        return True

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        width = len(factor.gram)
        curvatures = statistics.quadratic.diagonal(axis1=-2, axis2=-1).reshape(-1, width)
        damping = _DAMPING * curvatures.max(0) + _SHARED_DAMPING * curvatures.max() + 1e-100
        linear = statistics.linear + damping * factor.mean
        return Factor.point(solve_rows(statistics.quadratic + np.diag(damping), linear))

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        """Return the update with each block made orthonormal, and what the cores must absorb."""
        mean = self.update(factor, statistics, context).mean
        frames, absorbed = context.structure.split_polar(mean, context.mode)
        return Factor.point(frames), absorbed


@dataclass(frozen=True, eq=False)
class NonNegativeLeastSquares(Family):
    """This family is a non-negative point estimate, which is updated one column at a time."""

    name = "non-negative least squares"
    signed = False
    uncertain = False

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        mean = factor.mean.copy()
        linear = statistics.linear
        quadratic = statistics.quadratic
        for _ in range(_PASSES):
            for column in range(mean.shape[1]):
                gradient = linear[:, column] - row_products(quadratic, mean, column)
                step = gradient / np.maximum(quadratic[..., column, column], 1e-100)
                mean[:, column] = np.maximum(mean[:, column] + step, _LEAST_ENTRY)
        return Factor.point(mean)
