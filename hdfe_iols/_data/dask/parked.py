"""Values that stay on a worker's disk, and are mapped into memory for one task at a time.

Dask writes a spilled value again after every use. Passes visit all buckets in turn, so each pass
would rewrite the whole sample. A parked value is written once.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle
import pyarrow as pa

# Each array starts on a cache line.
_ALIGNMENT = 64


class Parked:
    """A value in a file, which goes with this object, or else with the worker's folder.

    The file is open only while it is written or mapped, since a worker may hold more of these than
    it is allowed open files.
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
    """In the folder of the worker that runs this, or outside a task in `folder` if it exists."""
    from distributed import get_worker

    try:
        folder = get_worker().local_directory
    except ValueError:
        if not os.path.isdir(folder):  # The value came from another machine.
            folder = tempfile.gettempdir()
    return Parked(value, folder)


def with_opened(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` with the value of each parked argument."""
    return function(*(each.open() if isinstance(each, Parked) else each for each in arguments))


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):  # Dask may have removed the folder already.
        os.remove(path)
