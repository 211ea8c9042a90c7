"""A fit's loadings as a CSV file or a workbook, in which a label is never taken for a formula."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np

from tensorly_pbtd.interchange import Fit, Loadings, loadings_of, require_tables, structure_of

from ..matfile.atomic import replacing
from ..matfile.errors import about

_MOST_ROWS, _LONGEST_TITLE = 2**20 - 1, 31  # Excel's limits
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
Row = Sequence[Any]


def is_spreadsheet(path: str) -> bool:
    return path.lower().endswith((".csv", ".xlsx"))


def check_spreadsheet(path: str, shape: Sequence[int] = ()) -> None:
    if not is_spreadsheet(path):
        raise ValueError(about(path, "loadings are written as .csv or .xlsx. Choose such a name."))
    if path.lower().endswith(".xlsx"):
        require_tables("Writing .xlsx", ("openpyxl",))
        if max(shape, default=0) > _MOST_ROWS:
            raise ValueError(about(path, f"a sheet cannot have {max(shape):,} rows. Use .csv."))


def _keys(table: Loadings, with_numbers: bool) -> Iterator[list[Any]]:
    labels = table.labels
    labels = np.datetime_as_string(labels, "auto") if labels.dtype.kind == "M" else labels
    numbers = [None] * len(labels) if table.numbers is None else table.numbers.tolist()
    for label, number in zip(labels.tolist(), numbers, strict=True):
        yield [label, number] if with_numbers else [label]


def _as_text(cell: Any) -> Any:
    """A spreadsheet program takes a leading apostrophe to mean text."""
    is_formula = isinstance(cell, str) and re.match(r"[\t\r\n]|\s*[-=+@]", cell)
    return f"'{cell}" if is_formula else cell


def _write_csv(file: BinaryIO, fit: Fit) -> None:
    tables = loadings_of(fit)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = sorted(names, key=lambda name: name.endswith(" std"))
    with_numbers = any(table.numbers is not None for table in tables)
    # With a byte-order mark, Excel reads it as UTF-8.
    text = io.TextIOWrapper(file, "utf-8-sig", "replace", newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["mode", "label", *["number"] * with_numbers, *columns])
    if fit.model == "cp":
        core = fit.marginals.core
        writer.writerow(
            ["weight", *[None] * (1 + with_numbers), *core.mean.tolist(), *core.std.tolist()]
        )
    for table in tables:
        for keys, values in zip(_keys(table, with_numbers), table.values.tolist(), strict=True):
            own = dict(zip(table.columns, values, strict=True))
            writer.writerow([*map(_as_text, (table.name, *keys)), *map(own.get, columns)])
    text.detach()


def _mode_rows(table: Loadings) -> Iterator[Row]:
    with_numbers = table.numbers is not None
    yield [table.name, *["number"] * with_numbers, *table.columns]
    for keys, values in zip(_keys(table, with_numbers), table.values.tolist(), strict=True):
        yield [*keys, *values]


def _core_rows(fit: Fit, names: Sequence[str]) -> Iterator[Row]:
    core, layout = fit.marginals.core, structure_of(fit.posterior.block_ranks)
    moments = zip(core.mean.tolist(), core.std.tolist(), strict=True)
    if fit.model == "cp":
        yield ["component", "weight", "std"]
        yield from ([t, *pair] for t, pair in enumerate(moments))
        return
    yield ["block", *(f"{name} column" for name in names), "value", "std"]
    places = ((t, *index) for t, rank in enumerate(layout.ranks) for index in np.ndindex(rank))
    yield from ([*place, *pair] for place, pair in zip(places, moments, strict=True))


def _write_workbook(file: BinaryIO, fit: Fit, summary: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book, tables = Workbook(write_only=True), loadings_of(fit)

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("?", value))
        text.data_type, text.quotePrefix = "s", value != _as_text(value)
        return text

    def add(name: str, rows: Iterator[Row]) -> None:
        title = re.sub(r"[][:*?/\\'\n\r\t]", " ", _NOT_IN_XML.sub(" ", name))
        sheet = book.create_sheet(
            title[: _LONGEST_TITLE - 2].strip() or "mode"
        )  # it numbers repeats
        sheet.freeze_panes = "A2"
        for row in rows:
            sheet.append([cell(sheet, value) for value in row])

    for table in tables:
        add(table.name, _mode_rows(table))
    add("weights" if fit.model == "cp" else "core", _core_rows(fit, [t.name for t in tables]))
    add("summary", ([line] for line in summary.splitlines()))
    book.save(file)


def write_loadings(path: str, fit: Fit, summary: str) -> None:
    with replacing(path) as file:
        if path.lower().endswith(".csv"):
            _write_csv(file, fit)
        else:
            _write_workbook(file, fit, summary)
