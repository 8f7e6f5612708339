"""Builds and runs Dask tasks, one for each partition or bucket, and moves rows between them."""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import itertools
import math
import os
import pickle
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from operator import getitem
from typing import Any

import cloudpickle
import dask.config
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.base import get_scheduler
from dask.task_spec import Task, TaskRef

from hdfe_iols._runtime.arrays import Ints
from hdfe_iols._runtime.blocks import add, thread_count
from hdfe_iols._runtime.limits import reusing_memory

# Results that one task adds up: few enough to hold at once, enough to keep the tree shallow.
_FAN_IN = 8
# Workers start to spill at 60% of their limit, and need some of that for themselves.
_SHARE_IN_MEMORY = 0.35
# Each piece of a shuffle is a task. Beyond so many, rows travel in two hops, which takes far fewer.
MOST_PIECES = 4096
# Each array of a parked value starts on a cache line.
_ALIGNMENT = 64
# An arbitrary shift that keeps 0 from hashing to 0.
_SHIFT = 0x1F3D5B79A2C4E681

# Arrays of one length, or None where there are no rows.
Columns = dict[Any, np.ndarray] | None
DESTINATION = "destination"

_suffixes: ContextVar[Iterator[str] | None] = ContextVar("task names", default=None)


@dataclass(frozen=True)
class Parts:
    """One value for each partition or bucket, which need not have been computed yet."""

    graph: dict[Any, Any]  # The tasks that `items` need, by key.
    items: list[Any]  # Each refers to a task, or is a future, or is a value at hand.
    # The results that `graph` starts from. A cluster frees a result when its future goes, and in
    # some versions of Dask a task does not hold the futures among its arguments.
    sources: tuple[Parts, ...] = ()

    def __len__(self) -> int:
        return len(self.items)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Parts:
        """`function` of each item. Arguments that are `Parts` are matched item by item."""
        graph = dict(self.graph)
        columns, sources = [self.items], self.sources or (self,)
        for argument in arguments:
            if isinstance(argument, Parts):
                graph |= argument.graph
                columns.append(argument.items)
                sources += argument.sources or (argument,)
            else:
                columns.append([argument] * len(self))
        return Parts(graph, tasks(graph, function, zip(*columns, strict=True)), sources)

    def followed_by(self, graph: dict[Any, Any], items: list[Any]) -> Parts:
        """Other parts, whose `graph` extends this one."""
        return Parts(graph, items, self.sources or (self,))

    def reduced(self, combine: Callable[[Any, Any], Any] = add, most: int = 1) -> Parts:
        """Combine neighbours until at most `most` are left, in the same order on any cluster."""
        graph, items = dict(self.graph), self.items
        while len(items) > most:
            runs = [items[at : at + _FAN_IN] for at in range(0, len(items), _FAN_IN)]
            items = tasks(graph, fold, ([combine, *run] for run in runs))
        return self.followed_by(graph, items)


def given(values: Iterable[Any]) -> Parts:
    """Parts whose values are already computed."""
    return Parts({}, list(values))


@contextlib.contextmanager
def named_after(name: str) -> Iterator[None]:
    """Tasks made inside get the same keys each time, as Dask expects of an expression's graph."""
    texts = (f"{name} {number}".encode() for number in itertools.count())
    token = _suffixes.set(hashlib.sha256(text).hexdigest()[:32] for text in texts)
    try:
        yield
    finally:
        _suffixes.reset(token)


def tasks(graph: dict[Any, Any], function: Callable[..., Any], calls: Iterable[Any]) -> list[Any]:
    """Adds to `graph` one task for each list of arguments, and returns references to them."""
    suffixes = _suffixes.get()
    suffix = uuid.uuid4().hex if suffixes is None else next(suffixes)
    name = f"{getattr(function, '__name__', 'pass').strip('_<>')}-{suffix}"
    items = []
    for number, arguments in enumerate(calls):
        graph[name, number] = Task((name, number), with_opened, function, *arguments)
        items.append(TaskRef((name, number)))
    return items


def fold(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    """The values combined in order. None stands for a part without rows."""
    present = [value for value in values if value is not None]
    return functools.reduce(combine, present) if present else None


class Scheduler:
    """The active client, or else the scheduler that the frame itself would use."""

    def __init__(self, data: Any) -> None:
        self._get: Any = get_scheduler(collections=[data])
        owner = getattr(self._get, "__self__", None)
        self._client = owner if hasattr(owner, "gather") else None
        self._started: list[Any] = []  # The results asked for since the last that was fetched.

    def keep(self, *wanted: Parts) -> list[Parts]:
        """Compute and hold the parts. A cluster keeps their tasks, to redo a lost worker's."""
        graph = {key: task for parts in wanted for key, task in parts.graph.items()}
        keys = [[item.key for item in parts.items] for parts in wanted]
        options: dict[str, Any] = {}
        if self._client is not None:
            options["sync"] = False
        elif dask.config.get("num_workers", None) is None:
            options["num_workers"] = thread_count()
        with warnings.catch_warnings():
            # Dask suggests scattering the effects, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            kept = [given(items) for items in self._get(graph, keys, **options)]
        if self._client is not None:
            self._started += [weakref.ref(item) for parts in kept for item in parts.items]
        return kept

    def placed(self, parts: Parts, size: float) -> Parts:
        """The parts, parked on disk if their `size` in bytes would crowd the workers."""
        if self._client is None:
            return parts
        workers = self._client.scheduler_info()["workers"].values()
        limit = min((worker["memory_limit"] or math.inf for worker in workers), default=math.inf)
        room = _SHARE_IN_MEMORY * limit * max(len(self._client.nthreads()), 1)
        return parts.map(park) if size > room else parts

    def fetch(self, parts: Parts) -> Sequence[Any]:
        """The values, brought to this process."""
        items = (self.keep(parts)[0] if parts.graph else parts).items
        if self._client is None:
            return items
        started, self._started = self._started, []
        try:
            for item in items:  # `gather` would log errors if its futures were cancelled.
                if item.exception() is not None:
                    break
        except KeyboardInterrupt:
            # A notebook keeps the traceback, and with it the futures, so the workers would go on.
            futures = (future for reference in started if (future := reference()) is not None)
            self._client.cancel([future for future in futures if not future.done()])
            raise
        # What comes off the wire can be read-only.
        return copy.deepcopy(self._client.gather(items))

    def total(self, parts: Parts, combine: Callable[[Any, Any], Any] = add) -> Any:
        """The values combined into one, mostly on the workers."""
        return fold(combine, *self.fetch(parts.reduced(combine, most=_FAN_IN)))


def scrambled(keys: Ints) -> np.ndarray:
    """A one-to-one mix of the bits, as unsigned integers."""
    return pd.util.hash_array(keys + _SHIFT, categorize=False)


def addressed(columns: Columns, key: Any, count: int) -> Columns:
    """The rows with a DESTINATION among `count` buckets, the same for equal values of `key`."""
    if columns is None:
        return None
    buckets = scrambled(columns[key]) % np.uint64(count)
    return columns | {DESTINATION: buckets.astype(np.min_scalar_type(count))}


def taken(columns: Columns, rows: np.ndarray) -> Columns:
    """Only the rows at these positions."""
    if columns is None or not len(rows):
        return None
    return {name: column.take(rows, axis=0) for name, column in columns.items()}


def shuffle(parts: Parts, count: int) -> Parts:
    """Send each row of the `Columns` in `parts` to its DESTINATION among `count` new parts.

    Unlike in Dask's own shuffle, rows arrive in the order in which they left. So a block that is
    rebuilt after a worker's death is the same block.
    """
    graph = dict(parts.graph)
    if len(parts) * count <= MOST_PIECES:
        return parts.followed_by(graph, _exchange(graph, parts.items, range(count)))
    run, stride = math.isqrt(len(parts)), math.isqrt(count)
    coarse = range(0, count, stride)
    halfway = [
        _exchange(graph, parts.items[first : first + run], coarse)
        for first in range(0, len(parts), run)
    ]
    items = []
    for first, senders in zip(coarse, zip(*halfway, strict=True), strict=True):
        items += _exchange(graph, senders, range(first, min(first + stride, count)))
    return parts.followed_by(graph, items)


def joined(*pieces: Columns) -> Columns:
    """The rows of the pieces, one after another."""
    present = [piece for piece in pieces if piece is not None]
    if not present:
        return None
    return {name: np.concatenate([piece[name] for piece in present]) for name in present[0]}


def _exchange(graph: dict[Any, Any], senders: Iterable[Any], starts: range) -> list[Any]:
    """One hop, to a part for each of `starts`. It takes the destinations up to the next start."""
    cut = tasks(graph, _split, ((sender, starts) for sender in senders))
    pieces = tasks(graph, getitem, ((one, at) for at in range(len(starts)) for one in cut))
    arrivals = (pieces[first : first + len(cut)] for first in range(0, len(pieces), len(cut)))
    return tasks(graph, joined, arrivals)


def _split(columns: Columns, starts: range) -> list[Columns]:
    if columns is None:
        return [None] * len(starts)
    # The narrowest type makes the stable sort a radix sort.
    places = (columns[DESTINATION] - starts.start) // starts.step
    places = places.astype(np.min_scalar_type(len(starts)))
    ends = np.cumsum(np.bincount(places, minlength=len(starts)))
    by_place = np.split(np.argsort(places, kind="stable"), ends[:-1])
    return [taken(columns, rows) for rows in by_place]


class Parked:
    """A value on a worker's disk, which is mapped into memory for one task at a time.

    Dask writes a spilled value again after every use, so each pass would rewrite the whole sample.
    A parked value is written once. Its file is removed with this object, and is open only while it
    is written or mapped, since a worker may hold more of these than it is allowed open files.
    """

    def __init__(self, value: Any, folder: str) -> None:
        self._folder = folder
        buffers: list[pickle.PickleBuffer] = []
        self._outline = cloudpickle.dumps(value, 5, buffers.append)
        descriptor, self._path = tempfile.mkstemp(prefix="hdfe-iols-", dir=folder)
        weakref.finalize(self, _remove, self._path)
        self._spans = []
        with open(descriptor, "wb") as file:
            for buffer in buffers:
                first = file.tell()
                self._spans.append(slice(first, first + file.write(buffer.raw())))
                file.write(bytes(-file.tell() % _ALIGNMENT))
            file.write(b"\0")  # An empty file cannot be mapped.

    def open(self) -> Any:
        """The value, with read-only arrays that view the file."""
        # Unlike Python's own map, Arrow's outlives its file descriptor.
        with pa.memory_map(self._path) as file:
            whole = memoryview(file.read_buffer())
        return pickle.loads(self._outline, buffers=[whole[span] for span in self._spans])

    def __reduce__(self) -> tuple[Any, ...]:
        """If Dask moves or spills it after all, the contents go, and are parked again."""
        return park, (self.open(), self._folder)


def park(value: Any, folder: str = "") -> Parked:
    """Write a value to this worker's folder or, outside a task, to `folder` if it exists."""
    from distributed import get_worker

    try:
        folder = get_worker().local_directory
    except ValueError:
        if not os.path.isdir(folder):  # The value came from another machine.
            folder = tempfile.gettempdir()
    return Parked(value, folder)


def with_opened(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with the value of each parked argument."""
    with reusing_memory():
        return function(*(each.open() if isinstance(each, Parked) else each for each in arguments))


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):  # Dask may have removed the folder already.
        os.remove(path)
