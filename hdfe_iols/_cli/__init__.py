"""The `hdfe-iols` command. `main` runs it, and turns each ending into a line and an exit code."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from hdfe_iols._cli.advice import as_flags
from hdfe_iols._cli.arguments import UsageError, parse_arguments
from hdfe_iols._cli.output import tell
from hdfe_iols._errors import ConvergenceError, EstimationWarning, HdfeError, NoSolutionError
from hdfe_iols._runtime.limits import available_cores

_EXIT_CODES = {UsageError: 2, NoSolutionError: 3, ConvergenceError: 4}
_BAD_INPUT = 1
_UNEXPECTED = 70  # EX_SOFTWARE of sysexits.h.
# A shell reports 128 plus the number of the signal that ended a program.
_SIGNALLED, _INTERRUPTED, _CLOSED_PIPE = 128, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit code."""
    given: dict[str, Any] = {}
    try:
        with _exiting_on_signals(), warnings.catch_warnings():
            warnings.simplefilter("always", EstimationWarning)
            warnings.showwarning = lambda text, *_, **__: tell("warning", as_flags(text, given))
            given = parse_arguments(argv)
            if "polars" not in sys.modules:
                # polars sizes its thread pool on import, and does not know a job's
                threads = given.get("threads") or available_cores()
                os.environ.setdefault("POLARS_MAX_THREADS", str(threads))
            # Imported late, so that --help and a misspelt flag do not wait for the readers.
            from hdfe_iols._cli.commands import COMMANDS

            COMMANDS[given["command"]](given)
    except SystemExit as end:  # From --help, --version or a signal.
        return end.code if isinstance(end.code, int) else _BAD_INPUT
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        return _CLOSED_PIPE
    except HdfeError as error:
        tell("error", error if isinstance(error, UsageError) else as_flags(error, given))
        return next((n for kind, n in _EXIT_CODES.items() if isinstance(error, kind)), _BAD_INPUT)
    except MemoryError:
        tell("error", "Out of memory. Save the data as a folder of Parquet files, to use Dask.")
        return _BAD_INPUT
    except BaseException as error:  # A panic in polars is not an Exception.
        if sys.flags.dev_mode:
            raise
        cause = f"{type(error).__name__}: {str(error)[:300].rstrip('.')}"
        tell("error", f"Unexpected {cause}. Set PYTHONDEVMODE=1 to see where it arose.")
        return _UNEXPECTED
    return 0


@contextmanager
def _exiting_on_signals() -> Iterator[None]:
    """Unwind on `kill` or a closed terminal, as on Ctrl-C, so that temporary files are removed."""
    may_handle = threading.current_thread() is threading.main_thread()
    with ExitStack() as restore:
        for number in filter(None, (signal.SIGTERM, getattr(signal, "SIGHUP", None))):
            # A signal that is ignored, as under nohup, or that the caller handles is left alone.
            if may_handle and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda received, _: sys.exit(_SIGNALLED + received))
                restore.callback(signal.signal, number, signal.SIG_DFL)
        yield
