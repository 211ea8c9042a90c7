"""What the user knows about each entry: its ``sigma``, or its ``exposure``.

Either travels with the tensor in its mask, as a positive number with zero for missing.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime import backends
from .stored import as_dask

#: The least sigma or exposure, and one over the greatest. As for the data, it keeps their squares
#: within the range of float64.
_LEAST = 1e-120


def require_broadcast(name: str, own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Refuse the argument ``name`` unless its ``own`` shape broadcasts to the tensor's."""
    try:
        fits = np.broadcast_shapes(own, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} has shape {own}, which does not broadcast to the tensor's {shape}."
        )


def _read_numbers(values: Any, shape: tuple[int, ...], name: str) -> Any:
    """Return real values that broadcast to ``shape``, as floats. A lazy array stays lazy."""
    lazy = as_dask(values)
    values = backends.to_host(values) if lazy is None else lazy
    require_broadcast(name, values.shape, shape)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {values.dtype}.")
    return values.astype(float)


def _find_first(marked: Any) -> tuple[int, ...]:
    """Return the index of the first entry that is true."""
    return tuple(map(int, np.unravel_index(int(marked.argmax()), marked.shape)))


def _find_value_at(marked: Any, values: Any, mask: Any) -> tuple[int, ...] | None:
    """Return the first of the marked entries at which the tensor has a value, if any."""
    if not marked.any():
        return None
    found = marked & ~np.isnan(values)
    if mask is not None:
        found = found & mask
    if found.any():
        return _find_first(found)
    return None


def read_sigma(sigma: Any, values: Any, mask: Any) -> tuple[Any, Any]:
    """Return the standard deviations and their precisions, which are zero for missing entries.

    ``values`` is the tensor. ``sigma`` may be NaN only where that is NaN or masked out.
    """
    sigma = _read_numbers(sigma, tuple(values.shape), "sigma")
    is_out_of_range = (sigma < _LEAST) | ((sigma > 1 / _LEAST) & (sigma < np.inf))
    if is_out_of_range.any():
        first = _find_first(is_out_of_range)
        raise ValueError(
            f"sigma must be positive, from {_LEAST} to {1 / _LEAST:.0e}, but is "
            f"{float(sigma[first])} at {first}. Infinity marks a missing entry."
        )
    if index := _find_value_at(np.isnan(sigma), values, mask):
        raise ValueError(
            f"sigma is NaN at {index}, where the tensor has a value. Give its "
            "standard deviation, or infinity to leave the entry out."
        )
    return sigma, np.where(np.isnan(sigma), 0.0, sigma**-2)


def read_exposure(exposure: Any, values: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the exposures twice: for predictions, and for the mask.

    Where an exposure is NaN, the first has the geometric mean of the positive ones, and the second
    has zero. ``values`` is the tensor, which must have no value there.
    """
    exposure = np.asarray(_read_numbers(exposure, tuple(values.shape), "exposure"))
    is_out_of_range = ((exposure < _LEAST) & (exposure != 0)) | (exposure > 1 / _LEAST)
    if is_out_of_range.any():
        first = _find_first(is_out_of_range)
        raise ValueError(
            f"exposure must be zero or positive, from {_LEAST} to {1 / _LEAST:.0e}, but is "
            f"{float(exposure[first])} at {first}. Give it as it is, not its logarithm."
        )
    if index := _find_value_at(np.isnan(exposure), values, mask):
        raise ValueError(
            f"exposure is NaN at {index}, where the tensor has a value. Give the exposure, or set "
            "that value to NaN."
        )
    is_zero = exposure == 0
    if is_zero.any():
        index = _find_value_at(is_zero & (values != 0), values, mask)
        if index:
            raise ValueError(
                f"exposure is zero at {index}, where the count is not. Correct either."
            )

    positive = exposure[exposure > 0]
    typical = np.exp(np.log(positive).mean()) if len(positive) else 1.0
    return np.nan_to_num(exposure, nan=typical), np.nan_to_num(exposure)
