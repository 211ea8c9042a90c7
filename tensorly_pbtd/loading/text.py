"""A text file as a sheet, whatever its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator

from ..data.memory import require_memory
from ..data.notices import warn
from .cells import is_moment, is_number, trimmed
from .sheets import MARGIN, Sheet

#: Each cell is a Python string for a while, so a file takes about this many times its size.
MOST_BYTES, _EXPANSION = 256 * 10**6, 16
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = ("\t", ";", ",", "|", " ", ":")  # a tie goes to the earlier
_SAMPLED_CELLS = 50  # of each row, to choose the separator
#: Rows count this many times under a header of their length. Cut at its space, "run 12,5" has more
#: digits in a number than cut at its comma, and only the header tells.
_HEADED = 4
#: The bytes that are not UTF-8, as Western Windows means them.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
# Western words have few accents in a row. Other scripts have nothing else.
_OTHER_SCRIPT = re.compile(r"[\udc80-\udcff][^\x00-\x7f]{2}")


def require_size(n_bytes: int, source: str) -> None:
    remedy = "Read it with pandas and pass the table, or save it as .npy, NetCDF or Zarr."
    if n_bytes > MOST_BYTES:
        raise ValueError(
            f"{source} holds {n_bytes / 1e6:,.0f} MB of text, and the limit for a table is "
            f"{MOST_BYTES / 1e6:,.0f} MB. {remedy}"
        )
    require_memory(_EXPANSION * n_bytes, source, remedy)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros):  # digits and separators have a byte of zero
            return encoding
    return None


def _decoded(data: bytes, path: str, encoding: str | None) -> str:
    if encoding := _marked_encoding(data) or encoding:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{path} is not {encoding} text at byte {error.start}. It may be cut short, or "
                "need another encoding."
            ) from None
    if len(_CONTROL.findall(head := data[:2000])) > len(head) / 20:
        raise ValueError(
            f"{path} is not text, a workbook, or a NumPy, HDF5, NetCDF or Zarr file. Export it as "
            "CSV."
        )
    text = data.decode("utf-8", "surrogateescape")
    if text.isascii():
        return text
    if found := _OTHER_SCRIPT.search(text):
        warn(
            f"{path}, row {text.count(chr(10), 0, found.start()) + 1} is neither UTF-8 nor Western "
            "text, so labels may be garbled. Pass its encoding, such as encoding='cp1251'."
        )
    return text.translate(_WESTERN)


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        text = text.replace("\t", " ")
    lines = io.StringIO(text, newline=None)
    stripped = (line.strip(" \n") for line in lines) if separator == " " else lines
    reader = csv.reader(stripped, delimiter=separator, skipinitialspace=True)
    number = 1
    for row in reader:
        yield number, [trimmed(cell) for cell in row]
        number = reader.line_num + 1


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_moment(cell)


def _merit(text: str, separator: str) -> int:
    """How much of the text this separator cuts into values, in rows of one length."""
    letters, headed, above = Counter[int](), set[int](), 0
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
    """R, and any file cut at spaces, leaves out the blank cell before the header."""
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
        text = _decoded(file.read(), path, encoding)
    text = text.replace("\0", "").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        head = text[: 2**20]
        separator = max(_SEPARATORS, key=lambda mark: _merit(head, mark))
    try:
        rows = list(_rows(text, separator))
    except csv.Error as error:
        raise ValueError(f"{path} is not a table: {error}. Look for an unclosed quote.") from None
    if any(any(row) for _, row in rows):
        rows = _with_corner(rows)
    return Sheet.of(path, rows, separator=separator, decimal=decimal)
