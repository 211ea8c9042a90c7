"""How much memory one request may take."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

_ALWAYS_ON_DISK = 2 * 10**9  # bytes
_ROOT = Path("/")
#: The file that holds a control group's limit, by the type of its file system (version 2, and 1).
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
#: Assumed where the table of mounts cannot be read.
_USUAL_MOUNTS = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _own_groups() -> dict[str, str]:
    """Return this process's control group for memory, by the type of file system."""
    groups = {}
    for line in _lines(_ROOT / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers:
            groups["cgroup2"] = group
        elif "memory" in controllers.split(","):
            groups["cgroup"] = group
    return groups


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _mounts() -> list[tuple[str, str, str]]:
    """Yield each mount of control groups: its type, the group at its top, and its folder."""
    mounts = []
    for line in _lines(_ROOT / "proc/self/mountinfo"):
        if match := re.match(r"(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) ", line):
            top, folder, kind = match.groups()
            mounts.append((kind, _unescaped(top), _unescaped(folder)))
    return mounts or _USUAL_MOUNTS


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and its ancestors, which all bind it."""
    groups = _own_groups()
    for kind, top, folder in _mounts():
        group = PurePosixPath(groups.get(kind, top))
        # A container's mount may begin below the root of the hierarchy.
        own = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (own, *own.parents):
            lines = _lines(_ROOT / folder.lstrip("/") / level / _LIMIT_FILES[kind])
            yield from (int(line) for line in lines if line.isdecimal())  # "max" is no limit


def memory_limit() -> int:
    """Return half of the memory of this machine, container or job, in bytes."""
    return min([int(psutil.virtual_memory().total), *_group_limits()]) // 2


def _available_memory() -> int:
    return min(int(psutil.virtual_memory().available), 2 * memory_limit())


def should_stay_on_disk(shape: Sequence[int], dtype: np.dtype) -> bool:
    # Integers are fitted as doubles.
    n_bytes = math.prod(shape) * (max(dtype.itemsize, 4) if dtype.kind == "f" else 8)
    if find_spec("dask") is None:  # then only what cannot be read, to say that Dask is needed
        return n_bytes > memory_limit()
    return n_bytes > min(_available_memory() / 4, _ALWAYS_ON_DISK)


class TooLargeError(MemoryError, ValueError):
    """A request that is refused before it can exhaust memory."""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs more than the limit."""
    if n_bytes > 2**26 and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} is too large: it needs about {n_bytes / 1e9:,.1f} GB, and the limit is "
            f"{limit / 1e9:,.1f} GB, half of the memory that this process may use. {remedy}"
        )
