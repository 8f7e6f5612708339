"""Finding the wanted columns among the names a file gives."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from hdfe_iols._errors import InputError, listed, nearest
from hdfe_iols._files.options import Report


def plain(name: str) -> str:
    """A name without the differences that cannot be seen on screen."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


@dataclass(frozen=True)
class Wanted:
    """The columns to read. `labels` are those that only name groups, and need not be numbers."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    labels: Collection[str] = ()

    def positions(self, header: Sequence[str], report: Report, advice: str = "") -> dict[str, int]:
        """Where each wanted column is, under the caller's spelling of its name."""
        names = [plain(name) for name in header]
        shown = [name for name in names if name]
        found = {}
        for name in (*self.required, *self.optional):
            spelling = plain(name)
            if spelling not in names and name in self.required:
                spelling = self._in_another_case(spelling, names, report)
            copies = names.count(spelling)
            if copies > 1:
                raise InputError(f"The file has {copies} columns named {name!r}. Keep one of them.")
            if copies:
                found[name] = names.index(spelling)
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

    def _in_another_case(self, name: str, names: list[str], report: Report) -> str:
        """Databases and Stata's importer change the case of names. A model may use both x and X."""
        alike = {other for other in names if other.casefold() == name.casefold()}
        if len(alike) != 1 or not alike.isdisjoint(self.required):
            return name
        [spelling] = alike
        report(f"Took the column {spelling!r} for {name!r}.")
        return spelling
