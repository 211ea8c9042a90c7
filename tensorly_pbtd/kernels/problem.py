"""A tensor and its CP model, in the form that the kernel reads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..extension import get_extension
from ..structure.algebra import find_leading_axes, mode_dot, principal_axes, unfold
from .modes import Mode, Rows

_LARGEST_SIDE = 2**31 - 1  # of a matrix that BLAS takes; the number of its entries has no limit
# A mode is compressed only if that shortens it by this factor, since its basis costs time too.
_LEAST_SHORTENING = 1.3
# What the offsets cost in products with the data, and a factor's entry in multiplications.
_PASSES_FOR_OFFSETS = 8
_COST_OF_AN_ENTRY = 50


class CPPriors(NamedTuple):
    """The priors of a variational fit, beside those on the factors, which have no parameters.

    Attributes
    ----------
    has_signed_weights : False if the components' weights are non-negative
    weight_shape, weight_rate : of the Gamma prior on each weight's precision
    noise_shape, noise_rate : the same for the noise; with no rate, only ``floor`` bounds it
    floor : the least noise variance that can be told from the data's rounding
    """

    has_signed_weights: bool = True
    weight_shape: float = 1e-3
    weight_rate: float = 1e-3
    noise_shape: float = 1e-3
    noise_rate: float | None = None
    floor: float = 1e-22


class OffsetLayout(NamedTuple):
    """Which entries share an offset, for the data unfolded along their first stored mode.

    Attributes
    ----------
    numbers : like the unfolded data, each entry's offset, or -1 where it is missing
    fibre_weights : for each column of the unfolded data, the product of its slices' weights
    counts : for each offset, the weight of its entries
    copies : for each offset, the weight of the slices that it belongs to
    """

    numbers: np.ndarray
    fibre_weights: np.ndarray
    counts: np.ndarray
    copies: np.ndarray


def _multiply_out(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the outer product of some vectors."""
    return reduce(np.multiply.outer, vectors, np.ones(()))


@dataclass(frozen=True, eq=False)
class CPProblem:
    """A tensor of about unit mean square, with all that a CP fit needs to know about it.

    The axes are stored longest first, which is also the order of a sweep. ``lift`` and ``lower``
    translate between the caller's factors and the stored ones.

    Attributes
    ----------
    modes : one for each axis of ``values`` and ``mask``
    values : the data, zero where missing, and in the bases of any compressed modes
    mask : one where observed, with an entry for each combination of patterns
    sum_squares : of the observed entries, with their weights
    outside : the part of ``sum_squares`` that the bases leave out
    offsets : the caller's modes whose combinations of indices each have a fitted offset, or None
    count : the entries of the tensor, if ``values`` are its core in bases that are not given
    """

    modes: tuple[Mode, ...]
    values: np.ndarray
    mask: np.ndarray
    priors: CPPriors
    sum_squares: float
    outside: float = 0.0
    offsets: tuple[int, ...] | None = None
    count: int | None = None
    _slice_squares: dict[int, np.ndarray] = field(default_factory=dict, init=False)
    _slice_places: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def of_tensor(
        cls,
        values: np.ndarray,
        observed: np.ndarray | None,
        rows: Sequence[Rows],
        priors: CPPriors,
        offsets: tuple[int, ...] | None = None,
    ) -> CPProblem:
        """Return the problem for a tensor, whose values are ignored where not ``observed``.

        ``rows`` has the kind of each mode's factor. The arrays may have any layout, and are never
        written to.
        """
        if observed is None:
            modes = list(map(Mode.of_one_pattern, range(values.ndim), rows, values.shape))
            mask = np.ones((1,) * values.ndim)
        else:
            modes = [Mode.of_mask(number, kind, observed) for number, kind in enumerate(rows)]
            values = np.where(observed, values, 0.0)
            mask = observed
            for mode in modes:
                if len(mode.slice_counts) not in (1, mode.length):
                    values = values.take(mode.slices, mode.number)
                mask = mask.take(mode.slices[mode.pattern_starts], mode.number)
        problem = cls(tuple(modes), values, mask, priors, math.nan, 0.0, offsets)._sort_axes()
        flat = problem.values.reshape(len(problem.values), -1)
        return replace(problem, sum_squares=float(np.vecdot(flat, flat).sum()))

    @classmethod
    def of_core(
        cls,
        core: np.ndarray,
        bases: Sequence[np.ndarray | None],
        outside: float,
        rows: Sequence[Rows],
        priors: CPPriors,
    ) -> CPProblem:
        """Return the problem for a complete tensor that is known by its core in these bases."""
        modes = []
        for number, (basis, kind) in enumerate(zip(bases, rows, strict=True)):
            length = core.shape[number] if basis is None else len(basis)
            modes.append(replace(Mode.of_one_pattern(number, kind, length), basis=basis))
        sum_squares = outside + float(np.vdot(core, core))
        mask = np.ones((1,) * core.ndim)
        return cls(tuple(modes), core, mask, priors, sum_squares, outside)._sort_axes()

    def _sort_axes(self) -> CPProblem:
        """Return the problem with its longest axes first, and its arrays contiguous."""
        shape = self.values.shape
        axes = sorted(range(len(shape)), key=lambda axis: -shape[axis])
        if max(shape[axes[0]], math.prod(shape) // shape[axes[0]]) > _LARGEST_SIDE:
            raise ValueError(f"A tensor of shape {shape} has an unfolding too long for BLAS.")
        return replace(
            self,
            modes=tuple(self.modes[axis] for axis in axes),
            values=np.ascontiguousarray(self.values.transpose(axes), dtype=float),
            mask=np.ascontiguousarray(self.mask.transpose(axes), dtype=float),
        )

    def _find_axis(self, number: int) -> int:
        """Return the stored axis of one of the caller's modes."""
        return [mode.number for mode in self.modes].index(number)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the caller's tensor."""
        return tuple(mode.length for mode in sorted(self.modes, key=lambda mode: mode.number))

    @cached_property
    def n_observed(self) -> float:
        """The number of observed entries, with their weights."""
        if self.count is not None:
            return float(self.count)
        total = self.mask
        for mode in reversed(self.modes):
            total = total @ mode.pattern_weights
        return float(total)

    @property
    def observed_share(self) -> float:
        """The share of the tensor's entries that are observed."""
        return self.n_observed / math.prod(self.shape)

    @property
    def noise_rate(self) -> float:
        """The rate of the prior on the noise precision."""
        if self.priors.noise_rate is not None:
            return self.priors.noise_rate
        return self.priors.floor * max(self.n_observed, 1) / 2

    @property
    def is_plain(self) -> bool:
        """Whether the tensor is complete, and has neither weights nor offsets."""
        is_even = all(np.all(mode.slice_weights == 1) for mode in self.modes)
        return is_even and self.offsets is None and bool(self.mask.all())

    @property
    def has_offsets_across_modes(self) -> bool:
        """Whether each offset spans several modes, so that it is part of a fit's optimum.

        Across a single mode, every optimum has much the same offsets, since its scores can shift.
        Across several, holding one fit's offsets would lead any start back to that fit.
        """
        return self.offsets is not None and len(self.modes) - len(self.offsets) > 1

    @property
    def has_latent_holes(self) -> bool:
        """Whether missing entries are unknowns, as unit vectors need, and not integrated out."""
        return any(mode.rows is Rows.UNIT for mode in self.modes) and not self.mask.all()

    @cached_property
    def compiled(self) -> Any:
        """The same problem in the extension's typed arrays."""
        return get_extension().Problem(self)

    def estimate_mask_cost(self, rank: int) -> int:
        """Return about how many multiplications the holes add to a sweep."""
        return rank * (rank + 1) * self.mask.size + sum(self.mask.shape) * rank**3

    def estimate_pass_cost(self, rank: int) -> int:
        """Return the same for all the passes over the data and the mask."""
        n_passes = 2 if self.offsets is None else 2 + _PASSES_FOR_OFFSETS
        return n_passes * rank * self.values.size + self.estimate_mask_cost(rank)

    def estimate_cost(self, rank: int) -> int:
        """Return the same for a whole sweep."""
        n_entries = rank * sum(mode.n_rows for mode in self.modes)
        return self.estimate_pass_cost(rank) + n_entries * (3 * rank + _COST_OF_AN_ENTRY)

    def stack_bases(self) -> np.ndarray:
        """Return the transposed bases of the modes that need lifting, above their stored rows."""
        pairs = zip(self.modes, self.values.shape, strict=True)
        widths = [width for mode, width in pairs if mode.needs_lifting]
        stacked = np.zeros((max(widths, default=1), sum(mode.n_rows for mode in self.modes)))
        for mode, rows in zip(self.modes, self.row_ranges, strict=True):
            if mode.basis is not None and mode.needs_lifting:
                stacked[: mode.basis.shape[1], rows] = mode.basis.T
        return stacked

    @cached_property
    def row_ranges(self) -> list[slice]:
        """Where each mode's rows lie among the stored columns' entries."""
        ranges = []
        start = 0
        for mode in self.modes:
            ranges.append(slice(start, start + mode.n_rows))
            start += mode.n_rows
        return ranges

    def lower(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Return the caller's factors as stored columns, of shape (rank, the rows of all modes)."""
        columns = np.hstack([mode.lower(factors[mode.number]) for mode in self.modes])
        return np.ascontiguousarray(columns, dtype=float)

    def lift(self, columns: np.ndarray) -> list[np.ndarray]:
        """Return stored columns as the caller's factors, each of shape (length, rank)."""
        pairs = zip(self.modes, self.row_ranges, strict=True)
        factors = {mode.number: mode.lift(columns[:, rows]) for mode, rows in pairs}
        return [factors[number] for number in range(len(factors))]

    def sum_slice_squares(self, number: int) -> np.ndarray:
        """Return each stored slice's sum of squares along one mode, weighted in the others."""
        if number not in self._slice_squares:
            axis = self._find_axis(number)
            squares = self.values**2
            for other in reversed(range(len(self.modes))):
                if other != axis:
                    weights = self.modes[other].slice_weights[None, : squares.shape[other]]
                    squares = mode_dot(squares, weights, other)
            self._slice_squares[number] = squares.ravel()
        return self._slice_squares[number]

    def rank_slices(self, number: int) -> np.ndarray:
        """Return the place of each stored slice of one mode when they are sorted by size."""
        if number not in self._slice_places:
            basis = self.modes[self._find_axis(number)].basis
            sizes = self.sum_slice_squares(number)
            sizes = sizes if basis is None else basis**2 @ sizes
            # Sizes that differ only by rounding keep their order.
            order = np.argsort(np.float32(sizes / (sizes.max() or 1)), kind="stable")
            self._slice_places[number] = np.argsort(order)
        return self._slice_places[number]

    def find_ordered_core(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return a complete tensor's core and bases, with each mode's strongest directions first.

        The modes are in the caller's order.
        """
        core = self.values
        bases = []
        for axis, mode in enumerate(self.modes):
            basis = mode.basis
            if basis is None:
                basis = principal_axes(unfold(core, axis))[0]
                core = mode_dot(core, basis.T, axis)
            bases.append(basis)
        axes = np.argsort([mode.number for mode in self.modes])
        return core.transpose(axes), [bases[axis] for axis in axes]

    def with_count(self, n_observed: int) -> CPProblem:
        """Return the problem of a core whose bases are not given, with its tensor's entries."""
        return replace(self, count=n_observed)

    def with_weights(self, number: int, weights: np.ndarray) -> CPProblem:
        """Return the problem in which each slice of one mode counts as often as its weight says.

        It shares this one's data. A slice of weight zero still gets loadings, but has no say.
        """
        if any(mode.basis is not None for mode in self.modes):
            raise ValueError("Weights need the slices themselves, so give them before compressing.")
        axis = self._find_axis(number)
        weighted = self.modes[axis].with_weights(weights)
        modes = (*self.modes[:axis], weighted, *self.modes[axis + 1 :])
        sum_squares = float(weighted.slice_weights @ self.sum_slice_squares(number))
        return replace(self, modes=modes, sum_squares=sum_squares)

    def with_signs(self) -> CPProblem:
        """Return the problem without its non-negativity."""
        modes = tuple(replace(mode, rows=Rows.NORMAL) for mode in self.modes)
        return replace(self, modes=modes, priors=self.priors._replace(has_signed_weights=True))

    def find_compressed_shape(self, width: int) -> list[int]:
        """Return the shape of the values that ``compress`` would leave."""
        shape = list(self.values.shape)
        if self.offsets is not None:  # they belong to single entries
            return shape
        for axis in reversed(range(len(shape))):
            kept = min(width, math.prod(shape) // shape[axis])
            if shape[axis] > _LEAST_SHORTENING * kept and self.modes[axis].can_be_compressed:
                shape[axis] = kept
        return shape

    def compress(self, width: int) -> CPProblem:
        """Return the problem on the leading directions of each mode that allows it.

        The modes are cut one after another, as in the sequentially truncated higher-order SVD.
        """
        values = self.values
        modes = list(self.modes)
        shape = self.find_compressed_shape(width)
        for axis in reversed(range(len(modes))):  # the shortest have the cheapest Gram matrices
            if shape[axis] < values.shape[axis]:
                basis = find_leading_axes(unfold(values, axis), shape[axis])
                values = mode_dot(values, basis.T, axis)
                modes[axis] = replace(modes[axis], basis=basis)
        if values is self.values:
            return self
        lost = max(float(np.vdot(self.values, self.values) - np.vdot(values, values)), 0.0)
        compressed = replace(self, modes=tuple(modes), values=values, outside=self.outside + lost)
        return compressed._sort_axes()

    def take(self, number: int, slices: np.ndarray) -> CPProblem:
        """Return the problem of some slices of one mode, which may repeat. It copies them."""
        axis = self._find_axis(number)
        mode, rows, patterns = self.modes[axis].take(slices)
        values = self.values.take(rows, axis)
        modes = (*self.modes[:axis], mode, *self.modes[axis + 1 :])
        mask = self.mask.take(patterns, axis)
        sum_squares = float(np.vdot(values, values))
        return replace(self, modes=modes, values=values, mask=mask, sum_squares=sum_squares)

    def expand_mask(self) -> np.ndarray:
        """Return where the stored values are observed."""
        observed = self.mask > 0
        for axis, mode in enumerate(self.modes):
            if 1 < len(mode.slice_counts) < mode.length:
                observed = observed.repeat(mode.slice_counts, axis)
        return np.broadcast_to(observed, self.values.shape)

    def lay_out_offsets(self) -> OffsetLayout:
        """Return which entries share an offset, and what the weights make of those."""
        assert self.offsets is not None
        weights = [mode.slice_weights for mode in self.modes]
        owners = [
            mode.slice_weights if mode.number in self.offsets else np.ones(1) for mode in self.modes
        ]
        copies = _multiply_out(owners)
        observed = self.expand_mask()
        numbers = np.where(observed, np.arange(copies.size).reshape(copies.shape), -1)
        counts = np.bincount(numbers[observed], _multiply_out(weights)[observed], copies.size)
        return OffsetLayout(
            numbers.reshape(len(numbers), -1).astype(np.intp),
            _multiply_out(weights[1:]).ravel(),
            counts.astype(float),
            copies.ravel(),
        )

    def lift_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Return a fit's offsets as an array that broadcasts against the caller's tensor."""
        assert self.offsets is not None
        shape = [mode.length if mode.number in self.offsets else 1 for mode in self.modes]
        lifted = offsets.reshape(shape)
        for axis, mode in enumerate(self.modes):
            if mode.number in self.offsets:
                lifted = lifted.take(np.argsort(mode.slices), axis)
        return lifted.transpose(np.argsort([mode.number for mode in self.modes]))

    def hold_offsets(self, offsets: np.ndarray | None) -> CPProblem:
        """Return the problem of the data less a fit's offsets, which fits none of its own."""
        if self.offsets is None or offsets is None:
            if self.offsets is None:
                return self
            return replace(self, offsets=None)
        numbers = self.lay_out_offsets().numbers.reshape(self.values.shape)
        values = np.where(numbers >= 0, self.values - offsets[numbers], 0.0)
        weights = _multiply_out([mode.slice_weights for mode in self.modes])
        sum_squares = float(np.sum(weights * values**2))
        return replace(self, values=values, sum_squares=sum_squares, offsets=None)
