"""The signal of an internal standard, matched to the tensor's samples."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .known_amounts import read_by_sample
from .labels import Labels, name_slice

_NAME = "internal_standard"


class InternalStandard(NamedTuple):
    """This is each sample's signal of the internal standard, (I,), and its standard deviation."""

    values: np.ndarray
    stds: np.ndarray


def _read_column(given: Any, labels: Labels | None, length: int, is_std: bool) -> np.ndarray:
    """Return one positive number for each sample. A standard deviation may be zero too."""
    values = read_by_sample(given, _NAME, labels, length).values
    if values.shape[1] != 1:
        raise ValueError(
            f"{_NAME} must have one number for each sample, but has {values.shape[1]} columns. "
            "Give the column of its own component, or the whole result of its fit."
        )
    column = values[:, 0]
    is_allowed = column >= 0 if is_std else column > 0
    if not is_allowed.all():
        first = int(np.argmin(is_allowed))
        what = "a standard deviation" if is_std else "a positive number"
        has = "none" if np.isnan(column[first]) else f"{column[first]:.4g}"
        raise ValueError(
            f"{_NAME} needs {what} for each sample, but has {has} for sample "
            f"{name_slice(labels, 0, first)}. Leave out samples that lack it, such as a blank."
        )
    return column


def read_internal_standard(given: Any, labels: Labels | None, length: int) -> InternalStandard:
    """Return the signals, from a number for each sample or from a pair of those and their stds."""
    is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    if not is_pair:
        return InternalStandard(_read_column(given, labels, length, False), np.zeros(length))
    values, stds = given
    return InternalStandard(
        _read_column(values, labels, length, False), _read_column(stds, labels, length, True)
    )
