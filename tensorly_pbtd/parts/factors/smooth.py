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
    """This is what a smooth factor keeps beside its moments, as ``Factor.own``.

    Attributes
    ----------
    links : Links
        The posterior of the columns' correlation lengths.
    natural : tuple of ndarray
        What the factor's posterior was solved from: the tridiagonal system of a normal factor, or
        the shifts and precisions of a non-negative one.
    column_precisions : ndarray of shape (R,), or None
        The columns' prior precisions at that time.
    """

    links: Links
    natural: tuple[np.ndarray, ...] = ()
    column_precisions: np.ndarray | None = None

    def times(self, matrix: np.ndarray) -> Smoothness:
        """Return the record for the factor times a matrix, which keeps only the lengths."""
        return Smoothness(self.links)


def _interpolate_natural(old: Factor, new: Factor, share: float) -> tuple[np.ndarray, ...]:
    """Return the natural parameters that lie this share of the way from ``old`` to ``new``."""
    pairs = zip(old.own.natural, new.own.natural, strict=True)
    return tuple(before + share * (after - before) for before, after in pairs)


def _sum_neighbours(pull: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each row, its two neighbours' values, each times the ``pull`` between them.

    ``values`` has I rows in the order of the axis, and ``pull`` has one for each of the I - 1 gaps.
    """
    total = np.zeros_like(values)
    total[1:] += pull * values[:-1]
    total[:-1] += pull * values[1:]
    return total


@dataclass(frozen=True, eq=False)
class Smooth(Rowwise):
    """This is the base of the families whose columns are Ornstein-Uhlenbeck processes.

    A factor keeps its rows in the slices' own order. The updates work on them in the order of
    ``axis``, where neighbours are adjacent.

    Attributes
    ----------
    axis : Axis
        The order and the positions of the mode's slices.
    """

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
        independent = super().energy(factor)
        if factor.own is None:
            return independent
        # The links' energy is a total for each column. Adding it to each of the I entries scales
        # it by the mode's length, as every prior precision is.
        return independent + factor.own.links.energy / 2

    def _column_precisions(self, context: FactorContext) -> np.ndarray:
        """Return each column's prior precision, (R,), scaled by the mode's length."""
        width = context.structure.widths[context.mode]
        return np.broadcast_to(len(self.axis.order) * context.precision[0], width)

    def _recall_links(self, factor: Factor, statistics: RowStatistics) -> Links:
        """Return the factor's links. A start has none, so they are guessed from its columns."""
        if factor.own is not None:
            return factor.own.links
        diagonal = statistics.quadratic.diagonal(axis1=-2, axis2=-1)
        information = np.broadcast_to(diagonal, factor.mean.shape)
        by_slice = information.sum(1)
        is_informed = by_slice >= _INFORMED * by_slice.mean()
        variances = 1 / (information + len(information))  # the prior's precision is I
        return self.axis.guess(factor.mean, variances, is_informed)

    def drawn(self, value: np.ndarray, context: FactorContext, rng: np.random.Generator) -> Factor:
        pairs = Neighbours.of(value[self.axis.order], signed=self.signed)
        links = self.axis.draw(pairs, self._column_precisions(context), rng)
        return replace(Factor.point(value), own=Smoothness(links))

    def parameters(self, factor: Factor, precision: Precision) -> dict[str, Any]:
        members = super().parameters(factor, precision)
        return members | {"correlation_length": factor.own.links.lengths}


@dataclass(frozen=True, eq=False)
class SmoothNormal(Smooth, Normal):
    """This family has smooth columns, and one Gaussian posterior over all rows and columns.

    That posterior's precision is block tridiagonal, with a block for each row.
    """

    def _build_system(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the posterior's natural parameters, with the rows in the order of the axis.

        They are the precision's diagonal blocks, (I, R, R), the pull between neighbours,
        (I - 1, R), and the linear term, (I, R).
        """
        links = self._recall_links(factor, statistics)
        order = self.axis.order
        precisions = self._column_precisions(context)
        columns = np.arange(len(factor.gram))
        blocks = np.broadcast_to(statistics.quadratic, (len(order), *factor.gram.shape))[order]
        blocks[:, columns, columns] += precisions * (1 + links.diagonal)
        return blocks, precisions * links.pull, statistics.linear[order]

    def _build_posterior(self, system: tuple[np.ndarray, ...], precisions: np.ndarray) -> Factor:
        """Return the factor that solves this system, with the correlation lengths that suit it."""
        q = tridiagonal.moments(*system)
        pairs = Neighbours.of(q.mean, q.covariance.diagonal(axis1=1, axis2=2), q.cross)
        links = self.axis.posterior(pairs, precisions)
        entropy = (q.mean.size * np.log(2 * np.pi * np.e) - q.log_determinant) / 2
        mean = self.axis.restored(q.mean)
        rows = self.axis.restored(q.covariance)
        own = Smoothness(links, system, precisions)
        return Factor.from_rows(mean, rows, float(entropy) + links.bound, own)

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        system = self._build_system(factor, statistics, context)
        return self._build_posterior(system, self._column_precisions(context))

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        return self._build_posterior(
            _interpolate_natural(old, new, share), new.own.column_precisions
        )

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        blocks, pull, linear = self._build_system(factor, statistics, context)
        if not context.reversible:
            return self.axis.restored(tridiagonal.draw(blocks, pull, linear, rng))
        # Rows are accepted one by one, so only rows that are not neighbours may change.
        value = factor.mean[self.axis.order]
        first_row = int(rng.integers(2))
        half = slice(first_row, None, 2)
        linear = (linear + _sum_neighbours(pull, value))[half]
        no_pull = 0 * linear[1:]
        value[half] = tridiagonal.draw(blocks[half], no_pull, linear, rng)
        return self.axis.restored(value)


@dataclass(frozen=True, eq=False)
class SmoothNonNegative(Smooth, NonNegative):
    """This family has smooth, non-negative columns.

    In the posterior the entries are independent truncated normals, each of which is drawn towards
    its neighbours' means.
    """

    def _replace_columns(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        step: Callable[[int, np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray],
        columns: np.ndarray,
    ) -> np.ndarray:
        """Return the factor's mean, after each of ``columns`` in turn is replaced by ``step``.

        ``step`` takes the column's number, its values, its shifts without the neighbours' part, its
        precisions, and the pull between neighbours. All those arrays are in the order of the axis.
        """
        links = self._recall_links(factor, statistics)
        order = self.axis.order
        value = factor.mean.copy()
        prior_precisions = self._column_precisions(context)
        for column, shift, precision in self._conditionals(value, statistics, context, columns):
            precision = precision[order] + prior_precisions[column] * links.diagonal[:, column]
            pull = prior_precisions[column] * links.pull[:, column]
            value[order, column] = step(column, value[order, column], shift[order], precision, pull)
        return value

    def _build_posterior(
        self, shift: np.ndarray, precision: np.ndarray, precisions: np.ndarray
    ) -> Factor:
        """Return the factor with these entries, and the correlation lengths that suit it.

        ``shift`` and ``precision`` are the entries' parameters, (I, R), in the slices' own order.
        ``precisions`` are the columns' prior precisions, (R,).
        """
        mean, variance, entropy = truncated.moments(shift, precision, self.upper)
        order = self.axis.order
        pairs = Neighbours.of(mean[order], variance[order], signed=False)
        links = self.axis.posterior(pairs, precisions)
        bound = float(entropy.sum()) + links.bound
        own = Smoothness(links, (shift, precision), precisions)
        return Factor.from_rows(mean, variance, bound, own)

    def _sweep_columns(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext, newton: bool
    ) -> Factor:
        """Return the factor after each column is updated: its even rows, and then its odd ones.

        With ``newton``, a Newton step on the whole column comes first. Entry by entry, a change
        would take n^2 sweeps to cross a gap of n slices.
        """
        shifts, precisions = np.empty((2, *factor.mean.shape))

        def update_column(
            column: int,
            mean: np.ndarray,
            data_shift: np.ndarray,
            precision: np.ndarray,
            pull: np.ndarray,
        ) -> np.ndarray:
            shift = data_shift + _sum_neighbours(pull, mean)
            if newton:
                target, variance, _ = truncated.moments(shift, precision, self.upper)
                change = tridiagonal.solve_column(1 / variance, pull, (target - mean) / variance)
                mean = np.maximum(mean + change, mean / 10)  # the means must not turn negative
            for half in (slice(0, None, 2), slice(1, None, 2)):
                shift[half] = (data_shift + _sum_neighbours(pull, mean))[half]
                mean[half] = truncated.moments(shift[half], precision[half], self.upper)[0]
            shifts[self.axis.order, column] = shift
            precisions[self.axis.order, column] = precision
            return mean

        columns = np.arange(len(factor.gram))
        self._replace_columns(factor, statistics, context, update_column, columns)
        return self._build_posterior(shifts, precisions, self._column_precisions(context))

    def update(self, factor: Factor, statistics: RowStatistics, context: FactorContext) -> Factor:
        return self._sweep_columns(factor, statistics, context, newton=False)

    def joint_update(
        self, factor: Factor, statistics: RowStatistics, context: FactorContext
    ) -> tuple[Factor, np.ndarray | None]:
        return self._sweep_columns(factor, statistics, context, newton=True), None

    def between(self, old: Factor, new: Factor, share: float) -> Factor:
        shift, precision = _interpolate_natural(old, new, share)
        return self._build_posterior(shift, precision, new.own.column_precisions)

    def draw(
        self,
        factor: Factor,
        statistics: RowStatistics,
        context: FactorContext,
        rng: np.random.Generator,
    ) -> np.ndarray:
        columns = np.arange(len(factor.gram))
        first_rows = [0, 1]  # the even rows are drawn, and then the odd ones
        if context.reversible:
            # Rows are accepted one by one, so only rows that are not neighbours may change.
            columns = rng.permutation(columns)
            first_rows = [int(rng.integers(2))]

        def draw_column(
            _: int,
            value: np.ndarray,
            data_shift: np.ndarray,
            precision: np.ndarray,
            pull: np.ndarray,
        ) -> np.ndarray:
            for first in first_rows:
                shift = (data_shift + _sum_neighbours(pull, value))[first::2]
                value[first::2] = truncated.draw(shift, precision[first::2], self.upper, rng)
            return value

        return self._replace_columns(factor, statistics, context, draw_column, columns)

    def variances(self, factor: Factor, context: FactorContext) -> np.ndarray:
        """Return each entry's variance by linear response, so that it grows in a gap.

        The posterior's own independent entries would be as certain in a gap as beside it.
        """
        assert factor.rows is not None
        pull = self._column_precisions(context) * factor.own.links.pull
        # The lengths have moved since the entries did, which must not cost definiteness.
        least = self._column_precisions(context) * (1 + factor.own.links.diagonal)
        diagonal = np.maximum(1 / factor.rows[self.axis.order], least)
        return self.axis.restored(tridiagonal.column_variances(diagonal, pull))


# The smooth form of each family that has one, by that family's name.
_KINDS = {Normal.name: SmoothNormal, NonNegative.name: SmoothNonNegative}


def can_be_smooth(family: Family) -> bool:
    """Return whether the family has a smooth form that allows its prior on the precision."""
    return family.name in _KINDS and getattr(family, "prior", None) in Smooth.priors


def make_smooth(family: Any, axis: Axis) -> Family:
    """Return the smooth form of a family that has one."""
    return _KINDS[family.name](family.prior, family.individual, axis=axis)
