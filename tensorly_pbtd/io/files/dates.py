"""Labels that are dates, however they are spelt, and a workbook's durations."""

from __future__ import annotations

import re
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.notices import warn
from ..times import clock_seconds

_TIME = r"(?:[T ][0-9]{1,2}:[0-9]{2}.*)?"
_YEAR = r"(?:[0-9]{2}){1,2}"
_YEAR_FIRST = re.compile(rf"[0-9]{{4}}([-/.])[0-9]{{1,2}}\1[0-9]{{1,2}}{_TIME}")
_YEAR_LAST = re.compile(rf"([0-9]{{1,2}})([-/.])([0-9]{{1,2}})\2({_YEAR})({_TIME})")
_MONTH_NAME = re.compile(
    rf"(?:[0-9]{{1,2}}[- ][A-Za-z]{{3,9}}|[A-Za-z]{{3,9}} [0-9]{{1,2}},?)[- ]{_YEAR}{_TIME}"
    r"|[A-Za-z]{3,9}[- ](?:19|20)[0-9]{2}"
)
_FIRST_OLD_YEAR = 69  # of two digits, as POSIX has it
#: A workbook shows a duration of a day or more, in the format of a clock, as a date after this.
_EPOCH = datetime(1899, 12, 31)


def is_moment(cell: str) -> bool:
    """Return whether the cell is spelt as a date or as a time of day."""
    is_date = _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)
    return bool(is_date) or clock_seconds(cell) is not None


def _parse(cells: list[Any], style: str = "mixed") -> np.ndarray | None:
    try:
        moments = pd.to_datetime(pd.Index(cells, object), format=style, utc=True)
    except (ValueError, OverflowError):
        return None
    return moments.tz_localize(None).to_numpy().astype("M8[us]")


def _read_as(parts: list[re.Match[str]], year: int, month: int, day: int) -> np.ndarray | None:
    """Return the dates whose year, month and day are in these groups, if all of them exist."""

    def century(digits: str) -> str:
        if len(digits) > 2:
            return ""
        if int(digits) >= _FIRST_OLD_YEAR:
            return "19"
        return "20"

    if any(int(p[month]) > 12 or int(p[day]) > 31 or len(p[year]) < 2 for p in parts):
        return None
    return _parse([f"{century(p[year])}{p[year]}-{p[month]:0>2}-{p[day]:0>2}{p[5]}" for p in parts])


def _readings(cells: list[Any]) -> list[np.ndarray]:
    """Return each distinct way in which all of the cells are dates."""
    texts = (str(cell) for cell in cells if not isinstance(cell, date | np.datetime64))
    if all(_YEAR_FIRST.fullmatch(text) or _MONTH_NAME.fullmatch(text) for text in texts):
        if (dates := _parse(cells)) is None:
            return []
        return [dates]
    parts = [match for cell in cells if (match := _YEAR_LAST.fullmatch(str(cell)))]
    if len(parts) < len(cells):
        return []
    has_dots = parts[0][2] == "."  # such dates have the day first everywhere
    if has_dots and any(len(p[1] + p[3] + p[4]) < 6 and len(p[4]) == 2 for p in parts):
        return []  # such as 1.2.10, which is a code
    orders = [(4, 3, 1)] if has_dots else [(4, 3, 1), (4, 1, 3)]
    found = [dates for order in orders if (dates := _read_as(parts, *order)) is not None]
    # A year of two digits may come first too. That is a rival if it draws the dates closer.
    rival = None if has_dots else _read_as(parts, 1, 3, 4)
    if rival is not None and all(np.ptp(rival) < np.ptp(dates) for dates in found):
        found.append(rival)
    return list({dates.tobytes(): dates for dates in found}.values())


def read_dates(cells: list[Any], where: str | None) -> np.ndarray | None:
    """Return the cells as dates, or None. If several readings fit, warn of ``where`` they stand."""
    readings = _readings(cells) if cells else []
    if len(readings) > 1 and where:
        warn(
            f"{where}: dates such as {cells[0]!r} may have the day or the month first, so they "
            "are kept as text, which may be out of order. Write them as 2024-01-31."
        )
    if len(readings) == 1:
        return readings[0]
    return None


def read_durations(cells: list[Any]) -> np.ndarray | None:
    """Return a workbook's durations in seconds, or None if the cells are not durations."""

    def duration(cell: Any) -> timedelta | None:
        if isinstance(cell, time):
            return datetime.combine(_EPOCH, cell, None) - _EPOCH
        if isinstance(cell, datetime) and cell.year <= 1900:
            return cell - _EPOCH
        if isinstance(cell, timedelta):
            return cell
        return None

    if all(isinstance(cell, time) for cell in cells) or all(isinstance(c, date) for c in cells):
        return None
    found = [span.total_seconds() for span in map(duration, cells) if span is not None]
    if len(found) == len(cells):
        return np.array(found)
    return None
