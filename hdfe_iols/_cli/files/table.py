"""What the reader of each format is asked for, and what it gives."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import polars as pl

from hdfe_iols._errors import InputError, listed, nearest

# Takes one line that tells the user of rows left out, or of a guess.
Report = Callable[[str], object]

_DELIMITERS = {"comma": ",", "tab": "\t", r"\t": "\t", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """The flags of the same names. What is None is detected from the file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    na: Sequence[str] = ()
    sheet: str | None = None

    def __post_init__(self) -> None:
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError) as error:
            advice = "Try utf-8, utf-16 or cp1252."
            raise InputError(f"--encoding {self.encoding!r} is not known. {advice}") from error
        if self.delimiter is not None:
            delimiter = _DELIMITERS.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(f"--delimiter {delimiter!r} is not one ASCII character, or 'tab'.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal {self.decimal!r} cannot be used. Give '.' or ','.")

    def report_unused(self, kind: str, used: Collection[str], report: Report) -> None:
        """Name the flags that were given but mean nothing for this `kind` of file."""
        for name in ("encoding", "delimiter", "header_line", "sheet"):
            if name not in used and getattr(self, name) is not None:
                report(f"--{name.replace('_', '-')} does not apply to {kind} files.")


def plain(name: str) -> str:
    """A name without the differences that cannot be seen on screen."""
    visible = name.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


@dataclass(frozen=True)
class Wanted:
    """The columns to read, and what the model does with them."""

    required: Sequence[str]
    optional: Sequence[str] = ()  # Columns if the file has them, and otherwise names of Python's.
    labels: Collection[str] = ()  # They only name groups, and so need not be numbers.
    regressors: Collection[str] = ()  # Terms in no arithmetic, which can be numbers or categories.
    shown: Collection[str] = ()  # Their levels are named in the output, as those in C() are.
    times: Collection[str] = ()  # Their order must be that of time.
    # Text such as "log(n)", with the columns that it needs unless it is itself a column's name.
    expressions: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, roles: Mapping[str, list[str]], expressions: Mapping[str, list[str]]) -> Wanted:
        """From the names in each role: a field, "computed" for arithmetic, or "groups"."""
        computed, regressors = roles["computed"], roles["regressors"]
        names = computed + regressors + roles["shown"] + roles["groups"] + roles["times"]
        optional = [*roles["optional"], *expressions]
        required = [name for name in dict.fromkeys(names) if name not in optional]
        labels, alone = set(names) - {*computed, *regressors}, set(regressors) - set(computed)
        return cls(required, optional, labels, alone, roles["shown"], roles["times"], expressions)

    def __or__(self, other: Wanted) -> Wanted:
        """These columns and those of a condition on the rows, to read them together."""
        return replace(
            self,
            required=[*self.required, *other.required],
            labels={*self.labels, *(set(other.labels) - self.names)},
            shown={*self.shown, *other.shown},
        )

    @property
    def names(self) -> set[str]:
        return {*self.required, *self.optional}.union(*self.expressions.values())

    def positions(self, header: Sequence[str], report: Report, advice: str = "") -> dict[str, int]:
        """The position of each wanted column in `header`, by the model's spelling of its name."""
        names = [plain(name) for name in header]
        known = f"Its columns are {listed(name[:40] for name in names if name)}.{advice}"
        required = list(self.required)
        for text, variables in self.expressions.items():
            required += [text] if plain(text).casefold() in map(str.casefold, names) else variables
        found = {}
        for name in dict.fromkeys([*required, *self.optional]):
            spelling = plain(name)
            if spelling not in names and name in required:
                # Databases change the case of names. But a model may use both x and X.
                alike = {other for other in names if other.casefold() == spelling.casefold()}
                if len(alike) != 1 or not alike.isdisjoint(self.required):
                    hint = nearest(name, filter(None, names))
                    raise InputError(f"The file has no column {name!r}.{hint} {known}")
                [spelling] = alike
                report(f"Took the column {spelling!r} for {name!r}.")
            if (copies := names.count(spelling)) > 1:
                raise InputError(f"The file has {copies} columns named {name!r}. Keep one of them.")
            if copies:
                found[name] = names.index(spelling)
        if not found:
            raise InputError(f"The file has none of the columns {listed(self.optional)}. {known}")
        return found


class Written(Enum):
    """How a column of text was written, which tells whether it is meant as text."""

    BARE = auto()  # In a text file, without quotes or only with those that it needs.
    ALL_QUOTED = auto()  # In a text file that quotes numbers too.
    AS_TEXT = auto()  # In a text file, quoted where numbers are not.
    IN_CELLS = auto()  # In a sheet's cells of text, which people type by hand.
    TYPED = auto()  # In a format that gives each column a type.

    @property
    def declares_text(self) -> bool:
        return self in (Written.AS_TEXT, Written.IN_CELLS, Written.TYPED)


@dataclass(frozen=True)
class Column:
    """One column of a file, with what the file says about it."""

    values: pl.Series  # Named as the model spells the column.
    written: Written = Written.TYPED
    label: str | None = None  # The variable label.
    value_labels: dict[Any, str] = field(default_factory=dict)  # By code; `values` keeps the codes.
    levels: Sequence[Any] | None = None  # Those of a factor, in order; `values` holds the levels.
    is_ordered: bool = False  # Whether that order is declared to be a ranking.
    # Where a sheet mixes numbers and text: the numbers, with null for text. `values` spells both.
    number_cells: pl.Series | None = None

    @property
    def name(self) -> str:
        return self.values.name

    @property
    def is_text(self) -> bool:
        return self.values.dtype == pl.String

    @property
    def text_cells(self) -> pl.Series:
        """The values, with null where a sheet has a number, whose meaning is in no doubt."""
        numbers = self.number_cells
        return self.values if numbers is None else self.values.set(numbers.is_not_null(), None)

    def rows(self, kept: Any) -> Column:
        """The column in the rows where the mask `kept` is true."""
        numbers = None if self.number_cells is None else self.number_cells.filter(kept)
        return replace(self, values=self.values.filter(kept), number_cells=numbers)


class Table(NamedTuple):
    """The wanted columns of a file. For text, the other fields hint at its decimal mark."""

    columns: list[Column]
    delimiter: str | None = None
    unused: Sequence[pl.Series] = ()  # The first rows of the other columns.
