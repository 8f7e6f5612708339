"""Running one command, and turning each way it can end into a line and an exit code."""

from __future__ import annotations

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from hdfe_iols._cli.arguments import UsageError, parse_arguments
from hdfe_iols._cli.streams import tell
from hdfe_iols._errors import ConvergenceError, EstimationWarning, HdfeError, NoSolutionError
from hdfe_iols._runtime.limits import available_cores

_EXIT_CODES = {UsageError: 2, NoSolutionError: 3, ConvergenceError: 4}
_BAD_INPUT = 1
_UNEXPECTED = 70  # EX_SOFTWARE of sysexits.h.
# What a shell reports for a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _CLOSED_PIPE = 130, 141
_SIGNALLED = 128  # Plus the signal's number, for any other.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these words, or the process's own, and give its exit code."""
    try:
        with _exiting_on_signals(), warnings.catch_warnings():
            warnings.simplefilter("always", EstimationWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            _run(argv)
    except SystemExit as end:  # From --help, --version or a signal.
        return end.code if isinstance(end.code, int) else _BAD_INPUT
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        return _CLOSED_PIPE
    except HdfeError as error:
        tell("error", error)
        return next((n for kind, n in _EXIT_CODES.items() if isinstance(error, kind)), _BAD_INPUT)
    except MemoryError:
        tell("error", "Out of memory. Save the data as a folder of Parquet files, to use Dask.")
        return _BAD_INPUT
    except BaseException as error:  # A panic in polars is not an Exception.
        if sys.flags.dev_mode:
            raise
        tell(
            "error",
            f"Unexpected {type(error).__name__}: {str(error)[:300].rstrip('.')}. "
            "Set PYTHONDEVMODE=1 to see where it arose.",
        )
        return _UNEXPECTED
    return 0


@contextmanager
def _exiting_on_signals() -> Iterator[None]:
    """Unwind on `kill` or a closed terminal, as on Ctrl-C, so that temporary files are removed."""

    def leave(number: int, frame: object) -> NoReturn:
        raise SystemExit(_SIGNALLED + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, or that the caller handles is left alone.
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []  # Only the main thread may set a handler.
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _run(argv: Sequence[str] | None) -> None:
    arguments = parse_arguments(argv)
    if "polars" not in sys.modules:
        # polars sizes its pool once, when imported, and does not know a job scheduler's limits.
        os.environ.setdefault("POLARS_MAX_THREADS", str(arguments.threads or available_cores()))
    # Imported late, so that --help and a misspelt flag do not wait for the readers.
    if arguments.command == "demo":
        from hdfe_iols._cli.demo import run_demo

        run_demo(arguments.threads)
    else:
        from hdfe_iols._cli.fit import run_fit

        run_fit(arguments)
