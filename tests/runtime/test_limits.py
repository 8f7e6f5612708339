"""A job keeps to the cores and memory that it was given. Control groups are mocked as folders."""

import os
import sys
from types import SimpleNamespace

import psutil
import pytest

from hdfe_iols._runtime import limits
from hdfe_iols._runtime.blocks import thread_count, using_threads

GIB = 1 << 30


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """64 cores, 500 GiB free and no limits. Returns a function that writes control files."""
    for name in list(os.environ):
        if name in limits._CORE_VARIABLES or name.startswith(("SLURM_", "OMP_", "MALLOC_")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "_OPENMP_AT_IMPORT", "")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * GIB))
    process = SimpleNamespace(
        memory_info=lambda: SimpleNamespace(rss=GIB, vms=3 * GIB),
        rlimit=lambda _: (psutil.RLIM_INFINITY, psutil.RLIM_INFINITY),
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    limits._cpu_quota.cache_clear()
    yield write
    limits._cpu_quota.cache_clear()


def default_threads():
    with using_threads(None):
        return thread_count()


@pytest.mark.parametrize(
    ("files", "gibibytes"),
    [
        ({}, 500),
        ({"membership": "0::/", "memory.max": 4 * GIB, "memory.stat": f"anon {GIB}\nfile 9"}, 3),
        (
            {
                "membership": "0::/slurm/job_7/step_0",
                "slurm/memory.max": 100 * GIB,
                "slurm/job_7/memory.max": 3 * GIB,
                "slurm/job_7/memory.stat": f"anon {2 * GIB}",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_8/memory.max": 1,
            },
            1,
        ),
        (
            {
                "membership": "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7\n0::/",
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/slurm/job:7/memory.limit_in_bytes": 8 * GIB,
                "memory/slurm/job:7/memory.stat": f"rss 5\ntotal_rss {GIB}",
                "memory/other/memory.limit_in_bytes": 1,
            },
            7,
        ),
        ({"membership": "4:memory:/docker/unseen", "memory/memory.limit_in_bytes": 2 * GIB}, 2),
        ({"membership": "0::/a", "a/memory.high": GIB, "a/memory.stat": f"anon {2 * GIB}"}, 0),
        ({"membership": "nonsense", "memory.max": "", "memory.stat": "?"}, 500),
    ],
)
def test_memory_of_the_tightest_control_group(machine, files, gibibytes):
    machine(files)
    assert limits.available_bytes() == gibibytes * GIB


@pytest.mark.parametrize(
    ("variables", "gibibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "4096"}, 3),
        ({"SLURM_MEM_PER_CPU": "2048", "SLURM_CPUS_ON_NODE": "4"}, 7),
        ({"SLURM_MEM_PER_NODE": "0"}, 500),
    ],
)
def test_memory_that_slurm_states(monkeypatch, variables, gibibytes):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert limits.available_bytes() == gibibytes * GIB


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs resource limits")
def test_memory_under_a_limit_on_addresses():
    psutil.Process().rlimit = lambda _: (5 * GIB, psutil.RLIM_INFINITY)
    assert limits.available_bytes() == 2 * GIB


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"membership": "0::/", "cpu.max": "max 100000"}, 64),
        ({"membership": "0::/", "cpu.max": "50000 100000"}, 1),
        ({"membership": "0::/a/b", "a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            {
                "membership": "3:cpu,cpuacct:/job\n2:cpuset:/",
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/job/cpu.cfs_quota_us": 200000,
                "cpu,cpuacct/job/cpu.cfs_period_us": 50000,
            },
            4,
        ),
    ],
)
def test_cores_under_a_quota(machine, files, cores):
    machine(files)
    assert default_threads() == cores


@pytest.mark.parametrize(
    ("variables", "cores"),
    [
        ({"OMP_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "8", "SLURM_CPUS_PER_TASK": "3"}, 3),
        ({"NSLOTS": " 5 "}, 5),
        ({"SLURM_CPUS_PER_TASK": "500"}, 64),
        ({"OMP_NUM_THREADS": "", "NCPUS": "0", "NSLOTS": "many", "PBS_NUM_PPN": "-2"}, 64),
    ],
)
def test_cores_that_variables_state(monkeypatch, variables, cores):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert default_threads() == cores
    with using_threads(7):
        assert thread_count() == 7


def test_what_dask_sets_for_its_workers_does_not_slow_this_process(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed.nanny", SimpleNamespace())
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert default_threads() == 64


def test_the_allocator_is_left_as_dask_set_it(monkeypatch):
    settings = {}
    libc = SimpleNamespace(mallopt=settings.__setitem__, malloc_trim=lambda _: None)
    monkeypatch.setattr(limits, "_glibc", lambda: libc)
    with limits.reusing_memory():
        assert not settings
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with pytest.raises(ZeroDivisionError), limits.reusing_memory():
        assert settings[limits._TRIM_THRESHOLD] > 65536
        raise ZeroDivisionError
    assert settings[limits._TRIM_THRESHOLD] == 65536
