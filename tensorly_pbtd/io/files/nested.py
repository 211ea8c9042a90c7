"""Tables that fold more than two modes into rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..tables import key_columns
from .cells import is_number, is_text
from .grids import Grid, GridAxis
from .long import Records, in_order, pivoted
from .sheets import MARGIN, Sheet

_MOST_LEVELS = 4  # rows of a header
_LEAST_POINTS = 3  # of a scan
_REGULAR = 0.7  # the share of a column's steps that are equal, which values do not reach by chance


def _unfold(
    sheet: Sheet, rows: range, columns: Sequence[int], keys: list[GridAxis], levels: list[GridAxis]
) -> Grid:
    """Return the tensor whose rows have labels in ``keys``, and its columns in ``levels``."""
    sheet.require_width(rows, columns[-1] + 1)
    labels = []
    codes = []
    for axis in (*keys, *levels):
        distinct, own = in_order(np.asarray(axis.labels))
        labels.append(distinct)
        codes.append(np.repeat(own, len(columns)) if axis in keys else np.tile(own, len(rows)))

    def place(entry: int) -> str:
        return sheet.place(rows[entry // len(columns)], columns[entry % len(columns)])

    names = [axis.name or "" for axis in (*keys, *levels)]
    values = sheet.numbers(rows, columns).reshape(-1, 1)
    return pivoted(Records(sheet.source, names, labels, codes, values, None, place))


def _rows_to_footer(sheet: Sheet, start: int) -> range:
    stop = len(sheet.cells)
    while (
        stop > start
        and is_text(sheet.cells[stop - 1, 0])
        and not any(sheet.cells[stop - 1, 1:] != "")
    ):
        stop -= 1
    return range(start, stop)


def _spread_right(cells: np.ndarray) -> np.ndarray:
    """Return the cells with each blank as the label to its left, as merged cells show them."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def _header_levels(sheet: Sheet, top: int, first: int) -> list[np.ndarray] | None:
    """Return the rows from ``top`` if only together they tell the columns from ``first`` apart."""
    last = max(np.flatnonzero(row != "")[-1] for row in sheet.cells[top : top + _MOST_LEVELS])
    levels: list[np.ndarray] = []
    for cells in sheet.cells[top : top + _MOST_LEVELS, first : last + 1]:
        if len(cells) < 4 or cells[0] == "":
            return None
        levels.append(_spread_right(cells))
        if (count := len(set(levels[-1]))) == len(cells) or count == 1:
            return None  # a header by itself, or a title or a unit
        if len(set(zip(*levels, strict=True))) == len(cells):
            break
    else:
        return None
    # Rows of small counts could pass for levels, but would not fill a grid in regular runs.
    runs = 1 + np.count_nonzero(levels[0][1:] != levels[0][:-1])
    fill = len(cells) / np.prod([len(set(level)) for level in levels])
    is_marked = (sheet.cells[top, first : last + 1] == "").any() or any(map(is_text, levels[0]))
    is_grid = fill > 0.5 if is_marked else fill == 1 and runs == len(set(levels[0]))
    if is_grid and (cells != "").all():
        return levels
    return None


def read_stacked_header(sheet: Sheet) -> Grid | None:
    """Read a header of several rows, such as days above genes, as a mode for each row."""
    cells = sheet.cells
    top = next((n for n, row in enumerate(cells[:MARGIN]) if np.sum(row[1:] != "") > 1), None)
    if top is None or is_number(cells[top, 0]):
        return None
    for first in range(1, min(_MOST_LEVELS + 1, cells.shape[1])):
        if (levels := _header_levels(sheet, top, first)) and top + len(levels) < len(cells):
            break
    else:
        return None
    start = top + len(levels)
    columns = range(first, first + len(levels[0]))
    corner = cells[top:start, :first]
    if (cells[start, first:] == "").all():  # as pandas writes it, the keys' names have a row
        key_names = list(cells[start, :first])
        level_names = [max(r, key=bool) for r in corner]
        start += 1
    else:
        key_names = [max(c[::-1], key=bool) for c in corner.T]
        level_names = [""] * len(levels)
    if not (rows := _rows_to_footer(sheet, start)):
        return None
    keys = [sheet.row_axis(rows, n, name) for n, name in enumerate(key_names)]
    places = sheet.number_columns(columns)
    axes = [
        sheet.axis(own, n, "column", places) for own, n in zip(levels, level_names, strict=True)
    ]
    return _unfold(sheet, rows, columns, keys, axes)


def read_map(sheet: Sheet) -> Grid | None:
    """Read a spectrum in each row after its position, below a header that is blank over those."""
    cells = sheet.cells
    top = next((n for n, row in enumerate(cells[:MARGIN]) if np.sum(row != "") > 2), len(cells))
    if top >= len(cells) - 1:
        return None
    first, *_ = used = np.flatnonzero(cells[top] != "").tolist()
    numbers = [*cells[top, first : used[-1] + 1], *cells[top + 1, :first]]
    if not 2 <= first <= _MOST_LEVELS or not all(map(is_number, numbers)):
        return None
    rows = _rows_to_footer(sheet, top + 1)
    keys = [sheet.row_axis(rows, n) for n in range(first)]
    return _unfold(sheet, rows, used, keys, [sheet.column_axis(top, used)])


def _restarts(first: np.ndarray) -> np.ndarray:
    """Return the rows at which a column that runs along a grid starts again."""
    steps = np.diff(first)
    if len(steps) < 2 * _LEAST_POINTS - 1 or not np.isfinite(steps).all():
        return np.zeros(0, int)
    usual = np.median(steps)
    is_regular = usual != 0 and np.mean(np.abs(steps - usual) <= 0.1 * abs(usual)) >= _REGULAR
    restarts = 1 + np.flatnonzero(steps * usual < 0)
    period = restarts[0] if len(restarts) else 0
    repeats = period >= _LEAST_POINTS and np.array_equal(first[period:], first[:-period])
    if is_regular or repeats:
        return restarts
    return restarts[:0]


def split_stacked_scans(matrix: Grid) -> Grid:
    """Return a matrix with no labels as it is, unless it is scans that lie one under another."""
    values: Any = matrix.values
    if not len(restarts := _restarts(values[:, 0])):
        return matrix
    scans = np.split(values, restarts)
    if values.shape[1] > 2 or not all(np.array_equal(s[:, 0], scans[0][:, 0]) for s in scans):
        raise ValueError(
            f"{matrix.source} looks like {len(scans)} scans, one under another: its first column "
            f"starts again after {restarts[0]} rows. Save each scan in a file of its own, or add "
            "a header and a column that names the scan."
        )
    axes = GridAxis(None, scans[0][:, 0], "row"), GridAxis("scan", np.arange(1, len(scans) + 1))
    return Grid(matrix.source, np.column_stack([scan[:, 1] for scan in scans]), axes).tidied()


def refuse_unnamed_keys(matrix: Grid) -> None:
    """Refuse a matrix with no labels whose leading columns are the keys of a long table."""
    frame = pd.DataFrame(matrix.values)
    keys = frame.iloc[:, :-1]
    last = frame.iloc[:, -1]
    are_indices = keys.shape[1] > 1 and bool(((keys % 1 == 0) & (keys >= 0)).all(axis=None))
    are_indices = (
        are_indices and not keys.duplicated().any() and (keys.nunique() <= len(keys) / 2).all()
    )
    if (are_indices and (last.dropna() % 1 != 0).any()) or key_columns(frame):
        raise ValueError(
            f"{matrix.source} looks like a long table with no header: some columns repeat their "
            "values, and together tell the rows apart. Add a row of names, or end the file's name "
            "in .tns if it lists a sparse tensor's entries. If it is a matrix, save it as .npy."
        )
