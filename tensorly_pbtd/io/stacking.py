"""One array and its labels from a table, a labelled array, or nested lists of any arrays."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import tensorly as tl

from ..runtime.backends import backend_of, namespace, to_host
from ..runtime.libraries import is_instance
from ..runtime.memory import require_memory
from ..runtime.notices import warn
from .labels import Labels, as_coordinates, labels_of, unnamed
from .matching import absent_from, difference, find_order, is_in_order, match_labels
from .modes import modes_in
from .tables import is_table, table_labels, table_values

#: NumPy's limit on the axes of an array, which also ends a list that holds itself.
_MOST_AXES = 64
#: A list of these alone is left to NumPy.
_SCALARS = (int, float, complex, np.generic)


@dataclass(frozen=True, eq=False)
class Gathered:
    """This is one array with its labels, gathered from whatever held them.

    Attributes
    ----------
    array : of any library. It may be masked or lazy, and has not been checked.
    labels : None if the input had none
    reordered : the modes along which the items of a list had to be put in one order
    """

    array: Any
    labels: Labels | None = None
    reordered: frozenset[int] = frozenset()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)


def is_list(value: Any) -> bool:
    """Return whether the value is a sequence of items, and not text or raw bytes."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | memoryview)


def gather(value: Any, name: str, depth: int = 0) -> Gathered:
    """Return ``value`` as one array with its labels. A plain array is only wrapped.

    ``name`` is what error messages call the value, and ``depth`` counts the lists around it.
    """
    if isinstance(value, Gathered):
        return value
    if is_instance(value, "xarray", "DataArray"):
        return Gathered(value.data, labels_of(value))
    if is_table(value):
        return Gathered(table_values(value, name), table_labels(value))
    if is_instance(value, "pyttb", "tensor"):
        return Gathered(value.data)
    if is_instance(value, "pyttb", "sptensor"):
        raise TypeError(
            f"{name} is a pyttb sptensor, and only dense data are taken here. Pass its full(), in "
            "which the absent entries are zeros."
        )
    if is_instance(value, "pyttb", "ktensor") or is_instance(value, "pyttb", "ttensor"):
        raise TypeError(f"{name} is a decomposition. Pass its full(), or give it as init.")
    if is_list(value):
        return _stack_items(value, name, depth)
    return Gathered(value)


def _gather_item(value: Any, name: str, depth: int) -> Gathered:
    """Return an item of a list as a dense array, or refuse it."""
    if value is None:
        raise TypeError(f"{name} is None. Give numbers there, with NaN for any that are missing.")
    if "pandas" in sys.modules and value is sys.modules["pandas"].NA:
        return Gathered(np.ma.masked)
    item = gather(value, name, depth)
    if scipy.sparse.issparse(item.array) or getattr(item.array, "is_sparse", False):
        raise TypeError(f"{name} is sparse. Pass a dense array.")
    if hasattr(item.array, "factors"):
        raise TypeError(f"{name} is a decomposition. Pass its to_tensor().")
    if hasattr(item.array, "shape"):
        return item
    return Gathered(np.asarray(item.array))


def _load_on_host(array: Any) -> Any:
    """Return a NumPy array, which keeps any mask."""
    if is_instance(array, "dask.array", "Array"):
        array = array.compute()  # its chunks may be masked
    if np.ma.isMaskedArray(array):
        return array
    return to_host(array)


def _stack_items(values: Sequence[Any], name: str, depth: int) -> Gathered:
    """Return the items of a list stacked along a new first mode, and aligned by their labels."""
    if depth >= _MOST_AXES:
        raise ValueError(f"{name.partition('[')[0]} is nested more than {_MOST_AXES} lists deep.")
    if all(issubclass(kind, _SCALARS) for kind in set(map(type, values))):
        return Gathered(np.asarray(values))

    names = [f"{name}[{number}]" for number in range(len(values))]
    items = [_gather_item(value, own, depth + 1) for value, own in zip(values, names, strict=True)]
    arrays = _load_arrays([item.array for item in items], name)
    # Aligning may transpose the items, so their shapes need not agree yet. Their orders must.
    if any(array.ndim != arrays[0].ndim for array in arrays):
        _require_one_shape(arrays, names, name)

    labels = None
    reordered = frozenset().union(*(item.reordered for item in items))
    if any(item.labels for item in items):
        arrays, inner, moved = _align_items(arrays, [item.labels for item in items], names)
        labels = label_first_mode(inner, values)
        reordered = reordered | moved
    _require_one_shape(arrays, names, name)

    is_masked = any(map(np.ma.isMaskedArray, arrays))
    stack = np.ma.stack if is_masked else namespace(arrays[0]).stack
    return Gathered(stack(arrays), labels, frozenset(mode + 1 for mode in reordered))


def _load_arrays(arrays: list[Any], name: str) -> list[Any]:
    """Return the arrays on their device if all are the backend's, and otherwise on the host."""
    if all(backend_of(array) == tl.get_backend() != "numpy" for array in arrays):
        return arrays
    n_bytes = sum(math.prod(array.shape) * getattr(array.dtype, "itemsize", 8) for array in arrays)
    require_memory(
        n_bytes,
        f"{name}, a list that is stacked in memory,",
        "Join its items with dask.array.stack.",
    )
    return [_load_on_host(array) for array in arrays]


def _require_one_shape(arrays: list[Any], names: list[str], name: str) -> None:
    """Refuse the list ``name`` if its items, which are called ``names``, differ in shape."""
    for array, own in zip(arrays, names, strict=True):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"{name} is ragged: {own} has shape {tuple(array.shape)}, but {names[0]} has "
                f"{tuple(arrays[0].shape)}. Give every item one shape, padding with NaN where "
                "entries are missing. For slices of unequal length use pparafac2, and for "
                "different data sets on the same samples pcoupled."
            )


def _match_modes(own: Labels, first: Labels, name: str) -> list[int]:
    """Return the first item's mode for each axis of another, unless their names conflict."""
    modes = modes_in(own, first)
    for axis, mode in enumerate(modes):
        if own.is_named(axis) and first.is_named(mode) and own.names[axis] != first.names[mode]:
            raise ValueError(
                f"{name} has dimensions {own.names}, but an earlier item has "
                f"{first.names}. Rename them, or pass the items' values to stack by position."
            )
    return modes


def _align_items(
    arrays: list[Any], labels: list[Labels | None], names: list[str]
) -> tuple[list[Any], Labels, frozenset[int]]:
    """Put the axes and the slices of each item in the order of the first that has labels.

    Returns
    -------
    arrays : the items, transposed and reordered
    labels : those that the items now share
    moved : the modes along which some item had to be changed
    """
    first = next(own for own in labels if own)
    arrays = list(arrays)
    moved = set()

    # First the axes. For each mode, this also collects the coordinates of each item that has any.
    coordinates: list[dict[int, np.ndarray]] = [{} for _ in first.names]
    for number, own in enumerate(labels):
        if own is None:
            continue
        modes = _match_modes(own, first, names[number])
        for mode, values in zip(modes, own.coordinates, strict=True):
            if values is not None:
                coordinates[mode][number] = values
        if modes != sorted(modes):
            if None in labels:
                raise _make_unlabelled_error(names[labels.index(None)], "their dimensions")
            arrays[number] = arrays[number].transpose(np.argsort(modes))
            moved |= {mode for axis, mode in enumerate(modes) if axis != mode}

    # Then the slices along each mode.
    shared = []
    for mode, known in enumerate(coordinates):
        orders = _find_orders(known, names, first.names[mode])
        first_coordinates = next(iter(known.values())) if orders else None
        shared.append(first_coordinates)
        for number, order in orders.items():
            if is_in_order(order):
                continue
            if len(known) < len(arrays):
                without = next(own for n, own in enumerate(names) if n not in known)
                raise _make_unlabelled_error(without, f"their labels along {first.names[mode]!r}")
            arrays[number] = arrays[number].take(order, axis=mode)
            moved.add(mode)
    return arrays, Labels(first.names, tuple(shared), (), first.annotations), frozenset(moved)


def _make_unlabelled_error(name: str, what: str) -> ValueError:
    """Return the error for an item with no labels, among others that had to be reordered."""
    return ValueError(
        f"{name} cannot be aligned: the other items have {what} in different orders, and it has "
        "none. Label every item, or put them all in one order."
    )


def _find_orders(
    known: dict[int, np.ndarray], names: list[str], along: str
) -> dict[int, np.ndarray]:
    """Return, for each item with labels along a mode, the index that gives the first one's order.

    ``known`` has those items' coordinates by their numbers, and ``along`` is the mode's name. The
    result is empty if the items are to be stacked by position.
    """
    if not known:
        return {}
    first, wanted = next(iter(known.items()))
    orders = {}
    for number, values in known.items():
        order = find_order(values, wanted, names[number], names[first])
        if order is not None:
            orders[number] = order
        elif _are_unrelated(list(known.values())):
            warn(
                f"{names[first]} and {names[number]} have no label in common along {along!r}, so "
                "the items are stacked by position there. If that is right, drop those labels."
            )
            return {}
        else:
            raise ValueError(
                f"{names[number]} does not match {names[first]} along {along!r}: "
                f"{difference(values, wanted)}. Reindex the items to one set of distinct labels, "
                "which leaves NaN where one is absent, or pass their values to stack by position."
            )
    return orders


def _are_unrelated(coordinates: list[np.ndarray]) -> bool:
    """Return whether the items share no labels, as trials with their own clocks do."""
    first = coordinates[0]
    return all(
        len(values) == len(first) == len(absent_from(values, first))
        and not match_labels(values, first).pairs_off
        for values in coordinates[1:]
    )


def label_first_mode(inner: Labels, items: Sequence[Any]) -> Labels:
    """Return the labels of a stack: those of its new first mode, and then the items' ``inner``."""
    name, values = _find_first_mode(items, inner.names)
    # The placeholders count the modes, so they move up by one.
    inner_names = [
        own if inner.is_named(mode) else unnamed(mode + 1) for mode, own in enumerate(inner.names)
    ]
    further = {key: own for key, own in _list_scalars(items, inner.names) if key != name}
    annotations = (further, *map(inner.annotations_of, range(len(inner_names))))
    if not any(annotations):
        annotations = ()
    return Labels((name, *inner_names), (values, *inner.coordinates), (), annotations)


def _list_scalars(items: Sequence[Any], taken: tuple[str, ...]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the values of each scalar coordinate that all items have.

    Slices that were cut from one DataArray have such coordinates. Names in ``taken`` are skipped.
    """
    if not all(is_instance(item, "xarray", "DataArray") for item in items):
        return
    for key in items[0].coords:
        if str(key) in taken:
            continue
        if all(key in item.coords and not item[key].ndim for item in items):
            yield str(key), as_coordinates([item[key].values[()] for item in items])


def _find_first_mode(items: Sequence[Any], taken: tuple[str, ...]) -> tuple[str, np.ndarray | None]:
    """Return the new mode's name and coordinates, from a scalar that tells the items apart."""
    for name, values in _list_scalars(items, taken):
        if len(np.unique(values)) == len(items):
            return name, values
    return unnamed(0), None
