"""The names and coordinates that xarray and pandas inputs give their modes, and their matching."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

# Measured coordinates are often kept in float32, or printed with seven digits.
_MEASURED_TOLERANCE = 1e-6
# From here on numbers are mostly IDs, dates and times, whose seventh digit matters.
_LARGE = 1e5
# The relative error of a few operations in float64.
_DOUBLE_TOLERANCE = 1e-14
# The relative error of one rounding to float32.
_SINGLE_TOLERANCE = 2.0**-24
# Rounding that moves a point further than this share of a step could be a real shift.
_SHARE_OF_STEP = 0.1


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


def _smallest_step(values: np.ndarray) -> float:
    """Return the least distance between distinct values, or infinity if there are not two."""
    return float(np.diff(np.unique(values)).min(initial=np.inf))


def _fits_float32(values: np.ndarray) -> bool:
    """Return whether float32 holds every value exactly."""
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values)


def _numbers_agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether the numbers are equal, or the same grid but for rounding."""
    finite = np.isfinite(one) & np.isfinite(other)
    if not np.array_equal(one[~finite], other[~finite], equal_nan=True):
        return False
    one = one[finite]
    other = other[finite]
    if one.tolist() == other.tolist():  # Python compares integers with floats exactly
        return True
    is_single = np.float32 in (one.dtype, other.dtype)
    one = one.astype(float)
    other = other.astype(float)
    if not (is_single or (one % 1).any() or (other % 1).any()):
        return False  # whole numbers have not been rounded

    was_single = _fits_float32(one) or _fits_float32(other)
    tolerance_if_large = _SINGLE_TOLERANCE if was_single else _DOUBLE_TOLERANCE
    size = np.maximum(np.abs(one), np.abs(other))
    rounding = size * np.where(size < _LARGE, _MEASURED_TOLERANCE, tolerance_if_large)
    step = min(_smallest_step(one), _smallest_step(other))
    allowed = np.minimum(rounding, _SHARE_OF_STEP * step)
    return bool(np.all(np.abs(one - other) <= allowed))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two sets of coordinates are the same labels in the same order."""
    kinds = {one.dtype.kind, other.dtype.kind}
    if one.shape != other.shape:
        return False
    if kinds <= set("iuf"):
        return _numbers_agree(one, other)
    return len(kinds) == 1 and np.array_equal(one, other, equal_nan=kinds == {"M"})


def positions_in(given: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """Return where each wanted label is among the given ones, or None if they do not pair off."""
    if _agree(given, wanted):
        return np.arange(len(given))
    given_order = np.argsort(given)
    wanted_order = np.argsort(wanted)
    if len(_repeated(wanted)) or not _agree(given[given_order], wanted[wanted_order]):
        return None
    return given_order[np.argsort(wanted_order)]


def is_in_order(positions: np.ndarray) -> bool:
    """Return whether the positions are 0, 1, 2 and so on, so that taking them changes nothing."""
    return np.array_equal(positions, np.arange(len(positions)))


def _repeated(values: np.ndarray) -> np.ndarray:
    """Return the values that occur more than once."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts > 1]


def list_some(values: np.ndarray) -> str:
    """Return the first three values as text for a message, with dots if there are more."""
    if values.dtype.kind == "U":
        shown = [repr(str(value)) for value in values[:3]]
    else:
        shown = [str(value) for value in values[:3]]
    if len(values) > 3:
        shown.append("...")
    return ", ".join(shown)


def absent_from(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return those of ``values`` that are not among ``others``."""
    if values.dtype.kind == others.dtype.kind == "M":  # their units may differ
        return values[~np.isin(values, others)]
    known = set(others.tolist())
    return values[[value not in known for value in values.tolist()]]


def difference(given: np.ndarray, wanted: np.ndarray) -> str:
    """Return why ``given`` labels do not pair off with ``wanted`` ones, for a message."""
    extra = absent_from(given, wanted)
    lacking = absent_from(wanted, given)
    parts = []
    if len(extra):
        parts.append(f"has {list_some(extra)}")
    if len(lacking):
        parts.append(f"lacks {list_some(lacking)}")
    if parts:
        return "it " + " and ".join(parts)

    repeated = _repeated(given)
    if not len(repeated):
        repeated = _repeated(wanted)
    return f"repeated labels ({list_some(repeated)}) cannot be paired"


def go_by_position(one: Labels, mode: int, other: Labels, other_mode: int) -> bool:
    """Return whether two modes' slices are to be matched by position, and not by label.

    That is so if either has no coordinates. It is also so if either has only pandas' default
    numbers, unless the other's coordinates pair off with those.
    """
    values = one.coordinates[mode]
    others = other.coordinates[other_mode]
    if values is None or others is None:
        return True
    has_default = one.is_counted(mode) or other.is_counted(other_mode)
    return has_default and positions_in(values, others) is None


def modes_in(given: Labels, wanted: Labels) -> list[int]:
    """Return, for each mode of ``given``, the mode of ``wanted`` that it stands for.

    Modes are matched by name where they can be. The rest are matched from the last backwards, as in
    broadcasting.
    """
    by_name = {
        mode: wanted.names.index(name)
        for mode, name in enumerate(given.names)
        if given.is_named(mode) and wanted.names.count(name) == given.names.count(name) == 1
    }
    rest = [mode for mode in range(len(given.names)) if mode not in by_name]
    free = [mode for mode in range(len(wanted.names)) if mode not in by_name.values()]
    modes = by_name | dict(zip(reversed(rest), reversed(free), strict=False))
    return [modes[mode] for mode in range(len(given.names))]


def require_agreement(given: Labels | None, fitted: Labels | None, free: int | None = None) -> None:
    """Refuse data whose labels show that they do not line up with those of a fit.

    ``free`` is a mode along which the data may have other slices, or be a single slice.
    """
    if given is None or fitted is None:
        return
    modes = list(range(len(fitted.names)))
    if len(given.names) < len(modes) and free is not None:  # a single slice
        modes.remove(free)
    for own, (mode, name) in enumerate(zip(modes, given.names, strict=False)):
        if given.is_named(own) and name in fitted.names and name != fitted.names[mode]:
            raise ValueError(
                f"tensor has dimensions {given.names}. Transpose it to the fit's {fitted.names}."
            )
        if mode == free or go_by_position(given, own, fitted, mode):
            continue
        values = given.coordinates[own]
        known = fitted.coordinates[mode]
        assert values is not None and known is not None
        if not _agree(values, known):
            if positions_in(values, known) is not None:
                cause = "they are in another order"
            else:
                cause = difference(values, known)
            shown = name if given.is_named(own) else fitted.names[mode]
            raise ValueError(
                f"tensor's coordinates along {shown!r} differ from the fit's: {cause}. Reindex it "
                "to them, or pass its values to match by position."
            )
