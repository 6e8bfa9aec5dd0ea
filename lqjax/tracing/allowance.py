"""The cores and memory that this process may use. A container or a batch job limits both."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """The folders of its control groups, in either version, and of the groups around those."""
    for _, names, path in (
        line.split(":", 2) for line in _words(_MEMBERSHIP) if line.count(":") > 1
    ):
        if not names or controller in names.split(","):
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / (names and controller) / part for part in (own, *own.parents))


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each group that sets a limit."""
    for group in _groups(controller):
        words = [word for name in files for word in _words(group / name)]
        if words and all(map(str.isdigit, words)):
            yield list(map(int, words))


def cores() -> int:
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _limits("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([pinned or 1, *(math.ceil(time / period) for time, period in quotas)])


def host_memory() -> float:
    """In bytes, or infinity if the platform does not say."""
    try:
        installed: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        installed = math.inf
    limits = _limits("memory", "memory.max", "memory.limit_in_bytes")
    return min([installed, *(limit for (limit,) in limits)])
