"""The connection to a Dask cluster that `--scheduler` names."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager

from hdfe_iols._cli.files import require_dask
from hdfe_iols._cli.streams import note
from hdfe_iols._errors import InputError

# A scheduler that is up answers in milliseconds; Dask's own 30 seconds look like a hang.
CONNECT_SECONDS = 5.0


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make that cluster the one Dask computes on. Without an address, change nothing."""
    if address is None:
        yield
        return
    distributed = require_dask("distributed", "--scheduler")
    with _without_logs():
        try:
            client = distributed.Client(address, timeout=CONNECT_SECONDS)
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            raise InputError(
                f"Cannot connect to a Dask scheduler at {address!r}: {str(error).rstrip('.')}. "
                "Check that it is running, and give its address as tcp://HOST:PORT."
            ) from error
        with client:
            if not client.nthreads():
                # Dask would wait for one for ever, without a word.
                note(f"The scheduler at {address!r} has no workers yet. Waiting for one.")
            try:
                yield
            except (distributed.KilledWorker, CancelledError, OSError) as error:
                if isinstance(error, BrokenPipeError):
                    raise
                raise InputError(
                    f"The fit failed at {address!r}: {str(error)[:200].rstrip('.')}. "
                    "Its workers need hdfe_iols, enough memory, and the data at the same path."
                ) from error


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each failure that it also raises."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)
