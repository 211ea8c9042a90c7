"""The few operations on large arrays, for NumPy, PyTorch and JAX.

Large arrays stay where they are. Small operands come from the host and results go back to it.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import tensorly as tl

from .stored import is_instance
from .threads import all_threads


def backend_of(array: Any) -> str:
    """The name of the TensorLy backend that ``array`` belongs to."""
    if isinstance(array, np.ndarray):
        return "numpy"
    if is_instance(array, "torch", "Tensor"):
        return "pytorch"
    return "jax" if is_instance(array, "jax", "Array") else "numpy"


def namespace(array: Any) -> Any:
    return sys.modules[
        {"numpy": "numpy", "pytorch": "torch", "jax": "jax.numpy"}[backend_of(array)]
    ]


def to_host(array: Any) -> np.ndarray:
    if backend_of(array) == "pytorch":
        array = array.detach().cpu()
        if array.dtype == sys.modules["torch"].bfloat16:
            array = array.float()
        return array.numpy()
    return np.asarray(array)


def read_only(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        array.flags.writeable = False
    return array


def dtype_name(array: Any) -> str:
    return getattr(array.dtype, "name", None) or str(array.dtype).removeprefix("torch.")


def convert(array: Any, dtype: str) -> Any:
    """A contiguous array of this dtype on the same device; no copy if it is one already."""
    backend = backend_of(array)
    if backend == "numpy":
        return np.ascontiguousarray(array, dtype=dtype)
    if backend == "pytorch":
        return array.to(getattr(sys.modules["torch"], dtype)).contiguous()
    return array if dtype_name(array) == dtype else array.astype(dtype)


def beside(small: np.ndarray, large: Any, dtype: str | None = None) -> Any:
    """A host array on the device of ``large``, in its dtype unless another is given."""
    small = np.ascontiguousarray(small, dtype=dtype or dtype_name(large))
    if backend_of(large) == "pytorch":
        owned = small if small.flags.writeable else small.copy()
        return sys.modules["torch"].from_numpy(owned).to(large.device)
    return small


def storage_order(array: Any) -> tuple[int, ...]:
    """The axes from slowest to fastest in memory."""
    backend = backend_of(array)
    if backend == "jax":
        return tuple(range(array.ndim))
    strides = array.stride() if backend == "pytorch" else array.strides
    return tuple(sorted(range(array.ndim), key=lambda axis: -abs(strides[axis])))


def permute(array: Any, axes: tuple[int, ...]) -> Any:
    if axes == tuple(range(array.ndim)):
        return array
    return array.permute(axes) if backend_of(array) == "pytorch" else array.transpose(axes)


def is_contiguous(array: Any) -> bool:
    if backend_of(array) == "numpy":
        return bool(array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative)
    return backend_of(array) == "jax" or bool(array.is_contiguous())


def _project(values: Any, matrix: Any, before: int, length: int) -> Any:
    if before == 1:
        return matrix @ values.reshape(length, -1)
    if before * length == math.prod(values.shape):
        return matrix @ values.reshape(before, length).T
    return (matrix @ values.reshape(before, length, -1)).swapaxes(0, 1)


def _gather(values: Any, design: Any, before: int, length: int) -> Any:
    if before == 1:
        return values.reshape(length, -1) @ design.T
    if before * length == math.prod(values.shape):
        return (design @ values.reshape(before, length)).T
    slabs = values.reshape(before, length, -1)
    designs = design.reshape(len(design), before, -1).swapaxes(0, 1).swapaxes(1, 2)
    step = max(1, 2**16 // (length * len(design)))  # keeps the products to be summed in cache
    return sum((slabs[i : i + step] @ designs[i : i + step]).sum(0) for i in range(0, before, step))


@lru_cache(maxsize=2)
def _compiled(product: Callable[..., Any]) -> Callable[..., Any]:
    # Outside jit, JAX copies the tensor at every reshape.
    return sys.modules["jax"].jit(product, static_argnums=(2, 3))


def _multiply(product: Callable[..., Any], values: Any, small: np.ndarray, axis: int) -> np.ndarray:
    if backend_of(values) == "jax":
        product = _compiled(product)
    before = math.prod(values.shape[:axis])
    large = backend_of(values) == "numpy" and values.size > 2**18
    with all_threads() if large else nullcontext():
        return to_host(product(values, beside(small, values), before, values.shape[axis]))


def project(values: Any, factor: np.ndarray, axis: int) -> np.ndarray:
    """Contract ``axis`` with the factor's rows. The factor's columns come first in the result."""
    rest = (*values.shape[:axis], *values.shape[axis + 1 :])
    return _multiply(_project, values, factor.T, axis).reshape(-1, *rest)


def gather(values: Any, design: np.ndarray, axis: int) -> np.ndarray:
    """Contract all but ``axis`` with a design of shape (width, the other axes)."""
    return _multiply(_gather, values, design.reshape(len(design), -1), axis)


@dataclass(frozen=True)
class Context:
    """The backend, dtype and device in which results are handed back."""

    backend: str
    dtype: str
    device: str | None = None

    @classmethod
    def like(cls, array: Any) -> Context:
        """The active backend, with the precision and device of ``array``."""
        single = dtype_name(array) in ("float32", "float16", "bfloat16")
        device = None
        if backend_of(array) == tl.get_backend() != "numpy":
            device = str(array.device)
        return cls(tl.get_backend(), "float32" if single else "float64", device)

    def array(self, values: np.ndarray) -> Any:
        """A new array that shares no memory with ``values``."""
        with np.errstate(over="ignore"):  # precisions of tiny data can exceed float32
            values = np.array(values, dtype=self.dtype, order="C")
        if self.backend == "numpy":
            return values
        if self.backend == "pytorch":
            import torch

            return torch.from_numpy(values).to(self.device or "cpu")
        if self.backend == "jax":
            import jax

            return jax.device_put(values, {str(d): d for d in jax.devices()}.get(self.device or ""))
        return tl.tensor(values)
