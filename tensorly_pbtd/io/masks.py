"""The entries of a mask, sigma or exposure, put where their labels say that they belong."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.libraries import dask_array_module, is_instance
from .labels import Labels
from .matching import difference, find_order, is_in_order
from .modes import find_modes, go_by_position
from .stacking import Gathered, gather

#: For each argument, the value that does not mark an entry as observed.
_NOT_OBSERVED = {"mask": 0, "sigma": np.inf, "exposure": np.nan}


def _fill_masked(mask: Any, value: float) -> Any:
    """Return a masked array as a plain one, with ``value`` in its masked entries."""
    if is_instance(mask, "dask.array", "Array") and np.ma.isMaskedArray(mask._meta):
        fill = dask_array_module().ma.filled
    elif np.ma.isMaskedArray(mask):
        fill = np.ma.filled
    else:
        return mask
    if value != 0:  # infinity and NaN need floats
        mask = mask.astype(float)
    return fill(mask, value)


def _align_by_label(mask: Any, own: Labels, labels: Labels, modes: list[int], name: str) -> Any:
    """Return the mask with its slices and its axes in the tensor's order, ready to broadcast.

    ``own`` are the mask's labels and ``labels`` the tensor's. ``modes`` has the tensor's mode for
    each axis of the mask.
    """
    for axis, mode in enumerate(modes):
        if go_by_position(own, axis, labels, mode):
            continue
        values = own.coordinates[axis]
        wanted = labels.coordinates[mode]
        assert values is not None and wanted is not None
        order = find_order(values, wanted, name, "the tensor")
        if order is None:
            raise ValueError(
                f"{name}'s labels along {labels.names[mode]!r} do not match the tensor's: "
                f"{difference(values, wanted)}. Reindex it to them, or pass its values to match "
                "by position."
            )
        if not is_in_order(order):
            mask = mask[(*(slice(None),) * axis, order)]

    mask = mask.transpose(np.argsort(modes).tolist())
    # Each mode that the mask lacks becomes an axis of length one.
    key = tuple(slice(None) if mode in modes else None for mode in range(len(labels.names)))
    return mask[key]


def _require_one_order(mask: Any, data: Gathered, labelled: set[int], name: str) -> None:
    """Refuse a mask that goes by position along a mode where the tensor's items were reordered.

    A position there could mean that in any item. ``labelled`` has the modes that went by label.
    """
    for mode in sorted(data.reordered - labelled):
        axis = mode - data.array.ndim  # counted from the end, as in broadcasting
        if np.ndim(mask) >= -axis and np.shape(mask)[axis] > 1:
            raise ValueError(
                f"{name} has no labels along mode {mode}, where the tensor's items come in "
                "different orders. Give it labels, or put NaN in the items instead."
            )


def aligned_mask(mask: Any, tensor: Any, data: Gathered, name: str = "mask") -> Any:
    """Return ``mask`` lined up by position with ``data``, which was gathered from ``tensor``.

    ``name`` says which argument it is: ``"mask"``, ``"sigma"`` or ``"exposure"``.
    """
    given = gather(mask, name)
    array = _fill_masked(given.array, _NOT_OBSERVED[name])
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
    has_other_names = bool(set(own.names) - set(labels.names))
    if len(own.names) > len(labels.names) or (both_xarray and has_other_names):
        raise ValueError(
            f"{name} has dimensions {own.names}, which are not all among the tensor's "
            f"{labels.names}. Rename them, or pass its values to match by position."
        )
    modes = find_modes(own, labels)
    array = _align_by_label(array, own, labels, modes, name)
    labelled = {
        mode for axis, mode in enumerate(modes) if not go_by_position(own, axis, labels, mode)
    }
    _require_one_order(array, data, labelled, name)
    return array
