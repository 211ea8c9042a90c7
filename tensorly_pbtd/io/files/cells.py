"""What a cell means: a number in any of its spellings, a missing value, a date or a name."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .dates import read_dates, read_durations

_MISSING = re.compile(
    r"(?i)|n/?a|n\.[ad]\.?|-?nan|null|none|<na>|missing|[-\u2013\u2014.?]|--+|#[A-Z/0 ]+[!?]?"
)
_OUT_OF_RANGE = re.compile(r"(?i)[<>\u2264\u2265].*|nd|b[dq]l|l?lo[dq]|over\w*|ovrflw|saturated")
_TRUTH = {"true": 1.0, "false": 0.0}
_GROUP_MARKS = " '\u2019"


def _spelling(decimal: str, other: str) -> re.Pattern[str]:
    marks = other + _GROUP_MARKS  # a number keeps to one of them
    grouped = rf"[1-9][0-9]{{0,2}}([{marks}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    digits = rf"(?:[0-9]+|{grouped})(?:[{decimal}][0-9]+|\.(?![0-9]))?|[{decimal}][0-9]+"
    return re.compile(rf"(?i)[-+]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|inf|infinity)")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUP_MARKS),
    ",": str.maketrans(",", ".", "." + _GROUP_MARKS),
}
#: Nearly every cell is such a number, and this is several times quicker to match than a spelling.
_USUAL_NUMBER = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
_WITH_UNIT = re.compile(r"(.*[0-9])(?: ?(nm)| ([^\W\d][^\s]*))")


def trimmed(text: str) -> str:
    """Return the text spelt one way, so that labels that look the same are the same."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ").strip()


def _in_ascii(text: str) -> str:
    """Return the text with plain digits, spaces and minus signs. Superscripts stay."""
    if text.isascii():
        return text
    letters = (str(int(c)) if c.isdecimal() else " " if c.isspace() else c for c in text)
    return "".join(letters).replace("\u2212", "-").replace("\uff0e", ".")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_MISSING.fullmatch(cell))
    return bool(pd.isna(cell))


def as_number(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        if isinstance(cell, Real | np.bool_):
            return float(cell)
        return None
    if _SPELLINGS[decimal].fullmatch(text := _in_ascii(cell)):
        return float(text.translate(_PLAIN[decimal]))
    return _TRUTH.get(cell.lower())


def is_number(cell: Any) -> bool:
    if isinstance(cell, str) and _USUAL_NUMBER.fullmatch(cell):
        return True
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_reading(cell: Any) -> bool:
    """Return whether it is a number, or what an instrument writes for one that is out of range."""
    return is_number(cell) or bool(_OUT_OF_RANGE.fullmatch(str(cell)))


def is_text(cell: Any) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _decimal_mark(cells: np.ndarray, separator: str | None, place: Callable[[int], str]) -> str:
    """Return the mark in cells such as 1,234 and 1.234, which alone do not tell."""
    needed = set[str]()
    doubtful = dict[str, int]()
    whole = False
    for number, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        point = as_number(cell, ".")
        comma = as_number(cell, ",")
        if (point is None) != (comma is None):
            needed.add("." if comma is None else ",")
        elif point != comma:
            doubtful.setdefault("," if "," in cell else ".", number)
        else:
            whole |= bool(point)
    if len(needed) == 1 or not doubtful:
        return min(needed, default=".")
    mark, number = next(iter(doubtful.items()))
    usual = "," if separator == ";" else "."
    # Numbers that all have three decimals were printed so. Thousands come with smaller numbers.
    if not needed and (mark == usual or (not whole and separator != ",")):
        return mark
    raise ValueError(
        f"{place(number)}: in {cells[number]!r} the {mark!r} may mark decimals or thousands, and "
        "the other cells do not tell. Pass decimal='.' or decimal=','."
    )


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    """Return the numbers if every cell is blank, NA, or a number as Python writes it."""
    try:
        values = np.where((cells == "") | (cells == "NA"), np.nan, cells).astype(float)
    except (ValueError, TypeError):
        return None
    if any("_" in cell for cell in cells if isinstance(cell, str)):
        return None
    return values


def as_numbers(
    cells: np.ndarray,
    place: Callable[[int], str],
    separator: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Return floats, NaN where missing. ``place`` names the cell at a flat position."""
    flat = cells.ravel()
    may_be_plain = decimal == "." or (decimal is None and separator != ";")
    values = _plain_numbers(flat) if may_be_plain else None
    if values is None:
        codes, distinct = pd.factorize(flat, use_na_sentinel=False)

        def first(code: int) -> str:
            return place(int(np.argmax(codes == code)))

        mark = decimal or _decimal_mark(distinct, separator, first)
        numbers = [as_number(cell, mark) for cell in distinct]
        for code, cell in enumerate(distinct):
            if numbers[code] is None and decimal is None:
                numbers[code] = as_number(cell, ".,".replace(mark, ""))
            if numbers[code] is None and not is_missing(cell):
                hint = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
                raise ValueError(
                    f"{first(code)}: {str(cell)[:40]!r} is not a number{hint}. Correct it, or "
                    "write NA if the value is missing."
                )
        values = np.array(numbers, float)[codes]
    if np.isinf(values).any():
        where = place(int(np.argmax(np.isinf(values))))
        raise ValueError(f"{where}: the value is infinite. Write NA if it is missing.")
    return values.reshape(cells.shape)


def _numeric_labels(cells: list[Any], decimal: str) -> np.ndarray | None:
    texts = [cell for cell in cells if isinstance(cell, str)]
    if any(re.match(r"0[0-9]", text) or text[-1:].isalpha() for text in texts):  # such as 007
        return None
    if all(re.fullmatch(r"-?[0-9]{1,18}", str(cell)) for cell in cells):
        return np.array([int(cell) for cell in cells])
    for mark in (decimal, ".,".replace(decimal, "")):
        numbers = [as_number(cell, mark) for cell in cells]
        if None not in numbers:
            values = np.array(numbers, float)
            if not np.abs(values).max() < 2**53:  # long codes, whose last digits would be lost
                return None
            if np.all(values % 1 == 0):
                return values.astype(np.int64)
            return values
    return None


def as_labels(cells: Any, where: str, decimal: str = ".") -> np.ndarray:
    """Return numbers if all of the cells are, or else durations, or dates, or text."""
    cells = list(cells)
    if (labels := _numeric_labels(cells, decimal)) is None:
        labels = read_durations(cells)
    if labels is None:
        labels = read_dates(cells, where)
    if labels is None:
        return np.array([str(cell) for cell in cells])
    return labels


def without_unit(cells: Any) -> list[Any]:
    """Return labels such as ``230 nm`` as ``230``, if they all have the same unit."""
    found = [_WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    parts = [(match[1], match[2] or match[3]) for match in found if match and is_number(match[1])]
    if len(parts) == len(found) and len({unit for _, unit in parts}) == 1:
        return [number for number, _ in parts]
    return list(cells)


def natural_key(text: str) -> tuple[list[Any], str]:
    """Return a key that sorts ``s2`` before ``s10``."""
    parts = re.split(r"([0-9]{1,100})", text.casefold())
    return [int(part) if number % 2 else part for number, part in enumerate(parts)], text
