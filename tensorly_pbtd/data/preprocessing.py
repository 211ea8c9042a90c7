"""Centring across one mode and scaling within one, which keep a multilinear model multilinear.

See Bro and Smilde (2003). The data are ``spread * (model + offset)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..structure.terms import Terms
from .entries import Entries
from .reading import Input, lazy_or_on_host
from .tensor import Data
from .tiles import Tile, WeightedTile, Weights


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The arrays broadcast against the tensor, and have all of its axes.

    Attributes
    ----------
    center, scale : the modes, or None
    offset, offset_variance : for each fibre along ``center``, in units of ``spread``
    spread : for each slice of ``scale``
    """

    center: int | None
    scale: int | None
    offset: np.ndarray
    offset_variance: np.ndarray
    spread: np.ndarray

    @classmethod
    def neutral(cls, center: int | None, scale: int | None, order: int) -> Preprocessing:
        zero = np.zeros((1,) * order)
        return cls(center, scale, zero, zero, zero + 1)

    def applied(self, given: Input) -> Input:
        """A lazy tensor stays lazy. It is worked in float64, so a large offset costs no digits."""
        array = lazy_or_on_host(given.array)
        return replace(given, array=(array - self.offset * self.spread) / self.spread)


def _pull(terms: Terms | None, weights: Weights, tile: Tile) -> np.ndarray:
    model = 0.0 if terms is None else tile.model(terms)
    if isinstance(tile, WeightedTile):
        return tile.values - tile.weights * model
    return (tile.values - model) * _weight(weights, tile)


def _weight(weights: Weights, tile: Tile) -> np.ndarray:
    if isinstance(tile, WeightedTile):
        return tile.weights
    assert isinstance(tile, Entries)
    return tile.precision * tile.weight(weights)


def fibre_means(
    data: Data, mode: int, terms: Terms | None = None, weights: Weights = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' weighted mean along ``mode``, in the engine's units, and its weight."""
    entries = data if data.weighted else data.mapped(data.moments())
    others = tuple(n for n in range(len(data.shape)) if n != mode)
    weights = weights or [None] * len(data.shape)
    pull, total = (
        np.expand_dims(entries.sums(function, others), mode)
        for function in (partial(_pull, terms, weights), partial(_weight, weights))
    )
    return pull / np.where(total > 0, total, 1), total


def centred(steps: Preprocessing, given: Input) -> Preprocessing:
    """With the mean of each fibre's observed entries taken out."""
    if steps.center is None:
        return steps
    data = steps.applied(given).measure()
    return replace(steps, offset=steps.offset + data.scale * fibre_means(data, steps.center)[0])


def scaled(steps: Preprocessing, given: Input) -> Preprocessing:
    """With slices of unit mean square. One with no spread beyond rounding is left as small."""
    if (mode := steps.scale) is None:
        return steps
    data, order = steps.applied(given).measure(), len(given.shape)
    squares = data.mean_squares([None] * order, mode) * data.scale**2
    others = tuple(n for n in range(order) if n != mode)
    varies = squares > data.floor * np.mean(steps.offset**2, axis=others)
    squares = np.where(varies, squares, np.median(squares[varies]) if varies.any() else 1.0)
    spread = np.expand_dims(np.sqrt(squares), others)
    offset = steps.offset / spread if steps.offset.any() else steps.offset
    return replace(steps, offset=offset, spread=steps.spread * spread)


def first_steps(given: Input, center: int | None, scale: int | None) -> Preprocessing:
    steps = Preprocessing.neutral(center, scale, len(given.shape))
    if center == scale:  # in one mode, scaling would undo the centring
        return centred(scaled(steps, given), given)
    return scaled(centred(steps, given), given)
