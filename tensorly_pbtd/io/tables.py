"""The numbers and labels of a pandas table, and a check that it is not a long one."""

from __future__ import annotations

import itertools
import math
import sys
from typing import Any

import numpy as np

from ..runtime.libraries import is_instance
from ..runtime.notices import warn
from .identifiers import are_distinct_and_whole, is_one_of_a_series, look_like_codes, names_samples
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
# Rows that show whether a column holds the samples' names.
_JUDGED_ROWS = 500
# What pandas' infer_dtype calls the contents of a column that can be read as numbers.
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def is_table(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series")


def table_labels(table: Any) -> Labels:
    """Return the labels of a table's rows and columns. The names of several levels are joined."""
    names = []
    for mode, axis in enumerate(table.axes):
        levels = [str(name) for name in axis.names if name is not None]
        names.append(", ".join(levels) or unnamed(mode))
    coordinates = tuple(as_coordinates(axis.to_numpy()) for axis in table.axes)
    return Labels(tuple(names), coordinates)


def _is_numeric(dtype: Any) -> bool:
    """Return whether it is a NumPy type of booleans or numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _find_number_type(column: Any) -> np.dtype | None:
    """Return the NumPy type for a column's values, or None if they are not numbers."""
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)  # of pandas' nullable types
    if _is_numeric(dtype):
        return dtype
    contents = sys.modules["pandas"].api.types.infer_dtype(column.dropna().astype(object))
    if contents in _NUMBERS:
        return np.dtype(float)
    return None


def _suggest_pivot(columns: list[Any], keys: list[Any], shown_keys: list[Any]) -> str:
    """Return the call that pivots a long table, with the last column that is no key as values."""
    value = next((column for column in reversed(columns) if column not in keys), "value")
    return f"to_tensor(table, modes={shown_keys!r}, values={value!r})"


def _make_text_error(frame: Any, texts: list[Any], name: str) -> TypeError:
    """Return the error for a table whose columns ``texts`` do not hold numbers."""
    columns = frame.columns.tolist()
    keys = key_columns(frame) + texts
    shown_keys = [column for column in columns if column in keys][:_MOST_LONG_COLUMNS]
    pivot = _suggest_pivot(columns, keys, shown_keys)
    return TypeError(
        f"{name} is a table, which is taken as a matrix, but its columns "
        f"{texts[:_MOST_LONG_COLUMNS]!r} do not hold numbers. If it is a long table, with a row "
        f"for each entry, pivot it: {pivot}. If they name its rows, move them to "
        "the index with set_index."
    )


def table_values(table: Any, name: str) -> np.ndarray:
    """Return a table's numbers as one array, which is masked where it has ``pandas.NA`` or None.

    ``name`` is what the error calls the table, if some column does not hold numbers.
    """
    frame = table.to_frame() if table.ndim == 1 else table
    dtypes = set(frame.dtypes)
    if dtypes and all(map(_is_numeric, dtypes)):
        return table.to_numpy(dtype=np.result_type(*dtypes))

    columns = [column for _, column in frame.items()]
    types = [_find_number_type(column) for column in columns]
    texts = [key for key, dtype in zip(frame.columns.tolist(), types, strict=True) if dtype is None]
    if texts:
        raise _make_text_error(frame, texts, name)

    missing = frame.isna().to_numpy(dtype=bool)
    common_type = np.result_type(bool, *(dtype for dtype in types if dtype is not None))
    values = np.zeros(frame.shape, common_type)
    for number, column in enumerate(columns):
        values[~missing[:, number], number] = column.dropna().to_numpy(dtype=values.dtype)
    if missing.any():
        values = np.ma.array(values, mask=missing)
    return values.reshape(table.shape)


def _log_chance_of_no_repeat(n_rows: int, n_cells: int) -> float:
    """Return the log chance that rows fall at random into distinct cells of a grid."""
    return float(np.log1p(-np.arange(min(n_rows, n_cells)) / float(n_cells)).sum())


def _code_repeating_columns(frame: Any) -> tuple[dict[int, np.ndarray], dict[int, int]]:
    """Return the columns that could be keys, since they vary and yet repeat their values.

    Both results go by the column's number. The first has a code for each row's value, and the
    second the count of distinct values.
    """
    codes = {}
    levels = {}
    for number, (_, column) in enumerate(frame.items()):
        try:
            found, distinct = column.factorize(use_na_sentinel=False)
        except TypeError:  # cells that hold lists or arrays
            continue
        if 2 <= len(distinct) <= len(frame) / 2:
            codes[number] = found
            levels[number] = len(distinct)
    return codes, levels


def key_columns(frame: Any) -> list[Any]:
    """Return the columns that look like the keys of a long table, or an empty list.

    Each key repeats its values, yet together they tell the rows apart. A set of columns spans a
    grid with a cell for each combination of their values. They are taken as keys if far fewer rows
    share a cell than chance would give. The smallest grids are tried first.
    """
    n_rows, n_columns = frame.shape
    if not 3 <= n_columns <= _MOST_LONG_COLUMNS:
        return []
    codes, levels = _code_repeating_columns(frame)

    grids = []
    for size in range(2, n_columns):
        for keys in itertools.combinations(levels, size):
            n_cells = math.prod(levels[number] for number in keys)
            # A grid with far fewer cells than there are rows must repeat them.
            if n_rows / 2 < n_cells <= n_rows / _LEAST_FILL:
                grids.append((n_cells, keys))

    for n_cells, keys in sorted(grids):
        # Chance repeats about n**2 / (2 * n_cells) of n rows.
        n_seen = min(n_rows, math.isqrt(2 * _TELLING_REPEATS * n_cells))
        if _log_chance_of_no_repeat(n_seen, n_cells) > math.log(_FALSE_ALARMS / len(grids)):
            continue  # with so few rows, even no repeat at all could be chance

        cells = np.ravel_multi_index([codes[n][:n_seen] for n in keys], [levels[n] for n in keys])
        repeats = np.count_nonzero(np.diff(np.sort(cells)) == 0)
        # The rows, less the number of cells that as many random rows are expected to fill.
        by_chance = n_seen + n_cells * math.expm1(n_seen * math.log1p(-1 / n_cells))
        if repeats <= _SHARE_OF_CHANCE_REPEATS * by_chance:
            return frame.columns[list(keys)].tolist()
    return []


def warn_of_identifiers(frame: Any, source: str) -> None:
    """Warn if a DataFrame has no labels for its rows, and its first column seems to hold them."""
    is_counted = is_instance(frame.index, "pandas", "RangeIndex") and not frame.index.name
    if frame.ndim != 2 or min(frame.shape) < 2 or not is_counted:
        return
    name = frame.columns[0]
    numbers = frame.iloc[:_JUDGED_ROWS, :_MOST_LONG_COLUMNS].select_dtypes("number")
    if numbers.empty or numbers.columns[0] != name or is_one_of_a_series(frame.columns):
        return
    values = numbers.to_numpy(float, na_value=np.nan)
    is_finite = np.isfinite(values[:, 0]).all()
    if is_finite and are_distinct_and_whole(values[:, 0]):
        others = np.where(np.isfinite(values[:, 1:]), values[:, 1:], np.nan)
        if names_samples(name) or look_like_codes(values[:, 0], others):
            warn(
                f"{source}: the column {name!r} looks like the samples' names, but is taken as a "
                f"variable. If it names them, pass table.set_index({name!r})."
            )


def warn_if_long(table: Any) -> None:
    """Warn if a table of numbers seems to have a row for each entry of a tensor."""
    if table.ndim != 2:
        return
    columns = table.columns.tolist()
    if table.index.nlevels > 1 and len(columns) == 1:
        sign = "its index holds the keys"
        pivot = "to_tensor(table)"
    elif keys := key_columns(table):
        sign = f"its columns {keys!r} look like keys"
        pivot = _suggest_pivot(columns, keys, shown_keys=keys)
    else:
        warn_of_identifiers(table, "A table is taken as a matrix")
        return
    warn(
        f"A table is taken as a {len(table)} x {len(columns)} matrix, with every column as data. "
        f"But it seems to be a long table, with a row for each entry: {sign}. If so, pivot it: "
        f"{pivot}. If not, pass table.to_numpy()."
    )
