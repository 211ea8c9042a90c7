"""The names and coordinates that an xarray input gives its modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labels:
    """Names and coordinates of the modes, where the input had them."""

    names: tuple[str, ...]
    coordinates: tuple[np.ndarray | None, ...]


def labels_of(tensor: Any) -> Labels:
    """Of an ``xarray.DataArray``. Durations become seconds."""

    def coordinate(dim: Any) -> np.ndarray | None:
        if dim not in tensor.coords:
            return None
        values = np.array(tensor.coords[dim].values)
        if values.dtype.kind == "m":
            return values / np.timedelta64(1, "s")
        return values if values.dtype.kind in "iufM" else np.array([str(v) for v in values])

    return Labels(tuple(map(str, tensor.dims)), tuple(map(coordinate, tensor.dims)))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape == other.shape and {one.dtype.kind, other.dtype.kind} <= set("iuf"):
        return np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
    return one.dtype.kind == other.dtype.kind and np.array_equal(one.astype(other.dtype), other)


def require_agreement(given: Labels | None, fitted: Labels | None, free: int | None = None) -> None:
    """Refuse data whose labels show that they do not line up with a fit, but in mode ``free``."""
    if given is None or fitted is None:
        return
    modes = list(range(len(fitted.names)))
    if len(given.names) < len(modes) and free is not None:  # a single slice
        modes.remove(free)
    for mode, name, values in zip(modes, given.names, given.coordinates, strict=False):
        if name in fitted.names and name != fitted.names[mode]:
            raise ValueError(
                f"tensor has dimensions {given.names}. Transpose it to the fit's {fitted.names}."
            )
        known = fitted.coordinates[mode]
        if mode != free and values is not None and known is not None and not _agree(values, known):
            raise ValueError(
                f"tensor's coordinates along {name!r} differ from the fit's. Reindex it to them, "
                "or pass its values to match by position."
            )
