"""Opening a user's file, and saying in one line why that failed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from hdfe_iols._errors import InputError, nearest


def check_exists(path: Path) -> None:
    if not path.exists():
        siblings = [entry.name for entry in path.parent.glob("*")]
        advice = nearest(path.name, siblings) or " Give the path of a local file."
        raise InputError(f"There is no file {str(path)!r}.{advice}")


def first_bytes(file: Path, count: int = 1024) -> bytes:
    with file.open("rb") as stream:
        return stream.read(count)


@contextmanager
def refusing_unreadable(path: Path) -> Iterator[None]:
    """Turn a failure of the operating system into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {str(error.filename or path)!r}: {error.strerror or error}. "
            "Check the path, its permissions and the room for temporary files."
        ) from error


@contextmanager
def refusing_damage(kind: str, file: Path | None = None) -> Iterator[None]:
    """Turn a failure of another library's reader into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except BaseException as error:
        # Damaged bytes reach these readers' internals, which fail with errors of any type. Each
        # library written in Rust has a class of its own for a panic, and only the name is shared.
        is_panic = type(error).__name__ == pl.exceptions.PanicException.__name__
        if not isinstance(error, Exception) and not is_panic:
            raise
        raise damaged(kind, str(error) or type(error).__name__, file) from error


def damaged(kind: str, cause: object, file: Path | None = None) -> InputError:
    """The error for a file of this `kind`, with the first line of the reader's own message."""
    detail = "".join(filter(str.isprintable, str(cause).partition("\n")[0]))[:120].rstrip(".")
    name = "" if file is None else f" {str(file)!r}"
    return InputError(
        f"The {kind} file{name} is damaged or cut short ({detail}). Save or download it again."
    )
