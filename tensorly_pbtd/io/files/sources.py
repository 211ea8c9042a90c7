"""What kind of thing ``to_tensor`` was given, and the files or sheets that it stands for."""

from __future__ import annotations

import errno
import glob
import os
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ...runtime.libraries import import_reader
from ...runtime.notices import warn
from ..sparse_input import SparseArray
from ..stacking import Gathered, is_list
from ..tables import is_table
from . import arrays
from .cells import natural_key, trimmed
from .datasets import from_dataset, read_mass_spectra, read_netcdf
from .envi import find_envi_header, read_envi
from .grids import Grid, GridAxis, with_modes
from .images import read_nifti
from .long import VARIABLE, Records
from .no_table import NoTable
from .npy import NPY_MARK
from .r_data import read_r_object
from .sheets import Sheet
from .sparse_files import read_listed_tensor
from .tables import Reader, array_grid, grid_of, grid_of_samples
from .text import read_text
from .workbooks import read_workbook

_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".prn", ".sp", ".arw")
_NIFTI_SUFFIXES = (".nii", ".nii.gz")
_R_SUFFIXES = (".rda", ".rdata", ".rds")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_SAMPLE_SUFFIXES = (*_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES, ".npy", ".rds", *_NIFTI_SUFFIXES)
_NOTES = re.compile(r"(?i)(read.?me|notes?|info|about|licen[cs]e|meta.?data|sheet ?[0-9]+)\b.*")
_MARKS = {
    NPY_MARK: "npy",
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "zip",
}
_ARRAY_READERS = {
    "npz": arrays.read_npz,
    "hdf5": arrays.read_hdf5,
    "netcdf": read_netcdf,
    "zarr": arrays.read_zarr,
}
_IMAGE_READERS = {"nifti": read_nifti, "envi": read_envi}
Part = Grid | Records


def _kind_of_archive(path: str) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is truncated or damaged. Copy or save it again.") from None
    if all(name.endswith(".npy") for name in names):
        return "npz"
    if not {"[Content_Types].xml", "mimetype"} & set(names):
        raise ValueError(f"{path} is a zip archive. Unpack it, and give the folder.")
    return "workbook"


def _kind_without_mark(path: str) -> str:
    """Return the kind of a file that may be compressed, or that begins with its data or a note."""
    import h5py

    name = path.lower()
    if name.endswith(_R_SUFFIXES):
        return "r"
    if not name.endswith(_TEXT_SUFFIXES[:4]) and find_envi_header(path):
        return "envi"
    if name.endswith((*_NIFTI_SUFFIXES, ".img", ".hdr")):
        return "nifti"
    if h5py.is_hdf5(path):
        return "hdf5"
    return "text"


def _listed_grid(listed: Gathered, path: str) -> Grid:
    """Return the tensor, as pydata's sparse array if it is sparse and that is there or needed."""
    array = listed.array
    if isinstance(array, SparseArray) and array.is_small and not find_spec("sparse"):
        array = array.full()
    elif isinstance(array, SparseArray):
        listing = np.stack(array.indices), array.values, array.shape
        fill = {"fill_value": array.fill} if array.fill != 0 else {}
        array = import_reader("sparse", path, "a large sparse tensor").COO(*listing, **fill)
    labels = listed.labels.coordinates if listed.labels else (None,) * array.ndim
    return Grid(path, array, tuple(GridAxis(None, own) for own in labels))


def find_kind(path: str) -> str:
    """Return the file's kind by its first bytes, since instruments give text any extension."""
    if os.path.isdir(path):
        is_zarr = any(Path(path, name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        if is_zarr:
            return "zarr"
        return "folder"
    if not os.path.exists(path):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path)
    if not os.path.isfile(path):  # opening a pipe would wait for ever
        raise ValueError(f"{path} is neither a file nor a folder.")
    with open(path, "rb") as file:
        head = file.read(16)
    kind = next((kind for mark, kind in _MARKS.items() if head.startswith(mark)), "text")
    if kind == "text" and (re.match(rb"MATLAB [0-9]", head) or path.lower().endswith(".mat")):
        raise ValueError(
            f"{path} is a MAT-file. Read it with matlab_bridge.load_tensor(path, labelled=True)."
        )
    if kind == "text":
        return _kind_without_mark(path)
    if kind == "zip":
        return _kind_of_archive(path)
    return kind


def _with_tables(
    source: str, readers: Mapping[str, Callable[[], Part]], may_skip: Callable[[str], bool]
) -> dict[str, Part]:
    """Return the samples that have tables. Notes are passed over, and others reported."""
    parts = {}
    errors = {}
    for name, read in readers.items():
        try:
            parts[name] = read()
        except NoTable as error:
            errors[name] = error
    for name, cause in errors.items():
        if not parts or not (_NOTES.fullmatch(name) or may_skip(name)):
            raise cause
        if not _NOTES.fullmatch(name):
            warn(f"{cause} It is left out of the tensor from {source}.")
    return parts


@dataclass(frozen=True)
class Loader:
    modes: Sequence[Any] | None
    values: Any
    encoding: str | None
    decimal: str | None
    ragged: bool = False
    duplicates: str | None = None

    def _reader(self, samples: bool) -> Reader:
        return Reader(self.modes, self.values, samples, self.duplicates)

    def _sheet(self, sheet: Sheet | NoTable, samples: bool) -> Part:
        if isinstance(sheet, NoTable):
            raise sheet
        return self._reader(samples).read(sheet, sheet.source)

    def _workbook(self, path: str, samples: bool) -> Part:
        sheets = read_workbook(path, self.decimal)
        readers = {
            n: partial(self._sheet, s, samples or len(sheets) > 1) for n, s in sheets.items()
        }
        parts = _with_tables(path, readers, lambda name: True)
        if len(parts) > 1:
            return grid_of_samples(path, parts, True, self.ragged)
        return parts.popitem()[1]

    def _read_run(self, path: str, kind: str) -> Grid | None:
        """Return the mass spectra that a NetCDF file holds, or None if it holds none."""
        if kind == "netcdf" and self.values is None:
            return read_mass_spectra(path)
        return None

    def _runs(self, path: str, members: Mapping[str, Any]) -> Grid:
        """Return the members of one of R's lists as samples."""
        reader = Reader(self.modes, None, True, self.duplicates)
        parts = {}
        for name, member in members.items():
            source = f"{path}, {name!r}"
            is_array = isinstance(member, Grid)
            parts[name] = (
                replace(member, source=source) if is_array else reader.read(member, source)
            )
        return grid_of_samples(path, parts, True, self.ragged)

    def _file(self, path: str, samples: bool) -> Part:
        kind = find_kind(path)
        if kind in ("text", "npz") and (listed := read_listed_tensor(path, self.values)):
            return _listed_grid(listed, path)
        if kind == "r":
            table, values = read_r_object(path, self.values)
            if isinstance(table, dict):
                return self._runs(path, table)
            return Reader(self.modes, values, samples, self.duplicates).read(table, path)
        if kind in _IMAGE_READERS:
            return _IMAGE_READERS[kind](path)
        if (run := self._read_run(path, kind)) is not None:
            return run
        if kind == "text":
            return self._sheet(read_text(path, self.encoding, self.decimal), samples)
        if kind == "workbook":
            return self._workbook(path, samples)
        if kind == "npy":
            return arrays.read_npy(path)
        if kind == "folder":
            return self._folder(path)
        return array_grid(_ARRAY_READERS[kind](path, None, self.values), path)

    def _files(self, source: str, paths: Sequence[str], is_found: bool) -> Grid:
        """Return a sample from each file. Those that were only found may hold notes."""
        names = [trimmed(Path(path.removesuffix(".gz")).stem) for path in paths]
        if len(set(names)) < len(names):  # such as run1/eem.csv and run2/eem.csv
            root = os.path.commonpath(list(map(os.path.abspath, paths)))
            names = [os.path.splitext(os.path.relpath(path, root))[0] for path in paths]
        if len(set(names)) < len(names):
            name = Counter(names).most_common(1)[0][0]
            twice = " and ".join(p for p, own in zip(paths, names, strict=True) if own == name)
            raise ValueError(f"{twice} would be the same sample. Remove one, or list the files.")
        suffixes = {
            name: Path(path).suffix.lower() for name, path in zip(names, paths, strict=True)
        }
        usual = Counter(suffixes.values()).most_common(1)[0][0]
        readers = {n: partial(self._file, path, True) for n, path in zip(names, paths, strict=True)}
        parts = _with_tables(source, readers, lambda name: is_found and suffixes[name] != usual)
        return grid_of_samples(source, parts, True, self.ragged)

    def _found(self, source: str, paths: Sequence[str]) -> Grid:
        paths = [p for p in paths if not Path(p).name.startswith((".", "~$")) and os.path.isfile(p)]
        if not paths:
            raise ValueError(
                f"{source} holds no tables: no file ends in {', '.join(_SAMPLE_SUFFIXES)}."
            )
        in_order = sorted(paths, key=lambda path: natural_key(os.path.splitext(path)[0]))
        return self._files(source, in_order, True)

    def _folder(self, path: str) -> Grid:
        entries = os.listdir(path)
        names = [name for name in entries if name.lower().endswith(_SAMPLE_SUFFIXES)]
        # An instrument's runs count where no table does, since tables may be exported from them.
        if all(_NOTES.fullmatch(name) for name in names):
            names += [name for name in entries if name.lower().endswith(".cdf")]
        return self._found(path, [os.path.join(path, name) for name in names])

    def _item(self, item: Any, name: str) -> Part:
        if isinstance(item, str | os.PathLike):
            return self._file(os.fspath(item), True)
        return self._reader(True).read(item, name)

    def _samples(self, data: Any) -> Grid:
        if not len(data):
            raise ValueError("data is empty. Give a table for each sample.")
        if is_list(data) and all(isinstance(item, str | os.PathLike) for item in data):
            return self._files("data", list(map(os.fspath, data)), False)
        items = data.items() if isinstance(data, Mapping) else enumerate(data)
        parts = {key: self._item(item, f"data[{key!r}]") for key, item in items}
        return grid_of_samples("data", parts, isinstance(data, Mapping), self.ragged)

    def _named(self, grid: Grid) -> xarray.DataArray:
        """Return the array, named by ``modes``, which may leave out samples and variables."""
        modes = self.modes and list(map(str, self.modes))
        own = [axis.name for axis in grid.axes]
        if modes and own[-1:] == [VARIABLE] and len(modes) < len(own):
            modes = [*modes, VARIABLE]
        if modes and len(modes) == len(own) - 1 and own[1:] == modes:
            modes = [own[0] or "sample", *modes]
        return grid.named(modes)

    def load(self, data: Any) -> xarray.DataArray:
        if isinstance(data, xarray.Dataset):
            return from_dataset(data, "data", self.modes, self.values)
        if isinstance(data, xarray.DataArray):
            return with_modes(data.copy(), self.modes)
        if isinstance(data, str | os.PathLike):
            path = os.path.expanduser(data)
            if not os.path.exists(path) and (found := glob.glob(path)):
                return self._named(self._found(path, found))
            if (kind := find_kind(path)) == "npz" and (
                listed := read_listed_tensor(path, self.values)
            ):
                return self._named(_listed_grid(listed, path))
            if (run := self._read_run(path, kind)) is not None:
                return self._named(run)
            if kind in _ARRAY_READERS:
                return _ARRAY_READERS[kind](path, self.modes, self.values)
            return self._named(grid_of(self._file(path, False)))
        if is_list(data) or isinstance(data, Mapping):
            return self._named(self._samples(data))
        if is_table(data):
            return self._named(grid_of(self._reader(False).read(data, "the table")))
        return self._named(array_grid(data, "data"))
