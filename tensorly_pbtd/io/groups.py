"""Values that the user gives for each sample, such as its group, matched to the tensor's slices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.libraries import is_instance
from .labels import Labels, as_coordinates, list_some

#: More groups than this cannot be told apart in a picture.
MOST_GROUPS = 30
_BLANKS = ("nan", "None", "<NA>", "NaT", "")


def split_index(values: Any) -> tuple[Any, np.ndarray | None]:
    """Return the values, and the samples' names if they came with any."""
    if isinstance(values, Mapping):
        return list(values.values()), as_coordinates(list(values))
    if is_instance(values, "xarray", "DataArray") and values.ndim:
        index = values.indexes.get(values.dims[0])
        return values.values, None if index is None else as_coordinates(index)
    if is_instance(values, "pandas", "Series") or is_instance(values, "pandas", "DataFrame"):
        is_counted = is_instance(values.index, "pandas", "RangeIndex") and not values.index.name
        return values.to_numpy(), None if is_counted else as_coordinates(values.index)
    return values, None


def find_rows(index: np.ndarray, wanted: np.ndarray, name: str) -> np.ndarray:
    """Return the row of ``index`` for each wanted label, or -1. Numbers match their text."""
    if np.array_equal(index, wanted):
        return np.arange(len(index))
    keys, asked = (_as_keys(labels) for labels in (index, wanted))
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) < len(keys):
        repeated = next(key for row, key in enumerate(keys) if rows[key] != row)
        raise ValueError(f"{name} lists the sample {repeated!r} twice.")
    return np.array([rows.get(key, -1) for key in asked], int)


def _as_keys(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind == "M":
        return list(np.datetime_as_string(labels, "auto"))
    if labels.dtype.kind == "f":
        return [str(label).removesuffix(".0") for label in labels]
    return [str(label).strip() for label in labels]


def get_own_labels(labels: Labels | None, mode: int) -> np.ndarray | None:
    if labels is None or labels.is_counted(mode):
        return None
    return labels.coordinates[mode]


def read_groups(
    values: Any, name: str, labels: Labels | None, mode: int, length: int
) -> np.ndarray:
    """Return a label for each slice of ``mode``: by the samples' names where both have them."""
    values, index = split_index(values)
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else to_host(values)
    array = array.ravel() if array.ndim == 2 and 1 in array.shape else array  # MATLAB's vectors
    own = get_own_labels(labels, mode)
    if index is not None and own is None and index.dtype.kind in "iu":
        own = np.arange(length) if set(index.tolist()) == set(range(length)) else None
    if array.ndim == 1 and index is not None and own is not None:
        if ((rows := find_rows(index, own, name)) < 0).any():
            raise ValueError(f"{name} has no label for the samples {list_some(own[rows < 0])}.")
        array = array[rows]
    if array.shape != (length,):
        raise ValueError(
            f"{name} needs a label for each of the {length} slices of mode {mode}, but has shape "
            f"{array.shape}."
        )
    if blank := [row for row, label in enumerate(array) if str(label) in _BLANKS]:
        raise ValueError(f"{name} has no label for the slices {list_some(np.array(blank))}.")
    return as_coordinates(array)


def name_slice(labels: Labels | None, mode: int, index: int) -> str:
    """Return a slice's number, and its label if it has one."""
    values = get_own_labels(labels, mode)
    if values is None:
        return str(index)
    return f"{index} ({values[index]})"
