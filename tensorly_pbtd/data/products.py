"""The two large products of a pass: contracting one axis, and contracting all but one.

Both see the values as slabs of shape (before, length, after), and take a small matrix of R rows.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ..runtime.backends import backend_of, beside, to_host
from ..runtime.precision import full_precision
from ..runtime.threads import in_parallel

# A middle axis of at least this length is taken in runs that stay in cache.
_LONG = 1024
# The length of those runs.
_RUN = 256
# The products of slabs that are to be summed hold about this many numbers, to stay in cache.
_SUMMED_AT_ONCE = 2**17
# A small matrix with this many rows repays a copy of the values with the axis in front.
_WIDE = 48
# That copy is made only of values with at most this many entries.
_MOST_COPIED = 2**19
# A product is cut into this many parts, whatever the number of threads, so that it rounds alike
# with any. Memory cannot feed more cores than these.
_N_SHARES = 8
# Up to this many entries, waking a thread costs more than it saves.
_MOST_UNTHREADED = 2**18


def _project(values: Any, matrix: Any, before: int, length: int) -> Any:
    """Contract the slabs' middle axis with a matrix (R, length), on any backend.

    The result has R rows, and the remaining entries in their order.
    """
    if before == 1:
        return matrix @ values.reshape(length, -1)
    if before * length == math.prod(values.shape):
        return matrix @ values.reshape(before, length).T
    return (matrix @ values.reshape(before, length, -1)).swapaxes(0, 1)


def _gather(values: Any, design: Any, before: int, length: int) -> Any:
    """Contract the slabs' outer axes with a design (R, before * after), to give (length, R)."""
    if before == 1:
        return (design @ values.reshape(length, -1).T).T
    if before * length == math.prod(values.shape):
        return (design @ values.reshape(before, length)).T
    slabs = values.reshape(before, length, -1)
    designs = design.reshape(len(design), before, -1).swapaxes(0, 1).swapaxes(1, 2)
    step = max(1, _SUMMED_AT_ONCE // (length * len(design)))
    return sum((slabs[i : i + step] @ designs[i : i + step]).sum(0) for i in range(0, before, step))


def _cut_runs(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def _cut_shares(length: int, least: int) -> list[slice]:
    """Return the runs that the threads share. All but the last are at least ``least`` long."""
    even_share = math.ceil(length / _N_SHARES)
    return _cut_runs(length, max(least, even_share))


def _threaded_matmul(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """Return ``small @ large``, with the threads sharing the large matrix.

    They take its rows, and add up their products, if it is tall. Otherwise they take its columns.
    """
    n_rows, n_columns = large.shape
    if n_rows > 8 * n_columns:
        parts = in_parallel(lambda at: small[:, at] @ large[at], _cut_shares(n_rows, least=256))
        return reduce(np.add, parts)
    result = np.empty((len(small), n_columns), large.dtype)
    shares = _cut_shares(n_columns, least=64)
    in_parallel(lambda at: np.matmul(small, large[:, at], out=result[:, at]), shares)
    return result


def _threaded_project(slabs: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Do as ``_project`` does, for NumPy slabs, on several threads."""
    before, length, after = slabs.shape
    if before == 1:
        return _threaded_matmul(matrix, slabs[0])
    if after == 1:
        return _threaded_matmul(matrix, slabs[..., 0].T)
    result = np.empty((before, len(matrix), after), slabs.dtype)
    step = _RUN if length >= _LONG else length
    first, *rest = _cut_runs(length, step)

    def project_share(share: slice) -> None:
        np.matmul(matrix[:, first], slabs[share, first], out=result[share])
        for at in rest:
            result[share] += matrix[:, at] @ slabs[share, at]

    in_parallel(project_share, _cut_shares(before, least=1))
    return result.swapaxes(0, 1)


def _threaded_gather(slabs: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Do as ``_gather`` does, for NumPy slabs, on several threads."""
    before, length, after = slabs.shape
    if before == 1:
        return _threaded_matmul(design, slabs[0].T).T
    if after == 1:
        return _threaded_matmul(design, slabs[..., 0]).T
    designs = np.ascontiguousarray(design.reshape(len(design), before, after).transpose(1, 2, 0))
    if length >= _LONG:
        parts = in_parallel(lambda at: (slabs[:, at] @ designs).sum(0), _cut_runs(length, _RUN))
        return np.concatenate(parts)
    step = max(1, _SUMMED_AT_ONCE // (length * len(design)))
    parts = in_parallel(lambda at: (slabs[at] @ designs[at]).sum(0), _cut_runs(before, step))
    return reduce(np.add, parts)


@lru_cache(maxsize=2)
def _compiled(product: Callable[..., Any]) -> Callable[..., Any]:
    """Return a product compiled by JAX, which otherwise copies the tensor at every reshape."""
    return sys.modules["jax"].jit(product, static_argnums=(2, 3))


def _multiply(
    plain: Callable[..., Any], threaded: Callable[..., Any], values: Any, small: Any, axis: int
) -> np.ndarray:
    """Compute a product in the way that suits the values' backend and size, for the host.

    ``plain`` and ``threaded`` are the two forms of the product, and ``small`` is its small matrix.
    """
    before = math.prod(values.shape[:axis])
    length = values.shape[axis]
    small = beside(small, values)
    backend = backend_of(values)
    if backend != "numpy":
        product = _compiled(plain) if backend == "jax" else plain
        with full_precision(values):
            return to_host(product(values, small, before, length))
    copy_pays = len(small) >= _WIDE and values.size <= _MOST_COPIED
    if copy_pays and axis < values.ndim - 1:
        values = np.ascontiguousarray(np.moveaxis(values, axis, 0))
        before = 1
    if values.size > _MOST_UNTHREADED:
        return threaded(values.reshape(before, length, -1), small)
    return plain(values, small, before, length)


def project(values: Any, factor: np.ndarray, axis: int) -> np.ndarray:
    """Contract ``axis`` with the factor's rows. The factor's columns come first in the result."""
    rest = (*values.shape[:axis], *values.shape[axis + 1 :])
    return _multiply(_project, _threaded_project, values, factor.T, axis).reshape(-1, *rest)


def gather(values: Any, design: np.ndarray, axis: int) -> np.ndarray:
    """Contract all but ``axis`` with a design (R, lengths of the other axes), to give (I, R)."""
    return _multiply(_gather, _threaded_gather, values, design.reshape(len(design), -1), axis)


def square_slices(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of squares of each slice along ``axis``, with no copy of the values."""
    slabs = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)

    def square(at: slice) -> np.ndarray:
        return np.einsum("ijk,ijk->j", slabs[:, at], slabs[:, at])

    if values.size <= _MOST_UNTHREADED:
        return square(slice(None))
    return np.concatenate(in_parallel(square, _cut_shares(slabs.shape[1], least=1)))
