"""Write a file so that a failure, such as a full disk, leaves the earlier file whole."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import uuid
from pathlib import Path

from hdfe_iols._errors import InputError

FilePath = str | os.PathLike[str]

# These name a stream that is already open, even where the shell has directed it to a file.
_STREAM = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/[^/]+/fd/\d+")


def write_file(path: FilePath, content: bytes) -> None:
    """Put `content` in the file at `path`, or raise `InputError` and leave that file as it was.

    Symbolic links are followed, and an earlier file keeps its permissions, owner and other names.
    A pipe or a device has no earlier content to protect, and is written to directly.
    """
    file = Path(os.path.expanduser(path))
    try:
        if (file.exists() and not file.is_file()) or _is_open_stream(file):
            with file.open("ab") as stream:
                stream.write(content)
        elif not _replace(Path(os.path.realpath(file)), content):
            _overwrite(file, content)
    except OSError as error:
        raise InputError(
            f"Cannot write {str(file)!r}: {error.strerror}. Choose a file in a folder that exists, "
            "that has room and that you may write to."
        ) from error


def _is_open_stream(file: Path) -> bool:
    if _STREAM.fullmatch(os.path.abspath(file)):
        return True
    # stat() raises on a loop of links, and so ends the recursion.
    with contextlib.suppress(FileNotFoundError):
        file.stat()
    return file.is_symlink() and _is_open_stream(file.parent / file.readlink())


def _replace(file: Path, content: bytes) -> bool:
    """Write a new file beside `file` and rename it. False if no new file can stand in for it."""
    earlier = file.stat() if file.exists() else None
    if earlier and (earlier.st_nlink > 1 or not os.access(file, os.W_OK) or os.path.ismount(file)):
        return False
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if earlier:
                if hasattr(os, "chown"):
                    os.chown(draft, earlier.st_uid, earlier.st_gid)
                draft.chmod(stat.S_IMODE(earlier.st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    except PermissionError:
        # The folder is read-only, or the file belongs to someone else.
        if earlier is None:
            raise
        return False
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return True


def _overwrite(file: Path, content: bytes) -> None:
    """Write over the earlier bytes, and put them back if that fails. Their room is never freed."""
    earlier = file.read_bytes()

    def put(data: bytes) -> None:
        with file.open("r+b") as stream:
            stream.write(data)
            stream.truncate()

    try:
        put(content)
    except BaseException:
        with contextlib.suppress(OSError):
            put(earlier)
        raise
