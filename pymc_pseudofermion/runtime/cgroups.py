"""The limits that Docker, Slurm and systemd put on this process, through Linux's control groups."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(*paths: Path) -> list[int]:
    """Read the numbers in some files. No limit is written as "max" or as -1."""
    return [int(word) for path in paths for word in _text(path).split() if word.isdigit()]


def _groups(controller: str) -> Iterator[Path]:
    """Yield the process's own group and all above it, whose limits hold too."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        # Version 2 has one tree, with no controllers named. Version 1 has a tree for each.
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(name.lstrip("/"))
            yield from (_MOUNT / controllers / group for group in (own, *own.parents))


def memory_left(own_use: int) -> list[int]:
    """Return the bytes left under each limit on memory, of which this process uses `own_use`."""
    left = []
    for group in _groups("memory"):
        for limit in _numbers(group / "memory.max", group / "memory.limit_in_bytes"):
            # Cached files count in a group's total, but give way.
            counts = dict(line.split() for line in _text(group / "memory.stat").splitlines())
            left.append(limit - max(own_use, int(counts.get("anon", counts.get("total_rss", 0)))))
    return left


def core_quotas() -> list[int]:
    """Return each quota of processor time, as a number of cores."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = (_numbers(*(group / name for name in names)) for group in _groups("cpu"))
    return [math.ceil(pair[0] / pair[1]) for pair in pairs if len(pair) == 2]
