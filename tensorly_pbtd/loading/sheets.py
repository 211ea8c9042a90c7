"""A table's cells as they stand in a file, before any has a meaning."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: Titles and footers are looked for within this many rows of either end.
MARGIN = 500


class NoTable(ValueError):
    """A file or a sheet holds no table of numbers, as one of notes does."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """Without its empty rows, and without empty columns at either side.

    Attributes
    ----------
    source : the file, and the sheet in it, for messages
    cells : trimmed text, or a workbook's numbers and dates; ``""`` where blank
    rows : the number that an editor shows for each row
    lengths : the fields that each row has, blank ones included
    first_column : the number that an editor shows for the first column
    separator : of a text file
    decimal : the decimal mark, if the user has named it
    """

    source: str
    cells: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    first_column: int = 1
    separator: str | None = None
    decimal: str | None = None

    @classmethod
    def of(
        cls, source: str, rows: Sequence[tuple[int, Sequence[Any]]], **conventions: str | None
    ) -> Sheet:
        """From each row's number and cells."""
        rows = [(number, row) for number, row in rows if any(cell != "" for cell in row)]
        if not rows:
            raise NoTable(f"{source} is empty. Export or copy it again.")
        lengths = np.array([len(row) for _, row in rows])
        cells = np.full((len(rows), lengths.max()), "", object)
        for target, (_, row) in zip(cells, rows, strict=True):
            target[: len(row)] = row
        used = np.flatnonzero((cells != "").any(0))
        start, numbers = int(used[0]), np.array([number for number, _ in rows])
        cells = cells[:, start : used[-1] + 1]
        return cls(source, cells, numbers, lengths - start, start + 1, **conventions)

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.source}, row {self.rows[row]}"
        return where if column is None else f"{where}, column {column + self.first_column}"

    def require_width(self, rows: range, width: int) -> None:
        """A short row may have been cut off, and a long one has moved its values."""
        at = slice(rows.start, rows.stop)
        short, long = self.lengths[at] < width, (self.cells[at, width:] != "").any(1)
        if (odd := np.flatnonzero(short | long)).size:
            row, more = rows[odd[0]], "fewer" if short[odd[0]] else "more"
            raise ValueError(
                f"{self.place(row)} has {more} cells than the table's {width} columns. Give every "
                "row one cell a column, with NA or a blank where a value is missing."
            )

    def last_paragraph(self, rows: Sequence[int]) -> list[int]:
        """Those of these rows that no empty row parts from the last one."""
        gaps = self.rows - np.arange(len(self.rows))
        return [row for row in rows if gaps[row] == gaps[rows[-1]]]
