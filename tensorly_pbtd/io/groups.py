"""Values that the user gives for each sample, such as its group, matched to the tensor's slices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.libraries import is_instance
from .labels import Labels, as_coordinates, get_own_labels, list_some, unnamed
from .matching import find_rows, match_labels
from .modes import find_modes
from .spelling import warn_of_look_alikes
from .tables import is_table

#: More groups than this cannot be told apart in a picture.
MOST_GROUPS = 30
#: The text of a label that is missing.
_BLANKS = ("nan", "<NA>", "NaT", "")


def _read_index(values: Any) -> tuple[Any, Labels | None]:
    """Return the values, and the labels of their first axis or None if they came with none."""
    name = None
    if isinstance(values, Mapping):
        index = list(values)
        values = list(values.values())
    elif is_instance(values, "xarray", "DataArray") and values.ndim:
        name = values.dims[0]
        index = values.indexes.get(name)
        values = values.values
    elif is_table(values):
        name = values.index.name
        index = values.index
        values = values.to_numpy()
    else:
        return values, None
    coordinates = None if index is None else as_coordinates(index)
    return values, Labels((unnamed(0) if name is None else str(name),), (coordinates,))


def split_index(values: Any, labels: Labels | None, mode: int) -> tuple[Any, np.ndarray | None]:
    """Return the values, and the samples' names or None if they came with none.

    The names are a dict's keys, or the first index of an xarray or pandas object. The row numbers
    that pandas gives by default are names only if the tensor's ``labels`` along ``mode`` are the
    same numbers.
    """
    bare, own = _read_index(values)
    index = None if own is None else own.coordinates[0]
    is_range = is_table(values) and is_instance(values.index, "pandas", "RangeIndex")
    if is_range and not values.index.name:
        wanted = None if labels is None else labels.coordinates[mode]
        assert index is not None
        if wanted is None or not match_labels(index, wanted).pairs_off:
            return bare, None
    return bare, index


def find_mode_of_groups(values: Any, labels: Labels | None, usual: int) -> int:
    """Return the mode that has the values' name or labels, or else the ``usual`` one."""
    own = _read_index(values)[1]
    if own is None or labels is None:
        return usual
    return find_modes(own, labels, [usual])[0]


def _is_blank(label: Any) -> bool:
    """Return whether a label is missing. The word "None" is the name of a group like any other."""
    return label is None or str(label) in _BLANKS


def read_groups(
    values: Any, name: str, labels: Labels | None, mode: int, length: int
) -> np.ndarray:
    """Return a label for each of the ``length`` slices of ``mode``.

    The values are matched by the samples' names if both they and the tensor's ``labels`` have any,
    and else by position. ``name`` is the argument's name, for error messages.
    """
    values, index = split_index(values, labels, mode)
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
    blank = [row for row, label in enumerate(array) if _is_blank(label)]
    if blank:
        raise ValueError(f"{name} has no label for the slices {list_some(np.array(blank))}.")
    groups = as_coordinates(array)
    warn_of_look_alikes(name, groups)
    return groups


def find_coordinate(name: str, labels: Labels | None, argument: str) -> tuple[int, np.ndarray]:
    """Return the first mode that has a coordinate of this name, and its values."""
    found: dict[str, tuple[int, np.ndarray]] = {}
    for mode, values in enumerate(labels.coordinates if labels else ()):
        assert labels is not None
        own = {} if values is None else {labels.names[mode]: values}
        for key, column in (own | {**labels.annotations_of(mode)}).items():
            found.setdefault(key, (mode, column))
    if name not in found:
        known = f"It has {', '.join(map(repr, found))}" if found else "Give a label for each sample"
        raise ValueError(f"{argument} is {name!r}, but the fit has no such coordinate. {known}.")
    return found[name]


def locate_groups(
    group: Any, labels: Labels | None, shape: Sequence[int], usual: int = 0
) -> tuple[int, np.ndarray]:
    """Return the mode that the groups' name, labels or number show, and each slice's group."""
    if isinstance(group, str):
        mode, values = find_coordinate(group, labels, "group")
        warn_of_look_alikes(f"The coordinate {group!r}", values)
        return mode, values
    if np.size(group) != shape[usual] and list(shape).count(np.size(group)) == 1:
        usual = list(shape).index(np.size(group))
    mode = find_mode_of_groups(group, labels, usual)
    return mode, read_groups(group, "group", labels, mode, shape[mode])
