"""A table that holds a matrix: which of its cells are titles, labels and values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse
from typing import Any

import numpy as np

from ...runtime.notices import warn
from ..identifiers import are_distinct_and_whole, is_one_of_a_series, look_like_codes, names_samples
from .cells import as_number, is_missing, is_number, is_reading, is_text
from .grids import Grid, GridAxis
from .nested import refuse_unnamed_keys, split_stacked_scans
from .no_table import NoTable
from .sheets import MARGIN, Sheet

_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")
_NO_UNITS = re.compile("[-\u2013\u2014]+")
_JUDGED_CELLS = 64  # of a row, to tell what kind it is
_LEAST_EVEN = 4  # fewer numbers can be evenly spaced by chance
_LEAST_MONOTONIC = 6  # fewer can rise or fall by chance
_NAME_OF_A_MODE = re.compile(
    r"(?i).*\\.*|(?:sample|subject|name|id|label|channel|well|site|gene|time|day|wavelength|nm)s?"
    r"(?:[ _]?(?:id|name)| ?[(\[].*)?"
)
_LEAST_CODES = 2  # one number is distinct whatever it means
_BARE_TITLES = 2  # rows of numbers alone that may stand above a table, such as a run and a year
_UNEVENNESS = 0.02  # of a step, from labels that were rounded


def _steps(cells: Any) -> np.ndarray:
    """Return the steps between neighbours, with NaN beside what is not a number."""
    points, commas = ([as_number(cell, mark) for cell in cells] for mark in ".,")
    return np.diff(np.array(commas if None in points else points, float))


def _read_loosely(cells: np.ndarray) -> np.ndarray:
    """Return the cells as numbers to judge them by, with NaN for any that is none."""
    numbers = [as_number(cell, ".") or as_number(cell, ",") for cell in cells.flat]
    return np.array(numbers, float).reshape(cells.shape)


def _is_monotonic(cells: Any) -> bool:
    steps = _steps(cells)
    return bool(np.any(steps) and (np.all(steps >= 0) or np.all(steps <= 0)))


def _has_equal_steps(cells: Any) -> bool:
    steps = _steps(cells)
    return bool(np.ptp(steps) < _UNEVENNESS * abs(steps[0]))


def _is_even(cells: Any) -> bool:
    return len(cells) >= _LEAST_EVEN and _has_equal_steps(cells)


def _are_whole(cells: Any) -> bool:
    return not any((as_number(cell, ".") or as_number(cell, ",") or 0) % 1 for cell in cells)


@dataclass(frozen=True, eq=False)
class _Layout:
    sheet: Sheet

    def _after_label(self, row: int) -> np.ndarray:
        cells = self.sheet.cells[row, 1:]
        cells = cells[cells != ""]
        return cells[:: len(cells) // _JUDGED_CELLS + 1]

    def _has_values(self, row: int) -> bool:
        """Return whether the row is mostly numbers. Its spoilt cells are reported later."""
        cells = self._after_label(row)
        others = list(filterfalse(is_number, cells))
        return len(cells) - len(others) >= max(sum(map(is_text, others)), 1)

    @cached_property
    def _value_rows(self) -> list[int]:
        rows = list(filter(self._has_values, range(min(len(self.sheet.cells), MARGIN))))
        if not rows:
            raise NoTable(
                f"{self.sheet.source} holds no table of numbers in its first {MARGIN} rows. It "
                "needs a label and values in each row."
            )
        return rows

    @cached_property
    def _reach(self) -> int:
        """The columns that the values fill. A row with a cell too many must not widen it."""
        sheet = self.sheet
        rows = self._value_rows
        usual = Counter(sheet.lengths[rows[::-1]].tolist()).most_common(1)[0][0]
        return int(np.flatnonzero((sheet.cells[rows, :usual] != "").any(0))[-1]) + 1

    @cached_property
    def _filled(self) -> np.ndarray:
        """The columns of values, less any that only set others apart."""
        return 1 + np.flatnonzero(
            (self.sheet.cells[self._value_rows, 1 : self._reach] != "").any(0)
        )

    def _is_full(self, row: int) -> bool:
        return bool(np.all(self.sheet.cells[row, self._filled] != ""))

    @cached_property
    def _is_numbered(self) -> bool:
        """Whether most rows begin with a number."""
        firsts = self.sheet.cells[
            list(filter(self._is_full, self._value_rows)) or self._value_rows, 0
        ]
        return sum(map(is_number, firsts)) >= max(sum(map(is_text, firsts)), 1)

    @cached_property
    def _first_values(self) -> int:
        """The first row that cannot be a title. It may be a header of numbers."""
        cells = self.sheet.cells
        rows = self._value_rows
        if self._is_numbered:
            return next(row for row in rows if is_number(cells[row, 0]))
        return next(filter(self._is_full, rows), rows[0])

    def _heads_named_rows(self, row: int) -> bool:
        """Return whether a row of numbers labels the columns, where every row has a name."""
        cells = self.sheet.cells
        labels = [cell for cell in cells[row, self._filled] if not is_missing(cell)]
        below = cells[row + 1 : row + _JUDGED_CELLS, self._filled]
        if _NAME_OF_A_MODE.fullmatch(str(cells[row, 0])) or (
            len(labels) > 2 and _has_equal_steps(labels)
        ):
            return True
        is_distinct = len(set(labels)) == len(labels) > 1
        if is_distinct and _are_whole(labels) and not any(map(_are_whole, below)):
            return True
        if _is_monotonic(labels) and (
            len(labels) < _LEAST_MONOTONIC or all(map(_is_monotonic, below))
        ):
            warn(f"{self.sheet.place(row)} rises or falls, so it is taken as the columns' labels.")
        return _is_monotonic(labels)

    def could_label(self, row: int) -> bool:
        """Return whether the row has a number for each of several columns, rising or falling."""
        labels = self.sheet.cells[row, self._filled]
        is_axis = len(labels) > 2 and abs(np.sign(_steps(labels)).sum()) == len(labels) - 1
        return bool(is_axis) and not self.counts_columns(row)

    def has_only_numbers(self, row: int) -> bool:
        cells = self.sheet.cells[row]
        return cells[0] != "" and all(map(is_number, cells[cells != ""]))

    def is_like_data(self, row: int) -> bool:
        """Return whether the row has a number in most of several columns."""
        count = sum(map(is_number, self.sheet.cells[row, self._filled]))
        return count > max(len(self._filled) / 2, 1)

    def counts_columns(self, row: int) -> bool:
        numbers = [as_number(cell, ".") for cell in self.sheet.cells[row, self._filled]]
        return numbers == list(range(1, len(numbers) + 1))

    def _is_header_of_numbers(self, row: int) -> bool:
        corner = self.sheet.cells[row, 0]
        labels = self.sheet.cells[row, self._filled]
        if corner == "" or not self._is_numbered:
            return corner == "" or self._heads_named_rows(row)
        below = self.sheet.cells[row + 1 : row + MARGIN, : self._reach]
        if len(below) < 2 or _is_even(below[0, 1:]):
            return False
        is_filler = is_missing(corner) or as_number(corner, ".") == 0
        if is_filler and _is_monotonic(labels) and _is_monotonic(below[:, 0]):
            return True
        whole = [corner, *labels]  # three can be even by chance, but hardly whole as well
        stands_out = len(whole) > 2 and _are_whole(whole) and not any(map(_are_whole, below[:2]))
        if _is_even(labels) or _is_even(whole) or (stands_out and _has_equal_steps(whole)):
            warn(
                f"{self.sheet.place(row)} is evenly spaced, so it is taken as the columns' labels."
            )
            return True
        return False

    def _has_gaps_in_labels(self, row: int) -> bool:
        """Return whether it is a header that lacks some labels, which is then reported."""
        cells = self.sheet.cells
        is_corner = cells[row, 0] == "" and np.all(cells[row + 1 : row + MARGIN, 0] != "")
        share = np.mean(cells[row, self._filled] != "")
        if is_corner or self._is_numbered:
            return bool(share > 0.5 and (is_corner or is_text(cells[row, 0])))
        return bool(share > 0.5 and (not self._has_values(row) or self._heads_named_rows(row)))

    @cached_property
    def header(self) -> int | None:
        cells = self.sheet.cells
        first = self._first_values
        full = [row for row in range(first) if self._is_full(row)]
        # A bare matrix may begin with a missing value.
        full = [
            r for r in full if cells[r, 0] == "" or is_text(cells[r, 0]) or not self._has_values(r)
        ]
        # Units and the names of groups repeat themselves.
        full = [r for r in full if len(set(cells[r, self._filled])) == len(self._filled)] or full
        if not self._is_numbered and cells[first, 0] == "":
            return first
        if full:
            near = self.sheet.last_paragraph(full)
            near = [row for row in near if not self.counts_columns(row)] or near
            return next(filter(self._has_values, near), near[0] if self._reach > 2 else near[-1])
        if first and self._has_gaps_in_labels(first - 1):
            return first - 1
        if first and is_missing(cells[first - 1, 0]) and self._is_full(first - 1):
            first -= 1
        if self._is_full(first) and self._is_header_of_numbers(first):
            return first
        return None

    @cached_property
    def width(self) -> int:
        if self.header is None:
            return self._reach
        named = int(np.flatnonzero(self.sheet.cells[self.header] != "")[-1]) + 1
        return max(named, self._reach)

    def _is_margin(self, row: int) -> bool:
        """Return whether it is a title, a row of units or a footer."""
        label = self.sheet.cells[row, 0]
        cells = self._after_label(row)
        if is_number(label) and self._is_numbered and self.sheet.lengths[row] > 1:
            return False
        if not self._has_values(row):
            if self.header is not None and _NO_UNITS.fullmatch("".join(map(str, (label, *cells)))):
                return label in ("", "-")
            if self._is_full(row) and not self._is_numbered and any(map(is_reading, cells)):
                return False  # a sample, whose spoilt values are reported
            return (
                any(map(is_text, cells))
                or self.sheet.lengths[row] < self.width
                or (is_text(label) and (self._is_numbered or not len(cells)))
            )
        if not is_text(label):
            return False
        if _SUMMARY.fullmatch(str(label)) or (self._is_numbered and self._is_spectral):
            return True
        return self._is_numbered and (self.width == 2 or not self._is_full(row))

    @cached_property
    def _is_spectral(self) -> bool:
        """Whether the columns are numbered too. A row with a name is then a setting."""
        return self.header is None or self._has_values(self.header)

    @cached_property
    def body(self) -> range:
        start = 0 if self.header is None else self.header + 1
        stop = len(self.sheet.cells)
        if self.header is None and not self._is_numbered:
            start = self._first_values
            while start and self.is_like_data(start - 1):  # a first row with holes
                start -= 1
        while start < stop and self._is_margin(start):
            start += 1
        while start < stop and self._is_margin(stop - 1):
            stop -= 1
        if start == stop:
            raise NoTable(f"{self.sheet.source} has a header, but no rows of numbers below it.")
        return range(start, stop)

    @cached_property
    def has_row_labels(self) -> bool:
        cells = self.sheet.cells[self.body.start : self.body.stop][:MARGIN]
        first = cells[:, 0]
        second = cells[:, 1]
        if not self._is_numbered:
            return True
        if self.header is None:
            is_axis = _is_even(first) and not _is_even(second)
            is_scan = self.width == 2 and len(first) >= _LEAST_MONOTONIC and _is_monotonic(first)
            how = "is evenly spaced" if is_axis else "rises or falls"
            if is_axis := is_axis or (is_scan and not _is_monotonic(second)):
                warn(f"{self._first_column} {how}, so it is taken as the rows' labels.")
            elif self._has_codes(cells):
                warn(
                    f"{self._first_column} looks like the samples' names, but is taken as a "
                    "variable. To make it their names, add a header that calls it 'id'."
                )
            return is_axis
        header = self.sheet.cells[self.header, : self.width]
        if self._has_values(self.header):
            return not (len(header) > 2 and _has_equal_steps(header)) or _is_monotonic(first)
        if header[0] == "" or any(map(is_text, first)) or _is_monotonic(first):
            return True
        return not is_one_of_a_series(header) and self._has_unsorted_labels(header[0], cells)

    @property
    def _first_column(self) -> str:
        """Where the first column stands, for a message."""
        return f"{self.sheet.source}, column {self.sheet.number_columns(0)}"

    def _has_codes(self, cells: np.ndarray) -> bool:
        """Return whether the first column of these rows looks like codes, by its values alone."""
        first = _read_loosely(cells[:, 0])
        if len(first) < _LEAST_CODES or not are_distinct_and_whole(first):
            return False
        return look_like_codes(first, _read_loosely(cells[:, self._filled[:_JUDGED_CELLS]]))

    def _has_unsorted_labels(self, name: Any, cells: np.ndarray) -> bool:
        """Return whether unsorted numbers label these rows, and say so where that is a guess."""
        if not are_distinct_and_whole(_read_loosely(cells[:, 0])):
            if names_samples(name):
                warn(
                    f"{self._first_column}, {name!r}, has a number twice, a hole or decimals, so "
                    "it is taken as a variable. If it names the samples, give each its own."
                )
            return False
        if names_samples(name) or _NAME_OF_A_MODE.fullmatch(str(name)):
            return True
        if self._has_codes(cells):
            warn(
                f"{self._first_column}, {name!r}, holds distinct whole numbers unlike the rest, so "
                "it is taken as the samples' names. If it is a variable, put a column of names "
                "before it."
            )
            return True
        warn(
            f"{self._first_column}, {name!r}, holds distinct whole numbers, and is taken as a "
            "variable. If they are the samples' names, call the column 'id'."
        )
        return False


def _require_one_block(sheet: Sheet, header: int | None) -> None:
    if header is not None and sheet.cells.shape[1] > 2:
        again = np.flatnonzero((sheet.cells[header + 1 :] == sheet.cells[header]).all(1))
        if len(again):
            raise ValueError(
                f"{sheet.place(header + 1 + again[0])} repeats the header of row "
                f"{sheet.rows[header]}, so it looks like several blocks, one under another. Save "
                "each block in a file or a sheet of its own."
            )


def _account_for_margins(layout: _Layout) -> None:
    """Refuse a row outside the table that could be its header, and warn of other numbers there."""
    sheet = layout.sheet
    header = layout.header
    body = layout.body
    above = [row for row in range(body.start) if row != header]
    rivals = list(filter(layout.could_label, above))
    if header is not None and rivals and layout.could_label(header):
        first, second = sorted((sheet.rows[header], sheet.rows[rivals[0]]))
        raise ValueError(
            f"{sheet.source}, rows {first} and {second} both hold numbers that could label the "
            "columns, as in an instrument's list of settings. Remove all but the right one."
        )
    below = range(body.stop, len(sheet.cells))
    bare = [row for row in above if layout.has_only_numbers(row)]
    for row in [*bare[_BARE_TITLES:], *filter(layout.has_only_numbers, below)]:
        raise ValueError(
            f"{sheet.place(row)} holds only numbers, but does not fit the table in rows "
            f"{sheet.rows[body[0]]} to {sheet.rows[body[-1]]}. It may be cut short, or in an "
            "instrument's own layout. Keep only the header and the rows of values."
        )
    skipped = [*(row for row in above if not layout.counts_columns(row)), *below]
    for row in filter(layout.is_like_data, skipped):
        warn(f"{sheet.place(row)}, {sheet.cells[row, 0]!r}, is not a row of data, and is left out.")


def find_rows_of_matrix(sheet: Sheet) -> tuple[int | None, range]:
    """Return the row of the matrix's header, or None if it has none, and its rows of values."""
    layout = _Layout(sheet)
    return layout.header, layout.body


def read_matrix(sheet: Sheet, notes: Mapping[str, np.ndarray] | None = None) -> Grid:
    """Return the matrix; or a vector, if the table has labels and a single column of values.

    ``notes`` are further coordinates of its rows of values, by name.
    """
    layout = _Layout(sheet)
    header = layout.header
    body = layout.body
    width = layout.width
    _require_one_block(sheet, header)
    sheet.require_width(body, width)
    first = int(layout.has_row_labels)
    cells = sheet.cells[body.start : body.stop, :width]
    # A column with neither label nor values only sets others apart.
    top = sheet.cells[body.start if header is None else header, :width]
    columns = np.flatnonzero((cells != "").any(0) | (top != "") | (header is None))
    columns = columns[columns >= first]
    values = sheet.numbers(body, columns)
    _account_for_margins(layout)
    corner = str(top[0]) if first and header is not None else ""
    names = [part.strip() for part in re.split(r"\\", corner, maxsplit=1)] + [""]
    rows = sheet.row_axis(body, 0, names[0]) if first else GridAxis(word="row")
    rows = replace(rows, annotations=notes or {})
    if first and len(columns) == 1:
        return Grid(sheet.source, values[:, 0], (rows,)).tidied()
    across = (
        GridAxis(word="column") if header is None else sheet.column_axis(header, columns, names[1])
    )
    matrix = Grid(sheet.source, values, (rows, across))
    if not first and header is None:
        refuse_unnamed_keys(matrix)
    return (matrix if first or notes else split_stacked_scans(matrix)).tidied()
