"""A fit's loadings as the rows of a CSV file or of a workbook."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, cycle
from typing import Any

import numpy as np

from ..interchange import CoupledFit, Fit, compound_of, structure_of
from ..results.export import Loadings, loadings_of, tabulate_matrices
from ..results.matrices import find_single_mode
from .spreadsheets import MOST_ROWS, Row, as_cells, write_csv, write_workbook


def _tables(fit: Fit) -> list[Loadings]:
    """Return the tables, less switched-off columns, whose prior would pass for a loading."""
    tables = []
    for table, used in zip(loadings_of(fit), fit.supported, strict=True):
        names = zip(table.columns, cycle(used))
        tables.append(table._replace(columns=[n if on else f"{n} (off)" for n, on in names]))
    return tables


def _keys(table: Loadings, with_numbers: bool) -> Iterator[list[Any]]:
    numbers = [None] * len(table.labels) if table.numbers is None else table.numbers.tolist()
    for label, number in zip(as_cells(table.labels), numbers, strict=True):
        yield [label, number] if with_numbers else [label]


def _list_annotations(table: Loadings, names: Iterable[str]) -> list[list[Any]]:
    """Return, for each row, its further coordinates of these names, or blanks."""
    own = table.annotations
    blank = [None] * len(table.labels)
    columns = [as_cells(own[name]) if name in own else blank for name in names]
    return [[column[row] for column in columns] for row in range(len(blank))]


def _place(column: str) -> tuple[bool, bool, bool, list[int]]:
    numbers = [int(word) for word in column.split() if word.isdigit()]
    return "fmax" in column or "area" in column, "unscaled" in column, "std" in column, numbers


def _all_rows(tables: Sequence[Loadings], fit: Fit, has_weights: bool) -> Iterator[Row]:
    columns = sorted(dict.fromkeys(name for table in tables for name in table.columns), key=_place)
    further = dict.fromkeys(name for table in tables for name in table.annotations)
    with_numbers = any(table.numbers is not None for table in tables)
    yield (header := ["mode", "label", *["number"] * with_numbers, *columns, *further])

    def pad(*cells: Any) -> Row:
        return [*cells, *[None] * (len(header) - len(cells))]

    if has_weights:
        core = fit.marginals.core
        yield pad("weight", *[None] * (1 + with_numbers), *core.mean.tolist(), *core.std.tolist())
    for table in tables:
        parts = _keys(table, with_numbers), table.values.tolist(), _list_annotations(table, further)
        for keys, values, notes in zip(*parts, strict=True):
            own = dict(zip(table.columns, values, strict=True))
            yield [table.name, *keys, *map(own.get, columns), *notes]
    if fit.bootstrap is not None:
        yield pad(f"error bars: {fit.kind_of_bars}")


def _mode_rows(table: Loadings) -> Iterator[Row]:
    with_numbers = table.numbers is not None
    yield [table.name, *["number"] * with_numbers, *table.columns, *table.annotations]
    notes = _list_annotations(table, table.annotations)
    for parts in zip(_keys(table, with_numbers), table.values.tolist(), notes, strict=True):
        yield list(chain(*parts))


def _core_rows(fit: Fit, names: Sequence[str]) -> Iterator[Row]:
    core = fit.marginals.core
    layout = structure_of(fit.posterior.block_ranks)
    moments = zip(core.mean.tolist(), core.std.tolist(), strict=True)
    if fit.model == "cp":
        yield ["component", "weight", "std"]
        yield from ([t, *pair] for t, pair in enumerate(moments))
        return
    yield ["block", *(f"{name} column" for name in names), "value", "std"]
    places = ((t, *index) for t, rank in enumerate(layout.ranks) for index in np.ndindex(rank))
    yield from ([*place, *pair] for place, pair in zip(places, moments, strict=True))


def _list_coupled(record: CoupledFit) -> list[Loadings]:
    """Return the scores, and then each data set's weights and other loadings."""
    tables = [record.tabulate_scores()]
    for d, (name, fit) in enumerate(zip(record.names, record.fits, strict=True)):
        core = fit.marginals.core
        own = _tables(fit)
        values = np.hstack([core.mean, core.std])[None]
        tables.append(
            tables[0]._replace(
                name=f"{name} weight", labels=np.array([""]), values=values, annotations={}
            )
        )
        tables += [
            t._replace(name=f"{name} {t.name}") for n, t in enumerate(own) if n != record.modes[d]
        ]
    return tables


def write_loadings(
    path: str, result: Any, summary: str, further: Iterable[tuple[str, Iterable[Row]]] = ()
) -> None:
    """Write the loadings. A workbook also gets the summary, and then the ``further`` sheets."""
    is_plain = (compound := compound_of(result)) is None
    if compound is None:
        tables = _tables(fit := result._fit)
    elif isinstance(compound.record, CoupledFit):
        tables = _list_coupled(compound.record)
        fit = compound.record.fits[0]
    else:
        tables = compound.record.tabulate()
        fit = compound.record.projected
    has_matrices = is_plain and fit.model == "btd" and find_single_mode(fit) is not None
    if path.lower().endswith(".csv"):
        write_csv(path, _all_rows(tables, fit, is_plain and fit.model == "cp"))
        return
    sheets = [(table.name, _mode_rows(table)) for table in tables]
    if is_plain:
        sheets.append(("weights" if fit.model == "cp" else "core", _core_rows(fit, fit.mode_names)))
    if has_matrices and len((table := tabulate_matrices(fit)).labels) < MOST_ROWS:
        sheets.append(("matrices", _mode_rows(table)))
    sheets.append(("summary", ([line] for line in summary.splitlines())))
    write_workbook(path, [*sheets, *further])
