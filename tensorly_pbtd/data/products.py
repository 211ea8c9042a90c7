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

_LONG = 1024  # a middle axis of this length is taken in runs that stay in cache
_WIDE = 48  # rows of the small matrix that repay a copy of the values with the axis in front
# A product is cut into this many parts, whatever the number of threads, so that it rounds alike
# with any. Memory cannot feed more cores than these.
_N_SHARES = 8
_MOST_UNTHREADED = 2**18  # entries; with fewer, waking a thread costs more than it saves


def _project(values: Any, matrix: Any, before: int, length: int) -> Any:
    if before == 1:
        return matrix @ values.reshape(length, -1)
    if before * length == math.prod(values.shape):
        return matrix @ values.reshape(before, length).T
    return (matrix @ values.reshape(before, length, -1)).swapaxes(0, 1)


def _gather(values: Any, design: Any, before: int, length: int) -> Any:
    if before == 1:
        return (design @ values.reshape(length, -1).T).T
    if before * length == math.prod(values.shape):
        return (design @ values.reshape(before, length)).T
    slabs = values.reshape(before, length, -1)
    designs = design.reshape(len(design), before, -1).swapaxes(0, 1).swapaxes(1, 2)
    step = max(1, 2**17 // (length * len(design)))  # keeps the products to be summed in cache
    return sum((slabs[i : i + step] @ designs[i : i + step]).sum(0) for i in range(0, before, step))


def _runs(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]


def _shares(length: int, least: int) -> list[slice]:
    """Return the runs that the threads share, each at least ``least`` long."""
    return _runs(length, max(least, -(-length // _N_SHARES)))


def _threaded_matmul(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    inner, free = large.shape
    if inner > 8 * free:
        return reduce(np.add, in_parallel(lambda at: small[:, at] @ large[at], _shares(inner, 256)))
    result = np.empty((len(small), free), large.dtype)
    in_parallel(lambda at: np.matmul(small, large[:, at], out=result[:, at]), _shares(free, 64))
    return result


def _threaded_project(slabs: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    before, length, after = slabs.shape
    if 1 in (before, after):
        return _threaded_matmul(matrix, slabs[0] if before == 1 else slabs[..., 0].T)
    result = np.empty((before, len(matrix), after), slabs.dtype)

    def share(part: slice) -> None:
        first, *rest = _runs(length, 256 if length >= _LONG else length)
        np.matmul(matrix[:, first], slabs[part, first], out=result[part])
        for at in rest:
            result[part] += matrix[:, at] @ slabs[part, at]

    in_parallel(share, _shares(before, 1))
    return result.swapaxes(0, 1)


def _threaded_gather(slabs: np.ndarray, design: np.ndarray) -> np.ndarray:
    before, length, after = slabs.shape
    if 1 in (before, after):
        return _threaded_matmul(design, slabs[0].T if before == 1 else slabs[..., 0]).T
    designs = np.ascontiguousarray(design.reshape(len(design), before, after).transpose(1, 2, 0))
    if length >= _LONG:
        parts = in_parallel(lambda at: (slabs[:, at] @ designs).sum(0), _runs(length, 256))
        return np.concatenate(parts)
    runs = _runs(before, max(1, 2**17 // (length * len(design))))
    return reduce(np.add, in_parallel(lambda at: (slabs[at] @ designs[at]).sum(0), runs))


@lru_cache(maxsize=2)
def _compiled(product: Callable[..., Any]) -> Callable[..., Any]:
    # Outside jit, JAX copies the tensor at every reshape.
    return sys.modules["jax"].jit(product, static_argnums=(2, 3))


def _multiply(
    plain: Callable[..., Any], threaded: Callable[..., Any], values: Any, small: Any, axis: int
) -> np.ndarray:
    before = math.prod(values.shape[:axis])
    length = values.shape[axis]
    small = beside(small, values)
    backend = backend_of(values)
    if (
        backend == "numpy"
        and len(small) >= _WIDE
        and values.size <= 2**19
        and axis < values.ndim - 1
    ):
        values = np.ascontiguousarray(np.moveaxis(values, axis, 0))
        before = 1
    if backend == "numpy" and values.size > _MOST_UNTHREADED:
        return threaded(values.reshape(before, length, -1), small)
    if backend == "numpy":
        return plain(values, small, before, length)
    product = _compiled(plain) if backend == "jax" else plain
    with full_precision(values):
        return to_host(product(values, small, before, length))


def project(values: Any, factor: np.ndarray, axis: int) -> np.ndarray:
    """Contract ``axis`` with the factor's rows. The factor's columns come first in the result."""
    rest = (*values.shape[:axis], *values.shape[axis + 1 :])
    return _multiply(_project, _threaded_project, values, factor.T, axis).reshape(-1, *rest)


def gather(values: Any, design: np.ndarray, axis: int) -> np.ndarray:
    """Contract all but ``axis`` with a design of shape (width, the other axes)."""
    return _multiply(_gather, _threaded_gather, values, design.reshape(len(design), -1), axis)


def square_slices(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the sum of squares of each slice along ``axis``, with no copy of the values."""
    slabs = values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)

    def square(at: slice) -> np.ndarray:
        return np.einsum("ijk,ijk->j", slabs[:, at], slabs[:, at])

    if values.size <= _MOST_UNTHREADED:
        return square(slice(None))
    return np.concatenate(in_parallel(square, _shares(slabs.shape[1], 1)))
