"""Finding the wanted columns among the names a file gives."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from hdfe_iols._errors import InputError, listed, nearest


def plain(name: str) -> str:
    """A name without the differences that cannot be seen on screen."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


@dataclass(frozen=True)
class Wanted:
    required: Sequence[str]
    optional: Sequence[str]

    def positions(self, header: Sequence[str], advice: str = "") -> dict[str, int]:
        """Where each wanted column is, under the caller's spelling of its name."""
        names = [plain(name) for name in header]
        shown = [name for name in names if name]
        found = {}
        for name in (*self.required, *self.optional):
            copies = names.count(plain(name))
            if copies > 1:
                raise InputError(f"The file has {copies} columns named {name!r}. Keep one of them.")
            if copies:
                found[name] = names.index(plain(name))
            elif name in self.required:
                raise InputError(
                    f"The file has no column {name!r}.{nearest(name, shown)} "
                    f"Its columns are {listed(name[:40] for name in shown)}.{advice}"
                )
        if not found:
            raise InputError(
                f"The file has none of the columns {listed(self.optional)}. "
                f"Its columns are {listed(name[:40] for name in shown)}.{advice}"
            )
        return found
