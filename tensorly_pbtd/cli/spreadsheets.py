"""CSV files and workbooks, in which a label is never taken for a formula."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from matlab_bridge.matfile.atomic import replacing
from matlab_bridge.matfile.errors import about

from ..runtime.libraries import require_tables

MOST_ROWS, _LONGEST_TITLE = 2**20 - 1, 31  # Excel's limits
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
Row = Sequence[Any]


def is_spreadsheet(path: str) -> bool:
    return path.lower().endswith((".csv", ".xlsx"))


def check_spreadsheet(path: str, shape: Sequence[int] = ()) -> None:
    if not is_spreadsheet(path):
        raise ValueError(about(path, "loadings are written as .csv or .xlsx. Choose such a name."))
    if path.lower().endswith(".xlsx"):
        require_tables("Writing .xlsx", ("openpyxl",))
        if max(shape, default=0) > MOST_ROWS:
            raise ValueError(about(path, f"a sheet cannot have {max(shape):,} rows. Use .csv."))


def as_cells(labels: np.ndarray) -> list[Any]:
    cells = np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels
    return list(cells.tolist())


def _as_text(cell: Any) -> Any:
    """Return the cell as one that stays text: a leading apostrophe says so."""
    is_formula = isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[-=+@]", cell)
    if is_formula:
        return f"'{cell}"
    return cell


def write_csv(path: str, rows: Iterable[Row]) -> None:
    with replacing(path) as file:
        # With a byte-order mark, Excel reads it as UTF-8.
        text = io.TextIOWrapper(file, "utf-8-sig", "replace", newline="")
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_as_text, row) for row in rows)
        text.detach()


def write_workbook(path: str, sheets: Iterable[tuple[str, Iterable[Row]]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("?", value))
        text.data_type = "s"
        text.quotePrefix = value != _as_text(value)
        return text

    book = Workbook(write_only=True)
    for name, rows in sheets:
        title = re.sub(r"[][:*?/\\'\n\r\t]", " ", _NOT_IN_XML.sub(" ", name))
        # Two letters are left for the number that a repeated title gets.
        sheet = book.create_sheet(title[: _LONGEST_TITLE - 2].strip() or "mode")
        sheet.freeze_panes = "A2"
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])
    book.save(packed := io.BytesIO())  # which closes its temporary files, whatever follows
    with replacing(path) as file:
        file.write(packed.getbuffer())
