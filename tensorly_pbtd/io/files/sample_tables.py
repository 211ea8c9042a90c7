"""A table with a row for each sample, such as its groups or its known amounts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .cells import as_labels, is_missing, is_number
from .sheets import Sheet
from .sources import find_kind
from .text import read_text
from .workbooks import read_workbook


@dataclass(frozen=True, eq=False)
class SampleTable:
    """The first row names the columns, and the first column the samples."""

    sheet: Sheet

    @classmethod
    def read(cls, path: str, encoding: str | None, decimal: str | None) -> SampleTable:
        if (kind := find_kind(path)) not in ("text", "workbook"):
            raise ValueError(f"{path} is not a table. Give a CSV file or a workbook.")
        sheets = (
            [read_text(path, encoding, decimal)]
            if kind == "text"
            else read_workbook(path, decimal).values()
        )
        if len(usable := [sheet for sheet in sheets if isinstance(sheet, Sheet)]) != 1:
            raise ValueError(f"{path} has {len(usable)} sheets with a table. It must have one.")
        sheet = usable[0]
        names = [str(cell) for cell in usable[0].cells[0, 1:]]
        is_named = all(names) and len(set(names)) == len(names) and not any(map(is_number, names))
        if min(sheet.cells.shape) < 2 or not is_named:
            raise ValueError(
                f"{path} needs the samples' names in its first column, and a distinct name above "
                "each of the others."
            )
        sheet.require_width(range(1, len(sheet.cells)), sheet.cells.shape[1])
        return cls(sheet)

    @property
    def names(self) -> list[str]:
        return [str(cell) for cell in self.sheet.cells[0, 1:]]

    def read_samples(self, as_text: bool) -> np.ndarray:
        """Return the samples' names, as they are written or as numbers and dates where they are."""
        sheet = self.sheet
        if blank := [row for row, cell in enumerate(sheet.cells[1:, 0], 1) if cell == ""]:
            raise ValueError(f"{sheet.place(blank[0])} has values but no sample's name.")
        if as_text:
            return np.array([str(cell) for cell in sheet.cells[1:, 0]])
        return as_labels(sheet.cells[1:, 0], sheet.source, sheet.label_decimal)

    def read_numbers(self) -> np.ndarray:
        return self.sheet.numbers(*(range(1, length) for length in self.sheet.cells.shape))

    def read_labels(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return each column's labels in these rows. A blank is NA, or NaN among numbers."""
        sheet = self.sheet
        columns = {}
        for n, name in enumerate(self.names, 1):
            cells = sheet.cells[1:, n][rows]
            if any(map(is_missing, cells)) and all(is_missing(c) or is_number(c) for c in cells):
                columns[name] = sheet.numbers(rows + 1, [n])[:, 0]
            else:
                filled = ["NA" if cell == "" else cell for cell in cells]
                columns[name] = as_labels(filled, sheet.source, sheet.label_decimal)
        return columns
