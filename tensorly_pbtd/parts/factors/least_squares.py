"""Point estimates under flat priors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...structure.algebra import polar, row_products, solve_rows
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family


@dataclass(frozen=True, eq=False)
class LeastSquares(Family):
    """A point estimate under a flat prior: one step of alternating least squares."""

    name = "least squares"
    uncertain = False

    @property
    def unconstrained(self) -> bool:
        return True

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        # Damping towards the present value keeps undetermined directions where they are.
        diagonal = statistics.quadratic.diagonal(axis1=-2, axis2=-1).reshape(-1, len(factor.gram))
        damping = 1e-11 * diagonal.max(0) + 1e-20 * diagonal.max() + 1e-100
        linear = statistics.linear + damping * factor.mean
        return Factor.point(solve_rows(statistics.quadratic + np.diag(damping), linear))

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        mean = self.update(factor, statistics, context).mean
        absorbed = np.zeros_like(factor.gram)
        for group in context.structure.groups:
            frames, absorbed[group.diagonal(context.mode)] = polar(
                group.factors(mean, context.mode)
            )
            group.set_factors(mean, context.mode, frames)
        return Factor.point(mean), absorbed


@dataclass(frozen=True, eq=False)
class NonNegativeLeastSquares(Family):
    """A non-negative point estimate, one column at a time."""

    name = "non-negative least squares"
    signed = False
    uncertain = False

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        mean = factor.mean.copy()
        linear, quadratic, _ = statistics
        for column in 2 * list(range(mean.shape[1])):
            pull = linear[:, column] - row_products(quadratic, mean, column)
            step = pull / np.maximum(quadratic[..., column, column], 1e-100)
            mean[:, column] = np.maximum(mean[:, column] + step, 1e-12)
        return Factor.point(mean)
