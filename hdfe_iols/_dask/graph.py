"""Lists of Dask tasks, and running them on a cluster or on the local scheduler."""

from __future__ import annotations

import copy
import functools
import math
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.base import get_scheduler
from dask.task_spec import Task, TaskRef

from hdfe_iols._dask.parked import park, with_opened
from hdfe_iols._runtime.blocks import add

_FAN_IN = 8
# Workers start to spill at 60% of their limit, and need some of that for themselves.
_SHARE_IN_MEMORY = 0.35


@dataclass(frozen=True)
class Parts:
    """Each of `items` refers to a task of `graph`, or is a future, or is a value at hand."""

    graph: dict[Any, Any]
    items: list[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, chosen: slice) -> Parts:
        return Parts(self.graph, self.items[chosen])

    def map(self, function: Callable[..., Any], *arguments: Any) -> Parts:
        """Arguments that are `Parts` are matched item by item."""
        graph = dict(self.graph)
        columns = [self.items]
        for argument in arguments:
            is_matched = isinstance(argument, Parts)
            graph |= argument.graph if is_matched else {}
            columns.append(argument.items if is_matched else [argument] * len(self))
        return tasks(graph, function, zip(*columns, strict=True))

    def reduced(self, combine: Callable[[Any, Any], Any] = add, most: int = 1) -> Parts:
        """Neighbours combined in a tree, whose shape does not depend on the workers."""
        parts = self
        while len(parts) > most:
            runs = [parts.items[at : at + _FAN_IN] for at in range(0, len(parts), _FAN_IN)]
            parts = tasks(dict(parts.graph), fold, ([combine, *run] for run in runs))
        return parts


def given(values: Iterable[Any]) -> Parts:
    return Parts({}, list(values))


def tasks(graph: dict[Any, Any], function: Callable[..., Any], calls: Iterable[Any]) -> Parts:
    """Adds to `graph` one task for each list of arguments."""
    name = f"{getattr(function, '__name__', 'pass').strip('_<>')}-{uuid.uuid4().hex}"
    items = []
    for number, arguments in enumerate(calls):
        graph[name, number] = Task((name, number), with_opened, function, *arguments)
        items.append(TaskRef((name, number)))
    return Parts(graph, items)


def fold(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    """None stands for a part without rows."""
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
        with warnings.catch_warnings():
            # Dask suggests scattering the effects, but scattered data dies with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            options = {} if self._client is None else {"sync": False}
            return [given(items) for items in self._get(graph, keys, **options)]

    def placed(self, parts: Parts, size: float) -> Parts:
        """Parked, if values of so many bytes in all would crowd the workers."""
        if self._client is None:
            return parts
        some = self._client.scheduler_info()["workers"].values()
        limit = min((worker["memory_limit"] or math.inf for worker in some), default=math.inf)
        room = _SHARE_IN_MEMORY * limit * max(len(self._client.nthreads()), 1)
        return parts.map(park) if size > room else parts

    def fetch(self, parts: Parts) -> Sequence[Any]:
        items = (self.keep(parts)[0] if parts.graph else parts).items
        # What comes off the wire can be read-only.
        return items if self._client is None else copy.deepcopy(self._client.gather(items))

    def total(self, parts: Parts, combine: Callable[[Any, Any], Any] = add) -> Any:
        return fold(combine, *self.fetch(parts.reduced(combine, most=_FAN_IN)))
