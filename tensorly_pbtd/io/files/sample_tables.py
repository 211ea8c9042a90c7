"""A table with a row for each sample, such as its groups or its known amounts.

Its text, cells and workbooks are read as the data's are. It may hold no number at all, so its
layout is found from the names of the tensor's samples.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from ..identifiers import names_samples
from ..labels import list_some
from ..matching import match_labels
from ..spelling import as_written, simplify_spelling, warn_of_look_alikes
from .cells import as_labels, as_number, is_missing, is_number, is_reading, is_text, without_unit
from .dates import is_moment
from .long import are_row_numbers, is_row_number_name
from .sheets import MARGIN, Sheet
from .sources import find_kind
from .text import read_text
from .workbooks import read_workbook

#: A column with this many numbers holds amounts, however much text it has. That is then an error.
_LEAST_AMOUNTS = 2


def _make_name_test(samples: np.ndarray) -> Callable[[Any], bool]:
    """Return a function that says whether a cell could be one of these samples."""
    spellings = set(map(simplify_spelling, as_written(samples)))
    exact = set(samples.tolist())

    @cache  # each separator that is tried asks about much the same cells
    def is_name(cell: Any) -> bool:
        if simplify_spelling(str(cell)) in spellings:
            return True
        if samples.dtype.kind == "M":
            return not is_number(cell) and (not isinstance(cell, str) or is_moment(cell))
        numbers = [number for mark in ".," if (number := as_number(cell, mark)) is not None]
        if samples.dtype.kind == "f" and numbers:  # only these can have been rounded
            return bool(match_labels(samples, np.array(numbers)).is_found.any())
        return not exact.isdisjoint(numbers)

    return is_name


def _mark_names(sheet: Sheet, is_name: Callable[[Any], bool]) -> np.ndarray:
    """Return, for each cell of the sheet's first rows, whether it could be a sample's name."""
    head = sheet.cells[:MARGIN]
    return np.array(list(map(is_name, head.flat))).reshape(head.shape)


def _find_header(sheet: Sheet, first_sample: int) -> int | None:
    """Return the row above ``first_sample`` that names the columns, if one does."""
    n_filled = (sheet.cells != "").sum(1)
    # The column of names may have none itself.
    least = max(int(np.median(n_filled[first_sample:])) - 1, 1)
    named = []
    for row in range(first_sample):
        cells = sheet.cells[row][sheet.cells[row] != ""]
        is_title = len(cells) == 1 and sheet.cells[row, 0] != ""
        if len(cells) >= least and not is_title and not any(map(is_number, cells)):
            named.append(row)
    if not named:
        return None
    # Of a list of settings, a header and a row of units, the header is the fullest.
    near = sheet.last_paragraph(named)
    return max(
        near, key=lambda row: (any(map(names_samples, sheet.cells[row])), n_filled[row], -row)
    )


def _choose_name_column(sheet: Sheet, header: int, is_named: np.ndarray, are_numbers: bool) -> int:
    """Return the column that names the samples. ``is_named`` marks the cells that could.

    Where the names ``are_numbers``, amounts and row numbers match them by chance. The header then
    decides, and after that the first column with any.
    """
    counts = [
        len(set(cells[marks]))
        for cells, marks in zip(sheet.cells[:MARGIN].T, is_named.T, strict=True)
    ]
    columns = range(len(counts))
    says_so = [names_samples(name) and not is_row_number_name(name) for name in sheet.cells[header]]
    if not any(counts):
        return max(columns, key=says_so.__getitem__)
    if are_numbers:
        return max(columns, key=lambda n: (counts[n] > 0, says_so[n]))
    return max(columns, key=counts.__getitem__)


def _find_body(sheet: Sheet, header: int, names: int, is_name: Callable[[Any], bool]) -> range:
    """Return the rows of the samples, without a row of units above them or notes below."""
    cells = sheet.cells
    start = header + 1
    stop = len(cells)
    if start < stop - 1 and not is_name(cells[start, names]):
        units = np.delete(cells[start], names)
        below = np.delete(cells[start + 1 : start + MARGIN], names, 1)
        heads_numbers = any(
            is_text(u) and any(map(is_number, own)) for u, own in zip(units, below.T, strict=True)
        )
        if not any(map(is_reading, units)) and (is_missing(cells[start, names]) or heads_numbers):
            start += 1
    while (
        stop > start and np.sum(cells[stop - 1] != "") == 1 and not is_name(cells[stop - 1, names])
    ):
        if any(map(is_number, cells[stop - 1])):
            break
        stop -= 1
    return range(start, stop)


def _choose_sheet(path: str, sheets: list[Sheet], is_name: Callable[[Any], bool]) -> Sheet:
    """Return a workbook's only sheet with a table, or else the only one that names the samples."""
    if len(sheets) > 1:
        sheets = [sheet for sheet in sheets if _mark_names(sheet, is_name).any()] or sheets
    if len(sheets) != 1:
        raise ValueError(f"{path} has {len(sheets)} sheets with a table. It must have one.")
    return sheets[0]


@dataclass(frozen=True, eq=False)
class SampleTable:
    """This is a table with a column of the samples' names, and others that describe them.

    Attributes
    ----------
    sheet : its cells
    body : the rows of the samples
    name_column : the column of their names
    columns : each other column's number, by its name
    samples : the names that the tensor gives its samples
    """

    sheet: Sheet
    body: range
    name_column: int
    columns: dict[str, int]
    samples: np.ndarray

    @classmethod
    def read(
        cls, path: str, samples: np.ndarray, encoding: str | None = None, decimal: str | None = None
    ) -> SampleTable:
        """Return the table in a text file or a workbook, which describes these ``samples``."""
        is_name = _make_name_test(samples)
        kind = find_kind(path)
        if kind == "text":
            sheet = read_text(path, encoding, decimal, is_name)
        elif kind == "workbook":
            sheets = read_workbook(path, decimal).values()
            sheet = _choose_sheet(path, [own for own in sheets if isinstance(own, Sheet)], is_name)
        else:
            raise ValueError(f"{path} is not a table. Give a CSV file or a workbook.")

        is_named = _mark_names(sheet, is_name)
        # A title may hold a number that is also a sample's, and then has no header above it.
        for row in [*np.flatnonzero(is_named.any(1)), len(is_named) - 1]:
            if (header := _find_header(sheet, row)) is not None:
                break
        if header is None or sheet.cells.shape[1] < 2:
            raise ValueError(
                f"{path} needs a column of the samples' names, such as {list_some(samples)}, and a "
                "distinct name above each of the others."
            )
        is_named[: header + 1] = False
        names = _choose_name_column(sheet, header, is_named, samples.dtype.kind in "iuf")
        body = _find_body(sheet, header, names, is_name)
        if not body:
            raise ValueError(f"{path} has a header, but no rows.")
        return cls(sheet, body, names, _name_columns(sheet, header, body, names), samples)

    def read_samples(self) -> np.ndarray:
        """Return the samples' names, as text if the tensor's are, and else as numbers or dates."""
        sheet = self.sheet
        cells = sheet.cells[self.body, self.name_column]
        for row, cell in zip(self.body, cells, strict=True):
            if cell == "":
                raise ValueError(f"{sheet.place(row)} has values but no sample's name.")
        if self.samples.dtype.kind == "U":
            return np.array([str(cell) for cell in cells])
        return as_labels(cells, sheet.source, sheet.label_decimal)

    def read_amounts(self) -> Any:
        """Return a DataFrame of the columns of numbers, by sample. Notes are passed over."""
        import pandas as pd

        cells = self.sheet.cells.copy()
        chosen = {}
        for name, column in self.columns.items():
            rows = [row for row in self.body if not is_missing(cells[row, column])]
            cells[rows, column] = own = without_unit(cells[rows, column])
            n_readings = sum(map(is_reading, own))
            holds_amounts = n_readings >= _LEAST_AMOUNTS or 2 * n_readings >= len(own) > 0
            numbers_rows = column == 0 and is_row_number_name(name) and are_row_numbers(own)
            if holds_amounts and not numbers_rows:
                chosen[name] = column
        if not chosen:
            raise ValueError(
                f"{self.sheet.source} has no column of amounts beside the samples' names. Write "
                "them as numbers, with a blank or NA for the unknowns."
            )
        numbers = replace(self.sheet, cells=cells).numbers(self.body, list(chosen.values()))
        return pd.DataFrame(numbers, self.read_samples(), list(chosen))

    def read_labels(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return each column's labels in these rows. A blank is NA, or NaN among numbers."""
        labels = {}
        for name, column in self.columns.items():
            labels[name] = self.sheet.read_coordinate(self.body.start + rows, column)
            warn_of_look_alikes(f"{self.sheet.source}, column {name!r}", labels[name])
        return labels


def _name_columns(sheet: Sheet, header: int, body: range, names: int) -> dict[str, int]:
    """Return the columns beside that of the ``names``, once it is sure that no value has moved.

    A row may end before its notes, but not before a number. Notes with no header are left out.
    """
    top = sheet.cells[header]
    has_numbers = [any(map(is_number, cells)) for cells in sheet.cells[body][:MARGIN].T]
    named = [n for n in range(len(top)) if top[n] != "" and n != names]
    # A workbook's rows have no ends, so a cell beyond its header is only a note.
    width = max(sheet.lengths[header], names + 1) if sheet.separator else len(top)
    needed = 1 + max([names, *(n for n in named if has_numbers[n])])
    is_enough = sheet.lengths >= needed
    replace(sheet, lengths=np.where(is_enough, width, sheet.lengths)).require_width(body, width)

    columns = {str(top[n]): n for n in named}
    # R and pandas give the column of row numbers no name.
    is_nameless = any(has_numbers[n] and top[n] == "" and n != names for n in range(1, len(top)))
    if not named or len(columns) < len(named) or is_nameless:
        raise ValueError(
            f"{sheet.place(header)} needs a distinct name above each column, beside that of the "
            "samples' names."
        )
    return columns
