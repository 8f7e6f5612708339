"""Lists of Dask tasks, and running them on a cluster or on the local scheduler."""

from __future__ import annotations

import copy
import functools
import hashlib
import itertools
import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import dask.config
from dask.base import get_scheduler
from dask.task_spec import Task, TaskRef

from hdfe_iols._data.dask.parked import park, with_opened
from hdfe_iols._runtime.blocks import add, thread_count

# Results that one task adds up: few enough to hold at once, enough to keep the tree shallow.
_FAN_IN = 8
# Workers start to spill at 60% of their limit, and need some of that for themselves.
_SHARE_IN_MEMORY = 0.35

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
        """Neighbours combined in a tree, whose shape does not depend on the workers."""
        graph, items = dict(self.graph), self.items
        while len(items) > most:
            runs = [items[at : at + _FAN_IN] for at in range(0, len(items), _FAN_IN)]
            items = tasks(graph, fold, ([combine, *run] for run in runs))
        return self.followed_by(graph, items)


def given(values: Iterable[Any]) -> Parts:
    """Values that are at hand."""
    return Parts({}, list(values))


@contextmanager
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

    def keep(self, *wanted: Parts) -> list[Parts]:
        """Computed once. A cluster keeps their recipes too, to replace what a lost worker held."""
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
            return [given(items) for items in self._get(graph, keys, **options)]

    def placed(self, parts: Parts, size: float) -> Parts:
        """Parked, if values of so many bytes in all would crowd the workers."""
        if self._client is None:
            return parts
        workers = self._client.scheduler_info()["workers"].values()
        limit = min((worker["memory_limit"] or math.inf for worker in workers), default=math.inf)
        room = _SHARE_IN_MEMORY * limit * max(len(self._client.nthreads()), 1)
        return parts.map(park) if size > room else parts

    def fetch(self, parts: Parts) -> Sequence[Any]:
        """The values, brought to this process."""
        items = (self.keep(parts)[0] if parts.graph else parts).items
        # What comes off the wire can be read-only.
        return items if self._client is None else copy.deepcopy(self._client.gather(items))

    def total(self, parts: Parts, combine: Callable[[Any, Any], Any] = add) -> Any:
        """The values combined into one, mostly on the workers."""
        return fold(combine, *self.fetch(parts.reduced(combine, most=_FAN_IN)))
