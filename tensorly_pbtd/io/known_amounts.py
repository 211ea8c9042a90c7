"""The amounts that are known for some samples, matched to the tensor's slices."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.libraries import is_instance
from ..runtime.notices import warn
from .groups import find_rows, get_own_labels, name_slice, split_index
from .labels import Labels, list_some


@dataclass(frozen=True, eq=False)
class KnownAmounts:
    """``values`` has a row for each slice and a column for each analyte, with NaN where unknown.

    ``form`` is a table of the user's kind, or the shape of their array. ``rows`` are its slices.
    """

    values: np.ndarray
    names: tuple[str, ...]
    labels: Labels | None
    form: Any
    rows: np.ndarray

    def name_sample(self, index: int) -> str:
        return name_slice(self.labels, 0, index)

    def restore(self, table: np.ndarray) -> Any:
        """Return amounts for each slice and analyte in the form that the known ones had."""
        form = self.form
        table = table[self.rows]
        if isinstance(form, tuple):
            return table.reshape(form)
        if is_instance(form, "xarray", "DataArray"):
            return form.copy(data=table.reshape(form.shape))
        columns = {"columns": form.columns} if form.ndim == 2 else {"name": form.name}
        return type(form)(table.reshape(form.shape), form.index, **columns)

    def restore_row(self, row: np.ndarray) -> Any:
        """Return a value for each analyte: a number if the known amounts were a vector."""
        form = self.form
        if len(form if isinstance(form, tuple) else form.shape) == 1:
            return row[0]
        if hasattr(form, "columns"):
            return type(form)([row], columns=form.columns).iloc[0].rename(None)
        return row


def _read_numbers(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    cells = np.array(values, object) if isinstance(values, list | tuple) else to_host(values)
    try:
        if cells.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {cells.dtype}")
        numbers = np.array([np.nan if str(c) in ("None", "<NA>") else c for c in cells.flat], float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"known must hold numbers, with NaN for the unknowns: {error}.") from None
    if np.isinf(numbers).any() or cells.ndim not in (1, 2) or not cells.size:
        raise ValueError(
            "known must be a vector, or have a column for each analyte, of finite numbers and NaN. "
            f"Its shape is {cells.shape}."
        )
    return numbers.reshape(cells.shape)


def _name_analytes(known: Any, count: int) -> tuple[str, ...]:
    names = getattr(known, "columns", None)
    if is_instance(known, "xarray", "DataArray") and known.ndim == 2:
        names = known.indexes.get(known.dims[1])
    elif names is None and getattr(known, "name", None) is not None:
        names = [known.name]
    if names is None:
        return tuple(f"analyte {a}" for a in range(count))
    return tuple(map(str, names))


def _match_samples(index: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return the row of the known amounts for each slice, or -1."""
    rows = find_rows(index, own, "known")
    strangers = np.delete(index, rows[rows >= 0])
    if len(strangers) == len(index):
        raise ValueError(
            f"known names the samples {list_some(index)}, but the tensor's are {list_some(own)}. "
            "Use the same names, or pass its values to match by position."
        )
    if len(strangers):
        warn(
            f"known has samples that the tensor lacks, which are left out: {list_some(strangers)}."
        )
    return rows


def _extend(known: Any, own: np.ndarray) -> Any:
    """Return a table of the user's kind with a row for each slice."""
    if is_instance(known, "xarray", "DataArray"):
        rows = known.isel({known.dims[0]: np.zeros(len(own), int)}).reset_coords(drop=True)
        return rows.assign_coords({known.dims[0]: own})
    return known.iloc[np.zeros(len(own), int)].set_axis(own).rename_axis(known.index.name)


def read_known(known: Any, labels: Labels | None, length: int) -> KnownAmounts:
    """Return the amounts, matched by the samples' names if they have any, and else by position."""
    values, index = split_index(known)
    shape = (numbers := _read_numbers(values)).shape
    own = get_own_labels(labels, 0)
    is_table = hasattr(known, "iloc") or hasattr(known, "dims")
    if shape == (1, length) and index is None and not is_table:  # MATLAB's row
        numbers = numbers.T
    numbers = numbers.reshape(len(numbers), -1)
    rows = np.arange(length)
    form = known.copy() if is_table else shape
    if own is None and index is not None and index.dtype.kind in "iu":
        own = rows if len(numbers) != length or np.isin(index, rows).all() else None
    if index is not None and own is not None:
        found = _match_samples(index, own)
        if is_table and len(index) == length and found.min() >= 0:
            rows = np.argsort(found)
        else:
            form = (length, *shape[1:]) if isinstance(known, Mapping) else _extend(known, own)
        numbers = np.where(found[:, None] < 0, np.nan, numbers[found])
    if len(numbers) != length:
        raise ValueError(
            f"known needs a row for each of the {length} samples along the first mode, with NaN "
            f"for the unknowns, but has shape {shape}."
        )
    names = _name_analytes(known, numbers.shape[1])
    for name, column in zip(names, numbers.T, strict=True):
        if not np.nan_to_num(column).any():
            raise ValueError(f"known has no standard that holds any {name}. Give at least one.")
    return KnownAmounts(numbers, names, labels, form, rows)
