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

from .libraries import is_instance
from .precision import full_precision

#: JAX's platforms that emulate float64 in part, or refuse it, even in 64-bit mode.
_SINGLE_PLATFORMS = ("tpu", "metal")


def backend_of(array: Any) -> str:
    """Return the name of the TensorLy backend that ``array`` belongs to."""
    if isinstance(array, np.ndarray):
        return "numpy"
    if is_instance(array, "torch", "Tensor"):
        return "pytorch"
    if is_instance(array, "jax", "Array"):
        return "jax"
    return "numpy"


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
    """Return a contiguous array of this dtype on the same device; no copy if it is one already."""
    backend = backend_of(array)
    if backend == "numpy":
        return np.ascontiguousarray(array, dtype=dtype)
    if backend == "pytorch":
        return array.to(getattr(sys.modules["torch"], dtype)).contiguous()
    if dtype_name(array) == dtype:
        return array
    return array.astype(dtype)


def _has_float64(backend: str, device: Any) -> bool:
    """Return whether a device can work in float64 now. For JAX, None is the default device."""
    if backend == "jax":
        import jax

        platform = jax.default_backend() if device is None else device.platform
        enabled = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        return enabled and platform.lower() not in _SINGLE_PLATFORMS
    if backend == "pytorch":
        import torch

        try:
            torch.zeros(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):  # as on Apple's GPUs
            return False
    return True


def fit_for_float64(array: Any) -> Any:
    """Return ``array``, moved to the host if its device cannot work in float64."""
    backend = backend_of(array)
    if backend == "numpy":
        return array
    device = next(iter(array.devices())) if backend == "jax" else array.device
    if _has_float64(backend, device):
        return array
    return to_host(array)


def in_float64(array: Any) -> Any:
    """Return ``array`` in float64: on its device if that has it, otherwise on the host."""
    return convert(fit_for_float64(array), "float64")


def beside(small: np.ndarray, large: Any, dtype: str | None = None) -> Any:
    """Return a host array on the device of ``large``, in its dtype unless another is given."""
    small = np.ascontiguousarray(small, dtype=dtype or dtype_name(large))
    if backend_of(large) == "pytorch":
        owned = small if small.flags.writeable else small.copy()
        return sys.modules["torch"].from_numpy(owned).to(large.device)
    return small


def storage_order(array: Any) -> tuple[int, ...]:
    """Return the axes from slowest to fastest in memory."""
    backend = backend_of(array)
    if backend == "jax":
        return tuple(range(array.ndim))
    strides = array.stride() if backend == "pytorch" else array.strides
    return tuple(sorted(range(array.ndim), key=lambda axis: -abs(strides[axis])))


def permute(array: Any, axes: tuple[int, ...]) -> Any:
    if axes == tuple(range(array.ndim)):
        return array
    if backend_of(array) == "pytorch":
        return array.permute(axes)
    return array.transpose(axes)


def is_contiguous(array: Any) -> bool:
    if backend_of(array) == "numpy":
        return bool(array.flags.c_contiguous and array.flags.aligned and array.dtype.isnative)
    return backend_of(array) == "jax" or bool(array.is_contiguous())


def sum_squares(values: Any) -> float:
    """Return the sum of squares. Float32 is summed in short runs, and those in float64."""
    flat = values.reshape(-1)
    with np.errstate(over="ignore"), full_precision(flat):
        if dtype_name(flat) == "float64":
            return float(flat @ flat)
        whole = len(flat) // 1024 * 1024
        runs = flat[:whole].reshape(-1, 1, 1024)
        total = float(to_host(runs @ runs.swapaxes(1, 2)).sum(dtype=float))
    if whole and (total < 1e-25 * whole or total == math.inf):  # squares left float32's range
        whole = 0
        total = 0.0
    rest = (flat[start : start + 2**18] for start in range(whole, len(flat), 2**18))
    return total + sum(sum_squares(in_float64(part)) for part in rest)


def shared_with_host(array: Any) -> Any:
    """Return a JAX array in main memory as a NumPy view, and any other array as it is.

    XLA would spend longer compiling the two products than the whole fit takes.
    """
    on_cpu = backend_of(array) == "jax" and all(d.platform == "cpu" for d in array.devices())
    if on_cpu:
        return np.asarray(array)
    return array


@dataclass(frozen=True)
class Context:
    """The backend, dtype and device in which results are handed back."""

    backend: str
    dtype: str
    device: str | None = None

    @classmethod
    def like(cls, array: Any) -> Context:
        """Return the active backend, with the precision and device of ``array``."""
        single = dtype_name(array) in ("float32", "float16", "bfloat16")
        device = None
        if backend_of(array) == tl.get_backend() != "numpy":
            device = str(array.device)
        return cls(tl.get_backend(), "float32" if single else "float64", device)

    def _placement(self) -> Any:
        if self.backend != "jax":
            return self.device or "cpu"
        import jax

        return {str(device): device for device in jax.devices()}.get(self.device or "")

    @property
    def held_dtype(self) -> str:
        """``dtype``, or float32 if the device has no float64. JAX's answer can change any time."""
        wide = self.dtype == "float64" and _has_float64(self.backend, self._placement())
        if wide:
            return "float64"
        return "float32"

    def array(self, values: np.ndarray) -> Any:
        """Return a new array that shares no memory with ``values``."""
        with np.errstate(over="ignore"):  # precisions of tiny data can exceed float32
            values = np.array(values, dtype=self.held_dtype, order="C")
        if self.backend == "numpy":
            return values
        if self.backend == "pytorch":
            import torch

            return torch.from_numpy(values).to(self._placement())
        if self.backend == "jax":
            import jax

            return jax.device_put(values, self._placement())
        return tl.tensor(values)
