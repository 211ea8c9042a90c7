"""The names and coordinates that xarray and pandas inputs give their modes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Labels:
    """Labels are the names and coordinates of a tensor's modes, where the input had them.

    Each attribute has an item for each mode. The last two may also be empty.

    Attributes
    ----------
    names : ``"mode 0"`` and so on for the modes that had no name
    coordinates : a label for each slice, as numbers, dates or text; or None
    numbers : each slice's number in the whole, if a part of the mode was taken; or None
    annotations : further coordinates by name, such as each sample's treatment
    """

    names: tuple[str, ...]
    coordinates: tuple[np.ndarray | None, ...]
    numbers: tuple[np.ndarray | None, ...] = ()
    annotations: tuple[Mapping[str, np.ndarray], ...] = ()

    @classmethod
    def blank(cls, order: int) -> Labels:
        """Return labels for this many modes, with no names or coordinates of their own."""
        return cls(tuple(map(unnamed, range(order))), (None,) * order)

    def annotations_of(self, mode: int) -> Mapping[str, np.ndarray]:
        if self.annotations:
            return self.annotations[mode]
        return {}

    def annotate(self, mode: int, columns: Mapping[str, np.ndarray]) -> Labels:
        """Return the labels with these further coordinates along the mode."""
        known = list(map(self.annotations_of, range(len(self.names))))
        known[mode] = {**known[mode], **columns}
        return replace(self, annotations=tuple(known))

    def select_modes(self, modes: Sequence[int]) -> Labels:
        """Return the labels of these modes, in this order."""

        def select(by_mode: tuple[Any, ...]) -> tuple[Any, ...]:
            if not by_mode:
                return by_mode
            return tuple(by_mode[mode] for mode in modes)

        fields = (self.names, self.coordinates, self.numbers, self.annotations)
        return Labels(*map(select, fields))

    def take(self, indices: np.ndarray, mode: int) -> Labels:
        """Return the labels of these slices of one mode."""

        def take_slices(by_mode: tuple[np.ndarray | None, ...]) -> tuple[np.ndarray | None, ...]:
            return tuple(
                values[indices] if n == mode and values is not None else values
                for n, values in enumerate(by_mode)
            )

        coordinates = take_slices(self.coordinates)
        numbers = take_slices(self.numbers)
        annotations = {name: values[indices] for name, values in self.annotations_of(mode).items()}
        return replace(self, coordinates=coordinates, numbers=numbers).annotate(mode, annotations)

    def numbers_of(self, mode: int) -> np.ndarray | None:
        if self.numbers:
            return self.numbers[mode]
        return None

    def for_xarray(self) -> dict[str, Any]:
        """Return copies of all coordinates, in the form of an ``xarray.DataArray``'s ``coords``."""
        coordinates: dict[str, Any] = {}
        for mode, name in enumerate(self.names):
            along_mode = [
                (name, self.coordinates[mode]),
                (f"{name}_number", self.numbers_of(mode)),
                *self.annotations_of(mode).items(),
            ]
            for key, values in along_mode:
                if values is not None:
                    coordinates[key] = (name, values.copy())
        return coordinates

    def is_named(self, mode: int) -> bool:
        """Return whether the mode has a name of its own, and not a placeholder such as "mode 0"."""
        return not re.fullmatch(r"mode \d+", self.names[mode])

    def is_counted(self, mode: int) -> bool:
        """Return whether the mode has just the 0, 1, 2 and so on that pandas gives by default."""
        values = self.coordinates[mode]
        if values is None or self.is_named(mode) or values.dtype.kind not in "iu":
            return False
        return np.array_equal(values, np.arange(len(values)))


def unnamed(mode: int) -> str:
    """Return the placeholder for the name of a mode that has none."""
    return f"mode {mode}"


def as_coordinates(labels: Any) -> np.ndarray:
    """Return a copy as numbers, dates or text. Durations become seconds."""
    values = np.array(labels)
    if values.dtype == object and all(isinstance(value, Real) for value in values):
        numbers = np.array(values.tolist())
        if numbers.tolist() == values.tolist():  # huge integers may have been rounded
            values = numbers
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    if values.dtype.kind in "iufM":
        return values
    return np.array([_as_text(value) for value in values])


def _as_text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode("utf-8", "replace")
    return str(label)


def _read_slice_numbers(tensor: Any, dim: Any) -> np.ndarray | None:
    """Return the slices' numbers along a dimension, as ``for_xarray`` writes them, or None."""
    numbers = tensor.coords.get(f"{dim}_number")
    if numbers is None or numbers.dims != (dim,) or numbers.dtype.kind not in "iu":
        return None
    return np.array(numbers)


def _read_annotations(tensor: Any, dim: Any, has_numbers: bool) -> dict[str, np.ndarray]:
    """Return the coordinates along a dimension, other than its own and its slices' numbers."""
    annotations = {}
    for name, coordinate in tensor.coords.items():
        is_numbers = has_numbers and name == f"{dim}_number"
        if coordinate.dims == (dim,) and name != dim and not is_numbers:
            annotations[str(name)] = as_coordinates(coordinate.values)
    return annotations


def labels_of(tensor: Any) -> Labels:
    """Return the labels of an ``xarray.DataArray``."""
    names = tuple(map(str, tensor.dims))
    coordinates = tuple(
        as_coordinates(tensor.coords[dim].values) if dim in tensor.coords else None
        for dim in tensor.dims
    )
    numbers = tuple(_read_slice_numbers(tensor, dim) for dim in tensor.dims)
    annotations = tuple(
        _read_annotations(tensor, dim, has_numbers=own is not None)
        for dim, own in zip(tensor.dims, numbers, strict=True)
    )
    if not any(annotations):
        annotations = ()
    return Labels(names, coordinates, numbers, annotations)


def list_some(values: np.ndarray) -> str:
    """Return the first three values as text for a message, with dots if there are more."""
    if values.dtype.kind == "U":
        shown = [repr(str(value)) for value in values[:3]]
    else:
        shown = [str(value) for value in values[:3]]
    if len(values) > 3:
        shown.append("...")
    return ", ".join(shown)


def get_own_labels(labels: Labels | None, mode: int) -> np.ndarray | None:
    """Return a mode's coordinates, or None if it has none or only pandas' default numbers."""
    if labels is None or labels.is_counted(mode):
        return None
    return labels.coordinates[mode]


def name_slice(labels: Labels | None, mode: int, index: int) -> str:
    """Return a slice's number, and its label if it has one."""
    values = get_own_labels(labels, mode)
    if values is None:
        return str(index)
    return f"{index} ({values[index]})"
