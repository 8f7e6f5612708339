"""Timing and peak memory, each in a process of its own so that no job inherits another's state."""

from __future__ import annotations

import multiprocessing
import re
import signal
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Calls = Mapping[str, Callable[[], object]]
# The time allowed for the rounds of one comparison, for each repeat asked for.
_SECONDS_A_REPEAT = 1.0


@dataclass(frozen=True)
class Settings:
    rows: int
    repeats: int
    limit: float  # Seconds for each peer.
    out: Path
    data: Path
    trade: Path
    graph_rows: int
    first_seed: int
    dask_rows: int


def isolated(job: Callable[..., Any], *arguments: Any, limit: float | None = None) -> Any:
    """The job's result, or None if it is stopped at the limit."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_report, args=(sender, job, arguments))
    process.start()
    sender.close()
    if not receiver.poll(limit):
        process.kill()
        process.join()
        return None
    try:
        result = receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode != -signal.SIGALRM:
            raise
        return None
    process.join()
    return result


def _report(sender: Connection, job: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    warnings.simplefilter("ignore")
    sender.send(job(*arguments))


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def medians(calls: Calls, repeats: int, limit: float | None = None) -> dict[str, float]:
    """Warm times. The calls take turns, so that a busy spell on the machine slows them all.

    Slow calls get fewer rounds than `repeats`. With a `limit`, the process is ended if the first
    run of any call takes longer, which `isolated` reports as no result.
    """
    for call in calls.values():
        signal.setitimer(signal.ITIMER_REAL, limit or 0)
        call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    rounds: list[list[float]] = []
    while len(rounds) < repeats and sum(map(sum, rounds)) < _SECONDS_A_REPEAT * repeats:
        rounds.append([seconds(call) for call in calls.values()])
    return dict(zip(calls, map(statistics.median, zip(*rounds, strict=True)), strict=True))


def resident_bytes(field: str = "VmRSS") -> int:
    """Now, or with "VmHWM" at the peak. Linux only."""
    found = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert found is not None
    return 1024 * int(found[1])


def peak_above(call: Callable[[], object]) -> int:
    """The most memory that the call adds to the process."""
    import ctypes

    # Memory that is free but still resident would hide some of what the call takes.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_bytes()
    call()
    return resident_bytes("VmHWM") - before


def ratio(top: float, bottom: float) -> str:
    return f"{top / bottom:.2f}" if top < 10 * bottom else f"{top / bottom:.1f}"
