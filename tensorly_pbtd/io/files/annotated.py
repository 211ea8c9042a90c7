"""A wide table with columns of text, such as each sample's group, beside its values.

The column that names the samples labels the rows. Any other text becomes a further coordinate.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.notices import collect_notices
from ..identifiers import names_samples
from ..labels import as_coordinates, list_some
from ..spelling import as_written, warn_of_look_alikes
from ..tables import warn_of_identifiers
from .cells import as_number, is_missing, is_number, is_reading
from .grids import Grid
from .long import VARIABLE, Columns, count_keys, guess_keys, lists_columns
from .sheets import MARGIN, Sheet
from .wide import find_rows_of_matrix, read_matrix

#: The share of the rows that a long table's keys tell apart, or of their grid that two of them
#: fill. A class and a measurement do less.
_NEARLY_ALL = 0.9
#: A column of classes has at most this many distinct labels for each row, once it has these rows.
_MOST_CLASSES = 2 / 3
_TELLING_ROWS = 6
#: The cells of a column that show whether it holds text.
_JUDGED_CELLS = 15
_NAME_OF_TIMES = re.compile(r"(?i)(?:time|day|week|month|hour|visit)s?(?:[ _.(\[].*|point)?")


def _holds_words(cells: Iterable[Any]) -> bool:
    """Return whether the cells are mostly text. A spoilt value such as "<0.1" is no word."""
    # A few cells tell, and spectra have thousands of columns.
    filled = [cell for cell in cells if not (isinstance(cell, str) and cell in ("", "NA"))]
    spread = filled[:: len(filled) // _JUDGED_CELLS + 1]
    judged = [c for c in spread if not is_missing(c)] or [c for c in filled if not is_missing(c)]
    return 2 * sum(map(is_reading, judged)) < len(judged)


def _are_distinct(cells: Sequence[Any]) -> bool:
    return len(set(cells)) == len(cells) and not any(map(is_missing, cells))


def _choose_names(columns: Mapping[int, tuple[Any, list[Any]]], words: list[int]) -> int | None:
    """Return the column that names the rows, if any does.

    ``columns`` has each one's header and cells, and ``words`` lists those of text. A header that
    says so comes first, and then the first text that tells the rows apart.
    """
    distinct = [n for n, (_, cells) in columns.items() if _are_distinct(cells)]
    for n in distinct:
        header, cells = columns[n]
        is_code = all(str(cell).removesuffix(".0").isdecimal() for cell in cells)
        if names_samples(header) and (n in words or is_code):
            return n
    names = next((n for n in distinct if n in words), None)
    if names is None and 0 in words:
        # A first column that hardly repeats is no class. Its repeats are then reported.
        header, cells = columns[0]
        is_telling = len(cells) >= _TELLING_ROWS or names_samples(header)
        if is_telling and len(set(cells)) > _MOST_CLASSES * len(cells):
            return 0
    return names


def _has_decimals(column: pd.Series) -> bool:
    numbers = (as_number(cell, ".") or as_number(cell, ",") for cell in column.iloc[:MARGIN])
    return any(number % 1 > 0 for number in numbers if number)


def has_keys(table: Columns, values: Any) -> bool:
    """Return whether the table is a long one, and not a wide one with columns of text.

    In a wide table of small counts, some columns may tell the rows apart by chance. But that takes
    many of them, and they fill their grid thinly.
    """
    listed = values if lists_columns(values) else ()
    keys = guess_keys(table, [table.require(name, "values") for name in listed])
    numeric = [n for n in range(len(table.names)) if table.holds_numbers(n)]
    has_names = any(
        n not in numeric and table.columns[n].is_unique for n in range(len(table.names))
    )
    # Each subject may have times of its own, which then hardly repeat.
    has_times = any(_NAME_OF_TIMES.fullmatch(str(table.names[n])) for n in numeric)
    if keys and has_times and not has_names and keys[0] not in numeric:
        return True
    if len(keys) < 2:
        return False

    n_numeric_keys = len(set(keys) & set(numeric))
    has_one_value = len(numeric) - n_numeric_keys == 1
    n_rows = len(table.rows)
    n_distinct, n_cells = count_keys(table, keys)
    if not n_numeric_keys:  # no key could be mistaken for a variable
        if has_names:  # such as a group and a sex, which a few samples may cross
            return n_distinct == n_rows and (values is not None or has_one_value)
        return has_one_value or 2 * n_distinct > n_rows

    # Beside a single column of values, many keys may be whole numbers, as a date's parts are.
    n_doubtful = n_numeric_keys
    if has_one_value and not has_names:
        n_doubtful = sum(_has_decimals(table.columns[n]) for n in keys if n in numeric)
    are_few = n_doubtful <= (2 if has_one_value or not has_names else 1)
    # With one numeric key, a few duplicates are more likely slips, which are then reported.
    least_distinct = _NEARLY_ALL * n_rows if n_numeric_keys == 1 else n_rows
    fills_grid = 2 * n_distinct > n_cells
    if n_distinct >= least_distinct and (are_few or fills_grid):
        return True
    # Without names, keys that cross each other have replicates, which are reported too.
    n_pairs, n_cells_of_pair = count_keys(table, keys[:2])
    return not has_names and (fills_grid or n_pairs > _NEARLY_ALL * n_cells_of_pair)


def _warn_of_groups(source: str, notes: Mapping[str, np.ndarray]) -> None:
    for name, groups in notes.items():
        warn_of_look_alikes(f"{source}, column {name!r}", groups)


def _is_plain_matrix(sheet: Sheet) -> bool:
    """Return whether all of a sheet's text is labels, titles and settings around a matrix."""
    try:
        with collect_notices():
            read_matrix(sheet)
    except ValueError:
        return False
    return True


def _sample_rows(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of the likely header, and of some rows of values below it."""
    head = sheet.cells[:MARGIN]
    n_filled = (head != "").sum(1)
    full = head[2 * n_filled > n_filled.max()]
    # Above the first number stand only names and units. The header may have numbers itself.
    first = next((n for n, row in enumerate(full) if any(map(is_number, row))), len(full))
    above = full[: max(first, 1)]
    return above[np.argmax((above != "").sum(1))], full[len(above) :]


def _drop_margins(sheet: Sheet, words: list[int]) -> np.ndarray:
    """Return the rows but for titles that stand in a column of ``words``, and a row of units.

    Without those columns, the units could be taken for a header that has a blank corner.
    """
    cells = sheet.cells
    is_kept = (np.delete(cells, words, 1) != "").any(1) | ((cells != "").sum(1) > 1)
    for row in range(1, min(len(cells), MARGIN)):
        is_below_names = is_kept[row - 1] and (cells[row - 1, words] != "").all()
        if is_below_names and (cells[row, words] == "").all():
            is_kept[row] &= any(map(is_number, cells[row - 1 : row + 1].flat))
    return np.flatnonzero(is_kept)


def read_annotated_sheet(sheet: Sheet) -> Grid | None:
    """Return the matrix of a sheet that has a header and columns of text, or None for another."""
    top, body = _sample_rows(sheet)
    words = [n for n in range(len(top)) if _holds_words(body[:, n])]
    has_only_names = words == [0] and len(set(body[:, 0])) == len(body)
    if not words or has_only_names or _is_plain_matrix(sheet):
        return None

    others = [n for n in range(len(top)) if n not in words]
    rows = _drop_margins(sheet, words)
    names = _choose_names({n: (top[n], list(body[:, n])) for n in range(len(top))}, words)
    if names and top[0] == "" and 0 in others:  # the row numbers that R and pandas write
        others.remove(0)
    if names is None and len(others) < 2:
        return None
    columns = [n for n in others if n != names]
    if not columns:
        return None
    matrix = sheet.select(rows, columns if names is None else [names, *columns])
    header, values = find_rows_of_matrix(matrix)
    if header is None:
        return None

    notes = {}
    for n in words:
        if n != names:
            name = str(sheet.cells[rows[header], n]) or f"column {sheet.number_columns(n)}"
            notes[name] = sheet.read_coordinate(rows[values], n)
    _warn_of_groups(sheet.source, notes)
    return read_matrix(matrix, notes)


def has_text_and_numbers(frame: Any) -> bool:
    """Return whether a DataFrame has text, beside enough numbers for a matrix or a named vector."""
    texts = [own for _, own in frame.iloc[:MARGIN].items() if _holds_words(own.tolist())]
    least_numbers = 1 if any(own.is_unique for own in texts) else 2
    return bool(texts) and frame.shape[1] - len(texts) >= least_numbers


def split_frame(frame: Any, source: str) -> tuple[Any, dict[str, np.ndarray]]:
    """Return a DataFrame's values with the samples' names as their index, and its other text."""
    columns = dict(enumerate((name, own.tolist()) for name, own in frame.iloc[:MARGIN].items()))
    words = [n for n, (_, cells) in columns.items() if _holds_words(cells)]
    names = None
    if isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1:
        names = _choose_names(columns, words)
        if str(frame.columns[0]) == "Unnamed: 0":  # as read_csv leaves a blank corner
            names = names or 0
            if names and 0 not in words:  # it only numbers the rows
                del columns[0]
        elif names is None:
            warn_of_identifiers(frame, source)

    notes = {}
    for n in words:
        if n != names:
            column = frame.iloc[:, n].astype(object)
            notes[str(column.name)] = as_coordinates(column.where(column.notna(), "NA").to_numpy())
    _warn_of_groups(source, notes)
    values = frame.iloc[:, [n for n in columns if n != names and n not in words]]
    if names is not None:
        index = pd.Index(frame.iloc[:, names])
        values = values.set_axis(index.rename(None if index.name == "Unnamed: 0" else index.name))
    return values, notes


def choose_variables(matrix: Grid, values: Any) -> Grid:
    """Return the matrix with the columns that ``values`` lists or matches, as its variables."""
    axis = matrix.axes[-1]
    if len(matrix.axes) < 2 or axis.labels is None:
        raise ValueError(
            f"values is {values!r}, but no row of {matrix.source} names several columns. Leave "
            "values out for a table that holds a matrix."
        )
    names = as_written(axis.labels)
    if isinstance(values, str):
        chosen = [n for n, name in enumerate(names) if fnmatchcase(name, values)]
    else:
        plain = [name.casefold() for name in names]
        wanted = [str(name).casefold() for name in values]
        chosen = [plain.index(name) for name in wanted] if set(wanted) <= set(plain) else []
    if not chosen:
        raise ValueError(
            f"values is {values!r}, but the columns of numbers in {matrix.source} are "
            f"{list_some(axis.labels)}."
        )
    axis = replace(axis, name=VARIABLE, labels=axis.labels[chosen], places=None)
    return replace(matrix.with_axis(1, axis), values=matrix.values[:, chosen])
