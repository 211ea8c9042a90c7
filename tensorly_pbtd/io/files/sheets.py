"""A table's cells as they stand in a file, before any has a meaning."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...runtime.memory import require_memory
from ...runtime.notices import warn
from .cells import as_labels, as_numbers, is_missing, is_number, is_text, without_unit
from .grids import GridAxis
from .no_table import NoTable

#: Titles and footers are looked for within this many rows of either end.
MARGIN = 500
_NUMBERS_IN_A_NOTE = 2
_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")  # of a spreadsheet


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
    chosen : if only some columns were kept, the number that an editor shows for each
    """

    source: str
    cells: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    first_column: int = 1
    separator: str | None = None
    decimal: str | None = None
    chosen: np.ndarray | None = None

    @classmethod
    def of(
        cls, source: str, rows: Iterable[tuple[int, Sequence[Any]]], **conventions: Any
    ) -> Sheet:
        """Return the sheet of these rows, each given as its number and its cells."""
        flat = list[Any]()
        numbers = array("i")
        sizes = array("i")
        for number, row in rows:
            if row.count("") < len(row):
                flat += row
                numbers.append(number)
                sizes.append(len(row))
        if not flat:
            raise NoTable(f"{source} is empty. Export or copy it again.")
        lengths = np.asarray(sizes)
        require_memory(8 * len(lengths) * int(lengths.max()), source, "Remove its longest row.")
        cells = np.fromiter(flat, object, len(flat))
        flat = []
        if (lengths < lengths.max()).any():
            given = cells
            cells = np.full((len(lengths), lengths.max()), "", object)
            cells[np.arange(lengths.max()) < lengths[:, None]] = given
        cells = cells.reshape(len(lengths), -1)
        used = np.flatnonzero((cells != "").any(0))
        start = int(used[0])
        cells = cells[:, start : used[-1] + 1]
        return cls(source, cells, np.asarray(numbers), lengths - start, start + 1, **conventions)

    def number_columns(self, columns: Any) -> Any:
        """Return the numbers that an editor shows for these columns, or for one."""
        if self.chosen is None:
            return np.add(columns, self.first_column)
        return self.chosen[columns]

    def select(self, rows: np.ndarray, columns: list[int]) -> Sheet:
        """Return the sheet of these rows and columns, in this order."""
        return replace(
            self,
            cells=self.cells[np.ix_(rows, np.array(columns))],
            rows=self.rows[rows],
            lengths=np.greater.outer(self.lengths[rows], columns).sum(1),
            chosen=self.number_columns(columns),
        )

    def place(self, row: int, column: int | None = None) -> str:
        where = f"{self.source}, row {self.rows[row]}"
        if column is None:
            return where
        return f"{where}, column {self.number_columns(column)}"

    @property
    def label_decimal(self) -> str:
        return self.decimal or ("," if self.separator == ";" else ".")

    def numbers(self, rows: Any, columns: Any) -> np.ndarray:
        """Return the cells in these rows and columns as a matrix of floats."""

        def place(position: int) -> str:
            return self.place(rows[position // len(columns)], columns[position % len(columns)])

        return as_numbers(self.cells[np.ix_(rows, columns)], place, self.separator, self.decimal)

    def axis(self, cells: Any, name: Any, word: str, places: np.ndarray) -> GridAxis:
        """Return these cells as labels. They stand in the rows or columns numbered ``places``."""
        blank = [cell == "" or bool(_ERROR.fullmatch(str(cell))) for cell in cells]
        if all(is_number(c) or is_missing(c) for c in cells) and any(map(is_number, cells)):
            blank = list(map(is_missing, cells))
        if any(blank):
            cell = cells[at := blank.index(True)]
            raise ValueError(
                f"{self.source}, {word} {places[at]} has values but no label"
                f"{f', only {cell!r}' if cell else ''}. Give it one, or remove it."
            )
        labels = as_labels(without_unit(cells), self.source, self.label_decimal)
        texts = np.flatnonzero(list(map(is_text, cells)))
        if len(texts) == 1 < len(cells) - 1:
            warn(
                f"{self.source}, {word} {places[texts[0]]}: the label {cells[texts[0]]!r} is not a "
                "number as the others are, so all of them are kept as text."
            )
        return GridAxis(name if is_text(name) else None, labels, word, places)

    def row_axis(self, rows: Any, column: int, name: Any = "") -> GridAxis:
        return self.axis(self.cells[rows, column], name, "row", self.rows[rows])

    def column_axis(self, row: int, columns: Any, name: Any = "") -> GridAxis:
        return self.axis(self.cells[row, columns], name, "column", self.number_columns(columns))

    def read_coordinate(self, rows: Any, column: int) -> np.ndarray:
        """Return a column's cells as a further coordinate. A blank is NA, or NaN among numbers."""
        cells = self.cells[rows, column]
        has_holes = any(map(is_missing, cells)) and any(map(is_number, cells))
        if has_holes and not any(map(is_text, cells)):
            return self.numbers(rows, [column])[:, 0]
        filled = ["NA" if cell == "" else cell for cell in cells]
        return as_labels(filled, self.source, self.label_decimal)

    def warn_of_numbers(self, skipped: Iterable[int]) -> None:
        """Warn of the first of these rows that has too many numbers for a note."""
        for row in skipped:
            if sum(map(is_number, self.cells[row])) > _NUMBERS_IN_A_NOTE:
                warn(f"{self.place(row)} holds numbers, but is outside the table and is left out.")
                return

    def require_width(self, rows: range, width: int) -> None:
        """Refuse a short row, which may be cut off, and a long one, whose values have moved."""
        at = slice(rows.start, rows.stop)
        short = self.lengths[at] < width
        long = (self.cells[at, width:] != "").any(1)
        if (odd := np.flatnonzero(short | long)).size:
            row = rows[odd[0]]
            more = "fewer" if short[odd[0]] else "more"
            raise ValueError(
                f"{self.place(row)} has {more} cells than the table's {width} columns. Give every "
                "row one cell a column, with NA or a blank where a value is missing."
            )

    def last_paragraph(self, rows: Sequence[int]) -> list[int]:
        """Return those of these rows that no empty row parts from the last one."""
        gaps = self.rows - np.arange(len(self.rows))
        return [row for row in rows if gaps[row] == gaps[rows[-1]]]
