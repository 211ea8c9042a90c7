"""The amounts that are known for some samples, matched to the tensor's slices."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.backends import to_host
from ..runtime.libraries import is_instance, require_tables
from ..runtime.notices import warn
from .groups import split_index
from .labels import Labels, get_own_labels, list_some, name_slice
from .matching import find_rows


@dataclass(frozen=True, eq=False)
class KnownAmounts:
    """These are the known amounts in the tensor's order, and the form in which the user gave them.

    Attributes
    ----------
    values : (n_samples, n_analytes), with NaN where an amount is unknown
    names : of the analytes
    labels : the tensor's, or None
    form : a pandas or xarray table of the user's kind, or else the shape of their array
    rows : (n_samples,), the tensor's slice for each row of ``form``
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
        if form.ndim == 2:
            return type(form)(table.reshape(form.shape), form.index, columns=form.columns)
        return type(form)(table.reshape(form.shape), form.index, name=form.name)

    def restore_row(self, row: np.ndarray) -> Any:
        """Return a value for each analyte, in the form that suits the known amounts.

        That is one number if they were a vector, a Series if they were a DataFrame, and else an
        array.
        """
        form = self.form
        shape = form if isinstance(form, tuple) else form.shape
        if len(shape) == 1:
            return row[0]
        if hasattr(form, "columns"):
            return type(form)([row], columns=form.columns).iloc[0].rename(None)
        return row


def _read_numbers(values: Any, name: str) -> np.ndarray:
    """Return a vector or matrix of floats, with NaN for what is masked, None or ``pandas.NA``."""
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple):
        cells = np.array(values, object)
    else:
        cells = to_host(values)

    try:
        if cells.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {cells.dtype}")
        filled = [np.nan if str(cell) in ("None", "<NA>") else cell for cell in cells.flat]
        numbers = np.array(filled, float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers, with NaN for any that are not known: {error}."
        ) from None
    if np.isinf(numbers).any() or cells.ndim not in (1, 2) or not cells.size:
        raise ValueError(
            f"{name} must be a vector, or a table with a row for each sample, of finite numbers "
            f"and NaN. Its shape is {cells.shape}."
        )
    return numbers.reshape(cells.shape)


def _name_analytes(known: Any, count: int) -> tuple[str, ...]:
    """Return the names of a table's columns, or a vector's own name, or else numbered names."""
    names = getattr(known, "columns", None)
    if is_instance(known, "xarray", "DataArray") and known.ndim == 2:
        names = known.indexes.get(known.dims[1])
    elif names is None and getattr(known, "name", None) is not None:
        names = [known.name]
    if names is None:
        return tuple(f"analyte {number}" for number in range(count))
    return tuple(map(str, names))


def _match_samples(index: np.ndarray, own: np.ndarray, name: str) -> np.ndarray:
    """Return the row of the known amounts for each slice, or -1 where it has none.

    ``index`` names the rows of the amounts, and ``own`` the tensor's slices.
    """
    rows = find_rows(index, own, name)
    strangers = np.delete(index, rows[rows >= 0])
    if len(strangers) == len(index):
        raise ValueError(
            f"{name} names the samples {list_some(index)}, but the tensor's are "
            f"{list_some(own)}. Use the same names, or pass its values to match by position."
        )
    if len(strangers):
        warn(
            f"{name} has samples that the tensor lacks, which are left out: {list_some(strangers)}."
        )
    return rows


def _extend_table(known: Any, own: np.ndarray) -> Any:
    """Return a table of the user's kind with a row for each slice. Its values mean nothing."""
    first_row_repeated = np.zeros(len(own), int)
    if is_instance(known, "xarray", "DataArray"):
        rows = known.isel({known.dims[0]: first_row_repeated}).reset_coords(drop=True)
        return rows.assign_coords({known.dims[0]: own})
    return known.iloc[first_row_repeated].set_axis(own).rename_axis(known.index.name)


def _find_slice_names(
    labels: Labels | None, index: np.ndarray | None, n_rows: int, length: int
) -> np.ndarray | None:
    """Return the slices' names to match with ``index``, or None to match by position.

    Slices with no names go by their numbers, if the index holds whole numbers. The exception is an
    index with a row for each slice, and with numbers that cannot be theirs.
    """
    own = get_own_labels(labels, 0)
    if own is not None or index is None or index.dtype.kind not in "iu":
        return own
    numbers = np.arange(length)
    if n_rows != length or np.isin(index, numbers).all():
        return numbers
    return None


def _read_file(path: str, labels: Labels | None, length: int) -> Any:
    """Return the amounts in a text file or a workbook, as a DataFrame."""
    require_tables("Reading a table")
    from .files.sample_tables import SampleTable

    own = get_own_labels(labels, 0)
    samples = np.arange(length) if own is None else own
    return SampleTable.read(os.path.expanduser(path), samples).read_amounts()


def read_by_sample(known: Any, name: str, labels: Labels | None, length: int) -> KnownAmounts:
    """Return some numbers, matched by the samples' names if they have any, and else by position.

    ``name`` is the argument's. ``labels`` are the tensor's, and ``length`` is its first mode's.
    """
    if isinstance(known, str | os.PathLike):
        known = _read_file(os.fspath(known), labels, length)
    values, index = split_index(known, labels, 0)
    numbers = _read_numbers(values, name)
    shape = numbers.shape
    is_table = hasattr(known, "iloc") or hasattr(known, "dims")
    if shape == (1, length) and index is None and not is_table:  # MATLAB's row
        numbers = numbers.T
    numbers = numbers.reshape(len(numbers), -1)

    rows = np.arange(length)
    form = known.copy() if is_table else shape
    own = _find_slice_names(labels, index, len(numbers), length)
    if index is not None and own is not None:
        found = _match_samples(index, own, name)
        if is_table and len(index) == length and found.min() >= 0:
            rows = np.argsort(found)  # the table has every sample, so answers keep its order
        elif isinstance(known, Mapping):
            form = (length, *shape[1:])
        else:
            form = _extend_table(known, own)
        numbers = np.where(found[:, None] < 0, np.nan, numbers[found])

    if len(numbers) != length:
        raise ValueError(
            f"{name} needs a row for each of the {length} samples along the first mode, with NaN "
            f"for any that is not known, but has shape {shape}."
        )
    return KnownAmounts(numbers, _name_analytes(known, numbers.shape[1]), labels, form, rows)


def read_known(known: Any, labels: Labels | None, length: int) -> KnownAmounts:
    """Return the known amounts, in which each analyte must have a standard."""
    amounts = read_by_sample(known, "known", labels, length)
    for name, column in zip(amounts.names, amounts.values.T, strict=True):
        if not np.nan_to_num(column).any():
            raise ValueError(f"known has no standard that holds any {name}. Give at least one.")
    return amounts
