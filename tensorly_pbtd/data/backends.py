"""What NumPy, PyTorch and JAX spell differently.

Large arrays stay where they are. Small operands come from the host and results go back to it.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from .stored import is_instance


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


def sum_squares(values: Any) -> float:
    """Accurate in either precision: float32 is summed in short runs, and the runs in float64."""
    flat = values.reshape(-1)
    with np.errstate(over="ignore"):
        if dtype_name(flat) == "float64":
            return float(flat @ flat)
        whole = len(flat) // 1024 * 1024
        runs = flat[:whole].reshape(-1, 1, 1024)
        total = float(to_host(runs @ runs.swapaxes(1, 2)).sum(dtype=float))
    if whole and (total < 1e-25 * whole or total == math.inf):  # squares left float32's range
        whole, total = 0, 0.0
    rest = (flat[start : start + 2**18] for start in range(whole, len(flat), 2**18))
    return total + sum(sum_squares(convert(part, "float64")) for part in rest)


def shared_with_host(array: Any) -> Any:
    """A JAX array in main memory as a NumPy view of the same buffer; any other array as it is.

    XLA would spend longer compiling the two products than the whole fit takes.
    """
    on_cpu = backend_of(array) == "jax" and all(d.platform == "cpu" for d in array.devices())
    return np.asarray(array) if on_cpu else array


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
