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

#: The most entries in a small tile. This bounds the temporary arrays of a kernel.
TILE_ENTRIES = 2**19
# A tile spans at least this much of the longest mode, if that is so long.
_LEAST_SPAN = 256

#: Where a tile lies: a slice for each mode, or a vector of indices for a sample of the tensor.
Window = tuple[Any, ...]
#: For each mode, a weight for each of its slices, or None if they are all one.
Weights = Sequence[np.ndarray | None]


def windows(shape: Sequence[int], axes: Sequence[int], limit: int) -> Iterator[Window]:
    """Cut a tensor into pieces of at most ``limit`` entries that are long in its longest mode.

    That mode is cut first, but to no less than ``_LEAST_SPAN``, even if that exceeds the limit.
    The others are cut as far as is still needed, in the order ``axes``.
    """
    extent = list(shape)
    longest = int(np.argmax(shape))
    allowed = limit * shape[longest] // math.prod(shape)
    extent[longest] = min(shape[longest], max(_LEAST_SPAN, allowed))
    for mode in axes:
        if mode != longest:
            allowed = limit * extent[mode] // math.prod(extent)
            extent[mode] = min(extent[mode], max(1, allowed))
    runs = [
        [slice(start, min(start + step, length)) for start in range(0, length, step)]
        for length, step in zip(shape, extent, strict=True)
    ]
    return product(*runs)


@dataclass(frozen=True, eq=False)
class Tile:
    """A tile is a rectangular piece of the tensor, with its axes in the order of storage.

    Attributes
    ----------
    values : array of any backend
        The entries, contiguous in memory, and zero where they are missing.
    observed : array or None
        Booleans of the same shape, or None if nothing is missing.
    axes : tuple of int
        The mode of each axis of ``values``.
    window : Window
        Where the tile lies in the tensor, by mode.
    precision : ndarray or None
        Each entry's known relative precision, on the host. None if they are all alike.
    """

    values: Any
    observed: Any | None
    axes: tuple[int, ...]
    window: Window
    precision: np.ndarray | None = None

    @cached_property
    def indicator(self) -> Any:
        """One where an entry is observed and zero elsewhere, in the precision of the values."""
        if self.observed is None:
            return backends.namespace(self.values).ones_like(self.values)
        return backends.convert(self.observed, backends.dtype_name(self.values))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def others(self, mode: int) -> list[int]:
        """Return all modes but this one, in the order of the tile's axes."""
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
        """Return the value of ``terms`` at each entry, on the device of the values."""
        return backends.beside(self.local(terms).to_tensor(self.axes), self.values)

    def weight(self, weights: Weights, skip: int = -1) -> np.ndarray:
        """Return the product of all modes' weights but ``skip``'s, broadcastable to ``values``."""
        total = np.ones((1,) * len(self.axes))
        for axis, mode in enumerate(self.axes):
            if mode != skip and (weight := weights[mode]) is not None:
                trailing = (1,) * (len(self.axes) - axis - 1)
                total = total * weight[self.window[mode]].reshape(-1, *trailing)
        return total

    def project(self, factor: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        """Contract one axis of the values, or of the mask, with a factor of shape (length, R).

        The result has the shape (R, lengths of the other axes).
        """
        operand = self.indicator if of_mask else self.values
        return products.project(operand, factor, axis)

    def gather(self, design: np.ndarray, axis: int, of_mask: bool) -> np.ndarray:
        """Contract all other axes of the values, or of the mask, with a design.

        The design has the shape (R, lengths of the other axes), and the result (length, R).
        """
        operand = self.indicator if of_mask else self.values
        return products.gather(operand, design, axis)

    def slice_sums(self, values: Any, mode: int) -> np.ndarray:
        """Sum a value for each entry over each slice of ``mode``, and bring that to the host."""
        others = tuple(axis for axis, other in enumerate(self.axes) if other != mode)
        return backends.to_host(values.sum(others))

    def residual(self, terms: Terms | None, scale: float) -> Any:
        """Return the values less any model, divided by ``scale``, and zero where missing."""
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
    """A weighted tile holds pseudo-observations on the host, each with a weight of its own.

    Its ``values`` are the pseudo-observations times their weights, and the weights take the place
    of the mask. So the usual products give the statistics of weighted least squares.

    Attributes
    ----------
    weights : ndarray
        Each entry's weight, in the shape of ``values``.
    response : ndarray
        The observations themselves.
    bound : float
        The tile's expected log likelihood.
    """

    weights: np.ndarray
    response: np.ndarray
    bound: float = 0.0

    @cached_property
    def indicator(self) -> Any:
        return self.weights

    def residual(self, terms: Terms | None, scale: float) -> Any:
        """Return each residual times the root of its weight, divided by ``scale``."""
        pull = self.values
        if terms is not None:
            pull = self.values - self.weights * self.model(terms)
        return pull / np.sqrt(np.where(self.weights > 0, self.weights, np.inf)) / scale


@dataclass(frozen=True, eq=False)
class Filling:
    """A filling is a transform that completes a tile, by putting the model in its holes.

    Attributes
    ----------
    terms : Terms
        The model, in the source's units.
    boost : float
        Multiplies the residuals of the observed entries.
    noise : tuple or None
        A seed, a standard deviation and each mode's precisions. If given, the holes get a draw
        about the model, with that deviation over the root of the precisions' product.
    balance : Weights
        For a weighted tile, the weights are divided by the product of these over the modes.
    """

    terms: Terms
    boost: float = 1.0
    noise: tuple[int, float, Weights] | None = None
    balance: Weights = ()

    def __call__(self, tile: Tile) -> Tile:
        if isinstance(tile, WeightedTile):
            return self._take_gradient_step(tile)
        if tile.observed is None and self.boost == 1:
            return tile
        model = tile.model(self.terms)
        if self.noise is not None:
            seed, std, weights = self.noise
            # Seeding by the tile's place gives it the same draw in every pass.
            rng = np.random.default_rng([seed, *(at.start for at in tile.window)])
            noise = rng.standard_normal(tuple(model.shape)) * std / np.sqrt(tile.weight(weights))
            model = model + backends.beside(noise, model)
        values = tile.values
        if self.boost != 1:
            values = model + self.boost * (tile.values - model)
        if tile.observed is not None:
            values = backends.namespace(tile.values).where(tile.observed, values, model)
        return replace(tile, values=values, observed=None)

    def _take_gradient_step(self, tile: WeightedTile) -> Tile:
        """Return the model, moved down the gradient of the weighted squared error."""
        model = tile.model(self.terms)
        step = (tile.values - tile.weights * model) / tile.weight(self.balance)
        return Tile(model + self.boost * step, None, tile.axes, tile.window)


def contract(
    tile: Tile,
    structure: Structure,
    factors: Mapping[int, np.ndarray],
    layout: Sequence[int],
    of_mask: bool,
) -> list[np.ndarray]:
    """Contract the modes of ``factors``, block by block, and return an array for each group.

    The mode ``layout[0]`` goes first, in one product for all blocks. The others follow, longest
    first. Each array has an axis for the group's blocks, and then the modes in ``layout``'s order.
    """
    first = layout[0]
    stacked = tile.project(factors[first][tile.window[first]], tile.axes.index(first), of_mask)
    axes = [first, *tile.others(first)]
    remaining = sorted(set(factors) - {first}, key=lambda mode: -len(factors[mode]))
    parts = []
    for group in structure.groups:
        part = stacked[group.columns[first]].reshape(group.count, -1, *stacked.shape[1:])
        for mode in remaining:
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
    """Return the design's Gram matrix over each slice's observed entries: (I, width, width)."""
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
    if isinstance(tile, WeightedTile):  # its indicator holds weights, which are no counts
        observed = np.broadcast_to(np.asarray(tile.observed), tile.shape)
        return [1.0 * tile.slice_sums(observed, mode)]
    return [tile.slice_sums(tile.indicator, mode)]


def census(tile: Tile) -> list[np.ndarray]:
    """Return five totals of a tile, in one vector.

    They are the number of observed entries, their sum of squares, whether any is not zero, whether
    any is infinite, and the sum of the logarithms of their known precisions.
    """
    xp = backends.namespace(tile.values)
    values = tile.values
    if tile.observed is None:
        n_observed = math.prod(values.shape)
    else:
        n_observed = int(xp.count_nonzero(tile.observed))
    total = backends.sum_squares(values)
    # Squares can underflow or overflow, so the values settle a total of zero or infinity.
    nonzero = total != 0 or bool(values.any())
    infinite = total == math.inf and bool(xp.isinf(values).any())
    log_precision = 0.0
    if tile.precision is not None:
        log_precision = np.log(tile.precision[backends.to_host(tile.observed)]).sum()
    return [np.array([n_observed, total, nonzero, infinite, log_precision], dtype=float)]
