"""Centring across modes, and scaling within one (Bro and Smilde, 2003).

The data are ``spread * (model + offset)``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..structure.terms import Terms
from .entries import Entries, Group
from .reading import Input, lazy_or_on_host
from .tensor import Data
from .tiles import Tile, WeightedTile, Weights


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The arrays broadcast against the tensor, and have all of its axes.

    Attributes
    ----------
    center, scale : the modes, or None; ``center`` is a tuple if it has several
    offset, offset_variance : for each combination of the other modes, in units of ``spread``
    spread : for each slice of ``scale``
    """

    center: int | Group | None
    scale: int | None
    offset: np.ndarray
    offset_variance: np.ndarray
    spread: np.ndarray

    @classmethod
    def neutral(cls, center: Group, scale: int | None, order: int) -> Preprocessing:
        zero = np.zeros((1,) * order)
        return cls(center[0] if len(center) == 1 else center or None, scale, zero, zero, zero + 1)

    @property
    def centred_modes(self) -> Group:
        return (self.center,) if isinstance(self.center, int) else self.center or ()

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


def other_modes(modes: Group, order: int) -> Group:
    return tuple(mode for mode in range(order) if mode not in modes)


def residual_sums(
    data: Data, group: Group, terms: Terms | None, weights: Weights
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted residuals, and their weights, summed into the modes of ``group``."""
    entries = data if data.weighted else data.mapped(data.moments())
    pull = entries.sums(partial(_pull, terms, weights), group)
    return pull, entries.sums(partial(_weight, weights), group)


def residual_means(
    data: Data, across: Group, terms: Terms | None = None, weights: Weights = ()
) -> np.ndarray:
    """Return the residuals' means across these modes, broadcastable, in the engine's units."""
    order = len(data.shape)
    pull, total = residual_sums(data, other_modes(across, order), terms, weights or [None] * order)
    return np.expand_dims(pull / np.where(total > 0, total, 1), across)


def centred(steps: Preprocessing, given: Input, smooth: int | None = None) -> Preprocessing:
    """Return the steps with the observed means taken out, across any ``smooth`` mode too."""
    if not (across := steps.centred_modes):
        return steps
    data = steps.applied(given).measure()
    means = residual_means(data, across if smooth is None else (*across, smooth))
    return replace(steps, offset=steps.offset + data.scale * means)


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


def first_steps(
    given: Input, center: Group, scale: int | None, smooth: int | None = None
) -> Preprocessing:
    """Return the steps before any fit. Offsets that will be smooth begin as constants."""
    steps = Preprocessing.neutral(center, scale, len(given.shape))
    if scale in center:  # in one mode, scaling would undo the centring
        return centred(scaled(steps, given), given, smooth)
    return scaled(centred(steps, given, smooth), given)
