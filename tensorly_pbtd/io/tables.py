"""The numbers and labels of a pandas table, and a check that it is not a long one."""

from __future__ import annotations

import itertools
import math
import sys
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from ..runtime.notices import warn
from .labels import Labels, as_coordinates, unnamed

# A long table has a few keys and a few values. This also bounds the sets of columns to try.
_MOST_LONG_COLUMNS = 10
# The most often that a wide table of independent whole numbers may be taken for a long one.
_FALSE_ALARMS = 0.01
# Real keys can have a few rows twice, but far fewer than chance would give.
_SHARE_OF_CHANCE_REPEATS = 0.1
# Keys fill at least this share of their grid. Emptier grids are many, and slow to rule out.
_LEAST_FILL = 0.01
# Rows are looked at until chance would have repeated about this many.
_TELLING_REPEATS = 25
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def is_table(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series")


def table_labels(table: Any) -> Labels:
    names = (
        ", ".join(str(name) for name in axis.names if name is not None) or unnamed(mode)
        for mode, axis in enumerate(table.axes)
    )
    return Labels(tuple(names), tuple(as_coordinates(axis.to_numpy()) for axis in table.axes))


def _number_type(column: Any) -> np.dtype | None:
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return dtype
    held = sys.modules["pandas"].api.types.infer_dtype(column.dropna().astype(object))
    if held in _NUMBERS:
        return np.dtype(float)
    return None


def _pivot(keys: list[Any], value: Any) -> str:
    return f"to_tensor(table, modes={keys!r}, values={value!r})"


def _not_numbers(frame: Any, texts: list[Any], name: str) -> TypeError:
    columns = frame.columns.tolist()
    keys = key_columns(frame) or texts
    value = next((column for column in reversed(columns) if column not in keys + texts), "value")
    keys = [column for column in columns if column in keys + texts][:_MOST_LONG_COLUMNS]
    return TypeError(
        f"{name} is a table, which is taken as a matrix, but its columns "
        f"{texts[:_MOST_LONG_COLUMNS]!r} do not hold numbers. If it is a long table, with a row "
        f"for each entry, pivot it: {_pivot(keys, value)}. If they name its rows, move them to "
        "the index with set_index."
    )


def table_values(table: Any, name: str) -> np.ndarray:
    """Return a masked array if the table holds ``pandas.NA`` or None."""
    frame = table.to_frame() if table.ndim == 1 else table
    dtypes = set(frame.dtypes)
    if dtypes and all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return table.to_numpy(dtype=np.result_type(*dtypes))
    columns = [column for _, column in frame.items()]
    types = [_number_type(column) for column in columns]
    texts = [key for key, dtype in zip(frame.columns.tolist(), types, strict=True) if dtype is None]
    if texts:
        raise _not_numbers(frame, texts, name)
    missing = frame.isna().to_numpy(dtype=bool)
    values = np.zeros(frame.shape, np.result_type(bool, *(t for t in types if t is not None)))
    for number, column in enumerate(columns):
        values[~missing[:, number], number] = column.dropna().to_numpy(dtype=values.dtype)
    values = np.ma.array(values, mask=missing) if missing.any() else values
    return values.reshape(table.shape)


def _log_chance_of_no_repeat(n_rows: int, n_cells: int) -> float:
    """Return the log chance that rows fall at random into distinct cells of a grid."""
    return float(np.log1p(-np.arange(min(n_rows, n_cells)) / float(n_cells)).sum())


def key_columns(frame: Any) -> list[Any]:
    """Return columns that repeat their values, yet tell the rows apart as chance would not."""
    n_rows, n_columns = frame.shape
    if not 3 <= n_columns <= _MOST_LONG_COLUMNS:
        return []
    codes = {}
    levels = {}
    for number, (_, column) in enumerate(frame.items()):
        try:
            found, distinct = column.factorize(use_na_sentinel=False)
        except TypeError:  # cells that hold lists or arrays
            continue
        if 2 <= len(distinct) <= n_rows / 2:
            codes[number], levels[number] = found, len(distinct)
    grids = [
        (math.prod(levels[number] for number in keys), keys)
        for size in range(2, n_columns)
        for keys in itertools.combinations(levels, size)
    ]
    # A grid with far fewer cells than there are rows must repeat them.
    grids = [grid for grid in grids if n_rows / 2 < grid[0] <= n_rows / _LEAST_FILL]
    for n_cells, keys in sorted(grids):
        n_seen = min(n_rows, math.isqrt(2 * _TELLING_REPEATS * n_cells))
        if _log_chance_of_no_repeat(n_seen, n_cells) > math.log(_FALSE_ALARMS / len(grids)):
            continue
        cells = np.ravel_multi_index([codes[n][:n_seen] for n in keys], [levels[n] for n in keys])
        by_chance = n_seen + n_cells * math.expm1(n_seen * math.log1p(-1 / n_cells))
        repeats = np.count_nonzero(np.diff(np.sort(cells)) == 0)
        if repeats <= _SHARE_OF_CHANCE_REPEATS * by_chance:
            return frame.columns[list(keys)].tolist()
    return []


def warn_if_long(table: Any) -> None:
    """Warn if a table of numbers seems to have a row for each entry of a tensor."""
    if table.ndim != 2:
        return
    columns = table.columns.tolist()
    if table.index.nlevels > 1 and len(columns) == 1:
        sign = "its index holds the keys"
        pivot = "to_tensor(table)"
    elif keys := key_columns(table):
        value = next((column for column in reversed(columns) if column not in keys), "value")
        sign = f"its columns {keys!r} look like keys"
        pivot = _pivot(keys, value)
    else:
        return
    warn(
        f"A table is taken as a {len(table)} x {len(columns)} matrix, with every column as data. "
        f"But it seems to be a long table, with a row for each entry: {sign}. If so, pivot it: "
        f"{pivot}. If not, pass table.to_numpy()."
    )
