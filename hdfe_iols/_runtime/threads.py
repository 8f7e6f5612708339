"""One pool of threads for the process, and BLAS held to one thread while it works."""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads scipy's own BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

from hdfe_iols._runtime.limits import available_cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_threads: ContextVar[int] = ContextVar("threads", default=1)


# The pool starts a thread only when one is asked for, so this is just a ceiling.
_MOST_THREADS = 256


class _Shared:
    """What concurrent fits share. `users` counts them: the last to end gives BLAS its threads."""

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


def in_parallel(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """`function` of each item, in order. The caller works too, so it sees Ctrl-C between items."""
    helpers = min(_threads.get(), len(items)) - 1
    if helpers < 1:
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

    futures = [_shared.pool.submit(work) for _ in range(helpers)]
    work()
    for future in futures:
        if not future.cancel():
            future.result()
    return results
