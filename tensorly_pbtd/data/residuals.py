"""Weighted sums of residuals, from which offsets are found."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..structure.terms import Terms
from .entries import Entries, Group
from .tensor import Data
from .tiles import Tile, WeightedTile, Weights


def _weigh_residuals(terms: Terms | None, weights: Weights, tile: Tile) -> np.ndarray:
    """Return each entry's residual from ``terms``, or from zero, times its weight."""
    model = 0.0 if terms is None else tile.model(terms)
    if isinstance(tile, WeightedTile):  # its values are weighted already
        return tile.values - tile.weights * model
    return (tile.values - model) * _find_weights(weights, tile)


def _find_weights(weights: Weights, tile: Tile) -> np.ndarray:
    """Return each entry's own weight, or else its known precision times its slices' weights."""
    if isinstance(tile, WeightedTile):
        return tile.weights
    assert isinstance(tile, Entries)
    return tile.precision * tile.weight(weights)


def other_modes(modes: Group, order: int) -> Group:
    """Return the modes of a tensor of this order that are not among ``modes``."""
    return tuple(mode for mode in range(order) if mode not in modes)


def residual_sums(
    data: Data, group: Group, terms: Terms | None, weights: Weights
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted residuals, and their weights, summed into the modes of ``group``."""
    entries = data if data.weighted else data.mapped(data.moments())
    pull = entries.sums(partial(_weigh_residuals, terms, weights), group)
    total_weight = entries.sums(partial(_find_weights, weights), group)
    return pull, total_weight


def residual_means(
    data: Data, across: Group, terms: Terms | None = None, weights: Weights = ()
) -> np.ndarray:
    """Return the residuals' weighted means across some modes, in the engine's units.

    Those modes are left with a length of one. A mean of no observed entries is zero.
    """
    order = len(data.shape)
    weights = weights or [None] * order
    pull, total_weight = residual_sums(data, other_modes(across, order), terms, weights)
    means = pull / np.where(total_weight > 0, total_weight, 1)
    return np.expand_dims(means, across)
