"""From text to numbers, under the decimal mark that the file shows it uses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from hdfe_iols._cli.files.options import Report
from hdfe_iols._cli.files.values.text import MISSING_AMONG_NUMBERS, report_missing, without
from hdfe_iols._errors import InputError, counted

_OTHER = {".": ",", ",": "."}
_SPACING = "[ '’\xa0\u2009\u202f]"
_CURRENCY = "[$€£¥₹]"
_TRUTH = {
    spelling: truth
    for word, truth in (("true", True), ("false", False))
    for spelling in (word, word.upper(), word.title())
}
# Percentages, bounds, amounts in brackets and numbers with a unit are not categories.
_NEARLY_NUMBER = r"^[(<>~]?\s*[-+]?[\d.,\s]*\d\s*[%)*-]$|^[-+]?\d+[.,]\d+\s*\D{1,4}$"
# A statistical office's flag, as in "190 p". A few such values alone can be categories, as "5 kg".
_FLAGGED = r"^[-+]?\d[\d.,]*\s+\D{1,4}$"
_MOST_FLAGGED_CATEGORIES = 20
# The first values of a column, which are enough to rule out one decimal mark.
_SAMPLE = 1000
# The decimal mark that goes with a delimiter. Tabs and pipes go with either.
_USUAL_MARK: dict[str | None, str] = {",": ".", ";": ","}


def _pattern(decimal: str) -> str:
    """Matches a number with this decimal mark, and with thousands grouped or not."""
    group = f"[{_OTHER[decimal]}]"
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(({group}[0-9]{{3}})+|({_SPACING}[0-9]{{3}})+)"
        rf"|[1-9][0-9]?({group}[0-9]{{2}})+{group}[0-9]{{3}}"  # Lakhs and crores.
    )
    digits = rf"({whole})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[-+]?(({digits})([eE][-+]?[0-9]+)?|(?i:inf|infinity))$"


@dataclass(frozen=True)
class Convention:
    """What is known of the decimal mark before a column is looked at.

    given: The mark that --decimal names.
    used: Each mark that the model's numeric columns show beyond doubt, and a column that does.
    unused: The same for the file's other columns. They may be codes, such as 10.1, not numbers.
    delimiter: That of a text file.
    """

    given: str | None
    used: dict[str, str]
    unused: dict[str, str]
    delimiter: str | None


def marks_seen(columns: Iterable[pl.Series]) -> dict[str, str]:
    """The decimal marks that the first values of columns leave in no doubt, and who shows each."""
    seen: dict[str, str] = {}
    for column in columns:
        sample = without(column.head(_SAMPLE), ("", *MISSING_AMONG_NUMBERS)).drop_nulls()
        marks = _possible_marks(sample)
        if len(marks) == 1:
            seen.setdefault(marks[0], column.name)
    return seen


def as_numbers(column: pl.Series, convention: Convention, report: Report) -> pl.Series | None:
    """The column as numbers or truth values, or None if it is text."""
    marks = column.filter(column.is_in(MISSING_AMONG_NUMBERS))
    if len(marks):
        column = without(column, MISSING_AMONG_NUMBERS)
    numbers = _plain_numbers(column, convention, report)
    if numbers is None:
        numbers = _formatted_numbers(column, convention, report)
    if numbers is not None:
        report_missing(marks, report)
    return numbers


def _possible_marks(values: pl.Series) -> list[str]:
    return [mark for mark in _OTHER if values.str.contains(_pattern(mark)).all()]


def _cast(column: pl.Series, dtype: type[pl.DataType]) -> pl.Series | None:
    numbers = column.cast(dtype, strict=False)
    return numbers if numbers.null_count() == column.null_count() else None


def _plain_numbers(column: pl.Series, convention: Convention, report: Report) -> pl.Series | None:
    """The usual cases, without matching a pattern against every row."""
    marks = _possible_marks(column.head(_SAMPLE).drop_nulls())
    if len(marks) == 2:
        return _cast(column, pl.Int64)
    if marks == ["."] and convention.given != ",":
        return _cast(column, pl.Float64)
    if marks == [","] and convention.given != "." and not column.str.contains(r"\.").any():
        numbers = _cast(column.str.replace(",", ".", literal=True), pl.Float64)
        if numbers is not None and not convention.given:
            report(f"Read {column.name!r} with a decimal comma.")
        return numbers
    return None


def _formatted_numbers(
    column: pl.Series, convention: Convention, report: Report
) -> pl.Series | None:
    """Truth values, and numbers with a currency sign or thousands separators."""
    if column.drop_nulls().is_in(list(_TRUTH)).all():
        return column.replace_strict(_TRUTH, default=None, return_dtype=pl.Boolean)
    if not column.str.contains("[0-9]").any():
        return None
    values = column.str.replace("^[−–]", "-").str.replace("−", "-", literal=True)
    currencies = values.filter(values.str.contains(_CURRENCY)).str.extract(f"({_CURRENCY})")
    if currencies.n_unique() == 1:
        values = values.str.replace(rf"^(-?){_CURRENCY}\s*|\s*{_CURRENCY}$", "${1}")
    valid = {mark: values.str.contains(_pattern(mark)) for mark in _OTHER}
    is_number = valid["."] | valid[","]
    if not is_number.all():
        _refuse_if_mostly_numbers(column, values, is_number)
        return None

    decimal = _decimal_mark(values, valid, convention, report)
    if len(currencies):
        report(f"Read {column.name!r} without its currency sign {currencies[0]!r}.")
    separator = f"[{_OTHER[decimal]}]|{_SPACING}"
    grouped = values.filter(values.str.contains(separator))
    if len(grouped):
        values = values.str.replace_all(separator, "")
        if not convention.given:
            report(f"Read {column.name!r} with thousands separators, as in {grouped[0]!r}.")
    if decimal == "," and values.str.contains(",", literal=True).any():
        values = values.str.replace(",", ".", literal=True)
        if not convention.given:
            report(f"Read {column.name!r} with a decimal comma.")
    integers = _cast(values, pl.Int64)
    return values.cast(pl.Float64) if integers is None else integers


def _refuse_if_mostly_numbers(column: pl.Series, values: pl.Series, is_number: pl.Series) -> None:
    """A few words must not turn a column of numbers into dummies."""
    numeric = values.str.contains("[0-9]") & (
        is_number
        | values.str.contains(_NEARLY_NUMBER)
        | values.str.contains(rf"^-?{_CURRENCY}\s*[-\d.,]+$|^[-\d.,]+\s*{_CURRENCY}$")
    )
    if is_number.any() or values.n_unique() > _MOST_FLAGGED_CATEGORIES:
        numeric |= values.str.contains(_FLAGGED)
    numbers, words = column.filter(numeric), column.filter(~numeric)
    # Counting distinct values catches a column where one word for missing fills most rows.
    if len(numbers) >= len(words) or numbers.n_unique() > words.n_unique():
        stray = column.filter(~is_number)
        raise InputError(
            f"Column {column.name!r} looks numeric, but has {counted(len(stray), 'value')} that "
            f"cannot be read as a number, such as {stray[0][:40]!r}. Write plain numbers, "
            "name a mark for missing values with --na, or put the column in C() for categories."
        )


def _decimal_mark(
    values: pl.Series, valid: dict[str, pl.Series], convention: Convention, report: Report
) -> str:
    """`valid` says, for each mark, which values are numbers under it."""
    possible = [mark for mark in _OTHER if valid[mark].all()]
    if convention.given:
        if convention.given in possible:
            return convention.given
        raise InputError(
            f"Column {values.name!r} holds {values.filter(~valid[convention.given])[0]!r}, "
            f"which is not a number under --decimal {convention.given!r}. Check that flag."
        )
    if not possible:
        point, comma = (values.filter(~valid[mark])[0] for mark in ",.")
        raise InputError(
            f"Column {values.name!r} mixes decimal points and commas, as in {point!r} and "
            f"{comma!r}. Write them all one way."
        )
    if len(possible) == 1:
        return possible[0]
    doubtful = values.filter(values.str.contains("[.,]"))
    return _settle(values, doubtful[0], convention, report) if len(doubtful) else "."


def _settle(values: pl.Series, example: str, convention: Convention, report: Report) -> str:
    """The decimal mark of a column whose only marks come before three digits, as in `example`.

    The model's other numbers decide. Failing that there are three hints: the delimiter, values
    such as 987 beside 1.234, and the unused columns. They must not disagree.
    """
    shown = "." if "." in example else ","
    hints = []
    if convention.delimiter in _USUAL_MARK:
        hints.append(_USUAL_MARK[convention.delimiter])
    if values.str.contains(r"^-?\d{3}$").any():
        hints.append(_OTHER[shown])  # That is how counts look when thousands are grouped.
    if len(convention.used) == 1:
        [mark] = convention.used
        if hints.count(_OTHER[mark]) < 2:
            return mark

    hints += [*convention.used, *convention.unused]
    if shown == "." and "," not in hints and convention.delimiter in (",", None):
        return "."  # A plain number in a plain file.
    # One hint is enough for a plain number, or if it is a decimal comma, which codes do not have.
    if shown == "." and "," not in hints:
        mark = "."
    elif len(set(hints)) == 1 and (len(hints) > 1 or "," in convention.unused):
        mark = hints[0]
    else:
        raise InputError(
            f"Column {values.name!r} holds {example!r}, where the mark could separate thousands "
            "or decimals. Name the decimal mark with --decimal '.' or --decimal ','."
        )
    witness = convention.unused.get(mark)
    reason = "" if witness is None else f", as in the unused column {witness!r}"
    report(
        f"Read {example!r} in {values.name!r} with {mark!r} as the decimal mark{reason}; "
        f"--decimal {_OTHER[mark]!r} reads it the other way."
    )
    return mark
