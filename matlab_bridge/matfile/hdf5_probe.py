"""A script that goes through the structure of an HDF5 file, and may die of it.

`hdf5_checks` runs it in a process of its own. It imports nothing of ours, to start quickly.
It prints "started", then "sound" or an error; a crash or a stall prints neither.
"""

from __future__ import annotations

import faulthandler
import sys
import time
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

ATTRIBUTES = ("MATLAB_class", "MATLAB_object_decode", "MATLAB_empty", "MATLAB_sparse")


class _Watchdog:
    """Ends the process once calls stop coming, even while HDF5 holds the interpreter."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._due = 0.0
        self()

    def __call__(self, *_: Any) -> None:
        if (now := time.monotonic()) >= self._due:
            self._due = now + self._seconds / 10
            faulthandler.dump_traceback_later(self._seconds, exit=True)


def _limit_memory() -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # already lower
            resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))


def _members(group: Any, progress: _Watchdog) -> list[bytes]:
    names = []

    def note(name: bytes, link: Any) -> None:
        progress()
        if link.type == h5py.h5l.TYPE_HARD and b"/" not in name:
            names.append(name)

    group.get_num_objs()
    group.links.iterate(note, info=True)
    return names


def _targets(dataset: Any, most: int, progress: _Watchdog) -> list[int]:
    """Go through the index of a dataset, and return the addresses that it refers to."""
    layout = dataset.get_create_plist()
    if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
        return []  # the reader refuses these
    if layout.get_layout() == h5py.h5d.CHUNKED:
        if len(layout.get_chunk()) != dataset.rank:
            raise ValueError("an array and its chunks differ in their axes")
        dataset.chunk_iter(progress)
    if (
        dataset.get_type() != h5py.h5t.STD_REF_OBJ
        or dataset.get_space().get_simple_extent_npoints() > most
        or any(layout.get_filter(i)[0] > 3 for i in range(layout.get_nfilters()))  # plug-ins
    ):
        return []
    addresses = np.zeros(dataset.shape, np.uint64)
    dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, addresses, h5py.h5t.STD_REF_OBJ)
    return list(addresses.ravel().tolist())


def _traverse(file: h5py.File, most_references: int, progress: _Watchdog) -> None:
    seen = {0}
    targets = set()
    pending = [(file.id, b"/")]
    while pending:
        progress()
        item = h5py.h5o.open(*pending.pop())
        if (address := h5py.h5o.get_info(item).addr) in seen:
            continue
        seen.add(address)
        for name in ATTRIBUTES:
            if h5py.h5a.exists(item, name.encode()):
                kind = h5py.h5a.open(item, name.encode()).get_type()
                if isinstance(kind, h5py.h5t.TypeStringID) and kind.is_variable_str():
                    h5py.HLObject(item).attrs[name]  # stored in a heap of its own
        if isinstance(item, h5py.h5g.GroupID):
            pending += [(item, name) for name in _members(item, progress)]
        elif isinstance(item, h5py.h5d.DatasetID):
            targets.update(_targets(item, most_references, progress))
    if not targets <= seen:
        raise ValueError("a cell refers to nothing")


def main(path: str, stall_seconds: str, most_references: str) -> None:
    _limit_memory()
    print("started", flush=True)
    progress = _Watchdog(float(stall_seconds))
    try:
        with h5py.File(path, "r", locking=False) as file:
            _traverse(file, int(most_references), progress)
    except Exception as error:
        print(ascii(str(error))[1:-1])
    else:
        print("sound")


if __name__ == "__main__":
    main(*sys.argv[1:])
