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
#: The text of a label that is missing.
_BLANKS = ("nan", "None", "<NA>", "NaT", "")


def split_index(values: Any) -> tuple[Any, np.ndarray | None]:
    """Return the values, and the samples' names or None if they came with none.

    The names are a dict's keys, or the first index of an xarray or pandas object. The row numbers
    that pandas gives by default are not names.
    """
    if isinstance(values, Mapping):
        return list(values.values()), as_coordinates(list(values))
    if is_instance(values, "xarray", "DataArray") and values.ndim:
        index = values.indexes.get(values.dims[0])
        if index is None:
            return values.values, None
        return values.values, as_coordinates(index)
    if is_instance(values, "pandas", "Series") or is_instance(values, "pandas", "DataFrame"):
        if is_instance(values.index, "pandas", "RangeIndex") and not values.index.name:
            return values.to_numpy(), None
        return values.to_numpy(), as_coordinates(values.index)
    return values, None


def find_rows(index: np.ndarray, wanted: np.ndarray, name: str) -> np.ndarray:
    """Return the row of ``index`` that has each wanted label, or -1 where none has it.

    Numbers match their text. A label that ``index`` repeats is refused, unless ``index`` equals
    ``wanted``. ``name`` is what that error calls the owner of the index.
    """
    if np.array_equal(index, wanted):
        return np.arange(len(index))
    keys = _as_keys(index)
    wanted_keys = _as_keys(wanted)
    rows = {key: row for row, key in enumerate(keys)}
    if len(rows) < len(keys):
        repeated = next(key for row, key in enumerate(keys) if rows[key] != row)
        raise ValueError(f"{name} lists the sample {repeated!r} twice.")
    return np.array([rows.get(key, -1) for key in wanted_keys], int)


def _as_keys(labels: np.ndarray) -> list[str]:
    """Return the labels as text, so that 3, 3.0 and "3" are the same."""
    if labels.dtype.kind == "M":
        return list(np.datetime_as_string(labels, "auto"))
    if labels.dtype.kind == "f":
        return [str(label).removesuffix(".0") for label in labels]
    return [str(label).strip() for label in labels]


def get_own_labels(labels: Labels | None, mode: int) -> np.ndarray | None:
    """Return a mode's coordinates, or None if it has none or only pandas' default numbers."""
    if labels is None or labels.is_counted(mode):
        return None
    return labels.coordinates[mode]


def read_groups(
    values: Any, name: str, labels: Labels | None, mode: int, length: int
) -> np.ndarray:
    """Return a label for each of the ``length`` slices of ``mode``.

    The values are matched by the samples' names if both they and the tensor's ``labels`` have any,
    and else by position. ``name`` is the argument's name, for error messages.
    """
    values, index = split_index(values)
    if isinstance(values, list | tuple):
        array = np.array(values, dtype=object)
    else:
        array = to_host(values)
    if array.ndim == 2 and 1 in array.shape:  # MATLAB's vectors
        array = array.ravel()

    own = get_own_labels(labels, mode)
    # With no names on the tensor, an index that holds each slice's number refers to those.
    if own is None and index is not None and index.dtype.kind in "iu":
        holds_each_number = set(index.tolist()) == set(range(length))
        if holds_each_number:
            own = np.arange(length)
    if array.ndim == 1 and index is not None and own is not None:
        rows = find_rows(index, own, name)
        if (rows < 0).any():
            raise ValueError(f"{name} has no label for the samples {list_some(own[rows < 0])}.")
        array = array[rows]

    if array.shape != (length,):
        raise ValueError(
            f"{name} needs a label for each of the {length} slices of mode {mode}, but has shape "
            f"{array.shape}."
        )
    blank = [row for row, label in enumerate(array) if str(label) in _BLANKS]
    if blank:
        raise ValueError(f"{name} has no label for the slices {list_some(np.array(blank))}.")
    return as_coordinates(array)


def name_slice(labels: Labels | None, mode: int, index: int) -> str:
    """Return a slice's number, and its label if it has one."""
    values = get_own_labels(labels, mode)
    if values is None:
        return str(index)
    return f"{index} ({values[index]})"
