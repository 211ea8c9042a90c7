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
    """Uncertain offsets in the engine's units, with an axis for each mode of ``group``."""

    group: Group
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, eq=False)
class Entries(Tile):
    """Observations in the engine's units, with the model's mean and variance at each.

    ``precision`` is zero where an entry is missing, or a single one if none is and all are alike.
    """

    observed: np.ndarray
    precision: np.ndarray = field(default_factory=lambda: np.ones(()))
    mean: np.ndarray = field(default_factory=lambda: np.zeros(()))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(()))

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
        return self._squared_errors * self.precision

    def total(self, values: np.ndarray) -> float:
        """Return the sum over the observed entries."""
        return float((values * self.observed if self.observed.ndim else values).sum())

    def weighted(self, weights: np.ndarray, pull: np.ndarray, bound: float = 0.0) -> WeightedTile:
        """Pseudo-observations with these weights, whose products with them are ``pull``."""
        weights = np.ascontiguousarray(np.broadcast_to(weights, self.values.shape))
        where = (self.observed, self.axes, self.window)
        return WeightedTile(pull, *where, weights=weights, response=self.values, bound=bound)


@dataclass(frozen=True, eq=False)
class Moments:
    """Makes ``Entries`` of a tile.

    Attributes
    ----------
    scale, precision_unit : what the values and their known precisions are divided by
    mean : the model, or None for zero
    squares : terms that add up to its variance, or with ``raw`` to its second moment
    shift : offsets that have been taken out of the values, whose variance adds to the model's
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
        values = np.divide(to_host(tile.values), self.scale, dtype=float)
        observed = np.True_ if tile.observed is None else to_host(tile.observed)
        known = 1.0 if tile.precision is None else tile.precision / self.precision_unit
        return Entries(
            values, np.asarray(observed), tile.axes, tile.window, np.asarray(observed * known)
        )


def spread_over(tile: Tile, groups: Sequence[Group], values: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of each group's values, broadcastable against the tile."""
    product = np.ones(())
    for group, array in zip(groups, values, strict=True):
        for axis, mode in enumerate(group):
            array = array[(slice(None),) * axis + (tile.window[mode],)]
        by_mode = np.expand_dims(array, [n for n in range(len(tile.axes)) if n not in group])
        product = product * by_mode.transpose(tile.axes)
    return product


def summed_into(tile: Tile, values: np.ndarray, group: Group) -> np.ndarray:
    """Return the sum over each of the group's combinations of indices, with its modes in order."""
    values = np.broadcast_to(values, tile.values.shape)
    kept = [mode for mode in tile.axes if mode in group]
    sums = values.sum(tuple(axis for axis, mode in enumerate(tile.axes) if mode not in group))
    return np.asarray(sums, dtype=float).transpose(np.argsort(kept).astype(int))


def subtract(group: Group, offsets: np.ndarray, tile: Tile) -> Tile:
    """Return the tile on the host, less an offset for each combination of the group's indices."""
    values = to_host(tile.values) - spread_over(tile, [group], [offsets])
    if tile.observed is None:
        return replace(tile, values=values)
    present = to_host(tile.observed)
    return replace(tile, values=values * present, observed=present)


def shift_errors(shift: Shift, weights: Weights, mode: int, tile: Tile) -> np.ndarray:
    """Return the offsets' variance at each observed entry, weighted but for ``mode``."""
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
    if not weights:
        return [summed_into(tile, function(tile), group)]
    weight = spread_over(tile, *zip(*weights, strict=True))
    return [np.einsum(function(tile), tile.axes, weight, tile.axes, group)]


def totals(tile: Tile, function: Callable[[Any], np.ndarray]) -> list[np.ndarray]:
    return [function(tile)]


def bound(tile: Tile) -> list[np.ndarray]:
    assert isinstance(tile, WeightedTile)
    return [np.array([tile.bound])]


def known_weights(tile: Tile) -> WeightedTile:
    """Return the observations, weighted by their known precisions."""
    assert isinstance(tile, Entries)
    return tile.weighted(tile.precision, tile.precision * tile.values)


def balanced_weights(tile: WeightedTile, balance: Weights, power: int = 1) -> np.ndarray:
    """Return a power of what is left of the weights once ``balance`` is taken out."""
    return (tile.weights / tile.weight(balance)) ** power
