"""A text file as a sheet, whatever its encoding and its separator."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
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


def _merit(text: str, separator: str) -> int:
    """Return how much of the text this separator cuts into values, in rows of one length."""
    letters = Counter[int]()
    headed = set[int]()
    above = 0
    try:
        for _, row in itertools.islice(_rows(text, separator), MARGIN):
            cells = row if len(row) <= _SAMPLED_CELLS else row[:: len(row) // _SAMPLED_CELLS]
            count = len(row) * sum(map(len, filter(_is_value, cells))) // (len(cells) or 1)
            if count and above == len(row) and not letters[len(row)]:
                headed.add(len(row))
            letters[len(row)] += count
            above = len(row) or above
    except csv.Error:  # a field that is too long
        return 0
    merits = (n * (_HEADED if size in headed else 1) for size, n in letters.items() if size > 1)
    return max(merits, default=0)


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


def read_text(path: str, encoding: str | None, decimal: str | None) -> Sheet:
    require_size(os.path.getsize(path), path)
    with open(path, "rb") as file:
        text = decode(file.read(), path, encoding)
    text = text.replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        head = text[: 2**20]
        separator = max(_SEPARATORS, key=lambda mark: _merit(head, mark))
    try:
        rows = _rows(text, separator)
        first = list(itertools.islice(rows, 4 * MARGIN))
        first = _with_corner(first) if any(any(row) for _, row in first) else first
        return Sheet.of(path, itertools.chain(first, rows), separator=separator, decimal=decimal)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Look for an unclosed quote.") from None
