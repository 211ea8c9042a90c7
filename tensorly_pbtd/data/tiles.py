"""Pieces of the tensor, and what one pass computes from each.

A kernel takes a tile and returns host arrays whose sum over the tiles is the answer. Kernels are
plain functions, so that they can run on a worker.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..runtime import backends
from ..structure.algebra import batch_mode_dot
from ..structure.layout import Structure
from ..structure.terms import Terms
from . import products

TILE_ENTRIES = 2**19
#: For each mode, a slice; or indices, for a sample of the tensor.
Window = tuple[Any, ...]
Weights = Sequence[np.ndarray | None]


def windows(shape: Sequence[int], axes: Sequence[int], limit: int) -> Iterator[Window]:
    """Cut a tensor into pieces of at most ``limit`` entries, long in its longest mode."""
    extent = list(shape)
    longest = int(np.argmax(shape))
    extent[longest] = min(shape[longest], max(256, limit * shape[longest] // math.prod(shape)))
    for mode in axes:
        if mode != longest:
            extent[mode] = min(extent[mode], max(1, limit * extent[mode] // math.prod(extent)))
    return product(
        *(
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(shape, extent, strict=True)
        )
    )


@dataclass(frozen=True, eq=False)
class Tile:
    """Contiguous values, zero where missing.

    Attributes
    ----------
    observed : booleans like ``values``, or None if nothing is missing
    axes : the mode of each axis of ``values``
    window : where the tile lies, by mode
    precision : each entry's known relative precision, on the host; None if they are alike
    """

    values: Any
    observed: Any | None
    axes: tuple[int, ...]
    window: Window
    precision: np.ndarray | None = None

    @cached_property
    def indicator(self) -> Any:
        """``observed`` as numbers."""
        if self.observed is None:
            return backends.namespace(self.values).ones_like(self.values)
        return backends.convert(self.observed, backends.dtype_name(self.values))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def others(self, mode: int) -> list[int]:
        return [other for other in self.axes if other != mode]

    def local(self, terms: Terms) -> Terms:
        """Return the rows of ``terms`` that this tile covers, in its precision."""
        dtype = backends.dtype_name(self.values)
        rows = (
            u[at].astype(dtype, copy=False)
            for u, at in zip(terms.factors, self.window, strict=True)
        )
        return Terms(terms.structure, terms.core.astype(dtype, copy=False), tuple(rows))

    def model(self, terms: Terms) -> Any:
        return backends.beside(self.local(terms).to_tensor(self.axes), self.values)

    def weight(self, weights: Weights, skip: int = -1) -> np.ndarray:
        """Return the product of the modes' weights, broadcastable against ``values``."""
        total = np.ones((1,) * len(self.axes))
        for axis, mode in enumerate(self.axes):
            if mode != skip and (weight := weights[mode]) is not None:
                trailing = (1,) * (len(self.axes) - axis - 1)
                total = total * weight[self.window[mode]].reshape(-1, *trailing)
        return total

    def project(self, factor: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        return products.project(self.indicator if of_mask else self.values, factor, axis)

    def gather(self, design: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        return products.gather(self.indicator if of_mask else self.values, design, axis)

    def slice_sums(self, values: Any, mode: int) -> np.ndarray:
        others = tuple(axis for axis, other in enumerate(self.axes) if other != mode)
        return backends.to_host(values.sum(others))

    def residual(self, terms: Terms | None, scale: float) -> Any:
        if terms is None:
            return self.values / scale
        residual = self.values - self.model(terms)
        if scale != 1:
            residual /= scale
        if self.observed is not None:
            residual *= self.observed
        return residual

    def squares(self, terms: Terms | None, weights: Weights, mode: int, scale: float) -> np.ndarray:
        """Return each slice's sum of squared observed residuals, weighted in the other modes.

        The model is formed in float64: in float32 its rounding can exceed the noise of the data.
        """
        residual = replace(self, values=backends.in_float64(self.values)).residual(terms, scale)
        residual *= residual
        if any(weight is not None for weight in weights):
            residual *= backends.beside(self.weight(weights, skip=mode), residual)
        return self.slice_sums(residual, mode)


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedTile(Tile):
    """Pseudo-observations on the host: ``values`` are their products with their ``weights``.

    Attributes
    ----------
    response : the observations themselves
    bound : the tile's expected log likelihood
    """

    weights: np.ndarray
    response: np.ndarray
    bound: float = 0.0

    @cached_property
    def indicator(self) -> Any:
        return self.weights

    def residual(self, terms: Terms | None, scale: float) -> Any:
        pull = self.values if terms is None else self.values - self.weights * self.model(terms)
        return pull / np.sqrt(np.where(self.weights > 0, self.weights, np.inf)) / scale


@dataclass(frozen=True, eq=False)
class Filling:
    """What stands in for the missing entries: the model, in the data's units.

    Attributes
    ----------
    boost : multiplies the observed residuals
    noise : a seed, a standard deviation and the modes' weights on it, to fill with a draw
    balance : for a weighted tile, a product over modes that its weights are divided by
    """

    terms: Terms
    boost: float = 1.0
    noise: tuple[int, float, Weights] | None = None
    balance: Weights = ()

    def __call__(self, tile: Tile) -> Tile:
        if isinstance(tile, WeightedTile):  # a gradient step on the weighted squared error
            model = tile.model(self.terms)
            step = (tile.values - tile.weights * model) / tile.weight(self.balance)
            return Tile(model + self.boost * step, None, tile.axes, tile.window)
        if tile.observed is None and self.boost == 1:
            return tile
        model = tile.model(self.terms)
        if self.noise is not None:
            seed, std, weights = self.noise
            rng = np.random.default_rng([seed, *(at.start for at in tile.window)])
            noise = rng.standard_normal(tuple(model.shape)) * std / np.sqrt(tile.weight(weights))
            model = model + backends.beside(noise, model)
        known = tile.values if self.boost == 1 else model + self.boost * (tile.values - model)
        if tile.observed is not None:
            known = backends.namespace(tile.values).where(tile.observed, known, model)
        return replace(tile, values=known, observed=None)


def contract(
    tile: Tile,
    structure: Structure,
    factors: Mapping[int, np.ndarray],
    layout: Sequence[int],
    of_mask: bool,
) -> list[np.ndarray]:
    """Contract the modes of ``factors``, first ``layout[0]``, block by block; one array a group."""
    first = layout[0]
    stacked = tile.project(factors[first][tile.window[first]], tile.axes.index(first), of_mask)
    axes = [first, *tile.others(first)]
    parts = []
    for group in structure.groups:
        part = stacked[group.columns[first]].reshape(group.count, -1, *stacked.shape[1:])
        for mode in sorted(set(factors) - {first}, key=lambda n: -len(factors[n])):
            rows = group.factors(factors[mode][tile.window[mode]], mode).astype(part.dtype)
            part = batch_mode_dot(part, rows.swapaxes(1, 2), axes.index(mode))
        parts.append(part.transpose(0, *(axes.index(mode) + 1 for mode in layout)))
    return parts


def gather(tile: Tile, terms: Terms, mode: int, of_mask: bool) -> list[np.ndarray]:
    """Return each slice of ``mode`` times what each of that mode's columns multiplies."""
    design = tile.local(terms).design(mode, tile.others(mode))
    return [tile.gather(design, tile.axes.index(mode), of_mask)]


def squares(
    tile: Tile, terms: Terms | None, weights: Weights, mode: int, scale: float
) -> list[np.ndarray]:
    return [tile.squares(terms, weights, mode, scale)]


def plain_squares(tile: Tile, mode: int) -> list[np.ndarray]:
    """Return each slice's sum of squares, for a tile of float64 on the host."""
    return [products.square_slices(tile.values, tile.axes.index(mode))]


def row_grams(tile: Tile, terms: Terms, mode: int) -> list[np.ndarray]:
    """For each slice, the Gram matrix of the design's observed rows, shape (I, width, width)."""
    design = tile.local(terms).design(mode, tile.others(mode))
    axis = tile.axes.index(mode)
    width = len(design)
    grams = np.empty((tile.shape[axis], width, width))
    for column in range(width):
        sums = tile.gather(design[column:] * design[column], axis, of_mask=True)
        grams[:, column, column:] = grams[:, column:, column] = sums
    return [grams]


def counts(tile: Tile, mode: int) -> list[np.ndarray]:
    """Return the number of observed entries in each slice."""
    if isinstance(tile, WeightedTile):
        return [1.0 * tile.slice_sums(np.broadcast_to(np.asarray(tile.observed), tile.shape), mode)]
    return [tile.slice_sums(tile.indicator, mode)]


def census(tile: Tile) -> list[np.ndarray]:
    """Return the number of observed entries, their sum of squares, and how many tiles are not zero.

    A fourth entry counts the tiles that hold an infinity, and a fifth sums the log precisions.
    """
    xp = backends.namespace(tile.values)
    values = tile.values
    n_observed = (
        math.prod(values.shape) if tile.observed is None else int(xp.count_nonzero(tile.observed))
    )
    total = backends.sum_squares(values)
    nonzero = total != 0 or bool(values.any())
    infinite = total == math.inf and bool(xp.isinf(values).any())
    logs = 0.0
    if tile.precision is not None:
        logs = np.log(tile.precision[backends.to_host(tile.observed)]).sum()
    return [np.array([n_observed, total, nonzero, infinite, logs], dtype=float)]
