"""Weighted sums of residuals, from which offsets are found."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..structure.terms import Terms
from .entries import Entries, Group
from .tensor import Data
from .tiles import Tile, WeightedTile, Weights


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
