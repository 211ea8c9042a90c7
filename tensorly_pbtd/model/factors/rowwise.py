"""Factor families whose rows are independent: normal, non-negative, exponential and uniform.

A prior precision is scaled by the mode's length, so that one gives columns of about unit length
and the cores carry the data's units whatever the family.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...distributions import truncated
from ...structure.algebra import row_products, solve_rows
from ..squared_error import RowStatistics
from ..state import Factor
from .family import Family, Place


@dataclass(frozen=True, eq=False)
class Rowwise(Family):
    """An entry's log prior is ``power * log(precision) - precision * energy + log_constant``."""

    power: ClassVar[float] = 0.5
    priors: ClassVar[tuple[str, ...]] = ("constant", "scale", "ard", "sparse")
    prior: str = "constant"
    individual: bool = False

    def energy(self, factor: Factor) -> np.ndarray:
        """Its expectation for each entry."""
        return len(factor.mean) / 2 * (factor.mean**2 + factor.variance)

    @abstractmethod
    def log_constant(self, length: int) -> float: ...

    def start(self, mean: np.ndarray, place: Place) -> Factor:
        return Factor.from_rows(mean, np.broadcast_to(~mean.any(0) / len(mean), mean.shape))


@dataclass(frozen=True, eq=False)
class Normal(Rowwise):
    """Gaussian rows, each with a full covariance over all blocks' columns."""

    name = "normal"
    priors = ("constant", "scale", "ard", "wishart")

    @property
    def rotatable(self) -> bool:
        return self.prior in ("constant", "scale")

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(length / (2 * np.pi))

    def start(self, mean: np.ndarray, place: Place) -> Factor:
        return Factor.from_rows(mean, np.diag(~mean.any(0) / len(mean))[None])

    def _precision(self, statistics: RowStatistics, place: Place) -> np.ndarray:
        length, width = statistics.linear.shape
        prior = place.precision[0] if place.precision.ndim == 3 else place.precision * np.eye(width)
        return statistics.quadratic + length * prior

    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        precision = self._precision(statistics, place)
        mean = solve_rows(statistics.for_means(precision), statistics.linear)
        stack = precision.reshape(-1, *factor.gram.shape)
        covariance = np.linalg.inv(stack)
        log_determinant = np.linalg.slogdet(stack)[1].mean() * len(mean)
        entropy = (mean.size * np.log(2 * np.pi * np.e) - log_determinant) / 2
        return Factor.from_rows(mean, (covariance + covariance.swapaxes(1, 2)) / 2, float(entropy))

    def draw(
        self, factor: Factor, statistics: RowStatistics, place: Place, rng: np.random.Generator
    ) -> np.ndarray:
        precision = self._precision(statistics, place)
        noise = np.linalg.cholesky(precision) @ rng.standard_normal((*factor.mean.shape, 1))
        return solve_rows(precision, statistics.linear + noise[..., 0])


@dataclass(frozen=True, eq=False)
class NonNegative(Rowwise):
    """Independent entries, truncated normal on [0, upper] in the posterior."""

    name = "nonneg"
    signed = False
    upper: ClassVar[float] = np.inf

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(2 * length / np.pi)

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its shift and its precision."""
        return 0 * precision, length * precision

    @property
    def idles(self) -> bool:
        # With a precision for each entry, a switched-off column would come back to fit outliers.
        return self.prior == "sparse"

    def start(self, mean: np.ndarray, place: Place) -> Factor:
        idle = np.flatnonzero(~mean.any(0)).tolist() if self.idles else []
        return replace(super().start(mean, place), idle=frozenset(idle))

    def _conditionals(
        self, value: np.ndarray, statistics: RowStatistics, place: Place
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each column's natural parameters, given ``value`` as the caller updates it."""
        prior_shift, prior_precision = self._prior(len(value), place.precision)
        linear, quadratic = (
            statistics.linear + prior_shift,
            statistics.for_means(statistics.quadratic),
        )
        own = np.broadcast_to(statistics.quadratic.diagonal(axis1=-2, axis2=-1), value.shape)
        precision = own + prior_precision
        for column in range(value.shape[1]):
            fitted = row_products(quadratic, value, column)
            shift = linear[:, column] - fitted + own[:, column] * value[:, column]
            yield column, shift, precision[:, column]

    def update(self, factor: Factor, statistics: RowStatistics, place: Place) -> Factor:
        mean = factor.mean.copy()
        variance, entropy, shifts, precisions = np.empty((4, *mean.shape))
        for column, shift, precision in self._conditionals(mean, statistics, place):
            if column in factor.idle:
                shift, precision = self._prior(len(mean), np.ones(len(mean)))
            moments = truncated.moments(shift, precision, self.upper)
            mean[:, column], variance[:, column], entropy[:, column] = moments
            shifts[:, column], precisions[:, column] = shift, precision
        updated = Factor.from_rows(mean, variance, float(entropy.sum()), (shifts, precisions))
        return replace(updated, idle=factor.idle)

    def draw(
        self, factor: Factor, statistics: RowStatistics, place: Place, rng: np.random.Generator
    ) -> np.ndarray:
        value = factor.mean.copy()
        for column, shift, precision in self._conditionals(value, statistics, place):
            value[:, column] = truncated.draw(shift, precision, self.upper, rng)
        return value


@dataclass(frozen=True, eq=False)
class Exponential(NonNegative):
    """An exponential prior; its ``precision`` is a rate."""

    name = "nonneg expo"
    power = 1.0

    def energy(self, factor: Factor) -> np.ndarray:
        return np.sqrt(2 * len(factor.mean)) * factor.mean

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(2 * length)

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -np.sqrt(2 * length) * precision, 0 * precision


@dataclass(frozen=True, eq=False)
class Uniform(NonNegative):
    """Uniform on 0 to 1."""

    name = "uniform"
    power = 0.0
    priors = ("constant",)
    upper = 1.0

    def energy(self, factor: Factor) -> np.ndarray:
        return np.zeros_like(factor.mean)

    def log_constant(self, length: int) -> float:
        return 0.0

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 0 * precision, 0 * precision
