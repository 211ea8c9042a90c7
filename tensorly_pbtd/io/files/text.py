"""A text file as a sheet, whatever its encoding and its separator."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache

from ...runtime.memory import require_memory
from .cells import is_number, trimmed
from .dates import is_moment
from .encodings import decode
from .sheets import MARGIN, Sheet

#: Each distinct cell is a Python string for a while, so a file can take this many times its size.
MOST_BYTES = 256 * 10**6
_EXPANSION = 16
_SEPARATORS = ("\t", ";", ",", "|", " ", ":")  # a tie goes to the earlier
_SAMPLED_CELLS = 50  # of each row, to choose the separator
#: Rows count this many times under a header of their length. Cut at its space, "run 12,5" has more
#: digits in a number than cut at its comma, and only the header tells.
_HEADED = 4
#: Columns from which a line with a number for each is more likely their header than a title.
_LEAST_RECUT = 3
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_MOST_SHARED = 2**17  # spellings that are remembered, so that cells that repeat share one string


def require_size(n_bytes: int, source: str) -> None:
    remedy = "Read it with pandas and pass the table, or save it as .npy, NetCDF or Zarr."
    if n_bytes > MOST_BYTES:
        raise ValueError(
            f"{source} holds {n_bytes / 1e6:,.0f} MB of text, and the limit for a table is "
            f"{MOST_BYTES / 1e6:,.0f} MB. {remedy}"
        )
    require_memory(_EXPANSION * n_bytes, source, remedy)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0].rstrip("\r\n") + "\n" for match in _LINE.finditer(text))
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    share = lru_cache(_MOST_SHARED)(trimmed)
    for row in reader:
        yield number, list(map(share, row))
        number = reader.line_num + 1


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def _merit(text: str, separator: str, is_value: Callable[[str], bool]) -> int:
    """Return how much of the text this separator cuts into values, in rows of one length."""
    if separator not in text and not (separator == " " and "\t" in text):
        return 0
    letters = Counter[int]()
    headed = set[int]()
    above = 0
    try:
        for _, row in itertools.islice(_rows(text, separator), MARGIN):
            cells = row if len(row) <= _SAMPLED_CELLS else row[:: len(row) // _SAMPLED_CELLS]
            count = len(row) * sum(map(len, filter(is_value, cells))) // (len(cells) or 1)
            if count and above == len(row) and not letters[len(row)]:
                headed.add(len(row))
            letters[len(row)] += count
            above = len(row) or above
    except csv.Error:  # a field that is too long
        return 0
    merits = (n * (_HEADED if size in headed else 1) for size, n in letters.items() if size > 1)
    return max(merits, default=0)


def _count_even_rows(text: str, separator: str) -> int:
    """Return how many rows this separator cuts into one number of cells. Spaces cut any words."""
    try:
        lengths = Counter(len(row) for _, row in itertools.islice(_rows(text, separator), MARGIN))
    except csv.Error:
        return 0
    return max((n for size, n in lengths.items() if size > 1 and separator != " "), default=0)


def _choose_separator(text: str, is_name: Callable[[str], bool] | None) -> str:
    """Return the separator that cuts the text into the most values, or else most evenly.

    ``is_name`` says whether a cell is a sample's name, which then counts as a value.
    """

    def is_value(cell: str) -> bool:
        return _is_value(cell) or (is_name is not None and is_name(cell))

    merits = {mark: _merit(text, mark, is_value) for mark in _SEPARATORS}
    if is_name is not None and not any(merits.values()):
        merits = {mark: _count_even_rows(text, mark) for mark in _SEPARATORS}
    return max(merits, key=merits.__getitem__)


def _with_header_cut(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Return rows that tabs cut, with a header of numbers above them cut at its spaces.

    A header of words needs no such help, since it makes spaces the separator.
    """
    lengths = Counter(len(row) for _, row in rows if len(row) > 1 and any(row))
    width = max(lengths, key=lengths.__getitem__, default=0)
    first = next((n for n, (_, row) in enumerate(rows) if len(row) == width and any(row)), 0)
    above = next((n for n in reversed(range(first)) if any(rows[n][1])), None)
    if above is None or width < _LEAST_RECUT:
        return rows
    number, cells = rows[above]
    words = " ".join(cells).split()
    has_label_for_each = len(words) in (width - 1, width) and all(
        map(is_number, words[1 - width :])
    )
    if has_label_for_each and len(cells) < width - 1:
        rows[above] = (number, [""] * (width - len(words)) + words)
    return rows


def _with_corner(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Return the rows with the blank cell before the header, which R leaves out."""
    width = Counter(len(row) for _, row in rows if any(row)).most_common(1)[0][0]
    first = next(n for n, (_, row) in enumerate(rows) if len(row) == width and any(row))
    number, above = rows[first - 1]
    if first and len(above) == width - 1 > 1 and all(above) and all(rows[first][1][:1]):
        is_title = any(map(is_number, above)) != all(map(is_number, above))
        if not is_title and any(map(is_number, rows[first][1][1:])):
            rows[first - 1] = (number, ["", *above])
    return rows


def read_text(
    path: str,
    encoding: str | None,
    decimal: str | None,
    is_name: Callable[[str], bool] | None = None,
) -> Sheet:
    """Return a text file's cells. ``is_name`` knows the samples, in a table that describes them."""
    require_size(os.path.getsize(path), path)
    with open(path, "rb") as file:
        text = decode(file.read(), path, encoding)
    text = text.replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        separator = _choose_separator(text[: 2**20], is_name)
    try:
        rows = _rows(text, separator)
        first = list(itertools.islice(rows, 4 * MARGIN))
        if any(any(row) for _, row in first):
            first = _with_corner(_with_header_cut(first) if separator == "\t" else first)
        return Sheet.of(path, itertools.chain(first, rows), separator=separator, decimal=decimal)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Look for an unclosed quote.") from None
