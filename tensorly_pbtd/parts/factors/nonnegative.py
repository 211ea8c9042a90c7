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
    """A truncation is what a non-negative factor keeps beside its moments, as ``Factor.own``.

    Attributes
    ----------
    natural : tuple of ndarray of shape (I, R)
        Each entry's shift and precision: its density is proportional to
        exp(shift x - precision x^2 / 2). The tuple is empty until the factor has been updated.
    idle : frozenset of int
        The columns that are switched off, and held at their prior.
    """

    natural: tuple[np.ndarray, ...] = ()
    idle: frozenset[int] = frozenset()

    def times(self, matrix: np.ndarray) -> Truncation:
        """Return the record for the factor times a matrix, whose natural parameters are unknown."""
        return Truncation((), self.idle)


@dataclass(frozen=True, eq=False)
class NonNegative(Rowwise):
    """This family gives each entry a normal prior that is truncated at zero.

    In the posterior the entries are independent, and each is a normal that is truncated to the
    interval from zero to ``upper``. The columns are updated one at a time.
    """

    name = "nonneg"
    signed = False
    stores = (("prior_precision",), ("shift", "precision"))
    #: The largest value that an entry may have.
    upper: ClassVar[float] = np.inf

    def log_constant(self, length: int) -> float:
        return 0.5 * np.log(2 * length / np.pi)

    def _prior(self, length: int, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's natural parameters, shift and precision, to add to the data's."""
        return 0 * precision, length * precision

    @property
    def idles(self) -> bool:
        # With a precision for each entry, a switched-off column would come back to fit outliers.
        return self.prior == "sparse"

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        idle: frozenset[int] = frozenset()
        if self.idles:
            is_off = ~mean.any(0)
            idle = frozenset(np.flatnonzero(is_off).tolist())
        return replace(super().start(mean, context), own=Truncation((), idle))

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
        """Yield, for each column in ``order``, its number and its entries' shifts and precisions.

        Each is conditional on the rest of ``value``, which the caller updates in place meanwhile.
        """
        prior_shift, prior_precision = self._prior(len(value), context.precision)
        linear = statistics.linear + prior_shift
        quadratic = statistics.for_means(statistics.quadratic)
        curvature = np.broadcast_to(statistics.quadratic.diagonal(axis1=-2, axis2=-1), value.shape)
        precision = curvature + prior_precision
        for column in order:
            # ``fitted`` includes the column's own share, which is put back.
            fitted = row_products(quadratic, value, column)
            shift = linear[:, column] - fitted + curvature[:, column] * value[:, column]
            yield column, shift, precision[:, column]

    def restrict(
        self, old: Factor, column: int, shift: np.ndarray, precision: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts and precisions that a column is to have, given the best ones.

        A subclass overrides this to limit the posterior's shape. ``old`` is the factor before the
        update.
        """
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
        shift, precision = (before + share * (after - before) for before, after in pairs)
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
