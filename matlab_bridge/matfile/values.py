"""MATLAB values as a plain Python tree.

======================  =====================================================
numeric, logical        ndarray with MATLAB's shape and class; sparse is full
char                    ``str`` for a row, otherwise an ndarray of ``U1``
cell                    ndarray of dtype object, with MATLAB's shape
1x1 struct              ``dict``
1x1 old-style object    `MatObject`
other sizes of the two  `StructArray`
anything else           `Opaque`
======================  =====================================================
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

DTYPES: dict[str, np.dtype] = {
    "double": np.dtype("float64"),
    "single": np.dtype("float32"),
    "logical": np.dtype("bool"),
    **{name: np.dtype(name) for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}


@dataclass(frozen=True, eq=False)
class MatObject:
    """An object of an old-style class, such as ``ktensor``."""

    class_name: str
    fields: dict[str, Any]


@dataclass(frozen=True, eq=False)
class StructArray:
    """An object ndarray of dicts with the same keys, told apart from a cell of structs."""

    elements: np.ndarray
    class_name: str = "struct"


@dataclass(frozen=True)
class Opaque:
    """Stands for what is not read: a string, table, function handle or classdef object."""

    class_name: str


def cell(items: Iterable[Any], shape: Sequence[int] = (1, -1)) -> np.ndarray:
    """A cell filled in column-major order. Unlike ``np.array``, it never stacks its items."""
    return np.fromiter(items, dtype=object).reshape(shape, order="F")


def matlab_shape(shape: Iterable[int]) -> tuple[int, ...]:
    """At least two axes, so that a vector is a row, and no trailing ones after those."""
    sizes = [int(size) for size in shape]
    while len(sizes) > 2 and sizes[-1] == 1:
        sizes.pop()
    return (1,) * (2 - len(sizes)) + tuple(sizes)


def size_text(shape: Iterable[int]) -> str:
    return "x".join(str(size) for size in shape)
