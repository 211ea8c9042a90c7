"""Normal and non-negative factors whose columns change slowly along the mode.

Each entry has the same prior variance as without smoothness, so the priors on precisions, and the
scores of new slices, are those of the plain families.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...distributions import tridiagonal, truncated
from ...distributions.autoregression import Axis, Links, Neighbours
from ..state import Factor
from ..statistics import RowStatistics
from .family import FactorContext, Family, Precision
from .nonnegative import NonNegative
from .normal import Normal
from .rowwise import Rowwise

# A start says nothing of a slice that has less than this share of the average information.
_INFORMED = 0.05


class Smoothness(NamedTuple):
    """q of the correlation lengths, and what the posterior was solved from."""

    links: Links
    natural: tuple[np.ndarray, ...] = ()
    column_precisions: np.ndarray | None = None

    def times(self, matrix: np.ndarray) -> Smoothness:
        return Smoothness(self.links)


def _natural_between(old: Factor, new: Factor, share: float) -> tuple[np.ndarray, ...]:
    return tuple(a + share * (b - a) for a, b in zip(old.own.natural, new.own.natural, strict=True))


def _from_neighbours(pull: np.ndarray, values: np.ndarray) -> np.ndarray:
    total = np.zeros_like(values)
    total[1:] += pull * values[:-1]
    total[:-1] += pull * values[1:]
    return total


@dataclass(frozen=True, eq=False)
class Smooth(Rowwise):
    """What the smooth families share. They work on rows in the order of ``axis``."""

    smooth = True
    priors: ClassVar[tuple[str, ...]] = ("constant", "scale", "ard")

    axis: Axis = field(kw_only=True)

    @property
    def rotatable(self) -> bool:
        return False

    def start(self, mean: np.ndarray, context: FactorContext) -> Factor:
        return replace(super().start(mean, context), own=None)

    def first_draw(
        self, factor: Factor, context: FactorContext, rng: np.random.Generator
    ) -> Factor:
        return replace(Factor.point(factor.mean.copy()), own=factor.own)

    def random_curves(self, width: int, rng: np.random.Generator) -> np.ndarray:
        return self.axis.random_curves(width, rng)

    def energy(self, factor: Factor) -> np.ndarray:
        alone = super().energy(factor)
        if factor.own is None:
            return alone
        return alone + factor.own.links.energy / 2

    def _column_precisions(self, context: FactorContext) -> np.ndarray:
        width = context.structure.widths[context.mode]
        return np.broadcast_to(len(self.axis.order) * context.precision[0], width)

    def _links(self, factor: Factor, statistics: RowStatistics) -> Links:
        if factor.own is not None:
            return factor.own.links
        own = statistics.quadratic.diagonal(axis1=-2, axis2=-1)
        own = np.broadcast_to(own, factor.mean.shape)
        informed = own.sum(1) >= _INFORMED * own.sum(1).mean()
        return self.axis.guess(factor.mean, 1 / (own + len(own)), informed)

    def drawn(self, value: np.ndarray, context: FactorContext, rng: np.random.Generator) -> Factor:
        pairs = Neighbours.of(value[self.axis.order], signed=self.signed)
        links = self.axis.draw(pairs, self._column_precisions(context), rng)
        return replace(Factor.point(value), own=Smoothness(links))

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        members = super().parameters(factor, precision)
        return members | {"correlation_length": factor.own.links.lengths}


@dataclass(frozen=True, eq=False)
class SmoothNormal(Smooth, Normal):
    """One Gaussian over all rows and columns, whose precision is block tridiagonal."""

    def _system(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        links = self._links(factor, statistics)
        order = self.axis.order
        precisions = self._column_precisions(context)
        columns = np.arange(len(factor.gram))
        blocks = np.broadcast_to(statistics.quadratic, (len(order), *factor.gram.shape))[order]
        blocks[:, columns, columns] += precisions * (1 + links.diagonal)
        return blocks, precisions * links.pull, statistics.linear[order]

    def _posterior(self, system: tuple[np.ndarray, ...], precisions: np.ndarray) -> Factor:
        q = tridiagonal.moments(*system)
        pairs = Neighbours.of(q.mean, q.covariance.diagonal(axis1=1, axis2=2), q.cross)
        links = self.axis.posterior(pairs, precisions)
        entropy = (q.mean.size * np.log(2 * np.pi * np.e) - q.log_determinant) / 2
        mean = self.axis.restored(q.mean)
        rows = self.axis.restored(q.covariance)
        own = Smoothness(links, system, precisions)
        return Factor.from_rows(mean, rows, float(entropy) + links.bound, own)

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        system = self._system(factor, statistics, context)
        return self._posterior(system, self._column_precisions(context))

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        return self._posterior(_natural_between(old, new, share), new.own.column_precisions)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        blocks, pull, linear = self._system(factor, statistics, context)
        if not context.reversible:
            return self.axis.restored(tridiagonal.draw(blocks, pull, linear, rng))
        # Rows are accepted one by one, so only rows that are not neighbours may change.
        value = factor.mean[self.axis.order]
        half = slice(int(rng.integers(2)), None, 2)
        linear = (linear + _from_neighbours(pull, value))[half]
        value[half] = tridiagonal.draw(blocks[half], 0 * linear[1:], linear, rng)
        return self.axis.restored(value)


@dataclass(frozen=True, eq=False)
class SmoothNonNegative(Smooth, NonNegative):
    """Independent truncated normal entries, each drawn towards its neighbours' means."""

    def _columns(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        step: Callable[[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray],
        columns: np.ndarray,
    ) -> np.ndarray:
        """Replace each column by ``step`` of its number, value, shift, precision and pull."""
        links = self._links(factor, statistics)
        order = self.axis.order
        value = factor.mean.copy()
        precisions = self._column_precisions(context)
        for column, shift, precision in self._conditionals(value, statistics, context, columns):
            precision = precision[order] + precisions[column] * links.diagonal[:, column]
            pull = precisions[column] * links.pull[:, column]
            value[order, column] = step(column, value[order, column], shift[order], precision, pull)
        return value

    def _posterior(
        self, shift: np.ndarray, precision: np.ndarray, precisions: np.ndarray
    ) -> Factor:
        mean, variance, entropy = truncated.moments(shift, precision, self.upper)
        order = self.axis.order
        pairs = Neighbours.of(mean[order], variance[order], signed=False)
        links = self.axis.posterior(pairs, precisions)
        bound = float(entropy.sum()) + links.bound
        own = Smoothness(links, (shift, precision), precisions)
        return Factor.from_rows(mean, variance, bound, own)

    def _swept(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext, newton: bool
    ) -> Factor:
        shifts, precisions = np.empty((2, *factor.mean.shape))

        def step(
            column: int, mean: np.ndarray, own: np.ndarray, precision: np.ndarray, pull: np.ndarray
        ) -> np.ndarray:
            shift = own + _from_neighbours(pull, mean)
            if newton:  # entry by entry, news would cross a gap of n slices in n^2 sweeps
                target, variance, _ = truncated.moments(shift, precision, self.upper)
                change = tridiagonal.solve_column(1 / variance, pull, (target - mean) / variance)
                mean = np.maximum(mean + change, mean / 10)
            for half in (slice(0, None, 2), slice(1, None, 2)):
                shift[half] = (own + _from_neighbours(pull, mean))[half]
                mean[half] = truncated.moments(shift[half], precision[half], self.upper)[0]
            shifts[self.axis.order, column] = shift
            precisions[self.axis.order, column] = precision
            return mean

        self._columns(factor, statistics, context, step, np.arange(len(factor.gram)))
        return self._posterior(shifts, precisions, self._column_precisions(context))

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return self._swept(factor, statistics, context, newton=False)

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        return self._swept(factor, statistics, context, newton=True), None

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        shift, precision = _natural_between(old, new, share)
        return self._posterior(shift, precision, new.own.column_precisions)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        columns = np.arange(len(factor.gram))
        firsts = [0, 1]
        if context.reversible:  # as for normal rows
            columns = rng.permutation(columns)
            firsts = [int(rng.integers(2))]

        def step(
            _: int, value: np.ndarray, own: np.ndarray, precision: np.ndarray, pull: np.ndarray
        ) -> np.ndarray:
            for first in firsts:
                shift = (own + _from_neighbours(pull, value))[first::2]
                value[first::2] = truncated.draw(shift, precision[first::2], self.upper, rng)
            return value

        return self._columns(factor, statistics, context, step, columns)

    def variances(self, factor: Factor, context: FactorContext) -> np.ndarray:
        """By linear response: independent entries would be as certain in a gap as beside it."""
        assert factor.rows is not None
        pull = self._column_precisions(context) * factor.own.links.pull
        # The lengths have moved since the entries did, which must not cost definiteness.
        least = self._column_precisions(context) * (1 + factor.own.links.diagonal)
        diagonal = np.maximum(1 / factor.rows[self.axis.order], least)
        return self.axis.restored(tridiagonal.column_variances(diagonal, pull))


_KINDS = {Normal.name: SmoothNormal, NonNegative.name: SmoothNonNegative}


def can_be_smooth(family: Family) -> bool:
    return family.name in _KINDS and getattr(family, "prior", None) in Smooth.priors


def make_smooth(family: Any, axis: Axis) -> Family:
    """Return the smooth form of a family that has one."""
    return _KINDS[family.name](family.prior, family.individual, axis=axis)
