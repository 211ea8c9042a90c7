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
    n_observed: float
    sum_squares: float
    nonzero: float
    infinite: float
    log_precision: float
    sample: np.ndarray
    sample_precision: np.ndarray


def _source(array: Any, mask: Any | None, dtype: str) -> Source:
    shape = tuple(array.shape)
    if is_instance(array, "dask.array", "Array"):
        return DaskSource(array, dtype, None if mask is None else chunked_mask(mask, array))
    if mask is not None:
        mask = np.broadcast_to(np.asarray(mask), shape)
    if math.prod(shape) <= SMALL:
        return ArraySource(np.ascontiguousarray(backends.to_host(array), float), "float64", mask)
    if dtype == "float64":
        array = backends.fit_for_float64(array)
    return ArraySource(backends.shared_with_host(array), dtype, mask)


def _with_holes(source: Source) -> Source:
    if isinstance(source, ArraySource) and math.prod(source.shape) > SMALL:
        return ListedSource.of(source) or source.with_holes()
    return source.with_holes()


def _first_pass(tile: tiles.Tile, grid: Grid) -> list[np.ndarray]:
    return [*tiles.census(tile), *sample(tile, grid)]


def _census(source: Source) -> _Census:
    kernel = partial(_first_pass, grid=sample_grid(source.shape))
    totals, values, precision = source.fold(kernel, (), small_tiles=False)[()]
    return _Census._make([*totals.tolist(), values, precision])


def _check_range(census: _Census) -> None:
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
    """``dtype`` is the precision of the user's array."""
    source = _source(array, mask, dtype)
    has_precisions = mask is not None and mask.dtype != bool
    census = _census(source) if mask is None else None
    if census is None or np.isnan(census.sum_squares):
        holed = _with_holes(source)
        census = _census(holed)
        if has_precisions or census.n_observed < math.prod(source.shape):
            source = holed
    _check_range(census)

    n_observed = int(census.n_observed)
    scale = math.sqrt(census.sum_squares / n_observed) if census.sum_squares else 1.0
    floor = RESOLUTION[dtype] ** 2
    observed = census.sample_precision > 0
    level = max(noise_variance(census.sample / scale, 1.0 * observed), floor)
    if source.dtype == "float32":
        # The errors of a product gather in a few directions, where they look like components.
        resolved = floor * n_observed / sum(source.shape)
        if level < _SINGLE_MARGIN * resolved:
            source = _source(array, None, "float64")
        else:
            floor = resolved
    complete = n_observed == math.prod(source.shape)
    data = Data(source, scale, n_observed, census.sum_squares / scale**2, complete, floor, level)
    where = tuple(range(len(source.shape))), tuple(sample_grid(source.shape))
    if not has_precisions:
        return replace(data, sample=tiles.Tile(census.sample, observed, *where))
    return replace(
        data,
        sample=tiles.Tile(census.sample, observed, *where, census.sample_precision),
        precision_unit=math.exp(census.log_precision / max(n_observed, 1)),
    )
