"""pyreadstat in a process of its own, because a damaged file can crash it.

This file is also the script that the process runs, so it imports nothing from the package.
"""

from __future__ import annotations

import json
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any


def read_apart(reader: str, file: Path, **settings: Any) -> Any:
    """What pyreadstat's function `reader` returns for the file, or raises. Columns are lists."""
    command = [sys.executable, "-P", __file__, reader, json.dumps(settings)]
    with file.open("rb") as source:
        ended = subprocess.run(command, stdin=source, capture_output=True, check=False)
    if ended.returncode:
        cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(cause or "it crashed the reader")
    answer = pickle.loads(ended.stdout)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _answer(reader: str, settings: dict[str, Any]) -> object:
    try:
        import pyreadstat

        return getattr(pyreadstat, reader)(sys.stdin.buffer, output_format="dict", **settings)
    except Exception as error:  # Raised again by `read_apart`.
        return error


if __name__ == "__main__":
    pickle.dump(_answer(sys.argv[1], json.loads(sys.argv[2])), sys.stdout.buffer)
