"""Labels that are text and stand for times: clocks, durations and the names of months."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

#: A clock such as "13:30", "1:30:05.5" or "1:30 PM". The groups are the hours, the minutes, the
#: seconds, and the "a" or "p" of the half of the day.
_CLOCK = re.compile(
    r"(?i)([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))? ?(?:([ap])\.?m\.?)?"
)
#: An hour such as "1 PM". Its two empty groups give it the same four as a clock.
_HOUR = re.compile(r"(?i)([0-9]{1,2})()() ?([ap])\.?m\.?")
#: A duration as Python and pandas print it, such as "2 days, 1:30:00".
_DAYS_AND_CLOCK = re.compile(r"([0-9]{1,6}) days?,? (.+)")
#: A number and its unit, such as "30 min" or "1,5h".
_DURATION = re.compile(r"(-?[0-9]{1,12}(?:[.,][0-9]{1,12})?) ?([a-z]+)")
#: The seconds in each unit.
_SECONDS = {
    name: seconds
    for names, seconds in (
        ("ms", 1e-3),
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w wk wks week weeks", 604_800),
    )
    for name in names.split()
}
_MONTHS = "january february march april may june july august september october november december"
#: Each month's number from zero, by its whole name and by its first three letters.
_MONTH_NUMBERS = {
    spelling: number for number, name in enumerate(_MONTHS.split()) for spelling in (name[:3], name)
}


def clock_seconds(text: str) -> float | None:
    """Return the seconds since midnight, or since the start, of a text such as ``1:30 PM``.

    The result is None if the text is not a clock.
    """
    found = _CLOCK.fullmatch(text) or _HOUR.fullmatch(text)
    if not found:
        return None
    hours, minutes, seconds = (float(part or 0) for part in found.groups()[:3])
    half_of_day = found[4]
    if half_of_day:
        hours = hours % 12
        if half_of_day.lower() == "p":
            hours += 12
    return 3600 * hours + 60 * minutes + seconds


def _read_seconds(text: str) -> float | None:
    """Return the seconds that a duration or a clock stands for, or None if the text is neither."""
    duration = _DURATION.fullmatch(text)
    if duration and duration[2] in _SECONDS:
        number, unit = duration.groups()
        return float(number.replace(",", ".")) * _SECONDS[unit]

    days_and_clock = _DAYS_AND_CLOCK.fullmatch(text)
    if days_and_clock:
        days, clock = days_and_clock.groups()
        seconds = clock_seconds(clock)
        if seconds is not None:
            return int(days) * _SECONDS["day"] + seconds

    if text == "0":  # the start of a series of durations needs no unit
        return 0.0
    return clock_seconds(text)


def _read_month(text: str) -> float | None:
    return _MONTH_NUMBERS.get(text.lower())


def time_positions(labels: Iterable[str]) -> np.ndarray | None:
    """Return where the labels lie in time, or None unless all are times or all are months."""
    for read in (_read_seconds, _read_month):
        positions = []
        for label in labels:
            position = read(label)
            if position is None:
                break
            positions.append(position)
        else:
            return np.array(positions, float)
    return None
