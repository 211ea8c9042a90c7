"""The text that Shimadzu's LabSolutions exports: sections, each under its name in brackets."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from .cells import is_number
from .grids import Grid, GridAxis, stacked
from .sheets import Sheet

_SECTION = re.compile(r"\[(.+)\]")
_TRACE = re.compile(r"(?:LC |GC |PDA Multi )?Chromatogram ?(?:\((.*)\))?")
_TIME = re.compile(r"R(?:et)?\. ?Time.*")
#: A diode array's wavelengths are stored in hundredths of a nanometre.
_STEPS_IN_A_NANOMETRE = 100
#: No such detector sees beyond this wavelength, so greater labels are in those steps.
_LONGEST_NANOMETRES = 2000


@dataclass(frozen=True, eq=False)
class Section:
    """A section has a name, a row for each setting, and then perhaps a table along time."""

    sheet: Sheet
    name: str
    rows: range

    def read_setting(self, name: str) -> float | None:
        """Return the number that the section gives for a setting, or None if it gives none."""
        cells = self.sheet.cells
        for row in self.rows:
            if cells[row, 0] == name and cells.shape[1] > 1 and is_number(cells[row, 1]):
                return float(self.sheet.numbers([row], [1]).item())
        return None

    def find_header(self) -> int | None:
        """Return the row that heads the column of times, if there is one."""
        cells = self.sheet.cells
        return next((row for row in self.rows if _TIME.fullmatch(str(cells[row, 0]))), None)

    def read_points(
        self, start: int, columns: list[int], count: str
    ) -> tuple[np.ndarray, GridAxis]:
        """Return the intensities from row ``start`` on, in their own units, and their times.

        ``count`` names the setting that says how many rows there must be.
        """
        sheet = self.sheet
        rows = range(start, self.rows.stop)
        declared = self.read_setting(count)
        if not rows or not columns or declared not in (None, len(rows)):
            raise ValueError(
                f"{sheet.source}: [{self.name}] has {len(rows)} rows of values, where it declares "
                f"{declared or 0:.0f}. It may be cut short. Export it again."
            )
        sheet.require_width(rows, columns[-1] + 1)
        multiplier = self.read_setting("Intensity Multiplier") or 1.0
        return multiplier * sheet.numbers(rows, columns), sheet.row_axis(rows, 0, "time")


def _list_sections(sheet: Sheet) -> list[Section]:
    """Return the sections that have a table along time."""
    starts = [n for n, cell in enumerate(sheet.cells[:, 0]) if _SECTION.fullmatch(str(cell))]
    sections = [
        Section(sheet, sheet.cells[start, 0][1:-1], range(start + 1, stop))
        for start, stop in zip(starts, [*starts[1:], len(sheet.cells)], strict=True)
    ]
    return [section for section in sections if section.find_header() is not None]


def _read_diode_array(section: Section) -> Grid:
    """Return the times by the wavelengths, which stand in the row below the times' header."""
    sheet = section.sheet
    header = section.find_header()
    assert header is not None
    row = min(header + 1, section.rows.stop - 1)
    columns = (1 + np.flatnonzero(sheet.cells[row, 1:] != "")).tolist()
    values, times = section.read_points(row + 1, columns, "# of Time Axis Points")
    wavelengths = sheet.numbers([row], columns)[0]
    if wavelengths.min() > _LONGEST_NANOMETRES:
        wavelengths = wavelengths / _STEPS_IN_A_NANOMETRE
    across = replace(sheet.column_axis(row, columns, "wavelength"), labels=wavelengths)
    return Grid(sheet.source, values, (times, across)).tidied()


def _read_trace(section: Section) -> Grid:
    header = section.find_header()
    assert header is not None
    values, times = section.read_points(header + 1, [1], "# of Points")
    return Grid(f"{section.sheet.source}, [{section.name}]", values[:, 0], (times,)).tidied()


def read_lab_solutions(sheet: Sheet) -> Grid | None:
    """Read a diode array's section if there is one, and otherwise each detector's trace."""
    if sheet.cells[0, 0] != "[Header]":
        return None
    sections = _list_sections(sheet)
    for section in sections:
        if section.name == "PDA 3D":
            return _read_diode_array(section)

    traces = {}
    for section in sections:
        if match := _TRACE.fullmatch(section.name):
            traces[match[1] or section.name] = _read_trace(section)
    if not traces:
        if "LabSolutions" not in sheet.cells[:3]:
            return None
        raise ValueError(
            f"{sheet.source} is from LabSolutions, but has neither a chromatogram nor [PDA 3D]. "
            "Export it again with one of those."
        )
    if len(traces) == 1:
        return replace(traces.popitem()[1], source=sheet.source)
    if len({len(trace.values) for trace in traces.values()}) > 1:
        raise ValueError(
            f"{sheet.source} has traces on different times: {', '.join(traces)}. Export only one "
            "detector to each file."
        )
    grid = stacked(sheet.source, traces, None)
    return Grid(
        sheet.source, grid.values.T, (grid.axes[1], GridAxis("channel", np.array([*traces])))
    )
