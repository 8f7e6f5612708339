"""How much memory this process may still take."""

from __future__ import annotations

from pathlib import Path

# A container's limit and use, under each version of control groups.
_CONTROL_FILES = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)


def available_bytes() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    root = Path("/sys/fs/cgroup")
    for limit, statistics, used in _CONTROL_FILES:
        try:
            figures = dict(line.split() for line in (root / statistics).read_text().splitlines())
            available = min(available, int((root / limit).read_text()) - int(figures[used]))
        except (OSError, ValueError, KeyError):
            continue
    return available
