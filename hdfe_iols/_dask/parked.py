"""Values that stay on a worker's disk, and are mapped into memory for one task at a time.

Dask writes a spilled value again after every use. Passes visit all buckets in turn, so each pass
would rewrite the whole sample. A parked value is written once.
"""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle

_ALIGNMENT = 64


class Parked:
    """The file has no name, so it goes with this object or with its process."""

    def __init__(self, value: Any, folder: str) -> None:
        # It may have come from another machine.
        self._folder = folder if os.path.isdir(folder) else tempfile.gettempdir()
        buffers: list[pickle.PickleBuffer] = []
        self._outline = cloudpickle.dumps(value, 5, buffers.append)
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._spans = []
        for buffer in buffers:
            first = self._file.tell()
            self._spans.append(slice(first, first + self._file.write(buffer.raw())))
            self._file.write(bytes(-self._file.tell() % _ALIGNMENT))
        self._file.write(b"\0")  # An empty file cannot be mapped.
        self._file.flush()

    def open(self) -> Any:
        whole = memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ))
        return pickle.loads(self._outline, buffers=[whole[span] for span in self._spans])

    def __reduce__(self) -> tuple[Any, ...]:
        """If Dask moves or spills it after all, the contents go, and are parked again."""
        return Parked, (self.open(), self._folder)


def park(value: Any) -> Parked:
    from distributed import get_worker

    return Parked(value, get_worker().local_directory)


def with_opened(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*(own.open() if isinstance(own, Parked) else own for own in arguments))
