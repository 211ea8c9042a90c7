"""Arrays of any library as NumPy arrays that MATLAB can hold, with their values unchanged."""

from __future__ import annotations

from typing import Any

import numpy as np

from tensorly_pbtd.io.stacking import gather
from tensorly_pbtd.runtime.libraries import is_instance
from tensorly_pbtd.runtime.memory import require_memory


def to_numpy(value: Any) -> np.ndarray:
    """Numbers of any backend, in a dtype that MATLAB has. Masked entries become NaN.

    Python integers become doubles, because MATLAB refuses to mix int64 and double arrays.
    """
    if hasattr(value, "factors") or hasattr(value, "factor_matrices"):
        raise TypeError("this is a decomposition, not an array. Use save_decomposition for it.")
    typed = hasattr(value, "dtype")
    given = type(value).__name__
    value = gather(value, "X").array
    if is_instance(value, "torch", "Tensor"):
        value = value.detach().to_dense()
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()
        value = value.numpy(force=True)
    elif is_instance(value, "dask.array", "Array") or is_instance(value, "h5py", "Dataset"):
        require_memory(value.nbytes, "the array to save", "Save it in parts.")
        value = value.compute() if hasattr(value, "compute") else value[()]
    array = np.asarray(value)
    if array.dtype.name.startswith(("float16", "bfloat16", "float8")):
        array = array.astype(np.float32)
    kind = array.dtype.kind
    if kind not in "biufc":
        raise TypeError(
            f"only numbers can be saved as an array, got {given} of dtype "
            f"{array.dtype}. Convert it with numpy.asarray(..., dtype=float)."
        )
    masked = np.ma.is_masked(value)
    if (kind in "iu" and not typed) or (kind in "biu" and masked):
        array = array.astype(np.float64)
    elif array.itemsize > (16 if kind == "c" else 8):
        array = array.astype(np.complex128 if kind == "c" else np.float64)
    if masked:
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    return array.astype(array.dtype.newbyteorder("="), copy=False)
