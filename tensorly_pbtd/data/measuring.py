"""The first pass over a tensor: its holes, its scale and its noise level."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from ..runtime import backends
from ..runtime.backends import Context
from ..runtime.libraries import is_instance
from . import tiles
from .listed import ListedSource
from .noise_level import Grid, noise_variance, sample, sample_grid
from .sources import ArraySource, DaskSource, Source, chunked_mask
from .tensor import RESOLUTION, Data
from .tree import SMALL

# Products stay in float32 only if the noise variance is this many times what they can resolve.
_SINGLE_MARGIN = 100


class _Census(NamedTuple):
    """A census holds what the first pass finds out about a tensor, in the source's units.

    Attributes
    ----------
    n_observed, sum_squares : float
        The number of observed entries, and their sum of squares.
    nonzero, infinite : float
        How many tiles hold a value that is not zero, and how many an infinite one.
    log_precision : float
        The sum of the logarithms of the entries' known precisions.
    sample, sample_precision : ndarray
        The values on ``sample_grid``, and their known precisions, which are zero at the holes.
    """

    n_observed: float
    sum_squares: float
    nonzero: float
    infinite: float
    log_precision: float
    sample: np.ndarray
    sample_precision: np.ndarray


def _make_source(array: Any, mask: Any | None, dtype: str) -> Source:
    """Wrap an array in the source that suits it. A small one goes to the host, in float64."""
    shape = tuple(array.shape)
    if is_instance(array, "dask.array", "Array"):
        if mask is not None:
            mask = chunked_mask(mask, array)
        return DaskSource(array, dtype, mask)
    if mask is not None:
        mask = np.broadcast_to(np.asarray(mask), shape)
    if math.prod(shape) <= SMALL:
        return ArraySource(np.ascontiguousarray(backends.to_host(array), float), "float64", mask)
    if dtype == "float64":
        array = backends.fit_for_float64(array)
    return ArraySource(backends.shared_with_host(array), dtype, mask)


def _mark_holes(source: Source) -> Source:
    """Return a source that heeds NaN and the mask. A large, mostly empty array becomes a list."""
    if isinstance(source, ArraySource) and math.prod(source.shape) > SMALL:
        return ListedSource.of(source) or source.with_holes()
    return source.with_holes()


def _survey_tile(tile: tiles.Tile, grid: Grid) -> list[np.ndarray]:
    return [*tiles.census(tile), *sample(tile, grid)]


def _take_census(source: Source) -> _Census:
    """Find a tensor's totals and take its sample, in one pass."""
    kernel = partial(_survey_tile, grid=sample_grid(source.shape))
    totals, values, precision = source.fold(kernel, (), small_tiles=False)[()]
    return _Census._make([*totals.tolist(), values, precision])


def _look_for_holes(source: Source, has_mask: bool, has_precisions: bool) -> tuple[Source, _Census]:
    """Return the source, with its holes marked if it has any, and its census.

    With no mask the tensor is first taken to be complete, since a NaN shows in its sum of squares.
    """
    if not has_mask:
        census = _take_census(source)
        if not np.isnan(census.sum_squares):
            return source, census
    holed = _mark_holes(source)
    census = _take_census(holed)
    if has_precisions or census.n_observed < math.prod(source.shape):
        return holed, census
    return source, census


def _check_range(census: _Census) -> None:
    """Raise a ValueError if the values are infinite, or too large or small to be fitted."""
    n_observed, sum_squares, nonzero, infinite = census[:4]
    if infinite:
        raise ValueError(
            "tensor holds infinite values. Replace them with NaN to treat them as missing."
        )
    if nonzero and not 1e-240 < sum_squares / n_observed < 1e240:
        raise ValueError(
            "tensor's values lie outside 1e-120 to 1e120, where their variances cannot be "
            "represented. Multiply it by a constant."
        )
    if nonzero and Context(tl.get_backend(), "float64").held_dtype == "float32":
        single = np.finfo("float32")
        if not float(single.smallest_normal) < math.sqrt(sum_squares) < float(single.max):
            raise ValueError(
                f"tensor's norm, {math.sqrt(sum_squares):.1e}, lies outside the range of float32, "
                "and the backend has no float64 for the result. Multiply it by a constant, or "
                "turn on JAX's 64-bit mode."
            )


def measure(array: Any, mask: Any | None, dtype: str) -> Data:
    """Find an array's holes, scale and rough noise level, and return it as the engine sees it.

    ``mask`` is None, booleans, or each entry's relative precision with zero for missing. ``dtype``
    is the precision of the user's array.
    """
    has_precisions = mask is not None and mask.dtype != bool
    source = _make_source(array, mask, dtype)
    source, census = _look_for_holes(source, mask is not None, has_precisions)
    _check_range(census)

    n_observed = int(census.n_observed)
    scale = 1.0
    if census.sum_squares:
        scale = math.sqrt(census.sum_squares / n_observed)
    floor = RESOLUTION[dtype] ** 2
    observed = census.sample_precision > 0
    level = max(noise_variance(census.sample / scale, 1.0 * observed), floor)
    if source.dtype == "float32":
        # The errors of a product gather in a few directions, where they look like components.
        resolved = floor * n_observed / sum(source.shape)
        if level < _SINGLE_MARGIN * resolved:
            source = _make_source(array, None, "float64")
        else:
            floor = resolved

    axes = tuple(range(len(source.shape)))
    sampled = tiles.Tile(census.sample, observed, axes, tuple(sample_grid(source.shape)))
    precision_unit = None
    if has_precisions:
        sampled = replace(sampled, precision=census.sample_precision)
        precision_unit = math.exp(census.log_precision / max(n_observed, 1))
    return Data(
        source,
        scale,
        n_observed,
        sum_squares=census.sum_squares / scale**2,
        complete=n_observed == math.prod(source.shape),
        floor=floor,
        noise_level=level,
        precision_unit=precision_unit,
        sample=sampled,
    )
