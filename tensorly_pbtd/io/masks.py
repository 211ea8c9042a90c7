"""The entries of a mask, sigma or exposure, put where their labels say that they belong."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.libraries import dask_array_module, is_instance
from .labels import Labels, difference, go_by_position, is_in_order, modes_in, positions_in
from .stacking import Gathered, gather


def _filled(mask: Any, value: float) -> Any:
    """Return the mask as a plain array, in which a masked entry does not say "observed"."""
    if is_instance(mask, "dask.array", "Array") and np.ma.isMaskedArray(mask._meta):
        return dask_array_module().ma.filled(mask.astype(float) if value else mask, value)
    if np.ma.isMaskedArray(mask):
        return np.ma.filled(mask.astype(float) if value else mask, value)
    return mask


def _by_label(mask: Any, own: Labels, labels: Labels, modes: list[int], name: str) -> Any:
    for axis, mode in enumerate(modes):
        if go_by_position(own, axis, labels, mode):
            continue
        values = own.coordinates[axis]
        wanted = labels.coordinates[mode]
        assert values is not None and wanted is not None
        if (order := positions_in(values, wanted)) is None:
            raise ValueError(
                f"{name}'s labels along {labels.names[mode]!r} do not match the tensor's: "
                f"{difference(values, wanted)}. Reindex it to them, or pass its values to match "
                "by position."
            )
        if not is_in_order(order):
            mask = mask[(*(slice(None),) * axis, order)]
    mask = mask.transpose(np.argsort(modes).tolist())
    return mask[tuple(slice(None) if n in modes else None for n in range(len(labels.names)))]


def _require_one_order(mask: Any, data: Gathered, labelled: set[int], name: str) -> None:
    """Refuse positions along a mode where each item of a list had an order of its own."""
    for mode in sorted(data.reordered - labelled):
        axis = mode - data.array.ndim
        if np.ndim(mask) >= -axis and np.shape(mask)[axis] > 1:
            raise ValueError(
                f"{name} has no labels along mode {mode}, where the tensor's items come in "
                "different orders. Give it labels, or put NaN in the items instead."
            )


def aligned_mask(mask: Any, tensor: Any, data: Gathered, name: str = "mask") -> Any:
    """Return ``mask`` lined up by position with ``data``, which was gathered from ``tensor``."""
    given = gather(mask, name)
    array = _filled(given.array, {"mask": 0, "sigma": np.inf, "exposure": np.nan}[name])
    own = given.labels
    labels = data.labels
    if own is None or labels is None:
        if given.reordered:
            raise ValueError(
                f"{name}'s items have their labels in different orders, and the tensor has none to "
                "align them with. Label the tensor, or pass the items' values."
            )
        _require_one_order(array, data, set(), name)
        return array
    both_xarray = all(is_instance(value, "xarray", "DataArray") for value in (mask, tensor))
    if len(own.names) > len(labels.names) or (both_xarray and set(own.names) - set(labels.names)):
        raise ValueError(
            f"{name} has dimensions {own.names}, which are not all among the tensor's "
            f"{labels.names}. Rename them, or pass its values to match by position."
        )
    modes = modes_in(own, labels)
    array = _by_label(array, own, labels, modes, name)
    labelled = {
        mode for axis, mode in enumerate(modes) if not go_by_position(own, axis, labels, mode)
    }
    _require_one_order(array, data, labelled, name)
    return array
