"""How much memory one request may take."""

from __future__ import annotations

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """Half of the memory of this machine, or of its container, in bytes."""
    total = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total // 2


class TooLargeError(MemoryError, ValueError):
    """A request that is refused before it can exhaust memory."""


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse ``what`` if it needs more than the limit."""
    if n_bytes > 2**26 and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} is too large: it needs about {n_bytes / 1e9:,.1f} GB, and the limit is "
            f"{limit / 1e9:,.1f} GB, half of this machine's memory. {remedy}"
        )
