"""``--drop``, ``--keep`` and ``--groups``: which slices are fitted, and what is known of them."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from matlab_bridge.matfile.errors import about

from ..io.labels import Labels, get_own_labels, list_some
from ..io.matching import find_rows
from ..io.reading import read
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


def _find_outside(own: np.ndarray, text: str, name: str) -> np.ndarray:
    if own.dtype.kind not in "iuf":
        raise ValueError(
            f"--keep needs a numeric axis, but {name} has {list_some(own)}. Use --drop."
        )
    try:
        low, high = text.split(":")
        return ~((own >= float(low or "-inf")) & (own <= float(high or "inf")))
    except ValueError:
        raise ValueError(f"--keep has {text!r}, which is not a range such as 300:500.") from None


def _mark_slices(data: Gathered, arguments: Namespace) -> tuple[dict[int, np.ndarray], list[str]]:
    """Return which slices of each mode are left out, and the same in words."""
    names = (data.labels or Labels.blank(len(data.shape))).names
    marks = dict[int, np.ndarray]()
    notes = []
    for flag, find in (("drop", _find_dropped), ("keep", _find_outside)):
        for item in getattr(arguments, flag) or ():
            key, sign, text = item.partition("=")
            if not sign or (flag == "drop" and key not in names and not key.isdecimal()):
                key = "0"
                text = item
            number = int(key) if key.isdecimal() else key
            mode = as_mode(number, len(names), f"--{flag}", names)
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


def choose_subset(given: InputFile, options: dict[str, Any], arguments: Namespace) -> Subset:
    marks, notes = _mark_slices(given.data, arguments)
    if marks:
        given, options, _ = _leave_out(given, options, marks)
    if arguments.groups is not None:
        given = given._replace(data=_add_groups(given.data, arguments))
    return Subset(given, options, notes)
