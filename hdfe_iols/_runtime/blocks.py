"""Passes over blocks of rows, and the threads that run them.

The numerics touch rows only through `Blocks`. A pass is a pure, module-level function of one
block's value and further arguments; an argument that is itself `Blocks` is matched block by block.
`LocalBlocks` runs passes on the process's one pool of threads, and `_data/dask/` on Dask workers.
"""

from __future__ import annotations

import functools
import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads scipy's own BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from hdfe_iols._runtime.arrays import Floats, Ints
from hdfe_iols._runtime.jit import kernel
from hdfe_iols._runtime.limits import available_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Value = TypeVar("Value", covariant=True)
KeyedRows = tuple[Ints, Floats]

_threads: ContextVar[int] = ContextVar("threads", default=1)
# The pool starts a thread only when one is asked for, so this is just a ceiling.
_MOST_THREADS = 256
# On fewer rows, handing work to threads takes longer than the work.
_ROWS_FOR_THREADS = 1 << 15
# Once glibc has freed an array of just under 32 MB, even an untouched one, it reuses the memory of
# smaller ones. Until then it returns each to the system, and a pass spends its time on page faults.
np.empty(31 << 20, np.uint8)


class _Shared:
    """The pool and the limit on BLAS that running fits share. `users` counts those fits."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="hdfe_iols")
        self.lock = threading.Lock()
        self.users = 0
        self.blas_limit: Any = None


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    # A forked child has none of the parent's threads, and may inherit a held lock.
    os.register_at_fork(after_in_child=lambda: _Shared.__init__(_shared))


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Let `in_parallel` use so many threads, or with None every core that the job may use.

    BLAS is held to one thread meanwhile, since its own would spin on the same cores.
    """
    with _shared.lock:
        if not _shared.users:
            _shared.blas_limit = _blas().limit(limits=1)
        _shared.users += 1
    token = _threads.set(count or available_cores())
    try:
        yield
    finally:
        _threads.reset(token)
        with _shared.lock:
            _shared.users -= 1
            if not _shared.users:
                _shared.blas_limit.restore_original_limits()


def thread_count() -> int:
    """The threads that the enclosing `using_threads` allows; 1 outside any."""
    return _threads.get()


def in_parallel(
    function: Callable[[Item], Outcome], items: Sequence[Item], rows: int | None = None
) -> list[Outcome]:
    """Apply `function` to each item on several threads, and return the results in order.

    The calling thread works too, so that it sees Ctrl-C between items. It works alone if each
    item is a pass over few `rows`.
    """
    helpers = min(_threads.get(), len(items)) - 1
    if helpers < 1 or (rows is not None and rows <= _ROWS_FOR_THREADS):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = deque(enumerate(items))

    def work() -> None:
        try:
            while True:
                try:
                    position, item = waiting.popleft()
                except IndexError:
                    return
                results[position] = function(item)
        finally:
            waiting.clear()

    def assist(future: Future[None]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                work()
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)

    # The pool refuses a task once the main thread has ended, or if no thread can be started. In the
    # second case it may run the task all the same, so each task reports to a future of ours.
    futures: list[Future[None]] = [Future() for _ in range(helpers)]
    with suppress(RuntimeError):
        for future in futures:
            _shared.pool.submit(assist, future)
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return results


class Blocks(ABC, Generic[Value]):
    """One value for each block. Each method calls `function(value, *arguments)` on all of them."""

    @abstractmethod
    def map(self, function: Callable[..., Outcome], *arguments: Any) -> Blocks[Outcome]:
        """The results, kept where the blocks are."""

    @abstractmethod
    def gather(self, function: Callable[..., Outcome], *arguments: Any) -> list[Outcome]:
        """The results, brought to the caller. They must be small."""

    @abstractmethod
    def sum(self, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        """The results combined by `add`, in an order that does not depend on the workers."""

    @abstractmethod
    def sum_by_key(self, function: Callable[..., KeyedRows], *arguments: Any) -> Blocks[KeyedRows]:
        """Rows with equal keys summed across blocks, in parts that share no key."""


class Largest:
    """Marks an entry of a pass's result that is combined by its maximum."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __add__(self, other: Largest) -> Largest:
        return Largest(np.maximum(self.value, other.value))


def add(left: Any, right: Any, in_place: bool = False) -> Any:
    """The sum of two results of a pass; tuples add by entry. `in_place` may overwrite `left`."""
    if isinstance(left, tuple):
        entries = (add(*pair, in_place) for pair in zip(left, right, strict=True))
        return getattr(type(left), "_make", tuple)(entries)
    may_reuse = in_place and type(left) is type(right) is np.ndarray
    if may_reuse and (left.shape, left.dtype) == (right.shape, right.dtype):
        return np.add(left, right, out=left)
    return left + right


def itself(value: Outcome) -> Outcome:
    return value


class LocalBlocks(Blocks[Value]):
    """Blocks in this process, run on threads. Keys must be small, non-negative codes."""

    def __init__(self, items: Sequence[Value]) -> None:
        self.items = items

    def __len__(self) -> int:
        return len(self.items)

    def map(self, function: Callable[..., Outcome], *arguments: Any) -> LocalBlocks[Outcome]:
        return LocalBlocks(self.gather(function, *arguments))

    def gather(self, function: Callable[..., Outcome], *arguments: Any) -> list[Outcome]:
        return self._run(function, arguments, range(len(self)))

    def sum(self, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
        total: Any = None
        ready, added, lock = {}, 0, threading.Lock()

        def on_block(position: int) -> None:
            """Whichever thread has the next result adds it, while the others go on."""
            nonlocal total, added
            ready[position] = self._call(function, arguments, position)
            with lock:
                while added in ready:
                    result = ready.pop(added)
                    total = add(total, result, in_place=added > 1) if added else result
                    added += 1

        for batch in self._batches(8):
            in_parallel(on_block, batch)
        return total

    def sum_by_key(self, function: Callable[..., KeyedRows], *arguments: Any) -> Blocks[KeyedRows]:
        sums, seen = np.zeros((0, 0)), np.zeros(0, bool)
        for batch in self._batches(1):
            for keys, rows in self._run(function, arguments, batch):
                if keys.max() >= len(sums):
                    size = max(int(keys.max()) + 1, 2 * len(sums))
                    sums, before = np.zeros((size, rows.shape[1])), sums
                    sums[: len(before), : before.shape[1]] = before
                    seen = np.r_[seen, np.zeros(size - len(seen), bool)]
                add_rows(keys, np.ascontiguousarray(rows), sums)
                seen[keys] = True
        return LocalBlocks([(np.flatnonzero(seen), sums[seen])])

    def _batches(self, per_thread: int) -> list[range]:
        """Split the blocks into batches, so that not all their results are held at once."""
        size = per_thread * thread_count()
        return [range(len(self))[first : first + size] for first in range(0, len(self), size)]

    def _run(
        self, function: Callable[..., Outcome], arguments: tuple[Any, ...], positions: range
    ) -> list[Outcome]:
        return in_parallel(functools.partial(self._call, function, arguments), positions)

    def _call(
        self, function: Callable[..., Outcome], arguments: tuple[Any, ...], position: int
    ) -> Outcome:
        own = [a.items[position] if isinstance(a, LocalBlocks) else a for a in arguments]
        return function(self.items[position], *own)


class OnDemand(LocalBlocks[Value]):
    """Blocks too large to keep: `make(item)` runs in each pass, for one item on each thread."""

    def __init__(self, make: Callable[[Any], Value], items: Sequence[Any]) -> None:
        self._make, self.items = make, items

    def _batches(self, per_thread: int) -> list[range]:
        return super()._batches(1)

    def _call(
        self, function: Callable[..., Outcome], arguments: tuple[Any, ...], position: int
    ) -> Outcome:
        return super()._call(
            lambda own, *rest: function(self._make(own), *rest), arguments, position
        )


@kernel("sums")
def add_rows(keys: Ints, rows: Floats, sums: Floats) -> None:
    """Add each of `rows` to the row of `sums` that its key names."""
    for i in range(len(keys)):
        for j in range(rows.shape[1]):
            sums[keys[i], j] += rows[i, j]
