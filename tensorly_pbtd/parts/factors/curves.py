"""Smooth curves through visits on any day.

A visit departs from its subject's curve in many variables at once, so its values are not
independent evidence about its day. A prior that took them for that would follow every visit. Here
they count for less, by the ``dispersion``. The ELBO charges that many times the curves' divergence
from their prior, and so is still a lower bound on the evidence.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...distributions.curves import CurveBasis
from ...structure.algebra import row_products
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Precision
from .normal import Normal


class CurveWeights(NamedTuple):
    """This is the posterior of the cosines' weights, in which the R columns are independent.

    Attributes
    ----------
    means : (R, M)
    covariances : (R, M, M)
    levels : (R,), the number of each column's correlation length
    """

    means: np.ndarray
    covariances: np.ndarray
    levels: np.ndarray

    def times(self, matrix: np.ndarray) -> CurveWeights:
        """Return the posterior of the curves times a diagonal matrix."""
        scales = matrix.diagonal()[:, None]
        return CurveWeights(
            self.means * scales, self.covariances * scales[..., None] ** 2, self.levels
        )


@dataclass(frozen=True, eq=False)
class Curves(Normal):
    """This family's columns are smooth curves, each with a correlation length of its own.

    Attributes
    ----------
    dispersion : how many times more a visit varies along a component than its noise alone would
    """

    smooth = True
    priors: ClassVar[tuple[str, ...]] = ("constant",)

    basis: CurveBasis = field(kw_only=True)
    dispersion: float = field(kw_only=True)

    @property
    def rotatable(self) -> bool:
        return False

    def random_curves(self, width: int, rng: np.random.Generator) -> np.ndarray:
        return self.basis.axis.random_curves(width, rng)

    def _measure_sizes(self, weights: CurveWeights) -> np.ndarray:
        """Return each column's mean squared weight, over what its prior expects."""
        squares = weights.means**2 + weights.covariances.diagonal(axis1=1, axis2=2)
        return np.mean(squares / self.basis.variances[weights.levels], axis=1)

    def energy(self, factor: Factor) -> np.ndarray:
        if factor.own is None:
            return super().energy(factor)
        # A change of scale brings this to a half, which is where the prior likes the curve best.
        return np.broadcast_to(self._measure_sizes(factor.own) / 2, factor.mean.shape)

    def log_prior(self, factor: Factor, precision: Precision) -> float:
        return 0.0  # the factor's entropy holds the whole divergence

    def _build_posterior(self, weights: CurveWeights) -> Factor:
        cosines = self.basis.cosines
        log_prior_volume = np.log(self.basis.variances[weights.levels]).sum()
        log_volume = np.linalg.slogdet(weights.covariances)[1].sum()
        excess = cosines.shape[1] * np.sum(self._measure_sizes(weights) - 1)
        divergence = (excess + log_prior_volume - log_volume) / 2
        variances = np.sum(cosines @ weights.covariances * cosines, axis=2).T
        rows = variances[:, :, None] * np.eye(len(weights.means))
        bound = -self.dispersion * float(divergence)
        return Factor.from_rows(cosines @ weights.means.T, rows, bound, weights)

    def _fit_column(
        self, curvature: np.ndarray, linear: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Return one curve's mean, covariance and length, at the length of highest evidence."""
        stds = np.sqrt(self.basis.variances)
        whitened = stds[:, :, None] * curvature * stds[:, None] + np.eye(len(linear))
        pulls = stds * linear
        solved = np.linalg.solve(whitened, pulls[..., None])[..., 0]
        level = int(np.argmax(np.sum(pulls * solved, axis=1) - np.linalg.slogdet(whitened)[1]))
        own = stds[level]
        return own * solved[level], own[:, None] * np.linalg.inv(whitened[level]) * own, level

    def _solve_together(self, quadratic: np.ndarray, linear: np.ndarray, levels: Any) -> np.ndarray:
        """Return the means of all columns' weights, (R, M), which one by one would creep."""
        cosines = self.basis.cosines
        width = len(levels)
        stds = np.sqrt(self.basis.variances[levels]).ravel()
        by_pair = (quadratic.reshape(len(cosines), -1).T[:, None] * cosines.T) @ cosines
        curvature = by_pair.reshape(width, width, *by_pair.shape[1:]).swapaxes(1, 2)
        whitened = stds[:, None] * curvature.reshape(len(stds), -1) * stds + np.eye(len(stds))
        solved = np.linalg.solve(whitened, stds * (linear.T @ cosines).ravel())
        return (stds * solved).reshape(width, -1)

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        cosines = self.basis.cosines
        mean = factor.mean.copy()
        linear = statistics.imputed(mean) / self.dispersion
        shape = (len(mean), *factor.gram.shape)
        quadratic = np.broadcast_to(statistics.quadratic, shape) / self.dispersion

        columns = []
        for column in range(mean.shape[1]):
            mean[:, column] = 0
            pull = linear[:, column] - row_products(quadratic, mean, column)
            curvature = cosines.T * quadratic[:, column, column] @ cosines
            columns.append(self._fit_column(curvature, pull @ cosines))
            mean[:, column] = cosines @ columns[-1][0]
        _, covariances, levels = map(np.array, zip(*columns, strict=True))
        means = self._solve_together(quadratic, linear, levels)
        return self._build_posterior(CurveWeights(means, covariances, levels))

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        if old.own is None:
            return new
        pairs = zip(old.own[:2], new.own[:2], strict=True)
        means, covariances = (before + share * (after - before) for before, after in pairs)
        return self._build_posterior(old.own._replace(means=means, covariances=covariances))

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        return replace(super().start(mean, context), own=None)

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        lengths = self.basis.lengths[factor.own.levels]
        return super().parameters(factor, precision) | {"correlation_length": lengths}
