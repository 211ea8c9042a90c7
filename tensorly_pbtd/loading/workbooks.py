"""The sheets of a workbook."""

from __future__ import annotations

import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from .cells import trimmed
from .sheets import NoTable, Sheet
from .text import require_size

_NEVER_COMPUTED = re.compile(
    rb'<c r="([A-Z]+[0-9]+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)


def _check_archive(path: str) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        require_size(sum(part.file_size for part in parts), path)
        for part in parts:
            if "worksheets/" in part.filename and (
                found := _NEVER_COMPUTED.search(archive.read(part))
            ):
                raise ValueError(
                    f"{path}: the formula in cell {found[1].decode()} has never been computed. "
                    "Open the workbook in a spreadsheet program, and save it."
                )


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return trimmed(value)
    return "#N/A" if pd.isna(value) else value  # pandas gives NaN for an error


def read_workbook(path: str, decimal: str | None) -> dict[str, Sheet | NoTable]:
    """Each sheet by its name, or why it is of no use."""
    if zipfile.is_zipfile(path):
        _check_archive(path)
    try:
        with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:  # about styles
            frames = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each engine has its own
        raise ValueError(f"{path} is damaged, or no workbook ({error}). Save it again.") from error
    sheets: dict[str, Sheet | NoTable] = {}
    for name, frame in frames.items():
        rows = [(n + 1, list(map(_cell, row))) for n, row in enumerate(frame.to_numpy())]
        try:
            sheets[trimmed(name)] = Sheet.of(f"{path}, sheet {name!r}", rows, decimal=decimal)
        except NoTable as error:
            sheets[trimmed(name)] = error
    return sheets
