"""Kernels that work entry by entry, on the host, for likelihoods that weigh each entry."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..runtime.backends import to_host
from ..structure.terms import Terms
from .tiles import Tile, WeightedTile, Weights

#: The modes whose combinations of indices each have a value. With none, all entries share one.
Group = tuple[int, ...]
#: For each of some groups, a value for each combination of its indices.
GroupWeights = Sequence[tuple[Group, np.ndarray]]


class Shift(NamedTuple):
    """A shift is a set of uncertain offsets, in the engine's units.

    Attributes
    ----------
    group : Group
        The modes along which the offsets vary.
    mean, variance : ndarray
        The offsets' posterior moments, with an axis for each mode of ``group``.
    """

    group: Group
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Entries(Tile):
    """This is a tile of observations in the engine's units, with the model's moments at each.

    All of its arrays are on the host, and broadcast against ``values``.

    Attributes
    ----------
    observed : ndarray
        Booleans, or a single true value if nothing is missing.
    precision : ndarray
        Each entry's known relative precision, and zero where it is missing. It is a single one if
        nothing is missing and all entries are alike.
    mean, variance : ndarray
        The model's moments at each entry, or a single zero if they were not asked for.
    """

    observed: np.ndarray
    precision: np.ndarray = field(default_factory=lambda: np.ones(()))
    mean: np.ndarray = field(default_factory=lambda: np.zeros(()))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(()))

    @property
    def is_even(self) -> bool:
        """Whether every entry has a known precision of one, so that none needs weighting."""
        return bool(self.precision.ndim == 0 and self.precision == 1)

    @cached_property
    def _squared_errors(self) -> np.ndarray:
        errors = self.values - self.mean
        errors *= errors
        errors += self.variance
        errors.flags.writeable = False
        return errors

    def squared_errors(self) -> np.ndarray:
        """Return the expected squared errors. They are kept, and so cannot be written to."""
        return self._squared_errors

    @cached_property
    def known_errors(self) -> np.ndarray:
        """The expected squared errors, times the known precisions."""
        if self.is_even:
            return self._squared_errors
        return self._squared_errors * self.precision

    def total(self, values: np.ndarray) -> float:
        """Return the sum of a value for each entry, over those that are observed."""
        if self.observed.ndim:
            values = values * self.observed
        return float(values.sum())

    def weighted(self, weights: np.ndarray, pull: np.ndarray, bound: float = 0.0) -> WeightedTile:
        """Return a tile of pseudo-observations with these weights.

        ``pull`` is each pseudo-observation times its weight, and ``bound`` is the tile's expected
        log likelihood.
        """
        weights = np.ascontiguousarray(np.broadcast_to(weights, self.values.shape))
        return WeightedTile(
            pull,
            self.observed,
            self.axes,
            self.window,
            weights=weights,
            response=self.values,
            bound=bound,
        )


@dataclass(frozen=True, eq=False)
class Moments:
    """This is a transform that turns a tile into ``Entries``, with the model's moments at each.

    Attributes
    ----------
    scale : float
        What the values are divided by, unless the tile is ``Entries`` already.
    precision_unit : float
        What their known precisions are divided by, likewise.
    mean : Terms or None
        The model, or None for zero.
    squares : sequence of Terms
        Terms that add up to the model's variance.
    raw : bool
        Whether ``squares`` add up to the second moment instead, so that the squared mean is
        subtracted.
    shift : Shift or None
        Offsets that have been taken out of the values. Their variance adds to the model's.
    """

    scale: float
    precision_unit: float
    mean: Terms | None = None
    squares: Sequence[Terms] = ()
    raw: bool = False
    shift: Shift | None = None

    def __call__(self, tile: Tile) -> Entries:
        if not isinstance(tile, Entries):
            tile = self._on_host(tile)
        mean = variance = np.zeros(())
        if self.mean is not None:
            mean = tile.model(self.mean)
        if self.squares:
            variance = tile.model(self.squares[0])
            for terms in self.squares[1:]:
                variance += tile.model(terms)
            if self.raw:
                variance -= mean * mean
            np.maximum(variance, 0, out=variance)
        if self.shift is not None:
            variance = variance + spread_over(tile, [self.shift.group], [self.shift.variance])
        return replace(tile, mean=mean, variance=variance)

    def _on_host(self, tile: Tile) -> Entries:
        """Bring a tile to the host, in float64 and in the engine's units."""
        values = np.divide(to_host(tile.values), self.scale, dtype=float)
        observed = np.True_ if tile.observed is None else to_host(tile.observed)
        known = 1.0 if tile.precision is None else tile.precision / self.precision_unit
        precision = np.asarray(observed * known)
        return Entries(values, np.asarray(observed), tile.axes, tile.window, precision)


def spread_over(tile: Tile, groups: Sequence[Group], values: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of each group's values, broadcastable against the tile.

    Each array of ``values`` covers the whole tensor, with an axis for each mode of its group.
    """
    product = np.ones(())
    for group, array in zip(groups, values, strict=True):
        for axis, mode in enumerate(group):
            earlier_axes = (slice(None),) * axis
            array = array[(*earlier_axes, tile.window[mode])]
        absent = [mode for mode in range(len(tile.axes)) if mode not in group]
        by_mode = np.expand_dims(array, absent)
        product = product * by_mode.transpose(tile.axes)
    return product


def summed_into(tile: Tile, values: np.ndarray, group: Group) -> np.ndarray:
    """Sum a value for each entry over the modes outside ``group``. The rest stay in order."""
    values = np.broadcast_to(values, tile.values.shape)
    summed_axes = tuple(axis for axis, mode in enumerate(tile.axes) if mode not in group)
    sums = np.asarray(values.sum(summed_axes), dtype=float)
    kept = [mode for mode in tile.axes if mode in group]
    return sums.transpose(np.argsort(kept).astype(int))


def subtract(group: Group, offsets: np.ndarray, tile: Tile) -> Tile:
    """Return the tile on the host, less an offset for each combination of the group's indices."""
    values = to_host(tile.values) - spread_over(tile, [group], [offsets])
    if tile.observed is None:
        return replace(tile, values=values)
    present = to_host(tile.observed)
    return replace(tile, values=values * present, observed=present)


def shift_errors(shift: Shift, weights: Weights, mode: int, tile: Tile) -> np.ndarray:
    """Return the offsets' variance at each observed entry, weighted in all modes but ``mode``."""
    errors = spread_over(tile, [shift.group], [shift.variance]) * tile.indicator
    if weights:
        return errors * tile.weight(weights, skip=mode)
    return errors


def values(tile: Entries) -> np.ndarray:
    return tile.values


def observed(tile: Entries) -> np.ndarray:
    return tile.observed


def sums(
    tile: Tile, function: Callable[[Any], np.ndarray], group: Group, weights: GroupWeights
) -> list[np.ndarray]:
    """Sum a function of the entries, times any weights, over the modes outside ``group``."""
    if not weights:
        return [summed_into(tile, function(tile), group)]
    groups, arrays = zip(*weights, strict=True)
    weight = spread_over(tile, groups, arrays)
    return [np.einsum(function(tile), tile.axes, weight, tile.axes, group)]


def totals(tile: Tile, function: Callable[[Any], np.ndarray]) -> list[np.ndarray]:
    return [function(tile)]


def bound(tile: Tile) -> list[np.ndarray]:
    """Return the expected log likelihood that came with a tile of pseudo-observations."""
    assert isinstance(tile, WeightedTile)
    return [np.array([tile.bound])]


def known_weights(tile: Tile) -> WeightedTile:
    """Return the observations, weighted by their known precisions."""
    assert isinstance(tile, Entries)
    return tile.weighted(tile.precision, tile.precision * tile.values)


def balanced_weights(tile: WeightedTile, balance: Weights, power: int = 1) -> np.ndarray:
    """Return a power of what is left of the weights once ``balance`` is taken out."""
    return (tile.weights / tile.weight(balance)) ** power
