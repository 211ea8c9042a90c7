"""Gaussian factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...structure.algebra import solve_rows
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext
from .rowwise import Rowwise


@dataclass(frozen=True, eq=False)
class Normal(Rowwise):
    """This family has Gaussian rows, each with a full covariance over all blocks' columns."""

    name = "normal"
    priors: ClassVar[tuple[str, ...]] = ("constant", "scale", "ard", "wishart")
    stores = (("prior_precision",), ("row_covariance",))

    @property
    def rotatable(self) -> bool:
        return self.prior in ("constant", "scale")

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(length / (2 * np.pi))

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        # A column that is switched off gets the variances that give it unit length.
        is_off = ~mean.any(0)
        covariance = np.diag(is_off / len(mean))
        return Factor.from_rows(mean, covariance[None])

    @property
    def unconstrained(self) -> bool:
        return not self.smooth

    def added_curvature(self, factor: Factor, context: FactorContext) -> np.ndarray:
        length, width = factor.mean.shape
        precision = context.precision
        if precision.ndim == 3:  # a Wishart matrix
            return length * precision[0]
        return length * (precision * np.eye(width))

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        precision = statistics.quadratic + self.added_curvature(factor, context)
        mean = solve_rows(statistics.for_means(precision), statistics.linear)

        # The stack has one matrix that all rows share, or one for each.
        stack = precision.reshape(-1, *factor.gram.shape)
        covariance = np.linalg.inv(stack)
        symmetric = (covariance + covariance.swapaxes(1, 2)) / 2
        log_determinant = np.linalg.slogdet(stack)[1].mean() * len(mean)
        entropy = (mean.size * np.log(2 * np.pi * np.e) - log_determinant) / 2
        return Factor.from_rows(mean, symmetric, float(entropy))

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        assert old.rows is not None and new.rows is not None
        mean = old.mean + share * (new.mean - old.mean)
        rows = old.rows + share * (new.rows - old.rows)
        log_determinant = np.linalg.slogdet(rows)[1].mean() * len(mean)
        entropy = (mean.size * np.log(2 * np.pi * np.e) + log_determinant) / 2
        return Factor.from_rows(mean, rows, float(entropy))

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        precision = statistics.quadratic + self.added_curvature(factor, context)
        # Noise with the covariance P, once divided by P, has the covariance inv(P).
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((*factor.mean.shape, 1))
        return solve_rows(precision, statistics.linear + noise[..., 0])
