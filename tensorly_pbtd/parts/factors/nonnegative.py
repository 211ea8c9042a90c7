"""Non-negative factors with a truncated normal prior."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...distributions import truncated
from ...structure.algebra import row_products
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Precision
from .rowwise import Rowwise


class Truncation(NamedTuple):
    """Each entry's shift and precision, and the switched-off columns held at their prior."""

    natural: tuple[np.ndarray, ...] = ()
    idle: frozenset[int] = frozenset()

    def times(self, matrix: np.ndarray) -> Truncation:
        return Truncation((), self.idle)


@dataclass(frozen=True, eq=False)
class NonNegative(Rowwise):
    """Independent entries, truncated normal on [0, upper] in the posterior."""

    name = "nonneg"
    signed = False
    stores = (("prior_precision",), ("shift", "precision"))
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

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        idle = np.flatnonzero(~mean.any(0)).tolist() if self.idles else []
        return replace(super().start(mean, context), own=Truncation((), frozenset(idle)))

    def idle_columns(self, factor: Factor) -> frozenset[int]:
        if self.idles and factor.own:
            return factor.own.idle
        return frozenset()

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        natural = dict(zip(("shift", "precision"), factor.own.natural, strict=True))
        return super().parameters(factor, precision) | natural

    def _conditionals(
        self,
        value: np.ndarray,
        statistics: RowStatistics,
        context: FactorContext,
        order: Iterable[int],
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each column's natural parameters, given ``value`` as the caller updates it."""
        prior_shift, prior_precision = self._prior(len(value), context.precision)
        linear = statistics.linear + prior_shift
        quadratic = statistics.for_means(statistics.quadratic)
        own = np.broadcast_to(statistics.quadratic.diagonal(axis1=-2, axis2=-1), value.shape)
        precision = own + prior_precision
        for column in order:
            fitted = row_products(quadratic, value, column)
            shift = linear[:, column] - fitted + own[:, column] * value[:, column]
            yield column, shift, precision[:, column]

    def restrict(
        self, old: Factor, column: int, shift: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best parameters for a column that the family allows, given the best of all."""
        return shift, precision

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        mean = factor.mean.copy()
        shifts, precisions = np.empty((2, *factor.mean.shape))
        order = range(mean.shape[1])
        idle = self.idle_columns(factor)
        for column, shift, precision in self._conditionals(mean, statistics, context, order):
            if column in idle:
                shift, precision = self._prior(len(mean), np.ones(len(mean)))
            shift, precision = self.restrict(factor, column, shift, precision)
            mean[:, column] = truncated.mean(shift, precision, self.upper)
            shifts[:, column] = shift
            precisions[:, column] = precision
        mean, variance, entropy = truncated.moments(shifts, precisions, self.upper)
        own = Truncation((shifts, precisions), idle)
        return Factor.from_rows(mean, variance, float(entropy.sum()), own)

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        pairs = zip(old.own.natural, new.own.natural, strict=True)
        shift, precision = (a + share * (b - a) for a, b in pairs)
        mean, variance, entropy = truncated.moments(shift, precision, self.upper)
        own = Truncation((shift, precision), new.own.idle)
        return Factor.from_rows(mean, variance, float(entropy.sum()), own)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        value = factor.mean.copy()
        order = rng.permutation(value.shape[1]) if context.reversible else range(value.shape[1])
        for column, shift, precision in self._conditionals(value, statistics, context, order):
            value[:, column] = truncated.draw(shift, precision, self.upper, rng)
        return value
