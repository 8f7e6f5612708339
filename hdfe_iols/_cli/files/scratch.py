"""Temporary files that do not outlive the command."""

from __future__ import annotations

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

_OPEN_FILES = Path("/proc/self/fd")


class Scratch(ExitStack):
    """A context that hands out empty files, and removes them when it ends."""

    def new_file(self) -> Path:
        if _OPEN_FILES.is_dir():
            # On Linux an open file has a path without being in any folder, so that not even a
            # process that is killed can leave it behind.
            nameless = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            path = _OPEN_FILES / str(nameless.fileno())
            if os.access(path, os.R_OK | os.W_OK):
                return path
        folder = self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        return Path(folder, "data")
