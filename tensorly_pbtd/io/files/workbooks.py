"""The visible sheets of a workbook."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ...runtime.libraries import import_reader
from ...runtime.notices import warn
from .cells import is_number, trimmed
from .no_table import NoTable
from .sheets import Sheet
from .text import require_size

#: A merged range, as its first and last row and its first column, counted from 0.
Merge = tuple[int, int, int]


@dataclass
class _Layout:
    """What pandas does not tell of a sheet."""

    is_hidden: bool = False
    merges: list[Merge] = field(default_factory=list)
    uncomputed: str | None = None


def _attribute(element: ElementTree.Element, name: str) -> str:
    return next((v for key, v in element.items() if key.rpartition("}")[2] == name), "")


def _is_uncomputed(cell: ElementTree.Element, is_stale: bool) -> bool:
    """Return whether a cell has a formula and no result. A writer that computes none stores 0."""
    if cell.find("{*}f") is None:
        return False
    stored = cell.findtext("{*}v")
    if is_stale:
        return stored in (None, "", "0")
    return stored is None or (stored == "" and cell.get("t") != "str")


def _read_sheet_part(part: bytes, layout: _Layout, is_stale: bool) -> None:
    from openpyxl.utils import range_boundaries

    for name in re.findall(rb"""mergeCell ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""", part):
        column, first, _, last = range_boundaries(name.decode())
        layout.merges.append((first - 1, last - 1, column - 1))
    if re.search(rb"[<:]f[ >/]", part):
        cells = ElementTree.fromstring(part).iterfind(".//{*}c")
        found = (cell.get("r", "?") for cell in cells if _is_uncomputed(cell, is_stale))
        layout.uncomputed = next(found, None)


def _excel_layouts(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Layout]]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")) for link in links}
    is_stale = any(s.get("fullCalcOnLoad") in ("1", "true") for s in book.iterfind("{*}calcPr"))
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        layout = _Layout(sheet.get("state", "visible") != "visible")
        part = posixpath.normpath(targets[_attribute(sheet, "id")]).lstrip("/")
        _read_sheet_part(archive.read(part), layout, is_stale)
        yield sheet.get("name", ""), layout


def _open_document_layouts(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Layout]]:
    content = ElementTree.fromstring(archive.read("content.xml"))
    hidden = {
        _attribute(style, "name")
        for style in content.iterfind(".//{*}style")
        if any(_attribute(part, "display") == "false" for part in style)
    }
    for table in content.iterfind(".//{*}table"):
        yield _attribute(table, "name"), _Layout(_attribute(table, "style-name") in hidden)


def _choose_engine(path: str) -> Any:
    """Return openpyxl for a file that it reads, and else None, which leaves it to pandas."""
    if zipfile.is_zipfile(path) and find_spec("openpyxl"):
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "openpyxl"
    return None


def _read_layouts(path: str, book: pd.ExcelFile) -> dict[str, _Layout]:
    if book.engine == "xlrd":
        return {sheet.name: _Layout(sheet.visibility != 0) for sheet in book.book.sheets()}
    if zipfile.is_zipfile(path):  # whichever engine pandas chose for it
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return dict(_excel_layouts(archive))
            if "content.xml" in archive.namelist():
                return dict(_open_document_layouts(archive))
    if book.engine == "calamine":
        visible = import_reader("python_calamine", path, "a workbook").SheetVisibleEnum.Visible
        return {own.name: _Layout(own.visible != visible) for own in book.book.sheets_metadata}
    return {}


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return trimmed(value)
    return "#N/A" if pd.isna(value) else value  # pandas gives NaN for an error


def _as_sheet(
    source: str, cells: np.ndarray, layout: _Layout, decimal: str | None
) -> Sheet | NoTable:
    if layout.uncomputed:
        raise ValueError(
            f"{source}: the formula in cell {layout.uncomputed} has never been computed. Open the "
            "workbook in a spreadsheet program, and save it."
        )
    for first, last, column in layout.merges:
        if first < len(cells) and column < cells.shape[1]:  # it is each of its rows' cell
            cells[first : last + 1, column] = cells[first, column]
    rows = ((n + 1, list(map(_cell, row))) for n, row in enumerate(cells))
    try:
        return Sheet.of(source, rows, decimal=decimal)
    except NoTable as error:
        return error


def read_workbook(path: str, decimal: str | None) -> dict[str, Sheet | NoTable]:
    """Return each visible sheet by its name, or why it is of no use."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
            require_size(sum(part.file_size for part in parts), path)
    try:
        with open(path, "rb") as file:
            book = pd.ExcelFile(file, engine=_choose_engine(path))
            frames = pd.read_excel(book, None, header=None, dtype=object, na_filter=False)
            layouts = _read_layouts(path, book)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each engine has its own
        raise ValueError(f"{path} is damaged, or no workbook ({error}). Save it again.") from error
    sheets = {}
    for name, frame in frames.items():
        source = f"{path}, sheet {name!r}"
        layout = layouts.get(name, _Layout())
        if not layout.is_hidden:
            sheets[trimmed(name)] = _as_sheet(source, frame.to_numpy(object, True), layout, decimal)
        elif any(map(is_number, frame.to_numpy().flat)):
            warn(f"{source} is hidden, and is left out. Unhide it if it holds a sample.")
    if not sheets:
        raise NoTable(f"{path} has no visible sheet. Unhide those that hold the data.")
    return sheets
