"""What the user knows about each entry: its ``sigma``, or its ``exposure``.

Either travels with the tensor in its mask, as a positive number with zero for missing.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime import backends
from .stored import as_dask

_LEAST = 1e-120  # as for the data, so that a square can be represented


def require_broadcast(name: str, own: tuple[int, ...], shape: tuple[int, ...]) -> None:
    try:
        fits = np.broadcast_shapes(own, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"{name} has shape {own}, which does not broadcast to the tensor's {shape}."
        )


def _read_numbers(values: Any, shape: tuple[int, ...], name: str) -> Any:
    lazy = as_dask(values)
    values = backends.to_host(values) if lazy is None else lazy
    require_broadcast(name, values.shape, shape)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {values.dtype}.")
    return values.astype(float)


def _first(marked: Any) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(int(marked.argmax()), marked.shape)))


def _find_value_at(marked: Any, values: Any, mask: Any) -> tuple[int, ...] | None:
    """Return the first of the marked entries at which the tensor has a value, if any."""
    if not marked.any():
        return None
    found = marked & ~np.isnan(values) & (True if mask is None else mask)
    if found.any():
        return _first(found)
    return None


def read_sigma(sigma: Any, values: Any, mask: Any) -> tuple[Any, Any]:
    """Return the standard deviations, and each entry's precision."""
    sigma = _read_numbers(sigma, tuple(values.shape), "sigma")
    if (bad := (sigma < _LEAST) | ((sigma > 1 / _LEAST) & (sigma < np.inf))).any():
        raise ValueError(
            f"sigma must be positive, from {_LEAST} to {1 / _LEAST:.0e}, but is "
            f"{float(sigma[_first(bad)])} at {_first(bad)}. Infinity marks a missing entry."
        )
    if index := _find_value_at(np.isnan(sigma), values, mask):
        raise ValueError(
            f"sigma is NaN at {index}, where the tensor has a value. Give its "
            "standard deviation, or infinity to leave the entry out."
        )
    return sigma, np.where(np.isnan(sigma), 0.0, sigma**-2)


def read_exposure(exposure: Any, values: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the exposures with a typical one where they are unknown, and with zero there."""
    exposure = np.asarray(_read_numbers(exposure, tuple(values.shape), "exposure"))
    if (bad := ((exposure < _LEAST) & (exposure != 0)) | (exposure > 1 / _LEAST)).any():
        raise ValueError(
            f"exposure must be zero or positive, from {_LEAST} to {1 / _LEAST:.0e}, but is "
            f"{float(exposure[_first(bad)])} at {_first(bad)}. Give it as it is, not its logarithm."
        )
    if index := _find_value_at(np.isnan(exposure), values, mask):
        raise ValueError(
            f"exposure is NaN at {index}, where the tensor has a value. Give the exposure, or set "
            "that value to NaN."
        )
    if (exposure == 0).any() and (
        index := _find_value_at((exposure == 0) & (values != 0), values, mask)
    ):
        raise ValueError(f"exposure is zero at {index}, where the count is not. Correct either.")
    known = exposure[exposure > 0]
    typical = np.exp(np.log(known).mean()) if len(known) else 1.0
    return np.nan_to_num(exposure, nan=typical), np.nan_to_num(exposure)
