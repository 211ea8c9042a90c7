"""One table, or one for each sample, as a grid: long or wide, in memory or in a file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..labels import as_coordinates
from ..stacking import gather
from ..tables import is_table
from .annotated import (
    choose_variables,
    has_keys,
    has_text_and_numbers,
    read_annotated_sheet,
    split_frame,
)
from .cells import as_labels, without_unit
from .grids import SAMPLE, Grid, GridAxis, stacked
from .images import orient_alike
from .instruments import INSTRUMENTS
from .long import (
    Columns,
    Records,
    columns_of_frame,
    columns_of_sheet,
    frame_numbers,
    join_duplicates,
    joined,
    lists_columns,
    looks_long,
    pivoted,
    records_of,
)
from .mass_spectra import fill_absent_masses
from .nested import read_map, read_stacked_header
from .ragged import pad_runs
from .sheets import Sheet
from .shimadzu import read_lab_solutions
from .wide import read_matrix


def _frame_axis(index: Any, word: str, source: str) -> GridAxis:
    if isinstance(index, pd.RangeIndex) and index.name is None and index.start == 0:
        return GridAxis(word=word)
    labels = as_coordinates(index.to_numpy())
    if labels.dtype.kind == "U":  # pandas reads a header of numbers as text
        labels = as_labels(without_unit(labels.tolist()), source)
    return GridAxis(None if index.name is None else str(index.name), labels, word)


def _frame_matrix(table: Any, source: str) -> Grid:
    """Return a Series or a DataFrame as a grid. Its columns of text label its rows."""
    notes: dict[str, np.ndarray] = {}
    if table.ndim == 2 and len(table):
        table, notes = split_frame(table, source)
    frame = table.to_frame() if table.ndim == 1 else table
    if frame.empty:
        raise ValueError(f"{source} is an empty table.")

    def place(position: int) -> str:
        row, column = divmod(position, frame.shape[1])
        return f"{source}, row {frame.index[row]}, column {frame.columns[column]!r}"

    values = frame_numbers([column for _, column in frame.items()], place).reshape(table.shape)
    rows, *columns = map(_frame_axis, table.axes, ("row", "column"), [source] * 2)
    return Grid(source, values, (replace(rows, annotations=notes), *columns)).tidied()


def _is_long(table: Columns, is_open: bool) -> bool:
    """Return whether a table has keys, although nobody named them. See ``looks_long``."""
    table = table.without_row_numbers()
    if looks_long(table, is_open):
        return True
    has_repeated_text = len(table.names) > 2 and not (
        table.holds_numbers(0) or table.columns[0].is_unique
    )
    return has_repeated_text and has_keys(table, None)


def array_grid(array: Any, source: str) -> Grid:
    gathered = gather(array, source)
    values = np.ma.asarray(gathered.array)
    labels = gathered.labels
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{source} must be a table, an array or a path, but is {array!r:.60}.")
    filled = (
        np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.array(values)
    )
    if labels is None:
        return Grid(source, filled, (GridAxis(),) * values.ndim)
    names = [name if labels.is_named(n) else None for n, name in enumerate(labels.names)]
    return Grid(source, filled, tuple(map(GridAxis, names, labels.coordinates)))


@dataclass(frozen=True)
class Reader:
    """The arguments are those of ``to_tensor``. With ``samples``, each table is one."""

    modes: Sequence[Any] | None
    values: Any
    samples: bool = False
    duplicates: str | None = None

    def _columns(self, table: Any, source: str) -> Columns | None:
        if not isinstance(table, Sheet):
            return columns_of_frame(table, source)
        wanted = [*(self.modes or ()), *([self.values] if isinstance(self.values, str) else ())]
        try:
            return columns_of_sheet(table, wanted)
        except ValueError:  # a ragged row, unless this was a title above a matrix
            if self.values is None:
                return None
            raise

    def _keys(self, columns: Columns) -> Sequence[Any] | None:
        if self.modes is not None and self.samples and not columns.has(self.modes[:1]):
            return self.modes[1:]
        return self.modes

    @property
    def _asks_for_variables(self) -> bool:
        """Whether ``values`` is a list of columns or a pattern, which make a mode."""
        if isinstance(self.values, str):
            return "*" in self.values
        return lists_columns(self.values)

    def _read_wide(
        self, table: Any, source: str, columns: Columns | None, keys: Sequence[Any] | None
    ) -> Grid | None:
        """Return a wide table that has columns of text or chosen variables, or None for another."""
        if self.values is not None and not self._asks_for_variables:
            return None
        if columns is not None:
            # A matrix has two modes, which its columns do not name.
            is_keyed = keys is not None and (len(keys) > 2 or columns.has(keys))
            if is_keyed or not len(columns.rows):
                return None
            if has_keys(columns.without_row_numbers(), self.values):
                return None

        matrix = None
        if isinstance(table, Sheet):
            matrix = read_annotated_sheet(table)
            if matrix is None and self._asks_for_variables:
                matrix = read_matrix(table)
        elif table.ndim == 2 and (self._asks_for_variables or has_text_and_numbers(table)):
            matrix = _frame_matrix(table, source)
        if matrix is not None and self._asks_for_variables:
            return choose_variables(matrix, self.values)
        return matrix

    def read(self, table: Any, source: str) -> Grid | Records:
        if not (isinstance(table, Sheet) or is_table(table)):
            if isinstance(table, Grid):
                return table
            return array_grid(table, source).tidied()
        if isinstance(table, Sheet) and self.values is None:
            for read_layout in (read_lab_solutions, *INSTRUMENTS, read_stacked_header, read_map):
                if (grid := read_layout(table)) is not None:
                    return grid
        columns = self._columns(table, source)
        keys = None if columns is None else self._keys(columns)
        if columns is not None and keys is None and is_table(table) and table.index.nlevels > 1:
            keys = columns.names[: table.index.nlevels]
        if (matrix := self._read_wide(table, source, columns, keys)) is not None:
            return matrix
        if columns is not None:
            is_named = keys is not None and len(keys) > 1 and columns.has(keys)
            if self.values is not None or is_named or _is_long(columns, is_open=keys is None):
                records = records_of(columns, keys, self.values)
                return join_duplicates(records, self.duplicates) if self.duplicates else records
        if not isinstance(table, Sheet):
            return _frame_matrix(table, source)
        matrix = read_matrix(table)
        if self.values is not None:
            raise ValueError(
                f"values is {self.values!r}, but no row of {source} names such a column. Leave "
                "values out for a table that holds a matrix."
            )
        return matrix


def grid_of(part: Grid | Records) -> Grid:
    if isinstance(part, Grid):
        return part
    return pivoted(part)


def grid_of_samples(
    source: str, parts: Mapping[Any, Grid | Records], is_labelled: bool = True, ragged: bool = False
) -> Grid:
    """Return the samples stacked. Long tables may lack entries, but matrices share a grid."""
    labels = as_coordinates(pd.Index(list(parts), tupleize_cols=False)) if is_labelled else None
    records = [part for part in parts.values() if isinstance(part, Records)]
    if len(records) < len(parts):
        grids = fill_absent_masses(orient_alike(list(map(grid_of, parts.values()))))
        grids = pad_runs(source, grids, ragged)
        return stacked(source, dict(zip(parts, grids, strict=True)), labels)
    whole = joined(source, records)
    if all(len(part.labels[0]) == 1 for part in records) and len(whole.labels[0]) == len(parts):
        return pivoted(whole)  # each table names its own sample
    owners = np.repeat(np.arange(len(parts)), [len(part.values) for part in records])
    return pivoted(
        replace(
            whole,
            names=[SAMPLE, *whole.names],
            labels=[np.arange(len(parts)) if labels is None else labels, *whole.labels],
            codes=[owners, *whole.codes],
        )
    )
