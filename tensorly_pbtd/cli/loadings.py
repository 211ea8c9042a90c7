"""A fit's loadings as the rows of a CSV file or of a workbook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..interchange import Fit, structure_of
from ..results.export import Loadings, loadings_of
from .spreadsheets import Row, as_cells, write_csv, write_workbook


def _tables(fit: Fit) -> list[Loadings]:
    """Return the tables, less switched-off columns, whose prior would pass for a loading."""
    tables = []
    for table, used in zip(loadings_of(fit), fit.supported, strict=True):
        names = zip(table.columns, [*used, *used], strict=True)
        tables.append(table._replace(columns=[n if on else f"{n} (off)" for n, on in names]))
    return tables


def _keys(table: Loadings, with_numbers: bool) -> Iterator[list[Any]]:
    numbers = [None] * len(table.labels) if table.numbers is None else table.numbers.tolist()
    for label, number in zip(as_cells(table.labels), numbers, strict=True):
        yield [label, number] if with_numbers else [label]


def _place(column: str) -> tuple[bool, list[int]]:
    return "std" in column, [int(word) for word in column.split() if word.isdigit()]


def _all_rows(fit: Fit) -> Iterator[Row]:
    tables = _tables(fit)
    columns = sorted(dict.fromkeys(name for table in tables for name in table.columns), key=_place)
    with_numbers = any(table.numbers is not None for table in tables)
    yield ["mode", "label", *["number"] * with_numbers, *columns]
    if fit.model == "cp":
        core = fit.marginals.core
        yield ["weight", *[None] * (1 + with_numbers), *core.mean.tolist(), *core.std.tolist()]
    for table in tables:
        for keys, values in zip(_keys(table, with_numbers), table.values.tolist(), strict=True):
            own = dict(zip(table.columns, values, strict=True))
            yield [table.name, *keys, *map(own.get, columns)]
    if fit.bootstrap is not None:
        yield [f"error bars: {fit.kind_of_bars}", *[None] * (1 + with_numbers + len(columns))]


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


def write_loadings(path: str, fit: Fit, summary: str) -> None:
    if path.lower().endswith(".csv"):
        write_csv(path, _all_rows(fit))
        return
    tables = _tables(fit)
    sheets = [(table.name, _mode_rows(table)) for table in tables]
    sheets.append(("weights" if fit.model == "cp" else "core", _core_rows(fit, fit.mode_names)))
    write_workbook(path, [*sheets, ("summary", ([line] for line in summary.splitlines()))])
