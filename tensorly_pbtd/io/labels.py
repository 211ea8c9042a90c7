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
# What a few operations in float64 lose, and what one rounding to float32 does.
_DOUBLE_TOLERANCE = 1e-14
_SINGLE_TOLERANCE = 2.0**-24
# Rounding that moves a point further than this share of a step could be a real shift.
_SHARE_OF_STEP = 0.1


@dataclass(frozen=True)
class Labels:
    """Names and coordinates of the modes, where the input had them.

    ``numbers`` has, for the modes of which a part was taken, each slice's number in the whole.
    ``annotations`` has each mode's further coordinates by name, such as a sample's treatment.
    """

    names: tuple[str, ...]
    coordinates: tuple[np.ndarray | None, ...]
    numbers: tuple[np.ndarray | None, ...] = ()
    annotations: tuple[Mapping[str, np.ndarray], ...] = ()

    @classmethod
    def blank(cls, order: int) -> Labels:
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
        parts = (self.names, self.coordinates, self.numbers, self.annotations)
        return Labels(*(part and tuple(part[n] for n in modes) for part in parts))  # type: ignore[arg-type]

    def take(self, indices: np.ndarray, mode: int) -> Labels:
        """Return the labels of these slices of one mode."""
        coordinates, numbers = (
            tuple(v if v is None or n != mode else v[indices] for n, v in enumerate(part))
            for part in (self.coordinates, self.numbers)
        )
        taken = {name: values[indices] for name, values in self.annotations_of(mode).items()}
        return replace(self, coordinates=coordinates, numbers=numbers).annotate(mode, taken)

    def numbers_of(self, mode: int) -> np.ndarray | None:
        if self.numbers:
            return self.numbers[mode]
        return None

    def for_xarray(self) -> dict[str, Any]:
        coordinates: dict[str, Any] = {}
        for mode, name in enumerate(self.names):
            for key, values in (
                (name, self.coordinates[mode]),
                (f"{name}_number", self.numbers_of(mode)),
                *self.annotations_of(mode).items(),
            ):
                if values is not None:
                    coordinates[key] = (name, values.copy())
        return coordinates

    def is_named(self, mode: int) -> bool:
        return not re.fullmatch(r"mode \d+", self.names[mode])

    def is_counted(self, mode: int) -> bool:
        """Return whether the mode has just the 0, 1, 2 and so on that pandas gives by default."""
        values = self.coordinates[mode]
        if values is None or self.is_named(mode) or values.dtype.kind not in "iu":
            return False
        return np.array_equal(values, np.arange(len(values)))


def unnamed(mode: int) -> str:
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
    return np.array(
        [v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in values]
    )


def labels_of(tensor: Any) -> Labels:
    """Return the labels of an ``xarray.DataArray``."""
    coordinates = (
        as_coordinates(tensor.coords[dim].values) if dim in tensor.coords else None
        for dim in tensor.dims
    )
    found = (tensor.coords.get(f"{dim}_number") for dim in tensor.dims)
    numbers = tuple(
        np.array(own) if own is not None and own.dims == (dim,) and own.dtype.kind in "iu" else None
        for dim, own in zip(tensor.dims, found, strict=True)
    )
    annotations = tuple(
        {
            str(name): as_coordinates(own.values)
            for name, own in tensor.coords.items()
            if own.dims == (dim,) and name != dim and (numbered is None or name != f"{dim}_number")
        }
        for dim, numbered in zip(tensor.dims, numbers, strict=True)
    )
    names = tuple(map(str, tensor.dims))
    return Labels(names, tuple(coordinates), numbers, annotations * any(annotations))


def _smallest_step(values: np.ndarray) -> float:
    return float(np.diff(np.unique(values)).min(initial=np.inf))


def _fits_float32(values: np.ndarray) -> bool:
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
    for_large = _SINGLE_TOLERANCE if was_single else _DOUBLE_TOLERANCE
    size = np.maximum(np.abs(one), np.abs(other))
    rounding = size * np.where(size < _LARGE, _MEASURED_TOLERANCE, for_large)
    step = min(_smallest_step(one), _smallest_step(other))
    return bool(np.all(np.abs(one - other) <= np.minimum(rounding, _SHARE_OF_STEP * step)))


def _agree(one: np.ndarray, other: np.ndarray) -> bool:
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
    return np.array_equal(positions, np.arange(len(positions)))


def _repeated(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts > 1]


def list_some(values: np.ndarray) -> str:
    shown = [repr(str(v)) if values.dtype.kind == "U" else str(v) for v in values[:3]]
    return ", ".join(shown) + (", ..." if len(values) > 3 else "")


def absent_from(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    if values.dtype.kind == others.dtype.kind == "M":  # their units may differ
        return values[~np.isin(values, others)]
    known = set(others.tolist())
    return values[[value not in known for value in values.tolist()]]


def difference(given: np.ndarray, wanted: np.ndarray) -> str:
    """Return why ``given`` labels do not pair off with ``wanted`` ones, for a message."""
    parts = [
        f"{verb} {list_some(values)}"
        for verb, values in (
            ("has", absent_from(given, wanted)),
            ("lacks", absent_from(wanted, given)),
        )
        if len(values)
    ]
    if parts:
        return "it " + " and ".join(parts)
    repeated = _repeated(given) if len(_repeated(given)) else _repeated(wanted)
    return f"repeated labels ({list_some(repeated)}) cannot be paired"


def go_by_position(one: Labels, mode: int, other: Labels, other_mode: int) -> bool:
    """Return whether a side has no labels to match. Default ones match only their own."""
    values = one.coordinates[mode]
    others = other.coordinates[other_mode]
    if values is None or others is None:
        return True
    has_default = one.is_counted(mode) or other.is_counted(other_mode)
    return has_default and positions_in(values, others) is None


def modes_in(given: Labels, wanted: Labels) -> list[int]:
    """Return each given mode's wanted one: by name, and the others last, as in broadcasting."""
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
    """Refuse data whose labels show that they do not line up with a fit, but in mode ``free``."""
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
            is_shuffle = positions_in(values, known) is not None
            cause = "they are in another order" if is_shuffle else difference(values, known)
            shown = name if given.is_named(own) else fitted.names[mode]
            raise ValueError(
                f"tensor's coordinates along {shown!r} differ from the fit's: {cause}. Reindex it "
                "to them, or pass its values to match by position."
            )
