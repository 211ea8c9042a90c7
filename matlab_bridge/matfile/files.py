"""Open a MAT-file of any version, or say what the file is instead."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from . import read_v4, read_v5, read_v73
from .errors import FilePath, Refusal, naming, truncated
from .nodes import Node, walk
from .paths import resolve

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_SAVE_AGAIN = "Save it again with save('-v7', file)."
_FOREIGN = {
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with `git lfs pull`.",
    rb"[#%] (Created by Octave|name: )": f"Octave's text format. {_SAVE_AGAIN}",
    rb"Octave-1-[LB]": f"Octave's binary format. {_SAVE_AGAIN}",
    rb"\x89HDF": "plain HDF5. Read it with to_tensor, or in Octave use save('-v7', file).",
    rb"\x93NUMPY": "a NumPy file. Read it with to_tensor.",
    rb"PK\x03\x04": "a zip archive. Unpack it first.",
    rb"\x1f\x8b": "a gzip archive. Unpack it first.",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page. Download the data file itself.",
    rb"(?i)(?=\s*\S)[-+.,0-9einfa\s]+\Z": (
        "numbers as text, as from save -ascii. Read it with numpy.loadtxt."
    ),
}


@dataclass(frozen=True)
class MatFile:
    """An open file. ``version`` is "4", "6", "7" or "7.3"."""

    path: str
    version: str
    variables: Mapping[str, Node]

    def find(self, variable: str) -> Node:
        """The unread value of a name, or of a path such as ``runs{2}.X``."""
        return resolve(self.variables, variable)

    def read(self, variable: str) -> Any:
        """The value of a name or path, as the tree that `values` describes."""
        return self.find(variable).read()

    def walk(self) -> Iterator[tuple[str, Node]]:
        """Every variable, cell and field, unread, with its path."""
        return walk(self.variables.items())


def is_mat(path: str) -> bool:
    """Whether it is named like a MAT-file, or begins like one."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        head = file.read(520)
    has_header = head[124:128] in _BYTE_ORDERS or head[512:] == _HDF5 or read_v4.byte_order(head)
    return bool(has_header) or path.lower().endswith((".mat", ".set"))


@contextmanager
def open_mat(path: FilePath) -> Iterator[MatFile]:
    """Open a file. A `Refusal` in the block leaves it as a `MatFileError` that names the file."""
    name = os.fspath(path)
    with naming(name):
        status = os.stat(name)
        if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait for ever
            raise Refusal("it is a folder or a device, not a file. Give the path of a MAT-file.")
        with open(name, "rb") as file:
            head = file.read(520)
            # The text in the header is free, and real files misstate their version in it.
            if head[512:] == _HDF5 and head[124:128] not in _BYTE_ORDERS:
                with read_v73.open_variables(name) as variables:
                    yield MatFile(name, "7.3", variables)
            elif read_v4.byte_order(head):
                yield MatFile(name, "4", read_v4.read_variables(file, status.st_size))
            elif order := _BYTE_ORDERS.get(head[124:128]):
                yield MatFile(name, *read_v5.read_variables(file, status.st_size, order))
            else:
                raise _diagnose(head)


def _diagnose(head: bytes) -> Refusal:
    if not head:
        return Refusal("the file is empty. Copy or save it again.")
    if head.startswith(b"MATLAB"[: len(head)]):
        if len(head) < (520 if b"HDF5" in head or b"7.3" in head[:12] else 128):
            return truncated()
        return Refusal("the file's header is damaged. Copy it again, in binary mode.")
    for pattern, description in _FOREIGN.items():
        if re.match(pattern, head):
            return Refusal(f"it is not a MAT-file but {description}")
    return Refusal(f"it is not a MAT-file. {_SAVE_AGAIN}")
