"""The layouts that instruments export.

Each function first recognises its layout for certain, and returns None for any other. A sheet that
it has recognised is read whole, or refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..times import time_positions
from .cells import as_labels, is_number
from .grids import SAMPLE, Grid, GridAxis, stacked
from .sheets import MARGIN, Sheet

_WELL = re.compile(r"[A-P](?:0?[1-9]|1[0-9]|2[0-4])")
_PLATE_TIME = re.compile(r"(?i)time(?: ?[\[(]\w+[\])])?")
_PLATE_NOTE = re.compile(r"(?i)T\W? ?[\xb0\xba].*|temp.*|cycle.*")
_CARY_SCAN = re.compile(r"(?P<sample>.*)_(?P<kind>E[XM])_(?P<fixed>[0-9]+(?:[.,][0-9]+)?)")
_MOST_GRIDS = 2  # scans that together have this many times the longest one's points share no grid


def _find_rows(sheet: Sheet, label: str, stop: int | None = MARGIN) -> list[int]:
    return np.flatnonzero(sheet.cells[:stop, 0] == label).tolist()


def _run_of(sheet: Sheet, start: int, belongs: Callable[[np.ndarray], Any]) -> range:
    """Return the rows from ``start`` that belong to one block. There must be some."""
    stop = start
    while stop < len(sheet.cells) and belongs(sheet.cells[stop]):
        stop += 1
    if stop == start:
        raise ValueError(f"{sheet.place(start - 1)} has no values below it. Export the file again.")
    return range(start, stop)


def _is_scan_row(cells: np.ndarray) -> bool:
    return any(map(is_number, cells[:1])) or (cells[0] == "" and any(map(is_number, cells)))


def _scan_rows(sheet: Sheet, start: int) -> range:
    """Return the rows of numbers from ``start``. Only a log of settings may follow them."""
    rows = _run_of(sheet, start, _is_scan_row)
    end = rows.stop
    if end < len(sheet.cells) and sheet.rows[end] == sheet.rows[end - 1] + 1:
        raise ValueError(
            f"{sheet.place(end, 0)}: {str(sheet.cells[end, 0])[:40]!r} is not a number, and stands "
            "among the scan's rows. Correct it, or remove the row."
        )
    return rows


def _scans(
    sheet: Sheet, rows: range, columns: Sequence[int], across: GridAxis, name: Any = ""
) -> Grid:
    """Return the scans in these columns, along the labels in the first. One scan is a vector."""
    if len(columns):
        sheet.require_width(rows, columns[-1] + 1)
    values = sheet.numbers(rows, columns)
    along = sheet.row_axis(rows, 0, name)
    if len(columns) == 1:
        return Grid(sheet.source, values[:, 0], (along,)).tidied()
    return Grid(sheet.source, values, (along, across)).tidied()


def _cary_axis(sheet: Sheet, row: int, columns: Sequence[int]) -> GridAxis:
    """Return the scans' fixed wavelengths if all are of one sample, and otherwise their names."""
    names = sheet.cells[row, columns]
    found = [match for name in names if (match := _CARY_SCAN.fullmatch(str(name)))]
    if len(found) < len(names) or len({match["sample"] for match in found}) > 1:
        return sheet.column_axis(row, columns)
    places = sheet.number_columns(columns)
    return GridAxis(
        None, as_labels([match["fixed"] for match in found], sheet.source), "column", places
    )


def _part_samples(scans: Grid) -> Grid:
    """Return Cary's scans with a first mode of samples, if their names show several of each."""
    names = scans.axes[-1].labels
    if len(scans.axes) < 2 or names is None:
        return scans
    found = [match for name in names if (match := _CARY_SCAN.fullmatch(str(name)))]
    if len(found) < len(names) or len({match["kind"] for match in found}) > 1:
        return scans  # some are no scans, or excitation and emission scans are mixed
    samples = list(dict.fromkeys(match["sample"] for match in found))
    fixed = as_labels([match["fixed"] for match in found], scans.source)
    wavelengths, columns = np.unique(fixed, return_inverse=True)
    if len(wavelengths) == 1 or len(samples) == len(found):  # each scan is a sample of its own
        return scans
    values = np.full((len(samples), len(scans.values), len(wavelengths)), np.nan)
    values[[samples.index(match["sample"]) for match in found], :, columns] = scans.values.T
    axes = GridAxis(SAMPLE, np.array(samples)), scans.axes[0], GridAxis(None, wavelengths, "column")
    return Grid(scans.source, values, axes)


def read_edinburgh(sheet: Sheet) -> Grid | None:
    """Read Edinburgh Instruments' scans: a row for each setting, and then a column for each."""
    settings = [_find_rows(sheet, label) for label in ("Labels", "Type", "Fixed/Offset")]
    if not all(len(rows) == 1 for rows in settings):
        return None
    (labels,), (kinds,), (fixed,) = settings
    columns = 1 + np.flatnonzero(sheet.cells[kinds, 1:] != "")
    start = _run_of(sheet, fixed, lambda cells: not is_number(cells[0])).stop
    is_map = len(set(sheet.cells[fixed, columns])) == len(columns)
    across = (
        sheet.column_axis(fixed if is_map else labels, columns) if len(columns) > 1 else GridAxis()
    )
    _run_of(sheet, start, _is_scan_row)
    return _scans(sheet, range(start, len(sheet.cells)), columns.tolist(), across)


def read_cary_columns(sheet: Sheet) -> Grid | None:
    """Read a Cary export with a Z axis: the scans' names, their numbers, and a column for each."""
    cells = sheet.cells
    if len(cells) < 4 or "Z Axis" not in cells[0, :3] or (cells[1:3, 0] != "").any():
        return None
    columns = np.flatnonzero(cells[1] != "").tolist()
    across = _cary_axis(sheet, 1, columns)
    return _part_samples(_scans(sheet, _scan_rows(sheet, 3), columns, across, cells[0, 0]))


def read_column_pairs(sheet: Sheet) -> Grid | None:
    """Read scans that each have a name above a pair of columns, as Cary's instruments write."""
    cells = sheet.cells
    if len(cells) < 3 or (width := int(np.sum(cells[1] != ""))) < 4 or width % 2:
        return None
    x, y = cells[1, :2]
    names = cells[0, :width]
    is_paired = x != y and cells[1, :width].tolist() == [x, y] * (width // 2)
    if not is_paired or is_number(x) or (names[::2] == "").any() or (names[1::2] != "").any():
        return None
    if not re.match(r"(?i)wave|time|x\b|raman|energy", str(x)):  # such as mean and sd, by group
        return None
    rows = _scan_rows(sheet, 2)
    scans = []
    for column in range(0, width, 2):
        own = [row for row in rows if (cells[row, column : column + 2] != "").any()]
        along = sheet.row_axis(own, column, x)
        scans.append(Grid(sheet.source, sheet.numbers(own, [column + 1])[:, 0], (along,)).tidied())
    return _part_samples(_side_by_side(sheet, scans, _cary_axis(sheet, 0, range(0, width, 2))))


def _side_by_side(sheet: Sheet, scans: Sequence[Grid], across: GridAxis) -> Grid:
    """Return the scans on all the points that any has."""
    labels = [np.asarray(scan.axes[0].labels) for scan in scans]
    points = np.unique(np.concatenate(labels))
    if len(points) > _MOST_GRIDS * max(map(len, labels)):
        raise ValueError(
            f"{sheet.source} has a pair of columns for each scan, but the scans share no grid. "
            "Interpolate them onto one, or export them with equal steps."
        )
    values = np.full((len(points), len(scans)), np.nan)
    for column, (scan, own) in enumerate(zip(scans, labels, strict=True)):
        values[np.searchsorted(points, own), column] = scan.values
    return Grid(sheet.source, values, (GridAxis(scans[0].axes[0].name, points), across)).tidied()


def read_perkin_elmer(sheet: Sheet) -> Grid | None:
    """Read PerkinElmer's text form of a spectrum, whose points follow the line ``#DATA``."""
    marks = _find_rows(sheet, "#DATA")
    if len(marks) != 1 or not re.match(r"PE\b", str(sheet.cells[0, 0])):
        return None
    _run_of(sheet, marks[0] + 1, _is_scan_row)
    return _scans(sheet, range(marks[0] + 1, len(sheet.cells)), [1], GridAxis())


def read_waters(sheet: Sheet) -> Grid | None:
    """Read a chromatogram from Waters' Empower: the fields' names, their values, and the points."""
    cells = sheet.cells
    if len(cells) < 3 or not {"SampleName", "Sample Name"} & set(cells[0]):
        return None
    if not sheet.source.lower().endswith(".arw") and (cells[2:, 2:] != "").any():
        return None
    if cells[2, 0] == "Wavelength" and len(cells) > 4 and cells[3, 0] == "Time":  # a diode array
        columns = (1 + np.flatnonzero(cells[2, 1:] != "")).tolist()
        across = sheet.column_axis(2, columns, "Wavelength")
        return _scans(sheet, range(4, len(cells)), columns, across, "Time")
    if not is_number(cells[2, 0]) or (cells.shape[1] < 3 and ".arw" not in sheet.source.lower()):
        return None
    return _scans(sheet, range(2, len(cells)), [1], GridAxis())


def _stack_blocks(sheet: Sheet, blocks: Sequence[Grid], axis: GridAxis) -> Grid:
    if len(blocks) == 1:
        return blocks[0]
    grid = stacked(sheet.source, dict(enumerate(blocks)), None)
    return Grid(sheet.source, grid.values, (axis, *grid.axes[1:])).tidied()


def _split_plate_header(cells: np.ndarray) -> tuple[int, list[int]] | None:
    """Return the column of times and those of wells, if a temperature or a cycle lies between."""
    used = np.flatnonzero(cells != "").tolist()
    if len(used) < 3 or not _WELL.fullmatch(str(cells[used[-1]])):
        return None
    times, notes, wells = (
        [n for n in used if kind.fullmatch(str(cells[n]))]
        for kind in (_PLATE_TIME, _PLATE_NOTE, _WELL)
    )
    is_plate = len(times) == 1 and notes and len(times + notes + wells) == len(used)
    if is_plate:
        return (times[0], wells)
    return None


def read_plate_kinetics(sheet: Sheet) -> Grid | None:
    """Read a plate reader's time courses: a row for each time, and a column for each well."""
    cells = sheet.cells
    if not any(map(_split_plate_header, cells[:MARGIN])):
        return None
    headers = [(row, found) for row, own in enumerate(cells) if (found := _split_plate_header(own))]
    if len(headers) > 1:
        raise ValueError(
            f"{sheet.place(headers[1][0])} begins a second time course of a plate, with times of "
            "its own. Export one read to each file or sheet."
        )
    ((header, (clock, wells)),) = headers

    def is_time(row: np.ndarray, column: int = clock) -> bool:
        return is_number(row[column]) or time_positions([str(row[column])]) is not None

    run = _run_of(sheet, header + 1, is_time)
    sheet.warn_of_numbers(range(run.stop, len(cells)))
    rows = [row for row in run if (cells[row, wells] != "").any()]  # a run may have been stopped
    axes = (
        sheet.row_axis(rows, clock, cells[header, clock]),
        sheet.column_axis(header, wells, "well"),
    )
    return Grid(sheet.source, sheet.numbers(rows, wells), axes).tidied()


def read_plate_spectra(sheet: Sheet) -> Grid | None:
    """Read Tecan's emission scans: a block of wells for each excitation wavelength."""
    headers, settings = (_find_rows(sheet, s, None) for s in ("Wavel.", "Excitation Wavelength"))
    is_paired = len(headers) == len(settings) and np.all(np.less(settings, headers))
    wells = [cell for row in headers for cell in sheet.cells[row + 1 : row + 2, 0]]
    if not (wells and is_paired and _WELL.fullmatch(str(wells[0]))):
        return None
    blocks = []
    excitations = []
    for header, setting in zip(headers, settings, strict=True):
        rows = _run_of(sheet, header + 1, lambda cells: _WELL.fullmatch(str(cells[0])))
        columns = 1 + np.flatnonzero(sheet.cells[header, 1:] != "")
        axes = sheet.row_axis(rows, 0, "well"), sheet.column_axis(header, columns, "emission")
        blocks.append(Grid(sheet.place(header), sheet.numbers(rows, columns), axes).tidied())
        excitations.append(next(filter(is_number, sheet.cells[setting]), "?"))
    labels = as_labels(excitations, sheet.source)
    return _stack_blocks(sheet, blocks, GridAxis("excitation", labels, "row", sheet.rows[settings]))


INSTRUMENTS = (
    read_edinburgh,
    read_cary_columns,
    read_column_pairs,
    read_perkin_elmer,
    read_waters,
    read_plate_kinetics,
    read_plate_spectra,
)
