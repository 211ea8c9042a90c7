"""A table with a row for each entry: finding its keys and values, and pivoting it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.memory import require_memory
from ...runtime.notices import warn
from ..labels import as_coordinates
from ..spelling import warn_of_look_alikes
from ..tables import key_columns
from ..times import time_positions
from .cells import as_labels, as_numbers, is_missing, is_number, is_text, natural_key, trimmed
from .dates import read_dates
from .grids import Grid, GridAxis, shown
from .sheets import MARGIN, Sheet

VARIABLE = "variable"
_MOST_LISTED = 12
_ROW_NUMBERS = re.compile(
    r"(?i)unnamed: 0|\.\.\.1|x|#|index|(?:row|record|obs)?[ _.]?(?:id|no\.?|nr\.?)?"
)


def is_row_number_name(name: Any) -> bool:
    """Return whether a column's name is one that programs and people give the rows' numbers."""
    return bool(_ROW_NUMBERS.fullmatch(str(name)))


def _plain(name: Any) -> str:
    return trimmed(str(name)).casefold()


@dataclass(frozen=True, eq=False)
class Columns:
    """A table's columns, under their names.

    Attributes
    ----------
    rows : what each row is called in messages
    sheet : where the cells came from, if they are still text
    """

    source: str
    names: list[Any]
    columns: list[pd.Series]
    rows: Any
    sheet: Sheet | None = None
    _codes: dict[int, np.ndarray] = field(default_factory=dict)

    def position(self, name: Any) -> int | None:
        for spelling in (lambda text: text, _plain):
            found = [n for n, own in enumerate(self.names) if spelling(own) == spelling(name)]
            if len(found) > 1:
                raise ValueError(f"{self.source} has {len(found)} columns called {name!r}.")
            if found:
                return found[0]
        return None

    def has(self, names: Sequence[Any]) -> bool:
        return all(self.position(name) is not None for name in names)

    def listing(self, positions: Sequence[int]) -> str:
        names = [repr(self.names[n]) for n in positions]
        return ", ".join(names[:_MOST_LISTED]) + (", ..." if len(names) > _MOST_LISTED else "")

    def require(self, name: Any, argument: str) -> int:
        if (position := self.position(name)) is None:
            raise ValueError(
                f"{argument} names {name!r}, but {self.source} has no such column. It has "
                f"{self.listing(range(len(self.names)))}."
            )
        return position

    def codes(self, position: int) -> np.ndarray:
        """Return a number for each cell of a column, which equal cells share."""
        if position not in self._codes:
            found = pd.factorize(self.columns[position], use_na_sentinel=False)[0]
            self._codes[position] = found.astype(np.int32)
        return self._codes[position]

    def without_row_numbers(self) -> Columns:
        """Return the table less a first column that only numbers its rows."""
        is_index = len(self.names) > 3 and is_row_number_name(self.names[0])
        if not (is_index and are_row_numbers(self.columns[0].to_numpy()[:MARGIN])):
            return self
        if not self.columns[0].is_unique:
            return self
        return Columns(self.source, self.names[1:], self.columns[1:], self.rows, self.sheet)

    def holds_numbers(self, position: int) -> bool:
        column = self.columns[position]
        if column.dtype.kind in "biuf":
            return True
        cells = column.iloc[:MARGIN].tolist()
        return sum(map(is_number, cells)) > sum(map(is_text, cells))


def columns_of_frame(table: Any, source: str) -> Columns:
    frame = table.to_frame(table.name or "value") if table.ndim == 1 else table
    index = frame.index
    levels = [n for n, name in enumerate(index.names) if name is not None or index.nlevels > 1]
    levels = [n for n in levels if index.names[n] not in frame.columns]
    names = [f"level {n}" if index.names[n] is None else index.names[n] for n in levels]
    columns = [index.get_level_values(n).to_series() for n in levels]
    columns += [column for _, column in frame.items()]
    rows = np.arange(len(frame)) if levels or not index.is_unique else index
    return Columns(source, [*names, *frame.columns], columns, rows)


def are_row_numbers(cells: Any) -> bool:
    """Return whether the cells are distinct whole numbers, as a table's rows keep in any order."""
    texts = [str(cell) for cell in cells[:MARGIN]]
    return len(set(texts)) == len(texts) > 1 and all(map(str.isdecimal, texts))


def _header(sheet: Sheet, wanted: Sequence[Any]) -> int | None:
    """Return the row with most of the wanted names, or else the names above the first number."""
    head = sheet.cells[:MARGIN]
    counts = (
        [len(set(map(_plain, wanted)) & set(map(_plain, row))) for row in head] if wanted else [0]
    )
    if max(counts):
        return counts.index(max(counts))
    width = int(np.median((sheet.cells[-MARGIN:] != "").sum(1)))
    named = []
    for number, row in enumerate(head):
        cells = row[row != ""]
        if len(cells) >= width and any(map(is_number, cells)):
            break
        # R and pandas give the column of row numbers no name.
        is_numbered = row[0] == "" and are_row_numbers(head[number + 1 :, 0])
        if len(set(cells)) == len(cells) >= max(width - is_numbered, 2):
            named.append(number)
    if named:
        return sheet.last_paragraph(named)[0]
    return None


def columns_of_sheet(sheet: Sheet, wanted: Sequence[Any]) -> Columns | None:
    """Return the sheet's columns, or None if no row names them."""
    if (header := _header(sheet, wanted)) is None:
        return None
    cells = sheet.cells
    start = header + 1
    stop = len(sheet.cells)
    used = np.flatnonzero(cells[header] != "")

    def holds_units(row: int) -> bool:
        """Return whether the row has no number, and none of the keys below."""
        below = cells[row + 1 :]
        recurs = (np.any(below[:, n] == cells[row, n]) for n in used if cells[row, n] != "")
        return len(below) > 0 and not any(map(is_number, cells[row])) and not any(recurs)

    start += start < stop and holds_units(start)
    while start < stop and np.all(cells[stop - 1, 1:] == "") and sheet.lengths[stop - 1] < 2:
        stop -= 1  # a note below the table
    sheet.require_width(range(start, stop), int(used[-1]) + 1)
    for n in () if wanted else np.setdiff1d(range(1, used[-1]), used):
        if (cells[start:stop, n] != "").any():
            raise ValueError(f"{sheet.place(header, n)} has no name for the values below it.")
    columns = [pd.Series(cells[start:stop, n], dtype=object, copy=False) for n in used]
    return Columns(sheet.source, list(cells[header, used]), columns, sheet.rows[start:stop], sheet)


def _count(codes: Sequence[np.ndarray]) -> int:
    """Return the number of distinct combinations."""
    joint = np.zeros(len(codes[0]) if codes else 1, np.int64)
    for own in codes:
        if int(joint.max(initial=0)) > 2**31:  # the next product could overflow
            joint = np.unique(joint, return_inverse=True)[1]
        joint *= int(own.max(initial=0)) + 1
        joint += own
    joint.sort()
    return int(np.count_nonzero(joint[1:] != joint[:-1])) + bool(len(joint))


def count_keys(table: Columns, keys: Sequence[int]) -> tuple[int, int]:
    """Return how many combinations of these columns' labels occur, and how many could."""
    codes = [table.codes(n) for n in keys]
    return _count(codes), math.prod(int(own.max()) + 1 for own in codes)


def guess_keys(table: Columns, taken: Sequence[int] = ()) -> list[int]:
    """Return the columns that repeat their labels, and are needed to tell the rows apart."""
    n_rows = len(table.rows)
    free = [n for n in range(len(table.names)) if n not in taken]
    numeric = [n for n in free if table.holds_numbers(n)]
    texts = [n for n in free if n not in numeric]
    codes: dict[int, np.ndarray] = {}
    for n in texts + numeric[: None if taken else -1]:  # the values are most often last
        if _count(list(codes.values())) == n_rows:
            break
        own = table.codes(n)
        if own.max(initial=0) < (n_rows / 2 if n in numeric else n_rows - 1):
            codes[n] = own
        elif n in numeric and codes and n > min(codes):  # the values have begun
            break
    total = _count(list(codes.values()))
    for n in reversed(list(codes)):  # such as a subject's group, which adds nothing
        if _count([own for other, own in codes.items() if other != n]) == total:
            del codes[n]
    return sorted(codes)


def _warn_of_spare_keys(table: Columns, keys: Sequence[int], used: Sequence[int]) -> None:
    """Warn of text that follows no key, and so may be one in a table with many gaps."""
    codes = [table.codes(n) for n in keys]
    for n in range(len(table.names)):
        if n not in (*keys, *used) and not table.holds_numbers(n):
            own = table.codes(n)
            if all(_count([key, own]) > _count([key]) for key in codes):
                warn(
                    f"{table.source}: {table.listing(keys)} tell the rows apart, so the column "
                    f"{table.names[n]!r} is left out. Name the keys with modes= to be sure."
                )


def looks_long(table: Columns, is_open: bool) -> bool:
    """Return whether it has keys. A matrix has a label for each row, and no other text.

    If the reading ``is_open``, keys are also looked for behind a column of distinct values.
    """
    if len(table.names) < 3 or not len(table.rows):
        return False
    if any(
        not table.holds_numbers(n) and not all(map(is_missing, table.columns[n]))
        for n in range(1, len(table.names))
    ):
        return True
    if table.codes(0).max() == len(table.rows) - 1 or len(keys := guess_keys(table)) < 2:
        if not is_open or not table.holds_numbers(0):
            return False
        return bool(
            key_columns(pd.DataFrame({n: c.to_numpy() for n, c in enumerate(table.columns)}))
        )
    n_distinct, n_cells = count_keys(table, keys)
    # Columns of small counts repeat themselves too, but fill their grid thinly and by chance.
    return not table.holds_numbers(0) or n_cells < 2 * n_distinct > 1.8 * len(table.rows)


@dataclass(frozen=True, eq=False)
class Records:
    """Each row's labels, as positions among the distinct ``labels``, and its values.

    A table with a single key is a wide one, and ``annotations`` has its further text by that key.
    """

    source: str
    names: list[str]
    labels: list[np.ndarray]
    codes: list[np.ndarray]
    values: np.ndarray
    variables: list[str] | None
    place: Callable[[int], str]
    annotations: Mapping[str, np.ndarray] = field(default_factory=dict)


def lists_columns(values: Any) -> bool:
    """Return whether the argument ``values`` is a list of columns, and not one name or pattern."""
    return isinstance(values, list | tuple | pd.Index | np.ndarray)


def _value_columns(table: Columns, values: Any, keys: Sequence[int]) -> tuple[list[int], bool]:
    """Return the columns of values, and whether they are to form a mode."""
    free = [n for n in range(len(table.names)) if n not in keys]
    if lists_columns(values):
        return [table.require(name, "values") for name in values], True
    if isinstance(values, str) and "*" in values and table.position(values) is None:
        found = [n for n in free if fnmatchcase(str(table.names[n]), values)]
        return list(filter(table.holds_numbers, found)) or [table.require(values, "values")], True
    if values is not None:
        return [table.require(values, "values")], False
    numeric = list(filter(table.holds_numbers, free))
    if len(numeric) == 1 or len(free) == 1:
        return numeric or free, False
    if not numeric:
        raise ValueError(f"{table.source} has no column of numbers beside {table.listing(keys)}.")
    raise ValueError(
        f"{table.source} has several columns of numbers: {table.listing(numeric)}. Name one with "
        "values=, or pass values='*' to make a mode of them all."
    )


def in_order(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct labels by size, time or natural order, and each given one's position."""
    distinct, codes = np.unique(labels, return_inverse=True)
    if distinct.dtype.kind != "U":
        return distinct, codes
    if (times := time_positions(distinct)) is None:
        times = read_dates(distinct.tolist(), None)
    if times is None:
        order = np.array(sorted(range(len(distinct)), key=lambda n: natural_key(distinct[n])))
    else:
        order = np.argsort(times, kind="stable")
    return distinct[order], np.argsort(order)[codes]


def _key(table: Columns, position: int) -> tuple[np.ndarray, np.ndarray]:
    column = table.columns[position]
    name = table.names[position]
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
    codes, distinct = pd.factorize(column, sort=is_ordered)
    blank = codes < 0
    if table.sheet is not None:
        among_numbers = not any(map(is_text, distinct)) and any(map(is_number, distinct))
        blank = np.array([is_missing(c) if among_numbers else c == "" for c in distinct])[codes]
    if blank.any():
        raise ValueError(
            f"{table.source}, row {table.rows[int(blank.argmax())]} has no {name!r}. Fill it in, "
            "or remove the row."
        )
    if table.sheet is not None:
        labels = as_labels(distinct, f"{table.source}, column {name!r}", table.sheet.label_decimal)
    else:
        distinct = distinct.tz_convert(None) if getattr(distinct, "tz", None) else distinct
        labels = as_coordinates(np.asarray(distinct))
        if labels.dtype.kind == "U" and not is_ordered:  # only to warn if their order is unknown
            read_dates(labels.tolist(), f"{table.source}, column {name!r}")
    if is_ordered:
        return labels, codes
    labels, positions = in_order(labels)
    return labels, positions.astype(np.int32)[codes]


def frame_numbers(
    columns: Sequence[pd.Series], place: Callable[[int], str], **marks: Any
) -> np.ndarray:
    if all(column.dtype.kind in "biuf" for column in columns):
        return np.stack([column.to_numpy(float, na_value=np.nan) for column in columns], 1)
    cells = np.stack([column.to_numpy(object, na_value="") for column in columns], 1)
    return as_numbers(cells, place, **marks)


def _read_annotations(
    table: Columns, codes: np.ndarray, used: Sequence[int]
) -> dict[str, np.ndarray]:
    """Return the unused columns of text, in the order of a key that has these ``codes``."""
    annotations = {}
    for n, column in enumerate(table.columns):
        if n in used or table.holds_numbers(n) or not any(map(is_text, column.iloc[:MARGIN])):
            continue
        cells = column.iloc[np.argsort(codes)].tolist()
        texts = np.array(["NA" if pd.isna(cell) or cell == "" else str(cell) for cell in cells])
        warn_of_look_alikes(f"{table.source}, column {table.names[n]!r}", texts)
        annotations[str(table.names[n])] = texts
    return annotations


def records_of(table: Columns, modes: Sequence[Any] | None, values: Any) -> Records:
    if not len(table.rows):
        raise ValueError(f"{table.source} has a header, but no rows.")
    if not any(table.position(name) == 0 for name in (*(modes or ()), values) if np.isscalar(name)):
        table = table.without_row_numbers()
    if modes is None:
        named = [] if values is None or "*" in str(values) else _value_columns(table, values, ())[0]
        keys = guess_keys(table, named)
    else:
        keys = [table.require(name, "modes") for name in modes]
    chosen, is_mode = _value_columns(table, values, keys)
    if not keys or not chosen or set(keys) & set(chosen):
        raise ValueError(
            f"{table.source} needs columns of keys and another of values. Name them with modes= "
            f"and values=, from {table.listing(range(len(table.names)))}."
        )

    def row_place(row: int) -> str:
        return f"{table.source}, row {table.rows[row]}"

    def cell_place(position: int) -> str:
        row, column = divmod(position, len(chosen))
        return f"{row_place(row)}, column {table.names[chosen[column]]!r}"

    marks = {k: getattr(table.sheet, k, None) for k in ("separator", "decimal")}
    labels, codes = zip(*(_key(table, n) for n in keys), strict=True)
    if modes is None:
        _warn_of_spare_keys(table, keys, chosen)
    return Records(
        table.source,
        [str(name) for name in modes or (table.names[n] for n in keys)],
        list(labels),
        list(codes),
        frame_numbers([table.columns[n] for n in chosen], cell_place, **marks),
        [str(table.names[n]) for n in chosen] if is_mode else None,
        row_place,
        _read_annotations(table, codes[0], [*keys, *chosen]) if len(keys) == 1 else {},
    )


def joined(source: str, parts: Sequence[Records]) -> Records:
    """Return the rows of several tables, on all the labels that any has."""
    first = parts[0]
    ends = np.cumsum([len(part.values) for part in parts])
    labels = []
    codes = []
    for part in parts:
        kinds = [
            [own.dtype.kind in "iuf" or own.dtype.kind for own in p.labels] for p in (part, first)
        ]
        if (part.names, part.variables, kinds[0]) != (first.names, first.variables, kinds[1]):
            raise ValueError(
                f"{part.source} and {first.source} differ in their keys, {part.names} and "
                f"{first.names}, or in the kind of their labels. Name the columns with modes= and "
                "values=, and look for text among numbers."
            )
    for mode in range(len(first.names)):
        distinct, positions = in_order(np.concatenate([part.labels[mode] for part in parts]))
        pieces = np.split(positions, np.cumsum([len(part.labels[mode]) for part in parts]))
        labels.append(distinct)
        codes.append(
            np.concatenate([at[p.codes[mode]] for at, p in zip(pieces, parts, strict=False)])
        )

    def place(row: int) -> str:
        number = int(np.searchsorted(ends, row, "right"))
        return parts[number].place(row - ends[number] + len(parts[number].values))

    values = np.concatenate([part.values for part in parts])
    return Records(source, first.names, labels, codes, values, first.variables, place)


def join_duplicates(records: Records, how: str) -> Records:
    """Return the ``"mean"`` or the ``"sum"`` of the rows with the same keys. Gaps do not count."""
    keys, firsts, owners = np.unique(records.codes, axis=1, return_index=True, return_inverse=True)
    if len(firsts) == len(records.values):
        return records
    rows = pd.DataFrame(records.values).groupby(owners.ravel())
    values = rows.mean() if how == "mean" else rows.sum(min_count=1)
    # Annotations are in the order of the only key, with one for each row.
    kept = np.searchsorted(np.sort(records.codes[0]), keys[0])
    return replace(
        records,
        codes=list(keys),
        values=values.to_numpy(),
        place=lambda row: records.place(int(firsts[row])),
        annotations={name: texts[kept] for name, texts in records.annotations.items()},
    )


def pivoted(records: Records) -> Grid:
    shape = [len(labels) for labels in records.labels]
    width = records.values.shape[1]
    sizes = " x ".join(f"{n:,} {name!r}" for n, name in zip(shape, records.names, strict=True))
    require_memory(
        8 * width * math.prod(shape),
        f"A tensor of {sizes} from {records.source}",
        "Check that modes names only keys. If it does, fit the entries as a sparse array.",
    )
    flat = np.ravel_multi_index(records.codes, shape)
    if _count(records.codes) < len(flat):
        second = int(pd.Index(flat).duplicated().argmax())
        first = int(np.argmax(flat == flat[second]))
        parts = zip(records.names, records.labels, records.codes, strict=True)
        key = ", ".join(f"{name} = {shown(labels[codes[first]])}" for name, labels, codes in parts)
        earlier = records.place(first).removeprefix(f"{records.source}, ")
        raise ValueError(
            f"{records.place(second)} is a duplicate of {earlier}: both have the keys {key}. "
            "Join them with duplicates='mean' or 'sum', or add the column that tells them apart "
            "to modes."
        )
    values = np.full((math.prod(shape), width), np.nan)
    values[flat] = records.values
    axes = [GridAxis(n or None, own) for n, own in zip(records.names, records.labels, strict=True)]
    axes[0] = replace(axes[0], annotations=records.annotations)
    if records.variables is None:
        return Grid(records.source, values.reshape(shape), tuple(axes))
    axes.append(GridAxis(VARIABLE, np.array(records.variables)))
    return Grid(records.source, values.reshape(*shape, width), tuple(axes))
