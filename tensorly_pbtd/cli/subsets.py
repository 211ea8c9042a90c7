"""The flags that say which slices are fitted, less what blank, and what is known of them."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from matlab_bridge.matfile.errors import about

from ..io.blanks import find_blank, subtract_blank, warn_of_losses
from ..io.clocks import cut_runs, find_inside
from ..io.labels import Labels, get_own_labels, list_some
from ..io.matching import find_rows
from ..io.reading import lazy_or_on_host, read
from ..io.stacking import Gathered
from ..runtime.libraries import require_tables
from ..structure.checks import as_mode
from .reading import InputFile

if TYPE_CHECKING:
    from ..io.files.sample_tables import SampleTable


class Subset(NamedTuple):
    """The input and the options less what was left out, and a sentence about each omission."""

    given: InputFile
    options: dict[str, Any]
    notes: list[str]


def list_names(data: Gathered, mode: int) -> np.ndarray:
    """Return the slices' labels, or their numbers from 0."""
    own = get_own_labels(data.labels, mode)
    if own is None:
        return np.arange(data.shape[mode])
    return own


def read_sample_table(path: str, arguments: Namespace, data: Gathered) -> SampleTable:
    """Return a table that describes the slices of the first mode."""
    require_tables("Reading a table", ("pandas",))
    from ..io.files.sample_tables import SampleTable

    return SampleTable.read(path, list_names(data, 0), arguments.encoding, arguments.decimal)


def _add_groups(data: Gathered, arguments: Namespace) -> Gathered:
    table = read_sample_table(path := arguments.groups, arguments, data)
    names = table.read_samples()
    own = list_names(data, 0)
    if ((rows := find_rows(names, own, path)) < 0).any():
        lacking = f"it lacks the samples {list_some(own[rows < 0])}, and has {list_some(names)}"
        raise ValueError(about(path, f"{lacking}. Add them, or leave them out with --drop."))
    labels = data.labels or Labels.blank(len(data.shape))
    if taken := set(table.columns) & set(labels.names):
        raise ValueError(about(path, f"its column {taken.pop()!r} is a mode's name. Rename it."))
    return Gathered(data.array, labels.annotate(0, table.read_labels(rows)))


def split_labels(text: str) -> list[str]:
    return list(dict.fromkeys(part.strip() for part in text.split(",")))


def _find_dropped(own: np.ndarray, text: str, name: str) -> np.ndarray:
    wanted = np.array([text] if text in own.astype(str) else split_labels(text))
    rows = find_rows(wanted, own, "--drop")
    if len(unknown := np.delete(wanted, rows[rows >= 0])):
        raise ValueError(f"--drop names {list_some(unknown)}, but {name} has {list_some(own)}.")
    return rows >= 0


def _read_range(text: str) -> tuple[float, float]:
    try:
        low, high = text.split(":")
        return float(low or "-inf"), float(high or "inf")
    except ValueError:
        raise ValueError(f"--keep has {text!r}, which is not a range such as 300:500.") from None


def _find_outside(own: np.ndarray, text: str, name: str) -> np.ndarray:
    if own.dtype.kind not in "iuf":
        raise ValueError(
            f"--keep needs a numeric axis, but {name} has {list_some(own)}. Use --drop."
        )
    low, high = _read_range(text)
    return ~((own >= low) & (own <= high))


def _name_modes(data: Gathered) -> tuple[str, ...]:
    return (data.labels or Labels.blank(len(data.shape))).names


def split_item(item: str, flag: str, data: Gathered) -> tuple[int, str]:
    """Return the mode that an item such as ``time=2:3`` names, and the text after it."""
    names = _name_modes(data)
    key, sign, text = item.partition("=")
    if not sign or (flag == "drop" and key not in names and not key.isdecimal()):
        return 0, item
    return as_mode(int(key) if key.isdecimal() else key, len(names), f"--{flag}", names), text


def _keep_own_times(given: InputFile, items: list[str]) -> tuple[InputFile, list[str], list[str]]:
    """Return the runs cut by their own clocks, the items of ``--keep`` that remain, and notes."""
    remaining = []
    notes = []
    for item in items:
        mode, text = split_item(item, "keep", given.data)
        if given.clocks is None or mode != 1:
            remaining.append(item)
            continue
        name = _name_modes(given.data)[mode]
        is_inside = find_inside(given.clocks, *_read_range(text), name)
        values, clocks = cut_runs(given.data.array, given.clocks, is_inside)
        given = given._replace(data=Gathered(values, given.data.labels), clocks=clocks)
        notes.append(f"Kept along {name}: {text.replace(':', ' to ')}, by each run's own clock.")
    return given, remaining, notes


def _mark_slices(
    data: Gathered, dropped: list[str], kept: list[str]
) -> tuple[dict[int, np.ndarray], list[str]]:
    """Return which slices of each mode are left out, and the same in words."""
    names = _name_modes(data)
    marks = dict[int, np.ndarray]()
    notes = []
    for flag, items, find in (("drop", dropped, _find_dropped), ("keep", kept, _find_outside)):
        for item in items:
            mode, text = split_item(item, flag, data)
            found = find(own := list_names(data, mode), text, names[mode])
            marks[mode] = found | marks.get(mode, False)
            if marks[mode].all():
                raise ValueError(f"--{flag} {item} leaves no slice along {names[mode]}.")
            notes.append(
                f"Left out along {names[mode]}: {', '.join(map(str, own[found]))}."
                if flag == "drop"
                else f"Kept along {names[mode]}: {text.replace(':', ' to ').strip()}, which is "
                f"{np.sum(~found)} of {len(own)} slices."
            )
    return marks, notes


def _leave_out(given: InputFile, options: dict[str, Any], marks: dict[int, np.ndarray]) -> Subset:
    data = given.data
    whole = read(data, sigma=options.get("sigma"), exposure=options.get("exposure"))
    labels = data.labels or Labels.blank(len(data.shape))
    named = (list_names(data, n) if n in marks else v for n, v in enumerate(labels.coordinates))
    whole = replace(whole, labels=replace(labels, coordinates=tuple(named)))
    for mode, marked in marks.items():
        whole = whole.take(np.flatnonzero(~marked), mode)
    known = {name: getattr(whole, name) for name in ("sigma", "exposure") if name in options}
    return Subset(given._replace(data=Gathered(whole.array, whole.labels)), options | known, [])


def _cut(
    given: InputFile, options: dict[str, Any], arguments: Namespace, blank: int | None
) -> Subset:
    """Return the input as ``--keep`` and ``--drop`` leave it, and without any blank."""
    given, kept, notes = _keep_own_times(given, arguments.keep or [])
    marks, more_notes = _mark_slices(given.data, arguments.drop or [], kept)
    if blank is not None:
        marks[0] = (np.arange(given.shape[0]) == blank) | marks.get(0, False)
    if marks:
        given, options, _ = _leave_out(given, options, marks)
    return Subset(given, options, notes + more_notes)


def _cut_less_blank(given: InputFile, options: dict[str, Any], arguments: Namespace) -> Subset:
    """Return the same, with the sample that ``--blank`` names subtracted from the others."""
    data = given.made_full().data
    blank = find_blank(arguments.blank, list_names(data, 0))
    values = lazy_or_on_host(data.array)
    before, after = (
        _cut(given._replace(data=Gathered(own, data.labels)), options, arguments, blank)
        for own in (values, subtract_blank(values, blank, given.clocks))
    )
    warn_of_losses(before.given.data.array, after.given.data.array)
    note = f"Subtracted from the other samples, and left out: {arguments.blank}."
    return after._replace(notes=[*after.notes, note])


def choose_subset(given: InputFile, options: dict[str, Any], arguments: Namespace) -> Subset:
    """Return the input as ``--keep``, ``--drop``, ``--blank`` and ``--groups`` leave it."""
    if arguments.blank is None:
        given, options, notes = _cut(given, options, arguments, None)
    else:
        given, options, notes = _cut_less_blank(given, options, arguments)
    if arguments.groups is not None:
        given = given._replace(data=_add_groups(given.data, arguments))
    return Subset(given, options, notes)
