"""Checked access to the fields of our struct, which anyone may have edited."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from ..matfile.errors import Refusal
from ..matfile.values import size_text

# A length, any of several lengths, or None for any length at all.
Length = int | tuple[int, ...] | None


class Fields:
    """A struct that has been read, with the path that MATLAB knows it by."""

    def __init__(self, values: Any, path: str) -> None:
        self._values = values
        self._path = path
        self.require(isinstance(values, dict), "", "is not a struct")

    def require(self, condition: Any, name: str, complaint: str) -> None:
        if not condition:
            where = f"{self._path}.{name}" if name else self._path
            raise Refusal(
                f"the saved result is damaged or inconsistent: {where} {complaint}. Save it again, "
                "or name the factors with `variable` to read them without a posterior."
            )

    def _get(self, name: str) -> Any:
        self.require(name in self._values, name, "is missing")
        return self._values[name]

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def has(self, name: str) -> bool:
        """Whether the field holds more than ``[]``."""
        value = self._get(name)
        return not isinstance(value, np.ndarray) or value.size > 0

    def text(self, name: str, choices: Collection[str] | None = None) -> str:
        value = self._get(name)
        self.require(isinstance(value, str), name, "is not text")
        if choices is not None:
            self.require(value in choices, name, f"is {value[:40]!r}, not one of {tuple(choices)}")
        return str(value)

    def stored(self, name: str, *lengths: Length) -> np.ndarray:
        """Real numbers in their own class, with one axis for each of ``lengths``."""
        value = self._get(name)
        is_real = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        self.require(is_real, name, "does not hold real numbers")
        shape = (*value.shape, *(1,) * (len(lengths) - value.ndim))
        if len(lengths) == 1 and value.size in (0, max(shape)):
            shape = (value.size,)
        fits = len(shape) == len(lengths) and all(
            wanted is None or size in np.ravel(wanted)
            for size, wanted in zip(shape, lengths, strict=True)
        )
        sizes = "x".join("n" if n is None else str(np.max(n)) for n in (*lengths, 1))
        expected = sizes if len(lengths) == 1 else sizes.removesuffix("x1")
        self.require(fits, name, f"is {size_text(value.shape)}, where {expected} is expected")
        return np.ascontiguousarray(value.reshape(shape))

    def array(self, name: str, *lengths: Length, least: float = -np.inf) -> np.ndarray:
        """Finite doubles, none of them below ``least``."""
        values = self.stored(name, *lengths).astype(float, copy=False)
        self.require(np.isfinite(values).all(), name, "holds NaN or Inf")
        self.require((values >= least).all(), name, "holds values that are too small or negative")
        return values

    def optional(self, name: str, *lengths: Length, least: float = -np.inf) -> Any:
        if self.has(name):
            return self.array(name, *lengths, least=least)
        return None

    def whole(self, name: str, *lengths: Length, least: int = 0, most: int = 2**53) -> np.ndarray:
        values = self.array(name, *lengths)
        valid = (values % 1 == 0) & (values >= least) & (values <= most)
        self.require(valid.all(), name, "holds numbers that are not whole, or are out of range")
        return values.astype(np.int64)

    def count(self, name: str, least: int = 0, most: int = 2**53) -> int:
        return int(self.whole(name, 1, least=least, most=most)[0])

    def number(self, name: str) -> float:
        """One number, which may be NaN or infinite."""
        return float(self.stored(name, 1)[0])

    def struct(self, name: str) -> Fields:
        return Fields(self._get(name), f"{self._path}.{name}")

    def structs(self, name: str, count: int | None = None) -> list[Fields]:
        value = self._get(name)
        is_cell = isinstance(value, np.ndarray) and value.dtype == object
        self.require(is_cell and value.size, name, "is not a cell of structs")
        self.require(count in (None, value.size), name, f"has {value.size} items, not {count}")
        return [Fields(item, f"{self._path}.{name}{{{i}}}") for i, item in enumerate(value.flat, 1)]
