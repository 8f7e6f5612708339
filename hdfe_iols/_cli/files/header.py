"""Finding the wanted columns among the names a file gives."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from hdfe_iols._cli.files.options import Report
from hdfe_iols._errors import InputError, listed, nearest


def plain(name: str) -> str:
    """A name without the differences that cannot be seen on screen."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what the model does with them.

    required: Columns that the file must have.
    optional: Names that are columns if the file has them, and otherwise Python's.
    labels: Columns that only name groups, and so need not be numbers.
    regressors: Columns that stand alone as terms and are in no arithmetic, so that they can be
        numbers or categories.
    shown: Columns whose levels are named in the output, as those in C() are.
    times: Columns whose order must be that of time.
    expressions: Optional names such as "log(n)", each with the columns that are required in its
        place if the file has no column of that name.
    """

    required: Sequence[str]
    optional: Sequence[str] = ()
    labels: Collection[str] = ()
    regressors: Collection[str] = ()
    shown: Collection[str] = ()
    times: Collection[str] = ()
    expressions: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def are_among(self, header: Sequence[str]) -> bool:
        """Whether a table with these names has every required column, in any case."""
        names = {plain(name).casefold() for name in header}
        return all(plain(name).casefold() in names for name in self.required)

    def positions(self, header: Sequence[str], report: Report, advice: str = "") -> dict[str, int]:
        """Where each wanted column is, under the caller's spelling of its name."""
        names = [plain(name) for name in header]
        shown = [name for name in names if name]
        required = list(self.required)
        for text, variables in self.expressions.items():
            is_column = plain(text).casefold() in map(str.casefold, names)
            required += [text] if is_column else variables
        found = {}
        for name in dict.fromkeys([*required, *self.optional]):
            spelling = plain(name)
            if spelling not in names and name in required:
                spelling = self._in_another_case(spelling, names, report)
            copies = names.count(spelling)
            if copies > 1:
                raise InputError(f"The file has {copies} columns named {name!r}. Keep one of them.")
            if copies:
                found[name] = names.index(spelling)
            elif name in required:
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


def choose_table(
    headers: Mapping[str, Sequence[str]], noun: str, wanted: Wanted, report: Report
) -> str:
    """Of a file's sheets or data frames, the only one that has the wanted columns.

    If none has, it is the one that comes closest, so that the refusal can name what is lacking.
    """
    complete = [name for name, header in headers.items() if wanted.are_among(header)]
    if len(complete) > 1:
        raise InputError(
            f"The {noun}s {listed(complete)} each have the columns used. Choose one with --sheet."
        )
    required = {plain(name).casefold() for name in wanted.required}
    chosen = max(
        headers, key=lambda name: len(required & {plain(n).casefold() for n in headers[name]})
    )
    if len(headers) > 1 and complete:
        report(f"Read the {noun} {chosen!r}, the only one that has the columns used.")
    return chosen


def named_table(given: str, names: Sequence[str], noun: str) -> str:
    """The sheet or data frame that --sheet means: by its name, or else by its place from 1."""
    if given in names:
        return given
    alike = [name for name in names if plain(name).casefold() == plain(given).casefold()]
    if len(alike) == 1:
        return alike[0]
    if given.isdecimal() and 1 <= int(given) <= len(names):
        return names[int(given) - 1]
    raise InputError(
        f"The file has no {noun} {given!r}.{nearest(given, names)} "
        f"Give --sheet one of {listed(names, most=12)}."
    )
