"""Labels that are text and stand for times: clocks, durations and the names of months."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

_CLOCK = re.compile(
    r"(?i)([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))? ?(?:([ap])\.?m\.?)?"
)
_HOUR = re.compile(r"(?i)([0-9]{1,2})()() ?([ap])\.?m\.?")
_DAYS_AND_CLOCK = re.compile(r"([0-9]{1,6}) days?,? (.+)")  # as Python and pandas print a duration
_DURATION = re.compile(r"(-?[0-9]{1,12}(?:[.,][0-9]{1,12})?) ?([a-z]+)")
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
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS.split()) for n in (3, None)}


def clock_seconds(text: str) -> float | None:
    """Return the seconds since midnight, or since the start, of a text such as ``1:30 PM``."""
    if not (found := _CLOCK.fullmatch(text) or _HOUR.fullmatch(text)):
        return None
    hours, minutes, seconds = (float(part or 0) for part in found.groups()[:3])
    if half := found[4]:
        hours = hours % 12 + 12 * (half.lower() == "p")
    return 3600 * hours + 60 * minutes + seconds


def _seconds(text: str) -> float | None:
    if (found := _DURATION.fullmatch(text)) and found[2] in _SECONDS:
        return float(found[1].replace(",", ".")) * _SECONDS[found[2]]
    if (found := _DAYS_AND_CLOCK.fullmatch(text)) and (rest := clock_seconds(found[2])) is not None:
        return int(found[1]) * _SECONDS["day"] + rest
    if text == "0":
        return 0.0
    return clock_seconds(text)


def _month(text: str) -> float | None:
    return _MONTH_NUMBERS.get(text.lower())


def time_positions(labels: Iterable[str]) -> np.ndarray | None:
    """Return where the labels lie in time, or None unless all are times or all are months."""
    for read in (_seconds, _month):
        positions = []
        for label in labels:
            if (position := read(label)) is None:
                break
            positions.append(position)
        else:
            return np.array(positions, float)
    return None
