"""The cores and memory that this process may use, which on a shared machine is not all of them."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
# The files of a memory limit and the name of the use that counts against it, in versions 2 and 1
# of control groups. Cached files do not count, since the kernel gives that memory back.
_MEMORY_FILES = (
    ("memory.max", "anon"),
    ("memory.high", "anon"),
    ("memory.limit_in_bytes", "total_rss"),
)
_CORE_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Professional
    "PBS_NUM_PPN",  # Torque
    "NSLOTS",  # Grid Engine
    "LSB_DJOB_NUMPROC",  # LSF
    "OMP_THREAD_LIMIT",
)
_OPENMP_AT_IMPORT = os.environ.get("OMP_NUM_THREADS", "")
# glibc's numbers for two settings: the free bytes that it keeps, and the size of an array that gets
# fresh pages. The latter starts at 128 KiB, and left alone they grow to 64 and 32 MiB.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


def available_cores() -> int:
    """The cores allowed by the affinity mask, a CPU quota, a scheduler and OMP_NUM_THREADS."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    stated = [_openmp_threads(), *(os.environ.get(name, "") for name in _CORE_VARIABLES)]
    limits = [cores, _cpu_quota(), *map(_positive, stated)]
    return min(limit for limit in limits if limit is not None)


def available_bytes() -> int:
    """The memory still free under the limits of the machine, control groups, Slurm and ulimit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *_room_in_control_groups()]
    if (granted := _slurm_bytes()) is not None:
        room.append(granted - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        address_space, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - used.vms)
    return max(int(min(room)), 0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Let the allocator reuse freed arrays meanwhile, and then return their memory to the system.

    Dask sets MALLOC_TRIM_THRESHOLD_ for its workers. Every array then gets fresh pages from the
    system, which takes as long as all our arithmetic.
    """
    kept = _positive(os.environ.get("MALLOC_TRIM_THRESHOLD_", ""))
    if kept is None or "MALLOC_MMAP_THRESHOLD_" in os.environ or (libc := _glibc()) is None:
        yield
        return
    libc.mallopt(_TRIM_THRESHOLD, 64 << 20)
    libc.mallopt(_MMAP_THRESHOLD, 32 << 20)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, kept)
        libc.mallopt(_MMAP_THRESHOLD, 128 << 10)
        libc.malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _openmp_threads() -> str:
    """OMP_NUM_THREADS, which may list a count for each level of nesting."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    # Dask sets these two for the workers that it starts, and leaves them set in this process.
    is_left_by_dask = "distributed.nanny" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ
    if is_left_by_dask and stated == "1":
        stated = _OPENMP_AT_IMPORT
    return stated.partition(",")[0]


def _slurm_bytes() -> int | None:
    """The memory that Slurm granted, which it need not enforce through a control group."""
    mebibytes = _positive(os.environ.get("SLURM_MEM_PER_NODE", ""))
    for_each_core = _positive(os.environ.get("SLURM_MEM_PER_CPU", ""))
    if mebibytes is None and for_each_core is not None:
        cores = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK", "")
        mebibytes = for_each_core * (_positive(cores) or 1)
    return None if mebibytes is None else mebibytes << 20


@functools.cache  # Every fit asks, and a small one takes only milliseconds.
def _cpu_quota() -> int | None:
    """The control groups' CPU quota in cores: the time allowed in a period, over the period."""
    quotas = []
    for folder in _control_groups("cpu"):
        allowed, _, period = _read(folder / "cpu.max").partition(" ")
        time = _positive(allowed or _read(folder / "cpu.cfs_quota_us"))
        length = _positive(period or _read(folder / "cpu.cfs_period_us"))
        if time is not None and length is not None:
            quotas.append(math.ceil(time / length))
    return min(quotas, default=None)


def _room_in_control_groups() -> Iterator[int]:
    for folder in _control_groups("memory"):
        lines = (line.partition(" ") for line in _read(folder / "memory.stat").splitlines())
        statistics = {name: value for name, _, value in lines}
        for limit_file, use in _MEMORY_FILES:
            if (limit := _positive(_read(folder / limit_file))) is not None:
                yield limit - (_positive(statistics.get(use, "")) or 0)


def _control_groups(controller: str) -> list[Path]:
    """The folders of this process's group and of all above it, any of which may set the limit.

    A container sees its own group as the top folder, whatever path it is told.
    """
    folders = [_CONTROL_GROUPS, _CONTROL_GROUPS / controller]
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 2 has one tree, whose line names no controller.
        if not controllers or controller in controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            folders += [_CONTROL_GROUPS / controllers / each for each in (group, *group.parents)]
    return list(dict.fromkeys(folders))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _positive(text: str) -> int | None:
    """The positive integer in `text`, or None for "max", "-1" or "", which all mean no limit."""
    digits = text.strip()
    return int(digits) if digits.isdecimal() and int(digits) > 0 else None
