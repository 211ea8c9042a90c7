"""The memory limit is that of the process's own control group, on mock trees of files."""

from types import SimpleNamespace

import pytest

from tensorly_pbtd.runtime import memory as _memory

GB = 10**9
MACHINE = 64 * GB
V1_UNLIMITED = 2**63 - 4096
V2 = "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"

# /proc/self/cgroup, /proc/self/mountinfo, files under /sys/fs/cgroup, and the limit that binds.
CASES = {
    "no control groups": (None, None, {}, MACHINE),
    "v2, own": ("0::/a/b", V2, {"a/b/memory.max": 2 * GB, "a/memory.max": 4 * GB}, 2 * GB),
    "v2, ancestor": ("0::/a/b", V2, {"a/b/memory.max": "max", "a/memory.max": 4 * GB}, 4 * GB),
    "v2, another's": ("0::/a", V2, {"b/memory.max": GB, "a/c/memory.max": GB}, MACHINE),
    "v2, container": ("0::/", V2, {"memory.max": GB}, GB),
    "v2, above the machine": ("0::/a", V2, {"a/memory.max": 99 * GB}, MACHINE),
    "v2, colon in the name": ("0::/a:b", V2, {"a:b/memory.max": GB}, GB),
    "v2, no table of mounts": ("0::/a", None, {"a/memory.max": GB}, GB),
    "v2, mounted elsewhere": (
        "0::/a",
        V2.replace("/sys/fs/cgroup", r"/sys/fs/cgroup/my\040groups"),
        {"my groups/a/memory.max": GB},
        GB,
    ),
    "v1, a job's step": (
        "5:cpu:/other\n4:blkio,memory:/job/step\n0::/",
        V1.format("/"),
        {
            "memory/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/job/memory.limit_in_bytes": 3 * GB,
            "memory/job/step/memory.limit_in_bytes": V1_UNLIMITED,
            "memory/other/memory.limit_in_bytes": GB,
        },
        3 * GB,
    ),
    "v1, within a container": (
        "4:memory:/docker/id/service",
        V1.format("/docker/id"),
        {"memory/memory.limit_in_bytes": 4 * GB, "memory/service/memory.limit_in_bytes": GB},
        GB,
    ),
    "nonsense": ("?", "?", {"memory.max": "?"}, MACHINE),
}


@pytest.mark.parametrize("case", CASES)
def test_the_limit_that_binds(case, tmp_path, monkeypatch):
    groups, mounts, limits, expected = CASES[case]
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    files |= {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for name, text in files.items():
        if text is not None:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_memory, "_ROOT", tmp_path)
    monkeypatch.setattr(_memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=MACHINE))
    assert _memory.memory_limit() == expected // 2
    with pytest.raises(_memory.TooLargeError):
        _memory.require_memory(0.6 * expected, "This", "")
