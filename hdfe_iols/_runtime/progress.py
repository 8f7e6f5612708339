"""A progress bar for long work, shown only to a person at a terminal or in a notebook."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

# Shorter work gets no bar, which would only flicker.
_PATIENCE_SECONDS = 2.0
# The bar's clock moves this often, even while one long step compiles, reads or waits for a cluster.
_TICK_SECONDS = 0.5


class _Bar:
    """Counts steps from the start, and draws them once the work has proved long."""

    def __init__(self, label: str, total: int | None, is_shown: bool) -> None:
        self.label, self.total, self.is_shown = label, total, is_shown
        self.started, self.done = time.monotonic(), 0
        self.drawn: Any = None
        self.is_covered, self.ended, self.lock = False, threading.Event(), threading.Lock()
        if is_shown:
            with suppress(RuntimeError):  # No thread can be started, so only steps move the bar.
                threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self.ended.wait(_TICK_SECONDS):
            self.advance(0)

    def advance(self, steps: int = 1) -> None:
        with self.lock:
            self.done += steps
            if not self.is_covered and not self.ended.is_set():
                self._draw(steps)

    def _draw(self, steps: int) -> None:
        if self.drawn is not None:
            self.drawn.update(steps)
        elif self.is_shown and time.monotonic() - self.started > _PATIENCE_SECONDS:
            from tqdm import tqdm

            self.drawn = tqdm(
                desc=self.label, total=self.total, initial=self.done, leave=False, miniters=0,
                unit=" steps",
            )  # fmt: skip


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


@contextmanager
def progress(label: str, total: int | None, enabled: bool) -> Iterator[Callable[[], None]]:
    """Show a bar, and yield the function to call after each unit of work.

    Only one bar shows at a time: an inner one with a total replaces an outer one without.
    """
    outer = _current.get()
    if outer is not None and (outer.total is not None or total is None):
        yield heartbeat
        return
    if outer is not None:
        with outer.lock:
            outer.is_covered = True
            if outer.drawn is not None:
                outer.drawn.clear()
    enabled = enabled and (outer is None or outer.is_shown)
    bar = _Bar(label, total, enabled and _is_watched())
    token = _current.set(bar)
    try:
        yield bar.advance
    finally:
        _current.reset(token)
        with bar.lock:
            bar.ended.set()
            if bar.drawn is not None:
                bar.drawn.close()
        if outer is not None:
            outer.is_covered = False


def heartbeat() -> None:
    """Report a step of inner work. A bar without a total counts it; others update their clock."""
    if (bar := _current.get()) is not None:
        bar.advance(int(bar.total is None))


def in_notebook() -> bool:
    """Whether a Jupyter kernel runs this code. IPython is not imported to find out."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _is_watched() -> bool:
    return in_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
